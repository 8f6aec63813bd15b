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


def over_log_scale(covariance_of, y):
    """log Z and the mean of log(scale), for y ~ N(0, covariance_of(scale)) and scale ~ LogNormal(0, 1)."""
    grid, y = torch.linspace(-6, 4, 400, dtype=torch.float64), y.double()
    heights = dist.Normal(0.0, 1.0).log_prob(grid) + torch.stack(
        [
            dist.MultivariateNormal(torch.zeros_like(y), covariance_of(scale).double()).log_prob(y)
            for scale in grid.exp()
        ]
    )
    return float(heights.logsumexp(0) + (grid[1] - grid[0]).log()), float(heights.softmax(0) @ grid)


def crossed(rows, columns, spread=0.5):
    """Two crossed groupings with one scale: the model, its log evidence, and the mean of log(scale)."""
    generator = torch.Generator().manual_seed(rows)
    row, column = (torch.randint(size, (5 * rows,), generator=generator) for size in (rows, columns))
    effects = spread * torch.randn(rows + columns, generator=generator)
    y = effects[row] + effects[rows + column] + torch.randn(len(row), generator=generator)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        a = pyro.sample("a", dist.Normal(0.0, scale).expand([rows]).to_event(1))
        b = pyro.sample("b", dist.Normal(0.0, scale).expand([columns]).to_event(1))
        pyro.sample("y", dist.Normal(a[row] + b[column], 1.0).to_event(1), obs=y)

    shared = (row[:, None] == row).double() + (column[:, None] == column)
    return model, *over_log_scale(lambda scale: scale**2 * shared + torch.eye(len(y)), y)


def counted_walk(steps):
    """Counts whose log rate is a random walk: the model, its log evidence, and the mean of log(scale)."""
    generator = torch.Generator().manual_seed(steps)
    y = torch.poisson((1 + 0.15 * torch.randn(steps, generator=generator).cumsum(0)).exp(), generator)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("time", steps):
            level = 1 + scale * pyro.sample("step", dist.Normal(0.0, 1.0)).cumsum(0)
            pyro.sample("y", dist.Poisson(level.exp()), obs=y)

    # A filter on a grid of levels, for each scale on a grid.
    levels, grid = (torch.arange(*ends, dtype=torch.float64) for ends in ((-5, 6, 0.02), (-3.6, 0, 0.1)))
    heights, likelihoods = (
        dist.Normal(0.0, 1.0).log_prob(grid),
        dist.Poisson(levels.exp()).log_prob(y[:, None]).exp(),
    )
    for index, scale in enumerate(grid.exp()):
        moves = 0.02 * dist.Normal(levels[:, None], scale).log_prob(levels).exp()
        masses = ((levels - 1).abs() < 0.01).double()
        for row in likelihoods:
            masses = masses @ moves * row
            heights[index] += masses.sum().log()
            masses /= masses.sum()
    return model, float(heights.logsumexp(0)) + math.log(0.1), float(heights.softmax(0) @ grid)


def dense_skewed(dim):
    """Skewed coordinates about one location, tied by a dense matrix. log Z and the mean of `v` are 0."""
    mixing = torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(dim))).Q

    def model():
        v = pyro.sample("v", dist.Normal(0.0, 0.5))
        x = pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1).mask(False))
        pyro.factor("skewed", dist.Gumbel(v, 1.0).log_prob(mixing @ x).sum())

    return model, 0.0
