"""Population Monte Carlo on tempered weights w^γ, for a density whose gradient is missing or wrong.

γ is the largest power that keeps a set share of the ESS (Koblents and Míguez, 2015).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.conditional_laplace import far_apart
from pyro_is.adaptation.proposals.student_mixture import Mixture, floored
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.mode_search import candidate_points
from pyro_is.adaptation.stages.population_monte_carlo import Pilot, try_out
from pyro_is.adaptation.trials import TRIAL_SIZE, Trial
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.ess import tempered

MOST_ROUNDS = 60
MOST_COMPONENTS, FEWEST_COMPONENTS = 16, 2
KEPT_ESS = 0.15  # the share of the draws that a round's tempered weights keep


def has_true_gradient(density: FlatDensity, points: Tensor) -> bool:
    """Whether the gradient matches a difference of densities, as it does not after `detach` or NumPy."""
    with torch.random.fork_rng():
        points = torch.where(points.isfinite(), points, torch.randn_like(points))
        points = torch.cat([points[::2], torch.randn_like(points[::2])])
        steps = 1e-6 * (1 + points.abs()) * torch.randn_like(points)
    log_probs, gradients = density.with_gradient(points)
    ahead, behind = density.log_prob(torch.cat([points + steps, points - steps])).chunk(2)
    found, expected = (ahead - behind) / 2, (gradients * steps).sum(1)
    clear = found.isfinite() & (found.abs() > 1e-11 * (1 + log_probs.abs()))
    agrees = (found - expected).abs() < 0.02 * (gradients * steps).norm(dim=1)
    return not clear.any() or bool(agrees[clear].double().mean() > 0.2)  # rounding spoils some wild points


def follow_weights(search: Search) -> Iterator[Trial]:
    """Shrink wide components onto the mass, by EM on tempered weights.

    Those that the search for modes has found go along, since wide ones can pass over a narrow mode.
    """
    assert isinstance(search.latest, Pilot)
    density, found, guide, budget = search.latest.density, search.latest.mixture, search.guide, search.budget
    size = TRIAL_SIZE if density.batched.looped else 2 * TRIAL_SIZE
    points = candidate_points(density, guide, budget.trial_size(size))
    points = torch.cat([found.locs, points])
    log_probs = density.log_prob(points)
    points = points[log_probs.topk(max(1, int(log_probs.isfinite().sum()) // 2)).indices]
    scale = (points - points.median(0).values).abs().quantile(0.8, 0)
    scale = torch.where(scale > 0, scale, 1.0)
    best = points[: max(1, len(points) // 10)]
    count = max(FEWEST_COMPONENTS, min(MOST_COMPONENTS, int(size * budget.thrift) // (60 * density.dim)))
    locs = best[far_apart(best / scale, count)]
    mixture = Mixture(floored(torch.ones_like(locs[:, 0])), locs, scale.diag().expand(len(locs), -1, -1))
    kept = found.weights.argsort(descending=True)[:count]
    mixture = mixture.joined(Mixture(floored(found.weights[kept]), found.locs[kept], found.factors[kept]))
    if particles := search.particles.get(density.coordinates.noncentred):
        mixture = mixture.joined(Mixture.enclosing(particles.points, torch.zeros_like(particles.log_probs)))
    yield (pilot := try_out(density, mixture, budget, size))
    for _ in range(MOST_ROUNDS):
        if pilot.ess_fraction > KEPT_ESS or not pilot.ess_fraction or not budget.may_adapt():
            break
        mixture = mixture.refitted(pilot.points, tempered(pilot.log_weights, KEPT_ESS), steps=3)
        yield (pilot := try_out(density, mixture, budget, size))
    if budget.may_adapt() and not search.is_smooth:  # Newton's starts never met, which here says nothing
        search.doubts.pop(density.coordinates.noncentred, None)
