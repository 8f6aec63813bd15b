"""Stochastic steps, and what a window of them has gained."""

import math
from typing import Any, NamedTuple

import torch
from pyro.optim import PyroOptim
from torch import Tensor

WINDOW = 40  # steps
LEARNING_RATES = (0.1, 0.03, 0.01)  # in units, where those are known
NETWORK_RATE = 0.1  # relative: a network's weights all move its output at once, and full steps tear it


class Window(NamedTuple):
    """The average parameters and gradients of some steps, and the gain in nats that was made or lies near.

    `slope` is the steepest of the gradients, in nats for each unit, which is about its distance in units from
    the optimum.
    """

    averages: dict[Tensor, Tensor]
    gradients: dict[Tensor, Tensor]
    gain: float
    slope: float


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
    """Steps the parameters by the user's optimiser or by Adam, and sums up each window of steps.

    Adam's rate is that of the `stage`, and falls with the noise in each of the loss's `refinements`.
    Coordinates that run at full speed for a window get longer steps, so that distant optima are reached.
    """

    def __init__(self, optimizer: Any, network_weights: set[Tensor], dim: int) -> None:
        self._optimizer, self._network_weights, self._dim = optimizer, network_weights, dim
        self._states: dict[Tensor, _State] = {}
        self._units: dict[Tensor, Tensor] = {}
        self._lengths: dict[Tensor, Tensor] = {}
        self.stage, self.refinements = 0, 0

    def measure_in(self, units: dict[Tensor, Tensor]) -> None:
        """Take steps in these units. Networks keep their own, in which they were initialised."""
        self._units = {p: unit for p, unit in units.items() if p not in self._network_weights}
        # A saturated parameter has a huge unit, and the entries of a matrix's row all move one latent.
        self._lengths = {
            p: unit.to(p).minimum(p.detach().abs().clamp(min=1)) / math.sqrt(max(1, p.numel() / self._dim))
            for p, unit in self._units.items()
        }

    def _rate(self, parameter: Tensor) -> Tensor | float:
        usual = NETWORK_RATE if parameter in self._network_weights else 1.0
        return LEARNING_RATES[self.stage] * 2 ** (-self.refinements / 2) * self._lengths.get(parameter, usual)

    @torch.no_grad()
    def step(self, gradients: dict[Tensor, Tensor]) -> None:
        if self._optimizer is not None:
            self._foreign_step(gradients)
        for parameter, gradient in gradients.items():
            if parameter not in self._states:
                self._states[parameter] = _State(parameter)
            state = self._states[parameter]
            if not state.count:
                state.open_window(parameter)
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
    def close_window(self, correlation_time: float) -> Window:
        """Only gradients that stand out of their noise count towards the gain."""
        averages, gradients, gain, steepest = {}, {}, 0.0, 0.0
        for parameter, state in self._states.items():
            if not state.count:
                continue
            mean, moved = state.gradients / state.count, (parameter - state.start).abs()
            variance = (state.squares / state.count - mean.square()).clamp(min=0)
            noise = (variance * correlation_time / state.count).sqrt()
            slope = mean.abs() * (mean.abs() > 3 * noise)
            newton_step = slope * self._units.get(parameter, torch.zeros(())).square()
            gain += float((slope * (newton_step / 2).maximum(moved)).sum())
            if parameter in self._units and parameter.numel():
                steepest = max(steepest, float((mean * self._units[parameter]).abs().max()))
            speed = moved / (self._rate(parameter) * state.boost * state.count)
            state.boost = torch.where(speed > 0.6, 3 * state.boost, (state.boost / 2).clamp(min=1))
            averages[parameter], gradients[parameter] = (state.values / state.count).to(parameter.dtype), mean
            state.count = 0
        return Window(averages, gradients, gain, steepest)
