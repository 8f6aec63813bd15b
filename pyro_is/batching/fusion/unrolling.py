"""Writing out the short axis of a long array, such as a mixture's components for each row of the data.

A sum along that axis would end a loop, and send every value before it through memory. With one node for each
place on the axis, a single loop over the rows computes it all in registers.
"""

from collections import defaultdict

import numpy as np

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.graph import FEWEST_SHARED, Array, Graph, Node
from pyro_is.batching.fusion.ids import Ids, lowest
from pyro_is.batching.fusion.primitives import PRIMITIVES
from pyro_is.batching.fusion.routines import SHORT
from pyro_is.batching.fusion.structure import rebuilt

ELEMENTS_PER_NODE = 16  # that must be written out, to repay making a graph's nodes again


def unrolled(graph: Graph, outputs: list[Ids]) -> list[Ids]:
    """Ids with the same values. Differentiate first, since a maximum by pairs shares its ties otherwise."""
    nodes = graph.needed_for(*outputs)
    tables = _tables(nodes)
    if sum(table.size for table in tables.values()) < ELEMENTS_PER_NODE * len(nodes):
        return outputs
    return [each.ids for each in rebuilt([Array(graph, ids) for ids in outputs], parts=tables)]


def _tables(nodes: list[Node]) -> dict[Node, Ids]:
    """For each node that is to be split, the places in its arguments, with a row for each part."""
    tables, slices = dict[Node, Ids](), defaultdict[Node, dict[int, Ids]](dict)
    long = [node for node in nodes if node.length >= FEWEST_SHARED]
    for node in reversed(long):
        checkpoint()
        if (
            node not in tables
            and (table := _own_table(node, list(slices.pop(node, {}).values()))) is not None
        ):
            tables[node] = table
        for source, places in _reads(node):
            if len(places) < source.size:
                slices[source][int(places[0])] = places
            elif node in tables:
                tables.setdefault(source, places[tables[node]])
    for node in long:
        if node not in tables and (node.op in PRIMITIVES or node.op == "sum") and node.reads(tables):
            for source, places in _reads(node):
                if source in tables and len(places) == source.size:
                    tables[node] = np.argsort(places)[tables[source]]
    return tables


def _own_table(node: Node, slices: list[Ids]) -> Ids | None:
    """Of a short sum or maximum, or of a node that others read in a few equal `slices`."""
    if node.op in ("sum", "max"):
        width = node.length // node.size
        is_short = node.size >= FEWEST_SHARED and width <= SHORT and (np.bincount(node.detail) == width).all()
        return np.argsort(node.detail, kind="stable").reshape(-1, width).T if is_short else None
    if 1 < len(slices) <= SHORT and all(len(part) * len(slices) == node.size for part in slices):
        return table if np.bincount((table := np.stack(slices)).ravel()).max() == 1 else None
    return None


def _reads(node: Node) -> list[tuple[Node, Ids]]:
    """The elementwise nodes that fill an argument without repeats, with the places that it takes."""
    found = [
        (sources[0], ids - sources[0].start)
        for ids, sources in zip(node.args, node.sources, strict=True)
        if len(sources) == 1
        and sources[0].op in PRIMITIVES
        and sources[0].size >= len(ids)
        and lowest(ids) > 0
    ]
    return [(source, places) for source, places in found if np.bincount(places).max() == 1]
