"""How often `AdaptiveSampler` is reliable and wrong, on generated models with exact answers.

python -m benchmarks.search [--first SEED] [--models N] [--workers N] [kind ...]
"""

import argparse
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import torch

import pyro_is
from benchmarks import generated


class Outcome(NamedTuple):
    """Of the evidence, a mean and a variance: if each is reliable, its error in MCSEs, and if it covers."""

    kind: str
    seconds: float
    estimates: list[tuple[bool, float, bool]]
    verdict: str

    @property
    def is_reliable(self):
        return all(reliable for reliable, _, _ in self.estimates)

    @property
    def is_wrong(self):
        return any(reliable and error > 5 for reliable, error, _ in self.estimates)


def one_run(seed):
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pyro_is.PyroISWarning)
    kind, problem = generated.problem(seed)
    start = time.perf_counter()
    result = pyro_is.AdaptiveSampler(problem.model, seed=seed, progress=False).run()
    seconds, values = time.perf_counter() - start, result.values(problem.quantity)
    found = result.log_evidence, result.expectation(values), result.expectation((values - problem.mean) ** 2)
    estimates = [
        (
            each.reliable,
            float((each.value - truth).abs() / each.mcse),
            bool(each.interval()[0] <= truth <= each.interval()[1]),
        )
        for each, truth in zip(found, problem[2:], strict=True)
    ]
    return Outcome(
        kind, seconds, estimates, " ".join(dict.fromkeys(r for each in found for r in each.reasons))
    )


def row(name, outcomes):
    covered = [covers for outcome in outcomes for reliable, _, covers in outcome.estimates if reliable]
    seconds = [outcome.seconds for outcome in outcomes]
    cells = [
        len(outcomes),
        sum(outcome.is_reliable for outcome in outcomes),
        sum(outcome.is_wrong for outcome in outcomes),
        f"{statistics.fmean(covered or [0]):.1%}",
        f"{statistics.median(seconds):.1f}, {max(seconds):.1f}",
    ]
    return f"| {name} | {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    kinds = [kind.__name__ for kind in generated.KINDS]
    parser = argparse.ArgumentParser()
    parser.add_argument("kinds", nargs="*", default=kinds)
    parser.add_argument("--first", type=int, default=60_000)
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    seeds = [
        s
        for s in range(options.first, options.first + options.models)
        if kinds[s % len(kinds)] in options.kinds
    ]
    outcomes = []
    with ProcessPoolExecutor(options.workers, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        for seed, outcome in zip(seeds, pool.map(one_run, seeds), strict=True):
            outcomes.append(outcome)
            if outcome.is_wrong or not outcome.is_reliable:
                errors = ", ".join(f"{error:.1f}" for _, error, _ in outcome.estimates)
                print(
                    f"{outcome.kind} {seed}: off by {errors} MCSE. {outcome.verdict or 'Reliable.'}",
                    flush=True,
                )
    print("\n| Kind | Models | Reliable | Reliable and wrong | Covered | Seconds: median, most |")
    print("|---|--:|--:|--:|--:|--:|")
    for kind in options.kinds:
        print(row(kind, [outcome for outcome in outcomes if outcome.kind == kind]))
    print(row("all", outcomes))
