"""A graph as C loops, which run on a few draws at once and keep intermediate values in registers."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.graph import Graph, Node
from pyro_is.batching.fusion.ids import Ids, spacing
from pyro_is.batching.fusion.layout import Layout, Program, Stage, read_by
from pyro_is.batching.fusion.primitives import PRIMITIVES

LONGEST_FUNCTION = 150  # statements; a compiler's time grows faster than a function's length
_PARAMETERS = "V *restrict v, const double *c, const int *t"


def program(graph: Graph, stages: list[Stage], for_value: Collection[Node] = ()) -> Program:
    """C code for the stages, whose stores hold no constant other than zero.

    The nodes that are only `for_value` get their stand-ins in a job that wants no value.
    """
    return _Writer(graph, stages, for_value).program()


def _loops(nodes: list[Node]) -> list[list[Node]]:
    """The nodes of each loop, in an order in which they can run. Those of one level and length share a loop.

    A node that reads another in order may join its loop. All go as early as they can, and elementwise ones
    then wait for their first reader, which saves storing them.
    """
    levels, latest, reads = dict[Node, int](), dict[Node, int](), dict[Node, list[tuple[Node, bool]]]()
    for node in nodes:
        checkpoint()
        reads[node] = [
            (source, _joins(node, source, ids))
            for ids, sources in zip(node.args, node.sources, strict=True)
            for source in sources
            if source in levels
        ]
        levels[node] = max((levels[source] + (not joins) for source, joins in reads[node]), default=0)
    for node in reversed(nodes):
        if node.op in PRIMITIVES:
            levels[node] = latest.get(node, levels[node])
        for source, joins in reads[node]:
            latest[source] = min(latest.get(source, levels[node]), levels[node] - (not joins))
    loops: dict[tuple[int, int, int], list[Node]] = defaultdict(list)
    for node in nodes:
        loops[levels[node], node.length, node.start if node.op in ("dense", "cumsum") else 0].append(node)
    # A Python loop in a model gives thousands of nodes of one length, in order.
    return [
        loops[key][start : start + LONGEST_FUNCTION]
        for key in sorted(loops)
        for start in range(0, len(loops[key]), LONGEST_FUNCTION)
    ]


def _joins(node: Node, source: Node, ids: Ids) -> bool:
    return node.op not in ("dense", "cumsum") and source.op in PRIMITIVES and source.is_read_in_order(ids)


class _Writer:
    def __init__(self, graph: Graph, stages: list[Stage], for_value: Collection[Node]) -> None:
        self.for_value = for_value
        self.graph, self.stages = graph, [(stage, _loops(stage.nodes)) for stage in stages]
        steps: list[tuple[list[Node], Iterable[Node]]] = []
        for stage, loops in self.stages:
            steps.append((stage.loads, ()))
            for loop in loops:
                read = {source for node in loop for sources in node.sources for source in sources}
                steps.append((loop, read.difference(loop)))
            steps.append(([], read_by(graph, stage.stores)))
        stored = {node for _, read in steps for node in read}
        self.layout = Layout(
            graph,
            [([n for n in made if n in stored or n.op not in PRIMITIVES], read) for made, read in steps],
        )

    def program(self) -> Program:
        functions, cases, layout = list[list[str]](), list[str](), self.layout
        for index, (stage, loops) in enumerate(self.stages):
            cases.append(f"case {index}:")
            for i, node in enumerate(stage.loads):
                rows = f"job->arrays[{i}] + row * {node.size}"
                cases.append(f"job->load(v + {layout.address[node]}, {rows}, {node.size}, left);")
            for loop in loops:
                checkpoint()
                if loop is loops[0] or len(functions[-1]) > LONGEST_FUNCTION:
                    cases.append(f"part{len(functions)}(job, v, c, t);")
                    functions.append([])
                functions[-1] += self._loop(loop)
            for i, ids in enumerate(stage.stores, len(stage.loads)):
                rows, places = (
                    f"job->arrays[{i}] + row * {len(ids)}",
                    layout.table("t", layout.addresses(ids)),
                )
                cases.append(f"job->store({rows}, v, t + {places}, {len(ids)}, left);")
            cases.append("break;")
        lines = []
        for index, body in enumerate(functions):
            lines += [f"SHARED void part{index}(const Job *job, {_PARAMETERS}) {{", *body, "}"]
        lines += [
            f"void block(const Job *job, long row, long left, {_PARAMETERS}) {{",
            "switch (job->stage) {",
        ]
        return layout.program("\n".join([*lines, *cases, "}}"]), np.zeros(1))

    def _element(self, addresses: Ids) -> str:
        """The vector at the i-th of these addresses."""
        if (even := spacing(addresses)) is None:
            return f"v[t[{self.layout.table('t', addresses)} + i]]"
        return f"v[{even.first} + {even.step} * i]" if even.step else f"v[{even.first}]"

    def _operand(self, ids: Ids, sources: tuple[Node, ...], loop: set[Node]) -> str:
        if sources and sources[0] in loop:
            return f"x{sources[0].start}"
        if ids.max() > 0:
            return self._element(self.layout.addresses(ids))
        is_uniform = ids.min() == ids.max()
        offset = self.layout.table("c", self.graph.values(ids[:1] if is_uniform else ids))
        return f"all(c[{offset}{'' if is_uniform else ' + i'}])"

    def _loop(self, nodes: list[Node]) -> list[str]:
        if nodes[0].op == "dense":
            return [f"job->dense(v, c, t + {self.layout.dense(nodes[0])});"]
        before, body, after, members = list[str](), list[str](), list[str](), set(nodes)
        for node in nodes:
            checkpoint()
            operands = [self._operand(*pair, members) for pair in zip(node.args, node.sources, strict=True)]
            name, place = f"x{node.start}", self.layout.address.get(node, 0)
            if node.op in PRIMITIVES:
                code, stand_in = PRIMITIVES[node.op].code, PRIMITIVES[node.op].stand_in
                if stand_in and node in self.for_value:
                    code = f"{stand_in}; if (job->wants_value) {name} = {code}"
                body.append(f"V {name} = {code.format(*operands)};")
                if place:
                    body.append(f"v[{place} + i] = {name};")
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
