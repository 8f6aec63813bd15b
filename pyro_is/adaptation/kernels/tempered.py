"""Kernels for the densities reference^(1 − β) · target^β, which lead from a reference to a target."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pyro_is.adaptation.kernels.hamiltonian import Chains, Hamiltonian
from pyro_is.adaptation.kernels.metropolis import adapted, metropolis, select
from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.weights.arrays import normals

REFERENCE_DF = 3.0
ACCEPTED = 0.75  # the share of the trajectories to aim for
MOST_STEPS = 12  # of a trajectory


class Particles(NamedTuple):
    """Points, with the log density of the target and of the reference."""

    points: Tensor
    log_probs: Tensor
    log_references: Tensor

    @property
    def scores(self) -> Tensor:
        return self.log_probs - self.log_references

    def select(self, rows: Tensor) -> "Particles":
        return select(self, rows)


class Reference(Density, Protocol):
    """A normalised density that can be drawn from."""

    def sample(self, size: int) -> Tensor: ...


class Students(NamedTuple):
    """Independent Student-ts."""

    centre: Tensor
    scale: Tensor

    @staticmethod
    def about(points: Tensor) -> "Students":
        centre = points.median(0).values
        spread = (points - centre).abs().median(0).values
        return Students(centre, torch.where(spread > 0, 1.5 * spread, 1.0))

    @property
    def dim(self) -> int:
        return len(self.centre)

    def sample(self, size: int) -> Tensor:
        df = self.centre.new_tensor(REFERENCE_DF)
        return torch.distributions.StudentT(df, self.centre, self.scale, validate_args=False).sample((size,))

    def log_prob(self, points: Tensor) -> Tensor:
        df, widths = REFERENCE_DF, self.scale * REFERENCE_DF**0.5
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(math.pi) / 2
        tails = (points - self.centre).div_(widths).square_().log1p_().sum(1).mul_(-(df + 1) / 2)
        return tails.add_(self.dim * constant - widths.log().sum())

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        white = (points - self.centre) / self.scale
        return self.log_prob(points), -(REFERENCE_DF + 1) * white / (REFERENCE_DF + white**2) / self.scale


@dataclass(frozen=True)
class TemperedKernel:
    """What these kernels share. Their tuning is a value: `tuned` gives another kernel."""

    density: Density
    reference: Reference

    def at(self, points: Tensor) -> Particles:
        return Particles(points, self.density.log_prob(points), self.reference.log_prob(points))

    def tuned(self, particles: Particles, beta: float, acceptance: float | None) -> Self:
        return self

    def step(self, particles: Particles, beta: float) -> tuple[Particles, float]:
        raise NotImplementedError

    def offered(self, particles: Particles, points: Tensor, beta: float) -> tuple[Particles, float]:
        """The Metropolis step for a symmetric proposal."""
        new = self.at(points)
        gains = (new.log_probs - particles.log_probs).mul_(beta)
        gains.add_(new.log_references - particles.log_references, alpha=1 - beta)
        particles, accepted = metropolis(new, particles, gains)
        return particles, float(accepted.sum()) / len(accepted)

    def with_gradient(self, points: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        log_probs, gradients = self.density.with_gradient(points)
        if beta == 1:
            return log_probs, gradients
        log_references, slopes = self.reference.with_gradient(points)
        return beta * log_probs + (1 - beta) * log_references, slopes.lerp(gradients, beta)

    def trajectory(
        self, points: Tensor, beta: float, metric: Linear, step_size: Tensor | float, steps: int
    ) -> tuple[Particles, float]:
        """One Hamiltonian transition."""
        kernel = Hamiltonian(lambda x: self.with_gradient(x, beta), metric)
        chains, acceptance, *_ = kernel(Chains(points, *kernel.evaluate(points)), step_size, steps)
        return self.at(chains.points), float(acceptance.mean())


@dataclass(frozen=True)
class TemperedHamiltonian(TemperedKernel):
    """Trajectories of about one and a half standard deviations of the `metric`."""

    metric: Linear
    step_size: float = 0.3

    @property
    def steps(self) -> int:
        return min(MOST_STEPS, math.ceil(1.5 / self.step_size))

    def tuned(self, particles: Particles, beta: float, acceptance: float | None) -> Self:
        if acceptance is None:
            return self
        return replace(self, step_size=min(1.0, adapted(self.step_size, acceptance, ACCEPTED, 0.3)))

    def step(self, particles: Particles, beta: float) -> tuple[Particles, float]:
        return self.trajectory(particles.points, beta, self.metric, self.step_size, self.steps)


@dataclass(frozen=True)
class DifferentialEvolution(TemperedKernel):
    """Moves without gradients (ter Braak, 2006), which can step over ridges.

    A jump is either the difference of two other particles, whole or shortened, or noise of any size up to
    `scale`, in one coordinate or in all.
    """

    scale: Tensor

    def step(self, particles: Particles, beta: float) -> tuple[Particles, float]:
        points = particles.points
        (size, dim), (kind, length, own) = points.shape, points.new_empty(3, len(points), 1).uniform_()
        shares = torch.where(kind < 0.1, 1.0, 2.4 / (2 * dim) ** 0.5 * (-3.4 * length).exp())
        first, second = points[torch.randint(size, (2, size))]
        is_moved = (kind > 0.85) | ((own * dim).long() == torch.arange(dim))
        noise = normals(points).mul_(is_moved).mul_(self.scale).mul_((-7 * length).exp())
        return self.offered(
            particles, points + torch.where(kind < 0.6, shares * (first - second), noise), beta
        )
