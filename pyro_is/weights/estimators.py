"""Estimators of expectations, from a float64 vector of weights and rows of values `(..., N)`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.arrays import row_blocks, sort_rows, sorted_rows
from pyro_is.weights.design import Design
from pyro_is.weights.ess import log_mean_weight
from pyro_is.weights.pareto import larger_tail_shape

ROUNDING = 1e-13  # the relative error of a long sum in float64, with room to spare
OUTER_SHARE = 1 / 5  # of the draws: the longest tail that Pareto smoothing ever fits
MOST_QUANTILES = 10_000  # from which that tail is fitted
HEAVY_KURTOSIS = 100  # about that of a standard log-normal, whose mean is still easy
EDGE_DRAWS = 10  # the outermost, whose mass is too noisy to place a quantile in


class Moments(NamedTuple):
    """An estimate with its standard error, bias, effective sample size and skewness: floats or tensors."""

    value: Any
    mcse: Any
    bias: Any
    ess: Any
    skew: Any = 0.0


def _skew(terms: Tensor) -> Tensor:
    """Of the sum of terms with mean zero."""
    terms = terms / terms.abs().amax(-1, keepdim=True)
    squares = terms.square()
    return ((squares * terms).sum(-1) / squares.sum(-1) ** 1.5).nan_to_num(0.0)


def contributing_draws(terms: Tensor) -> Tensor:
    """How many draws a sum rests on: Kish's size of its terms' magnitudes."""
    sizes = terms.abs()
    sizes /= sizes.amax(-1, keepdim=True)
    return (sizes.sum(-1) ** 2 / sizes.square().sum(-1)).nan_to_num(0.0)


def is_constant(deviation: Any, mean: Any) -> Any:
    """Whether a mean absolute `deviation` is mere rounding, since any draws that differ have no weight."""
    return deviation < ROUNDING * abs(mean)


def outer_pareto_k(rows: Tensor) -> Tensor:
    """The larger Pareto shape of the outer fifths of each row."""
    ordered = sorted_rows(rows)[:, :: math.ceil(rows.shape[1] / MOST_QUANTILES)]
    length = int(OUTER_SHARE * ordered.shape[1]) + 1
    tails = torch.stack([ordered[:, -length:], -ordered[:, :length].flip(1)])
    squares = (ordered - ordered.mean(1, keepdim=True)).square().sum(1)
    return larger_tail_shape(tails, squares, ordered.abs().sum(1))


def edge_pareto_k(weights: Tensor, rows: Tensor) -> Tensor:
    """The Pareto shape of each row under the target, at the edge of the draws; -inf if it is plainly light.

    Under a shape k, a quantile grows 10ᵏ-fold for each tenfold fall of the mass beyond it. This is the lesser
    growth over the last two such steps, since a minor mode makes one large step.
    """
    squares = (rows - (rows @ weights)[:, None]).square_()
    is_heavy = squares.square() @ weights > HEAVY_KURTOSIS * (squares @ weights).square()
    shapes = rows.new_full((len(rows),), -math.inf)
    if is_heavy.any() and len(weights) > EDGE_DRAWS:
        heavy = rows[is_heavy]
        distances, order = sort_rows(-(heavy - quantiles(weights, heavy, weights.new_tensor([0.5]))).abs())
        beyond = weights[order].cumsum(1)
        masses = beyond[:, EDGE_DRAWS - 1, None] * weights.new_tensor([1, 10, 100])
        ends = -distances.gather(1, torch.searchsorted(beyond, masses).clamp(max=len(weights) - 1))
        growth = (-ends.log10().diff()).amin(1)
        shapes[is_heavy] = torch.where(growth.isfinite() & (masses[:, -1] < 0.5), growth, -math.inf)
    return shapes


class Variance:
    """The variance of a sum of terms with mean zero, under a design and after any control variates.

    `controls` `(N, C)` have expectation zero. Regression on them rescales each draw by `factors`.
    """

    def __init__(self, design: Design | None = None, controls: Tensor | None = None) -> None:
        self.design, self._basis = design, None
        self.factors: Tensor | float = 1.0
        if controls is not None:
            controls = controls / controls.abs().amax(0).clamp(min=1e-300)
            basis, sizes, axes = torch.linalg.svd(controls - controls.mean(0), full_matrices=False)
            kept = sizes > 1e-6 * math.sqrt(len(controls))
            self._basis = basis[:, kept]
            self.factors = 1 - self._basis @ (axes[kept] @ controls.sum(0) / sizes[kept])

    def __call__(self, terms: Tensor) -> Tensor:
        if self._basis is not None:
            # A draw that steers the fit hides its error.
            leverage = self._basis.square().sum(1).clamp(max=0.99)
            terms = (terms - terms @ self._basis @ self._basis.T) / (1 - leverage)
        return self.design.variance(terms) if self.design else terms.square().sum(-1)


INDEPENDENT = Variance()


def self_normalised(weights: Tensor, values: Tensor, variance_of: Variance = INDEPENDENT) -> Moments:
    """Σ w̄ f, with variance Σ w̄² (f − μ)² and bias −Σ w̄² (f − μ).

    Its ESS is the number of exact draws that would give the same variance.
    """
    adjusted = weights * variance_of.factors
    mean = values @ adjusted / adjusted.sum()
    centred = values - mean[..., None]
    terms = weights * centred
    variance = variance_of(terms)
    ess = torch.where(variance > 0, (terms * centred).sum(-1) / variance, 1 / weights.square().sum())
    return Moments(mean, variance.sqrt(), -(terms @ weights), ess, _skew(terms))


def standard(log_weights: Tensor, values: Tensor, variance_of: Variance = INDEPENDENT) -> Moments:
    """The mean of w f, which is unbiased for a normalised target."""
    log_terms, size = log_weights + values.abs().log(), values.shape[-1]
    shift = log_terms.amax(-1).nan_to_num(neginf=0.0)
    terms = values.sign() * (log_terms - shift[..., None]).exp()
    centred = terms - terms.mean(-1, keepdim=True)
    mcse = (variance_of(centred) / (size * (size - 1))).sqrt() if size > 1 else math.inf
    value = (terms * variance_of.factors).mean(-1) * shift.exp()
    return Moments(
        value, mcse * shift.exp(), torch.zeros_like(value), contributing_draws(terms), _skew(centred)
    )


def log_evidence(log_weights: Tensor, variance_of: Variance = INDEPENDENT) -> Moments:
    """The log of the mean weight, with the delta method's error and bias, as floats."""
    value = log_mean_weight(log_weights)
    _, mcse, _, ess, skew = map(
        float, standard(log_weights - value, torch.ones_like(log_weights), variance_of)
    )
    return Moments(float(value), mcse, -(mcse**2) / 2, ess, skew)


class Column(NamedTuple):
    """What the draws show of a quantity: its moments, the tail of w f, and what decides it."""

    moments: Moments
    pareto_k: Any
    constant: Any  # its value, if it is the same in every draw with weight, and otherwise NaN
    contributing: Any

    def fields(self) -> tuple[Any, ...]:
        return *self.moments, *self[1:]


UNDEFINED = Column(Moments(math.nan, math.nan, math.nan, math.nan), math.nan, math.nan, math.nan)


def truncate(log_weights: Tensor) -> Tensor:
    """Cap the weights at √n times their mean, after Ionides."""
    return log_weights.clamp(max=log_mean_weight(log_weights) + math.log(len(log_weights)) / 2)


def by_element(statistic: Callable[[Tensor, Tensor], Tensor], values: Tensor, log_weights: Tensor) -> Tensor:
    """`statistic(weights, rows)` over the draws that have weight, with the elements of `(N, ...)` last."""
    alive = log_weights > -math.inf
    weights, kept = log_weights[alive].softmax(0), slice(None) if alive.all() else alive
    blocks = [statistic(weights, rows[:, kept].to(weights)) for _, rows in row_blocks(values)]
    found = torch.cat(blocks or [statistic(weights, weights.new_empty(0, len(weights)))]).movedim(0, -1)
    return found.reshape(found.shape[:-1] + values.shape[1:])


def standard_deviation(weights: Tensor, values: Tensor) -> Tensor:
    """The root of Σ w̄ (f − μ)²."""
    values = values - values[..., int(weights.argmax()), None]  # exactly zero for a constant
    return ((values - (values @ weights)[..., None]).square() @ weights).sqrt()


def quantiles(weights: Tensor, values: Tensor, probabilities: Tensor) -> Tensor:
    """The smallest values at which each row's weighted distribution function reaches each probability."""
    if (weights == weights[0]).all():
        ordered, cumulative = sorted_rows(values), weights.cumsum(0)
    else:
        ordered, order = sort_rows(values)
        cumulative = weights[order].cumsum(-1)
    index = torch.searchsorted(cumulative, probabilities.flatten() * cumulative[..., -1:] * (1 - 1e-12))
    index = index.clamp(max=len(weights) - 1).expand(*values.shape[:-1], -1)
    return ordered.gather(-1, index).reshape(values.shape[:-1] + probabilities.shape)
