"""The adapted proposal: Student-t components, each defended by wider copies.

One copy has very heavy tails. The others are each stretched along one coordinate: a multivariate t alone is
far too thin where a single coordinate is extreme, as in the long tail of a log scale.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pyro_is.guides.elliptical import student_t_log_density
from pyro_is.internals import is_batched

DEFENCE_WEIGHT, DEFENCE_SCALE = 0.05, 1.5
STRETCH_WEIGHT, STRETCH = 0.15, 3.5
FLOOR = 0.1  # of the weight is split evenly


@dataclass
class Mixture:
    """`weights` `(K,)`, `locs` `(K, D)`, and the Cholesky `factors` `(K, D, D)` of the scale matrices."""

    weights: Tensor
    locs: Tensor
    factors: Tensor
    defence_df: float = 1.5
    _whiteners: Tensor = field(init=False)

    def __post_init__(self) -> None:
        identity = torch.eye(self.locs.shape[1]).to(self.locs)
        self._whiteners = torch.linalg.solve_triangular(self.factors, identity, upper=False).mT

    @staticmethod
    def enclosing(points: Tensor, log_weights: Tensor) -> "Mixture":
        """One component with the weighted points' mean and covariance."""
        weights = log_weights.softmax(0)
        points = torch.where(weights[:, None] > 0, points, 0.0)
        loc = weights @ points
        scatter = (points - loc).T * weights @ (points - loc)
        factor = torch.linalg.cholesky_ex(scatter + torch.diag(1e-9 * scatter.diagonal() + 1e-100)).L
        return Mixture(loc.new_ones(1), loc[None], factor[None])

    def undefended(self) -> "Mixture":
        """Without the very heavy tails, whose wildest draws would overflow in a model's own precision."""
        return replace(self, defence_df=self.df)

    def with_even_weights(self) -> "Mixture":
        return replace(self, weights=torch.full_like(self.weights, 1 / len(self.weights)))

    @property
    def dim(self) -> int:
        return self.locs.shape[1]

    @property
    def df(self) -> float:
        """Grows with the dimension, where heavy tails cost more."""
        return 5 + self.locs.shape[1] / 5

    @property
    def material(self) -> Tensor:
        """Which components, besides the heaviest, have more weight than their floor gives them."""
        above = self.weights - FLOOR / len(self.weights) > 1e-4
        return above.index_fill(0, self.weights.argmax(), False)

    def sample(self, size: int) -> Tensor:
        dim, (component, kind, axis) = self.locs.shape[1], self.locs.new_empty(3, size).uniform_()
        choice = (component[:, None] >= self.weights.cumsum(0)[:-1]).sum(1)
        defensive = kind < DEFENCE_WEIGHT
        df = torch.where(defensive, self.defence_df, self.locs.new_tensor(self.df))
        radius = (df / torch.distributions.Chi2(df).sample()).sqrt() * torch.where(
            defensive, DEFENCE_SCALE, 1.0
        )
        points = self.locs.new_empty(size, dim).normal_() * radius[:, None]
        axes = self.factors[choice, (axis * dim).long()]
        along = (points * axes).sum(1) / axes.square().sum(1)
        points = points + ((STRETCH - 1) * along * (kind > 1 - STRETCH_WEIGHT))[:, None] * axes
        for index, (loc, factor) in enumerate(zip(self.locs, self.factors, strict=True)):
            if is_batched(points):
                points = torch.where(choice[:, None] == index, loc + points @ factor.T, points)
            else:
                points[choice == index] = loc + points[choice == index] @ factor.T
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        if len(points) > (chunk := max(256, 2**17 // self.locs.shape[1])):
            return torch.cat([self.log_prob(part) for part in points.split(chunk)])
        dim, terms = self.locs.shape[1], []
        for loc, factor, distance in zip(self.locs, self.factors, self._distances(points), strict=True):
            along = (points - loc).square() * ((STRETCH**-2 - 1) / factor.square().sum(1))
            stretched = (distance[:, None] + along).clamp(min=0)
            copies = [
                self._student(distance, self.df, 1 - DEFENCE_WEIGHT - STRETCH_WEIGHT),
                self._student(distance / DEFENCE_SCALE**2, self.defence_df, DEFENCE_WEIGHT)
                - dim * math.log(DEFENCE_SCALE),
                self._student(stretched, self.df, STRETCH_WEIGHT / STRETCH / dim).logsumexp(1),
            ]
            terms.append(torch.stack(copies))
        return (torch.stack(terms) + self._log_heights[:, None, None]).logsumexp((0, 1))

    def responsibilities(self, points: Tensor) -> Tensor:
        """Each component's share in each point, `(K, N)`."""
        return self._terms(points)[0].softmax(0)

    @property
    def _log_heights(self) -> Tensor:
        return self.weights.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)

    def _distances(self, points: Tensor) -> Tensor:
        """Squared distances from each component, `(K, N)`."""
        pairs = zip(self.locs, self._whiteners, strict=True)
        return torch.stack([((points - loc) @ whitener).square().sum(1) for loc, whitener in pairs])

    def _student(self, distance: Tensor, df: float, weight: float) -> Tensor:
        return student_t_log_density(distance, self.locs.new_tensor(df), self.locs.shape[1], math.log(weight))

    def _terms(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each undefended component's weighted log density and squared distance, `(K, N)`."""
        distances = self._distances(points)
        return self._student(distances, self.df, 1.0) + self._log_heights[:, None], distances

    def refitted(self, points: Tensor, log_weights: Tensor, steps: int = 1) -> "Mixture":
        """Weighted EM steps, shrunk towards the present fit as far as each component's ESS is too small."""
        weights, dim, current = log_weights.softmax(0), self.locs.shape[1], self
        for _ in range(steps):
            terms, distance = current._terms(points)
            owned = terms.softmax(0)
            shares = owned * weights
            pulls = shares * (self.df + dim) / (self.df + distance)
            locs, factors = [], []
            for own, share, pull, loc, factor in zip(
                owned, shares, pulls, self.locs, self.factors, strict=True
            ):
                # A component that owns no point must stay at its mode, whatever its tail says of the others'.
                ess = (share.sum() ** 2 / share.square().sum()).nan_to_num(0.0).minimum(own.sum())
                pull = (pull / pull.sum()).nan_to_num(0.0)
                loc = loc + ess / (ess + dim / 4 + 2) * (pull @ points - loc)
                white = torch.linalg.solve_triangular(factor.T, points - loc, upper=True, left=False)
                trust = ess / (ess + dim**2 / 8 + 5)
                scatter = trust * (white.T * pull) @ white + (1 - trust) * torch.eye(dim).to(white)
                locs.append(loc)
                factors.append(factor @ torch.linalg.cholesky(scatter))
            current = Mixture(floored(shares.sum(1)), torch.stack(locs), torch.stack(factors))
        return current

    def joined(self, other: "Mixture") -> "Mixture":
        """The components of both, with equal weight for each of the two."""
        pairs = (self.weights / 2, other.weights / 2), (self.locs, other.locs), (self.factors, other.factors)
        weights, locs, factors = map(torch.cat, pairs)
        return Mixture(weights, locs, factors)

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


def is_ordinary(distance: Tensor, dim: int) -> Tensor:
    """Which squared distances lie in the body of a standard normal."""
    return distance < 2 * dim + 10


def floored(weights: Tensor) -> Tensor:
    """Normalised weights under which no component starves: a mode must stay in sight to be reweighted."""
    return (1 - FLOOR) * weights / weights.sum() + FLOOR / len(weights)
