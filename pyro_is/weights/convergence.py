"""R-hat and the effective sample size of Markov chains.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding,
and localization" (2021), as ArviZ computes them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.arrays import BLOCK_ELEMENTS, row_blocks, sort_rows

SHORTEST_CHAIN = 4
STRETCHES = 8  # of each chain, whose means show how slowly it mixes


class Convergence(NamedTuple):
    """Measures of each element of some chains. All are NaN for chains of under four draws.

    Attributes:
        bulk_r_hat, folded_r_hat: split R-hat of the normal scores of the ranks, and of the distances from the
            median; NaN for a constant.
        bulk_ess, mean_ess: the effective sample size of those scores, and of the values themselves.
        drift: Student's t, over the chains, of the change in either score from the first half to the second.
    """

    bulk_r_hat: Tensor
    folded_r_hat: Tensor
    bulk_ess: Tensor
    mean_ess: Tensor
    drift: Tensor

    @property
    def r_hat(self) -> Tensor:
        """The larger of the bulk and the folded R-hat."""
        return torch.fmax(self.bulk_r_hat, self.folded_r_hat)


def convergence(draws: Tensor) -> Convergence:
    """The measures of `(chains, draws, ...)`, in float64, a block of elements at a time.

    >>> draws = torch.randn(4, 1000, 2)
    >>> draws[0, :, 1] += 1
    >>> (convergence(draws).r_hat < 1.01).tolist()
    [True, False]
    """
    chains, length = draws.shape[:2]
    table = draws.new_full((5, draws.shape[2:].numel()), math.nan, dtype=torch.float64)
    for span, rows in row_blocks(draws.flatten(0, 1)) if length >= SHORTEST_CHAIN else ():
        halves = _halves(rows.unflatten(1, (chains, length)))
        bulk, folded = (scores.reshape(halves.shape) for scores in _normal_scores(halves.flatten(1)))
        drift = torch.fmax(_drift(bulk), _drift(folded))
        found = torch.stack([_r_hat(bulk), _r_hat(folded), _ess(bulk), _ess(halves), drift])
        table[:, span] = found.masked_fill(rows.isnan().any(1), math.nan)
    return Convergence(*table.reshape(5, *draws.shape[2:]))


def suspects(draws: Tensor, count: int) -> Tensor:
    """The elements of `(chains, draws, elements)` that are among the `count` worst by a cheap sign.

    That takes a tenth of the time of `convergence`. A bounded function of the distance from the median stands
    in for the ranks, and the signs are how its means vary between stretches, between chains and over time.
    """
    chains, length, elements = draws.shape
    if elements <= count or length < STRETCHES:
        return torch.arange(elements, device=draws.device)
    signs = []
    for block in draws[:, length % STRETCHES :].split(max(64, 4 * BLOCK_ELEMENTS // (chains * length)), 2):
        few = block[:, :: math.ceil(chains * length / 128)].flatten(0, 1).double()
        centre = few.median(0).values
        scale = (few - centre).abs().median(0).values
        scores = ((block - centre) / (2 * scale).clamp(min=1e-300)).clamp_(-1e9, 1e9).float()
        scores = scores.div_(scores.abs().add_(1)).unflatten(1, (STRETCHES, -1))
        means = torch.stack([scores.mean(2), scores.abs_().mean(2)])
        variances = scores.square_().mean((0, 1, 2)) - means.mean((1, 2)).square()
        halves = means.unflatten(2, (2, -1)).mean(3)
        changes = halves[:, :, 1] - halves[:, :, 0]
        drift = changes.mean(1).square() / changes.square().mean(1)
        spreads = (x.var((1, 2)) / variances for x in (means, halves))
        signs.append(torch.cat([*spreads, drift]))
    return torch.cat(signs, 1).nan_to_num(0.0, 0.0, 0.0).topk(count).indices.unique()


def relative_efficiency(rows: Tensor, chains: int) -> Tensor:
    """The ESS of the mean for each draw, of values `(..., N)` that lie chain after chain."""
    if rows.shape[-1] < chains * SHORTEST_CHAIN:
        return rows.new_full(rows.shape[:-1], chains / rows.shape[-1])
    return _ess(_halves(rows.unflatten(-1, (chains, -1)))) / rows.shape[-1]


def _halves(chains: Tensor) -> Tensor:
    """From `(..., chains, draws)` to twice as many half as long, with the halves of a chain side by side."""
    half = chains.shape[-1] // 2
    if chains.shape[-1] % 2:
        chains = torch.cat([chains[..., :half], chains[..., -half:]], -1)
    return chains.reshape(*chains.shape[:-2], -1, half)


def _normal_scores(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Φ⁻¹((rank − 3/8) / (N + 1/4)) of each row's values, and of their distances from its median."""
    size = rows.shape[1]
    places = torch.arange(size, device=rows.device)
    by_doubled_rank = torch.special.ndtri((torch.arange(2 * size).to(rows) / 2 + 5 / 8) / (size + 1 / 4))

    def scores(ordered: Tensor, order: Tensor) -> Tensor:
        found = by_doubled_rank[::2].expand_as(ordered)
        if (tied := ordered[:, 1:] == ordered[:, :-1]).any():  # ties share their mean rank
            first = (places * ~torch.nn.functional.pad(tied, (1, 0))).cummax(1).values
            counts = torch.zeros_like(first).scatter_add_(1, first, torch.ones_like(first))
            found = by_doubled_rank[2 * first + counts.gather(1, first) - 1]
        return torch.empty_like(ordered).scatter_(1, order, found)

    ordered, order = sort_rows(rows)
    median = (ordered[:, (size - 1) // 2, None] + ordered[:, size // 2, None]) / 2
    distances, reorder = sort_rows((ordered - median).abs(), few_runs=True)
    return scores(ordered, order), scores(distances, order.gather(1, reorder))


def _variance(values: Tensor) -> Tensor:
    """Over the last dimension. Torch's own is several times slower."""
    return (values - values.mean(-1, keepdim=True)).square_().sum(-1) / (values.shape[-1] - 1)


def _r_hat(halves: Tensor) -> Tensor:
    between_over_within = _variance(halves.mean(-1)) / _variance(halves).mean(-1)
    return (between_over_within + 1 - 1 / halves.shape[-1]).sqrt()


def _drift(halves: Tensor) -> Tensor:
    changes = halves.mean(-1).unflatten(-1, (-1, 2)).diff()[..., 0]
    return changes.mean(-1).abs() / (_variance(changes) / changes.shape[-1]).sqrt()


def _ess(halves: Tensor) -> Tensor:
    """From the pooled autocorrelations, cut off by Geyer's initial monotone sequence."""
    count, length = halves.shape[-2:]
    halves = halves - halves[..., :1, :1]  # exactly zero for a constant
    means, padded = halves.mean(-1), 32 * math.ceil(length / 16)
    spectrum = torch.view_as_real(torch.fft.rfft(halves - means[..., None], padded))
    covariances = torch.fft.irfft(spectrum.square_().mean(-3).sum(-1), padded)[..., :length] / length
    pooled = covariances[..., :1] + _variance(means)[..., None]
    correlations = 1 - (covariances[..., :1] * length / (length - 1) - covariances) / pooled
    correlations[..., 0] = 1
    pairs = correlations[..., : 2 * max(1, (length - 1) // 2)].unflatten(-1, (-1, 2)).sum(-1)
    kept = (pairs[..., :-1] > 0).cumprod(-1)
    last = kept.sum(-1, keepdim=True)
    even = correlations.gather(-1, 2 * last)
    even = torch.where((even > 0) | (pairs.gather(-1, last) >= 0), even, 0.0)[..., 0]
    time = 2 * (pairs.cummin(-1).values[..., :-1] * kept).sum(-1) - 1 + even
    size = count * length
    return torch.where(pooled[..., 0] == 0, size, size / time.clamp(min=1 / math.log10(size)))
