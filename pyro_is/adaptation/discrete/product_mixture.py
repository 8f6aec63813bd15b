"""A mixture of distributions on states, in each of which the elements are independent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.joint_density import REACH
from pyro_is.adaptation.proposals.student_mixture import floored
from pyro_is.adaptation.thresholds import MOST_ELEMENTS

MOST_UNIT_BINS, EVEN_BINS = 4096, 96
DEFENCE = 0.15  # of the draws have some element from a far wider distribution
DRAWS_PER_VALUE = 4.0  # at which a histogram counts as much as a bell with its moments
EM_STEPS = 6
DENSE = 8  # bins for each element, up to which a matrix product looks them up


class Bins(NamedTuple):
    """The values of all elements in bins: one for each value, or else even ones with doubling ones beyond."""

    owners: Tensor
    lows: Tensor
    widths: Tensor
    firsts: Tensor  # the first bin of each element, and the end of the last

    @staticmethod
    def around(states: Tensor, lower: Tensor, upper: Tensor) -> "Bins":
        edges, doubling = [], 2 ** torch.arange(math.log2(REACH) + 2).to(states)
        for low, high, least, most in torch.stack([lower, upper + 1, *states.aminmax(dim=0)]).T.tolist():
            if high - low <= MOST_UNIT_BINS:
                edges.append(torch.arange(low, high + 1).to(states))
                continue
            width = math.ceil((most + 1 - least) / max(EVEN_BINS, MOST_UNIT_BINS // len(lower)))
            even = torch.arange(least - 3 * width, most + 4 * width, width, dtype=torch.float64).to(states)
            outer = even[0] - width * doubling, even[-1] + width * doubling
            edges.append(torch.cat([even, *outer]).clamp(low, high).unique())
        sizes = torch.tensor([0] + [len(own) - 1 for own in edges], device=states.device)
        lows, widths = torch.cat([own[:-1] for own in edges]), torch.cat([own.diff() for own in edges])
        return Bins(torch.repeat_interleave(sizes[1:]), lows, widths, sizes.cumsum(0))

    def of(self, states: Tensor) -> Tensor:
        """The bin of each element."""
        if (self.widths == 1).all():
            return (states - self.lows[self.firsts[:-1]]).long() + self.firsts[:-1]
        offsets = 4 * int(REACH) * torch.arange(states.shape[1], device=states.device)
        return (
            torch.searchsorted(self.lows.long() + offsets[self.owners], states.long() + offsets, right=True)
            - 1
        )

    def total(self, values: Tensor) -> Tensor:
        """For rows of bins, the sum over each bin's element."""
        sums = values.new_zeros(len(self.firsts) - 1, values.shape[1]).index_add_(0, self.owners, values)
        return sums[self.owners]

    def bell(self, probs: Tensor, widening: float, df: float) -> Tensor:
        """Student-t shapes with the mean of `probs` and a multiple of their spread."""
        centres = (self.lows + (self.widths - 1) / 2)[:, None]
        squares = (centres - self.total(probs * centres)).square()
        variance = widening**2 * (self.total(probs * squares) + 0.1)
        heights = self.widths[:, None] * (1 + squares / (df * variance)) ** (-(df + 1) / 2)
        return heights / self.total(heights)


class ProductMixture(NamedTuple):
    """`weights` `(C,)`, and the probability of each bin in each component, `(bins, C)`."""

    bins: Bins
    weights: Tensor
    probs: Tensor

    @staticmethod
    def fitted(bins: Bins, states: Tensor, counts: Tensor, components: int) -> "ProductMixture":
        """By EM from k-means++ seeds. `counts` are the independent draws that each state is worth."""
        places, spread = bins.of(states), states.std(0, correction=0) + 0.5
        nearest, labels = torch.full_like(counts, 1e9), torch.zeros_like(places[:, 0])
        for label in range(components if components > 1 else 0):
            seed = states[torch.multinomial(counts * nearest**2 + 1e-300, 1)]
            distances = ((states - seed).abs() / spread).sum(1)
            labels, nearest = torch.where(distances < nearest, label, labels), nearest.minimum(distances)
        shares = torch.nn.functional.one_hot(labels).to(counts)
        for _ in range(EM_STEPS if components > 1 else 1):
            mixture = _maximised(bins, places, shares * counts[:, None])
            shares = mixture._terms(places).softmax(1)
        return mixture

    def sample(self, size: int) -> Tensor:
        bins, elements = self.bins, len(self.bins.firsts) - 1
        chosen = torch.multinomial(self.weights, size, replacement=True)[:, None]
        levels = (
            chosen * elements
            + torch.arange(elements).to(chosen)
            + self.probs.new_empty(size, elements).uniform_()
        )
        places = torch.searchsorted(self.probs.T.flatten().cumsum(0), levels) - chosen * len(self.probs)
        places = places.clamp(bins.firsts[:-1], bins.firsts[1:] - 1)
        return bins.lows[places] + (bins.widths[places] * torch.rand_like(levels)).floor()

    def log_prob(self, states: Tensor) -> Tensor:
        return self._terms(self.bins.of(states)).logsumexp(1)

    def _terms(self, places: Tensor) -> Tensor:
        heights = (self.probs / self.bins.widths[:, None]).log()
        if len(self.weights) > 1 and len(heights) <= DENSE * places.shape[1]:
            return (
                heights.new_zeros(len(places), len(heights)).scatter_(1, places, 1.0) @ heights
                + self.weights.log()
            )
        parts = places.split(max(1, MOST_ELEMENTS // 4 // places.shape[1] // len(self.weights)))
        return torch.cat([heights[part].sum(1) for part in parts]) + self.weights.log()


def _maximised(bins: Bins, places: Tensor, counts: Tensor) -> ProductMixture:
    """Each histogram is smoothed, and shrunk to that of all components unless it stands out of its noise."""
    counts = counts[:, counts.sum(0) > 1e-9]
    sizes, seen = counts.sum(0), counts.new_zeros(len(bins.lows), counts.shape[1])
    for column in places.T:
        seen.index_add_(0, column, counts)

    def smoothed(probs: Tensor, size: Tensor) -> Tensor:
        values = 1 / bins.total(probs.square())
        return probs.lerp(bins.bell(probs, 1.0, 5.0), values / (values + size / DRAWS_PER_VALUE))

    pooled = seen.sum(1, keepdim=True) / sizes.sum()
    own, usual = smoothed(seen / sizes, sizes), smoothed(pooled, sizes.sum())
    chi_square = sizes * bins.total((seen / sizes - usual).square() / (usual + 1 / sizes.sum()))
    probs = own.lerp(usual, (2 / bins.total(usual.square()) / (chi_square + 1e-9)).clamp(max=1))
    is_bounded = bins.total(bins.widths[:, None]) < REACH
    even = bins.widths[:, None] / bins.total(bins.widths[:, None])
    wide = bins.bell(pooled, 3.0, 1.0).lerp(even, 0.7 * is_bounded.to(even))
    return ProductMixture(bins, floored(sizes), probs.lerp(wide, DEFENCE / places.shape[1]))
