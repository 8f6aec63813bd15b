"""Mixture population Monte Carlo (Cappé, Douc, Guillin, Marin and Robert, 2008).

Weighted EM on a mixture's own draws maximises Σ w̄ log q, which lowers KL(p‖q).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.proposals.fitted_guide import FittedGuide
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.trials import LARGE_TRIAL_SIZE, TRIAL_SIZE, USABLE, Trial
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.pareto import smooth

MOST_REFITS, MOST_STALLS = 8, 2
PROGRESS = 0.05  # in merit, without which a refit has stalled
ADDED_COMPONENTS = (2, 3, 4, 6)  # by round


@dataclass
class Pilot(Trial):
    """A mixture, with its trial draws."""

    mixture: Mixture
    points: Tensor
    method: ClassVar[str] = "importance sampling"
    draws_per_ess: ClassVar[int] = 4

    def _draw(self, size: int) -> tuple[Tensor, Tensor]:
        points = self.mixture.sample(size)
        return points, self.density.raw_log_prob(points) - self.mixture.log_prob(points)

    def guide(self) -> Callable[..., Any]:
        return FittedGuide(self.density, self.mixture.undefended())

    def supersedes(self, other: Trial | None) -> bool:
        return (isinstance(other, Pilot) and other.mixture is self.mixture) or self.beats(other)

    def __str__(self) -> str:
        count = len(self.mixture.weights)
        return f"{count} component{'s' * (count > 1)}, {super().__str__()}"


def try_out(density: FlatDensity, mixture: Mixture, budget: Budget, size: int = TRIAL_SIZE) -> Pilot:
    points = mixture.sample(budget.trial_size(size))
    return Pilot(density, density.log_prob(points) - mixture.log_prob(points), mixture, points)


def confirmed(pilot: Pilot, budget: Budget) -> Pilot:
    """A promising pilot tried again on more draws: the best of several is flattered, and its k is noisy."""
    is_clear = pilot.ess_fraction < USABLE or (pilot.is_good and pilot.pareto_k < 0) or pilot.is_large
    if is_clear or not budget.may_adapt():
        return pilot
    return try_out(pilot.density, pilot.mixture, budget, LARGE_TRIAL_SIZE)


def confirm(search: Search) -> Iterator[Trial]:
    """The best pilot, on more draws."""
    assert isinstance(search.best, Pilot)
    yield confirmed(search.best, search.budget)


def match_moments(search: Search) -> Iterator[Trial]:
    """The latest pilot, refitted."""
    assert isinstance(search.latest, Pilot)
    yield from _refits(search.latest, search.budget, MOST_REFITS, TRIAL_SIZE)


def add_components(search: Search) -> Iterator[Trial]:
    """Grow the mixture along curved or skewed mass, which is affordable in a few dimensions only."""
    assert isinstance(pilot := search.best, Pilot)
    if not pilot.is_large:
        yield (pilot := try_out(pilot.density, pilot.mixture, search.budget, LARGE_TRIAL_SIZE))
    for count in ADDED_COMPONENTS:
        if (search.best or pilot).is_good or not pilot.ess_fraction or not search.budget.may_adapt():
            break
        grown = pilot.mixture.split(pilot.points, pilot.log_weights, count)
        grown = grown.refitted(pilot.points, smooth(pilot.log_weights)[0], steps=10)
        for trial in _refits(
            pilot := try_out(pilot.density, grown, search.budget, LARGE_TRIAL_SIZE),
            search.budget,
            2,
            LARGE_TRIAL_SIZE,
        ):
            pilot = trial if trial.beats(pilot) else pilot
            yield trial


def _refits(pilot: Pilot, budget: Budget, rounds: int, size: int) -> Iterator[Pilot]:
    """The pilot, and then refits to the weighted draws, until one is good or they stop improving."""
    yield pilot
    best, stalls = pilot, 0
    for _ in range(rounds):
        if best.is_good or stalls == MOST_STALLS or not pilot.ess_fraction or not budget.may_adapt():
            break
        refitted = pilot.mixture.refitted(pilot.points, smooth(pilot.log_weights)[0], steps=3)
        yield (pilot := try_out(pilot.density, refitted, budget, size))
        stalls = 0 if pilot.merit > best.merit + PROGRESS else stalls + 1
        best = pilot if pilot.beats(best) else best
