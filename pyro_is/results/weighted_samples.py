"""Weighted draws from a posterior."""

import itertools
import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.batched import map_draws
from pyro_is.batching.capacity import check_bytes
from pyro_is.errors import (
    ArgumentError,
    FileFormatError,
    PyroISError,
    ReliabilityWarning,
    UnknownSiteError,
    WeightError,
    check_choice,
    check_count,
    warn,
)
from pyro_is.results import expectations, files, verdict
from pyro_is.results.arviz_export import export, exported_rows
from pyro_is.results.controls import control_terms
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import NO_EVIDENCE, Provenance, Stage
from pyro_is.results.summary import PRINTED_ELEMENTS, PRINTED_ROWS, Row, Summary, shown_elements, site_rows
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.weights.arrays import as_log_weights, as_tensor
from pyro_is.weights.estimators import Variance, by_element, log_evidence, quantiles, standard_deviation
from pyro_is.weights.resampling import resample_indices

INDEX_BYTES = 40  # for each resampled draw, with the temporaries that choose it
SCALE_ROUNDING = 1e-3  # nats, by which a sum of weights that were saved in four digits can miss one
Quantity = str | Callable[[dict[str, Tensor]], Any] | Any


class Resampled(dict[str, Tensor]):
    """Equally weighted draws by site. `indices` says which were chosen, `num_distinct` how many differ.

    `present` has a mask for each site that only some draws have. The others hold NaN there, or -1 if the
    site is of integers.
    """

    def __init__(
        self, samples: Mapping[str, Tensor], indices: Tensor, present: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__({name: value[indices] for name, value in samples.items()})
        self.present = {name: mask[indices] for name, mask in (present or {}).items()}
        for name, mask in self.present.items():
            if name in self and self[name].is_signed():
                self[name][~mask] = math.nan if self[name].is_floating_point() else -1
        self.indices = indices
        self.num_distinct = len(indices.unique())


class WeightedSamples:
    """Draws with their importance weights, and the estimates that follow from them.

    Args:
        samples: site -> array `(N, ...)`, torch or NumPy; a lone array becomes the site "x".
        log_weights: `(N,)`, log target minus log proposal; -inf is a zero weight. Weights that were
            scaled to a sum, mean or maximum of one give no evidence.
        nan_policy: "raise" on a NaN log weight, or give such draws "zero" weight and report them.
        provenance: what the sampler knows about the draws.
        present: site -> bool `(N,)`, for sites that only some draws have. Estimates of such a site are
            conditional on its being there.
        log_target: `(N,)`, the model's log joint at each draw, which `reweight` needs.
        components: `(N, K)`, the density of each of several proposals over that of their mixture.

    >>> result = WeightedSamples({"x": [0.0, 4.0]}, torch.tensor([3.0, 1.0]).log())
    >>> round(float(result.mean("x")), 6), result.diagnostics.reliable
    (1.0, False)
    """

    def __init__(
        self,
        samples: Any,
        log_weights: Any,
        *,
        nan_policy: str = "raise",
        provenance: Provenance | None = None,
        present: Mapping[str, Tensor] | None = None,
        log_target: Any = None,
        components: Any = None,
    ) -> None:
        check_choice("nan_policy", nan_policy, ("raise", "zero"))
        given = as_tensor("log_weights", log_weights)
        if given.dim() != 1:
            raise ArgumentError(f"log_weights must have shape (N,), not {tuple(given.shape)}.")
        self.log_weights = as_log_weights("log_weights", given, nan_is_zero=nan_policy == "zero")
        self.num_samples = len(given)
        named = samples if isinstance(samples, Mapping) else {"x": samples}
        self.samples = {name: self._per_draw(f"Site '{name}'", value) for name, value in named.items()}
        self.provenance = provenance or Provenance()
        if (
            self.provenance.path == "arrays"
            and self.provenance.evidence is None
            and _is_scaled(self.log_weights)
        ):
            self.provenance = replace(self.provenance, relative_evidence=True, evidence=NO_EVIDENCE)
        self.present = dict(present or {})
        self.log_target = None if log_target is None else self._per_draw("log_target", log_target).double()
        self.components = None if components is None else self._per_draw("components", components).double()
        self._was_nan = given.isnan()
        latent = set(self.samples if self.provenance.latent_sites is None else self.provenance.latent_sites)
        latents = {name: value for name, value in self.samples.items() if name in latent}
        self.diagnostics = Diagnostics(self.log_weights, latents, self.provenance, int(self._was_nan.sum()))

    def with_provenance(self, **changes: Any) -> "WeightedSamples":
        """The same draws, judged again with these fields of the provenance changed."""
        return WeightedSamples(
            self.samples,
            self.log_weights,
            provenance=replace(self.provenance, **changes),
            present=self.present,
            log_target=self.log_target,
            components=self.components,
        )

    @property
    def path(self) -> str:
        """How the draws were made: "batched" or "looped"; if they were given, "mcmc" or "arrays"."""
        return self.provenance.path

    @property
    def stages(self) -> tuple[Stage, ...]:
        """What each stage of an adaptive run achieved."""
        return self.provenance.stages

    @property
    def checks(self) -> tuple[str, ...]:
        """The checks that the result passed, in plain words."""
        return self.provenance.checks

    @property
    def proposal(self) -> Callable[..., Any] | None:
        """The proposal that an adaptive run fitted, as a Pyro guide; None if it had to anneal."""
        return self.provenance.proposal

    @property
    def weights(self) -> Tensor:
        """The weights, scaled to sum to one."""
        return self.log_weights.softmax(0)

    @cached_property
    def log_evidence(self) -> Estimate:
        """The log normalising constant of the target, from the raw weights; NaN if they do not hold it."""
        moments = log_evidence(self.log_weights, Variance(self.provenance.design))
        found = expectations.log_evidence(moments, self.diagnostics, self.provenance, self.samples.values())
        if not self.provenance.lacks_evidence:
            return found
        unknown = torch.full_like(found.value, math.nan)
        reasons = found.reasons or NO_EVIDENCE.reasons
        return replace(found, value=unknown, mcse=unknown, bias=unknown, reasons=reasons, notes=())

    def expectation(self, f: Quantity, method: str = "snis", *, controls: Any = None) -> Estimate:
        """The posterior mean of `f`: a site's name, a function of one draw's dict, or an array `(N, ...)`.

        `method` is "snis" (self-normalised), "psis" (Pareto-smoothed), "truncated", or "standard"
        (unbiased, but only for a normalised target). `controls` lists control variates: pairs of a quantity
        and its known mean under the target, and "components" for the guides of a multiple sampler.
        """
        values, estimator = self.values(f), self._estimator_for(f)
        terms = (
            None
            if controls is None
            else control_terms(controls, self.values, self.components, estimator, method)
        )
        event = expectations.is_event(values, estimator.log_weights)
        return estimator.expectation(values, method, event, terms)[0]

    def values(self, f: Quantity) -> Tensor:
        """A quantity in each draw, `(N, ...)`."""
        if isinstance(f, str):
            return self._site(f)[0]
        return self._evaluate(f) if callable(f) else self._per_draw("f", f)

    def mean(self, site: str) -> Tensor:
        """The posterior mean of a site; `expectation` gives it with its error."""
        return self._by_element(site, lambda weights, values: values @ weights)

    def std(self, site: str) -> Tensor:
        """The posterior standard deviation of each element of a site."""
        return self._by_element(site, standard_deviation)

    def quantile(self, site: str, q: Any) -> Tensor:
        """Posterior quantiles, of shape `(*q.shape, *site_shape)`."""
        levels = as_tensor("q", q).to(self.log_weights)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ArgumentError(f"q must lie between 0 and 1, not {q!r}.")
        return self._by_element(site, lambda weights, values: quantiles(weights, values, levels))

    def covariance(self, site: str, other: str | None = None) -> Tensor:
        """The covariance of a site with itself or another, of shape `(*site_shape, *other_shape)`."""
        (first, log_weights), (second, other_log_weights) = self._site(site), self._site(other or site)
        log_weights = torch.minimum(log_weights, other_log_weights)
        alive = log_weights > -math.inf
        weights = log_weights[alive].softmax(0)
        left, right = (values[alive].reshape(len(weights), -1).to(weights) for values in (first, second))
        product = (left - weights @ left).T * weights @ (right - weights @ right)
        return product.reshape(first.shape[1:] + second.shape[1:]).to(expectations.float_dtype(first))

    def resample(self, n: int, method: str = "systematic", *, seed: int | None = None) -> Resampled:
        """`n` equally weighted draws, by "systematic", "multinomial" or "without_replacement".

        The last never repeats a draw, but is faithful only while `n` is well below the ESS.
        """
        n, size = check_count("n", n), sum(x[0].numel() * x.element_size() for x in self.samples.values())
        check_bytes(f"n={n:,}", n * (size + INDEX_BYTES), self.log_weights.device, "Ask for fewer draws.")
        with seeded(derived(check_seed(seed), "resample")):
            chosen = Resampled(self.samples, resample_indices(self.log_weights, n, method), self.present)
        if chosen.num_distinct < min(n / 2, verdict.MIN_ESS):
            warn(
                f"Only {chosen.num_distinct} of the {n} resampled draws are distinct. Make more draws, or "
                'use method="without_replacement".',
                ReliabilityWarning,
            )
        return chosen

    def summary(
        self, sites: Collection[str] | None = None, prob: float = 0.9, *, max_elements: int | None = None
    ) -> Summary:
        """A table of the sites' elements, up to `max_elements` of each, with the evidence and the verdict."""
        if not 0 < prob < 1:
            raise ArgumentError(f"prob must lie between 0 and 1, not {prob!r}.")
        chosen = self.samples if sites is None else [sites] if isinstance(sites, str) else sites
        return self._summary(chosen, prob, max_elements, None)

    def warn_if_unreliable(self) -> None:
        """Raise one `ReliabilityWarning` if the run is unreliable."""
        self.diagnostics.warn_if_unreliable()

    def to_arviz(self, num_draws: int | None = None, *, seed: int | None = 0) -> Any:
        """Equally weighted draws for ArviZ, with the diagnostics as attributes. Needs the extra "arviz".

        By default chains keep their order, and weighted draws are resampled to as many as their ESS, so that
        ArviZ's own error bars are about right.
        """
        self.warn_if_unreliable()
        return export(self, exported_rows(self, num_draws, seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, in whole or not at all. A fitted `proposal` is code, and is left out."""
        weights = self.log_weights.masked_fill(self._was_nan, math.nan)
        vectors = {"log_weights": weights, "log_target": self.log_target, "components": self.components}
        files.write(path, files.Contents(self.samples, self.present, vectors, self.provenance))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "WeightedSamples":
        """Read a file that `save` wrote. No code in it is run."""
        samples, present, vectors, provenance = files.read(path)
        try:
            return cls(samples, nan_policy="zero", provenance=provenance, present=present, **vectors)
        except (PyroISError, TypeError) as error:
            raise FileFormatError(f"{os.fspath(path)} is damaged: {error}") from error

    def __repr__(self) -> str:
        return repr(self._summary(self.samples, 0.9, PRINTED_ELEMENTS, PRINTED_ROWS))

    def _repr_html_(self) -> str:
        return self._summary(self.samples, 0.9, PRINTED_ELEMENTS, PRINTED_ROWS)._repr_html_()

    def _summary(self, sites: Collection[str], prob: float, each: int | None, most: int | None) -> Summary:
        shown, notes = shown_elements(
            {name: self._site(name)[0].shape[1:].numel() for name in sites}, each, most
        )
        rows: list[Row] = []
        for partial, group in itertools.groupby(shown, lambda name: name if name in self.present else None):
            values = {name: self.samples[name] for name in group}
            rows += site_rows(values, shown, self._estimator_for(partial), prob)
            if partial is not None:
                share = float(self.weights[self.present[partial]].sum())
                notes.append(
                    f"'{partial}' exists with probability {share:.3g}, and is summarised given that."
                )
        return Summary.of(rows, prob, self.log_evidence, self.diagnostics, self.provenance, notes)

    @cached_property
    def _estimator(self) -> expectations.Estimator:
        return expectations.Estimator(self.log_weights, self.provenance)

    def _estimator_for(self, f: Quantity) -> expectations.Estimator:
        if isinstance(f, str) and f in self.present:
            return expectations.Estimator(self._site(f)[1], self.provenance)
        return self._estimator

    def _per_draw(self, label: str, array: Any) -> Tensor:
        values = as_tensor(label, array)
        if values.shape[:1] != (self.num_samples,):
            raise ArgumentError(
                f"{label} has shape {tuple(values.shape)}, but there are {self.num_samples} draws."
            )
        return values

    def _site(self, name: str) -> tuple[Tensor, Tensor]:
        """A site's values, and the log weights of the draws that have it."""
        if name not in self.samples:
            raise UnknownSiteError(f"There is no site {name!r}; the sites are {list(self.samples)[:50]}.")
        if name not in self.present:
            return self.samples[name], self.log_weights
        log_weights = self.log_weights.masked_fill(~self.present[name], -math.inf)
        if log_weights.isneginf().all():
            raise WeightError(f"Site '{name}' exists only in draws of zero weight.")
        return self.samples[name], log_weights

    def _evaluate(self, f: Callable[[dict[str, Tensor]], Any]) -> Tensor:
        """`f` at each draw that has weight; the others may hold values that `f` cannot take."""
        alive = self.log_weights > -math.inf
        kept = self.samples if alive.all() else {name: value[alive] for name, value in self.samples.items()}
        with torch.no_grad():
            found = map_draws(f, kept, {name: mask[alive] for name, mask in self.present.items()})
        values = found.new_zeros(self.num_samples, *found.shape[1:])
        values[alive] = found
        return values

    def _by_element(self, site: str, statistic: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        values, log_weights = self._site(site)
        return by_element(statistic, values, log_weights).to(expectations.float_dtype(values))


def _is_scaled(log_weights: Tensor) -> bool:
    """Whether the weights have a sum, mean or maximum of one, more exactly than chance would give."""
    if len(log_weights) < verdict.MIN_ESS:  # chance would, and the evidence is unreliable anyway
        return False
    total = float(log_weights.logsumexp(0))
    noise = float(log_weights.softmax(0).std()) * len(log_weights) ** 0.5  # of the log of their mean
    has_unit_mean = abs(total - math.log(len(log_weights))) < 1e-4 * noise
    has_unit_maximum = bool(log_weights.max() == 0 and (log_weights == 0).sum() == 1)
    return abs(total) < SCALE_ROUNDING or (noise > 1e-4 and (has_unit_mean or has_unit_maximum))
