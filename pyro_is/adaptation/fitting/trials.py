"""Judging a candidate proposal by trial draws, refitting it, and looking for mass that it misses.

Trial draws steer the adaptation, and never reach a result.
"""

import math
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.thresholds import EVEN, GOOD, GOOD_K, NOISE, UNREACHED, USABLE, USABLE_K
from pyro_is.runs.budget import Budget
from pyro_is.weights.ess import effective_sample_size, log_mean_weight, tempered
from pyro_is.weights.pareto import smooth, tail_length

MOST_REFITS = 60
PROGRESS = 0.1  # in merit, or in nats, without which a refit has stalled
MOST_OPINIONS = 5  # searches in a row that may each find something new


class Candidate(Protocol):
    """A frozen proposal."""

    def tried(self, size: int) -> "Trial[Any]": ...


C = TypeVar("C", bound=Candidate)
Found = TypeVar("Found", bound=Sized)


@dataclass(frozen=True)
class Trial(Generic[C]):
    """A candidate with some of its `draws`, in whatever form its refit needs.

    It is usable from an ESS fraction of `least_ess`. In a search for an event, `level` is how far it has got.
    """

    candidate: C
    draws: Any
    log_weights: Tensor
    ess_fraction: float
    pareto_k: float
    least_ess: float = USABLE
    level: float = 0.0

    @staticmethod
    def of(candidate: C, draws: Any, log_weights: Tensor, **fields: float) -> "Trial[C]":
        """The ESS fraction and Pareto k are at their worst where they are undefined."""
        if not log_weights.isfinite().any():
            return Trial(candidate, draws, log_weights, 0.0, math.inf, **fields)
        fraction, k = float(effective_sample_size(log_weights)) / len(log_weights), smooth(log_weights)[1]
        return Trial(candidate, draws, log_weights, fraction, math.inf if math.isnan(k) else k, **fields)

    @property
    def size(self) -> int:
        return len(self.log_weights)

    @property
    def is_good(self) -> bool:
        return self.ess_fraction > GOOD and self.pareto_k < GOOD_K

    @property
    def is_usable(self) -> bool:
        """Where the ESS is good, k gets the benefit of its standard error: the final draws will tell."""
        error = (self.ess_fraction > GOOD) * (1 + USABLE_K) / math.sqrt(max(1, tail_length(self.size)))
        return self.ess_fraction > (self.least_ess if self.pareto_k < USABLE_K + error else EVEN)

    @property
    def log_evidence(self) -> float:
        return float(log_mean_weight(self.log_weights))

    @property
    def fitting_weights(self) -> Tensor:
        """Smoothed log weights, flattened until enough draws count (Koblents and Míguez, 2015)."""
        return tempered(smooth(self.log_weights)[0], USABLE)

    def is_unreached(self, log_weights: Tensor) -> Tensor:
        """Which of the places where the candidate would have these log weights its draws could all miss."""
        return log_weights > self.log_evidence + UNREACHED

    def gain_over(self, other: "Trial[Any]") -> float:
        """In merit: the log of the ESS fraction, less a penalty for a heavy tail.

        Where both ESSs are noise, it is the gain in a lower bound on the log evidence.
        """
        if self.level != other.level:
            return math.copysign(math.inf, self.level - other.level)
        if max(self.ess_fraction, other.ess_fraction) < NOISE:
            return self._lower_bound - other._lower_bound if other.ess_fraction else math.inf
        return self._merit - other._merit

    def or_better(self, other: "Trial[C] | None") -> "Trial[C]":
        return self if other is None or self.gain_over(other) > 0 else other

    @property
    def _merit(self) -> float:
        return math.log(self.ess_fraction + 1e-9) - 2 * min(max(self.pareto_k, 0.2), 1.0)

    @property
    def _lower_bound(self) -> float:
        alive = self.log_weights[self.log_weights.isfinite()]
        return float(alive.median()) + math.log(len(alive) / self.size) if len(alive) else -math.inf

    def __str__(self) -> str:
        return f"{self.candidate}, ESS {self.ess_fraction:.1%}, Pareto k {self.pareto_k:.2f}"


def try_out(candidate: C, budget: Budget, size: float) -> Trial[C]:
    return candidate.tried(budget.trial_size(size))


def improve(
    trial: Trial[C],
    refit: Callable[[Trial[C]], Trial[C] | None],
    budget: Budget,
    *,
    is_enough: Callable[[Trial[C]], bool] = lambda trial: trial.is_good,
    patience: int = 2,
) -> Trial[C]:
    """The best of a trial and its refits, each of the one before.

    They end when one is enough, when `refit` has no more, or after `patience` in a row without progress.
    """
    best, stalls = trial, 0
    with budget.while_adapting():
        for _ in range(MOST_REFITS):
            if is_enough(best) or stalls == patience or not budget.may_adapt():
                break
            if (refitted := refit(trial)) is None:
                break
            trial = refitted
            stalls = 0 if trial.gain_over(best) > PROGRESS else stalls + 1
            best = trial.or_better(best)
    return best


def cover(
    trial: Trial[C],
    unreached: Callable[[Trial[C]], Found],
    mend: Callable[[Trial[C], Found], Trial[C] | None],
    budget: Budget,
    *,
    searcher: str,
    still_finding: Check,
    rounds: int = MOST_OPINIONS,
) -> tuple[Trial[C], Check]:
    """A second opinion: mend a candidate until a search of another kind finds no mass that it misses.

    `unreached` gives the places that such a search finds, and `mend` None if they turn out to hold no mass.
    """
    check, found_any = CUT_SHORT, False
    with budget.stage("Second opinion") as outcome:
        with budget.while_adapting():
            for _ in range(rounds + 1):
                if not len(found := unreached(trial)) or (mended := mend(trial, found)) is None:
                    finding = f"{searcher} found no mass that the proposal misses."
                    check = Check(Topic.SEARCH, True, finding) if budget.may_adapt() else check
                    break
                trial, found_any = mended, True
            else:
                check = still_finding
        outcome.append(str(trial) if found_any else "nothing was missed" if check.passed else "cut short")
    return trial, check
