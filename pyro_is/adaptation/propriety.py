"""Looking for a direction in which a density with a flat prior levels off, so that it has no integral."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.adaptation.checks import Check, Topic
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.thresholds import FEW_DIMENSIONS
from pyro_is.density.flat_density import FlatDensity
from pyro_is.errors import names
from pyro_is.programs.supports import unwrap
from pyro_is.runs.budget import Budget

DISTANCES = 2.0 ** torch.arange(0, 24, 1.0, dtype=torch.float64)  # in standard deviations of the draws
LEVEL = 3  # doublings of the distance over which the mass within each must not fall
FALL = 0.03  # nats for each doubling, which rounding and a slow approach account for


def flat_sites(problem: Problem) -> dict[str, slice]:
    """Those with improper priors, and their coordinates."""
    return {
        name: block.span
        for name, block in problem.space.blocks.items()
        if block.site.is_switched_off or isinstance(unwrap(block.site.fn), dist.ImproperUniform)
    }


def check_propriety(density: FlatDensity, points: Tensor, problem: Problem, budget: Budget) -> Check | None:
    """None if no prior is flat. `points` are some of the posterior's draws, as points of `density`.

    Along a line the mass at distances near t is p(t) t, which must go to zero. The lines are the axes of the
    sites with flat priors, each such site as a whole, and the draws' longest axes. Hierarchical sites are
    non-centred, so that they follow their scale.
    """
    flat = flat_sites(problem)
    if not flat or len(points) < 2:
        return None
    points, target = points[:64], problem.traits.noncentred if density.dim == problem.dim else density
    points = target.coordinates.converted(points, density.coordinates).nan_to_num(0.0, 0.0, 0.0)
    centre, scales = points.median(0).values, points.std(0).clamp(min=1e-12)
    most = min(max(budget.evaluations_left / (2 * len(DISTANCES) * len(flat)), 2), FEW_DIMENSIONS)
    lines, is_flat = [], torch.zeros_like(centre)
    for span in flat.values():
        is_flat[span] = 1
        axes = torch.arange(span.start, span.stop)[:: math.ceil((span.stop - span.start) / most)]
        whole = torch.zeros_like(centre)
        whole[span] = scales[span].mean()
        lines += [scales * (torch.arange(len(centre)) == axes[:, None]), whole[None]]
    longest = torch.linalg.svd((points - points.mean(0)) / scales * is_flat, full_matrices=False).Vh[:2]
    radial = centre * is_flat / (centre * is_flat / scales).norm().clamp(min=1e-300)
    directions = torch.cat([*lines, longest * scales, radial[None]])
    directions = torch.cat([directions, -directions])[(directions.abs().sum(1) > 0).repeat(2)]
    # A standard deviation may itself be huge, and a log scale overflows beyond a few hundred.
    directions = directions / directions.abs().amax(1, keepdim=True).clamp(min=1)
    parts = directions.split(max(1, 2**16 // len(centre)))
    heights = torch.cat(
        [target.log_prob((centre + DISTANCES[:, None] * x[:, None]).flatten(0, 1)) for x in parts]
    )
    masses = heights.reshape(len(directions), -1) + DISTANCES.log()
    last = masses.isfinite().cumprod(1).sum(1, keepdim=True) - 1
    tail = masses.gather(1, (last - torch.arange(LEVEL + 1)).clamp(min=0))
    is_far = (directions.abs().amax(1) * DISTANCES[last[:, 0]] > 100) & (last[:, 0] >= 2 * LEVEL)
    level = is_far & (tail.diff() < FALL).all(1)
    if not level.any():
        return Check(Topic.MODEL, True, f"The density falls off along the flat priors of {names(flat)}.")
    reach = (directions[level] / scales).abs()
    moved = (reach > 0.3 * reach.amax(1, keepdim=True)).any(0)
    finding = (
        f"The density levels off as {names(name for name, span in flat.items() if moved[span].any())} goes "
        "to an extreme, so the posterior is improper and the evidence infinite. Give it a proper prior."
    )
    return Check(Topic.MODEL, False, finding)
