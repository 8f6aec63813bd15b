"""Climbing from cheap proposals to dear ones, only as far as a problem needs."""

from typing import NamedTuple

from torch import Tensor

from pyro_is.infer.adaptation import refinement
from pyro_is.infer.adaptation.annealing import Annealer
from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.modes import find_modes
from pyro_is.infer.adaptation.refinement import LARGE_PILOT_SIZE, Pilot, better, try_out
from pyro_is.infer.adaptation.transport import Transport
from pyro_is.programs.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal
from pyro_is.weights.pareto import smooth


class Adapted(NamedTuple):
    """A frozen proposal: a mixture, and an annealer from it where the mixture alone falls short."""

    pilot: Pilot
    annealer: Annealer | None
    ess_fraction: float
    found_all_modes: bool

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        """Fresh points, and log weights that are NaN or +inf where the model's density is."""
        if self.annealer:
            return self.annealer.draw(size)
        points = self.pilot.mixture.sample(size)
        return points, self.pilot.density.raw_log_prob(points) - self.pilot.mixture.log_prob(points)


def adapt(centred: FlatDensity, guide: Proposal, budget: Budget, *, always_anneal: bool) -> Adapted | None:
    """Build a proposal; None if no point of positive density was found."""
    points = centred.starting_points(guide, 8)  # also shows which sites are hierarchical
    if centred.discrete.plate:
        centred.check_items(points.nan_to_num(0.0, 0.0, 0.0))
    densities = [centred]
    if centred.hierarchical and not centred.discrete.table:
        densities.insert(0, FlatDensity(centred.space, centred.discrete, frozenset(centred.hierarchical)))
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
    if not (best.is_good and best.pareto_k < 0) and budget.may_adapt():
        best = try_out(
            best.density, best.mixture, budget, LARGE_PILOT_SIZE
        )  # the best of several is flattered
    single = len(best.mixture.weights) == 1  # a transport ends in one component, which could lose a mode
    if (
        single
        and best.density.dim > 1
        and not best.is_good
        and (best.ess_fraction < 0.4 or best.pareto_k > 0.7)
    ):
        best = _straighten(best, budget)
    if not best.is_good and best.density.dim <= refinement.MOST_SPLIT_DIM and budget.may_adapt():
        with budget.stage("Adding components") as outcome:
            best = refinement.add_components(best, budget)
            outcome.append(str(best))
    plain = Adapted(best, None, best.ess_fraction, complete)
    return _anneal(plain, budget) if (always_anneal or not best.is_usable) and budget.may_adapt() else plain


def _fit_mixture(density: FlatDensity, guide: Proposal, budget: Budget) -> tuple[Pilot | None, bool]:
    with budget.stage("Finding modes" + (", non-centred" if density.noncentred else "")) as outcome:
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
    if not pilot.is_good and budget.may_adapt():
        with budget.stage("Matching moments") as outcome:
            pilot = refinement.match_moments(pilot, budget, rounds=8)
            outcome.append(str(pilot))
    return pilot, complete


def _straighten(pilot: Pilot, budget: Budget) -> Pilot:
    """Fit a transport to the pilot's draws, or to annealed particles while those have too little weight."""
    base, best = pilot.density, pilot
    scalars = [block.span.start for block in base.space.blocks.values() if block.shape.numel() == 1]
    for _ in range(5):
        if best.is_good or not budget.may_adapt():
            break
        with budget.stage("Learning a transport") as outcome:
            points, log_weights = pilot.points, pilot.log_weights
            if pilot.ess_fraction * len(points) > 40 * base.dim:
                log_weights = smooth(log_weights)[0]
            elif (particles := Annealer(pilot.density, pilot.mixture).tune(budget, sweeps=24)) is not None:
                points, log_weights = particles, particles.new_zeros(len(particles))
            else:
                break
            transport = Transport(pilot.density.transport(points)[0], log_weights, scalars)
            budget.densities.append(base.transported(transport))
            pilot = try_out(budget.densities[-1], transport.mixture, budget, LARGE_PILOT_SIZE)
            # Weights this poor cannot rank two proposals; the later one has seen more of the posterior.
            helped = pilot.ess_fraction > 1.5 * best.ess_fraction or best.ess_fraction < 0.02
            best = pilot if best.ess_fraction < 0.02 else better(best, pilot)
            outcome.append(str(pilot))
        if not helped:
            break
    return best


def _anneal(plain: Adapted, budget: Budget) -> Adapted:
    density, mixture = plain.pilot.density, plain.pilot.mixture
    if plain.pilot.ess_fraction < 0.05 and len(mixture.weights) > 1:
        with budget.stage("Refitting to annealed particles") as outcome:
            particles = Annealer(density, mixture).tune(budget, sweeps=24)
            if particles is None:
                return plain
            mixture = mixture.refitted(particles, particles.new_zeros(len(particles)), steps=8)
            outcome.append(str(try_out(density, mixture, budget)))
    with budget.stage("Tuning the annealing path") as outcome:
        annealer = Annealer(density, mixture)
        if annealer.tune(budget) is None:
            return plain
        ess_fraction, pareto_k = annealer.lengthen(budget)
        outcome.append(f"{len(annealer.rungs)} temperatures, ESS {ess_fraction:.1%}, Pareto k {pareto_k:.2f}")
    return plain._replace(annealer=annealer, ess_fraction=ess_fraction)
