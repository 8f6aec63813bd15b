"""The log likelihood of each unit at each draw, a few draws at a time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_is.programs.sites import Site
from pyro_is.seeding import seeded
from pyro_is.workflow.draws.replaying import NEGLIGIBLE, Replay
from pyro_is.workflow.validation.integration import Integral
from pyro_is.workflow.validation.points import Points
from pyro_is.workflow.validation.shared_effects import SharedEffects

UNDERFLOW = 700.0  # nats under the largest weight, from which rounding decides a draw's ratios
KEPT_ELEMENTS = 2**23  # draws times points, up to which one run of the model serves every pass
PREDICTED_ELEMENTS, PREDICTED_ESS = 2**23, 1000  # beyond both, predictions use only some of the draws
BLOCK_ELEMENTS = 2**21
AnyIntegral = Integral | SharedEffects
Chunk = tuple[Tensor, dict[str, Tensor]]


class Likelihoods:
    """Chunks of draws: their indices, with the units' "log_likelihood" and the points' "predictive".

    With an `integral`, the units' own latents are integrated out, at that `effort`. Every pass is the same.
    """

    def __init__(
        self, replay: Replay, points: Points, integral: AnyIntegral | None = None, effort: int = 1
    ) -> None:
        self.replay, self.points, self.integral, self.effort = replay, points, integral, effort
        posterior, self._kept = replay.posterior, list[Chunk]()
        depth, elements = (
            posterior.log_weights.max() - posterior.log_weights,
            posterior.num_samples * len(points.names),
        )
        self._kept_integrals: dict[int, Tensor] = {}
        rows = torch.arange(len(depth), device=depth.device)
        stride = max(
            1, min(math.ceil(elements / PREDICTED_ELEMENTS), int(posterior.diagnostics.ess / PREDICTED_ESS))
        )
        predicts = (depth < NEGLIGIBLE) & (rows % stride == 0)
        self._parts = (rows[predicts], True), (rows[~predicts & (depth < UNDERFLOW)], False)
        self.size, self.passes = int((depth < UNDERFLOW).sum()), 1 if elements <= KEPT_ELEMENTS else 2

    def chunks(self, *, predictive: bool, bar: Any) -> Iterator[Chunk]:
        """`predictive` asks for that too. The `bar` counts the draws that the model is run at."""
        if self._kept:
            yield from self._kept
            return
        for rows, predicts in self._parts:
            for chunk in self.at(rows, predicts and (predictive or self.passes == 1)):
                bar.update(len(chunk[0]))
                self._kept += [chunk] * (self.passes == 1)
                yield chunk

    def at(self, rows: Tensor, predictive: bool = False) -> Iterator[Chunk]:
        """The chunks of some draws."""
        points, integral, start = self.points, self.integral, 0

        def read(sites: Mapping[str, Site]) -> dict[str, Tensor]:
            found = {"log_likelihood": points.by_unit(points.log_likelihoods(sites))}
            return found | {"predictive": points.predictive(sites)} if predictive and not integral else found

        if not integral:
            for chunk in self.replay.chunks(read, rows, "The model" if predictive else None):
                yield rows[start : (start := start + chunk.size)], chunk.values
            return
        plain = self.replay.batched(lambda draw: read(self.replay.run(draw)))
        width = len(points.names) + len(integral.units) * (integral.dim**2 + 4 * self.effort)
        for block in rows.split(max(16, BLOCK_ELEMENTS // width)) if len(rows) else ():
            draws = self.replay.at(block)
            whole = plain(draws).values["log_likelihood"]
            ratio, fit = (whole.index_copy(1, integral.units, x) for x in self._integrals(integral, block))
            yield (
                block,
                {"log_likelihood": ratio, "fit": fit}
                | ({"predictive": integral.predictive(block)} if predictive else {}),
            )

    def _integrals(self, integral: AnyIntegral, block: Tensor) -> Tensor:
        """They are kept for the second pass if they are few, and otherwise made again from the same seed."""
        if (found := self._kept_integrals.get(int(block[0]))) is None:
            with seeded(int(block[0])):
                found = integral.integrals(block, self.effort)
            if self.passes > 1 and self.size * len(integral.units) <= KEPT_ELEMENTS:
                self._kept_integrals[int(block[0])] = found
        return found
