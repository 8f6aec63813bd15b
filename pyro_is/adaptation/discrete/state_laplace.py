"""Laplace's approximation of the continuous latents given each of many states."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.joint_density import JointDensity
from pyro_is.adaptation.geometry.curvature import scale_factors
from pyro_is.adaptation.geometry.newton import FEW_STEP_LENGTHS, Ends, Expansion, newton
from pyro_is.adaptation.thresholds import MOST_ELEMENTS, ROUGH
from pyro_is.weights.arrays import defined

DIFFERENCE = 1e-6  # the relative step of finite differences
FEWEST_PROBED = 7  # dimensions, from which it pays to look for coordinates that meet no other


class Scales(NamedTuple):
    """A root of each state's inverse Hessian: diagonal, but for a `block` on the `coupled` coordinates.

    The coefficient of a predictor that is left out meets no other, so the block is often small.
    """

    diagonal: Tensor
    coupled: Tensor
    block: Tensor

    @property
    def log_determinant(self) -> Tensor:
        return self.diagonal.log().sum(1) + self.block.diagonal(dim1=1, dim2=2).log().sum(1)

    def select(self, rows: Tensor) -> "Scales":
        return Scales(*(part[rows] for part in self))

    def coloured(self, white: Tensor) -> Tensor:
        return self.diagonal * self._mixed(self.block, white)

    def whitened(self, offsets: Tensor) -> Tensor:
        white = offsets / self.diagonal
        part = torch.linalg.solve_triangular(
            self.block, white.gather(1, self.coupled)[..., None], upper=False
        )
        return white.scatter(1, self.coupled, part[..., 0])

    def newton_step(self, gradients: Tensor) -> Tensor:
        return self.coloured(self._mixed(self.block.mT, self.diagonal * gradients))

    def _mixed(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        return vectors.scatter(1, self.coupled, (matrix * vectors.gather(1, self.coupled)[:, None]).sum(2))


def states_at_once(density: JointDensity) -> int:
    return max(16, MOST_ELEMENTS // (max(1, density.free) * density.dim))


def scales_at(density: JointDensity, points: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Scales]:
    """Log densities, gradients and scales.

    A row of the Hessian H is diagonal if (H v)ⱼ / vⱼ is the same for two vectors v. Only the others cost a
    gradient each.
    """
    size, dim = points.shape
    steps, is_coupled = DIFFERENCE * (1 + points.abs()), torch.ones_like(points, dtype=torch.bool)
    if dim < FEWEST_PROBED:
        (log_probs, gradients), diagonal = density.gradient_at(points, states), torch.ones_like(points)
    else:
        probes = steps[:, None] * (1 + torch.rand(2, dim).to(points)) * points.new_tensor([[1], [-1]])
        shifted = torch.cat([points[:, None], points[:, None] + probes], 1)
        heights, slopes = density.gradient_at(shifted, states[:, None])
        log_probs, gradients = heights[:, 0], slopes[:, 0]
        first, second = ((gradients[:, None] - slopes[:, 1:]) / probes).unbind(1)
        is_coupled = ~((first - second).abs() <= 1e-4 * first.abs())
        diagonal = torch.where(is_coupled | (first.abs() < 1e-200), 1.0, first.abs().rsqrt())
    coupled = (~is_coupled).argsort(dim=1, stable=True)[:, : max(1, int(is_coupled.sum(1).max()))]
    is_used = is_coupled.gather(1, coupled)
    precision, (rows, places) = torch.diag_embed((~is_used).to(points)), is_used.nonzero().T
    if len(rows):
        step = steps[rows, coupled[rows, places]][:, None]
        moved = points[rows].scatter_add_(1, coupled[rows, places][:, None], step)
        change = gradients[rows] - density.gradient_at(moved, states[rows])[1]
        precision[rows, places] = change.gather(1, coupled[rows]) / step * is_used[rows]
    block = scale_factors(((precision + precision.mT) / 2).nan_to_num(0.0, 0.0, 0.0))
    return log_probs, gradients, Scales(diagonal, coupled, block)


def conditional_modes(
    density: JointDensity, starts: Tensor, states: Tensor, floor: float = -math.inf
) -> tuple[Tensor, Tensor]:
    """Each state's mode and log mass, by Newton's method. One that will stay under `floor` is left early."""
    if not density.free:
        return starts, density.at(starts, states)
    size = states_at_once(density)
    parts = [
        _climbed(density, *part, floor) for part in zip(starts.split(size), states.split(size), strict=True)
    ]
    locs, log_masses = map(torch.cat, zip(*parts, strict=True))
    return locs, log_masses


def _climbed(density: JointDensity, starts: Tensor, states: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    def expand(points: Tensor, rows: Tensor) -> Expansion:
        log_probs, gradients, scales = scales_at(density, points, states[rows])
        directions = scales.newton_step(gradients).nan_to_num(0.0, 0.0, 0.0)
        gains = (directions * gradients).sum(1) / 2
        volumes = scales.log_determinant + density.free / 2 * math.log(2 * math.pi)
        return Expansion(log_probs, directions, (volumes, gains), gains)

    def going_on(ends: Ends, rows: Tensor, step: int) -> Tensor:
        volumes, gains = ends.details
        return rows[~((ends.values + volumes + 4 * gains)[rows] < floor)] if step else rows

    def heights(points: Tensor, rows: Tensor) -> Tensor:
        return density.at(points, states[rows, None])

    ends = newton(expand, heights, starts, tolerance=ROUGH, lengths=FEW_STEP_LENGTHS, going_on=going_on)
    return ends.points, defined(ends.values + ends.details[0])
