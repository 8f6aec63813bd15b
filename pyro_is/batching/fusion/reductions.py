"""The rules of `operations` that work along axes. Results are reshaped, so `keepdim` changes nothing."""

import math
from typing import Any

import numpy as np

from pyro_is.batching.fusion.graph import FEWEST_SHARED, Array
from pyro_is.batching.fusion.ids import rarely_repeat
from pyro_is.batching.fusion.routines import SHORT

LONGEST_SORT = 32  # beyond that a network's n² / 2 exchanges cost more than torch's sort


def _axes(x: Array, dim: Any) -> tuple[int, ...]:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ids.ndim)
    return tuple(axis % x.ids.ndim for axis in dims) if x.ids.ndim else ()


def _count(x: Array, dim: Any) -> int:
    return math.prod(x.ids.shape[axis] for axis in _axes(x, dim))


def total(
    x: Array, dim: Any = None, keepdim: bool = False, *, dtype: Any = None, by_cell: bool = True
) -> Array:
    return (_by_cell(x) if by_cell and _count(x, dim) == x.ids.size else None) or x.reduce(
        "sum", _axes(x, dim)
    )


def _by_cell(x: Array) -> Array | None:
    """Σ (y − m)² over data y whose means m are shared, as Σ n (ȳ − m)² plus the scatter within the cells."""
    graph, ids = x.graph, x.ids.ravel()
    if len(ids) < FEWEST_SHARED or ids[0] <= 0:
        return None
    square = graph.node_of(ids[0])
    if square.op != "square" or ids.min() < square.start or ids.max() >= square.start + square.size:
        return None
    residuals = square.args[0][ids - square.start]
    node = graph.node_of(residuals[0])
    if node.op != "sub" or residuals.min() < node.start or residuals.max() >= node.start + node.size:
        return None
    data, means = sorted((arg[residuals - node.start] for arg in node.args), key=np.max)
    if data.max() > 0 or rarely_repeat([means]) or not np.isfinite(values := graph.values(data)).all():
        return None
    cells, places, counts = np.unique(means, return_inverse=True, return_counts=True)
    if 2 * len(cells) > len(ids):
        return None
    averages = np.bincount(places, values) / counts
    squares = (Array(graph, cells) - averages).apply("square") * counts
    found = squares.total() + np.square(values - averages[places]).sum()
    return Array(graph, found.ids.reshape([1] * x.ids.ndim))


def mean(
    x: Array, dim: Any = None, keepdim: bool = False, *, dtype: Any = None, by_cell: bool = True
) -> Array:
    return total(x, dim, by_cell=by_cell) / _count(x, dim)


def variance(x: Array, dim: Any = None, *, correction: float | None = None, keepdim: bool = False) -> Array:
    offsets = x - mean(x, dim)
    return total(offsets * offsets, dim) / max(0, _count(x, dim) - (1 if correction is None else correction))


def amax(x: Array, dim: Any = None, keepdim: bool = False) -> Array:
    return x.reduce("max", _axes(x, dim))


def amin(x: Array, dim: Any = None, keepdim: bool = False) -> Array:
    return -amax(-x, dim)


def greatest(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
    """Of all elements, or along an axis, without the index."""
    return amax(x) if dim is None else [amax(x, dim), None]


def least(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
    return amin(x) if dim is None else [amin(x, dim), None]


def some(x: Array, dim: Any = None, keepdim: bool = False) -> Array:
    return x.apply("ne", 0) if dim == [] else amax(x.apply("ne", 0), dim)


def every(x: Array, dim: Any = None, keepdim: bool = False) -> Array:
    return x.apply("ne", 0) if dim == [] else amax(x.apply("eq", 0), dim).apply("eq", 0)


def finite_part(peak: Array) -> Array:
    """What to take from exponents, so that they do not overflow."""
    return peak.apply("abs").apply("lt", math.inf).where(peak, 0)


def logsumexp(x: Array, dim: Any, keepdim: bool = False) -> Array:
    if _count(x, dim) == 1:
        return x
    shift = finite_part(amax(x, dim)).apply("detach")
    return total((x - shift).apply("exp"), dim).apply("log") + shift


def log_softmax(x: Array, dim: int, half_to_float: bool) -> Array:
    shifted = x - amax(x, dim).apply("detach")
    return shifted - total(shifted.apply("exp"), dim).apply("log")


def softmax(x: Array, dim: int, half_to_float: bool) -> Array:
    grown = (x - amax(x, dim).apply("detach")).apply("exp")
    return grown * (1 / total(grown, dim))


def root(x: Array, order: float) -> Array:
    """With no gradient at zero, as in torch's norms."""
    safe = (is_zero := x.apply("eq", 0)).where(1, x)
    return is_zero.where(0, safe.apply("sqrt") if order == 2 else safe.apply("pow", 1 / order))


def norm(x: Array, ord: float = 2, dim: Any = None, keepdim: bool = False, *, dtype: Any = None) -> Array:
    if ord == 0:
        return total(x.apply("ne", 0), dim)
    if math.isinf(ord):
        return amax(x.apply("abs"), dim) if ord > 0 else amin(x.apply("abs"), dim)
    if ord < 1:
        raise NotImplementedError
    if ord == 1:
        return total(x.apply("abs"), dim)
    return root(total(x * x if ord == 2 else x.apply("abs").apply("pow", ord), dim), ord)


def _last(x: Array, dim: int) -> np.ndarray:
    """A copy of the ids, with this axis last."""
    return np.moveaxis(np.atleast_1d(x.ids), dim, -1).copy()


def scan(op: str, x: Array, dim: int, *, dtype: Any = None) -> Array:
    """Cumulative sums or products. Long products double their reach each round (Hillis and Steele, 1986)."""
    found = Array(x.graph, _last(x, dim))
    if (length := found.ids.shape[-1]) <= SHORT:
        for index in range(1, length):
            found.ids[..., index] = found[..., index - 1].apply(op, found[..., index]).ids
    elif op == "add":
        found = x.graph.cumsum(found)
    else:
        for reach in 2 ** np.arange((length - 1).bit_length()):
            found.ids[..., reach:] = found[..., :-reach].apply(op, found[..., reach:]).ids
    return Array(x.graph, np.moveaxis(found.ids, -1, dim))


def product(x: Array, dim: int | None = None, keepdim: bool = False, *, dtype: Any = None) -> Array:
    """Half by half."""
    rest = Array(x.graph, x.ids.ravel() if dim is None else _last(x, dim))
    while half := rest.ids.shape[-1] // 2:
        pairs = rest[..., :half] * rest[..., half : 2 * half]
        rest = Array(x.graph, np.concatenate([pairs.ids, rest.ids[..., 2 * half :]], -1))
    return rest


def sort(
    x: Array, dim: int = -1, descending: bool = False, *, stable: bool | None = None
) -> list[Array | None]:
    """The values without their indices, by exchanges between neighbours. NaN counts as the greatest."""
    found = Array(x.graph, _last(x, dim))
    if (length := found.ids.shape[-1]) > LONGEST_SORT:
        raise NotImplementedError
    for turn in range(length):
        lefts = np.arange(turn % 2, length - 1, 2)
        a, b = found[..., lefts], found[..., lefts + 1]
        low, high = (b, a) if descending else (a, b)
        is_swapped = high.apply("lt", low).apply("or", low.apply("ne", low))
        found.ids[..., lefts], found.ids[..., lefts + 1] = (
            is_swapped.where(b, a).ids,
            is_swapped.where(a, b).ids,
        )
    return [Array(x.graph, np.moveaxis(found.ids, -1, dim)), None]
