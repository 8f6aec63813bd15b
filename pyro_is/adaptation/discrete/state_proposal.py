"""The proposal for a joint density: a state, and then the continuous latents about their mode given it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.autoregression import Autoregression
from pyro_is.adaptation.discrete.joint_density import JointDensity
from pyro_is.adaptation.discrete.product_mixture import Bins, ProductMixture
from pyro_is.adaptation.discrete.state_laplace import Scales, scales_at, states_at_once
from pyro_is.adaptation.discrete.state_table import StateTable, distinct
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.weights.ess import effective_sample_size, tempered

COMPONENTS = (1, 6, 32)
HELD_OUT = 4  # one state in so many
LEADING = 0.8  # the share of an autoregression that fits better than the mixture, whose tails are heavier
MOST_REGRESSED = 400  # elements
JITTER_SHAPE = 6  # it costs a seventh of the ESS


def jittered(log_weights: Tensor) -> Tensor:
    """The weights times independent Gamma factors with mean one, which leaves them proper.

    A table's weights nearly tie, and beside them a few harmless ones would pass for a heavy tail.
    """
    return log_weights + log_weights.new_empty(JITTER_SHAPE, len(log_weights)).exponential_().mean(0).log()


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
        if 1 < states.shape[1] <= MOST_REGRESSED:
            regression = Autoregression.fitted(*known, density.lower, density.upper)
            if score(regression) > score(mixture):
                return Smooth([(LEADING, regression), (1 - LEADING, mixture)])
        return Smooth([(1.0, mixture)])


class _Noise(Mixture):
    """For whitened coordinates, most of which may be exactly normal."""

    @property
    def df(self) -> float:
        return 6 + self.dim


@dataclass
class StateProposal:
    """States come from the `table`, or with probability `1 - share` from `smooth`.

    The continuous latents are their mode plus their scales times `noise`, which all states have in common.
    """

    density: JointDensity
    table: StateTable
    share: float = 1.0
    smooth: Smooth | None = None
    noise: Mixture | None = None

    def __post_init__(self) -> None:
        if self.noise is None and (dim := self.density.free):
            like = self.table.locs
            self.noise = _Noise(like.new_ones(1), like.new_zeros(1, dim), torch.eye(dim).to(like)[None])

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

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        """Fresh points and their log weights."""
        return self.completed(self.table.fitted(self.density, self.sample_states(size)))[:2]

    def completed(self, drawn: StateTable) -> tuple[Tensor, Tensor, Tensor]:
        """Points for states that were drawn, their log weights, and the noise in them."""
        log_probs = self.log_prob_of_states(drawn.states)
        if self.noise is None:
            return drawn.states, drawn.log_masses - log_probs, drawn.locs
        white = self.noise.sample(len(log_probs))
        points, log_probs = drawn.locs.clone(), log_probs + self.noise.log_prob(white)
        for rows, scales in self._scales(drawn):
            points[rows] += scales.coloured(white[rows])
            log_probs[rows] -= scales.log_determinant
        points = torch.cat([points, drawn.states], 1)
        return points, self.density.raw_log_prob(points) - log_probs, white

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
        log_weights = tempered(log_weights, 0.05)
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
