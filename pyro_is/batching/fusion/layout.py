"""What both forms of a kernel in C share: its stages, the addresses of its values, and its tables."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyro_is.batching.fusion.graph import Graph, Node
from pyro_is.batching.fusion.ids import Ids, highest, lowest
from pyro_is.batching.fusion.routines import strides_of


class Stage(NamedTuple):
    """What runs in C without a break. It `stores` the operands of the `calls` of torch, or else the outputs.

    It `loads` the results of the calls before it, or else the inputs.
    """

    loads: list[Node]
    nodes: list[Node]
    stores: list[Ids]
    calls: list[Node]


class Program(NamedTuple):
    """The source of a `Block`, and its tables. The source has only generated names and integers.

    A workspace has so many `vectors`, and begins with the numbers in `preset`.
    """

    source: str
    numbers: np.ndarray
    indices: np.ndarray
    vectors: int
    preset: np.ndarray


def stages_of(inputs: list[Node], nodes: list[Node], outputs: list[Ids]) -> list[Stage]:
    """As few stages as the calls allow."""
    if all(node.op != "call" for node in nodes):
        return [Stage(inputs, nodes, outputs, [])]
    stages, known_from = [Stage(inputs, [], [], [])], dict.fromkeys(inputs, 0)
    for node in nodes:
        index = max((known_from[source] for sources in node.sources for source in sources), default=0)
        known_from[node] = index + (node.op == "call")
        if node.op != "call":
            stages[index].nodes.append(node)
            continue
        if index + 1 == len(stages):
            stages.append(Stage([], [], [], []))
        stages[index].calls.append(node)
        stages[index].stores.extend(node.args)
        stages[index + 1].loads.append(node)
    stages[-1].stores.extend(outputs)
    return stages


class Layout:
    """Addresses in a workspace, whose first `reserved` vectors hold zero and other constants.

    Each of the `steps` is the nodes that it writes and those that it reads. A node's room is reused once it
    has been read for the last time.
    """

    def __init__(
        self, graph: Graph, steps: list[tuple[list[Node], Iterable[Node]]], reserved: int = 1
    ) -> None:
        self.graph, self.vectors = graph, reserved
        self.address: dict[Node, int] = {}
        last = {node: index for index, step in enumerate(steps) for part in step for node in part}
        ending, free = defaultdict[int, list[Node]](list), defaultdict[int, list[int]](list)
        for index, (written, _) in enumerate(steps):
            for node in written:
                if free[node.size]:
                    self.address[node] = free[node.size].pop()
                else:
                    self.address[node], self.vectors = self.vectors, self.vectors + node.size
                ending[last[node]].append(node)
            for node in ending.pop(index, ()):
                free[node.size].append(self.address[node])
        self._starts, self._ends, self._shifts = np.array(
            [(0, 1, 0), *sorted((n.start, n.start + n.size, at - n.start) for n, at in self.address.items())]
        ).T
        self._tables: dict[str, list[np.ndarray]] = {"c": [np.zeros(1)], "t": [np.zeros(1, dtype=np.int32)]}
        self._lengths, self._known = {"c": 1, "t": 1}, dict[tuple[str, int], tuple[int, np.ndarray]]()

    def addresses(self, ids: Ids) -> Ids:
        """Of zeros and computed scalars, each of which must have been given room."""
        low, high = (lowest(ids), highest(ids)) if len(ids) else (0, 0)
        if low > 0 and low >= (node := self.graph.node_of(high)).start and high < node.start + node.size:
            return ids + (self.address[node] - node.start)
        owners = np.searchsorted(self._starts, ids, "right") - 1
        if low < 0 or (ids >= self._ends[owners]).any():
            raise IndexError("A kernel reads a value that it does not compute.")
        return ids + self._shifts[owners]

    def table(self, name: str, entries: np.ndarray) -> int:
        """Where these entries are among the numbers, "c", or the indices, "t"."""
        entries = entries.astype(self._tables[name][0].dtype, copy=False).ravel()
        key = name, hash(entries.tobytes())
        # Equal single numbers stay apart, so that a program's source does not depend on the data.
        if len(entries) > 1 and key in self._known and np.array_equal(self._known[key][1], entries):
            return self._known[key][0]
        self._known[key] = self._lengths[name], entries
        self._tables[name].append(entries)
        self._lengths[name] += len(entries)
        return self._known[key][0]

    def dense(self, node: Node) -> int:
        """Where the arguments of `dense` in `dense.h` are among the indices."""
        routine, operands = node.detail, list[int]()
        if (numbers := routine.numbers) is not None:
            strides = [stride // numbers.itemsize for stride in numbers.strides]
            operands += [self.table("c", numbers.ravel("K")), 0, *strides]
        for ids, shape in zip(node.args, routine.shapes, strict=True):
            operands += [self.addresses(ids[:1])[0], *strides_of(ids.reshape(shape))]
        operands += [0] * (8 - len(operands))
        return self.table("t", np.array([routine.kind, *routine.sizes, self.address[node], *operands]))

    def program(self, source: str, preset: np.ndarray) -> Program:
        if max(self.vectors, *self._lengths.values()) >= 2**31:
            raise MemoryError("A kernel's tables have 32-bit indices.")
        numbers, indices = (np.concatenate(self._tables[name]) for name in "ct")
        return Program(source, numbers, indices, self.vectors, preset)


def read_by(graph: Graph, arrays: list[Ids]) -> list[Node]:
    return [node for ids in arrays for node, _ in graph.sources(ids)]
