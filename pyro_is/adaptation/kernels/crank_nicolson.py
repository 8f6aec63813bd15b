"""Moves within an event, for coordinates in which the density is nearly a standard normal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyro_is.adaptation.kernels.metropolis import adapted, metropolis, select

ACCEPTED = 0.35  # the share of the moves to aim for
REPEATS = 3  # moves for each reflection


class Scored(NamedTuple):
    """Points with their log densities, and the scores that define an event."""

    points: Tensor
    log_probs: Tensor
    scores: Tensor

    def select(self, rows: Tensor) -> "Scored":
        return select(self, rows)


def blended(points: Tensor, noise: Tensor, step_size: Tensor | float) -> Tensor:
    """The preconditioned Crank-Nicolson proposal (Cotter et al., 2013), which keeps the noise's normal."""
    return (1 - step_size**2) ** 0.5 * points + step_size * noise


@dataclass(frozen=True)
class CrankNicolson:
    """Leaves the density as it is where the score is at least some level."""

    at: Callable[[Tensor], Scored]
    step_size: float = 0.6

    def tuned(self, particles: Scored, level: float, acceptance: float | None) -> Self:
        if acceptance is None:
            return self
        return replace(self, step_size=min(1.0, adapted(self.step_size, acceptance, ACCEPTED, 2.0)))

    def step(self, particles: Scored, level: float) -> tuple[Scored, float]:
        acceptance = 0.0
        for _ in range(REPEATS):
            points = blended(particles.points, torch.randn_like(particles.points), self.step_size)
            particles, accepted = self._offered(particles, points, level)
            acceptance += float(accepted.double().mean()) / REPEATS
        return self._offered(particles, _mirrored(particles.points), level)[0], acceptance

    def _offered(self, particles: Scored, points: Tensor, level: float) -> tuple[Scored, Tensor]:
        proposed = self.at(points)
        new, old = (part.log_probs + part.points.square().sum(1) / 2 for part in (proposed, particles))
        return metropolis(proposed, particles, torch.where(proposed.scores >= level, new - old, -torch.inf))


def _mirrored(points: Tensor) -> Tensor:
    """Jumps between an event's regions, which keep any of them from dying out by chance.

    Each is its own inverse: negating all coordinates or the largest, or swapping the largest with another.
    """
    largest = points.abs().argmax(1, keepdim=True)
    other, kind = torch.randint_like(largest, points.shape[1]), torch.rand_like(points[:, :1])
    swapped = points.scatter(1, largest, points.gather(1, other)).scatter(1, other, points.gather(1, largest))
    flipped = points.scatter(1, largest, -points.gather(1, largest))
    return torch.where(kind < 0.25, -points, torch.where(kind < 0.4, flipped, swapped))
