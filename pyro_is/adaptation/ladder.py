"""Climbing from cheap proposals to costly ones, only as far as a problem needs."""

import math
from typing import NamedTuple

from torch import Tensor

from pyro_is.adaptation.budget import ADAPTING, Budget
from pyro_is.adaptation.stages import population_monte_carlo as pmc
from pyro_is.adaptation.stages.annealing import Annealer
from pyro_is.adaptation.stages.mode_search import MATERIAL, find_modes
from pyro_is.adaptation.stages.natural_gradient import follow_gradients, with_funnels
from pyro_is.adaptation.stages.particle_fit import explore
from pyro_is.adaptation.stages.population_monte_carlo import (
    LARGE_PILOT_SIZE,
    PILOT_SIZE,
    Pilot,
    better,
    try_out,
)
from pyro_is.adaptation.stages.tempered_em import follow_weights, has_true_gradient
from pyro_is.adaptation.stages.transport_fit import transport_pilots
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal
from pyro_is.weights.ess import log_mean_weight

THOROUGH = 8  # times as many starts as the first search for modes has
LARGEST_THOROUGH = 1500  # dimensions; towards these the starts' Hessians outgrow the memory


class Adapted(NamedTuple):
    """A frozen proposal: a mixture, and an annealer from it where the mixture alone falls short."""

    pilot: Pilot
    annealer: Annealer | None
    ess_fraction: float
    found_all_modes: bool

    @property
    def problems(self) -> tuple[str, ...]:
        if self.found_all_modes:
            return ()
        return (
            "The search for modes ended before it was complete, so some may be missing. Allow a larger "
            "budget, or remove symmetries from the model.",
        )

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        """Fresh points, and log weights that are NaN or +inf where the model's density is."""
        if self.annealer:
            return self.annealer.draw(size)
        points = self.pilot.mixture.sample(size)
        return points, self.pilot.density.raw_log_prob(points) - self.pilot.mixture.log_prob(points)


def adapt(
    centred: FlatDensity, guide: Proposal, budget: Budget, *, anneal: bool | None = None
) -> Adapted | None:
    """Build a proposal, by default annealed only if need be. None if no point has any density."""
    points = centred.coordinates.starting_points(guide, 8)  # also shows which sites are hierarchical
    centred.prepare(points)
    densities, is_smooth = [centred], has_true_gradient(centred, points)
    if centred.coordinates.hierarchical and not centred.discrete.table:
        densities.insert(0, centred.noncentred_twin())
    budget.densities += densities
    best, complete = None, False
    for density in densities:
        pilot, found_all = _fit_mixture(density, guide, budget, is_smooth)
        if pilot and (best is None or better(best, pilot) is pilot):
            best, complete = pilot, found_all
        if best and (best.ess_fraction > 0.1 or not budget.may_adapt()):
            break
    if best is None:
        return None
    best = untransported = _confirmed(best, budget)
    if (
        is_smooth
        and best.density.dim > 1
        and not (best.is_good and best.pareto_k < 0.15)
        and budget.may_adapt()
    ):
        best = _fit_transport(best, budget)
    if not best.is_good and best.density.dim <= pmc.MOST_SPLIT_DIM and budget.may_adapt():
        with budget.stage("Adding components") as outcome:
            best = pmc.add_components(best, budget)
            outcome.append(str(best))
    if is_smooth and best.ess_fraction < 0.05 and anneal is not False and budget.may_adapt():
        untransported = _with_further_modes(untransported, guide, budget)
        with budget.stage("Exploring with particles") as outcome, budget.until(0.35):
            best = _confirmed(explore(untransported, budget) or best, budget)
            outcome.append(str(best))
    plain = Adapted(best, None, best.ess_fraction, complete)
    return (
        _anneal(plain, budget)
        if (not best.is_usable if anneal is None else anneal) and budget.may_adapt()
        else plain
    )


def _fit_mixture(
    density: FlatDensity, guide: Proposal, budget: Budget, is_smooth: bool
) -> tuple[Pilot | None, bool]:
    name = "Finding modes, non-centred" if density.coordinates.noncentred else "Finding modes"
    with budget.stage(name) as outcome:
        modes, complete = find_modes(density, guide, budget)
        if modes is None:
            return None, False
        mixture = with_funnels(density, modes, budget).as_mixture()
        pilot = try_out(density, mixture, budget)
        outcome.append(str(pilot))
    if pilot.ess_fraction < 0.05 and not is_smooth and budget.may_adapt():
        with budget.stage("Following weights, without gradients") as outcome:
            pilot = follow_weights(density, mixture, guide, budget)
            complete = budget.may_adapt()  # Newton's starts never met, which here says nothing
            outcome.append(str(pilot))
    elif pilot.ess_fraction < 0.05 and budget.may_adapt():
        with budget.stage("Following gradients") as outcome:
            moved = try_out(density, follow_gradients(density, mixture, budget), budget)
            pilot = moved if pilot.ess_fraction < 0.01 else better(pilot, moved)
            outcome.append(str(moved))
    if not pilot.is_good and pilot.ess_fraction * PILOT_SIZE > density.dim / 2 and budget.may_adapt():
        with budget.stage("Matching moments") as outcome:
            pilot = pmc.refit_to_weights(pilot, budget, rounds=8)
            outcome.append(str(pilot))
    return pilot, complete


def _with_further_modes(pilot: Pilot, guide: Proposal, budget: Budget) -> Pilot:
    """Search again from many more starts, which costs little beside the annealing that lies ahead."""
    density, mixture = pilot.density, pilot.mixture
    with budget.stage("Finding further modes") as outcome, budget.until(0.2):
        effort = min(THOROUGH, LARGEST_THOROUGH**2 // density.dim**2)
        if effort > 1 and budget.may_adapt() and (modes := find_modes(density, guide, budget, effort)[0]):
            modes = with_funnels(density, modes, budget)
            log_evidence = log_mean_weight(pilot.log_weights) - density.dim / 2 * math.log(2 * math.pi)
            heavy = modes.log_masses > log_evidence - MATERIAL
            new = heavy & (modes.hits > 0) & ~mixture.holds(modes.points)
            if new.any():
                pilot = try_out(density, mixture.joined(modes.select(new).as_mixture()), budget)
        outcome.append(str(pilot))
    return pilot


def _fit_transport(pilot: Pilot, budget: Budget) -> Pilot:
    best, stalls = pilot, 0
    with (
        budget.stage("Learning a transport") as outcome,
        budget.until(ADAPTING if pilot.ess_fraction > 0.05 else 0.15),
    ):
        for trial in transport_pilots(pilot, budget):
            trial = _confirmed(trial, budget)
            # Weights this poor cannot rank two proposals; the later one has seen more of the posterior.
            stalls += best.ess_fraction > 0.05 and trial.ess_fraction < 1.2 * best.ess_fraction
            best = trial if best.ess_fraction < 0.03 else better(best, trial)
            if best.is_good or stalls == 2 or not budget.may_adapt():
                break
        outcome.append(str(best))
    return best


def _confirmed(pilot: Pilot, budget: Budget) -> Pilot:
    """A promising pilot tried again on more draws: the best of several is flattered, and its k is noisy."""
    clear = pilot.ess_fraction < 0.1 or (pilot.is_good and pilot.pareto_k < 0)
    if clear or len(pilot.points) > PILOT_SIZE or not budget.may_adapt():
        return pilot
    return try_out(pilot.density, pilot.mixture, budget, LARGE_PILOT_SIZE)


def _anneal(plain: Adapted, budget: Budget) -> Adapted:
    density, mixture = plain.pilot.density, plain.pilot.mixture
    with budget.stage("Tuning the annealing path") as outcome:
        annealer = Annealer(density, mixture)
        if annealer.tune(budget) is None:
            return plain
        ess_fraction, pareto_k = annealer.lengthen(budget)
        outcome.append(f"{len(annealer.rungs)} temperatures, ESS {ess_fraction:.1%}, Pareto k {pareto_k:.2f}")
    return plain._replace(annealer=annealer, ess_fraction=ess_fraction)
