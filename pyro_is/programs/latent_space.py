"""A model's continuous latents as one vector of unconstrained numbers."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.transforms import IndependentTransform

from pyro_is.errors import SiteError
from pyro_is.programs.sites import Recorder, Site, Supply
from pyro_is.programs.supports import bounds, has_tensor_bounds, hides_its_support, support_of, unwrap
from pyro_is.programs.target import Target


def bijection(name: str, fn: Any) -> Transform:
    """The map from real numbers onto a site's support, with the site's event dimensions."""
    base, support = unwrap(fn), support_of(fn)
    if isinstance(base, dist.VonMises):
        support = constraints.interval(-math.pi, math.pi)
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
        self.prototype = target.prototype(args, kwargs)
        self.blocks: dict[str, Block] = {}
        self.dim = 0
        for name, site in self.prototype.items():
            if site.is_latent and not site.is_discrete and name not in skip:
                shape = torch.Size(bijection(name, site.fn).inverse_shape(site.value.shape))
                self.blocks[name] = Block(slice(self.dim, self.dim + shape.numel()), shape, site)
                self.dim += shape.numel()
        self.has_fixed_supports = not any(
            has_tensor_bounds(block.site.fn) or hides_its_support(unwrap(block.site.fn))
            for block in self.blocks.values()
        )

    def constrain(self, point: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The sites' values at `point`, and for each the log Jacobian by batch element."""
        values, log_jacobians = {}, {}

        def supply(name: str, fn: Any) -> Tensor:
            block, transform = self.blocks[name], bijection(name, fn)
            free = point[block.span].reshape(block.shape)
            values[name] = transform(free)
            log_jacobians[name] = transform.log_abs_det_jacobian(free, values[name])
            return values[name]

        self._visit(supply)
        return values, log_jacobians

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """The point at which the sites have these values."""
        parts = []

        def supply(name: str, fn: Any) -> Tensor:
            parts.append(bijection(name, fn).inv(values[name]).flatten())
            return values[name]

        self._visit(supply)
        return torch.cat(parts)

    def _visit(self, supply: Supply) -> None:
        """Call `supply` on each block in turn, running the model only if its supports may vary."""
        if self.has_fixed_supports:
            for name, block in self.blocks.items():
                supply(name, block.site.fn)
            return

        def any_site(name: str, fn: Any) -> Tensor | None:
            return supply(name, fn) if name in self.blocks else self.prototype[name].value

        with pyro.poutine.block(hide_fn=lambda msg: msg["type"] != "param"):
            Recorder(any_site).run(self.target, self.args, self.kwargs)
