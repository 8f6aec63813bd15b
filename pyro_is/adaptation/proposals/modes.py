"""Newton's method from many starts at once, and Laplace's approximation at each mode.

A mode m with negated Hessian H has the mass p(m) |H / 2π|^(-1/2) (Tierney and Kadane, 1986).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.curvature import (
    curvature,
    laplace_log_masses,
    line_search,
    newton_direction,
    scale_factors,
)
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.density.flat_density import FlatDensity

MOST_STEPS = 60
MOST_HESSIAN_WORK = 1200  # gradients for each start. Beyond that, chains find the mass more cheaply
FEWEST_STEPS = 12
OWN_STEPS = 3  # after each so many, points are checked for being on a known slope
SETTLED = 1e-3  # nats that a step may still gain at a mode
MOST_MODES, MODE_ELEMENTS = 96, 1200  # in few dimensions, as many more as have that many coordinates
NEGLIGIBLE = 14.0  # nats below the largest mass, by Laplace's approximation
MATERIAL = 7.0
VALLEY_PLACES = (0.02, 0.07, 0.17, 0.31, 0.48, 0.66, 0.87)  # on the way from a mode to a higher one
VALLEY_DEPTH = 0.05  # nats


class Modes(NamedTuple):
    """Points with their log densities, Laplace scale factors, and how many starts led to each."""

    points: Tensor
    log_probs: Tensor
    factors: Tensor
    hits: Tensor

    @property
    def capacity(self) -> int:
        """The most modes that a mixture can hold."""
        return max(MOST_MODES, MODE_ELEMENTS // max(2, self.points.shape[1]))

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

    def as_mixture(self) -> Mixture:
        """A component at each mode with mass."""
        masses, (importances, order) = (
            self.log_masses.nan_to_num(-1e300, neginf=-1e300),
            self.log_importances.sort(descending=True),
        )
        order = order[: min(self.capacity, int((importances >= -NEGLIGIBLE).sum()))]
        return Mixture.of_masses(masses[order].softmax(0), self.points[order], self.factors[order])

    def merged(self, radius: float) -> "Modes":
        """Without the points that lie within `radius` standard deviations of a higher one."""
        if len(self.points) == 1:
            return self
        ordered = self.select(self.log_probs.argsort(descending=True))
        gaps = ordered.points[None] - ordered.points[:, None]
        white = torch.linalg.solve_triangular(ordered.factors, gaps.mT, upper=False)
        squares = white.square_().sum(1).cpu().numpy()
        near = (squares < radius**2) & (9 * radius**2 > squares.T)
        owners = np.where(near.sum(0) + near.sum(1) > 2 * near.diagonal(), -1, np.arange(len(near)))
        for index in np.flatnonzero(owners < 0).tolist():
            if owners[index] < 0:
                owners[(owners < 0) & near[index]] = owners[index] = index
        places = torch.from_numpy(owners).to(self.hits.device)
        hits = torch.zeros_like(self.hits).index_add_(0, places, ordered.hits)
        return ordered._replace(hits=hits).select(places.unique())


def join(*parts: Modes) -> Modes:
    return Modes(*(torch.cat(fields) for fields in zip(*parts, strict=True)))


def without_false_modes(density: FlatDensity, modes: Modes) -> Modes:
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
    between = density.log_prob(modes.points[lower].lerp(modes.points[higher], places).flatten(0, 1))
    is_level = between.reshape(len(places), -1).amin(0) > modes.log_probs[lower] - VALLEY_DEPTH
    hits, kept = modes.hits.clone(), torch.ones_like(modes.hits, dtype=torch.bool)
    for low, high in sorted(
        dict(zip(lower[is_level].tolist(), higher[is_level].tolist(), strict=True)).items()
    )[::-1]:
        hits[high], kept[low] = hits[high] + hits[low], False
    return modes._replace(hits=hits).select(kept)


def is_rounding_noise(density: FlatDensity, points: Tensor, log_probs: Tensor) -> Tensor:
    """At extreme values a model's arithmetic can break down, into peaks that are nothing but rounding."""
    return ~((density.log_prob(points * (1 + 1e-12)) - log_probs).abs() < 1) | (log_probs > 1e12)


def rises_to(density: FlatDensity, points: Tensor, peak: Tensor) -> Tensor:
    """From which points the density only rises on the straight way to a peak."""
    places = points.new_tensor([0.0, *VALLEY_PLACES, 1.0])[:, None, None]
    heights = density.log_prob(points.lerp(peak, places).flatten(0, 1)).reshape(len(places), -1)
    return (heights.diff(dim=0) > 0).all(0)


def climb(
    density: FlatDensity,
    points: Tensor,
    budget: Budget,
    known: Modes | None = None,
    worth: Tensor | None = None,
) -> Modes:
    """Newton's method on all points at once. Points that meet are merged, and those that stall are done.

    So is a point that, after some steps, is on the slope of the highest mode that is `known` or was reached.
    Each start counts as one hit, or as its `worth`.
    """
    hits, done = points.new_ones(len(points)) if worth is None else worth, list[Modes]()
    steps = max(FEWEST_STEPS, min(MOST_STEPS, MOST_HESSIAN_WORK // density.dim))
    for step in range(steps):
        log_probs, gradients, precision = curvature(density, points)
        factors = scale_factors(precision)
        trials, best = line_search(density, points, newton_direction(factors, gradients))
        moving = best > log_probs + SETTLED
        if step == steps - 1 or not budget.may_adapt():
            # A point that is still climbing has reached no mode.
            hits, moving = hits * ~moving, torch.zeros_like(moving)
        state = Modes(points, log_probs, factors, hits)
        done.append(state.select(~moving))
        if not moving.any():
            break
        moved = state._replace(points=trials, log_probs=best)
        points, _, _, hits = moved.select(moving).merged(0.3)
        if step % OWN_STEPS == OWN_STEPS - 1 and len(
            (peaks := join(*done, *[known] if known else [])).points
        ):
            peak = peaks.select(peaks.log_probs.argmax()[None])
            is_near = rises_to(density, points, peak.points) & (peak.hits > 0)
            done += [peak._replace(hits=hits[is_near].sum()[None])] if is_near.any() else []
            points, hits = points[~is_near], hits[~is_near]
            if not len(points):
                break
    found = join(*done)
    is_noise = is_rounding_noise(density, found.points, found.log_probs)
    found = found._replace(log_probs=found.log_probs.masked_fill(is_noise, -math.inf))
    return _narrowed(density, found.merged(0.1))


def _narrowed(density: FlatDensity, modes: Modes) -> Modes:
    """Shrink each axis along which the density falls far faster than the Hessian says, as on a bent ridge.

    A Gaussian falls by 1/2 over one standard deviation. Where the density falls by f > 2 both ways, the axis
    is scaled by f^(-0.35), between the right power for a parabola (-1/2) and for a quartic (-1/4).
    """
    factors = modes.factors
    for _ in range(4):
        probes = modes.points[:, None] + torch.cat([factors.mT, -factors.mT], 1)
        heights = density.log_prob(probes.flatten(0, 1)).reshape(len(probes), 2, -1).amax(1)
        falls = (modes.log_probs[:, None] - heights).nan_to_num(0.0, 1e4)
        if not (falls > 2).any():
            break
        factors = factors * torch.where(falls > 2, falls.clamp(1, 1e4) ** -0.35, 1.0)[:, None]
    # Where Laplace's approximation fails so, a point of rest is one of many on a ridge, and no mode.
    return modes._replace(factors=factors, hits=modes.hits * (factors == modes.factors).all(2).all(1))
