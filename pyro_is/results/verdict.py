"""The rules that call a run or an estimate unreliable, and their wording."""

import math
from collections.abc import Sequence

from pyro_is.weights.pareto import draws_needed, pareto_k_threshold, tail_length

MIN_ESS = 50
MIN_CONTRIBUTING = 40  # draws behind an error bar; ten hits of a rare event give about this many
# Unsmoothed weights lose their variance, and so their error bar, from k = 1/2. The next three figures are
# set by the calibration benchmark.
RAW_PARETO_K = 0.62
K_ERRORS = 0.8  # standard errors of k that are added to it
STRETCH, STRETCH_FROM = 50.0, 0.37
MISSED_ERRORS = 3.0  # standard errors of the evidence, from which unreached mass counts
LEAST_MISSED = 1e-3  # the share of the mass below which it never does
EVEN_CHI2 = 0.1  # weights more even than this barely touch a mean, whatever the shape of their tail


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
        f"A widened copy of the guide finds about {1 - 1 / (1 + missed):.1%} of the posterior where no draw "
        "went, which is more than the error bars allow for. Try a guide with heavier tails, such as "
        "AutoStudentT or Defensive, or use AdaptiveSampler."
    ]


def raw_limit(num_samples: int) -> float:
    """The largest k that is, with its standard error (1 + k) / √tail, still under `RAW_PARETO_K`."""
    margin = K_ERRORS / math.sqrt(tail_length(num_samples))
    return (RAW_PARETO_K - margin) / (1 + margin)


def stretch(pareto_k: float, skew: float, num_samples: int) -> float:
    """By what share an interval grows on the side of a heavy tail; negative for its lower side.

    A run that has yet to meet its largest weights is too low, and its error too small, at once.
    """
    if not pareto_k > 0:
        return 0.0
    k = min(pareto_k, 0.7)
    doubt = k + K_ERRORS * (1 + k) / math.sqrt(tail_length(num_samples)) - STRETCH_FROM
    return STRETCH * max(doubt, 0.0) * max(-0.3, min(skew, 0.3))


def tail_reasons(pareto_k: float, num_samples: int, *, raw: bool = False) -> list[str]:
    """What is wrong with a tail of this shape. `raw` is for estimates from unsmoothed weights."""
    threshold = pareto_k_threshold(num_samples)
    if math.isnan(pareto_k):
        return ["Pareto k is not estimated: too few draws lie in the tail to fit it."]
    if pareto_k > 0.7:
        return [
            f"Pareto k = {pareto_k:.2f} is above 0.70, so the guide's tails are too light and more draws "
            "are unlikely to help."
        ]
    if pareto_k > threshold:
        return [
            f"Pareto k = {pareto_k:.2f} is above {threshold:.2f}, the limit for {num_samples:,} draws; "
            f"it needs at least {math.ceil(draws_needed(pareto_k)):,}."
        ]
    if raw and pareto_k > (limit := raw_limit(num_samples)):
        return [
            f"Pareto k = {pareto_k:.2f} is above {limit:.2f}, so unsmoothed weights understate the error. "
            "Try a guide with heavier tails."
        ]
    return []
