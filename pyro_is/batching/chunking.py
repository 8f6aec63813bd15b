"""How many draws go in one batch."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_is.internals import is_batched

CACHE_ELEMENTS = 2**19  # of a chunk's largest tensor: 4 MB in float64, about a last-level cache
AMORTISING_CHUNK = 512  # draws over which Pyro's handlers cost less than leaving the cache does
MOST_ELEMENTS = 2**21
LARGEST_CHUNK = 65_536


def chunk_size_for(width: int) -> int:
    """The chunk size for a program whose largest tensor has `width` elements for each draw."""
    cached = min(LARGEST_CHUNK, CACHE_ELEMENTS // width)
    return max(1, cached, min(AMORTISING_CHUNK, MOST_ELEMENTS // width))


def compact(tensor: Tensor, event_dim: int = 0) -> Tensor:
    """Undo `expand` on the batch dimensions: the result broadcasts back to `tensor`."""
    for dim, stride in enumerate(tensor.stride()[: tensor.dim() - event_dim]):
        if stride == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


class SizeMeter(TorchFunctionMode):
    """Finds the number of elements, for one draw, of the largest intermediate tensor."""

    largest = 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.numel() > self.largest and is_batched(result):
            self.largest = max(self.largest, compact(result).numel())
        return result
