"""The proposal for a joint density: a state, and then the continuous latents about their mode given it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.autoregression import Autoregression
from pyro_is.adaptation.discrete.joint_density import JointDensity
from pyro_is.adaptation.discrete.product_mixture import Bins, ProductMixture
from pyro_is.adaptation.discrete.state_laplace import Scales, scales_at, states_at_once
from pyro_is.adaptation.discrete.state_table import StateTable, distinct
from pyro_is.adaptation.fitting.trials import Trial
from pyro_is.adaptation.proposals.points import Batch, PointProposal
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.thresholds import LARGEST_DENSE, POOR
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import effective_sample_size, log_mean_weight, tempered

COMPONENTS = (1, 6, 32)
HELD_OUT = 4  # one state in so many
LEADING = 0.8  # the share of an autoregression that fits better than the mixture, whose tails are heavier


class Smooth(NamedTuple):
    """A fitted distribution on all states, as a sum of parts with their shares."""

    parts: list[tuple[float, ProductMixture | Autoregression]]

    @staticmethod
    def fitted(density: JointDensity, states: Tensor, counts: Tensor) -> "Smooth":
        """The family and the number of components that best predict states held out of the fit."""
        bins, is_held = (
            Bins.around(states, density.lower, density.upper),
            torch.rand_like(counts) < 1 / HELD_OUT,
        )
        is_held[counts.argmax()] = False

        def merged(rows: Tensor) -> tuple[Tensor, Tensor]:
            first, places = distinct(states[rows])
            return states[rows][first], places.bincount(counts[rows])

        def score(family: ProductMixture | Autoregression) -> float:
            return float(counts[is_held] @ family.log_prob(states[is_held])) if is_held.any() else 0.0

        known = merged(~is_held)
        mixture = max((ProductMixture.fitted(bins, *known, count) for count in COMPONENTS), key=score)
        if 1 < states.shape[1] <= LARGEST_DENSE:
            regression = Autoregression.fitted(*known, density.lower, density.upper)
            if score(regression) > score(mixture):
                return Smooth([(LEADING, regression), (1 - LEADING, mixture)])
        return Smooth([(1.0, mixture)])


class _Noise(Mixture):
    """For whitened coordinates, most of which may be exactly normal."""

    @property
    def df(self) -> float:
        return 6 + self.dim


@dataclass(frozen=True)
class StateProposal(PointProposal):
    """States come from the `table`, or with probability `1 - share` from `smooth`.

    The continuous latents are their mode plus their scales times `noise`, which all states have in common.
    """

    density: JointDensity
    table: StateTable
    share: float = 1.0
    smooth: Smooth | None = None
    noise: Mixture | None = None
    is_exhaustive: bool = False  # whether the table holds every state with mass

    def __post_init__(self) -> None:
        if self.noise is None and (dim := self.density.free):
            like = self.table.locs
            noise = _Noise(like.new_ones(1), like.new_zeros(1, dim), torch.eye(dim).to(like)[None])
            object.__setattr__(self, "noise", noise)

    @cached_property
    def _shares(self) -> Tensor:
        return self.table.shares()

    def sample_states(self, size: int) -> Tensor:
        levels = self._shares.new_empty(size).uniform_()
        rows = torch.searchsorted(self._shares.cumsum(0), levels).clamp(max=len(self._shares) - 1)
        states, kinds, start = self.table.states[rows], torch.rand_like(levels), self.share
        for share, family in self.smooth.parts if self.smooth else ():
            if (is_own := kinds >= start).any():
                states[is_own] = family.sample(int(is_own.sum()))
            start += share * (1 - self.share)
        return states

    def log_prob_of_states(self, states: Tensor) -> Tensor:
        rows, is_known = self.table.find(states)
        terms = [(self.share * self._shares[rows] * is_known).log()]
        for share, family in self.smooth.parts if self.smooth else ():
            terms.append(math.log(share * (1 - self.share)) + family.log_prob(states))
        return torch.stack(terms).logsumexp(0)

    def draw(self, size: int) -> Batch:
        batch = self._completed(size)[0]
        if self.is_exhaustive and self.noise is None:  # the table's total is the evidence
            total = self.table.log_masses.logsumexp(0)
            return batch._replace(log_weights=batch.log_weights - log_mean_weight(batch.log_weights) + total)
        return batch

    def tried(self, size: int) -> Trial[Any]:
        """The trial's draws are the noise."""
        batch, white = self._completed(size)
        return Trial.of(self, white, defined(batch.log_weights))

    def __str__(self) -> str:
        count = len(self.table.keys)
        return f"{count:,} state{'s' * (count != 1)} in the table"

    def _completed(self, size: int) -> tuple[Batch, Tensor]:
        drawn = self.table.fitted(self.density, self.sample_states(size))
        log_probs = self.log_prob_of_states(drawn.states)
        if self.noise is None:
            return Batch(drawn.states, drawn.log_masses, drawn.log_masses - log_probs), drawn.locs
        white = self.noise.sample(len(log_probs))
        points, log_probs = drawn.locs.clone(), log_probs + self.noise.log_prob(white)
        for rows, scales in self._scales(drawn):
            points[rows] += scales.coloured(white[rows])
            log_probs[rows] -= scales.log_determinant
        points = torch.cat([points, drawn.states], 1)
        heights = self.density.raw_log_prob(points)
        return Batch(points, heights, heights - log_probs), white

    def log_prob_given_states(self, points: Tensor) -> Tensor:
        """The log density of the continuous coordinates."""
        assert self.noise is not None
        free, log_probs = self.density.free, torch.empty_like(points[:, 0])
        found = self.table.fitted(self.density, points[:, free:])
        for rows, scales in self._scales(found):
            white = scales.whitened(points[rows, :free] - found.locs[rows])
            log_probs[rows] = self.noise.log_prob(white) - scales.log_determinant
        return log_probs

    def with_noise_like(self, white: Tensor, log_weights: Tensor) -> "StateProposal":
        """With each coordinate's shift and any widening, as far as they stand out of their own error."""
        assert self.noise is not None
        log_weights = tempered(log_weights, POOR)
        weights, error = log_weights.softmax(0), 2 / effective_sample_size(log_weights).sqrt()
        loc = weights @ white
        log_scale = (weights @ (white - loc).square()).log() / 2
        loc, scale = loc * (loc.abs() > error), (log_scale * (log_scale > error)).exp()
        return replace(self, noise=replace(self.noise, locs=loc[None], factors=scale.diag()[None]))

    def _scales(self, found: StateTable) -> Iterator[tuple[Tensor, Scales]]:
        """The scales of some rows at a time, computed once for each distinct state."""
        (first, places), size = distinct(found.states), states_at_once(self.density)
        for index, part in enumerate(first.split(size)):
            scales = scales_at(self.density, found.locs[part], found.states[part])[2]
            for rows in (places // size == index).nonzero()[:, 0].split(size):
                yield rows, scales.select(places[rows] % size)
