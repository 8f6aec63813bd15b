"""A covariance for Hamiltonian moves, from draws and their gradients (Seyboldt, Carlson and Carpenter).

For a Gaussian, the covariance Σ solves Σ Cov(∇) Σ = Cov(x) on any set of points, in equilibrium or not. That
equation is solved for each coordinate, and then within a subspace of the widest and narrowest directions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LARGEST_FULL = 100  # dimensions, up to which the subspace is everything
RANK = 24  # of the widest directions, and of the narrowest
MOST_ELEMENTS = 2**21  # of the draws that a fit reads
NOTABLE = 1.6  # the ratio of variances from which a direction of a subspace gets its own


class Metric(NamedTuple):
    """The covariance S (I + U (diag(variances) − I) Uᵀ) S, with S = diag(`scales`) and U = `axes`."""

    scales: Tensor
    axes: Tensor
    variances: Tensor

    @staticmethod
    def diagonal(scales: Tensor) -> "Metric":
        return Metric(scales, scales.new_zeros(len(scales), 0), scales.new_zeros(0))

    @staticmethod
    def fitted(points: Tensor, gradients: Tensor) -> "Metric":
        """To points `(draws, chains, D)`. Half the chains choose the subspace, and the others fit in it."""
        points, gradients = (x[:: math.ceil(x.numel() / MOST_ELEMENTS)] for x in (points, gradients))
        points, gradients = (x - x.mean((0, 1)) for x in (points, gradients))
        sizes = gradients.norm(dim=2, keepdim=True)
        gradients = gradients * (5 * sizes.median() / sizes).clamp(max=1).nan_to_num(1.0)
        scales = (points.square().mean((0, 1)) / gradients.square().mean((0, 1))) ** 0.25
        scales = scales.nan_to_num(1.0, 1.0).clamp(1e-12, 1e12)
        points, gradients, dim = points / scales, gradients * scales, len(scales)
        if dim <= LARGEST_FULL:
            basis, least = torch.eye(dim).to(scales), 1.0
        else:
            leading = [_leading_axes(x[:, ::2].flatten(0, 1)) for x in (points, gradients)]
            basis, least = torch.linalg.qr(torch.cat(leading, 1)).Q, NOTABLE
            points, gradients = points[:, 1::2] @ basis, gradients[:, 1::2] @ basis
        variances, axes = torch.linalg.eigh(_balanced(points.flatten(0, 1), gradients.flatten(0, 1)))
        variances = variances.clamp(1e-12, 1e12)
        kept = variances.log().abs() >= math.log(least)
        return Metric(scales, basis @ axes[:, kept], variances[kept])

    def root(self, noise: Tensor, power: float) -> Tensor:
        """White noise, given this covariance (`power` 1) or its inverse (-1)."""
        return (
            noise + (noise @ self.axes * (self.variances ** (power / 2) - 1)) @ self.axes.T
        ) * self.scales**power


def _leading_axes(rows: Tensor) -> Tensor:
    return torch.svd_lowrank(rows, min(RANK, *rows.shape), niter=3)[2]


def _balanced(points: Tensor, gradients: Tensor) -> Tensor:
    """The geometric mean of Cov(x) and Cov(∇)⁻¹. A direction that neither has seen keeps variance one."""
    identity = torch.eye(points.shape[1]).to(points)
    ridge = 1e-5 + (len(identity) / len(points)) ** 2
    spread, stiffness = (x.T @ x / len(x) for x in (points, gradients))
    level = (spread.diagonal() * stiffness.diagonal()).sqrt().median().clamp(1e-6, 1)
    root = _power(spread + ridge * level * identity, 0.5)
    return root @ _power(root @ (stiffness + ridge * level * identity) @ root, -0.5) @ root


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    return axes * values.clamp(min=1e-30) ** exponent @ axes.T
