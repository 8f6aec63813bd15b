"""Natural-gradient Gaussian variational inference (Khan and Rue, 2023).

Each step moves a precision towards E[-∇² log p] and a mean along E[∇ log p], which lowers KL(q‖p). Unlike
weights, gradients still lead to the mass when it is far from the mode.
"""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import lower_factor
from pyro_is.adaptation.geometry.modes import Modes
from pyro_is.adaptation.kernels.metropolis import concatenate
from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.thresholds import NEGLIGIBLE
from pyro_is.runs.budget import Budget
from pyro_is.weights.arrays import normals

MOST_STEPS = 300
MOST_NECKS = 3


def with_funnels(density: Density, modes: Modes, budget: Budget) -> Modes:
    """The modes, and a fit to the mouth of each funnel whose neck is among them.

    A neck is higher than the heaviest mode, and seems to have no mass, however much its funnel holds.
    """
    masses = modes.log_masses
    necks = modes.select(
        (masses < masses.max() - NEGLIGIBLE) & (modes.log_probs > modes.log_probs[masses.argmax()])
    )
    for index in necks.log_probs.argsort(descending=True)[:MOST_NECKS, None]:
        if not budget.may_adapt():
            break
        mouth = natural_gradient(density, necks.points[index], necks.factors[index], budget)
        if mouth.log_masses.isfinite().all() and _is_new(mouth, modes):
            modes = concatenate(modes, mouth)
    return modes


def _is_new(fit: Modes, modes: Modes) -> bool:
    """Whether a fit stays apart from the modes that have mass."""
    heavy = modes.select(modes.log_masses > modes.log_masses.max() - NEGLIGIBLE)
    return len(concatenate(heavy, fit).merged(1.5).points) > len(heavy.merged(1.5).points)


def natural_gradient(density: Density, locs: Tensor, factors: Tensor, budget: Budget) -> Modes:
    """Long steps until the fits stop gaining, then a few short ones that average out the noise."""
    dim, short_steps, heights = locs.shape[1], 0, []
    for step in range(MOST_STEPS):
        noise = normals(locs, len(locs), max(64, 2 * dim), dim)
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
        earliest = 8 if (best - best.median()).abs().median() < 1.2 else MOST_STEPS // 2
        settled = step > earliest and abs(sum(heights[-3:]) - sum(heights[-8 - step // 4 :][:3])) < 0.3
        short_steps += bool(short_steps or settled or step >= MOST_STEPS - 8)
        if short_steps > 6 or not budget.may_adapt():
            break
    return fits
