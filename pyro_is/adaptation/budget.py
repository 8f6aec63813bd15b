"""The limits on a run, and the record of its stages."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from pyro_is.density.flat_density import FlatDensity
from pyro_is.results.provenance import Stage

ADAPTING = 0.5  # the share of the budget for adapting; the rest is kept for the final draws


class Budget:
    """Counts time and density evaluations. Stages ask it between steps, so it can be overrun by one step."""

    def __init__(self, seconds: float, evaluations: int | None, bar: tqdm) -> None:
        self._seconds, self._evaluations, self._bar = seconds, evaluations or math.inf, bar
        self._start = time.perf_counter()
        self._adapting = ADAPTING
        self.densities: list[FlatDensity] = []
        self.other_evaluations = 0
        self.stages: list[Stage] = []

    @property
    def evaluations(self) -> int:
        return self.other_evaluations + sum(density.evaluations for density in self.densities)

    @property
    def evaluations_left(self) -> float:
        """For a model that runs in a loop, where one batch can take minutes, also those that time allows."""
        left = self._evaluations - self.evaluations
        if self.evaluations < 200 or not any(density.batched.looped for density in self.densities):
            return left
        return min(left, self.evaluations * (self._seconds / (time.perf_counter() - self._start) - 1))

    def trial_size(self, wanted: int) -> int:
        """As many of the `wanted` trial draws as the budget can spare."""
        return int(min(wanted, max(50, self.evaluations_left / 8)))

    def spent(self) -> float:
        """The share of the budget that is used."""
        self._bar.update(self.evaluations - self._bar.n)
        return max((time.perf_counter() - self._start) / self._seconds, self.evaluations / self._evaluations)

    def may_adapt(self) -> bool:
        """Whether to go on improving the proposal."""
        return self.spent() < self._adapting

    @contextmanager
    def until(self, share: float) -> Iterator[None]:
        """Have a block stop adapting at a smaller share, which leaves room for later stages."""
        before, self._adapting = self._adapting, share
        try:
            yield
        finally:
            self._adapting = before

    @contextmanager
    def stage(self, name: str) -> Iterator[list[str]]:
        """Name a stage on the progress bar, and record it with what the block appends to the list."""
        self._bar.set_description_str(name, refresh=False)
        start, evaluations, outcome = time.perf_counter(), self.evaluations, list[str]()
        yield outcome
        self.stages.append(
            Stage(name, time.perf_counter() - start, self.evaluations - evaluations, ", ".join(outcome))
        )
