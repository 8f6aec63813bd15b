"""Starting a guide at the posterior: by maximum likelihood on the draws of an adapted proposal.

Stochastic steps of one size cannot cross scales that differ a millionfold. On fixed draws the loss has no
noise, so a quasi-Newton method can.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_is.errors import PyroISError
from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.ladder import adapt
from pyro_is.infer.fitting.parameters import assign, gradients_of
from pyro_is.infer.progress import progress_bar
from pyro_is.programs.batching import Batched
from pyro_is.programs.enumeration import StructureVaries
from pyro_is.programs.flat_density import FlatDensity, defined
from pyro_is.programs.latent_space import LatentSpace
from pyro_is.programs.pairing import Pairing
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.scoring import guide_log_prob
from pyro_is.weights.ess import tempered
from pyro_is.weights.resampling import resample_indices

MOST_DIMENSIONS = 300
MOST_EVALUATIONS = 3_000_000
ROUNDS, STEPS, PROBES = 20, 30, 12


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
    with torch.enable_grad():
        return _maximise(lambda: scores(draws).values[""], parameters)


@torch.no_grad()
def _posterior_draws(pairing: Pairing, num_parameters: int) -> dict[str, Tensor] | None:
    space = LatentSpace(pairing.target, pairing.args, pairing.kwargs)
    if not 0 < space.dim <= MOST_DIMENSIONS:
        return None
    budget = Budget(math.inf, MOST_EVALUATIONS, progress_bar(False, "", None))
    adapted = adapt(FlatDensity.of(space), Proposal(), budget, anneal=False)
    if adapted is None:
        return None
    size = min(max(2000, 5 * num_parameters), 8000)
    points, log_weights = adapted.draw(5 * size)
    if not log_weights.isfinite().any():
        return None
    chosen = resample_indices(tempered(defined(log_weights), 0.03), size)
    values = adapted.pilot.density.site_values(points[chosen])[0]
    return {name: value for name, value in values.items() if space.prototype[name].is_latent}


def _maximise(log_probs: Callable[[], Tensor], parameters: list[Tensor]) -> dict[Tensor, Tensor]:
    """Rounds of L-BFGS, each in coordinates scaled by the diagonal of the Fisher information."""
    best = {parameter: parameter.detach().clone() for parameter in parameters}
    lowest = -float(log_probs().detach().mean())
    try:
        for _ in range(ROUNDS):
            units, origin, before = _units(log_probs(), parameters), dict(best), lowest
            moves = [torch.zeros_like(parameter, dtype=torch.float64) for parameter in parameters]

            def loss(
                units: dict[Tensor, Tensor] = units,
                origin: dict[Tensor, Tensor] = origin,
                moves: list[Tensor] = moves,
            ) -> float:
                nonlocal best, lowest
                values = {
                    p: (origin[p] + units[p] * move).to(p.dtype)
                    for p, move in zip(parameters, moves, strict=True)
                }
                assign(values)
                value = -log_probs().mean()
                gradients = gradients_of(value, parameters)
                found = float(value.detach())
                failed = not (math.isfinite(found) and all(g.isfinite().all() for g in gradients.values()))
                if not failed and found < lowest:
                    best, lowest = values, found
                # Far from the draws the loss is huge and falls exponentially, so work on its logarithm.
                excess = 1 + max(found - before + abs(before) + 1000, 0) / 1000 if not failed else math.inf
                for parameter, move in zip(parameters, moves, strict=True):
                    move.grad = (
                        torch.zeros_like(move)
                        if failed
                        else (gradients[parameter] * units[parameter] / excess).double()
                    )
                return 1e6 if failed else 1000 * math.log(excess)

            torch.optim.LBFGS(
                moves, max_iter=STEPS, line_search_fn="strong_wolfe", tolerance_change=1e-6
            ).step(loss)
            assign(best)
            if before - lowest < 0.003:
                break
        return _units(log_probs(), parameters)
    finally:
        assign(best)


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
