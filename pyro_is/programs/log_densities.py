"""A distribution's log density, with the checks of validation done as masks."""

import copy
import math
from functools import reduce
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import broadcast_shape, sum_rightmost
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily
from torch.distributions.utils import clamp_probs
from torch.nn.functional import softplus

from pyro_is.batching.chunking import compact
from pyro_is.internals import BATCH_SHAPE, is_batched, mask_of, opted_out_of_validation
from pyro_is.programs.gamma_families import cancels, stable_log_prob
from pyro_is.programs.observations import is_given_plainly, own_log_prob
from pyro_is.programs.precision import in_float64
from pyro_is.programs.supports import bounds, constraint_bounds, has_atom, in_support, unwrap

# Their densities only broadcast their parameters, so a parameter that a plate expanded can stay small.
WRITTEN_OUT = 8  # terms up to which a sum is written as additions, in which a graph finds what items share
_ELEMENTWISE = {
    getattr(module, name)
    for module in (dist, torch.distributions)
    for name in ("Normal", "StudentT", "Cauchy", "Laplace", "Exponential", "Gamma", "Poisson", "Binomial")
}


def log_density(
    distribution: Any,
    value: Tensor,
    *,
    observed: bool = False,
    masked: bool = True,
    log_parts: Tensor | None = None,
) -> Tensor:
    """The log density of each batch element: -inf outside the support, NaN under invalid parameters.

    `masked=False` ignores the distribution's masks. Observations are let outside a fixed support where
    validation is off, as with a Bernoulli likelihood on grey pixels. For a Beta or a Dirichlet, `log_parts`
    has the logarithms of the value's shares, which stay exact where the value rounds to the boundary.
    """
    if not hasattr(distribution, "event_shape"):
        return own_log_prob(distribution, value)
    batch_shape = value.shape[: value.dim() - len(distribution.event_shape)]
    if batch_shape != distribution.batch_shape:
        batch_shape = torch.Size(broadcast_shape(distribution.batch_shape, batch_shape))
    result = _log_density(distribution, value, observed, masked, log_parts)
    return result if result.shape == batch_shape else result.expand(batch_shape)


def _log_density(
    distribution: Any, value: Tensor, observed: bool, masked: bool, log_parts: Tensor | None = None
) -> Tensor:
    if isinstance(distribution, Independent):
        inner = log_density(
            distribution.base_dist, value, observed=observed, masked=masked, log_parts=log_parts
        )
        return sum_rightmost(inner, distribution.reinterpreted_batch_ndims)
    if isinstance(distribution, dist.MaskedDistribution):
        mask = mask_of(distribution) if masked else True
        if mask is False:
            zero = torch.zeros((), device=value.device)
            return zero if observed else _confine(zero, distribution.base_dist, value)
        if mask is not True and observed:
            value = blank_masked(value, mask, len(distribution.event_shape))
        inner = _log_density(distribution.base_dist, value, observed, masked, log_parts)
        return inner if mask is True else torch.where(mask, inner, 0.0)
    if type(distribution) in (MixtureSameFamily, dist.MixtureSameFamily):
        return _mixture(distribution, value, observed)
    if not observed and isinstance(distribution, dist.ZeroInflatedDistribution) and has_atom(distribution):
        return _spike_and_slab(distribution, value)

    if type(distribution) in _ELEMENTWISE:
        distribution = copy.copy(distribution)
        vars(distribution).update(
            {k: compact(v) for k, v in vars(distribution).items() if isinstance(v, Tensor)}
        )
    if type(distribution) in (dist.Normal, torch.distributions.Normal):
        loc, scale = distribution.loc, distribution.scale  # a negative scale gives NaN by itself
        z = (value - loc) / scale
        return torch.addcmul(-scale.log() - 0.5 * math.log(2 * math.pi), z, z, value=-0.5)
    if type(distribution) in (dist.MultivariateNormal, torch.distributions.MultivariateNormal):
        factor = compact(distribution.scale_tril, 2)
        if factor.shape[:-2].numel() == 1 and is_batched(value) and not is_batched(factor):
            return _shared_normal(value - distribution.loc, factor.reshape(factor.shape[-2:]))
    if is_given_plainly(value):
        result = own_log_prob(distribution, value)
    elif type(distribution) is dist.Categorical and "logits" not in vars(distribution):
        result = _chosen_log_prob(distribution.probs, value)
    elif isinstance(distribution, torch.distributions.Categorical):  # its log_prob indexes by the value
        result = distribution.log_prob(value.clamp(0, distribution.param_shape[-1] - 1))
    elif type(distribution) is dist.Bernoulli and "probs" not in vars(distribution):
        logits = compact(distribution.logits)  # one exponential, where torch's form under vmap has two
        result = value * logits - softplus(logits, threshold=40)
    elif type(distribution) is dist.Bernoulli and "logits" not in vars(distribution):
        probs = clamp_probs(compact(distribution.probs))  # torch goes on to logits, and back
        result = value * probs.log() + (1 - value) * (-probs).log1p()
    elif torch.get_default_dtype() == torch.float64 and value.dtype != torch.float32:
        result = stable_log_prob(distribution, value, log_parts)
    elif value.dtype == torch.float64 or cancels(distribution):
        with in_float64():
            result = stable_log_prob(copy.copy(distribution), value, log_parts)
    else:
        result = distribution.log_prob(value)
    if not opted_out_of_validation(distribution):
        invalid = _invalid_parameters(distribution)
        result = _confine(result, distribution, value)
        return result if invalid is None else torch.where(invalid, math.nan, result)
    return (
        _within_moving_bounds(result, distribution, value)
        if observed
        else _confine(result, distribution, value)
    )


def _chosen_log_prob(probs: Tensor, value: Tensor) -> Tensor:
    """A Categorical's density, as torch has it, but without the logarithms of the other classes."""
    shape, index = broadcast_shape(probs.shape[:-1], value.shape), value.long().clamp(0, probs.shape[-1] - 1)
    return clamp_probs(probs.expand(*shape, -1).gather(-1, index.expand(shape)[..., None])[..., 0]).log()


def _spike_and_slab(distribution: Any, value: Tensor) -> Tensor:
    """With respect to a point mass at zero plus length. Pyro adds the slab's density to the spike's mass."""
    slab = log_density(distribution.base_dist, torch.where(value == 0, 0.5, value))
    return torch.where(value == 0, distribution.gate.log(), slab + (-distribution.gate).log1p())


def _within_moving_bounds(result: Tensor, distribution: Any, value: Tensor) -> Tensor:
    """Without validation, data are still held to those bounds that may depend on a latent."""
    lower, upper = bounds(distribution)
    for bound, is_beyond in ((lower, torch.lt), (upper, torch.gt)):
        if isinstance(bound, Tensor):
            outside = is_beyond(value, bound)
            outside = outside.flatten(-len(shape)).any(-1) if (shape := distribution.event_shape) else outside
            result = torch.where(outside, -math.inf, result)
    return result


def _shared_normal(residual: Tensor, factor: Tensor) -> Tensor:
    """One inverse for all draws: under `vmap`, a triangular solve would copy the matrix for each."""
    identity = torch.eye(len(factor), dtype=torch.float64, device=factor.device)
    white = residual.double() @ torch.linalg.solve_triangular(factor.double(), identity, upper=False).T
    constant = factor.diagonal().log().sum() + len(factor) * math.log(2 * math.pi) / 2
    return (-white.square().sum(-1) / 2 - constant).to(residual.dtype)


def normal_log_density_sum(distribution: Any, value: Tensor) -> Tensor | None:
    """The summed log density of a normal, as a sum of squares that a tape can shorten; None for any other."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if type(distribution) is not dist.Normal:
        return None
    residual, scale = value - compact(distribution.loc), compact(distribution.scale)
    size = math.prod(broadcast_shape(residual.shape, distribution.batch_shape))
    if not residual.is_floating_point() or not size:
        return None
    if scale.numel() == 1:
        scale = scale.reshape(()).double()
        squares = residual.double().square().sum() / scale.square()
    else:
        residual, scale = residual / scale, scale.double()
        squares = residual.double().square().sum()
    log_scales = scale.log().sum() * (size // scale.numel())
    return squares * (-0.5 * (size // residual.numel())) - (log_scales + size * math.log(2 * math.pi) / 2)


def blank_masked(value: Tensor, mask: Tensor, event_dim: int) -> Tensor:
    """Replace NaN placeholders in masked-out observations, which would otherwise reach the gradients."""
    if not value.is_floating_point() or is_given_plainly(value):
        return value
    return torch.where(value.isnan() & ~mask[(...,) + (None,) * event_dim], 1.0, value)


def _confine(result: Tensor, distribution: Any, value: Tensor) -> Tensor:
    valid = in_support(distribution, value)
    if valid is None:
        return result
    undefined, overflowed = value.isnan(), value == math.inf
    if distribution.event_shape:
        undefined, overflowed = (
            x.flatten(-len(distribution.event_shape)).any(-1) for x in (undefined, overflowed)
        )
    valid = valid & ~overflowed
    return torch.where(valid, result, torch.where(undefined, math.nan, -math.inf).to(result.dtype))


def has_invalid_parameters(distribution: Any) -> Tensor | None:
    """Whether Pyro would refuse the parameters of a distribution or of its base; None if it never would."""
    if opted_out_of_validation(unwrap(distribution)):
        return None
    flags = []
    while isinstance(distribution := unwrap(distribution), torch.distributions.Distribution):
        if (invalid := _invalid_parameters(distribution)) is not None:
            flags.append(invalid.any())
        distribution = getattr(distribution, "base_dist", None)
    return torch.stack(flags).any() if flags else None


def _invalid_parameters(distribution: Any) -> Tensor | None:
    """Which batch elements have a parameter outside its fixed bounds; None if there are no such bounds."""
    invalid = None
    try:
        declared = distribution.arg_constraints
    except (AttributeError, NotImplementedError):
        return None
    for name, constraint in declared.items():
        parameter = vars(distribution).get(name)
        if not isinstance(parameter, Tensor):
            continue
        lower, upper = constraint_bounds(constraint)
        if isinstance(lower, Tensor) or isinstance(upper, Tensor) or (lower, upper) == (-math.inf, math.inf):
            continue
        parameter = compact(parameter)
        outside = parameter < lower if upper == math.inf else (parameter < lower) | (parameter > upper + 1e-6)
        if parameter.dim() > len(distribution.batch_shape):
            outside = outside.flatten(len(distribution.batch_shape)).any(-1)
        elif parameter.dim() < len(distribution.batch_shape) or distribution.event_shape:
            outside = outside.any()
        invalid = outside if invalid is None else invalid | outside
    return invalid


def log_sum_exp(terms: Tensor | list[Tensor]) -> Tensor:
    """Over the first dimension. A few terms are taken in turn, which is quicker and shows them to a graph."""
    if len(terms) <= 2:
        return reduce(torch.logaddexp, terms)
    values = terms if isinstance(terms, Tensor) else torch.stack(torch.broadcast_tensors(*terms))
    if len(values) > WRITTEN_OUT:
        return values.logsumexp(0)
    peak = reduce(torch.maximum, values.detach().unbind()).clamp(min=torch.finfo(values.dtype).min)
    return peak + reduce(torch.add, (values - peak).exp().unbind()).log()


def _mixture(mixture: Any, value: Tensor, observed: bool) -> Tensor:
    """Each component is confined to its own support, and the mixing weights stay unexpanded."""
    choice, components = mixture.mixture_distribution, mixture.component_distribution
    log_weights = compact(choice.probs, 1).log() if "probs" in vars(choice) else compact(choice.logits, 1)
    if type(components) in _ELEMENTWISE and log_weights.shape[-1] <= WRITTEN_OUT:
        # Vector instructions gain nothing along a short last dimension, so take the components in turn.
        parts = []
        for index in range(log_weights.shape[-1]):
            component = copy.copy(components)
            vars(component).update(
                {k: v[..., index] for k, v in vars(components).items() if isinstance(v, Tensor)}
            )
            vars(component)[BATCH_SHAPE] = components.batch_shape[:-1]
            parts.append(_log_density(component, value, observed, True) + log_weights[..., index])
        return log_sum_exp(parts)
    terms = _log_density(components, value.unsqueeze(-1 - len(mixture.event_shape)), observed, True)
    return (terms + log_weights).logsumexp(-1)
