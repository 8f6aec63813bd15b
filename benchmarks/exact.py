"""Hard shapes whose evidence is known. Each function returns a model and its log evidence."""

import math

import pyro
import pyro.distributions as dist
import torch

from pyro_is import Target


def regression(dim):
    generator = torch.Generator().manual_seed(dim)
    rows = 2 * dim + 20
    x = torch.randn(rows, dim, generator=generator) + torch.randn(rows, 1, generator=generator)
    y = x @ torch.randn(dim, generator=generator) + 0.5 * torch.randn(rows, generator=generator)

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(x @ beta, 0.5), obs=y)

    covariance = x.double() @ x.double().T + 0.25 * torch.eye(rows)
    return model, float(dist.MultivariateNormal(covariance.new_zeros(rows), covariance).log_prob(y.double()))


def funnel(dim):
    def model():
        v = pyro.sample("v", dist.Normal(0.0, 3.0))
        with pyro.plate("rest", dim - 1):
            pyro.sample("x", dist.Normal(0.0, (v / 2).exp()))

    return model, 0.0


def banana():
    target = Target(log_density=lambda x: -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2) ** 2, shape=2)
    return target, math.log(math.pi)


def four_modes(dim):
    corners = torch.tensor([[-12.0, -9.0], [-10.0, 14.0], [11.0, -13.0], [15.0, 10.0]]).repeat(1, dim // 2)
    components = dist.Normal(corners, torch.tensor([[1.0], [0.3], [1.5], [0.6]])).to_event(1)
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.05, 0.5, 0.15, 0.3])), components)
    return Target(log_density=mixture.log_prob, shape=dim), 0.0
