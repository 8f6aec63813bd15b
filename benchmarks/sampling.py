"""Draws a second beside Pyro's own importance samplers, and the memory of a million draws.

python -m benchmarks.sampling
"""

import resource
import statistics
import subprocess
import sys
import time
import warnings

import pyro
import torch
from pyro.infer import Importance
from pyro.infer.autoguide import AutoNormal
from pyro.infer.importance import vectorized_importance_weights

import pyro_is
from benchmarks import suite

SIZES = [100, 1000, 10_000, 100_000, 1_000_000]
ROUNDS = 2


def build(name):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    problem = suite.load(name)
    guide = AutoNormal(problem.model)
    pyro_is.Proposal(guide).prepare(problem.args, {})
    return problem.model, guide, problem.args


def samplers(model, guide, args):
    """Each takes a number of draws, and is listed with the numbers to try."""

    def ours(size):
        pyro_is.ImportanceSampler(model, guide, size, seed=0, progress=False).run(*args)

    def looped(size):
        Importance(model, guide, size).run(*args)

    def vectorized(size):
        vectorized_importance_weights(model, guide, *args, num_samples=size, max_plate_nesting=1)

    return {
        "ours": (ours, SIZES[2:]),
        "looped": (looped, [200]),
        "vectorized": (vectorized, SIZES),
    }


def rates(name):
    """The best rate of each sampler over interleaved rounds; zero if it cannot run the model."""
    candidates = samplers(*build(name))
    best = dict.fromkeys(candidates, 0.0)
    for _ in range(ROUNDS):
        for label, (sampler, sizes) in candidates.items():
            for size in sizes:
                start = time.perf_counter()
                try:
                    # Validation would slow Pyro, and make it raise on a draw outside a support.
                    with pyro.validation_enabled(False), torch.no_grad():
                        sampler(size)
                except (RuntimeError, ValueError, IndexError, AssertionError, KeyError):
                    if label != "vectorized":
                        raise
                    break
                seconds = time.perf_counter() - start
                best[label] = max(best[label], size / seconds)
                if seconds > 0.4:  # set-up no longer counts, and a tenfold batch may not fit in memory
                    break
    return best


def memory():
    model, guide, args = build("diamonds")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = pyro_is.ImportanceSampler(model, guide, 1_000_000, seed=0, progress=False).run(*args)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    kept = sum(value.nbytes for value in result.samples.values()) / 2**20
    print(f"A million draws of diamonds: {grown - kept:.0f} MB beyond imports and {kept:.0f} MB of sites")


def speed(names):
    print(
        "| Model | Draws a second | × `Importance` | × `vectorized_importance_weights` |\n|---|--:|--:|--:|"
    )
    ratios = []
    for name in names:
        best = rates(name)
        ratios.append(best["ours"] / best["looped"])
        versus = f"{best['ours'] / best['vectorized']:.2f}" if best["vectorized"] else "fails"
        print(f"| {name} | {best['ours']:,.0f} | {ratios[-1]:,.0f} | {versus} |", flush=True)
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.0f}×, least {min(ratios):.0f}×")


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--memory"]:
        memory()
    elif sys.argv[1:]:
        speed(sys.argv[1:])
    else:
        # First, and in its own process: a child starts with its parent's peak memory.
        subprocess.run([sys.executable, "-m", "benchmarks.sampling", "--memory"], check=True)
        speed(suite.MODELS)
