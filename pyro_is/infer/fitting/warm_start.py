"""Starting a guide at the posterior: by maximum likelihood on the draws of `AdaptiveSampler`.

Stochastic steps of one size cannot cross scales that differ a millionfold. On fixed draws the loss has no
noise, so a quasi-Newton method can.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import PyroISError
from pyro_is.infer.adaptive import AdaptiveSampler
from pyro_is.infer.fitting.moments import set_moments
from pyro_is.infer.fitting.parameters import assign, gradients_of
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.scoring import guide_log_prob
from pyro_is.weighing.weigher import Weigher
from pyro_is.weights.ess import tempered
from pyro_is.weights.resampling import resample_indices

MOST_DIMENSIONS = 300
MOST_EVALUATIONS = 3_000_000
ROUNDS, STEPS, PROBES = 15, 40, 12


def warm_start(pairing: Pairing, parameters: list[Tensor]) -> dict[Tensor, Tensor] | None:
    """Set the parameters, and return the step in each that moves the guide by about one sd.

    None if no proposal can be adapted to the model, or the guide cannot be scored at its draws.
    """
    try:
        draws = _posterior_draws(pairing, sum(parameter.numel() for parameter in parameters))
        if draws is None:
            return None
        scores = Batched(
            lambda row: {"": guide_log_prob(pairing.proposal, row, pairing.args, pairing.kwargs)[0]}, None
        )
        scores.settle(draws, 2)
        if scores.looped:
            return None
        with torch.no_grad():
            reached = scores(draws).values[""].isfinite()
    except (PyroISError, StructureVaries):
        return None
    if reached.double().mean() < 0.99:
        return None
    draws = {name: value[reached] for name, value in draws.items()}
    set_moments(pairing, draws)

    def units() -> dict[Tensor, Tensor]:
        own = scores(Weigher(pairing, keep=list(draws)).draw(256).samples).values[""]
        return _units(own[own.isfinite()], parameters)

    with torch.enable_grad():
        descent = _QuasiNewton(lambda: -scores(draws).values[""].mean(), parameters)
        try:
            for _ in range(ROUNDS):
                if descent.round(units()) < 0.02:
                    break
        finally:
            assign(descent.best)
        return units()


@torch.no_grad()
def _posterior_draws(pairing: Pairing, num_parameters: int) -> dict[str, Tensor] | None:
    space = LatentSpace(pairing.target, pairing.args, pairing.kwargs)
    if not 0 < space.dim <= MOST_DIMENSIONS:
        return None
    size = min(max(2000, 5 * num_parameters), 8000)
    latents = [name for name, site in space.prototype.items() if site.is_latent]
    sampler = AdaptiveSampler(
        pairing.target, size, sites=latents, max_evaluations=MOST_EVALUATIONS, progress=False
    )
    solved = sampler.solve(pairing.args, dict(pairing.kwargs))
    if solved.interrupted:
        raise KeyboardInterrupt
    chosen = resample_indices(tempered(solved.result.log_weights, 0.03), size)
    return {name: value[chosen] for name, value in solved.result.samples.items()}


class _QuasiNewton:
    """Rounds of L-BFGS, each in coordinates scaled anew. `best` has the parameters of the lowest loss."""

    def __init__(self, loss: Callable[[], Tensor], parameters: list[Tensor]) -> None:
        self._loss, self._lowest = loss, float(loss().detach())
        self.best = {parameter: parameter.detach().clone() for parameter in parameters}

    def round(self, units: dict[Tensor, Tensor]) -> float:
        """Descend from the best parameters, end on the new best, and return the gain."""
        origin, before = self.best, self._lowest
        moves = {parameter: torch.zeros_like(parameter, dtype=torch.float64) for parameter in origin}

        def evaluate() -> float:
            assign(values := {p: (origin[p] + units[p] * move).to(p.dtype) for p, move in moves.items()})
            gradients = gradients_of(loss := self._loss(), list(origin))
            found = float(loss.detach())
            failed = not (abs(found) < 1e150 and all(g.isfinite().all() for g in gradients.values()))
            if not failed and found < self._lowest:
                self.best, self._lowest = values, found
            # Far from the draws the loss is huge and falls exponentially, so work on its logarithm there.
            for parameter, move in moves.items():
                slope = gradients[parameter] * units[parameter] / math.hypot(1, found / 300)
                move.grad = torch.zeros_like(move) if failed else slope
            return 1e6 if failed else 300 * math.asinh(found / 300)

        options: dict[str, Any] = {"line_search_fn": "strong_wolfe", "tolerance_change": 1e-6}
        torch.optim.LBFGS(list(moves.values()), max_iter=STEPS, **options).step(evaluate)
        assign(self.best)
        return before - self._lowest


def _units(log_probs: Tensor, parameters: list[Tensor]) -> dict[Tensor, Tensor]:
    """One over the sd of each parameter's score, from a few sums of the scores with random signs."""
    squares = {parameter: torch.zeros_like(parameter, dtype=torch.float64) for parameter in parameters}
    for _ in range(PROBES):
        signs = torch.randn_like(log_probs).sign() / math.sqrt(len(log_probs))
        for parameter, gradient in gradients_of(signs @ log_probs, parameters, retain=True).items():
            squares[parameter] += gradient.double().square() / PROBES
    return {
        p: torch.where(square > 1e-24, square.rsqrt(), 1.0).nan_to_num(1.0) for p, square in squares.items()
    }
