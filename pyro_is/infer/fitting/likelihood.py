"""Forward KL as the likelihood of a guide on draws of the posterior, which needs none of its weights."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_is.errors import PyroISError
from pyro_is.infer.fitting.guide_draws import CHECKED_DRAWS, GuideDraws
from pyro_is.infer.fitting.objectives import Loss, Step, batch_size
from pyro_is.infer.fitting.parameters import gradients_of
from pyro_is.infer.fitting.taping import Taped
from pyro_is.results.verdict import critical_score
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.ess import tempered

BATCHES = 40  # of consecutive draws, whose spread gives a gradient's error
LEAST_REACHED = 0.99  # the share of the posterior at which the guide must have a density
MOST_DRAWS = 20_000


class Likelihood(Loss):
    """Minus the guide's mean log density on weighted draws: forward KL, up to a constant."""

    name = "forward_kl"

    def __init__(self, guide: GuideDraws, posterior: WeightedSamples) -> None:
        rows = torch.arange(0, posterior.num_samples, math.ceil(posterior.num_samples / MOST_DRAWS))
        rows = rows[posterior.log_weights[rows] > -math.inf]
        self.weights = tempered(posterior.log_weights[rows], 0.03).softmax(0)
        whole = len(rows) == posterior.num_samples
        self.draws = {
            name: posterior.samples[name] if whole else posterior.samples[name][rows]
            for name in guide.latents
        }
        self.ess = min(posterior.diagnostics.ess, 1 / float(self.weights.square().sum()))
        self.size = batch_size(guide.dim, 2**18, 64, 512)
        self._log_probs = Taped(lambda draw: {"": guide.log_prob(draw)})

    @staticmethod
    def of(guide: GuideDraws, posterior: WeightedSamples, parameters: list[Tensor]) -> "Likelihood | None":
        """None if the guide cannot be scored at the draws, all at once."""
        if posterior.present or not guide.latents or not posterior.samples.keys() >= set(guide.latents):
            return None
        loss = Likelihood(guide, posterior)
        try:
            few = {name: x[:CHECKED_DRAWS] for name, x in loss.draws.items()}
            loss._log_probs.record(few, min(CHECKED_DRAWS, len(loss.weights)), parameters)
            if loss._log_probs.batched.looped:
                return None
            with torch.no_grad():
                reached = torch.cat([loss._at(rows).isfinite() for rows in loss._batches()])
        except PyroISError:
            return None
        if loss.weights[reached].sum() < LEAST_REACHED:
            return None
        if not reached.all():
            loss.draws = {name: x[reached] for name, x in loss.draws.items()}
            loss.weights = loss.weights[reached] / loss.weights[reached].sum()
        return loss

    def step(self) -> Step:
        loss = -self._at(torch.multinomial(self.weights, self.size, replacement=True)).mean()
        return Step(loss, float(loss.detach()), math.nan)

    def frozen(self, size: int) -> Callable[[], Tensor]:
        rows = torch.randperm(len(self.weights))[:size]
        weights = self.weights[rows] / self.weights[rows].sum()
        return lambda: -weights @ self._at(rows)

    @torch.no_grad()
    def value(self) -> float:
        """On all the draws."""
        return -sum(float(self.weights[rows] @ self._at(rows)) for rows in self._batches())

    def rejects(self, parameters: list[Tensor]) -> bool:
        """Whether the gradient in some of these parameters is not zero, within the error of the draws."""
        if not parameters:
            return False
        sums, squares = ({p: torch.zeros_like(p, dtype=torch.float64) for p in parameters} for _ in range(2))
        for rows in (batches := self._batches()):
            with torch.enable_grad():
                gradients = gradients_of(self.weights[rows] @ self._at(rows), parameters)
            for parameter, gradient in gradients.items():
                sums[parameter] += gradient
                squares[parameter] += gradient.double().square()
        # Over the raw sum of squares, a sum has lighter tails than Student's t.
        limit = min(critical_score(2 * sum(p.numel() for p in parameters)), 0.8 * math.sqrt(len(batches)))
        return any(bool((sums[p].abs() > limit * squares[p].sqrt()).any()) for p in parameters)

    def _batches(self) -> tuple[Tensor, ...]:
        return torch.arange(len(self.weights)).chunk(BATCHES)

    def _at(self, rows: Tensor) -> Tensor:
        return self._log_probs({name: x[rows] for name, x in self.draws.items()}, len(rows)).values[""]
