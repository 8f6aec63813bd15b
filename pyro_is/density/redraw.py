"""Drawing the discrete latents that a density sums out, given its continuous ones."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.chunking import chunk_size_for
from pyro_is.batching.fusion.taped import WORTH_A_KERNEL, TapeKernel
from pyro_is.batching.tracing.traced import Traced
from pyro_is.density.enumeration import Summing


class Redraw:
    """Draws from each label's distribution given later ones, which `tables` of the model's parts imply.

    A kernel computes those distributions where that pays, once for all the items that have the same data.
    """

    def __init__(self, discrete: Summing, tables: Callable[[Tensor], Tensor], compile: bool | str) -> None:
        self.discrete, self.tables, self.compile = discrete, tables, compile
        self._traced = Traced(self._conditionals)
        self._kernel: TapeKernel | None = None

    def expect(self, points: Tensor, work: float) -> None:
        """Make the kernel, if the tables have a tape that would do so much `work`."""
        if self.compile and work >= WORTH_A_KERNEL and not self._traced.tried:
            self._traced.trace({"": points})
            self._kernel = TapeKernel.of(self._traced, points)

    def __call__(self, points: Tensor, chunk_size: int) -> tuple[dict[str, Tensor], Tensor]:
        """The discrete sites at each point, and the log density of both.

        The tables are made for `chunk_size` points at a time. Neither that nor a kernel changes the draws.
        """
        conditionals = self._kernel or self._conditionals
        values, log_probs = [], []
        for block in points.split(chunk_size_for(sum(x.numel() for x in self.discrete.table.values()))):
            chunks = [block] if self._kernel else block.split(chunk_size)
            found = joined([conditionals({"": chunk}, len(chunk)) for chunk in chunks])
            picks, log_prob = self.discrete.draw(found["probs"])
            values.append(self.discrete.values(picks))
            log_probs.append(found["value"] + log_prob)
        return joined(values), torch.cat(log_probs)

    def _conditionals(self, rows: Mapping[Any, Tensor], size: int) -> dict[str, Tensor]:
        value, probs = self.discrete.conditionals(self.tables(rows[""]))
        return {"value": value, "probs": probs}


def joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The results of several chunks as one."""
    return parts[0] if len(parts) == 1 else {key: torch.cat([x[key] for x in parts]) for key in parts[0]}
