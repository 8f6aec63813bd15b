"""Running a float32 program in float64."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NO_ARITHMETIC = {"__get__", "__set__", "__hash__", "size", "dim", "stride", "numel", "is_floating_point"}


def _cast(item: Any, source: torch.dtype = torch.float32, dtype: torch.dtype = torch.float64) -> Any:
    if type(item) in (list, tuple):
        return type(item)([_cast(part, source, dtype) for part in item])
    return item.to(dtype) if isinstance(item, Tensor) and item.dtype == source else item


def _holds_float64(item: Any) -> bool:
    if type(item) in (list, tuple):
        return any(map(_holds_float64, item))
    return isinstance(item, Tensor) and item.dtype == torch.float64


class _Widen(TorchFunctionMode):
    """Widens float32 operands, wherever they come from: arguments, closures or modules."""

    def __init__(self, everything: bool) -> None:
        super().__init__()
        self._everything = everything

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _NO_ARITHMETIC:
            return func(*args, **kwargs)
        if args and (name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))):
            if isinstance(args[0], Tensor):  # a widened copy would lose the write, so the rest follow it
                dtype = args[0].dtype
                other = torch.float32 if dtype == torch.float64 else torch.float64
                if args[0].is_floating_point() or name == "__setitem__":
                    args = _cast(args, other, dtype)
            return func(*args, **kwargs)
        if not self._everything and not _holds_float64((*args, *kwargs.values())):
            return func(*args, **kwargs)
        return _cast(func(*_cast(args), **{key: _cast(value) for key, value in kwargs.items()}))


@contextmanager
def in_float64(everything: bool = True) -> Iterator[None]:
    """Do the float32 arithmetic of a block in float64, leaving the user's tensors as they are.

    With `everything=False`, only operations that have a float64 operand are widened. What a model computes
    from its float32 data alone is then exactly what Pyro computes.
    """
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64 if everything else previous)
    try:
        with _Widen(everything):
            yield
    finally:
        torch.set_default_dtype(previous)
