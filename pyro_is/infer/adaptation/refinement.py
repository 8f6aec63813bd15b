"""Moving a mixture from a density's modes to its mass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.curvature import lower_factor
from pyro_is.infer.adaptation.mixture import Mixture, floored
from pyro_is.infer.adaptation.modes import NEGLIGIBLE, Modes
from pyro_is.programs.flat_density import FlatDensity
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.pareto import smooth

PILOT_SIZE = 2000
LARGE_PILOT_SIZE = 10_000
MOST_SPLIT_DIM = 30
MOST_GRADIENT_STEPS = 300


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
        """A larger trial pins Pareto k down better, and so needs less of a margin."""
        return self.ess_fraction > 0.25 and self.pareto_k < (0.3 if len(self.points) <= PILOT_SIZE else 0.35)

    @property
    def is_usable(self) -> bool:
        return self.ess_fraction > 0.1 and self.pareto_k < 0.4

    @property
    def merit(self) -> float:
        return merit(self.ess_fraction, self.pareto_k)

    def __str__(self) -> str:
        count = len(self.mixture.weights)
        return (
            f"{count} component{'s' * (count > 1)}, ESS {self.ess_fraction:.1%}, Pareto k {self.pareto_k:.2f}"
        )


def merit(ess_fraction: float, pareto_k: float) -> float:
    return math.log(ess_fraction + 1e-9) - 2 * min(max(pareto_k, 0.2), 1.0)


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
    if len(pilot.points) <= PILOT_SIZE:
        pilot = try_out(pilot.density, pilot.mixture, budget, size)
    best = pilot
    for count in (2, 3, 4, 6):
        if best.is_good or not pilot.ess_fraction or not budget.may_adapt():
            break
        grown = pilot.mixture.split(pilot.points, pilot.log_weights, count)
        grown = grown.refitted(pilot.points, smooth(pilot.log_weights)[0], steps=10)
        pilot = match_moments(try_out(pilot.density, grown, budget, size), budget, 2, size)
        best = better(best, pilot)
    return best


def follow_gradients(density: FlatDensity, mixture: Mixture, budget: Budget) -> Mixture:
    """Move each component to the nearest Gaussian in reverse KL.

    Unlike weights, gradients still lead to the mass when it is far from the mode.
    """
    fits = _natural_gradient(density, mixture.locs, mixture.factors, budget).merged(1.5)
    masses = fits.log_masses.nan_to_num(-1e300, neginf=-1e300)
    kept = masses >= masses.max() - NEGLIGIBLE
    return Mixture(floored(masses[kept].softmax(0)), fits.points[kept], fits.factors[kept])


def _natural_gradient(density: FlatDensity, locs: Tensor, factors: Tensor, budget: Budget) -> Modes:
    """Long steps until the fits stop gaining, then a few short ones that average out the noise."""
    dim, short_steps, heights = locs.shape[1], 0, []
    for step in range(MOST_GRADIENT_STEPS):
        noise = locs.new_empty(len(locs), max(64, 2 * dim), dim).normal_()
        noise = torch.cat([noise, -noise], 1)
        log_probs, gradients = density.with_gradient((locs[:, None] + noise @ factors.mT).flatten(0, 1))
        log_probs, gradients = log_probs.reshape(noise.shape[:2]), gradients.reshape(noise.shape)
        # Zero for an exact fit. Draws outside the support push inwards; wild gradients are clipped.
        residual = torch.where(log_probs.isfinite()[..., None], gradients @ factors + noise, -noise)
        norms = residual.norm(dim=2, keepdim=True).nan_to_num(math.inf)
        typical = norms.median(1, keepdim=True).values
        residual = (residual * (5 * typical / norms).clamp(max=1)).nan_to_num(0.0, 0.0, 0.0)
        excess = -noise.mT @ residual / noise.shape[1]
        spectrum, axes = torch.linalg.eigh((excess + excess.mT).clamp(-1e100, 1e100) / 2)
        rate = 0.15 if short_steps else 0.5
        root = axes * (1 + rate * spectrum).clamp(0.5, 4).rsqrt()[:, None]
        move = rate * root @ (root.mT @ residual.mean(1)[..., None])
        move = move * (2 * math.sqrt(dim) / move.norm(dim=1, keepdim=True)).clamp(max=1)
        locs = locs + (factors @ move.nan_to_num(0.0, 0.0, 0.0))[..., 0]
        ratios = log_probs + noise.square().sum(2) / 2
        fits = Modes(locs, ratios.median(1).values, lower_factor(factors @ root), torch.ones_like(locs[:, 0]))
        masses = fits.log_masses.nan_to_num(-1e300, neginf=-1e300)
        heights.append(float(masses.clamp(min=masses.max() - 40).mean()))
        if len(locs) > 1:
            fits = fits.merged(0.7)
        locs, factors = fits.points, fits.factors
        # Where the best fit is still poor, its noisy heights can seem level while it creeps along a ridge.
        best = ratios[masses.argmax()]
        earliest = 8 if (best - best.median()).abs().median() < 1.2 else MOST_GRADIENT_STEPS // 2
        settled = step > earliest and abs(sum(heights[-3:]) - sum(heights[-8 - step // 4 :][:3])) < 0.3
        short_steps += bool(short_steps or settled or step >= MOST_GRADIENT_STEPS - 8)
        if short_steps > 6 or not budget.may_adapt():
            break
    return fits
