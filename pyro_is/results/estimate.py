"""A Monte Carlo estimate that travels with its error and its verdict."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from torch import Tensor

from pyro_is.errors import ArgumentError


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """`value`, its standard error `mcse`, and its estimated `bias`, `ess` and `pareto_k`, all of one shape.

    `reasons` has a sentence for each thing that makes some element unreliable; `notes` are harmless.
    """

    value: Tensor
    mcse: Tensor
    bias: Tensor
    ess: Tensor
    pareto_k: Tensor
    method: str
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        """Whether the error bar of every element can be trusted."""
        return not self.reasons

    def interval(self, prob: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central confidence interval for the Monte Carlo error."""
        if not 0 < prob < 1:
            raise ArgumentError(f"prob must lie between 0 and 1, not {prob!r}.")
        half_width = NormalDist().inv_cdf((1 + prob) / 2) * self.mcse
        return self.value - half_width, self.value + half_width

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        pairs = zip(self.value.flatten()[:8].tolist(), self.mcse.flatten()[:8].tolist(), strict=True)
        text = ", ".join(" ± ".join(round_to_error(value, mcse)) for value, mcse in pairs)
        if self.value.dim():
            text = f"[{text}{', ...' if self.value.numel() > 8 else ''}]"
        verdict = "(reliable)" if self.reliable else f"(unreliable: {' '.join(self.reasons)})"
        return " ".join([text, verdict, *self.notes])


def round_to_error(value: float, mcse: float) -> tuple[str, str]:
    """A value and its error as text, to the second digit of the error."""
    if not (math.isfinite(value) and 0 < mcse < math.inf):
        return f"{value:.4g}", f"{mcse:.2g}"
    place = math.floor(math.log10(mcse)) - 1
    if -7 <= place <= 4 and abs(value) < 1e9:
        return f"{value:.{max(0, -place)}f}", f"{mcse:.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place + 1 if value else 1
    return f"{value:.{min(max(digits, 2), 8)}g}", f"{mcse:.2g}"
