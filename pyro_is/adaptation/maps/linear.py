"""A diagonal plus low-rank linear map, which is also the metric of Hamiltonian moves."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.thresholds import LARGEST_DENSE

RANK = 32  # of the widest directions, and of the narrowest, where a matrix cannot be dense


class Linear(NamedTuple):
    """x = loc + scale ⊙ (I + U diag(stretch − 1) Uᵀ) z, for orthonormal columns U, the `axes`."""

    loc: Tensor
    scale: Tensor
    axes: Tensor
    stretch: Tensor

    @staticmethod
    def diagonal(loc: Tensor, scale: Tensor) -> "Linear":
        return Linear(loc, scale, scale.new_zeros(len(scale), 0), scale.new_zeros(0))

    @staticmethod
    def of_factor(loc: Tensor, factor: Tensor) -> "Linear":
        """With the covariance `factor @ factor.T`."""
        scale = factor.norm(dim=1)
        axes, stretch, _ = torch.linalg.svd(factor / scale[:, None])
        return Linear(loc, scale, axes, stretch.clamp(min=1e-12))

    @staticmethod
    def by_moments(points: Tensor) -> "Linear":
        """Axes from most of the draws, and their lengths from the rest, which undoes the spread of noise.

        This is Lam's (2016) split-sample shrinkage of a covariance.
        """
        rows, loc, scale = standardised(points)
        first, rest = rows.tensor_split([3 * len(rows) // 4])
        is_dense = len(loc) <= LARGEST_DENSE
        axes = _spectrum(first.T @ first)[1] if is_dense else _leading_axes(first, 2 * RANK).flip(1)
        variances = _pooled_monotone((rest @ axes).square().mean(0)).clamp(min=1e-24)
        left, others = rest.square().mean(0).sum() - variances.sum(), len(loc) - len(variances)
        level = (left / others).clamp(min=1e-6) if others else 1.0
        return Linear(loc, scale * level**0.5, axes, (variances / level).sqrt())

    @staticmethod
    def by_scores(points: Tensor, gradients: Tensor, *, dense: bool, ridge: float = 1e-9) -> "Linear":
        """The normal of least Fisher divergence (Seyboldt, Carlson and Carpenter).

        For a normal, the covariance Σ solves Σ Cov(∇) Σ = Cov(x) on any points, in equilibrium or not. That
        is solved for each coordinate, and then in all directions if `dense`. Otherwise half the points choose
        the widest and the narrowest directions, and the other half solve it there.
        """
        rows, loc, spread = standardised(points)
        slopes, mean_slope, slope_spread = standardised(gradients)
        scale, level = (spread / slope_spread).sqrt().clamp(1e-12, 1e12), (spread * slope_spread).sqrt()
        rows, slopes = rows.mul_(level), slopes.mul_(level)
        if dense:
            basis = torch.eye(len(loc)).to(loc)
        else:
            basis = torch.linalg.qr(torch.cat([_leading_axes(x[::2], RANK) for x in (rows, slopes)], 1)).Q
            rows, slopes = rows[1::2] @ basis, slopes[1::2] @ basis
        variances, axes = _spectrum(_balanced(rows, slopes, ridge))
        fit = Linear(loc, scale, basis @ axes, variances.clamp(1e-12, 1e12).sqrt())
        return fit._replace(loc=loc + scale * fit.stretched((scale * mean_slope)[None], 2)[0])

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.stretched((points - self.loc) / self.scale, -1), self._log_jacobian

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        return self.loc + self.scale * self.stretched(scores, 1), self._log_jacobian

    def stretched(self, rows: Tensor, power: int) -> Tensor:
        return torch.addmm(rows, rows @ self.axes * (self.stretch**power - 1), self.axes.T)

    @property
    def _log_jacobian(self) -> Tensor:
        return self.scale.log().sum() + self.stretch.log().sum()


def standardised(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The points in units of their standard deviations, their mean, and those units."""
    loc = points.mean(0)
    centred = points - loc
    scale = centred.square().mean(0).sqrt().clamp(min=1e-150)
    return centred.div_(scale), loc, scale


def _leading_axes(rows: Tensor, rank: int) -> Tensor:
    return torch.svd_lowrank(rows.nan_to_num(0.0, 0.0, 0.0), min(rank, *rows.shape), niter=2)[2]


def _balanced(points: Tensor, gradients: Tensor, ridge: float) -> Tensor:
    """The geometric mean of Cov(x) and Cov(∇)⁻¹. A direction that neither has seen keeps variance one."""
    spread, stiffness = (x.T @ x / len(x) for x in (points, gradients))
    level = (spread.diagonal() * stiffness.diagonal()).sqrt().median().clamp(1e-6, 1)
    floor = ridge * level * torch.eye(len(spread)).to(spread)
    root = _power(spread + floor, 0.5)
    return root @ _power(root @ (stiffness + floor) @ root, -0.5) @ root


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, axes = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0).clamp(-1e100, 1e100))
    return values.clamp(min=1e-30), axes


def _power(matrix: Tensor, power: float) -> Tensor:
    values, axes = _spectrum(matrix)
    return axes * values**power @ axes.T


def _pooled_monotone(values: Tensor) -> Tensor:
    """The closest ascending sequence, by pooling adjacent violators."""
    pools: list[tuple[float, int]] = []
    for value in values.tolist():
        count = 1
        while pools and pools[-1][0] > value:
            other, weight = pools.pop()
            value, count = (value * count + other * weight) / (count + weight), count + weight
        pools.append((value, count))
    return values.new_tensor([value for value, count in pools for _ in range(count)])
