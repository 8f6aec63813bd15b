"""Coordinates in which a density is close to a standard normal, far into its tails.

The density is integrated along each whitened axis, and each axis is then mapped through its quantiles. That
is exact for independent latents of any family. Where it is not, the weights make up for it.
"""

import torch
from torch import Tensor

from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.arrays import interpolate

REACH, KNOTS = 11.0, 441  # of the normal scores
DEPTH = 75.0  # nats below the centre, to which an axis is followed
GRID = 300  # points on each side


class NormalScores:
    """A one-to-one map from scores to points. Calling it gives the points and the log Jacobian."""

    def __init__(self, density: FlatDensity, centre: Tensor, factor: Tensor, draws: Tensor) -> None:
        """`draws` of the density show where its slices mislead; those axes are only scaled."""
        self.centre, self.factor = centre, factor
        self._knots = torch.linspace(-REACH, REACH, KNOTS).to(centre)
        self._table = torch.stack([self._quantiles(density, axis) for axis in factor.T])
        scores = self.inverse(draws)
        fits = (
            (scores.std(0).log().abs() < 0.3) & (scores.abs().amax(0) < 7) & (self._table.diff() > 0).all(1)
        )
        white = self._whitened(draws)
        plain = white.mean(0)[:, None] + white.std(0)[:, None].clamp(min=1e-12) * self._knots
        self._table = torch.where(fits[:, None], self._table, plain)

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        step = 2 * REACH / (KNOTS - 1)
        place = (scores + REACH) / step
        cell = place.detach().floor().clamp(0, KNOTS - 2)
        index = cell.long() + KNOTS * torch.arange(len(self._table), device=scores.device)
        lower = self._table.take(index)
        rise = self._table.take(index + 1) - lower
        points = self.centre + (lower + (place - cell) * rise) @ self.factor.T
        return points, (rise / step).log().sum(-1) + self.factor.diagonal().log().sum()

    def inverse(self, points: Tensor) -> Tensor:
        """The scores of these points."""
        return interpolate(
            self._whitened(points).T.contiguous(), self._table, self._knots.expand_as(self._table)
        ).T

    def _whitened(self, points: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, points - self.centre, upper=True, left=False)

    def _quantiles(self, density: FlatDensity, axis: Tensor) -> Tensor:
        def heights(angles: Tensor) -> Tensor:
            """The log density of t, where the axis is at sinh(t) / 4."""
            return density.log_prob(self.centre + angles.sinh()[:, None] / 4 * axis) + angles.cosh().log()

        coarse = torch.linspace(-80, 80, 641).to(axis)
        found = heights(coarse)
        inside = coarse[found >= found.max() - DEPTH]
        angles = torch.linspace(inside.min() - 0.25, inside.max() + 0.25, 2 * GRID).to(axis)
        found = heights(angles)
        found = (found - found.max()).nan_to_num(0.0, neginf=-torch.inf).clamp(min=-2 * DEPTH)
        fall = found.diff().abs().clamp(min=1e-9)
        cells = torch.maximum(found[1:], found[:-1]) + (-(-fall).expm1() / fall).log()  # exact if log-linear
        cells = cells.log_softmax(0)
        below, above = cells.logcumsumexp(0)[:-1], cells.flip(0).logcumsumexp(0).flip(0)[1:]
        scores = torch.special.ndtri(torch.minimum(below, above).exp()) * torch.where(below < above, 1, -1)
        return interpolate(self._knots, scores.cummax(0).values, angles[1:-1].sinh() / 4)
