"""An event's mass, for a model that is a smooth density on one vector."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.curvature import covariance_factor, curvature, scale_factors
from pyro_is.adaptation.ladder import ANNEALING, adapt, take
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.stages.annealing import AnnealedTrial
from pyro_is.batching.batched import Batched
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.infer.rare.levels import climb_levels
from pyro_is.infer.rare.normal_scores import NormalScores
from pyro_is.infer.rare.regions import fit_regions
from pyro_is.infer.rare.scouts import scouts, with_missed_regions
from pyro_is.programs.audit import Witness, audit, telling_rows
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import kept_values
from pyro_is.weights.arrays import defined
from pyro_is.weights.resampling import resample_indices

PARTICLES = 4000
LARGEST_DENSE = 1500  # dimensions; an event's regions need dense matrices in any case
Score = Callable[[dict[str, Tensor]], Tensor]


class Frozen(NamedTuple):
    """A frozen proposal: `draw(size)` gives fresh log weights, whose mean estimates some mass."""

    draw: Callable[[int], Tensor]
    ess_fraction: float
    checks: Tensor | None = None  # log weights at independent draws of the normalised integrand
    problems: tuple[str, ...] = ()


class Search(NamedTuple):
    """Proposals for disjoint parts of an event, none if it was not reached, and one for the evidence."""

    parts: list[Frozen]
    evidence: Frozen | None
    levels: list[float]
    log_bound: float  # roughly, the log probability of the last level


def search_smooth(
    density: FlatDensity, score: Score, threshold: float, has_data: bool, budget: Budget
) -> Search:
    """Raises `StructureVaries` where this method does not apply."""
    if (
        any(site.is_latent and site.is_discrete for site in density.space.prototype.values())
        or not density.dim
    ):
        raise StructureVaries
    density, points, evidence = _posterior(density, budget) if has_data else _prior(density, budget)
    with budget.stage("Raising the level") as outcome:
        if has_data:
            centre = points.mean(0)
            factor = covariance_factor(points)
        else:
            centre = points.median(0).values
            factor = _prior_factor(density, centre, points)
        normal = NormalScores(density, centre, factor, points)
        scores = _scorer(density, score, points[:2])

        def evaluate(z: Tensor) -> tuple[Tensor, Tensor]:
            x, log_jacobian = normal(z)
            return defined(density.log_prob(x) + log_jacobian), scores(x).nan_to_num(
                -math.inf, math.inf, -math.inf
            )

        particles, levels, log_bound = climb_levels(evaluate, normal.inverse(points), threshold, budget)
        outcome.append(f"{len(levels)} levels")
    problems = _audit(density, normal(particles.points)[0], particles.log_probs)
    if not levels or levels[-1] < threshold:
        return Search([], evidence, levels, log_bound)

    def weigh(mixture: Mixture, size: int) -> tuple[Tensor, Tensor]:
        z = mixture.sample(size)
        log_probs, found = evaluate(z)
        log_weights, hits = torch.full_like(log_probs, -math.inf), found >= threshold
        log_weights[hits] = log_probs[hits] - mixture.log_prob(z[hits])
        return z, log_weights

    with budget.stage("Fitting the event's regions") as outcome:
        gradients = partial(_gradients, lambda z: scores(normal(z)[0]))
        mixture, ess_fraction = fit_regions(particles, gradients(particles.points), weigh, budget)
        outcome.append(f"{len(mixture.weights)} regions, ESS {ess_fraction:.1%}")
    with budget.stage("Second opinion") as outcome:
        search = partial(scouts, evaluate, particles.points, threshold)
        mixture, ess_fraction, doubts = with_missed_regions(mixture, search, gradients, weigh, budget)
        outcome.append(f"{len(mixture.weights)} regions, ESS {ess_fraction:.1%}")
    checks = particles.log_probs - mixture.log_prob(particles.points)
    return Search(
        [Frozen(lambda size: weigh(mixture, size)[1], ess_fraction, checks, problems + doubts)],
        evidence,
        levels,
        log_bound,
    )


def _audit(density: FlatDensity, points: Tensor, log_probs: Tensor) -> tuple[str, ...]:
    """At a few points of the last level."""
    if not (rows := telling_rows(log_probs)):
        return ()
    space, (samples, log_target) = density.space, density.site_values(points[rows])
    witnesses = [
        Witness({name: x[row] for name, x in samples.items()}, float(log_target[row]))
        for row in range(len(rows))
    ]
    looped = density.batched.looped
    return tuple(audit(space.target, space.args, space.kwargs, witnesses, looped=looped, widened=True))


def _scorer(density: FlatDensity, score: Score, points: Tensor) -> Callable[[Tensor], Tensor]:
    """A score that cannot be batched runs in a loop of its own, which spares the model."""
    alone = Batched(lambda draw: {"": score(draw)}, "The score")
    alone.settle(density.site_values(points)[0], len(points))
    if alone.looped:
        return lambda points: alone(density.site_values(points)[0]).values[""]
    return density.function_of_sites(lambda sites: score(kept_values(sites)))


def _prior(density: FlatDensity, budget: Budget) -> tuple[FlatDensity, Tensor, None]:
    density.coordinates.starting_points(Proposal(), 2)  # shows which sites are hierarchical
    density = density.noncentred_twin()
    budget.densities.append(density)
    points = density.coordinates.starting_points(Proposal(), PARTICLES)
    return density, points[points.isfinite().all(1)], None


def _prior_factor(density: FlatDensity, centre: Tensor, points: Tensor) -> Tensor:
    """From the Hessian, whose correlations are exactly zero for independent latents; scaled to the draws."""
    factor = scale_factors(curvature(density, centre[None])[2])[0]
    white = torch.linalg.solve_triangular(factor.T, points - centre, upper=True, left=False)
    return factor * (1.5 * white.abs().median(0).values).clamp(min=1e-300)


def _posterior(density: FlatDensity, budget: Budget) -> tuple[FlatDensity, Tensor, Frozen]:
    search = adapt(density, Proposal(), budget, LARGEST_DENSE)
    if search.is_smooth and search.best and not search.best.is_usable:
        take(ANNEALING, search)
    if (best := search.best) is None:
        raise StructureVaries
    points, log_weights = best.draw(PARTICLES // 2 if isinstance(best, AnnealedTrial) else 5 * PARTICLES)
    points = points[resample_indices(defined(log_weights), PARTICLES)]
    evidence = Frozen(
        lambda size: defined(best.draw(size)[1]), best.ess_fraction, None, search.problems(best.density)
    )
    return best.density, points, evidence


def _gradients(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Zero where there are none."""
    with torch.enable_grad():
        leaf = points.detach().requires_grad_()
        try:
            return torch.autograd.grad(function(leaf).sum(), leaf, materialize_grads=True)[0]
        except RuntimeError:
            return torch.zeros_like(points)
