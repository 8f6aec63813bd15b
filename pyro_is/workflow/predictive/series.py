"""A jointly normal or Student-t site that has grown, given its first elements."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.programs.site_facts import SERIES
from pyro_is.programs.supports import unwrap


def time_dim(fn: Any) -> int:
    """The dimension of a series' values along which it grows."""
    return -len(unwrap(fn).event_shape)


def can_continue(fn: Any, shape: torch.Size) -> bool:
    """Whether values of this shape are the start of each of the distribution's series."""
    base = unwrap(fn)
    if not isinstance(base, SERIES) or isinstance(getattr(base, "base_dist", None), dist.LinearHMM):
        return False
    whole, dim = fn.shape(), time_dim(fn)
    if len(shape) < -dim or not 0 < shape[dim] < whole[dim]:
        return False
    return shape.numel() * whole[dim] == whole.numel() * shape[dim] and shape[dim:][1:] == whole[dim:][1:]


def continued(fn: Any, start: Tensor) -> Tensor:
    """A draw of the whole series that begins with `start`."""
    start, base = _as_start(fn, start), unwrap(fn)
    if isinstance(base, dist.IndependentHMM):
        return continued(base.base_dist, start.mT[..., None])[..., 0].mT
    if isinstance(base, dist.GaussianHMM):
        return torch.cat([start, sample(base.prefix_condition(start))], -2)
    size, root = start.shape[-1], base.scale_tril
    white = _whitened(base, start)
    noise = sample(dist.Normal(start.new_zeros(*start.shape[:-1], root.shape[-1] - size), 1.0))
    if isinstance(base, dist.MultivariateStudentT):
        df = base.df.expand(start.shape[:-1])
        noise = noise * ((df + white.square().sum(-1)) / sample(dist.Chi2(df + size))).sqrt()[..., None]
    rest = (
        base.loc[..., size:]
        + (root[..., size:, :].to(white) @ torch.cat([white, noise], -1)[..., None])[..., 0]
    )
    return torch.cat([start, rest], -1)


def start_log_prob(fn: Any, whole: Tensor, size: int) -> Tensor:
    """The log density of the first `size` steps of `whole`, summed over the series."""
    base = unwrap(fn)
    if isinstance(base, dist.IndependentHMM):
        return start_log_prob(base.base_dist, whole.mT[..., None], size)
    if isinstance(base, dist.GaussianHMM):
        rest = base.prefix_condition(whole[..., :size, :]).log_prob(whole[..., size:, :])
        return (base.log_prob(whole) - rest).sum()
    loc, root = base.loc[..., :size], base.scale_tril[..., :size, :size]
    if isinstance(base, dist.MultivariateStudentT):
        return dist.MultivariateStudentT(base.df, loc, root).log_prob(whole[..., :size]).sum()
    return dist.MultivariateNormal(loc, scale_tril=root).log_prob(whole[..., :size]).sum()


def _as_start(fn: Any, start: Tensor) -> Tensor:
    """In the distribution's own layout, which may have further dimensions of size 1."""
    shape = list(fn.shape())
    shape[time_dim(fn)] = -1
    return start.reshape(shape)


def _whitened(base: Any, start: Tensor) -> Tensor:
    size = start.shape[-1]
    residual = (start - base.loc[..., :size])[..., None]
    root = base.scale_tril[..., :size, :size].to(residual)
    return torch.linalg.solve_triangular(root, residual, upper=False)[..., 0]
