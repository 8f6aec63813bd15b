"""A density in some of its coordinates, with the others held."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.thresholds import FEW_DIMENSIONS, MOST_ELEMENTS
from pyro_is.density.latent_space import LatentSpace


class Slice(NamedTuple):
    """Of `density`, through `point`."""

    density: Density
    point: Tensor
    coordinates: Tensor

    @property
    def dim(self) -> int:
        return len(self.coordinates)

    def completed(self, points: Tensor) -> Tensor:
        return self.point.repeat(len(points), 1).index_copy_(1, self.coordinates, points)

    def log_prob(self, points: Tensor) -> Tensor:
        return torch.cat([self.density.log_prob(self.completed(part)) for part in self._parts(points)])

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        found = (self.density.with_gradient(self.completed(part)) for part in self._parts(points))
        values, slopes = zip(*((value, slope[:, self.coordinates]) for value, slope in found), strict=True)
        return torch.cat(values), torch.cat(slopes)

    def _parts(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(1, MOST_ELEMENTS // self.density.dim))


def smallest_sites(space: LatentSpace, most: int = FEW_DIMENSIONS) -> list[int]:
    """Up to `most` coordinates, by whole sites from the smallest up: a large model's global parameters."""
    chosen = list[int]()
    for block in sorted(space.blocks.values(), key=lambda block: block.shape.numel()):
        if len(chosen) + block.shape.numel() <= most:
            chosen += range(block.span.start, block.span.stop)
    return chosen
