"""The variance of a sum over draws that are not all independent and alike."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.convergence import relative_efficiency

MANY_CHAINS = 32  # from which their spread alone gives an error to within an eighth


class Design(NamedTuple):
    """Consecutive groups of draws, of these `sizes`.

    They are strata, each from its own proposal, or else independent `replicates` of a quasi-random sample.
    Markov `chains` are of one length, and are replicates too where there are many.
    """

    sizes: tuple[int, ...]
    replicates: bool = False
    chains: bool = False

    @staticmethod
    def of_chains(count: int, length: int) -> "Design":
        return Design((length,) * count, count >= MANY_CHAINS, True)

    @property
    def degrees_of_freedom(self) -> float:
        return len(self.sizes) - 1 if self.replicates else float("inf")

    def variance(self, terms: Tensor) -> Tensor:
        """Of the sum of the terms, which run along the last dimension."""
        if self.chains and not self.replicates:
            squares = (terms - terms.mean(-1, keepdim=True)).square().sum(-1)
            return squares / relative_efficiency(terms, len(self.sizes))
        groups = terms.split(list(self.sizes), -1)
        if self.replicates:
            return torch.stack([group.sum(-1) for group in groups]).var(0) * len(groups)
        return torch.stack(
            [n * g.var(-1) if n > 1 else g.square().sum(-1) for n, g in zip(self.sizes, groups, strict=True)]
        ).sum(0)
