"""From a tape to a graph, by running the tape for one draw on tensors of ids.

An operation that only moves data runs on the ids as it is, so views and writes in place keep their meaning.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.graph import Array, Graph, Unfusable
from pyro_is.batching.fusion.operations import RULES, matmul
from pyro_is.batching.tracing.rewrites import RESHAPES, name_of
from pyro_is.batching.tracing.tape import Linear, Slot, Step, Tape, slots
from pyro_is.internals import CAST

# The places of the arguments that each of these moves; its other tensors are indices.
_MOVES = dict.fromkeys(
    (
        *("alias", "detach", "clone", "expand", "permute", "transpose", "t", "select", "slice", "index"),
        *("index_select", "gather", "flip", "roll", "repeat", "unbind", "split", "split_with_sizes"),
        *("diagonal", "diag_embed", "tril", "triu", "unfold", "cat", "stack"),
    ),
    (0,),
) | {
    "copy": (0, 1),
    "index_put": (0, 2),
    "scatter": (0, 3),
    "select_scatter": (0, 1),
    "slice_scatter": (0, 1),
}
_SHAPE_ONLY = {
    "zeros_like",
    "ones_like",
    "empty_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_empty",
    "new_full",
}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm"}


def lower(tape: Tape, graph: Graph, inputs: Mapping[Any, Array]) -> dict[Any, Array]:
    """The tape's outputs for one draw, as flat arrays. Raises `Unfusable`."""
    lowering = _Lowering(graph)
    for key, slot in tape.inputs.items():
        lowering.set(slot, inputs[key])
    for step in tape.steps:
        checkpoint()
        if step.is_random or any(slot.dtype == torch.float32 and slot.width > 1 for slot in step.writes):
            raise Unfusable("it draws random numbers, or rounds to float32")
        try:
            lowering.run(step)
        except (TypeError, ValueError, RuntimeError, LookupError, AttributeError) as error:
            raise Unfusable(f"it uses {name_of(step)} in a way that has no fused form") from error
    return {key: Array(graph, lowering.ids(slot).numpy().ravel()) for key, slot in tape.outputs.items()}


def _shape(slot: Slot) -> list[int]:
    return [size.slope + size.offset if isinstance(size, Linear) else size for size in slot.shape]


class _Lowering:
    """A slot is held as `numbers` if it is the same in every draw and never written to, else as ids."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._ids: dict[Slot, Tensor] = {}
        self._numbers: dict[Slot, Tensor] = {}

    def ids(self, slot: Slot) -> Tensor:
        if slot not in self._ids:
            self._ids[slot] = torch.from_numpy(
                self.graph.array(self.numbers(slot).double().numpy()).ids.copy()
            )
        return self._ids[slot]

    def numbers(self, slot: Slot) -> Tensor:
        if slot.constant is not None or slot in self._numbers:
            return self._numbers[slot] if slot.constant is None else slot.constant
        if not self.is_constant(slot):
            raise Unfusable("an index depends on a latent")
        return torch.from_numpy(self.graph.values(self._ids[slot].numpy())).to(slot.dtype)

    def is_constant(self, slot: Slot) -> bool:
        return slot.constant is not None or slot in self._numbers or bool((self._ids[slot] <= 0).all())

    def set(self, slot: Slot, value: Array) -> None:
        self._ids[slot] = torch.from_numpy(value.ids.copy()).reshape(_shape(slot))

    def run(self, step: Step) -> None:
        name = name_of(step)
        name, in_place = name.removesuffix("_"), bool(step.writes)
        if step.outputs is None:
            return
        is_held = any(slot.memory.written for slot in step.reads) and (name in _MOVES or name in RESHAPES)
        if name in _SHAPE_ONLY or (not in_place and not is_held and all(map(self.is_constant, step.reads))):
            self._compute(step, name)
        elif name == "as_rows":
            self.set(step.outputs, self._array(step.args[0]))
        elif name in RESHAPES:
            self._ids[step.outputs] = self.ids(step.args[0]).reshape(_shape(step.outputs))
        elif name in _MOVES and not (name == "index_put" and step.args[3:] == (True,)):
            args = [
                self._read(arg, self.ids if i in _MOVES[name] else self.numbers)
                for i, arg in enumerate(step.args)
            ]
            if not all(isinstance(args[place], Tensor | list) for place in _MOVES[name]):
                raise Unfusable(f"it uses {name} with a number")
            found = step.op(*args, **step.kwargs)
            self._ids.update(zip(*_paired(step.outputs, found), strict=True))
        else:
            found = self._arithmetic(step, name)
            if in_place:
                target = self._ids[step.outputs] = self.ids(step.args[0])
                target.copy_(torch.from_numpy(found.ids.copy()))
            else:
                for slot, value in zip(*_paired(step.outputs, found), strict=True):
                    self.set(slot, value)

    def _read(self, item: Any, tensor: Any) -> Any:
        if isinstance(item, Slot):
            return tensor(item)
        if isinstance(item, tuple):
            return [self._read(part, tensor) for part in item]
        return item.slope + item.offset if isinstance(item, Linear) else item

    def _compute(self, step: Step, name: str) -> None:
        def numbers(slot: Slot) -> Tensor:
            return torch.zeros(_shape(slot), dtype=slot.dtype) if name in _SHAPE_ONLY else self.numbers(slot)

        kwargs = {key: self._read(value, numbers) for key, value in step.kwargs.items()}
        found = step.op(*self._read(step.args, numbers), **kwargs)
        for slot, value in zip(*_paired(step.outputs, found), strict=True):
            value = value.zero_() if "empty" in name else value
            if slot.memory.written:
                self.set(slot, self.graph.array(value.double().numpy()))
            else:
                self._numbers[slot] = value

    def _array(self, slot: Slot) -> Array:
        return Array(self.graph, self.ids(slot).numpy().copy())

    def _arithmetic(self, step: Step, name: str) -> Any:
        """Integers are held as floats, so only what makes floats or truth values of them is allowed."""
        first, dtype = step.args[0], slots(step.outputs)[0].dtype
        if name in _PRODUCTS:
            return self._product(step, name)
        if name in ("index_put", "index_add", "scatter_add"):
            return self._accumulated(step, name)
        args = self._read(step.args, self._array)
        if name in ("fill", "zero"):
            return self.graph.array(args[1] if name == "fill" else 0)
        if name == "constant_pad_nd":
            padded = step.op(self.ids(first), args[1], int(self.graph.array(args[2] if args[2:] else 0).ids))
            return Array(self.graph, padded.numpy())
        if name == CAST and (dtype == torch.float64 or not first.dtype.is_floating_point):
            return args[0].apply("ne", 0) if dtype == torch.bool else args[0]
        is_truth = dtype == torch.bool
        if name not in RULES or (name.startswith("bitwise") and not is_truth) or (name == "add" and is_truth):
            raise Unfusable(f"it uses {name}")
        return RULES[name](*args, **{key: self._read(x, self._array) for key, x in step.kwargs.items()})

    def _product(self, step: Step, name: str) -> Array:
        left, right = (
            self.numbers(slot).double().numpy() if self.is_constant(slot) else self._array(slot)
            for slot in step.args[-2:]
        )
        product = matmul(
            left[None] if name == "dot" else left, right[:, None] if name in ("mv", "dot") else right
        )
        if name != "addmm":
            return product
        return self._array(step.args[0]) * step.kwargs.get("beta", 1) + product * step.kwargs.get("alpha", 1)

    def _accumulated(self, step: Step, name: str) -> Array:
        """A tensor, plus values that indices send to its places."""
        base = self._array(step.args[0])
        places = torch.arange(base.ids.size).reshape(base.ids.shape)
        if name == "index_put":
            into, values = torch.ops.aten.index(places, self._read(step.args[1], self.numbers)), step.args[2]
        else:
            take = torch.index_select if name == "index_add" else torch.gather
            into, values = take(places, step.args[1], self.numbers(step.args[2])), step.args[3]
        source = np.broadcast_to((self._array(values) * step.kwargs.get("alpha", 1)).ids, into.shape)
        added = self.graph.reduce("sum", source, into.numpy(), base.ids.size)
        return base + Array(self.graph, added.ids.reshape(base.ids.shape))


def _paired(outputs: Any, found: Any) -> tuple[list[Slot], list[Any]]:
    """A step's slots, and their values."""
    pairs = zip(outputs, found, strict=True) if isinstance(outputs, list) else [(outputs, found)]
    kept = [(slot, value) for slot, value in pairs if slot is not None and value is not None]
    return [slot for slot, _ in kept], [value for _, value in kept]
