"""Variable elimination (Zhang and Poole, 1994), for many discrete latents that each meet only a few others.

Probing shows which latents each site's density depends on. Latents that never meet share a colour, and the
model runs once for each combination of the colours' values, which a latent takes in all items of its plates
at once. That yields every site's table, and `SumProduct` sums the latents out of those.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.chunking import compact
from pyro_is.density.enumeration import (
    CHECKED_ELEMENTS,
    FEW_COMBINATIONS,
    MOST_COMBINATIONS,
    Evaluate,
    StructureVaries,
    Summing,
    bits,
    check_structure,
    element_values,
    is_enumerable,
    joint_values,
    table_parts,
)
from pyro_is.density.sum_product import Factor, Shape, SumProduct, Variable, is_within
from pyro_is.programs.like_sites import is_record, scored_by_kind
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import support_of
from pyro_is.programs.target import add_stacked, add_terms, log_joint, padded_log_prob_sum

PREPARING_DRAWS = 8
MEMORY = 8  # latents: how far back a site of a long chain is first taken to look
MOST_RUNS = 4096  # of the model for each point, where there are too many states to list
LISTED_BITS = 21  # of the states, up to which a long table is no cheaper than a mass for each state
MOST_PROBED = 2**25  # values of labels, in all the probes at one point


class VariableElimination(Summing):
    """A pick has the number of each label's value.

    `counts` are the sites without a last value, which are summed from zero to below `bound`.
    """

    def __init__(self, sites: list[Site], bound: int = 0) -> None:
        self._sites = sites
        self.counts, self.bound = [site.name for site in sites if not is_enumerable(site)], bound
        self._rank = max(len(site.fn.batch_shape) for site in sites)
        self._plates = {axis for site in sites for axis in _axes(site.fn.batch_shape)}
        self._whole: set[int] = set()  # latents whose items are taken jointly, since a site reads them all
        self._shapes: dict[str, Shape] = {}  # of each site's items among the parts, after "" for the first
        self._scopes: dict[str, tuple[int, ...]] = {}
        self.table: dict[str, Tensor] = {}
        self.size = 1
        self._list_values()

    def split(self, sites: Mapping[str, Site]) -> Tensor:
        """A place for terms of no site, each site before the latents, and the items of each later one."""
        scored = [site for site in sites.values() if not site.is_deterministic]
        first, whole = [site.name for site in scored].index(self._sites[0].name), (1,) * self._rank
        groups = [
            *scored_by_kind(scored[:first], lambda site: padded_log_prob_sum(site).reshape(whole)),
            *scored_by_kind(scored[first:], self._item_log_probs),
        ]
        found = {"": whole} | {x.name: tuple(scores.shape[1:]) for group, scores in groups for x in group}
        self._shapes = self._shapes or {"": whole} | {site.name: found[site.name] for site in scored}
        if found != self._shapes:
            raise StructureVaries("The model's sites differ between runs.")
        pieces = [log_joint({})[None], *(scores.flatten() for _, scores in groups)]
        parts = torch.cat([piece.to(pieces[-1]) for piece in pieces])
        if list(found) == list(self._shapes):
            return parts
        places = _places(found)
        order = np.concatenate([places[name].ravel() for name in self._shapes])
        return parts.index_select(0, torch.from_numpy(order).to(parts.device))

    def prepare(self, evaluate: Evaluate, points: Tensor) -> None:
        if len(self._sites) > 2 * MEMORY:
            with suppress(StructureVaries):
                return self._prepare(evaluate, points.repeat(4, 1), len(points), MEMORY)
        return self._prepare(evaluate, points.repeat(2, 1), len(points), len(self._sites))

    def is_read_by(self, name: str) -> bool:
        return bool(self._scopes.get(name))

    def marginal(self, parts: Tensor) -> Tensor:
        return add_terms([self._without_labels(parts), self._sum.total(parts.flatten(1).T)])

    def conditionals(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        total, probs = self._sum.conditionals(parts.flatten(1).T)
        return add_terms([self._without_labels(parts), total]), probs.T

    def draw(self, conditionals: Tensor) -> tuple[Tensor, Tensor]:
        picks, log_prob = self._sum.draw(conditionals.T)
        return picks.T, log_prob

    def at(self, parts: Tensor, picks: Tensor) -> Tensor:
        return parts.gather(1, self._rows(picks.T).T[:, None])[:, 0]

    def values(self, picks: Tensor) -> dict[str, Tensor]:
        indices = picks.split([math.prod(variable.shape) for variable in self._variables], 1)
        return {
            site.name: options.index_select(0, index.flatten().to(options.device)).reshape(
                len(picks), *site.value.shape
            )
            for site, options, index in zip(self._sites, self._options, indices, strict=True)
        }

    def prior_masses(self, parts: Tensor) -> Iterator[Tensor]:
        """For each count, the log of its prior's mass below the bound, whatever the other latents are."""
        for latent, site in enumerate(self._sites):
            if site.name in self.counts:
                scope, places = self._factors[site.name]
                yield parts.flatten(1)[:, torch.from_numpy(places)].logsumexp(1 + scope.index(latent))

    def _without_labels(self, parts: Tensor) -> Tensor:
        return add_stacked(parts[:, 0].index_select(1, self._constant.to(parts.device)).T)

    def _item_log_probs(self, site: Site) -> Tensor:
        """A site's log density, summed over all but the latents' plates."""
        site = replace(site, fn=_without_slope_at_zero(site.fn))
        log_prob = site.log_prob(masked=not (site.is_latent and site.is_padded))
        kept = {dim: size for dim, size in _axes(log_prob.shape) if (dim, size) in self._plates}
        if others := [dim for dim, _ in _axes(log_prob.shape) if dim not in kept]:
            log_prob = log_prob.sum(others, dtype=torch.float64)
        return log_prob.double().reshape([kept.get(dim, 1) for dim in range(-self._rank, 0)])

    def _list_values(self) -> None:
        """Each latent's `_options`, which like latents share."""
        self._options: list[Tensor] = []
        self._variables: list[Variable] = []
        known: dict[Any, Tensor] = {}
        for latent, site in enumerate(self._sites):
            items = () if latent in self._whole else tuple(site.fn.batch_shape)
            shape = site.value.shape[len(items) :]
            is_count = site.name in self.counts
            values = torch.arange(self.bound).to(site.value) if is_count else element_values(site)
            most = FEW_COMBINATIONS if latent in self._whole else MOST_COMBINATIONS
            if shape.numel() > values[0].numel() and bits(values, shape) > math.log2(most):
                raise StructureVaries(
                    f"Site '{site.name}' has too many states to sum out: one density reads them all."
                )
            if (key := (values.shape, values.dtype, values.device, shape)) not in known:
                known[key] = joint_values(values, shape)
            self._options.append(known[key])
            self._variables.append(Variable(len(known[key]), (1,) * (self._rank - len(items)) + items))

    def _prepare(self, evaluate: Evaluate, points: Tensor, distinct: int, memory: int) -> None:
        self._whole = set()
        while True:
            self._list_values()
            self._scopes = self._probed_scopes(evaluate, points, memory)
            shared = {
                latent
                for name, scope in self._scopes.items()
                for latent in scope
                if not is_within(self._variables[latent].shape, self._shapes[name])
            }
            if not shared:
                break
            self._whole |= shared
        if math.prod(variable.size for variable in self._variables) <= FEW_COMBINATIONS:
            self._assume_all_meet()
        states = sum(math.log2(size) * math.prod(shape) for size, shape in self._variables)
        self.arrange(MOST_RUNS if states > LISTED_BITS else MOST_COMBINATIONS)
        points = points[: max(2, min(distinct, CHECKED_ELEMENTS // (self.size * len(self._rows.first))))]
        check_structure(self, evaluate, points, table_parts(self, evaluate, points), PREPARING_DRAWS)

    def _probed_scopes(self, evaluate: Evaluate, points: Tensor, memory: int) -> dict[str, tuple[int, ...]]:
        """The latents whose change changes each site's density, from random values at each point.

        Beyond the first `memory` latents, every `memory`-th is changed at once, and a site is taken to read
        the latest of those before it.
        """
        count, latents = len(self._sites), np.arange(len(self._sites))
        probes = np.where(latents < memory, latents, memory + latents % memory)
        items = torch.tensor([math.prod(variable.shape) for variable in self._variables])
        sizes = torch.tensor([variable.size for variable in self._variables]).repeat_interleave(items)
        if len(sizes) * probes.max() > MOST_PROBED:
            raise StructureVaries("There are too many discrete latents to find which of them meet.")
        is_changed = (
            torch.from_numpy(probes).repeat_interleave(items) == torch.arange(probes.max() + 2)[:, None]
        )
        bases = (torch.rand(len(points), 1, len(sizes), dtype=torch.float64) * sizes).long()
        bases[0], bases[-1] = 0, sizes - 1  # where an "any" or an "all" turns
        others = (bases + 1 + (torch.rand(bases.shape, dtype=torch.float64) * (sizes - 1)).long()) % sizes
        changed, at_once = torch.tensor(False), max(1, CHECKED_ELEMENTS // is_changed.numel())
        for point, base, other in zip(*(x.split(at_once) for x in (points, bases, others)), strict=True):
            values = self.values(torch.where(is_changed, other, base).flatten(0, 1))
            parts = evaluate({"": point.repeat_interleave(len(is_changed), 0), **values}).cpu()
            parts = parts.unflatten(0, (len(point), -1))
            changed = changed | ~torch.isclose(
                parts[:, :-1], parts[:, -1:], 1e-10, 1e-10, equal_nan=True
            ).all(0)
        numbers = {site.name: latent for latent, site in enumerate(self._sites)}
        scopes, latest = {}, 0
        for name, places in _places(self._shapes).items():
            latest = numbers.get(name, latest)
            scope = {latest} if name in numbers else set()
            for probe in np.flatnonzero(changed.numpy()[:, places.ravel()].any(1)).tolist():
                scope.add(probe if probe < memory else (latest - (latest - probe) % memory) % count)
            scopes[name] = tuple(sorted(scope))
        return scopes

    def _assume_all_meet(self) -> None:
        """Where that costs little, a site that reads some latents is taken to read all that it could."""
        earlier: set[int] = set()
        for name, scope in self._scopes.items():
            earlier.update(scope)
            readable = (x for x in earlier if is_within(self._variables[x].shape, self._shapes[name]))
            self._scopes[name] = tuple(sorted(readable)) if scope else ()

    def arrange(self, most_runs: float) -> None:
        """From the scopes to the table of runs, and to the place of each factor's values in those runs."""
        self._list_values()
        sizes = [variable.size for variable in self._variables]
        colours = _colours(len(sizes), list(self._scopes.values()))
        counts = [1] * (max(colours) + 1)
        for colour, size in zip(colours, sizes, strict=True):
            counts[colour] = max(counts[colour], size)
        self.size = math.prod(counts)
        if self.size > most_runs:
            raise StructureVaries(
                f"There are too many states to sum out: the discrete latents that meet each other have "
                f"{min(self.size, 1e300):,.6g} combinations, and the limit is {most_runs:,}."
            )
        grid, columns = torch.tensor(list(itertools.product(*map(range, counts)))), {}
        self.table = {}
        for site, options, colour in zip(self._sites, self._options, colours, strict=True):
            if (key := (colour, id(options), site.value.shape)) not in columns:
                column = options[grid[:, colour].clamp(max=len(options) - 1).to(options.device)]
                shape = (self.size, *[1] * (site.value.dim() + 1 - column.dim()), *column.shape[1:])
                columns[key] = column.reshape(shape).expand(self.size, *site.value.shape).contiguous()
            self.table[site.name] = columns[key]
        width, by_row, self._factors = sum(map(math.prod, self._shapes.values())), [], {}
        for name, places in _places(self._shapes).items():
            rows = np.zeros(places.shape, dtype=np.int64)
            for latent in reversed(scope := self._scopes[name]):
                rows = np.add.outer(math.prod(counts[colours[latent] + 1 :]) * np.arange(sizes[latent]), rows)
            by_row.append(Factor(scope, rows))
            self._factors[name] = Factor(scope, rows * width + places)
        factors = self._factors.values()
        self._sum = SumProduct(self._variables, [x for x in factors if x.scope], self.size * width)
        self._rows = self._sum.lookup(by_row)
        constant = [np.zeros(0, dtype=np.int64), *(x.places.ravel() for x in factors if not x.scope)]
        self._constant = torch.from_numpy(np.concatenate(constant))


def _without_slope_at_zero(fn: Any) -> Any:
    """Where a label sets a count's rate or size to zero, an infinite slope would make all gradients NaN."""
    if not is_record(fn) or not support_of(fn).is_discrete:
        return fn
    other = copy.copy(fn)
    for name, part in vars(fn).items():
        if name == "base_dist":
            vars(other)[name] = _without_slope_at_zero(part)
        elif name in ("rate", "total_count") and isinstance(part, Tensor):
            vars(other)[name] = torch.where(compact(part) == 0, 0, compact(part)).expand(part.shape)
    return other


def _axes(shape: torch.Size) -> list[tuple[int, int]]:
    """The dimensions that have several items, counted from the right, with their sizes."""
    return [(dim, size) for dim, size in enumerate(shape, -len(shape)) if size != 1]


def _places(shapes: Mapping[str, Shape]) -> dict[str, np.ndarray]:
    """Where the items of each site lie, if they follow each other in this order."""
    places, end = {}, 0
    for name, shape in shapes.items():
        places[name] = np.arange(end, end := end + math.prod(shape)).reshape(shape)
    return places


def _colours(count: int, scopes: list[tuple[int, ...]]) -> list[int]:
    """The first colour for each latent in turn that differs from those of the latents that it meets."""
    meets: list[set[int]] = [set() for _ in range(count)]
    for scope in set(scopes):
        for latent in scope:
            meets[latent].update(scope)
    colours: list[int] = []
    for latent in range(count):
        taken = {colours[other] for other in meets[latent] if other < latent}
        colours.append(next(colour for colour in itertools.count() if colour not in taken))
    return colours
