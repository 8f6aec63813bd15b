"""Fitting a conditional Laplace transport, and the distribution of its hyperparameters, by turns.

The hyperparameters' marginal density is Laplace's, p(h) ≈ p(h, m(h)) |H(h) / 2π|^(-1/2), as in INLA (Rue,
Martino and Chopin, 2009).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.conditional_laplace import (
    anchor_count,
    find_anchors,
    join,
    other_coordinates,
)
from pyro_is.adaptation.geometry.conditioning import choose_hubs
from pyro_is.adaptation.geometry.curvature import lower_factor
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.proposals.transport import Transport
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.population_monte_carlo import Pilot, confirmed, try_out
from pyro_is.adaptation.trials import POOR, Trial
from pyro_is.batching.sobol import sobol_points
from pyro_is.weights.ess import tempered
from pyro_is.weights.pareto import smooth

GROWTH = (1, 1, 2, 3)  # of the number of new anchors, by round
MOST_COMPONENTS = 6
PROGRESS = 1.2  # in the ESS, without which a round has stalled
TELLING = 0.03  # the ESS fraction from which weights place the hyperparameters better than anchors do
OVERSPREAD = 1.7  # of the anchors, in standard deviations of the hubs


def fit_transport(search: Search) -> Iterator[Trial]:
    """Transports from the best pilot, until one is good or they stop improving."""
    assert isinstance(best := search.best, Pilot)
    stalls = 0
    for trial in _transported(best, search.budget):
        yield (trial := confirmed(trial, search.budget))
        stalls += best.ess_fraction > POOR and trial.ess_fraction < PROGRESS * best.ess_fraction
        best = trial if trial.beats(best) else best
        if best.is_good or stalls == 2 or not search.budget.may_adapt():
            break


def _transported(pilot: Pilot, budget: Budget) -> Iterator[Pilot]:
    """Ever better pilots in transported coordinates. None that would lose one of the pilot's components."""
    density, mixture = pilot.density, pilot.mixture
    loc, factor = mixture.locs[mixture.weights.argmax()], mixture.factors[mixture.weights.argmax()]
    hubs = choose_hubs(density, loc, factor, budget, generous=pilot.ess_fraction < POOR)
    rest = other_coordinates(hubs, density.dim)
    centre, spread = loc[hubs], lower_factor(factor[hubs])
    others = zip(mixture.locs[mixture.material], mixture.factors[mixture.material], strict=True)
    clouds = [
        _following(at, scale, hubs, at[hubs] + torch.randn(24, len(at)).to(at) @ scale[hubs].T)
        for at, scale in others
    ]
    if len(clouds) > MOST_COMPONENTS:
        return
    transport, found = None, [find_anchors(density, cloud, hubs, budget) for cloud in clouds]
    for growth in GROWTH:
        count = anchor_count(hubs, density.dim, growth)
        noise = torch.special.ndtri(sobol_points(len(hubs), count).clamp(1e-3, 1 - 1e-3)).to(loc)
        places = centre + OVERSPREAD * noise @ spread.T
        if transport is None:
            starts = _following(loc, factor, hubs, places)
        else:
            starts = transport.given(places, places.new_zeros(count, len(rest)))[0]
        found.append(find_anchors(density, starts, hubs, budget))
        anchors = join(*found)
        if len(anchors.points) < 2 or not found[-1].log_masses.isfinite().any():
            return
        centre, spread = _moments(places, found[-1].log_masses + noise.square().sum(1) / 2, spread)
        transport = Transport(anchors, hubs, centre, spread)
        if not transport.reaches(mixture.locs[mixture.material]).all():
            continue
        budget.densities.append(moved := density.transported(transport))
        origin = torch.zeros_like(loc)
        trial = try_out(
            moved, _standard_but_for(origin[hubs], torch.eye(len(hubs)).to(loc), density.dim), budget
        )
        if trial.ess_fraction > TELLING:
            log_weights, cores = smooth(trial.log_weights)[0], trial.points[:, : len(hubs)]
            centre, spread = _moments(transport.hubs_at(cores), log_weights, spread)
            fitted = _moments(cores, log_weights, torch.eye(len(hubs)).to(loc))
            trial = try_out(moved, _standard_but_for(*fitted, density.dim), budget)
        yield trial


def _following(loc: Tensor, factor: Tensor, hubs: list[int], places: Tensor) -> Tensor:
    """A Gaussian's means given these values of the hubs."""
    return (
        loc
        + (places - loc[hubs]) @ torch.cholesky_inverse(lower_factor(factor[hubs])) @ factor[hubs] @ factor.T
    )


def _moments(points: Tensor, log_weights: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and scale factor; the factor keeps a little of the `previous` one."""
    weights = tempered(log_weights, min(0.1, 50 / len(points))).softmax(0)
    centre = weights @ points
    return centre, lower_factor(torch.cat([(points - centre).T * weights.sqrt(), 0.1 * previous], 1))


def _standard_but_for(centre: Tensor, spread: Tensor, dim: int) -> Mixture:
    """One component: this location and scale for the first coordinates, and standard in the others."""
    loc = torch.cat([centre, centre.new_zeros(dim - len(centre))])
    factor = torch.block_diag(spread, torch.eye(dim - len(centre)).to(loc))
    return Mixture(loc.new_ones(1), loc[None], factor[None])
