"""An event's mass by the cross-entropy method, for discrete latents and varying structure.

A sitewise guide can follow only one region. So once it has, the search starts again on the rest: the draws
to which the guides so far would give very large weights.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic, audited
from pyro_is.adaptation.fitting.cross_entropy import SitewiseProposal, fit_sitewise
from pyro_is.adaptation.fitting.smc import Levels
from pyro_is.adaptation.fitting.trials import MOST_OPINIONS, Trial, improve
from pyro_is.adaptation.proposals.sitewise import SCORE, SitewiseGuide
from pyro_is.adaptation.thresholds import EVEN, MATERIAL, UNREACHED
from pyro_is.density.latent_space import LatentSpace
from pyro_is.infer.rare.parts import STILL_FINDING, Event, Part, Score
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Site, kept_values
from pyro_is.runs.budget import Budget
from pyro_is.weighing.pairing_audit import audit_pairing
from pyro_is.weighing.weigher import Weigher

FEWEST_HITS = 20
WIDENINGS = 1.5, 2.2, 3.3, 5.0
COMMON = 4.0  # nats below one; a guide's draws from the prior reach every region of such an event
Fit = Trial[SitewiseProposal]


class Region(NamedTuple):
    """Where the first proposal's density over the guide's is at most `log_ratio`."""

    guide: SitewiseGuide
    log_ratio: float
    ess_fraction: float


def search_discrete(
    space: LatentSpace, score: Score, threshold: float, has_data: bool, budget: Budget
) -> Event:
    """Parts of the event in turn, until the rest is out of reach or negligible."""
    start, evidence, log_evidence = SitewiseGuide(space.target), None, 0.0
    if has_data:
        fit = fit_sitewise(space, Proposal(), budget)
        start, log_evidence = fit.candidate.guide, fit.log_evidence
        evidence = Part(lambda size: fit.candidate.tried(size).log_weights, fit.ess_fraction)

    def proposal(guide: SitewiseGuide, earlier: list[Region], own: Region | None = None) -> SitewiseProposal:
        return SitewiseProposal(space, Proposal(guide), budget, partial(_within, score, start, earlier, own))

    with budget.stage("Raising the level") as outcome:
        trial, levels = _climbed(proposal(start, []), -math.inf, threshold)
        outcome.append(f"{len(levels)} levels")
    log_mass, regions, check = trial.log_evidence, list[Region](), CUT_SHORT

    def is_material(trial: Fit) -> bool:
        return trial.level >= threshold and trial.log_evidence > log_mass - MATERIAL

    def beyond(regions: list[Region]) -> Fit:
        """Levels can lead back to the edge of a known region, so at first they keep off its whole side."""
        aside, rest = (
            proposal(start, [each._replace(log_ratio=0.0) for each in regions]),
            proposal(start, regions),
        )
        for candidate in (aside, rest):
            if is_material(trial := _climbed(candidate, -math.inf, threshold)[0]):
                return trial
        return _climbed(wide, threshold, threshold)[0] if (wide := _widened(rest, threshold)) else trial

    with budget.stage("Second opinion") as outcome:
        while is_material(trial) and len(regions) <= MOST_OPINIONS:
            regions.append(
                Region(trial.candidate.guide, log_mass - log_evidence + UNREACHED, trial.ess_fraction)
            )
            trial = replace(trial, level=-math.inf)
            with budget.while_adapting():
                if log_mass - log_evidence < -COMMON:
                    trial = beyond(regions[:])
        if budget.may_adapt():
            finding = "Fresh levels and a widened proposal found no further region of the event."
            check = STILL_FINDING if is_material(trial) else Check(Topic.SEARCH, True, finding)
        outcome.append(f"{len(regions)} regions")
    parts = [
        Part(
            partial(
                _hits,
                proposal(region.guide, regions[:index], region if regions[index + 1 :] else None),
                threshold,
            ),
            region.ess_fraction,
        )
        for index, region in enumerate(regions)
    ]
    checks = *_audit(proposal(regions[0].guide if regions else start, [])), check
    return Event(parts, evidence, levels, log_mass - log_evidence, checks)


def _audit(proposal: SitewiseProposal) -> list[Check]:
    """At a few of its draws."""
    with torch.random.fork_rng():
        (weigher := Weigher(proposal.pairing, label=None)).draw(FEWEST_HITS)
    return audited(audit_pairing(weigher.pairing, weigher.take_report()))


def _within(
    score: Score, start: SitewiseGuide, earlier: list[Region], own: Region | None, model: dict[str, Site]
) -> Tensor:
    """The score outside the `earlier` regions and inside its `own`, and -inf elsewhere."""
    found = score(kept_values(model))
    for region in [*earlier, *filter(None, [own])]:
        inside = start.log_prob(model) - region.guide.log_prob(model) <= region.log_ratio
        found = torch.where(inside if region is own else ~inside, found, -math.inf)
    return found


def _scores(trial: Fit) -> Tensor:
    scores = trial.draws.values.get(SCORE, trial.log_weights * math.nan).nan_to_num(
        -math.inf, math.inf, -math.inf
    )
    return scores.masked_fill(trial.log_weights == -math.inf, -math.inf)


def _at_level(trial: Fit, level: float) -> Fit:
    scores = _scores(trial)
    log_weights = trial.log_weights.masked_fill((scores < level) | (scores == -math.inf), -math.inf)
    return replace(Trial.of(trial.candidate, trial.draws, log_weights, level=level), pareto_k=0.0)


def _hits(proposal: SitewiseProposal, threshold: float, size: int) -> Tensor:
    return _at_level(proposal.tried(size), threshold).log_weights


def _widened(start: SitewiseProposal, threshold: float) -> SitewiseProposal | None:
    """The narrowest widening that hits the event often. Unlike the levels, it ignores the score's units."""
    plain = start.guide.refitted((trial := start.trial(5)).draws, trial.log_weights)
    for wide in map(start.with_guide, map(plain.widened, WIDENINGS)):
        if (_scores(wide.trial(5)) >= threshold).sum() >= FEWEST_HITS:
            return wide
    return None


def _climbed(start: SitewiseProposal, first: float, threshold: float) -> tuple[Fit, list[float]]:
    """The best refit at the highest level, and the levels on the way from the `first`."""
    levels = list[float]()

    def raised(proposal: SitewiseProposal, level: float) -> Fit:
        scores = _scores(trial := proposal.trial(5))
        ahead = Levels(threshold).next(scores, level) if level < threshold else None
        if ahead and (scores >= ahead[0]).sum() >= FEWEST_HITS:
            levels.append(level := ahead[0])
        return _at_level(trial, level)

    def refit(trial: Fit) -> Fit | None:
        if not trial.ess_fraction:
            return None
        guide = trial.candidate.guide.refitted(trial.draws, trial.fitting_weights)
        return raised(start.with_guide(guide), trial.level)

    def is_enough(trial: Fit) -> bool:
        return trial.level >= threshold and trial.ess_fraction > EVEN

    return improve(raised(start, first), refit, start.budget, is_enough=is_enough, patience=3), levels
