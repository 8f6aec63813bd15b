"""The state of one run of a program, under `vmap` or in a loop, and the way out of `vmap`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.corrected_samplers import corrected_samplers
from pyro_is.internals import is_batched, lifted_functions


@dataclass
class DrawContext:
    """The state of one run of a program.

    `one` is a batched scalar 1 under `vmap` and None in a loop. `failures` gathers a flag from each
    matrix factorisation: true for the draws in which it failed.
    """

    one: Tensor | None
    failures: list[Tensor] = field(default_factory=list)


_CONTEXT: ContextVar[DrawContext | None] = ContextVar("draw_context", default=None)


@contextmanager
def draw_context(one: Tensor | None) -> Iterator[DrawContext]:
    """Open the context of one run."""
    context = DrawContext(one)
    token = _CONTEXT.set(context)
    try:
        with lifted_functions(_elementwise), corrected_samplers():
            yield context
    finally:
        _CONTEXT.reset(token)


def current_draw() -> DrawContext | None:
    """The context of the run, if there is one."""
    return _CONTEXT.get()


def batched_one() -> Tensor | None:
    """The `one` of the run."""
    context = _CONTEXT.get()
    return None if context is None else context.one


def under_vmap() -> bool:
    """Whether this run stands for a batch of draws."""
    return batched_one() is not None


def factorisation_failed() -> Tensor | None:
    """Whether a matrix factorisation has failed in this draw; None if none can have."""
    context = _CONTEXT.get()
    return torch.stack(context.failures).any() if context and context.failures else None


def own_copy(tensor: Tensor) -> Tensor:
    """`tensor`, with separate storage for each draw."""
    one = batched_one()
    return tensor if one is None or is_batched(tensor) else tensor * one.to(tensor)


class OutsideVmap(torch.autograd.Function):
    """Calls a function on plain tensors whose first dimension is the draw."""

    @staticmethod
    def forward(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        return function(*(tensor[None] for tensor in tensors))[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Gradients flow through the plain operations in `vmap`, so there is nothing to save."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Any:
        plain = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[1:], strict=True)
        ]
        token = _CONTEXT.set(None)
        try:
            return function(*plain), 0
        finally:
            _CONTEXT.reset(token)


def _elementwise(sampler: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def lifted(*tensors: Tensor) -> Tensor:
        one = batched_one()
        if one is None:
            return sampler(*tensors)
        return OutsideVmap.apply(
            lambda _, *plain: sampler(*(tensor.contiguous() for tensor in plain)),
            one,
            *torch.broadcast_tensors(*tensors),
        )

    return lifted
