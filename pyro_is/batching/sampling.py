"""Drawing from any distribution under `torch.vmap`, which refuses in-place fills and some samplers."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

from pyro_is.batching.draw_context import OutsideVmap, batched_one, own_copy
from pyro_is.batching.sobol import Uniforms
from pyro_is.internals import CACHED_INVERSE, is_batched

_UNIFORMS: ContextVar[Uniforms | None] = ContextVar("uniforms", default=None)


@contextmanager
def quasi_random(uniforms: Uniforms | None) -> Iterator[None]:
    """Have `sample` take its random numbers from `uniforms`, where it can."""
    token = _UNIFORMS.set(uniforms)
    try:
        yield
    finally:
        _UNIFORMS.reset(token)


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
        if not isinstance(distribution, Distribution):  # its parameters cannot be found, to go row by row
            raise RuntimeError(f"{type(distribution).__name__}.sample cannot be batched")
        if not plain:
            return _sample(distribution, ones.shape)
        return torch.stack([sample_row(list(row)) for row in zip(*plain, strict=True)])

    _map_tensors(distribution, collect)
    return OutsideVmap.apply(sample_all, one, *parameters)


def _sample(distribution: Any, shape: tuple[int, ...] = ()) -> Tensor:
    sampler = distribution.rsample if distribution.has_rsample else distribution.sample
    return sampler(torch.Size(shape)) if shape or isinstance(distribution, Distribution) else sampler()


def sample(distribution: Any) -> Tensor:
    """One value for each draw, reparameterised where the distribution allows it."""
    one = batched_one()
    if one is None and _UNIFORMS.get() is None:
        return _sample(distribution)
    try:
        with RandomFills(_UNIFORMS.get()):
            return _sample(distribution)
    except NotImplementedError:
        raise
    except RuntimeError:
        if one is None:
            raise
        return _sample_outside_vmap(distribution, one)


_FILLS = {"normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_", "bernoulli_"}


class RandomFills(TorchFunctionMode):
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
        if name in _FILLS and args and (own := own_copy(args[0])) is not args[0]:
            self._replaced[id(args[0])] = (args[0], own)
            args = (own, *args[1:])
            if name == "normal_" and len(args) == 1 and not kwargs and own.dtype == torch.float64:
                # Twice as fast as torch's float64 sampler, which makes no use of vector instructions.
                return own.uniform_(2**-53 - 1, 1).erfinv_().mul_(math.sqrt(2))
        elif name == "clamp_" and len(args) == 1 and kwargs.keys() == {"min"}:
            return args[0].clamp_min_(kwargs["min"])  # as in Gamma; vmap would run clamp_ draw by draw
        elif name == "binomial":  # vmap's own rule resizes an output when only one argument is batched
            args = tuple(own_copy(x) if isinstance(x, Tensor) else x for x in args)
        elif name == "new" and len(args) == 2 and isinstance(args[1], torch.Size):
            return args[0].new_empty(args[1])
        return self._apply(func, name, args, kwargs)

    def _redirect(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._redirect, item))
        return self._replaced[id(item)][1] if id(item) in self._replaced else item

    def _apply(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        return func(*args, **kwargs)
