"""Estimators of one expectation, from float64 vectors of weights and values."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.design import Design
from pyro_is.weights.ess import log_mean_weight


class Moments(NamedTuple):
    """An estimate with its standard error, its bias, its effective sample size, and its skewness."""

    value: float
    mcse: float
    bias: float
    ess: float
    skew: float = 0.0


def _skew(terms: Tensor) -> float:
    """Of the sum of terms with mean zero."""
    terms = terms / terms.abs().max()
    return float((terms.square() @ terms / terms.square().sum() ** 1.5).nan_to_num(0.0))


def contributing_draws(terms: Tensor) -> float:
    """How many draws a sum rests on: Kish's size of its terms' magnitudes."""
    largest = terms.abs().max()
    return float((terms / largest).abs().sum() ** 2 / (terms / largest).square().sum()) if largest else 0.0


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
            leverage = (
                self._basis.square().sum(1).clamp(max=0.99)
            )  # a draw that steers the fit hides its error
            terms = (terms - self._basis @ (self._basis.T @ terms)) / (1 - leverage)
        return self.design.variance(terms) if self.design else terms.square().sum()


INDEPENDENT = Variance()


def self_normalised(weights: Tensor, values: Tensor, variance_of: Variance = INDEPENDENT) -> Moments:
    """Σ w̄ f, with variance Σ w̄² (f − μ)² and bias −Σ w̄² (f − μ).

    Its ESS is the number of exact draws that would give the same variance.
    """
    adjusted = weights * variance_of.factors
    mean = adjusted @ values / adjusted.sum()
    terms = weights * (values - mean)
    variance = variance_of(terms)
    ess = terms @ (values - mean) / variance if variance > 0 else 1 / weights.square().sum()
    return Moments(float(mean), float(variance.sqrt()), float(-(weights @ terms)), float(ess), _skew(terms))


def standard(log_weights: Tensor, values: Tensor, variance_of: Variance = INDEPENDENT) -> Moments:
    """The mean of w f, which is unbiased for a normalised target."""
    log_terms, size = log_weights + values.abs().log(), len(values)
    shift = log_terms.max().nan_to_num(neginf=0.0)
    terms = values.sign() * (log_terms - shift).exp()
    mcse = (variance_of(terms - terms.mean()) / (size * (size - 1))).sqrt() if size > 1 else math.inf
    value = (terms * variance_of.factors).mean()
    return Moments(
        float(value * shift.exp()),
        float(mcse * shift.exp()),
        0.0,
        contributing_draws(terms),
        _skew(terms - terms.mean()),
    )


def log_evidence(log_weights: Tensor, variance_of: Variance = INDEPENDENT) -> Moments:
    """The log of the mean weight, with the delta method's error and bias."""
    value = log_mean_weight(log_weights)
    relative = standard(log_weights - value, torch.ones_like(log_weights), variance_of)
    return Moments(float(value), relative.mcse, -(relative.mcse**2) / 2, relative.ess, relative.skew)


class Column(NamedTuple):
    """What the draws show of one scalar quantity: its moments, the tail of w f, and what decides it."""

    moments: Moments
    pareto_k: float
    constant: float | None  # its value, if it is the same in every draw with weight
    contributing: float


UNDEFINED = Column(Moments(math.nan, math.nan, math.nan, math.nan), math.nan, None, math.nan)


def truncate(log_weights: Tensor) -> Tensor:
    """Cap the weights at √n times their mean, after Ionides."""
    return log_weights.clamp(max=log_mean_weight(log_weights) + math.log(len(log_weights)) / 2)


def weighted_columns(values: Tensor, log_weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The normalised weights with each element's values, over the draws that have weight."""
    alive = (log_weights > -math.inf).nonzero()[:, 0]
    weights = log_weights[alive].softmax(0)
    for column in values.reshape(len(values), -1).unbind(1):
        yield weights, column[alive].to(weights)


def standard_deviation(weights: Tensor, values: Tensor) -> Tensor:
    """The root of Σ w̄ (f − μ)²."""
    values = values - values[weights.argmax()]  # exactly zero for a constant
    return (weights @ (values - weights @ values).square()).sqrt()


def quantiles(weights: Tensor, values: Tensor, probabilities: Tensor) -> Tensor:
    """The smallest values at which the weighted distribution function reaches each probability."""
    ordered, order = values.sort()
    cumulative = weights[order].cumsum(0)
    index = torch.searchsorted(cumulative, probabilities * cumulative[-1] * (1 - 1e-12))
    return ordered[index.clamp(max=len(values) - 1)]
