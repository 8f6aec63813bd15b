"""A model's continuous latents as one vector of unconstrained numbers."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.transforms import IndependentTransform

from pyro_is.density.discrete import with_widest_counts
from pyro_is.errors import SiteError
from pyro_is.internals import unvalidated
from pyro_is.programs.sites import Recorder, Site, Supply
from pyro_is.programs.supports import (
    bounds,
    has_tensor_bounds,
    hides_its_support,
    in_support,
    is_circular,
    support_of,
    unwrap,
)
from pyro_is.programs.target import Target


def bijection(name: str, fn: Any) -> Transform:
    """The map from real numbers onto a site's support, with the site's event dimensions."""
    base, support = unwrap(fn), support_of(fn)
    if is_circular(base):
        support = constraints.interval(-math.pi, math.pi)
    elif isinstance(base, torch.distributions.GeneralizedPareto):  # its upper bound is often infinite
        support = constraints.greater_than(base.loc)
    elif hides_its_support(base) and all(transform.bijective for transform in base.transforms):
        inner = torch.distributions.ComposeTransform([bijection(name, base.base_dist), *base.transforms])
        return IndependentTransform(inner, len(fn.event_shape) - inner.codomain.event_dim)
    elif isinstance(base, torch.distributions.MixtureSameFamily):
        support = support_of(base.component_distribution)
        if has_tensor_bounds(base) and hasattr(support, "upper_bound"):
            support = constraints.interval(*bounds(base))
    try:
        transform = biject_to(support)
    except NotImplementedError:
        if base.support is not constraints.positive_definite:
            raise SiteError(
                f"Site '{name}' has support {support}, which no smooth map from real numbers fills. "
                "Reparameterise it with pyro.poutine.reparam, or write a guide for ImportanceSampler."
            ) from None
        transform = _PositiveDefinite()
    return IndependentTransform(transform, len(fn.event_shape) - transform.codomain.event_dim)


class _PositiveDefinite(Transform):
    """From the entries of a Cholesky factor, its diagonal on the log scale, to the matrix."""

    domain, codomain, bijective = constraints.real_vector, constraints.positive_definite, True

    def _call(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        rows, columns = torch.tril_indices(size, size, device=x.device)
        place = (rows * size + columns)[:, None] == torch.arange(size * size, device=x.device)
        entries = torch.where(rows == columns, (x * (rows == columns)).exp(), x)
        factor = (entries @ place.to(x.dtype)).unflatten(-1, (size, size))
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        entries = torch.linalg.cholesky_ex(y).L[..., rows, columns]
        return torch.where(rows == columns, entries.abs().log(), entries)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        rows, columns = torch.tril_indices(size, size, device=x.device)
        return size * math.log(2) + (x * (rows == columns) * (size + 1 - rows)).sum(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        size = math.isqrt(2 * shape[-1])
        return torch.Size((*shape[:-1], size, size))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class Block(NamedTuple):
    """Where a site lies in the vector, its unconstrained shape, and the site as first seen."""

    span: slice
    shape: torch.Size
    site: Site


class LatentSpace:
    """The layout of a model's continuous latents in a vector of length `dim`, in program order.

    Supports are read anew in each draw, so they may depend on other latents. The methods take one draw;
    batch them with `Batched`. Building a space uses the random state.
    """

    def __init__(
        self, target: Target, args: tuple[Any, ...], kwargs: Mapping[str, Any], skip: Collection[str] = ()
    ) -> None:
        self.target, self.args, self.kwargs = target, args, kwargs
        self.prototype = with_widest_counts(target, args, kwargs, target.prototype(args, kwargs))
        self.blocks: dict[str, Block] = {}
        self.dim = 0
        for name, site in self.prototype.items():
            if site.is_latent and not site.is_discrete and name not in skip and hasattr(site.fn, "shape"):
                shape = torch.Size(bijection(name, site.fn).inverse_shape(site.value.shape))
                self.blocks[name] = Block(slice(self.dim, self.dim + shape.numel()), shape, site)
                self.dim += shape.numel()
        self.has_fixed_supports = not any(
            has_tensor_bounds(block.site.fn) or hides_its_support(unwrap(block.site.fn))
            for block in self.blocks.values()
        )

    def constrain(
        self, point: Tensor, given: Mapping[str, Tensor] | None = None
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The sites' values at `point`, and for each the log Jacobian by batch element.

        `given` has values for the latents outside the vector; by default they are the prototype's.
        """
        values, log_jacobians = {}, {}

        def supply(name: str, fn: Any) -> Tensor:
            block, transform = self.blocks[name], bijection(name, fn)
            free = point[block.span].reshape(block.shape)
            values[name] = transform(free)
            log_jacobians[name] = transform.log_abs_det_jacobian(free, values[name])
            return values[name]

        self._visit(supply, given or {})
        return values, log_jacobians

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """The point at which the sites have these values; NaN for a value outside its support."""
        parts = {}

        def supply(name: str, fn: Any) -> Tensor:
            value = values[name].reshape(fn.shape())
            free, valid = bijection(name, fn).inv(value), in_support(fn, value)
            parts[name] = (free if valid is None else torch.where(valid.all(), free, math.nan)).flatten()
            return value

        self._visit(supply, values)
        return torch.cat([parts[name] for name in self.blocks]) if parts else torch.zeros(0)

    def _visit(self, supply: Supply, given: Mapping[str, Tensor]) -> None:
        """Call `supply` on each block in turn, running the model only if its supports may vary."""
        if self.has_fixed_supports:
            for name, block in self.blocks.items():
                supply(name, block.site.fn)
            return

        def any_site(name: str, fn: Any) -> Tensor | None:
            if name in self.blocks:
                return supply(name, fn)
            first = self.prototype.get(name)
            return given.get(name, first.value if first and first.is_latent else None)

        with hidden():
            sites = Recorder(any_site).run(self.target, self.args, self.kwargs)
        if missing := self.blocks.keys() - sites.keys():
            raise SiteError(
                f"Site '{min(missing)}' is in only some runs of the model, so the latents do not form one "
                "vector. Write a guide with the same control flow as the model."
            )


@contextmanager
def hidden() -> Iterator[None]:
    """Run a program inside another: the handlers around it see its parameters and nothing else."""
    with unvalidated(), pyro.poutine.block(hide_fn=lambda msg: msg["type"] != "param"):
        yield


def central_value(name: str, fn: Any) -> Tensor:
    """A value in the middle of a distribution, found without random numbers."""
    middle = _middle(unwrap(fn))
    if support_of(fn).is_discrete:
        return (torch.zeros(()) if middle is None else middle).expand(fn.shape())
    transform = bijection(name, fn)
    if middle is None:
        return transform(torch.zeros(transform.inverse_shape(fn.shape())))
    free = transform.inv(middle.expand(fn.shape()))
    return transform(free.nan_to_num(0.0, 0.0, 0.0))


def _middle(fn: Any) -> Tensor | None:
    if isinstance(fn, torch.distributions.TransformedDistribution):
        value = _middle(unwrap(fn.base_dist))
        if value is not None:
            return torch.distributions.ComposeTransform(fn.transforms)(
                value.expand(fn.base_dist.batch_shape + fn.base_dist.event_shape)
            )
    for attribute in ("mode",) if support_of(fn).is_discrete else ("loc", "mean"):
        with suppress(AttributeError, NotImplementedError):
            return getattr(fn, attribute)
    return None
