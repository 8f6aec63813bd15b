"""The results of many draws, which need not all have the same keys or shapes."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Columns(NamedTuple):
    """Results with the draw as first dimension; `present` has a mask for each key that some draws lack."""

    size: int
    values: dict[Any, Tensor]
    present: dict[Any, Tensor]


class Collector:
    """Joins up to `size` draws, holding one part at a time. Gaps and ragged ends are NaN (integers, 0)."""

    def __init__(self, size: int) -> None:
        self.size, self.count = size, 0
        self._values: dict[Any, Tensor] = {}
        self._present: dict[Any, Tensor] = {}

    def add(self, part: Columns) -> None:
        """A part counts only once it is copied in whole."""
        if part.size == self.size:
            self._values, self._present, self.count = part.values, part.present, part.size
            return
        values, rows = self._values, slice(self.count, self.count + part.size)
        for key, value in part.values.items():
            if key not in values:
                self._present[key] = torch.zeros(self.size, dtype=torch.bool, device=value.device)
                gap = math.nan if value.is_floating_point() else 0
                values[key] = value.new_full((self.size, *value.shape[1:]), gap)
            if values[key].shape[1:] != value.shape[1:]:
                values[key], value = _pad_alike(values[key], value)
            values[key] = values[key].to(torch.promote_types(values[key].dtype, value.dtype))
            values[key][rows] = value
            self._present[key][rows] = part.present.get(key, True)
        self.count += part.size

    def columns(self) -> Columns:
        """The draws so far."""
        values, present = self._values, self._present
        if self.count < self.size:
            values, present = (
                {key: x[: self.count].clone() for key, x in part.items()} for part in (values, present)
            )
        return Columns(self.count, values, {key: mask for key, mask in present.items() if not mask.all()})


def concatenate(parts: Iterable[Columns], size: int) -> Columns:
    """Join up to `size` draws."""
    collector = Collector(size)
    for part in parts:
        collector.add(part)
    return collector.columns()


def _pad_alike(*tensors: Tensor) -> list[Tensor]:
    ndim = max(tensor.dim() for tensor in tensors)
    aligned = [tensor[(...,) + (None,) * (ndim - tensor.dim())] for tensor in tensors]
    shape = [max(tensor.shape[dim] for tensor in aligned) for dim in range(1, ndim)]
    padded = []
    for tensor in aligned:
        widths = [w for dim in range(ndim - 1, 0, -1) for w in (0, shape[dim - 1] - tensor.shape[dim])]
        tensor = tensor if tensor.is_floating_point() else tensor.double()
        padded.append(torch.nn.functional.pad(tensor, widths, value=math.nan) if any(widths) else tensor)
    return padded
