"""Multi-start Newton optimisation, and Laplace's approximation at each mode.

A mode m with negated Hessian H has the mass p(m) |H / 2π|^(-1/2) (Tierney and Kadane, 1986).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.curvature import (
    STEP_LENGTHS,
    curvature,
    laplace_log_masses,
    line_search,
    newton_direction,
    scale_factors,
)
from pyro_is.adaptation.proposals.student_mixture import Mixture, floored
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal

MOST_STEPS = 60
MOST_HESSIAN_WORK = 1200  # gradients for each start. Beyond that, chains find the mass more cheaply
FEWEST_STEPS = 12
SETTLED = 1e-3  # nats that a step may still gain at a mode
MOST_ROUNDS = 7
MOST_MODES = 48
NEGLIGIBLE = 14.0  # nats below the largest mass, by Laplace's approximation
MATERIAL = 7.0
INCOMPLETE = (
    "The search for modes ended before it was complete, so some may be missing. Allow a larger budget, or "
    "remove symmetries from the model."
)


class Modes(NamedTuple):
    """Points with their log densities, Laplace scale factors, and how many starts led to each."""

    points: Tensor
    log_probs: Tensor
    factors: Tensor
    hits: Tensor

    @property
    def log_masses(self) -> Tensor:
        return laplace_log_masses(self.log_probs, self.factors)

    def select(self, index: Tensor) -> "Modes":
        return Modes(*(part[index] for part in self))

    def as_mixture(self) -> Mixture:
        """A component at each mode with mass."""
        masses = self.log_masses.nan_to_num(-1e300, neginf=-1e300)
        order = masses.argsort(descending=True)[
            : min(MOST_MODES, int((masses >= masses.max() - NEGLIGIBLE).sum()))
        ]
        return Mixture(floored(masses[order].softmax(0)), self.points[order], self.factors[order])

    def merged(self, radius: float) -> "Modes":
        """Without the points that lie within `radius` standard deviations of a higher one."""
        ordered = self.select(self.log_probs.argsort(descending=True))
        gaps = ordered.points[None] - ordered.points[:, None]
        distance = torch.linalg.solve_triangular(ordered.factors, gaps.mT, upper=False).norm(dim=1)
        near, hits = (torch.maximum(distance, distance.T / 3) < radius).tolist(), ordered.hits.clone()
        kept: list[int] = []
        for index in range(len(near)):
            owner = next((other for other in kept if near[other][index]), None)
            if owner is None:
                kept.append(index)
            else:
                hits[owner] += hits[index]
        return ordered._replace(hits=hits).select(torch.tensor(kept, dtype=torch.long))


def join(*parts: Modes) -> Modes:
    return Modes(*(torch.cat(fields) for fields in zip(*parts, strict=True)))


def candidate_points(density: FlatDensity, guide: Proposal, size: int) -> Tensor:
    """Draws of the prior and the starting guide, and points around the origin at many scales."""
    sources = [Proposal()] if guide.source is None else [Proposal(), guide]
    drawn = torch.cat(
        [density.coordinates.starting_points(source, size // 2 // len(sources)) for source in sources]
    )
    spread = 10 ** (2.5 * torch.rand_like(drawn[:, :1]) - 0.5)
    drawn = torch.where(drawn.isfinite(), drawn, spread * torch.randn_like(drawn))
    return torch.cat([drawn, spread.sqrt() * torch.randn_like(drawn)])


def _dispersed_starts(density: FlatDensity, guide: Proposal, size: int, count: int) -> Tensor:
    """Of `size` candidates, the best few and then ever sparser ranks."""
    candidates = candidate_points(density, guide, size)
    log_probs = density.log_prob(candidates)
    order = log_probs.argsort(descending=True)[: int(log_probs.isfinite().sum())]
    if len(order) > count:
        ranks = torch.linspace(0, 1, count) ** 3 * (0.8 * len(order) - count)
        order = order[(ranks.clamp(min=0) + torch.arange(count)).long()]
    return candidates[order]


def _unexplained_starts(density: FlatDensity, found: Modes, size: int, count: int) -> Tensor:
    """Points where the density is far higher than the known modes explain, as it is near a narrow mode."""
    known = found.select(found.log_masses.argsort(descending=True)[:MOST_MODES])
    reach = known.points.abs().amax(0) + 1
    candidates = (
        reach * reach.new_empty(size, density.dim).normal_() * reach.new_empty(size, 1).uniform_(0.4, 1.2)
    )
    explained = torch.stack(
        [
            peak
            - torch.linalg.solve_triangular(factor, (candidates - point).T, upper=False).square().sum(0) / 2
            for point, peak, factor, _ in zip(*known, strict=True)
        ]
    ).logsumexp(0)
    top = known.log_probs.max() + 5
    fall = ((top - density.log_prob(candidates)) / (top - explained)).nan_to_num(math.inf, math.inf)
    return candidates[fall.argsort()[: min(count, int((fall < 0.98).sum()))]]


def _material(modes: Modes) -> Tensor:
    """The hits of the modes that matter."""
    return modes.hits[modes.log_masses > modes.log_masses.max() - MATERIAL]


def find_modes(density: FlatDensity, guide: Proposal, budget: Budget) -> tuple[Modes | None, bool]:
    """The modes (None if no start has any density), and whether they seem to be all.

    The search goes on while it gains mass, or has a mode that only one or two starts reached: that hints
    at others which none did. It ends early if no start comes to rest at all, as on a long bent ridge.
    """
    found: Modes | None = None

    def gains_mass(starts: Tensor) -> bool:
        nonlocal found
        if not len(starts):
            return False
        earlier, new = found, climb(density, starts, budget)
        found = (new if earlier is None else join(earlier, new)).merged(1.0)
        if earlier is None:
            return True
        # Reaching a known mode again, a little closer, also changes its Laplace mass a little.
        gain = float(found.log_masses.logsumexp(0) - earlier.log_masses.logsumexp(0))
        return gain > (0.002 if len(_material(found)) > len(_material(earlier)) else 0.5)

    def affordable(size: int) -> int:
        return int(min(size, max(16, budget.evaluations_left / 20)))

    count, complete = max(8, min(48, 400 // density.dim)), False
    count = int(min(count, max(2, budget.evaluations_left / (density.dim + len(STEP_LENGTHS)) / 40)))
    for round_ in range(MOST_ROUNDS):
        gained = gains_mass(_dispersed_starts(density, guide, affordable(20 * count), count))
        if found is not None and budget.may_adapt():
            hits = _material(found)
            lone = bool((hits < 3).any())
            size = affordable(min(32_000, 2 * density.chunk_size + 100))  # more if cheap
            found_unexplained = gains_mass(_unexplained_starts(density, found, size, count // 4))
            complete = not found_unexplained and (not lone or (round_ > 1 and not gained))
            complete = complete or (
                (round_ > 0 or density.dim > MOST_HESSIAN_WORK // MOST_STEPS)
                and not hits.any()
                and budget.may_adapt()
            )
        if complete or not budget.may_adapt():
            break
        count = min(2 * count, max(count, 2000 // density.dim), 400)
    if found is None or not found.log_masses.isfinite().any():
        return None, False
    shares = found.log_masses.softmax(0).sort(descending=True).values
    return found, complete and bool(shares[MOST_MODES:].sum() < 1e-3)


def climb(density: FlatDensity, points: Tensor, budget: Budget) -> Modes:
    """Newton's method on all points at once. Points that meet are merged, and those that stall are done."""
    hits, done = points.new_ones(len(points)), []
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
    found = join(*done)
    # At extreme values a model's arithmetic can break down, into peaks that are nothing but rounding.
    nudged = density.log_prob(found.points * (1 + 1e-12))
    is_noise = ~((nudged - found.log_probs).abs() < 1) | (found.log_probs > 1e12)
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
    return modes._replace(factors=factors)
