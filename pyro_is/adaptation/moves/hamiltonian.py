"""Hamiltonian Monte Carlo for many points at once (Neal, 2011).

Leapfrog steps follow H = -log p(x) + |v|² / 2, and are accepted with probability min(1, exp(-ΔH)).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.moves.metropolis import metropolis


class Particles(NamedTuple):
    """Points, with the log density and gradient of the target and of the start of a path to it."""

    points: Tensor
    log_target: Tensor
    target_gradient: Tensor
    log_start: Tensor
    start_gradient: Tensor

    def log_prob(self, beta: float) -> Tensor:
        return beta * self.log_target + (1 - beta) * self.log_start

    def gradient(self, beta: float) -> Tensor:
        return beta * self.target_gradient + (1 - beta) * self.start_gradient


def hamiltonian_move(
    at: Callable[[Tensor], Particles],
    particles: Particles,
    momentum: Tensor,
    metric: Tensor,
    step_size: Tensor | float,
    *,
    leapfrogs: int = 1,
    beta: float = 1.0,
) -> tuple[Particles, Tensor, Tensor]:
    """One move under start^(1 − β) · target^β: the particles, their momenta, and which of them moved.

    `metric` is a factor of the covariance. Step sizes are jittered, so that no particle stays stuck, and one
    that is turned down turns round.
    """
    step = step_size * (0.3 + torch.rand_like(momentum[:, :1]))
    moved, final = particles, momentum + step / 2 * particles.gradient(beta) @ metric
    for left in reversed(range(leapfrogs)):
        moved = at(moved.points + step * final @ metric.T)
        final = final + (step if left else step / 2) * moved.gradient(beta) @ metric
    gain = moved.log_prob(beta) - particles.log_prob(beta) + (momentum.square() - final.square()).sum(1) / 2
    moved, accepted = metropolis(moved, particles, gain)
    return moved, torch.where(accepted[:, None], final, -momentum), accepted
