"""A model as a float64 density on unconstrained vectors, with its gradient."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import AffineTransform, ComposeTransform

from pyro_is.programs.batching import Batched
from pyro_is.programs.chains import Chains
from pyro_is.programs.enumeration import Enumeration, StructureVaries, is_enumerable, with_table
from pyro_is.programs.internals import is_batched
from pyro_is.programs.latent_space import LatentSpace, bijection
from pyro_is.programs.precision import in_float64
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Recorder, Site, kept_values, total
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import add_terms, log_joint
from pyro_is.programs.tracing.tape import Function
from pyro_is.programs.tracing.traced import Traced
from pyro_is.programs.vmap_rules import sample
from pyro_is.weights.arrays import defined

_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.LogNormal)


class FlatDensity:
    """The log density of a model's unconstrained latents, with the `discrete` ones summed out.

    The `noncentred` sites are measured from their prior's location in units of its scale, which straightens
    the funnels of hierarchical models. Points are `(N, dim)`; where the density is undefined it is -inf.
    """

    def __init__(
        self,
        space: LatentSpace,
        discrete: Enumeration | Chains,
        noncentred: frozenset[str] = frozenset(),
        compile: bool | str = False,
    ) -> None:
        self.space, self.discrete, self.noncentred = space, discrete, noncentred
        self.dim, self.compile = space.dim, compile
        self.hierarchical: set[str] = set()  # sites whose prior's location or scale depends on other latents
        self.evaluations = 0
        self.transport: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
        self._value = Traced(self._marginal, compile)
        self._gradient = Traced(partial(differentiate, self._marginal))
        self.batched = Batched(self._parts, "The model")
        self._values = Batched(self._kept_values, None)
        dtypes = {site.value.dtype for site in space.prototype.values()} | {torch.get_default_dtype()}
        self._precision: Callable[[], AbstractContextManager[None]] = (
            in_float64 if torch.float32 in dtypes else nullcontext
        )

    @staticmethod
    def of(space: LatentSpace, compile: bool | str = False) -> "FlatDensity":
        """The density of a space. Raises `StructureVaries` if its discrete latents cannot be summed out."""
        sites = [site for site in space.prototype.values() if site.is_latent and site.is_discrete]
        discrete = (Enumeration.of(sites) or Chains.of(sites)) if all(map(is_enumerable, sites)) else None
        if discrete is None:
            raise StructureVaries
        return FlatDensity(space, discrete, compile=compile)

    def noncentred_twin(self) -> "FlatDensity":
        """The same model with its hierarchical sites non-centred."""
        return FlatDensity(self.space, self.discrete, frozenset(self.hierarchical), self.compile)

    def transported(self, transport: Callable[[Tensor], tuple[Tensor, Tensor]]) -> "FlatDensity":
        """The same density in other coordinates, which `transport` maps to the unconstrained ones."""
        other = copy.copy(self)
        other.transport, other.evaluations = transport, 0
        return other

    def raw_log_prob(self, points: Tensor) -> Tensor:
        """The log density, which may be NaN or +inf."""
        with torch.no_grad():
            points, log_jacobian = self.transport(points) if self.transport else (points, 0.0)
            return self._in_chunks(self._value, points)["value"] + log_jacobian

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density."""
        return defined(self.raw_log_prob(points))

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient, which is zero where undefined or where the model has none."""
        if not self.transport:
            found = self._in_chunks(self._gradient, points)
            return found["value"], found["gradient"]
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            moved, log_jacobian = self.transport(points)
            found = self._in_chunks(self._gradient, moved.detach())
            (gradient,) = torch.autograd.grad((moved * found["gradient"]).sum() + log_jacobian.sum(), points)
        return defined(found["value"] + log_jacobian.detach()), gradient.nan_to_num(0.0, 0.0, 0.0)

    @property
    def is_traced(self) -> bool:
        """Whether the gradient runs from a tape."""
        return self._gradient.tape is not None

    def expect(self, size: int) -> None:
        """Compile the density, if that is asked for or that many evaluations repay it."""
        with torch.random.fork_rng(), torch.no_grad():
            points = torch.randn(min(size, self.chunk_size), self.dim, dtype=torch.float64)
            self._value.plan({"": points}, len(points), size / len(points))

    def unconstrained(self, points: Tensor) -> Tensor:
        """The points without the transport."""
        return self.transport(points)[0] if self.transport else points

    @property
    def notice(self) -> str | None:
        """Why the model runs more slowly than it might."""
        return self.batched.notice or self._value.notice or self._gradient.notice

    @property
    def chunk_size(self) -> int:
        """The points in one batch."""
        return self._value.chunk_size or self._untraced_chunk_size

    @property
    def _untraced_chunk_size(self) -> int:
        return max(1, (self.batched.chunk_size or 64) // self.discrete.size)

    def _in_chunks(self, function: Traced, points: Tensor) -> dict[str, Tensor]:
        self.evaluations += len(points)
        if not function.tried:
            self._record(function, {"": points})
        parts = [function({"": part}, len(part)) for part in points.split(self.chunk_size)]
        return parts[0] if len(parts) == 1 else {key: torch.cat([p[key] for p in parts]) for key in parts[0]}

    def _record(self, function: Traced, rows: dict[str, Tensor]) -> None:
        """The gradient's tape comes from the value's, which is far shorter than the model."""
        function.tried = True
        if function is self._value:
            self.batched.guarded = True
            self.batched.settle(self._rows(rows[""][:2]), 2)
            if self.batched.traceable:
                function.trace(rows)
            return
        if not self._value.tried:
            self._record(self._value, rows)
        if self._value.tape:
            function.trace(rows, partial(differentiate, self._value))

    def site_values(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The latent and deterministic sites in their own dtypes, and the model's log joint.

        Discrete sites are drawn given the rest.
        """
        with torch.no_grad():
            rows = {"": (points := self.unconstrained(points))}
            if self.discrete.table:
                parts = points.split(self._untraced_chunk_size)
                drawn = [self.discrete.draw(self._by_combination(part)) for part in parts]
                rows |= {name: torch.cat([part[name] for part in drawn]) for name in self.discrete.table}
            self._values.expect(rows, len(points))
            found = self._values(rows).values
            joint = found.pop("")
            if not self._needs_scoring:
                joint = joint + self._in_chunks(self._value, points)["value"]
                self.evaluations -= len(points)
        return {name: x.to(self.space.prototype[name].value.dtype) for name, x in found.items()}, joint

    def function_of_sites(self, function: Callable[[dict[str, Site]], Tensor]) -> Callable[[Tensor], Tensor]:
        """A function of one run's sites, as a function of many points. It runs in float64."""

        def one_draw(row: Mapping[str, Tensor]) -> dict[str, Tensor]:
            sites = self._trace(row)[0]
            with self._precision():
                return {"": function(sites)}

        batched = Batched(one_draw, "The function")

        def evaluate(points: Tensor) -> Tensor:
            rows = {"": self.unconstrained(points)}
            if not batched.traced.tried:
                batched.expect(rows, 10**9)
            return batched(rows).values[""]

        return evaluate

    def constrain(self, point: Tensor) -> tuple[dict[str, Site], dict[str, Tensor]]:
        """The model's sites at one point, and the log Jacobian, shared out among the blocks."""
        point, log_jacobian = self.transport(point) if self.transport else (point, 0.0)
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

    def prepare(self, points: Tensor) -> None:
        """Check, or find, how the discrete latents can be summed out."""
        points = torch.where(points.isfinite(), points, torch.randn_like(points))
        self.discrete.prepare(lambda rows: self.batched(rows).values["parts"], points)

    def _marginal(self, rows: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
        return {"value": self.discrete.marginal(self._by_combination(rows[""]))}

    def _rows(self, points: Tensor) -> dict[str, Tensor]:
        return with_table(self.discrete.table, self.discrete.size, points)

    def _by_combination(self, points: Tensor) -> Tensor:
        """The parts of the log joint for each combination of discrete values, `(N, combinations, parts)`."""
        return self.batched(self._rows(points)).values["parts"].unflatten(0, (len(points), -1))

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
        sizes = [block.shape.numel() for block in self.space.blocks.values()]
        pieces, log_jacobians = (
            dict(zip(self.space.blocks, row[""].split(sizes) if sizes else (), strict=True)),
            {},
        )

        def supply(name: str, fn: Any) -> Tensor | None:
            if name not in self.space.prototype or fn.shape() != self.space.prototype[name].fn.shape():
                raise StructureVaries
            if name not in self.space.blocks:
                return row.get(name)
            block, transform = self.space.blocks[name], self._transform(name, fn)
            free = pieces[name].reshape(block.shape)
            value = transform(free)
            log_jacobians[name] = total(transform.log_abs_det_jacobian(free, value))
            if name in self.noncentred and type(base := unwrap(fn)) in _LOCATION_SCALE:
                log_jacobians[name] = log_jacobians[name] + _lost_in_rounding(
                    base, free, transform.inv(value)
                )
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

    @property
    def _needs_scoring(self) -> bool:
        """Whether the log joint differs from this density by more than the Jacobian."""
        return any(s.is_latent and (s.is_discrete or s.is_padded) for s in self.space.prototype.values())

    def _kept_values(self, row: Mapping[str, Tensor]) -> dict[str, Tensor]:
        sites, log_jacobians = self._trace(row)
        with self._precision():
            rest = log_joint(sites) if self._needs_scoring else -add_terms(list(log_jacobians.values()))
        return {"": rest} | kept_values(sites)


def _lost_in_rounding(prior: Any, free: Tensor, recovered: Tensor) -> Tensor:
    """At a tiny scale a non-centred value rounds to its location, so its prior no longer sees `free`."""
    if isinstance(prior, dist.StudentT):
        standard = dist.StudentT(prior.df, 0.0, 1.0)
    else:
        standard = (dist.Normal if isinstance(prior, dist.LogNormal) else type(prior))(0.0, 1.0)
    return total(standard.log_prob(free) - standard.log_prob(recovered)).nan_to_num(0.0, 0.0, 0.0)


def differentiate(function: Function, rows: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
    """A log density's "value" at the points in `rows`, with its "gradient"."""
    with torch.enable_grad():
        points = rows[""].detach().requires_grad_()
        value = function({"": points}, size)["value"]
        found = (
            torch.autograd.grad(value.sum(), points, allow_unused=True)[0] if value.requires_grad else None
        )
    gradient = torch.zeros_like(points) if found is None else found.nan_to_num(0.0, 0.0, 0.0)
    return {"value": defined(value.detach()), "gradient": gradient}
