"""Importance sampling from a proposal fitted site by site, for a model that is no density on a vector."""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.discrete.trace_moves import TraceKernel
from pyro_is.adaptation.fitting.cross_entropy import SitewiseProposal, fit_sitewise
from pyro_is.adaptation.fitting.smc import Tempered, smc
from pyro_is.adaptation.fitting.trials import Trial, cover
from pyro_is.adaptation.outcome import PROGRAM, Earlier, Method, Outcome
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.proposals.sitewise import LOG_WEIGHT, SitewiseGuide
from pyro_is.adaptation.thresholds import DOUBTFUL, NOISE, PARTICLES
from pyro_is.errors import SiteError
from pyro_is.programs.proposal import Proposal
from pyro_is.runs.budget import ADAPTING, GRACE, Budget

ROUTE = "importance sampling site by site"
MOVES, MOVES_IN_A_LOOP = 60, 24  # of each particle
MISSED = Check(
    Topic.SEARCH,
    False,
    "Tempered particles found mass that the proposal, fitted site by site, does not reach. The posterior may "
    "have several modes: try MultipleImportanceSampler, with a guide for each.",
)


def why_not(problem: Problem, earlier: Earlier) -> str | None:
    return (
        "a method for densities applies"
        if any(each.trial or each.chains for each in earlier.values())
        else None
    )


def unfitted(problem: Problem, budget: Budget) -> Outcome:
    """The prior."""
    proposal = SitewiseProposal(problem.space, Proposal(SitewiseGuide(problem.space.target)), budget)
    doubt = Check(Topic.SEARCH, False, "The budget ended before any proposal was fitted. Allow a larger one.")
    return Outcome(ROUTE, Trial(proposal, None, torch.zeros(0), NOISE, math.inf), checks=(doubt,))


def run(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    trial, check = None, CUT_SHORT
    with budget.enforced(ADAPTING - GRACE, GRACE):
        trial = fit_sitewise(problem.space, problem.guide, budget)
    if trial is None:
        return unfitted(problem, budget)
    with budget.enforced(ADAPTING + GRACE):
        try:
            trial, check = _covered(trial, budget)
        except SiteError as error:
            check = Check(
                Topic.SEARCH, False, f"The guide cannot be scored at other draws than its own: {error}"
            )
    return Outcome(ROUTE, trial, checks=(check,))


def _covered(trial: Trial[SitewiseProposal], budget: Budget) -> tuple[Trial[SitewiseProposal], Check]:
    """A fit to its own draws can close in on one mode. If particles show that, it is refitted to them."""
    kernel = TraceKernel(trial.candidate.space, budget)
    size, moves = (PARTICLES // 2, MOVES_IN_A_LOOP) if kernel.is_looped else (5 * PARTICLES // 2, MOVES)
    size = budget.trial_size(size * moves) // moves + 1
    if (
        not (start := kernel.first(4 * size)).scores.isfinite().any()
    ):  # the prior's draws all miss the posterior
        start = kernel.first(4 * size, trial.candidate.guide)
    run = smc(start, Tempered(spare=moves // 4), kernel, budget, size=size, steps=moves, settling=moves)
    if not run.has_ended:
        return trial, CUT_SHORT

    def unreached(trial: Trial[SitewiseProposal]) -> Tensor:
        log_weights = kernel.scored(run.particles, trial.candidate.proposal).values[LOG_WEIGHT]
        strays = log_weights[trial.is_unreached(log_weights)]
        return strays if len(strays) > DOUBTFUL * size else strays[:0]

    def refitted(trial: Trial[SitewiseProposal], _: Tensor) -> Trial[SitewiseProposal]:
        prior = SitewiseGuide(trial.candidate.space.target)
        scored = kernel.scored(run.particles, Proposal(prior))
        guide = prior.refitted(scored, torch.zeros_like(scored.values[LOG_WEIGHT]), from_prior=True)
        return trial.candidate.with_guide(guide).trial(1)

    searcher = "Particles tempered from the prior"
    return cover(trial, unreached, refitted, budget, searcher=searcher, still_finding=MISSED, rounds=1)


METHOD = Method(
    "Proposal site by site", "importance", "no method for densities applies", why_not, run, PROGRAM
)
