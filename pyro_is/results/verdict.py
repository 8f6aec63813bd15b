"""The rules that call a run or an estimate unreliable, and their wording."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.pareto import draws_needed, pareto_k_threshold, tail_length

MIN_ESS = 50
MIN_CONTRIBUTING = 40  # draws behind an error bar; ten hits of a rare event give about this many
HOPELESS_K = 0.7  # from which no practical number of draws gives a mean (Vehtari et al., 2024)
# Unsmoothed weights lose their variance, and so their error bar, from k = 1/2. The next three figures are
# set by the calibration benchmark.
RAW_PARETO_K = 0.62
K_ERRORS = 0.8  # standard errors of k that are added to it
STRETCH, STRETCH_FROM = 50.0, 0.37
MISSED_ERRORS = 3.0  # standard errors of the evidence, from which unreached mass counts
LEAST_MISSED = 1e-3  # the share of the mass below which it never does
EVEN_CHI2 = 0.1  # weights more even than this barely touch a mean, whatever the shape of their tail
CHAIN_ESS = 400  # the least that Vehtari et al. (2021) ask of four chains, whose R-hat is then about 1.01
HALF_CHAIN_ESS = 5, 50  # the range of the share of it that is asked of each half of a chain
LARGEST_R_HAT = 1.2
FALSE_ALARMS = 1e-3  # the chance that a test over all the elements fails sound chains
DRIFT_CHAINS = 8  # from which a drift that they share can be told from noise
HEAVY_QUANTITY = (
    "The quantity's tails are too heavy for its mean to have an error bar. "
    "Try quantile(), or a transform of it."
)
FEW_DRAWS = "Only a few draws decide this estimate."
UNSEEN_EVENT = "The event happens in no draw that has weight, or in all, so its probability is unknown."


class Remedies(NamedTuple):
    """What to try if few draws decide an estimate, if an event is unseen, and if a tail is heavy."""

    few: str
    unseen: str
    tail: str


WITH_A_GUIDE = Remedies(
    "Try a proposal aimed at them, or more draws.",
    "Try RareEventSampler, or a proposal that reaches both outcomes.",
    "Try a proposal with heavier tails.",
)
WITHOUT_A_GUIDE = Remedies(
    "Try more draws, or RareEventSampler for the probability of a rare event.",
    "Try RareEventSampler, or more draws.",
    "Try more draws.",
)


def in_words(reasons: Sequence[str]) -> str:
    """The verdict that follows from these reasons."""
    return " ".join(["Unreliable:", *reasons]) if reasons else "Reliable."


def ess_reasons(ess: float, num_samples: int) -> list[str]:
    """A tiny effective sample size is unreliable whatever the tail looks like."""
    if ess >= MIN_ESS - 1e-6:
        return []
    return [f"The effective sample size is only {ess:.3g} of {num_samples:,}; error bars need {MIN_ESS}."]


def missed_mass_reasons(missed: float, ess: float, num_samples: int) -> list[str]:
    """`missed` is the mass beyond the largest weight, relative to the mass that the run found."""
    if not missed > max(MISSED_ERRORS * math.sqrt(max(0.0, 1 / ess - 1 / num_samples)), LEAST_MISSED):
        return []
    return [
        f"A widened copy of the proposal finds about {1 - 1 / (1 + missed):.1%} of the posterior where no "
        "draw went, which is more than the error bars allow for. Try a proposal with heavier tails, such "
        "as AutoStudentT or Defensive, or use AdaptiveSampler."
    ]


def raw_limit(num_samples: int) -> float:
    """The largest k that is, with its standard error (1 + k) / √tail, still under `RAW_PARETO_K`."""
    margin = K_ERRORS / math.sqrt(tail_length(num_samples))
    return (RAW_PARETO_K - margin) / (1 + margin)


def stretch(pareto_k: Tensor, skew: Tensor, num_samples: int) -> Tensor:
    """By what share an interval grows on the side of a heavy tail; negative for its lower side.

    A run that has yet to meet its largest weights is too low, and its error too small, at once.
    """
    k = pareto_k.clamp(max=HOPELESS_K)
    doubt = k + K_ERRORS * (1 + k) / math.sqrt(tail_length(num_samples)) - STRETCH_FROM
    return torch.where(pareto_k > 0, STRETCH * doubt.clamp(min=0) * skew.clamp(-0.3, 0.3), 0.0)


def pareto_k_noise(tail_ess: Tensor | float, elements: int = 1) -> Tensor | float:
    """What noise adds to the largest of so many shapes near 1/2, each from `tail_ess` effective draws."""
    return (1 + math.sqrt(2 * math.log(max(1, elements)))) * 1.5 / tail_ess**0.5


def critical_score(tests: int) -> float:
    """The normal score that the largest of so many exceeds with probability `FALSE_ALARMS`."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / max(1, tests))


def r_hat_limit(chains: int, elements: int) -> float:
    """The largest R-hat that chains which mix just well enough would show among so many elements.

    In equilibrium R-hat² − 1 is about χ²(ν) / ν over the ESS of half a chain, for ν + 1 halves. The quantile
    of χ² is Wilson and Hilferty's.

    >>> [round(r_hat_limit(*sizes), 2) for sizes in [(4, 1), (4, 10_000), (256, 10_000)]]
    [1.03, 1.07, 1.13]
    """
    variance = 2 / (9 * (2 * chains - 1))
    quantile = (1 - variance + critical_score(elements) * math.sqrt(variance)) ** 3
    ess = min(max(CHAIN_ESS / (2 * chains), HALF_CHAIN_ESS[0]), HALF_CHAIN_ESS[1])
    return min(math.sqrt(1 + quantile / ess), LARGEST_R_HAT)


def drift_limit(chains: int, elements: int) -> float:
    """The same for the t statistic of a drift, by Wallace's approximation of Student's quantile."""
    if chains < DRIFT_CHAINS:
        return math.inf
    df = chains - 1
    return math.sqrt(df * math.expm1((critical_score(4 * elements) * (8 * df + 3) / (8 * df + 1)) ** 2 / df))


def tail_reasons(pareto_k: float, num_samples: int, *, raw: bool = False) -> list[str]:
    """What is wrong with a tail of this shape. `raw` is for estimates from unsmoothed weights."""
    threshold = pareto_k_threshold(num_samples)
    if math.isnan(pareto_k):
        return ["Pareto k is not estimated: too few draws lie in the tail to fit it."]
    if pareto_k > HOPELESS_K:
        return [
            f"Pareto k = {pareto_k:.2f} is above 0.70, so a few weights outweigh the rest and more "
            "draws are unlikely to help."
        ]
    if pareto_k > threshold:
        return [
            f"Pareto k = {pareto_k:.2f} is above {threshold:.2f}, the limit for {num_samples:,} draws; "
            f"it needs at least {math.ceil(draws_needed(pareto_k)):,}."
        ]
    if raw and pareto_k > (limit := raw_limit(num_samples)):
        return [
            f"Pareto k = {pareto_k:.2f} is above {limit:.2f}, so unsmoothed weights understate the error."
        ]
    return []
