"""What a finite result requires of the scalars behind it, by passing intervals backwards through a graph.

This is the backward pass of HC4 (Benhamou, Goualard, Granvilliers and Puget, 1999). Every rule gives only
necessary conditions, and an operation without a rule gives none.
"""

import math
from collections.abc import Callable

import numpy as np

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.adjoints import guarded
from pyro_is.batching.fusion.graph import Array, Node
from pyro_is.batching.fusion.ids import Ids
from pyro_is.batching.fusion.primitives import PRIMITIVES, TESTS

SATURATED = 1e-12  # a bound this near the end of a function's range is only rounding
Ends = tuple[np.ndarray, np.ndarray]


def _logit(low: np.ndarray, high: np.ndarray) -> Ends:
    low, high = np.where(low > SATURATED, low, 0), np.where(high < 1 - SATURATED, high, 1)
    return np.log(low / (1 - low)), np.log(high / (1 - high))


# From the interval of an operation's result to that of its one argument. None of these makes NaN of a number.
_INVERSES: dict[str, Callable[[np.ndarray, np.ndarray], Ends]] = {
    **dict.fromkeys(("copy", "detach", "rounded"), lambda low, high: (low, high)),
    "neg": lambda low, high: (-high, -low),
    "abs": lambda low, high: (-high, high),
    "square": lambda low, high: (-np.sqrt(high), np.sqrt(high)),
    "exp": lambda low, high: (np.log(np.where(low > SATURATED, low, 0)), np.log(high)),
    "sigmoid": _logit,
}
# These are NaN under the given number.
_PARTIAL: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "log": (np.exp, 0.0),
    "log1p": (np.expm1, -1.0),
    "sqrt": (lambda y: np.square(y.clip(min=0)), 0.0),
}
_KEEP_INFINITE = {"add", "sub", "mul", "neg", "abs", "square", "copy", "rounded", "single", *_PARTIAL}


class Requirements:
    """Wherever `result` is finite, each scalar is NaN or lies between its `lower` and its `upper`.

    The `margins` are then not negative. They are those of comparisons that must come out one way, and of the
    arguments of logarithms and roots, however many inputs they read.
    """

    def __init__(self, result: Array) -> None:
        self._graph = graph = result.graph
        nodes = graph.needed_for(result.ids)
        self.lower, self.upper = np.full(graph.end, -math.inf), np.full(graph.end, math.inf)
        self._is_finite, self._is_truth = np.zeros((2, graph.end), dtype=bool)
        self._comparisons: list[tuple[Ids, Ids]] = []  # the greater and the lesser
        for node in nodes:
            keeps = node.op in ("max", "mul", "copy", "rounded", "single")
            if node.op in TESTS or (keeps and all(self._are_truths(ids).all() for ids in node.args)):
                self._is_truth[node.start : node.start + node.size] = True
        self._require(result.ids, is_finite=True)
        with np.errstate(all="ignore"):
            for node in reversed(nodes):
                checkpoint()
                self._pass_back(node)

    @property
    def margins(self) -> Array:
        graph = self._graph
        found = [(Array(graph, a) - Array(graph, b)).ids for a, b in self._comparisons if len(a)]
        return Array(graph, np.unique(np.concatenate([np.zeros(1, dtype=np.int64), *found]).clip(min=0)))

    def _are_truths(self, ids: Ids) -> np.ndarray:
        return np.where(ids > 0, self._is_truth[ids.clip(min=0)], np.isin(self._constants(ids), (0, 1)))

    def _constants(self, ids: Ids) -> np.ndarray:
        """NaN for what is computed."""
        return np.where(ids > 0, math.nan, self._graph.values(ids.clip(max=0)))

    def _require(
        self,
        ids: Ids,
        low: np.ndarray | float = math.nan,
        high: np.ndarray | float = math.nan,
        *,
        is_finite: np.ndarray | bool = False,
        where: np.ndarray | bool = True,
    ) -> None:
        """A bound that is NaN requires nothing."""
        rows = (ids > 0) & where
        ids, low, high, is_finite = (np.broadcast_to(x, ids.shape)[rows] for x in (ids, low, high, is_finite))
        np.fmax.at(self.lower, ids, low)
        np.fmin.at(self.upper, ids, high)
        self._is_finite[ids[is_finite]] = True

    def _require_truth(self, ids: Ids, is_true: np.ndarray, is_false: np.ndarray) -> None:
        low, high = np.where(is_true, 1.0, math.nan), np.where(is_false, 0.0, math.nan)
        self._require(ids, low, high, where=self._are_truths(ids))

    def _pass_back(self, node: Node) -> None:
        own, op = slice(node.start, node.start + node.size), node.op
        low, high, is_finite = self.lower[own], self.upper[own], self._is_finite[own]
        if not (is_finite.any() or (low > -math.inf).any() or (high < math.inf).any()):
            return
        args = node.args
        if op == "sum":
            self._require(args[0], is_finite=is_finite[node.detail])
        elif op == "max":
            self._require(args[0], high=high[node.detail])
        elif op in TESTS:
            self._of_test(op, args, low > 0, high < 1)
        elif op == "where":
            self._of_choice(node, low, high, is_finite)
        elif op in PRIMITIVES:
            for ids in args if op in _KEEP_INFINITE else args[: op == "div"]:
                self._require(ids, is_finite=is_finite)
            if len(args) == 2:
                self._of_pair(op, args, low, high)
            elif op in _INVERSES:
                self._require(args[0], *_INVERSES[op](low, high))
            elif op in _PARTIAL:
                inverse, least = _PARTIAL[op]
                self._require(args[0], np.where(is_finite, inverse(low), math.nan), inverse(high))
                self._require_truth(args[0], is_finite & (op == "log"), np.zeros_like(is_finite))
                self._comparisons.append((args[0][is_finite], self._graph.array(least).ids))
            if op in ("mul", "single") and self._is_truth[node.start]:
                for ids in args:
                    self._require_truth(ids, low > 0, np.zeros_like(is_finite))

    def _of_pair(self, op: str, args: tuple[Ids, ...], low: np.ndarray, high: np.ndarray) -> None:
        """Where the other argument is a finite constant."""
        for place, ids in enumerate(args):
            other = self._constants(args[1 - place])
            if op == "add" or (op, place) == ("sub", 0):
                ends = (low - other, high - other) if op == "add" else (low + other, high + other)
            elif op == "sub":
                ends = other - high, other - low
            elif op == "mul" or (op, place) == ("div", 0):
                factor = np.where(other == 0, math.nan, 1 / other if op == "mul" else other)
                ends = np.where(factor > 0, low, high) * factor, np.where(factor > 0, high, low) * factor
            elif op in ("maximum", "clamp_min"):
                ends = np.where(other < low, low, math.nan), high
            elif op in ("minimum", "clamp_max"):
                ends = low, np.where(other > high, high, math.nan)
            else:
                continue
            self._require(ids, *ends, where=np.isfinite(other))

    def _of_test(self, op: str, args: tuple[Ids, ...], is_true: np.ndarray, is_false: np.ndarray) -> None:
        if op in ("lt", "le"):
            for rows, (lesser, greater) in ((is_true, args), (is_false, args[::-1])):
                self._require(lesser, high=self._constants(greater), where=rows)
                self._require(greater, low=self._constants(lesser), where=rows)
                self._comparisons.append((greater[rows], lesser[rows]))
        elif op in ("and", "or"):
            for ids in args:
                self._require_truth(ids, is_true & (op == "and"), is_false & (op == "or"))
        else:
            is_equal, is_unequal = (is_true, is_false) if op == "eq" else (is_false, is_true)
            for ids, other in (args, args[::-1]):
                is_zero, is_one = self._constants(other) == 0, self._constants(other) == 1
                self._require_truth(
                    ids, is_equal & is_one | is_unequal & is_zero, is_equal & is_zero | is_unequal & is_one
                )

    def _of_choice(self, node: Node, low: np.ndarray, high: np.ndarray, is_finite: np.ndarray) -> None:
        """A branch that cannot give such a result forces the other."""
        (condition, *branches), kept, forced = node.args, guarded(self._graph, node), []
        for place, ids in enumerate(branches, 1):
            other = branches[2 - place]
            value = self._constants(other)
            is_undefined = (kept == place) | ((other <= 0) & ~np.isfinite(value))
            forced.append((is_finite & is_undefined) | (value < low) | (value > high))
            self._require(ids, low, high, is_finite=is_finite, where=forced[-1])
        self._require_truth(condition, *forced)
