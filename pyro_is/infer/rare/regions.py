"""A mixture with a component for each region of an event."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.curvature import lower_factor
from pyro_is.adaptation.proposals.student_mixture import Mixture, floored
from pyro_is.infer.rare.levels import Particles
from pyro_is.weights.ess import effective_sample_size, log_mean_weight, tempered

MOST_REGIONS = 160
PILOT_SIZE = 8000
GOOD = 0.06  # an ESS fraction at which more components do not repay their cost
Weigh = Callable[[Mixture, int], tuple[Tensor, Tensor]]  # fresh points and their log weights


def fit_regions(
    particles: Particles, gradients: Tensor, weigh: Weigh, budget: Budget
) -> tuple[Mixture, float]:
    """The best mixture over several groupings of the particles, and its ESS fraction."""
    best: tuple[Mixture, float] | None = None
    for labels in _groupings(particles.points, gradients):
        memberships = torch.nn.functional.one_hot(labels.unique(return_inverse=True)[1]).T.to(
            particles.points
        )
        mixture = _fitted(particles.points, memberships, worth=0.2)
        for attempt in range(3):
            points, log_weights = weigh(mixture, PILOT_SIZE * math.ceil(len(memberships) / 20))
            if not log_weights.isfinite().any():
                break
            # The particles show a region that the mixture neglects; its own draws could not.
            at_particles = log_mean_weight(particles.log_probs - mixture.log_prob(particles.points))
            neglect = float((log_mean_weight(log_weights) - at_particles).exp())
            fraction = min(float(effective_sample_size(log_weights)) / len(log_weights), 2 * neglect)
            improved = best is None or fraction > 1.2 * best[1]
            if best is None or fraction > best[1]:
                best = mixture, fraction
            if fraction > 3 * GOOD or not budget.may_adapt() or (attempt and not improved) or neglect < 1e-3:
                break
            hits = log_weights.isfinite()
            shares = mixture.responsibilities(points[hits]) * tempered(log_weights[hits], 0.05).softmax(0)
            mixture = _fitted(points[hits], shares[shares.sum(1) > 0], worth=1.0)
        if best and (best[1] > GOOD or not budget.may_adapt()):
            break
    return best or (mixture, 0.0)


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
