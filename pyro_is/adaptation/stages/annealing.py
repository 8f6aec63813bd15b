"""Annealed importance sampling from a mixture, with batched Hamiltonian moves.

A pilot with resampling chooses the temperatures and step sizes. With those frozen, each chain is an
independent, properly weighted draw, so every diagnostic applies unchanged. A move is one leapfrog step,
and the momentum lasts over many of them (Sohl-Dickstein and Culpepper, 2012).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.moves.hamiltonian import Particles, hamiltonian_move
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.population_monte_carlo import Pilot
from pyro_is.adaptation.trials import Trial, judge
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.fused import differentiate
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.resampling import resample_indices

PARTICLES = 512
MEMORY = 4.0  # the distance, in standard deviations of the mixture, over which a momentum fades
REJECTED = 0.03  # the share of moves to aim for; it must be small, since each turns its particle round
AHEAD = 18  # trials' worth of work that follows a doubling: one more trial, and the final draws
MOST_STAGES, MOST_MOVES = 100, 12  # of the pilot, and in each of its stages


class Rung(NamedTuple):
    """The target's exponent on the path from the mixture, and the step size of the move there."""

    beta: float
    step_size: float


class Annealer:
    """The path mixture^(1 − β) · target^β, and moves along it."""

    def __init__(self, density: FlatDensity, mixture: Mixture) -> None:
        self.density, self.mixture = density, mixture
        self.metric = mixture.factors[mixture.weights.argmax()]
        self.rungs: list[Rung] = []

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        """Independent points and their log weights."""
        particles, previous = self._at(self.mixture.sample(size)), 0.0
        log_weights, momentum = torch.zeros_like(particles.log_target), torch.randn_like(particles.points)
        for rung in self.rungs:
            log_weights = log_weights + (rung.beta - previous) * (particles.log_target - particles.log_start)
            (particles, momentum, _), previous = self._move(particles, momentum, rung), rung.beta
        return particles.points, log_weights

    def tune(self, budget: Budget) -> bool:
        """Choose the rungs, and tell whether they reach the target."""
        particles, self.rungs = self._at(self.mixture.sample(PARTICLES)), []
        beta, step_size = 0.0, 0.5 * self.density.dim**-0.25
        for _ in range(MOST_STAGES):
            log_ratios = particles.log_target - particles.log_start
            if not log_ratios.isfinite().any() or not budget.may_adapt():
                break
            increment = _next_increment(log_ratios[log_ratios.isfinite()], 1 - beta)
            start, beta = beta, 1.0 if increment == 1 - beta else beta + increment
            chosen = resample_indices(increment * log_ratios, PARTICLES)
            particles, step_size = self._settle(
                Particles(*(part[chosen] for part in particles)), beta, step_size
            )
            self.rungs += _divided(start, Rung(beta, step_size), _moves(step_size))
            if beta == 1:
                return True
        return False

    def lengthen(self, budget: Budget) -> Tensor:
        """Double the rungs until trial weights are even enough or the budget is short, and return those."""
        doublings = 0
        while True:
            before = budget.spent()
            ess_fraction, pareto_k = judge(log_weights := self.draw(PARTICLES)[1])
            cost = budget.spent() - before
            is_even = ess_fraction > 0.7 or (doublings >= 3 and ess_fraction > 0.4 and pareto_k < 0.5)
            # A short path passes over the posterior's narrow parts, and so few trial weights rarely show it.
            # So go on while the draws would still cost less than the adaptation has.
            is_cheap = ess_fraction < 0.85 and AHEAD * PARTICLES * len(self.rungs) < budget.evaluations
            if (is_even and not is_cheap) or budget.spent() + AHEAD * cost > 1:
                return log_weights
            doublings += 1
            starts = [0.0] + [rung.beta for rung in self.rungs]
            self.rungs = [
                half for pair in zip(starts, self.rungs, strict=False) for half in _divided(*pair, 2)
            ]

    def _settle(self, particles: Particles, beta: float, step_size: float) -> tuple[Particles, float]:
        """Move at one temperature, again with a shorter step while too many moves are turned down."""
        for _ in range(6):
            momentum, rejected, count = torch.randn_like(particles.points), 0.0, _moves(step_size)
            for _ in range(count):
                particles, momentum, accepted = self._move(particles, momentum, Rung(beta, step_size))
                rejected += float((~accepted).double().mean()) / count
            step_size = min(1.0, step_size * min(1.3, (REJECTED / (rejected + 1e-9)) ** 0.3))
            if rejected < 3 * REJECTED:
                break
        return particles, step_size

    def _at(self, points: Tensor) -> Particles:
        start = differentiate(
            lambda rows, _: {"value": self.mixture.log_prob(rows[""])}, {"": points}, len(points)
        )
        return Particles(points, *self.density.with_gradient(points), *start.values())

    def _move(self, particles: Particles, momentum: Tensor, rung: Rung) -> tuple[Particles, Tensor, Tensor]:
        kept = math.exp(-rung.step_size / MEMORY)
        momentum = kept * momentum + math.sqrt(1 - kept**2) * torch.randn_like(momentum)
        return hamiltonian_move(self._at, particles, momentum, self.metric, rung.step_size, beta=rung.beta)


@dataclass
class AnnealedTrial(Trial):
    """An annealer, which is tried only where its mixture alone will not do."""

    annealer: Annealer
    method: ClassVar[str] = "annealed importance sampling"

    def _draw(self, size: int) -> tuple[Tensor, Tensor]:
        return self.annealer.draw(size)

    @property
    def work(self) -> float:
        return 3 * len(self.annealer.rungs) * super().work

    def supersedes(self, other: Trial | None) -> bool:
        return True

    def __str__(self) -> str:
        return f"{len(self.annealer.rungs)} temperatures, {super().__str__()}"


def anneal(search: Search) -> Iterator[Trial]:
    """A path from the best pilot."""
    assert isinstance(search.best, Pilot)
    annealer = Annealer(search.best.density, search.best.mixture)
    if annealer.tune(search.budget):
        yield AnnealedTrial(annealer.density, annealer.lengthen(search.budget), annealer)


def _moves(step_size: float) -> int:
    """Enough to go one standard deviation."""
    return min(MOST_MOVES, math.ceil(1 / step_size))


def _divided(start: float, end: Rung, count: int) -> list[Rung]:
    """Even steps from the temperature `start`."""
    return [
        end._replace(beta=end.beta - (end.beta - start) * left / count) for left in reversed(range(count))
    ]


def _next_increment(log_ratios: Tensor, most: float) -> float:
    """The largest rise of β that keeps nine tenths of the ESS."""
    increment = most
    while increment > 1e-12 and effective_sample_size(increment * log_ratios) < 0.9 * len(log_ratios):
        increment *= 0.8
    return increment
