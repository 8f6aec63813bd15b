"""Memory and time of long runs, time against the rows of data, and the gain from a second Dask worker."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyro
import pyro.distributions as dist
import torch

import pyro_is
from benchmarks import suite
from benchmarks.nuts import timed


def streamed(size):
    """Seconds, and the peak memory of the process in MB."""
    torch.set_default_dtype(torch.float64)
    problem = suite.load("eight_schools_noncentered")
    sampler = pyro_is.ImportanceSampler(
        problem.model, None, size, seed=0, stream=True, compile=False, progress=False
    )
    result, seconds = timed(lambda: sampler.run(*problem.args))
    assert result.num_samples == size and result.diagnostics.reliable
    # ru_maxrss would start at the parent's peak.
    with open("/proc/self/status") as status:
        return seconds, int(status.read().partition("VmHWM:")[2].split()[0]) / 1024


def logistic(x, y):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def logistic_seconds(rows, size, executor=None):
    x, y = torch.randn(rows, 10), torch.randint(2, (rows,)).double()
    sampler = pyro_is.ImportanceSampler(
        logistic, None, size, seed=0, executor=executor, compile=False, progress=False
    )
    return min(timed(lambda: sampler.run(x, y))[1] for _ in range(2))


def main(_):
    from distributed import Client, LocalCluster

    warnings.simplefilter("ignore", pyro_is.ReliabilityWarning)
    runs = []
    for size in (10**7, 10**8):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            runs.append(pool.submit(streamed, size).result())
        print(
            f"{size:.0e} streamed draws of eight schools: {runs[-1][0]:.0f} s, peak {runs[-1][1]:.0f} MB",
            flush=True,
        )
    print(
        f"Ten times the draws: {runs[1][0] / runs[0][0]:.1f} times the time, "
        f"{runs[1][1] / runs[0][1]:.2f} the memory"
    )
    few, many = (logistic_seconds(rows, 10_000) for rows in (5000, 50_000))
    print(f"Ten times the rows of a regression: {many / few:.1f} times the time ({few:.1f} s, {many:.1f} s)")
    seconds = []
    for workers in (1, 2):
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            seconds.append(logistic_seconds(5000, 60_000, client))
    print(
        f"Two Dask workers: {seconds[0] / seconds[1]:.2f} times one ({seconds[0]:.1f} s, {seconds[1]:.1f} s)"
    )
