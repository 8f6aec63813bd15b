"""Other guides and parameterisations, with what they would take off the KL divergence."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.batching.batched import Batched
from pyro_is.density.flat_density import FlatDensity
from pyro_is.infer.checking.modes import DroppedMode
from pyro_is.infer.fitting.parameters import gradients_of
from pyro_is.programs.supports import unwrap

FULL_RANK_DIMENSIONS, LANCZOS_STEPS = 100, 40  # up to the first all directions are found, and beyond so many
CURVATURE_DRAWS, TRIAL_DRAWS = 32, 400
LARGEST_DENSE_GUIDE = 1000  # dimensions, up to which a full covariance is advised
MANY = 8.0  # eigenvalues, from which one of Lanczos's stands for a crowd and not for itself
CROWD_NOISE = 1.0  # nats that the crowds can seem to offer by chance
ENOUGH = 0.85  # of the best gain, at which the simpler guide is named
_LOCATION_SCALE = dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace


class Remedy(NamedTuple):
    """What to do, and about how many nats of KL(guide ‖ posterior) that removes.

    A gain that `is_measured` was reached by a trial, and any other comes from an approximation.
    """

    action: str
    gain: float
    is_measured: bool = True


def for_modes(modes: Sequence[DroppedMode]) -> list[Remedy]:
    """A guide that is exact on a share of the posterior is minus the log of that share away from it."""
    if not modes or not (dropped := sum(mode.share for mode in modes)) < 1:
        return []
    action = f"Fit AutoMixture(model, num_components={len(modes) + 1}) with GuideFitter, by forward KL"
    return [Remedy(action, -math.log1p(-dropped), False)]


def for_correlations(density: FlatDensity, points: Tensor) -> list[Remedy]:
    """Stretch the guide's `points` along the axes of the posterior's curvature, and measure the ELBO's gain.

    The stretched guide is one of the family that is named, so a fit of that family gains at least as much.
    """
    centre, sd = points.mean(0), points.std(0)
    if density.dim < 2 or not (sd > 0).all() or len(points) < CURVATURE_DRAWS:
        return []
    is_full = density.dim <= FULL_RANK_DIMENSIONS
    precisions, axes, counts = _curvature(
        density, points[:CURVATURE_DRAWS], sd, density.dim if is_full else LANCZOS_STEPS
    )
    scores = (points - centre) / sd @ axes
    stretches = (precisions.abs().clamp(min=1e-8).rsqrt() / scores.std(0)).nan_to_num(1.0)
    scores, trial = scores[:TRIAL_DRAWS], points[:TRIAL_DRAWS]
    start = density.with_gradient(trial)[0]

    def gain(factors: Tensor) -> float:
        moved = trial + scores * (factors - 1) @ axes.T * sd
        return float((density.with_gradient(moved)[0] - start).mean() + factors.log().sum())

    order, soft = stretches.argsort(descending=True), int((stretches > 1).sum())
    ends = sorted({min(2**power, soft) for power in range(8)} | ({len(order)} if is_full else set()))
    factors, gains = torch.ones_like(stretches), {0: 0.0}
    for first, last in zip([0, *ends], ends, strict=False):
        gains[last], block = gains[first], order[first:last]
        for power in (0.5, 1.0):  # along a curved ridge, half the way may be all that helps
            if (gained := gain(tried := factors.index_put((block,), stretches[block] ** power))) > gains[
                last
            ]:
                factors, gains[last] = tried, gained
    low_rank = {rank: gained for rank, gained in gains.items() if rank <= min(soft, density.dim // 4)}
    rank = min(rank for rank, gained in low_rank.items() if gained >= ENOUGH * max(low_rank.values()))
    # Correlations within each of many groups are too many to try, so their gain is that of a Gaussian.
    ratios, is_crowd = stretches**-2, (counts > MANY) & (precisions > 0) & (not is_full)
    best = max(gains.values()) + float((counts * (ratios - 1 - ratios.log()))[is_crowd].sum()) / 2
    family = "AutoMultivariateNormal" if density.dim <= LARGEST_DENSE_GUIDE else "AutoGaussian"
    found = [Remedy(f"Use AutoLowRankMultivariateNormal(model, rank={rank})", gains[rank])]
    if ENOUGH * best > gains[rank] + (0 if is_full else CROWD_NOISE):
        found.append(Remedy(f"Use {family}(model)", best, is_full))
    return found


def _curvature(density: FlatDensity, points: Tensor, sd: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """The extreme eigenvalues and axes of the mean negated Hessian in units of `sd`, by Lanczos's method.

    Also about how many eigenvalues each stands for (Ubaru, Chen and Saad, 2017). The differences span a whole
    unit, and so see the curvature of a kink too.
    """
    signs = (1 - 2 * (torch.arange(len(points)) % 2)).to(points)
    slopes = density.with_gradient(points)[1]
    basis, images = points.new_zeros(steps, len(sd)), points.new_zeros(steps, len(sd))
    direction = torch.randn_like(sd)
    for step in range(steps):
        direction = direction + 1e-6 * (1 + direction.norm()) * torch.randn_like(sd)  # never to run out
        for _ in range(2):
            direction = direction - basis @ direction @ basis
        basis[step] = direction / direction.norm()
        moved = density.with_gradient(points + signs[:, None] * basis[step] * sd)[1]
        direction = images[step] = signs @ (slopes - moved) * sd / len(points)
    projected = (basis @ images.T).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = torch.linalg.eigh((projected + projected.T) / 2)
    return values, basis.T @ vectors, len(sd) * vectors[0].square()


@torch.enable_grad()
def for_centring(density: FlatDensity, points: Tensor) -> list[Remedy]:
    """Non-centre the sites for which that loosens their parents, as seen at the posterior's `points`.

    A mean-field guide gives each latent an sd of about one over that of the log density's slope in it.
    Non-centring a site changes those slopes for its parents, by the chain rule.
    """
    blocks = density.space.blocks
    sites = [name for name, block in blocks.items() if type(unwrap(block.site.fn)) in _LOCATION_SCALE]
    if len(blocks) < 2 or not sites:
        return []
    slopes = density.with_gradient(points)[1]

    def pulls(row: Mapping[str, Tensor]) -> dict[str, Tensor]:
        run, found = density.coordinates.trace({"": row[""]})[0], {}
        for name in sites:
            prior, value = unwrap(run[name].fn), run[name].value
            rebuilt = prior.loc + prior.scale * ((value - prior.loc) / prior.scale).detach()
            found[name] = (rebuilt.flatten() * row["slope"][blocks[name].span]).sum()
        return found

    points = points.detach().requires_grad_()
    gains = {}
    for name, pull in Batched(pulls, None)({"": points, "slope": slopes}).values.items():
        if pull.requires_grad:
            change = gradients_of(pull.sum(), [points], retain=True)[points]
            parents = (change != 0).any(0)
            before, after = slopes[:, parents], (slopes + change)[:, parents]
            gains[name] = float((_spread(before) / _spread(after)).log().nan_to_num(0.0, 0.0, 0.0).sum())
    return [
        Remedy(f"Non-centre '{name}', with poutine.reparam and LocScaleReparam(centered=0)", gain, False)
        for name, gain in gains.items()
    ]


def _spread(values: Tensor) -> Tensor:
    """The mean absolute deviation; in a funnel the slopes have no variance."""
    return (values - values.mean(0)).abs().mean(0)
