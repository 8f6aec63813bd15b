"""An event's mass by the cross-entropy method, for discrete latents and varying structure.

A sitewise guide can follow only one region. So once it has, the search starts again on the rest: the draws
to which the guides so far would give very large weights.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.proposals.sitewise import LOG_WEIGHT, SCORE, SitewiseGuide, features
from pyro_is.adaptation.stages.cross_entropy import fit_sitewise
from pyro_is.adaptation.trials import judge
from pyro_is.batching.batched import Batched
from pyro_is.batching.columns import Columns
from pyro_is.density.latent_space import LatentSpace
from pyro_is.infer.rare.levels import next_level
from pyro_is.infer.rare.smooth import Frozen, Score, Search
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Site, kept_values
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.pairing_audit import audit_pairing
from pyro_is.weighing.weigher import Weigher
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import log_mean_weight, tempered

MOST_PARTS = 6
MOST_ROUNDS = 60
AUDITED_DRAWS, FEWEST_HITS = 32, 20
WIDENINGS = 1.5, 2.2, 3.3, 5.0
NEGLIGIBLE = 6.0  # nats below the first part
COMMON = 4.0  # nats below one; a guide's draws from the prior reach every region of such an event
HEAVIEST = 5.0  # nats above the event's probability, for a weight in a guide's own region


class Region(NamedTuple):
    """Where the first proposal's density over the guide's is at most `log_ratio`."""

    guide: SitewiseGuide
    log_ratio: float
    ess_fraction: float


def search_discrete(
    space: LatentSpace, score: Score, threshold: float, has_data: bool, budget: Budget
) -> Search:
    """Parts of the event in turn, until the rest is out of reach or negligible."""
    start, evidence = SitewiseGuide(space.target), None
    if has_data:
        pairing, ess_fraction, _ = fit_sitewise(space, Proposal(), budget)
        start, plain = pairing.proposal.source, features(pairing)
        evidence = Frozen(lambda size: defined(plain({}, size).values[LOG_WEIGHT]), ess_fraction)
    log_evidence = float(log_mean_weight(evidence.draw(500))) if evidence else 0.0
    regions, levels, log_bound, problems = list[Region](), list[float](), 0.0, tuple[str, ...]()
    while True:
        with budget.stage("Raising the level") as outcome:
            rest = partial(_within, score, start, regions[:], None)
            guide, reached, log_weights = _climb(space, start, rest, threshold, budget)
            outcome.append(f"{len(reached)} levels")
        least = log_evidence + log_bound - NEGLIGIBLE
        if regions and not (reached and reached[-1] >= threshold and log_mean_weight(log_weights) > least):
            with budget.stage("Second opinion"):
                if wide := _widened(space, start, rest, threshold, budget):
                    guide, reached, log_weights = _climb(space, wide, rest, threshold, budget, threshold)
        log_share = float(log_mean_weight(log_weights)) - log_evidence
        if not regions:
            levels, log_bound = reached, log_share
        is_more = bool(reached) and reached[-1] >= threshold and log_share > log_bound - NEGLIGIBLE
        if is_more:
            regions.append(Region(guide, log_bound + HEAVIEST, judge(log_weights)[0]))
        if is_more and log_bound > -COMMON:
            break
        if len(regions) == MOST_PARTS or not budget.may_adapt():
            problems = ("The search for the event's regions was cut short. Allow a larger max_seconds.",)
        if problems or not is_more:
            break
    problems += _audit(space, regions[0].guide if regions else start)
    parts = []
    for index, region in enumerate(regions):
        within = partial(_within, score, start, regions[:index], region if regions[index + 1 :] else None)
        parts.append(
            Frozen(
                partial(_hits, _draws(space, region.guide, within), threshold),
                region.ess_fraction,
                None,
                problems,
            )
        )
    return Search(parts, evidence, levels, log_bound)


def _audit(space: LatentSpace, guide: SitewiseGuide) -> tuple[str, ...]:
    """At a few draws of the guide."""
    with torch.random.fork_rng():
        weigher = Weigher(Pairing(space.target, Proposal(guide), space.args, space.kwargs), label=None)
        weigher.draw(AUDITED_DRAWS)
    return tuple(audit_pairing(weigher.pairing, weigher.take_report()))


def _within(
    score: Score, start: SitewiseGuide, earlier: list[Region], own: Region | None, model: dict[str, Site]
) -> Tensor:
    """The score outside the `earlier` regions and inside its `own`, and -inf elsewhere."""
    found = score(kept_values(model))
    for region in [*earlier, *filter(None, [own])]:
        inside = start.log_prob(model) - region.guide.log_prob(model) <= region.log_ratio
        found = torch.where(inside if region is own else ~inside, found, -math.inf)
    return found


def _draws(space: LatentSpace, guide: SitewiseGuide, score: partial[Tensor]) -> Batched:
    return features(Pairing(space.target, Proposal(guide), space.args, space.kwargs), score)


def _scored(draws: Columns) -> tuple[Tensor, Tensor]:
    log_weights = defined(draws.values[LOG_WEIGHT])
    scores = draws.values.get(SCORE, log_weights * math.nan).nan_to_num(-math.inf, math.inf, -math.inf)
    return log_weights, scores.masked_fill(log_weights == -math.inf, -math.inf)


def _hits(draw: Batched, threshold: float, size: int) -> Tensor:
    log_weights, scores = _scored(draw({}, size))
    return log_weights.masked_fill(scores < threshold, -math.inf)


def _round(
    space: LatentSpace, guide: SitewiseGuide, score: partial[Tensor], budget: Budget
) -> tuple[Columns, bool]:
    """The draws of one round, and whether they needed a loop."""
    draw = _draws(space, guide, score)
    draw.settle({}, 2)
    draws = draw({}, 600 if draw.looped else 10_000)
    budget.other_evaluations += draws.size
    return draws, draw.looped


def _widened(
    space: LatentSpace, start: SitewiseGuide, score: partial[Tensor], threshold: float, budget: Budget
) -> SitewiseGuide | None:
    """The narrowest widening that hits the event often. Unlike the levels, it ignores the score's units."""
    draws = _round(space, start, score, budget)[0]
    plain = start.refitted(draws, defined(draws.values[LOG_WEIGHT]))
    for guide in map(plain.widened, WIDENINGS):
        if (_scored(_round(space, guide, score, budget)[0])[1] >= threshold).sum() >= FEWEST_HITS:
            return guide
    return None


def _climb(
    space: LatentSpace,
    guide: SitewiseGuide,
    score: partial[Tensor],
    threshold: float,
    budget: Budget,
    first: float | None = None,
) -> tuple[SitewiseGuide, list[float], Tensor]:
    """The last guide, the levels from any `first` one on, and log weights for the last level."""
    levels, arrivals, stalls = [-math.inf] if first is None else [-math.inf, first], 0, 0
    for _ in range(MOST_ROUNDS):
        draws, is_looped = _round(space, guide, score, budget)
        log_weights, scores = _scored(draws)
        level = next_level(scores, levels[-1], threshold) if levels[-1] < threshold else None
        if level is not None and (scores >= level).sum() >= FEWEST_HITS:
            levels, stalls = [*levels, level], 0
        elif levels[-1] < threshold:
            stalls += 1
        arrivals += levels[-1] >= threshold
        log_weights = log_weights.masked_fill((scores < levels[-1]) | (scores == -math.inf), -math.inf)
        if (
            arrivals == (2 if is_looped else 4) * (1 if first is None else 3)
            or stalls == 4
            or not log_weights.isfinite().any()
            or not budget.may_adapt()
        ):
            break
        guide = guide.refitted(draws, tempered(log_weights, 0.1))
    return guide, levels[1:], log_weights
