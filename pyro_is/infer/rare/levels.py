"""Moving particles into an event through rising levels of its score, as in subset simulation."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.moves.metropolis import metropolis

SURVIVING = 0.25  # the share of the particles that reaches the next level
MOST_LEVELS = 120
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]  # the log density and the score


class Particles(NamedTuple):
    points: Tensor
    log_probs: Tensor
    scores: Tensor


def next_level(scores: Tensor, previous: float, threshold: float) -> float | None:
    """A level above the previous one that enough scores reach; None if none is above it."""
    higher = scores[scores > previous]
    if not len(higher):
        return None
    return min(threshold, float(higher.topk(min(len(higher), math.ceil(SURVIVING * len(scores)))).values[-1]))


def climb_levels(
    evaluate: Evaluate, points: Tensor, threshold: float, budget: Budget
) -> tuple[Particles, list[float], float]:
    """From nearly standard normal draws: the last particles, the levels, and the last's log probability."""
    particles, levels, log_probability, step = Particles(points, *evaluate(points)), [-math.inf], 0.0, 0.6
    while levels[-1] < threshold and len(levels) <= MOST_LEVELS and budget.may_adapt():
        if (level := next_level(particles.scores, levels[-1], threshold)) is None:
            break
        levels.append(level)
        survivors = (particles.scores >= level).nonzero()[:, 0]
        log_probability += math.log(len(survivors) / len(points))
        chosen = survivors[torch.randperm(len(survivors))][torch.arange(len(points)) % len(survivors)]
        particles = Particles(*(part[chosen] for part in particles))
        for _ in range(4 if level == threshold else 1):
            for _ in range(3):
                proposed = math.sqrt(1 - step**2) * particles.points + step * torch.randn_like(points)
                particles, accepted = _move(evaluate, particles, proposed, level)
                step = min(1.0, step * math.exp(2 * (accepted - 0.35)))
            particles = _move(evaluate, particles, _mirrored(particles.points), level)[0]
    return particles, levels[1:], log_probability


def _move(evaluate: Evaluate, particles: Particles, points: Tensor, level: float) -> tuple[Particles, float]:
    """A Metropolis step, for proposals that leave the standard normal as it is."""
    proposed = Particles(points, *evaluate(points))
    new, old = (part.log_probs + part.points.square().sum(1) / 2 for part in (proposed, particles))
    moved, accepted = metropolis(
        proposed, particles, torch.where(proposed.scores >= level, new - old, -math.inf)
    )
    return moved, float(accepted.double().mean())


def _mirrored(points: Tensor) -> Tensor:
    """Jumps between an event's regions, which keep any of them from dying out by chance.

    Each is its own inverse: negating all coordinates or the largest, or swapping the largest with another.
    """
    largest = points.abs().argmax(1, keepdim=True)
    other, kind = torch.randint_like(largest, points.shape[1]), torch.rand_like(points[:, :1])
    swapped = points.scatter(1, largest, points.gather(1, other)).scatter(1, other, points.gather(1, largest))
    flipped = points.scatter(1, largest, -points.gather(1, largest))
    return torch.where(kind < 0.25, -points, torch.where(kind < 0.4, flipped, swapped))
