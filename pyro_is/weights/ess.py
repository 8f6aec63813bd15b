"""Effective sample size, and the divergences that weights estimate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.pareto import smooth


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """Kish's effective sample size, (Σw)² / Σw², over the first dimension.

    >>> effective_sample_size(torch.zeros(4)).round()
    tensor(4., dtype=torch.float64)
    """
    return log_weights.double().softmax(0).square().sum(0).reciprocal()


def log_mean_weight(log_weights: Tensor) -> Tensor:
    """The log of the mean weight, which estimates the log evidence."""
    return log_weights.logsumexp(0) - math.log(len(log_weights))


def forward_kl(log_weights: Tensor) -> Tensor:
    """KL(target ‖ proposal) = Σ w̄ log(n w̄). The estimate cannot exceed log n."""
    weights = log_weights.softmax(0)
    return torch.xlogy(weights, weights * len(weights)).sum(0).clamp(min=0)


def reverse_kl(log_weights: Tensor) -> Tensor:
    """KL(proposal ‖ target) = log mean w − mean log w; infinite if any weight is zero."""
    return (log_mean_weight(log_weights) - log_weights.mean(0)).clamp(min=0)


def tempered(log_weights: Tensor, least_fraction: float) -> Tensor:
    """Log weights flattened just enough that their ESS is that fraction of the draws that have weight."""
    least = least_fraction * float(log_weights.isfinite().sum())
    for _ in range(200):
        if not effective_sample_size(log_weights) < least:
            break
        log_weights = 0.7 * log_weights
    return log_weights


class WeightMeasures(NamedTuple):
    """What the diagnostics need to know of a set of weights."""

    size: int
    ess: float
    forward_kl: float
    reverse_kl: float
    max_weight: float
    pareto_k: float
    zeros: int

    @staticmethod
    def of(log_weights: Tensor) -> "WeightMeasures":
        return WeightMeasures(
            len(log_weights),
            float(effective_sample_size(log_weights)),
            float(forward_kl(log_weights)),
            float(reverse_kl(log_weights)),
            float(log_weights.softmax(0).max()),
            smooth(log_weights)[1],
            int(log_weights.isneginf().sum()),
        )
