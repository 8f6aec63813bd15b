"""Choosing draws in proportion to their weights."""

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, check_choice

METHODS = ("systematic", "multinomial", "without_replacement")


def resample_indices(log_weights: Tensor, size: int, method: str = "systematic") -> Tensor:
    """The indices of `size` draws, in random order. A draw of zero weight is never chosen."""
    check_choice("method", method, METHODS)
    alive = (log_weights > -torch.inf).nonzero()[:, 0]
    log_weights = log_weights[alive] - log_weights.max()
    shuffle = torch.randperm(size, device=alive.device)
    if method == "without_replacement":
        if size > len(alive):
            raise ArgumentError(f"n is {size}, but only {len(alive)} draws have any weight to be chosen by.")
        gumbel = -torch.empty_like(log_weights).exponential_().log()
        return alive[(log_weights + gumbel).topk(size).indices[shuffle]]
    if method == "systematic":
        points = (shuffle + log_weights.new_empty(1).uniform_()) / size
    else:
        points = log_weights.new_empty(size).uniform_()
    cumulative = log_weights.exp().cumsum(0)
    return alive[
        torch.searchsorted(cumulative, points * cumulative[-1], right=True).clamp(max=len(alive) - 1)
    ]
