"""Proposals for the points of a density, from which a result can be drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from pyro_is.adaptation.checks import Check
from pyro_is.adaptation.fitting.trials import Trial
from pyro_is.adaptation.maps.bijections import IDENTITY, Map
from pyro_is.adaptation.problem import work_of
from pyro_is.adaptation.proposals.fitted_guide import FittedGuide
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.arrays import defined


class Batch(NamedTuple):
    """Points with their log densities and log weights, which are NaN or +inf where the model's density is."""

    points: Tensor
    log_probs: Tensor
    log_weights: Tensor


@dataclass(frozen=True)
class PointProposal:
    """A result has `draws_per_ess` draws for each unit of ESS that was asked for, to judge their tail by."""

    density: FlatDensity
    draws_per_ess: ClassVar[int] = 2

    def draw(self, size: int) -> Batch:
        raise NotImplementedError

    def tried(self, size: int) -> Trial[Any]:
        batch = self.draw(size)
        return Trial.of(self, batch.points, defined(batch.log_weights))

    @property
    def evaluations(self) -> float:
        """Of the density, for one draw."""
        return 1

    @property
    def work(self) -> float:
        return self.evaluations * work_of(self.density)

    def guide(self, moments: Callable[[], Any]) -> Callable[..., Any] | None:
        """The proposal as a Pyro guide if it has a density, or else the guide with the draws' `moments`."""
        return moments()

    def checks_if_short(self, log_weights: Tensor) -> list[Check]:
        """For final draws that fell short of their ESS."""
        return []


@dataclass(frozen=True)
class MixtureProposal(PointProposal):
    """Scores from a mixture, which `map` takes to points. A trial's draws are the scores."""

    mixture: Mixture
    map: Map = IDENTITY
    draws_per_ess: ClassVar[int] = 4

    def draw(self, size: int) -> Batch:
        return self._weighed(self.mixture.sample(size))

    def tried(self, size: int) -> Trial[Any]:
        scores = self.mixture.sample(size)
        return Trial.of(self, scores, defined(self._weighed(scores).log_weights))

    def log_prob(self, points: Tensor) -> Tensor:
        scores, log_jacobian = self.map.forward(points)
        return (self.mixture.log_prob(scores) - log_jacobian).nan_to_num(-math.inf, neginf=-math.inf)

    def with_mixture(self, mixture: Mixture) -> "MixtureProposal":
        return replace(self, mixture=mixture)

    def guide(self, moments: Callable[[], Any]) -> Callable[..., Any] | None:
        return FittedGuide(self.density, self.mixture.undefended(), self.map.inverse)

    def _weighed(self, scores: Tensor) -> Batch:
        points, log_jacobian = self.map.inverse(scores)
        log_probs = self.density.raw_log_prob(points)
        return Batch(points, log_probs, log_probs + log_jacobian - self.mixture.log_prob(scores))

    def __str__(self) -> str:
        count = len(self.mixture.weights)
        return f"{count} component{'s' * (count > 1)}"
