"""Hessians by finite differences, and Newton steps, for many points at once."""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.maps.bijections import Density
from pyro_is.weights.arrays import defined


def curvature(density: Density, points: Tensor, is_smooth: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    """Log densities, gradients, and the negated Hessians; from values alone unless `is_smooth`."""
    if not is_smooth:
        return _from_values(density, points)
    size, dim = points.shape
    steps = 1e-6 * (1 + points.abs())
    shifted = torch.cat([points[:, None], points[:, None] + torch.diag_embed(steps)], 1)
    log_probs, gradients = density.with_gradient(shifted.flatten(0, 1))
    gradients = gradients.reshape(size, dim + 1, dim)
    precision = ((gradients[:, :1] - gradients[:, 1:]) / steps[..., None]).nan_to_num(0.0, 0.0, 0.0)
    return log_probs.reshape(size, dim + 1)[:, 0], gradients[:, 0], (precision + precision.mT) / 2


def _from_values(density: Density, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same by second differences, for a density without a gradient: (D + 1) (D + 2) / 2 values each."""
    size, dim = points.shape
    steps, pairs = 1e-4 * (1 + points.abs()), torch.triu_indices(dim, dim, 1)
    axes = torch.diag_embed(steps)
    offsets = torch.cat([torch.zeros_like(axes[:, :1]), axes, -axes, axes[:, pairs].sum(1)], 1)
    values = density.log_prob((points[:, None] + offsets).flatten(0, 1)).reshape(size, -1)
    ahead, behind, across = (values[:, 1:] - values[:, :1]).split([dim, dim, pairs.shape[1]], 1)
    bends = torch.diag_embed(ahead + behind)
    bends[:, pairs[0], pairs[1]] = bends[:, pairs[1], pairs[0]] = across - ahead[:, pairs].sum(1)
    gradients, precision = (ahead - behind) / (2 * steps), -bends / (steps[:, None] * steps[..., None])
    return values[:, 0], gradients.nan_to_num(0.0, 0.0, 0.0), precision.nan_to_num(0.0, 0.0, 0.0)


def scale_factors(precision: Tensor) -> Tensor:
    """Lower factors of the inverse absolute values of symmetric matrices. A flat direction has scale 1."""
    diagonal = precision.diagonal(dim1=1, dim2=2).abs()
    scale = torch.where(diagonal > 1e-200, diagonal, 1.0).rsqrt()
    scaled = precision * scale[:, None] * scale[..., None] + torch.diag_embed((diagonal <= 1e-200).to(scale))
    scaled = scaled.nan_to_num(0.0).clamp(-1e6, 1e6)
    flipped, info = torch.linalg.cholesky_ex(scaled.flip(1, 2))
    identity = torch.eye(precision.shape[1]).to(precision)
    factors = torch.linalg.solve_triangular(flipped.flip(1, 2).mT, identity, upper=False)
    indefinite = (info != 0) | ~(factors.abs().amax((1, 2)) < 3e4)
    if len(indefinite := indefinite.nonzero()[:, 0]):
        spectrum, axes = torch.linalg.eigh(scaled[indefinite])
        factors[indefinite] = lower_factor(axes * spectrum.abs().clamp(min=1e-9).rsqrt()[:, None])
    return scale[..., None] * factors


def laplace_log_masses(log_probs: Tensor, factors: Tensor) -> Tensor:
    """The log mass about each mode, up to a constant, from its height and its lower scale factor."""
    return defined(log_probs + factors.diagonal(dim1=1, dim2=2).log().sum(1))


def lower_factor(root: Tensor) -> Tensor:
    """The Cholesky factor of `root @ root.mT`, without squaring the condition number."""
    lower = torch.linalg.qr(root.mT, mode="r").R.mT
    return lower * lower.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


def covariance_factor(points: Tensor, floor: Tensor | None = None) -> Tensor:
    """The lower factor of the points' covariance, plus any `floor @ floor.T`."""
    root = (points - points.mean(0)).T / math.sqrt(len(points))
    return lower_factor(root if floor is None else torch.cat([root, floor], 1))


def newton_direction(factors: Tensor, gradients: Tensor) -> Tensor:
    return (factors @ (factors.mT @ gradients[..., None]))[..., 0]


def heights(density: Density, points: Tensor) -> Tensor:
    """The log density at points with any batch shape."""
    return density.log_prob(points.flatten(0, -2)).reshape(points.shape[:-1])


def is_ordinary(distance: Tensor, dim: int) -> Tensor:
    """Which squared distances lie in the body of a standard normal."""
    return distance < 2 * dim + 10
