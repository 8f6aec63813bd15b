"""The share of a run's processor time that its checks against Pyro take, and their false alarms.

python -m benchmarks.audit [--float32] [problem ...]
"""

import argparse
import statistics
import sys
import time
import warnings
from contextlib import ExitStack
from unittest import mock

import torch

import pyro_is
from benchmarks import suite
from pyro_is.batching.generators import reachable_generators
from pyro_is.density.enumeration import check_structure
from pyro_is.programs.audit import Redo, audit, has_hidden_randomness, witnesses_of
from pyro_is.programs.observations import check_shapes

CHECKS = audit, check_shapes, check_structure, has_hidden_randomness, reachable_generators, witnesses_of


class Meter:
    """Adds up the time within the checks, and counts the audits that found something."""

    seconds, depth, alarms = 0.0, 0, 0

    def timed(self, check):
        def run(*args, **kwargs):
            start, self.depth = time.process_time(), self.depth + 1
            try:
                found = check(*args, **kwargs)
                self.alarms += check in (audit, has_hidden_randomness) and bool(found)
                return found
            except Redo:
                self.alarms += 1
                raise
            finally:
                self.depth -= 1
                self.seconds += 0 if self.depth else time.process_time() - start

        return run


def measure(problem):
    """The seconds of a run without its checks, those of the checks, and the alarms."""
    meter = Meter()
    with ExitStack() as stack:
        for module in [module for name, module in sys.modules.items() if name.startswith("pyro_is.")]:
            for check in CHECKS:
                if vars(module).get(check.__name__) is check:
                    stack.enter_context(mock.patch.object(module, check.__name__, meter.timed(check)))
        start = time.process_time()
        pyro_is.AdaptiveSampler(problem.model, seed=0, progress=False).run(*problem.args)
    return time.process_time() - start - meter.seconds, meter.seconds, meter.alarms


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(suite.MODELS))
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float32 if options.float32 else torch.float64)
    warnings.simplefilter("ignore", pyro_is.ReliabilityWarning)
    measure(suite.load("eight_schools_noncentered"))  # a process's first run also imports
    print("| Problem | Run, s | Checks, s | Added | Alarms |\n|---|--:|--:|--:|--:|")
    shares = []
    for name in options.problems:
        rest, checks, alarms = measure(suite.load(name))
        shares.append(checks / rest)
        print(f"| {name} | {rest:.2f} | {checks:.3f} | {shares[-1]:.1%} | {alarms} |", flush=True)
    print(f"\nMedian {statistics.median(shares):.1%}")
