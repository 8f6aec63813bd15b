"""The adapted proposal: Student-t components, each with a wide, very heavy-tailed copy."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

DEFENCE_WEIGHT, DEFENCE_SCALE, DEFENCE_DF = 0.05, 1.5, 1.5


@dataclass(frozen=True)
class Mixture:
    """`weights` `(K,)`, `locs` `(K, D)` and square-root scale matrices `factors` `(K, D, D)`, lower triangular."""

    weights: Tensor
    locs: Tensor
    factors: Tensor

    @property
    def df(self) -> float:
        """Grows with the dimension, where heavy tails cost more."""
        return 5 + self.locs.shape[1] / 5

    def sample(self, size: int) -> Tensor:
        choice = torch.multinomial(self.weights, size, replacement=True)
        defensive = torch.rand(size, device=choice.device) < DEFENCE_WEIGHT
        df = torch.where(defensive, DEFENCE_DF, self.locs.new_tensor(self.df))
        radius = (df / torch.distributions.Chi2(df).sample()).sqrt() * torch.where(
            defensive, DEFENCE_SCALE, 1.0
        )
        points = self.locs.new_empty(size, self.locs.shape[1]).normal_() * radius[:, None]
        for index, (loc, factor) in enumerate(zip(self.locs, self.factors, strict=True)):
            points[choice == index] = loc + points[choice == index] @ factor.T
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        return self._terms(points)[0].logsumexp(0)

    def _terms(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's weighted log density and squared distance, `(K, N)`."""
        dim = self.locs.shape[1]
        distance = torch.stack(
            [
                torch.linalg.solve_triangular(factor.T, points - loc, upper=True, left=False).square().sum(1)
                for loc, factor in zip(self.locs, self.factors, strict=True)
            ]
        )

        def student(df: float, scale: float, weight: float) -> Tensor:
            constant = (
                math.lgamma((df + dim) / 2)
                - math.lgamma(df / 2)
                - dim / 2 * math.log(df * math.pi * scale**2)
            )
            return math.log(weight) + constant - (df + dim) / 2 * torch.log1p(distance / (df * scale**2))

        radial = torch.logaddexp(
            student(self.df, 1, 1 - DEFENCE_WEIGHT), student(DEFENCE_DF, DEFENCE_SCALE, DEFENCE_WEIGHT)
        )
        offset = self.weights.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return radial + offset[:, None], distance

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
