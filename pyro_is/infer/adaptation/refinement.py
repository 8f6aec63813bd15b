"""Moving a mixture from a density's modes to its mass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.mixture import Mixture, floored
from pyro_is.infer.adaptation.modes import NEGLIGIBLE, Modes, join, lower_factor
from pyro_is.programs.flat_density import FlatDensity
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.pareto import smooth

PILOT_SIZE = 2000
LARGE_PILOT_SIZE = 10_000
MOST_SPLIT_DIM = 30


class Pilot(NamedTuple):
    """A proposal with trial draws. They steer adaptation, and never reach a result."""

    density: FlatDensity
    mixture: Mixture
    points: Tensor
    log_weights: Tensor
    ess_fraction: float
    pareto_k: float

    @property
    def is_good(self) -> bool:
        return self.ess_fraction > 0.25 and self.pareto_k < 0.3

    @property
    def is_usable(self) -> bool:
        return self.ess_fraction > 0.1 and self.pareto_k < 0.4

    @property
    def merit(self) -> float:
        return math.log(self.ess_fraction + 1e-9) - 2 * min(max(self.pareto_k, 0.2), 1.0)

    def __str__(self) -> str:
        count = len(self.mixture.weights)
        return (
            f"{count} component{'s' * (count > 1)}, ESS {self.ess_fraction:.1%}, Pareto k {self.pareto_k:.2f}"
        )


def better(first: Pilot, second: Pilot) -> Pilot:
    return second if second.merit > first.merit else first


def judge(log_weights: Tensor) -> tuple[float, float]:
    """The ESS fraction and Pareto k of trial weights, at their worst where they are undefined."""
    if not log_weights.isfinite().any():
        return 0.0, math.inf
    k = smooth(log_weights)[1]
    return float(effective_sample_size(log_weights)) / len(log_weights), math.inf if math.isnan(k) else k


def try_out(density: FlatDensity, mixture: Mixture, budget: Budget, size: int = PILOT_SIZE) -> Pilot:
    points = mixture.sample(int(min(size, max(50, budget.evaluations_left / 8))))
    log_weights = density.log_prob(points) - mixture.log_prob(points)
    return Pilot(density, mixture, points, log_weights, *judge(log_weights))


def match_moments(pilot: Pilot, budget: Budget, rounds: int, size: int = PILOT_SIZE) -> Pilot:
    """Refit to the weighted draws until the proposal is good or stops improving."""
    best, stalls = pilot, 0
    for _ in range(rounds):
        if best.is_good or stalls == 2 or not pilot.ess_fraction or not budget.may_adapt():
            break
        refitted = pilot.mixture.refitted(pilot.points, smooth(pilot.log_weights)[0], steps=3)
        pilot = try_out(pilot.density, refitted, budget, size)
        stalls = 0 if pilot.merit > best.merit + 0.05 else stalls + 1
        best = better(best, pilot)
    return best


def add_components(pilot: Pilot, budget: Budget) -> Pilot:
    """Grow the mixture along curved or skewed mass, which is affordable in a few dimensions only."""
    size = LARGE_PILOT_SIZE
    best = pilot = try_out(pilot.density, pilot.mixture, budget, size)
    for count in (2, 3, 4, 6):
        if best.is_good or not pilot.ess_fraction or not budget.may_adapt():
            break
        grown = pilot.mixture.split(pilot.points, pilot.log_weights, count)
        grown = grown.refitted(pilot.points, smooth(pilot.log_weights)[0], steps=10)
        pilot = match_moments(try_out(pilot.density, grown, budget, size), budget, 2, size)
        best = better(best, pilot)
    return best


def follow_gradients(density: FlatDensity, mixture: Mixture, budget: Budget) -> Mixture:
    """Move each of the heaviest components to the nearest Gaussian in reverse KL.

    Unlike weights, gradients still lead to the mass when it is far from the mode.
    """
    order = mixture.weights.argsort(descending=True)[:8]
    fits = join(
        *(_natural_gradient(density, mixture.locs[i], mixture.factors[i], budget) for i in order)
    ).merged(1.5)
    masses = fits.log_masses.nan_to_num(-1e300, neginf=-1e300)
    fits = fits.select(masses >= masses.max() - NEGLIGIBLE)
    rest = mixture.weights.argsort(descending=True)[8:]
    weights = fits.log_masses.nan_to_num(-1e300, neginf=-1e300).softmax(0) * mixture.weights[order].sum()
    return Mixture(
        floored(torch.cat([weights, mixture.weights[rest]])),
        torch.cat([fits.points, mixture.locs[rest]]),
        torch.cat([fits.factors, mixture.factors[rest]]),
    )


def _natural_gradient(density: FlatDensity, loc: Tensor, factor: Tensor, budget: Budget) -> Modes:
    dim, steps = len(loc), 50
    for step in range(steps):
        noise = loc.new_empty(max(64, 2 * dim), dim).normal_()
        noise = torch.cat([noise, -noise])
        log_probs, gradients = density.with_gradient(loc + noise @ factor.T)
        # Zero for an exact fit. Draws outside the support push inwards; wild gradients are clipped.
        residual = torch.where(log_probs.isfinite()[:, None], gradients @ factor + noise, -noise)
        norms = residual.norm(dim=1, keepdim=True).nan_to_num(math.inf)
        residual = (residual * (5 * norms.median() / norms).clamp(max=1)).nan_to_num(0.0, 0.0, 0.0)
        excess = -noise.T @ residual / len(noise)
        spectrum, axes = torch.linalg.eigh((excess + excess.T).clamp(-1e100, 1e100) / 2)
        rate = 0.5 if step < 0.6 * steps else 0.15
        root = axes * (1 + rate * spectrum).clamp(0.5, 4).rsqrt()
        move = rate * root @ (root.T @ residual.mean(0))
        loc = loc + factor @ (move * (2 * math.sqrt(dim) / move.norm()).clamp(max=1)).nan_to_num(
            0.0, 0.0, 0.0
        )
        factor = lower_factor(factor @ root)
        if not budget.may_adapt():
            break
    return Modes(loc[None], log_probs.median()[None], factor[None], loc.new_ones(1))
