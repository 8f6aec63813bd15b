"""Hamiltonian Monte Carlo on many chains in lockstep (Neal, 2011; Hoffman, Radul and Sountsov, 2021).

All chains take the same number of leapfrog steps, so each step is one batched gradient. Given the tuning, the
chains are independent.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.kernels.metropolis import metropolis
from pyro_is.adaptation.maps.linear import Linear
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
# Gets the steps so far, the points, and the acceptance.
Watch = Callable[[int, Tensor, Callable[[], Tensor]], None]


class Hamiltonian:
    """Leapfrog trajectories. The inverse of the mass matrix is the covariance that `metric` gives."""

    def __init__(self, evaluate: Evaluate, metric: Linear) -> None:
        self.evaluate, self.metric = evaluate, metric
        self._diagonal, self._axes = metric.scale.square(), (metric.axes * metric.scale[:, None]).contiguous()
        self._rest = (self._axes * (metric.stretch.square() - 1)).T.contiguous()
        is_dense = 2 * len(metric.stretch) >= len(metric.scale)
        self._dense = self._diagonal.diag() + self._axes @ self._rest if is_dense else None
        self._jitters = metric.scale.new_tensor(JITTERS)

    def velocity(self, momentum: Tensor) -> Tensor:
        if self._dense is not None:
            return momentum @ self._dense
        scaled = momentum * self._diagonal
        return scaled.addmm_(momentum @ self._axes, self._rest) if len(self._rest) else scaled

    def __call__(
        self, start: Chains, step_size: Tensor | float, count: int, watch: Watch | None = None
    ) -> Transition:
        """One trajectory of `count` steps from each chain, accepted or not.

        A `step_size` for each chain is a column. Under a diagonal metric, each coordinate may have its own.
        """
        step = step_size * self._jitters[torch.randint(len(JITTERS), (len(start.points), 1))]
        noise = normals(start.points)
        energy = noise.square().sum(1) / 2 - start.log_probs
        momentum = self.metric.stretched(noise, -1).div_(self.metric.scale)
        momentum.addcmul_(step, start.gradients, value=0.5)
        points, log_probs, gradients = start

        def kinetic() -> Tensor:
            final = momentum.addcmul(step, gradients, value=-0.5)
            return (final * self.velocity(final)).sum(1) / 2

        def acceptance() -> Tensor:
            return (energy + log_probs - kinetic()).nan_to_num(-math.inf, -math.inf).clamp(max=0).exp()

        for done in range(1, count + 1):
            points = points.addcmul(step, self.velocity(momentum))
            log_probs, gradients = self.evaluate(points)
            momentum.addcmul_(step, gradients)
            if watch:
                watch(done, points, acceptance)
        # A trajectory that ends calmly where the density is zero has met a constraint, and has not diverged.
        error = kinetic() - torch.where(log_probs > -math.inf, log_probs, start.log_probs) - energy
        chance, diverged = acceptance(), ~(error < DIVERGENT)
        moved, _ = metropolis(Chains(points, log_probs, gradients), start, chance.log())
        return Transition(moved, chance, diverged, log_probs.isneginf() & ~diverged)
