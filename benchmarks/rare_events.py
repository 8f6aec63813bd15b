"""`RareEventSampler` at its defaults, against exact tail probabilities.

python -m benchmarks.rare_events [--seeds N] [problem ...]
"""

import argparse
import math
import time
import warnings

import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import pyro_is


def independent(fn, dim):
    return lambda: pyro.sample("x", fn.expand([dim]).to_event(1))


def observed_normals():
    """The posterior of each of five elements is N(1/2, 1/2)."""
    x = independent(dist.Normal(0.0, 1.0), 5)()
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=torch.ones(5))


def total(draw):
    return draw["x"].sum()


def largest(draw):
    return draw["x"].max()


NORMAL = dist.Normal(0.0, 1.0)
# The model, the score, the threshold, and the probability.
PROBLEMS = {
    "normal_1": (independent(NORMAL, 1), total, 6.0, stats.norm.sf(6)),
    "cauchy_1": (independent(dist.Cauchy(0.0, 1.0), 1), total, 3e11, stats.cauchy.sf(3e11)),
    "normal_sum_50": (independent(NORMAL, 50), total, 7 * 50**0.5, stats.norm.sf(7)),
    "two_sided_20": (independent(NORMAL, 20), lambda d: total(d).abs(), 5 * 20**0.5, 2 * stats.norm.sf(5)),
    "exponential_sum_10": (independent(dist.Exponential(1.0), 10), total, 42.0, stats.gamma.sf(42, 10)),
    "gamma_sum_50": (independent(dist.Gamma(2.0, 1.0), 50), total, 186.0, stats.gamma.sf(186, 100)),
    "radius_30": (independent(NORMAL, 30), lambda d: d["x"].square().sum(), 100.0, stats.chi2.sf(100, 30)),
    "student_max_20": (
        independent(dist.StudentT(4.0), 20),
        largest,
        300.0,
        -math.expm1(20 * stats.t.logcdf(300, 4)),
    ),
    "posterior_5": (observed_normals, total, 2.5 + 6 * 2.5**0.5, stats.norm.sf(6)),
    "coins_two_sided_50": (
        independent(dist.Bernoulli(0.5), 50),
        lambda d: (total(d) - 25).abs(),
        19.0,
        2 * stats.binom.sf(43, 50, 0.5),
    ),
}


def row(name, seeds):
    model, score, threshold, truth = PROBLEMS[name]
    start = time.perf_counter()
    found = [
        pyro_is.RareEventSampler(model, score, threshold, seed=s, progress=False).run() for s in range(seeds)
    ]
    seconds = (time.perf_counter() - start) / seeds
    covered = sum(
        bool(lower <= truth <= upper) for lower, upper in (estimate.interval() for estimate in found)
    )
    worst = max(abs(float(estimate) / truth - 1) for estimate in found)
    reliable = sum(estimate.reliable for estimate in found)
    cells = f"{reliable} | {covered} | {worst:.1%} | {found[0].gain:.0e} | {seconds:.1f}"
    return f"| {name} | {truth:.1e} | {cells} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pyro_is.ReliabilityWarning)
    print("| Problem | Probability | Reliable | Covered | Worst error | Gain | Seconds |\n|---|" + "--:|" * 6)
    for name in options.problems:
        print(row(name, options.seeds), flush=True)
