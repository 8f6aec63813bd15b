"""Weights, and shares of the draws, for several proposals (Veach and Guibas, 1995).

With n_k of n draws from q_k, the balance heuristic weighs each by p / Σ_k (n_k / n) q_k.
"""

from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError
from pyro_is.weights.arrays import as_tensor

EVEN_SHARE = 0.02  # of optimised draws is split evenly, since a pilot can miss where a proposal is needed


def check_shares(allocation: Any, count: int) -> Tensor:
    """Shares that sum to one, from any positive multiple of them; equal ones for None."""
    shares = (
        torch.ones(count, dtype=torch.float64) if allocation is None else as_tensor("allocation", allocation)
    )
    if shares.shape != (count,) or not ((shares >= 0).all() and 0 < shares.sum() < torch.inf):
        raise ArgumentError(f"allocation must have a share of at least zero for each of the {count} guides.")
    return shares.double() / shares.double().sum()


def allocate(shares: Tensor, total: int) -> list[int]:
    """Whole numbers by largest remainder, with at least one for each share above zero."""
    exact = shares.cpu() * total
    sizes = torch.maximum((exact + 1e-9).floor(), (exact > 0).double())
    while missing := total - int(sizes.sum()):
        lag = exact - sizes
        sizes[lag.argmax() if missing > 0 else lag.masked_fill(sizes < 2, torch.inf).argmin()] += (
            missing / abs(missing)
        )
    return sizes.long().tolist()


def weigh(
    own_log_weights: Tensor, log_densities: Tensor, sizes: list[int], power: int
) -> tuple[Tensor, Tensor]:
    """Log weights by the power heuristic, and each proposal's density over the mixture's.

    A draw from proposal k gets its own weight p/q_k times (n_k q_k)^power / Σ (n_j q_j)^power times n/n_k.
    Power 1 is the balance heuristic, p / Σ (n_j/n) q_j.
    """
    counts = torch.tensor(sizes, device=log_densities.device)
    log_shares, source = (counts.double() / counts.sum()).log(), torch.repeat_interleave(counts)
    scaled = log_densities + log_shares
    portions = (power * scaled).log_softmax(1).gather(1, source[:, None])[:, 0]
    scored = portions.isfinite()  # not where the draw's own proposal overflowed
    log_weights = own_log_weights + torch.where(scored, portions - log_shares[source], 0.0)
    alone = torch.nn.functional.one_hot(source, len(sizes))
    return log_weights, torch.where(scored[:, None], scaled.softmax(1), alone) / log_shares.exp()


def best_shares(costs: Tensor, ratios: Tensor) -> Tensor:
    """The α that minimises Σ cost / (ratios α), the second moment under a mixture. The problem is convex."""
    shares = torch.full_like(ratios[0], 1 / ratios.shape[1])
    if not 0 < costs.sum() < torch.inf:
        return shares
    for _ in range(200):
        shares = shares * (costs / costs.sum() / (ratios @ shares).clamp(min=1e-100).square() @ ratios).sqrt()
        shares = shares / shares.sum()
    return (1 - EVEN_SHARE) * shares + EVEN_SHARE / len(shares)
