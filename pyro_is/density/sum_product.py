"""Tensor variable elimination (Obermeyer et al., 2019): the sum over all labels of a product of factors.

Labels that do not meet are summed out in the same few tensor operations, whatever their number. A Markov
chain with few states is thus halved in each round, as in cyclic reduction, and one with many is taken from
both ends, by the forward algorithm.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.density.enumeration import IMPOSSIBLE, StructureVaries, draw_values
from pyro_is.programs.log_densities import WRITTEN_OUT, log_sum_exp
from pyro_is.programs.target import add_stacked

# Stands for NaN. An impossible term outweighs it, so that NaN counts only where the labels are possible.
UNDEFINED = 1e20
MOST_JOINED = 2**14  # entries of a label's table with those that it meets
ROUND_COST = 100  # table entries that take as long, over a run, as recording and compiling one more round
Shape = tuple[int, ...]


class Variable(NamedTuple):
    """A label of `size` values for each item in `shape`. All shapes have one length, and broadcast."""

    size: int
    shape: Shape


class Factor(NamedTuple):
    """The places `(*sizes, *shape)` of its log values, by value of the variables in `scope`, and by item."""

    scope: tuple[int, ...]
    places: np.ndarray

    @property
    def shape(self) -> Shape:
        return self.places.shape[len(self.scope) :]


class Lookup(NamedTuple):
    """Places that are `first`, plus `strides` times the values of `labels`; those are `(terms, places)`."""

    first: Tensor
    labels: Tensor
    strides: Tensor

    def __call__(self, picks: Tensor) -> Tensor:
        """`(places, N)`, from the values of all labels `(labels, N)`."""
        places = self.first.to(picks.device)[:, None].expand(-1, picks.shape[1])
        for labels, strides in zip(self.labels.to(picks.device), self.strides.to(picks.device), strict=True):
            places = torch.addcmul(places, picks.index_select(0, labels), strides[:, None])
        return places


class _Sum(NamedTuple):
    """A factor to be computed from the entries at `places`, `(terms, values, *sizes, *shape)`.

    The values are those of the `variable` that it sums out. Without one, it is a product along plates.
    """

    variable: int | None
    scope: tuple[int, ...]
    places: np.ndarray


class _Step(NamedTuple):
    """Adds up the entries at `reads` `(terms, values, results)`, and sums their exponentials over the values.

    That sums out the `labels`, whose `columns` among the results depend on labels that are summed out later.
    """

    reads: Tensor
    labels: Tensor
    columns: Lookup


class _Post(NamedTuple):
    """Sends entries to the steps that read them: in this `order`, and so many to each."""

    order: Tensor | None
    steps: list[int]
    counts: list[int]


def is_within(shape: Shape, other: Shape) -> bool:
    """Whether each item of `other` belongs to one item of `shape`."""
    return all(size in (1, theirs) for size, theirs in zip(shape, other, strict=True))


class SumProduct:
    """A plan for factors whose log values lie in `(entries, N)` tables. Raises if it would be too large.

    Each item of each variable is one label, and labels are numbered in that order.
    """

    def __init__(self, variables: Sequence[Variable], factors: Sequence[Factor], entries: int) -> None:
        self.variables = variables
        self._firsts = np.cumsum([0, *(math.prod(variable.shape) for variable in variables)])
        self._ends = [entries]  # of the places of the tables' entries, and of each step's results
        self._steps: list[_Step] = []
        waiting: dict[int | None, list[Factor]] = defaultdict(list)
        rounds = _cheapest_rounds(variables, [factor.scope for factor in factors])
        turn = {variable: index for index, members in enumerate(rounds) for variable in members}
        for members in [*rounds, []]:
            for factor in self._over_own_items(factors):
                waiting[min(factor.scope, key=turn.__getitem__, default=None)].append(factor)
            factors = self._add_steps([self._joined(variable, waiting.pop(variable)) for variable in members])
        last = np.concatenate([factor.places.ravel() for factor in waiting[None]])
        self._add_steps([_Sum(None, (), last[None, None])])
        self._posts = self._route()

    def total(self, tables: Tensor) -> Tensor:
        """The log of the sum, `(N,)`."""
        return _added(self._forward(tables)[-1][1])

    def conditionals(self, tables: Tensor) -> tuple[Tensor, Tensor]:
        """The `total`, and the probabilities of each label given those summed out after it, `(·, N)`."""
        found = self._forward(tables)
        drawn = (pair for step, pair in zip(self._steps, found, strict=True) if len(step.labels))
        log_probs = torch.cat([(terms - summed).flatten(0, 1) for terms, summed in drawn])
        return _added(found[-1][1]), log_probs.exp()

    def draw(self, conditionals: Tensor) -> tuple[Tensor, Tensor]:
        """Values of all labels `(labels, N)` by backward sampling, and their log probability."""
        steps, size = [step for step in self._steps if len(step.labels)], conditionals.shape[1]
        tables = conditionals.split([step.reads[0].numel() for step in steps])
        picks, log_prob = (
            conditionals.new_zeros(int(self._firsts[-1]), size, dtype=torch.long),
            torch.zeros(()),
        )
        for step, table in zip(reversed(steps), reversed(tables), strict=True):
            table = table.unflatten(0, step.reads.shape[1:])
            drawn, log_probs = draw_values(table.gather(1, step.columns(picks).expand(len(table), -1, -1)))
            picks[step.labels.to(picks.device)], log_prob = drawn, log_prob + log_probs.sum(0)
        return picks, log_prob

    def lookup(self, factors: Sequence[Factor]) -> Lookup:
        """The places of the factors' items, in order. They must be evenly spaced along each variable."""
        terms = max((len(factor.scope) for factor in factors), default=0)
        firsts = [factor.places[(0,) * len(factor.scope)] for factor in factors]
        labels, strides = np.zeros((2, terms, sum(first.size for first in firsts)), dtype=np.int64)
        start = 0
        for factor, first in zip(factors, firsts, strict=True):
            span = slice(start, start := start + first.size)
            for axis, variable in enumerate(factor.scope):
                if factor.places.shape[axis] > 1:
                    following = tuple(int(other == axis) for other in range(len(factor.scope)))
                    strides[axis, span] = (factor.places[following] - first).ravel()
                    labels[axis, span] = np.broadcast_to(self._labels(variable), factor.shape).ravel()
        first = np.concatenate([np.zeros(0, dtype=np.int64), *map(np.ravel, firsts)])
        return Lookup(*map(torch.from_numpy, (first, labels, strides)))

    def _forward(self, tables: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each step's sums of terms `(values, results, N)`, and its results."""
        inboxes: dict[int, list[Tensor]] = defaultdict(list)
        found: list[tuple[Tensor, Tensor]] = []
        for index, (step, post) in enumerate(zip(self._steps, self._posts, strict=True)):
            sent = found[-1][1] if found else tables
            sent = sent if post.order is None else sent.index_select(0, post.order.to(sent.device))
            if not found:
                sent = torch.where(sent < UNDEFINED, sent, UNDEFINED).clamp(min=IMPOSSIBLE)
            for reader, piece in zip(post.steps, sent.split(post.counts), strict=True):
                inboxes[reader].append(piece)
            terms = torch.cat(inboxes.pop(index)).index_select(0, step.reads.flatten().to(sent.device))
            terms = terms.unflatten(0, step.reads.shape)
            terms = reduce(torch.add, terms.unbind()) if len(terms) <= WRITTEN_OUT else terms.sum(0)
            found.append((terms, log_sum_exp(terms)))
        return found

    def _labels(self, variable: int) -> np.ndarray:
        return np.arange(*self._firsts[variable : variable + 2]).reshape(self.variables[variable].shape)

    def _joined(self, variable: int, factors: list[Factor]) -> _Sum:
        others = sorted({other for factor in factors for other in factor.scope} - {variable})
        scope = [variable, *others]
        shape = (*(self.variables[each].size for each in scope), *self.variables[variable].shape)
        places = np.empty((len(factors), *shape), dtype=np.int64)
        for row, factor in zip(places, sorted(factors, key=lambda factor: factor.places.size), strict=True):
            spread = factor.places[
                (slice(None),) * len(factor.scope) + (None,) * (len(scope) - len(factor.scope))
            ]
            row[...] = np.moveaxis(spread, range(len(factor.scope)), list(map(scope.index, factor.scope)))
        return _Sum(variable, tuple(others), places)

    def _over_own_items(self, factors: Sequence[Factor]) -> list[Factor]:
        """The factors, each multiplied along the plates that none of its variables lies in."""
        ready, products = [], []
        for factor in factors:
            shapes = [self.variables[variable].shape for variable in factor.scope]
            own = [max(sizes) for sizes in zip(*shapes, strict=True)] if shapes else factor.shape
            axes = [axis for axis, size in enumerate(own, -len(own)) if size != factor.shape[axis]]
            if axes:
                kept = factor.places.shape[: len(factor.scope)]
                terms = np.moveaxis(factor.places, axes, range(len(axes))).reshape(-1, 1, *kept, *own)
                products.append(_Sum(None, factor.scope, terms))
            else:
                ready.append(factor)
        return ready + self._add_steps(products)

    def _add_steps(self, sums: Sequence[_Sum]) -> list[Factor]:
        """One step for all the sums of as many terms and values. Returns their results."""
        alike, results = defaultdict(list), []
        for each in sums:
            alike[each.places.shape[:2], each.variable is None].append(each)
        for (lengths, is_product), members in alike.items():
            columns, count = [], 0
            for _, scope, places in members:
                numbers = np.arange(count, count := count + places[0, 0].size)
                columns.append(Factor(scope, numbers.reshape(places.shape[2:])))
            results += [Factor(scope, numbers + self._ends[-1]) for scope, numbers in columns]
            self._ends.append(self._ends[-1] + count)
            reads = np.concatenate([places.reshape(*lengths, -1) for _, _, places in members], -1)
            labels = [self._labels(x.variable).ravel() for x in members if x.variable is not None]
            self._steps.append(
                _Step(
                    torch.from_numpy(reads),
                    torch.from_numpy(np.concatenate([np.zeros(0, dtype=np.int64), *labels])),
                    self.lookup([] if is_product else columns),
                )
            )
        return results

    def _route(self) -> list[_Post]:
        """Give each step only the entries that it reads, so that a chain's gradient takes linear time."""
        parcels: list[list[tuple[int, np.ndarray]]] = [[] for _ in self._steps]
        starts = np.array([0, *self._ends])
        for index, step in enumerate(self._steps):
            used, reads = np.unique(step.reads.numpy(), return_inverse=True)
            self._steps[index] = step._replace(reads=torch.from_numpy(reads).reshape(step.reads.shape))
            sources, firsts = np.unique(np.searchsorted(starts, used, "right") - 1, return_index=True)
            for source, places in zip(sources, np.split(used, firsts[1:]), strict=True):
                parcels[source].append((index, places - starts[source]))
        posts = []
        for sent, count in zip(parcels, np.diff(starts), strict=False):
            order = np.concatenate([places for _, places in sent])
            is_in_order = len(order) == count and (np.diff(order) == 1).all()
            readers, counts = [index for index, _ in sent], [len(places) for _, places in sent]
            posts.append(_Post(None if is_in_order else torch.from_numpy(order), readers, counts))
        return posts


def _added(items: Tensor) -> Tensor:
    """The stand-ins are taken out item by item, so that a graph still shows independent items as such."""
    items = torch.where(items > UNDEFINED / 2, math.nan, items)
    return add_stacked(torch.where(items < IMPOSSIBLE / 2, -math.inf, items))


def _cheapest_rounds(variables: Sequence[Variable], scopes: Sequence[tuple[int, ...]]) -> list[list[int]]:
    cost, rounds = min(_rounds(variables, scopes, slack) for slack in (0, ROUND_COST))
    if cost == math.inf:
        raise StructureVaries(
            f"The discrete latents meet too many of each other to be summed out: one table of them would "
            f"have over {MOST_JOINED:,} entries."
        )
    return rounds


def _rounds(
    variables: Sequence[Variable], scopes: Sequence[tuple[int, ...]], slack: int
) -> tuple[float, list[list[int]]]:
    """A cost, and groups of variables that do not meet, in the order in which to sum them out.

    Each round takes those with the smallest table, and any whose tables have at most `slack` more entries.
    """
    meets = {variable: set[int]() for variable in range(len(variables))}
    for scope in set(scopes):
        for variable in scope:
            meets[variable].update(other for other in scope if other != variable)

    def table_size(variable: int) -> float:
        size, shape = variables[variable]
        for other in meets[variable]:
            size *= variables[other].size
            if size > MOST_JOINED or not is_within(variables[other].shape, shape):
                return math.inf
        return size

    sizes = {variable: table_size(variable) for variable in meets}
    heap, rounds, cost = sorted((size, variable) for variable, size in sizes.items()), [], 0.0
    while meets:
        members, changed, smallest = list[int](), set[int](), math.inf
        while heap:
            size, variable = heap[0]
            if variable in meets and variable not in changed and size == sizes[variable]:
                smallest, items = min(smallest, size), math.prod(variables[variable].shape)
                if size == math.inf or (size - smallest) * items > slack:
                    break
                members.append(variable)
                changed |= (others := meets.pop(variable))
                for other in others:
                    meets[other] |= others
                    meets[other] -= {other, variable}
                cost += size * items
            heapq.heappop(heap)
        if not members:
            return math.inf, []
        for variable in changed:
            sizes[variable] = table_size(variable)
            heapq.heappush(heap, (sizes[variable], variable))
        rounds.append(members)
    return cost + ROUND_COST * len(rounds), rounds
