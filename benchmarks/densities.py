"""Steady-state evaluations of the log density, beside JAX's `jit(vmap)` of the NumPyro model."""

import statistics
import time

import torch

from benchmarks import suite
from pyro_is import Target
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace

JAX_BATCHES = (256, 4096, 32_768)


def microseconds(call, size):
    """For each draw, in the best of several stretches of 0.1 s."""
    call()
    best = float("inf")
    for _ in range(5):
        start, count = time.perf_counter(), 0
        while (spent := time.perf_counter() - start) < 0.1:
            call()
            count += 1
        best = min(best, spent / count)
    return 1e6 * best / size


def ours(problem, compile):
    density = FlatDensity.of(LatentSpace(Target(problem.model), problem.args, {}), compile)
    density.log_prob(torch.zeros(8, density.dim))
    points = 0.3 * torch.randn(density.chunk_size, density.dim)
    density.expect(len(points))
    assert density.notice is None, density.notice
    return microseconds(lambda: density.raw_log_prob(points), len(points))


def theirs(name, problem):
    """At the best of several batch sizes."""
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    from benchmarks import numpyro_suite

    model = initialize_model(jax.random.PRNGKey(0), numpyro_suite.load(name, *problem.args))
    point, unravel = ravel_pytree(model.param_info.z)
    function = jax.jit(jax.vmap(lambda x: model.potential_fn(unravel(x))))
    batches = [0.3 * jax.random.normal(jax.random.PRNGKey(0), (size, len(point))) for size in JAX_BATCHES]
    return min(microseconds(lambda x=x: function(x).block_until_ready(), len(x)) for x in batches)


def main(names):
    """Steady-state evaluations of the log density, beside JAX."""
    print("| Model | Tape, µs | Compiled, µs | JAX, µs | Compiled / JAX |\n|---|--:|--:|--:|--:|")
    ratios = []
    for name in [name for name in names if name in suite.MODELS]:
        problem = suite.load(name)
        traced, compiled, jax = ours(problem, False), ours(problem, True), theirs(name, problem)
        ratios.append((traced / jax, compiled / jax))
        print(f"| {name} | {traced:.3g} | {compiled:.3g} | {jax:.3g} | {compiled / jax:.2f} |", flush=True)
    traced, compiled = map(statistics.geometric_mean, zip(*ratios, strict=True))
    print(f"\nGeometric mean of our time over JAX's: {compiled:.2f} compiled, {traced:.2f} from the tape")
