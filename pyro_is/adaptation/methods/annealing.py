"""Annealed importance sampling (Neal, 2001).

A pilot with resampling chooses the temperatures and tunes a kernel for each. With those frozen, each run is
an independent, properly weighted draw, so every diagnostic applies unchanged.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import Check, Topic
from pyro_is.adaptation.fitting.smc import Tempered, smc
from pyro_is.adaptation.fitting.trials import Trial, improve, try_out
from pyro_is.adaptation.kernels.tempered import TemperedHamiltonian, TemperedKernel
from pyro_is.adaptation.maps.bijections import IDENTITY, Map, Pullback
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.adaptation.methods import hamiltonian_chains, mixture, states
from pyro_is.adaptation.outcome import JOINT, Earlier, Method, Outcome
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.proposals.points import Batch, MixtureProposal, PointProposal
from pyro_is.adaptation.thresholds import EVEN, FEW_DIMENSIONS, NOISE, PARTICLES, USABLE_K
from pyro_is.runs.budget import ADAPTING, GRACE, Budget
from pyro_is.weights.arrays import defined, normals

PILOT_SIZE = 2 * PARTICLES
MOST_TEMPERATURES = 100  # of the pilot
AHEAD = 18  # trials' worth of work that follows a doubling: one more trial, and the final draws


class _StandardNormal(NamedTuple):
    like: Tensor

    @property
    def dim(self) -> int:
        return len(self.like)

    def sample(self, size: int) -> Tensor:
        return normals(self.like, size, self.dim)

    def log_prob(self, points: Tensor) -> Tensor:
        return -(points.square().sum(1) + self.dim * math.log(2 * math.pi)) / 2

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.log_prob(points), -points


@dataclass(frozen=True)
class AnnealedProposal(PointProposal):
    """Temperatures with their kernels, which move scores that `map` takes to points."""

    schedule: tuple[tuple[float, TemperedKernel], ...]
    map: Map = IDENTITY

    def draw(self, size: int) -> Batch:
        kernel, previous = self.schedule[0][1], 0.0
        particles = kernel.at(kernel.reference.sample(size))
        log_weights = torch.zeros_like(particles.log_probs)
        for beta, kernel in self.schedule:
            log_weights += defined((beta - previous) * particles.scores) if beta > previous else 0.0
            particles, previous = kernel.step(particles, beta)[0], beta
        points, log_jacobian = self.map.inverse(particles.points)
        return Batch(points, particles.log_probs - log_jacobian, log_weights)

    def doubled(self) -> "AnnealedProposal":
        """With another temperature halfway to each."""
        starts = [0.0, *(beta for beta, _ in self.schedule)]
        pairs = zip(starts, self.schedule, strict=False)
        halves = ((beta, kernel) for start, (end, kernel) in pairs for beta in ((start + end) / 2, end))
        return replace(self, schedule=tuple(halves))

    @property
    def evaluations(self) -> float:
        return 20 * len(self.schedule)

    def guide(self, moments: Callable[[], Any]) -> None:
        return None

    def checks_if_short(self, log_weights: Tensor) -> list[Check]:
        finding = "The annealed weights are too uneven to rule out a missed part of the posterior."
        return (
            []
            if Trial.of(self, None, defined(log_weights)).is_usable
            else [Check(Topic.DRAWS, False, finding)]
        )

    def __str__(self) -> str:
        return f"{len(self.schedule)} temperatures"


def _annealed(
    proposal: AnnealedProposal, kernel: TemperedKernel, checks: tuple[Check, ...], budget: Budget
) -> Outcome:
    """Double the temperatures until trial weights are even enough, or the budget is short.

    A short path passes over the posterior's narrow parts, and so few trial weights rarely show it. So it is
    doubled too while the draws would still cost less than the adaptation has.
    """
    cost = [0.0, 0.0]  # of the last trial: a share of the budget, and evaluations

    def tried(proposal: AnnealedProposal) -> Trial[AnnealedProposal]:
        before = budget.spent(), budget.evaluations
        trial = try_out(proposal, budget, PILOT_SIZE)
        cost[:] = budget.spent() - before[0], budget.evaluations - before[1]
        return replace(trial, level=len(proposal.schedule))

    def is_enough(trial: Trial[AnnealedProposal]) -> bool:
        is_long = trial.level >= 8 * len(pilot.schedule) and trial.pareto_k < USABLE_K
        is_cheap = trial.ess_fraction < 0.85 and AHEAD * cost[1] < budget.evaluations
        is_even = trial.ess_fraction > (2 * EVEN / 3 if is_long else EVEN)
        return (is_even and not is_cheap) or budget.spent() + AHEAD * cost[0] > 1

    with budget.enforced(ADAPTING + 2 * GRACE), budget.stage("Tuning the annealing path") as text:
        start = kernel.at(kernel.reference.sample(PILOT_SIZE))
        for _ in range(3):  # the first steps are tuned at the reference
            kernel = kernel.tuned(start, 1e-9, kernel.tuned(start, 1e-9, None).step(start, 1e-9)[1])
        pilot = smc(start, Tempered(0.9), kernel, budget, size=PILOT_SIZE, steps=MOST_TEMPERATURES)
        if pilot.has_ended:
            first = tried(replace(proposal, schedule=tuple(pilot.schedule)))
            text.append(
                str(
                    trial := improve(
                        first, lambda x: tried(x.candidate.doubled()), budget, is_enough=is_enough
                    )
                )
            )
            return Outcome("annealing from a fitted proposal", trial, checks=checks)
    return Outcome(failure="no path reached the posterior")


def why_not(problem: Problem, earlier: Earlier) -> str | None:
    if problem.why_no_density or problem.request.method == "annealing":
        return problem.why_no_density
    first, chains = earlier.get(mixture.METHOD.name), earlier.get(hamiltonian_chains.METHOD.name)
    if not (chains and first and first.leads and first.leads.mixture and first.leads.has_modes):
        return "no chains were left in separate modes of a mixture"
    return None


def run(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    """From the mixture, or in many dimensions from the normal that the warm-up of chains has fitted."""
    first = earlier.get(mixture.METHOD.name)
    if first is None and not mixture.why_not(problem, earlier):
        first = mixture.run(problem, earlier, budget)
    is_fair = first and first.trial and (first.trial.ess_fraction > NOISE or problem.dim <= FEW_DIMENSIONS)
    if first and first.trial and (is_fair or not problem.traits.is_smooth):
        start: MixtureProposal = first.trial.candidate
        density, reference, map, checks = start.density, start.mixture, start.map, first.checks
        metric = Linear.of_factor(
            *(part[reference.weights.argmax()] for part in (reference.locs, reference.factors))
        )
        kernel = TemperedHamiltonian(Pullback(density, map), reference, metric)
    else:
        warm_up = hamiltonian_chains.warmed_up(problem, earlier, budget)
        if warm_up.population is None:
            return Outcome(failure="the budget ended")
        points, density = warm_up.population.chains.points, warm_up.density
        map = warm_up.population.kernel.metric._replace(loc=points.mean(0))
        finding = (
            "The posterior has several modes, and annealing starts from one normal. Try method='chains'."
        )
        checks = (Check(Topic.SEARCH, False, finding) if warm_up.has_modes else warm_up.check,)
        white = Linear.diagonal(0 * points[0], torch.ones_like(points[0]))
        kernel = TemperedHamiltonian(Pullback(density, map), _StandardNormal(points[0]), white)
    return _annealed(AnnealedProposal(density, (), map), kernel, checks, budget)


def why_not_discrete(problem: Problem, earlier: Earlier) -> str | None:
    if problem.request.method != "annealing":
        return "it is tried only on request"
    return (
        "the discrete latents are summed out"
        if any(each.trial for each in earlier.values())
        else states.why_no_states(problem)
    )


def run_discrete(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    """From the prior's margins. The search of the states shows how much mass there is to reach."""
    if isinstance(search := states.searched(problem, budget), str):
        return Outcome(failure=search)
    outcome = _annealed(AnnealedProposal(search.density, ()), search.first_kernel, search.checks, budget)
    if outcome.trial and search.trial and search.trial.is_usable:
        error = math.sqrt(
            sum(1 / (each.ess_fraction * each.size + 1e-9) for each in (outcome.trial, search.trial))
        )
        if search.trial.log_evidence - outcome.trial.log_evidence > 4 * error:
            finding = "A search of the states found mass that annealing does not reach. Try method='auto'."
            return replace(outcome, checks=(*outcome.checks, Check(Topic.SEARCH, False, finding)))
    return outcome


_WHY = "it was asked for, or chains stayed in separate modes"
CONTINUOUS = Method("Annealing", "annealing", _WHY, why_not, run, until=ADAPTING + GRACE)
DISCRETE = Method("Annealing of discrete states", "annealing", _WHY, why_not_discrete, run_discrete, JOINT)
