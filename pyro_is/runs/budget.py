"""The limits on a run, and the record of its stages."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from tqdm.auto import tqdm

from pyro_is.batching.checkpoints import watched
from pyro_is.density.flat_density import FlatDensity
from pyro_is.results.provenance import Stage

# Shares of the budget.
ADAPTING = 0.5  # after which no proposal is improved
BEFORE_CHAINS = 0.3  # the same for one that is not yet usable, where Markov chains can follow
DRAWING = 0.9  # after which no draws are made: the rest is for judging them
GRACE = 0.1  # that a stage has to finish its step, before it is ended at the next checkpoint


class Spent(BaseException):
    """Ends work at a checkpoint. Like Ctrl-C, it passes the handlers of errors in a model."""


class Budget:
    """Counts time and density evaluations. Stages ask it between steps, and `enforced` ends a step midway."""

    def __init__(self, seconds: float, evaluations: int | None = None, bar: tqdm | None = None) -> None:
        self._seconds, self._evaluations, self._bar = seconds, evaluations or math.inf, bar
        self._start = time.perf_counter()
        self._adapting, self._recorded = ADAPTING, (self._start, 0)
        self.densities: list[FlatDensity] = []
        self.other_evaluations = 0
        self.stages: list[Stage] = []
        self.interrupted = False

    @property
    def evaluations(self) -> int:
        return self.other_evaluations + sum(density.evaluations for density in self.densities)

    @property
    def evaluations_left(self) -> float:
        """For a model that runs in a loop, where one batch can take minutes, also those that time allows."""
        left, share = self._evaluations - self.evaluations, self._time_spent()
        is_looped = any(each.batched.looped for each in self.densities)
        # At first the pace says more of starting workers than of the model.
        if not self.evaluations or share < GRACE / 2 or not is_looped:
            return left
        return min(left, self.evaluations * (1 / share - 1))

    def trial_size(self, wanted: float) -> int:
        """As many of the `wanted` trial draws as the budget can spare."""
        return int(min(wanted, max(25, self.evaluations_left / 8)))

    def spent(self) -> float:
        """The share of the budget that is used; all of it after Ctrl-C."""
        evaluations = self.evaluations
        if self._bar is not None:
            self._bar.update(evaluations - self._bar.n)
        return max(self._time_spent(), evaluations / self._evaluations, float(self.interrupted))

    def may_adapt(self) -> bool:
        """Whether to go on improving the proposal."""
        return self.spent() < self._adapting

    @contextmanager
    def enforced(self, share: float, grace: float = 0.0) -> Iterator[None]:
        """Have a block stop adapting at this share. Ctrl-C, or passing it by `grace`, ends it quietly."""

        def watch() -> None:
            if self.spent() > share + grace:
                raise Spent

        before, self._adapting = self._adapting, share
        try:
            with watched(watch):
                yield
        except Spent:
            pass
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            self._adapting = before

    def while_adapting(self) -> AbstractContextManager[None]:
        """End a block without grace, which leaves its stage the time to use what came before."""
        return self.enforced(self._adapting)

    @contextmanager
    def stage(self, name: str) -> Iterator[list[str]]:
        """Name a stage on the progress bar, and record it with what the block appends to the list.

        It starts where the last one ended, so that the stages hold all the time.
        """
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=False)
        outcome = list[str]()
        try:
            yield outcome
        finally:
            (start, before), self._recorded = self._recorded, (time.perf_counter(), self.evaluations)
            self.stages.append(
                Stage(name, self._recorded[0] - start, self.evaluations - before, ", ".join(outcome))
            )

    def _time_spent(self) -> float:
        return (time.perf_counter() - self._start) / self._seconds
