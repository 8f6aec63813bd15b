"""Densities whose terms are log-gamma functions that nearly cancel, evaluated so that they do not.

log Γ(a) is near a log a, so its rounding error passes 0.1 from a = 1e5 in float32, and 1e13 in float64.
The terms of a `GaussianHMM` cancel too, and are left to `kalman`.
"""

import copy
import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from pyro_is.batching.chunking import compact
from pyro_is.programs.kalman import filtered_log_prob, is_filtered

LARGEST_SHAPE = 1e11  # the argument of log Γ up to which float64 is good to 0.001
_SHAPES = {"concentration", "concentration0", "concentration1", "df", "df1", "total_count"}


def cancels(distribution: Any) -> bool:
    """Whether a distribution, or one that it is built on, has such a density."""
    parts = getattr(distribution, "__dict__", {})
    return (
        isinstance(distribution, torch.distributions.Poisson)
        or is_filtered(distribution)
        or not _SHAPES.isdisjoint(parts)
        or any(isinstance(part, Distribution) and cancels(part) for part in parts.values())
    )


def stable_log_prob(distribution: Any, value: Tensor, log_parts: Tensor | None = None) -> Tensor:
    """`distribution.log_prob(value)`, without the rounding error of very large shape parameters.

    A count or a Student-t tends to its limiting family. A Beta, Dirichlet or Gamma tends to a spike narrower
    than a millionth of its mean, and is given no density.
    """
    if is_filtered(distribution):
        return filtered_log_prob(distribution, value)
    rule = _RULES.get(type(distribution))
    return rule(distribution, value, log_parts) if rule else distribution.log_prob(value)


def log_rising(base: Tensor, count: Tensor) -> Tensor:
    """log Γ(base + count) − log Γ(base), which tends to count · log(base)."""
    capped = base.clamp(max=LARGEST_SHAPE)
    return (capped + count).lgamma() - capped.lgamma() + count * (base / LARGEST_SHAPE).clamp(min=1).log()


def _resolved(log_prob: Tensor, shape: Tensor) -> Tensor:
    return torch.where(shape > LARGEST_SHAPE, -math.inf, log_prob)


def _dirichlet(concentration: Tensor, value: Tensor, log_parts: Tensor | None) -> Tensor:
    concentration = compact(concentration, 1)
    size = concentration.sum(-1)
    if log_parts is None:  # the concentration multiplies any rounding of the shares' sum
        terms = torch.xlogy(concentration - 1, value / value.sum(-1, keepdim=True))
    else:
        terms = (concentration - 1) * log_parts
    return terms.sum(-1) + _resolved(size.lgamma() - concentration.lgamma().sum(-1), size)


def _beta(fn: Any, value: Tensor, log_parts: Tensor | None) -> Tensor:
    concentration = torch.stack(
        torch.broadcast_tensors(compact(fn.concentration1), compact(fn.concentration0)), -1
    )
    return _dirichlet(concentration, torch.stack([value, 1 - value], -1), log_parts)


def _student_t(fn: Any, value: Tensor, _: object) -> Tensor:
    fn = copy.copy(fn)
    fn.df = fn.df.clamp(max=LARGEST_SHAPE)
    return fn.log_prob(value)


def _negative_binomial(shape: Tensor, logits: Tensor, value: Tensor) -> Tensor:
    ways = torch.where(value == 0, 0.0, log_rising(shape, value)) - (value + 1.0).lgamma()
    return ways + shape * logsigmoid(-logits) + torch.where(value == 0, 0.0, value * logsigmoid(logits))


def _log_arrangements(counts: Tensor) -> Tensor:
    return (counts.sum(-1) + 1.0).lgamma() - (counts + 1.0).lgamma().sum(-1)


def _multinomial(fn: Any, counts: Tensor, _: object) -> Tensor:
    """Normalised again, since the total count multiplies any rounding of the probabilities' sum."""
    logits = compact(fn.logits, 1).log_softmax(-1)
    return _log_arrangements(counts) + torch.where(counts == 0, 0.0, counts * logits).sum(-1)


def _polya(concentration: Tensor, counts: Tensor) -> Tensor:
    rising = log_rising(concentration, counts).sum(-1) - log_rising(concentration.sum(-1), counts.sum(-1))
    return _log_arrangements(counts) + rising


def _beta_binomial(fn: Any, value: Tensor, _: object) -> Tensor:
    first, second, size = (compact(x) for x in (fn.concentration1, fn.concentration0, fn.total_count))
    ways = (size + 1.0).lgamma() - (value + 1.0).lgamma() - (size - value + 1.0).lgamma()
    return (
        ways + log_rising(first, value) + log_rising(second, size - value) - log_rising(first + second, size)
    )


_RULES: dict[type, Any] = {
    getattr(module, name): rule
    for module in (dist, torch.distributions)
    for name, rule in {
        "Beta": _beta,
        "BetaBinomial": _beta_binomial,
        "Dirichlet": lambda fn, value, log_parts: _dirichlet(fn.concentration, value, log_parts),
        "DirichletMultinomial": lambda fn, value, _: _polya(compact(fn.concentration, 1), value),
        "Gamma": lambda fn, value, _: _resolved(fn.log_prob(value), fn.concentration),
        "GammaPoisson": lambda fn, value, _: _negative_binomial(
            compact(fn.concentration), -compact(fn.rate).log(), value
        ),
        "Multinomial": _multinomial,
        "NegativeBinomial": lambda fn, value, _: _negative_binomial(
            compact(fn.total_count), compact(fn.logits), value
        ),
        "StudentT": _student_t,
    }.items()
    if hasattr(module, name)
}
