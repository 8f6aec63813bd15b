"""Pareto-smoothed leave-one-out weights for many units, from draws that come a few at a time.

Smoothing changes only the largest 3√N ratios of a unit, so only those are kept, beside sums of the others.
"""

import math

import torch
from torch import Tensor

from pyro_is.weights import pareto
from pyro_is.weights.arrays import BLOCK_ELEMENTS, largest_places

SMALLEST_BUFFER = 2**21  # elements
WILD = 30.0  # nats under the largest weight, from which a draw's undefined likelihood counts for nothing


class LeaveOut:
    """The ratios w / p(yᵢ | θ), for normalised `log_weights` and each of some units i.

    Pass every draw to `add`, then call `finish`. That sets, for each unit, `elpd`, `pareto_k`, `ess`, and
    the `bias` by which that elpd is likely too high.
    """

    def __init__(self, log_weights: Tensor, units: int, r_eff: float) -> None:
        size, self._r_eff = len(log_weights), r_eff
        self._base, self._wild = log_weights, log_weights < log_weights.max() - WILD
        self._kept = min(size, pareto.tail_length(size, r_eff) + 1)
        width = self._kept + min(size, max(2 * self._kept, SMALLEST_BUFFER // units))
        self._ratios = log_weights.new_full((units, width), -math.inf)  # the tails, then the newest draws
        self._tail_draws = torch.zeros(units, self._kept, dtype=torch.int32, device=log_weights.device)
        self._new_draws: list[Tensor] = []
        self._filled = self._kept
        # The log sums of the others and their squares.
        self._rest = log_weights.new_full((2, units), -math.inf)
        self._lowest = log_weights.new_full((units,), math.inf)
        self._blocks = [
            slice(i, i + step) for step in [max(1, BLOCK_ELEMENTS // width)] for i in range(0, units, step)
        ]

    def log_ratios(self, rows: Tensor, log_likelihood: Tensor) -> Tensor:
        """Of the draws `rows`, from their log likelihoods `(draws, units)`."""
        ratios = self._base[rows, None] - log_likelihood
        if (wild := self._wild[rows]).any():
            ratios[wild] = ratios[wild].nan_to_num(-math.inf, -math.inf, -math.inf)
        return ratios

    def add(self, rows: Tensor, log_likelihood: Tensor) -> None:
        """Take in some draws."""
        ratios = self.log_ratios(rows, log_likelihood)
        self._lowest = self._lowest.minimum(ratios.nan_to_num(math.inf, math.inf, math.inf).amin(0))
        while len(rows):
            count = min(len(rows), self._ratios.shape[1] - self._filled)
            self._ratios[:, self._filled : self._filled + count] = ratios[:count].T
            self._new_draws.append(rows[:count].int())
            self._filled, rows, ratios = self._filled + count, rows[count:], ratios[count:]
            if self._filled == self._ratios.shape[1]:
                self._merge()

    def _merge(self) -> None:
        """Keep the largest ratios, and add the others to the sums."""
        if not self._new_draws:
            return
        new, kept = torch.cat(self._new_draws), self._kept
        for block in self._blocks:
            ratios = self._ratios[block, : self._filled]
            where = largest_places(ratios, kept)
            top = ratios.gather(1, where)
            draws = torch.cat([self._tail_draws[block], new.expand(len(ratios), -1)], 1)
            self._tail_draws[block] = draws.gather(1, where)
            shift = top.amin(1, keepdim=True).nan_to_num(0.0, 0.0, 0.0)
            others = (ratios - shift).clamp_(-700, 0).exp_().scatter_(1, where, 0.0)
            sums = torch.stack(
                [others.sum(1).log() + shift[:, 0], others.square_().sum(1).log() + 2 * shift[:, 0]]
            )
            self._rest[:, block] = self._rest[:, block].logaddexp(
                sums.masked_fill(top.isneginf().any(1), -math.inf)
            )
            ratios[:, :kept] = top
        self._new_draws, self._filled = [], kept

    def finish(self) -> None:
        """Smooth the tails."""
        self._merge()
        tails, self._gains = self._ratios[:, : 2 * self._kept].tensor_split(2, 1)
        self._smoothed = tails  # each block is overwritten once it is sorted
        found = tails.new_empty(7, len(tails))
        for block in self._blocks:
            raw, order = tails[block].sort()
            self._tail_draws[block] = draws = self._tail_draws[block].gather(1, order)
            rest, squares = self._rest[:, block]
            mass = (rest.logaddexp(raw.logsumexp(1)) - raw[:, -1]).exp()
            constant = (raw[:, -1] - self._lowest[block] < pareto.ROUNDING) & (
                len(self._base) >= pareto.TIED_MAXIMA
            )
            lengths = torch.full_like(order[:, 0], self._kept - 1)
            smoothed, shape = pareto.smooth_tails(raw, lengths, mass, constant)
            # The predictive density is Σ w p(yᵢ | θ) / Σ w, whose terms are the draws' own weights but in the
            # tail.
            gains = (self._base[draws].exp() * (smoothed - raw).expm1()).nan_to_num(0.0)
            total = rest.logaddexp(smoothed.logsumexp(1))
            ess = (2 * total - squares.logaddexp((2 * smoothed).logsumexp(1))).exp()
            self._smoothed[block], self._gains[block] = smoothed, gains
            trimmed = rest.logaddexp(raw.logsumexp(1)) - total
            found[:, block] = torch.stack(
                [gains.sum(1).log1p(), total, shape, ess, raw[:, 0], smoothed[:, -1], trimmed]
            )
        self._log_predictive, self._log_total, self.pareto_k, self.ess, self._cutoff, self._largest = found[
            :6
        ]
        # The raw ratios' mean is unbiased. Smoothing trims it, and its log is too low by half its variance.
        variance = (1 / self.ess - self._base.exp().square().sum()).clamp(min=0) / min(1.0, self._r_eff)
        self.bias = found[6] + variance / 2
        self.elpd = self._log_predictive - self._log_total

    def weights(self, rows: Tensor, log_likelihood: Tensor) -> Tensor:
        """Nearly normalised weights `(draws, units)`, cut off at the largest smoothed one."""
        return self.log_ratios(rows, log_likelihood).clamp_(max=self._largest).sub_(self._log_total).exp_()

    def influence(self, counts: Tensor) -> Tensor:
        """Each draw's first-order part in the elpd of `counts` of each unit, but for `body_influence`."""
        shares = torch.where(counts > 0, (-self._log_predictive).exp(), 0.0)
        found = self._base.exp() * (shares @ counts)
        for block in self._blocks:
            excess = (self._smoothed[block] - self._log_total[block, None]).exp()
            excess -= (self._cutoff - self._log_total)[block, None].exp()
            terms = (self._gains[block] * shares[block, None] - excess) * counts[block, None]
            terms = torch.where(counts[block, None] > 0, terms, 0.0)
            found.index_add_(0, self._tail_draws[block].flatten(), terms.flatten())
        return found

    def body_influence(self, weights: Tensor, counts: Tensor) -> Tensor:
        """The rest of it, for the draws of these `weights`."""
        ceiling = (self._cutoff - self._log_total).exp()
        return -weights.clamp(max=ceiling).nan_to_num_(0.0) @ counts
