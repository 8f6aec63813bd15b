"""Mixture population Monte Carlo (Cappé, Douc, Guillin, Marin and Robert, 2008).

Weighted EM on a mixture's own draws maximises Σ w̄ log q, which lowers KL(p‖q).
"""

import math
from typing import NamedTuple

from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.pareto import smooth

PILOT_SIZE = 2000
LARGE_PILOT_SIZE = 10_000
MOST_SPLIT_DIM = 30


class Pilot(NamedTuple):
    """A proposal with trial draws. They steer adaptation, and never reach a result."""

    density: FlatDensity
    mixture: Mixture
    points: Tensor
    log_weights: Tensor
    ess_fraction: float
    pareto_k: float

    @property
    def is_good(self) -> bool:
        """A larger trial pins Pareto k down better, and so needs less of a margin."""
        return self.ess_fraction > 0.25 and self.pareto_k < (0.3 if len(self.points) <= PILOT_SIZE else 0.35)

    @property
    def is_usable(self) -> bool:
        return self.ess_fraction > 0.1 and self.pareto_k < 0.4

    @property
    def merit(self) -> float:
        return merit(self.ess_fraction, self.pareto_k)

    def __str__(self) -> str:
        count = len(self.mixture.weights)
        return (
            f"{count} component{'s' * (count > 1)}, ESS {self.ess_fraction:.1%}, Pareto k {self.pareto_k:.2f}"
        )


def merit(ess_fraction: float, pareto_k: float) -> float:
    return math.log(ess_fraction + 1e-9) - 2 * min(max(pareto_k, 0.2), 1.0)


def better(first: Pilot, second: Pilot) -> Pilot:
    return second if second.merit > first.merit else first


def judge(log_weights: Tensor) -> tuple[float, float]:
    """The ESS fraction and Pareto k of trial weights, at their worst where they are undefined."""
    if not log_weights.isfinite().any():
        return 0.0, math.inf
    k = smooth(log_weights)[1]
    return float(effective_sample_size(log_weights)) / len(log_weights), math.inf if math.isnan(k) else k


def try_out(density: FlatDensity, mixture: Mixture, budget: Budget, size: int = PILOT_SIZE) -> Pilot:
    points = mixture.sample(budget.trial_size(size))
    log_weights = density.log_prob(points) - mixture.log_prob(points)
    return Pilot(density, mixture, points, log_weights, *judge(log_weights))


def refit_to_weights(pilot: Pilot, budget: Budget, rounds: int, size: int = PILOT_SIZE) -> Pilot:
    """Refit to the weighted draws until the proposal is good or stops improving."""
    best, stalls = pilot, 0
    for _ in range(rounds):
        if best.is_good or stalls == 2 or not pilot.ess_fraction or not budget.may_adapt():
            break
        refitted = pilot.mixture.refitted(pilot.points, smooth(pilot.log_weights)[0], steps=3)
        pilot = try_out(pilot.density, refitted, budget, size)
        stalls = 0 if pilot.merit > best.merit + 0.05 else stalls + 1
        best = better(best, pilot)
    return best


def add_components(pilot: Pilot, budget: Budget) -> Pilot:
    """Grow the mixture along curved or skewed mass, which is affordable in a few dimensions only."""
    size = LARGE_PILOT_SIZE
    if len(pilot.points) <= PILOT_SIZE:
        pilot = try_out(pilot.density, pilot.mixture, budget, size)
    best = pilot
    for count in (2, 3, 4, 6):
        if best.is_good or not pilot.ess_fraction or not budget.may_adapt():
            break
        grown = pilot.mixture.split(pilot.points, pilot.log_weights, count)
        grown = grown.refitted(pilot.points, smooth(pilot.log_weights)[0], steps=10)
        pilot = refit_to_weights(try_out(pilot.density, grown, budget, size), budget, 2, size)
        best = better(best, pilot)
    return best
