"""Stochastic descent that notices when it has arrived."""

import math
from typing import Any

import torch
from pyro.optim import PyroOptim
from torch import Tensor

from pyro_is.errors import ArgumentTypeError

WINDOW = 40
LEARNING_RATES = (0.1, 0.03, 0.01)
NETWORK_RATE = 0.1  # relative: a network's weights all move its output at once, and full steps tear it
WARM_RATE = 0.3  # relative, and in the `units` that a warm start measured
NEGLIGIBLE_GAIN = 0.01  # nats in a window


class _State:
    """One parameter's Adam moments, its step multipliers, and its sums over the present window."""

    def __init__(self, parameter: Tensor) -> None:
        self.momentum, self.variance = torch.zeros_like(parameter), torch.zeros_like(parameter)
        self.boost, self.steps = torch.ones_like(parameter), 0
        self.open_window(parameter)

    def open_window(self, parameter: Tensor) -> None:
        self.start, self.count = parameter.detach().clone(), 0
        self.values, self.gradients, self.squares = (torch.zeros_like(parameter).double() for _ in range(3))


class Descent:
    """Steps the parameters, and judges progress once in each window of steps.

    A window is a plateau if the gradients that stand out of their noise gained next to nothing. Each plateau
    lowers the rate of the default optimiser, Adam, and the last one ends the descent. Coordinates that run
    at full speed for a window get longer steps, so that distant optima are reached.
    """

    def __init__(
        self, optimizer: Any, network_weights: set[Tensor], units: dict[Tensor, Tensor] | None = None
    ) -> None:
        if not (optimizer is None or callable(optimizer) or isinstance(optimizer, torch.optim.Optimizer)):
            raise ArgumentTypeError(f"optimizer must be a torch or Pyro optimiser, not {optimizer!r}.")
        self._optimizer, self._network_weights = optimizer, network_weights
        self._states: dict[Tensor, _State] = {}
        self._units, self._plateaus = units or {}, 0

    @property
    def converged(self) -> bool:
        return self._plateaus == len(LEARNING_RATES)

    def _rate(self, parameter: Tensor) -> Tensor | float:
        if parameter in self._units and parameter not in self._network_weights:
            return LEARNING_RATES[self._plateaus] * WARM_RATE * self._units[parameter].to(parameter)
        return LEARNING_RATES[self._plateaus] * (NETWORK_RATE if parameter in self._network_weights else 1)

    @torch.no_grad()
    def step(self, gradients: dict[Tensor, Tensor]) -> None:
        if self._optimizer is not None:
            self._foreign_step(gradients)
        for parameter, gradient in gradients.items():
            if parameter not in self._states:
                self._states[parameter] = _State(parameter)
            state = self._states[parameter]
            if self._optimizer is None:
                state.steps += 1
                state.momentum.lerp_(gradient, 0.2)
                state.variance.lerp_(gradient.square(), 0.05)
                spread = (state.variance / (1 - 0.95**state.steps)).sqrt() + 1e-10
                direction = state.momentum / (1 - 0.8**state.steps) / spread
                parameter -= self._rate(parameter) * state.boost * direction
            state.count += 1
            state.values += parameter
            state.gradients += gradient
            state.squares += gradient.double().square()

    def _foreign_step(self, gradients: dict[Tensor, Tensor]) -> None:
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
        try:
            if isinstance(self._optimizer, PyroOptim):
                self._optimizer(list(gradients))
                return
            if not isinstance(self._optimizer, torch.optim.Optimizer):
                self._optimizer = self._optimizer(list(gradients))
            self._optimizer.step()
        finally:
            for parameter in gradients:
                parameter.grad = None

    @torch.no_grad()
    def close_window(self) -> dict[Tensor, Tensor]:
        """Judge the window, and return each parameter's average over it."""
        averages, gain = {}, 0.0
        for parameter, state in self._states.items():
            if not state.count:
                continue
            mean, moved = state.gradients / state.count, (parameter - state.start).abs()
            noise = (state.squares / state.count - mean.square()).clamp(min=0).sqrt() / math.sqrt(state.count)
            gain += float((mean.abs() * moved * (mean.abs() > 3 * noise)).sum())
            speed = moved / (self._rate(parameter) * state.boost * state.count)
            state.boost = torch.where(speed > 0.6, 3 * state.boost, (state.boost / 2).clamp(min=1))
            averages[parameter] = (state.values / state.count).to(parameter.dtype)
            state.open_window(parameter)
        self._plateaus += bool(averages) and gain < NEGLIGIBLE_GAIN
        return averages
