"""Importance sampling squared (Tran, Scharth, Pitt and Kohn, 2013): each group is weighed on its own.

For globals θ ~ q and K draws z_gk ~ q_g(· | θ) of each group, the weight is

    w = exp f(θ) / q(θ) · Π_g mean_k [exp f_g(θ, z_gk) / q_g(z_gk | θ)].

Keeping one draw of each group, in proportion to its own weight, gives a properly weighted draw of all the
latents. The variance of log w is the sum of the groups' variances, and K sets how small those are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.proposals.conditionals import Conditionals, Rule
from pyro_is.weights.arrays import BLOCK_ELEMENTS, defined

MOST_CROSSED = 8  # globals, up to which fits are quadratic in them and not only linear
ANCHORS_PER_FEATURE = 2.5
REACH = 2.0  # radii, up to which the polynomial is followed


class Interpolant:
    """The fits as a polynomial in the globals, near one mode, by least squares on fits at some anchors.

    Beyond `radius` standard deviations its fits count as rough, and further out it stays level.
    """

    def __init__(self, conditionals: Conditionals, centre: Tensor, factor: Tensor, fit: Tensor) -> None:
        dim = len(centre)
        self.centre, self._whiten = centre, torch.linalg.inv(factor).T
        self._pairs = (
            torch.triu_indices(dim, dim) if dim <= MOST_CROSSED else torch.zeros(2, 0, dtype=torch.long)
        )
        count = math.ceil(ANCHORS_PER_FEATURE * (1 + dim + self._pairs.shape[1]) / 2)
        white = centre.new_empty(count, dim).normal_() * (1 + 1 / math.sqrt(dim))
        white = torch.cat([white, -white])
        anchors = (centre + white @ factor.T).split(batch_size(len(fit)))
        fits = torch.cat([conditionals.fitted(part, fit.expand(len(part), -1)) for part in anchors])
        self.radius = float(white.norm(dim=1).quantile(0.9)) + 0.15 * math.sqrt(dim)
        features = self._features(white[usable := fits.isfinite().all(1)])
        self._base, self._slopes = fit, torch.linalg.pinv(features) @ (fits[usable] - fit)

    def distances(self, outer: Tensor) -> Tensor:
        """From the centre, as a share of the radius."""
        return ((outer - self.centre) @ self._whiten).norm(dim=1) / self.radius

    def __call__(self, outer: Tensor) -> Tensor:
        white = (outer - self.centre) @ self._whiten / (self.distances(outer) / REACH).clamp(min=1)[:, None]
        return torch.addmm(self._base, self._features(white), self._slopes)

    def _features(self, white: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(white[:, :1]), white, white[:, self._pairs].prod(1)], 1)


def batch_size(width: int) -> int:
    return max(1, BLOCK_ELEMENTS // width)


@dataclass
class NestedIntegral:
    """The globals' marginal density, estimated without bias."""

    nested: NestedDensity
    conditionals: Conditionals
    interpolants: list[Interpolant]
    rule: Rule

    @property
    def dim(self) -> int:
        return self.nested.dim

    def predicted(self, outer: Tensor) -> tuple[Tensor, Tensor]:
        """The fits of the nearest mode's interpolant, and which of them are rough."""
        distances, nearest = torch.stack([each.distances(outer) for each in self.interpolants]).min(0)
        fits = self.interpolants[0](outer)
        for index, interpolant in enumerate(self.interpolants[1:], 1):
            fits = torch.where(nearest[:, None] == index, interpolant(outer), fits)
        return fits, (distances > 1) | self.rule.refit

    def log_prob(self, outer: Tensor) -> Tensor:
        """A fresh estimate at each point."""
        return defined(torch.cat([rest + means.sum(1) for _, rest, _, means in self._batches(outer)]))

    def refitted_log_prob(self, outer: Tensor) -> Tensor:
        """The same from fits that have converged at each point."""
        batches = self._batches(outer, is_thorough=True)
        return defined(torch.cat([rest + means.sum(1) for _, rest, _, means in batches]))

    def variance(self, outer: Tensor) -> float:
        """Of `log_prob`, on average over these points: half the squared gaps between two estimates."""
        first, second = (torch.cat([batch[-1] for batch in self._batches(outer)]) for _ in range(2))
        return float((first - second).square().nan_to_num(10.0, 10.0).sum(1).mean() / 2)

    def draw(self, outer: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Locals for these globals, the log estimates, and the sums of the kept draws' terms."""
        found = []
        for inner, rest, (terms, shares), means in self._batches(outer):
            if inner.shape[1] > 1:
                cumulative = shares.cumsum_(1)
                picks = (cumulative[:, :-1] < torch.rand_like(means[:, None]) * cumulative[:, -1:]).sum(
                    1, True
                )
                inner, terms = inner.gather(1, picks[..., self.nested.groups]), terms.gather(1, picks)
            found.append((inner[:, 0], rest + means.sum(1), rest + terms.sum((1, 2))))
        inner, log_estimates, sums = map(torch.cat, zip(*found, strict=True))
        return inner, log_estimates, sums

    def _batches(
        self, outer: Tensor, is_thorough: bool = False
    ) -> Iterator[tuple[Tensor, Tensor, tuple[Tensor, Tensor], Tensor]]:
        """The locals, f, each local draw's f_g and relative weight, and the log mean weights."""
        for part in outer.split(batch_size(self.nested.size * max(4, self.rule.draws))):
            fits, rough = self.predicted(part)
            if is_thorough:
                fits, rough = self.conditionals.fitted(part, fits), torch.zeros_like(rough)
            inner, log_densities = self.conditionals.draw(part, fits, self.rule, rough)
            rest, terms = self.nested.by_group(part, inner)
            log_weights = (terms - log_densities).nan_to_num_(-math.inf, -math.inf, -math.inf)
            peaks = log_weights.amax(1).clamp_(min=-1e300)
            shares = log_weights.sub_(peaks[:, None]).exp_()
            yield inner, rest, (terms, shares), shares.mean(1).log_().add_(peaks)
