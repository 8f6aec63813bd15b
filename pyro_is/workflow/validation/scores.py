"""The result of cross-validation."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import names
from pyro_is.results import verdict
from pyro_is.results.tables import Tabular


class ScoredPoints(NamedTuple):
    """The data points that were scored, and their predictions when left out.

    Attributes:
        names, values: each point's site and index, and its observed value; NaN for a factor.
        units: the place in `pointwise` of the point, or of its group.
        mean, pit: its predictive mean, and the predictive probability of a lower value, which is uniform
            for a calibrated model. They are NaN for a factor and for a point that is a vector.
    """

    names: tuple[str, ...]
    values: Tensor
    units: Tensor
    mean: Tensor
    pit: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(Tabular):
    """The expected log predictive density `elpd`, with its `se` over the data and its `mcse`.

    The `mcse` includes the bias of the smoothed weights, which adds up over the points.

    Attributes:
        p_loo: the effective number of parameters.
        names, pointwise, pareto_k: the name, elpd and final Pareto k of each data point, or of each group.
        pareto_k_threshold, initial_pareto_k: the limit on k, and k before any moment matching.
        flagged, matched: the indices of those that cannot be trusted, and of those that were repaired.
        reasons: a sentence for each thing that makes the result unreliable.
        notes: what was scored, what was not, and what was integrated out.
        points: the data points with their leave-one-out predictive means and PIT values.
    """

    elpd: float
    se: float
    mcse: float
    p_loo: float
    names: tuple[str, ...]
    pointwise: Tensor
    pareto_k: Tensor
    initial_pareto_k: Tensor
    pareto_k_threshold: float
    flagged: tuple[int, ...]
    matched: tuple[int, ...]
    reasons: tuple[str, ...]
    notes: tuple[str, ...] = ()
    points: ScoredPoints | None = None

    @property
    def reliable(self) -> bool:
        return not self.reasons

    @property
    def is_grouped(self) -> bool:
        """Whether groups of points were left out."""
        return self.points is not None and self.points.names != self.names

    def repeated(self, counts: Tensor) -> "LeaveOneOut":
        """With each point as so many equal observations. `mcse` and `p_loo` must allow for them already."""
        assert self.points is not None
        counts, places = counts.long(), torch.repeat_interleave(counts.long())
        firsts = (counts.cumsum(0) - counts).tolist()
        labels = tuple(
            f"{name} #{copy + 1}" if count > 1 else name
            for name, count in zip(self.names, counts.tolist(), strict=True)
            for copy in range(count)
        )
        points, pointwise = self.points, self.pointwise[places]
        return replace(
            self,
            elpd=float(pointwise.sum()),
            se=standard_error(pointwise),
            names=labels,
            pointwise=pointwise,
            pareto_k=self.pareto_k[places],
            initial_pareto_k=self.initial_pareto_k[places],
            flagged=tuple(firsts[index] for index in self.flagged),
            matched=tuple(firsts[index] for index in self.matched),
            points=ScoredPoints(
                labels,
                points.values[places],
                torch.arange(len(places)).to(places),
                points.mean[places],
                points.pit[places],
            ),
        )

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        cells = [
            f"{self.elpd:.2f}",
            f"{self.se:.2f}",
            f"{self.mcse:.2g}",
            f"{self.p_loo:.2f}",
            f"{self.pareto_k.max():.2f}",
        ]
        label = f"{len(self.names):,} {'group' if self.is_grouped else 'point'}{'s' * (len(self.names) > 1)}"
        table = [["", "elpd", "se", "mcse", "p_loo", "largest k"], [label, *cells]]
        repaired = [f"Moment matching repaired {names(self.names[i] for i in self.matched)}."] * bool(
            self.matched
        )
        return table, [*self.notes, *repaired, verdict.in_words(self.reasons)]


def standard_error(pointwise: Tensor) -> float:
    """Of a sum over the data points."""
    return math.sqrt(len(pointwise) * float(pointwise.var(correction=0)))
