"""Proposals with the verdict of some trial draws, which steer adaptation and never reach a result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from pyro_is.adaptation.proposals.modes import is_rounding_noise
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.pareto import smooth

TRIAL_SIZE, LARGE_TRIAL_SIZE = 2000, 10_000
LOOPED_WORK = 3e6
UNREACHED = math.log(300)  # the weight, over the mean weight, of a place that too few draws would reach
SUSPECT = 20.0  # nats above all but a hundredth of the weights, from which one is checked for rounding
# Levels of the ESS fraction.
EVEN = 0.6  # it is worth drawing from, whatever the trial says of its tail
GOOD = 0.25  # nothing is left to gain
USABLE = 0.1  # its draws are cheaper than those of Markov chains
POOR = 0.05  # below this, its weights say little of where the mass is
NOISE = 0.01  # and below this, they cannot rank two proposals
# Levels of Pareto k. A large trial pins k down better, and so needs less of a margin.
GOOD_K, GOOD_K_OF_LARGE_TRIAL, USABLE_K = 0.3, 0.35, 0.5


def judge(log_weights: Tensor) -> tuple[float, float]:
    """The ESS fraction and Pareto k of trial weights, at their worst where they are undefined."""
    if not log_weights.isfinite().any():
        return 0.0, math.inf
    k = smooth(log_weights)[1]
    return float(effective_sample_size(log_weights)) / len(log_weights), math.inf if math.isnan(k) else k


def merit(ess_fraction: float, pareto_k: float) -> float:
    """A score to rank proposals by: the log of the ESS fraction, less a penalty for a heavy tail."""
    return math.log(ess_fraction + 1e-9) - 2 * min(max(pareto_k, 0.2), 1.0)


@dataclass
class Trial:
    """A frozen proposal for a density, with the log weights of its trial draws.

    `method` names it in a printout, and a result has at least `draws_per_ess` draws for each unit of ESS that
    was asked for, so that its tail can be judged.
    """

    density: FlatDensity
    log_weights: Tensor
    method: ClassVar[str]
    draws_per_ess: ClassVar[int] = 2

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        """Fresh points, and log weights that are NaN or +inf where the model's density is."""
        points, log_weights = self._draw(size)
        top = defined(log_weights).topk(min(size, 2 + size // 100))
        if len(suspects := top.indices[top.values > top.values[-1] + SUSPECT]) and top.values[-1] > -math.inf:
            log_probs = self.density.log_prob(points[suspects])
            log_weights[suspects[is_rounding_noise(self.density, points[suspects], log_probs)]] = -math.inf
        return points, log_weights

    def _draw(self, size: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @property
    def work(self) -> float:
        """Of one draw, in units of about a nanosecond."""
        return (
            LOOPED_WORK if self.density.batched.looped else self.density.fusion.cost(with_gradient=False)[1]
        )

    def guide(self) -> Callable[..., Any] | None:
        """The proposal as a Pyro guide, if it has a density."""
        return None

    @cached_property
    def _verdict(self) -> tuple[float, float]:
        return judge(self.log_weights)

    @property
    def ess_fraction(self) -> float:
        return self._verdict[0]

    @property
    def pareto_k(self) -> float:
        return self._verdict[1]

    @property
    def is_large(self) -> bool:
        return len(self.log_weights) > TRIAL_SIZE

    @property
    def is_good(self) -> bool:
        return self.ess_fraction > GOOD and self.pareto_k < (
            GOOD_K_OF_LARGE_TRIAL if self.is_large else GOOD_K
        )

    @property
    def is_usable(self) -> bool:
        return self.ess_fraction > (USABLE if self.pareto_k < USABLE_K else EVEN)

    @property
    def merit(self) -> float:
        return merit(self.ess_fraction, self.pareto_k)

    def supersedes(self, other: "Trial | None") -> bool:
        """Whether this trial should replace the other."""
        return self.beats(other)

    def beats(self, other: "Trial | None") -> bool:
        """Where both ESSs are noise, the higher median log weight wins, which is the smaller KL(q‖p)."""
        if other is not None and max(self.ess_fraction, other.ess_fraction) < NOISE:
            return bool(self.log_weights.median() > other.log_weights.median())
        return other is None or self.merit > other.merit

    def __str__(self) -> str:
        return f"ESS {self.ess_fraction:.1%}, Pareto k {self.pareto_k:.2f}"
