"""Torch's arithmetic in terms of a graph's primitives.

A rule takes the arguments of its ATen overloads, and no others. It raises `NotImplementedError` for values of
them that it does not know, and gives None for an output that it cannot make; torch then runs the operation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from pyro_is.batching.fusion import reductions
from pyro_is.batching.fusion.graph import Array
from pyro_is.batching.fusion.ids import unbroadcast
from pyro_is.batching.fusion.routines import cholesky, matmul, solve_triangular, transposed

Rule = Callable[..., Any]
FEWEST_QUOTIENTS = 4  # for each divisor, from which its reciprocal is taken once
_LARGEST = float(np.finfo(np.float64).max)
# A value on its bound has the whole slope. From 2.14 on, it has half if the bound is a tensor, else none.
_CLAMP_KEEPS_TIES = torch.__version__ < "2.14"


def _logaddexp(a: Array, b: Array) -> Array:
    high, low = a.apply("maximum", b), a.apply("minimum", b)
    return a.apply("log_add_exp", b, (low - reductions.finite_part(high)).apply("exp"))


def _log_sigmoid(x: Array) -> Array:
    return x.apply("log_sigmoid", (-x.apply("abs")).apply("exp"))


def _softplus(x: Array, beta: float = 1, threshold: float = 20) -> Array:
    scaled = x * beta
    return x.graph.apply("lt", threshold, scaled).where(x, _div(-_log_sigmoid(-scaled), beta))


def _gelu(x: Array, *, approximate: str = "none") -> Array:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).apply("tanh"))
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).apply("erf"))


def _elu(x: Array, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Array:
    negative = (x.apply("clamp_max", 0) * input_scale).apply("expm1") * alpha
    return x.apply("le", 0).where(negative, x) * scale


def _clamp(x: Array, min: Any = None, max: Any = None) -> Array:
    for bound, first_wins, shared in (min, "clamp_min", "maximum"), (max, "clamp_max", "minimum"):
        if bound is None:
            continue
        if _CLAMP_KEEPS_TIES:
            x = x.apply(first_wins, bound)
        elif isinstance(bound, Array):
            x = x.apply(shared, bound)
        else:
            x = x.graph.apply(first_wins, bound, x)
    return x


def _logit(x: Array, eps: float | None = None) -> Array:
    if eps is not None and not 0 <= eps < 0.5:
        raise NotImplementedError
    p = x if eps is None else x.apply("clamp_min", eps).apply("clamp_max", 1 - eps)
    return p.apply("log") - (-p).apply("log1p")


def _pow(base: Any, exponent: Any) -> Array:
    if isinstance(exponent, Array):
        if not exponent.is_constant or exponent.ids.min() != exponent.ids.max():
            return exponent.graph.apply("pow", base, exponent)
        base = Array(exponent.graph, np.broadcast_arrays(exponent.graph.array(base).ids, exponent.ids)[0])
        exponent = float(exponent.graph.values(exponent.ids).flat[0])
    if exponent < 0 and -exponent in (0.5, 1, 2, 3, 4):
        return 1 / _pow(base, -exponent)
    if exponent in (2, 3, 4):
        return base * _pow(base, exponent - 1)
    return base.apply("sqrt") if exponent == 0.5 else base.apply("pow", exponent)


def _quotient(a: Array, b: Any, *, rounding_mode: str | None = None) -> Array:
    if rounding_mode == "floor":
        raise NotImplementedError
    return (a / b).apply("trunc") if rounding_mode else a / b


def _div(a: Array, b: Any) -> Array:
    divisor = a.graph.array(b)
    if divisor.is_constant:
        is_inverted = bool((abs(a.graph.values(divisor.ids)) > 1e-300).all())
    else:
        is_inverted = a.ids.size >= FEWEST_QUOTIENTS * unbroadcast(divisor.ids).size
    return a * (1 / divisor) if is_inverted else a / divisor


def _remainder(a: Any, b: Any) -> Array:
    graph = (a if isinstance(a, Array) else b).graph
    rest = graph.apply("fmod", a, b)
    is_opposite = rest.apply("lt", 0).apply("ne", graph.apply("lt", b, 0))
    return rest.apply("and", is_opposite).where(rest + b, rest)


def _xlogy(x: Any, y: Any, op: str = "log") -> Array:
    """Zero where x is, unless y is NaN."""
    graph = (x if isinstance(x, Array) else y).graph
    y, is_zero = graph.array(y), graph.apply("eq", x, 0)
    if is_zero.ids.any():
        has_no_log = y.apply("le", 0 if op == "log" else -1).apply("or", y.apply("eq", math.inf))
        y = is_zero.where(has_no_log.where(1 if op == "log" else 0, y), y)
    return y.apply(op) * x


def _nan_to_num(x: Array, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Array:
    result = x.apply("eq", math.inf).where(_LARGEST if posinf is None else posinf, x)
    result = x.apply("eq", -math.inf).where(-_LARGEST if neginf is None else neginf, result)
    return x.apply("ne", x).where(nan or 0, result)


def _mvlgamma(x: Array, p: int) -> Array:
    constant = x.graph.array(p * (p - 1) / 4 * math.log(math.pi))
    return sum(((x - j / 2).apply("lgamma") for j in range(p)), constant)


def _cholesky_solve(b: Array, factor: Array, upper: bool = False) -> Array:
    lower = transposed(factor) if upper else factor
    return solve_triangular(transposed(lower), solve_triangular(lower, b, upper=False), upper=True)


def _cholesky_inverse(factor: Array, upper: bool = False) -> Array:
    identity = factor.graph.array(np.eye(factor.ids.shape[-1]))
    inverse = solve_triangular(transposed(factor) if upper else factor, identity, upper=False)
    return matmul(transposed(inverse), inverse)


def _numbers(x: Array) -> Array | np.ndarray:
    return x.graph.values(x.ids) if x.is_constant else x


def _product(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """Of matrices or stacks of them, or of a matrix and a vector."""
    is_vector = (b.ids if isinstance(b, Array) else b).ndim == 1
    return matmul(a, b[:, None])[..., 0] if is_vector else matmul(a, b)


def _added_product(x: Any, a: Any, b: Any, *, beta: float = 1, alpha: float = 1) -> Array:
    product = _product(a, b) * alpha
    return product + product.graph.array(x) * beta if beta else product


def _convolution(x: Array, weight: Array, bias: Array | None, *options: Any) -> Array:
    """In one or two dimensions, as a product with the windows."""
    stride, padding, dilation, is_transposed, _, groups = options
    if is_transposed or x.ids.ndim > 4:
        raise NotImplementedError
    images, size = x.ids, weight.ids.shape[2:]
    if images.ndim == 3:
        images, size = images[:, :, None], (1, *size)
        stride, padding, dilation = (1, *stride), (0, *padding), (1, *dilation)
    windows = torch.nn.functional.unfold(torch.from_numpy(images).double(), size, dilation, padding, stride)
    grouped = Array(x.graph, windows.long().numpy().reshape(len(images), groups, -1, windows.shape[-1]))
    filters = Array(x.graph, weight.ids.reshape(groups, len(weight.ids) // groups, -1))
    found = matmul(filters, grouped) if grouped.is_constant else matmul(_numbers(filters), grouped)
    found = Array(x.graph, found.ids.reshape(len(images), len(weight.ids), -1))
    return found if bias is None else found + bias[:, None]


def _primitive(op: str, x: Array, *others: Any) -> Array:
    return x.apply(op, *others)


def _by_overload(rules: dict[str, Rule]) -> dict[str, Rule]:
    """A key is a name and its overloads; without any, the default one."""
    found: dict[str, Rule] = {}
    for key, rule in rules.items():
        name, *overloads = key.split()
        found |= {f"{name}.{overload}": rule for overload in overloads or ["default"]}
    return found


_UNARY = (
    *("neg", "sqrt", "abs", "sign", "exp", "expm1", "log", "log1p", "log2", "log10", "sigmoid", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "floor", "ceil", "trunc", "round"),
)
# These take a constant matrix as numbers, which need no ids.
PRODUCTS = _by_overload(dict.fromkeys(("mm", "bmm", "mv"), _product) | {"addmm": _added_product})
# The rules whose results are truth values.
TESTS = _by_overload(
    {f"{name} Tensor Scalar": partial(_primitive, name) for name in ("lt", "le", "eq", "ne")}
    | {
        "gt Tensor Scalar": lambda a, b: a.graph.apply("lt", b, a),
        "ge Tensor Scalar": lambda a, b: a.graph.apply("le", b, a),
        "isnan": lambda x: x.apply("ne", x),
        "isinf": lambda x: x.apply("abs").apply("eq", math.inf),
        "isposinf": lambda x: x.apply("eq", math.inf),
        "isneginf": lambda x: x.apply("eq", -math.inf),
        "logical_not": lambda x: x.apply("eq", 0),
        "logical_and": partial(_primitive, "and"),
        "logical_or": partial(_primitive, "or"),
        "logical_xor": lambda a, b: a.apply("eq", 0).apply("ne", b.apply("eq", 0)),
        "any default dim dims": reductions.some,
        "all default dim dims": reductions.every,
    }
)
_CHOICES = _by_overload(
    {
        "where self": lambda mask, a, b: mask.where(a, b),
        "max default dim": reductions.greatest,
        "min default dim": reductions.least,
        "amax": reductions.amax,
        "amin": reductions.amin,
    }
)
# The rules that hold for truth values.
LOGIC = _CHOICES | _by_overload(
    {
        "bitwise_not": lambda x: x.apply("eq", 0),
        "bitwise_and Tensor Scalar": partial(_primitive, "and"),
        "bitwise_or Tensor Scalar": partial(_primitive, "or"),
        "bitwise_xor Tensor Scalar": partial(_primitive, "ne"),
        "mul Tensor": partial(_primitive, "and"),
    }
)
# The rules that hold for integers as for floats.
ARITHMETIC = _CHOICES | _by_overload(
    {name: partial(_primitive, name) for name in ("neg", "abs", "sign", "maximum", "minimum")}
    | {
        "add Tensor Scalar": lambda a, b, alpha=1: a + a.graph.array(b) * alpha,
        "sub Tensor Scalar": lambda a, b, alpha=1: a - a.graph.array(b) * alpha,
        "rsub Tensor Scalar": lambda a, b, alpha=1: b - a * alpha,
        "mul Tensor Scalar": partial(_primitive, "mul"),
        "fmod Tensor Scalar": partial(_primitive, "fmod"),
        "remainder Tensor Scalar Scalar_Tensor": _remainder,
        "clamp default Tensor": _clamp,
        "clamp_min default Tensor": lambda x, min: _clamp(x, min),
        "clamp_max default Tensor": lambda x, max: _clamp(x, None, max),
        "masked_fill Tensor Scalar": lambda x, mask, value: mask.where(value, x),
        "sum default dim_IntList": reductions.total,
        "cumsum": partial(reductions.scan, "add"),
        "sort default stable": reductions.sort,
    }
)
# The rules for floats.
RULES = (
    ARITHMETIC
    | PRODUCTS
    | _by_overload({name: partial(_primitive, name) for name in (*_UNARY, "hypot", "atan2")})
    | _by_overload(
        {
            "div Tensor Scalar": _div,
            "div Tensor_mode Scalar_mode": _quotient,
            "pow Tensor_Scalar Tensor_Tensor Scalar": _pow,
            "reciprocal": lambda x: 1 / x,
            "rsqrt": lambda x: 1 / x.apply("sqrt"),
            "sgn": partial(_primitive, "sign"),
            "frac": lambda x: x - x.apply("trunc"),
            "exp2": lambda x: _pow(2, x),
            "addcmul": lambda x, a, b, *, value=1: x + a * b * value,
            "addcdiv": lambda x, a, b, *, value=1: x + a / b * value,
            "lerp Tensor Scalar": lambda a, b, weight: a + (b - a) * weight,
            "logit": _logit,
            "xlogy Tensor Scalar_Self Scalar_Other": _xlogy,
            "special_xlog1py default self_scalar other_scalar": partial(_xlogy, op="log1p"),
            "softplus": _softplus,
            "log_sigmoid_forward": lambda x: [_log_sigmoid(x), None],
            "logaddexp": _logaddexp,
            "relu": lambda x: x.apply("le", 0).where(0, x),
            "leaky_relu": lambda x, slope=0.01: x.apply("le", 0).where(x * slope, x),
            "silu": lambda x: x * x.apply("sigmoid"),
            "gelu": _gelu,
            "elu": _elu,
            "nan_to_num": _nan_to_num,
            "mvlgamma": _mvlgamma,
            "mean default dim": reductions.mean,
            "var correction": reductions.variance,
            "std correction": lambda *args, **kwargs: reductions.root(
                reductions.variance(*args, **kwargs), 2
            ),
            "logsumexp": reductions.logsumexp,
            "_log_softmax": reductions.log_softmax,
            "_softmax": reductions.softmax,
            "linalg_vector_norm": reductions.norm,
            "cumprod": partial(reductions.scan, "mul"),
            "prod default dim_int": reductions.product,
            "convolution": _convolution,
            "linalg_solve_triangular": solve_triangular,
            "linalg_cholesky_ex": cholesky,
            "cholesky_solve": _cholesky_solve,
            "cholesky_inverse": _cholesky_inverse,
        }
    )
)
# What takes their place where a comparison depends on the result.
EXACT = _by_overload(
    {
        "div Tensor Scalar": _quotient,
        "sum default dim_IntList": partial(reductions.total, by_cell=False),
        "mean default dim": partial(reductions.mean, by_cell=False),
    }
)
