"""Samplers for those distributions of torch and Pyro whose own do not follow their `log_prob`.

A site that is drawn from its prior cancels from the weights, so nothing else would show the difference.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.internals import patched

POLYA_GAMMA_TERMS = 32  # the rest are replaced by their mean, and have a millionth of the variance
_UNIT_RATE_COALESCENT = dist.CoalescentTimes.sample


def _lkj_cholesky(fn: Any, sample_shape: Any = ()) -> Tensor:
    """Bartlett's decomposition of a Wishart with 2η + d − 1 degrees of freedom, with unit rows."""
    concentration = fn.concentration.detach().expand((*sample_shape, *fn.batch_shape))
    shapes = concentration[..., None] + torch.arange(fn.dim - 1, -1, -1).to(concentration) / 2
    diagonal = torch.distributions.Gamma(shapes, 0.5).sample().sqrt()
    noise = torch.randn((*shapes.shape, fn.dim), dtype=shapes.dtype, device=shapes.device)
    factor = noise.tril(-1) + diagonal.diag_embed()
    return factor / factor.norm(dim=-1, keepdim=True)


def _coalescent_times(fn: Any, sample_shape: Any = ()) -> Tensor:
    """Pyro's sampler leaves out the rate, which only rescales time."""
    rate = fn.rate.detach().expand(fn.batch_shape)[..., None]
    return _UNIT_RATE_COALESCENT(dist.CoalescentTimes(fn.leaf_times * rate), torch.Size(sample_shape)) / rate


@torch.no_grad()
def _sine_bivariate_von_mises(fn: Any, sample_shape: Any = ()) -> Tensor:
    """The first angle by rejection from its marginal, and the second from its von Mises given the first."""
    first, second, correlation = (
        x.double().expand(fn.batch_shape)
        for x in (fn.phi_concentration, fn.psi_concentration, fn.correlation)
    )

    def log_marginal(angle: Tensor) -> Tensor:
        concentration = second.hypot(correlation * angle.sin())
        return first * angle.cos() + concentration + torch.special.i0e(concentration).log()

    low, high = torch.zeros_like(first), torch.full_like(first, math.pi / 2)
    for _ in range(40):  # the marginal has one peak in this quarter, and none higher elsewhere
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rises = log_marginal(left) < log_marginal(right)
        low, high = torch.where(rises, left, low), torch.where(rises, high, right)
    peak, shape = log_marginal(low), (*sample_shape, *fn.batch_shape)
    phi = torch.full(shape, math.nan, dtype=torch.float64, device=first.device)
    while (phi.isnan() & peak.isfinite()).any():
        angle, level = torch.rand((2, *shape), dtype=torch.float64, device=first.device)
        angle = math.pi * (2 * angle - 1)
        phi = torch.where(phi.isnan() & (level.log() < log_marginal(angle) - peak), angle, phi)
    pull = correlation * phi.sin().nan_to_num(0.0)
    psi = dist.VonMises(pull.atan2(second), pull.hypot(second).nan_to_num(1.0)).sample()
    angles = torch.stack([phi + fn.phi_loc, psi + fn.psi_loc], -1)
    return ((angles + math.pi) % (2 * math.pi) - math.pi).to(fn.phi_loc.dtype)


def _polya_gamma(fn: Any, sample_shape: Any = ()) -> Tensor:
    """PG(1, 0) is Σ Eₖ / (2π² (k − ½)²). Pyro drops all terms after eight, and with them 2.5% of the mean."""
    weights = (torch.arange(POLYA_GAMMA_TERMS).to(fn.prototype) + 0.5) ** -2 / (2 * math.pi**2)
    terms = torch.distributions.Exponential(torch.ones_like(weights)).sample((*sample_shape, *fn.batch_shape))
    return (0.25 + (terms - 1) @ weights).clamp(max=fn.truncation_point)


_SAMPLERS = (
    (dist.TruncatedPolyaGamma, _polya_gamma),
    (torch.distributions.LKJCholesky, _lkj_cholesky),
    (dist.CoalescentTimes, _coalescent_times),
    (dist.SineBivariateVonMises, _sine_bivariate_von_mises),
)


@contextmanager
def corrected_samplers() -> Iterator[None]:
    """Put these samplers in place for a block, so that distributions built on them are right too."""
    with ExitStack() as stack:
        for family, sampler in _SAMPLERS:
            stack.enter_context(patched(family, "sample", sampler))
        yield
