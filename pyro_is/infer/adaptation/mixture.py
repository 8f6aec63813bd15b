"""The adapted proposal: Student-t components, each defended by wider copies.

One copy has very heavy tails. The others are each stretched along one coordinate: a multivariate t alone is
far too thin where a single coordinate is extreme, as in the long tail of a log scale.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

DEFENCE_WEIGHT, DEFENCE_SCALE = 0.05, 1.5
STRETCH_WEIGHT, STRETCH = 0.15, 3.5


@dataclass(frozen=True)
class Mixture:
    """`weights` `(K,)`, `locs` `(K, D)`, and the Cholesky `factors` `(K, D, D)` of the scale matrices."""

    weights: Tensor
    locs: Tensor
    factors: Tensor
    defence_df: float = 1.5

    @property
    def df(self) -> float:
        """Grows with the dimension, where heavy tails cost more."""
        return 5 + self.locs.shape[1] / 5

    def sample(self, size: int) -> Tensor:
        choice = torch.multinomial(self.weights, size, replacement=True)
        dim, kind = self.locs.shape[1], self.locs.new_empty(size).uniform_()
        defensive = kind < DEFENCE_WEIGHT
        df = torch.where(defensive, self.defence_df, self.locs.new_tensor(self.df))
        radius = (df / torch.distributions.Chi2(df).sample()).sqrt() * torch.where(
            defensive, DEFENCE_SCALE, 1.0
        )
        points = self.locs.new_empty(size, dim).normal_() * radius[:, None]
        axes = self.factors[choice, torch.randint_like(choice, dim)]
        along = (points * axes).sum(1) / axes.square().sum(1)
        points += ((STRETCH - 1) * along * (kind > 1 - STRETCH_WEIGHT))[:, None] * axes
        for index, (loc, factor) in enumerate(zip(self.locs, self.factors, strict=True)):
            points[choice == index] = loc + points[choice == index] @ factor.T
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        return self._terms(points)[0].logsumexp(0)

    def _terms(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's weighted log density and squared distance, `(K, N)`."""
        dim = self.locs.shape[1]

        def student(distance: Tensor, df: float, weight: float) -> Tensor:
            constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
            return math.log(weight) + constant - (df + dim) / 2 * torch.log1p(distance / df)

        terms, distances = [], []
        for weight, loc, factor in zip(self.weights, self.locs, self.factors, strict=True):
            distance = (
                torch.linalg.solve_triangular(factor.T, points - loc, upper=True, left=False).square().sum(1)
            )
            along = (points - loc).square() / factor.square().sum(1)
            stretched = (distance[:, None] - (1 - STRETCH**-2) * along).clamp(min=0)
            copies = [
                student(distance, self.df, 1 - DEFENCE_WEIGHT - STRETCH_WEIGHT),
                student(distance / DEFENCE_SCALE**2, self.defence_df, DEFENCE_WEIGHT)
                - dim * math.log(DEFENCE_SCALE),
                student(stretched, self.df, STRETCH_WEIGHT / STRETCH / dim).logsumexp(1),
            ]
            terms.append(torch.stack(copies).logsumexp(0) + weight.log() - factor.diagonal().log().sum())
            distances.append(distance)
        return torch.stack(terms), torch.stack(distances)

    def refitted(self, points: Tensor, log_weights: Tensor, steps: int = 1) -> "Mixture":
        """Weighted EM steps, shrunk towards the present fit as far as each component's ESS is too small."""
        weights, dim, current = log_weights.softmax(0), self.locs.shape[1], self
        for _ in range(steps):
            terms, distance = current._terms(points)
            shares = terms.softmax(0) * weights
            pulls = shares * (self.df + dim) / (self.df + distance)
            locs, factors = [], []
            for share, pull, loc, factor in zip(shares, pulls, self.locs, self.factors, strict=True):
                ess = (share.sum() ** 2 / share.square().sum()).nan_to_num(0.0)
                pull = (pull / pull.sum()).nan_to_num(0.0)
                loc = loc + ess / (ess + dim / 4 + 2) * (pull @ points - loc)
                white = torch.linalg.solve_triangular(factor.T, points - loc, upper=True, left=False)
                trust = ess / (ess + dim**2 / 8 + 5)
                scatter = trust * (white.T * pull) @ white + (1 - trust) * torch.eye(dim).to(white)
                locs.append(loc)
                factors.append(factor @ torch.linalg.cholesky(scatter))
            current = Mixture(floored(shares.sum(1)), torch.stack(locs), torch.stack(factors))
        return current

    def split(self, points: Tensor, log_weights: Tensor, count: int) -> "Mixture":
        """Add `count` components at draws that the present ones underweight."""
        centres = points[torch.multinomial((2 * log_weights).softmax(0).sqrt() + 1e-300, count)]
        nearest = self._terms(centres)[0].argmax(0)
        weights = torch.cat([self.weights, self.weights[nearest] / count])
        return replace(
            self,
            weights=weights / weights.sum(),
            locs=torch.cat([self.locs, centres]),
            factors=torch.cat([self.factors, 0.8 * self.factors[nearest]]),
        )


def floored(weights: Tensor) -> Tensor:
    """Normalised weights under which no component starves: a mode must stay in sight to be reweighted."""
    return 0.9 * weights / weights.sum() + 0.1 / len(weights)
