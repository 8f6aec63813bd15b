"""Partial non-centring (Papaspiliopoulos, Roberts and Sköld, 2007) of any site, by any other coordinate."""

from typing import NamedTuple

import torch
from torch import Tensor


class Dilation(NamedTuple):
    """The coordinates in `span` are spread about their `centres`, by exp(rate · (x[scale] − origin))."""

    span: slice
    centres: Tensor
    scale: int
    origin: float
    rate: float

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The points `(..., D)` spread out, and the log Jacobian of that."""
        log_factors, span = self.rate * (points[..., self.scale, None] - self.origin), self.span
        spread = self.centres + (points[..., span] - self.centres) * log_factors.exp()
        parts = points[..., : span.start], spread, points[..., span.stop :]
        return torch.cat(parts, -1), len(self.centres) * log_factors[..., 0]

    def inverse(self, points: Tensor) -> Tensor:
        return self._replace(rate=-self.rate)(points)[0]
