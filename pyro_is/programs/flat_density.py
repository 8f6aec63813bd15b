"""A model as a float64 density on unconstrained vectors, with its gradient."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import AffineTransform, ComposeTransform

from pyro_is.programs.batching import Batched
from pyro_is.programs.enumeration import Enumeration
from pyro_is.programs.internals import is_batched
from pyro_is.programs.latent_space import LatentSpace, bijection
from pyro_is.programs.precision import in_float64
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Recorder, Site, total
from pyro_is.programs.supports import unwrap
from pyro_is.programs.vmap_rules import sample

_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.LogNormal)


class StructureVaries(Exception):
    """The model's latents vary between draws, or its discrete ones cannot be summed out as they seemed to."""


class FlatDensity:
    """The log density of a model's unconstrained latents, with the `discrete` ones summed out.

    The `noncentred` sites are measured from their prior's location in units of its scale, which straightens
    the funnels of hierarchical models. Points are `(N, dim)`; where the density is undefined it is -inf.
    """

    def __init__(
        self, space: LatentSpace, discrete: Enumeration, noncentred: frozenset[str] = frozenset()
    ) -> None:
        self.space, self.discrete, self.noncentred = space, discrete, noncentred
        self.dim = space.dim
        self.hierarchical: set[str] = set()  # sites whose prior's location or scale depends on other latents
        self.evaluations = 0
        self.transport: Callable[[Tensor], tuple[Tensor, Any]] = lambda points: (points, 0.0)
        self.batched = Batched(self._parts, "The model")
        self._values = Batched(self._kept_values, None)
        dtypes = {site.value.dtype for site in space.prototype.values()} | {torch.get_default_dtype()}
        self._precision: Callable[[], AbstractContextManager[None]] = (
            in_float64 if torch.float32 in dtypes else nullcontext
        )

    def transported(self, transport: Callable[[Tensor], tuple[Tensor, Tensor]]) -> "FlatDensity":
        """The same density in other coordinates, which `transport` maps to the unconstrained ones."""
        other = copy.copy(self)
        other.transport, other.evaluations = transport, 0
        return other

    def raw_log_prob(self, points: Tensor) -> Tensor:
        """The log density, which may be NaN or +inf."""
        with torch.no_grad():
            return torch.cat(
                [self.discrete.marginal(self._by_combination(part)) for part in self._chunks(points)]
            )

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density."""
        return defined(self.raw_log_prob(points))

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient, which is zero where undefined or where the model has none."""
        values, gradients = [], []
        for part in self._chunks(points):
            with torch.enable_grad():
                part = part.detach().requires_grad_()
                value = self.discrete.marginal(self._by_combination(part))
                found = (
                    torch.autograd.grad(value.sum(), part, allow_unused=True)[0]
                    if value.requires_grad
                    else None
                )
            values.append(defined(value.detach()))
            gradients.append(torch.zeros_like(part) if found is None else found.nan_to_num(0.0, 0.0, 0.0))
        return torch.cat(values), torch.cat(gradients)

    def site_values(self, points: Tensor) -> dict[str, Tensor]:
        """The latent and deterministic sites in their own dtypes; discrete ones are drawn given the rest."""
        with torch.no_grad():
            rows = {"": self.transport(points)[0]}
            if self.discrete.table:
                drawn = [self.discrete.draw(self._by_combination(part)) for part in self._chunks(points)]
                rows |= {name: torch.cat([part[name] for part in drawn]) for name in self.discrete.table}
            found = self._values(rows).values
        return {name: value.to(self.space.prototype[name].value.dtype) for name, value in found.items()}

    def constrain(self, point: Tensor) -> tuple[dict[str, Site], dict[str, Tensor]]:
        """The model's sites at one point, and the log Jacobian, shared out among the blocks."""
        point, log_jacobian = self.transport(point)
        sites, log_jacobians = self._trace({"": point})
        log_jacobians[next(iter(log_jacobians))] += log_jacobian
        return sites, log_jacobians

    def starting_points(self, proposal: Proposal, size: int) -> Tensor:
        """Draws of a proposal as points. Priors fill in what it leaves out, and improper ones give NaN."""

        def one_draw(_: object) -> dict[str, Tensor]:
            guide = proposal.trace(self.space.args, self.space.kwargs)
            parts = {}

            def supply(name: str, fn: Any) -> Tensor | None:
                if name not in self.space.blocks:
                    return None
                transform, shape = self._transform(name, fn), self.space.blocks[name].shape
                if name not in guide and isinstance(unwrap(fn), dist.ImproperUniform):
                    parts[name] = torch.full(shape, math.nan)
                    return transform(torch.randn(shape))
                value = guide[name].value if name in guide else sample(fn)
                parts[name] = transform.inv(value)
                return value

            Recorder(supply).run(self.space.target, self.space.args, self.space.kwargs)
            self._check_structure(parts)
            return {"": torch.cat([parts[name].flatten().double() for name in self.space.blocks])}

        with torch.no_grad():
            return Batched(one_draw, None)({}, size).values[""]

    def check_items(self, points: Tensor) -> None:
        """Raise unless the items of the enumerated plate are independent at these points."""
        parts = self._by_combination(points)
        values = self.discrete.draw(torch.zeros_like(parts))
        found = self.batched({"": points, **values}).values["parts"]
        matches = torch.isclose(found[:, None], parts, rtol=1e-9, atol=1e-9, equal_nan=True)
        rest = parts[:, :, 0].unflatten(1, (-1, self.discrete.local_size))
        if not matches.any(1).all() or not torch.isclose(rest, rest[..., :1], equal_nan=True).all():
            raise StructureVaries

    def _chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(1, (self.batched.chunk_size or 64) // self.discrete.size))

    def _by_combination(self, points: Tensor) -> Tensor:
        """The parts of the log joint for each combination of discrete values, `(N, combinations, parts)`."""
        size = self.discrete.size
        rows = {name: x.repeat(len(points), *[1] * (x.dim() - 1)) for name, x in self.discrete.table.items()}
        points, log_jacobian = self.transport(points)
        rows[""] = points.repeat_interleave(size, 0)
        self.evaluations += len(points)
        parts = self.batched(rows).values["parts"].unflatten(0, (len(points), size))
        return torch.cat([(parts[..., 0].T + log_jacobian).T[..., None], parts[..., 1:]], -1)

    def _transform(self, name: str, fn: Any) -> Transform:
        transform, base = bijection(name, fn), unwrap(fn)
        if type(base) not in _LOCATION_SCALE:
            return transform
        if is_batched(base.loc) or is_batched(base.scale):
            self.hierarchical.add(name)
        if name not in self.noncentred:
            return transform
        return ComposeTransform([AffineTransform(base.loc, base.scale, len(fn.event_shape)), transform])

    def _check_structure(self, found: Mapping[str, Tensor]) -> None:
        if found.keys() != self.space.blocks.keys():
            raise StructureVaries

    def _trace(self, row: Mapping[str, Tensor]) -> tuple[dict[str, Site], dict[str, Tensor]]:
        log_jacobians = {}

        def supply(name: str, fn: Any) -> Tensor | None:
            if name not in self.space.prototype or fn.shape() != self.space.prototype[name].fn.shape():
                raise StructureVaries
            if name not in self.space.blocks:
                return row.get(name)
            block, transform = self.space.blocks[name], self._transform(name, fn)
            free = row[""][block.span].reshape(block.shape)
            value = transform(free)
            log_jacobians[name] = total(transform.log_abs_det_jacobian(free, value))
            return value

        with self._precision():
            sites = Recorder(supply).run(self.space.target, self.space.args, self.space.kwargs)
        self._check_structure(log_jacobians)
        return sites, log_jacobians

    def _parts(self, row: Mapping[str, Tensor]) -> dict[str, Tensor]:
        sites, log_jacobians = self._trace(row)
        with self._precision():
            parts = self.discrete.split(sites)
        return {"parts": torch.cat([parts[:1] + sum(log_jacobians.values()), parts[1:]])}

    def _kept_values(self, row: Mapping[str, Tensor]) -> dict[str, Tensor]:
        sites = self._trace(row)[0]
        return {name: site.value for name, site in sites.items() if site.is_latent or site.is_deterministic}


def defined(log_prob: Tensor) -> Tensor:
    """NaN and overflow as zero density."""
    return log_prob.nan_to_num(-math.inf, -math.inf, -math.inf)
