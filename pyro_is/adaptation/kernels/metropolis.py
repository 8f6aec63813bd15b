"""The Metropolis step and the rule for its step size, for many chains at once.

A state is a named tuple of tensors, each with a row for each chain.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

State = TypeVar("State", bound=tuple[Tensor, ...])
Size = TypeVar("Size", float, Tensor)


def metropolis(proposed: State, current: State, log_ratios: Tensor) -> tuple[State, Tensor]:
    """Each chain's next state, and whether it moved."""
    accepted = torch.rand_like(log_ratios).log() < log_ratios
    parts = zip(proposed, current, strict=True)
    rows = (torch.where(accepted.reshape(-1, *[1] * (new.dim() - 1)), new, old) for new, old in parts)
    return _like(current, rows), accepted


def adapted(step_size: Size, acceptance: Size, aim: float, rate: float = 0.75) -> Size:
    """A step of Robbins and Monro's on the log step size, by the rejections as a share of those aimed for."""
    surprise = (acceptance - aim) / (1 - aim)
    if isinstance(surprise, Tensor):
        return step_size * (rate * surprise.clamp(min=-2)).exp()
    return step_size * math.exp(rate * max(surprise, -2))


def select(state: State, rows: Any) -> State:
    """Some of the chains."""
    return _like(state, (part[rows] for part in state))


def concatenate(*states: State) -> State:
    """The chains of all these."""
    return _like(states[0], map(torch.cat, zip(*states, strict=True)))


def _like(state: State, parts: Iterable[Tensor]) -> State:
    build: Callable[..., State] = type(state)
    return build(*parts)
