"""A change of coordinates that straightens funnels and bananas.

Given a few hyperparameters h, such as a hierarchy's scales, the rest is often close to Gaussian. Laplace's
approximation gives its mode and scale at some anchors, and x = mode(h) + scale(h) z interpolates them.
"""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.conditional_laplace import Anchors, far_apart, other_coordinates
from pyro_is.adaptation.geometry.curvature import is_ordinary

TAIL = 0.08
SMOOTHNESS = 5.0  # in standard deviations of the hyperparameters
UNPENALISED = 100.0
RANK = 16  # of the scale matrices' variation between anchors
MOST_FEATURES = 256
CHUNK = 1024


class Transport:
    """Its scores are (u, z), for the hyperparameters and the rest.

    The hyperparameters are `centre + spread (u + TAIL u³)`: a log scale has a long tail, which a Student-t in
    many dimensions lacks.
    """

    def __init__(self, anchors: Anchors, given: list[int], centre: Tensor, spread: Tensor) -> None:
        rest = other_coordinates(given, anchors.points.shape[1])
        self._count, self._order = len(given), torch.tensor(given + rest).argsort()
        self._centre, self._spread, self._whiten = centre, spread, torch.linalg.inv(spread).T
        places = (anchors.points[:, given] - centre) @ self._whiten
        self._places = places[far_apart(places, MOST_FEATURES, anchors.urgency)]
        weights = ((anchors.log_masses - anchors.log_masses.max()) / 4).exp()[:, None]
        features = self._features(places)
        shifted = self._features(places[:, None] + 1e-6 * torch.eye(len(given)).to(places))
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
        """A plane, and multiquadrics √(|h - anchor|² + c²) (Hardy, 1971), which extrapolate linearly."""
        squares = (
            places.square().sum(-1, keepdim=True) + self._places.square().sum(1) - 2 * places @ self._places.T
        )
        plane = torch.cat([torch.ones_like(places[..., :1]), places], -1)
        return torch.cat([UNPENALISED * plane, (squares.clamp(min=0) + SMOOTHNESS**2).sqrt()], -1)

    def inverse(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if points.dim() > 1 and len(points) > CHUNK:
            parts, log_jacobians = zip(*map(self.inverse, points.split(CHUNK)), strict=True)
            return torch.cat(parts), torch.cat(log_jacobians)
        core, noise = points[..., : self._count], points[..., self._count :]
        moved, log_jacobian = self.at(self.hyperparameters_at(core), noise)
        stretch = (1 + 3 * TAIL * core.square()).log().sum(-1) + self._spread.diagonal().log().sum()
        return moved, log_jacobian + stretch

    def hyperparameters_at(self, core: Tensor) -> Tensor:
        """The hyperparameters for a value of u."""
        return self._centre + (core + TAIL * core**3) @ self._spread.T

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        scores = self._scores(points)
        return scores, self.inverse(scores)[1]

    def _scores(self, points: Tensor) -> Tensor:
        if len(points) > (chunk := max(1, CHUNK**2 // points.shape[1] ** 2)):
            return torch.cat([self._scores(part) for part in points.split(chunk)])
        given, rest = points[:, self._order.argsort()].tensor_split([self._count], 1)
        places = (given - self._centre) @ self._whiten
        features, size = self._features(places), rest.shape[1]
        offsets = rest - features @ self._modes
        offsets = torch.linalg.solve_triangular(self._reference.T, offsets, upper=True, left=False)
        shears = (features @ self._loadings @ self._shears.T.reshape(-1, size**2)).reshape(-1, size, size)
        scaled = torch.linalg.solve_triangular(shears, offsets[..., None], upper=False, unitriangular=True)
        root = math.sqrt(3 * TAIL)  # the one real root of the cubic follows
        core = 2 / root * torch.sinh(torch.asinh(1.5 * root * places) / 3)
        return torch.cat([core, scaled[..., 0] / self._log_scales_at(features).exp()], 1)

    def reaches(self, points: Tensor) -> Tensor:
        """Which points lie where ordinary values of (u, z) go."""
        core, noise = self._scores(points).tensor_split([self._count], 1)
        near = (core + TAIL * core**3).norm(dim=1) < 6
        return near & is_ordinary(noise.square().sum(1), noise.shape[1])

    def _log_scales_at(self, features: Tensor) -> Tensor:
        return (features @ self._log_scales).clamp(-40, 40)

    def at(self, given: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The point with these hyperparameters and this z, and the log Jacobian of z."""
        features = self._features((given - self._centre) @ self._whiten)
        mode, log_scales = features @ self._modes, self._log_scales_at(features)
        scaled = noise * log_scales.exp()
        sheared = (scaled @ self._shears).unflatten(-1, (self._loadings.shape[1], -1))
        scaled = scaled + ((features @ self._loadings)[..., None] * sheared).sum(-2)
        moved = torch.cat([given, mode + scaled @ self._reference.T], -1)[..., self._order]
        return moved, log_scales.sum(-1) + self._reference.diagonal().log().sum()


def _fit(features: Tensor, values: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """Weighted ridge regression."""
    design, values = (features * weights).flatten(0, -2), (values * weights).flatten(0, -2)
    q, r = torch.linalg.qr(torch.cat([design, ridge**0.5 * torch.eye(design.shape[1]).to(design)]))
    return torch.linalg.solve_triangular(r, q[: len(design)].T @ values.nan_to_num(0.0, 0.0, 0.0), upper=True)
