"""Weighing the tempered particles against the fitted proposal, and mending it where it lacks them."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.conditional_laplace import far_apart
from pyro_is.adaptation.proposals.student_mixture import Mixture, floored
from pyro_is.adaptation.proposals.transport import Transport
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.population_monte_carlo import Pilot, try_out
from pyro_is.adaptation.trials import LARGE_TRIAL_SIZE, UNREACHED, Trial
from pyro_is.weights.ess import log_mean_weight, tempered
from pyro_is.weights.pareto import smooth

MOST_ADDED, ROUNDS = 6, 3
MISSED = 0.003  # the share of the mass in such places from which the first proposal is wrong


@dataclass
class Mended(Pilot):
    """A pilot that reaches mass which its forerunner lacked, and so replaces it whatever their ESSs."""

    def supersedes(self, other: Trial | None) -> bool:
        return not isinstance(other, Mended) or self.beats(other)


def unreached_particles(search: Search) -> Tensor | None:
    """The particles at which the best pilot's weight would be huge, in the pilot's coordinates."""
    pilot = search.best
    if (
        not isinstance(pilot, Pilot)
        or (found := search.particles.get(pilot.density.coordinates.noncentred)) is None
    ):
        return None
    points, log_probs = found.points, found.log_probs
    if isinstance(transport := pilot.density.transport, Transport):
        points = transport.inverse(points)
        log_probs = log_probs + transport(points)[1]
    excess = log_probs - pilot.mixture.log_prob(points) - log_mean_weight(pilot.log_weights)
    return points[excess > UNREACHED] if (excess > UNREACHED).any() else None


def mend(search: Search) -> Iterator[Trial]:
    """Add components at the unreached particles, and keep them if they turn out to hold mass."""
    assert isinstance(pilot := search.best, Pilot) and (points := unreached_particles(search)) is not None
    old, budget = pilot.mixture, search.budget
    locs = points[far_apart(points, MOST_ADDED)]
    factors = old.factors[old.responsibilities(locs).argmax(0)]
    mixture = old.joined(Mixture(floored(torch.ones_like(locs[:, 0])), locs, factors))
    is_missed = False
    for _ in range(ROUNDS):
        trial = try_out(pilot.density, mixture, budget, LARGE_TRIAL_SIZE)
        old_weights = trial.log_weights + mixture.log_prob(trial.points) - old.log_prob(trial.points)
        unreached = old_weights - log_mean_weight(pilot.log_weights) > UNREACHED
        is_missed = is_missed or bool(trial.log_weights.softmax(0)[unreached].sum() > MISSED)
        yield Mended(trial.density, trial.log_weights, mixture, trial.points) if is_missed else trial
        if not is_missed or trial.is_good or not budget.may_adapt():
            break
        mixture = mixture.refitted(trial.points, tempered(smooth(trial.log_weights)[0], 0.02), steps=5)
