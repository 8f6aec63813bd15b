"""Randomly shifted lattice rules for integrals of nearly standard normal functions (Sloan and Joe, 1994).

The points {k g / K + shift} of the unit cube are each uniform, so the mean weight is unbiased. They are sent
through the quantiles of a logistic distribution. Its tails are heavier than the integrand's, so the weight
falls smoothly to zero at the cube's faces, and the error falls far faster than 1 / √K. It also hardly
depends on a misfit in location or skew.
"""

import math
from functools import cache

import torch
from torch import Tensor

SHIFTS = 128  # over which a rule's variance is estimated
SCALES = (0.6, 0.7, 0.85, 1.0, 1.25)  # of the logistic distribution
MOST_GENERATORS = 12
STRETCH = (
    0.9  # within the sinh: about 1.5 moments remain, so that the weights of a Cauchy tail have a variance
)


def lattice_draws(count: int, shifts: Tensor, is_heavy: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Points `(N, K, dim, G)` from shifts `(N, dim, G)`, and their log densities `(N, K, G)`.

    The points of a group that `is_heavy` go through sinh as well, which gives them power tails.
    """
    draws, log_densities = _mapped(*_best_rule(count, shifts.shape[1]), shifts)
    if is_heavy is not None:
        own = draws[..., is_heavy].mul_(STRETCH)
        draws[..., is_heavy] = own.sinh().div_(1.25 * STRETCH)
        log_densities[..., is_heavy] -= own.cosh_().div_(1.25).log_().sum(2)
    return draws, log_densities


def _mapped(points: Tensor, scale: float, shifts: Tensor) -> tuple[Tensor, Tensor]:
    uniform = (points[..., None] + shifts[:, None]).frac_().clamp_(min=2**-53)
    upper = torch.rsub(uniform, 1).log_()
    lower = uniform.log_()
    draws = (lower - upper).mul_(scale)
    return draws, lower.add_(upper).sum(2).sub_(points.shape[1] * math.log(scale))


@cache
def _best_rule(count: int, dim: int) -> tuple[Tensor, float]:
    """The points of Korobov's form g = (1, a, a², ...), and the scale, that suit normals of a few widths."""
    generator = torch.Generator().manual_seed(0)
    shifts = torch.rand(SHIFTS, dim, 1, dtype=torch.float64, generator=generator, device="cpu")
    bases = [base for base in range(1, count // 2 + 2) if math.gcd(base, count) == 1] if dim > 1 else [1]
    widths = shifts.new_tensor([0.9, 1.2])

    def variance(points: Tensor, scale: float) -> float:
        draws, log_densities = _mapped(points, scale, shifts)
        log_weights = -draws.square().sum(2) / (2 * widths**2) - log_densities
        return float(log_weights.logsumexp(1).var(0).sum())

    def lattice(base: int) -> Tensor:
        return (
            shifts.new_tensor([[k * pow(base, j, count) % count for j in range(dim)] for k in range(count)])
            / count
        )

    points = min(map(lattice, bases[-MOST_GENERATORS:]), key=lambda points: variance(points, SCALES[1]))
    return points, min(SCALES, key=lambda scale: variance(points, scale))
