"""Reverse-mode differentiation of a graph (Griewank and Walther, 2008)."""

from collections.abc import Iterator

import numpy as np

from pyro_is.batching.fusion.graph import FEWEST_SHARED, Array, Graph, Node, Unfusable
from pyro_is.batching.fusion.ids import Ids, highest, lowest
from pyro_is.batching.fusion.primitives import PRIMITIVES


class Adjoints:
    """What each scalar is multiplied by on its ways to an output, gathered from the output backwards."""

    def __init__(self, output: Array, seed: Array | float = 1.0) -> None:
        self.graph = output.graph
        self._parts: dict[Node, list[tuple[Ids, Ids]]] = {}
        self._nodes = self.graph.needed_for(output.ids)
        self.send(output.ids.ravel(), self.graph.array(seed))

    def send(self, ids: Ids, adjoint: Array) -> None:
        """Add to the adjoints of these scalars."""
        values = adjoint.ids if adjoint.ids.shape == ids.shape else np.broadcast_to(adjoint.ids, ids.shape)
        for node, places in self.graph.sources(ids):
            self._parts.setdefault(node, []).append((ids[places] - node.start, values[places]))

    def backwards(self) -> Iterator[tuple[Node, Array]]:
        """Each node with its adjoints, once all that read it have sent theirs."""
        for node in reversed(self._nodes):
            total = None
            for places, values in self._parts.pop(node, ()):
                if len(places) == node.size and node.is_read_in_order(places + node.start):
                    part = Array(self.graph, values)
                else:
                    part = self.graph.reduce("sum", values, places, node.size)
                total = part if total is None else added(total, part)
            if total is not None and np.count_nonzero(total.ids):
                yield node, total


def added(a: Array, b: Array) -> Array:
    """Only where neither is zero, if that is seldom, as for the adjoints of a point's blocks."""
    if a.ids.size < FEWEST_SHARED or 2 * np.count_nonzero(both := (a.ids != 0) & (b.ids != 0)) > both.size:
        return a + b
    ids = a.ids + b.ids
    ids[both] = (a[both] + b[both]).ids
    return Array(a.graph, ids)


def gradient(output: Array, wrt: Array, seed: Array | float = 1.0) -> Array:
    """Of Σ seed · output, with respect to the inputs `wrt`."""
    graph, adjoints = output.graph, Adjoints(output, seed)
    wanted = {node for node, _ in graph.sources(wrt.ids)}
    for node in graph.needed_for(output.ids):
        if node.reads(wanted):
            wanted.add(node)
    result = np.zeros_like(wrt.ids)
    for node, adjoint in adjoints.backwards():
        if node.op == "input":
            own = (node.start <= wrt.ids) & (wrt.ids < node.start + node.size)
            result[own] = adjoint.ids[wrt.ids[own] - node.start]
            continue
        args = [Array(graph, ids) for ids in node.args]
        places = [place for place, sources in enumerate(node.sources) if not wanted.isdisjoint(sources)]
        if node.op in ("dense", "call"):
            found = node.detail.pulled_back(adjoint, Array(graph, node.ids), args, places) if places else []
        else:
            found = [_pulled_back(node, place, adjoint, args) for place in places]
        for place, sent in zip(places, found, strict=True):
            if sent is not None:
                adjoints.send(args[place].ids, Array(graph, sent.ids.reshape(-1)))
    return Array(graph, result)


def guarded(graph: Graph, node: Node) -> int | None:
    """For a `where` that only replaces some values by infinities or NaN, the argument with the others."""
    if node.op != "where":
        return None
    return next((3 - place for place in (1, 2) if _is_undefined(graph, node.args[place])), None)


def _is_undefined(graph: Graph, ids: Ids) -> bool:
    if highest(ids) <= 0:
        return not np.isfinite(graph.values(ids)).any()
    return lowest(ids) > 0 and all(
        node.op == "where" and all(_is_undefined(graph, branch) for branch in node.args[1:])
        for node, _ in graph.sources(ids)
    )


def _pulled_back(node: Node, place: int, adjoint: Array, args: list[Array]) -> Array | None:
    graph = adjoint.graph
    if node.op == "sum":
        return adjoint[node.detail]
    if node.op == "max":
        ties = args[0].apply("eq", Array(graph, node.ids[node.detail]))
        return ties * (adjoint / graph.reduce("sum", ties.ids, node.detail, node.size))[node.detail]
    if node.op == "cumsum":
        flipped = Array(graph, adjoint.ids.reshape(-1, node.detail)[:, ::-1])
        return Array(graph, graph.cumsum(flipped).ids[:, ::-1].ravel())
    if node.op == "digamma":
        raise Unfusable("it needs a second derivative of lgamma")
    # No gradient is used where a density is undefined. Not masking it lets one loop run both passes.
    if (kept := guarded(graph, node)) is not None:
        return adjoint if place == kept else None
    partials = PRIMITIVES[node.op].partials
    partial = partials[place] if partials else None
    return partial(adjoint, Array(graph, node.ids), *args) if partial else None
