"""How often the error bars of reliable runs cover the exact answer, over good and bad proposals.

python -m benchmarks.calibration [--tuning] [--seeds N] [--workers N] [pair ...]

The default pairs and seeds have set no threshold, and give the coverage that is quoted. Set the verdict's
constants on those of --tuning alone.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyro
import torch

import pyro_is
from benchmarks.held_out_pairs import HELD_OUT
from benchmarks.pairs import TUNING

PAIRS = TUNING | HELD_OUT
FIRST_HELD_OUT_SEED = 1_000_000


def one_run(name, seed):
    """For each estimate of a run: whether it is reliable, whether it covers, and its error in MCSEs."""
    pair = PAIRS[name]
    torch.set_default_dtype(pair.dtype)
    pyro.clear_param_store()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyro_is.PyroISWarning)
        found = pair.run(seed)
    rows = []
    for estimate, truth in found:
        lower, upper = estimate.interval()
        rows.append(
            (
                estimate.reliable,
                bool(lower <= truth <= upper),
                float((estimate.value - truth).abs() / estimate.mcse),
            )
        )
    return rows


def share(count, total):
    return f"{count / total:.1%}" if total else "–"


def main(names, seeds, workers):
    print("| Pair | Sound | Seeds | Estimates called reliable | Of those, covered | Off by over 5 MCSE |")
    print("|---|---|--:|--:|--:|--:|")
    trusted, sound = [], []
    with ProcessPoolExecutor(
        workers, get_context("spawn"), initializer=torch.set_num_threads, initargs=(1,)
    ) as pool:
        for name in names:
            count = max(1, round(seeds * PAIRS[name].seed_share))
            first = FIRST_HELD_OUT_SEED if name in HELD_OUT else 0
            runs = pool.map(one_run, [name] * count, range(first, first + count), chunksize=4)
            rows = [row for run in runs for row in run]
            reliable = [row for row in rows if row[0]]
            trusted += reliable
            sound += rows * PAIRS[name].sound
            covered, far = sum(row[1] for row in reliable), sum(row[2] > 5 for row in reliable)
            cells = [count, share(len(reliable), len(rows)), share(covered, len(reliable)), far]
            print(
                f"| {name} | {'yes' if PAIRS[name].sound else 'no'} | {' | '.join(map(str, cells))} |",
                flush=True,
            )
    print(
        f"\nOf {len(trusted):,} reliable estimates, {share(sum(row[1] for row in trusted), len(trusted))} "
        f"cover and {sum(row[2] > 5 for row in trusted) / len(trusted):.2%} are off by over 5 MCSE. With a "
        f"sound proposal, {share(sum(not row[0] for row in sound), len(sound))} are called unreliable."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("pairs", nargs="*")
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    main(options.pairs or list(TUNING if options.tuning else HELD_OUT), options.seeds, options.workers)
