"""Recording a function at two batch sizes, which shows how each size in it depends on the batch.

`make_fx` would fix the batch size, and takes longer than a whole run on an easy model.
"""

from collections import Counter
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.tracing.tape import Function, Linear, Memory, Slot, Step, Tape, slots
from pyro_is.internals import DispatchMode, written_arguments

aten = torch.ops.aten
SMALLER = 2  # and one more; a batch of one would broadcast
_IS_RECORDING = ContextVar("is_recording", default=False)


def smallest_chunk() -> int:
    """A function that is being recorded must take its draws at once, however wide they are."""
    return SMALLER + 1 if _IS_RECORDING.get() else 1


class Untraceable(Exception):
    """The function is not one fixed list of tensor operations."""


class _Call(NamedTuple):
    op: Any
    args: Any
    kwargs: dict[str, Any]
    result: Any
    shapes: list[torch.Size]


class _Log(DispatchMode):
    """Sees the plain operations under `vmap` and autograd."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        checkpoint()
        result = op(*args, **(kwargs or {}))
        if op is aten.lift_fresh.default:  # torch.tensor(...), which later steps may write to
            op, args = aten.clone.default, (result.clone(),)
        self.calls.append(_Call(op, args, kwargs or {}, result, [x.shape for x in _tensors(result)]))
        return result


def _tensors(item: Any) -> list[Tensor]:
    if isinstance(item, list | tuple):
        return [tensor for part in item for tensor in _tensors(part)]
    return [item] if isinstance(item, Tensor) else []


def _integer(first: int, second: int) -> int | Linear:
    return first if first == second else Linear(second - first, first - SMALLER * (second - first))


class _Merger:
    """Walks two logs of one function side by side, and makes one list of steps."""

    def __init__(self) -> None:
        self.known: dict[int, Slot] = {}
        self.values: dict[Slot, Tensor] = {}
        self.memories: dict[int, Memory] = {}
        self.borrowed: set[Memory] = set()

    def new_slot(self, tensor: Tensor, shape: torch.Size, other_shape: torch.Size) -> Slot:
        if len(shape) != len(other_shape) or tensor.layout != torch.strided:
            raise Untraceable("a tensor is sparse, or changes its rank")
        address = tensor.untyped_storage().data_ptr()
        memory = self.memories.setdefault(address, Memory()) if address else Memory()
        slot = self.known[id(tensor)] = Slot(tuple(map(_integer, shape, other_shape)), tensor.dtype, memory)
        self.values[slot] = tensor
        return slot

    def argument(self, first: Any, second: Any) -> Any:
        if isinstance(first, Tensor):
            return self.known.get(id(first)) or self._outside(first, second)
        if isinstance(first, list | tuple) and len(first) == len(second):
            return tuple(map(self.argument, first, second))
        if type(first) is int and type(second) is int:
            return _integer(first, second)
        if first != second and not (first != first and second != second):
            raise Untraceable("a number in it changes between calls")
        return first

    def _outside(self, first: Tensor, second: Tensor) -> Slot:
        address = first.untyped_storage().data_ptr() if first.layout == torch.strided else None
        if address is None or (address in self.memories and self.memories[address] not in self.borrowed):
            raise Untraceable("a tensor is sparse, or reaches it around torch's operations")
        if first is not second and not (
            first.shape == second.shape and ((first == second) | (first != first)).all()
        ):
            raise Untraceable("a tensor in it changes between calls")
        slot = self.known[id(first)] = Slot.of(first)
        slot.memory = self.memories.setdefault(address, slot.memory) if address else slot.memory
        self.borrowed.add(slot.memory)
        return slot

    def step(self, first: _Call, second: _Call) -> Step:
        if first.op is not second.op:
            raise Untraceable("its operations change between calls")
        op, args = first.op, self.argument(first.args, second.args)
        kwargs = {key: self.argument(value, second.kwargs[key]) for key, value in first.kwargs.items()}
        if torch.Tag.inplace_view in op.tags and hasattr(aten, name := op.overloadpacket.__name__[:-1]):
            op = getattr(getattr(aten, name), op.__name__.partition(".")[2])
        writes = tuple(slots(written_arguments(op, args, kwargs)))
        for slot in writes:
            if slot.memory in self.borrowed:
                raise Untraceable("it writes to a tensor from outside")
            slot.memory.written = True
        made = iter(list(map(self.new_slot, _tensors(first.result), first.shapes, second.shapes)))
        if isinstance(first.result, list | tuple):
            outputs: Any = [next(made) if isinstance(part, Tensor) else None for part in first.result]
        else:
            outputs = next(made, first.result)
        return Step(op, args, kwargs, outputs, writes)


def record(function: Function, rows: Mapping[Any, Tensor]) -> Tape:
    """The function's tape, with all that depends only on the data computed. The random state stays."""
    runs = []
    for size in (SMALLER, SMALLER + 1):
        inputs = {key: value[:size].detach().clone() for key, value in rows.items()}
        token = _IS_RECORDING.set(True)
        try:
            with torch.random.fork_rng(), _Log() as log:
                outputs = function(inputs, size)
        finally:
            _IS_RECORDING.reset(token)
        runs.append((inputs, log.calls, outputs))
    (inputs, calls, outputs), (other_inputs, other_calls, other_outputs) = runs
    if len(calls) != len(other_calls):
        raise Untraceable(_surplus(calls, other_calls))
    merger = _Merger()
    sources = {key: merger.new_slot(x, x.shape, other_inputs[key].shape) for key, x in inputs.items()}
    steps = list(map(merger.step, calls, other_calls))
    results = {key: merger.argument(value, other_outputs[key]) for key, value in outputs.items()}
    return Tape(sources, [step for step in steps if not _fold(step, merger.values)], results)


def _surplus(calls: list[_Call], more: list[_Call]) -> str:
    """Where `vmap` has no rule for an operation, it runs it once for each draw."""
    counts = Counter(call.op for call in more) - Counter(call.op for call in calls)
    names = sorted({op.__name__.partition(".")[0] for op in counts} - {"select", "unsqueeze", "detach"})
    return f"its number of {' and '.join(names[:3]) or 'tensor'} operations changes between calls"


def _fold(step: Step, values: Mapping[Slot, Tensor]) -> bool:
    """Make the step's outputs constants, if they are the same in every call."""
    made = list(slots(step.outputs))
    fixed = (
        all(slot.constant is not None for slot in step.reads)
        and step.is_pure
        and not any(isinstance(size, Linear) for slot in made for size in slot.shape)
        and not any(isinstance(argument, Linear) for argument in step.args)
    )
    if fixed:
        for slot in made:
            slot.constant = values[slot].detach()
    elif not made and step.outputs is not None:
        raise Untraceable("it turns a varying tensor into a Python number")
    return fixed
