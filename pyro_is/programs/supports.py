"""Supports as masks and bounds, without branching on values."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily, TransformedDistribution

from pyro_is.internals import RealConstraint

Bound = Tensor | float


def unwrap(distribution: Any) -> Any:
    """The distribution under any `to_event`, `mask` and `expand`."""
    wrappers = Independent | dist.MaskedDistribution | dist.torch_distribution.ExpandedDistribution
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def support_of(distribution: Any) -> Any:
    """The declared support; the real line where there is none."""
    try:
        support = distribution.support
    except (AttributeError, NotImplementedError):
        support = None
    if support is None or constraints.is_dependent(support):
        return constraints.independent(constraints.real, len(getattr(distribution, "event_shape", ())))
    return support


def base_constraint(constraint: Any) -> Any:
    """The constraint under any `independent`."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def is_real(constraint: Any) -> bool:
    """Whether every real value satisfies the constraint."""
    return isinstance(base_constraint(constraint), RealConstraint)


def has_atom(distribution: Any) -> bool:
    """Whether a distribution is continuous but for a point mass at zero; another class may say so."""
    base = unwrap(distribution)
    if isinstance(base, dist.ZeroInflatedDistribution):
        return not support_of(base).is_discrete
    return getattr(base, "has_atom", False)


def is_circular(distribution: Any) -> bool:
    """Whether the values are angles, drawn from (−π, π), though the declared support is the real line."""
    return isinstance(unwrap(distribution), dist.VonMises | dist.SineBivariateVonMises | dist.SineSkewed)


def has_tensor_bounds(distribution: Any) -> bool:
    """Whether the support could differ between draws."""
    return any(isinstance(bound, Tensor) for bound in bounds(distribution))


def constraint_bounds(constraint: Any) -> tuple[Bound, Bound]:
    """The lowest and highest value that each element may take."""
    base = base_constraint(constraint)
    if base is constraints.boolean or base is constraints.simplex or base is constraints.one_hot:
        return 0.0, 1.0
    return getattr(base, "lower_bound", -math.inf), getattr(base, "upper_bound", math.inf)


def hides_its_support(distribution: Any) -> bool:
    """Whether a transformed distribution declares its transform's range, though its base fills only part."""
    return (
        isinstance(distribution, TransformedDistribution)
        and type(distribution).support is TransformedDistribution.support
        and type(distribution).log_prob is TransformedDistribution.log_prob
        and (
            not is_real(support_of(distribution.base_dist))
            or hides_its_support(unwrap(distribution.base_dist))
        )
    )


def bounds(distribution: Any) -> tuple[Bound, Bound]:
    """The true elementwise bounds of a distribution's values."""
    distribution = unwrap(distribution)
    if isinstance(distribution, MixtureSameFamily):
        lower, upper = bounds(distribution.component_distribution)
        dim = -1 - len(distribution.event_shape)
        return (
            lower.amin(dim) if isinstance(lower, Tensor) and lower.dim() >= -dim else lower,
            upper.amax(dim) if isinstance(upper, Tensor) and upper.dim() >= -dim else upper,
        )
    if hides_its_support(distribution) and all(
        t.bijective and t.domain.event_dim == 0 for t in distribution.transforms
    ):
        ends = [torch.as_tensor(end) * 1.0 for end in bounds(distribution.base_dist)]
        for transform in distribution.transforms:
            ends = [transform(end) for end in ends]
        return torch.minimum(*ends), torch.maximum(*ends)
    return constraint_bounds(support_of(distribution))


def all_rightmost(mask: Tensor, dims: int) -> Tensor:
    """Logical and over the last `dims` dimensions."""
    return mask.flatten(-dims).all(-1) if dims > 0 else mask


def in_support(distribution: Any, value: Tensor) -> Tensor | None:
    """Which batch elements of `value` lie in the support; None when every real value does."""
    support = support_of(distribution)
    base = base_constraint(support)
    batch_dims = value.dim() - len(distribution.event_shape)
    if hides_its_support(distribution):
        inner = value
        for transform in reversed(distribution.transforms):
            inner = transform.inv(inner)
        valid = in_support(distribution.base_dist, inner)
        if valid is not None:
            return all_rightmost(valid, valid.dim() - max(batch_dims, len(distribution.batch_shape)))
    if is_real(support):
        return None
    if base is constraints.simplex:  # torch's own tolerance rejects honest float32 draws
        valid = (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < 1e-4)
    elif base is constraints.positive_definite or base is constraints.corr_matrix:
        valid = torch.linalg.cholesky_ex(value).info == 0
        valid = valid & all_rightmost((value - value.mT).abs() <= 1e-4 * value.abs().amax(), 2)
        if base is constraints.corr_matrix:
            valid = valid & ((value.diagonal(dim1=-2, dim2=-1) - 1).abs() < 1e-4).all(-1)
    else:
        valid = base.check(value)
    return all_rightmost(valid, len(distribution.event_shape) - base.event_dim)


def leaves_gap(proposal: Any, prior: Any) -> Tensor | bool:
    """Whether `prior` allows values that `proposal` never draws."""
    proposal, prior = unwrap(proposal), unwrap(prior)
    if base_constraint(support_of(proposal)).event_dim > base_constraint(support_of(prior)).event_dim:
        return True  # a simplex or an ordering, where the prior has none
    lower, upper = bounds(proposal)
    if is_circular(proposal) and not is_circular(prior):
        lower, upper = -math.pi, math.pi
    prior_lower, prior_upper = bounds(prior)
    gap = _exceeds(lower, prior_lower) | _exceeds(prior_upper, upper)
    ours, theirs = _probabilities(proposal), _probabilities(prior)
    if ours is not None and theirs is not None and ours.shape[-1] == theirs.shape[-1]:
        gap = gap | ((ours == 0) & (theirs > 0)).any()
    return gap


def _exceeds(first: Any, second: Any) -> Any:
    """Whether `first` is above `second` anywhere, by more than rounding."""
    above = first - second > 1e-6 * abs(first + second)
    unbounded = first - second == math.inf
    return (above | unbounded).any() if isinstance(above, Tensor) else above or unbounded


def _probabilities(distribution: Any) -> Tensor | None:
    if isinstance(distribution, torch.distributions.Bernoulli):
        if "logits" in vars(distribution) and "probs" not in vars(distribution):
            return torch.stack([-distribution.logits, distribution.logits], -1).double().sigmoid()
        return torch.stack([1 - distribution.probs, distribution.probs], -1)
    if isinstance(distribution, torch.distributions.Categorical | torch.distributions.OneHotCategorical):
        return distribution.probs
    return None
