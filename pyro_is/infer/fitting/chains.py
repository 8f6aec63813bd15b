"""The gradient of χ² from Markov chains, for a guide whose own weights have collapsed."""

import math
import statistics

import torch
from torch import Tensor

from pyro_is.adaptation.kernels.hamiltonian import Chains, Hamiltonian
from pyro_is.adaptation.kernels.metropolis import adapted
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.infer.fitting.descent import WINDOW
from pyro_is.infer.fitting.guide_draws import LOG_WEIGHT, SCORE, GuideDraws
from pyro_is.infer.fitting.objectives import PRECISION, Loss, Step, batch_size
from pyro_is.weights.arrays import defined

ACCEPTED = 0.75  # the share of the trajectories to aim for
STEADY = 3.0  # times the spread of the mean log weight that one nat² for each latent would give
TRAJECTORY, MOST_STEPS = 1.6, 10  # in sds of the noise, and in leapfrog steps


class ChainedChiSquare(Loss):
    """χ² without weights: its gradient is a mean under p² / q, which chains follow as the guide moves.

    They run on the guide's noise, where the guide itself preconditions them (Zhang, Blei and Naesseth, 2022).
    The loss that they report is their mean log weight, which lies above half the log of E[w²].
    """

    name, window = "chi2", 2 * WINDOW
    # The curvature of log E[w²] is at least twice the Fisher information, and successive steps are alike.
    precision, correlation_time = 2 * PRECISION, 4.0

    def __init__(self, guide: GuideDraws) -> None:
        self.guide, self.size = guide, batch_size(guide.dim, 2**16, 16, 128)
        self._noise, self._step_size = guide.noise(self.size)["noise"].double(), 0.3
        ones = torch.ones_like(self._noise[0])
        self._kernel = Hamiltonian(self._tilted, Linear.diagonal(0 * ones, ones))

    @staticmethod
    @torch.no_grad()
    def applies_to(guide: GuideDraws) -> bool:
        """Whether normal noise is all of the guide's randomness, and the model has a gradient."""
        if guide.density is None or not guide.is_pathwise:
            return False
        noise = guide.noise(2)
        return torch.equal(*(guide.draw(noise).values[LOG_WEIGHT] for _ in range(2)))

    def step(self) -> Step:
        steps = min(MOST_STEPS, math.ceil(TRAJECTORY / self._step_size))
        chains, acceptance, *_ = self._kernel(
            Chains(self._noise, *self._tilted(self._noise)), self._step_size, steps
        )
        self._noise = chains.points
        self._step_size = min(1.0, adapted(self._step_size, float(acceptance.mean()), ACCEPTED, 0.2))
        draws = self.guide.draw({"noise": self._noise.float()})
        log_weights = draws.values[LOG_WEIGHT]
        surrogate = -2 * (log_weights + self.guide.scores(draws)[SCORE]).mean()
        return Step(surrogate, float(log_weights.detach().mean()), math.nan)

    def is_steady(self, losses: list[float]) -> bool:
        """Whether the last window's chains stayed near equilibrium. They run away where χ² is infinite."""
        return statistics.pstdev(losses[-self.window :]) < STEADY * math.sqrt(self.guide.dim / self.size + 1)

    @torch.enable_grad()
    def _tilted(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        noise = noise.detach().requires_grad_()
        log_probs = (
            2 * self.guide.draw({"noise": noise.float()}).values[LOG_WEIGHT] - noise.square().sum(1) / 2
        )
        return defined(log_probs.detach()), torch.autograd.grad(log_probs.sum(), noise)[0].nan_to_num(
            0.0, 0.0, 0.0
        )
