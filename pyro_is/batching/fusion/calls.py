"""Operations without a kernel, as nodes that torch runs on all draws at once between two stages of C."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.graph import Array
from pyro_is.batching.fusion.ids import Ids
from pyro_is.batching.fusion.routines import Routine

ELEMENT_WORK = 50  # multiplications, for each element that goes to torch or comes back
CALL_WORK = 1e5  # the fixed cost of a call, in nanoseconds
# Operations that work along one axis: the place of that argument, and its default.
_ALONG = {
    **dict.fromkeys(("sort", "mode"), (1, -1)),
    **dict.fromkeys(("topk", "kthvalue"), (2, -1)),
    **dict.fromkeys(("max", "min", "argmax", "argmin", "median", "cummax", "cummin"), (1, None)),
}
_ON_MATRICES = {
    *("_linalg_solve_ex", "linalg_inv_ex", "_linalg_det", "_linalg_slogdet", "_linalg_eigh", "_linalg_svd"),
    *("linalg_matrix_exp", "linalg_qr", "linalg_lu_factor_ex"),
}
_LOOKUPS = {"searchsorted": 1, "bucketize": 0, "gather": 2}  # the argument that is read element by element


@dataclass(frozen=True)
class Operand:
    """The place of a tensor that differs between draws, among a call's arguments."""

    index: int


class Form(NamedTuple):
    """Of a tensor, for one draw. A complex number is two scalars."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def scalars(self) -> tuple[int, ...]:
        return (*self.shape, 2) if self.dtype.is_complex else self.shape

    def tensor(self, values: Tensor, *leading: int) -> Tensor:
        """From float64 scalars."""
        values = values.reshape((*leading, *self.scalars))
        return (torch.view_as_complex(values.contiguous()) if self.dtype.is_complex else values).to(
            self.dtype
        )


def as_scalars(tensor: Tensor) -> Tensor:
    """The inverse of `Form.tensor`."""
    return (
        torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor.resolve_neg()
    ).double()


@cache
def _operation(name: str) -> Any:
    """Calls keep only its name, since an operation cannot be pickled."""
    namespace, packet, overload = name.split(".")
    return getattr(getattr(getattr(torch.ops, namespace), packet), overload)


class Call(Routine):
    """`op(*args, **kwargs)` for one draw, with `Operand`s in place of the tensors of these `operands`.

    The result has the outputs at the places in `results`, one after another. The operation writes only to
    copies, of the operands in `written`.
    """

    overhead = CALL_WORK

    def __init__(
        self,
        op: Any,
        args: list[Any],
        kwargs: dict[str, Any],
        operands: list[Form],
        results: dict[int, Form],
        written: Sequence[int] = (),
    ) -> None:
        self._op, self._args, self._kwargs, self._written = str(op), args, kwargs, written
        self.name, self.operands, self.results = self._op.split(".")[1], operands, results
        self._is_pointwise = torch.Tag.pointwise in op.tags
        self.size = sum(math.prod(form.scalars) for form in results.values())
        self.work = ELEMENT_WORK * (self.size + sum(math.prod(form.scalars) for form in operands))

    def applied(self, *operands: Array) -> Array:
        return _node(self, operands)

    def __call__(self, *operands: Tensor) -> Tensor:
        return _sparing_wild_draws(self.evaluated, operands, self.size)

    def evaluated(self, *operands: Tensor) -> Tensor:
        size, pairs = len(operands[0]), zip(self.operands, operands, strict=True)
        if size == 1:
            found = [x[None] for x in self._outputs(*(form.tensor(x) for form, x in pairs))]
        elif self._is_pointwise:
            rank = len(next(iter(self.results.values())).shape)
            found = self._outputs(
                *(form.tensor(x, size, *[1] * (rank - len(form.shape))) for form, x in pairs)
            )
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                found = torch.vmap(self._outputs)(*(form.tensor(x, size) for form, x in pairs))
        parts = [as_scalars(x).reshape(size, -1) for x in found]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _outputs(self, *operands: Tensor) -> list[Tensor]:
        def filled(item: Any) -> Any:
            if isinstance(item, Operand):
                return operands[item.index].clone() if item.index in self._written else operands[item.index]
            return list(map(filled, item)) if isinstance(item, list) else item

        found = _operation(self._op)(
            *filled(self._args), **{key: filled(x) for key, x in self._kwargs.items()}
        )
        return [found] if isinstance(found, Tensor) else [found[place] for place in self.results]

    def pulled_back(
        self, adjoint: Array, result: Array, operands: list[Array], places: list[int]
    ) -> list[Array | None]:
        smooth = [place for place in places if _is_smooth(self.operands[place])]
        if not smooth or not any(map(_is_smooth, self.results.values())):
            return [None] * len(places)
        found = Pullback(self, smooth).applied(*operands, adjoint).ids
        parts = np.split(found, np.cumsum([operands[place].ids.size for place in smooth])[:-1])
        return [Array(adjoint.graph, parts[smooth.index(p)]) if p in smooth else None for p in places]

    def groups(self) -> list[tuple[Ids, Ids]] | None:
        if any(form.dtype.is_complex for form in [*self.operands, *self.results.values()]):
            return None
        return [self._grouped(index, form.shape) for index, form in enumerate(self.operands)]

    def _grouped(self, index: int, shape: tuple[int, ...]) -> tuple[Ids, Ids]:
        """All of an operand is one group, unless the operation is known to keep its parts apart."""
        results = [form.shape for form in self.results.values()]
        if self._is_read_by_element(Operand(index)):
            groups = np.arange(math.prod(shape)).reshape(shape)
            return groups.ravel(), np.concatenate([np.broadcast_to(groups, x).ravel() for x in results])
        before = after = 1  # the independent elements on each side of the axes that the operation mixes
        if self.name in _ALONG and len(self.operands) == 1 and shape:
            place, default = _ALONG[self.name]
            if type(dim := self._kwargs.get("dim", [*self._args, default, default][place])) is int:
                before, after = math.prod(shape[: dim % len(shape)]), math.prod(shape[dim % len(shape) + 1 :])
        elif self.name in _ON_MATRICES and isinstance(self._args[0], Operand):
            square = self.operands[self._args[0].index].shape
            stack = square[:-2]
            is_stack = len(shape) == len(square) or shape == square[:-1]  # of matrices, or of vectors
            is_aligned = all(x[: len(stack)] == stack and len(x) <= len(square) for x in [shape, *results])
            if is_stack and is_aligned:
                before = math.prod(stack)
        groups = np.arange(before * after).reshape(before, 1, after)
        spread = [np.repeat(groups, math.prod(x) // groups.size, 1).ravel() for x in [shape, *results]]
        return spread[0], np.concatenate(spread[1:])

    def _is_read_by_element(self, operand: Operand) -> bool:
        if self.name == "index":
            table, indices = self._args
            rank = len(self.operands[table.index].shape if isinstance(table, Operand) else table.shape)
            is_whole = len(indices) == rank and all(x is not None for x in indices)
            return is_whole and any(isinstance(x, Operand) and x == operand for x in indices)
        if self.name in _LOOKUPS:
            read = self._args[_LOOKUPS[self.name]]
            return isinstance(read, Operand) and read == operand
        return self._is_pointwise


class Pullback(Routine):
    """The adjoints of a call's operands at some `places`, from its operands and its own adjoint."""

    overhead = 2 * CALL_WORK

    def __init__(self, call: Call, places: list[int]) -> None:
        self.call, self.places, self.name, self.work = call, places, call.name, 3 * call.work
        self.size = sum(math.prod(call.operands[place].scalars) for place in places)

    def applied(self, *operands: Array) -> Array:
        return _node(self, operands)

    def __call__(self, *operands: Tensor) -> Tensor:
        return _sparing_wild_draws(self._evaluated, operands, self.size)

    def _evaluated(self, *operands: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            *inputs, adjoint = (x.detach().clone() for x in operands)
            varied = [inputs[place].requires_grad_() for place in self.places]
            result = self.call.evaluated(*inputs)
            slopes = partial(torch.autograd.grad, allow_unused=True, materialize_grads=True)
            try:
                if result.requires_grad:  # and so, in torch 2.9, do the zeros of an unused input
                    return torch.cat(slopes(result, varied, adjoint), 1).detach()
            except RuntimeError as error:  # a model can be sound, and still not differentiable by autograd
                if "not implemented" not in str(error):
                    raise
        return adjoint.new_zeros(len(adjoint), self.size)


def _is_smooth(form: Form) -> bool:
    return form.dtype.is_floating_point or form.dtype.is_complex


def _node(routine: Routine, operands: Sequence[Array]) -> Array:
    graph = operands[0].graph
    return Array(
        graph, graph.add_node("call", tuple(x.ids.ravel() for x in operands), routine.size, routine).ids
    )


def _sparing_wild_draws(function: Callable[..., Tensor], operands: Sequence[Tensor], width: int) -> Tensor:
    """Halves a batch that fails. A draw that fails alone raises, or gives NaN if it is not finite."""
    try:
        return function(*operands)
    except (RuntimeError, IndexError):
        checkpoint()
        if len(operands[0]) > 1:
            halves = zip(*(x.chunk(2) for x in operands), strict=True)
            return torch.cat([_sparing_wild_draws(function, half, width) for half in halves])
        if all(x.isfinite().all() for x in operands):
            raise
        return operands[0].new_full((1, width), math.nan)
