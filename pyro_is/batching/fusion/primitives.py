"""The elementwise operations of a graph: each in torch and in C, with its partial derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Primitive(NamedTuple):
    """`code` is a C expression of {0}, {1}, ... Truth values are 0.0 and 1.0.

    `partials` has, for each argument with a derivative, the argument's adjoint as a function of the result's
    adjoint `g`, the result `y` and the arguments. `cost` is in multiplications, roughly. `stand_in` is
    cheap code that is finite where the result is, for when nothing more is read of it.
    """

    function: Callable[..., Tensor]
    code: str
    partials: tuple[Callable[..., Any] | None, ...] = ()
    cost: int = 1
    stand_in: str | None = None


def _test(function: Callable[..., Tensor], code: str) -> Primitive:
    return Primitive(lambda *args: function(*args).double(), f"truth({code})")


def _by_lane(function: Callable[..., Tensor], name: str, *partials: Callable[..., Any]) -> Primitive:
    """A function of the C library, which takes one number or pair at a time."""
    code = f"by_pair({name}, {{0}}, {{1}})" if len(partials) == 2 else f"by_lane({name}, {{0}})"
    return Primitive(function, code, partials, 100)


def _share(g: Any, a: Any, b: Any) -> Any:
    """The adjoint if a is over b, and half of it at a tie."""
    return a.apply("lt", b).where(0, a.apply("eq", b).where(0.5 * g, g))


_FINITE_OVER = "choose({{0}} > {}, all(0), all(-INF))"
PRIMITIVES = {
    "copy": Primitive(lambda a: a, "{0}", (lambda g, y, a: g,)),
    "detach": Primitive(lambda a: a, "{0}"),
    # Keeps the compiler from fusing a product with a sum, which would round once where torch rounds twice.
    "rounded": Primitive(lambda a: a, "v_rounded({0})", (lambda g, y, a: g,)),
    "single": Primitive(lambda a: a.float().double(), "v_single({0})", (lambda g, y, a: g,), 4),
    "add": Primitive(torch.add, "{0} + {1}", (lambda g, y, a, b: g, lambda g, y, a, b: g)),
    "sub": Primitive(torch.sub, "{0} - {1}", (lambda g, y, a, b: g, lambda g, y, a, b: -g)),
    "neg": Primitive(torch.neg, "-{0}", (lambda g, y, a: -g,)),
    "mul": Primitive(torch.mul, "{0} * {1}", (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a)),
    "div": Primitive(torch.div, "{0} / {1}", (lambda g, y, a, b: g / b, lambda g, y, a, b: -(g / b) * y), 6),
    "square": Primitive(torch.square, "{0} * {0}", (lambda g, y, a: (2 * g) * a,)),
    "sqrt": Primitive(torch.sqrt, "v_sqrt({0})", (lambda g, y, a: (0.5 * g) / y,), 10),
    "abs": Primitive(torch.abs, "v_abs({0})", (lambda g, y, a: g * a.apply("sign"),)),
    "sign": Primitive(torch.sign, "truth({0} > 0) - truth({0} < 0)"),
    "exp": Primitive(torch.exp, "v_exp({0})", (lambda g, y, a: g * y,), 25),
    "expm1": Primitive(torch.expm1, "v_expm1({0})", (lambda g, y, a: g * (y + 1),), 40),
    "log": Primitive(torch.log, "v_log({0})", (lambda g, y, a: g / a,), 30, _FINITE_OVER.format(0)),
    "log1p": Primitive(
        torch.log1p, "v_log1p({0})", (lambda g, y, a: g / (a + 1),), 35, _FINITE_OVER.format(-1)
    ),
    "sigmoid": Primitive(torch.sigmoid, "1 / (1 + v_exp(-{0}))", (lambda g, y, a: g * (y * (1 - y)),), 30),
    # The second argument is exp(-|a|), which the derivative shares.
    "log_sigmoid": Primitive(
        lambda a, e: a.clamp(max=0) - e.log1p(),
        "v_log_sigmoid({0}, {1})",
        (lambda g, y, a, e: g * (a.apply("lt", 0).where(1, e) / (e + 1)), None),
        30,
        "0 * {1}",
    ),
    # The third argument is exp(-|a - b|), likewise.
    "log_add_exp": Primitive(
        lambda a, b, e: a.maximum(b) + e.log1p(),
        "v_max({0}, {1}) + v_log1p({2})",
        (
            lambda g, y, a, b, e: g / (e + 1) * a.apply("lt", b).where(e, 1),
            lambda g, y, a, b, e: g / (e + 1) * a.apply("lt", b).where(1, e),
            None,
        ),
        38,
        "v_max({0}, {1})",
    ),
    "tanh": Primitive(torch.tanh, "v_tanh({0})", (lambda g, y, a: g * (1 - y * y),), 50),
    "lgamma": Primitive(
        torch.lgamma, "v_lgamma({0})", (lambda g, y, a: g * a.apply("digamma"),), 90, "0 * {0}"
    ),
    "digamma": Primitive(torch.digamma, "v_digamma({0})", (), 70),
    "pow": Primitive(
        torch.pow,
        "v_pow({0}, {1})",
        (
            lambda g, y, a, b: b.apply("eq", 0).where(0, g * b * a.apply("pow", b - 1)),
            lambda g, y, a, b: g * a.apply("eq", 0).where(0, y * a.apply("log")),
        ),
        70,
    ),
    "maximum": Primitive(
        torch.maximum,
        "v_max({0}, {1})",
        (lambda g, y, a, b: _share(g, a, b), lambda g, y, a, b: _share(g, b, a)),
        3,
    ),
    "minimum": Primitive(
        torch.minimum,
        "v_min({0}, {1})",
        (lambda g, y, a, b: _share(g, b, a), lambda g, y, a, b: _share(g, a, b)),
        3,
    ),
    # The same values, but a tie counts for the first argument.
    "clamp_min": Primitive(
        torch.maximum,
        "v_max({0}, {1})",
        (lambda g, y, a, b: a.apply("lt", b).where(0, g), lambda g, y, a, b: a.apply("lt", b).where(g, 0)),
        3,
    ),
    "clamp_max": Primitive(
        torch.minimum,
        "v_min({0}, {1})",
        (lambda g, y, a, b: b.apply("lt", a).where(0, g), lambda g, y, a, b: b.apply("lt", a).where(g, 0)),
        3,
    ),
    "where": Primitive(
        lambda c, a, b: torch.where(c != 0, a, b),
        "choose({0} != 0, {1}, {2})",
        (None, lambda g, y, c, a, b: c.where(g, 0), lambda g, y, c, a, b: c.where(0, g)),
        2,
    ),
    "lt": _test(torch.lt, "{0} < {1}"),
    "le": _test(torch.le, "{0} <= {1}"),
    "eq": _test(torch.eq, "{0} == {1}"),
    "ne": _test(torch.ne, "{0} != {1}"),
    "and": _test(torch.logical_and, "({0} != 0) & ({1} != 0)"),
    "or": _test(torch.logical_or, "({0} != 0) | ({1} != 0)"),
    "floor": _by_lane(torch.floor, "floor"),
    "ceil": _by_lane(torch.ceil, "ceil"),
    "trunc": _by_lane(torch.trunc, "trunc"),
    "round": _by_lane(torch.round, "nearbyint"),
    "fmod": _by_lane(
        torch.fmod, "fmod", lambda g, y, a, b: g, lambda g, y, a, b: -g * (a / b).apply("trunc")
    ),
    "hypot": _by_lane(torch.hypot, "hypot", lambda g, y, a, b: g * (a / y), lambda g, y, a, b: g * (b / y)),
    "atan2": _by_lane(
        torch.atan2,
        "atan2",
        lambda g, y, a, b: g * b / (a * a + b * b),
        lambda g, y, a, b: -g * a / (a * a + b * b),
    ),
    "log2": _by_lane(torch.log2, "log2", lambda g, y, a: g / (a * math.log(2))),
    "log10": _by_lane(torch.log10, "log10", lambda g, y, a: g / (a * math.log(10))),
    "asin": _by_lane(torch.asin, "asin", lambda g, y, a: g / (1 - a * a).apply("sqrt")),
    "acos": _by_lane(torch.acos, "acos", lambda g, y, a: -g / (1 - a * a).apply("sqrt")),
    "acosh": _by_lane(torch.acosh, "acosh", lambda g, y, a: g / (a * a - 1).apply("sqrt")),
    "sin": Primitive(torch.sin, "v_sin({0})", (lambda g, y, a: g * a.apply("cos"),), 25),
    "cos": Primitive(torch.cos, "v_cos({0})", (lambda g, y, a: -g * a.apply("sin"),), 25),
    "tan": _by_lane(torch.tan, "tan", lambda g, y, a: g * (1 + y * y)),
    "atan": _by_lane(torch.atan, "atan", lambda g, y, a: g / (1 + a * a)),
    "sinh": _by_lane(torch.sinh, "sinh", lambda g, y, a: g * a.apply("cosh")),
    "cosh": _by_lane(torch.cosh, "cosh", lambda g, y, a: g * a.apply("sinh")),
    "asinh": _by_lane(torch.asinh, "asinh", lambda g, y, a: g / (1 + a * a).apply("sqrt")),
    "atanh": _by_lane(torch.atanh, "atanh", lambda g, y, a: g / (1 - a * a)),
    "erf": _by_lane(torch.erf, "erf", lambda g, y, a: g * (2 / math.sqrt(math.pi)) * (-a * a).apply("exp")),
    "erfc": _by_lane(
        torch.erfc, "erfc", lambda g, y, a: g * (-2 / math.sqrt(math.pi)) * (-a * a).apply("exp")
    ),
}
TESTS = {"lt", "le", "eq", "ne", "and", "or"}  # whose results are truth values
