"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Independent

from pyro_is.errors import ArgumentError, ReliabilityWarning, SiteError, names, warn
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap
from pyro_is.results import verdict
from pyro_is.results.summary import element_names
from pyro_is.results.tables import Tabular
from pyro_is.seeding import seeded
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.estimators import Variance
from pyro_is.weights.pareto import pareto_k_threshold, smooth
from pyro_is.workflow.matching import Matcher
from pyro_is.workflow.mcmc import as_result
from pyro_is.workflow.replaying import Replay

MOST_MATCHED = 40  # points; with more flagged than this, the model is the trouble


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(Tabular):
    """The expected log predictive density `elpd`, with its `se` over the data and its `mcse`.

    Attributes:
        p_loo: the effective number of parameters.
        names, pointwise, pareto_k: each data point's name, elpd and final Pareto k.
        pareto_k_threshold, initial_pareto_k: the limit on k, and k before any moment matching.
        flagged, matched: the indices of the points that cannot be trusted, and of those that were repaired.
        reasons: a sentence for each thing that makes the result unreliable.
    """

    elpd: float
    se: float
    mcse: float
    p_loo: float
    names: tuple[str, ...]
    pointwise: Tensor
    pareto_k: Tensor
    initial_pareto_k: Tensor
    pareto_k_threshold: float
    flagged: tuple[int, ...]
    matched: tuple[int, ...]
    reasons: tuple[str, ...]

    @property
    def reliable(self) -> bool:
        return not self.reasons

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        cells = [
            f"{self.elpd:.2f}",
            f"{self.se:.2f}",
            f"{self.mcse:.2g}",
            f"{self.p_loo:.2f}",
            f"{self.pareto_k.max():.2f}",
        ]
        table = [["", "elpd", "se", "mcse", "p_loo", "largest k"], [f"{len(self.names):,} points", *cells]]
        repaired = [f"Moment matching repaired {names(self.names[i] for i in self.matched)}."] * bool(
            self.matched
        )
        return table, [*repaired, verdict.in_words(self.reasons)]


def loo(
    posterior: Any,
    model: Callable[..., Any],
    /,
    *args: Any,
    sites: Collection[str] | None = None,
    moment_matching: bool = True,
    **kwargs: Any,
) -> LeaveOneOut:
    """Leave out each observation in turn, by reweighting a result, Pyro's `MCMC` or a dict of its draws.

    `model` and the other arguments are those of the run. `sites` names the observed sites to score; by
    default all but `pyro.factor`s. A point is one batch element of a site, or one element if it has no batch.
    """
    replay = Replay(posterior := as_result(posterior, model, *args, **kwargs), model, args, kwargs)
    chosen = _observed(replay.first, sites)
    labels = [label for name in chosen for label in element_names(name, _by_point(replay.first[name]).shape)]
    found, joint = replay.map_own(lambda sites: {"points": _pointwise(sites, chosen)})
    padded = torch.cat(
        [torch.full((_by_point(replay.first[n]).numel(),), replay.first[n].is_padded) for n in chosen]
    )
    columns = [
        i for i in range(len(labels)) if not padded[i] or found["points"][:, i].any()
    ]  # not masked out
    if not columns:
        raise SiteError(f"Every observation of {names(chosen)} is masked out.")
    base, threshold = posterior.log_weights.log_softmax(0), pareto_k_threshold(posterior.num_samples)
    matcher, tries = None, MOST_MATCHED * moment_matching * (not Matcher.obstacle(replay))
    rows, flagged, matched, influence = [], [], [], torch.zeros_like(base)

    def is_poor(log_ratios: Tensor, k: float) -> bool:
        return not (k <= threshold and effective_sample_size(log_ratios) >= verdict.MIN_ESS)

    for place, index in enumerate(columns):
        log_likelihood = found["points"][:, index].double()
        log_ratios, k = smooth(torch.where(base > -math.inf, base - log_likelihood, -math.inf))
        log_ratios, first_k = log_ratios.log_softmax(0), k
        predictive = torch.where(base > -math.inf, log_ratios + log_likelihood, -math.inf)
        elpd, terms = predictive.logsumexp(0), predictive.softmax(0) - log_ratios.exp()
        if is_poor(log_ratios, k) and tries:
            with seeded(0):
                matcher, tries = matcher or Matcher(replay, joint), tries - 1
                moved = _without(matcher, chosen, index)
            if moved.isfinite().any() and not is_poor(moved, moved_k := smooth(moved)[1]):
                # The predictive density is the evidence of all the data over that of the others.
                elpd, terms = (
                    posterior.log_weights.logsumexp(0) - moved.logsumexp(0),
                    base.exp() - moved.softmax(0),
                )
                log_ratios, k = moved, moved_k
                matched.append(place)
        flagged += [place] * is_poor(log_ratios, k)
        influence += terms
        fit = torch.where(base > -math.inf, base + log_likelihood, -math.inf).logsumexp(0)
        rows.append((float(elpd), float(fit), k, first_k))

    pointwise, fits, shapes, first_shapes = base.new_tensor(rows).T
    labels, reasons = [labels[index] for index in columns], list(posterior.diagnostics.reasons)
    if flagged:
        failed = ", and moment matching could not repair them" if matcher else ""
        reasons.append(
            f"Leaving out {names(labels[i] for i in flagged)} changes the posterior too much (Pareto k up to "
            f"{shapes[flagged].max():.2f}){failed}. Refit without each, or use a more robust likelihood."
        )
    if reasons:
        warn(verdict.in_words(reasons), ReliabilityWarning)
    return LeaveOneOut(
        float(pointwise.sum()),
        standard_error(pointwise),
        float(Variance(posterior.provenance.design)(influence).sqrt()),
        float((fits - pointwise).sum()),
        tuple(labels),
        pointwise,
        shapes,
        first_shapes,
        threshold,
        tuple(flagged),
        tuple(matched),
        tuple(reasons),
    )


def standard_error(pointwise: Tensor) -> float:
    """Of a sum over the data points."""
    return math.sqrt(len(pointwise) * float(pointwise.var(correction=0)))


def _observed(model: Mapping[str, Site], wanted: Collection[str] | None) -> list[str]:
    observed = [name for name, site in model.items() if site.observed and not site.is_deterministic]
    chosen = (
        [n for n in observed if not isinstance(unwrap(model[n].fn), dist.Unit)] if wanted is None else wanted
    )
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    if not chosen or not set(chosen) <= set(observed):
        raise ArgumentError(
            f"sites must name observed sites or factors; the model has {names(observed) or 'none'}."
        )
    return chosen


def _by_point(site: Site) -> Tensor:
    log_prob = site.log_prob()
    if not log_prob.dim() and isinstance(site.fn, Independent):
        return _by_point(replace(site, fn=site.fn.base_dist))
    return log_prob


def _pointwise(sites: Mapping[str, Site], chosen: list[str]) -> Tensor:
    return torch.cat([_by_point(sites[name]).flatten() for name in chosen])


def _without(matcher: Matcher, chosen: list[str], index: int) -> Tensor:
    """Log weights of moved draws for the posterior without one point."""
    point = matcher.density.function_of_sites(lambda sites: _pointwise(sites, chosen)[index])
    return matcher.match(lambda points: matcher.density.log_prob(points) - point(points))[1]
