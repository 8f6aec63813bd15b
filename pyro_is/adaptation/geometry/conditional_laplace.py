"""Laplace's approximation to most coordinates, given values of a few hub coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.curvature import (
    curvature,
    laplace_log_masses,
    line_search,
    newton_direction,
    scale_factors,
)
from pyro_is.density.flat_density import FlatDensity

MOST_STEPS = 20
SETTLED = 0.01  # nats that a step may still gain at a mode
ANCHORS_BY_HUBS = {1: 32, 2: 80, 3: 160, 4: 256}
MOST_ELEMENTS = 2**24  # of the Hessians that are held at once
NEGLIGIBLE = 40.0  # nats below the largest mass
DEPTH = 8.0  # nats of mass for which anchors may lie e times farther apart


class Anchors(NamedTuple):
    """Points at which the rest is at its mode given the hubs, that mode's slopes, and its scale factors."""

    points: Tensor
    log_probs: Tensor
    slopes: Tensor
    factors: Tensor

    @property
    def log_masses(self) -> Tensor:
        """Laplace's approximation to the hubs' marginal density."""
        return laplace_log_masses(self.log_probs, self.factors)

    @property
    def urgency(self) -> Tensor:
        """How densely anchors should lie about each, from one down."""
        return ((self.log_masses - self.log_masses.max()) / DEPTH).exp()

    def with_mass(self) -> "Anchors":
        """Without those that lie too far out to matter, where Newton's method is apt to fail."""
        kept = self.log_masses > self.log_masses.max() - NEGLIGIBLE
        return Anchors(*(part[kept] for part in self))


def join(*parts: Anchors) -> Anchors:
    """All that have mass."""
    return Anchors(*map(torch.cat, zip(*parts, strict=True))).with_mass()


def other_coordinates(hubs: list[int], dim: int) -> list[int]:
    return [index for index in range(dim) if index not in hubs]


def anchor_count(hubs: list[int], dim: int, growth: int) -> int:
    """`growth` times as many anchors as span the hubs coarsely, as far as their Hessians fit in memory."""
    return min(growth * ANCHORS_BY_HUBS[len(hubs)], max(8, MOST_ELEMENTS // dim**2))


def find_anchors(density: FlatDensity, points: Tensor, hubs: list[int], budget: Budget) -> Anchors:
    """Newton's method on all but the hubs."""
    rest, size = other_coordinates(hubs, density.dim), len(points)
    found = Anchors(
        points.clone(),
        points.new_empty(size),
        points.new_empty(size, len(rest), len(hubs)),
        points.new_empty(size, len(rest), len(rest)),
    )
    active = torch.arange(size)
    for _ in range(MOST_STEPS):
        points = found.points[active]
        log_probs, gradients, precision = curvature(density, points)
        factors = scale_factors(precision[:, rest][:, :, rest])
        direction = torch.zeros_like(points)
        direction[:, rest] = newton_direction(factors, gradients[:, rest])
        moved, best = line_search(density, points, direction)
        gain = (best - log_probs).nan_to_num(0.0)
        found.points[active] = torch.where(gain[:, None] > 0, moved, points)
        found.log_probs[active], found.factors[active] = torch.maximum(best, log_probs), factors
        found.slopes[active] = -factors @ (factors.mT @ precision[:, rest][:, :, hubs])
        active = active[gain > SETTLED]
        if not len(active) or not budget.may_adapt():
            break
    return found


def far_apart(
    places: Tensor, count: int, urgency: Tensor | float = 1.0, taken: Tensor | None = None
) -> Tensor:
    """Up to `count` indices, each of the place with the largest gap to those before, times its urgency."""
    chosen: list[int] = []
    gaps = torch.full_like(places[:, 0], 1e100) if taken is None else torch.cdist(places, taken).amin(1)
    while len(chosen) < count and (score := gaps * urgency).max() > 0:
        chosen.append(int(score.argmax()))
        gaps = gaps.minimum((places - places[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen, dtype=torch.long, device=places.device)
