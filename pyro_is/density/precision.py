"""Running a float32 program in float64."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _widen(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(_widen, item))
    return item.double() if isinstance(item, Tensor) and item.dtype == torch.float32 else item


class _Widen(TorchFunctionMode):
    """Widens float32 operands, wherever they come from: arguments, closures or modules."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__get__", "__set__", "__hash__", "size", "dim", "stride"):
            return func(*args, **(kwargs or {}))
        if args and (name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))):
            if name == "__setitem__" and isinstance(args[2], Tensor):
                args = (*args[:2], args[2].to(args[0].dtype))
            return func(*args, **(kwargs or {}))  # a widened copy would lose the write
        return _widen(func(*_widen(args), **{key: _widen(value) for key, value in (kwargs or {}).items()}))


@contextmanager
def in_float64() -> Iterator[None]:
    """Do all float32 arithmetic of a block in float64, leaving the user's tensors as they are."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with _Widen():
            yield
    finally:
        torch.set_default_dtype(previous)
