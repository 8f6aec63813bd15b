"""The Metropolis step, for many chains at once."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

State = TypeVar("State", bound=tuple[Tensor, ...])


def metropolis(proposed: State, current: State, log_ratios: Tensor) -> tuple[State, Tensor]:
    """Each chain's next state, and whether it moved. A state is a named tuple with a row for each chain."""
    accepted = torch.rand_like(log_ratios).log() < log_ratios
    build: Callable[..., State] = type(current)
    parts = zip(proposed, current, strict=True)
    rows = (torch.where(accepted.reshape(-1, *[1] * (new.dim() - 1)), new, old) for new, old in parts)
    return build(*rows), accepted
