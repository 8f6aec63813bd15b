"""Torch's arithmetic in terms of a graph's primitives. A rule takes its ATen operation's arguments."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyro_is.batching.fusion.graph import FEWEST_SHARED, Array, Unfusable
from pyro_is.batching.fusion.primitives import PRIMITIVES

SHORT = 8  # an axis up to this length is written out, which keeps its structure visible
LONGEST_UNROLLED = 32  # axis of a product or a triangular matrix
SPARSE = 0.2  # the share of nonzeros under which a matrix is applied entry by entry
_LARGEST = np.finfo(np.float64).max


def _axes(x: Array, dim: Any) -> tuple[int, ...]:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ids.ndim)
    return tuple(axis % max(1, x.ids.ndim) for axis in dims)


def _sum(x: Array, dim: Any = None, *_: Any, **__: Any) -> Array:
    return _by_cell(x, _axes(x, dim)) or x.reduce("sum", _axes(x, dim))


def _by_cell(x: Array, axes: tuple[int, ...]) -> Array | None:
    """Σ (y − m)² over data y whose means m are shared, as Σ n (ȳ − m)² plus the scatter within the cells."""
    graph, ids = x.graph, x.ids.ravel()
    if len(ids) < FEWEST_SHARED or ids[0] <= 0 or math.prod(x.ids.shape[axis] for axis in axes) < len(ids):
        return None
    square = graph.node_of(ids[0])
    if square.op != "square" or ids.min() < square.start or ids.max() >= square.start + square.size:
        return None
    residuals = square.args[0][ids - square.start]
    node = graph.node_of(residuals[0])
    if node.op != "sub" or residuals.min() < node.start or residuals.max() >= node.start + node.size:
        return None
    data, means = sorted((arg[residuals - node.start] for arg in node.args), key=np.max)
    cells, places, counts = np.unique(means, return_inverse=True, return_counts=True)
    if data.max() > 0 or 2 * len(cells) > len(ids):
        return None
    averages = np.bincount(places, values := graph.values(data)) / counts
    squares = (Array(graph, cells) - averages).apply("square") * counts
    return squares.total() + np.square(values - averages[places]).sum()


def _mean(x: Array, dim: Any = None, *_: Any, **__: Any) -> Array:
    return _sum(x, dim) / math.prod(x.ids.shape[axis] for axis in _axes(x, dim))


def _amax(x: Array, dim: Any = None, *_: Any) -> Array:
    return x.reduce("max", _axes(x, dim))


def _max(x: Array, other: Any = None, *_: Any) -> Any:
    """Of all elements, of two arrays, or along an axis, where the index is not to be had."""
    if isinstance(other, Array):
        return x.apply("maximum", other)
    return _amax(x) if other is None else [_amax(x, other), None]


def _min(x: Array, other: Any = None, *_: Any) -> Any:
    found = _max(-x, -other if isinstance(other, Array) else other)
    return [-found[0], None] if isinstance(found, list) else -found


def _var(x: Array, dim: Any = None, *, correction: float | None = None, keepdim: bool = False) -> Array:
    count, offsets = math.prod(x.ids.shape[axis] for axis in _axes(x, dim)), x - _mean(x, dim)
    return _sum(offsets * offsets, dim) / (count - (1 if correction is None else correction))


def _shift(peak: Array) -> Array:
    """What to take from exponents, so that they do not overflow."""
    return peak.apply("abs").apply("lt", math.inf).where(peak, 0)


def _logsumexp(x: Array, dim: Any, *_: Any) -> Array:
    if all(x.ids.shape[axis] == 1 for axis in _axes(x, dim)):
        return x
    shift = _shift(_amax(x, dim)).apply("detach")
    return _sum((x - shift).apply("exp"), dim).apply("log") + shift


def _logaddexp(a: Array, b: Array) -> Array:
    high, low = a.apply("maximum", b), a.apply("minimum", b)
    return high + (low - _shift(high)).apply("exp").apply("log1p")


def _softplus(x: Array, beta: float = 1, *_: Any) -> Array:
    x = x * beta
    return (x.apply("maximum", 0) + x.apply("minimum", -x).apply("exp").apply("log1p")) / beta


def _clamp(x: Array, min: Any = None, max: Any = None) -> Array:
    x = x if min is None else x.apply("maximum", min)
    return x if max is None else x.apply("minimum", max)


def _pow(base: Any, exponent: Any) -> Array:
    if isinstance(exponent, Array):
        if not exponent.is_constant or exponent.ids.min() != exponent.ids.max():
            return exponent.graph.apply("pow", base, exponent)
        base, exponent = base + 0 * exponent, float(exponent.graph.values(exponent.ids).flat[0])
    if exponent < 0 and -exponent in (0.5, 1, 2, 3, 4):
        return 1 / _pow(base, -exponent)
    if exponent in (2, 3, 4):
        return base * _pow(base, exponent - 1)
    return base.apply("sqrt") if exponent == 0.5 else base.apply("pow", exponent)


def _div(a: Array, b: Any, rounding_mode: str | None = None) -> Array:
    if rounding_mode is not None:
        raise Unfusable("it rounds a quotient")
    divisor = a.graph.array(b)
    if divisor.is_constant and (abs(a.graph.values(divisor.ids)) > 1e-300).all():
        return a * (1 / divisor)
    return a / divisor


def _xlogy(x: Any, y: Any, op: str = "log") -> Array:
    graph = (x if isinstance(x, Array) else y).graph
    unused = graph.apply("eq", x, 0)
    return unused.where(0, graph.apply(op, unused.where(1, y)) * x)


def _nan_to_num(x: Array, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Array:
    result = x.apply("eq", math.inf).where(_LARGEST if posinf is None else posinf, x)
    result = x.apply("eq", -math.inf).where(-_LARGEST if neginf is None else neginf, result)
    return x.apply("ne", x).where(nan or 0, result)


def _scan(op: str, x: Array, dim: int, **_: Any) -> Array:
    if not x.ids.ndim:
        return x
    ids = np.moveaxis(x.ids, dim, -1).copy()
    if op == "add" and ids.shape[-1] > SHORT:
        return Array(x.graph, np.moveaxis(x.graph.cumsum(Array(x.graph, ids)).ids, -1, dim))
    for index in range(1, _unrolled(ids.shape[-1])):
        ids[..., index] = Array(x.graph, ids[..., index - 1]).apply(op, Array(x.graph, ids[..., index])).ids
    return Array(x.graph, np.moveaxis(ids, -1, dim))


def _prod(x: Array, dim: int | None = None, *_: Any, **__: Any) -> Array:
    x, dim = (Array(x.graph, x.ids.ravel()), 0) if dim is None else (x, dim)
    return Array(x.graph, np.take(_scan("mul", x, dim).ids, -1, dim))


def _unrolled(length: int) -> int:
    if length > LONGEST_UNROLLED:
        raise Unfusable("it has a long product or a large factorisation")
    return length


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """Of matrices, or of stacks of them; one may be an array of numbers."""
    if isinstance(a, Array) and isinstance(b, np.ndarray):
        return _transposed(matmul(b.swapaxes(-1, -2), _transposed(a)))
    assert isinstance(b, Array)
    graph = b.graph
    if isinstance(a, np.ndarray) and a.shape[-1] > SHORT and a.size == a.shape[-2] * a.shape[-1]:
        matrix, operand = a.reshape(a.shape[-2:]), Array(graph, b.ids.reshape(b.ids.shape[-2:]))
        if np.count_nonzero(matrix) > SPARSE * matrix.size:
            return graph.matmul(matrix, operand)
        (rows, columns), width = matrix.nonzero(), operand.ids.shape[1]
        products = operand[columns] * matrix[rows, columns][:, None]
        into = rows[:, None] * width + np.arange(width)
        return Array(
            graph, graph.reduce("sum", products.ids, into, len(matrix) * width).ids.reshape(-1, width)
        )
    left = graph.array(a)
    if left.ids.shape[-1] > SHORT:
        return (left[..., None] * b[..., None, :, :]).reduce("sum", (left.ids.ndim - 1,))[..., 0, :]
    return sum((left[..., k, None] * b[..., None, k, :] for k in range(left.ids.shape[-1])), graph.array(0))


def _transposed(x: Array) -> Array:
    return Array(x.graph, x.ids.swapaxes(-1, -2))


def _solve_triangular(
    a: Array, b: Array, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    """By substitution."""
    if not left:
        flipped = _solve_triangular(
            _transposed(a), _transposed(b), upper=not upper, unitriangular=unitriangular
        )
        return _transposed(flipped)
    if upper:
        return _solve_triangular(
            a[..., ::-1, ::-1], b[..., ::-1, :], upper=False, unitriangular=unitriangular
        )[..., ::-1, :]
    rows = []
    for k in range(_unrolled(a.ids.shape[-1])):
        rows.append(
            b[..., :1, :]
            / (a.graph.array(np.ones(a.ids.shape)) if unitriangular else a)[..., k, k, None, None]
        )
        b = b[..., 1:, :] - a[..., k + 1 :, k, None] * rows[-1]
    return Array(a.graph, np.concatenate([row.ids for row in rows], -2))


def _cholesky(a: Array, upper: bool = False, **_: Any) -> list[Array]:
    """The factor, column by column, and whether it failed."""
    factor, failed = np.zeros_like(a.ids), a.graph.array(0)
    for k in range(_unrolled(a.ids.shape[-1])):
        failed = failed.apply("maximum", 1 - a.graph.apply("lt", 0, a[..., 0, 0]))
        column = a[..., :, 0] / a[..., :1, 0].apply("sqrt")
        factor[..., k:, k], a = column.ids, a[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1:]
    return [Array(a.graph, factor.swapaxes(-1, -2) if upper else factor), failed]


def _both(a: Array, b: Any) -> Array:
    return a.apply("and", b)


def _either(a: Array, b: Any) -> Array:
    return a.apply("or", b)


def _primitive(op: str, x: Array, *others: Any) -> Array:
    return x.apply(op, *others)


RULES: dict[str, Callable[..., Any]] = {name: partial(_primitive, name) for name in PRIMITIVES} | {
    "add": lambda a, b, alpha=1: a + a.graph.array(b) * alpha,
    "sub": lambda a, b, alpha=1: a - a.graph.array(b) * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": _div,
    "pow": _pow,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "logit": lambda x, eps=None: (p := _clamp(x, eps, eps and 1 - eps)).apply("log") - (-p).apply("log1p"),
    "xlogy": _xlogy,
    "special_xlog1py": partial(_xlogy, op="log1p"),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: [-_softplus(-x), None],
    "logaddexp": _logaddexp,
    "relu": lambda x: x.apply("maximum", 0),
    "leaky_relu": lambda x, slope=0.01: x.apply("lt", 0).where(x * slope, x),
    "silu": lambda x: x * x.apply("sigmoid"),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "nan_to_num": _nan_to_num,
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "sgn": partial(_primitive, "sign"),
    "gt": lambda a, b: a.graph.apply("lt", b, a),
    "ge": lambda a, b: a.graph.apply("le", b, a),
    "isnan": lambda x: x.apply("ne", x),
    "isinf": lambda x: x.apply("abs").apply("eq", math.inf),
    "isposinf": lambda x: x.apply("eq", math.inf),
    "isneginf": lambda x: x.apply("eq", -math.inf),
    "logical_not": lambda x: x.apply("eq", 0),
    "bitwise_not": lambda x: x.apply("eq", 0),
    "logical_and": _both,
    "bitwise_and": _both,
    "logical_or": _either,
    "bitwise_or": _either,
    "sum": _sum,
    "mean": _mean,
    "var": _var,
    "std": lambda *args, **kwargs: _var(*args, **kwargs).apply("sqrt"),
    "max": _max,
    "min": _min,
    "amax": _amax,
    "amin": lambda x, *args: -_amax(-x, *args),
    "any": lambda x, *args: _amax(x.apply("ne", 0), *args),
    "all": lambda x, *args: _amax(x.apply("eq", 0), *args).apply("eq", 0),
    "logsumexp": _logsumexp,
    "_log_softmax": lambda x, dim, _: x - _logsumexp(x, dim),
    "_softmax": lambda x, dim, _: (x - _logsumexp(x, dim)).apply("exp"),
    "linalg_vector_norm": lambda x, ord=2, dim=None, *_, **__: _pow(
        _sum(_pow(x.apply("abs"), ord), dim), 1 / ord
    ),
    "cumsum": partial(_scan, "add"),
    "cumprod": partial(_scan, "mul"),
    "prod": _prod,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
}
