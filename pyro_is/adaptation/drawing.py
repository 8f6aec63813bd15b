"""The final importance draws: fresh ones from a frozen proposal, in batches, until the ESS is reached."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from pyro_is.adaptation.thresholds import NOISE, TRIAL_SIZE
from pyro_is.runs.budget import DRAWING, Budget
from pyro_is.weights.arrays import defined

FEWEST_IN_BATCH = 100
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
        self._log_sums = torch.full((2,), -math.inf, dtype=torch.float64)  # of the weights, and their squares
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
        self, expected: float, largest: int, fewest: int = 0, least: float = 0.0, until: float = DRAWING
    ) -> None:
        """Draw at least `fewest`. The ESS fraction was `expected` by a trial; under `least`, give up.

        If Ctrl-C comes before any batch is finished, a quick one is made all the same.
        """
        budget, ess_fraction = self._budget, expected
        cost = 3 * budget.spent() / max(budget.evaluations, 1)  # of a draw, as a share of the budget
        with budget.stage("Drawing") as outcome:
            with budget.enforced(until):
                while self.ess < self._target or self.count < fewest:
                    wanted = 1.1 * (self._target - self.ess) / max(ess_fraction, expected / 2, NOISE)
                    size = min(
                        max(wanted, fewest - self.count, FEWEST_IN_BATCH * bool(self._target)), largest
                    )
                    before = budget.spent()
                    size = int(min(size, (until - before) / (2 * cost + 1e-300)))
                    self._add(max(size, 2))
                    cost, ess_fraction = (budget.spent() - before) / max(size, 1), self.ess / self.count
                    is_hopeless = self.count >= max(10 * TRIAL_SIZE, fewest) and ess_fraction < NOISE
                    if (
                        is_hopeless
                        or ess_fraction < least
                        or self.count >= max(2 * self._target / NOISE, fewest)
                    ):
                        break
            if not self.count:
                self._add(max(2, largest // 10) if budget.interrupted else 2)
            outcome.append(f"{self.count:,} draws, ESS {self.ess:,.0f}")

    def _add(self, size: int) -> None:
        part, log_weights = self._draw(size)
        powers = torch.stack([defined(log_weights), 2 * defined(log_weights)]).logsumexp(1)
        self._log_sums = self._log_sums.logaddexp(powers.cpu())
        ess = float((2 * self._log_sums[0] - self._log_sums[1]).exp()) * (1 + 1e-9)
        self.parts, self._log_weights = [*self.parts, part], [*self._log_weights, log_weights]
        self.count, self.ess = self.count + size, ess if math.isfinite(ess) else 0.0
