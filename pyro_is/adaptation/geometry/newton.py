"""Newton's method with a line search, from many starts at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.thresholds import SETTLED

MOST_STEPS = 60
# Multiples of Newton's step: from far away, and from near a mode.
STEP_LENGTHS = (32.0, 8.0, 3.0, 1.6, 1.0, 0.6, 0.3, 0.1, 1e-2, 1e-3, 1e-5)
FEW_STEP_LENGTHS = (3.0, 1.0, 0.4, 0.1, 0.005)


class Expansion(NamedTuple):
    """A function about some points: its values, Newton's steps, and whatever the caller wants to keep.

    With `gains`, the rise that each step promises, a step that promises little is taken without a search.
    """

    values: Tensor
    directions: Tensor
    details: tuple[Tensor, ...]
    gains: Tensor | None = None


class Ends(NamedTuple):
    """Where each start has got to, the details of its last expansion, and whether it came to rest."""

    points: Tensor
    values: Tensor
    details: tuple[Tensor, ...]
    is_at_rest: Tensor


def newton(
    expand: Callable[[Tensor, Tensor], Expansion],
    heights: Callable[[Tensor, Tensor], Tensor],
    starts: Tensor,
    *,
    tolerance: float = SETTLED,
    steps: int = MOST_STEPS,
    lengths: Sequence[float] = STEP_LENGTHS,
    going_on: Callable[[Ends, Tensor, int], Tensor] | None = None,
) -> Ends:
    """Maximise until a step gains under `tolerance`.

    `expand(points, rows)` and `heights(points, rows)` get the indices of the starts as well; the latter gets
    points `(N, lengths, D)`. After each step, `going_on(ends, rows, step)` may leave out rows that still
    move.
    """
    rows, multiples = torch.arange(len(starts), device=starts.device), starts.new_tensor(lengths)[:, None]
    points, values = starts.clone(), torch.empty_like(starts[:, 0])
    is_at_rest, details = torch.zeros_like(values, dtype=torch.bool), tuple[Tensor, ...]()
    for step in range(steps):
        here, directions, latest, gains = expand(points[rows], rows)
        details = details or tuple(part.clone() for part in latest)
        for whole, part in zip((values, *details), (here, *latest), strict=True):
            whole[rows] = part
        if gains is not None:
            done, is_far = rows[gains <= tolerance], ~(gains <= tolerance)
            points[done] += directions[~is_far]
            values[done] += gains[~is_far]
            is_at_rest[done], rows, here, directions = True, rows[is_far], here[is_far], directions[is_far]
        if len(rows):
            trials = points[rows, None] + multiples * directions[:, None]
            best, choice = heights(trials, rows).max(1)
            has_risen = best > here + (tolerance if gains is None else tolerance / 10)
            is_at_rest[rows[~has_risen]], rows = True, rows[has_risen]
            points[rows], values[rows] = trials[has_risen, choice[has_risen]], best[has_risen]
        if going_on and len(rows):
            rows = going_on(Ends(points, values, details, is_at_rest), rows, step)
        if not len(rows):
            break
    return Ends(points, values, details, is_at_rest)
