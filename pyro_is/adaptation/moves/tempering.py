"""A sequential Monte Carlo sampler from the prior (Del Moral, Doucet and Jasra, 2006), as a second search.

Particles follow reference^(1 − β) · target^β, where the reference is a Student-t about the prior's draws.
They move by differential evolution (ter Braak, 2006), without gradients. So they go by mass and can step over
ridges, where Newton's method goes by basins. They only point at mass, and never enter an estimate.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.moves.metropolis import metropolis
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.arrays import normals
from pyro_is.weights.resampling import resample_indices

PARTICLES, STEPS = 192, 20
KEPT_ESS = 0.5  # the share of the particles that a rise of β keeps, unless the steps would not suffice
REFERENCE_DF = 3.0


class Particles(NamedTuple):
    """Points, with the log density of the target and of the reference."""

    points: Tensor
    log_probs: Tensor
    log_references: Tensor


def temper(
    density: FlatDensity, points: Tensor, log_probs: Tensor, budget: Budget, effort: float = 1.0
) -> Particles:
    """From dispersed points, some of which have density. `effort` multiplies the particles and the steps."""
    size, steps = max(16, int(PARTICLES * effort)), max(8, int(STEPS * effort))
    centre = points.median(0).values
    scale = (1.5 * (points - centre).abs().median(0).values).clamp(min=1e-12)
    width = scale * REFERENCE_DF**0.5

    def log_reference(x: Tensor) -> Tensor:
        return (x - centre).div_(width).square_().log1p_().sum(1).mul_(-(REFERENCE_DF + 1) / 2)

    alive = log_probs.isfinite()
    particles, beta = Particles(points[alive], log_probs[alive], log_reference(points[alive])), 0.0
    for left, pairs, shares, noise in zip(reversed(range(steps)), *_jumps(steps, size, scale), strict=True):
        log_ratios = particles.log_probs - particles.log_references
        # Whatever the ESS says, β rises geometrically to reach one with a quarter of the steps to spare.
        least = beta ** (1 - 1 / max(1, left - steps // 4)) if beta else 0.0
        rise = min(max(_rise(log_ratios), least - beta), 1 - beta) if beta < 1 else 0.0
        if rise > 0 or len(log_ratios) != size:
            chosen, beta = resample_indices(rise * log_ratios, size), beta + rise
            particles = Particles(*(part[chosen] for part in particles))
        if not budget.may_adapt():
            break
        first, second = particles.points[pairs]
        moved = (particles.points + noise).addcmul_(shares, first - second)
        proposed = Particles(moved, density.log_prob(moved), log_reference(moved))
        gains = (proposed.log_probs - particles.log_probs).mul_(beta)
        gains.add_(proposed.log_references - particles.log_references, alpha=1 - beta)
        particles = metropolis(proposed, particles, gains)[0]
    return particles


def _rise(log_ratios: Tensor) -> float:
    """The largest rise of β, among powers of two, that keeps enough of the ESS."""
    falls = (log_ratios - log_ratios.max()).cpu().numpy()

    def keeps(halvings: int) -> bool:
        weights = np.exp((0.5**halvings * falls).clip(min=-100))
        return bool(weights.sum() ** 2 >= KEPT_ESS * len(falls) * (weights @ weights))

    return 0.5 ** bisect_left(range(63), True, key=keeps)


def _jumps(steps: int, size: int, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each step and particle: two other particles, a share of their difference, and noise.

    A jump is either that difference, whole or shortened, or noise of any size in one coordinate or all.
    """
    dim, (kind, length, own) = len(scale), scale.new_empty(3, steps, size, 1).uniform_()
    shares = torch.where(kind < 0.1, 1.0, 2.4 / (2 * dim) ** 0.5 * (-3.4 * length).exp()) * (kind < 0.6)
    is_moved = (kind > 0.85) | ((own * dim).long() == torch.arange(dim))
    noise = (
        normals(scale, steps, size, dim).mul_(is_moved).mul_(scale).mul_((-7 * length).exp() * (kind >= 0.6))
    )
    return torch.randint(size, (steps, 2, size)), shares, noise
