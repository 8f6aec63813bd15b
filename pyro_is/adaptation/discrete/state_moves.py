"""A kernel for a joint density: local changes of the state, and a Hamiltonian step given it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.joint_density import REACH, JointDensity
from pyro_is.adaptation.discrete.product_mixture import Bins, ProductMixture
from pyro_is.adaptation.kernels.metropolis import adapted
from pyro_is.adaptation.kernels.tempered import ACCEPTED, Particles, Students, TemperedKernel
from pyro_is.adaptation.maps.linear import Linear

FEWEST_CHANGES, MOST_CHANGES = 3, 25  # of the state, for each Hamiltonian step
SWAPS, PAIRS, SHIFTS = 0.15, 0.3, 0.04  # shares of the changes: swaps, all of two elements, and those of all


class JointReference(NamedTuple):
    """Independent coordinates, with the margins of some draws."""

    free: Students
    states: ProductMixture

    @property
    def dim(self) -> int:
        return self.free.dim + len(self.states.bins.firsts) - 1

    def sample(self, size: int) -> Tensor:
        return torch.cat([self.free.sample(size), self.states.sample(size)], 1)

    def log_prob(self, points: Tensor) -> Tensor:
        free, states = points.tensor_split([self.free.dim], 1)
        return self.free.log_prob(free) + self.states.log_prob(states)

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        free, states = points.tensor_split([self.free.dim], 1)
        log_probs, gradients = self.free.with_gradient(free)
        return log_probs + self.states.log_prob(states), torch.cat([gradients, torch.zeros_like(states)], 1)


class _Scales(NamedTuple):
    """Each continuous coordinate's scale, where the element that is its switch has its usual value or not."""

    switches: Tensor
    usual: Tensor
    scales: Tensor


@dataclass(frozen=True)
class StateKernel(TemperedKernel):
    """`longest` is each element's longest step."""

    density: JointDensity
    reference: JointReference
    longest: Tensor
    leaps: int = 3
    step_size: float = 0.5
    scales: _Scales | None = None

    @staticmethod
    def about(density: JointDensity, starts: Tensor) -> "StateKernel":
        """With a reference that has the margins of these points."""
        free, states = starts.tensor_split([density.free], 1)
        bins, span = Bins.around(states, density.lower, density.upper), density.upper - density.lower
        margins = ProductMixture.fitted(bins, states, torch.ones_like(starts[:, 0]), 1)
        students = Students.about(free) if density.free else Students(free[0], free[0])
        longest = torch.where(span < REACH / 2, span, states.amax(0) - states.amin(0) + 3)
        return StateKernel(density, JointReference(students, margins), longest)

    @property
    def changes(self) -> int:
        return min(max(len(self.longest) // 3, FEWEST_CHANGES), MOST_CHANGES)

    def tuned(self, particles: Particles, beta: float, acceptance: float | None) -> Self:
        """The scales come from the gradients, in two cases of the element that best explains those.

        So a coefficient takes short steps while its predictor is in, and long ones while it is out.
        """
        if not (free := self.density.free):
            return self
        gradients, states = (
            self.with_gradient(particles.points, beta)[1][:, :free],
            particles.points[:, free:],
        )
        usual = states.median(0).values
        is_usual, sizes = (
            (states == usual).to(states),
            (gradients.abs() + 0.1 / self.reference.free.scale).log(),
        )
        centred, mean = is_usual - is_usual.mean(0), sizes.mean(0)
        switches = ((centred.T @ (sizes - mean)).square() / (centred.square().sum(0)[:, None] + 1)).argmax(0)
        cases = torch.stack([is_usual[:, switches], 1 - is_usual[:, switches]])
        scales = _Scales(
            switches, usual[switches], (-((cases * sizes).sum(1) + mean) / (cases.sum(1) + 1)).exp()
        )
        step_size = (
            self.step_size if acceptance is None else adapted(self.step_size, acceptance, ACCEPTED, 0.5)
        )
        return replace(self, scales=scales, step_size=step_size)

    def step(self, particles: Particles, beta: float) -> tuple[Particles, float]:
        """The acceptance is that of the Hamiltonian step."""
        free = self.density.free
        for _ in range(self.changes):
            moved = torch.cat([particles.points[:, :free], self._changed(particles.points[:, free:])], 1)
            particles = self.offered(particles, moved, beta)[0]
        if self.scales is None:
            return particles, 1.0
        (switches, usual, scales), points = self.scales, particles.points
        steps = torch.zeros_like(points)  # so the state stays
        steps[:, :free] = (
            torch.where(points[:, free:][:, switches] == usual, scales[0], scales[1]) * self.step_size
        )
        metric = Linear.diagonal(steps[0], torch.ones_like(steps[0]))
        return self.trajectory(points, beta, metric, steps * 6 ** -torch.rand_like(steps[:, :1]), self.leaps)

    def _changed(self, states: Tensor) -> Tensor:
        """Symmetric proposals: a step of any length in one element, in two or in all, or a swap of two."""
        lower, upper = self.density.lower, self.density.upper
        pair = torch.randint(len(lower), (len(states), 2), device=states.device)
        lengths, signs, kinds = states.new_empty(3, len(states), 2).uniform_()
        signs, kind, old = 1 - 2 * (signs < 0.5).to(states), kinds[:, :1], states.gather(1, pair)
        stepped = _wrapped(
            old + signs * ((self.longest[pair] + 1) ** lengths).floor(), lower[pair], upper[pair]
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


def _wrapped(values: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Values past a bound come back from the other, or are mirrored if there is none: a symmetric step."""
    mirrored = values.maximum(2 * lower - 1 - values).minimum(2 * upper + 1 - values.maximum(lower))
    return torch.where(upper - lower < REACH / 2, lower + (values - lower) % (upper - lower + 1), mirrored)
