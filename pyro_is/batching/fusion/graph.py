"""A function of one draw as a graph of scalar operations.

Every scalar has an integer id: positive if a node computes it, and otherwise a constant, with 0 for zero. An
array is just an array of ids, so reshaping, indexing and joining arrays cost nothing when the graph runs.
"""

import bisect
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from pyro_is.batching.capacity import available_bytes
from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.ids import (
    LONG,
    Ids,
    Spaced,
    companions,
    distinct_rows,
    highest,
    lowest,
    packed,
    rarely_repeat,
    repeated_lines,
    spacing,
    unbroadcast,
    unpacked,
)
from pyro_is.batching.fusion.primitives import PRIMITIVES

MOST_SCALARS = 2**30  # kernels index them with 32-bit integers
BUILDING_BYTES = 200  # for each element of a node, in the temporary arrays that making it takes
FEWEST_SHARED = 64  # elements, from which it pays to look for repeated ones
NODES_BETWEEN_CHECKPOINTS = 256
_NEUTRAL = {"add": (0, 0), "sub": (None, 0), "mul": (1, 1), "div": (None, 1), "pow": (None, 1)}


class Unfusable(Exception):
    """Why a function has no graph or no kernel, as a clause for a message."""


class Node:
    """The `size` scalars from id `start`, computed from the flat id arrays `args`.

    `sources` has the nodes behind each argument, and `length` is that of the loop that computes it. `op` is
    "input", a primitive, or one of these:

    - "sum", "max": element i of the argument goes into element `detail[i]`;
    - "cumsum": along rows of length `detail`;
    - "dense", "call": the `Routine` in `detail`, which runs in C or in torch.
    """

    __slots__ = ("_args", "_is_packed", "detail", "length", "op", "size", "sources", "start")

    def __init__(self, op: str, args: tuple[Any, ...], start: int, size: int, detail: Any = None) -> None:
        self.op, self._args, self.start, self.size, self.detail = op, args, start, size, detail
        lengths = [ids.length if type(ids) is Spaced else len(ids) for ids in args] or [size]
        self.length, self._is_packed = lengths[0], max(lengths) >= LONG
        self.sources: tuple[tuple[Node, ...], ...] = ()

    @property
    def args(self) -> tuple[Ids, ...]:
        return tuple(map(unpacked, self._args)) if self._is_packed else self._args

    @property
    def ids(self) -> Ids:
        return np.arange(self.start, self.start + self.size)

    def reads(self, nodes: Any) -> bool:
        """Whether an argument comes from one of these nodes."""
        return any(source in nodes for sources in self.sources for source in sources)

    def is_read_in_order(self, ids: Ids) -> bool:
        if len(ids) != self.size or ids[0] != self.start:
            return False
        return self.size == 1 or spacing(ids) == (self.start, 1, self.size)


class Graph:
    """Nodes in an order in which they can be computed."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._starts: list[int] = []
        self._pool, self._pooled = np.zeros(64), 1
        self._numbers: dict[float, int] = {0.0: 0}
        self._known: dict[Any, tuple[Node, tuple[Any, ...]]] = {}
        self.end = 1  # the first unused id

    def input(self, size: int) -> "Array":
        return Array(self, self.add_node("input", (), size).ids)

    def array(self, values: Any) -> "Array":
        """An array as it is, or numbers as constants. Equal numbers get one id, unless they are rare."""
        if isinstance(values, Array):
            return values
        if isinstance(values, int | float) and values in self._numbers:
            return Array(self, self._numbers[values])
        values = np.asarray(values, dtype=np.float64)
        if not values.size:
            return Array(self, np.zeros(values.shape, dtype=np.int64))
        if values.size == 1 or rarely_repeat([values.ravel()]):
            distinct, places = values.ravel(), np.arange(values.size)
        else:
            distinct, places = np.unique(values, return_inverse=True)
        if len(distinct) == 1 and float(distinct[0]) in self._numbers:
            return Array(self, np.full(values.shape, self._numbers[float(distinct[0])]))
        if self._pooled + len(distinct) > len(self._pool):
            self._pool = np.resize(self._pool, 2 * (self._pooled + len(distinct)))
        places_in_pool = np.arange(self._pooled, self._pooled + len(distinct))
        self._pool[places_in_pool], self._pooled = distinct, self._pooled + len(distinct)
        ids = np.where(distinct == 0, 0, -places_in_pool)
        if len(distinct) == 1:
            self._numbers[float(distinct[0])] = int(ids[0])
        return Array(self, np.reshape(ids[places], values.shape))

    def values(self, ids: Ids) -> np.ndarray:
        """Of constants."""
        return np.asarray(self._pool[-ids])

    def node_of(self, scalar: int) -> Node:
        return self.nodes[bisect.bisect_right(self._starts, scalar) - 1]

    def sources(self, ids: Ids) -> Iterator[tuple[Node, Ids | slice]]:
        """The nodes behind a flat array, each with the places in the array that it fills."""
        if not len(ids) or (last := highest(ids)) <= 0:
            return
        if lowest(ids) >= (node := self.node_of(last)).start:
            yield node, slice(None)
            return
        owners = np.searchsorted(self._starts, ids, "right") - 1
        order = np.argsort(owners, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            if owners[places[0]] >= 0:
                yield self.nodes[owners[places[0]]], places

    def needed_for(self, *outputs: Ids) -> list[Node]:
        """The nodes behind these arrays, in order."""
        live = {node for ids in outputs for node, _ in self.sources(ids.ravel())}
        for node in reversed(self.nodes):
            if node in live:
                live.update(*node.sources)
        return [node for node in self.nodes if node in live]

    def add_node(self, op: str, args: tuple[Ids, ...], size: int, detail: Any = None) -> Node:
        """Append a node, unless an equal one is there. Each argument is made all constant or all computed."""
        is_primitive = op in PRIMITIVES
        found = [self._argument(ids, is_primitive) for ids in args]
        kept = tuple(ids for ids, _ in found)
        compared = (*kept, packed(detail)) if op in ("sum", "max") else kept
        key = (op, *(x if isinstance(x, Spaced) else hash(x.tobytes()) for x in compared))
        is_shared = is_primitive or op in ("sum", "max")
        if is_shared and key in self._known and all(map(np.array_equal, self._known[key][1], compared)):
            return self._known[key][0]
        if is_primitive and any(len(ids) != size for ids in args):
            raise IndexError(f"The arguments of {op} differ in length.")
        node = Node(op, kept, self.end, size, detail)
        node.sources = tuple(sources for _, sources in found)
        if size >= LONG or not len(self.nodes) % NODES_BETWEEN_CHECKPOINTS:
            checkpoint()
        if self.end + size > MOST_SCALARS or (
            size >= LONG and size * BUILDING_BYTES > available_bytes(torch.device("cpu"))
        ):
            raise Unfusable("it is too large for the memory")
        self.nodes.append(node)
        self._starts.append(node.start)
        self.end += size
        if is_shared:
            self._known[key] = node, compared
        return node

    def _argument(self, ids: Ids, may_be_constant: bool) -> tuple[Ids | Spaced, tuple[Node, ...]]:
        """As a node keeps it, and the nodes behind it."""
        low, high = self.check(ids)
        if high <= 0 and may_be_constant:
            return packed(ids), ()
        if low > 0 and low >= (node := self.node_of(high)).start:
            return packed(ids), (node,)
        ids = self.stored(ids)
        return packed(ids), tuple(node for node, _ in self.sources(ids))

    def check(self, ids: Ids) -> tuple[int, int]:
        """The lowest and highest of some ids, which must be this graph's: C would read any address."""
        low, high = lowest(ids), highest(ids)
        if ids.dtype.kind != "i" or low <= -self._pooled or high >= self.end:
            raise IndexError("An array holds ids that are not its graph's.")
        return low, high

    def stored(self, ids: Ids) -> Ids:
        """The same flat array, with its constants other than zero copied into a node."""
        if lowest(ids) >= 0:
            return ids
        distinct, places = np.unique(ids[ids < 0], return_inverse=True)
        ids = ids.copy()
        ids[ids < 0] = self.add_node("copy", (distinct,), len(distinct)).start + places
        return ids

    def apply(self, op: str, *operands: Any) -> "Array":
        """A primitive, with broadcasting. What is constant, repeated or without effect is not computed."""
        args = [self.array(operand).ids for operand in operands]
        if all(ids.size == 1 for ids in args):  # as in a model's own loop, where numpy's calls are the cost
            return Array(
                self, self._apply(op, [ids.ravel() for ids in args]).reshape(max(ids.shape for ids in args))
            )
        shape = np.broadcast_shapes(*(ids.shape for ids in args))
        if 0 in shape:
            return Array(self, np.zeros(shape, dtype=np.int64))
        own = shape
        if math.prod(shape) >= FEWEST_SHARED:
            args = list(map(unbroadcast, args))
            own = np.broadcast_shapes(*(ids.shape for ids in args))
        flat = [(ids if ids.shape == own else np.broadcast_to(ids, own)).reshape(-1) for ids in args]
        found = self._apply(op, flat).reshape(own)
        return Array(self, found if own == shape else np.broadcast_to(found, shape).copy())

    def _apply(self, op: str, args: list[Ids]) -> Ids:
        constant = [highest(ids) <= 0 for ids in args]
        if all(constant):
            found = PRIMITIVES[op].function(*(torch.from_numpy(self.values(ids)) for ids in args))
            return self.array(found.numpy()).ids
        if op == "where" and constant[0]:
            return np.where(args[0] != 0, args[1], args[2])
        if op == "add" and not (args[0][0] and args[1][0]) and not np.count_nonzero(args[0] * args[1]):
            return args[0] + args[1]
        for place, neutral in enumerate(_NEUTRAL.get(op, ())):
            is_likely = constant[place] and self._pool[-args[place][0]] == neutral
            if is_likely and (self.values(args[place]) == neutral).all():
                return args[1 - place]
        if op == "mul" and args[0][0] == args[1][0] and np.array_equal(args[0], args[1]):
            op, args = "square", args[:1]
        if (order := self._order_of(args)) is not None:
            rows, places = order
            return self.add_node(op, tuple(ids[rows] for ids in args), len(rows)).start + places
        return self.add_node(op, tuple(args), len(args[0])).ids

    def _order_of(self, args: list[Ids]) -> tuple[Ids, Ids] | None:
        """The rows to compute, and each row's place among them; None for all, as they are.

        Rows follow the order of a node that they read in whole, so that one loop can compute both.
        """
        size = len(args[0])
        if size == 1:
            return None
        for ids in sorted(args, key=lambda ids: -ids[0]):
            if ids[0] > 0 and (node := self.node_of(ids[0])).size == size:
                if node.is_read_in_order(ids):
                    return None
                if np.array_equal(ids[rows := np.argsort(ids)], node.ids):
                    return rows, ids - node.start
        varying = [ids for ids in args if (ids != ids[0]).any()]
        if varying and (size < FEWEST_SHARED or rarely_repeat(varying)):
            return None
        rows, places = distinct_rows(varying or args)
        return (rows, places) if 2 * len(rows) <= size else None

    def reduce(self, op: str, source: Ids, into: Ids, size: int) -> "Array":
        """The "sum" or "max" of the elements of `source` that `into` sends to each of `size` places."""
        source, into = source.ravel(), into.ravel()
        if op == "sum" and 2 * np.count_nonzero(source) <= len(source):
            source, into = source[source != 0], into[source != 0]
        result = np.zeros(size, dtype=np.int64)
        if len(counts := np.bincount(into, minlength=1)) > size or len(source) != len(into):
            raise IndexError("A reduction has more places than its result.")
        if counts.max() <= 1:
            result[into] = source
            return Array(self, result)
        if op == "sum" and source.max() <= 0:
            return self.array(np.bincount(into, self.values(source), size))
        if op == "sum" and size > 1 and len(source) >= FEWEST_SHARED and (shared := companions(source, into)):
            summands, kinds, kept = shared  # as the rows between two candidates for a change point
            parts = self.reduce(op, summands, kinds, highest(kinds) + 1).ids
            return self.reduce(op, parts[kept[kept >= 0]], into[kept >= 0], size)
        if (order := self._order_of([source, -into])) is not None:
            rows, places = order
            source, into = source[rows], into[rows]
            if op == "sum":
                source = (Array(self, source) * np.bincount(places)).ids
        used = np.flatnonzero(counts)
        if len(used) == 1:
            into = np.broadcast_to(np.int64(0), len(source))
        else:
            into = ((counts > 0).cumsum() - 1)[into]
        result[used] = self.add_node(op, (source,), len(used), into).ids
        return Array(self, result)

    def cumsum(self, operand: "Array") -> "Array":
        """Along the last axis."""
        node = self.add_node("cumsum", (operand.ids.ravel(),), operand.ids.size, operand.ids.shape[-1])
        return Array(self, node.ids.reshape(operand.ids.shape))


class Array:
    """Ids in a graph, with arithmetic that adds to the graph."""

    __array_ufunc__ = None

    def __init__(self, graph: Graph, ids: Any) -> None:
        self.graph, self.ids = graph, np.asarray(ids)

    @property
    def is_constant(self) -> bool:
        return not self.ids.size or bool(highest(self.ids) <= 0)

    def apply(self, op: str, *others: Any) -> "Array":
        return self.graph.apply(op, self, *others)

    def where(self, chosen: Any, other: Any) -> "Array":
        return self.apply("where", chosen, other)

    def reduce(self, op: str, axes: tuple[int, ...]) -> "Array":
        """The "sum" or "max" along these axes, which keep a size of one."""
        shape = [1 if axis in axes else size for axis, size in enumerate(self.ids.shape)]
        places = np.arange(math.prod(shape)).reshape(shape)
        if self.ids.size >= FEWEST_SHARED and 1 < places.size < self.ids.size:
            lines = np.moveaxis(self.ids, axes, range(-len(axes), 0)).reshape(places.size, -1)
            if (repeats := repeated_lines(lines)) is not None:
                rows, kinds = repeats
                return Array(
                    self.graph, Array(self.graph, lines[rows]).reduce(op, (1,)).ids[kinds].reshape(shape)
                )
        found = self.graph.reduce(op, self.ids, np.broadcast_to(places, self.ids.shape), places.size)
        return Array(self.graph, found.ids.reshape(shape))

    def total(self) -> "Array":
        """The sum of all elements, of shape `(1,)`."""
        return Array(self.graph, self.ids.ravel()).reduce("sum", (0,))

    def __getitem__(self, index: Any) -> "Array":
        return Array(self.graph, self.ids[index])

    def __neg__(self) -> "Array":
        return self.apply("neg")

    def __add__(self, other: Any) -> "Array":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "Array":
        return self.apply("sub", other)

    def __rsub__(self, other: Any) -> "Array":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Any) -> "Array":
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Array":
        return self.apply("div", other)

    def __rtruediv__(self, other: Any) -> "Array":
        return self.graph.apply("div", other, self)

    __radd__, __rmul__ = __add__, __mul__
