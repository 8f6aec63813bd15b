"""CmdStan's files, read by pandas and by `from_mcmc`: CPU time.

python -m benchmarks.reading [chains] [draws] [columns]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_is
from benchmarks.timing import set_up
from pyro_is.workflow.draws.foreign import Foreign


def write(path, draws, columns, rng):
    """Six digits, from a pool of numbers, since formatting each would take longer than all the reading."""
    pool = np.array([f"{x:.6g}" for x in rng.normal(size=100_000)], dtype=object)
    with open(path, "w") as file:
        file.write("# method = sample (Default)\n#   save_warmup = false\n")
        file.write(",".join(["lp__", "stepsize__", *(f"theta.{i + 1}" for i in range(columns))]))
        file.write("\n# Adaptation terminated\n")
        for _ in range(draws):
            file.write(",".join(["-1", "0.3", *pool[rng.integers(len(pool), size=columns)].tolist()]) + "\n")


def cpu_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def main(chains=4, draws=2000, columns=5000):
    set_up()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"output_{chain}.csv") for chain in range(chains)]
        for seed, path in enumerate(paths):
            write(path, draws, columns, np.random.default_rng(seed))
        theirs = cpu_seconds(lambda: [pd.read_csv(path, comment="#") for path in paths])
        print(f"pandas.read_csv: {theirs:.1f} s")
        for label, function in [
            ("Read into sites", lambda: Foreign(paths, None)),
            ("from_mcmc, with R-hat and the ESS of every column", lambda: pyro_is.from_mcmc(paths)),
        ]:
            ours = cpu_seconds(function)
            print(f"{label}: {ours:.1f} s, {ours / theirs:.2f} times pandas")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
