"""Hamiltonian Monte Carlo on many chains in lockstep (Neal, 2011; Hoffman, Radul and Sountsov, 2021).

All chains take the same number of leapfrog steps, so each step is one batched gradient. Given the tuning, the
chains are independent.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.kernels.metropolis import metropolis
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.batching.fusion.leapfrog import InverseMass, Phase
from pyro_is.weights.arrays import normals

DIVERGENT = 1000.0  # the error in the energy from which a trajectory has diverged, as in Stan
# Each trajectory's step size is multiplied by one of these. The short one lets a chain leave a narrow part.
JITTERS = (0.25, 0.72, 0.77, 0.82, 0.87, 0.93, 0.98, 1.03, 1.08, 1.13)


class Chains(NamedTuple):
    """Each chain's point, with the log density and its gradient there."""

    points: Tensor
    log_probs: Tensor
    gradients: Tensor


class Transition(NamedTuple):
    """The next state, each chain's chance of having moved, and whether it diverged or met a constraint."""

    chains: Chains
    acceptance: Tensor
    diverged: Tensor
    blocked: Tensor


Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]
# Takes so many steps at once, or gives None if it cannot.
Leapfrog = Callable[[InverseMass, Phase, Tensor, int], Phase | None]


class Watch(NamedTuple):
    """After each of these numbers of `steps`, `look` gets that number, the points and their acceptance."""

    steps: Sequence[int]
    look: Callable[[int, Tensor, Tensor], None]


class Hamiltonian:
    """Leapfrog trajectories. The inverse of the mass matrix is the covariance that `metric` gives.

    `compiled` is a quicker way to take the steps on the density that `evaluate` gives.
    """

    def __init__(self, evaluate: Evaluate, metric: Linear, compiled: Leapfrog | None = None) -> None:
        self.evaluate, self.metric, self.compiled = evaluate, metric, compiled
        axes, weights = (metric.axes * metric.scale[:, None]).contiguous(), metric.stretch.square() - 1
        self.mass = InverseMass(metric.scale.square(), axes, weights)
        if 2 * len(weights) >= len(axes):
            self.mass = self.mass._replace(axes=axes * weights @ axes.T, weights=None)
        self._jitters = metric.scale.new_tensor(JITTERS)

    def __call__(
        self, start: Chains, step_size: Tensor | float, count: int, watch: Watch | None = None
    ) -> Transition:
        """One trajectory of `count` steps from each chain, accepted or not.

        A `step_size` for each chain is a column. Under a diagonal metric, each coordinate may have its own.
        """
        step = step_size * self._jitters[torch.randint(len(JITTERS), (len(start.points), 1))]
        noise = normals(start.points)
        kinetic = noise.square().sum(1) / 2
        momenta = self.metric.stretched(noise, -1).div_(self.metric.scale)
        phase = Phase(start.points, momenta, start.gradients, start.log_probs, kinetic)
        energy, done = kinetic - start.log_probs, 0
        for stop in [*(each for each in (watch.steps if watch else ()) if each < count), count]:
            phase, done = self._leapfrog(phase, step, stop - done), stop
            log_chance = (energy + phase.log_probs - phase.kinetic).nan_to_num(-math.inf, -math.inf)
            chance = log_chance.clamp(max=0).exp()
            if watch and done in watch.steps:
                watch.look(done, phase.points, chance)
        # A trajectory that ends calmly where the density is zero has met a constraint, and has not diverged.
        is_outside = phase.log_probs.isneginf()
        error = phase.kinetic - torch.where(is_outside, start.log_probs, phase.log_probs) - energy
        diverged = ~(error < DIVERGENT)
        moved, _ = metropolis(Chains(phase.points, phase.log_probs, phase.gradients), start, log_chance)
        return Transition(moved, chance, diverged, is_outside & ~diverged)

    def _leapfrog(self, start: Phase, step: Tensor, count: int) -> Phase:
        if self.compiled and step.shape[1] == 1 and (end := self.compiled(self.mass, start, step, count)):
            return end
        points, momenta = start.points, start.momenta.addcmul(step, start.gradients, value=0.5)
        for left in reversed(range(count)):
            points = points.addcmul(step, self.mass.velocity(momenta))
            log_probs, gradients = self.evaluate(points)
            momenta.addcmul_(step, gradients, value=1 if left else 0.5)
        return Phase(
            points, momenta, gradients, log_probs, (momenta * self.mass.velocity(momenta)).sum(1) / 2
        )
