"""Annealed importance sampling from a mixture, with batched Hamiltonian moves.

A pilot with resampling chooses the temperatures and step sizes. With those frozen, each chain is an
independent, properly weighted draw, so every diagnostic applies unchanged.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.mixture import Mixture
from pyro_is.infer.adaptation.refinement import judge
from pyro_is.programs.flat_density import FlatDensity, differentiate
from pyro_is.programs.tracing.traced import Traced
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.resampling import resample_indices

PARTICLES = 512
TRAJECTORY = 1.3  # in standard deviations of the mixture: about a quarter turn, which decorrelates a Gaussian
MOST_LEAPFROGS = 12
MOST_RUNGS = 100


class Rung(NamedTuple):
    """The target's exponent on the path from the mixture, and the step size of the move there."""

    beta: float
    step_size: float


class Chains(NamedTuple):
    """Points, with the log density and gradient of the target and of the mixture."""

    points: Tensor
    log_target: Tensor
    target_gradient: Tensor
    log_start: Tensor
    start_gradient: Tensor

    def log_prob(self, beta: float) -> Tensor:
        return beta * self.log_target + (1 - beta) * self.log_start

    def gradient(self, beta: float) -> Tensor:
        return beta * self.target_gradient + (1 - beta) * self.start_gradient


class Annealer:
    """The path mixture^(1 − β) · target^β, and moves along it."""

    def __init__(self, density: FlatDensity, mixture: Mixture) -> None:
        self.density, self.mixture = density, mixture
        self.metric = mixture.factors[mixture.weights.argmax()]
        self.rungs: list[Rung] = []
        self._evaluate = Traced(self._densities, density.compile)

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        """Independent points and their log weights."""
        chains, previous = self._at(self.mixture.sample(size)), 0.0
        log_weights = torch.zeros_like(chains.log_target)
        for rung in self.rungs:
            log_weights = log_weights + (rung.beta - previous) * (chains.log_target - chains.log_start)
            chains, previous = self._move(chains, rung)[0], rung.beta
        return chains.points, log_weights

    def tune(self, budget: Budget, sweeps: int = 0) -> Tensor | None:
        """Choose the rungs. Returns the particles of `sweeps` further moves, or None if cut short."""
        chains = self._at(self.mixture.sample(PARTICLES))
        beta, step_size, self.rungs = 0.0, 0.8 * self.density.dim**-0.25, []
        while beta < 1:
            log_ratios = chains.log_target - chains.log_start
            if len(self.rungs) == MOST_RUNGS or not log_ratios.isfinite().any() or not budget.may_adapt():
                return None
            increment = _next_increment(log_ratios[log_ratios.isfinite()], 1 - beta)
            beta = 1.0 if increment == 1 - beta else beta + increment
            chosen = resample_indices(increment * log_ratios, PARTICLES)
            chains = Chains(*(part[chosen] for part in chains))
            for _ in range(6):
                chains, accepted = self._move(chains, Rung(beta, step_size))
                step_size = min(1.0, step_size * math.exp(1.5 * (accepted - 0.75)))
                if accepted > 0.6:
                    break
            self.rungs.append(Rung(beta, step_size))
        visited = [chains.points]
        while len(visited) <= sweeps and budget.may_adapt():
            chains, accepted = self._move(chains, Rung(1.0, step_size))
            step_size = min(1.0, step_size * math.exp(accepted - 0.75))
            visited.append(chains.points)
        return torch.cat(visited[len(visited) // 3 :])

    def lengthen(self, budget: Budget) -> tuple[float, float]:
        """Double the rungs until trial weights are even enough, or the budget could not pay for more."""
        while True:
            self.expect(12 * PARTICLES)
            before = budget.spent()
            ess_fraction, pareto_k = judge(self.draw(PARTICLES)[1])
            cost = budget.spent() - before
            if (
                (ess_fraction > 0.4 and pareto_k < 0.5)
                or ess_fraction > 0.6
                or budget.spent() + 20 * cost > 1
            ):
                return ess_fraction, pareto_k
            starts = [0.0] + [rung.beta for rung in self.rungs]
            self.rungs = [
                half
                for start, rung in zip(starts, self.rungs, strict=False)
                for half in (Rung((start + rung.beta) / 2, rung.step_size), rung)
            ]

    def expect(self, draws: float) -> None:
        """Compile the moves, if that many chains repay it."""
        steps = sum(map(_leapfrogs, self.rungs))
        with torch.random.fork_rng():
            points = self.mixture.sample(self._chunk_size)
        self._evaluate.plan({"": points}, len(points), steps * draws / len(points))

    def _at(self, points: Tensor) -> Chains:
        before = self.density.evaluations
        if not self._evaluate.tried:
            self.density.with_gradient(points[:8])  # its own tape comes first
            self._evaluate.tried = True
            if self.density.is_traced:
                self._evaluate.trace({"": points}, self._evaluate.eager)
        parts = [self._evaluate({"": part}, len(part)).values() for part in points.split(self._chunk_size)]
        self.density.evaluations = before + len(points)
        return Chains(points, *map(torch.cat, zip(*parts, strict=True)))

    @property
    def _chunk_size(self) -> int:
        return min(PARTICLES, self.density.chunk_size)

    def _densities(self, rows: Mapping[str, Tensor], size: int) -> dict[int, Tensor]:
        start = differentiate(lambda rows, _: {"value": self.mixture.log_prob(rows[""])}, rows, size)
        return dict(enumerate([*self.density.with_gradient(rows[""]), *start.values()]))

    def _move(self, chains: Chains, rung: Rung) -> tuple[Chains, float]:
        """One Hamiltonian move of each chain. Step sizes vary between chains, so that none stays stuck."""
        step = rung.step_size * (0.3 + torch.rand_like(chains.points[:, :1]))
        initial = momentum = torch.randn_like(chains.points)
        moved = chains
        for _ in range(_leapfrogs(rung)):
            momentum = momentum + step / 2 * moved.gradient(rung.beta) @ self.metric
            moved = self._at(moved.points + step * momentum @ self.metric.T)
            momentum = momentum + step / 2 * moved.gradient(rung.beta) @ self.metric
        gain = moved.log_prob(rung.beta) - chains.log_prob(rung.beta)
        gain = gain + (initial.square() - momentum.square()).sum(1) / 2
        accept = torch.rand_like(gain).log() < gain
        kept = (
            torch.where(accept[(...,) + (None,) * (new.dim() - 1)], new, old)
            for new, old in zip(moved, chains, strict=True)
        )
        return Chains(*kept), float(accept.double().mean())


def _leapfrogs(rung: Rung) -> int:
    return min(MOST_LEAPFROGS, math.ceil(TRAJECTORY / rung.step_size))


def _next_increment(log_ratios: Tensor, most: float) -> float:
    """The largest rise of β that keeps nine tenths of the ESS."""
    increment = most
    while increment > 1e-12 and effective_sample_size(increment * log_ratios) < 0.9 * len(log_ratios):
        increment *= 0.8
    return increment
