"""The same draws, weighed for another prior, likelihood or data set."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.errors import ArgumentError, SiteError, WeightError, check_flag, names
from pyro_is.programs.isolation import isolated
from pyro_is.programs.site_facts import element_shape, peeled, unmasked
from pyro_is.programs.sites import Site, Supply, kept_values, total
from pyro_is.programs.target import add_terms, log_joint
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.workflow.draws.matching import Matcher
from pyro_is.workflow.draws.mcmc import as_result
from pyro_is.workflow.draws.replaying import Draw, Replay

_JOINT, _DRAWN = ("joint",), ("drawn",)  # keys that no site can have
ADVICE = "The new model is too far from the draws. Run AdaptiveSampler on it."
MATCH_ABOVE = 0.5  # the Pareto k from which moment matching is tried


@isolated()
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
    check_flag("moment_matching", moment_matching)
    posterior = None if isinstance(posterior, dict) else as_result(posterior)
    if (
        posterior is None
        or (old_log_target := posterior.log_target) is None
        or old_log_target[posterior.weights > 0].isnan().any()
    ):
        raise ArgumentError(
            "posterior does not have its model's log joint. Pass from_mcmc(draws, old_model, old_data), or "
            "build it with log_target=."
        )
    with seeded(derived(check_seed(seed), "reweight")):
        replay = _Remasked(posterior, model, args, kwargs)
        rejected = old_log_target == -math.inf
        retried = rejected & _is_finite(replay)
        found = replay.map(replay.terms, (posterior.log_weights > -math.inf) | retried)
    if lost := [name for name in replay.latents if name not in replay.facts.latent]:
        raise SiteError(
            f"The draws have the latent site {names(lost)}, which the new model lacks or observes."
        )
    log_target, drawn = found.values.pop(_JOINT), found.values.pop(_DRAWN)
    samples = replay.in_own_dtypes(found.values)
    alive = posterior.log_weights > -math.inf
    log_weights = torch.where(
        alive, relative_log_weights(posterior) + (log_target - drawn - old_log_target), -math.inf
    )
    negligible = posterior.log_weights < posterior.log_weights.max() - 50
    log_weights = log_weights.masked_fill(negligible & ~(log_weights < math.inf), -math.inf)
    _check(log_weights, replay)
    old = posterior.provenance
    problems = [
        *old.problems,
        *replay.problems,
        *_support_problems(replay, retried & log_target.isfinite()),
    ]
    provenance = Provenance.of(
        replay.facts,
        path=old.path,
        problems=tuple(problems),
        advice=ADVICE,
        design=old.design,
        relative_evidence=old.relative_evidence or old.lacks_evidence,
        method=old.method,
        mixing=old.mixing,
        evidence=None if old.lacks_evidence else old.evidence,
    )
    log_target = log_target.masked_fill(~alive & ~rejected, math.nan)
    result = WeightedSamples(
        samples, log_weights, provenance=provenance, present=found.present, log_target=log_target
    )
    is_poor = not result.diagnostics.reliable or result.diagnostics.pareto_k > MATCH_ABOVE
    if moment_matching and is_poor and not problems:
        with seeded(0):
            result = _matched(result, replay, old_log_target)
    result.warn_if_unreliable()
    return result


class _Remasked(Replay):
    """A replay under other masks of the latents, as when other values are missing.

    The old log joint has no term for the elements that were masked out, so those are drawn anew. The others
    keep a term, their prior's, even where they are now masked out.
    """

    def __init__(
        self,
        posterior: WeightedSamples,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
    ) -> None:
        self._counted: dict[str, Tensor] = {}
        super().__init__(posterior, model, args, kwargs)
        masks = posterior.provenance.masks
        for name, site in self.first.items() if posterior.provenance.data is not None else ():
            if (
                site.is_latent
                and not site.drawn
                and not site.is_improper
                and (site.is_padded or name in masks)
            ):
                before = torch.full(element_shape(site), name not in masks, device=site.value.device)
                before.view(-1)[list(masks.get(name, ()))] = True
                if (before != unmasked(site)).any():
                    self._counted[name] = before

    def supply(self, draw: Draw) -> Supply:
        stored = super().supply(draw)

        def supply(name: str, fn: Any) -> Tensor | None:
            if (value := stored(name, fn)) is None or (counted := self._counted.get(name)) is None:
                return value
            return torch.where(counted[(...,) + (None,) * (value.dim() - counted.dim())], value, sample(fn))

        return supply

    def terms(self, sites: dict[str, Site]) -> dict[Any, Tensor]:
        """The values, the log joint, and the part of it that the old one does not have to be matched with."""
        drawn = [total(site.draw_log_prob()) for site in sites.values() if site.drawn and site.is_latent]
        for name, counted in self._counted.items():
            site = peeled(sites[name])
            drawn.append(total(site.log_prob() - torch.where(counted, site.log_prob(masked=False), 0.0)))
        return {_JOINT: log_joint(sites), _DRAWN: add_terms(drawn), **kept_values(sites)}


def relative_log_weights(result: WeightedSamples) -> Tensor:
    """Weights without an evidence get a mean of one, so that a new mean is the change in the evidence."""
    return result.log_weights - _log_scale(result)


def _log_scale(result: WeightedSamples) -> float:
    log_mean = float(result.log_weights.logsumexp(0)) - math.log(result.num_samples)
    return log_mean if result.provenance.lacks_evidence else 0.0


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
    wider = replay.wider_supports()
    if not wider and revived.double().mean() < 1e-3:
        return []
    where = f" at {names(wider)}" if wider else ""
    return [f"The new model allows values{where} that the first ruled out, so no draw has them. Sample anew."]


def _matched(plain: WeightedSamples, replay: Replay, old_log_target: Tensor) -> WeightedSamples:
    if obstacle := Matcher.obstacle(replay):
        return plain.with_provenance(advice=f"Moment matching does not apply, because {obstacle}. {ADVICE}")
    matcher = Matcher(replay, old_log_target + _log_scale(replay.posterior))
    points, log_weights = matcher.match(matcher.density.log_prob)
    failure = f"Moment matching could not repair it. {ADVICE}"
    if log_weights.isfinite().any():
        samples, log_target = matcher.density.site_values(points)
        note = f"Moment matching moved the draws: Pareto k was {plain.diagnostics.pareto_k:.2f} before."
        provenance = replace(plain.provenance, notes=(note,), advice=failure)
        moved = WeightedSamples(samples, log_weights, provenance=provenance, log_target=log_target)
        if moved.diagnostics.ess > plain.diagnostics.ess:
            return moved
    return plain.with_provenance(advice=failure)
