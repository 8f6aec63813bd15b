"""A mixture with a component for each region of an event."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_is.adaptation.fitting.trials import Trial, improve, try_out
from pyro_is.adaptation.geometry.curvature import lower_factor
from pyro_is.adaptation.kernels.crank_nicolson import Scored
from pyro_is.adaptation.proposals.student_mixture import Mixture, floored
from pyro_is.adaptation.thresholds import POOR, TRIAL_SIZE
from pyro_is.runs.budget import Budget
from pyro_is.weights.ess import log_mean_weight, tempered

MOST_REGIONS = 160


@dataclass(frozen=True)
class Regions:
    """A mixture for the part of an event that `log_density` is finite in, where `particles` lie."""

    log_density: Callable[[Tensor], Tensor]
    mixture: Mixture
    particles: Scored | None = None

    def weighed(self, size: int) -> tuple[Tensor, Tensor]:
        """Fresh points and their log weights."""
        log_weights = self.log_density(points := self.mixture.sample(size))
        hits = log_weights > -math.inf
        log_weights[hits] -= self.mixture.log_prob(points[hits])
        return points, log_weights

    def at(self, particles: Scored) -> Tensor:
        """The log weights that these would have."""
        return particles.log_probs - self.mixture.log_prob(particles.points)

    def tried(self, size: int) -> Trial[Any]:
        """The particles show a region that the mixture neglects; its own draws could not."""
        trial = replace(Trial.of(self, *self.weighed(size)), pareto_k=0.0)
        if self.particles is None or not trial.ess_fraction:
            return trial
        reached = float((trial.log_evidence - log_mean_weight(self.at(self.particles))).exp())
        return replace(trial, ess_fraction=min(trial.ess_fraction, 2 * reached))

    def trial(self, budget: Budget) -> "Trial[Regions]":
        return try_out(self, budget, 4 * TRIAL_SIZE * math.ceil(len(self.mixture.weights) / 20))

    def __str__(self) -> str:
        return f"{len(self.mixture.weights)} region{'s' * (len(self.mixture.weights) > 1)}"


def fit_regions(
    log_density: Callable[[Tensor], Tensor], particles: Scored, gradients: Tensor, budget: Budget
) -> Trial[Regions]:
    """The best mixture over several groupings of the particles."""

    def refit(trial: Trial[Regions]) -> Trial[Regions] | None:
        if trial.ess_fraction * trial.size < 1:
            return None
        hits, old = trial.log_weights.isfinite(), trial.candidate
        shares = old.mixture.responsibilities(trial.draws[hits]) * tempered(
            trial.log_weights[hits], POOR
        ).softmax(0)
        return replace(old, mixture=_fitted(trial.draws[hits], shares[shares.sum(1) > 0], worth=1.0)).trial(
            budget
        )

    best = None
    for labels in _groupings(particles.points, gradients):
        memberships = torch.nn.functional.one_hot(labels.unique(return_inverse=True)[1]).T.to(
            particles.points
        )
        first = Regions(log_density, _fitted(particles.points, memberships, worth=0.2), particles).trial(
            budget
        )
        best = improve(
            first, refit, budget, is_enough=lambda x: x.ess_fraction > 4 * POOR, patience=1
        ).or_better(best)
        if best.ess_fraction > POOR or not budget.may_adapt():
            break
    assert best is not None
    return best


def _groupings(points: Tensor, gradients: Tensor) -> Iterator[Tensor]:
    """By the direction in which the score rises, which is free of noise; as one; and then by k-means."""
    directions = (gradients / gradients.norm(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    nearness, labels = torch.full_like(points[:, 0], -2.0), torch.zeros_like(points[:, 0]).long()
    for index in range(MOST_REGIONS if directions.any(1).all() else 0):
        cosines = directions @ directions[nearness.argmin()]
        labels, nearness = torch.where(cosines > nearness, index, labels), torch.maximum(cosines, nearness)
        if nearness.min() > 0.6:
            yield labels
            break
    yield torch.zeros_like(labels)
    extremes = points * (points.abs() > 3.5)
    if extremes.any(1).double().mean() > 0.9:  # one large coordinate makes the event
        largest = points.abs().argmax(1)
        yield 2 * largest + (points.gather(1, largest[:, None])[:, 0] > 0)
    for count in (2, 5, 12, 30):
        centres = points[:1]
        for _ in range(count - 1):
            distances = torch.cdist(points, centres).amin(1)
            centres = torch.cat([centres, points[torch.multinomial(distances**4 + 1e-300, 1)]])
        for _ in range(10):
            labels = torch.cdist(points, centres).argmin(1)
            sizes = labels.bincount(minlength=count).clamp(min=1)[:, None]
            centres = torch.zeros_like(centres).index_add(0, labels, points) / sizes
        yield labels


def _fitted(points: Tensor, shares: Tensor, worth: float) -> Mixture:
    """A component for each row of weights. `worth` is the independent draws that one point counts as."""
    locs, factors = zip(*(_component(points[row > 0], row[row > 0], worth) for row in shares), strict=True)
    return Mixture(floored(shares.sum(1)), torch.stack(locs), torch.stack(factors))


def _component(points: Tensor, weights: Tensor, worth: float) -> tuple[Tensor, Tensor]:
    """Weighted moments, which depart from the standard normal's only by what stands out of their noise."""
    weights, dim = weights / weights.sum(), points.shape[1]
    size, loc = worth / float(weights.square().sum()), weights @ points
    clear = loc * (loc.abs() > min(3.0, 3.5 / math.sqrt(size)))
    if clear.any() and (loc - clear).square().sum() < 3 * dim / size:
        loc = clear
    identity = torch.eye(dim).to(loc)
    if size < 8:
        return loc, identity
    outward = loc / loc.norm().clamp(min=1e-300) * (loc.norm() > 1)
    offsets = points - loc
    along = weights @ (offsets @ outward).square()
    across = offsets - torch.outer(offsets @ outward, outward)
    spectrum, axes = torch.linalg.eigh((across.T * weights) @ across + torch.outer(outward, outward))
    usual, noise = spectrum.mean(), math.sqrt(dim / size)
    plain = (spectrum < usual * (1 + noise) ** 2 * 1.1) & (spectrum > usual * max(0, 1 - noise) ** 2 / 1.1)
    spectrum = torch.where(plain, spectrum[plain].mean(), spectrum)
    # An event cuts the normal off, so it is thin but has an exponential tail: widen what is narrow.
    variances = torch.cat([spectrum, along[None]])
    variances = torch.maximum(variances, (1.5 * variances + 0.02).clamp(max=1))
    root = (identity - torch.outer(outward, outward)) @ (axes * variances[:-1].sqrt())
    return loc, lower_factor(torch.cat([root, variances[-1].sqrt() * outward[:, None]], 1))
