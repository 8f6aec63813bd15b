"""Newton's method from many starts at once, and Laplace's approximation at each mode.

A mode m with negated Hessian H has the mass p(m) |H / 2π|^(-1/2) (Tierney and Kadane, 1986).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import (
    curvature,
    heights,
    laplace_log_masses,
    newton_direction,
    scale_factors,
)
from pyro_is.adaptation.geometry.newton import MOST_STEPS, Ends, Expansion, newton
from pyro_is.adaptation.kernels.metropolis import concatenate
from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.thresholds import NEGLIGIBLE, ROUGH
from pyro_is.runs.budget import Budget

MOST_HESSIAN_WORK = 1200  # gradients for each start. Beyond that, chains find the mass more cheaply
MOST_MODES = 96  # of a mixture; in few dimensions, as many more as have twelve times as many coordinates
VALLEY_PLACES = (0.02, 0.07, 0.17, 0.31, 0.48, 0.66, 0.87)  # on the way from a mode to a higher one


class Modes(NamedTuple):
    """Points with their log densities, Laplace scale factors, and how many starts led to each."""

    points: Tensor
    log_probs: Tensor
    factors: Tensor
    hits: Tensor

    @property
    def capacity(self) -> int:
        """The most modes that a mixture can hold."""
        return max(MOST_MODES, 12 * MOST_MODES // max(2, self.points.shape[1]))

    @property
    def whiteners(self) -> Tensor:
        """The inverses of the scale factors."""
        identity = torch.eye(self.points.shape[1]).to(self.points)
        return torch.linalg.solve_triangular(self.factors, identity, upper=False)

    @property
    def log_masses(self) -> Tensor:
        return laplace_log_masses(self.log_probs, self.factors)

    @property
    def log_importances(self) -> Tensor:
        """Each mode's share of the mass or, if that is more, of the variance of some coordinate."""
        shares = self.log_masses.nan_to_num(-1e300, neginf=-1e300).log_softmax(0)
        best = shares.argmax()
        squares = ((self.points - self.points[best]) / self.factors[best].norm(dim=1)).square().log1p()
        return (shares[:, None] + squares.nan_to_num(0.0, 0.0)).log_softmax(0).amax(1).maximum(shares)

    def select(self, index: Tensor) -> "Modes":
        rows = index.nonzero()[:, 0] if index.dtype == torch.bool else index
        return Modes(*(part.index_select(0, rows) for part in self))

    def with_mass(self, depth: float = NEGLIGIBLE) -> "Modes":
        """Those within `depth` nats of all the mass or of a variance, the most important first."""
        importances, order = self.log_importances.sort(descending=True)
        return self.select(order[: max(1, min(self.capacity, int((importances >= -depth).sum())))])

    def owners(self, radius: float) -> Tensor:
        """For each point, a higher one within `radius` standard deviations, or else itself."""
        order = self.log_probs.argsort(descending=True)
        points, factors = self.points[order], self.factors[order]
        white = torch.linalg.solve_triangular(factors, (points[None] - points[:, None]).mT, upper=False)
        squares = white.square_().sum(1).cpu().numpy()
        near = (squares < radius**2) & (9 * radius**2 > squares.T)
        owners = np.where(near.sum(0) + near.sum(1) > 2 * near.diagonal(), -1, np.arange(len(near)))
        for index in np.flatnonzero(owners < 0).tolist():
            if owners[index] < 0:
                owners[(owners < 0) & near[index]] = owners[index] = index
        return torch.empty_like(order).scatter_(0, order, order[torch.from_numpy(owners)])

    def merged(self, radius: float) -> "Modes":
        """Only the `owners`, with the hits of the others."""
        if len(self.points) < 2:
            return self
        owners = self.owners(radius)
        hits = torch.zeros_like(self.hits).index_add_(0, owners, self.hits)
        return self._replace(hits=hits).select(owners.unique())


def without_false_modes(density: Density, modes: Modes) -> Modes:
    """Merge each mode into a higher one from which no valley parts it (Ursem, 1999).

    Newton's method also comes to rest in a flat tail, at a kink and against a constraint.
    """
    modes = modes.select(modes.log_probs.argsort(descending=True))
    if len(modes.points) < 2:
        return modes
    lower, scaled = (
        1 + modes.log_masses[1:].argsort(descending=True)[: modes.capacity],
        modes.points / modes.factors[0].norm(dim=1),
    )
    is_not_higher = torch.arange(len(scaled)) >= lower[:, None]
    gaps = torch.cdist(scaled[lower], scaled).nan_to_num(1e300, 1e300).masked_fill(is_not_higher, math.inf)
    lower, higher = lower.repeat(2), torch.cat([gaps.argmin(1), torch.zeros_like(lower)])
    places = modes.points.new_tensor(VALLEY_PLACES)[:, None, None]
    between = heights(density, modes.points[lower].lerp(modes.points[higher], places))
    is_level = between.amin(0) > modes.log_probs[lower] - ROUGH / 2
    hits, kept = modes.hits.clone(), torch.ones_like(modes.hits, dtype=torch.bool)
    for low, high in sorted(
        dict(zip(lower[is_level].tolist(), higher[is_level].tolist(), strict=True)).items()
    )[::-1]:
        hits[high], kept[low] = hits[high] + hits[low], False
    return modes._replace(hits=hits).select(kept)


def is_rounding_noise(density: Density, points: Tensor, log_probs: Tensor, free: int | None = None) -> Tensor:
    """At extreme values a model's arithmetic can break down, into peaks that are nothing but rounding.

    Only the first `free` coordinates are continuous.
    """
    nudged = points.clone()
    nudged[:, :free] *= 1 + 1e-12
    return ~((density.log_prob(nudged) - log_probs).abs() < 1) | (log_probs > 1e12)


def rises_to(density: Density, points: Tensor, peak: Tensor) -> Tensor:
    """From which points the density only rises on the straight way to a peak."""
    places = points.new_tensor([0.0, *VALLEY_PLACES, 1.0])[:, None, None]
    return (heights(density, points.lerp(peak, places)).diff(dim=0) > 0).all(0)


def climb(
    density: Density, starts: Tensor, hits: Tensor, known: Modes | None, budget: Budget, is_smooth: bool
) -> Modes:
    """The modes that these starts lead to, each start counting as its `hits`.

    Points that meet are merged. So is a point that, after some steps, is on the slope of the highest mode
    that is `known` or was reached.
    """
    hits, is_kept, shortcuts = hits.clone(), torch.ones_like(hits, dtype=torch.bool), list[Modes]()

    def expand(points: Tensor, _: Tensor) -> Expansion:
        log_probs, gradients, precision = curvature(density, points, is_smooth)
        factors = scale_factors(precision)
        return Expansion(log_probs, newton_direction(factors, gradients), (factors,))

    def going_on(ends: Ends, rows: Tensor, step: int) -> Tensor:
        if not budget.may_adapt():
            return rows[:0]
        state = Modes(ends.points, ends.values, ends.details[0], hits)
        owners = rows[state.select(rows).owners(0.3)]
        is_kept[rows] = owners == rows
        hits.index_add_(0, owners, hits[rows] * (owners != rows))
        rows = rows[owners == rows]
        peaks = (
            concatenate(state.select(ends.is_at_rest), *[known] if known else []) if step % 3 == 2 else None
        )
        if not peaks or not len(peaks.points):
            return rows
        peak = peaks.select(peaks.log_probs.argmax()[None])
        is_near = rises_to(density, ends.points[rows], peak.points) & (peak.hits > 0)
        if is_near.any():
            shortcuts.append(peak._replace(hits=hits[rows[is_near]].sum()[None]))
            is_kept[rows[is_near]] = False
        return rows[~is_near]

    steps = min(MOST_STEPS, max(MOST_STEPS // 5, MOST_HESSIAN_WORK // density.dim))
    ends = newton(expand, lambda x, _: heights(density, x), starts, steps=steps, going_on=going_on)
    # A point that is still climbing has reached no mode.
    found = Modes(ends.points, ends.values, ends.details[0], hits * ends.is_at_rest).select(is_kept)
    found = concatenate(found, *shortcuts)
    is_noise = is_rounding_noise(density, found.points, found.log_probs)
    found = found._replace(log_probs=found.log_probs.masked_fill(is_noise, -math.inf))
    return _narrowed(density, found.merged(0.1))


def _narrowed(density: Density, modes: Modes) -> Modes:
    """Shrink each axis along which the density falls far faster than the Hessian says, as on a bent ridge.

    A Gaussian falls by 1/2 over one standard deviation. Where the density falls by f > 2 both ways, the axis
    is scaled by f^(-0.35), between the right power for a parabola (-1/2) and for a quartic (-1/4).
    """
    factors = modes.factors
    for _ in range(4):
        probes = modes.points[:, None] + torch.cat([factors.mT, -factors.mT], 1)
        higher = heights(density, probes).unflatten(1, (2, -1)).amax(1)
        falls = (modes.log_probs[:, None] - higher).nan_to_num(0.0, 1e4)
        if not (falls > 2).any():
            break
        factors = factors * torch.where(falls > 2, falls.clamp(1, 1e4) ** -0.35, 1.0)[:, None]
    # Where Laplace's approximation fails so, a point of rest is one of many on a ridge, and no mode.
    return modes._replace(factors=factors, hits=modes.hits * (factors == modes.factors).all(2).all(1))
