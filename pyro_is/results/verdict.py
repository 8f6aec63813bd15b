"""The rules that call a run or an estimate unreliable, and their wording."""

import math

from pyro_is.weights.pareto import draws_needed, pareto_k_threshold

MIN_ESS = 50
MIN_CONTRIBUTING = 40  # draws behind an error bar; ten hits of a rare event give about this many
RAW_PARETO_K = 0.6  # clearly above 1/2, where unsmoothed weights lose their variance and so their error bar


def ess_reasons(ess: float, num_samples: int) -> list[str]:
    """A tiny effective sample size is unreliable whatever the tail looks like."""
    if ess >= MIN_ESS - 1e-6:
        return []
    return [f"The effective sample size is only {ess:.3g} of {num_samples:,}; error bars need {MIN_ESS}."]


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
    if raw and pareto_k > RAW_PARETO_K:
        return [
            f"Pareto k = {pareto_k:.2f} is above {RAW_PARETO_K:.2f}, so unsmoothed weights understate this "
            "estimate's error. Try a guide with heavier tails."
        ]
    return []
