"""Runs of other packages' NUTS. Each gives the smallest ESS of a posterior mean for each second."""

import multiprocessing
import os
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import grouped, hard, structured, suite
from benchmarks.timing import set_up, timed

WARMUP, KEPT = 1000, 2000


class Rates(NamedTuple):
    """Over the whole call, and without the time spent tracing and compiling."""

    whole: float
    compiled: float
    divergences: int = 0


def least_ess(samples, sites):
    from numpyro.diagnostics import effective_sample_size

    return min(float(np.min(effective_sample_size(np.asarray(samples[site])[None]))) for site in sites)


def _numpyro_model(name):
    """With the sites that are judged. A pair of a family and a number of groups names a hierarchy."""
    from benchmarks import hard_numpyro, numpyro_suite, structured_numpyro

    if name in suite.MODELS:
        problem = suite.load(name)
        return numpyro_suite.load(name, *problem.args), problem.reference
    if name in structured.MODELS:
        return partial(*structured_numpyro.load(name)), structured.load(name).reference
    if name in hard.MODELS:
        return partial(*hard_numpyro.load(name)), hard.load(name).reference
    return partial(structured_numpyro.hierarchy, grouped.Hierarchy.simulated(*name)), grouped.SITES


def numpyro_rates(name, seed=0, **options):
    import jax
    import numpyro.infer

    (model, sites), spans = _numpyro_model(name), []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end)) if "/compile/" in event else None
    )
    kernel = numpyro.infer.NUTS(model, **options)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=KEPT, progress_bar=False)
    samples, seconds = timed(
        lambda: mcmc.run(jax.random.PRNGKey(seed)) or jax.block_until_ready(mcmc.get_samples())
    )
    compiling = reached = 0
    for start, end in sorted(spans):  # they nest
        compiling, reached = compiling + max(0, end - max(start, reached)), max(reached, end)
    size = least_ess(samples, sites)
    return Rates(
        size / seconds, size / (seconds - compiling), int(mcmc.get_extra_fields()["diverging"].sum())
    )


def nutpie_rates(name):
    """One chain, with nutpie's own warm-up. The better of its diagonal and low-rank mass matrices."""
    import nutpie

    from benchmarks import pymc_models

    problem = (suite if name in suite.MODELS else structured).load(name)
    compiled, compiling = timed(lambda: nutpie.compile_pymc_model(pymc_models.load(name, *problem.args)))
    found = []
    sample = partial(nutpie.sample, compiled, draws=KEPT, chains=1, seed=1, progress_bar=False)
    for low_rank in (False, True):
        trace, seconds = timed(partial(sample, low_rank_modified_mass_matrix=low_rank))
        size = least_ess({site: trace.posterior[site][0] for site in problem.reference}, problem.reference)
        found.append((size / (compiling + seconds), size / seconds))
    return Rates(*np.max(found, axis=0))


def _on_one_core():
    """XLA has no switch that keeps all of its work to one thread."""
    set_up()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


class Process:
    """A peer in a process of its own, so that a call can be given up. Its first imports are not timed."""

    def __init__(self, rates, first="eight_schools_centered"):
        self.rates, self.first, self.pool = rates, first, None

    def __call__(self, *args, limit=None, **options):
        """None if it takes over `limit` seconds."""
        if self.pool is None:
            self.pool = multiprocessing.get_context("spawn").Pool(1, _on_one_core)
            self.pool.apply(self.rates, (self.first,))
        try:
            return self.pool.apply_async(self.rates, args, options).get(limit)
        except multiprocessing.TimeoutError:
            return self.close()

    def close(self):
        if self.pool:
            self.pool.terminate()
        self.pool = None
