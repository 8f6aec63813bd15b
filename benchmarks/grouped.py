"""Simulated hierarchies and series of any size, with the evidence of the hierarchies by quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch

ROWS = 6  # of each group
SITES = ("mean", "slope", "scale", "effect")


class Hierarchy(NamedTuple):
    """A regression on `x` with an intercept for each group; `family` is "logistic" or "poisson"."""

    family: str
    x: torch.Tensor
    y: torch.Tensor

    @staticmethod
    def simulated(family, groups, seed=0):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(groups, ROWS)).astype(np.float32)
        linear = 0.3 + 0.8 * rng.normal(size=(groups, 1)) + 0.5 * x
        y = (
            rng.random(x.shape) < 1 / (1 + np.exp(-linear))
            if family == "logistic"
            else rng.poisson(np.exp(linear))
        )
        return Hierarchy(family, *(torch.tensor(a, dtype=torch.get_default_dtype()) for a in (x, y)))

    def model(self):
        mean, slope = pyro.sample("mean", dist.Normal(0.0, 2.0)), pyro.sample("slope", dist.Normal(0.0, 2.0))
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(self.x)):
            effect = pyro.sample("effect", dist.Normal(mean, scale))
        group = torch.arange(len(self.x)).repeat_interleave(ROWS)
        linear = effect[group] + slope * self.x.flatten()
        with pyro.plate("rows", len(group)):
            outcome = (
                dist.Bernoulli(logits=linear) if self.family == "logistic" else dist.Poisson(linear.exp())
            )
            pyro.sample("y", outcome, obs=self.y.flatten())

    def log_marginal(self, mean, slope, log_scale):
        """Of the globals, with each effect integrated out by the trapezoid rule."""
        x, y, scale = self.x.double(), self.y.double(), log_scale.exp()
        step = 0.4 if self.family == "logistic" else min(0.3, 1 / math.sqrt(y.sum(1).max()))
        z = torch.arange(-7, 7, step, dtype=torch.float64)
        effect = mean + scale * z
        if self.family == "logistic":
            normaliser = torch.nn.functional.softplus(effect[:, None, None] + slope * x).sum(2)
        else:
            normaliser = effect.exp()[:, None] * (slope * x).exp().sum(1) + (y + 1).lgamma().sum(1)
        terms = effect[:, None] * y.sum(1) + slope * (x * y).sum(1) - normaliser - z[:, None] ** 2 / 2
        groups = terms.logsumexp(0) + math.log(step / math.sqrt(2 * math.pi))
        prior = -(mean**2 + slope**2) / 8 - scale**2 / 2 + log_scale - math.log(2 * (2 * math.pi) ** 1.5)
        return groups.sum() + prior

    def truth(self):
        """The log evidence and the mean of the scale, by the trapezoid rule on a grid about the mode."""
        centre = torch.tensor([0.3, 0.5, math.log(0.8)], dtype=torch.float64)
        for _ in range(4):
            slope = torch.autograd.functional.jacobian(lambda point: self.log_marginal(*point), centre)
            covariance = -torch.autograd.functional.hessian(
                lambda point: self.log_marginal(*point), centre
            ).inverse()
            centre = centre + covariance @ slope
        reach, step = (8.0, 0.8) if len(self.x) < 500 else (5.0, 1.25)
        axis = torch.arange(-reach, reach + 0.01, step, dtype=torch.float64)
        grid, factor = torch.cartesian_prod(axis, axis, axis), torch.linalg.cholesky(covariance)
        points = centre + grid[grid.norm(dim=1) < reach + 0.1] @ factor.T
        heights = torch.stack([self.log_marginal(*point) for point in points])
        log_evidence = heights.logsumexp(0) + factor.logdet() + 3 * math.log(step)
        return float(log_evidence), float(heights.softmax(0) @ points[:, 2].exp())


def volatility(steps, centred, seed=0) -> Callable:
    """Returns whose log volatility is a random walk, written as its levels or with `cumsum`."""
    rng = np.random.default_rng(seed)
    y = torch.tensor(np.exp(0.08 * rng.normal(size=steps).cumsum()) * rng.normal(size=steps))
    y = y.to(torch.get_default_dtype())

    def model():
        start, step = pyro.sample("start", dist.Normal(0.0, 2.0)), pyro.sample("step", dist.Exponential(10.0))
        if centred:
            h = pyro.sample("h", dist.ImproperUniform(dist.constraints.real_vector, (), (steps,)))
            pyro.factor("walk", dist.Normal(torch.cat([start[None], h[:-1]]), step).log_prob(h).sum())
        else:
            z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([steps]).to_event(1))
            h = pyro.deterministic("h", start + step * z.cumsum(0))
        with pyro.plate("days", steps):
            pyro.sample("y", dist.Normal(0.0, h.exp()), obs=y)

    return model
