"""The smallest ESS of a posterior mean for each second of a whole call, beside NUTS. Needs the extra `bench`.

python -m benchmarks.nuts [--pyro-seconds S] [model ...]
"""

import argparse
import statistics
import time
import warnings

import jax
import numpy as np
import numpyro.infer
import pyro
import torch
from numpyro.diagnostics import effective_sample_size
from pyro.infer.autoguide.initialization import init_to_value

import pyro_is
from benchmarks import adaptive, numpyro_suite, suite

WARMUP, KEPT, SEEDS = 1000, 2000, 3


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def least_ess(samples, sites):
    return min(float(np.min(effective_sample_size(np.asarray(samples[site])[None]))) for site in sites)


def ours(problem, seeds):
    """The median rate and seconds, the worst error of a mean, whether all were reliable, and one result."""
    samplers = [pyro_is.AdaptiveSampler(problem.model, seed=seed, progress=False) for seed in range(seeds)]
    results, seconds = zip(*(timed(lambda s=s: s.run(*problem.args)) for s in samplers), strict=True)
    sizes = [min(float(r.expectation(site).ess.min()) for site in problem.reference) for r in results]
    rate = statistics.median(size / spent for size, spent in zip(sizes, seconds, strict=True))
    error = max(adaptive.errors(result, problem.reference)[0] for result in results)
    return rate, statistics.median(seconds), error, all(r.diagnostics.reliable for r in results), results[0]


def numpyro_rates(name, problem):
    """The better rate of two mass matrices: over the whole call, and without tracing and compiling."""
    rates, spans = [], []

    def note(event, start, end, **_):
        if "/compile/" in event:
            spans.append((start, end))

    def run(dense):
        kernel = numpyro.infer.NUTS(numpyro_suite.load(name, *problem.args), dense_mass=dense)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=KEPT, progress_bar=False)
        mcmc.run(jax.random.PRNGKey(0))
        return jax.block_until_ready(mcmc.get_samples())

    jax.monitoring.register_event_time_span_listener(note)
    for dense in (False, True):
        spans.clear()
        samples, seconds = timed(lambda dense=dense: run(dense))
        compiling = reached = 0
        for start, end in sorted(spans):  # they nest
            compiling, reached = compiling + max(0, end - max(start, reached)), max(reached, end)
        size = least_ess(samples, problem.reference)
        rates.append((size / seconds, size / (seconds - compiling)))
    return [max(column) for column in zip(*rates, strict=True)]


def pyro_rate(problem, start, limit):
    """Pyro's NUTS, started at a posterior draw; None if it takes longer than `limit` seconds."""
    deadline = time.perf_counter() + limit

    def watch(*_):
        if time.perf_counter() > deadline:
            raise TimeoutError

    values = {name: value[0] for name, value in start.resample(1, seed=0).items()}
    kernel = pyro.infer.NUTS(
        problem.model, max_plate_nesting=1, full_mass=True, init_strategy=init_to_value(values=values)
    )
    mcmc = pyro.infer.MCMC(kernel, KEPT, WARMUP, hook_fn=watch, disable_progbar=True)
    pyro.set_rng_seed(0)
    try:
        with pyro_is.programs.sites.drawable_improper_priors():
            _, seconds = timed(lambda: mcmc.run(*problem.args))
    except TimeoutError:
        return None
    samples = mcmc.get_samples()
    return least_ess(samples, samples) / seconds


def main(names, pyro_seconds):
    warm = suite.load("kilpisjarvi")  # neither side pays for its first imports
    ours(warm, 1), numpyro_rates("kilpisjarvi", warm)
    print("| Model | Seconds | Worst mean, sd | ESS/s | × NumPyro | × without its compiling | × Pyro |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    ratios = []
    for name in names:
        problem = suite.load(name)
        rate, seconds, error, reliable, result = ours(problem, 1 if name == "accel_gp" else SEEDS)
        ratios.append([rate / theirs for theirs in numpyro_rates(name, problem)])
        slow = pyro_rate(problem, result, pyro_seconds) if pyro_seconds else None
        cells = [f"{seconds:.2f}", f"{error:.3f}{'' if reliable else ' (unreliable)'}", f"{rate:,.0f}"]
        cells += [*(f"{ratio:.1f}" for ratio in ratios[-1]), f"{rate / slow:,.0f}" if slow else "–"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    whole, compiled = map(statistics.geometric_mean, zip(*ratios, strict=True))
    print(f"\nGeometric mean: {whole:.1f}× NumPyro, {compiled:.1f}× without its compile time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(suite.MODELS))
    parser.add_argument(
        "--pyro-seconds", type=float, default=60, help="the limit for Pyro's NUTS; 0 skips it"
    )
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    main(options.models, options.pyro_seconds)
