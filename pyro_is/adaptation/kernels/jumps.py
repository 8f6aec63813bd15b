"""Independence Metropolis steps, which pass between modes that no trajectory joins."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import lower_factor
from pyro_is.adaptation.geometry.modes import Modes
from pyro_is.adaptation.kernels.hamiltonian import Chains, Evaluate
from pyro_is.adaptation.kernels.metropolis import metropolis
from pyro_is.adaptation.kernels.tempered import Students
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.thresholds import GOOD


class Jumps(NamedTuple):
    """Some `coordinates` are drawn afresh from a mixture, and the others stay."""

    mixture: Mixture
    coordinates: Tensor

    @staticmethod
    def between(modes: Modes, wide: Students, coordinates: Tensor) -> "Jumps | None":
        """In the coordinates where the modes differ, with a `wide` component; None for one mode."""
        mixture = Mixture.of_modes(modes)
        scales = mixture.factors.norm(dim=2)
        if not (
            differs := ((mixture.locs - mixture.locs[0]).abs() > 2 * scales.minimum(scales[0])).any(0)
        ).any():
            return None
        margin = Mixture(mixture.weights, mixture.locs[:, differs], lower_factor(mixture.factors[:, differs]))
        anywhere = Mixture.evenly(wide.centre[None, differs], wide.scale[differs].diag()[None])
        return Jumps(margin.joined(anywhere, GOOD), coordinates[differs])

    def __call__(self, chains: Chains, evaluate: Evaluate) -> Chains:
        drawn = self.mixture.sample(len(chains.points))
        points = chains.points.index_copy(1, self.coordinates, drawn)
        new = Chains(points, *evaluate(points))
        before, after = self.mixture.log_prob(torch.cat([chains.points[:, self.coordinates], drawn])).chunk(2)
        return metropolis(new, chains, new.log_probs - after - chains.log_probs + before)[0]
