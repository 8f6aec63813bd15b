"""Kernels: the cost of a gradient beside JAX's, the gain from a second thread, and growth with the rows.

python -m benchmarks.kernels gradients | threads | rows
"""

import argparse
import statistics
import time
from functools import partial

import pyro
import pyro.distributions as dist
import torch

from benchmarks import hard, structured
from benchmarks.timing import adaptive_run, fresh_process, peak_megabytes, set_up
from pyro_is import Target
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace

CHAINS, SECONDS = 16, 0.3  # the points of one call, and the length of one timing


def seconds_of(function, clock):
    """The best of three."""
    function()
    found = []
    for _ in range(3):
        start, calls = clock(), 0
        while (taken := clock() - start) < SECONDS / 3:
            function()
            calls += 1
        found.append(taken / calls)
    return min(found)


def load(name):
    return (hard if name in hard.MODELS else structured).load(name)


def gradient_of(name):
    problem = load(name)
    density = FlatDensity.of(LatentSpace(Target(problem.model), problem.args, {}), "auto")
    points = 0.3 * torch.randn(CHAINS, density.dim)
    density.prepare(points[:4])
    density.expect_gradients(points, 10**9)
    return partial(density.with_gradient, points)


def jax_gradient_of(name):
    """For as many points, one after another within one compiled call, as NUTS takes them."""
    import jax
    from numpyro.infer.util import initialize_model

    from benchmarks import hard_numpyro

    model, data = hard_numpyro.load(name)
    start, potential, *_ = initialize_model(jax.random.key(0), model, model_args=(data,))
    points = jax.tree.map(lambda x: 0.15 * jax.numpy.stack([x] * CHAINS), start.z)
    run = jax.jit(partial(jax.lax.map, jax.value_and_grad(potential)))
    return lambda: jax.block_until_ready(run(points))


def gradients(names):
    print("| Model | Gradient, µs | JAX's, µs | Times as fast |\n|---|---|---|---|")
    for name in names or hard.MODELS:
        ours, theirs = (
            seconds_of(f(name), time.process_time) / CHAINS for f in (gradient_of, jax_gradient_of)
        )
        print(f"| {name} | {1e6 * ours:,.1f} | {1e6 * theirs:,.1f} | {theirs / ours:.1f} |", flush=True)


def threads(names):
    """Whole runs, the better of two on each number of threads, which take turns."""
    print("| Model | One thread, s | Two, s | Gain | Gain of the gradient | Same draws |")
    print("|---|--:|--:|--:|--:|---|")
    gains = []
    for name in names or structured.MODELS:
        problem, gradient = load(name), gradient_of(name)
        whole, alone, means = {1: [], 2: []}, {1: [], 2: []}, []
        for count in (1, 2, 2, 1):
            torch.set_num_threads(count)
            result, seconds = adaptive_run(problem.model, problem.args, 0)
            whole[count].append(seconds)
            alone[count].append(seconds_of(gradient, time.perf_counter))
            means.append(result.log_target.mean())
        one, two, is_same = min(whole[1]), min(whole[2]), torch.isclose(means[0], means[1], rtol=1e-9, atol=0)
        gains.append(one / two)
        cells = f"{one:.1f} | {two:.1f} | {one / two:.2f} | {min(alone[1]) / min(alone[2]):.2f}"
        print(f"| {name} | {cells} | {'yes' if is_same else 'no'} |", flush=True)
    print(f"\nGeometric mean: {statistics.geometric_mean(gains):.2f}")


def regression(rows, is_logistic):
    torch.manual_seed(0)
    x = torch.randn(rows, 5)
    likelihood = (
        (lambda mean: dist.Bernoulli(logits=mean)) if is_logistic else partial(dist.Normal, scale=1.0)
    )
    y, before = likelihood(x.mean(1)).sample(), peak_megabytes()

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(5), 1.0).to_event(1))
        with pyro.plate("rows", rows):
            pyro.sample("y", likelihood(x @ beta), obs=y)

    result, seconds = adaptive_run(model, (), 0, target_ess=400, max_seconds=120)
    return f"{result.diagnostics.reliable} | {seconds:.1f} | {peak_megabytes() - before:,.0f}"


def rows(_):
    print("| Regression | Rows | Reliable | Seconds | Added memory, MB |\n|---|---|---|---|---|")
    for kind in ("linear", "logistic"):
        for count in (10**5, 10**6):
            with fresh_process() as pool:
                print(
                    f"| {kind} | {count:,} | {pool.submit(regression, count, kind == 'logistic').result()} |"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("table", choices=["gradients", "threads", "rows"])
    parser.add_argument("models", nargs="*")
    options = parser.parse_args()
    set_up()
    {"gradients": gradients, "threads": threads, "rows": rows}[options.table](options.models)
