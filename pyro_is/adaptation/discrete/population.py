"""Particles on a joint density, moved by local changes of their states and by Hamiltonian steps.

Tempered from the prior (Del Moral, Doucet and Jasra, 2006) they search by mass. Afterwards, with the moves
frozen, they can go on as Markov chains.
"""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.discrete.joint_density import REACH, JointDensity
from pyro_is.adaptation.discrete.product_mixture import Bins, ProductMixture
from pyro_is.adaptation.moves.metropolis import metropolis
from pyro_is.adaptation.moves.tempering import KEPT_ESS, REFERENCE_DF, Particles
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.resampling import resample_indices

MOST_TEMPERATURES, LAST_SWEEPS = 40, 6
FEWEST_CHANGES, MOST_CHANGES = 3, 25  # of the state, for each Hamiltonian step
SWAPS, PAIRS, SHIFTS = 0.15, 0.3, 0.04  # shares of the changes: swaps, all of two elements, and those of all
LEAPS, ACCEPTED = 3, 0.65


def _wrapped(values: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Values past a bound come back from the other, or are mirrored if there is none: a symmetric step."""
    mirrored = values.maximum(2 * lower - 1 - values).minimum(2 * upper + 1 - values.maximum(lower))
    return torch.where(upper - lower < REACH / 2, lower + (values - lower) % (upper - lower + 1), mirrored)


class Population:
    """Follows reference^(1 − β) · target^β, where the reference has the margins of the starting draws."""

    def __init__(self, density: JointDensity, starts: Tensor, log_probs: Tensor, size: int) -> None:
        self.density, self.beta, self._step_size = density, 0.0, 0.5
        points, states = starts[:, : density.free], starts[:, density.free :]
        self._centre = points.median(0).values if density.free else points[0]
        spread = (points - self._centre).abs().median(0).values if density.free else points[0]
        self._scale = torch.where(spread > 0, 1.5 * spread, 1.0)
        bins = Bins.around(states, density.lower, density.upper)
        self._margins = ProductMixture.fitted(bins, states, torch.ones_like(log_probs), 1)
        span = density.upper - density.lower
        self._longest = torch.where(span < REACH / 2, span, states.amax(0) - states.amin(0) + 3)
        self._metric: tuple[Tensor, Tensor, Tensor] | None = None
        self.particles = Particles(starts, log_probs, self._log_reference(starts))
        self._size = size

    def temper(self, budget: Budget) -> None:
        """Raise β to one, as fast as the ESS allows or the number of temperatures demands."""
        for left in range(MOST_TEMPERATURES, 0, -1):
            log_ratios, rise = self.particles.log_probs - self.particles.log_references, 1 - self.beta
            least = self.beta ** (1 - 1 / left) - self.beta if self.beta else 1e-12
            while rise > least and effective_sample_size(rise * log_ratios) < KEPT_ESS * len(log_ratios):
                rise *= 0.7
            self.beta = min(1.0, self.beta + max(rise, least))
            chosen = resample_indices(max(rise, least) * log_ratios, self._size)
            self.particles = Particles(*(part[chosen] for part in self.particles))
            for _ in range(LAST_SWEEPS if self.beta == 1 else 1):
                self.sweep(tunes=True)
            if self.beta == 1 or not budget.may_adapt():
                break

    def restart(self, points: Tensor) -> None:
        """Go on from these points, on the target itself."""
        self.beta = 1.0
        self.particles = Particles(points, self.density.log_prob(points), self._log_reference(points))

    def sweep(self, *, tunes: bool = False, leaps: int = LEAPS) -> None:
        """Some changes of the states, and one Hamiltonian step."""
        for _ in range(min(max(len(self._longest) // 3, FEWEST_CHANGES), MOST_CHANGES)):
            points, free = self.particles.points, self.density.free
            moved = torch.cat([points[:, :free], self._changed(points[:, free:])], 1)
            self._accept(moved, self.density.log_prob(moved), 0.0)
        if self.density.free:
            self._glide(tunes, leaps)

    def _changed(self, states: Tensor) -> Tensor:
        """Symmetric proposals: a step of any length in one element, in two or in all, or a swap of two."""
        lower, upper = self.density.lower, self.density.upper
        pair = torch.randint(len(lower), (len(states), 2), device=states.device)
        lengths, signs, kinds = states.new_empty(3, len(states), 2).uniform_()
        signs, kind, old = 1 - 2 * (signs < 0.5).to(states), kinds[:, :1], states.gather(1, pair)
        stepped = _wrapped(
            old + signs * ((self._longest[pair] + 1) ** lengths).floor(), lower[pair], upper[pair]
        )
        new = torch.where(kind < SWAPS, old.flip(1), stepped)
        new = torch.where(((new >= lower[pair]) & (new <= upper[pair])).all(1, keepdim=True), new, old)
        is_pair = (kind < PAIRS) & (pair[:, :1] != pair[:, 1:])
        moved = states.scatter(1, pair[:, 1:], torch.where(is_pair, new[:, 1:], old[:, 1:]))
        moved.scatter_(1, pair[:, :1], new[:, :1])
        rows = (kind[:, 0] > 1 - SHIFTS).nonzero()[:, 0]
        shifted = states[rows] + signs[rows, :1]
        wrapped = _wrapped(shifted, lower, upper)
        is_mirrored = ((wrapped != shifted) & (upper - lower >= REACH / 2)).any(1, keepdim=True)
        moved[rows] = torch.where(is_mirrored, states[rows], wrapped)
        return moved

    def _glide(self, tunes: bool, leaps: int) -> None:
        points, states = self.particles.points.tensor_split([self.density.free], 1)

        def slope(points: Tensor) -> tuple[Tensor, Tensor]:
            log_probs, gradients = self.density.gradient_at(points, states)
            white = (points - self._centre) / self._scale
            reference = -(REFERENCE_DF + 1) * white / (REFERENCE_DF + white.square()) / self._scale
            return log_probs, reference.lerp(gradients, self.beta)

        log_probs, gradients = slope(points)
        if tunes or self._metric is None:
            self._metric = self._fitted_metric(states, gradients)
        switches, usual, scales = self._metric
        steps = torch.where(states[:, switches] == usual, scales[0], scales[1]) * self._step_size
        steps, start = steps * 6 ** -torch.rand_like(points[:, :1]), torch.randn_like(points)
        momentum = start
        for _ in range(leaps):
            momentum = momentum + steps * gradients / 2
            points = points + steps * momentum
            log_probs, gradients = slope(points)
            momentum = momentum + steps * gradients / 2
        gain = (start.square() - momentum.square()).sum(1) / 2
        accepted = self._accept(torch.cat([points, states], 1), log_probs, gain)
        self._step_size *= math.exp(2 * (accepted - ACCEPTED) * tunes)

    def _fitted_metric(self, states: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each coordinate's scale, from its gradients, in two cases of the element that best explains them.

        So a coefficient takes short steps while its predictor is in, and long ones while it is out.
        """
        usual = states.median(0).values
        is_usual, sizes = (states == usual).to(states), (gradients.abs() + 0.1 / self._scale).log()
        centred, mean = is_usual - is_usual.mean(0), sizes.mean(0)
        switches = ((centred.T @ (sizes - mean)).square() / (centred.square().sum(0)[:, None] + 1)).argmax(0)
        cases = torch.stack([is_usual[:, switches], 1 - is_usual[:, switches]])
        return switches, usual[switches], (-((cases * sizes).sum(1) + mean) / (cases.sum(1) + 1)).exp()

    def _accept(self, points: Tensor, log_probs: Tensor, gain: Tensor | float) -> float:
        new, old = Particles(points, log_probs, self._log_reference(points)), self.particles
        gain = gain + self.beta * (new.log_probs - old.log_probs)
        self.particles, accepted = metropolis(
            new, old, gain + (1 - self.beta) * (new.log_references - old.log_references)
        )
        return float(accepted.double().mean())

    def _log_reference(self, points: Tensor) -> Tensor:
        if self.beta == 1:
            return torch.zeros_like(points[:, 0])
        white = (points[:, : self.density.free] - self._centre) / self._scale
        tails = -(REFERENCE_DF + 1) / 2 * (white.square() / REFERENCE_DF).log1p().sum(1)
        return tails + self._margins.log_prob(points[:, self.density.free :])
