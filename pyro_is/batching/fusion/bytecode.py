"""A graph as instructions for one small C program, which is compiled once and then serves every graph.

It takes each node in turn, so it is a few times slower than a graph's own loops, but costs no compiling. Its
library also has what all kernels share: the dense routines, the sharing among threads, and leapfrog steps.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from pyro_is.batching.fusion.graph import Graph, Node
from pyro_is.batching.fusion.ids import Ids
from pyro_is.batching.fusion.layout import Layout, Program, Stage, read_by
from pyro_is.batching.fusion.primitives import PRIMITIVES

_EACH = "for (long i = 0; i < n; i++)"
_CASES = {
    name: f"{_EACH} {{ V x = v[a[i]], y = v[a[n * {min(1, last)} + i]], z = v[a[n * {last} + i]]; "
    f"out[i] = {primitive.code.format('x', 'y', 'z')}; }}"
    for name, primitive in PRIMITIVES.items()
    for last in [max(place for place in range(3) if f"{{{place}}}" in primitive.code)]
} | {
    "sum": f"for (long i = 0; i < step[4]; i++) out[i] = all(0); {_EACH} out[a[n + i]] += v[a[i]];",
    "total": f"{{ V sum = all(0); {_EACH} sum += v[a[i]]; *out = sum; }}",
    "max": f"for (long i = 0; i < step[4]; i++) out[i] = all(-INF); "
    f"{_EACH} out[a[n + i]] = v_max(out[a[n + i]], v[a[i]]);",
    "cumsum": f"{_EACH} {{ out[i] = v[a[i]]; if (i % step[4]) out[i] += out[i - 1]; }}",
    "dense": "dense(v, c, t + step[4]);",
    "load": "job->load(out, job->arrays[step[4]] + row * n, n, left);",
    "store": "job->store(job->arrays[step[4]] + row * n, v, a, n, left);",
}
_CODES = {name: code for code, name in enumerate(_CASES)}
WIDTH = 5  # of an instruction: its code, result, length, the place of its indices, and one more number
# The first index is the place of a list of the places at which the stages' instructions begin and end.
SOURCE = f"""
{Path(__file__).with_name("dense.h").read_text()}
{Path(__file__).with_name("running.h").read_text()}
{Path(__file__).with_name("leapfrog.h").read_text()}
void block(const Job *job, long row, long left, V *v, const double *c, const int *t) {{
    const int *ends = t + t[0] + job->stage;
    for (const int *step = t + ends[0]; step < t + ends[1]; step += {WIDTH}) {{
        V *out = v + step[1];
        const long n = step[2];
        const int *a = t + step[3];
        switch (step[0]) {{
            {" ".join(f"case {_CODES[name]}: {code} break;" for name, code in _CASES.items())}
        }}
    }}
}}"""


def bytecode(graph: Graph, stages: list[Stage]) -> Program:
    """The same interface as a graph's own program. The constants are in the workspace."""
    uses: list[tuple[list[Node], Iterable[Node]]] = []
    fixed = [np.zeros(1, dtype=np.int64)]
    for stage in stages:
        uses.append((stage.loads, ()))
        for node in stage.nodes:
            uses.append(([node], sum(node.sources, ())))
            fixed += [ids for ids, sources in zip(node.args, node.sources, strict=True) if not sources]
        uses.append(([], read_by(graph, stage.stores)))
    constants = np.unique(-np.concatenate(fixed))
    layout, steps, ends = Layout(graph, uses, len(constants)), list[tuple[int, ...]](), [0]
    operands, targets, length = list[Ids](), dict[int, Ids](), 0

    def add(op: str, node: Node | None, args: tuple[Ids, ...], number: int) -> None:
        nonlocal length
        size = len(args[0]) if args else node.size if node else 0
        steps.append((_CODES[op], layout.address[node] if node else 0, size, length, number))
        operands.extend(args)
        length += size * len(args)

    for stage in stages:
        for place, node in enumerate(stage.loads):
            add("load", node, (), place)
        for node in stage.nodes:
            if node.op == "dense":
                add("dense", node, (), layout.dense(node))
            elif node.op == "sum" and node.size == 1:
                add("total", node, node.args, 0)
            elif node.op in ("sum", "max"):
                targets[length + node.length] = node.detail
                add(node.op, node, (*node.args, np.zeros_like(node.detail)), node.size)
            else:
                add(node.op, node, node.args, node.detail or 0)
        for place, ids in enumerate(stage.stores, len(stage.loads)):
            add("store", None, (ids,), place)
        ends.append(len(steps))
    ids = np.concatenate(operands)
    addresses = layout.addresses(ids.clip(min=0))
    addresses[ids < 0] = np.searchsorted(constants, -ids[ids < 0])
    for start, places in targets.items():
        addresses[start : start + len(places)] = places
    instructions = np.array(steps)
    instructions[:, 3] += layout.table("t", addresses)
    header = layout.table("t", layout.table("t", instructions) + WIDTH * np.array(ends))
    program = layout.program(SOURCE, graph.values(-constants))
    program.indices[0] = header
    return program
