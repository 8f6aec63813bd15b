"""Splitting a density's coordinates into a few globals, and locals that each meet only a few others."""

from typing import Any, NamedTuple

import numpy as np

from pyro_is.batching.fusion.adjoints import gradient
from pyro_is.batching.fusion.graph import Array, Node
from pyro_is.batching.fusion.structure import Reads, substituted, terms
from pyro_is.density.fused import Expression

MOST_GLOBALS = 200
FEWEST_LOCALS = 8
LOCALS_PER_GLOBAL = 2  # with fewer, the globals are the problem
WIDEST_BAND = 128


class Partition(NamedTuple):
    """Given the `globals`, the `locals` fall into independent groups; `groups` has each one's, in order.

    `neighbours` is the sparse pattern of the locals' Hessian, whose entries lie within `bandwidth` of the
    diagonal.
    """

    globals: np.ndarray
    locals: np.ndarray
    groups: np.ndarray
    neighbours: Any
    bandwidth: int


def partitions(expression: Expression) -> list[Partition]:
    """Ways to split the coordinates, with ever more globals and ever narrower bands; none if few are local.

    Two coordinates are neighbours if some term of the density reads both. Those with most neighbours become
    global, round by round; a later round counts only if it narrows the band of the rest by far.
    """
    from scipy import sparse

    reads, dim = Reads(terms(expression.value), expression.point), len(expression.point.ids)
    sets = [reads.sets[kind] for kind in np.unique(reads.kinds)]
    ends = np.cumsum([0, *map(len, sets)])
    columns = np.fromiter((place for members in sets for place in members), np.int64, ends[-1])
    incidence = sparse.csr_array((np.ones(len(columns), dtype=bool), columns, ends), (len(sets), dim))
    neighbours = sparse.csr_array(incidence.T @ incidence + sparse.identity(dim, dtype=bool))
    local, kept = np.setdiff1d(np.arange(dim), list(reads.shared)), list[Partition]()
    while len(local) >= max(FEWEST_LOCALS, dim - MOST_GLOBALS, LOCALS_PER_GLOBAL * (dim - len(local))):
        among = neighbours[local][:, local]
        found = _ordered(among, local, dim)
        if found.bandwidth + 1 < ((kept[-1].bandwidth + 1) / 1.5 if kept else WIDEST_BAND):
            kept.append(found)
        degrees = np.diff(among.indptr)
        local = local[2 * degrees <= degrees.max()]
    return kept


def _ordered(neighbours: Any, local: np.ndarray, dim: int) -> Partition:
    """By group, and within each in the reverse Cuthill-McKee order, which keeps the band narrow."""
    from scipy.sparse import csgraph

    groups = csgraph.connected_components(neighbours, directed=False)[1]
    order = csgraph.reverse_cuthill_mckee(neighbours, symmetric_mode=True)
    order = order[np.argsort(groups[order], kind="stable")]
    pattern = neighbours[order][:, order].tocoo()
    bandwidth = int((pattern.row - pattern.col).max())
    return Partition(np.setdiff1d(np.arange(dim), local), local[order], groups[order], pattern, bandwidth)


def with_centred_walks(expression: Expression) -> tuple[Expression, Array, Array]:
    """The density with each random walk's levels as coordinates; the given point; and the log Jacobian.

    A cumulative sum h of steps a + b z ties every z to all later terms. In terms of h, with
    z = (Δh − a) / b and the log Jacobian −Σ log |b|, each level meets only its neighbours.
    """
    (point, value), original, graph = expression, expression.point, expression.point.graph
    levels, log_jacobian = set[int](), graph.array([0.0])
    for _ in range(sum(node.op == "cumsum" for node in graph.needed_for(value.ids))):
        node = next(node for node in graph.needed_for(value.ids) if node.op == "cumsum")
        if (places := _own_coordinates(node, point, levels)) is None:
            break
        steps, own, moves = Array(graph, node.args[0]), point[places[places >= 0]], places >= 0
        slopes = gradient(steps, own)
        offsets, slopes_at_zero = substituted([steps, slopes], (own, 0.0))
        if not np.array_equal(slopes.ids, slopes_at_zero.ids):
            break
        walk = np.where(moves, point.ids[places], steps.ids).reshape(-1, node.detail)
        before = Array(graph, np.pad(walk[:, :-1], ((0, 0), (1, 0))).ravel())
        noise = (own - before[moves] - offsets[moves]) / slopes
        changes = (own, noise), (Array(graph, node.ids), Array(graph, walk.ravel()))
        value, original, log_jacobian = substituted([value, original, log_jacobian], *changes)
        log_jacobian = log_jacobian - slopes.apply("abs").apply("log").total()
        levels.update(places[moves].tolist())
    return Expression(point, value + log_jacobian), original, log_jacobian


def _own_coordinates(node: Node, point: Array, taken: set[int]) -> np.ndarray | None:
    """For each step of a walk, a coordinate that no other step reads. A first step may have none, or -1."""
    reads = Reads(Array(point.graph, node.args[0]), point)
    sets = [reads.sets[kind] - reads.shared - taken for kind in reads.kinds]
    readers = np.bincount([place for members in sets for place in members], minlength=1)
    places = np.array(
        [max((place for place in members if readers[place] == 1), default=-1) for members in sets]
    )
    return places if (places.reshape(-1, node.detail)[:, 1:] >= 0).all() else None
