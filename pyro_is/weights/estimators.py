"""Estimators of one expectation, from float64 vectors of weights and values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.ess import log_mean_weight


class Moments(NamedTuple):
    """An estimate with its standard error, its bias, and its effective sample size."""

    value: float
    mcse: float
    bias: float
    ess: float


def contributing_draws(terms: Tensor) -> float:
    """How many draws a sum rests on: Kish's size of its terms' magnitudes."""
    largest = terms.abs().max()
    return float((terms / largest).abs().sum() ** 2 / (terms / largest).square().sum()) if largest else 0.0


def self_normalised(weights: Tensor, values: Tensor) -> Moments:
    """Σ w̄ f, with variance Σ w̄² (f − μ)² and bias −Σ w̄² (f − μ).

    Its ESS is the number of exact draws that would give the same variance.
    """
    mean = weights @ values
    terms = weights * (values - mean)
    variance = terms.square().sum()
    ess = terms @ (values - mean) / variance if variance > 0 else 1 / weights.square().sum()
    return Moments(float(mean), float(variance.sqrt()), float(-(weights @ terms)), float(ess))


def standard(log_weights: Tensor, values: Tensor) -> Moments:
    """The mean of w f, which is unbiased for a normalised target."""
    log_terms = log_weights + values.abs().log()
    shift = log_terms.max().nan_to_num(neginf=0.0)
    terms = values.sign() * (log_terms - shift).exp()
    mcse = terms.std() / math.sqrt(len(terms)) if len(terms) > 1 else terms.new_tensor(math.inf)
    return Moments(
        float(terms.mean() * shift.exp()), float(mcse * shift.exp()), 0.0, contributing_draws(terms)
    )


def log_evidence(log_weights: Tensor) -> Moments:
    """The log of the mean weight, with the delta method's error and bias."""
    value = log_mean_weight(log_weights)
    relative = standard(log_weights - value, torch.ones_like(log_weights))
    return Moments(float(value), relative.mcse, -(relative.mcse**2) / 2, relative.ess)


def truncate(log_weights: Tensor) -> Tensor:
    """Cap the weights at √n times their mean, after Ionides."""
    return log_weights.clamp(max=log_mean_weight(log_weights) + math.log(len(log_weights)) / 2)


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
