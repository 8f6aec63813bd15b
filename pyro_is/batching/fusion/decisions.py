"""Which steps of a tape must round exactly as torch does, because a comparison or a jump depends on them.

A kernel may multiply by 0.1 where torch divides by 10. That is harmless, but not in `count / 10 <= 0.3`.
"""

import math
from typing import Any

import torch

from pyro_is.batching.tracing.rewrites import RESHAPES, name_of
from pyro_is.batching.tracing.tape import Memory, Slot, Step, slots
from pyro_is.internals import CAST

HUGE = 1e10  # a bound from which a comparison only asks whether a value is wild
COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_ROUNDINGS = {"floor", "ceil", "round", "trunc", "sign", "sgn", "heaviside", "floor_divide"}
_JUMPS = _ROUNDINGS | {"frac", "fmod", "remainder", "threshold"}
# Their integers and truth values do not hang on the last digit.
_CHECKS = {
    "isnan",
    "isinf",
    "isposinf",
    "isneginf",
    "linalg_cholesky_ex",
    "linalg_inv_ex",
    "_linalg_solve_ex",
}
_SELECTIONS = {
    *RESHAPES,
    *("expand", "permute", "transpose", "t", "select", "slice", "index", "gather", "cat", "stack", "clone"),
    *("where", "masked_fill", "neg", "abs", "maximum", "minimum", "max", "min", "amax", "amin", "relu", CAST),
    *("clamp", "clamp_min", "clamp_max", "repeat", "flip", "roll", "index_select", "unbind", "tril", "triu"),
}
_SUMS = {
    "sum",
    "cumsum",
    "prod",
    "cumprod",
    "mm",
    "bmm",
    "mv",
    "dot",
    "index_add",
    "scatter_add",
    "index_put",
}
_ARITHMETIC = {"add", "sub", "rsub", "mul"}
# A kernel rounds these correctly, as torch does.
_EXACT = _SELECTIONS | _ARITHMETIC | _JUMPS | _CHECKS | COMPARISONS | {"div", "reciprocal", "fill", "copy"}


class Decisions:
    """The steps behind a comparison or a jump, and those of them that only torch itself rounds rightly.

    The latter matter only for values that come in steps, as functions of counts do: others are at a
    threshold with probability zero. `used` has the slots that something reads.
    """

    def __init__(self, steps: list[Step], used: set[Slot]) -> None:
        self._deciding: set[Memory] = set()
        self._steps: set[int] = set()
        for step in reversed(steps):
            made = [slot for slot in slots(step.outputs) if slot in used or step.writes]
            if _decides(step, made) or any(
                x.dtype.is_floating_point and x.memory in self._deciding for x in made
            ):
                self._steps.add(id(step))
                self._deciding.update(slot.memory for slot in step.reads)
        self._stepped: set[Memory] = set()
        self._whole: set[Memory] = set()
        self._left_to_torch = {id(step) for step in steps if id(step) in self._steps and self._follow(step)}

    def is_exact(self, step: Step) -> bool:
        return id(step) in self._steps

    def needs_torch(self, step: Step) -> bool:
        return id(step) in self._left_to_torch

    def _follow(self, step: Step) -> bool:
        """Note what kind of values the step makes, and tell whether a kernel might round them otherwise."""
        name, reads = name_of(step).removesuffix("_"), step.reads
        numbers = [x for x in [*step.args, *step.kwargs.values()] if isinstance(x, float)]
        is_stepped = all(x.constant is not None or _is_integer(x) or x.memory in self._stepped for x in reads)
        is_whole = is_stepped and all(map(self._is_whole, reads)) and all(x.is_integer() for x in numbers)
        is_power = name == "pow" and isinstance(step.args[1], int | float) and step.args[1] in (1, 2, 3)
        stays_whole = is_whole and (is_power or name in _SELECTIONS | _ARITHMETIC | _SUMS)
        is_rounded = name in _ROUNDINGS or step.kwargs.get("rounding_mode") is not None
        for slot in slots(step.outputs):
            for kind, is_of_kind in ((self._stepped, is_stepped), (self._whole, stays_whole)):
                (kind.add if is_of_kind or is_rounded else kind.discard)(slot.memory)
        is_exact = (
            (name in _EXACT and "alpha" not in step.kwargs) or is_power or (is_whole and name == "mean")
        )
        makes_floats = not all(map(_is_integer, slots(step.outputs)))
        return is_stepped and makes_floats and not (is_exact or stays_whole)

    def _is_whole(self, slot: Slot) -> bool:
        if _is_integer(slot) or slot.constant is None:
            return _is_integer(slot) or slot.memory in self._whole
        return not slot.dtype.is_complex and torch.equal(slot.constant, slot.constant.round())


def _is_integer(slot: Slot) -> bool:
    return not (slot.dtype.is_floating_point or slot.dtype.is_complex)


def _decides(step: Step, made: list[Slot]) -> bool:
    name = name_of(step).removesuffix("_")
    if name in COMPARISONS:
        return step.args[0] is not step.args[1] and not _is_wild(step.args[1])
    if name in _JUMPS or step.kwargs.get("rounding_mode") is not None:
        return True
    return name not in _CHECKS and any(map(_is_integer, made))


def _is_wild(bound: Any) -> bool:
    return isinstance(bound, float) and (abs(bound) >= HUGE or math.isnan(bound))
