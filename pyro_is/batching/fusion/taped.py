"""A kernel in place of a tape, for any function of a point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.fusion.graph import Array, Graph, Unfusable
from pyro_is.batching.fusion.kernels import Kernel
from pyro_is.batching.fusion.lowering import form_of, lower
from pyro_is.batching.tracing.tape import Tape
from pyro_is.batching.tracing.traced import CHECKED_DRAWS, Traced, agree, collector_paused, spread

WORTH_A_KERNEL = 1e8  # elements that a tape would write, in about the time that making a kernel takes


class TapeKernel:
    """Gives what the tape does, and computes values that are the same only once. Raises `Unfusable`."""

    def __init__(self, tape: Tape, dim: int) -> None:
        graph = Graph()
        point = graph.input(dim)
        found = {
            key: np.unique(x.ids, return_inverse=True) for key, x in lower(tape, graph, {"": point}).items()
        }
        self.kernel = Kernel([point], [Array(graph, distinct) for distinct, _ in found.values()])
        self._outputs = {
            key: (torch.from_numpy(places), form_of(tape.outputs[key])) for key, (_, places) in found.items()
        }

    @staticmethod
    @collector_paused()
    def of(traced: Traced, points: Tensor) -> "TapeKernel | None":
        """None unless it runs in C, and agrees with the tape at some of these points."""
        if traced.tape is None or not points.shape[1] or not points.is_cpu:
            return None
        try:
            found = TapeKernel(traced.tape, points.shape[1])
        except (Unfusable, MemoryError):
            return None
        if found.kernel.calls or not found.kernel.build(or_interpret=False):
            return None
        return found if agree(found, traced, spread({"": points}, CHECKED_DRAWS), CHECKED_DRAWS) else None

    def __call__(self, rows: Mapping[Any, Tensor], size: int) -> dict[Any, Tensor]:
        found = {}
        for (key, (places, form)), distinct in zip(self._outputs.items(), self.kernel(rows[""]), strict=True):
            values = distinct.T.contiguous().index_select(0, places).T
            found[key] = values.to(form.dtype).reshape(size, *form.shape[1:])
        return found
