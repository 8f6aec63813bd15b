"""Laplace's approximation to most coordinates, given values of a few hyperparameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import (
    curvature,
    heights,
    laplace_log_masses,
    newton_direction,
    scale_factors,
)
from pyro_is.adaptation.geometry.newton import Expansion, newton
from pyro_is.adaptation.kernels.metropolis import concatenate, select
from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.thresholds import IRRELEVANT, MATERIAL, MOST_ELEMENTS, ROUGH

ANCHORS = {1: 32, 2: 80, 3: 160, 4: 256}  # by the number of hyperparameters


class Anchors(NamedTuple):
    """Points at which the rest is at its mode given the hyperparameters, with its slopes and scales."""

    points: Tensor
    log_probs: Tensor
    slopes: Tensor
    factors: Tensor

    @property
    def log_masses(self) -> Tensor:
        """Laplace's approximation to the hyperparameters' marginal density."""
        return laplace_log_masses(self.log_probs, self.factors)

    @property
    def urgency(self) -> Tensor:
        """How densely anchors should lie about each, from one down."""
        return ((self.log_masses - self.log_masses.max()) / MATERIAL).exp()


def join(*parts: Anchors) -> Anchors:
    """Without those that lie too far out to matter, where Newton's method is apt to fail."""
    anchors = concatenate(*parts)
    return select(anchors, anchors.log_masses > anchors.log_masses.max() - IRRELEVANT)


def other_coordinates(given: list[int], dim: int) -> list[int]:
    return [index for index in range(dim) if index not in given]


def anchor_count(given: list[int], dim: int, growth: int) -> int:
    """`growth` times as many anchors as span them coarsely, as far as their Hessians fit in memory."""
    return min(growth * ANCHORS[len(given)], max(8, 4 * MOST_ELEMENTS // dim**2))


def find_anchors(density: Density, points: Tensor, given: list[int]) -> Anchors:
    """Newton's method on all but the `given` coordinates."""
    rest = other_coordinates(given, density.dim)

    def expand(points: Tensor, _: Tensor) -> Expansion:
        log_probs, gradients, precision = curvature(density, points)
        factors, directions = scale_factors(precision[:, rest][:, :, rest]), torch.zeros_like(points)
        directions[:, rest] = newton_direction(factors, gradients[:, rest])
        slopes = -factors @ (factors.mT @ precision[:, rest][:, :, given])
        return Expansion(log_probs, directions, (slopes, factors))

    ends = newton(expand, lambda x, _: heights(density, x), points, tolerance=ROUGH / 10, steps=20)
    return Anchors(ends.points, ends.values, *ends.details)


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
