"""Variable elimination (Zhang and Poole, 1994), for many discrete latents that each meet only a few others.

Probing shows which latents each site's density depends on. Latents that never meet share a colour, and the
model runs once for each combination of the colours' values, which a latent takes in all items of its plates
at once. That yields every site's table, and `SumProduct` sums the latents out of those.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
from pyro_is.density.parts import Parts, places_of
from pyro_is.density.probing import Entangled, Probing, Term
from pyro_is.density.sum_product import Factor, SumProduct, Variable, is_within
from pyro_is.programs.sites import Site
from pyro_is.programs.target import add_stacked, add_terms

PREPARING_DRAWS = 8
MEMORY = 8  # latents: how far back a site of a long chain is first taken to look
MOST_RUNS = 4096  # of the model for each point, where there are too many states to list
LISTED_BITS = 21  # of the states, up to which a long table is no cheaper than a mass for each state


class VariableElimination(Summing):
    """A pick has the number of each label's value.

    `counts` are the sites without a last value, which are summed from zero to below `bound`.
    """

    def __init__(self, sites: list[Site], bound: int = 0) -> None:
        self._sites = sites
        self.counts, self.bound = [site.name for site in sites if not is_enumerable(site)], bound
        self._whole: set[int] = set()  # latents whose items are taken jointly, since a part reads several
        self._terms: dict[str, list[Term]] = {}
        self.table: dict[str, Tensor] = {}
        self.size = 1
        self._start_afresh()

    def split(self, sites: Mapping[str, Site]) -> Tensor:
        return self._parts(sites)

    def prepare(self, evaluate: Evaluate, points: Tensor) -> None:
        if len(self._sites) > 2 * MEMORY:
            with suppress(StructureVaries):
                return self._prepare(evaluate, points.repeat(4, 1), len(points), MEMORY)
        return self._prepare(evaluate, points.repeat(2, 1), len(points), len(self._sites))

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
            for scope, places in self._factors[site.name] if site.name in self.counts else ():
                yield parts.flatten(1)[:, torch.from_numpy(places)].logsumexp(1 + scope.index(latent))

    def _without_labels(self, parts: Tensor) -> Tensor:
        return add_stacked(parts[:, 0].index_select(1, self._constant.to(parts.device)).T)

    def _start_afresh(self) -> None:
        self._list_values()
        self._parts = Parts(self._sites[0].name, (variable.shape for variable in self._variables))

    def _list_values(self) -> None:
        """Each latent's items, and the `_options` of one, which like latents share."""
        self._options: list[Tensor] = []
        shapes, known = [], dict[Any, Tensor]()
        most = MOST_COMBINATIONS if len(self._sites) > 1 else FEW_COMBINATIONS  # for a latent taken whole
        for latent, site in enumerate(self._sites):
            values = (
                torch.arange(self.bound).to(site.value) if site.name in self.counts else element_values(site)
            )
            shape, items = site.value.shape, len(site.fn.batch_shape)
            if latent in self._whole:
                items = 0
            elif bits(values, shape[items:]) > math.log2(
                MOST_COMBINATIONS
            ):  # a long event, or a wide element
                items = len(shape) - values[0].dim()
            if latent in self._whole and bits(values, shape) > math.log2(most):
                raise StructureVaries(
                    f"Site '{site.name}' has too many states to sum out: one density reads several of its "
                    "elements."
                )
            if (key := (values.shape, values.dtype, values.device, shape[items:])) not in known:
                known[key] = joint_values(values, shape[items:])
            self._options.append(known[key])
            shapes.append(tuple(shape[:items]))
        rank = max(map(len, shapes))
        self._variables = [
            Variable(len(options), (1,) * (rank - len(shape)) + shape)
            for options, shape in zip(self._options, shapes, strict=True)
        ]

    def _prepare(self, evaluate: Evaluate, points: Tensor, distinct: int, memory: int) -> None:
        def run(points: Tensor, picks: Tensor) -> Tensor:
            return evaluate({"": points, **self.values(picks)})

        self._whole = set()
        while True:
            self._start_afresh()
            variables = {site.name: x for site, x in zip(self._sites, self._variables, strict=True)}
            try:
                self._terms = Probing(run, points, self._parts, variables).terms(memory)
                break
            except Entangled as entangled:
                self._whole |= entangled.latents
        if math.prod(variable.size for variable in self._variables) <= FEW_COMBINATIONS:
            self._assume_all_meet()
        states = sum(math.log2(size) * math.prod(shape) for size, shape in self._variables)
        self.arrange(MOST_RUNS if states > LISTED_BITS else MOST_COMBINATIONS)
        points = points[: max(2, min(distinct, CHECKED_ELEMENTS // (self.size * len(self._rows.first))))]
        check_structure(self, evaluate, points, table_parts(self, evaluate, points), PREPARING_DRAWS)

    def _assume_all_meet(self) -> None:
        """Where that costs little, a part that reads some latents is taken to read all that it could."""
        earlier: set[int] = set()
        for terms in self._terms.values():
            earlier.update(*(term.scope for term in terms))
            for place, (scope, shape) in enumerate(terms):
                readable = (latent for latent in earlier if is_within(self._variables[latent].shape, shape))
                terms[place] = Term(tuple(sorted(readable)) if scope else (), shape)

    def arrange(self, most_runs: float) -> None:
        """From the scopes to the table of runs, and to the place of each factor's values in those runs."""
        self._list_values()
        sizes = [variable.size for variable in self._variables]
        terms = [(name, term) for name, own in self._terms.items() for term in own]
        colours = _colours(len(sizes), [term.scope for _, term in terms])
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
        width, by_row = sum(math.prod(term.shape) for _, term in terms), []
        self._factors: dict[str, list[Factor]] = {name: [] for name in self._terms}
        for (name, (scope, _)), places in zip(terms, places_of(x.shape for _, x in terms), strict=True):
            rows = np.zeros(places.shape, dtype=np.int64)
            for latent in reversed(scope):
                rows = np.add.outer(math.prod(counts[colours[latent] + 1 :]) * np.arange(sizes[latent]), rows)
            by_row.append(Factor(scope, rows))
            self._factors[name].append(Factor(scope, rows * width + places))
        factors = [factor for own in self._factors.values() for factor in own]
        self._sum = SumProduct(self._variables, [x for x in factors if x.scope], self.size * width)
        self._rows = self._sum.lookup(by_row)
        constant = [np.zeros(0, dtype=np.int64), *(x.places.ravel() for x in factors if not x.scope)]
        self._constant = torch.from_numpy(np.concatenate(constant))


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
