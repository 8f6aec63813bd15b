"""Climbing from cheap proposals to dear ones, only as far as a problem needs."""

from typing import NamedTuple

from torch import Tensor

from pyro_is.infer.adaptation import refinement
from pyro_is.infer.adaptation.annealing import Annealer
from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.modes import find_modes
from pyro_is.infer.adaptation.refinement import LARGE_PILOT_SIZE, PILOT_SIZE, Pilot, better, try_out
from pyro_is.infer.adaptation.straightening import straightened
from pyro_is.programs.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal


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
    densities = [centred]
    if centred.coordinates.hierarchical and not centred.discrete.table:
        densities.insert(0, centred.noncentred_twin())
    budget.densities += densities
    best, complete = None, False
    for density in densities:
        pilot, found_all = _fit_mixture(density, guide, budget)
        if pilot and (best is None or better(best, pilot) is pilot):
            best, complete = pilot, found_all
        if best and (best.ess_fraction > 0.1 or not budget.may_adapt()):
            break
    if best is None:
        return None
    best = _confirmed(best, budget)
    if best.density.dim > 1 and not (best.is_good and best.pareto_k < 0.15) and budget.may_adapt():
        best = _straighten(best, budget)
    if not best.is_good and best.density.dim <= refinement.MOST_SPLIT_DIM and budget.may_adapt():
        with budget.stage("Adding components") as outcome:
            best = refinement.add_components(best, budget)
            outcome.append(str(best))
    plain = Adapted(best, None, best.ess_fraction, complete)
    return (
        _anneal(plain, budget)
        if (not best.is_usable if anneal is None else anneal) and budget.may_adapt()
        else plain
    )


def _fit_mixture(density: FlatDensity, guide: Proposal, budget: Budget) -> tuple[Pilot | None, bool]:
    with budget.stage(
        "Finding modes" + (", non-centred" if density.coordinates.noncentred else "")
    ) as outcome:
        mixture, complete = find_modes(density, guide, budget)
        if mixture is None:
            return None, False
        pilot = try_out(density, mixture, budget)
        outcome.append(str(pilot))
    if pilot.ess_fraction < 0.05 and budget.may_adapt():
        with budget.stage("Following gradients") as outcome:
            moved = try_out(density, refinement.follow_gradients(density, mixture, budget), budget)
            pilot = moved if pilot.ess_fraction < 0.01 else better(pilot, moved)
            outcome.append(str(moved))
    if not pilot.is_good and pilot.ess_fraction * PILOT_SIZE > density.dim / 2 and budget.may_adapt():
        with budget.stage("Matching moments") as outcome:
            pilot = refinement.match_moments(pilot, budget, rounds=8)
            outcome.append(str(pilot))
    return pilot, complete


def _straighten(pilot: Pilot, budget: Budget) -> Pilot:
    best, stalls = pilot, 0
    with budget.stage("Learning a transport") as outcome:
        for trial in straightened(pilot, budget):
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
    if plain.pilot.ess_fraction < 0.05:
        with budget.stage("Refitting to annealed particles") as outcome:
            particles = Annealer(density, mixture).tune(budget, sweeps=24)
            if particles is None:
                return plain
            mixture = mixture.refitted(
                particles, particles.new_zeros(len(particles)), steps=8 if len(mixture.weights) > 1 else 2
            )
            outcome.append(str(try_out(density, mixture, budget)))
    with budget.stage("Tuning the annealing path") as outcome:
        annealer = Annealer(density, mixture)
        if annealer.tune(budget) is None:
            return plain
        ess_fraction, pareto_k = annealer.lengthen(budget)
        outcome.append(f"{len(annealer.rungs)} temperatures, ESS {ess_fraction:.1%}, Pareto k {pareto_k:.2f}")
    return plain._replace(annealer=annealer, ess_fraction=ess_fraction)
