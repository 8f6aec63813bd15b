"""A graph as C loops, which run on a few draws at once and keep intermediate values in registers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyro_is.batching.fusion.graph import Graph, Ids, Node
from pyro_is.batching.fusion.primitives import PRIMITIVES

LONGEST_FUNCTION = 150  # statements; a compiler's time grows faster than a function's length


class Program(NamedTuple):
    """The source of `run(count, inputs and outputs, workspace, numbers, indices)`, and its tables.

    The source has only generated names and integers. The workspace needs `vectors` zeroed vectors.
    """

    source: str
    numbers: np.ndarray
    indices: np.ndarray
    vectors: int


def program(graph: Graph, inputs: list[Node], nodes: list[Node], outputs: list[Ids]) -> Program:
    """C code from the inputs through the nodes to the outputs, which hold no constant other than zero."""
    return _Writer(graph, inputs, nodes, outputs).program()


def _levels(nodes: list[Node], reads: dict[Node, list[tuple[Node, bool]]]) -> dict[Node, int]:
    """When each node is computed. Nodes of one level and length share a loop.

    A node that reads another in order may join its loop. All go as early as they can, and elementwise ones
    then wait for their first reader, which saves storing them.
    """
    levels, latest = dict[Node, int](), dict[Node, int]()
    for node in nodes:
        levels[node] = max((levels[source] + (not joins) for source, joins in reads[node]), default=0)
    for node in reversed(nodes):
        if node.op in PRIMITIVES:
            levels[node] = latest.get(node, levels[node])
        for source, joins in reads[node]:
            latest[source] = min(latest.get(source, levels[node]), levels[node] - (not joins))
    return levels


class _Writer:
    def __init__(self, graph: Graph, inputs: list[Node], nodes: list[Node], outputs: list[Ids]) -> None:
        self.graph, self.inputs, self.outputs = graph, inputs, outputs
        reads = {
            node: [
                (source, _joins(node, source, ids))
                for ids in node.args
                for source, _ in graph.sources(ids)
                if source.op != "input"
            ]
            for node in nodes
        }
        levels = _levels(nodes, reads)
        self.loops: dict[tuple[int, int, int], list[Node]] = defaultdict(list)
        self.loop_of: dict[Node, tuple[int, int, int]] = {}
        for node in nodes:
            key = levels[node], node.length, node.start if node.op in ("matmul", "cumsum") else 0
            self.loop_of[node] = key
            self.loops[key].append(node)
        self._split_scalar_loops()
        stored = {node for node in nodes if node.op not in PRIMITIVES}
        stored |= {node for ids in outputs for node, _ in graph.sources(ids)}
        stored |= {source for n in nodes for source, _ in reads[n] if self.loop_of[source] != self.loop_of[n]}
        self.address: dict[Node, int] = {}
        self.vectors = 1  # the first holds zero
        for node in [*inputs, *(node for node in nodes if node in stored)]:
            self.address[node], self.vectors = self.vectors, self.vectors + node.size
        self.tables: dict[str, list[np.ndarray]] = {"c": [np.zeros(1)], "t": [np.zeros(1, dtype=np.int32)]}
        self._ends, self._offsets = {"c": 1, "t": 1}, dict[tuple[str, bytes], int]()

    def _split_scalar_loops(self) -> None:
        """A Python loop in a model gives thousands of nodes of one length, in order."""
        for key, nodes in list(self.loops.items()):
            if len(nodes) > LONGEST_FUNCTION:
                del self.loops[key]
                for index, node in enumerate(nodes):
                    self.loop_of[node] = part = (*key[:2], index // LONGEST_FUNCTION)
                    self.loops[part].append(node)

    def program(self) -> Program:
        functions: list[list[str]] = [[]]
        for key in sorted(self.loops):
            if len(functions[-1]) > LONGEST_FUNCTION:
                functions.append([])
            functions[-1] += self._loop(self.loops[key])
        lines = []
        for index, body in enumerate(functions):
            lines += [f"SHARED void part{index}(V *restrict v, const double *c, const int *t) {{", *body, "}"]
        lines += [
            "void run(long count, double **arrays, V *v, const double *c, const int *t) {",
            "for (long row = 0; row < count; row += LANES) {",
            *(
                f"load(v + {self.address[node]}, arrays[{i}] + row * {node.size}, {node.size}, count - row);"
                for i, node in enumerate(self.inputs)
            ),
            *(f"part{index}(v, c, t);" for index in range(len(functions))),
            *(
                f"store(arrays[{i}] + row * {len(ids)}, v, t + {self._table('t', self._addresses(ids))}, "
                f"{len(ids)}, count - row);"
                for i, ids in enumerate(self.outputs, len(self.inputs))
            ),
            "}}",
        ]
        numbers, indices = (np.concatenate(self.tables[name]) for name in "ct")
        return Program("\n".join(lines), numbers, indices, self.vectors)

    def _table(self, name: str, entries: np.ndarray) -> int:
        entries = entries.astype(self.tables[name][0].dtype).ravel()
        key = name, entries.tobytes()
        if key not in self._offsets or (name == "c" and len(entries) == 1):  # the source ignores the data
            self._offsets[key], self._ends[name] = self._ends[name], self._ends[name] + len(entries)
            self.tables[name].append(entries)
        return self._offsets[key]

    def _addresses(self, ids: Ids) -> Ids:
        found = np.zeros_like(ids)
        for node, places in self.graph.sources(ids):
            found[places] = ids[places] - node.start + self.address[node]
        return found

    def _element(self, addresses: Ids) -> str:
        """The vector at the i-th of these addresses."""
        steps = np.diff(addresses)
        if len(steps) and (steps != steps[0]).any():
            return f"v[t[{self._table('t', addresses)} + i]]"
        return f"v[{addresses[0]} + {steps[0]} * i]" if steps.any() else f"v[{addresses[0]}]"

    def _operand(self, node: Node, ids: Ids) -> str:
        if ids.max() <= 0:
            is_uniform = ids.min() == ids.max()
            offset = self._table("c", self.graph.values(ids[:1] if is_uniform else ids))
            return f"all(c[{offset}{'' if is_uniform else ' + i'}])"
        source = self.graph.node_of(ids.max())
        if self.loop_of.get(source) == self.loop_of[node]:
            return f"x{source.start}"
        return self._element(self._addresses(ids))

    def _loop(self, nodes: list[Node]) -> list[str]:
        before, body, after = list[str](), list[str](), list[str]()
        for node in nodes:
            operands, name, place = (
                [self._operand(node, ids) for ids in node.args],
                f"x{node.start}",
                self.address.get(node, 0),
            )
            if node.op in PRIMITIVES:
                body.append(f"V {name} = {PRIMITIVES[node.op].code.format(*operands)};")
                if node in self.address:
                    body.append(f"v[{place} + i] = {name};")
            elif node.op == "matmul":
                (rows, inner), matrix = node.detail.shape, self._table("c", node.detail)
                body.append(f"v[{self.vectors} + i] = {operands[0]};")
                after.append(
                    f"matmul(v + {place}, c + {matrix}, v + {self.vectors}, "
                    f"{rows}, {inner}, {node.size // rows});"
                )
                self.vectors += node.length
            elif node.op == "cumsum":
                before.append(f"V {name} = all(0);")
                if node.detail < node.size:
                    body.append(f"if (i % {node.detail} == 0) {name} = all(0);")
                body.append(f"v[{place} + i] = {name} += {operands[0]};")
            else:
                empty = "all(0)" if node.op == "sum" else "all(-INF)"
                if node.size == 1:
                    before.append(f"V {name} = {empty};")
                    after.append(f"v[{place}] = {name};")
                else:
                    before.append(f"for (long i = 0; i < {node.size}; i++) v[{place} + i] = {empty};")
                    name = self._element(node.detail + place)
                body.append(
                    f"{name} += {operands[0]};"
                    if node.op == "sum"
                    else f"{name} = v_max({name}, {operands[0]});"
                )
        return ["{", *before, f"for (long i = 0; i < {nodes[0].length}; i++) {{", *body, "}", *after, "}"]


def _joins(node: Node, source: Node, ids: Ids) -> bool:
    return node.op not in ("matmul", "cumsum") and source.op in PRIMITIVES and source.is_read_in_order(ids)
