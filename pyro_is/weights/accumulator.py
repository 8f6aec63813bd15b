"""Sums and tails of weighted draws, which can be merged and do not grow with the draws."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_is.weights import pareto
from pyro_is.weights.ess import WeightMeasures
from pyro_is.weights.estimators import UNDEFINED, Column, Moments, is_constant

LONGEST_TAIL = 10_000  # reached at 11 million draws; it gives k to about 0.015


def kept_tail(num_samples: int) -> int:
    """The values to keep of each tail, for a run of at most this many draws."""
    return min(pareto.tail_length(num_samples), LONGEST_TAIL) + 1


@dataclass(frozen=True)
class Accumulator:
    """Of weights w, in units of the largest, and `P` quantities f with weighted means `mean`.

    `tails` has pieces with rows of the largest w, w f and −w f. They are in no order, and together somewhat
    longer than `length`: sorting waits until it pays.
    """

    length: int
    size: int
    zeros: int
    shift: float  # the largest log weight
    lowest: float  # the smallest that is finite
    log_sum: float  # Σ log w, unshifted
    sums: Tensor  # Σ w, Σ w², Σ w log w, Σ w³
    mean: Tensor
    central: Tensor  # with d = f − mean: Σ w d², Σ w² d, Σ w² d²
    cubic: Tensor  # Σ w³ dʲ for j from 0 to 3
    absolute: Tensor  # Σ w |f|, and Σ w |d| about each part's own mean
    ranges: Tensor  # the largest f and −f, and whether f was ever other than 0 or 1
    tails: tuple[Tensor, ...]
    cutoffs: Tensor  # below which a value cannot be in its tail

    @staticmethod
    def of(log_weights: Tensor, values: Tensor, length: int) -> "Accumulator":
        """From float64 `log_weights` `(N,)` and `values` `(N, P)`."""
        alive = log_weights > -math.inf
        finite, f = (log_weights, values.T) if alive.all() else (log_weights[alive], values[alive].T)
        if not len(finite):
            finite, f = log_weights.new_full((1,), -math.inf), values.new_zeros(values.shape[1], 1)
        f = f.to(log_weights, memory_format=torch.contiguous_format)
        shift, zeros = float(finite.max()), len(alive) - int(alive.sum())
        logs = (finite - shift).nan_to_num(-1e300)
        w = logs.exp()
        squares, cubes, terms = w.square(), w**3, w * f
        mean = terms.sum(1) / w.sum().clamp(min=1e-300)
        d = f - mean[:, None]
        d2 = d.square()
        highest, lowest = f.amax(1), f.amin(1)
        other = (highest > 1) | (lowest < 0)
        ranges = torch.stack(
            [highest, -lowest, (other if other.all() else ((f != 0) & (f != 1)).any(1)).to(f)]
        )
        tails = torch.cat([w[None], terms, -terms])
        return Accumulator(
            length,
            len(alive),
            zeros,
            shift,
            float(finite.min()) if shift > -math.inf else math.inf,
            float(log_weights.sum()),
            torch.stack([w.sum(), squares.sum(), w @ logs, squares @ w]),
            mean,
            torch.stack([d2 @ w, d @ squares, d2 @ squares]),
            torch.stack([cubes.sum().expand(len(d)), d @ cubes, d2 @ cubes, d2 * d @ cubes]),
            torch.stack([torch.linalg.vector_norm(terms, 1, 1), d.abs() @ w]),
            ranges if shift > -math.inf else ranges - math.inf,
            (tails, tails.new_zeros(len(tails), min(length, len(alive) - len(w)))),
            torch.full_like(tails[:, 0], -math.inf),
        )

    def merged(self, other: "Accumulator") -> "Accumulator":
        """Of the draws of both."""
        shift = max(self.shift, other.shift)
        a, b = self._in_units(shift), other._in_units(shift)
        sums = a.sums + b.sums
        mean = a.mean + (b.mean - a.mean) * (b.sums[0] / sums[0].clamp(min=1e-300))
        cutoffs = torch.maximum(a.cutoffs, b.cutoffs)
        candidates = [
            piece.topk(int((piece > a.cutoffs[:, None]).sum(1).max()), 1, sorted=False).values
            for piece in b.tails
        ]
        return Accumulator(
            self.length,
            a.size + b.size,
            a.zeros + b.zeros,
            shift,
            min(a.lowest, b.lowest),
            a.log_sum + b.log_sum,
            sums,
            mean,
            a._central_about(mean) + b._central_about(mean),
            a._cubic_about(mean) + b._cubic_about(mean),
            a.absolute + b.absolute,
            torch.maximum(a.ranges, b.ranges),
            (*a.tails, *(piece for piece in candidates if piece.numel())),
            cutoffs,
        ).trimmed(3 * self.length // 2)

    def trimmed(self, slack: int = 0) -> "Accumulator":
        """With only the values that are in the tails, unless there are at most `slack`."""
        if sum(piece.shape[1] for piece in self.tails) <= max(slack, self.length):
            return self
        tails = torch.cat(self.tails, 1).topk(self.length, 1, sorted=False).values
        return replace(self, tails=(tails,), cutoffs=self.cutoffs.maximum(tails.amin(1)))

    def emptied(self) -> "Accumulator":
        """Of no draws, but blind to values too small for these tails; merge what it gathers with this."""
        zeros: dict[str, Any] = {
            name: torch.zeros_like(getattr(self, name))
            for name in ("sums", "mean", "central", "cubic", "absolute")
        }
        return replace(self, size=0, zeros=0, log_sum=0.0, tails=(), **zeros)

    def _in_units(self, shift: float) -> "Accumulator":
        if shift == self.shift:
            return self
        gap = max(self.shift - shift, -1e300)
        unit, (total, squares, entropy, cubes) = math.exp(gap), self.sums
        return replace(
            self,
            shift=shift,
            sums=unit * torch.stack([total, unit * squares, entropy + gap * total, unit**2 * cubes]),
            central=self.central * self.central.new_tensor([[unit], [unit**2], [unit**2]]),
            cubic=unit**3 * self.cubic,
            absolute=unit * self.absolute,
            tails=tuple(unit * piece for piece in self.tails),
            cutoffs=torch.where(self.cutoffs > -math.inf, unit * self.cutoffs, -math.inf),
        )

    def _central_about(self, centre: Tensor) -> Tensor:
        gap, (total, squares, _, _), (spread, first, second) = self.mean - centre, self.sums, self.central
        return torch.stack(
            [spread + total * gap**2, first + squares * gap, second + 2 * gap * first + squares * gap**2]
        )

    def _cubic_about(self, centre: Tensor | float) -> Tensor:
        gap = self.mean - centre
        return torch.stack(
            [
                sum((math.comb(j, i) * self.cubic[i] * gap ** (j - i) for i in range(j)), self.cubic[j])
                for j in range(4)
            ]
        )

    def _skew(self, total: float, squares: float, cubes: float) -> float:
        """Of a sum, from the sums of its terms' powers."""
        mean = total / self.size
        spread = squares - total * mean
        return (
            (cubes - 3 * mean * squares + 2 * total * mean**2) / spread**1.5
            if spread > 1e-8 * squares + 1e-200
            else 0.0
        )

    def _tail(self, row: int) -> Tensor:
        values = torch.cat([piece[row] for piece in self.tails])
        count = min(pareto.tail_length(self.size) + 1, self.length, len(values))
        return values.topk(count).values.flip(0)

    @property
    def measures(self) -> WeightMeasures:
        total, squares, entropy, _ = self.sums.tolist()
        k = float(pareto.fit_tail(self._tail(0), total)[0])
        is_flat = self.size - self.zeros >= pareto.TIED_MAXIMA and self.shift - self.lowest < pareto.ROUNDING
        return WeightMeasures(
            self.size,
            total**2 / squares,
            max(0.0, entropy / total + math.log(self.size / total)),
            max(0.0, self.log_evidence.value - self.log_sum / self.size),
            1 / total,
            -math.inf if is_flat and pareto.tail_length(self.size) >= pareto.SHORTEST_TAIL else k,
            self.zeros,
        )

    @property
    def log_evidence(self) -> Moments:
        total, squares, _, cubes = self.sums.tolist()
        variance = (
            max(0.0, self.size * squares / total**2 - 1) / (self.size - 1) if self.size > 1 else math.inf
        )
        value = self.shift + math.log(total / self.size)
        return Moments(
            value, math.sqrt(variance), -variance / 2, total**2 / squares, self._skew(total, squares, cubes)
        )

    @property
    def standard_deviations(self) -> Tensor:
        return (self.central[0] / self.sums[0]).clamp(min=0).sqrt()

    def column(self, index: int, method: str) -> Column:
        """One quantity's "snis" or "standard" estimate."""
        highest, negated_lowest, _ = self.ranges[:, index].tolist()
        if not math.isfinite(highest + negated_lowest):
            return UNDEFINED
        (total, squares, _, _), mean = self.sums.tolist(), float(self.mean[index])
        (spread, first, second), (mass, deviation) = (
            x[:, index].tolist() for x in (self.central, self.absolute)
        )
        second = max(second, 0.0)
        term_squares = second + 2 * mean * first + squares * mean**2
        term_spread = max(0.0, term_squares - (total * mean) ** 2 / self.size)
        tails = [self._tail(1 + index), self._tail(1 + len(self.mean) + index)]
        k = (
            float(pareto.larger_tail_shape(torch.stack(tails), term_spread, mass))
            if len(tails[0]) > pareto.SHORTEST_TAIL
            else math.nan
        )
        constant = highest if highest == -negated_lowest else math.nan
        if method == "standard":
            unit = float(self.sums.new_tensor(self.shift).exp()) / self.size
            mcse = unit * math.sqrt(term_spread * self.size / max(self.size - 1, 1))
            count = mass**2 / term_squares if term_squares else 0.0
            skew = self._skew(total * mean, term_squares, float(self._cubic_about(0.0)[3, index]))
            return Column(Moments(unit * total * mean, mcse, 0.0, count, skew), k, constant, math.inf)
        # `deviation` leaves out how the parts' means differ, which `second` has.
        if is_constant(max(deviation, math.sqrt(second)) / total, mean) and math.isnan(constant):
            constant = mean
        ess = total * spread / second if second else total**2 / squares
        moments = Moments(
            mean,
            math.sqrt(second) / total,
            -first / total**2,
            ess,
            self._skew(0.0, second, float(self.cubic[3, index])),
        )
        return Column(moments, k, constant, deviation**2 / second if second else 0.0)
