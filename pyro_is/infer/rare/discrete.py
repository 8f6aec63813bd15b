"""An event's mass by the cross-entropy method, for discrete latents and varying structure.

A sitewise guide can follow only one region. So once it has, the search starts again on the rest: the draws
that the guides so far make less often than the first proposal does.
"""

import math
from functools import partial

import torch
from torch import Tensor

from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.ladder import fit_sitewise
from pyro_is.infer.adaptation.refinement import judge
from pyro_is.infer.adaptation.sitewise import LOG_WEIGHT, SCORE, SitewiseGuide, features
from pyro_is.infer.rare.levels import next_level
from pyro_is.infer.rare.smooth import Frozen, Score, Search
from pyro_is.programs.batching import Batched, Columns
from pyro_is.programs.flat_density import defined
from pyro_is.programs.latent_space import LatentSpace
from pyro_is.programs.pairing import Pairing
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Site, kept_values
from pyro_is.weights.ess import log_mean_weight, tempered

MOST_PARTS = 6
MOST_ROUNDS = 60
NEGLIGIBLE = 6.0  # nats below the first part


def search_discrete(
    space: LatentSpace, score: Score, threshold: float, has_data: bool, budget: Budget
) -> Search:
    """Parts of the event in turn, until the rest is out of reach or negligible."""
    start, evidence = SitewiseGuide(space.target), None
    if has_data:
        pairing, ess_fraction, _ = fit_sitewise(space, Proposal(), budget)
        start, plain = pairing.proposal.source, features(pairing)
        evidence = Frozen(lambda size: defined(plain({}, size).values[LOG_WEIGHT]), ess_fraction)
    guides: list[SitewiseGuide] = []
    parts, masses, first_levels, log_bound = list[Frozen](), list[float](), list[float](), 0.0
    while True:
        with budget.stage("Raising the level") as outcome:
            rest = partial(_score_of_rest, score, start, tuple(guides))
            guide, draw, levels, log_weights = _climb(space, start, rest, threshold, budget)
            outcome.append(f"{len(levels)} levels")
        mass = float(log_mean_weight(log_weights))
        if not guides:
            first_levels, log_bound = (
                levels,
                mass - (float(log_mean_weight(evidence.draw(500))) if evidence else 0),
            )
        if not levels or levels[-1] < threshold or (masses and mass < masses[0] - NEGLIGIBLE):
            finished = budget.may_adapt()
            break
        parts.append(Frozen(partial(_hits, draw, threshold), judge(log_weights)[0]))
        guides.append(guide)
        masses.append(mass)
        if len(parts) == MOST_PARTS:
            finished = False
            break
    if parts and not finished:
        parts[0] = parts[0]._replace(
            problems=("The search for the event's regions ended before it was complete.",)
        )
    return Search(parts, evidence, first_levels, log_bound)


def _score_of_rest(
    score: Score, start: SitewiseGuide, guides: tuple[SitewiseGuide, ...], model: dict[str, Site]
) -> Tensor:
    found = score(kept_values(model))
    for guide in guides:
        found = torch.where(guide.log_prob(model) >= start.log_prob(model), -math.inf, found)
    return found


def _scored(draws: Columns) -> tuple[Tensor, Tensor]:
    log_weights = defined(draws.values[LOG_WEIGHT])
    scores = draws.values.get(SCORE, log_weights * math.nan).nan_to_num(-math.inf, math.inf, -math.inf)
    return log_weights, scores.masked_fill(log_weights == -math.inf, -math.inf)


def _hits(draw: Batched, threshold: float, size: int) -> Tensor:
    log_weights, scores = _scored(draw({}, size))
    return log_weights.masked_fill(scores < threshold, -math.inf)


def _climb(
    space: LatentSpace, guide: SitewiseGuide, score: partial[Tensor], threshold: float, budget: Budget
) -> tuple[SitewiseGuide, Batched, list[float], Tensor]:
    """The last guide with its draws, the levels, and log weights for the last level."""
    levels, arrivals, stalls = [-math.inf], 0, 0
    for _ in range(MOST_ROUNDS):
        draw = features(Pairing(space.target, Proposal(guide), space.args, space.kwargs), score)
        draw.settle({}, 2)
        draws = draw({}, 600 if draw.looped else 10_000)
        budget.other_evaluations += draws.size
        log_weights, scores = _scored(draws)
        level = next_level(scores, levels[-1], threshold) if levels[-1] < threshold else None
        if level is not None and (scores >= level).sum() >= 20:
            levels, stalls = [*levels, level], 0
        else:
            stalls += 1
        arrivals += levels[-1] >= threshold
        log_weights = log_weights.masked_fill((scores < levels[-1]) | (scores == -math.inf), -math.inf)
        if arrivals == 4 or stalls == 4 or not log_weights.isfinite().any() or not budget.may_adapt():
            break
        guide = guide.refitted(draws, tempered(log_weights, 0.1))
    return guide, draw, levels[1:], log_weights
