"""Targets and proposals with exact answers, on which the verdict's constants are set.

A proposal is sound if the weights, and their products with the quantity, have a Pareto k under 0.4 and the
ESS is in the hundreds. A name's k is the true shape of the weights' tail.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch

import pyro_is
from benchmarks import exact, grouped, rare_events
from pyro_is.results.chains import chain_samples


class Pair(NamedTuple):
    """`run(seed)` gives estimates with their exact values. Slow pairs get a share of the seeds."""

    run: Callable
    sound: bool
    dtype: torch.dtype = torch.float64
    seed_share: float = 1.0


def first(draw):
    return draw["x"].flatten()[0]


def both(result, mean, f=first, log_z=0.0):
    return [(result.log_evidence, log_z), (result.expectation(f), mean)]


def plain(build, mean, sound, dtype=torch.float64, size=10_000, f=first, **options):
    """`build()` gives a normalised target and a proposal."""

    def run(seed):
        return both(
            pyro_is.ImportanceSampler(*build(), size, seed=seed, progress=False, **options).run(), mean, f
        )

    return Pair(run, sound, dtype)


def normals(dim, loc, scale):
    return lambda: (dist.Normal(torch.zeros(dim), 1.0), dist.Normal(torch.full((dim,), loc), scale))


def exponentials(k):
    return lambda: (dist.Exponential(1.0), dist.Exponential(1 / (1 - k)))


def two_modes():
    return dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.3, 0.7])), dist.Normal(torch.tensor([-5.0, 5.0]), 1.0)
    )


def coin():
    pyro.sample("heads", dist.Binomial(20, pyro.sample("x", dist.Beta(1.0, 1.0))), obs=torch.tensor(15.0))


def prior_as_proposal(seed):
    return both(pyro_is.ImportanceSampler(coin, seed=seed).run(), 16 / 22, log_z=-math.log(21))


def streamed(seed):
    result = pyro_is.ImportanceSampler(*normals(1, 0.5, 1.5)(), seed=seed, stream={"f": first}).run()
    return both(result, 0.0, "f")


def multiple(**options):
    def run(seed):
        guides = [dist.Normal(-5.0, 1.5), dist.StudentT(5.0, 5.0, 1.0)]
        return both(pyro_is.MultipleImportanceSampler(two_modes(), guides, seed=seed, **options).run(), 2.0)

    return Pair(run, True)


def adaptive(build, f, mean, share, sampler=pyro_is.AdaptiveSampler, dtype=torch.float64):
    def run(seed):
        model, log_z = build()
        return both(sampler(model, seed=seed, progress=False).run(), mean, f, log_z)

    return Pair(run, True, dtype, share)


def large(build, f):
    """`build()` gives a model, its log evidence, and the mean of `f`. It is built once in each process."""
    build = cache(build)

    def run(seed):
        model, log_z, mean = build()
        return both(pyro_is.AdaptiveSampler(model, seed=seed, progress=False).run(), mean, f, log_z)

    return Pair(run, True, seed_share=0.5)


def hierarchy():
    problem = grouped.Hierarchy.simulated("logistic", 100)
    return problem.model, *problem.truth()


def log_scale(draw):
    return draw["scale"].log()


def rare(name, share):
    model, score, threshold, truth = rare_events.PROBLEMS[name]
    return Pair(
        lambda seed: [
            (pyro_is.RareEventSampler(model, score, threshold, seed=seed, progress=False).run(), truth)
        ],
        True,
        torch.float32,
        share,
    )


def reweighted(seed):
    start = pyro_is.ImportanceSampler(*normals(3, 0.0, 1.2)(), 4000, seed=seed).run()
    return both(pyro_is.reweight(start, dist.StudentT(30.0, torch.full((3,), 6.0), 0.5)), 6.0)


def metropolis(target, step, f, mean, sound):
    """Eight random-walk chains from exact starts."""

    def run(seed):
        torch.manual_seed(seed)
        states = [target.sample((8,))]
        for move, bar in zip(step * torch.randn(800, 8), torch.rand(800, 8).log(), strict=True):
            here, there = target.log_prob(torch.stack([states[-1], states[-1] + move]))
            states.append(states[-1] + move * (bar < there - here))
        result = chain_samples({"x": torch.stack(states[1:], 1).flatten()}, 8, pyro_is.Provenance())
        return [(result.expectation(f(result.samples["x"])), mean)]

    return Pair(run, sound, seed_share=0.5)


SINGLE = torch.float32
TUNING = {
    "normal, wider": plain(normals(1, 0.0, 1.5), 0.0, True),
    "normal, wider, 300 draws": plain(normals(1, 0.3, 1.5), 0.0, True, size=300),
    "normal, shifted by 1, float32": plain(normals(1, 1.0, 1.2), 0.0, True, SINGLE),
    "normal, 20 times too wide": plain(normals(1, 0.0, 20.0), 0.0, True),
    "normal, 10 dimensions": plain(normals(10, 0.1, 1.2), 0.0, True),
    "normal, 50 dimensions, float32": plain(normals(50, 0.05, 1.08), 0.0, True, SINGLE),
    "normal, 200 dimensions": plain(normals(200, 0.0, 1.03), 0.0, True, size=5000),
    "Student-t from Cauchy": plain(lambda: (dist.StudentT(5.0), dist.Cauchy(0.0, 1.0)), 0.0, True),
    "gamma from exponential, float32": plain(
        lambda: (dist.Gamma(3.0, 1.0), dist.Exponential(0.3)), 3.0, True, SINGLE
    ),
    "Dirichlet from uniform": plain(
        lambda: (dist.Dirichlet(torch.tensor([4.0, 2.0, 2.0])), dist.Dirichlet(torch.ones(3))), 0.5, True
    ),
    "Poisson from geometric": plain(lambda: (dist.Poisson(5.0), dist.Geometric(0.15)), 5.0, True),
    "two modes from Student-t": plain(lambda: (two_modes(), dist.StudentT(3.0, 0.0, 5.0)), 2.0, True),
    "tail probability": plain(normals(1, 1.0, 1.5), 0.0227501319, True, f=lambda draw: first(draw) > 2),
    "coin from its prior, float32": Pair(prior_as_proposal, True, SINGLE),
    "exponential, k = 0.2": plain(exponentials(0.2), 1.0, True),
    "normal, k = 0.36": plain(normals(1, 0.0, 0.8), 0.0, False),
    "exponential, k = 0.4": plain(exponentials(0.4), 1.0, False),
    "normal, k = 0.51": plain(normals(1, 0.0, 0.7), 0.0, False),
    "exponential, k = 0.5": plain(exponentials(0.5), 1.0, False),
    "exponential, k = 0.6": plain(exponentials(0.6), 1.0, False),
    "normal, k = 0.64, float32": plain(normals(1, 0.0, 0.6), 0.0, False, SINGLE),
    "exponential, k = 0.7": plain(exponentials(0.7), 1.0, False),
    "exponential, k = 0.6, 1,000 draws": plain(exponentials(0.6), 1.0, False, size=1000),
    "exponential, k = 0.9": plain(exponentials(0.9), 1.0, False),
    "normal, shifted by 2": plain(normals(1, 2.0, 1.0), 0.0, False),
    "normal, shifted by 3": plain(normals(1, 3.0, 1.0), 0.0, False),
    "normal, 20 dimensions, too narrow": plain(normals(20, 0.0, 0.85), 0.0, False),
    "normal, 100 dimensions, too wide": plain(normals(100, 0.0, 1.3), 0.0, False, size=5000),
    "Cauchy from normal": plain(
        lambda: (dist.Cauchy(0.0, 1.0), dist.Normal(0.0, 1.0)),
        2**0.5,
        False,
        f=lambda draw: first(draw).abs().sqrt(),
    ),
    "Student-t from normal": plain(lambda: (dist.StudentT(5.0), dist.Normal(0.0, 1.3)), 0.0, False),
    "Sobol": plain(normals(3, 0.2, 1.3), 0.0, True, size=4096, quasi=True),
    "streamed": Pair(streamed, True),
    "multiple, balance": multiple(),
    "multiple, power": multiple(heuristic="power"),
    "reweighted with moment matching": Pair(reweighted, True, seed_share=0.25),
    "adaptive, funnel": adaptive(lambda: exact.funnel(10), "v", 0.0, 0.25, dtype=SINGLE),
    "adaptive, banana": adaptive(exact.banana, lambda draw: draw["x"][1], 1.0, 0.25),
    "adaptive, four modes": adaptive(lambda: exact.four_modes(2), first, 0.55, 0.25),
    "annealed, gamma": adaptive(
        lambda: (dist.Gamma(torch.full((6,), 0.7), 1.0), 0.0), first, 0.7, 0.15, pyro_is.AnnealedSampler
    ),
    "nested, 100 groups": large(hierarchy, "scale"),
    "banded, 100 steps": large(lambda: exact.counted_walk(100), log_scale),
    "chains, 50 dimensions": large(lambda: (*exact.dense_skewed(50), 0.0), "v"),
    "Metropolis, quantity with k = 0.6": metropolis(
        dist.Laplace(0.0, 1.0), 2.8, lambda x: (0.6 * x).exp(), 1 / (1 - 0.36), False
    ),
    "rare event": rare("normal_1", 0.25),
}
