"""Finding which labels each part of a log joint reads, by changing some of them and seeing what changes."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.density.enumeration import CHECKED_ELEMENTS, StructureVaries
from pyro_is.density.parts import Parts, places_of
from pyro_is.density.sum_product import Shape, Variable, is_within

MOST_PROBED = 2**25  # labels or rows, in all the probes at one point
WIDEST_SITE = 4  # latents that a site may read before its rows are probed one by one
ROUNDING = 1e-10  # the change in a part that does not count, absolute and relative


class Term(NamedTuple):
    """Parts in this `shape`, each of which reads its own item of the latents in `scope`."""

    scope: tuple[int, ...]
    shape: Shape


class Entangled(Exception):
    """Some part reads several items of the `latents`."""

    def __init__(self, latents: set[int]) -> None:
        self.latents = latents


class Probing:
    """Changes labels from random values at each of the `points`.

    `run(points, picks)` gives the `parts` of runs. `variables` are the latents, by the names of their sites.
    """

    def __init__(
        self,
        run: Callable[[Tensor, Tensor], Tensor],
        points: Tensor,
        parts: Parts,
        variables: Mapping[str, Variable],
    ) -> None:
        self._run, self._points, self._parts = run, points, parts
        self._numbers = {name: latent for latent, name in enumerate(variables)}
        self._variables = list(variables.values())
        self._items = np.array([math.prod(variable.shape) for variable in self._variables])
        sizes = torch.tensor([variable.size for variable in self._variables])
        sizes = sizes.repeat_interleave(torch.from_numpy(self._items))
        shape = len(points), 1, len(sizes)
        self._bases = (torch.rand(shape, dtype=torch.float64) * sizes).long()
        self._bases[0], self._bases[-1] = 0, sizes - 1  # where an "any" or an "all" turns
        self._others = (
            self._bases + 1 + (torch.rand(shape, dtype=torch.float64) * (sizes - 1)).long()
        ) % sizes

    def terms(self, memory: int) -> dict[str, list[Term]]:
        """Each site's parts. Where it reads labels by index, its rows are pooled by the labels they read.

        Beyond the first `memory` latents, every `memory`-th is changed at once, and a site is taken to read
        the latest of those before it. Raises `Entangled`.
        """
        reads = self._reads(memory)
        if indexed := [name for name, found in reads.items() if self._is_indexed(name, found)]:
            self._parts.take_by_row(indexed)
            reads = self._reads(memory)
        terms, places, owners = {}, self._places(), dict[Shape, np.ndarray]()
        pools = {}
        for name, (latents, is_read) in reads.items():
            if name not in indexed:
                terms[name] = [Term(latents, self._parts.shapes[name])]
                self._finest(latents, within=terms[name][0].shape)
                continue
            patterns, kinds = np.unique(is_read, return_inverse=True, axis=1)
            terms[name], pool, count = [], np.zeros(len(places[name]), dtype=np.int64), 0
            for kind, pattern in enumerate(patterns.T):
                scope = tuple(latent for latent, is_in in zip(latents, pattern, strict=True) if is_in)
                shape, rows = self._finest(scope), kinds.ravel() == kind
                if shape not in owners:
                    owners[shape] = self._owners(shape)
                if ((items := owners[shape][places[name][rows]]) < 0).any():
                    raise Entangled({latent for latent in scope if self._variables[latent].shape == shape})
                pool[rows], count = count + items, count + math.prod(shape)
                terms[name].append(Term(scope, shape))
            pools[name] = pool, count
        for name, (pool, count) in pools.items():
            self._parts.pool(name, pool, count)
        return terms

    def _is_indexed(self, name: str, reads: tuple[tuple[int, ...], np.ndarray]) -> bool:
        shapes = (self._variables[latent].shape for latent in reads[0])
        is_aligned = all(is_within(shape, self._parts.shapes[name]) for shape in shapes)
        return self._parts.elements.get(name, 1) > 1 and (len(reads[0]) > WIDEST_SITE or not is_aligned)

    def _finest(self, scope: Sequence[int], within: Shape | None = None) -> Shape:
        """The shape of the innermost of these latents, within which all must lie."""
        shapes = [self._variables[latent].shape for latent in scope]
        finest = within or max(shapes, key=math.prod, default=self._parts.shapes[""])
        if crossed := {x for x, shape in zip(scope, shapes, strict=True) if not is_within(shape, finest)}:
            raise Entangled(crossed)
        return finest

    def _reads(self, memory: int) -> dict[str, tuple[tuple[int, ...], np.ndarray]]:
        """For each site, the latents that it reads, and whether each of its parts reads each of those."""
        count, latents = len(self._variables), np.arange(len(self._variables))
        probes = np.where(latents < memory, latents, memory + latents % memory)
        changes = self._changes(probes.repeat(self._items), np.arange(probes.max() + 1)[:, None])
        reads, latest = {}, 0
        for name, places in self._places().items():
            latest, own, found = self._numbers.get(name, latest), changes[:, places], dict[int, np.ndarray]()
            for probe in np.flatnonzero(own.any(1)).tolist():
                latent = probe if probe < memory else (latest - (latest - probe) % memory) % count
                found[latent] = own[probe] | found.get(latent, False)
            if name in self._numbers:  # also under a uniform prior
                found[latest] = np.ones(len(places), dtype=bool)
            scope = tuple(sorted(found))
            reads[name] = (
                scope,
                np.array([found[latent] for latent in scope]).reshape(len(scope), len(places)),
            )
        return reads

    def _owners(self, shape: Shape) -> np.ndarray:
        """For each part, the item that it reads of the latents of this shape: 0 for none, and -1 for several.

        The items whose number has a 1 in some binary place are changed together, and then those with a 0.
        """
        digits = np.arange((math.prod(shape) - 1).bit_length())[:, None]
        if not len(digits):
            return np.zeros(sum(map(math.prod, self._parts.shapes.values())), dtype=np.int64)
        items = np.concatenate([np.arange(count) for count in self._items])
        is_alike = np.array([variable.shape == shape for variable in self._variables]).repeat(self._items)
        marks = np.tile(np.where(is_alike, items >> digits & 1, -1), (2, 1))
        zeros, ones = np.split(self._changes(marks, np.repeat([0, 1], len(digits))[:, None]), 2)
        owners = (ones << digits).sum(0)
        return np.where((zeros & ones).any(0) | (owners >= math.prod(shape)), -1, owners)

    def _changes(self, marks: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """`(probes, parts)`: whether a part changes at any point with the labels whose mark a probe chose."""
        rows = sum(self._parts.elements.get(name, 0) for name in self._parts.pools)
        if (size := len(chosen) * max(rows, marks.shape[-1])) > MOST_PROBED:
            raise StructureVaries("There are too many discrete latents to find which of them meet.")
        is_changed = torch.from_numpy(np.concatenate([marks == chosen, np.zeros((1, marks.shape[-1]), bool)]))
        batches = (
            x.split(max(1, CHECKED_ELEMENTS // size)) for x in (self._points, self._bases, self._others)
        )
        changes = torch.tensor(False)
        for points, bases, others in zip(*batches, strict=True):
            picks = torch.where(is_changed, others, bases).flatten(0, 1)
            parts = self._run(points.repeat_interleave(len(is_changed), 0), picks).cpu()
            parts = parts.unflatten(0, (len(points), -1))
            is_same = torch.isclose(parts[:, :-1], parts[:, -1:], ROUNDING, ROUNDING, equal_nan=True)
            changes = changes | ~is_same.all(0)
        return changes.numpy()

    def _places(self) -> dict[str, np.ndarray]:
        shapes = self._parts.shapes
        return {name: x.ravel() for name, x in zip(shapes, places_of(shapes.values()), strict=True)}
