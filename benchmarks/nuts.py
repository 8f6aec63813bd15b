"""The smallest ESS of a posterior mean for each second of a whole call, beside NUTS."""

import multiprocessing
import statistics
import time

import numpy as np
import pyro
import torch
from pyro.infer.autoguide.initialization import init_to_value

import pyro_is
from benchmarks import adaptive, suite
from pyro_is.programs.sites import drawable_improper_priors

WARMUP, KEPT, SEEDS, PYRO_SECONDS = 1000, 2000, 3, 20


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def least_ess(samples, sites):
    from numpyro.diagnostics import effective_sample_size

    return min(float(np.min(effective_sample_size(np.asarray(samples[site])[None]))) for site in sites)


def ours(problem, seeds):
    """The median rate and seconds, the worst error of a mean, whether all were reliable, and one result."""
    samplers = [pyro_is.AdaptiveSampler(problem.model, seed=seed, progress=False) for seed in range(seeds)]
    results, seconds = zip(*(timed(lambda s=s: s.run(*problem.args)) for s in samplers), strict=True)
    sizes = [min(float(r.expectation(site).ess.min()) for site in problem.reference) for r in results]
    rate = statistics.median(size / spent for size, spent in zip(sizes, seconds, strict=True))
    error = max(adaptive.errors(result, problem.reference)[0] for result in results)
    return rate, statistics.median(seconds), error, all(r.diagnostics.reliable for r in results), results[0]


def numpyro_run(name, dense):
    """The rate of one call: whole, and without the time spent tracing and compiling."""
    import jax
    import numpyro.infer

    from benchmarks import numpyro_suite

    torch.set_default_dtype(torch.float64)
    problem, spans = suite.load(name), []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end)) if "/compile/" in event else None
    )
    kernel = numpyro.infer.NUTS(numpyro_suite.load(name, *problem.args), dense_mass=dense)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=KEPT, progress_bar=False)
    samples, seconds = timed(
        lambda: mcmc.run(jax.random.PRNGKey(0)) or jax.block_until_ready(mcmc.get_samples())
    )
    compiling = reached = 0
    for start, end in sorted(spans):  # they nest
        compiling, reached = compiling + max(0, end - max(start, reached)), max(reached, end)
    size = least_ess(samples, problem.reference)
    return size / seconds, size / (seconds - compiling)


class NumPyro:
    """Runs in a process of its own, so that a call can be given up once it cannot win."""

    pool = None

    def rates(self, name):
        """The better of two mass matrices."""
        best = (0.0, 0.0)
        for dense in (True, False):
            if self.pool is None:
                self.pool = multiprocessing.get_context("spawn").Pool(1)
                self.pool.apply(
                    numpyro_run, ("eight_schools_noncentered", False)
                )  # first imports are not timed
            try:  # an ESS of 1.5 times the draws is beyond what NUTS reaches on the suite
                found = self.pool.apply_async(numpyro_run, (name, dense)).get(
                    15 + 1.5 * KEPT / best[0] if best[0] else None
                )
                best = tuple(map(max, best, found))
            except multiprocessing.TimeoutError:
                self.close()
        return best

    def close(self):
        if self.pool:
            self.pool.terminate()
        self.pool = None


def pyro_rate(problem, start, limit):
    """Pyro's NUTS, at a tenth of the length and from a posterior draw; None if it takes over `limit`."""
    deadline = time.perf_counter() + limit

    def watch(*_):
        if time.perf_counter() > deadline:
            raise TimeoutError

    values = {name: value[0] for name, value in start.resample(1, seed=0).items()}
    kernel = pyro.infer.NUTS(
        problem.model,
        max_plate_nesting=1,
        full_mass=sum(x.numel() for x in values.values()) < 10,
        init_strategy=init_to_value(values=values),
    )
    mcmc = pyro.infer.MCMC(kernel, KEPT // 10, WARMUP // 10, hook_fn=watch, disable_progbar=True)
    pyro.set_rng_seed(0)
    try:
        with drawable_improper_priors():
            _, seconds = timed(lambda: mcmc.run(*problem.args))
    except TimeoutError:
        return None
    samples = mcmc.get_samples()
    return least_ess(samples, samples) / seconds


def main(names):
    warm = suite.load("kilpisjarvi")  # neither side pays for its first imports
    ours(warm, 1)
    peer = NumPyro()
    print("| Model | Seconds | Worst mean, sd | ESS/s | × NumPyro | × without its compiling | × Pyro |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    ratios = []
    for name in names:
        problem = suite.load(name)
        rate, seconds, error, reliable, result = ours(problem, 1 if name == "accel_gp" else SEEDS)
        ratios.append([rate / theirs for theirs in peer.rates(name)])
        slow = pyro_rate(problem, result, PYRO_SECONDS)
        cells = [f"{seconds:.2f}", f"{error:.3f}{'' if reliable else ' (unreliable)'}", f"{rate:,.0f}"]
        cells += [*(f"{ratio:.1f}" for ratio in ratios[-1]), f"{rate / slow:,.0f}" if slow else "–"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    peer.close()
    for label, kept in (
        ("all", ratios),
        ("all but accel_gp", [r for n, r in zip(names, ratios, strict=True) if n != "accel_gp"]),
    ):
        whole, compiled = map(statistics.geometric_mean, zip(*kept, strict=True))
        print(f"\nGeometric mean of {label}: {whole:.1f}× NumPyro, {compiled:.1f}× without its compile time")
