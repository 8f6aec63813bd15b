"""A distribution on states in which each element is regressed on some earlier ones.

For indicators these are the logistic conditionals of Schäfer and Chopin (2013). Other elements get a rounded
logistic about a linear prediction.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.proposals.sitewise import RoundedLogistic

MOST_PARENTS = 6
SIGNIFICANT = 3.3  # standard errors of a correlation
NEWTON_STEPS, RIDGE = 7, 0.05
SURPRISES = 0.05  # the share of the draws in which some indicator goes against a certain prediction


class Autoregression(NamedTuple):
    """An element's predictors are its `parents` `(K, P)`, the sum of all earlier elements, and a constant."""

    lower: Tensor
    upper: Tensor
    centre: Tensor
    spread: Tensor
    parents: Tensor
    slopes: Tensor
    scales: Tensor

    @staticmethod
    def fitted(states: Tensor, counts: Tensor, lower: Tensor, upper: Tensor) -> "Autoregression":
        """`counts` are the independent draws that each state is worth."""
        size, is_binary = counts.sum(), upper - lower == 1
        centre = counts @ states / size
        spread = torch.where(is_binary, 1.0, (counts @ (states - centre).square() / size + 0.1).sqrt())
        units = (states - centre) / spread
        scatter = units.T * counts @ units
        norms = (scatter.diagonal() + 1).sqrt()
        scores = (scatter / norms / norms[:, None]).abs().tril(-1) * size.sqrt()
        scores, parents = scores.topk(min(MOST_PARENTS, len(lower)))
        is_used = torch.cat([scores > SIGNIFICANT, torch.ones_like(is_binary)[:, None].expand(-1, 2)], 1)
        design = _predictors(units, parents).transpose(0, 1) * is_used[:, None]
        targets, binary = torch.where(is_binary, states - lower, units).T, is_binary[:, None]
        slopes = design.new_zeros(is_used.shape)
        for _ in range(NEWTON_STEPS if is_binary.any() else 1):
            linear = (design @ slopes[..., None])[..., 0]
            means = torch.where(binary, linear.sigmoid(), linear)
            pulls = counts * torch.where(binary, means * (1 - means), 1.0)
            hessian = (design.mT * pulls[:, None]) @ design + RIDGE * torch.eye(slopes.shape[1]).to(slopes)
            gradient = ((counts * (targets - means))[:, None] @ design)[:, 0] - RIDGE * slopes
            step = torch.linalg.solve(hessian, gradient)
            slopes = slopes + step / (step.abs().amax(1, keepdim=True) / 4).clamp(min=1)
        residuals = (targets - (design @ slopes[..., None])[..., 0]).square() @ counts / size
        scales = torch.where(is_binary, 1.0, 0.57 * spread * (residuals + 8 / size).sqrt() + 0.05)
        return Autoregression(lower, upper, centre, spread, parents, slopes, scales)

    def sample(self, size: int) -> Tensor:
        states = self.centre.repeat(size, 1)
        units, total = torch.zeros_like(states), torch.zeros_like(states[:, 0])
        for index, (parents, slopes) in enumerate(zip(self.parents, self.slopes, strict=True)):
            linear = (
                units[:, parents] @ slopes[:-2] + total / math.sqrt(len(self.lower)) * slopes[-2] + slopes[-1]
            )
            states[:, index] = self._given(linear, index).sample()
            units[:, index] = (states[:, index] - self.centre[index]) / self.spread[index]
            total += units[:, index]
        return states

    def log_prob(self, states: Tensor) -> Tensor:
        predictors = _predictors((states - self.centre) / self.spread, self.parents)
        return self._given((predictors * self.slopes).sum(2), slice(None)).log_prob(states).sum(1)

    def _given(self, linear: Tensor, which: int | slice) -> RoundedLogistic:
        lower, upper, limit = self.lower[which], self.upper[which], math.log(len(self.lower) / SURPRISES)
        loc = torch.where(
            upper - lower == 1,
            lower + 0.5 + linear.clamp(-limit, limit),
            self.centre[which] + self.spread[which] * linear,
        )
        return RoundedLogistic(loc, self.scales[which], lower, upper)


def _predictors(units: Tensor, parents: Tensor) -> Tensor:
    earlier = (units.cumsum(1) - units)[..., None] / math.sqrt(units.shape[1])
    return torch.cat([units[:, parents], earlier, torch.ones_like(earlier)], 2)
