"""The density of a `GaussianHMM` as the product of its one-step predictions.

Pyro works with precisions, whose terms cancel: where a noise scale is small beside the data, its log density
is rounding error, of either sign and any size. Here the Kalman filter works with covariances, in log₂ T
rounds (Särkkä and García-Fernández, 2021), and what rounding does to a prediction leaves it a density.
"""

import math
from typing import Any, NamedTuple, TypeVar

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.internals import series_factors

MOST_OBSERVED = 8  # values in a step, beyond which and beyond the state's size precisions are much cheaper


class _Linear(NamedTuple):
    """A normal with mean `matrix @ x + shift`. Tensors are `(..., steps, rows, columns)`, as all here are."""

    matrix: Tensor
    shift: Tensor
    covariance: Tensor


class _State(NamedTuple):
    mean: Tensor
    covariance: Tensor


class _Span(NamedTuple):
    """Some steps, given the state x before them.

    The state after them, given their data too, is a `_Linear` normal. Their data have a likelihood
    proportional to exp(x · information − x · precision · x / 2).
    """

    matrix: Tensor
    shift: Tensor
    covariance: Tensor
    information: Tensor
    precision: Tensor


Steps = TypeVar("Steps", _State, _Span)


def is_filtered(fn: Any) -> bool:
    """Whether `filtered_log_prob` applies; not where `conjugate_update` may have changed each step."""
    if type(fn) is dist.IndependentHMM:
        return is_filtered(fn.base_dist)
    if type(fn) is not dist.GaussianHMM or fn.obs_dim > max(MOST_OBSERVED, fn.hidden_dim) or fn.duration == 1:
        return False
    sight = series_factors(fn)[2]
    return hasattr(sight, "scale") or sight.batch_shape[-1:] in ((), (1,))


def filtered_log_prob(fn: Any, value: Tensor) -> Tensor:
    """`fn.log_prob(value)`; NaN where a covariance is not positive definite."""
    if type(fn) is dist.IndependentHMM:
        return filtered_log_prob(fn.base_dist, value.mT[..., None]).sum(-1)
    first, *factors = series_factors(fn)
    move, sight = (_as_linear(factor, fn.hidden_dim) for factor in factors)
    covariance = _symmetric_inverse(first.precision[..., None, :, :])[0]
    start, y = _State(covariance @ first.info_vec[..., None, :, None], covariance), value[..., None]

    # The observation of a step, given the state before it.
    matrix, error = sight.matrix @ move.matrix, y - sight.matrix @ move.shift - sight.shift
    cross = move.covariance @ sight.matrix.mT
    noise = sight.matrix @ cross + sight.covariance
    precision = _symmetric_inverse(noise)[0]
    gain, weights = cross @ precision, matrix.mT @ precision
    steps = (
        move.matrix - gain @ matrix,
        move.shift + gain @ error,
        move.covariance - gain @ cross.mT,
        weights @ error,
        weights @ matrix,
    )
    shape = torch.broadcast_shapes(*(x.shape[:-2] for x in (*steps, *start)))
    before = _states_before(_Span(*(x.expand(*shape, -1, -1) for x in steps)), start)

    error = error - matrix @ before.mean
    precision, log_determinant = _symmetric_inverse(matrix @ before.covariance @ matrix.mT + noise)
    squares = (error.mT @ precision @ error)[..., 0, 0]
    return -(squares + log_determinant + fn.obs_dim * math.log(2 * math.pi)).sum(-1) / 2


def _as_linear(factor: Any, given: int) -> _Linear:
    """From Pyro's factor of the `given` elements of a state, and of what follows from them."""
    if hasattr(factor, "scale"):
        return _Linear(factor.matrix.mT, factor.loc[..., None], factor.scale.square().diag_embed())
    covariance = _symmetric_inverse(factor.precision[..., given:, given:])[0]
    matrix = -covariance @ factor.precision[..., given:, :given]
    return _Linear(matrix, covariance @ factor.info_vec[..., given:, None], covariance)


def _states_before(spans: _Span, start: _State) -> _State:
    """The filtered state before each span. Joining them in pairs gives every other one."""
    count = spans.matrix.shape[-3]
    if count == 1:
        return _State(*(x.expand(*spans.matrix.shape[:-2], -1, -1) for x in start))
    if count % 2:  # what the last span holds does not matter
        spans = _Span(*(torch.cat([x, x[..., -1:, :, :]], -3) for x in spans))
    first, second = _taken(spans, slice(0, None, 2)), _taken(spans, slice(1, None, 2))
    even = _states_before(_joined(first, second), start)
    odd = _advanced(even, first)[0]
    both = (torch.stack(pair, -3).flatten(-4, -3) for pair in zip(even, odd, strict=True))
    return _taken(_State(*both), slice(count))


def _taken(steps: Steps, chosen: slice) -> Steps:
    return type(steps)(*(x[..., chosen, :, :] for x in steps))


def _advanced(state: _State, span: _Span) -> tuple[_State, Tensor]:
    """The state after a span, and the factor by which the span's data shrink the covariance before it."""
    shrinkage = _inverse(torch.eye(span.matrix.shape[-1]).to(span.matrix) + state.covariance @ span.precision)
    carried = span.matrix @ shrinkage
    mean = carried @ (state.mean + state.covariance @ span.information) + span.shift
    return _State(mean, carried @ state.covariance @ span.matrix.mT + span.covariance), shrinkage


def _joined(first: _Span, second: _Span) -> _Span:
    end, shrinkage = _advanced(_State(first.shift, first.covariance), second)
    carried = shrinkage @ first.matrix
    return _Span(
        second.matrix @ carried,
        *end,
        carried.mT @ (second.information - second.precision @ first.shift) + first.information,
        carried.mT @ second.precision @ first.matrix + first.precision,
    )


def _inverse(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return 1 / matrix
    if matrix.shape[-1] == 2:
        a, b, c, d = matrix.flatten(-2).unbind(-1)
        return (torch.stack([d, -b, -c, a], -1) / (a * d - b * c)[..., None]).unflatten(-1, (2, 2))
    return torch.linalg.inv_ex(matrix).inverse


def _symmetric_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse, and the log determinant of the matrix itself."""
    if matrix.shape[-1] == 1:
        return 1 / matrix, matrix[..., 0, 0].log()
    factor, failed = torch.linalg.cholesky_ex(matrix)
    factor = torch.where(failed[..., None, None] != 0, math.nan, factor)
    root = torch.linalg.solve_triangular(factor, torch.eye(matrix.shape[-1]).to(factor), upper=False)
    return root.mT @ root, 2 * factor.diagonal(0, -2, -1).log().sum(-1)
