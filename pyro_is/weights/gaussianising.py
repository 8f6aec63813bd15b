"""A map that takes the draws of a posterior close to a standard normal, fitted to those draws."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

MOST_DENSE = 400  # dimensions up to which a covariance may be of full rank
MOST_RANK = 64
MOST_DRIVERS = 6
SKEW_RATE = 1.7  # the skewness of sinh(asinh z + ε), for normal z, is about this times ε


class Layer(Protocol):
    """A bijection of rows. Both directions also return the log Jacobian of `inverse`."""

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]: ...


class Linear(NamedTuple):
    """x = loc + scale ⊙ (I + U diag(stretch − 1) Uᵀ) z, for orthonormal columns U, the `axes`."""

    loc: Tensor
    scale: Tensor
    axes: Tensor
    stretch: Tensor

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.stretched((points - self.loc) / self.scale, -1), self._log_jacobian

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        return self.loc + self.scale * self.stretched(scores, 1), self._log_jacobian

    def stretched(self, rows: Tensor, power: int) -> Tensor:
        return torch.addmm(rows, rows @ self.axes * (self.stretch**power - 1), self.axes.T)

    @property
    def _log_jacobian(self) -> Tensor:
        return self.scale.log().sum() + self.stretch.log().sum()


class Skew(NamedTuple):
    """x = loc + scale sinh(asinh z + ε) in each coordinate (Jones and Pewsey, 2009)."""

    loc: Tensor
    scale: Tensor
    epsilon: Tensor

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        scores, log_slope = _shift_asinh((points - self.loc) / self.scale, -self.epsilon)
        return scores, self.scale.log().sum() - log_slope

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        points, log_slope = _shift_asinh(scores, self.epsilon)
        return self.loc + self.scale * points, self.scale.log().sum() + log_slope


def _shift_asinh(rows: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
    root = (1 + rows.square()).sqrt_()
    return epsilon.cosh() * rows + epsilon.sinh() * root, (
        epsilon.cosh() + epsilon.sinh() * rows / root
    ).log_().sum(1)


class Funnel(NamedTuple):
    """x = m(d) + s(d) z, with m quadratic and log s linear in a few coordinates d, which stay as they are.

    This undoes the funnels and curves that a hierarchy's scales make.
    """

    drivers: Tensor
    centre: Tensor
    spread: Tensor
    means: Tensor
    log_scales: Tensor

    def features(self, points: Tensor) -> Tensor:
        standard = ((points[:, self.drivers] - self.centre) / self.spread).clamp(-5, 5)
        return torch.cat([standard, torch.ones_like(standard[:, :1]), standard.square() - 1], 1)

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_scale = self._conditional(points)
        return (points - mean) / log_scale.exp(), log_scale.sum(1)

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_scale = self._conditional(scores)
        return mean + log_scale.exp() * scores, log_scale.sum(1)

    def _conditional(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        features = self.features(rows)
        return features @ self.means, features[:, : len(self.drivers)] @ self.log_scales


class Gaussianiser(NamedTuple):
    """Layers in the order in which they take points to normal scores."""

    layers: tuple[Layer, ...]

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return _compose([layer.forward for layer in self.layers], points)

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        return _compose([layer.inverse for layer in reversed(self.layers)], scores)

    def log_prob(self, points: Tensor) -> Tensor:
        """The density of the points that standard normal scores give, up to (2π)^(D/2)."""
        scores, log_jacobian = self.forward(points)
        return -scores.square().sum(1) / 2 - log_jacobian


def _compose(maps: list[Callable[[Tensor], tuple[Tensor, Tensor]]], rows: Tensor) -> tuple[Tensor, Tensor]:
    total = rows.new_zeros(len(rows))
    for one in maps:
        rows, log_jacobian = one(rows)
        total = total + log_jacobian
    return rows, total


def fit_gaussianiser(points: Tensor, gradients: Tensor | None = None) -> Gaussianiser:
    """The map that gives the last quarter of the points the most density when fitted to the rest, refitted.

    `gradients` of the log density at the points make the fit exact for a normal distribution.
    """
    cut = 3 * len(points) // 4

    def score(layers: tuple[Layer, ...]) -> float:
        return float(Gaussianiser(layers).log_prob(points[cut:]).mean().nan_to_num(-math.inf))

    trials = _candidates(points[:cut], None if gradients is None else gradients[:cut])
    scores = [score(build()) for build in trials]
    return Gaussianiser(list(_candidates(points, gradients))[scores.index(max(scores))]())


def _candidates(points: Tensor, gradients: Tensor | None) -> Iterator[Callable[[], tuple[Layer, ...]]]:
    def build(*steps: Callable[[Tensor], Layer]) -> Callable[[], tuple[Layer, ...]]:
        def fitted() -> tuple[Layer, ...]:
            layers, rows, slopes = [], points, gradients
            for step in steps:
                layers.append(step(rows))
                rows = layers[-1].forward(rows)[0]
            return *layers, _by_moments(rows) if slopes is None else _by_scores(
                rows, _pulled_back(layers, rows, slopes)
            )

        return fitted

    yield from (build(), build(_fit_skew), build(_fit_funnel, _fit_skew))
    # In many dimensions, moments are too noisy to compete with gradients.
    if gradients is not None and points.shape[1] <= MOST_DENSE:
        yield from _candidates(points, None)


def _pulled_back(layers: list[Layer], scores: Tensor, gradients: Tensor) -> Tensor:
    """The gradients of the log density in the layers' coordinates."""
    if not layers:
        return gradients
    with torch.inference_mode(False), torch.enable_grad():
        plain = [type(layer)(*(x.clone() for x in layer)) for layer in layers]  # type: ignore[attr-defined]
        scores = scores.clone().requires_grad_()
        points, log_jacobian = Gaussianiser(tuple(plain)).inverse(scores)
        return torch.autograd.grad((points * gradients.clone()).sum() + log_jacobian.sum(), scores)[0]


def _standardised(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    loc = points.mean(0)
    centred = points - loc
    scale = centred.square().mean(0).sqrt().clamp(min=1e-150)
    return centred.div_(scale), loc, scale


def _fit_skew(points: Tensor) -> Layer:
    """Each skewness is shrunk to zero by the share of it that is noise, as four blocks of the draws show."""
    rows, loc, scale = _standardised(points)
    blocks = torch.stack([part.clamp(-4, 4).pow(3).mean(0) for part in rows.tensor_split(4)])
    skewness, noise = blocks.mean(0), blocks.var(0).mean() / 4
    signal = (skewness.square() / 4).maximum(skewness.square().mean())  # its own, or that of all
    epsilon = (skewness * (1 - noise / signal).clamp(min=0) / SKEW_RATE).nan_to_num(0.0).clamp(-1, 1)
    width = scale / epsilon.cosh()
    return Skew(loc - 1.35 * width * epsilon.sinh(), width, epsilon)


def _fit_funnel(points: Tensor) -> Layer:
    """The drivers are those coordinates with which the squares of the others rise and fall."""
    rows, loc, scale = _standardised(points)
    size, dim = rows.shape
    logs = (rows.square() + 0.1).log_()
    pooled = _standardised(torch.stack([part.mean(1) for part in logs.tensor_split(min(dim, 32), 1)], 1))[0]
    links = (rows.T @ pooled / size).square()
    if dim <= 32:
        links.fill_diagonal_(0)
    strength, drivers = links.sum(1).topk(min(MOST_DRIVERS, math.ceil(dim / 3)))
    drivers = drivers[strength >= strength[0] / 10]
    layer = Funnel(drivers, loc[drivers], scale[drivers], rows, rows)
    features, count = layer.features(points), len(drivers)
    solver = torch.linalg.pinv(features)
    means = solver @ rows
    logs = ((rows - features @ means).square_() + 0.01).log_()
    solver = torch.linalg.pinv(features[:, : count + 1])[:count]
    # The floor under the squares flattens the slope of their log by a tenth.
    log_scales = 0.55 * solver @ logs
    noise = 0.55**2 * logs.var(0) * solver.square().sum(1, keepdim=True)
    log_scales *= (1 - 4 * noise / log_scales.square().clamp(min=1e-300)).clamp(min=0)
    means = means * scale
    means[:, drivers], log_scales[:, drivers] = 0, 0
    means[count] += loc.index_fill(0, drivers, 0)
    return layer._replace(means=means, log_scales=log_scales)


def _leading_axes(rows: Tensor) -> Tensor:
    """An orthonormal basis of the directions in which the rows vary most, by subspace iteration."""
    if rows.shape[1] <= MOST_DENSE:
        return torch.linalg.eigh(rows.T @ rows).eigenvectors
    basis = rows[:: math.ceil(len(rows) / MOST_RANK)].T
    for _ in range(2):
        basis = torch.linalg.qr(rows.T @ (rows @ basis)).Q
    projected = rows @ basis
    return basis @ torch.linalg.eigh(projected.T @ projected).eigenvectors


def _by_moments(points: Tensor) -> Layer:
    """Axes from most of the draws, and their lengths from the rest, which undoes the spread of noise.

    This is Lam's (2016) split-sample shrinkage of a covariance.
    """
    rows, loc, scale = _standardised(points)
    cut = 3 * len(rows) // 4
    axes = _leading_axes(rows[:cut])
    variances = _pooled_monotone((rows[cut:] @ axes).square().mean(0)).clamp(min=1e-24)
    dim, rank = axes.shape
    rest = (
        ((rows[cut:].square().mean(0).sum() - variances.sum()) / (dim - rank)).clamp(min=1e-6)
        if rank < dim
        else 1.0
    )
    return Linear(loc, scale * rest**0.5, axes, (variances / rest).sqrt())


def _pooled_monotone(values: Tensor) -> Tensor:
    """The closest ascending sequence, by pooling adjacent violators."""
    pools: list[tuple[float, int]] = []
    for value in values.tolist():
        count = 1
        while pools and pools[-1][0] > value:
            other, weight = pools.pop()
            value, count = (value * count + other * weight) / (count + weight), count + weight
        pools.append((value, count))
    return values.new_tensor([value for value, count in pools for _ in range(count)])


def _by_scores(points: Tensor, gradients: Tensor) -> Layer:
    """The normal of least Fisher divergence: Σ cov(g) Σ = cov(x), on the diagonal and then in a subspace."""
    rows, loc, spread = _standardised(points)
    slopes, mean_slope, slope_spread = _standardised(gradients)
    scale, inflation = (spread / slope_spread).sqrt().clamp(1e-150, 1e150), (spread * slope_spread).sqrt()
    rows, slopes = rows.mul_(inflation), slopes.mul_(inflation)
    if rows.shape[1] <= MOST_DENSE:
        basis = torch.eye(rows.shape[1]).to(rows)
    else:
        basis = torch.linalg.qr(torch.cat([_leading_axes(rows), _leading_axes(slopes)], 1)).Q

    def covariance(values: Tensor) -> Tensor:
        projected = values @ basis
        return projected.T @ projected / len(values) + 1e-9 * torch.eye(basis.shape[1]).to(basis)

    root = _power(covariance(slopes), 0.5)
    inverse_root = _power(root, -1)
    variances, axes = _spectrum(inverse_root @ _power(root @ covariance(rows) @ root, 0.5) @ inverse_root)
    layer = Linear(loc, scale, basis @ axes, variances.sqrt())
    return layer._replace(loc=loc + scale * layer.stretched((scale * mean_slope)[None], 2)[0])


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, axes = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    return values.clamp(min=1e-18), axes


def _power(matrix: Tensor, power: float) -> Tensor:
    values, axes = _spectrum(matrix)
    return axes * values**power @ axes.T
