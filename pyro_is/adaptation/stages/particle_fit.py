"""Fitting a proposal to Hamiltonian particles, where weights are too uneven to learn from.

Particles find mass that lies far from every mode. A transport is laid through them, in whose coordinates
they move far more freely, and so reach the tails that the next transport must cover.
"""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.conditional_laplace import anchor_count, far_apart, find_anchors, spread_out
from pyro_is.adaptation.geometry.conditioning import choose_hubs
from pyro_is.adaptation.geometry.curvature import covariance_factor, lower_factor
from pyro_is.adaptation.moves.adaptive_hmc import adaptive_hmc
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.proposals.transport import Transport
from pyro_is.adaptation.stages.annealing import Annealer
from pyro_is.adaptation.stages.mode_search import MATERIAL
from pyro_is.adaptation.stages.population_monte_carlo import Pilot, try_out
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.ess import log_mean_weight

GROWTH = (2, 5)  # of the number of anchors, by round
WORTHWHILE = 0.5  # nats of KL(p‖q) that a transport must save
STRAY = 20.0  # nats from the median, beyond which a particle's log weight counts no further


def explore(start: Pilot, budget: Budget) -> Pilot | None:
    """A better pilot than `start`, which has no transport. None if the budget allows no particles."""
    pilot = None
    for growth in GROWTH:
        last = pilot or start
        annealer = Annealer(last.density, last.mixture)
        if (seeds := annealer.tune(budget)) is None:
            break
        cloud = adaptive_hmc(last.density, seeds, annealer.metric, 2 * annealer.rungs[-1].step_size, budget)
        cloud = last.density.unconstrained(cloud)
        plain = _refitted(start.mixture, cloud) if len(start.mixture.weights) > 1 else _enclosing(cloud)
        pilot = try_out(start.density, plain, budget)
        if not pilot.is_usable and (transport := _through(start.density, cloud, growth, budget)):
            budget.densities.append(moved := start.density.transported(transport))
            straight = transport.inverse(cloud).nan_to_num(0.0).clamp(-1e6, 1e6)
            trial = try_out(moved, _enclosing(straight), budget)
            is_closer = _misfit(trial, straight) < _misfit(pilot, cloud) - WORTHWHILE
            if is_closer and not _loses_a_mode(start, trial, transport):
                pilot = trial
        if pilot.is_usable or not budget.may_adapt():
            break
    return pilot


def _refitted(mixture: Mixture, points: Tensor) -> Mixture:
    return mixture.refitted(points, points.new_zeros(len(points)), steps=8)


def _enclosing(points: Tensor) -> Mixture:
    """One component. It starts from the quartiles, which a few stray points do not move."""
    lower, middle, upper = points.sort(0).values[[len(points) * quarter // 4 for quarter in (1, 2, 3)]]
    width = (upper - lower).clamp(min=1e-100)
    factor = covariance_factor(points.clamp(middle - 5 * width, middle + 5 * width), torch.diag(1e-6 * width))
    return _refitted(Mixture(middle.new_ones(1), middle[None], factor[None]), points)


def _through(density: FlatDensity, cloud: Tensor, growth: int, budget: Budget) -> Transport | None:
    """A transport whose anchors cover the cloud and the tails beyond it, if one can be had."""
    if density.dim == 1 or not budget.may_adapt():
        return None
    centre, spread = cloud.mean(0), covariance_factor(cloud, torch.diag(1e-6 * cloud.std(0) + 1e-100))
    hubs = choose_hubs(density, centre, spread, budget, generous=True)
    centre, spread = centre[hubs], lower_factor(spread[hubs])
    places, count = cloud[:, hubs] @ torch.linalg.inv(spread).T, anchor_count(hubs, density.dim, growth)
    anchors = find_anchors(density, cloud[far_apart(places, count // 4)], hubs, budget).with_mass()
    anchors = spread_out(density, anchors, hubs, spread, 3 * count // 4, budget)
    return Transport(anchors, hubs, centre, spread) if len(anchors.points) > 1 else None


def _loses_a_mode(start: Pilot, trial: Pilot, transport: Transport) -> bool:
    """Whether a component of `start` has mass out of the transport's reach, with or without particles."""
    shares = start.mixture.responsibilities(start.points).log()
    log_masses = log_mean_weight((shares + start.log_weights).T) - log_mean_weight(trial.log_weights)
    heavy = log_masses > -MATERIAL
    return any(
        transport.reaches(loc + loc.new_empty(100, len(loc)).normal_() @ factor.T).double().mean() < 0.7
        for loc, factor in zip(start.mixture.locs[heavy], start.mixture.factors[heavy], strict=True)
    )


def _misfit(pilot: Pilot, points: Tensor) -> float:
    """KL(p‖q) plus the log evidence, from draws of p."""
    log_weights = pilot.density.log_prob(points) - pilot.mixture.log_prob(points)
    middle = log_weights.median()
    return float(log_weights.nan_to_num(math.inf).clamp(middle - STRAY, middle + STRAY).mean())
