"""Finding a density's modes by damped Newton steps from many dispersed starts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.mixture import Mixture, floored
from pyro_is.programs.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal

STEP_LENGTHS = (8.0, 2.0, 1.0, 0.4, 0.1, 1e-2, 1e-3, 1e-5)
MOST_STEPS = 60
MOST_ROUNDS = 7
MOST_MODES = 48
NEGLIGIBLE = 14.0  # nats below the largest mass, by Laplace's approximation
MATERIAL = 7.0


class Modes(NamedTuple):
    """Points with their log densities, Laplace scale factors, and how many starts led to each."""

    points: Tensor
    log_probs: Tensor
    factors: Tensor
    hits: Tensor

    @property
    def log_masses(self) -> Tensor:
        return self.log_probs + self.factors.diagonal(dim1=1, dim2=2).log().sum(1)

    def select(self, index: Tensor) -> "Modes":
        return Modes(*(part[index] for part in self))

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
    drawn = torch.cat([density.starting_points(source, size // 2 // len(sources)) for source in sources])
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


def _surprising_starts(density: FlatDensity, found: Modes, size: int, count: int) -> Tensor:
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


def find_modes(density: FlatDensity, guide: Proposal, budget: Budget) -> tuple[Mixture | None, bool]:
    """A component at each mode with mass (None if no start has any density), and whether that seems all.

    The search goes on while it gains mass, or has a mode that only one or two starts reached: that hints
    at others which none did.
    """
    found: Modes | None = None

    def gains_mass(starts: Tensor) -> bool:
        nonlocal found
        if not len(starts):
            return False
        before = -math.inf if found is None else float(found.log_masses.logsumexp(0))
        new = climb(density, starts, budget)
        found = (new if found is None else join(found, new)).merged(1.0)
        return float(found.log_masses.logsumexp(0)) > before + 0.002

    def affordable(size: int) -> int:
        return int(min(size, max(16, budget.evaluations_left / 20)))

    count, complete = max(8, min(48, 400 // density.dim)), False
    for round_ in range(MOST_ROUNDS):
        gained = gains_mass(_dispersed_starts(density, guide, affordable(20 * count), count))
        if found is not None and budget.may_adapt():
            masses = found.log_masses
            lone = bool((found.hits[masses > masses.max() - MATERIAL] < 3).any())
            size = affordable(
                min(32_000, 2 * (density.batched.chunk_size or 200) // density.discrete.size + 100)
            )  # more if cheap
            surprised = gains_mass(_surprising_starts(density, found, size, count // 4))
            complete = not surprised and (not lone or (round_ > 1 and not gained))
        if complete or not budget.may_adapt():
            break
        count = min(2 * count, max(count, 2000 // density.dim), 400)
    if found is None:
        return None, False
    masses = found.log_masses
    order = masses.argsort(descending=True)[: int((masses > masses.max() - NEGLIGIBLE).sum())]
    complete = complete and bool(masses.softmax(0)[order[MOST_MODES:]].sum() < 1e-3)
    best = found.select(order[:MOST_MODES])
    return Mixture(floored(best.log_masses.softmax(0)), best.points, best.factors), complete


def climb(density: FlatDensity, points: Tensor, budget: Budget) -> Modes:
    """Newton's method on all points at once. Points that meet are merged, and those that stall are done."""
    lengths, hits, done = points.new_tensor(STEP_LENGTHS), points.new_ones(len(points)), []
    for step in range(MOST_STEPS):
        log_probs, gradients, factors = _curvature(density, points)
        direction = (factors @ (factors.mT @ gradients[..., None]))[..., 0]
        trials = points[:, None] + lengths[:, None] * direction[:, None]
        best, choice = density.log_prob(trials.flatten(0, 1)).reshape(len(points), -1).max(1)
        moving = best > log_probs + 1e-3
        if step == MOST_STEPS - 1 or not budget.may_adapt():
            moving[:] = False
        state = Modes(points, log_probs, factors, hits)
        done.append(state.select(~moving))
        if not moving.any():
            break
        moved = state._replace(points=trials[torch.arange(len(points)), choice], log_probs=best)
        points, _, _, hits = moved.select(moving).merged(0.3)
    return join(*done)


def _curvature(density: FlatDensity, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log densities, gradients, and lower factors of the inverse absolute Hessians, by finite differences."""
    size, dim = points.shape
    steps = 1e-6 * (1 + points.abs())
    shifted = torch.cat([points[:, None], points[:, None] + torch.diag_embed(steps)], 1)
    log_probs, gradients = density.with_gradient(shifted.flatten(0, 1))
    gradients = gradients.reshape(size, dim + 1, dim)
    hessian = ((gradients[:, 1:] - gradients[:, :1]) / steps[..., None]).nan_to_num(0.0, 0.0, 0.0)
    diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
    scale = torch.where(diagonal > 1e-200, diagonal, 1.0).rsqrt()
    flat = torch.diag_embed((diagonal <= 1e-200).to(hessian))
    scaled = (hessian + hessian.mT) / 2 * scale[:, None] * scale[..., None] - flat
    spectrum, axes = torch.linalg.eigh(scaled.nan_to_num(0.0).clamp(-1e6, 1e6))
    root = scale[..., None] * axes * spectrum.abs().clamp(min=1e-9).rsqrt()[:, None]
    return log_probs.reshape(size, dim + 1)[:, 0], gradients[:, 0], lower_factor(root)


def lower_factor(root: Tensor) -> Tensor:
    """The Cholesky factor of `root @ root.mT`, without squaring the condition number."""
    lower = torch.linalg.qr(root.mT).R.mT
    return lower * lower.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
