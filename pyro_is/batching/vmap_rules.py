"""Rules that lift the limits which `torch.vmap` puts on ordinary model code."""

import linecache
import math
import sys
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.draw_context import current_draw, own_copy
from pyro_is.batching.sampling import RandomFills
from pyro_is.internals import STABLE_SHORTCUTS, is_batched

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
# `vmap` would run these draw by draw, but not their twins that make a new tensor.
_IN_PLACE = {
    *("scatter_", "scatter_reduce_", "index_copy_", "index_fill_", "clamp_", "clip_", "cumsum_", "cumprod_"),
    *("addcmul_", "addcdiv_", "lerp_", "tril_", "triu_"),
}
_GET_DATA = vars(Tensor.__base__)["data"].__get__


class VmapRules(RandomFills):
    """Rules for a whole program. They slow every operation, so they apply only where plain `vmap` fails.

    New float tensors are made one for each draw, so that `x = torch.zeros(n); x[t] = z` works;
    `torch.tensor([a, b])` stacks; an integer draw can index; a failed factorisation flags its own draw; a
    scalar draw behaves as a scalar; and Pyro's own assertions are left to the audit.
    """

    def __init__(self, own_copies: bool = True) -> None:
        super().__init__()
        self._own_copies = own_copies

    def _apply(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        context = current_draw()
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
        if name in _IN_PLACE and args and is_batched(args[0]):
            return args[0].copy_(getattr(args[0].clone(), name[:-1])(*args[1:], **kwargs))
        if name == "one_hot" and context.one is not None:
            classes = kwargs.get("num_classes", args[1] if len(args) > 1 else -1)
            if classes > 0:
                return (args[0][..., None] == torch.arange(classes, device=args[0].device)).long()
        if name in ("numpy", "__array__", "__float__", "item") or func == _GET_DATA:
            return args[0].detach() if name == "__get__" else func(args[0].detach(), *args[1:], **kwargs)
        if func is torch.special.log_ndtr and is_batched(args[0]):
            return _log_ndtr(args[0])
        if name == "squeeze" and args and not args[0].dim():
            return args[0]
        if name == "__bool__" and is_batched(args[0]) and (line := _wisharts_own_check()):
            if ".le(" in line:  # so few degrees of freedom that no such matrix has a factor
                context.failures.append(args[0])
            return False
        if name == "__bool__" and is_batched(args[0]) and (verdict := _pyros_own_check()) is not None:
            return verdict
        try:
            result = func(*args, **kwargs)
        except RuntimeError as error:
            if not any(words in str(error) for words in ("device", "Inference tensors")):
                raise
            result = func(*_mended(args), **kwargs)
        is_new = self._own_copies and name in _FACTORIES and result.is_floating_point()
        if is_new and name == "tensor" and _caller("torch.distributions.utils"):
            return result  # a distribution's parameter, to which nothing writes
        return own_copy(result) if is_new else result


def _log_ndtr(x: Tensor) -> Tensor:
    """The log of the normal distribution function, which `vmap` would take draw by draw."""
    near, far = x.double().clamp(min=-30) / math.sqrt(2), x.double().clamp(max=-30)
    z = far**-2
    tail = (
        (-z * (1 - z * (3 - z * (15 - z * (105 - 945 * z))))).log1p()
        - far**2 / 2
        - (-far * math.sqrt(2 * math.pi)).log()
    )
    body = torch.where(x > 0, (-near.clamp(min=0).erfc() / 2).log1p(), ((-near).erfc() / 2).log())
    return torch.where(x < -30, tail, body).to(x.dtype)


def _caller(module: str) -> Any:
    """The frame that called the present operation, if it is in this module."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("pyro_is.", "torch.utils.")):
        frame = frame.f_back
    return frame if frame and frame.f_globals.get("__name__") == module else None


def _wisharts_own_check() -> str | None:
    """The line in which a new Wishart checks its degrees of freedom, if that is the caller."""
    if (frame := _caller("torch.distributions.wishart")) and frame.f_code.co_name == "__init__":
        return linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    return None


def _pyros_own_check() -> bool | None:
    """The outcome that suits every draw, if Pyro itself asks for a warning, an assertion or a shortcut."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("pyro_is", "torch"):
        frame = frame.f_back
    if not frame or not frame.f_globals.get("__name__", "").startswith("pyro."):
        return None
    if frame.f_code.co_name in ("warn_if_nan", "warn_if_inf"):
        return False
    if frame.f_code.co_name in STABLE_SHORTCUTS:
        return True
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno).split()
    return line[1:2] != ["not"] if line[:1] == ["assert"] else None


def _mended(args: tuple[Any, ...]) -> list[Any]:
    """Operands that torch accepts: scalars on the others' device, and none made under `inference_mode`."""
    device = next((x.device for x in args if isinstance(x, Tensor) and not x.is_cpu), None)

    def mend(tensor: Tensor) -> Tensor:
        tensor = tensor.to(device) if device and not tensor.dim() else tensor
        return tensor.clone() if not is_batched(tensor) and tensor.is_inference() else tensor

    return [mend(x) if isinstance(x, Tensor) else x for x in args]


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
