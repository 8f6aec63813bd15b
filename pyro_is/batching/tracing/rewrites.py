"""Making a tape cheaper without changing what it computes."""

import math
from collections import Counter
from typing import Any

import torch

from pyro_is.batching.tracing.tape import Linear, Slot, Step, Tape, slots
from pyro_is.internals import CAST, UNSAFE_VIEW

aten = torch.ops.aten
RESHAPES = {"view", UNSAFE_VIEW, "reshape", "squeeze", "unsqueeze"}
# These only reshape where they keep the number of elements.
RESHAPES_IF_WHOLE = RESHAPES | {
    "sum",
    "select",
    "select_backward",
    "slice",
    "slice_backward",
    "expand",
    "alias",
}
NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}
MANY_SELECTS = 8
SMALL_CONSTANT = 16  # elements


def name_of(step: Step) -> str:
    """The operation's name, without its overload."""
    return step.op.__name__.partition(".")[0]


def simplified(tape: Tape, *, differentiable: bool) -> Tape:
    """Without steps that change nothing, repeat an earlier one, or are not used."""
    simplifier = _Simplifier(RESHAPES_IF_WHOLE | (set() if differentiable else {"detach"}))
    for step in tape.steps:
        for part in _with_own_dtype(step):
            simplifier.add(part)
    outputs = {key: simplifier.renamed(slot) for key, slot in tape.outputs.items()}
    return Tape(tape.inputs, simplifier.steps, outputs).pruned()


def _with_own_dtype(step: Step) -> list[Step]:
    """Cast integers first where a step makes floats of them: the default dtype may be another at a replay."""
    made = step.outputs
    if not isinstance(made, Slot) or not made.dtype.is_floating_point:
        return [step]
    if any(slot.dtype.is_floating_point or slot.dtype.is_complex for slot in step.reads):
        return [step]
    if not step.reads and "device" in step.kwargs:  # a factory
        return [step._replace(kwargs=step.kwargs | {"dtype": made.dtype})]
    place = next((i for i, x in enumerate(step.args) if isinstance(x, Slot) and x.constant is None), None)
    if place is None or torch.Tag.pointwise not in step.op.tags:
        return [step]
    cast = Slot(step.args[place].shape, made.dtype)
    return [
        Step(getattr(aten, CAST).default, (step.args[place],), {"dtype": made.dtype}, cast),
        step._replace(args=(*step.args[:place], cast, *step.args[place + 1 :])),
    ]


class _Simplifier:
    def __init__(self, reshapes: set[str]) -> None:
        self.steps: list[Step] = []
        self._reshapes = reshapes
        self._same: dict[Slot, Slot] = {}
        self._constants: dict[Any, Slot] = {}
        self._seen: dict[Any, Step] = {}
        self._makers: dict[Slot, Step] = {}
        self._filled: dict[Slot, Any] = {}  # slots that hold one known number throughout

    def renamed(self, item: Any) -> Any:
        if isinstance(item, tuple):
            return tuple(map(self.renamed, item))
        if not isinstance(item, Slot):
            return item
        if item.constant is not None and item not in self._same:
            self._same[item] = self._constants.setdefault(_constant_key(item.constant), item)
        return self._same.get(item, item)

    def add(self, step: Step) -> None:
        kwargs = {key: self.renamed(value) for key, value in step.kwargs.items()}
        step = step._replace(args=self.renamed(step.args), kwargs=kwargs)
        if not step.is_pure or step.outputs is None:
            self.steps.append(step)
            return
        if isinstance(step.outputs, Slot) and step.args and isinstance(step.args[0], Slot):
            self._note_filling(step)
            step = self._as_reshape(self._through_expand(step))
            if (source := self._passed_on(step)) is not None:
                self._same[step.outputs] = source
                return
            self._makers[step.outputs] = step
        earlier = self._seen.setdefault((step.op, _key(step.args), _key(tuple(step.kwargs.items()))), step)
        if earlier is step:
            self.steps.append(step)
        else:
            self._same.update(zip(slots(step.outputs), slots(earlier.outputs), strict=True))

    def _source(self, slot: Slot, name: str) -> Slot | None:
        """The argument of the step that made the slot, if it has this name."""
        maker = self._makers.get(slot)
        return maker.args[0] if maker and name_of(maker) == name else None

    def _note_filling(self, step: Step) -> None:
        name, number = name_of(step), self._filled.get(step.args[0])
        if name in ("zeros_like", "ones_like", "full_like"):
            self._filled[step.outputs] = step.args[1] if name == "full_like" else int(name == "ones_like")
        elif (name in ("expand", *RESHAPES) and number is not None) or (name == "sum" and number == 0):
            self._filled[step.outputs] = number

    def _through_expand(self, step: Step) -> Step:
        """Index a tensor before it is expanded, so that its gradient stays small."""
        name, source = name_of(step), self._source(step.args[0], "expand")
        if name not in ("slice", "select") or not source or len(source.shape) != len(step.args[0].shape):
            return step
        dim = step.args[1] % len(source.shape)
        if name == "select":
            piece = Slot(source.shape[:dim] + source.shape[dim + 1 :], source.dtype)
            self.add(Step(step.op, (source, dim, 0 if source.shape[dim] == 1 else step.args[2]), {}, piece))
            source = self.renamed(piece)
        elif source.shape[dim] != 1:
            return step
        return Step(aten.expand.default, (source, step.outputs.shape), {}, step.outputs)

    def _as_reshape(self, step: Step) -> Step:
        source, result = step.args[0], step.outputs
        whole = [n for n in source.shape if n != 1] == [n for n in result.shape if n != 1]
        if source.dtype != result.dtype or name_of(step) not in (self._reshapes if whole else RESHAPES):
            return step
        return Step(
            aten.reshape.default, (self._source(source, "reshape") or source, result.shape), {}, result
        )

    def _passed_on(self, step: Step) -> Slot | None:
        """The argument that a step returns unchanged."""
        name, result = name_of(step), step.outputs
        if name == "reshape":
            pairs = [(step.args[0], None)]
        elif name in NEUTRAL and len(step.args) == 2 and not step.kwargs:
            pairs = [step.args, step.args[::-1]] if name in ("add", "mul") else [step.args]
        else:
            return None
        for kept, other in pairs:
            if isinstance(kept, Slot) and (kept.shape, kept.dtype) == (result.shape, result.dtype):
                if isinstance(other, Slot):
                    other = self._filled.get(other, math.nan) if other.constant is None else other.constant
                if other is None or torch.as_tensor(other == NEUTRAL[name]).all():
                    return kept
        return None


def _constant_key(x: torch.Tensor) -> Any:
    """The same for small constants that are equal, and for large ones that are the same view."""
    if x.numel() <= SMALL_CONSTANT:
        return x.dtype, x.device, x.shape, x.stride(), repr(x.tolist())
    return x.dtype, x.device, x.shape, x.stride(), x.data_ptr(), x.is_conj(), x.is_neg()


def _key(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_key, item))
    return item if isinstance(item, Slot | Linear) else repr(item)  # 1, 1.0 and True differ


def unbound(tape: Tape) -> Tape:
    """Take a tensor apart once where a loop reads it piece by piece; its gradient is then cheap."""

    def source(step: Step) -> Any:
        if step.op is not aten.select.int or not step.is_pure or isinstance(step.args[2], Linear):
            return None
        return step.args[:2] if isinstance(step.args[0].shape[step.args[1]], int) else None

    sources = list(map(source, tape.steps))
    counts, pieces, steps = Counter(sources), dict[Any, list[Slot | None]](), []
    for step, key in zip(tape.steps, sources, strict=True):
        if key is None or counts[key] < max(MANY_SELECTS, key[0].shape[key[1]] // 4):
            steps.append(step)
            continue
        if key not in pieces:
            pieces[key] = [None] * key[0].shape[key[1]]
            steps.append(Step(aten.unbind.int, key, {}, pieces[key]))
        if (twin := pieces[key][step.args[2]]) is None:
            pieces[key][step.args[2]] = step.outputs
        else:
            steps.append(Step(aten.alias.default, (twin,), {}, step.outputs))
    return tape._replace(steps=steps)
