"""The adapted proposal: Student-t components, each defended by wider copies.

One copy has very heavy tails. The others are each stretched along one coordinate: a multivariate t alone is
far too thin where a single coordinate is extreme, as in the long tail of a log scale.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.modes import Modes
from pyro_is.density.fused import differentiate
from pyro_is.internals import is_batched
from pyro_is.weights.arrays import BLOCK_ELEMENTS, normals

DEFENCE_WEIGHT, DEFENCE_SCALE = 0.05, 1.5
STRETCH_WEIGHT, STRETCH = 0.15, 3.5
BY_VARIANCE = 0.2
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
        self._whiteners = torch.linalg.solve_triangular(self.factors, identity, upper=False)

    @staticmethod
    def of_masses(masses: Tensor, locs: Tensor, factors: Tensor) -> "Mixture":
        """Components with these masses. Some draws go by share of variance, which a light one may hold."""
        masses = masses / masses.sum()
        spreads = masses[:, None] * ((locs - masses @ locs).square() + factors.square().sum(2))
        by_variance = (spreads / spreads.sum(0)).nan_to_num(0.0).amax(1) + 1e-9 * masses
        return Mixture(floored(masses.lerp(by_variance / by_variance.sum(), BY_VARIANCE)), locs, factors)

    @staticmethod
    def of_modes(modes: Modes) -> "Mixture":
        """A component at each mode with mass."""
        modes = modes.with_mass()
        masses = modes.log_masses.nan_to_num(-1e300, neginf=-1e300).softmax(0)
        return Mixture.of_masses(masses, modes.points, modes.factors)

    @staticmethod
    def evenly(locs: Tensor, factors: Tensor) -> "Mixture":
        return Mixture(torch.full_like(locs[:, 0], 1 / len(locs)), locs, factors)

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

    @property
    def dim(self) -> int:
        return self.locs.shape[1]

    @property
    def df(self) -> float:
        """Grows with the dimension, where heavy tails cost more."""
        return 5 + self.locs.shape[1] / 5

    @property
    def material(self) -> Tensor:
        """Which components, besides the heaviest, hold mass or variance beyond their floor."""
        best = self.weights.argmax()
        squares = ((self.locs - self.locs[best]) / self.factors[best].norm(dim=1)).square().amax(1)
        return ((self.weights - FLOOR / len(self.weights)) * (1 + squares) > 1e-4).index_fill(0, best, False)

    def sample(self, size: int) -> Tensor:
        dim, (component, kind, axis) = self.locs.shape[1], self.locs.new_empty(3, size).uniform_()
        choice = (component[:, None] >= self.weights.cumsum(0)[:-1]).sum(1)
        defensive = kind < DEFENCE_WEIGHT
        df = torch.where(defensive, self.defence_df, self.locs.new_tensor(self.df))
        radius = (df / torch.distributions.Chi2(df, validate_args=False).sample()).sqrt() * torch.where(
            defensive, DEFENCE_SCALE, 1.0
        )
        points = normals(self.locs, size, dim) * radius[:, None]
        axes = self.factors[choice, (axis * dim).long()]
        along = (points * axes).sum(1) / axes.square().sum(1)
        points = points + ((STRETCH - 1) * along * (kind > 1 - STRETCH_WEIGHT))[:, None] * axes
        if len(self.locs) == 1:
            return torch.addmm(self.locs, points, self.factors[0].T)
        if is_batched(points) or size * dim**2 < BLOCK_ELEMENTS * len(self.locs) / 16:
            return self.locs[choice] + (self.factors[choice] * points[:, None]).sum(2)
        for index, (loc, factor) in enumerate(zip(self.locs, self.factors, strict=True)):
            points[choice == index] = loc + points[choice == index] @ factor.T
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        if len(points) > self._chunk:
            return torch.cat([self.log_prob(part) for part in points.split(self._chunk)])
        offsets, dim, df = self._offsets(points), self.dim, self.df
        distances = (self._whiteners @ offsets).square().sum(1)
        # A stretched copy's density over the plain one's is (1 − shortening / (df + distance))^(−power).
        shortening = offsets.square() * ((1 - STRETCH**-2) / self.factors.square().sum(2, keepdim=True))
        remaining = torch.addcdiv(distances.new_ones(()), shortening, -(df + distances)[:, None])
        log_gains = remaining.clamp(min=STRETCH**-2).log() * (-(df + dim) / 2)
        gains = log_gains.clamp(max=700).exp().sum(1) * (STRETCH_WEIGHT / STRETCH / dim)
        plain = self._student(distances, df, 1.0) + (gains + (1 - DEFENCE_WEIGHT - STRETCH_WEIGHT)).log()
        defence = self._student(distances / DEFENCE_SCALE**2, self.defence_df, DEFENCE_WEIGHT)
        terms = torch.logaddexp(plain, defence - dim * math.log(DEFENCE_SCALE)) + self._log_heights[:, None]
        return terms[0] if len(terms) == 1 else terms.logsumexp(0)

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        found = differentiate(lambda rows, _: {"value": self.log_prob(rows[""])}, {"": points}, len(points))
        return found["value"], found["gradient"]

    def responsibilities(self, points: Tensor) -> Tensor:
        """Each component's share in each point, `(K, N)`."""
        return self._terms(points)[0].softmax(0)

    @property
    def _chunk(self) -> int:
        """The points whose offsets stay in the cache."""
        return max(64, BLOCK_ELEMENTS // 4 // self.locs.numel())

    @property
    def _log_heights(self) -> Tensor:
        return self.weights.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)

    def _offsets(self, points: Tensor) -> Tensor:
        """From each component, `(K, D, N)`: with the draws last, sums over a few coordinates vectorise."""
        return points.T.contiguous() - self.locs[..., None]

    def _student(self, distance: Tensor, df: float, weight: float) -> Tensor:
        constant = (
            math.lgamma((df + self.dim) / 2) - math.lgamma(df / 2) - self.dim / 2 * math.log(df * math.pi)
        )
        return (distance + df).log() * (-(df + self.dim) / 2) + (
            constant + (df + self.dim) / 2 * math.log(df) + math.log(weight)
        )

    def _terms(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each undefended component's weighted log density and squared distance, `(K, N)`."""
        parts = points.split(self._chunk)
        distances = torch.cat([(self._whiteners @ self._offsets(part)).square().sum(1) for part in parts], 1)
        return self._student(distances, self.df, 1.0) + self._log_heights[:, None], distances

    def refitted(self, points: Tensor, log_weights: Tensor, steps: int = 1) -> "Mixture":
        """Weighted EM steps, shrunk towards the present fit as far as each component's ESS is too small."""
        weights, dim, current = log_weights.softmax(0), self.dim, self
        points, weights = (x[weights > 1e-12 / len(weights)] for x in (points, weights))
        for _ in range(steps):
            terms, distances = current._terms(points)
            owned = terms.softmax(0)
            shares = owned * weights
            # A component that owns no point must stay at its mode, whatever its tail says of the others'.
            ess = (shares.sum(1) ** 2 / shares.square().sum(1)).nan_to_num(0.0).minimum(owned.sum(1))[:, None]
            pulls = shares / (self.df + distances)
            pulls = (pulls / pulls.sum(1, keepdim=True)).nan_to_num(0.0)
            locs = self.locs.lerp(pulls @ points, ess / (ess + dim / 4 + 2))
            scatter, chunk = torch.zeros_like(self.factors), self._chunk
            for part, pull in zip(points.split(chunk), pulls.split(chunk, 1), strict=True):
                white = self._whiteners @ (part.T.contiguous() - locs[..., None])
                scatter += (white * pull[:, None]) @ white.mT
            scatter = torch.eye(dim).to(scatter).lerp(scatter, (ess / (ess + dim**2 / 8 + 5))[..., None])
            root, failed = torch.linalg.cholesky_ex(scatter)
            factors = torch.where(failed[:, None, None] > 0, self.factors, self.factors @ root)
            current = Mixture.of_masses(shares.sum(1), locs, factors)
        return current

    def joined(self, other: "Mixture", share: float = 0.5) -> "Mixture":
        """The components of both, where the other's have this share of the weight."""
        weights = torch.cat([(1 - share) * self.weights, share * other.weights])
        return Mixture(weights, torch.cat([self.locs, other.locs]), torch.cat([self.factors, other.factors]))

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
    return (1 - FLOOR) * weights / weights.sum() + FLOOR / len(weights)
