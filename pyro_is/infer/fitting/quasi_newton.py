"""L-BFGS on a loss without noise. It crosses scales and ridges that stochastic steps of one size cannot."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.infer.fitting.parameters import assign, gradients_of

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
        self._radii = torch.full_like(_joined(parameters), RADIUS).repeat(2, 1)  # downwards and upwards

    def search(self, units: dict[Tensor, Tensor], iterations: int) -> Search:
        """End on the best parameters, also after an interruption. A unit of zero holds its parameter."""
        from scipy.optimize import Bounds, minimize  # slow to import, and few runs need it

        origin, scale = _joined(self._parameters), _joined(units[p] for p in self._parameters)
        reach = (self._radii / scale.clamp(1e-300, LARGEST_PLAIN_UNIT)).clamp(max=1e12)
        best, uphill, lowest = torch.zeros_like(origin), torch.zeros_like(origin), list[float]()

        def evaluate(move: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, uphill
            value, slope = self._at(origin + scale * torch.from_numpy(move))
            if not (abs(value) < 1e150 and slope.isfinite().all()):
                return FAILED, np.zeros_like(move)
            if not lowest or value < lowest[-1]:
                best, uphill = torch.from_numpy(move.copy()), slope
            lowest.append(min([value, *lowest[-1:]]))
            slope = slope * scale / math.hypot(1, value / LINEAR_RANGE)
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
            self._move_to(origin + scale * best)
        travel = torch.stack([-best, best]) * (best * uphill < 0) / reach
        held = travel > 0.9
        self._radii = torch.where(held, WIDENING * self._radii, self._radii.where(travel > 0, RADIUS))
        return Search(
            lowest[0] - lowest[-1] if lowest else math.nan, result.nit < iterations, bool(held.any())
        )

    def _move_to(self, point: Tensor) -> None:
        pieces = point.split([parameter.numel() for parameter in self._parameters])
        assign({p: piece.view(p.shape) for p, piece in zip(self._parameters, pieces, strict=True)})

    @torch.enable_grad()
    def _at(self, point: Tensor) -> tuple[float, Tensor]:
        self._move_to(point)
        gradients = gradients_of(loss := self._loss(), self._parameters)
        return float(loss.detach()), _joined(gradients.values())


def _joined(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten().cpu().double() for tensor in tensors])
