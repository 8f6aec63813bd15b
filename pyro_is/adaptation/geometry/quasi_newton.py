"""Maximising a function from several starts at once by BFGS (Nocedal and Wright, 2006, chapter 6)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_is.adaptation.kernels.metropolis import select
from pyro_is.adaptation.thresholds import ROUGH

MOST_STEPS = 200
LEFT_BEHIND = 30  # steps at its recent pace, within which a start must be able to reach the best one


class Ascent(NamedTuple):
    """Points with their values and gradients. `memory` is whatever speeds up a nearby evaluation."""

    points: Tensor
    values: Tensor
    gradients: Tensor
    memory: Tensor


class Objective(Protocol):
    """From points and the memory of nearby ones. Its values may be `slack` nats too low."""

    def __call__(self, points: Tensor, memory: Tensor, /, slack: float = 0.0) -> Ascent: ...


def maximise(
    objective: Objective, start: Ascent, may_go_on: Callable[[], bool], inverse: Tensor | None = None
) -> tuple[Ascent, Tensor]:
    """Where each start ends, and its estimate of the inverse of the negated Hessian there.

    `inverse` is a first such estimate. Each round tries one step for each start, which is shortened for the
    next round if it does not gain. While the gains are large, the values need not be exact.
    """
    size, dim = start.points.shape
    found, identity = Ascent(*(part.clone() for part in start)), torch.eye(dim).to(start.points)
    inverses = (identity if inverse is None else inverse).repeat(size, 1, 1)
    is_scaled = torch.full_like(start.values, inverse is not None, dtype=torch.bool)
    radii, pace = torch.ones_like(start.values), torch.full_like(start.values, 1e6)
    active = start.values.isfinite().nonzero()[:, 0]
    for _ in range(MOST_STEPS):
        if not len(active) or not may_go_on():
            break
        old, inverse = select(found, active), inverses[active]
        direction = (inverse @ old.gradients[..., None])[..., 0]
        length = direction.abs().amax(1).clamp(min=1e-300)
        step = direction * (radii[active] / length).clamp(max=1)[:, None]
        new = objective(old.points + step, old.memory, slack=float(pace[active].min().clamp(max=1e3)) / 100)
        gain, promised = new.values - old.values, (step * old.gradients).sum(1)
        gains = (gain > 0.01 * promised) & new.gradients.isfinite().all(1)
        taken = length.minimum(radii[active])
        radii[active] = torch.where(gains, radii[active].maximum(2 * taken), taken / 4)
        change = old.gradients - new.gradients
        bend = (step * change).sum(1)
        learns = gains & (bend > 1e-10 * step.norm(dim=1) * change.norm(dim=1))
        inverse = torch.where(
            is_scaled[active, None, None], inverse, (bend / change.square().sum(1))[:, None, None] * identity
        )
        left = identity - step[..., None] * change[:, None] / bend[:, None, None]
        updated = left @ inverse @ left.mT + step[..., None] * step[:, None] / bend[:, None, None]
        inverses[active[learns]], is_scaled[active[learns]] = updated[learns], True
        inverses[active[gains & ~learns]] *= 4
        for whole, part in zip(found, new, strict=True):
            whole[active[gains]] = part[gains]
        pace[active] = torch.where(gains, (pace[active] / 2).maximum(gain), 0.8 * pace[active]).minimum(
            10 * promised.nan_to_num(0.0) + pace[active] / 4
        )
        behind = found.values.max() - found.values[active] - 20
        active = active[(pace[active] > ROUGH / 5) & (LEFT_BEHIND * pace[active] > behind)]
    return found, inverses
