"""Turning arrays into checked tensors, and log densities into defined ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, ArgumentTypeError, WeightError

BLOCK_ELEMENTS = 2**18  # 2 MB in float64, so that a few temporaries stay in the cache


def as_tensor(name: str, array: Any) -> Tensor:
    """A detached tensor from a tensor, a NumPy array or nested lists."""
    if isinstance(array, Tensor):
        return array.detach()
    try:
        return torch.from_numpy(np.array(array))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ArgumentTypeError(f"{name} must be an array of numbers: {error}") from error


def as_log_weights(name: str, array: Any, *, nan_is_zero: bool = False) -> Tensor:
    """Float64 log weights, none of them NaN or +inf, and in each column at least one above -inf."""
    log_weights = as_tensor(name, array).double()
    if log_weights.dim() == 0 or len(log_weights) == 0:
        raise ArgumentError(f"{name} must hold at least one draw, along its first dimension.")
    if nan_is_zero:
        log_weights = log_weights.masked_fill(log_weights.isnan(), -torch.inf)
    for label, bad in (("NaN", log_weights.isnan()), ("+inf", log_weights.isposinf())):
        if bad.any():
            raise WeightError(
                f"{int(bad.sum())} of {bad.numel()} values in {name} are {label}, the first at draw "
                f"{int(bad.nonzero()[0, 0])}. A draw that should not count has log weight -inf."
            )
    if log_weights.isneginf().all(0).any():
        raise WeightError(f"Every weight in {name} is zero: the proposal never reaches the target.")
    return log_weights


def defined(log_prob: Tensor) -> Tensor:
    """NaN and overflow as zero density."""
    return log_prob.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def row_blocks(values: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The elements of `(N, ...)` as float64 rows `(B, N)`, a few at a time, with their flat indices."""
    columns = values.reshape(len(values), values.shape[1:].numel())
    step = max(1, BLOCK_ELEMENTS // max(1, len(values)))
    for start in range(0, columns.shape[1], step):
        block = columns[:, start : start + step]
        yield slice(start, start + block.shape[1]), block.T.contiguous().double()


def sort_rows(rows: Tensor, *, few_runs: bool = False) -> tuple[Tensor, Tensor]:
    """`rows.sort()`, by NumPy's quicker kernels on a CPU. `few_runs` says that a merge will do."""
    if rows.device.type != "cpu":
        return rows.sort()
    order = torch.from_numpy(rows.detach().numpy().argsort(kind="stable" if few_runs else None))
    return rows.gather(-1, order), order


def sorted_rows(rows: Tensor) -> Tensor:
    """The values of `sort_rows` alone, which is several times quicker again."""
    return (
        torch.from_numpy(np.sort(rows.detach().numpy())) if rows.device.type == "cpu" else rows.sort().values
    )


def largest_places(rows: Tensor, count: int) -> Tensor:
    """The indices of each row's largest values, in no order."""
    if rows.device.type != "cpu":
        return rows.topk(count, sorted=False).indices
    return torch.from_numpy(rows.detach().numpy().argpartition(-count)[..., -count:])


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear along the last dimension, and linear beyond the ends."""
    cell = (torch.searchsorted(knots, x) - 1).clamp(0, knots.shape[-1] - 2)
    left, right, lower, upper = (part.gather(-1, cell + step) for part in (knots, values) for step in (0, 1))
    return lower + (x - left) / (right - left).clamp(min=1e-300) * (upper - lower)


def normals(like: Tensor, *shape: int) -> Tensor:
    """Standard normal draws, by default of that tensor's shape. Torch makes them far faster in float32."""
    return like.new_empty(shape or like.shape, dtype=torch.float32).normal_().to(like.dtype)
