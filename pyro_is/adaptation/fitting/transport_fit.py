"""Fitting a conditional Laplace transport, and the distribution of its hyperparameters, by turns.

The hyperparameters' marginal density is Laplace's, p(h) ≈ p(h, m(h)) |H(h) / 2π|^(-1/2), as in INLA (Rue,
Martino and Chopin, 2009).
"""

import torch
from torch import Tensor

from pyro_is.adaptation.fitting.trials import Trial, try_out
from pyro_is.adaptation.geometry.conditional_laplace import (
    Anchors,
    anchor_count,
    find_anchors,
    join,
    other_coordinates,
)
from pyro_is.adaptation.geometry.curvature import lower_factor
from pyro_is.adaptation.geometry.hyperparameters import choose_hyperparameters
from pyro_is.adaptation.maps.transport import Transport
from pyro_is.adaptation.proposals.points import MixtureProposal
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.thresholds import NOISE, POOR
from pyro_is.batching.sobol import sobol_points
from pyro_is.runs.budget import Budget
from pyro_is.weights.ess import tempered
from pyro_is.weights.pareto import smooth

GROWTH = (1, 1, 2, 3)  # of the number of new anchors, by round
OVERSPREAD = 1.7  # of the anchors, in standard deviations of the hyperparameters


class TransportFit:
    """Ever better transports for a mixture's density. None that would lose one of its components."""

    def __init__(self, start: Trial[MixtureProposal], budget: Budget, size: int) -> None:
        self._density, self._budget, self._size = start.candidate.density, budget, size
        mixture, self._growths = start.candidate.mixture, list(GROWTH)
        self._loc, self._factor = (part[mixture.weights.argmax()] for part in (mixture.locs, mixture.factors))
        self._others, self._found = mixture.locs[mixture.material], list[Anchors]()
        self._transport: Transport | None = None
        given = choose_hyperparameters(self._density, self._loc, self._factor, start.ess_fraction < POOR)
        self._given, self._centre, self._spread = given, self._loc[given], lower_factor(self._factor[given])
        for at, scale in zip(self._others, mixture.factors[mixture.material], strict=True):
            places = at[given] + torch.randn(24, len(at)).to(at) @ scale[given].T
            self._found.append(find_anchors(self._density, _following(at, scale, given, places), given))

    def next(self) -> Trial[MixtureProposal] | None:
        """A trial with more anchors."""
        while self._growths and (transport := self._with_more_anchors(self._growths.pop(0))):
            if transport.reaches(self._others).all():
                return self._tried(transport)
            if len(self._growths) < len(GROWTH) - 1:  # only a first round may be too coarse to reach them
                break
        return None

    def _with_more_anchors(self, growth: int) -> Transport | None:
        density, given = self._density, self._given
        count = anchor_count(given, density.dim, growth)
        noise = torch.special.ndtri(sobol_points(len(given), count).clamp(1e-3, 1 - 1e-3)).to(self._loc)
        places = self._centre + OVERSPREAD * noise @ self._spread.T
        if self._transport is None:
            starts = _following(self._loc, self._factor, given, places)
        else:
            rest = places.new_zeros(count, len(other_coordinates(given, density.dim)))
            starts = self._transport.at(places, rest)[0]
        self._found.append(new := find_anchors(density, starts, given))
        if len((anchors := join(*self._found)).points) < 2 or not new.log_masses.isfinite().any():
            return None
        self._centre, self._spread = _moments(
            places, new.log_masses + noise.square().sum(1) / 2, self._spread
        )
        self._transport = Transport(anchors, given, self._centre, self._spread)
        return self._transport

    def _tried(self, transport: Transport) -> Trial[MixtureProposal]:
        """Where the weights say enough, they place the hyperparameters better than the anchors do."""

        def trial_of(centre: Tensor, spread: Tensor) -> Trial[MixtureProposal]:
            mixture = _standard_but_for(centre, spread, self._density.dim)
            return try_out(MixtureProposal(self._density, mixture, transport), self._budget, self._size)

        identity = torch.eye(len(self._given)).to(self._loc)
        if (trial := trial_of(0 * self._centre, identity)).ess_fraction < 3 * NOISE:
            return trial
        log_weights, cores = smooth(trial.log_weights)[0], trial.draws[:, : len(self._given)]
        self._centre, self._spread = _moments(transport.hyperparameters_at(cores), log_weights, self._spread)
        return trial_of(*_moments(cores, log_weights, identity))


def _following(loc: Tensor, factor: Tensor, given: list[int], places: Tensor) -> Tensor:
    """A Gaussian's means given these values of some coordinates."""
    return (
        loc
        + (places - loc[given])
        @ torch.cholesky_inverse(lower_factor(factor[given]))
        @ factor[given]
        @ factor.T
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
