"""The eight-schools posterior (Rubin, 1981), from the model alone."""

import pyro
import pyro.distributions as dist
import torch

import pyro_is


def model(effects, errors):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(effects)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("y", dist.Normal(theta, errors), obs=effects)


effects = torch.tensor([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
errors = torch.tensor([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])

posterior = pyro_is.AdaptiveSampler(model, target_ess=10_000, seed=0).run(effects, errors)
print(posterior)
print("\nP(school 0 beats school 2) =", posterior.expectation(lambda d: d["theta"][0] > d["theta"][2]))
