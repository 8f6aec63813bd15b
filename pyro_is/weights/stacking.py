"""Stacking of predictive distributions (Yao, Vehtari, Simpson and Gelman, 2018)."""

import torch
from torch import Tensor

BARRIERS = [10.0**-power for power in range(11)]
NEWTON_STEPS = 12


def stacking_weights(pointwise: Tensor) -> Tensor:
    """The weights w on the simplex that maximise Σᵢ log Σₖ wₖ exp(pointwise[i, k]).

    They also maximise the mean of those logs less Σₖ wₖ over all positive w, which Newton's method does
    behind a falling log barrier. Models that predict alike share their weight equally.

    >>> stacking_weights(torch.tensor([[0.0, -50.0]] * 3 + [[-50.0, 0.0]])).round(decimals=4).tolist()
    [0.75, 0.25]
    """
    densities = pointwise.double().softmax(1)
    weights = torch.full_like(densities[0], 1 / densities.shape[1])
    for barrier in BARRIERS:
        for _ in range(NEWTON_STEPS):
            shares = densities * weights / (densities @ weights)[:, None]  # steps are relative to the weights
            curvature = shares.T @ shares / len(shares) + barrier * torch.eye(len(weights)).to(weights)
            step = torch.linalg.solve(curvature, shares.mean(0) - weights + barrier)
            weights = weights * (1 + step / (step.abs().max() / 0.8).clamp(min=1))
    return weights / weights.sum()
