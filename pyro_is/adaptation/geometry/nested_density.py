"""A density as a function of its globals and its locals, with a term for each group of locals."""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_is.adaptation.geometry.sparsity import Partition, partitions, with_centred_walks
from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.adjoints import gradient
from pyro_is.batching.fusion.graph import Array, Unfusable
from pyro_is.batching.fusion.kernels import Kernel
from pyro_is.batching.fusion.structure import Reads, substituted, terms
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.fused import Expression
from pyro_is.weights.arrays import defined

EXPECTED_EVALUATIONS = 20_000
LARGEST_BLOCK = 12  # locals of a group, up to which its scale matrix is dense


def _is_small(parts: Partition) -> bool:
    return bool(np.bincount(parts.groups).max() <= LARGEST_BLOCK)


def _difficulty(parts: Partition) -> int:
    """Larger groups cost more draws and a wider band more gradients, but globals are harder to propose."""
    return len(parts.globals) + (2 if _is_small(parts) else 4) * (parts.bandwidth + 1)


class NestedDensity:
    """log p(θ, z) = f(θ) + Σ_g f_g(θ, z_g), for globals θ `(N, dim)` and locals z `(N, size)`.

    Small groups are padded to `block` locals each, and z then holds every group's first, then every second,
    and so on. Otherwise `block` is 0 and z is in the partition's order. Padding is standard normal, and so is
    the one global of a model that has none. `groups` has each local's group.
    """

    def __init__(
        self,
        density: FlatDensity,
        expression: Expression,
        original: Array,
        log_jacobian: Array,
        parts: Partition,
    ) -> None:
        self.density, self.partition, graph = density, parts, expression.point.graph
        sizes = np.bincount(parts.groups)
        self.count, self.block = len(sizes), int(sizes.max()) if _is_small(parts) else 0
        self.dim, self.size = max(1, len(parts.globals)), self.block * self.count or len(parts.locals)
        places, groups = np.arange(len(parts.locals)), parts.groups
        if self.block:
            places = (places - (sizes.cumsum() - sizes)[groups]) * self.count + groups
            groups = np.arange(self.size) % self.count
        self.groups = torch.from_numpy(groups).long()
        # Where each coordinate of the density lies among the globals and then the locals.
        order = np.empty(density.dim, dtype=np.int64)
        order[parts.globals], order[parts.locals] = np.arange(len(parts.globals)), self.dim + places
        self.order, self.is_reordering = (
            torch.from_numpy(order),
            np.array_equal(original.ids, expression.point.ids),
        )

        outer, inner = graph.input(self.dim), graph.input(self.size)
        both = Array(graph, np.concatenate([outer.ids, inner.ids]))
        value, point, log_jacobian = substituted(
            [expression.value, original, log_jacobian], (expression.point, both[order])
        )
        padding = both[np.setdiff1d(np.arange(len(both.ids)), order)]
        log_padding = -(padding * padding / 2 + math.log(2 * math.pi) / 2).total()
        value = value + log_padding
        summands = terms(value)
        reads = Reads(summands, inner)
        owners = np.array([groups[min(members)] if members else self.count for members in reads.sets])
        by_group = graph.reduce("sum", summands.ids, owners[reads.kinds], self.count + 1)
        slopes, compile = gradient(value, both), bool(density.compile)
        self._gradient = Kernel(
            [outer, inner], [value, slopes[: self.dim], slopes[self.dim :], by_group[:-1]], compile
        )
        self._terms = Kernel([outer, inner], [by_group[-1:], by_group[:-1]], compile)
        self._original = Kernel([outer, inner], [point], native=False)
        self._added = Kernel([outer, inner], [log_jacobian + log_padding], native=False)
        self.work = self._terms.work
        self._gradient.specialise(EXPECTED_EVALUATIONS / 2 if self.block else 5 * EXPECTED_EVALUATIONS)
        self._terms.specialise(EXPECTED_EVALUATIONS)

    @staticmethod
    def of(density: FlatDensity) -> "NestedDensity | None":
        """None if the density has no graph, or no such structure."""
        if (expression := density.fusion.expression) is None:
            return None
        try:
            expression, original, log_jacobian = with_centred_walks(expression)
            parts = min(partitions(expression), key=_difficulty, default=None)
            return NestedDensity(density, expression, original, log_jacobian, parts) if parts else None
        except Unfusable:
            return None

    def with_gradient(self, outer: Tensor, inner: Tensor) -> list[Tensor]:
        """The log density, its gradients by θ and by z, and the f_g, at z `(N, K, size)` for each θ."""
        value, *slopes = self._at(self._gradient, outer, inner)
        return [value[..., 0], *slopes]

    def by_group(self, outer: Tensor, inner: Tensor) -> tuple[Tensor, Tensor]:
        """f `(N,)`, and f_g `(N, K, count)`."""
        rest, groups = self._at(self._terms, outer, inner)
        return rest[:, 0, 0], groups

    def given(self, outer: Tensor, inner: Tensor) -> Tensor:
        """The log density at locals `(N, size)`, for one θ or one for each."""
        rest, groups = self.by_group(outer.expand(len(inner), -1), inner[:, None])
        return defined(rest + groups.sum((1, 2)))

    def by_groups(self, values: Tensor) -> Tensor:
        """Sums of `(..., size)` over each group's locals."""
        if self.block or self.count == 1:
            return values.unflatten(-1, (-1, self.count)).sum(-2)
        return values.new_zeros(*values.shape[:-1], self.count).index_add_(-1, self.groups, values)

    def points(self, outer: Tensor, inner: Tensor) -> Tensor:
        """In the density's own coordinates."""
        if self.is_reordering:
            return torch.cat([outer, inner], -1)[..., self.order]
        return self._original(outer, inner)[0]

    def log_probs(self, outer: Tensor, inner: Tensor, sums: Tensor) -> Tensor:
        """The density's own values, from the sums of the terms: without padding and any Jacobian."""
        return sums - self._added(outer, inner)[0][:, 0]

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `points` where that only reorders, with zeros for padding."""
        both = points.new_zeros(len(points), self.dim + self.size).index_copy(1, self.order, points)
        return both[:, : self.dim], both[:, self.dim :]

    def _at(self, kernel: Kernel, outer: Tensor, inner: Tensor) -> list[Tensor]:
        checkpoint()
        self.density.evaluations += inner.shape[:2].numel()
        found = kernel(outer.repeat_interleave(inner.shape[1], 0), inner.flatten(0, 1))
        return [part.unflatten(0, inner.shape[:2]) for part in found]
