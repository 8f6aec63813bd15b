"""Looking beyond a run's largest weight, with a few draws from a widened copy of its proposal.

A run that met no large weight looks sound, and is too low by the mass that it never reached. Its own draws
cannot show that. The probe's draws judge the run, and never enter an estimate.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_is.results import verdict
from pyro_is.seeding import derived, seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.weigher import Draws, Weigher
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import WeightMeasures, log_mean_weight
from pyro_is.weights.pareto import ROUNDING

FEWEST_DRAWS, MOST_DRAWS, MOST_ELEMENTS = 200, 1000, 2_000_000
STRETCH = 3.0  # of one coordinate
REACH = 7.5  # the largest normal score whose probability float64 tells well from one
OUTLIERS = 2  # the largest terms are left out, so that no lucky draw can condemn a run
Reweigh = Callable[[Draws], Tensor]


def probe_draws(
    pairing: Pairing,
    log_weights: Tensor,
    seed: int | None,
    reweigh: Reweigh | None = None,
    share: float = 1.0,
) -> list[str] | None:
    """`probe_tail`, for a run that kept its log weights."""
    if not (log_weights := defined(log_weights)).isfinite().any():
        return None
    measures, log_evidence = WeightMeasures.of(log_weights), float(log_mean_weight(log_weights))
    return probe_tail(pairing, measures, log_evidence, seed, reweigh, share)


def probe_tail(
    pairing: Pairing,
    measures: WeightMeasures,
    log_evidence: float,
    seed: int | None,
    reweigh: Reweigh | None = None,
    share: float = 1.0,
) -> list[str] | None:
    """What is wrong with a run beyond its largest weight. None if unprobed, as a run that cannot pass is.

    For a proposal that made a `share` of a run's draws, `reweigh` gives its draws their weights in that run.
    """
    if not measures.pareto_k <= 0.7 or measures.ess < verdict.MIN_ESS:
        return None
    size = min(max(FEWEST_DRAWS, measures.size // 10), MOST_DRAWS)
    with seeded(derived(seed, "probe")), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            log_weights, log_ratios = _widened_draws(pairing, size, reweigh)
        except Exception:  # a program may refuse values this wild, which says nothing against the run
            return None
    if not len(log_weights):
        return None
    relative = log_weights - log_evidence
    beyond = relative > math.log(measures.max_weight * measures.size) + ROUNDING  # a tie is not beyond it
    terms = ((relative + log_ratios).exp() - log_ratios.exp())[beyond].sort(descending=True).values
    missed = share * float(terms[OUTLIERS:].sum()) / len(relative)
    return verdict.missed_mass_reasons(missed, measures.ess, measures.size)


def _widened_draws(pairing: Pairing, size: int, reweigh: Reweigh | None) -> tuple[Tensor, Tensor]:
    """Log weights under the proposal itself, and its log density over that of the widened copy.

    The samplers are fed normal scores: half with all coordinates stretched a little, half with one a lot.
    """
    weigher = Weigher(pairing, keep=None if reweigh else (), quasi=True, label=None)
    if not (dim := weigher.num_uniforms) or (size := min(size, MOST_ELEMENTS // dim)) < FEWEST_DRAWS:
        return torch.empty(0), torch.empty(0)
    scores, overall = torch.randn(size, dim, dtype=torch.float64), 1 + 1.5 / math.sqrt(dim)
    scores[: size // 2] *= overall
    scores[torch.arange(size // 2, size), torch.randint(dim, (size - size // 2,))] *= STRETCH

    def log_gains(stretch: float) -> Tensor:
        return scores.square() * (1 - stretch**-2) / 2 - math.log(stretch)

    log_ratios = math.log(2) - torch.logaddexp(
        log_gains(overall).sum(1), log_gains(STRETCH).logsumexp(1) - math.log(dim)
    )
    draws = weigher.draw_at(torch.special.ndtr(scores.clamp(-REACH, REACH)))
    log_weights = defined(reweigh(draws) if reweigh else draws.log_weights)
    log_ratios = log_ratios.masked_fill(scores.abs().amax(1) > REACH, -math.inf)
    return log_weights, log_ratios.to(log_weights)
