"""A map that takes the draws of a posterior close to a standard normal, fitted to those draws."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.maps.bijections import Composed, Map, pulled_back
from pyro_is.adaptation.maps.linear import Linear, standardised
from pyro_is.adaptation.thresholds import LARGEST_DENSE
from pyro_is.batching.checkpoints import checkpoint

MOST_DRIVERS = 6
SKEW_RATE = 1.7  # the skewness of sinh(asinh z + ε), for normal z, is about this times ε
Layers = tuple[Callable[[Tensor], Map], ...]  # each fitted to what those before leave
Last = Literal["dense", "low rank", "moments"]  # the linear layer: the first two are fitted to the gradients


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


def fit_gaussianiser(points: Tensor, gradients: Tensor | None = None, may_be_dense: bool = False) -> Composed:
    """The map that gives the last quarter of the points the most density when fitted to the rest, refitted.

    `gradients` of the log density at the points make the fit exact for a normal distribution. In many
    dimensions it is of low rank, unless it `may_be_dense`.
    """
    cut, losses = 3 * len(points) // 4, dict[tuple[Layers, Last], float]()

    def score(layers: Layers, lasts: Sequence[Last]) -> None:
        maps = _fitted(layers, lasts, points[:cut], None if gradients is None else gradients[:cut])
        for last, map in zip(lasts, maps, strict=True):
            scores, log_jacobian = map.forward(points[cut:])
            losses[layers, last] = float(
                (scores.square().sum(1) / 2 + log_jacobian).mean().nan_to_num(math.inf)
            )

    # In many dimensions, moments are too noisy to compete with gradients, and a dense fit is tried only once.
    lasts: list[Last] = ["dense", "moments"] if points.shape[1] <= LARGEST_DENSE else ["low rank"]
    for layers in ((), (_fit_skew,), (_fit_funnel, _fit_skew)):
        score(layers, ["moments"] if gradients is None else lasts)
    if gradients is not None and "dense" not in lasts and may_be_dense:
        score(min(losses, key=losses.__getitem__)[0], ["dense"])
    best, last = min(losses, key=losses.__getitem__)
    return next(_fitted(best, [last], points, gradients))


def _fitted(
    fits: Layers, lasts: Sequence[Last], rows: Tensor, gradients: Tensor | None
) -> Iterator[Composed]:
    """These layers, with each of the `lasts` after them."""
    layers = list[Map]()
    for fit in fits:
        layers.append(fit(rows))
        rows = layers[-1].forward(rows)[0]
    for last in lasts:
        checkpoint()
        if gradients is None or last == "moments":
            yield Composed((*layers, Linear.by_moments(rows)))
        else:
            slopes = pulled_back(Composed(tuple(layers)), rows, gradients) if layers else gradients
            yield Composed((*layers, Linear.by_scores(rows, slopes, dense=last == "dense")))


def _fit_skew(points: Tensor) -> Map:
    """Each skewness is shrunk to zero by the share of it that is noise, as four blocks of the draws show."""
    rows, loc, scale = standardised(points)
    blocks = torch.stack([part.clamp(-4, 4).pow(3).mean(0) for part in rows.tensor_split(4)])
    skewness, noise = blocks.mean(0), blocks.var(0).mean() / 4
    signal = (skewness.square() / 4).maximum(skewness.square().mean())  # its own, or that of all
    epsilon = (skewness * (1 - noise / signal).clamp(min=0) / SKEW_RATE).nan_to_num(0.0).clamp(-1, 1)
    width = scale / epsilon.cosh()
    return Skew(loc - 1.35 * width * epsilon.sinh(), width, epsilon)


def _fit_funnel(points: Tensor) -> Map:
    """The drivers are those coordinates with which the squares of the others rise and fall."""
    rows, loc, scale = standardised(points)
    size, dim = rows.shape
    logs = (rows.square() + 0.1).log_()
    pooled = standardised(torch.stack([part.mean(1) for part in logs.tensor_split(min(dim, 32), 1)], 1))[0]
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
