"""What a graph shows of a sum: its terms, and the inputs that each reads."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.adjoints import Adjoints, added, guarded
from pyro_is.batching.fusion.graph import Array, Graph, Node
from pyro_is.batching.fusion.ids import Ids, distinct_rows
from pyro_is.batching.fusion.primitives import PRIMITIVES, TESTS

MOST_READ = 64  # inputs of one scalar, beyond which they count as read by everything
FEWEST_TRIMMED, MOSTLY_USED = 256, 0.75  # elements of a node, and the share from which it stays whole
ZERO_DENSITY = -1e20  # a log density under which a term stands for -inf


def terms(total: Array) -> Array:
    """Scalars that add up to `total`, each as small a part as the graph allows.

    Sums are opened, also where they are added to something or scaled by one number. A condition that makes
    the total infinite or NaN becomes terms of its own, which are 0 or -inf. So where the total is a zero
    density the sum is one too, though it may be NaN in place of -inf.
    """
    graph, found = total.graph, []
    with_sums: set[Node] = set()
    for node in graph.needed_for(total.ids):
        if node.op == "sum" or _linear_in(graph, node, with_sums):
            with_sums.add(node)
    weights, is_summand, violations = Adjoints(total), np.zeros(graph.end, dtype=bool), []
    for node, weight in weights.backwards():
        is_summand[node.ids[weight.ids != 0]] = True
        places = [0] if node.op == "sum" else _linear_in(graph, node, with_sums)
        if not places:
            used = weight.ids != 0
            found.append(Array(graph, node.ids[used]) * weight[used])
        elif node.op == "where":
            violations += _causes(graph, node.args[0], places == [2])
        for place in places:
            if node.op == "sum":
                sent = weight[node.detail]
            elif node.op in ("mul", "div"):
                sent = weight.apply(node.op, Array(graph, node.args[1 - place]))
            else:
                sent = -weight if (node.op, place) in (("neg", 0), ("sub", 1)) else weight
            weights.send(ids := node.args[place], sent)
            found.append(Array(graph, ids[ids < 0]) * sent[ids < 0])
    for ids, is_true in violations:
        tests = _alone(graph, ids[~_is_implied(graph, ids, is_summand)] if is_true else ids)
        found.append(tests.where(-math.inf, 0) if is_true else tests.where(0, -math.inf))
    return Array(graph, np.concatenate([np.zeros(1, dtype=np.int64), *(part.ids for part in found)]))


def _causes(graph: Graph, ids: Ids, is_true: bool) -> list[tuple[Ids, bool]]:
    """The simplest tests, each with an outcome, of which one occurs just when one of `ids` has `is_true`."""
    found, pending = [], [(ids, is_true)]
    while pending:
        ids, is_true = pending.pop()
        found.append((ids[ids <= 0], is_true))
        for node, places in graph.sources(ids):
            rows = np.unique(ids[places]) - node.start
            args = [arg[rows] for arg in node.args] if node.op in PRIMITIVES else []
            if node.op in ("eq", "ne") and not args[1].any():
                pending.append((args[0], is_true == (node.op == "ne")))
            elif node.op == ("or" if is_true else "and"):
                pending += [(arg, is_true) for arg in args]
            elif node.op == "max" and is_true and _are_truths(graph, node.args[0]):
                pending.append((node.args[0][np.isin(node.detail, rows)], True))
            else:
                found.append((node.start + rows, is_true))
    return [(ids, is_true) for ids, is_true in found if len(ids)]


def _alone(graph: Graph, ids: Ids) -> Array:
    """The same tests in nodes of their own, since the others in their nodes may read whole sums."""
    ids = ids.copy()
    for node, places in list(graph.sources(ids)):
        if node.op in TESTS:
            ids[places] = graph.apply(
                node.op, *(Array(graph, x[ids[places] - node.start]) for x in node.args)
            ).ids
    return Array(graph, ids)


def _are_truths(graph: Graph, ids: Ids) -> bool:
    return all(node.op in TESTS for node, _ in graph.sources(ids))


def _is_implied(graph: Graph, ids: Ids, is_summand: np.ndarray) -> np.ndarray:
    """Which tests only ask whether a summand is NaN, infinite or a zero density, as the sum then is."""
    implied = np.zeros(len(ids), dtype=bool)
    for node, places in graph.sources(ids):
        if node.op in ("eq", "ne", "lt"):
            tested, other = (arg[ids[places] - node.start] for arg in node.args)
            bound = graph.values(other.clip(max=0))
            is_wild = {"eq": np.isinf(bound), "ne": tested == other, "lt": bound < ZERO_DENSITY}[node.op]
            implied[places] = is_wild & is_summand[tested.clip(min=0)]
    return implied


def _linear_in(graph: Graph, node: Node, with_sums: set[Node]) -> list[int]:
    """The arguments that a node passes on linearly, if a sum is behind it or it adds single numbers."""
    behind = [not with_sums.isdisjoint(sources) for sources in node.sources]
    if node.op in ("add", "sub", "neg", "rounded", "single"):
        return list(range(len(behind))) if any(behind) or node.size == 1 else []
    if (kept := guarded(graph, node)) is not None:
        return [kept] if node.size == 1 else []
    for place in {"mul": (0, 1), "div": (0,)}.get(node.op, ()):
        if (
            behind[place]
            and not behind[1 - place]
            and (not node.sources[1 - place] or np.ptp(node.args[1 - place]) == 0)
        ):
            return [place]
    return []


class Reads:
    """Which of the `inputs` each of some scalars is computed from.

    `sets[kinds[i]]` has their places for scalar i. It leaves out the `shared` ones: a vector that passes
    through a dense matrix or a cumulative sum, and any that meet over `MOST_READ` others in one scalar.
    """

    def __init__(self, scalars: Array, inputs: Array) -> None:
        graph = scalars.graph
        self.sets = [frozenset[int](), *(frozenset([place]) for place in range(len(inputs.ids)))]
        self.shared: set[int] = set()
        self._known = {members: kind for kind, members in enumerate(self.sets)}
        kinds = np.zeros(graph.end, dtype=np.int32)
        kinds[inputs.ids] = np.arange(1, len(inputs.ids) + 1)
        for node in graph.needed_for(scalars.ids):
            checkpoint()
            columns = [kinds[ids.clip(min=0)] for ids in node.args]
            if any(map(np.count_nonzero, columns)):
                kinds[node.start : node.start + node.size] = self._of_node(node, columns)
        self.kinds = kinds[scalars.ids.clip(min=0)]

    def _of_node(self, node: Node, columns: list[Ids]) -> Ids | int:
        if node.op in PRIMITIVES:
            return self._joined(columns)
        if node.op in ("sum", "max"):
            return self._by_group(node.detail, columns[0])
        if node.op != "cumsum" and (groups := node.detail.groups()) is not None:
            pairs = zip(groups, columns, strict=True)
            return self._joined([self._by_group(own, column)[read] for (own, read), column in pairs])
        self.shared.update(*(self.sets[kind] for kind in np.unique(np.concatenate(columns))))
        return 0

    def _joined(self, columns: list[Ids]) -> Ids:
        """The kind of each row."""
        columns = [column for column in columns if np.count_nonzero(column)] or columns
        if all(np.array_equal(column, columns[0]) for column in columns[1:]):
            return columns[0]
        rows, places = distinct_rows(columns)
        return np.array([self._union(row) for row in np.stack(columns, 1)[rows].tolist()])[places]

    def _by_group(self, groups: Ids, column: Ids) -> Ids:
        """The kind of each group of a column's elements."""
        rows = distinct_rows([groups, column])[0]
        if len(ends := np.flatnonzero(np.diff(groups[rows])) + 1) == len(rows) - 1:
            return column[rows]
        return np.array([self._union(part.tolist()) for part in np.split(column[rows], ends)])

    def _union(self, kinds: list[int]) -> int:
        members = frozenset[int]().union(*(self.sets[kind] for kind in kinds))
        if len(members) > MOST_READ:
            self.shared |= members
            return 0
        if members not in self._known:
            self._known[members] = len(self.sets)
            self.sets.append(members)
        return self._known[members]


def substituted(outputs: list[Array], *changes: tuple[Array, Array | float]) -> list[Array]:
    """The outputs, with the first array of each pair replaced by the second, all at once."""
    return rebuilt(outputs, changes)


def trimmed(outputs: list[Array]) -> list[Array]:
    """The outputs without the unused elements of large nodes, such as half of a matrix that is factorised."""
    graph = outputs[0].graph
    nodes = graph.needed_for(*(output.ids for output in outputs))
    large = (node for node in nodes if node.size >= FEWEST_TRIMMED and node.op in (*PRIMITIVES, "sum"))
    used = {node: np.zeros(node.size, dtype=bool) for node in large}

    def mark(ids: Ids) -> None:
        for node, places in graph.sources(ids):
            if node in used:
                used[node][ids[places] - node.start] = True

    for output in outputs:
        mark(output.ids.ravel())
    for node in reversed(nodes):
        if node in used and used[node].mean() > MOSTLY_USED:
            del used[node]
        if node.reads(used):
            for ids in node.args:
                mark(ids[_rows(node, used)])
    return (
        rebuilt(outputs, parts={node: np.arange(node.length)[None, _rows(node, used)] for node in used})
        if used
        else outputs
    )


def _rows(node: Node, used: Mapping[Node, np.ndarray]) -> np.ndarray | slice:
    """The elements of a node's arguments that are behind its used ones."""
    if node not in used:
        return slice(None)
    return used[node][node.detail] if node.op == "sum" else used[node]


def rebuilt(
    outputs: list[Array],
    changes: Sequence[tuple[Array, Array | float]] = (),
    parts: Mapping[Node, Ids] | None = None,
) -> list[Array]:
    """With the changes made. A node with `parts` becomes one node for each row of places in its arguments."""
    graph = outputs[0].graph
    nodes, fixed = graph.needed_for(*(output.ids for output in outputs)), np.zeros(graph.end, dtype=bool)
    new = np.arange(graph.end, dtype=np.int32)
    for old, replacement in changes:
        new[old.ids], fixed[old.ids] = graph.array(replacement).ids, True

    def changed(ids: Ids) -> Array:
        return Array(graph, np.where(ids > 0, new[ids.clip(min=0)], ids))

    for node in nodes:
        args, table = list(map(changed, node.args)), parts.get(node) if parts else None
        is_same = table is None and all(map(np.array_equal, (x.ids for x in args), node.args))
        if fixed[node.start] or is_same:
            continue
        pieces = [slice(None)] if table is None else list(table)
        if node.op in PRIMITIVES:
            for rows in pieces:
                new[node.ids[rows]] = graph.apply(node.op, *(x[rows] for x in args)).ids
            continue
        if node.op == "cumsum":
            found = graph.cumsum(Array(graph, args[0].ids.reshape(-1, node.detail)))
        elif node.op in ("sum", "max"):
            each = [graph.reduce(node.op, args[0].ids[rows], node.detail[rows], node.size) for rows in pieces]
            found = reduce(added if node.op == "sum" else lambda a, b: a.apply("maximum", b), each)
        else:
            found = node.detail.applied(*args)
        new[node.ids] = found.ids.ravel()
    return [changed(output.ids) for output in outputs]
