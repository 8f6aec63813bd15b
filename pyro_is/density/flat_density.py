"""A model as a float64 density on unconstrained vectors, with its gradient."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_is.batching.batched import LOOP_CHUNK, Batched
from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.graph import Unfusable
from pyro_is.batching.fusion.leapfrog import InverseMass, Phase
from pyro_is.batching.fusion.taped import WORTH_A_KERNEL, TapeKernel
from pyro_is.batching.tracing.recording import SMALLER
from pyro_is.batching.tracing.traced import STEP_WORK, Traced
from pyro_is.density.constraints import Box, Repair
from pyro_is.density.coordinates import Coordinates
from pyro_is.density.counts import check_bound, prepare_counts
from pyro_is.density.dilations import Dilation
from pyro_is.density.discrete import check_sites_agree, summation_of
from pyro_is.density.enumeration import StructureVaries, Summing, check_structure, table_parts, with_table
from pyro_is.density.fused import LOWERING_CALLS, PRODUCT_WORK, Fusion, differentiate
from pyro_is.density.latent_space import LatentSpace
from pyro_is.density.redraw import Redraw, joined
from pyro_is.density.shares import is_rounded, is_shares
from pyro_is.density.variable_elimination import VariableElimination
from pyro_is.errors import names
from pyro_is.programs.audit import has_hidden_randomness, telling_rows
from pyro_is.programs.sites import Site, kept_values
from pyro_is.programs.supports import base_constraint, has_atom, support_of
from pyro_is.programs.target import add_terms, log_joint
from pyro_is.weights.arrays import defined

CHECKED_POINTS, CHECKED_DRAWS, CHECKED_IN_A_LOOP = 4, 256, 16  # the draws are for each point
NEGLIGIBLE = 100.0  # nats, and one for each dimension, below the densest point of a batch
BOUND_POINTS = 1000  # draws that must all keep clear of the bound on counts
AMORTISING_SITES, LONGEST_PROGRAM = 64, 8  # a chunk grows with every so many sites, up to so many times
WIDE = 100  # elements written for each dimension, from which a kernel computes the sites
# Takes a looped density's evaluations to other processes: (density, points, with gradient) -> results.
ELSEWHERE: ContextVar[Callable[..., dict[str, Tensor]] | None] = ContextVar("elsewhere", default=None)


class FlatDensity:
    """The log density of a model's unconstrained latents, with the `discrete` ones summed out.

    Points are `(N, dim)`; where the density is undefined it is -inf. It `is_confined` if that is nearly
    everywhere.
    """

    def __init__(self, coordinates: Coordinates, discrete: Summing, compile: bool | str = False) -> None:
        self.coordinates, self.space, self.discrete = coordinates, coordinates.space, discrete
        self.dim, self.compile = self.space.dim, compile
        self.evaluations, self.is_confined = 0, False
        self._latest: tuple[Callable[[], Tensor | None], Tensor] | None = None
        self._kernels: dict[Batched, TapeKernel | None] = {}
        self._tables = Traced(self._by_combination)
        self._redraw = Redraw(discrete, self._table_parts, compile)
        self._value = Traced(self._marginal, compile)
        self._gradient = Traced(partial(differentiate, self._value))
        self.fusion = Fusion(self._value, self.dim, compile, self._record)
        self.batched = Batched(self._parts, "The model")
        self._values, self._scored = (Batched(partial(self._kept_values, on), None) for on in (False, True))

    @staticmethod
    def of(space: LatentSpace, compile: bool | str = False, *, counts: bool = False) -> "FlatDensity":
        """The density of a space. Raises `StructureVaries` if the model is no density on one vector.

        With `counts`, plates of counts are summed out too, which leaves out the far tails of their posterior.
        """
        latents = {name: site for name, site in space.prototype.items() if site.is_latent}
        if odd := [name for name, x in latents.items() if has_atom(x.fn) or not hasattr(x.fn, "shape")]:
            raise StructureVaries(f"The distribution of {names(odd)} has a point mass, or no shape.")
        labels = [site for site in latents.values() if site.is_discrete]
        discrete = summation_of(labels, space.target if counts else None)
        values = {name: site.value for name, site in latents.items()}
        if space.target.is_noisy or has_hidden_randomness(
            space.target, space.args, space.kwargs, values, space.prototype
        ):
            raise StructureVaries("The model draws random numbers outside pyro.sample.")
        return FlatDensity(Coordinates(space), discrete, compile)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None, "_kernels": {}}

    def noncentred_twin(self) -> "FlatDensity":
        """The same model with its hierarchical sites non-centred; this density itself if it has none."""
        sites = self.coordinates.noncentrable(self.discrete)
        return self.in_coordinates(sites) if sites else self

    def boxed_twin(self, points: Tensor) -> "FlatDensity":
        """With a map into the bounds on single coordinates that these points break; itself if none is."""
        expression = self.fusion.expression
        box = Box.of(expression, self.space, points, self.raw_log_prob) if expression else None
        if box is None:
            return self
        coordinates = Coordinates(self.space, box=box)
        coordinates.hierarchical = self.coordinates.hierarchical
        return FlatDensity(coordinates, self.discrete, self.compile)

    def in_coordinates(
        self, noncentred: frozenset[str], dilations: tuple[Dilation, ...] = ()
    ) -> "FlatDensity":
        coordinates = Coordinates(self.space, noncentred, dilations, self.coordinates.box)
        twin = FlatDensity(coordinates, self.discrete, self.compile)
        twin.is_confined = self.is_confined
        return twin

    def repaired(self, points: Tensor) -> Tensor:
        """Starting points, moved into the constraints of a density that `is_confined`."""
        return self._repair(points) if self.is_confined and self._repair else points

    @cached_property
    def _repair(self) -> Repair | None:
        with suppress(Unfusable):
            return Repair(expression) if (expression := self.fusion.expression) else None
        return None

    def raw_log_prob(self, points: Tensor) -> Tensor:
        """The log density, which may be NaN or +inf."""
        with torch.no_grad():
            self.remember(points, log_probs := self._in_chunks(self._value, points)["value"])
            return log_probs.clone()

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density."""
        return defined(self.raw_log_prob(points))

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient, which is zero where undefined or where the model has none."""
        found = self._in_chunks(self._gradient, points)
        return found["value"], found["gradient"]

    def leapfrog(self, mass: InverseMass, start: Phase, step_sizes: Tensor, steps: int) -> Phase | None:
        """Whole trajectories within the density's kernel, or None if it has none that can take them."""
        if not self.fusion.has_leapfrog:
            return None
        self._count(steps * len(step_sizes))
        return self.fusion.leapfrog(mass, start, step_sizes, steps)

    def expect(self, size: int) -> None:
        """Compile the density, if that is asked for or that many evaluations repay it."""
        with torch.random.fork_rng(), torch.no_grad():
            chunk, points = min(size, self.chunk_size), torch.randn(LOOP_CHUNK, self.dim, dtype=torch.float64)
            if not self._fuses(self._value, points, size, size / chunk):
                self._value.plan({"": points[torch.arange(chunk) % len(points)]}, chunk, size / chunk)

    def expect_gradients(self, points: Tensor, size: int) -> None:
        """The same for that many gradients, in batches like these points."""
        self._fuses(self._gradient, points, size, size / len(points))

    @property
    def notice(self) -> str | None:
        """Why the model runs more slowly than it might."""
        forms = self.batched, self._tables, self._value, self._gradient, self.fusion
        return next(filter(None, (form.notice for form in forms)), None)

    @property
    def chunk_size(self) -> int:
        """The points in one batch."""
        return self._value.chunk_size or self._untraced_chunk_size

    @property
    def _untraced_chunk_size(self) -> int:
        size = LOOP_CHUNK if self.batched.looped else self.batched.chunk_size or LOOP_CHUNK
        return max(1, size // self.discrete.size)

    def evaluated(self, points: Tensor, with_gradient: bool) -> dict[str, Tensor]:
        """The "value" and any "gradient" at these points."""
        return self._in_chunks(self._gradient if with_gradient else self._value, points)

    def remember(self, points: Tensor, log_probs: Tensor) -> None:
        """Take note of the log density at these points, which `site_values` then need not evaluate."""
        self._latest = weakref.ref(points), log_probs

    def _count(self, evaluations: int) -> None:
        self.evaluations += evaluations
        try:
            checkpoint()
        except BaseException:  # a budget refuses what would take it too far
            self.evaluations -= evaluations
            raise

    def _in_chunks(self, function: Traced, points: Tensor) -> dict[str, Tensor]:
        self._count(len(points))
        if self._fuses(function, points, len(points), 1 + len(points) // self.chunk_size):
            return self.fusion(points, function is self._gradient)
        if self.batched.looped and (elsewhere := ELSEWHERE.get()):
            return elsewhere(self, points, function is self._gradient)
        if not function.tried and self.fusion.has_declined(with_gradient=True):
            # From the value's tape, which is far shorter than the model.
            function.trace({"": points}, function.eager)
        return joined([function({"": part}, len(part)) for part in points.split(self.chunk_size)])

    def _record(self, points: Tensor) -> None:
        if self._value.tried:
            return
        self._value.tried = self.batched.guarded = True
        self._settle(self.batched, with_table(self.discrete.table, self.discrete.size, points[:2]))
        if not self.batched.traceable or 2 * (chunk := self.batched.chunk_size or 1) < self.discrete.size:
            return
        if self.discrete.table:  # the sum and the draws of the labels then share one recording of the model
            self.batched.chunk_size = max(chunk, (SMALLER + 1) * self.discrete.size)
            self._tables.trace({"": points})
        if self._tables.tape or not self.discrete.table:
            self._value.trace({"": points})

    def _settle(self, batched: Batched, rows: Mapping[str, Tensor]) -> None:
        """Pyro's handlers cost the same for any number of rows, so a long program gets larger chunks."""
        if batched.chunk_size is None:
            batched.settle(rows, len(rows[""]))
            growth = min(LONGEST_PROGRAM, 1 + len(self.space.prototype) // AMORTISING_SITES)
            batched.chunk_size = (batched.chunk_size or 1) * growth

    def _fuses(self, function: Traced, points: Tensor, size: float, calls: float) -> bool:
        self._record(points)
        return self.fusion.takes_over(points, function is self._gradient, size, calls)

    def site_values(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The latent and deterministic sites in their own dtypes, and the model's log joint.

        Discrete sites are drawn given the rest. Points that were just evaluated are not evaluated again.
        """
        with torch.no_grad():
            latest = self._latest if self._latest and self._latest[0]() is points else None
            rows, self._latest = {"": points}, None
            labels, joint = self._drawn_labels(points) if self.discrete.table else ({}, None)
            values = self._scored if self._needs_scoring else self._values
            found = (
                self._run(values, rows | labels) if self._last_to_run else {"": points.new_zeros(len(points))}
            )
            rest, sites = found.pop(""), self.space.prototype
            found |= labels
            found = {name: _narrowed(found[name], sites[name]) for name in kept_values(sites)}
            if self._needs_scoring:
                return found, rest
            if joint is None:
                joint = latest[1] if latest else self._in_chunks(self._value, points)["value"]
            joint = joint + rest
            has_mass = joint - rest > defined(joint - rest).max() - NEGLIGIBLE - self.dim
            rounded = [is_rounded(found[name]) for name in self.space.blocks if is_shares(sites[name].fn)]
            if rounded and (chosen := torch.stack(rounded).any(0) & has_mass).any():
                rows = {name: x[chosen] for name, x in (rows | labels).items()}
                joint[chosen] = self._run(self._scored, rows)[""].to(joint)
        return found, joint

    def function_of_sites(self, function: Callable[[dict[str, Site]], Tensor]) -> Callable[[Tensor], Tensor]:
        """A function of one run's sites, as a function of many points. It runs in float64."""

        def one_draw(row: Mapping[str, Tensor]) -> dict[str, Tensor]:
            sites = self.coordinates.trace(row)[0]
            with self.coordinates.precision():
                return {"": function(sites)}

        batched = Batched(one_draw, "The function")

        def evaluate(points: Tensor) -> Tensor:
            rows = {"": points}
            if not batched.traced.tried:
                batched.expect(rows, 10**9)
            return batched(rows).values[""]

        return evaluate

    def constrain(self, point: Tensor) -> tuple[dict[str, Site], dict[str, Tensor]]:
        """The model's sites at one point, and each block's log Jacobian."""
        return self.coordinates.trace({"": point}, stored=True)

    def prepare(self, points: Tensor) -> None:
        """Check, or find, how the discrete latents can be summed out."""
        points = torch.where(points.isfinite(), points, torch.randn_like(points))
        if summation := self._with_counts:
            prepare_counts(summation, self._checked_parts, points)
        else:
            self.discrete.prepare(self._checked_parts, points)

    def check_structure(self, points: Tensor, log_weights: Tensor) -> None:
        """Raise `StructureVaries` unless the discrete latents are summed out rightly where the weight is.

        Raises `Redo` if counts need a higher bound.
        """
        if not self.discrete.table or not (rows := telling_rows(log_weights, CHECKED_POINTS)):
            return
        with torch.no_grad(), torch.random.fork_rng():
            chosen = points[rows]
            draws = CHECKED_IN_A_LOOP if self.batched.looped else CHECKED_DRAWS
            check_structure(self.discrete, self._checked_parts, chosen, self._table_parts(chosen), draws)
            if summation := self._with_counts:
                chosen = points[telling_rows(log_weights, BOUND_POINTS)]
                check_bound(summation, self._checked_parts, chosen, self.space.target)

    @property
    def _with_counts(self) -> VariableElimination | None:
        return (
            self.discrete if isinstance(self.discrete, VariableElimination) and self.discrete.counts else None
        )

    def _run(self, batched: Batched, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        self._settle(batched, rows)
        batched.expect(rows, size := len(rows[""]))
        if batched not in self._kernels and self.compile and len(rows) == 1 and (tape := batched.traced.tape):
            work = tape.work + PRODUCT_WORK * tape.products
            if (
                size * work > WORTH_A_KERNEL + LOWERING_CALLS * STEP_WORK * len(tape.steps)
                and work > WIDE * self.dim
            ):
                self._kernels[batched] = TapeKernel.of(batched.traced, rows[""])
        return kernel(rows, size) if (kernel := self._kernels.get(batched)) else batched(rows).values

    def _checked_parts(self, rows: dict[str, Tensor]) -> Tensor:
        self._settle(self.batched, rows)
        found = self.batched(rows).values
        if "outgrown" in found and found["outgrown"].any():
            raise StructureVaries("The number of trials of a latent Binomial has no bound that can be found.")
        return found["parts"]

    def _marginal(self, rows: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
        return {"value": self.discrete.marginal(self._table_parts(rows[""]))}

    def _table_parts(self, points: Tensor) -> Tensor:
        """The parts of the log joint for each combination of discrete values, `(N, combinations, parts)`."""
        if self._tables.tape and len(points) < SMALLER:  # too few for the tape
            return self._table_parts(points.expand(SMALLER, -1))[:1]
        return self._tables({"": points}, len(points))["parts"]

    def _by_combination(self, rows: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
        return {"parts": table_parts(self.discrete, lambda x: self.batched(x).values["parts"], rows[""])}

    def _drawn_labels(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The discrete sites, drawn given the points, and the log density of both."""
        self._record(points)
        if tape := self._tables.tape:
            self._redraw.expect(points, len(points) * tape.work)
        return self._redraw(points, self._tables.chunk_size or self._untraced_chunk_size)

    def _parts(self, row: Mapping[str, Tensor]) -> dict[str, Tensor]:
        sites, log_jacobians = self.coordinates.trace(row)
        checks = {"outgrown": check_sites_agree(sites, self.space.prototype)} if self.discrete.table else {}
        with self.coordinates.precision():
            parts = self.discrete.split(sites)
        return {"parts": torch.cat([parts[:1] + sum(log_jacobians.values()), parts[1:]]), **checks}

    @cached_property
    def _needs_scoring(self) -> bool:
        """Whether the log joint differs from this density by more than the Jacobian."""
        latents = (site for site in self.space.prototype.values() if site.is_latent)
        return any(x.is_padded or (x.is_discrete and not self.discrete.table) for x in latents)

    @cached_property
    def _last_to_run(self) -> str | None:
        """The last site whose value only a run of the model gives, if any."""
        kept = kept_values(self.space.prototype)
        return next((x for x in reversed(kept) if self._needs_scoring or x not in self.discrete.table), None)

    def _kept_values(self, scored: bool, row: Mapping[str, Tensor]) -> dict[str, Tensor]:
        sites, log_jacobians = self.coordinates.trace(
            row, stored=True, last=None if scored else self._last_to_run
        )
        with self.coordinates.precision():
            rest = log_joint(sites) if scored else -add_terms(list(log_jacobians.values()))
        return {"": rest} | {
            name: x for name, x in kept_values(sites).items() if name not in self.discrete.table
        }


def _narrowed(values: Tensor, site: Site) -> Tensor:
    """In the site's own dtype, in which a positive latent must not round to zero."""
    found = values.to(site.value.dtype)
    is_positive = base_constraint(support_of(site.fn)) in (constraints.positive, constraints.nonnegative)
    if found.dtype == values.dtype or not (site.is_latent and is_positive and found.is_floating_point()):
        return found
    return found.masked_fill((found == 0) & (values > 0), torch.finfo(found.dtype).tiny)
