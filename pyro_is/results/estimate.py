"""A Monte Carlo estimate that travels with its error and its verdict."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, ReliabilityWarning, warn
from pyro_is.results.tables import paragraphs
from pyro_is.results.verdict import in_words


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """`value`, its standard error `mcse`, and its estimated `bias`, `ess` and `pareto_k`, all of one shape.

    `reasons` has a sentence for each thing that makes some element unreliable; `notes` are harmless.
    `degrees_of_freedom` is finite where `mcse` comes from a few replicates. `stretch` is the share by which
    `interval` grows towards a heavy tail, negative for the lower end.
    """

    value: Tensor
    mcse: Tensor
    bias: Tensor
    ess: Tensor
    pareto_k: Tensor
    method: str
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    degrees_of_freedom: float = math.inf
    stretch: Tensor | None = None

    @property
    def reliable(self) -> bool:
        """Whether the error bar of every element can be trusted."""
        return not self.reasons

    def interval(self, prob: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of a confidence interval for the Monte Carlo error."""
        if not 0 < prob < 1:
            raise ArgumentError(f"prob must lie between 0 and 1, not {prob!r}.")
        half_width = _central_quantile(prob, self.degrees_of_freedom) * self.mcse
        stretch = torch.zeros_like(half_width) if self.stretch is None else self.stretch.to(half_width)
        lower, upper = (1 + side.clamp(min=0) for side in (-stretch, stretch))
        return self.value - lower * half_width, self.value + upper * half_width

    def warn_if_unreliable(self) -> None:
        """Raise one `ReliabilityWarning` if the estimate is unreliable."""
        if not self.reliable:
            warn(in_words(self.reasons), ReliabilityWarning)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        pairs = zip(self.value.flatten()[:8].tolist(), self.mcse.flatten()[:8].tolist(), strict=True)
        text = ", ".join(" ± ".join(round_to_error(value, mcse)) for value, mcse in pairs)
        if self.value.dim():
            text = f"[{text}{', ...' if self.value.numel() > 8 else ''}]"
        verdict = "(reliable)" if self.reliable else f"(unreliable: {' '.join(self.reasons)})"
        return " ".join([text, verdict, *self.notes])

    def _repr_html_(self) -> str:
        return paragraphs([repr(self)])


def _central_quantile(prob: float, df: float) -> float:
    """Of Student's t, by quadrature over the angle θ with t = √df tan θ."""
    if df > 1000:
        return NormalDist().inv_cdf((1 + prob) / 2)
    angles = (torch.arange(200_000, dtype=torch.float64) + 0.5) * math.pi / 400_000
    masses = (angles.cos() ** (df - 1)).cumsum(0)
    return math.sqrt(df) * float(angles[torch.searchsorted(masses, prob * masses[-1])].tan())


def round_to_error(value: float, mcse: float) -> tuple[str, str]:
    """A value and its error as text, to the second digit of the error."""
    if not (math.isfinite(value) and 0 < mcse < math.inf):
        return f"{value:.4g}", f"{mcse:.2g}"
    place = math.floor(math.log10(mcse)) - 1
    if -7 <= place <= 4 and abs(value) < 1e9:
        return f"{value:.{max(0, -place)}f}", f"{mcse:.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place + 1 if value else 1
    return f"{value:.{min(max(digits, 2), 8)}g}", f"{mcse:.2g}"
