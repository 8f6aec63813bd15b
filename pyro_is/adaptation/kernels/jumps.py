"""Metropolis steps that pass between modes which no trajectory joins."""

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

SEPARATE = 3.0  # the gap between two chains' means, over the sum of their standard deviations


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


class Hops(NamedTuple):
    """A chain goes to the same place in another mode, by a shift and a change of scale of each coordinate.

    Unlike a fresh draw, that keeps working where many coordinates differ between the modes.
    """

    locs: Tensor
    scales: Tensor

    @staticmethod
    def between(points: Tensor) -> "Hops | None":
        """The modes in which chains `(draws, chains, D)` lie; None for one, or if most chains lie alone."""
        spreads, means = torch.std_mean(points, 0)
        labels, count = torch.full((len(means),), -1), 0
        for chain in range(len(means)):
            if labels[chain] < 0:
                gaps = ((means - means[chain]).abs() / (spreads + spreads[chain])).nan_to_num(0.0).amax(1)
                labels[(labels < 0) & (gaps < SEPARATE)], count = count, count + 1
        if not 1 < count <= len(means) / 2:
            return None
        moments = (torch.std_mean(points[:, labels == label], (0, 1)) for label in range(count))
        scales, locs = map(torch.stack, zip(*moments, strict=True))
        # Differences that may be noise would only lower the acceptance.
        gaps = ((locs - locs[0]).abs() / (scales + scales[0])).amax(0)
        scales = torch.where(gaps > 1, scales, scales.mean(0)).clamp(min=1e-150)
        return Hops(torch.where(gaps > 1 / 4, locs, locs[0]), scales)

    def __call__(self, chains: Chains, evaluate: Evaluate) -> Chains:
        here = self._mode_of(chains.points)
        there = (here + torch.randint_like(here, 1, len(self.locs))) % len(self.locs)
        ratios = self.scales[there] / self.scales[here]
        points = self.locs[there] + ratios * (chains.points - self.locs[here])
        new = Chains(points, *evaluate(points))
        log_ratios = new.log_probs - chains.log_probs + ratios.log().sum(1)
        return metropolis(new, chains, log_ratios.masked_fill(self._mode_of(points) != there, -torch.inf))[0]

    def _mode_of(self, points: Tensor) -> Tensor:
        distances = ((points[:, None] - self.locs) / self.scales).square().sum(2)
        return (distances / 2 + self.scales.log().sum(1)).argmin(1)
