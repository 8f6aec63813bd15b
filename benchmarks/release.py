"""Effective draws a second on the real posteriors, beside another checkout of this project.

python -m benchmarks.release PATH [--seeds N] [model ...]
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks import structured, suite

# It runs in either checkout, so it uses only what every release's benchmarks have.
WORKER = """
import json, sys
from benchmarks import adaptive, grouped, structured, suite, timing
timing.set_up()
timing.adaptive_run(grouped.Hierarchy.simulated("logistic", 50).model, (), 0, target_ess=100)
for line in sys.stdin:
    name, seed = json.loads(line)
    problem = (suite if name in suite.MODELS else structured).load(name)
    result, seconds = timing.adaptive_run(problem.model, problem.args, seed)
    rate = timing.least_ess(result, problem.reference) / seconds
    errors = adaptive.errors(result, problem.reference)
    row = [rate, seconds, result.diagnostics.reliable, *errors, result.provenance.method]
    print(json.dumps(row), flush=True)
"""


def worker(checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=checkout, env=environment, **pipes)


def ask(process, name, seed):
    print(json.dumps([name, seed]), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def row(name, workers, seeds):
    """The two take turns, seed by seed. The ratio is of the geometric means of their rates."""
    ours, theirs = zip(*([ask(each, name, seed) for each in workers] for seed in range(seeds)), strict=True)
    rates, seconds, reliable, means, sds, methods = zip(*ours, strict=True)
    ratio = statistics.geometric_mean(rates) / statistics.geometric_mean(run[0] for run in theirs)
    cells = [
        " or ".join(dict.fromkeys(method.split()[0] for method in methods)),
        f"{sum(reliable)} of {seeds} | {max(means):.3f} | {max(sds):.0%}",
        f"{statistics.median(seconds):.2f} | {statistics.median(rates):,.0f} | {ratio:.2f}",
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return ratio


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("checkout", type=Path)
    parser.add_argument("models", nargs="*", default=[*suite.MODELS, *structured.MODELS])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    with worker(Path(__file__).parents[1]) as here, worker(options.checkout.resolve()) as there:
        print("| Model | Method | Reliable | Worst mean, sd | Worst sd | Seconds | ESS/s | × the other |")
        print(f"|---|---|{'--:|' * 6}")
        ratios = {name: row(name, (here, there), options.seeds) for name in options.models}
    for label, names in (("small", suite.MODELS), ("large", structured.MODELS)):
        if found := [ratio for name, ratio in ratios.items() if name in names]:
            print(f"\nGeometric mean of the {label} posteriors: {statistics.geometric_mean(found):.2f}")
