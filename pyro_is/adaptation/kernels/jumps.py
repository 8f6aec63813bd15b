"""Independence Metropolis steps, which pass between modes that no trajectory joins."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import lower_factor
from pyro_is.adaptation.geometry.modes import Modes
from pyro_is.adaptation.kernels.hamiltonian import Chains, Evaluate
from pyro_is.adaptation.kernels.metropolis import metropolis
from pyro_is.adaptation.proposals.student_mixture import Mixture


class Jumps(NamedTuple):
    """Some `coordinates` are drawn afresh from a mixture, and the others stay."""

    mixture: Mixture
    coordinates: Tensor

    @staticmethod
    def between(modes: Modes, coordinates: Tensor) -> "Jumps | None":
        """In those coordinates in which the modes differ; None if there is only one."""
        mixture = Mixture.of_modes(modes)
        gaps = (mixture.locs - mixture.locs[0]).abs() / mixture.factors.norm(dim=2).minimum(
            mixture.factors[0].norm(dim=1)
        )
        if not (differs := (gaps > 2).any(0)).any():
            return None
        margin = Mixture(mixture.weights, mixture.locs[:, differs], lower_factor(mixture.factors[:, differs]))
        return Jumps(margin, coordinates[differs])

    def __call__(self, chains: Chains, evaluate: Evaluate) -> Chains:
        drawn = self.mixture.sample(len(chains.points))
        points = chains.points.index_copy(1, self.coordinates, drawn)
        new = Chains(points, *evaluate(points))
        before, after = self.mixture.log_prob(torch.cat([chains.points[:, self.coordinates], drawn])).chunk(2)
        return metropolis(new, chains, new.log_probs - after - chains.log_probs + before)[0]
