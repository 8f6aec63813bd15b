"""Tapes that take a guide's parameters as inputs, and so outlive a change of them."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_is.batching.batched import Batched
from pyro_is.batching.columns import Columns, concatenate
from pyro_is.batching.tracing.traced import Traced
from pyro_is.infer.fitting.parameters import gradients_of
from pyro_is.seeding import seeded

GRADIENT_TOLERANCE = 1e-2  # relative to a parameter's whole gradient; float32 rounding stays far below


class _Substitution(TorchFunctionMode):
    """Hands torch's functions a stand-in for each parameter."""

    def __init__(self, stand_ins: Mapping[int, Tensor]) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "__get__" and not isinstance(own := func(*args), Tensor):
            return own  # such as `requires_grad`, which `pyro.module` asks of the parameter itself
        return func(*self._swapped(args), **{key: self._swapped(x) for key, x in (kwargs or {}).items()})

    def _swapped(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._swapped, item))
        return self._stand_ins.get(id(item), item)


class Taped:
    """`Batched`, differentiable in the parameters, and from a tape once `record` has succeeded."""

    def __init__(
        self, function: Callable[[dict[str, Tensor]], Mapping[Any, Tensor]], label: str | None = None
    ) -> None:
        self.batched = Batched(function, label)
        self._traced: Traced | None = None
        self._parameters: list[Tensor] = []

    @property
    def is_taped(self) -> bool:
        return self._traced is not None

    def __call__(self, rows: Mapping[str, Tensor], size: int) -> Columns:
        if self._traced is None:
            return self.batched(rows, size)
        parts, step = [], self.batched.chunk_size or size
        for start in range(0, size, step):
            count, chunk = min(step, size - start), {k: x[start : start + step] for k, x in rows.items()}
            parts.append(Columns(count, self._traced(self._inputs(chunk), count), {}))
        return concatenate(parts, size)

    def record(self, rows: Mapping[str, Tensor], size: int, parameters: list[Tensor]) -> None:
        """Use a tape from now on, if its values and gradients are the function's at these rows."""
        self.batched.settle(rows, size)
        if not self.batched.traceable:
            return
        self._parameters, self.batched.guarded = parameters, True
        traced = Traced(self._substituted)
        with torch.no_grad():
            traced.trace(self._inputs(rows))
        if traced.tape and have_same_gradients(
            lambda: traced(self._inputs(rows), size), lambda: self.batched(rows, size).values, parameters
        ):
            self._traced = traced

    def _inputs(self, rows: Mapping[str, Tensor]) -> dict[Any, Tensor]:
        """A tape's inputs have a row for each draw. Of a parameter's, only the first is read."""
        return {index: parameter[None] for index, parameter in enumerate(self._parameters)} | dict(rows)

    def _substituted(self, inputs: Mapping[Any, Tensor], size: int) -> dict[Any, Tensor]:
        stand_ins = {id(parameter): inputs[index][0] for index, parameter in enumerate(self._parameters)}
        with _Substitution(stand_ins):
            return self.batched({key: x for key, x in inputs.items() if isinstance(key, str)}, size).values


def have_same_gradients(
    candidate: Callable[[], Mapping[Any, Tensor]],
    reference: Callable[[], Mapping[Any, Tensor]],
    parameters: list[Tensor],
) -> bool:
    """Whether two forms of a function agree in the gradient of a random sum of their results."""
    found = []
    for function in (reference, candidate):
        try:
            with seeded(0), torch.enable_grad():
                results = [x for x in function().values() if x.is_floating_point()]
                torch.manual_seed(1)
                terms = [(x * torch.rand(x.shape, device=x.device))[x.isfinite()].sum() for x in results]
                found.append(gradients_of(sum(terms, torch.zeros(())), parameters))
        except RuntimeError:  # an operation has no derivative
            return False
    floor = 1e-6 * max(float(gradient.norm()) for gradient in found[0].values())
    return all(
        (found[0][key] - found[1][key]).norm() <= GRADIENT_TOLERANCE * found[0][key].norm() + floor
        for key in parameters
    )
