"""A monotone map for each coordinate, from a normal score to the quantiles of some density along it.

A log scale that may be near zero has a long tail on one side, which no elliptical proposal follows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.quasi_newton import Ascent, Objective
from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.thresholds import IRRELEVANT, ROUGH
from pyro_is.weights.arrays import interpolate

REACH, KNOTS = 11.0, 441  # of the scores, as far as a probability of 2e-28
CELLS = 600  # of the grid on which a density is integrated
STRIDES = 5  # of a profile, each of about one in the signed root of twice the fall


class Margins(NamedTuple):
    """Piecewise linear; `table` `(D, KNOTS)` has each coordinate's values at evenly spaced scores."""

    table: Tensor

    @staticmethod
    def of_cells(edges: Tensor, log_masses: Tensor) -> "Margins":
        """From the mass between each row's ascending `edges`."""
        cells = log_masses.log_softmax(1)
        below, above = cells.logcumsumexp(1)[:, :-1], cells.flip(1).logcumsumexp(1).flip(1)[:, 1:]
        scores = torch.special.ndtri(below.minimum(above).exp()) * torch.where(below < above, 1, -1)
        return Margins(interpolate(knots(edges), scores.cummax(1).values, edges[:, 1:-1]))

    @staticmethod
    def sliced(density: Density, like: Tensor) -> "Margins":
        """Of the density along each axis through the origin, which is exact for independent coordinates."""
        axes = torch.eye(density.dim).to(like)
        edges, cells = zip(*(_slice(density, axis) for axis in axes), strict=True)
        return Margins.of_cells(torch.stack(edges), torch.stack(cells))

    @staticmethod
    def profiled(objective: Objective, mode: Ascent, factor: Tensor) -> "Margins":
        """Of the density exp(−r² / 2), where r is linear between the places of each coordinate's profile."""
        roots, places = _profiles(objective, mode, factor)
        grid = torch.linspace(-REACH - 1.5, REACH + 1.5, CELLS).to(roots).repeat(len(roots), 1)
        edges = interpolate(grid, roots, places)
        return Margins.of_cells(edges, edges.diff().log() - (grid[:, 1:] + grid[:, :-1]).square() / 8)

    @property
    def means(self) -> Tensor:
        """Of the coordinates, for standard normal scores."""
        return self.table @ (-knots(self.table)[0].square() / 2).softmax(0)

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        scores = interpolate(points.T.contiguous(), self.table, knots(self.table)).T
        return scores, self.inverse(scores)[1]

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        width = 2 * REACH / (KNOTS - 1)
        place = (scores + REACH) / width
        cell = place.detach().floor().nan_to_num(0.0).clamp(0, KNOTS - 2)
        index = cell.long() + KNOTS * torch.arange(len(self.table), device=scores.device)
        table = self.table.flatten()
        rise = table[index + 1] - table[index]
        return table[index] + (place - cell) * rise, (rise / width).log().sum(-1)


def knots(like: Tensor) -> Tensor:
    """The scores of a table's entries, once for each row of `like`."""
    return torch.linspace(-REACH, REACH, KNOTS, dtype=like.dtype, device=like.device).repeat(len(like), 1)


def _slice(density: Density, axis: Tensor) -> tuple[Tensor, Tensor]:
    """The edges and log masses of cells along an axis, which are even in t for the place sinh(t) / 4."""

    def heights(angles: Tensor) -> Tensor:
        return density.log_prob(angles.sinh()[:, None] / 4 * axis) + angles.cosh().log()

    coarse = torch.linspace(-80, 80, CELLS + 1).to(axis)
    found, step = heights(coarse), coarse[1] - coarse[0]
    inside = coarse[found >= found.max() - 2 * IRRELEVANT]
    angles = torch.linspace(inside.min() - step, inside.max() + step, CELLS).to(axis)
    found = heights(angles)
    found = (found - found.max()).nan_to_num(0.0, neginf=-torch.inf).clamp(min=-4 * IRRELEVANT)
    fall = found.diff().abs().clamp(min=1e-9)
    # Exact where the log density is linear.
    return angles.sinh() / 4, torch.maximum(found[1:], found[:-1]) + (-(-fall).expm1() / fall).log()


def _profiles(objective: Objective, mode: Ascent, factor: Tensor) -> tuple[Tensor, Tensor]:
    """Walk out from a mode along each coordinate, both ways, while the others follow their maximum."""
    covariance, dim = factor @ factor.T, len(factor)
    scales, own = covariance.diagonal().sqrt().repeat(2), torch.arange(dim).repeat(2)
    lines, rows = torch.cat([covariance, -covariance]) / scales[:, None], torch.arange(2 * dim)
    points, memory = mode.points.expand(2 * dim, -1), mode.memory.expand(2 * dim, -1)
    places, roots, strides = [points[rows, own]], [torch.zeros_like(scales)], torch.ones_like(scales)
    for _ in range(STRIDES):
        points, values, gradients, found = objective(
            points + strides[:, None] * lines, memory, slack=ROUGH / 10
        )
        moves = gradients @ covariance - lines * (gradients * lines).sum(1, keepdim=True)
        falls, gains = mode.values - values, (moves * gradients).sum(1) / 2
        trust = (0.5 * (falls - roots[-1] ** 2 / 2) / gains).clamp(0, 1).nan_to_num(0.0)
        root = (2 * (falls - trust * gains)).clamp(min=0).sqrt().nan_to_num(torch.inf)
        rise = (root - roots[-1]).clamp(0.1, 10)
        places.append(points[rows, own])
        roots.append(roots[-1] + rise)
        points = points + (trust[:, None] * moves).nan_to_num(0.0, 0.0, 0.0)
        memory = torch.where(values.isfinite()[:, None], found, memory)
        strides = strides / rise.clamp(1 / 3, 2.5)
    (up, down), (up_roots, down_roots) = (torch.stack(part, 1).chunk(2) for part in (places, roots))
    return torch.cat([-down_roots.flip(1), up_roots[:, 1:]], 1), torch.cat([down.flip(1), up[:, 1:]], 1)
