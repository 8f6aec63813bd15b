"""Estimates of expectations and of the evidence, each judged by the rules that fit its method."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_is.errors import check_choice
from pyro_is.results import verdict
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import Provenance
from pyro_is.weights import estimators, pareto
from pyro_is.weights.arrays import row_blocks
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.estimators import Column

METHODS = ("snis", "psis", "truncated", "standard")
FEW_VALUES = 32
BOUNDED = 6.0  # standard deviations, within which all the draws of a quantity without tails lie
LIKELY = 0.9  # from this probability, w f shows little but the weights' own tail


def float_dtype(values: Tensor) -> torch.dtype:
    """The dtype of estimates of these values."""
    return values.dtype if values.is_floating_point() else torch.float64


def is_event(values: Tensor, log_weights: Tensor) -> bool:
    """Whether the values are all 0 or 1: a constant element is then an outcome never seen, not a fact."""
    return all(
        bool(((part == 0) | (part == 1)).all())
        for part in (values[rows] for rows in (log_weights.argmax(), log_weights > -math.inf))
    )


class Estimator:
    """Estimates from one set of weights."""

    def __init__(self, log_weights: Tensor, provenance: Provenance) -> None:
        self.log_weights, self.provenance = log_weights, provenance
        self.alive, self.raw = log_weights > -math.inf, log_weights.softmax(0)
        self.smoothed, self.pareto_k = pareto.smooth(log_weights)
        self.ess = float(effective_sample_size(log_weights)) * provenance.relative_efficiency

    def weights(self, method: str) -> Tensor:
        """The normalised weights that a method uses."""
        check_choice("method", method, METHODS)
        if method == "truncated":
            return estimators.truncate(self.log_weights).softmax(0)
        return self.smoothed.softmax(0) if method == "psis" else self.raw

    def expectation(
        self,
        values: Tensor,
        method: str,
        event: Tensor | bool,
        controls: Tensor | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
    ) -> tuple[Estimate, Tensor]:
        """The mean of each element of `values`, `(N, ...)`, and which of them are reliable.

        Draws of zero weight may hold anything. `transform` first maps the elements, as float64 rows `(B, N)`.
        """
        used, variance = self.weights(method), estimators.Variance(self.provenance.design, controls)
        table = used.new_empty(8, values[0].numel())
        for span, rows in row_blocks(values):
            rows = (transform(rows) if transform else rows).to(used)
            table[:, span] = self._columns(rows, method, used, variance, table.shape[1])
        return judged(table, values[0], method, event, len(values), self.ess, self.pareto_k, self.provenance)

    def _columns(
        self, rows: Tensor, method: str, used: Tensor, variance: estimators.Variance, elements: int
    ) -> Tensor:
        """The fields of a `Column`, for each of these rows, which are among so many `elements`."""
        everywhere = bool(self.alive.all())
        kept = rows if everywhere else rows[:, self.alive]
        lowest, highest = kept.amin(1), kept.amax(1)
        f = rows if everywhere else torch.where(self.alive, rows, 0.0)
        plain, undefined = f @ self.raw, ~(lowest.isfinite() & highest.isfinite())
        if undefined.any():
            f = f.masked_fill(undefined[:, None], 0.0)
        constant = lowest.masked_fill(lowest != highest, math.nan)
        if method == "standard":
            moments = estimators.standard(self.log_weights, f, variance)
            count, products = torch.full_like(plain, math.inf), self.raw * f
            may_widen, span = torch.zeros_like(undefined), torch.zeros_like(plain)
        else:
            moments = estimators.self_normalised(used, f, variance)
            if used is not self.raw:
                moments = moments._replace(bias=moments.bias + f @ (used - self.raw))
            terms = used * (f - moments.value[:, None])
            count = estimators.contributing_draws(terms)
            is_flat = estimators.is_constant(terms.abs().sum(1), moments.value) & constant.isnan()
            constant = torch.where(is_flat, f[:, self.raw.argmax()], constant)
            # The tail that decides a probability near 1 is that of its complement.
            is_probability = (lowest >= 0) & (highest <= 1)
            is_likely = is_probability & (moments.value > LIKELY)
            spread = (terms * (f - moments.value[:, None])).sum(1).sqrt()
            is_bounded = is_probability | (highest - lowest < BOUNDED * spread)
            may_widen = is_bounded if self.provenance.advice and self.provenance.stages else is_likely
            span = torch.where(is_probability, 1.0, highest - lowest)
            products = self.raw * (torch.where(is_likely[:, None], 1 - f, f) if is_likely.any() else f)
        own_k = pareto.two_tailed_pareto_k(products)
        if self.provenance.mixing:
            r_eff = (moments.ess * used.square().sum()).clamp(max=1)
            count, own_k = count * r_eff, self._chain_shapes(own_k, products, r_eff, elements)
        elif method != "standard":  # a wide proposal keeps w f even, also where the mean is infinite
            edge = estimators.edge_pareto_k(self.raw, f)
            own_k = torch.where(edge > verdict.HOPELESS_K, own_k.fmax(edge), own_k)
        if _is_vouched(self.provenance, method):
            # A few steps of a quantity are no tail of its own, and a rare one gets a wider bar, not an alarm.
            is_stepped = (own_k > 0) | (count < verdict.MIN_CONTRIBUTING)
            is_stepped[is_stepped.clone()] = (f[is_stepped].sort(1).values.diff() != 0).sum(1) < FEW_VALUES
            typical = f[:, self.raw > self.raw.mean() / 100]
            is_doubtful = is_stepped & ((own_k > 0.5) | (count < verdict.MIN_CONTRIBUTING))
            is_binary = ((kept == lowest[:, None]) | (kept == highest[:, None])).all(1)
            reach = torch.where(
                is_binary, highest - lowest, (typical.amax(1) - typical.amin(1)) * is_doubtful
            )
            widening = torch.where(is_stepped, reach / self.ess, 0.0)
            moments = moments._replace(mcse=moments.mcse + widening)
            own_k, count = own_k.masked_fill(is_stepped, -math.inf), count.masked_fill(is_stepped, math.inf)
        # Sound weights leave about 1 / ESS of the mass unseen, whatever their tail on a rare outcome. That
        # bounds the error of a bounded quantity, unless a guide may have been aimed at a far smaller one.
        is_widened = may_widen & (own_k > verdict.raw_limit(rows.shape[1]))
        moments = moments._replace(mcse=moments.mcse + span.where(is_widened, 0.0) / self.ess)
        own_k = own_k.masked_fill(is_widened, -math.inf)
        table = torch.stack(Column(moments, own_k, constant, count).fields())
        table[1:, undefined], table[0, undefined] = math.nan, plain[undefined]
        return table

    def _chain_shapes(self, shapes: Tensor, rows: Tensor, r_eff: Tensor, elements: int) -> Tensor:
        """The Pareto shapes of rows that come from chains, whose extremes mislead in both directions.

        A chain repeats itself there, which mimics a heavy tail, so the shapes lose what noise can add. It
        also seldom reaches the far end of a heavy tail, which then looks light. So where a few excursions
        decide the variance, a longer tail is fitted too, which the chains have had time to explore.
        """
        size = rows.shape[1]
        noise = verdict.pareto_k_noise(pareto.tail_length(size) * r_eff, elements)
        shapes = (shapes - noise).masked_fill(shapes.isnan(), -math.inf)
        squares = (rows - rows.mean(1, keepdim=True)).square()
        is_thin = estimators.contributing_draws(squares) * r_eff < verdict.MIN_CONTRIBUTING
        if is_thin.any():
            noise = verdict.pareto_k_noise(estimators.OUTER_SHARE * self.ess)
            outer = estimators.outer_pareto_k(rows[is_thin]) - noise
            shapes[is_thin] = shapes[is_thin].fmax(outer)
        return shapes


def _remedies(provenance: Provenance) -> verdict.Remedies:
    """Those that are open to the user. A sampler that takes no guide brings its own advice."""
    if provenance.advice:
        return verdict.WITHOUT_A_GUIDE._replace(tail=provenance.advice)
    return verdict.WITHOUT_A_GUIDE if provenance.mixing or provenance.path == "mcmc" else verdict.WITH_A_GUIDE


def _tail_reasons(pareto_k: float, size: int, raw: bool, provenance: Provenance) -> list[str]:
    return [
        f"{reason} {_remedies(provenance).tail}" for reason in verdict.tail_reasons(pareto_k, size, raw=raw)
    ]


def _is_vouched(provenance: Provenance, method: str) -> bool:
    """Whether a search of the discrete latents vouches for where their mass is."""
    return bool(provenance.stages and provenance.discrete_sites) and method != "standard"


def judged(
    table: Tensor,
    like: Tensor,
    method: str,
    event: Tensor | bool,
    size: int,
    ess: float,
    weights_k: float,
    provenance: Provenance,
) -> tuple[Estimate, Tensor]:
    """An estimate of the shape and dtype of `like` with its verdict, and which elements are reliable.

    `table` has the fields of a `Column` as rows, and an element in each column.
    """
    value, mcse, bias, sizes, skew, own_k, constant, contributing = table.reshape(8, *like.shape)
    undefined, fixed = mcse.isnan(), ~constant.isnan()
    if method == "standard":
        shapes, few, unseen, least = own_k, torch.zeros_like(fixed), constant == 0, sizes
    else:
        if ess < verdict.MIN_ESS:  # both variances in the quantity's own ESS are then noise
            sizes = sizes.clamp(max=ess)
        shapes, least = own_k.maximum(own_k.new_tensor(weights_k)), torch.full_like(sizes, ess)
        value, sizes = torch.where(fixed, constant, value), sizes.masked_fill(fixed, ess)
        mcse, bias, skew = (x.masked_fill(fixed, 0.0) for x in (mcse, bias, skew))
        few = ~fixed & (contributing < verdict.MIN_CONTRIBUTING) & (ess >= verdict.MIN_CONTRIBUTING)
        unseen = fixed & event & (not _is_vouched(provenance, method))
        # That all draws agree shows only that other values have a probability under about 1 / ESS.
        mcse = mcse + fixed * value.abs().clamp(min=1) / ess
    mcse = mcse.masked_fill(unseen, 1 / ess)
    remedies = _remedies(provenance)
    faults = {
        "The quantity is NaN or infinite in some draws that have weight.": undefined,
        f"{verdict.FEW_DRAWS} {remedies.few}": few,
        f"{verdict.UNSEEN_EVENT} {remedies.unseen}": unseen,
    }
    reasons = [*provenance.problems, *(reason for reason, where in faults.items() if where.any())]
    uneven = size * provenance.relative_efficiency / ess - 1 > verdict.EVEN_CHI2
    raw = (uneven | (own_k > verdict.raw_limit(size))) & (method in ("snis", "standard"))
    heavy = ~(shapes <= pareto.pareto_k_threshold(size)) | (raw & (shapes > verdict.raw_limit(size)))
    if like.numel() and not (undefined | unseen).any():
        reasons += verdict.ess_reasons(float(least.min()), size)
        has_light_weights = weights_k <= min(verdict.raw_limit(size), pareto.pareto_k_threshold(size))
        if has_light_weights and remedies is not verdict.WITH_A_GUIDE and not shapes.isnan().any():
            reasons += [verdict.HEAVY_QUANTITY] * bool(heavy.any())
        else:
            reasons += _tail_reasons(float(shapes.max()), size, bool(raw.any()), provenance)
    reliable = (
        ~(undefined | few | unseen | heavy) & (least >= verdict.MIN_ESS - 1e-6) & (not provenance.problems)
    )
    dtype = float_dtype(like)
    if ((value != 0) & (value.to(dtype) == 0)).any():
        dtype = torch.float64  # a tiny probability must not round to zero
    value, mcse, bias = (
        x.to(dtype) for x in (value, mcse.maximum(torch.finfo(dtype).eps * value.abs()), bias)
    )
    stretch = _unless_replicated(verdict.stretch(shapes, skew, size), provenance)
    df = provenance.degrees_of_freedom
    return Estimate(value, mcse, bias, sizes, shapes, method, tuple(reasons), (), df, stretch), reliable


def _unless_replicated(stretch: Tensor, provenance: Provenance) -> Tensor | None:
    return stretch if provenance.degrees_of_freedom == math.inf else None


def log_evidence(
    moments: estimators.Moments, diagnostics: Diagnostics, provenance: Provenance, sites: Iterable[Tensor]
) -> Estimate:
    """The log of the mean raw weight. Its error is at least the rounding of the `sites`' arithmetic."""
    like = list(sites)
    eps = max(torch.finfo(dtype).eps for dtype in [torch.float64, *map(float_dtype, like)])
    moments = moments._replace(mcse=max(moments.mcse, eps * max(1.0, abs(moments.value))))
    device = like[0].device if like else None
    value, mcse, bias, ess, skew, k = torch.tensor(
        [*moments, diagnostics.pareto_k], dtype=torch.float64, device=device
    )
    reasons = diagnostics.reasons or _tail_reasons(
        diagnostics.pareto_k, diagnostics.num_samples, True, provenance
    )
    notes = []
    if improper := ", ".join(f"'{name}'" for name in provenance.improper_sites):
        notes.append(
            f"The prior of {improper} is improper, so the evidence is defined only up to a constant."
        )
    if provenance.relative_evidence:
        notes.append("The draws came without an evidence, so this is the change in it.")
    stretch = _unless_replicated(verdict.stretch(k, skew, diagnostics.num_samples), provenance)
    df = provenance.degrees_of_freedom
    estimate = Estimate(value, mcse, bias, ess, k, "standard", tuple(reasons), tuple(notes), df, stretch)
    if (own := provenance.evidence) is None:
        return estimate
    # Both errors come from the same draws, so they may add up rather than in quadrature.
    return replace(
        estimate,
        mcse=mcse + own.mcse,
        ess=ess.clamp(max=own.ess),
        method=own.method,
        reasons=estimate.reasons + own.reasons,
        degrees_of_freedom=min(df, own.degrees_of_freedom),
    )
