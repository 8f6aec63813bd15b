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
DECILE = 1.28  # as a normal score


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
        new, log_ratios = self._proposed(chains.points, chains.log_probs, evaluate)
        return metropolis(new, chains, log_ratios)[0]

    def declined_squares(self, points: Tensor, log_probs: Tensor, evaluate: Evaluate) -> Tensor:
        """For each coordinate, the mean of α (1 − α) Δ², over jumps Δ with the chance α from these draws.

        Draws of the whole posterior keep this under their variance. So more shows a far mode that chains
        enter too seldom, however small its chance.
        """
        new, log_ratios = self._proposed(points, log_probs, evaluate)
        chances = log_ratios.nan_to_num(-torch.inf, neginf=-torch.inf).clamp(max=0).exp()
        return (chances * (1 - chances)) @ (new.points - points).square().nan_to_num(0.0, 0.0) / len(points)

    def _proposed(self, points: Tensor, log_probs: Tensor, evaluate: Evaluate) -> tuple[Chains, Tensor]:
        moved = points.index_copy(1, self.coordinates, drawn := self.mixture.sample(len(points)))
        new = Chains(moved, *evaluate(moved))
        before, after = self.mixture.log_prob(torch.cat([points[:, self.coordinates], drawn])).chunk(2)
        return new, new.log_probs - after - log_probs + before


class Hops(NamedTuple):
    """A chain goes to the same place in another mode: each of some `coordinates` keeps its normal score.

    Unlike a fresh draw, that keeps working where many coordinates differ between the modes. The margins have
    a scale on each side of their median, all `(modes, coordinates)`, since a mode's tails can differ by far.
    """

    coordinates: Tensor
    medians: Tensor
    lower_scales: Tensor
    upper_scales: Tensor

    @staticmethod
    def between(points: Tensor, starts: int) -> "Hops | None":
        """The modes in which chains `(draws, chains, D)` lie, which descend from so many `starts`.

        None for one mode, or if most starts have led to one of their own: then many more are unseen.
        """
        spreads, means = torch.std_mean(points, 0)
        labels, count = torch.full((len(means),), -1), 0
        for chain in range(len(means)):
            if labels[chain] < 0:
                gaps = ((means - means[chain]).abs() / (spreads + spreads[chain])).nan_to_num(0.0).amax(1)
                labels[(labels < 0) & (gaps < SEPARATE)], count = count, count + 1
        if not 1 < count <= starts / 2:
            return None
        levels = torch.special.ndtr(points.new_tensor([-DECILE, 0.0, DECILE]))
        found = [points[:, labels == label].flatten(0, 1).quantile(levels, 0) for label in range(count)]
        lower, medians, upper = torch.stack(found, 1)
        scales = torch.stack([medians - lower, upper - medians]).clamp(min=1e-150) / DECILE
        # Differences that may be noise would only lower the acceptance.
        gaps = ((medians - medians[0]).abs() / (scales + scales[:, :1]).mean(0)).amax(0)
        differs = (gaps > 1 / 4).nonzero()[:, 0]
        scales = torch.where(gaps > 1, scales, scales.mean(1, keepdim=True))
        return Hops(differs, medians[:, differs], *scales[..., differs])

    def __call__(self, chains: Chains, evaluate: Evaluate) -> Chains:
        here, scores, log_slopes = self._scores(chains.points[:, self.coordinates])
        there = (here + torch.randint_like(here, 1, len(self.medians))) % len(self.medians)
        scales = torch.where(scores < 0, self.lower_scales[there], self.upper_scales[there])
        points = chains.points.index_copy(1, self.coordinates, moved := self.medians[there] + scales * scores)
        new = Chains(points, *evaluate(points))
        log_ratios = new.log_probs - chains.log_probs + scales.log().sum(1) - log_slopes
        return metropolis(new, chains, log_ratios.masked_fill(self._scores(moved)[0] != there, -torch.inf))[0]

    def _scores(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's mode, its scores there, and the log of their scales. A mode has a t's tails."""
        offsets, rows = values[:, None] - self.medians, torch.arange(len(values))
        scales = torch.where(offsets < 0, self.lower_scales, self.upper_scales)
        scores, log_slopes = offsets / scales, scales.log().sum(2)
        modes = (2 * (scores.square() / 3).log1p().sum(2) + log_slopes).argmin(1)
        return modes, scores[rows, modes], log_slopes[rows, modes]
