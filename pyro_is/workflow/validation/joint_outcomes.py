"""Each element of a jointly normal or Student-t outcome, given the others (Bürkner, Gabry and Vehtari, 2021).

With precision matrix Q and g = Q (y − mean), a block B of a normal has the conditional mean y_B − Q_BB⁻¹ g_B
and the precision Q_BB.
"""

import math
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.batching.chunking import compact
from pyro_is.internals import gaussian_factors

_NORMALS = torch.distributions.MultivariateNormal | torch.distributions.LowRankMultivariateNormal
_SERIES = dist.GaussianHMM | dist.GaussianMRF


class Conditionals(NamedTuple):
    """Terms that add up to each block's log density given the rest, and each element's distribution."""

    log_prob: Tensor
    fn: Any


def has_conditionals(fn: Any) -> bool:
    if isinstance(fn, dist.IndependentHMM):
        return isinstance(fn.base_dist, _SERIES)
    return isinstance(fn, _NORMALS | dist.MultivariateStudentT | _SERIES)


def conditionals(fn: Any, value: Tensor, blocks: Tensor | None = None) -> Conditionals:
    """Elements that share a label in `blocks`, of the value's shape, are left out together."""
    if isinstance(fn, dist.IndependentHMM):
        inner = conditionals(
            fn.base_dist, value.mT[..., None], None if blocks is None else blocks.mT[..., None]
        )
        loc, scale = (x[..., 0].mT for x in (inner.fn.loc, inner.fn.scale))
        return Conditionals(inner.log_prob[..., 0].mT, dist.Normal(loc, scale))
    if isinstance(fn, _SERIES):
        pull, precision = _series(fn, value, dense=blocks is not None)
        shape = pull.shape
        pull, blocks = pull.flatten(-2), None if blocks is None else blocks.flatten(-2)
    else:
        pull, precision = _dense(fn, value)
        shape, precision = pull.shape, precision.diagonal(dim1=-2, dim2=-1) if blocks is None else precision
    together = None if blocks is None else (blocks[..., None] == blocks[..., None, :]).to(pull)
    if together is None:
        log_root, white, offset, variance = (
            precision.log() / 2,
            pull / precision.sqrt(),
            pull / precision,
            1 / precision,
        )
    else:
        root = torch.linalg.cholesky_ex(precision * together).L
        inverse = _inverse(root)
        log_root, white = root.diagonal(dim1=-2, dim2=-1).log(), _times(inverse, pull)
        offset, variance = _times(inverse.mT, white), inverse.square().sum(-2)
    loc = value.nan_to_num(0.0) - offset.reshape(shape)
    if not isinstance(fn, dist.MultivariateStudentT):
        log_prob = log_root - (white.square() + math.log(2 * math.pi)) / 2
        return Conditionals(
            log_prob.reshape(shape), dist.Normal(loc, variance.sqrt().expand_as(pull).reshape(shape))
        )
    size, own = (
        (1, white.square()) if together is None else (together.sum(-1), _times(together, white.square()))
    )
    whole = fn.df[..., None] + ((value - fn.loc) * pull).sum(-1, keepdim=True)
    rest, df = whole - own, fn.df[..., None] + shape[-1] - size
    constant = ((df + size) / 2).lgamma() - (df / 2).lgamma() - (df + size) / 2 * (whole / rest).log()
    log_prob = log_root + constant / size - (math.pi * rest).log() / 2
    return Conditionals(log_prob, dist.StudentT(df, loc, (variance * rest / df).sqrt()))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _inverse(root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, torch.eye(root.shape[-1]).to(root), upper=False)


def _dense(fn: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """g and Q. A missing element is made independent of the others, which integrates it out."""
    residual, root = value - fn.loc, compact(fn.scale_tril, 2)
    if isinstance(fn, dist.NanMaskedMultivariateNormal):
        known = value.isfinite()
        covariance = torch.where(
            known[..., None] & known[..., None, :], root @ root.mT, torch.eye(root.shape[-1]).to(root)
        )
        residual, root = torch.where(known, residual, 0.0), torch.linalg.cholesky_ex(covariance).L
    precision = (inverse := _inverse(root)).mT @ inverse
    return _times(precision, residual), precision


def _series(fn: Any, value: Tensor, dense: bool) -> tuple[Tensor, Tensor]:
    """g `(..., T, d)`, and Q or its diagonal over the flattened elements."""
    if not dense:
        pull, diagonal = _smoothed(fn, value)
        return pull, diagonal.expand_as(pull).flatten(-2)
    size, batch = value.shape[-2:].numel(), max(len(fn.batch_shape), value.dim() - 2)
    units = torch.eye(size).to(value).reshape(size, *[1] * batch, *value.shape[-2:])
    pull = _smoothed(fn, value)[0]
    return pull, (_smoothed(fn, value + units)[0] - pull).flatten(-2).movedim(0, -1)  # g is linear in y


def _smoothed(fn: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """g and the diagonal of Q for a state-space model, by the two-filter smoother in information form."""
    steps, dim = value.shape[-2], fn.hidden_dim
    (start, start_vector), *others = gaussian_factors(fn)
    (move, move_vector), (sight, sight_vector) = (
        (m[None] if m.dim() == 2 else m, v[None] if v.dim() == 1 else v) for m, v in others
    )
    move, sight = (m.expand(*m.shape[:-3], steps, -1, -1) for m in (move, sight))
    move_vector = move_vector.expand(*move_vector.shape[:-2], steps, -1)
    own, cross = sight[..., :dim, :dim], sight[..., :dim, dim:]
    own_vector = sight_vector[..., :dim] - _times(cross, value)
    before, after = slice(None, dim), slice(dim, None)

    def passed(matrix: Tensor, vector: Tensor, t: int, source: slice, target: slice) -> tuple[Tensor, Tensor]:
        """A message about the state at one end of the move t, as a message about the other."""
        joint, linear = move[..., t, :, :], move_vector[..., t, :]
        gain = joint[..., target, source] @ torch.linalg.inv_ex(matrix + joint[..., source, source]).inverse
        return (
            joint[..., target, target] - gain @ joint[..., source, target],
            linear[..., target] - _times(gain, vector + linear[..., source]),
        )

    filtered, matrix, vector = [], start, start_vector
    for t in range(steps):
        matrix, vector = passed(matrix, vector, t, before, after)
        matrix, vector = matrix + own[..., t, :, :], vector + own_vector[..., t, :]
        filtered.append((matrix, vector))
    matrices, vectors, matrix, vector = [], [], torch.zeros_like(matrix), torch.zeros_like(vector)
    for t in reversed(range(steps)):
        matrices.append(filtered[t][0] + matrix)
        vectors.append(filtered[t][1] + vector)
        matrix, vector = passed(matrix + own[..., t, :, :], vector + own_vector[..., t, :], t, after, before)
    gain = cross.mT @ torch.linalg.inv_ex(torch.stack(matrices[::-1], -3)).inverse
    direct = sight[..., dim:, dim:]
    pull = _times(direct, value) - sight_vector[..., dim:] + _times(gain, torch.stack(vectors[::-1], -2))
    return pull, (direct - gain @ cross).diagonal(dim1=-2, dim2=-1)
