"""L-BFGS on a loss without noise. It crosses scales and ridges that stochastic steps of one size cannot."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.infer.fitting.axes import Axes, joined, move_to
from pyro_is.infer.fitting.parameters import gradients_of

MEMORY = 40  # pairs of steps and changes in the gradient
LINEAR_RANGE = 300.0  # nats; far from its optimum a loss falls exponentially, so its logarithm is lowered
PATIENCE = 30  # evaluations over which the gain is taken
FLAT_SLOPE = 1e-6  # nats for each unit
FAILED = 1e6  # above any loss, on the scale that is lowered
RADIUS, WIDENING = 2.0, 4.0  # of the trust region, and its growth where a search ends on its edge
LARGEST_PLAIN_UNIT = 4.0  # the radius is in a parameter's own numbers, and grows with any larger unit


class Search(NamedTuple):
    """The gain in nats, whether the search ended by itself, and whether the trust region held it back."""

    gain: float
    ended: bool
    was_held: bool


class QuasiNewton:
    """Searches over some parameters, each within a trust region.

    Without one, a long step that helps many parameters can throw a scale to zero, from where none returns.
    """

    def __init__(self, loss: Callable[[], Tensor], parameters: list[Tensor], negligible: float) -> None:
        """A search ends once it has stalled on a `negligible` gain."""
        self._loss, self._parameters, self._negligible = loss, parameters, negligible
        self._radii = torch.full_like(joined(parameters), RADIUS).repeat(2, 1)  # downwards and upwards

    def search(self, axes: Axes, iterations: int) -> Search:
        """End on the best parameters, also after an interruption. A unit of zero holds its axis."""
        from scipy.optimize import Bounds, minimize  # slow to import, and few runs need it

        origin = joined(self._parameters)
        reach = (self._radii / axes.unit.clamp(1e-300, LARGEST_PLAIN_UNIT)).clamp(max=1e12)
        best, uphill, lowest = torch.zeros_like(origin), torch.zeros_like(origin), list[float]()

        def evaluate(move: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, uphill
            value, slope = self._at(origin + axes.step(torch.from_numpy(move)))
            slope = axes.slope(slope)
            if not (abs(value) < 1e150 and slope.isfinite().all()):
                return FAILED, np.zeros_like(move)
            if not lowest or value < lowest[-1]:
                best, uphill = torch.from_numpy(move.copy()), slope
            lowest.append(min([value, *lowest[-1:]]))
            slope = slope / math.hypot(1, value / LINEAR_RANGE)
            return LINEAR_RANGE * math.asinh(value / LINEAR_RANGE), slope.numpy()

        def stop_if_stalled(_: np.ndarray) -> None:
            if len(lowest) > PATIENCE and lowest[-PATIENCE - 1] - lowest[-1] < self._negligible:
                raise StopIteration

        try:
            result = minimize(
                evaluate,
                np.zeros(len(origin)),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(-reach[0].numpy(), reach[1].numpy()),
                callback=stop_if_stalled,
                options={"maxiter": iterations, "maxcor": MEMORY, "ftol": 1e-13, "gtol": FLAT_SLOPE},
            )
        finally:
            move_to(self._parameters, origin + axes.step(best))
        travel = torch.stack([-best, best]) * (best * uphill < 0) / reach
        held = travel > 0.9
        self._radii = torch.where(held, WIDENING * self._radii, self._radii.where(travel > 0, RADIUS))
        return Search(
            lowest[0] - lowest[-1] if lowest else math.nan, result.nit < iterations, bool(held.any())
        )

    @torch.enable_grad()
    def _at(self, point: Tensor) -> tuple[float, Tensor]:
        move_to(self._parameters, point)
        gradients = gradients_of(loss := self._loss(), self._parameters)
        return float(loss.detach()), joined(gradients.values())
