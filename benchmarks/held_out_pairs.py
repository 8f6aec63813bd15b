"""Targets and proposals with exact answers, on which no threshold may be set. Soundness is as in `pairs`.

Most draw their parameters from the seed. A pair that has led to a change of the verdict moves to `pairs`.
"""

import math
import random

import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

import pyro_is
from benchmarks.pairs import SINGLE, Pair, both, first, metropolis, plain


def varied(build, sound, dtype=torch.float64):
    """`build(between)` gives a normalised target, a proposal, the quantity and its mean."""

    def run(seed):
        rng = random.Random(seed)
        target, proposal, f, mean = build(rng.uniform)
        return plain(lambda: (target, proposal), mean, sound, size=rng.choice([2000, 5000, 12_000]), f=f).run(
            seed
        )

    return Pair(run, sound, dtype)


def gumbel(between):
    scale = between(0.1, 10)
    return dist.Gumbel(0.0, scale), dist.Logistic(0.0, between(1.2, 2) * scale), first, 0.5772156649 * scale


def beta(between):
    a, b = between(2, 30), between(2, 30)
    return dist.Beta(a, b), dist.Beta(a / 2, b / 2), first, a / (a + b)


def weibull(between):
    shape = between(1.2, 4)
    return dist.Weibull(1.0, shape), dist.HalfCauchy(between(0.5, 2)), first, math.gamma(1 + 1 / shape)


def counts(between):
    rate = between(2, 40)
    return dist.Poisson(rate), dist.NegativeBinomial(4.0, logits=math.log(rate / 4)), first, rate


def correlated(between):
    size, correlation = int(between(3, 8)), between(0.1, 0.5)
    target = dist.MultivariateNormal(torch.zeros(size), correlation + (1 - correlation) * torch.eye(size))
    proposal = dist.MultivariateStudentT(6.0, torch.zeros(size), torch.eye(size))
    return target, proposal, lambda draw: draw["x"][0] * draw["x"][1], correlation


def likely_event(between):
    edge = between(1.5, 3.5)
    proposal = dist.StudentT(3.0, 0.5, 1.5)
    return dist.Logistic(0.0, 0.6), proposal, lambda draw: first(draw) < edge, special.expit(edge / 0.6)


def narrow_laplace(between):
    """The weights' k is from 0.3 to 0.8."""
    return dist.Laplace(0.0, 1.0), dist.Laplace(0.0, between(0.2, 0.7)), lambda draw: first(draw).abs(), 1.0


def narrow_gamma(between):
    shape = between(1, 6)
    return dist.Gamma(shape, 1.0), dist.Gamma(shape, between(1.5, 4)), first, shape


def log_normal(between):
    scale = between(0.4, 1)
    return dist.LogNormal(0.0, scale), dist.Exponential(between(0.7, 1.5)), first, math.exp(scale**2 / 2)


def logistic(between):
    return dist.Logistic(0.0, 1.0), dist.Normal(between(-1, 1), between(1.2, 2.2)), first, 0.0


def many_shifts(between):
    size = int(between(5, 60))
    proposal = dist.Normal(torch.full((size,), between(1.3, 2.8) / math.sqrt(size)), 1.0)
    return dist.Normal(torch.zeros(size), 1.0), proposal, first, 0.0


def poisson_rates(seed):
    """`AdaptiveSampler` on 2 to 30 conjugate rates."""
    torch.manual_seed(seed)
    y = dist.Poisson(4.0).sample((2 + seed % 29,))

    def model():
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Gamma(2.0, 0.5))), obs=y)

    result = pyro_is.AdaptiveSampler(model, seed=seed, progress=False).run()
    return both(result, (2 + float(y[0])) / 1.5, log_z=stats.nbinom.logpmf(y, 2, 1 / 3).sum())


HELD_OUT = {
    "Gumbel from logistic": varied(gumbel, True),
    "beta from a flatter beta, float32": varied(beta, True, SINGLE),
    "Weibull from half-Cauchy": varied(weibull, True),
    "Poisson from negative binomial": varied(counts, True),
    "correlated normal from Student-t, float32": varied(correlated, True, SINGLE),
    "probability near 1": varied(likely_event, True),
    "Laplace, too narrow": varied(narrow_laplace, False),
    "gamma, too narrow, float32": varied(narrow_gamma, False, SINGLE),
    "log-normal from exponential": varied(log_normal, False),
    "logistic from normal": varied(logistic, False),
    "normal, shifted in 5 to 60 dimensions": varied(many_shifts, False),
    "Metropolis, Gumbel": metropolis(dist.Gumbel(0.0, 1.0), 2.8, torch.clone, 0.5772156649, True),
    "Metropolis, probability near 1": metropolis(
        dist.Laplace(0.0, 1.0), 2.8, lambda x: x < 3, 1 - math.exp(-3) / 2, True
    ),
    "Metropolis, quantity with k = 0.55": metropolis(
        dist.Logistic(0.0, 1.0), 4.0, lambda x: (0.55 * x).exp(), special.beta(1.55, 0.45), False
    ),
    "adaptive, Poisson rates": Pair(poisson_rates, True, seed_share=0.25),
}
