"""A graph as instructions for one small C program, which is compiled once and then serves every graph.

It takes each node in turn, so it is a few times slower than a graph's own loops, but costs no compiling.
"""

import numpy as np

from pyro_is.batching.fusion.graph import Graph, Ids, Node
from pyro_is.batching.fusion.loops import Program
from pyro_is.batching.fusion.primitives import PRIMITIVES

_EACH = "for (long i = 0; i < n; i++)"
_CASES = {
    name: f"{_EACH} {{ V x = v[a[i]], y = v[a[n * {min(1, last)} + i]], z = v[a[n * {last} + i]]; "
    f"out[i] = {primitive.code.format('x', 'y', 'z')}; }}"
    for name, primitive in PRIMITIVES.items()
    for last in [max(place for place in range(3) if f"{{{place}}}" in primitive.code)]
} | {
    "sum": f"for (long i = 0; i < step[4]; i++) out[i] = all(0); {_EACH} out[a[n + i]] += v[a[i]];",
    "max": f"for (long i = 0; i < step[4]; i++) out[i] = all(-INF); "
    f"{_EACH} out[a[n + i]] = v_max(out[a[n + i]], v[a[i]]);",
    "cumsum": f"{_EACH} {{ out[i] = v[a[i]]; if (i % step[4]) out[i] += out[i - 1]; }}",
    "matmul": f"{_EACH} spare[i] = v[a[i]]; matmul(out, c + step[4], spare, step[5], step[6], n / step[6]);",
    "load": "load(out, arrays[step[4]] + row * n, n, count - row);",
    "store": "store(arrays[step[4]] + row * n, v, a, n, count - row);",
}
_CODES = {name: code for code, name in enumerate(_CASES)}
WIDTH = 7  # of an instruction: its code, result, length, the place of its indices, and three numbers
# The indices begin with the place and count of the instructions, the spare vectors, and the constants.
SOURCE = f"""
void run(long count, double **arrays, V *v, const double *c, const int *t) {{
    V *spare = v + t[2];
    for (long i = 0; i < t[4]; i++) v[t[3] + i] = all(c[i]);
    for (long row = 0; row < count; row += LANES)
        for (const int *step = t + t[0]; step < t + t[0] + {WIDTH} * t[1]; step += {WIDTH}) {{
            V *out = v + step[1];
            const long n = step[2];
            const int *a = t + step[3];
            switch (step[0]) {{
                {" ".join(f"case {_CODES[name]}: {code} break;" for name, code in _CASES.items())}
            }}
        }}
}}"""
_HEADER = 5


def bytecode(graph: Graph, inputs: list[Node], nodes: list[Node], outputs: list[Ids]) -> Program:
    """The same interface as a graph's own program. A scalar's id is its address, and the constants follow."""
    steps, tables, matrices, end = list[tuple[int, ...]](), list[Ids](), list[np.ndarray](), _HEADER

    def add(op: str, node: Node | None, args: tuple[Ids, ...], *numbers: int) -> None:
        nonlocal end
        length = len(args[0]) if args else node.size if node else 0
        steps.append((_CODES[op], node.start if node else 0, length, end, *numbers, 0, 0, 0)[:WIDTH])
        tables.extend(args)
        end += length * len(args)

    for place, node in enumerate(inputs):
        add("load", node, (), place)
    used = np.unique(np.concatenate([[0], *(ids for node in nodes for ids in node.args if ids.min() < 0)]))
    for node in nodes:
        if node.op in ("sum", "max"):
            add(node.op, node, (*node.args, node.detail), node.size)
        elif node.op == "matmul":
            add(node.op, node, node.args, len(used) + sum(map(len, matrices)), *node.detail.shape)
            matrices.append(node.detail.ravel())
        else:
            add(node.op, node, node.args, node.detail or 0)
    for place, ids in enumerate(outputs, len(inputs)):
        add("store", None, (ids,), place)
    indices, spare = np.concatenate(tables), graph.end + len(used)
    indices[indices < 0] = graph.end + np.searchsorted(used, indices[indices < 0])
    header = [end, len(steps), spare, graph.end, len(used)]
    vectors = spare + max((node.length for node in nodes if node.op == "matmul"), default=0)
    numbers = np.concatenate([graph.values(used), *matrices])
    return Program(
        SOURCE, numbers, np.concatenate([header, indices, np.ravel(steps)]).astype(np.int32), vectors
    )
