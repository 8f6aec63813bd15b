"""Choosing the few coordinates on which the shape of the others depends."""

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.conditional_laplace import ANCHORS, find_anchors, other_coordinates
from pyro_is.adaptation.geometry.curvature import curvature
from pyro_is.density.flat_density import FlatDensity

MOST_CANDIDATES = 60
STEP = 0.05  # in standard deviations


def choose_hyperparameters(density: FlatDensity, loc: Tensor, factor: Tensor, generous: bool) -> list[int]:
    """Near a Gaussian fit. If the model has small and large sites, they come from the small ones."""
    small = [
        index
        for block in density.space.blocks.values()
        if block.shape.numel() <= max(1, min(6, density.dim // 8))
        for index in range(block.span.start, block.span.stop)
    ]
    if 0 < len(small) < density.dim and len(small) <= MOST_CANDIDATES:
        return _among_small(density, loc, factor, small, 0.02 if generous else 1.0)
    return _among_all(density, loc + 0.3 * factor @ torch.randn_like(loc), factor)


def _hessian_changes(density: FlatDensity, point: Tensor, directions: Tensor) -> Tensor:
    precision = curvature(density, torch.cat([point[None], point + STEP * directions]))[2]
    return (precision[1:] - precision[0]) / STEP


def _size(changes: Tensor, root: Tensor) -> Tensor:
    return (root.T @ changes @ root).square().sum((1, 2)).nan_to_num(0.0)


def _among_small(
    density: FlatDensity, loc: Tensor, factor: Tensor, small: list[int], least: float
) -> list[int]:
    """Those that change the large sites' curvature, when each moves alone and the large sites follow."""
    bulk = other_coordinates(small, density.dim)
    anchor = find_anchors(density, loc[None], small)
    directions = loc.new_zeros(len(small), density.dim)
    directions[:, small], directions[:, bulk] = torch.eye(len(small)).to(loc), anchor.slopes[0].T
    changes = _hessian_changes(
        density, anchor.points[0], directions * factor[small].norm(dim=1, keepdim=True)
    )
    sizes, order = _size(changes[:, bulk][:, :, bulk], anchor.factors[0]).sort(descending=True)
    count = int((sizes > min(float(sizes[0]) / 10, 1.0) * least).sum())
    return [small[place] for place in order[: max(1, min(count, max(ANCHORS)))]]


def _among_all(density: FlatDensity, point: Tensor, root: Tensor) -> list[int]:
    """In turn, the one that changes the curvature most, given those before it."""
    candidates, chosen, first = list(range(min(density.dim, MOST_CANDIDATES))), list[int](), None
    while len(chosen) < min(max(ANCHORS), density.dim - 1):
        axes = root[candidates] / root[candidates].norm(dim=1, keepdim=True)
        size, place = _size(_hessian_changes(density, point, axes @ root.T), root).max(0)
        first = size if first is None else first
        if chosen and size <= min(float(first) / 30, 1.0):
            break
        chosen.append(candidates.pop(place))
        root = root - torch.outer(root @ axes[place], axes[place])
    return chosen
