"""The variance of a sum over draws that are not all independent and alike."""

from typing import NamedTuple

import torch
from torch import Tensor


class Design(NamedTuple):
    """Consecutive groups of draws, of these `sizes`.

    They are strata, each from its own proposal, or else independent `replicates` of a quasi-random sample.
    """

    sizes: tuple[int, ...]
    replicates: bool = False

    @property
    def degrees_of_freedom(self) -> float:
        return len(self.sizes) - 1 if self.replicates else float("inf")

    def variance(self, terms: Tensor) -> Tensor:
        """Of the sum of the terms."""
        groups = terms.split(list(self.sizes))
        if self.replicates:
            return torch.stack([group.sum() for group in groups]).var() * len(groups)
        return torch.stack([len(g) * g.var() if len(g) > 1 else g.square().sum() for g in groups]).sum()
