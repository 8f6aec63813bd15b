"""A linear Gaussian hierarchy, with its exact posterior and guides of known errors."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

NOISE = 2.0


def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    with pyro.plate("groups", len(y)):
        theta = pyro.sample("theta", dist.Normal(mu, 1.0))
        pyro.sample("y", dist.Normal(theta, NOISE), obs=y)


class Hierarchy:
    """Given mu, each theta is normal with mean `slope * mu + offset` and sd `given_sd`."""

    def __init__(self, groups, seed=0):
        spread = 1 + NOISE**2
        self.y = y = 3 + math.sqrt(spread) * torch.randn(
            groups, generator=torch.Generator().manual_seed(seed)
        )
        self.slope, self.offset = NOISE**2 / spread, y / spread
        self.given_sd, mu_sd = math.sqrt(self.slope), (0.01 + groups / spread) ** -0.5
        mu = mu_sd**2 * y.sum() / spread
        self.mean = {"mu": mu, "theta": self.slope * mu + self.offset}
        self.sd = {"mu": mu_sd, "theta": math.hypot(self.given_sd, self.slope * mu_sd)}
        self.mean_field_sd = {"mu": (0.01 + groups) ** -0.5, "theta": self.given_sd}
        self.mean_field_kl = math.log(mu_sd / self.mean_field_sd["mu"])
        wide, ones = y.double(), torch.ones(groups, dtype=torch.float64)
        marginal = dist.LowRankMultivariateNormal(0 * ones, 10 * ones[:, None], spread * ones)
        self.log_evidence = float(marginal.log_prob(wide))

    def exact_guide(self, shift=0.0, stretch=1.0):
        """The posterior itself, but for a `shift` in sds and a `stretch` of each theta."""

        def guide(y):
            mu = pyro.sample("mu", dist.Normal(self.mean["mu"], self.sd["mu"]))
            loc = self.slope * mu + self.offset + shift * self.sd["theta"]
            with pyro.plate("groups", len(y)):
                pyro.sample("theta", dist.Normal(loc, self.given_sd * stretch))

        return guide

    def mean_field_guide(self, shift=0.0, stretch=1.0):
        """The best of its family by the ELBO, but for the same two errors. It has parameters."""

        def normal(name, shift, stretch):
            loc = pyro.param(f"{name}.loc", self.mean[name] + shift * self.sd[name])
            start = torch.full_like(loc, self.mean_field_sd[name] * stretch).detach()
            return dist.Normal(loc, pyro.param(f"{name}.scale", start, constraint=constraints.positive))

        def guide(y):
            pyro.sample("mu", normal("mu", 0.0, 1.0))
            with pyro.plate("groups", len(y)):
                pyro.sample("theta", normal("theta", shift, stretch))

        return guide


def structured_guide(y):
    """A family that holds the posterior, as a user would write it."""
    positive, zeros = constraints.positive, torch.zeros(len(y))
    spread = pyro.param("mu.scale", torch.tensor(1.0), constraint=positive)
    mu = pyro.sample("mu", dist.Normal(pyro.param("mu.loc", torch.tensor(0.0)), spread))
    loc = pyro.param("offset", zeros.clone()) + pyro.param("slope", zeros.clone()) * mu
    with pyro.plate("groups", len(y)):
        pyro.sample("theta", dist.Normal(loc, pyro.param("scale", zeros + 1, constraint=positive)))
