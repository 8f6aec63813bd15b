"""A model with a known posterior, and the comparison of an estimate with the truth."""

import math

import pyro
import pyro.distributions as dist
import torch

ONE = torch.tensor(1.0)


def log_normal(x, variance):
    return -0.5 * (math.log(2 * math.pi * variance) + x**2 / variance)


BASE_LOG_Z = log_normal(1, 2)


def base_model():
    """The posterior of z is N(1/2, 1/2)."""
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(z, 1.0), obs=ONE)
    return z


def base_guide():
    return pyro.sample("z", dist.Normal(0.4, 1.0))


def assert_estimates(estimate, truth, max_mcse):
    """Reliable, within four standard errors, and those are small."""
    assert estimate.reliable, estimate
    assert (estimate.mcse < max_mcse).all(), estimate
    assert ((estimate.value - torch.as_tensor(truth)).abs() <= 4 * estimate.mcse).all(), (estimate, truth)


def autoregression(chains, length, dim, correlation):
    """Standard normal chains `(chains, length, dim)`, whose ESS for each draw is (1 - ρ) / (1 + ρ)."""
    draws = torch.randn(chains, length, dim, dtype=torch.float64)
    for step in range(1, length):
        draws[:, step] = correlation * draws[:, step - 1] + math.sqrt(1 - correlation**2) * draws[:, step]
    return draws
