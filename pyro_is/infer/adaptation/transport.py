"""A change of coordinates that straightens funnels and bananas.

Given a few hub coordinates h, such as a hierarchy's scales, the rest is often close to Gaussian. Laplace's
approximation gives its mode and scale at some anchors, and x = mode(h) + scale(h) z interpolates them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.curvature import (
    curvature,
    laplace_log_masses,
    line_search,
    newton_direction,
    scale_factors,
)
from pyro_is.infer.adaptation.hubs import other_coordinates
from pyro_is.programs.flat_density import FlatDensity

MOST_STEPS = 15
TAIL = 0.08
SMOOTHNESS = 2.5  # in standard deviations of the hubs
UNPENALISED = 100.0
RANK = 16  # of the scale matrices' variation between anchors
MOST_FEATURES = 768
CHUNK = 1024


class Anchors(NamedTuple):
    """Points at which the rest is at its mode given the hubs, that mode's slopes, and its scale factors."""

    points: Tensor
    log_probs: Tensor
    slopes: Tensor
    factors: Tensor

    @property
    def log_masses(self) -> Tensor:
        """Laplace's approximation to the hubs' marginal density."""
        return laplace_log_masses(self.log_probs, self.factors)


def find_anchors(density: FlatDensity, points: Tensor, hubs: list[int], budget: Budget) -> Anchors:
    """Newton's method on all but the hubs."""
    rest, size = other_coordinates(hubs, density.dim), len(points)
    found = Anchors(
        points.clone(),
        points.new_empty(size),
        points.new_empty(size, len(rest), len(hubs)),
        points.new_empty(size, len(rest), len(rest)),
    )
    active = torch.arange(size)
    for _ in range(MOST_STEPS):
        points = found.points[active]
        log_probs, gradients, precision = curvature(density, points)
        factors = scale_factors(precision[:, rest][:, :, rest])
        direction = torch.zeros_like(points)
        direction[:, rest] = newton_direction(factors, gradients[:, rest])
        moved, best = line_search(density, points, direction)
        gain = (best - log_probs).nan_to_num(0.0)
        found.points[active] = torch.where(gain[:, None] > 0, moved, points)
        found.log_probs[active], found.factors[active] = torch.maximum(best, log_probs), factors
        found.slopes[active] = -factors @ (factors.mT @ precision[:, rest][:, :, hubs])
        active = active[gain > 0.3]
        if not len(active) or not budget.may_adapt():
            break
    return found


class Transport:
    """Maps (u, z) to a point, with the log Jacobian.

    The hubs are `centre + spread (u + TAIL u³)`: a log scale has a long tail, which a Student-t in many
    dimensions lacks.
    """

    def __init__(self, anchors: Anchors, hubs: list[int], centre: Tensor, spread: Tensor) -> None:
        rest = other_coordinates(hubs, anchors.points.shape[1])
        self._count, self._order = len(hubs), torch.tensor(hubs + rest).argsort()
        self._centre, self._spread, self._whiten = centre, spread, torch.linalg.inv(spread).T
        places = (anchors.points[:, hubs] - centre) @ self._whiten
        self._places = places[-MOST_FEATURES:]
        weights = ((anchors.log_masses - anchors.log_masses.max()) / 4).exp()[:, None]
        features = self._features(places)
        shifted = self._features(places[:, None] + 1e-6 * torch.eye(len(hubs)).to(places))
        self._modes = _fit(
            torch.cat([features[:, None], (shifted - features[:, None]) / 1e-6 / 3], 1),
            torch.cat([anchors.points[:, None, rest], (anchors.slopes @ spread).mT / 3], 1),
            weights[..., None],
            ridge=1e-7,
        )
        self._reference = anchors.factors[anchors.log_masses.argmax()]
        relative = torch.linalg.solve_triangular(self._reference, anchors.factors, upper=False)
        diagonals = relative.diagonal(dim1=1, dim2=2)
        shears = (relative / diagonals[:, None]).tril(-1).flatten(1)
        weighted = shears * weights
        basis = torch.linalg.eigh(weighted @ weighted.T).eigenvectors[:, -RANK:].T @ weighted
        basis = basis / basis.norm(dim=1, keepdim=True).clamp(min=1e-12)
        self._shears = basis.reshape(-1, len(rest)).T
        self._log_scales = _fit(features, diagonals.log(), weights, ridge=1e-5)
        self._loadings = _fit(features, shears @ basis.T, weights, ridge=1e-5)

    def _features(self, places: Tensor) -> Tensor:
        """Multiquadrics around the anchors, which are smooth and go on linearly, with a plane."""
        squares = (
            places.square().sum(-1, keepdim=True) + self._places.square().sum(1) - 2 * places @ self._places.T
        )
        plane = torch.cat([torch.ones_like(places[..., :1]), places], -1)
        return torch.cat([UNPENALISED * plane, (squares.clamp(min=0) + SMOOTHNESS**2).sqrt()], -1)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if points.dim() > 1 and len(points) > CHUNK:
            parts, log_jacobians = zip(*map(self, points.split(CHUNK)), strict=True)
            return torch.cat(parts), torch.cat(log_jacobians)
        core, noise = points[..., : self._count], points[..., self._count :]
        moved, log_jacobian = self.given(self.hubs_at(core), noise)
        stretch = (1 + 3 * TAIL * core.square()).log().sum(-1) + self._spread.diagonal().log().sum()
        return moved, log_jacobian + stretch

    def hubs_at(self, core: Tensor) -> Tensor:
        """The hubs for a value of u."""
        return self._centre + (core + TAIL * core**3) @ self._spread.T

    def reaches(self, point: Tensor) -> bool:
        """Whether a point lies where ordinary values of (u, z) go."""
        hubs, rest = point[self._order.argsort()].tensor_split([self._count])
        noise = torch.eye(len(rest) + 1, len(rest)).to(point)
        found = self.given(hubs.expand(len(noise), -1), noise)[0][:, self._order.argsort()[self._count :]]
        z = torch.linalg.solve_ex((found[:-1] - found[-1]).T, rest - found[-1]).result
        return bool(((hubs - self._centre) @ self._whiten).norm() < 6 and z.square().sum() < 2 * len(z) + 10)

    def given(self, hubs: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The point with these hubs and this z, and the log Jacobian of z."""
        features = self._features((hubs - self._centre) @ self._whiten)
        mode, log_scales = features @ self._modes, (features @ self._log_scales).clamp(-40, 40)
        scaled = noise * log_scales.exp()
        sheared = (scaled @ self._shears).unflatten(-1, (self._loadings.shape[1], -1))
        scaled = scaled + ((features @ self._loadings)[..., None, :] @ sheared)[..., 0, :]
        moved = torch.cat([hubs, mode + scaled @ self._reference.T], -1)[..., self._order]
        return moved, log_scales.sum(-1) + self._reference.diagonal().log().sum()


def _fit(features: Tensor, values: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """Weighted ridge regression."""
    design, values = (features * weights).flatten(0, -2), (values * weights).flatten(0, -2)
    q, r = torch.linalg.qr(torch.cat([design, ridge**0.5 * torch.eye(design.shape[1]).to(design)]))
    return torch.linalg.solve_triangular(r, q[: len(design)].T @ values.nan_to_num(0.0, 0.0, 0.0), upper=True)
