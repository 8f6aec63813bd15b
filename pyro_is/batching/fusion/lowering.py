"""From a tape to a graph, by running the tape for one draw on tensors of ids.

An operation that only moves data runs on the ids as it is, so views and writes in place keep their meaning.
Arithmetic follows its rule. Any overload, argument or dtype that has none becomes a call of torch.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.calls import Call, Form, Operand, as_scalars
from pyro_is.batching.fusion.decisions import COMPARISONS, Decisions
from pyro_is.batching.fusion.graph import Array, Graph, Unfusable
from pyro_is.batching.fusion.operations import ARITHMETIC, EXACT, LOGIC, PRODUCTS, RULES, TESTS, Rule
from pyro_is.batching.fusion.structure import trimmed
from pyro_is.batching.tracing.rewrites import RESHAPES, name_of
from pyro_is.batching.tracing.tape import Linear, Memory, Slot, Step, Tape, slots
from pyro_is.internals import CAST

# The overloads that only move data, with the places of what they move; their other tensors are indices.
MOVES = dict.fromkeys(
    (
        *(
            f"{name}.default"
            for name in ("alias", "detach", "clone", "expand", "permute", "t", "flip", "roll")
        ),
        *(f"{name}.default" for name in ("index_select", "gather", "repeat", "split_with_sizes", "diagonal")),
        *(f"{name}.default" for name in ("diag_embed", "tril", "triu", "unfold", "cat", "stack")),
        *("transpose.int", "select.int", "unbind.int", "slice.Tensor", "index.Tensor", "split.Tensor"),
    ),
    (0,),
) | {
    "index_put.default": (0, 2),
    "scatter.src": (0, 3),
    "diagonal_scatter.default": (0, 1),
}
_SHAPE_ONLY = {
    pattern.format(x) for x in ("zeros", "ones", "empty", "full") for pattern in ("{}_like", "new_{}")
}
_FLOATS, _INTEGERS = (torch.float64, torch.float32), (torch.int64, torch.int32)
LARGEST_INTEGER = 2**53  # that a float64 holds exactly


def lower(tape: Tape, graph: Graph, inputs: Mapping[Any, Array]) -> dict[Any, Array]:
    """The tape's outputs for one draw, as flat arrays. Raises `Unfusable`."""
    lowering = _Lowering(graph, tape)
    for key, slot in tape.inputs.items():
        lowering.set(slot, inputs[key])
    for step in tape.steps:
        checkpoint()
        try:
            lowering.run(step)
        except (TypeError, ValueError, RuntimeError, LookupError, AttributeError, ArithmeticError) as error:
            raise Unfusable(f"it uses {name_of(step)} in a way that has no kernel") from error
    outputs = trimmed([Array(graph, lowering.ids(slot).numpy().ravel()) for slot in tape.outputs.values()])
    return dict(zip(tape.outputs, outputs, strict=True))


def form_of(slot: Slot) -> Form:
    return Form(tuple(n.slope + n.offset if isinstance(n, Linear) else n for n in slot.shape), slot.dtype)


def _read(item: Any, tensor: Callable[[Slot], Any]) -> Any:
    """Arguments for one draw."""
    if isinstance(item, Slot):
        return tensor(item)
    if isinstance(item, tuple):
        return [_read(part, tensor) for part in item]
    if isinstance(item, dict):
        return {key: _read(part, tensor) for key, part in item.items()}
    return item.slope + item.offset if isinstance(item, Linear) else item


class _Lowering:
    """A slot is held as `numbers` if it is the same in every draw and never written to, else as ids."""

    def __init__(self, graph: Graph, tape: Tape) -> None:
        self.graph = graph
        self._ids: dict[Slot, Tensor] = {}
        self._numbers: dict[Slot, Tensor] = {}
        self._last_read: dict[Slot, Step | None] = {slot: step for step in tape.steps for slot in step.reads}
        self._last_read |= dict.fromkeys(tape.outputs.values())
        self._last_write: dict[Memory, Step] = {x.memory: step for step in tape.steps for x in step.writes}
        self._decisions = Decisions(tape.steps, set(self._last_read))

    def ids(self, slot: Slot) -> Tensor:
        if slot not in self._ids:
            self.set(slot, self._constants(self.numbers(slot)))
        return self._ids[slot]

    def numbers(self, slot: Slot) -> Tensor:
        if slot.constant is not None or slot in self._numbers:
            return self._numbers[slot] if slot.constant is None else slot.constant
        if not self.is_constant(slot):
            raise NotImplementedError  # an index that differs between draws
        return form_of(slot).tensor(torch.from_numpy(self.graph.values(self._ids[slot].numpy())))

    def is_constant(self, slot: Slot) -> bool:
        if slot.constant is not None or slot in self._numbers:
            return True
        return Array(self.graph, self._ids[slot].numpy()).is_constant

    def set(self, slot: Slot, value: Array) -> None:
        self._ids[slot] = torch.from_numpy(np.array(value.ids, order="C").reshape(form_of(slot).scalars))

    def _array(self, slot: Slot) -> Array:
        ids = self.ids(slot).numpy()
        return Array(self.graph, ids.copy() if slot.memory.written else ids)

    def _constants(self, numbers: Tensor) -> Array:
        values = as_scalars(numbers.cpu()).numpy()
        if numbers.dtype == torch.int64 and values.size and abs(values).max() > LARGEST_INTEGER:
            raise Unfusable("it computes with integers beyond 2**53")
        return self.graph.array(values)

    def run(self, step: Step) -> None:
        name, reads = name_of(step).removesuffix("_"), step.reads
        if step.is_random:
            raise Unfusable("it draws random numbers")
        if step.writes and (step.writes != step.args[:1] or not isinstance(step.outputs, Slot)):
            raise Unfusable(f"it writes in place with {name}")
        if step.outputs is None:
            return
        is_view = getattr(step.op, "is_view", False)
        is_shared = is_view and reads[0].memory in self._last_write  # with a later write
        if not step.writes and (name in _SHAPE_ONLY or (not is_shared and all(map(self.is_constant, reads)))):
            self._compute(step, name)
        else:
            try:
                self._lower(step, name, is_shared)
            except NotImplementedError:
                if is_shared or name == "as_strided":
                    raise Unfusable(f"it takes a view with {name}") from None
                self._keep(step, self._called(step))
        for slot in reads:
            if self._last_read[slot] is step:
                self._ids.pop(slot, None)
                self._numbers.pop(slot, None)
        for slot in step.writes:
            if self._last_write[slot.memory] is step:
                del self._last_write[slot.memory]

    def _compute(self, step: Step, name: str) -> None:
        def numbers(slot: Slot) -> Tensor:
            if name in _SHAPE_ONLY:
                return torch.zeros((), dtype=slot.dtype, device="cpu").expand(form_of(slot).shape)
            return self.numbers(slot)

        found = step.op(*_read(step.args, numbers), **_read(step.kwargs, numbers))
        for slot, value in _paired(step, found):
            value = value.zero_() if "empty" in name else value
            if slot.memory.written:
                self.set(slot, self._constants(value))
            else:
                self._numbers[slot] = value

    def _lower(self, step: Step, name: str, is_shared: bool) -> None:
        """Raises `NotImplementedError` if the step needs torch."""
        overload, made = f"{name}.{step.op.__name__.partition('.')[2]}", slots(step.outputs)
        is_own = getattr(step.op, "namespace", "aten") == "aten"
        if not is_own or any(slot.dtype.is_complex for slot in step.reads + made):
            raise NotImplementedError
        first = step.args[0]
        if name == "as_rows":
            self.set(made[0], self._array(first))
        elif name in RESHAPES and first.dtype == made[0].dtype:
            ids, shape = self.ids(first), form_of(made[0]).shape
            self._ids[made[0]] = ids.view(shape) if is_shared else ids.reshape(shape)
        elif name == "detach" and not is_shared and first.dtype.is_floating_point:
            self.set(made[0], self._array(first).apply("detach"))
        elif overload in MOVES and not (name == "index_put" and step.args[3:] == (True,)):
            places = MOVES[overload]
            args = [_read(x, self.ids if i in places else self.numbers) for i, x in enumerate(step.args)]
            self._ids.update(_paired(step, step.op(*args, **step.kwargs)))
        elif not any(math.prod(form_of(slot).shape) for slot in made):
            self._keep(step, [Array(self.graph, np.zeros(form_of(x).shape, dtype=np.int64)) for x in made])
        elif self._decisions.needs_torch(step) or not all(math.prod(form_of(x).shape) for x in step.reads):
            raise NotImplementedError
        else:
            self._keep(step, self._arithmetic(step, name, overload))

    def _keep(self, step: Step, found: list[Array | None] | list[Array]) -> None:
        """The values of a step's slots. Those that nothing reads may be None."""
        for slot, value in zip(slots(step.outputs), found, strict=True):
            if step.writes and value is not None:
                target = self._ids[slot] = self.ids(step.args[0])
                fitted = value.ids.reshape(target.shape) if value.ids.size == target.numel() else value.ids
                target.copy_(torch.from_numpy(fitted.copy()))
            elif value is not None:
                self.set(slot, value)

    def _arithmetic(self, step: Step, name: str, overload: str) -> list[Array | None]:
        made, first = slots(step.outputs), step.args[0]
        dtype, is_exact = made[0].dtype, self._decisions.is_exact(step)
        if overload in (f"{CAST}.default", "copy.default"):
            source = step.args[name == "copy"]
            return [_cast(self._array(source), source.dtype, dtype)]
        if name in ("fill", "zero"):
            return [self._filling(step.args[1] if name == "fill" else 0, dtype)]
        if overload == "constant_pad_nd.default":
            value = int(self._filling([*step.args, 0][2], dtype).ids)
            return [Array(self.graph, step.op(self.ids(first), step.args[1], value).numpy())]
        rule = self._rule(step, overload, dtype)
        if rule is None:
            found: list[Array | None] = [self._scattered(step, overload)]
        else:
            found = self._applied(EXACT.get(overload, rule) if is_exact else rule, step, name, overload)
        if any(value is None and slot in self._last_read for slot, value in zip(made, found, strict=True)):
            raise NotImplementedError
        if found[0] is not None and dtype == torch.float32:
            found[0] = found[0].apply("single")
        elif found[0] is not None and is_exact and dtype == torch.float64 and name in ("mul", "pow"):
            found[0] = found[0].apply("rounded")
        return found

    def _rule(self, step: Step, overload: str, dtype: torch.dtype) -> Rule | None:
        """Integers and truth values are held as floats, so a rule must suit the dtypes."""
        given = {slot.dtype for slot in step.reads}
        if not given <= {*_FLOATS, *_INTEGERS, torch.bool}:
            raise NotImplementedError
        if overload in TESTS:
            return TESTS[overload]
        if dtype == torch.float64 or (dtype == torch.float32 and overload != "nan_to_num.default"):
            return RULES.get(overload)
        if dtype == torch.int64 and given.isdisjoint(_FLOATS):
            return ARITHMETIC.get(overload)
        if given == {dtype} == {torch.bool} and overload in LOGIC:
            return LOGIC[overload]
        raise NotImplementedError

    def _applied(self, rule: Rule, step: Step, name: str, overload: str) -> list[Any]:
        def operand(slot: Slot) -> Array | np.ndarray:
            if overload in PRODUCTS and not step.writes and self.is_constant(slot):
                return self.numbers(slot).double().numpy()
            return self._array(slot)

        args = _read(step.args, operand)
        if _computes_in_float32(step, name):  # torch rounds numbers to the tensors' precision first
            args = [self._narrowed(arg, source) for arg, source in zip(args, step.args, strict=True)]
        try:
            found = rule(*args, **_read(step.kwargs, operand))
        except TypeError as error:  # an argument that the rule does not know
            raise NotImplementedError from error
        return found if isinstance(found, list) else [found]

    def _narrowed(self, arg: Any, source: Any) -> Any:
        if isinstance(arg, float):
            return torch.tensor(arg, dtype=torch.float32, device="cpu").item()
        return arg.apply("single") if isinstance(arg, Array) and not source.shape else arg

    def _filling(self, value: Any, dtype: torch.dtype) -> Array:
        if isinstance(value, Slot):
            return _cast(self._array(value), value.dtype, dtype)
        return self._constants(torch.full((), _read(value, self.numbers), dtype=dtype, device="cpu"))

    def _scattered(self, step: Step, overload: str) -> Array:
        """A tensor, plus values that indices send to its places."""
        is_sum = overload == "scatter.reduce" and step.kwargs == {"reduce": "add"}
        if not is_sum and overload not in ("index_put.default", "index_add.default", "scatter_add.default"):
            raise NotImplementedError
        base = self._array(step.args[0])
        places = torch.arange(base.ids.size, device="cpu").reshape(base.ids.shape)
        if overload == "index_put.default":
            into = torch.ops.aten.index(places, _read(step.args[1], self.numbers))
            values = self._array(step.args[2])
        elif overload == "index_add.default":
            into = places.index_select(step.args[1], self.numbers(step.args[2]))
            values = self._array(step.args[3]) * step.kwargs.get("alpha", 1)
        else:  # the source may be larger than the index
            into = places.gather(step.args[1], self.numbers(step.args[2]))
            values = self._array(step.args[3])[tuple(map(slice, into.shape))]
        added = self.graph.reduce("sum", np.broadcast_to(values.ids, into.shape), into.numpy(), base.ids.size)
        return base + Array(self.graph, added.ids.reshape(base.ids.shape))

    def _called(self, step: Step) -> list[Array | None]:
        varying: list[Slot] = []

        def argument(slot: Slot) -> Operand | Tensor:
            if self.is_constant(slot) and slot not in step.writes:
                return self.numbers(slot)
            varying.append(slot)
            return Operand(len(varying) - 1)

        args, kwargs = _read(step.args, argument), _read(step.kwargs, argument)
        outputs = step.outputs if isinstance(step.outputs, list) else [step.outputs]
        kept = {
            place: form_of(slot)
            for place, slot in enumerate(outputs)
            if slot is not None and (slot in self._last_read or step.writes)
        }
        call = Call(step.op, args, kwargs, list(map(form_of, varying)), kept, [0] if step.writes else [])
        found = call.applied(*map(self._array, varying)).ids if call.size else np.zeros(0, dtype=np.int64)
        ends = np.cumsum([math.prod(form.scalars) for form in kept.values()], dtype=np.int64)
        parts = dict(zip(kept, np.split(found, ends), strict=False))
        return [
            Array(self.graph, parts[i]) if i in kept else None for i, x in enumerate(outputs) if x is not None
        ]


def _paired(step: Step, found: Any) -> list[tuple[Slot, Tensor]]:
    """A step's slots, with their values."""
    pairs = (
        zip(step.outputs, found, strict=True) if isinstance(step.outputs, list) else [(step.outputs, found)]
    )
    return [(slot, value) for slot, value in pairs if slot is not None]


def _cast(x: Array, source: torch.dtype, target: torch.dtype) -> Array:
    if target in (source, torch.float64) or source == torch.bool:
        return x
    if target in (torch.bool, torch.float32):
        return x.apply("ne", 0) if target == torch.bool else x.apply("single")
    if target != torch.int64:
        raise NotImplementedError
    return x.apply("trunc") if source.is_floating_point else x


def _computes_in_float32(step: Step, name: str) -> bool:
    if name not in COMPARISONS:
        return slots(step.outputs)[0].dtype == torch.float32
    floats = [slot for slot in step.reads if slot.dtype.is_floating_point]
    return {slot.dtype for slot in [slot for slot in floats if slot.shape] or floats} == {torch.float32}
