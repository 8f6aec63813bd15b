"""Effective sample size, and the divergences that weights estimate."""

import math

import torch
from torch import Tensor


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
