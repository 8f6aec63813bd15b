"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import ReliabilityWarning, WeightError, check_flag, check_site_names, names, warn
from pyro_is.programs.isolation import isolated
from pyro_is.programs.target import log_joint
from pyro_is.results import verdict
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.progress import progress_bar
from pyro_is.seeding import seeded
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.estimators import Variance
from pyro_is.weights.leave_out import LeaveOut
from pyro_is.weights.pareto import pareto_k_threshold, smooth
from pyro_is.workflow.draws.matching import Matcher
from pyro_is.workflow.draws.mcmc import own_replay
from pyro_is.workflow.draws.replaying import NEGLIGIBLE, Replay
from pyro_is.workflow.validation.integration import Integral, SharedLabels
from pyro_is.workflow.validation.likelihoods import AnyIntegral, Likelihoods
from pyro_is.workflow.validation.ownership import Ownership
from pyro_is.workflow.validation.points import Points
from pyro_is.workflow.validation.scores import LeaveOneOut, ScoredPoints, standard_error
from pyro_is.workflow.validation.shared_effects import SharedEffects

MOST_MATCHED, MOST_FAILURES = 40, 5  # units; with more flagged than this, the model is the trouble
INTEGRATE_ABOVE = 0.5  # the Pareto k from which a small model integrates out a few units' own latents
EFFORTS = 1, 5
NOTABLE_NOISE = 0.15  # nats; below this a better integral would not mend the weights
NOTABLE_BIAS = 0.1  # nats, over all the points, from which the latents that they share are integrated out
MOST_SHARED = 6  # latents of one set of points, for that; Newton's method costs their square


class Smoothed(NamedTuple):
    """The leave-out weights from some likelihoods, and each unit's log density under the whole posterior."""

    likelihoods: Likelihoods
    weights: LeaveOut
    fit: Tensor


class Repair(NamedTuple):
    """What moment matching gives for one unit."""

    elpd: float
    pareto_k: float
    influence: Tensor
    predictive: Tensor


@isolated()
def loo(
    posterior: Any,
    model: Callable[..., Any],
    /,
    *args: Any,
    sites: Collection[str] | None = None,
    groups: Any = None,
    frequency_weights: bool = False,
    moment_matching: bool = True,
    progress: bool | None = None,
    **kwargs: Any,
) -> LeaveOneOut:
    """Leave out each observation in turn, by reweighting a result or anything that `from_mcmc` takes.

    `model` and the other arguments are those of the run. Latents that belong to what is left out are summed
    or integrated out.

    Args:
        sites: the observed sites and factors to score; by default the former, and factors in a plate of data.
        groups: a label for each point, or a dict of labels by site, to leave out a whole group at once.
        frequency_weights: whether `poutine.scale` counts a row's equal observations, of which one is then
            left out at a time. By default a row is left out with its whole weight.
        moment_matching: whether to move the draws for points whose weights are poor.
        progress: True or False; by default a bar appears on long runs.
    """
    sites, progress = check_site_names("sites", sites), check_flag("progress", progress, optional=True)
    check_flag("moment_matching", moment_matching)
    with torch.no_grad(), seeded(0), progress_bar(progress, "Leaving out", 0) as bar:
        replay = own_replay(posterior, model, args, kwargs)
        points = Points(replay, sites, groups, check_flag("frequency_weights", frequency_weights))
        smoothed = _best_smoothed(replay, points, bar)
        repairs, failure = _repairs(replay, points, smoothed.weights, bar) if moment_matching else ({}, "")
        result = _scored(replay, points, smoothed, repairs, failure, bar)
    if result.reasons:
        warn(verdict.in_words(result.reasons), ReliabilityWarning)
    return result if points.counts is None else result.repeated(points.counts)


def integral_for(replay: Replay, points: Points) -> tuple[Ownership, Integral | None]:
    """Who owns the latents, and their integral if most units have some or groups are left out."""
    ownership = Ownership(replay, points)
    is_needed = len(ownership.units) >= (1 if points.is_grouped else len(points.unit_names) / 2)
    if is_needed:
        return ownership, Integral(ownership)
    shared = None if points.is_grouped or points.has_conditionals else ownership.of_shared(discrete=True)
    return ownership, labels if shared and not (labels := SharedLabels(shared)).blind else None


def _r_eff(posterior: WeightedSamples) -> float:
    return posterior.provenance.mixing.r_eff if posterior.provenance.mixing else 1.0


def _is_poor(weights: LeaveOut, limit: float) -> Tensor:
    return ~((weights.pareto_k <= limit) & (weights.ess >= verdict.MIN_ESS))


def _best_smoothed(replay: Replay, points: Points, bar: Any) -> Smoothed:
    """An integral costs tens of runs of the model, so more is spent only where the weights ask for it."""
    ownership, integral = integral_for(replay, points)
    limit = pareto_k_threshold(replay.posterior.num_samples)
    if integral:
        return _integrated(replay, points, integral, bar)
    found = _smoothed(Likelihoods(replay, points), bar)
    poor = _is_poor(found.weights, limit)
    if (poor.any() or found.weights.bias.sum() > NOTABLE_BIAS) and (shared := _shared_effects(ownership)):
        other = _integrated(replay, points, shared, bar)
        faults = [
            (int(_is_poor(x.weights, limit).sum()), abs(float(x.weights.bias.sum()))) for x in (found, other)
        ]
        if faults[1] < faults[0]:
            return other
    if _is_poor(found.weights, INTEGRATE_ABOVE if found.likelihoods.passes == 1 else limit)[
        ownership.units
    ].any():
        return _integrated(replay, points, Integral(ownership), bar)
    return found


def _shared_effects(ownership: Ownership) -> SharedEffects | None:
    if ownership.points.is_grouped or ownership.points.has_conditionals:
        return None
    if not (shared := ownership.of_shared(discrete=False)):
        return None
    clusters = Integral(shared)
    return None if clusters.blind or not 0 < clusters.dim <= MOST_SHARED else SharedEffects(clusters)


def _integrated(replay: Replay, points: Points, integral: AnyIntegral, bar: Any) -> Smoothed:
    limit = pareto_k_threshold(replay.posterior.num_samples)
    for effort in EFFORTS:
        found = _smoothed(Likelihoods(replay, points, integral, effort), bar)
        poor = _is_poor(found.weights, limit)[integral.units]
        if not (integral.noise[poor] > NOTABLE_NOISE).any():
            break
    return found


def _smoothed(likelihoods: Likelihoods, bar: Any) -> Smoothed:
    posterior, units = likelihoods.replay.posterior, likelihoods.points.unit_names
    base = posterior.log_weights.log_softmax(0)
    r_eff = _r_eff(posterior) if posterior.provenance.chains != 1 else 1.0  # ArviZ's length of the tails
    weights, fit = (
        LeaveOut(base, len(units), r_eff),
        base.new_full((len(units),), -math.inf),
    )
    bar.total = bar.n + likelihoods.passes * likelihoods.size
    for rows, found in likelihoods.chunks(predictive=False, bar=bar):
        weights.add(rows, found["log_likelihood"])
        terms = (found.get("fit", found["log_likelihood"]) + base[rows, None]).nan_to_num_(
            -1e300, -1e300, -1e300
        )
        largest = terms.amax(0)
        fit = fit.logaddexp(terms.sub_(largest).clamp_(min=-700).exp_().sum(0).log_() + largest)
    weights.finish()
    weights.ess *= min(1.0, _r_eff(posterior))
    if undefined := (~weights.elpd.isfinite()).nonzero()[:, 0].tolist():
        raise WeightError(
            f"The likelihood of {names(units[i] for i in undefined)} is zero or NaN at some draws that have "
            "weight. Check that the draws come from this model and these data."
        )
    return Smoothed(likelihoods, weights, fit)


def _repairs(replay: Replay, points: Points, weights: LeaveOut, bar: Any) -> tuple[dict[int, Repair], str]:
    """Moment matching for the units whose weights are poor, and a clause on why any stay so."""
    posterior, repairs, failures = replay.posterior, dict[int, Repair](), 0
    limit = pareto_k_threshold(posterior.num_samples)
    poor = _is_poor(weights, limit).nonzero()[:, 0].tolist()
    if not poor or len(points.unit_names) < 2 or Matcher.obstacle(replay):
        return {}, ""
    if (tries := min(MOST_MATCHED, Matcher.affordable(replay))) < min(len(poor), MOST_MATCHED):
        return {}, ", and they are too many for moment matching in so large a model"
    bar.set_description("Moment matching")
    matcher = Matcher(replay, replay.map(lambda sites: {"": log_joint(sites)}).values[""])
    for unit in poor[:tries]:
        moved, log_weights = _without(matcher, points, points.unit_of == unit)
        ess = min(1.0, _r_eff(posterior)) * effective_sample_size(log_weights)
        if log_weights.isfinite().any() and (k := smooth(log_weights)[1]) <= limit and ess >= verdict.MIN_ESS:
            # The predictive density is the evidence of all the data over that of the others.
            elpd = float(posterior.log_weights.logsumexp(0) - log_weights.logsumexp(0))
            predictive = _predicted(matcher, points, points.unit_of == unit, moved, log_weights)
            repairs[unit] = Repair(elpd, k, posterior.weights - log_weights.softmax(0), predictive)
        elif (failures := failures + 1) == MOST_FAILURES:
            break
        bar.update(0)
    return repairs, ", and moment matching could not repair them"


def _without(matcher: Matcher, points: Points, members: Tensor) -> tuple[Tensor, Tensor]:
    """Moved draws and their log weights, for the posterior without some points."""
    index = members.nonzero()[:, 0]
    own = matcher.density.function_of_sites(lambda sites: points.log_likelihoods(sites)[index].sum())
    return matcher.match(lambda moved: matcher.density.log_prob(moved) - own(moved))


def _predicted(
    matcher: Matcher, points: Points, members: Tensor, moved: Tensor, log_weights: Tensor
) -> Tensor:
    index, rows = members.nonzero()[:, 0], log_weights > log_weights.max() - NEGLIGIBLE
    found = matcher.density.function_of_sites(lambda sites: points.predictive(sites)[:, index])(moved[rows])
    return found.movedim(0, -1) @ log_weights[rows].softmax(0)


def _scored(
    replay: Replay, points: Points, smoothed: Smoothed, repairs: dict[int, Repair], failure: str, bar: Any
) -> LeaveOneOut:
    (likelihoods, weights, fit), posterior, units = smoothed, replay.posterior, points.unit_names
    limit, plain = pareto_k_threshold(posterior.num_samples), torch.ones_like(fit, dtype=torch.bool)
    plain[list(repairs)] = False
    counts = torch.ones_like(fit) if points.counts is None else points.counts
    influence, sums, totals = (
        weights.influence(counts * plain),
        fit.new_zeros(2, len(points.names)),
        torch.zeros_like(fit),
    )
    for rows, found in likelihoods.chunks(predictive=True, bar=bar):
        shares = weights.weights(rows, found["log_likelihood"])
        influence[rows] += weights.body_influence(shares, counts * plain)
        if "predictive" in found:
            own = (shares[:, points.unit_of] if points.is_grouped else shares)[:, None]
            sums += torch.where(own > 1e-20, own * found["predictive"], 0.0).sum(0)
            totals += shares.sum(0)
    pointwise, shapes, predictive = (
        weights.elpd.clone(),
        weights.pareto_k.clone(),
        sums / totals[points.unit_of],
    )
    for unit, repair in repairs.items():
        pointwise[unit], shapes[unit], predictive[:, points.unit_of == unit] = (
            repair.elpd,
            repair.pareto_k,
            repair.predictive,
        )
        influence += counts[unit] * repair.influence
    flagged = (_is_poor(weights, limit) & plain).nonzero()[:, 0].tolist()
    reasons, notes = [*replay.problems, *posterior.diagnostics.reasons], list(points.notes)
    if len(units) < 2 and any(replay.first[name].value.numel() != 1 for name in points.chosen):
        reasons.append(
            f"All the data are the one point '{units[0]}', so nothing is left to predict it from. Observe "
            "them in a plate or one by one, or compare by the evidence."
        )
    elif flagged:
        reasons.append(
            f"Leaving out {names(units[i] for i in flagged)} changes the posterior too much (Pareto k up to "
            f"{shapes[flagged].max():.2f}, ESS down to {weights.ess[flagged].min():.0f}){failure}. Refit "
            "without each, make more draws, or use a more robust likelihood."
        )
    integral = likelihoods.integral
    freed = integral.units if isinstance(integral, Integral) else ()
    if bounding := [i for i in points.bounding.tolist() if i not in freed]:
        reasons.append(
            f"The latents cannot pass {names(units[i] for i in bounding)}, which would then lie outside the "
            "support, so no draw shows the posterior without it. Refit without it."
        )
    if isinstance(integral, SharedLabels | SharedEffects):
        how = "summed" if integral.is_exact else "integrated"
        notes.append(f"The values of {names(integral.sites)} are {how} out, given the other points.")
    elif integral:
        notes.append(
            f"The elements of {names(integral.sites)} that belong to one "
            f"{'group' if points.is_grouped else 'point'} are "
            f"{'summed' if integral.is_exact else 'integrated'} out."
        )
    return LeaveOneOut(
        float(pointwise.sum()),
        standard_error(pointwise),
        float(
            Variance(posterior.provenance.design)(influence)
            .sqrt()
            .hypot((counts * weights.bias)[plain].sum())
        ),
        float(counts @ (fit - pointwise)),
        tuple(units),
        pointwise,
        shapes,
        weights.pareto_k,
        limit,
        tuple(sorted({*flagged, *bounding})),
        tuple(repairs),
        tuple(reasons),
        tuple(notes),
        ScoredPoints(
            tuple(points.names), points.values, points.unit_of, predictive[0], predictive[1].clamp(0, 1)
        ),
    )
