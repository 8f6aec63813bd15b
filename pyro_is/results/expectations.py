"""Estimates of expectations and of the evidence, each judged by the rules that fit its method."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from pyro_is.errors import check_choice
from pyro_is.results import verdict
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import Provenance
from pyro_is.weights import estimators, pareto
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.estimators import UNDEFINED, Column

METHODS = ("snis", "psis", "truncated", "standard")


def float_dtype(values: Tensor) -> torch.dtype:
    """The dtype of estimates of these values."""
    return values.dtype if values.is_floating_point() else torch.float64


def is_event(values: Tensor, log_weights: Tensor) -> bool:
    """Whether the values are all 0 or 1: a constant element is then an outcome never seen, not a fact."""
    return bool(((values == 0) | (values == 1))[log_weights > -math.inf].all())


class Estimator:
    """Estimates from one set of weights."""

    def __init__(self, log_weights: Tensor, provenance: Provenance) -> None:
        self.log_weights, self.provenance = log_weights, provenance
        self.alive, self.raw = log_weights > -math.inf, log_weights.softmax(0)
        self.smoothed, self.pareto_k = pareto.smooth(log_weights)
        self.ess = float(effective_sample_size(log_weights))

    def weights(self, method: str) -> Tensor:
        """The normalised weights that a method uses."""
        check_choice("method", method, METHODS)
        if method == "truncated":
            return estimators.truncate(self.log_weights).softmax(0)
        return self.smoothed.softmax(0) if method == "psis" else self.raw

    def expectation(
        self, values: Tensor, method: str, event: bool, controls: Tensor | None = None
    ) -> Estimate:
        """The mean of each element of `values`, `(N, ...)`. Draws of zero weight may hold anything."""
        used, variance = self.weights(method), estimators.Variance(self.provenance.design, controls)
        columns = [self._column(x, method, used, variance) for x in values.reshape(len(values), -1).unbind(1)]
        return judged(
            columns, values[0], method, event, len(values), self.ess, self.pareto_k, self.provenance
        )

    def _column(self, values: Tensor, method: str, used: Tensor, variance: estimators.Variance) -> Column:
        f = torch.where(self.alive, values.to(used), 0.0)
        if not f.isfinite().all():
            return UNDEFINED._replace(moments=UNDEFINED.moments._replace(value=float(self.raw @ f)))
        lowest, highest = f[self.alive].aminmax()
        if method == "standard":
            moments, count = estimators.standard(self.log_weights, f, variance), math.inf
        else:
            moments = estimators.self_normalised(used, f, variance)
            if used is not self.raw:
                moments = moments._replace(bias=moments.bias + float((used - self.raw) @ f))
            count = estimators.contributing_draws(used * (f - moments.value))
        constant = float(lowest) if lowest == highest else None
        return Column(moments, pareto.two_tailed_pareto_k(self.raw * f), constant, count)


def judged(
    columns: list[Column],
    like: Tensor,
    method: str,
    event: bool,
    size: int,
    ess: float,
    weights_k: float,
    provenance: Provenance,
) -> Estimate:
    """An estimate of the shape and dtype of `like`, with its verdict."""
    rows, faults, uneven = [], {}, size / ess - 1 > verdict.EVEN_CHI2
    own_k = max((column.pareto_k for column in columns), default=-math.inf)
    for moments, k, constant, contributing in columns:
        if math.isnan(moments.mcse):
            faults["undefined"] = "The quantity is NaN or infinite in some draws that have weight."
        elif method != "standard":
            if ess < verdict.MIN_ESS:  # both variances in the quantity's own ESS are then noise
                moments = moments._replace(ess=min(moments.ess, ess))
            k = math.nan if math.isnan(k) or math.isnan(weights_k) else max(k, weights_k)
            if constant is not None:
                moments = estimators.Moments(constant, 0.0, 0.0, ess)
            elif contributing < verdict.MIN_CONTRIBUTING <= ess:
                faults["few"] = (
                    "Only a few draws decide this estimate. Try a guide aimed at them, or more draws."
                )
        if constant == 0 if method == "standard" else constant is not None and event:
            moments = moments._replace(mcse=1 / ess)
            faults["unseen"] = (
                "The event happens in no draw or in all, so its probability is unknown. Try "
                "RareEventSampler, or a guide that reaches both outcomes."
            )
        rows.append((*moments[:4], k, verdict.stretch(k, moments.skew, size)))

    table = torch.tensor(rows, dtype=torch.float64, device=like.device).reshape(*like.shape, 6)
    value, mcse, bias, sizes, shapes, stretch = table.unbind(-1)
    reasons = [*provenance.problems, *faults.values()]
    if rows and not faults.keys() & {"undefined", "unseen"}:
        reasons += verdict.ess_reasons(float(sizes.min()) if method == "standard" else ess, size)
        raw = method in ("snis", "standard") and (uneven or own_k > verdict.raw_limit(size))
        reasons += verdict.tail_reasons(float(shapes.max()), size, raw=raw)
    dtype = float_dtype(like)
    if ((value != 0) & (value.to(dtype) == 0)).any():
        dtype = torch.float64  # a tiny probability must not round to zero
    value, mcse, bias = (
        x.to(dtype) for x in (value, mcse.maximum(torch.finfo(dtype).eps * value.abs()), bias)
    )
    return Estimate(
        value,
        mcse,
        bias,
        sizes,
        shapes,
        method,
        tuple(reasons),
        (),
        provenance.degrees_of_freedom,
        _unless_replicated(stretch, provenance),
    )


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
    stretch = verdict.stretch(diagnostics.pareto_k, moments.skew, diagnostics.num_samples)
    value, mcse, bias, ess, k, side = torch.tensor(
        [*moments[:4], diagnostics.pareto_k, stretch], dtype=torch.float64, device=device
    )
    reasons = diagnostics.reasons or verdict.tail_reasons(
        diagnostics.pareto_k, diagnostics.num_samples, raw=True
    )
    notes = []
    if improper := ", ".join(f"'{name}'" for name in provenance.improper_sites):
        notes.append(
            f"The prior of {improper} is improper, so the evidence is defined only up to a constant."
        )
    if provenance.relative_evidence:
        notes.append("The draws came without an evidence, so this is the change in it.")
    return Estimate(
        value,
        mcse,
        bias,
        ess,
        k,
        "standard",
        tuple(reasons),
        tuple(notes),
        provenance.degrees_of_freedom,
        _unless_replicated(side, provenance),
    )
