"""An event's mass, for a model that is a smooth density on one vector."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyro_is.adaptation.checks import Check, audited
from pyro_is.adaptation.fitting.smc import Levels, smc
from pyro_is.adaptation.geometry.curvature import covariance_factor, curvature, scale_factors
from pyro_is.adaptation.kernels.crank_nicolson import CrankNicolson, Scored
from pyro_is.adaptation.maps.bijections import Composed, Map, Pullback
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.adaptation.maps.margins import Margins, knots
from pyro_is.adaptation.methods import annealing, mixture
from pyro_is.adaptation.outcome import Outcome
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.thresholds import TRIAL_SIZE
from pyro_is.batching.batched import Batched
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.infer.fitting.parameters import gradients_of
from pyro_is.infer.rare.parts import Event, Part, Score
from pyro_is.infer.rare.regions import fit_regions
from pyro_is.infer.rare.widened_hits import with_missed_regions
from pyro_is.programs.audit import audit, telling_rows, witnesses_of
from pyro_is.programs.sites import kept_values
from pyro_is.runs.budget import Budget
from pyro_is.weights.arrays import defined
from pyro_is.weights.resampling import resample_indices

PARTICLES = 2 * TRIAL_SIZE
MOST_LEVELS = 120


def search_smooth(problem: Problem, score: Score, threshold: float, has_data: bool, budget: Budget) -> Event:
    """Raises `StructureVaries` where this method does not apply."""
    if problem.why_no_density or (problem.has_discrete_latents and _may_read_labels(problem, score)):
        raise StructureVaries
    evidence, checks = None, list[Check]()
    if has_data:
        density, points, map, outcome = _posterior(problem, budget)
        assert (fit := outcome.trial) is not None
        evidence, checks = (
            Part(lambda size: defined(fit.candidate.draw(size)[2]), fit.ess_fraction),
            [*outcome.checks],
        )
    else:
        density, points, map = _prior(problem)
    with budget.stage("Raising the level") as text:
        map, scores = _normal_scores(density, map, points), _scorer(density, score, points[:2])

        def at(z: Tensor) -> Scored:
            points, log_jacobian = map.inverse(z)
            found = scores(points).nan_to_num(-math.inf, math.inf, -math.inf)
            return Scored(z, defined(density.log_prob(points) + log_jacobian), found)

        start, path = at(map.forward(points)[0]), Levels(threshold)
        run = smc(start, path, CrankNicolson(at), budget, size=len(points), steps=MOST_LEVELS, settling=4)
        particles, levels = run.particles, list(dict.fromkeys(level for level, _ in run.schedule))
        text.append(f"{len(levels)} levels")
    checks += _audit(density, map.inverse(particles.points)[0], particles.log_probs)
    if not run.has_ended:
        return Event([], evidence, levels, run.log_ratio, tuple(checks))

    def in_event(z: Tensor) -> Tensor:
        _, log_probs, found = at(z)
        return log_probs.masked_fill(found < threshold, -math.inf)

    with budget.stage("Fitting the event's regions") as text:
        gradients = partial(_gradients, lambda z: scores(map.inverse(z)[0]))
        text.append(str(trial := fit_regions(in_event, particles, gradients(particles.points), budget)))
    trial, check = with_missed_regions(trial, gradients, budget)
    part = Part(
        lambda size: trial.candidate.weighed(size)[1], trial.ess_fraction, trial.candidate.at(particles)
    )
    return Event([part], evidence, levels, run.log_ratio, (*checks, check))


def _may_read_labels(problem: Problem, score: Score) -> bool:
    """Otherwise the discrete latents can stay summed out, as the event does not turn on them."""
    values = kept_values(problem.space.prototype)
    try:
        return not score({name: values[name] for name in problem.space.blocks}).equal(score(values))
    except Exception:  # any other error is raised again where the score has all the sites
        return True


def _normal_scores(density: FlatDensity, first: Map, draws: Tensor) -> Map:
    """`first`, and then each axis through the quantiles of the density along it, far into its tails.

    That is exact for independent latents of any family. An axis on which the draws show it to mislead is only
    scaled, and the weights make up for it.
    """
    white = first.forward(draws)[0]
    table = Margins.sliced(Pullback(density, first), white).table
    scores = Margins(table).forward(white)[0]
    fits = (scores.std(0).log().abs() < 0.3) & (scores.abs().amax(0) < 7) & (table.diff() > 0).all(1)
    plain = white.mean(0)[:, None] + white.std(0)[:, None].clamp(min=1e-12) * knots(table)
    return Composed((first, Margins(torch.where(fits[:, None], table, plain))))


def _audit(density: FlatDensity, points: Tensor, log_probs: Tensor) -> list[Check]:
    """At a few points of the last level."""
    if not (rows := telling_rows(log_probs)):
        return []
    density.check_structure(points, torch.zeros_like(log_probs))
    space, (samples, log_target) = density.space, density.site_values(points[rows])
    witnesses, looped = (
        witnesses_of(samples, torch.zeros_like(log_target), log_target),
        density.batched.looped,
    )
    return audited(audit(space.target, space.args, space.kwargs, witnesses, looped=looped, widened=True))


def _scorer(density: FlatDensity, score: Score, points: Tensor) -> Callable[[Tensor], Tensor]:
    """A score that cannot be batched runs in a loop of its own, which spares the model."""
    alone = Batched(lambda draw: {"": score(draw)}, "The score")
    alone.settle(density.site_values(points)[0], len(points))
    if alone.looped or density.discrete.table:
        return lambda points: alone(density.site_values(points)[0]).values[""]
    return density.function_of_sites(lambda sites: score(kept_values(sites)))


def _prior(problem: Problem) -> tuple[FlatDensity, Tensor, Map]:
    """With axes from the Hessian, whose correlations are exactly zero for independent latents."""
    assert isinstance(centred := problem.density, FlatDensity)
    centred.prepare(centred.coordinates.starting_points(problem.guide, 8))  # shows the hierarchical sites
    if (density := centred.noncentred_twin()) is not centred:
        problem.densities.append(density)
    points = density.coordinates.starting_points(problem.guide, PARTICLES)
    points = points[points.isfinite().all(1)]
    centre = points.median(0).values
    factor = scale_factors(curvature(density, centre[None])[2])[0]
    white = torch.linalg.solve_triangular(factor.T, points - centre, upper=True, left=False)
    return (
        density,
        points,
        Linear.of_factor(centre, factor * (1.5 * white.abs().median(0).values).clamp(min=1e-150)),
    )


def _posterior(problem: Problem, budget: Budget) -> tuple[FlatDensity, Tensor, Map, Outcome]:
    """From a mixture, or by annealing from one."""
    outcome, size = mixture.run(problem, {}, budget), 5 * PARTICLES
    if problem.traits.is_smooth and outcome.trial and not outcome.trial.is_usable:
        annealed = annealing.run(problem, {mixture.METHOD.name: outcome}, budget)
        outcome, size = (annealed, PARTICLES // 2) if annealed.trial else (outcome, size)
    if outcome.trial is None:
        raise StructureVaries
    proposal = outcome.trial.candidate
    points, _, log_weights = proposal.draw(size)
    points = points[resample_indices(defined(log_weights), PARTICLES)]
    scores = proposal.map.forward(points)[0]
    whitening = Linear.of_factor(scores.mean(0), covariance_factor(scores))
    return proposal.density, points, Composed((proposal.map, whitening)), outcome


def _gradients(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Zero where there are none."""
    with torch.enable_grad():
        leaf = points.detach().requires_grad_()
        try:
            return gradients_of(function(leaf).sum(), [leaf])[leaf]
        except RuntimeError:
            return torch.zeros_like(points)
