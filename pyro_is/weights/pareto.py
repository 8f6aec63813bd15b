"""Pareto tails of weights, and Pareto-smoothed importance sampling.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling".
A shape k is -inf for a flat tail, the best case, and NaN where there are too few draws to fit one.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError
from pyro_is.weights.arrays import as_log_weights, as_tensor, largest_places, row_blocks, sorted_rows

SHORTEST_TAIL = 5
TIED_MAXIMA = 10  # a largest value that occurs this often is a bound, not a tail
PLATEAU = 0.1  # of the cutoff, within which values that crowd at it count as tied with it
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


def fit_generalized_pareto(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Shape and scale of rows of sorted exceedances, by Zhang and Stephens' posterior mean.

    Zeros at the start of a row are padding. The shape is shrunk towards 1/2 with the weight of ten draws.
    """
    width, size = excess.shape[-1], (excess > 0).sum(-1, keepdim=True).to(excess).clamp(min=2)
    points, ranks = 30 + size.sqrt().floor(), torch.arange(30 + math.isqrt(width)).to(excess) + 0.5
    quartile = excess.gather(-1, (width - size + (size / 4 + 0.5).floor() - 1).long())
    grid = 1 / excess[..., -1:] + (1 - (points / ranks.minimum(points - 0.5)).sqrt()) / (3 * quartile)
    shapes = (-grid[..., None] * excess[..., None, :]).log1p_().sum(-1) / size
    profile = (size * ((-grid / shapes).log() - shapes - 1)).nan_to_num(-math.inf)
    theta = (grid * profile.masked_fill(ranks > points, -math.inf).softmax(-1)).sum(-1, keepdim=True)
    shape = torch.log1p(-theta * excess).sum(-1, keepdim=True) / size
    # A shape that is not finite means that the exceedances span more than float64 does.
    shrunk = torch.where(shape.isfinite(), (size * shape + 5) / (size + 10), math.inf)
    return shrunk[..., 0], (-shape / theta)[..., 0]


def fit_tail(top: Tensor, mass: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    """Shape, scale and length of the tail of each ascending row of `top` over its first value.

    Values tied with that cutoff are no part of the tail. `mass` is the absolute sum of all a row's values.

    Near ties mislead too. A power tail spreads its values by a share of the cutoff. Where a quarter of them
    lie within a fiftieth of it instead, as when a proposal is exact but for a few places, the fit takes their
    tiny spread for the scale, and any other value for a sign of a heavy tail. So a tail that seems to have no
    variance is then fitted again, above that plateau.
    """
    shape, scale, length = _fit_excess(top, mass, SHORTEST_TAIL)
    cutoff = top[..., :1]
    quartile = top.gather(-1, (top.shape[-1] - 1 - 3 * length[..., None] // 4).clamp(min=0))
    is_misled = (shape > 0.5) & (quartile - cutoff < PLATEAU / 5 * cutoff.abs())[..., 0]
    if not is_misled.any():
        return shape, scale, length
    plateau = top.masked_fill(top > cutoff + PLATEAU * cutoff.abs(), -math.inf).amax(-1, keepdim=True)
    above = _fit_excess(top.maximum(plateau), mass, 4 * SHORTEST_TAIL)
    is_misled &= ~above[0].isnan()
    shape, scale, length = (
        torch.where(is_misled, *pair) for pair in zip(above, (shape, scale, length), strict=True)
    )
    return shape, scale, length


def _fit_excess(top: Tensor, mass: Tensor | float, shortest: int) -> tuple[Tensor, Tensor, Tensor]:
    """A tail of fewer than `shortest` values is flat if it holds next to no mass, and otherwise unknown."""
    cutoff, largest = top[..., :1], top[..., -1:]
    excess = top[..., 1:] - cutoff
    excess = excess * (excess > 1e-12 * cutoff.abs())
    length = (excess > 0).sum(-1)
    if excess.shape[-1] < SHORTEST_TAIL:
        return top[..., 0] * math.nan, top[..., 0] * math.nan, length
    shape, scale = fit_generalized_pareto(excess)
    bounded = (top >= largest - 1e-12 * largest.abs()).sum(-1) >= min(TIED_MAXIMA, top.shape[-1])
    short = length < shortest
    flat = bounded | (short & (excess.sum(-1) < 0.01 * mass))
    return shape.masked_fill(short, math.nan).masked_fill(flat, -math.inf), scale, length


def smooth(log_weights: Tensor) -> tuple[Tensor, float]:
    """Pareto-smooth one checked vector of log weights."""
    smoothed, shape = smooth_rows(log_weights[None])
    return smoothed[0], float(shape)


def smooth_rows(log_weights: Tensor, r_eff: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Pareto-smooth each row of `(B, N)`, and give its shape. `r_eff` is each row's relative efficiency."""
    count, size = log_weights.shape
    lengths = [tail_length(size, ratio) for ratio in ([1.0] * count if r_eff is None else r_eff.tolist())]
    if (width := max(lengths)) < SHORTEST_TAIL:
        return log_weights, log_weights.new_full((count,), math.nan)
    where = sorted_rows(largest_places(log_weights, width + 1))
    raw, order = log_weights.gather(1, where).sort(stable=True)  # ties stay in the order of the draws
    largest = raw[:, -1:]
    close = (log_weights > largest - ROUNDING).sum(1)
    constant = (close >= TIED_MAXIMA) & (close == (log_weights > -math.inf).sum(1))
    mass = (log_weights - largest).exp_().sum(1)
    smoothed, shape = smooth_tails(raw, where.new_tensor(lengths), mass, constant)
    return log_weights.scatter(1, where.gather(1, order), smoothed), shape


def smooth_tails(raw: Tensor, lengths: Tensor, mass: Tensor, constant: Tensor) -> tuple[Tensor, Tensor]:
    """`smooth_rows` from the ascending largest log weights of each row, of which the last `lengths` count.

    `mass` is the sum of all a row's weights over the largest, and `constant` says that they are all alike.
    """
    width, largest = raw.shape[1] - 1, raw[:, -1:]
    top = (raw - largest).exp()
    top = top.maximum(top.gather(1, width - lengths[:, None]))  # what lies under the cutoff ties with it
    shape, scale, length = fit_tail(top, mass)
    shape = shape.masked_fill(constant, -math.inf).masked_fill(lengths < SHORTEST_TAIL, math.nan)
    ranks, k = torch.arange(-width - 1, 0).to(top) + length[:, None], shape[:, None]
    log_survival = torch.log1p(-(ranks + 0.5) / length[:, None])
    quantiles = scale[:, None] * torch.where(k == 0, -log_survival, torch.expm1(-k * log_survival) / k)
    fitted = (quantiles + top.gather(1, width - length[:, None])).log().clamp(max=0) + largest
    return torch.where((ranks >= 0) & k.isfinite(), fitted, raw), shape


def two_tailed_pareto_k(values: Tensor) -> Tensor:
    """The larger shape of the two tails of each row.

    A tail that holds under a twentieth of the variance is passed over: where the weights die out, terms
    of all magnitudes near zero mimic a heavy tail that affects nothing.
    """
    length = tail_length(values.shape[-1])
    if length < SHORTEST_TAIL:
        return values[..., 0] * math.nan
    values = values / values.abs().amax(-1, keepdim=True).clamp(min=1e-300)
    ordered = sorted_rows(values)
    tails = torch.stack([ordered[..., -length - 1 :], -ordered[..., : length + 1].flip(-1)])
    squares = (values - values.mean(-1, keepdim=True)).square().sum(-1)
    return larger_tail_shape(tails, squares, values.abs().sum(-1))


def larger_tail_shape(tails: Tensor, squares: Tensor | float, mass: Tensor | float) -> Tensor:
    """`two_tailed_pareto_k` from the ascending largest values and negated smallest, and two sums over all."""
    shapes, ends = fit_tail(tails, mass)[0], tails[..., -1]
    matters = (tails - tails[..., :1]).square().sum(-1) >= squares / 20
    smaller = torch.fmin(shapes[0], shapes[1])
    shape = torch.where(
        matters.any(0),
        shapes.masked_fill(~matters, -math.inf).amax(0),
        smaller.masked_fill(smaller.isnan(), -math.inf),
    )
    return shape.masked_fill(ends.sum(0) <= ROUNDING * ends.abs().amax(0), -math.inf)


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
    smoothed, shapes = (
        log_weights.new_empty(len(log_weights), shape.numel()),
        log_weights.new_empty(shape.numel()),
    )
    for span, rows in row_blocks(log_weights):
        rows, shapes[span] = smooth_rows(rows, efficiency.flatten().expand(shape.numel())[span])
        smoothed[:, span] = rows.T
    return SmoothedWeights(smoothed.reshape(log_weights.shape), shapes.reshape(shape))
