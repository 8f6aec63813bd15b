"""Letting Hamiltonian particles spread over a density. The cloud serves only to fit a proposal."""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.curvature import covariance_factor
from pyro_is.adaptation.moves.hamiltonian import Particles, hamiltonian_move
from pyro_is.density.flat_density import FlatDensity

MOVES, FEWEST_WINDOWS, MOST_WINDOWS = 10, 3, 14
TRAJECTORY, MOST_LEAPFROGS = 2.0, 48
DRIFT = 0.25  # over two windows, in a mean over its sd or in a log sd, below which particles have settled


def adaptive_hmc(
    density: FlatDensity, points: Tensor, metric: Tensor, step_size: float, budget: Budget
) -> Tensor:
    """Move the points until their cloud stops drifting, and return its last two windows.

    The metric follows the cloud, and each particle has its own step size, so that it can leave a funnel's
    neck.
    """

    def at(points: Tensor) -> Particles:
        value, gradient = density.with_gradient(points)
        return Particles(points, value, gradient, torch.zeros_like(value), torch.zeros_like(gradient))

    particles, steps, windows = at(points), points.new_full((len(points), 1), step_size), list[Tensor]()
    while len(windows) < MOST_WINDOWS:
        visited: list[Tensor] = []
        while len(visited) < MOVES and (not visited or budget.may_adapt()):
            leapfrogs = min(MOST_LEAPFROGS, math.ceil(TRAJECTORY / float(steps.median())))
            momentum = torch.randn_like(points)
            particles, _, accepted = hamiltonian_move(
                at, particles, momentum, metric, steps, leapfrogs=leapfrogs
            )
            steps = (steps * (0.6 * (accepted[:, None].to(steps) - 0.75)).exp()).clamp(1e-9, 1.0)
            visited.append(particles.points)
        windows = [*windows, cloud := torch.cat(visited)]
        metric = covariance_factor(cloud, 0.2 * metric)
        if not budget.may_adapt() or (len(windows) >= FEWEST_WINDOWS and _drift(windows[-3], cloud) < DRIFT):
            break
    return torch.cat(windows[-2:])


def _drift(earlier: Tensor, later: Tensor) -> float:
    (old_sd, old_mean), (sd, mean) = torch.std_mean(earlier, 0), torch.std_mean(later, 0)
    return float(torch.cat([(mean - old_mean) / sd, (sd / old_sd).log()]).abs().max())
