"""Memory and time of long runs, time against the rows of data, and the gain from a second Dask worker."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.integrate import solve_ivp

import pyro_is
from benchmarks import grouped, suite
from benchmarks.timing import adaptive_run, fresh_process, peak_megabytes, timed


def streamed(size):
    """Seconds, and the peak memory of the process in MB."""
    problem = suite.load("eight_schools_noncentered")
    sampler = pyro_is.ImportanceSampler(
        problem.model, None, size, seed=0, stream=True, compile=False, progress=False
    )
    result, seconds = timed(lambda: sampler.run(*problem.args))
    assert result.num_samples == size and result.diagnostics.reliable
    return seconds, peak_megabytes()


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


def long_runs(_):
    """Memory and time of long runs, and time against the rows of data."""
    runs = []
    for size in (10**7, 10**8):
        with fresh_process() as process:
            runs.append(process.submit(streamed, size).result())
        print(f"{size:.0e} streamed draws of eight schools: {runs[-1][0]:.0f} s, peak {runs[-1][1]:.0f} MB")
    print(
        f"Ten times the draws: {runs[1][0] / runs[0][0]:.1f} times the time, "
        f"{runs[1][1] / runs[0][1]:.2f} the memory"
    )
    few, many = (logistic_seconds(rows, 10_000) for rows in (5000, 50_000))
    print(f"Ten times the rows of a regression: {many / few:.1f} times the time ({few:.1f} s, {many:.1f} s)")


def oscillator():
    """A damped pendulum, whose likelihood solves an ODE with SciPy at each point."""
    times = np.linspace(0, 10, 40)

    def angles(stiffness, damping, start):
        def slope(_, state):
            return state[1], -stiffness * np.sin(state[0]) - damping * state[1]

        return solve_ivp(slope, (0, 10), [start, 0.0], t_eval=times, rtol=1e-6).y[0]

    y = torch.tensor(angles(2.0, 0.3, 1.0) + 0.1 * np.random.default_rng(0).normal(size=len(times)))

    def model():
        x = pyro.sample(
            "x", dist.Uniform(torch.tensor([1.0, 0.0, 0.5]), torch.tensor([3.0, 1.0, 1.5])).to_event(1)
        )
        pyro.sample("y", dist.Normal(torch.tensor(angles(*x.tolist())), 0.1).to_event(1), obs=y)

    return model


def workers(_):
    """Two one-thread Dask workers against one."""
    from distributed import Client, LocalCluster

    large = grouped.Hierarchy.simulated("logistic", 3000).model
    runs = {
        "ImportanceSampler, a regression of 5,000 rows": lambda client: logistic_seconds(
            5000, 60_000, client
        ),
        "AdaptiveSampler, a looped ODE": lambda client: adaptive_run(
            oscillator(), (), 0, target_ess=400, executor=client
        )[1],
        "AdaptiveSampler, 3,000 groups, ESS 20,000": lambda client: adaptive_run(
            large, (), 0, target_ess=20_000, sites=grouped.SITES[:3], executor=client
        )[1],
    }
    seconds = {name: [] for name in runs}
    for count in (1, 2):
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
            for name, run in runs.items():
                seconds[name].append(run(client))
    print("| Run | One worker, s | Two, s | Gain |\n|---|--:|--:|--:|")
    for name, (one, two) in seconds.items():
        print(f"| {name} | {one:.1f} | {two:.1f} | {one / two:.2f} |")
