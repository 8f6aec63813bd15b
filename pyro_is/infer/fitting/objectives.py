"""The divergences between a guide and a model, as losses with stochastic gradients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.batched import map_draws
from pyro_is.batching.columns import Columns
from pyro_is.errors import SiteError
from pyro_is.infer.fitting.descent import WINDOW
from pyro_is.infer.fitting.guide_draws import LOG_WEIGHT, PATHLESS, SCORE, TO_ENTROPY, GuideDraws, part
from pyro_is.weights.ess import effective_sample_size, forward_kl, log_mean_weight, tempered

OBJECTIVES = ("reverse_kl", "forward_kl", "chi2", "variance")
LEAST_ESS_FRACTION = 0.04  # below this, a gradient's weights are tempered
MOST_SCORED_DIMENSIONS = 50  # beyond which the noise of the score, which grows with them, swamps a fit
PRECISION = 0.1  # of a fit, in units: a tenth of an sd in a mean, or 7% in an sd
MOST_REFINEMENTS = 5  # each of which doubles the draws in a window
MOST_STEP_ELEMENTS, MOST_BALANCED_ELEMENTS = 2**21, 2**24  # in one step's draws, and in a stock of noise
Integrand = Callable[[dict[str, Tensor]], Any]


class Step(NamedTuple):
    """A scalar with the objective's gradient, the objective's estimate, and the batch's ESS fraction."""

    surrogate: Tensor
    loss: float
    ess_fraction: float


class Loss:
    """What a fit lowers, from `size` draws at a step. At its optimum no slope exceeds `precision`."""

    name: str
    size: int
    window, precision, refinements = WINDOW, PRECISION, 0
    correlation_time = 1.0  # the steps that make one independent gradient

    def refine(self) -> bool:
        """Halve the variance of a window's gradient from now on, unless that has been done too often."""
        if self.refinements >= MOST_REFINEMENTS:
            return False
        self.refinements += 1
        self._double()
        return True

    def _double(self) -> None:
        self.window *= 2

    def step(self) -> Step:
        """One estimate, from fresh draws."""
        raise NotImplementedError

    def frozen(self, size: int) -> Callable[[], Tensor] | None:
        """The loss on one set of that many draws, as a smooth function of the parameters, if it is one."""
        return None


def batch_size(dim: int, elements: int, fewest: int, most: int) -> int:
    """An even number of draws that hold about so many elements."""
    return min(max(elements // dim, fewest), most) // 2 * 2


def ess_fraction(log_weights: Tensor) -> float:
    return float(effective_sample_size(log_weights.detach())) / len(log_weights)


class ReverseKL(Loss):
    """Minus the ELBO, by its path derivative (Roeder, Wu and Duvenaud, 2017) on antithetic draws.

    The noise of a whole window of steps is balanced, so that most of their errors cancel in its average.
    """

    name = "reverse_kl"

    def __init__(self, guide: GuideDraws, size: int | None) -> None:
        self.guide, self._has_own_size = guide, size is None
        self.size = size or min(batch_size(guide.dim, 2**11, 32, 64), batch_size(guide.dim, 2**16, 16, 64))
        self._stock: list[Tensor] = []

    def _double(self) -> None:
        self._stock = []
        if self._has_own_size and 2 * self.size * self.guide.dim <= MOST_STEP_ELEMENTS:
            self.size *= 2
        else:
            self.window *= 2

    def _noise(self) -> dict[str, Tensor]:
        pairs = math.ceil(self.size / 2)
        if not self._stock:
            steps = min(self.window, math.ceil(MOST_BALANCED_ELEMENTS / (self.size * self.guide.dim)))
            noise = self.guide.balanced_noise(2 * pairs * steps)["noise"]
            self._stock = list(noise[: pairs * steps].split(pairs))
        half = self._stock.pop()
        return {"noise": torch.cat([half, -half])[: self.size]}

    def step(self) -> Step:
        draws = self.guide.draw(self._noise(), minibatch=True)
        log_weights, scores = draws.values[LOG_WEIGHT], self.guide.scores(draws)
        fixed = log_weights.detach()
        advantage = (fixed - fixed.mean()) * self.size / (self.size - 1)  # a leave-one-out baseline
        # Taking away the score leaves the path derivative; sites without a path get a score-function term.
        surrogate = -(log_weights + scores[SCORE] + advantage * scores[PATHLESS]).mean()
        return Step(surrogate, -float(fixed.mean()), ess_fraction(fixed))

    def frozen(self, size: int) -> Callable[[], Tensor] | None:
        """As in Giordano, Ingram and Broderick (2024)."""
        if not self.guide.is_pathwise or self.guide.subsamples:
            return None
        noise = self.guide.balanced_noise(size)
        state = torch.Generator().manual_seed(int(torch.randint(2**31, ()))).get_state()

        def loss() -> Tensor:
            with torch.random.fork_rng():
                torch.set_rng_state(state)  # for the samplers that are not normal
                draws = self.guide.draw(noise).values
            # Without its entropy, a low-rank guide would turn its factors to where the noise has no spread.
            return -(draws[LOG_WEIGHT] + draws.get(TO_ENTROPY, 0.0)).mean()

        return loss


class Weighted(Loss):
    """Forward KL, χ² or the variance of an estimate of `f`, from the guide's own weighted draws."""

    def __init__(
        self, name: str, guide: GuideDraws, size: int | None, f: Integrand | None = None, method: str = "snis"
    ) -> None:
        if guide.unscored:
            raise SiteError(guide.unscored)
        self.name, self.guide, self.size = name, guide, size or batch_size(guide.dim, 2**18, 64, 512)
        self.f, self.method = f, method
        self._mean: Tensor | None = None
        self._ess_fraction = 1.0
        if f:  # a variance is flat near its optimum, and its gradient has heavy tails
            self.precision = math.inf

    def refine(self) -> bool:
        """More draws do not mend weights that have collapsed."""
        return self._ess_fraction > LEAST_ESS_FRACTION and super().refine()

    def step(self) -> Step:
        guide = self.guide
        by_path = guide.density is not None and guide.is_pathwise and guide.dim > MOST_SCORED_DIMENSIONS
        with torch.set_grad_enabled(by_path and torch.is_grad_enabled()):
            draws = guide.draw(guide.noise(self.size))
        log_weights, scores = draws.values[LOG_WEIGHT], guide.scores(draws)[SCORE]
        fixed, power = log_weights.detach(), 1 if self.name == "forward_kl" else 2
        relative = fixed - log_mean_weight(fixed)
        logits = power * relative + (self._log_square(draws, relative) if self.f else 0)
        loss = forward_kl(fixed) if power == 1 else log_mean_weight(logits)
        shares = tempered(logits, LEAST_ESS_FRACTION).softmax(0)
        if by_path and fixed.isfinite().all():  # the doubly reparameterised gradient of Tucker et al. (2019)
            surrogate = -power * shares @ (log_weights + scores)
        else:  # the score has mean zero under the guide, so subtracting 1/size only removes noise
            surrogate = -(shares - 1 / self.size) @ scores
        self._ess_fraction = ess_fraction(fixed)
        return Step(surrogate, float(loss), self._ess_fraction)

    def _log_square(self, draws: Columns, relative: Tensor) -> Tensor:
        """log |f|², or log |f − μ|² for the self-normalised estimator, with μ a running estimate."""
        assert self.f is not None
        with torch.no_grad():
            values = map_draws(self.f, part(draws.values, "model"), part(draws.present, "model"))
        values = torch.where(relative[:, None] > -math.inf, values.reshape(draws.size, -1).double(), 0.0)
        if self.method == "snis":
            mean = relative.softmax(0) @ values
            if mean.isfinite().all():
                self._mean = mean if self._mean is None else 0.9 * self._mean + 0.1 * mean
            values = values - (mean if self._mean is None else self._mean)
        return values.square().sum(1).log()
