"""`evidence` from NumPyro's NUTS draws, against exact values: errors and coverage over seeds.

python -m benchmarks.evidence [seeds] [problem ...]

The regressions have a normal-inverse-gamma prior, and the counts a gamma prior for each rate. The hierarchy's
evidence is a quadrature over its spread. Each run has four chains of 500 warm-up and 1,000 kept draws.
"""

import sys
import time
import warnings
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions
import pyro
import pyro.distributions
import torch
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import pyro_is


def regression(dim):
    generator = np.random.default_rng(dim)
    x = generator.normal(size=(2 * dim + 20, dim - 1)) + generator.normal(size=(2 * dim + 20, 1)) / 2
    y = x @ generator.normal(size=dim - 1) + generator.normal(size=len(x))

    def model(ppl, dist, array):
        scale = ppl.sample("variance", dist.InverseGamma(3.0, 2.0)) ** 0.5
        beta = ppl.sample("beta", dist.Normal(0.0, scale).expand([dim - 1]).to_event(1))
        with ppl.plate("rows", len(x)):
            ppl.sample("y", dist.Normal(array(x) @ beta, scale), obs=array(y))

    return model, stats.multivariate_t(shape=2 / 3 * (np.eye(len(x)) + x @ x.T), df=6).logpdf(y)


def counts(dim):
    y = stats.nbinom(2, 1 / 3).rvs(dim, random_state=dim).astype(float)

    def model(ppl, dist, array):
        with ppl.plate("rows", dim):
            ppl.sample("y", dist.Poisson(ppl.sample("rate", dist.Gamma(2.0, 0.5))), obs=array(y))

    return model, stats.nbinom(2, 1 / 3).logpmf(y).sum()


def hierarchy(centred):
    generator, group = np.random.default_rng(0), np.arange(90) % 30
    y = 1 + generator.normal(size=30)[group] + generator.normal(size=90)

    def model(ppl, dist, array):
        mean, spread = (
            ppl.sample("mean", dist.Normal(0.0, 2.0)),
            ppl.sample("spread", dist.LogNormal(0.0, 1.0)),
        )
        with ppl.plate("groups", 30):
            effect = ppl.sample("effect", dist.Normal(mean, spread) if centred else dist.Normal(0.0, 1.0))
        effect = effect if centred else mean + spread * effect
        with ppl.plate("rows", 90):
            ppl.sample("y", dist.Normal(effect[array(group)], 1.0), obs=array(y))

    grid = np.linspace(-6, 6, 601)
    each = [
        stats.multivariate_normal(cov=4 + np.exp(2 * s) * (group[:, None] == group) + np.eye(90)).logpdf(y)
        for s in grid
    ]
    return model, special.logsumexp(each + special.log_softmax(-(grid**2) / 2))


PROBLEMS = {
    **{f"regression_{dim}": partial(regression, dim) for dim in (5, 50, 200)},
    "counts_200": partial(counts, 200),
    "hierarchy_centred": partial(hierarchy, True),
    "hierarchy_noncentred": partial(hierarchy, False),
}


def nuts(model, key):
    mcmc = MCMC(
        NUTS(partial(model, numpyro, numpyro.distributions, jax.numpy.asarray)),
        num_warmup=500,
        num_samples=1000,
        progress_bar=False,
    )
    mcmc.run(key)
    return mcmc.get_samples()


def main(seeds, problems):
    numpyro.enable_x64()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    print(
        "| Problem | Reliable | Median MCSE | Within 3 MCSE | 95% coverage | Largest error / MCSE | Seconds |"
    )
    for name in problems:
        model, exact = PROBLEMS[name]()
        run, rows = jax.jit(partial(jax.lax.map, partial(nuts, model))), []
        for seed in range(seeds):
            draws, start = (
                jax.block_until_ready(run(jax.random.split(jax.random.key(seed), 4))),
                time.process_time(),
            )
            found = pyro_is.evidence(draws, model, pyro, pyro.distributions, torch.from_numpy, seed=seed)
            lower, upper = found.interval()
            if found.reliable:
                rows.append(
                    (
                        found.mcse,
                        abs(float(found) - exact) / found.mcse,
                        lower < exact < upper,
                        time.process_time() - start,
                    )
                )
            else:
                print(f"  seed {seed}: {found}", file=sys.stderr)
        mcse, errors, covered, seconds = np.array(rows, dtype=float).T
        print(
            f"| {name} | {len(rows)} of {seeds} | {np.median(mcse):.4f} | {(errors < 3).sum()} | "
            f"{covered.mean():.0%} | {errors.max():.1f} | {np.median(seconds):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or PROBLEMS)
