"""A nested proposal with one draw of each group, which has a density and so can serve as a guide."""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.maps.bijections import Map
from pyro_is.adaptation.proposals.block_gaussians import BlockGaussians
from pyro_is.adaptation.proposals.nested import NestedIntegral
from pyro_is.adaptation.proposals.student_mixture import Mixture


class BlockProposal:
    """Vectors of the globals' scores and of white noise for the locals, and the map from those to a point."""

    def __init__(
        self, integral: NestedIntegral, conditionals: BlockGaussians, mixture: Mixture, map: Map
    ) -> None:
        self.integral, self.conditionals, self.map = integral, conditionals, map
        self.mixture = mixture.undefended()
        nested = integral.nested
        self.dim = nested.density.dim
        self._real = nested.order[nested.order >= nested.dim] - nested.dim  # the locals that are not padding
        self._sources = torch.full((nested.size,), len(self._real)).index_copy(
            0, self._real, torch.arange(len(self._real))
        )

    def sample(self, size: int) -> Tensor:
        outer = self.mixture.sample(size)
        return torch.cat([outer, outer.new_empty(size, len(self._real)).normal_()], 1)

    def log_prob(self, vectors: Tensor) -> Tensor:
        outer, noise = vectors.tensor_split([self.integral.dim], 1)
        return self.mixture.log_prob(outer) - (noise.square() + math.log(2 * math.pi)).sum(1) / 2

    def points(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The points of these vectors, and the log Jacobian."""
        scores, noise = vectors.tensor_split([self.integral.dim], 1)
        outer, log_jacobian = self.map.inverse(scores)
        locs, factors = self.conditionals.unpacked(self.integral.predicted(outer)[0])
        noise = torch.cat([noise, torch.zeros_like(noise[:, :1])], 1)[:, self._sources].reshape(locs.shape)
        inner = (locs + (factors * noise[:, None]).sum(2)).flatten(1)
        log_scales = factors.diagonal(dim1=1, dim2=2).mT.log().flatten(1)
        return self.integral.nested.points(outer, inner), log_jacobian + log_scales[:, self._real].sum(1)
