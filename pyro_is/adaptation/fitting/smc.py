"""Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006): reweight, resample and move, along a path.

The particles only point at mass and tune kernels. They never enter an estimate.
"""

import math
from bisect import bisect_left
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from torch import Tensor

from pyro_is.runs.budget import Budget
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import log_mean_weight
from pyro_is.weights.resampling import resample_indices

SURVIVING = 0.25  # the share of the particles that reaches the next level


class Population(Protocol):
    """Particles, each with the score that a path weighs it by."""

    @property
    def scores(self) -> Tensor: ...

    def select(self, rows: Tensor) -> Self: ...


P = TypeVar("P", bound=Population)


class Kernel(Protocol[P]):
    """A Markov kernel for each position on a path."""

    def tuned(self, particles: P, position: float, acceptance: float | None, /) -> Self:
        """The kernel for these particles, given the last step's acceptance."""

    def step(self, particles: P, position: float, /) -> tuple[P, float]:
        """The moved particles, and the share of the moves that was accepted."""


class Tempered(NamedTuple):
    """reference^(1 − β) · target^β, for scores log(target / reference).

    Each rise keeps a share of the ESS, unless β would then not reach one with `spare` steps left.
    """

    kept_ess: float = 0.5
    spare: int = 0
    start: float = 0.0
    end: float = 1.0

    def next(self, scores: Tensor, beta: float, steps_left: int) -> tuple[float, Tensor] | None:
        """The next position, and the log weights that lead there."""
        if not len(alive := scores[scores.isfinite()]):
            return None
        falls = (alive - alive.max()).cpu().numpy()

        def keeps(shrinkings: int) -> bool:
            weights = np.exp((0.8**shrinkings * (1 - beta) * falls).clip(min=-100))
            return bool(weights.sum() ** 2 >= self.kept_ess * len(falls) * (weights @ weights))

        shrinkings = bisect_left(range(200), True, key=keeps)
        least = beta ** (1 - 1 / max(1, steps_left - self.spare)) if beta else 0.0
        ahead = max(beta + 0.8**shrinkings * (1 - beta), least) if shrinkings else 1.0
        return ahead, defined((ahead - beta) * scores)


class Levels(NamedTuple):
    """The density where the score is at least a rising level, as in subset simulation (Au and Beck, 2001)."""

    end: float
    start: float = -math.inf

    def next(self, scores: Tensor, level: float, steps_left: int = 0) -> tuple[float, Tensor] | None:
        """A level that enough scores reach, and the log weights; None if no score is above this one."""
        if not len(higher := scores[scores > level]):
            return None
        count = min(len(higher), math.ceil(SURVIVING * len(scores)))
        level = min(self.end, float(higher.topk(count).values[-1]))
        return level, (scores >= level).to(scores).log()


class Run(NamedTuple, Generic[P]):
    """The last particles, each position with its kernel, and the log of the last mass over the first."""

    particles: P
    schedule: list[tuple[float, Any]]
    log_ratio: float
    has_ended: bool


def smc(
    particles: P,
    path: Tempered | Levels,
    kernel: Kernel[P],
    budget: Budget,
    *,
    size: int,
    steps: int,
    settling: int = 1,
) -> Run[P]:
    """Follow the path with `size` particles in at most `steps` moves, of which `settling` are at its end."""
    position, schedule, log_ratio, acceptance = path.start, list[tuple[float, Any]](), 0.0, None
    for left in range(steps, 0, -1):
        if position < path.end:
            if (ahead := path.next(particles.scores, position, left)) is None:
                break
            position, log_weights = ahead
            log_ratio += float(log_mean_weight(log_weights))
            particles = particles.select(resample_indices(log_weights, size))
        with budget.while_adapting():
            kernel = kernel.tuned(particles, position, acceptance)
            particles, acceptance = kernel.step(particles, position)
        schedule.append((position, kernel))
        if not (settling := settling - (position >= path.end)) or not budget.may_adapt():
            break
    return Run(particles, schedule, log_ratio, position >= path.end)
