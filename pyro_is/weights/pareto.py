"""Pareto tails of weights, and Pareto-smoothed importance sampling.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling".
A shape k is -inf for a flat tail, the best case, and NaN where there are too few draws to fit one.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError
from pyro_is.weights.arrays import as_log_weights, as_tensor

SHORTEST_TAIL = 5
TIED_MAXIMA = 10  # a largest value that occurs this often is a bound, not a tail
ROUNDING = 2e-3  # log weights that all lie this close together are constant up to float32 rounding


class SmoothedWeights(NamedTuple):
    """Smoothed log weights on the scale of the input, and each column's Pareto shape."""

    log_weights: Tensor
    pareto_k: Tensor


def tail_length(num_samples: int, r_eff: float = 1.0) -> int:
    """How many of the largest draws form the tail."""
    return math.ceil(min(num_samples / 5, 3 * math.sqrt(num_samples / r_eff)))


def pareto_k_threshold(num_samples: int) -> float:
    """The largest shape at which this many draws can be trusted."""
    return min(1 - 1 / math.log10(num_samples), 0.7) if num_samples > 1 else -math.inf


def draws_needed(pareto_k: float) -> float:
    """The fewest draws at which a tail of this shape gives a usable estimate."""
    if math.isnan(pareto_k):
        return math.nan
    return 10 ** (1 / (1 - max(0.0, pareto_k))) if pareto_k < 0.99 else math.inf


def convergence_rate(pareto_k: float, num_samples: int) -> float:
    """The rate at which the variance falls with more draws, where 1 is the central limit theorem's."""
    k, n = pareto_k, float(num_samples)
    if math.isnan(k):
        return math.nan
    if k <= 0 or k >= 1:
        return float(k <= 0)
    if abs(k - 0.5) < 1e-7:
        return n / (n - 1) - 1 / math.log(n)
    numerator = 2 * (k - 1) * n ** (2 * k + 1) + (1 - 2 * k) * n ** (2 * k) + n**2
    return max(0.0, numerator / ((n - 1) * (n - n ** (2 * k))))


def fit_generalized_pareto(excess: Tensor) -> tuple[float, float]:
    """Shape and scale of sorted positive exceedances, by Zhang and Stephens' posterior mean.

    The shape is then shrunk towards 1/2 with the weight of ten draws.
    """
    size = len(excess)
    points = 30 + math.isqrt(size)
    ranks = torch.arange(points, dtype=excess.dtype, device=excess.device) + 0.5
    quartile = excess[math.floor(size / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - (points / ranks).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-grid[:, None] * excess).mean(1)
    profile = (size * ((-grid / shapes).log() - shapes - 1)).nan_to_num(-math.inf)
    theta = (grid * profile.softmax(0)).sum()
    shape = torch.log1p(-theta * excess).mean()
    if not shape.isfinite():  # the exceedances span more than float64 does
        return math.inf, math.nan
    return (size * float(shape) + 5) / (size + 10), float(-shape / theta)


def fit_tail(top: Tensor, mass: float) -> tuple[float, float, int]:
    """Shape, scale and length of the tail of the ascending `top` over its first value.

    Values tied with that cutoff are no part of the tail. `mass` is the absolute sum of all values.
    """
    if len(top) - 1 < SHORTEST_TAIL:
        return math.nan, math.nan, 0
    excess = top[1:] - top[0]
    if (top >= top[-1] - 1e-12 * top[-1].abs()).sum() >= min(TIED_MAXIMA, len(top)):
        return -math.inf, 0.0, 0
    excess = excess[excess > 1e-12 * top[0].abs()]
    if len(excess) < SHORTEST_TAIL:
        return (-math.inf if excess.sum() < 0.01 * mass else math.nan), math.nan, 0
    return *fit_generalized_pareto(excess), len(excess)


def smooth(log_weights: Tensor, r_eff: float = 1.0) -> tuple[Tensor, float]:
    """Pareto-smooth one checked vector of log weights."""
    size, largest = len(log_weights), log_weights.max()
    length = tail_length(size, r_eff)
    if length < SHORTEST_TAIL:
        return log_weights, math.nan
    finite = log_weights[log_weights > -math.inf]
    if len(finite) >= TIED_MAXIMA and largest - finite.min() < ROUNDING:
        return log_weights, -math.inf
    top, where = (part.flip(0) for part in log_weights.topk(length + 1))
    top = (top - largest).exp()
    shape, scale, length = fit_tail(top, float((finite - largest).exp().sum()))
    if not math.isfinite(shape):
        return log_weights, shape
    log_survival = torch.log1p(-(torch.arange(length).to(top) + 0.5) / length)
    quantiles = scale * (torch.expm1(-shape * log_survival) / shape if shape else -log_survival)
    smoothed = log_weights.clone()
    smoothed[where[-length:]] = (quantiles + top[0]).log().clamp(max=0) + largest
    return smoothed, shape


def two_tailed_pareto_k(values: Tensor) -> float:
    """The larger shape of the two tails of a vector.

    A tail that holds under a twentieth of the variance is passed over: where the weights die out, terms
    of all magnitudes near zero mimic a heavy tail that affects nothing.
    """
    length = tail_length(len(values))
    if length < SHORTEST_TAIL:
        return math.nan
    values = values / values.abs().max().clamp(min=1e-300)
    tails = [signed.topk(length + 1).values.flip(0) for signed in (values, -values)]
    return larger_tail_shape(tails, float((values - values.mean()).square().sum()), float(values.abs().sum()))


def larger_tail_shape(tails: list[Tensor], squares: float, mass: float) -> float:
    """`two_tailed_pareto_k` from the ascending largest values and negated smallest, and two sums over all."""
    if tails[0][-1] + tails[1][-1] <= ROUNDING * max(tails[0][-1].abs(), tails[1][-1].abs()):
        return -math.inf
    shapes = [(fit_tail(top, mass)[0], bool((top - top[0]).square().sum() >= squares / 20)) for top in tails]
    relevant = [shape for shape, matters in shapes if matters]
    if not relevant:
        return min((shape for shape, _ in shapes if not math.isnan(shape)), default=-math.inf)
    return math.nan if any(map(math.isnan, relevant)) else max(relevant)


def psis(log_ratios: Any, r_eff: Any = 1.0) -> SmoothedWeights:
    """Replace the largest ratios in each column by the quantiles of a fitted generalised Pareto tail.

    Draws lie along the first dimension, and -inf is a zero weight. `r_eff` is the relative efficiency of
    MCMC draws: one number, or one for each column.

    >>> pareto_tail = -0.3 * torch.linspace(0.0005, 0.9995, 1000).log()
    >>> round(psis(pareto_tail).pareto_k.item(), 1)
    0.3
    """
    log_weights = as_log_weights("log_ratios", log_ratios)
    shape = log_weights.shape[1:]
    efficiency = as_tensor("r_eff", r_eff).double()
    if efficiency.numel() not in (1, shape.numel()) or not ((efficiency > 0) & efficiency.isfinite()).all():
        raise ArgumentError(f"r_eff must be one positive number, or one for each of {shape.numel()} columns.")
    columns = log_weights.reshape(len(log_weights), -1)
    smoothed, shapes = torch.empty_like(columns), columns.new_empty(shape.numel())
    for index, relative in enumerate(efficiency.flatten().expand(shape.numel()).tolist()):
        smoothed[:, index], shapes[index] = smooth(columns[:, index], relative)
    return SmoothedWeights(smoothed.reshape(log_weights.shape), shapes.reshape(shape))
