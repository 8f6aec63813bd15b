"""A regression with known noise, and its exact posterior."""

import pyro
import pyro.distributions as dist
import torch


def data(rows=30, outlier=0.0):
    generator = torch.Generator().manual_seed(1)
    x = torch.cat([torch.ones(rows, 1), torch.randn(rows, 2, generator=generator)], 1)
    y = x @ torch.tensor([1.0, -2.0, 0.5]) + torch.randn(rows, generator=generator)
    if outlier:
        x[0, 1], y[0] = 6.0, outlier
    return x, y


def model(x, y=None, loc=0.0, scale=3.0):
    beta = pyro.sample("beta", dist.Normal(torch.full(x.shape[1:], loc), scale).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)


def posterior(x, y, loc=0.0, scale=3.0, power=1.0):
    precision = power * x.T @ x + torch.eye(x.shape[1]) / scale**2
    mean = torch.linalg.solve(precision, power * x.T @ y + loc / scale**2)
    return dist.MultivariateNormal(mean, precision_matrix=precision)


def log_evidence(x, y, loc=0.0, scale=3.0):
    return dist.MultivariateNormal(loc * x.sum(1), scale**2 * x @ x.T + torch.eye(len(x))).log_prob(y)


def refits(x, y):
    rest = ~torch.eye(len(x), dtype=torch.bool)
    return torch.stack([log_evidence(x, y) - log_evidence(x[kept], y[kept]) for kept in rest])
