"""Densities with known answers, and problems for the engine's parts."""

import math
from typing import NamedTuple

import torch
from scipy import stats

from pyro_is import Target
from pyro_is.adaptation.problem import Problem, Request
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.proposal import Proposal
from pyro_is.runs.budget import Budget


class LogGamma(NamedTuple):
    """The logs of independent Gamma(3, 1) variables, without the constant."""

    dim: int

    @property
    def log_evidence(self):
        return self.dim * math.lgamma(3)

    def cdf(self, x):
        return stats.loggamma.cdf(x, 3)

    def sample(self, size):
        return torch.distributions.Gamma(3.0, 1.0).sample((size, self.dim)).log()

    def log_prob(self, points):
        return (3 * points - points.exp()).sum(1)

    def with_gradient(self, points):
        return self.log_prob(points), 3 - points.exp()


class Normal(NamedTuple):
    loc: float
    scale: float
    dim: int = 1

    def sample(self, size):
        return self.loc + self.scale * torch.randn(size, self.dim)

    def log_prob(self, points):
        return torch.distributions.Normal(self.loc, self.scale).log_prob(points).sum(1)

    def with_gradient(self, points):
        return self.log_prob(points), (self.loc - points) / self.scale**2


def problem_of(model, method="auto"):
    """With a budget that never ends."""
    budget, space = Budget(math.inf), LatentSpace(Target(model), (), {})
    return Problem.of(space, Proposal(), Request(500, method), budget.densities), budget
