"""The same draws, weighed for another prior, likelihood or data set."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, SiteError, WeightError, names
from pyro_is.programs.sites import Site, kept_values, total
from pyro_is.programs.target import add_terms, log_joint
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.workflow.matching import Matcher
from pyro_is.workflow.mcmc import as_result
from pyro_is.workflow.replaying import Replay

_JOINT, _DRAWN = ("joint",), ("drawn",)  # keys that no site can have
ADVICE = "The new model is too far from the draws. Run AdaptiveSampler on it."
MATCH_ABOVE = 0.5  # the Pareto k from which moment matching is tried


def reweight(
    posterior: Any,
    model: Callable[..., Any],
    /,
    *args: Any,
    moment_matching: bool = True,
    seed: int | None = None,
    **kwargs: Any,
) -> WeightedSamples:
    """The posterior of `model` on the given data, from the draws of a result or of Pyro's `MCMC`.

    Where the new weights are poor, moment matching moves the draws; the notes say so. A latent that only the
    new model has is drawn from its prior, which `seed` fixes. Other arguments go to the model.
    """
    posterior = as_result(posterior)
    if (old_log_target := posterior.log_target) is None or old_log_target[
        posterior.weights > 0
    ].isnan().any():
        raise ArgumentError("posterior does not have its model's log joint. Build it with log_target=.")
    with seeded(derived(check_seed(seed), "reweight")):
        replay = Replay(posterior, model, args, kwargs)
        rejected = old_log_target == -math.inf
        retried = rejected & _is_finite(replay)
        found = replay.map(_read, (posterior.log_weights > -math.inf) | retried)
    if lost := [name for name in replay.latents if name not in replay.facts.latent]:
        raise SiteError(
            f"The draws have the latent site {names(lost)}, which the new model lacks or observes."
        )
    log_target, drawn = found.values.pop(_JOINT), found.values.pop(_DRAWN)
    alive = posterior.log_weights > -math.inf
    log_weights = torch.where(alive, posterior.log_weights + (log_target - drawn - old_log_target), -math.inf)
    negligible = posterior.log_weights < posterior.log_weights.max() - 50
    log_weights = log_weights.masked_fill(negligible & ~(log_weights < math.inf), -math.inf)
    _check(log_weights, replay)
    old = posterior.provenance
    problems = [
        *old.problems,
        *_support_problems(replay, retried & log_target.isfinite()),
    ]
    provenance = Provenance.of(
        replay.facts,
        path=old.path,
        problems=tuple(problems),
        advice=ADVICE,
        design=old.design,
        relative_evidence=old.relative_evidence,
        method=old.method,
        mixing=old.mixing,
        evidence=old.evidence,
    )
    log_target = log_target.masked_fill(~alive & ~rejected, math.nan)
    result = WeightedSamples(
        found.values, log_weights, provenance=provenance, present=found.present, log_target=log_target
    )
    is_poor = not result.diagnostics.reliable or result.diagnostics.pareto_k > MATCH_ABOVE
    if moment_matching and is_poor and not problems:
        with seeded(0):
            result = _matched(result, replay, old_log_target)
    result.warn_if_unreliable()
    return result


def _read(sites: dict[str, Site]) -> dict[Any, Tensor]:
    drawn = add_terms(
        [total(site.draw_log_prob()) for site in sites.values() if site.drawn and site.is_latent]
    )
    return {_JOINT: log_joint(sites), _DRAWN: drawn, **kept_values(sites)}


def _is_finite(replay: Replay) -> Tensor:
    """The draws that have finite values, on which the model can safely run if it is batched."""
    rows = [x.reshape(len(x), -1).isfinite().all(1) for x in replay.latents.values()]
    safe = replay.posterior.path != "looped" and not replay.posterior.present and bool(rows)
    return (
        torch.stack(rows).all(0) if safe else torch.zeros_like(replay.posterior.log_weights, dtype=torch.bool)
    )


def _check(log_weights: Tensor, replay: Replay) -> None:
    undefined = ~(log_weights < math.inf)
    if undefined.any() or not log_weights.isfinite().any():
        terms = replay.map(
            lambda sites: {n: s.log_prob_sum() for n, s in sites.items() if not s.is_deterministic}
        )
        rows = undefined if undefined.any() else ~undefined
        blamed = names(name for name, term in terms.values.items() if not term[rows].isfinite().all())
        raise WeightError(
            f"The new model's density is {'NaN or +inf' if undefined.any() else 'zero'} at "
            f"{int(rows.sum())} of {len(rows)} draws, from site {blamed}. Check its parameters and its data."
        )


def _support_problems(replay: Replay, revived: Tensor) -> list[str]:
    """Weights cannot reach values that the first model ruled out."""
    old, wider = replay.posterior.provenance.bounds, []
    for name, (lower, upper) in replay.facts.bounds.items():
        old_lower, old_upper = old.get(name, (-math.inf, math.inf))
        slack = 1e-6 * min(abs(old_lower), abs(old_upper), 1e30)
        if lower < old_lower - slack or upper > old_upper + slack:
            wider.append(name)
    if not wider and revived.double().mean() < 1e-3:
        return []
    where = f" at {names(wider)}" if wider else ""
    return [f"The new model allows values{where} that the first ruled out, so no draw has them. Sample anew."]


def _matched(plain: WeightedSamples, replay: Replay, old_log_target: Tensor) -> WeightedSamples:
    if obstacle := Matcher.obstacle(replay):
        return _with_failure(plain, f"Moment matching does not apply, because {obstacle}.")
    matcher = Matcher(replay, old_log_target)
    points, log_weights = matcher.match(matcher.density.log_prob)
    if log_weights.isfinite().any():
        samples, log_target = matcher.density.site_values(points)
        note = f"Moment matching moved the draws: Pareto k was {plain.diagnostics.pareto_k:.2f} before."
        failure = f"Moment matching could not repair it. {ADVICE}"
        provenance = replace(plain.provenance, notes=(note,), advice=failure)
        moved = WeightedSamples(samples, log_weights, provenance=provenance, log_target=log_target)
        if moved.diagnostics.ess > plain.diagnostics.ess:
            return moved
    return _with_failure(plain, "Moment matching could not repair it.")


def _with_failure(result: WeightedSamples, sentence: str) -> WeightedSamples:
    provenance = replace(result.provenance, advice=f"{sentence} {ADVICE}")
    return WeightedSamples(
        result.samples,
        result.log_weights,
        provenance=provenance,
        present=result.present,
        log_target=result.log_target,
    )
