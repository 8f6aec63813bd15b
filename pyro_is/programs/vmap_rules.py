"""What it takes for ordinary Pyro programs to run under `torch.vmap`.

`vmap` refuses to write a batched value into a tensor that all draws share, rejects some samplers,
and lets one failed factorisation abort every draw. The rules here lift those limits.
"""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

from pyro_is.programs.internals import CACHED_INVERSE, is_batched, lifted_functions
from pyro_is.programs.quasi import Uniforms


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
        with lifted_functions(_elementwise):
            yield context
    finally:
        _CONTEXT.reset(token)


_UNIFORMS: ContextVar[Uniforms | None] = ContextVar("uniforms", default=None)


@contextmanager
def quasi_random(uniforms: Uniforms | None) -> Iterator[None]:
    """Have `sample` take its random numbers from `uniforms`, where it can."""
    token = _UNIFORMS.set(uniforms)
    try:
        yield
    finally:
        _UNIFORMS.reset(token)


def _one() -> Tensor | None:
    context = _CONTEXT.get()
    return None if context is None else context.one


def under_vmap() -> bool:
    """Whether this run stands for a batch of draws."""
    return _one() is not None


def factorisation_failed() -> Tensor | None:
    """Whether a matrix factorisation has failed in this draw; None if none can have."""
    context = _CONTEXT.get()
    return torch.stack(context.failures).any() if context and context.failures else None


def _own_copy(tensor: Tensor) -> Tensor:
    """`tensor`, with separate storage for each draw."""
    one = _one()
    return tensor if one is None or is_batched(tensor) else tensor * one.to(tensor)


class _OutsideVmap(torch.autograd.Function):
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
        one = _one()
        if one is None:
            return sampler(*tensors)
        return _OutsideVmap.apply(
            lambda _, *plain: sampler(*(tensor.contiguous() for tensor in plain)),
            one,
            *torch.broadcast_tensors(*tensors),
        )

    return lifted


def _map_tensors(item: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution with `function` applied to each batched tensor in it."""
    if isinstance(item, Tensor):
        return function(item) if is_batched(item) else item
    if type(item) in (list, tuple):
        return type(item)(_map_tensors(part, function) for part in item)
    if isinstance(item, Distribution | Transform) and not isinstance(item, torch.nn.Module):
        clone = copy.copy(item)
        vars(clone).update(
            {k: _map_tensors(v, function) for k, v in vars(item).items() if k != CACHED_INVERSE}
        )
        return clone
    return item


def _sample_outside_vmap(distribution: Any, one: Tensor) -> Tensor:
    """For samplers that branch on values: all at once if the draws share the parameters, else in turn."""
    parameters: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        parameters.append(tensor)
        return tensor

    def sample_row(row: list[Tensor]) -> Tensor:
        return _sample(_map_tensors(distribution, lambda _: row.pop(0)))

    def sample_all(ones: Tensor, *plain: Tensor) -> Tensor:
        if not plain:
            return _sample(distribution, ones.shape)
        return torch.stack([sample_row(list(row)) for row in zip(*plain, strict=True)])

    _map_tensors(distribution, collect)
    return _OutsideVmap.apply(sample_all, one, *parameters)


def _sample(distribution: Any, shape: tuple[int, ...] = ()) -> Tensor:
    size = torch.Size(shape)
    return distribution.rsample(size) if distribution.has_rsample else distribution.sample(size)


def sample(distribution: Any) -> Tensor:
    """One value for each draw, reparameterised where the distribution allows it."""
    one = _one()
    if one is None and _UNIFORMS.get() is None:
        return _sample(distribution)
    try:
        with _RandomFills(_UNIFORMS.get()):
            return _sample(distribution)
    except NotImplementedError:
        raise
    except RuntimeError:
        if one is None:
            raise
        return _sample_outside_vmap(distribution, one)


_FILLS = {"normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_", "bernoulli_"}


class _RandomFills(TorchFunctionMode):
    """Redirects an in-place random fill of a shared tensor, and its later uses, to a batched one."""

    def __init__(self, uniforms: Uniforms | None = None) -> None:
        super().__init__()
        self._uniforms = uniforms
        self._replaced: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._replaced:
            args = self._redirect(args)
            kwargs = {key: self._redirect(value) for key, value in kwargs.items()}
        name = getattr(func, "__name__", "")
        if self._uniforms and self._uniforms.can_replace(name, args, kwargs):
            like = args[0] if name in _FILLS else func(*args, **kwargs)
            if (found := self._uniforms.replacement(name, args, like)) is not None:
                if name in _FILLS:
                    self._replaced[id(like)] = (like, found)
                return found
        if name in _FILLS and args and (own := _own_copy(args[0])) is not args[0]:
            self._replaced[id(args[0])] = (args[0], own)
            args = (own, *args[1:])
            if name == "normal_" and len(args) == 1 and not kwargs and own.dtype == torch.float64:
                # Twice as fast as torch's float64 sampler, which makes no use of vector instructions.
                return own.uniform_(2**-53 - 1, 1).erfinv_().mul_(math.sqrt(2))
        elif name == "clamp_" and len(args) == 1 and kwargs.keys() == {"min"}:
            return args[0].clamp_min_(kwargs["min"])  # as in Gamma; vmap would run clamp_ draw by draw
        elif name == "new" and len(args) == 2 and isinstance(args[1], torch.Size):
            return args[0].new_empty(args[1])
        return self._apply(func, name, args, kwargs)

    def _redirect(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._redirect, item))
        return self._replaced[id(item)][1] if id(item) in self._replaced else item

    def _apply(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        return func(*args, **kwargs)


_FACTORIES = {"clone", "eye", "tensor"} | {
    pattern.format(kind)
    for kind in ("zeros", "ones", "empty", "full")
    for pattern in ("{}", "{}_like", "new_{}")
}
_FACTORISATIONS = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
}
_NEED_FINITE = {
    "linalg_eigh",
    "linalg_eigvalsh",
    "linalg_svd",
    "linalg_svdvals",
    "linalg_matrix_exp",
    "matrix_exp",
}


class Lenient(_RandomFills):
    """Rules for a whole program. They slow every operation, so they apply only where plain `vmap` fails.

    New float tensors are made one for each draw, so that `x = torch.zeros(n); x[t] = z` works;
    `torch.tensor([a, b])` stacks; an integer draw can index; a failed factorisation flags its own draw.
    """

    def __init__(self, own_copies: bool = True) -> None:
        super().__init__()
        self._own_copies = own_copies

    def _apply(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        context = _CONTEXT.get()
        if context is None:
            return func(*args, **kwargs)
        if func in _FACTORISATIONS:
            result, info = _FACTORISATIONS[func](*args, **kwargs)
            context.failures.append((info != 0).any())
            return torch.where(context.failures[-1], math.nan, result)
        if name in _NEED_FINITE and args:
            context.failures.append(~args[0].isfinite().all())
            return func(args[0].nan_to_num(0.0, 0.0, 0.0), *args[1:], **kwargs)
        if name in ("tensor", "as_tensor") and args and _holds_tensor(args[0]):
            return _stack(args[0]).to(dtype=kwargs.get("dtype"), device=kwargs.get("device"))
        if name == "__getitem__" and context.one is not None:
            return _index(*args)
        if name == "__setitem__" and _fills_by_mask(*args):
            tensor, mask, value = args
            tensor.masked_fill_(mask[(...,) + (None,) * (tensor.dim() - mask.dim())], value)
            return None
        if name == "one_hot" and context.one is not None:
            classes = kwargs.get("num_classes", args[1] if len(args) > 1 else -1)
            if classes > 0:
                return (args[0][..., None] == torch.arange(classes, device=args[0].device)).long()
        result = func(*args, **kwargs)
        is_new = self._own_copies and name in _FACTORIES and result.is_floating_point()
        return _own_copy(result) if is_new else result


def _fills_by_mask(tensor: Tensor, index: Any, value: Any) -> bool:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and is_batched(index)
    return is_mask and isinstance(value, int | float)


def _holds_tensor(item: Any) -> bool:
    return isinstance(item, list | tuple) and any(isinstance(x, Tensor) or _holds_tensor(x) for x in item)


def _stack(item: Any) -> Tensor:
    if isinstance(item, list | tuple):
        return torch.stack([_stack(part) for part in item])
    return item.reshape(()) if isinstance(item, Tensor) else torch.tensor(item)


def _index(tensor: Tensor, index: Any) -> Tensor:
    """`tensor[index]`, where parts of the index may be scalars that differ between draws."""
    parts = list(index) if isinstance(index, tuple) else [index]

    def width(part: Any) -> int:
        if isinstance(part, Tensor) and part.dtype == torch.bool:
            return part.dim()
        return 0 if part is None or part is Ellipsis else 1

    for position in reversed(range(len(parts))):
        part = parts[position]
        if isinstance(part, Tensor) and is_batched(part) and part.dim() == 0 and part.dtype != torch.bool:
            if any(earlier is Ellipsis for earlier in parts[:position]):
                dim = tensor.dim() - sum(map(width, parts[position:]))
            else:
                dim = sum(map(width, parts[:position]))
            tensor = tensor.movedim(dim, 0)[part[None]][0]
            del parts[position]
    return tensor[tuple(parts)] if isinstance(index, tuple) or not parts else tensor[index]
