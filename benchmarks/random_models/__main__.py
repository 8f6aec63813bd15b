"""How often `AdaptiveSampler` is reliable, reliable and wrong, or crashes, on models from a grammar.

python -m benchmarks.random_models [--first SEED] [--models N] [--again seed ...] [--workers N] [seed ...]
"""

import argparse
import contextlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch

from benchmarks.random_models import grammar, survey


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="in place of a range")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--models", type=int, default=50)
    parser.add_argument("--max-seconds", type=float, default=10)
    parser.add_argument("--target-ess", type=float, default=500)
    parser.add_argument("--again", action="append", default=[], choices=survey.SECOND_RUNS)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--list", action="store_true", help="describe the models, and run none")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.models)
    if options.list:
        for seed, problem in zip(seeds, map(grammar.problem, seeds), strict=True):
            print(f"{seed} | {problem.description} | {problem.dimension} dimensions")
        return
    run = partial(
        survey.one_run, again=options.again, max_seconds=options.max_seconds, target_ess=options.target_ess
    )
    outcomes = []
    with contextlib.ExitStack() as stack:
        apply = map
        if options.workers > 1:
            pool = ProcessPoolExecutor(options.workers, get_context("spawn"), torch.set_num_threads, (1,))
            apply = stack.enter_context(pool).map
        for outcome in apply(run, seeds):
            print(outcome, flush=True)
            outcomes.append(outcome)
    print(f"\n{survey.summary(outcomes)}")


if __name__ == "__main__":
    main()
