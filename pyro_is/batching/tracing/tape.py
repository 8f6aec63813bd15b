"""A recorded list of tensor operations that holds for any number of draws."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.internals import fast_call

Function = Callable[[Mapping[Any, Tensor], int], dict[Any, Tensor]]


@dataclass(frozen=True)
class Linear:
    """The integer `slope * draws + offset`."""

    slope: int
    offset: int = 0


DRAWS = Linear(1)
_PRODUCTS = {"mm", "bmm", "mv", "addmm"}


@dataclass(eq=False)
class Memory:
    """What the views of one tensor share."""

    written: bool = False


@dataclass(eq=False)
class Slot:
    """A tensor on the tape. It has a `constant` value if it is the same in every call."""

    shape: tuple[int | Linear, ...]
    dtype: torch.dtype
    memory: Memory = field(default_factory=Memory)
    constant: Tensor | None = None

    @staticmethod
    def of(constant: Tensor) -> "Slot":
        return Slot(tuple(constant.shape), constant.dtype, constant=constant.detach())

    @property
    def width(self) -> int:
        """The number of elements for each draw."""
        return torch.Size(n.slope if isinstance(n, Linear) else n for n in self.shape).numel()


class Step(NamedTuple):
    """`outputs = op(*args, **kwargs)`. `outputs` is a slot, a list of them, or None for a check."""

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: Any
    writes: tuple[Slot, ...] = ()

    @property
    def reads(self) -> list[Slot]:
        return slots([self.args, *self.kwargs.values()])

    @property
    def is_random(self) -> bool:
        return _is_random(self.op)

    @property
    def is_pure(self) -> bool:
        """Whether it gives the same wherever on the tape it stands."""
        touched = slots([self.args, self.outputs, *self.kwargs.values()])
        return not self.is_random and not any(slot.memory.written for slot in touched)


@cache
def _is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(op, "tags", ())


def slots(item: Any) -> list[Slot]:
    """The slots in nested lists."""
    found, pending = [], [item]
    while pending:
        kind = type(item := pending.pop())
        if kind is Slot:
            found.append(item)
        elif kind is tuple or kind is list:
            pending += reversed(item)
    return found


class Tape(NamedTuple):
    """Steps from named inputs to named outputs."""

    inputs: dict[Any, Slot]
    steps: list[Step]
    outputs: dict[Any, Slot]

    @property
    def work(self) -> int:
        """The elements that a call writes for each draw."""
        return sum(self._widths())

    @property
    def products(self) -> int:
        """The multiplications of its matrix products, for each draw."""
        steps = [step for step in self.steps if step.op.__name__.partition(".")[0] in _PRODUCTS]
        inner = (step.args[-2].shape[-1] for step in steps)
        return sum(
            step.outputs.width * getattr(size, "slope", size) for step, size in zip(steps, inner, strict=True)
        )

    @property
    def widest(self) -> int:
        """The elements for each draw of the largest tensor that a call writes."""
        return max(self._widths(), default=1)

    def _widths(self) -> list[int]:
        made = (step.outputs for step in self.steps if not getattr(step.op, "is_view", False))
        return [max(1, slot.width) for slot in slots(list(made))]

    def needed_for(self, wanted: Iterable[Slot], keep: Callable[[Step], bool]) -> list[Step]:
        """The steps behind the `wanted` slots and behind the steps to `keep`."""
        live = set(wanted)
        memories, kept = {slot.memory for slot in live}, []
        for step in reversed(self.steps):
            if (
                any(slot in live for slot in slots(step.outputs))
                or any(slot.memory in memories for slot in step.writes)
                or keep(step)
            ):
                kept.append(step)
                reads = step.reads
                live.update(reads)
                memories.update(slot.memory for slot in reads)
        return kept[::-1]

    def pruned(self) -> "Tape":
        """Without unused steps. Random ones stay, so that the tape draws what the program does."""
        steps = self.needed_for(self.outputs.values(), lambda step: step.is_random or step.outputs is None)
        return self._replace(steps=steps)

    def split_at_randomness(self) -> "tuple[Tape, Tape]":
        """A tape that makes the random draws, and one that does the rest from its outputs."""
        first = self.needed_for((), lambda step: step.is_random)
        taken = set(map(id, first))
        rest = [step for step in self.steps if id(step) not in taken]
        made = {*self.inputs.values(), *(slot for step in first for slot in slots(step.outputs))}
        used = itertools.chain(*(step.reads for step in rest), self.outputs.values())
        passed = dict(enumerate(dict.fromkeys(slot for slot in used if slot in made)))
        return Tape(self.inputs, first, passed), Tape(passed, rest, self.outputs)

    def function(self, wrap: Callable[[Any], Any] | None = None) -> Function:
        """The tape as straight-line Python, which `wrap` may compile."""
        scope: dict[str, Any] = {}
        names = {slot: f"x{index}" for index, slot in enumerate(self.inputs.values())}

        def text(item: Any) -> str:
            if isinstance(item, Slot) and item.constant is None:
                return names.setdefault(item, f"x{len(names)}")
            if isinstance(item, Linear):
                return "n" if item == DRAWS else f"{item.slope} * n + {item.offset}"
            if isinstance(item, list | tuple):
                return f"[{', '.join(map(text, item))}]"
            if item is None or type(item) in (int, bool):
                return repr(item)
            value = item.constant if isinstance(item, Slot) else item
            scope[name := f"c{id(value)}"] = value
            return name

        last_use = {slot: index for index, step in enumerate(self.steps) for slot in step.reads}
        kept = set(self.outputs.values())
        lines = [f"def run({', '.join(['n', *names.values()])}):"]
        for index, step in enumerate(self.steps):
            arguments = [*map(text, step.args), *(f"{key}={text(x)}" for key, x in step.kwargs.items())]
            target = "_" if step.outputs is None else text(step.outputs).replace("None", "_")
            lines.append(
                f"{target} = {text(step.op if wrap else fast_call(step.op))}({', '.join(arguments)})"
            )
            done = {names[s] for s in step.reads if last_use[s] == index and s not in kept and s in names}
            if done:
                lines.append(f"del {', '.join(done)}")
        lines.append(f"return {text(list(self.outputs.values()))}")
        exec("\n    ".join(lines), scope)  # made of generated names and integers only
        run = wrap(scope["run"]) if wrap else scope["run"]
        inputs, outputs = list(self.inputs), list(self.outputs)
        return lambda rows, size: dict(zip(outputs, run(size, *(rows[key] for key in inputs)), strict=True))
