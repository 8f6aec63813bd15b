"""The final importance draws: fresh ones from a frozen proposal, in batches, until the ESS is reached."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from pyro_is.adaptation.budget import DRAWING, Budget
from pyro_is.adaptation.trials import NOISE
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import effective_sample_size

MOST_DRAWS_PER_ESS = 200
FEWEST_IN_BATCH, FEWEST_AT_ALL = 100, 2
HOPELESS_DRAWS = 20_000  # after which a proposal is given up, if its ESS fraction is still noise
Part = TypeVar("Part")


class Batches(Generic[Part]):
    """Draws that stop for their ESS or the budget, and never for their Pareto k.

    `draw(size)` gives a finished part of a result with its log weights, so that no pass over the draws is
    left for the end. A batch that the budget or Ctrl-C cuts short is dropped.
    """

    def __init__(self, draw: Callable[[int], tuple[Part, Tensor]], budget: Budget, target_ess: float) -> None:
        self._draw, self._budget, self._target = draw, budget, target_ess
        self.parts: list[Part] = []
        self._log_weights: list[Tensor] = []
        self.count, self.ess = 0, 0.0

    @property
    def log_weights(self) -> Tensor:
        return torch.cat(self._log_weights)

    @property
    def notes(self) -> list[str]:
        if self.ess >= self._target:
            return []
        cause = "Ctrl-C came before" if self._budget.interrupted else "the budget would not reach"
        return [f"The draws ended at an ESS of {self.ess:,.0f}; {cause} {self._target:,.0f}."]

    def fill(
        self, expected: float, largest: int, fewest: int = 0, least: float = 0.0, quick: int = FEWEST_AT_ALL
    ) -> None:
        """Draw at least `fewest`. The ESS fraction was `expected` by a trial; under `least`, give up.

        If Ctrl-C comes before any batch is finished, a `quick` one is made all the same.
        """
        budget, ess_fraction = self._budget, expected
        cost = 3 * budget.spent() / max(budget.evaluations, 1)  # of a draw, as a share of the budget
        with budget.stage("Drawing") as outcome:
            with budget.enforced(DRAWING):
                while self.ess < self._target or self.count < fewest:
                    wanted = 1.1 * (self._target - self.ess) / max(ess_fraction, expected / 2, NOISE)
                    size = min(max(wanted, fewest - self.count, FEWEST_IN_BATCH), largest)
                    before = budget.spent()
                    size = int(min(size, (DRAWING - before) / (2 * cost + 1e-300)))
                    self._add(max(size, FEWEST_AT_ALL))
                    cost, ess_fraction = (budget.spent() - before) / max(size, 1), self.ess / self.count
                    is_hopeless = self.count >= HOPELESS_DRAWS and ess_fraction < NOISE
                    if is_hopeless or ess_fraction < least or self.count >= MOST_DRAWS_PER_ESS * self._target:
                        break
            if not self.count:
                self._add(max(FEWEST_AT_ALL, quick * budget.interrupted))
            outcome.append(f"{self.count:,} draws, ESS {self.ess:,.0f}")

    def _add(self, size: int) -> None:
        part, log_weights = self._draw(size)
        joined = defined(torch.cat([*self._log_weights, log_weights]))
        ess = float(effective_sample_size(joined)) if joined.isfinite().any() else 0.0
        self.parts, self._log_weights = [*self.parts, part], [*self._log_weights, log_weights]
        self.count, self.ess = self.count + size, ess if math.isfinite(ess) else 0.0
