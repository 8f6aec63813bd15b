"""A proposal whose coordinates each have the skew and the tails of the density's profile along them.

A log scale that may be near zero has a long tail on one side, which no elliptical proposal follows. Each
coordinate is therefore a monotone function of a normal score, and the scores come from a mixture: a copula.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.quasi_newton import Ascent, Objective
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.weights.arrays import interpolate

ROUNDS, STRIDE = 5, 1.0  # of the profile; the stride is in the signed root of twice the fall
GROWTH = 0.4, 3.0  # of a stride's length over the one before
REACH, KNOTS = 6.0, 97  # of the scores


class Margins:
    """A piecewise linear map from scores to each coordinate; `table` `(D, KNOTS)` has its values."""

    def __init__(self, table: Tensor) -> None:
        self.table = table

    @staticmethod
    def profiled(objective: Objective, mode: Ascent, factor: Tensor) -> "Margins":
        """Walk out from a mode along each coordinate, both ways, while the others follow their maximum."""
        covariance, dim = factor @ factor.T, len(factor)
        scales, own = covariance.diagonal().sqrt().repeat(2), torch.arange(dim).repeat(2)
        lines, rows = torch.cat([covariance, -covariance]) / scales[:, None], torch.arange(2 * dim)
        points, memory = mode.points.expand(2 * dim, -1), mode.memory.expand(2 * dim, -1)
        places, roots, strides = (
            [points[rows, own]],
            [torch.zeros_like(scales)],
            torch.full_like(scales, STRIDE),
        )
        for _ in range(ROUNDS):
            points, values, gradients, found = objective(points + strides[:, None] * lines, memory)
            moves = gradients @ covariance - lines * (gradients * lines).sum(1, keepdim=True)
            falls, gains = mode.values - values, (moves * gradients).sum(1) / 2
            trust = (0.5 * (falls - roots[-1] ** 2 / 2) / gains).clamp(0, 1).nan_to_num(0.0)
            root = (2 * (falls - trust * gains)).clamp(min=0).sqrt().nan_to_num(torch.inf)
            rise = (root - roots[-1]).clamp(0.1 * STRIDE, 10 * STRIDE)
            places.append(points[rows, own])
            roots.append(roots[-1] + rise)
            points = points + (trust[:, None] * moves).nan_to_num(0.0, 0.0, 0.0)
            memory = torch.where(values.isfinite()[:, None], found, memory)
            strides = strides * (STRIDE / rise).clamp(*GROWTH)
        (up, down), (up_roots, down_roots) = (torch.stack(part, 1).chunk(2) for part in (places, roots))
        profile = (
            torch.cat([-down_roots.flip(1), up_roots[:, 1:]], 1),
            torch.cat([down.flip(1), up[:, 1:]], 1),
        )
        return Margins(_quantiles(*profile))

    @property
    def means(self) -> Tensor:
        """Of the coordinates, for standard normal scores."""
        return self.table @ (-torch.linspace(-REACH, REACH, KNOTS).to(self.table).square() / 2).softmax(0)

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and the log Jacobian."""
        width = 2 * REACH / (KNOTS - 1)
        place = (scores + REACH) / width
        cell = place.floor().nan_to_num(0.0).clamp(0, KNOTS - 2)
        index, table = cell.long() + KNOTS * torch.arange(len(self.table)), self.table.flatten()
        rise = table[index + 1] - table[index]
        return table[index] + (place - cell) * rise, (rise / width).log().sum(-1)


def _quantiles(roots: Tensor, places: Tensor) -> Tensor:
    """At the knots' probabilities, of the density exp(−r² / 2), with r linear between the places."""
    grid = torch.linspace(-REACH - 1.5, REACH + 1.5, 6 * KNOTS).to(roots).repeat(len(roots), 1)
    fine = interpolate(grid, roots, places)
    cells = (fine.diff().log() - (grid[:, 1:] + grid[:, :-1]).square() / 8).softmax(1)
    below, above = cells.cumsum(1)[:, :-1], cells.flip(1).cumsum(1).flip(1)[:, 1:]
    scores = torch.special.ndtri(below.minimum(above)) * torch.where(below < above, 1, -1)
    knots = torch.linspace(-REACH, REACH, KNOTS).to(roots).repeat(len(roots), 1)
    return interpolate(knots, scores, fine[:, 1:-1])


@dataclass
class Copula:
    """Scores from a mixture, sent through `margins` if there are any."""

    mixture: Mixture
    margins: Margins | None

    def points(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The points of these scores, and the log Jacobian."""
        return self.margins(scores) if self.margins else (scores, scores.new_zeros(len(scores)))

    def draw(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Scores, their points, and the log density of those."""
        points, log_jacobians = self.points(scores := self.mixture.sample(size))
        return scores, points, self.mixture.log_prob(scores) - log_jacobians
