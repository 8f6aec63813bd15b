"""`AdaptiveSampler` at its defaults, against exact evidence, or on named models of the suite.

python -m benchmarks.adaptive [--seeds N] [--stages] [problem ...]
"""

import argparse
import time
import warnings
from functools import partial

import torch

import pyro_is
from benchmarks import exact, suite

EXACT = {
    **{f"regression_{dim}": partial(exact.regression, dim) for dim in (5, 50, 200)},
    "funnel_10": partial(exact.funnel, 10),
    "banana": exact.banana,
    "four_modes": partial(exact.four_modes, 2),
}


def print_stages(result):
    for stage in result.stages:
        print(f"    {stage.name}: {stage.outcome} ({stage.seconds:.1f} s)")
    print(f"    Pareto k {result.diagnostics.pareto_k:.2f}", *result.diagnostics.reasons, flush=True)


def runs(model, args, options):
    for seed in range(options.seeds):
        start = time.perf_counter()
        result = pyro_is.AdaptiveSampler(model, seed=seed, progress=False).run(*args)
        seconds = time.perf_counter() - start
        if options.stages:
            print_stages(result)
        yield result, seconds


def errors(result, reference):
    """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
    means = [
        ((result.mean(site) - truth["mean"]) / truth["sd"]).abs().max() for site, truth in reference.items()
    ]
    sds = [(result.std(site) / truth["sd"] - 1).abs().max() for site, truth in reference.items()]
    return float(max(means)), float(max(sds))


def row(name, options):
    if name in EXACT:
        model, truth = EXACT[name]()
        results, seconds = zip(*runs(model, (), options), strict=True)
        estimates = [result.log_evidence for result in results]
        reliable = sum(estimate.reliable for estimate in estimates)
        misses = max(abs(float(estimate) - truth) / float(estimate.mcse) for estimate in estimates)
        accuracy = f"log Z off by {misses:.1f} MCSE, MCSE {max(float(e.mcse) for e in estimates):.3f}"
    else:
        problem = suite.load(name)
        results, seconds = zip(*runs(problem.model, problem.args, options), strict=True)
        reliable = sum(result.diagnostics.reliable for result in results)
        mean, sd = map(max, zip(*(errors(result, problem.reference) for result in results), strict=True))
        accuracy = f"mean off by {mean:.3f} sd, sd by {sd:.1%}"
    return f"| {name} | {reliable} of {options.seeds} | {accuracy} | {min(seconds):.1f}–{max(seconds):.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(EXACT))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--stages", action="store_true", help="print what each stage achieved")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pyro_is.ReliabilityWarning)
    print("| Problem | Reliable | Worst over the seeds | Seconds |\n|---|---|---|--:|")
    for name in options.problems:
        print(row(name, options), flush=True)
