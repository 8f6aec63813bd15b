"""Tuning a population of Hamiltonian chains, in windows of growing length.

Within a window the step size follows the acceptance rate. After it, the metric is fitted to its draws, and
the trajectories get the length at which the slowest coordinate jumped furthest for each gradient.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.kernels.hamiltonian import Chains, Evaluate, Hamiltonian, Leapfrog, Watch
from pyro_is.adaptation.kernels.metropolis import adapted
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.adaptation.thresholds import MOST_ELEMENTS, TRIAL_SIZE

ACCEPTANCES = (0.8, 0.9, 0.95, 0.98, 0.99, 0.997)  # to aim for; the next is taken while trajectories diverge
MOST_STEPS = 512  # of a trajectory, on average
LENGTHS = sorted({round(1.4**power) for power in range(21)})  # at which jumps are measured
OVERHEAD = 4  # of a transition and of judging its draw, in leapfrog steps
LARGEST_FULL = 100  # dimensions, up to which the metric is a full matrix
LEAST_CHANGE = 0.01  # of a slope over a window, as a share of the slope
NOTABLE = 1.6  # the ratio of variances from which a direction of a larger one gets its own


class Window(NamedTuple):
    """Some of a window's states, `(draws, chains, ...)`; each chain's acceptance; the share that diverged."""

    states: Chains
    acceptance: Tensor
    divergent: float


class Population:
    """Chains with their tuning. `duration` is a trajectory's mean length, in standard deviations."""

    def __init__(self, evaluate: Evaluate, points: Tensor, compiled: Leapfrog | None = None) -> None:
        self.chains = Chains(points, *evaluate(points))
        typical = self.chains.gradients.abs().median(0).values
        self.kernel = Hamiltonian(
            evaluate, Linear.diagonal(0 * typical, typical.clamp(0.1, 1e20).rsqrt()), compiled
        )
        self.step_size, self.duration, self.caution = 0.1, 1.5, 0

    @property
    def steps(self) -> float:
        return min(max(self.duration / self.step_size, 1.0), MOST_STEPS)

    def descend(self, iterations: int = 12, steps: int = 6) -> Window:
        """Short trajectories towards the mass. Each chain has its own step size, since they are far apart."""
        sizes, visited, rates = torch.full_like(self.chains.points[:, :1], self.step_size), [], []
        for _ in range(iterations):
            self.chains, acceptance, *_ = self.kernel(self.chains, sizes, steps)
            sizes = adapted(sizes, acceptance[:, None], 0.7).clamp(max=1e3)
            visited.append(self.chains)
            rates.append(acceptance)
        self.step_size = float(sizes.median())
        return Window(_stacked(visited[iterations // 2 :]), torch.stack(rates).mean(0), 0.0)

    def tune(self, iterations: int, most_steps: int = MOST_STEPS) -> Window:
        """Adapt the step size over a window, and then the duration."""
        jumps, visited, rates, diverged, log_sizes = _Jumps(self.chains.points), [], [], [], []
        thinning = math.ceil(iterations * self.chains.points.numel() / MOST_ELEMENTS)
        for index in range(iterations):
            count = min(most_steps, math.ceil(self.steps * 2 ** (2 * float(torch.rand(())) - 1)))
            watch = jumps.watcher(self.chains.points, self.step_size) if index >= 3 else None
            self.chains, acceptance, lost, blocked = self.kernel(self.chains, self.step_size, count, watch)
            aim, rate = ACCEPTANCES[self.caution], 0.6 / math.sqrt(1 + index)
            # Shorter steps would reach a constraint all the same, so it counts against one step only.
            trials = len(blocked) - float(blocked.sum()) * (1 - 1 / count)
            self.step_size = adapted(self.step_size, float(acceptance.sum()) / trials, aim, rate)
            self.step_size = min(max(self.step_size, 1e-10), 2.0)
            if index >= 3:
                rates.append(acceptance)
                diverged.append(lost)
                log_sizes.append(math.log(self.step_size))
                if index % thinning == 0:
                    visited.append(self.chains)
        self.step_size = math.exp(sum(late := log_sizes[len(log_sizes) // 3 :]) / len(late))
        states = _stacked(visited)
        self.duration = jumps.best_duration(states.points) or self.duration
        return Window(states, torch.stack(rates).mean(0), float(torch.stack(diverged).double().mean()))

    def refit(self, states: Chains, by_chain: bool) -> None:
        """Take the metric of these states. The step size keeps its ratio to the narrowest scale they show.

        `by_chain` measures each chain from its own mean, for chains that lie in different modes.
        """
        states = states._replace(points=states.points - by_chain * states.points.mean(0))
        gradients, new = states.gradients.flatten(0, 1)[-256:], fitted_metric(states.points, states.gradients)
        old, self.kernel = self.kernel, Hamiltonian(self.kernel.evaluate, new, self.kernel.compiled)
        before, after = (
            (each.mass.velocity(gradients) * gradients).sum(1).median() for each in (old, self.kernel)
        )
        self.step_size = min(
            1.0, self.step_size * float((before / after).sqrt().nan_to_num(1.0).clamp(1e-3, 1e3))
        )

    def be_more_cautious(self) -> bool:
        """Aim for fewer rejections with shorter steps, unless that has gone as far as it can."""
        if self.caution + 1 == len(ACCEPTANCES):
            return False
        self.caution, self.step_size = self.caution + 1, 0.65 * self.step_size
        return True


def fitted_metric(points: Tensor, gradients: Tensor) -> Linear:
    """To points `(draws, chains, D)`. Wild gradients are clipped, and few draws give a diagonal fit."""
    points, gradients = (
        x[:: math.ceil(2 * x.numel() / MOST_ELEMENTS)].flatten(0, 1) for x in (points, gradients)
    )
    slopes, (size, dim) = gradients.mean(0), points.shape
    # A slope that has not changed, as on one side of a Laplace density, would pass for an infinite width.
    gradients = gradients - slopes * (1 + LEAST_CHANGE * (-1) ** torch.arange(size).to(slopes))[:, None]
    lengths = gradients.norm(dim=1, keepdim=True)
    gradients = gradients * (5 * lengths.median() / lengths).clamp(max=1).nan_to_num(1.0)
    if dim <= LARGEST_FULL:
        return Linear.by_scores(points, gradients, dense=True, ridge=1e-5 + (dim / size) ** 2)
    fit = Linear.by_scores(points, gradients, dense=False, ridge=1e-5 + (LARGEST_FULL / size) ** 2)
    kept = fit.stretch.log().abs() >= math.log(NOTABLE) / 2
    return fit._replace(axes=fit.axes[:, kept], stretch=fit.stretch[kept])


def _stacked(visited: list[Chains]) -> Chains:
    return Chains(*map(torch.stack, zip(*visited, strict=True)))


class _Jumps:
    """The expected squared jump of each coordinate and of its square, by a trajectory's number of steps."""

    def __init__(self, points: Tensor) -> None:
        self._every = math.ceil(points.shape[1] * 2 / TRIAL_SIZE)
        self._centre = points[:, :: self._every].median(0).values
        self._sums: dict[int, Tensor | float] = defaultdict(float)
        self._durations: dict[int, list[float]] = defaultdict(list)

    def _features(self, points: Tensor) -> Tensor:
        offsets = points[..., :: self._every] - self._centre
        return torch.cat([offsets, offsets.abs()], -1)

    def watcher(self, start: Tensor, step_size: float) -> Watch:
        before = self._features(start)

        def look(done: int, points: Tensor, acceptance: Tensor) -> None:
            squares = (self._features(points) - before).square_().nan_to_num_(0.0, 0.0)
            self._sums[done] = self._sums[done] + acceptance @ squares / len(points)
            self._durations[done].append(done * step_size)

        return Watch(LENGTHS, look)

    def best_duration(self, points: Tensor) -> float | None:
        """A jump of 2 (1 − ρ) variances stands for an autocorrelation time of (1 + ρ) / (1 − ρ)."""
        variances = self._features(points).var((0, 1)).clamp(min=1e-300)
        costs, seen = {}, {count: found for count, found in self._durations.items() if len(found) >= 3}
        for count, durations in seen.items():
            # Trajectories have random lengths, so a half turn, which keeps every square, does no harm.
            near = [self._sums[n] / len(seen[n]) for n in seen if count / 1.7 < n < count * 1.5]
            moved = (sum(near) / len(near) / variances / 2).clamp(1e-9, 1.0)
            slowest = ((2 - moved) / moved).pow(6).mean() ** (1 / 6)
            costs[sum(durations) / len(durations)] = float(slowest) * (count + OVERHEAD)
        # Jumps overrate short trajectories, which miss slow drifts. So take the longest good one.
        return max(
            (duration for duration, cost in costs.items() if cost < 1.2 * min(costs.values())), default=None
        )
