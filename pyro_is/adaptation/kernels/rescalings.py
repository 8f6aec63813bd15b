"""Moves that multiply one coordinate, for power tails, along which trajectories only diffuse.

Without them chains never see how heavy such a tail is, and so pass a mean that does not exist.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import heights
from pyro_is.adaptation.kernels.hamiltonian import Chains, Evaluate
from pyro_is.adaptation.kernels.metropolis import metropolis
from pyro_is.adaptation.maps.bijections import Density

MOST_PROBED = 64  # coordinates, those with the farthest draws
MOMENTS = 3.5  # under which a tail counts as heavy
LOG_STEP = 1.5  # the standard deviation of the log of a move's factor


class Rescalings(NamedTuple):
    """Each chain multiplies the distance of one of the `coordinates` from its centre."""

    coordinates: Tensor
    centres: Tensor

    @staticmethod
    def of(density: Density, points: Tensor) -> "Rescalings | None":
        """For the coordinates along which the density falls as a low power, far from these typical points."""
        centres = points.median(0).values
        spreads = (gaps := (points - centres).abs()).median(0).values
        probed = (gaps.amax(0) / spreads).nan_to_num(0.0).topk(min(MOST_PROBED, density.dim)).indices
        offsets = points.new_tensor([[1e2, 1e3], [-1e2, -1e3]])[..., None] * spreads[probed]
        probes = points[-1].repeat(2, 2, len(probed), 1)
        probes[:, :, torch.arange(len(probed)), probed] = centres[probed] + offsets
        near, far = heights(density, probes).unbind(1)
        heavy = probed[(near - far < (MOMENTS + 1) * math.log(10)).any(0)]
        return Rescalings(heavy, centres[heavy]) if len(heavy) else None

    def __call__(self, chains: Chains, evaluate: Evaluate) -> Chains:
        picks = torch.randint(len(self.coordinates), (len(chains.points), 1))
        places, centres = self.coordinates[picks], self.centres[picks]
        log_factors = LOG_STEP * torch.randn_like(centres)
        points = chains.points.scatter(
            1, places, centres.lerp(chains.points.gather(1, places), log_factors.exp())
        )
        new = Chains(points, *evaluate(points))
        return metropolis(new, chains, new.log_probs - chains.log_probs + log_factors[:, 0])[0]
