"""Each point's likelihood given the others that share its continuous latents, with those integrated out.

Where few points share an effect, leaving one out widens the effect's posterior, and the plain ratios have a
heavy tail. Their mean over a weighted sample of the effect, in which the posterior draw takes the place of
one fresh draw, has the same expectation and a light tail.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from pyro_is.seeding import seeded
from pyro_is.weights.arrays import defined
from pyro_is.workflow.draws.replaying import Draw
from pyro_is.workflow.validation.integration import FREE, Integral, Weighed


class SharedEffects:
    """Serves as an `Integral` whose `units` are points. Those of `clusters` are the points that share."""

    is_exact = False

    def __init__(self, clusters: Integral) -> None:
        self._clusters, self.sites, self.dim = clusters, clusters.sites, clusters.dim
        self.units, self._cluster_of = clusters.own_points, clusters.unit_of_own_points
        self.noise = torch.full_like(self.units, math.inf, dtype=torch.float64)  # more effort may always help
        self._terms = {x: clusters.replay.batched(partial(self._at_given, x)) for x in (False, True)}
        self._effort, self._last = 1, dict[tuple[int, int], list[Weighed]]()

    def integrals(self, rows: Tensor, effort: int) -> Tensor:
        """The log likelihood of each point, `(2, draws, points)`: given the others, and at the draw."""
        self._effort = effort
        whole = rest = self.noise.new_full((len(rows), len(self.units)), -math.inf)
        for log_weight, without, found in self._weighed(rows, False):
            whole, rest, own = whole.logaddexp(log_weight), rest.logaddexp(without), found["own"]
        return torch.stack([whole - rest, own])

    def predictive(self, rows: Tensor) -> Tensor:
        """That of `Points` at each draw, given the other points."""
        rest = self.noise.new_full((len(rows), len(self.units)), -math.inf)
        mean = self.noise.new_zeros(len(rows), 2, len(self.units))
        for _, without, found in self._weighed(rows, True):
            rest = rest.logaddexp(without)
            share = (without - rest).exp()[:, None]
            mean = torch.where(share > 0, mean + share * (found["predictive"][..., self.units] - mean), mean)
        return found["predictive"].index_copy(2, self.units, mean)

    def _weighed(self, rows: Tensor, predictive: bool) -> Iterator[tuple[Tensor, Tensor, dict[str, Tensor]]]:
        """For each value of the sample, the draw's own last: its log weight with each point and without."""
        draws, key = self._clusters.replay.at(rows), (int(rows[0]), self._effort)
        if key not in self._last:  # a prediction must be weighed by the sample that gave the ratio
            with seeded(int(rows[0])):
                self._last = {key: self._clusters.sample(draws, self._effort)[0]}
        for free, log_weight in self._last[key]:
            draws[FREE] = free
            found = self._terms[predictive](draws).values
            log_weight = log_weight[:, self._cluster_of]
            yield log_weight, defined(log_weight - found["own"]), found

    def _at_given(self, predictive: bool, draw: Draw) -> dict[str, Tensor]:
        sites, points = self._clusters.sites_at(draw)[0], self._clusters.points
        found = {"own": points.log_likelihoods(sites)[self.units]}
        return found | {"predictive": points.predictive(sites)} if predictive else found
