"""Random models with mass that a search can miss, each with its exact evidence, a mean and a variance.

`problem(seed)` takes the kinds in turn, and draws the sizes, the scales and the data from the seed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch


class Problem(NamedTuple):
    """`quantity` is a function of one draw, with that posterior mean and variance."""

    model: Callable
    quantity: Callable
    log_evidence: float
    mean: float
    variance: float


def solved(model, quantity, log_masses, values):
    """From the log masses of the cells of a grid, and the quantity in each."""
    shares, values = log_masses.flatten().softmax(0), values.expand_as(log_masses).flatten()
    mean = shares @ values
    return Problem(
        model,
        quantity,
        float(log_masses.flatten().logsumexp(0)),
        float(mean),
        float(shares @ (values - mean) ** 2),
    )


def midpoints(low, high, size):
    return low + (high - low) * (torch.arange(size) + 0.5) / size


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def linear_evidence(design, y, prior, noise):
    """log N(y; 0, prior² Xᵀ X + noise² I), for designs X `(..., columns, rows)`."""
    precision = design @ design.mT * (prior / noise) ** 2 + torch.eye(design.shape[-2])
    shift = design @ y * prior / noise**2
    fit = (shift * torch.linalg.solve(precision, shift)).sum(-1)
    return (fit - y @ y / noise**2 - precision.logdet() - len(y) * math.log(2 * math.pi * noise**2)) / 2


def periodic(rng):
    """A sinusoid of unknown frequency, at times that may fall near whole days and so have aliases."""
    size, span, noise = int(rng.integers(25, 90)), log_uniform(rng, 10, 600), log_uniform(rng, 0.01, 100)
    times, highest = span * rng.random(size), log_uniform(rng, 0.5, 4)
    times = torch.tensor(np.floor(times) + 0.1 * rng.normal(size=size) if rng.random() < 0.5 else times)
    signal = (2 * math.pi * highest * rng.uniform(0.1, 0.9) * times + rng.uniform(0, 6)).sin()
    y = noise * (rng.uniform(1.2, 3) * signal + torch.tensor(rng.normal(size=size)))

    def model():
        angles = 2 * math.pi * pyro.sample("frequency", dist.Uniform(0.0, highest)) * times
        a, b = (pyro.sample(name, dist.Normal(0.0, 2 * noise)) for name in "ab")
        with pyro.plate("times", size):
            pyro.sample("y", dist.Normal(a * angles.sin() + b * angles.cos(), noise), obs=y)

    grid = midpoints(0, highest, int(2000 + 70 * highest * span))
    angles = (2 * math.pi * part[:, None] * times for part in grid.split(5000))
    heights = torch.cat(
        [linear_evidence(torch.stack([x.sin(), x.cos()], 1), y, 2 * noise, noise) for x in angles]
    )
    return solved(model, lambda draw: draw["frequency"], heights - math.log(len(grid)), grid)


def mixture(rng):
    """Two locations for data from two or three clusters, with unequal shares and so unequal modes."""
    size, scale, share = int(rng.integers(8, 50)), log_uniform(rng, 0.01, 100), rng.uniform(0.25, 0.5)
    centres = rng.normal(size=rng.integers(2, 4)) * rng.uniform(2, 4)
    y = scale * torch.tensor(rng.choice(centres, size) + rng.normal(size=size))
    prior, shares = dist.Normal(0.0, 5 * scale), torch.tensor([share, 1 - share])

    def model():
        locs = pyro.sample("locs", prior.expand([2]).to_event(1))
        with pyro.plate("data", size):
            pyro.sample(
                "y", dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(locs, scale)), obs=y
            )

    grid = midpoints(-30 * scale, 30 * scale, 600)
    heights = prior.log_prob(grid)[:, None] + prior.log_prob(grid) + 2 * (grid[1] - grid[0]).log()
    for row in dist.Normal(grid, scale).log_prob(y[:, None]):
        heights += torch.logaddexp(shares[0].log() + row[:, None], shares[1].log() + row)
    return solved(model, lambda draw: draw["locs"][0], heights, grid[:, None])


def change_point(rng):
    """One change of level, in a series that may have two."""
    size, noise = int(log_uniform(rng, 40, 1200)), log_uniform(rng, 0.1, 10)
    days, (first, second) = torch.arange(size), np.sort(rng.uniform(0.1, 0.9, 2)) * size
    raised = (days > first) & ((days < second) | (rng.random() < 0.4))
    y = noise * (rng.uniform(0.5, 2) * raised + torch.tensor(rng.normal(size=size)))

    def model():
        day = pyro.sample("day", dist.Categorical(torch.ones(size)))
        before, after = (pyro.sample(name, dist.Normal(0.0, 3 * noise)) for name in ("before", "after"))
        with pyro.plate("days", size):
            pyro.sample("y", dist.Normal(torch.where(days <= day, before, after), noise), obs=y)

    design = torch.stack([days <= days[:, None], days > days[:, None]], 1).double()
    heights = linear_evidence(design, y, 3 * noise, noise) - math.log(size)
    return solved(model, lambda draw: draw["day"].double(), heights, days.double())


def selection(rng):
    """Which of some correlated predictors matter, with their coefficients in the model or integrated out."""
    count, size, noise = int(rng.integers(4, 14)), int(rng.integers(30, 100)), log_uniform(rng, 0.1, 10)
    x = torch.tensor(rng.normal(size=(count, size)))
    x[2] = x[0] + x[1] + rng.uniform(0.2, 0.8) * x[2]
    y = noise * (rng.uniform(0.4, 1.2) * (x[0] + x[1]) + torch.tensor(rng.normal(size=size)))
    prior, is_collapsed = dist.Bernoulli(rng.uniform(0.15, 0.5)), rng.random() < 0.5

    def model():
        with pyro.plate("predictors", count):
            included = pyro.sample("included", prior)
            beta = None if is_collapsed else pyro.sample("beta", dist.Normal(0.0, 1.5 * noise))
        if is_collapsed:
            pyro.factor("y", linear_evidence(included[:, None] * x, y, 1.5 * noise, noise))
        else:
            pyro.sample("y", dist.Normal((included * beta) @ x, noise).to_event(1), obs=y)

    subsets = ((torch.arange(2**count)[:, None] >> torch.arange(count)) & 1).double()
    heights = linear_evidence(subsets[..., None] * x, y, 1.5 * noise, noise) + prior.log_prob(subsets).sum(1)
    return solved(model, lambda draw: draw["included"].sum(), heights, subsets.sum(1))


def heavy_tailed(rng):
    """A Student-t location, and perhaps its scale, from a few points of which some are far off."""
    scale, df, has_scale = log_uniform(rng, 0.01, 100), rng.choice([1.0, 2.0, 3.0]), rng.random() < 0.5
    far = rng.choice([-1, 1]) * log_uniform(rng, 8, 80) + rng.normal(size=rng.integers(1, 4))
    y = scale * torch.tensor(np.r_[rng.normal(size=rng.integers(3, 6)) * 0.7, far])
    prior, spread = dist.Normal(0.0, 60 * scale), dist.Normal(math.log(scale), 0.3)

    def model():
        loc = pyro.sample("loc", prior)
        width = pyro.sample("log_width", spread).exp() if has_scale else scale
        with pyro.plate("data", len(y)):
            pyro.sample("y", dist.StudentT(df, loc, width), obs=y)

    grid = midpoints(-400 * scale, 400 * scale, 10_000)[:, None]
    logs = math.log(scale) + (midpoints(-2.4, 3.6, 60) if has_scale else torch.zeros(1))
    heights = (
        prior.log_prob(grid) + (grid[1] - grid[0]).log() + (spread.log_prob(logs) + math.log(0.1)) * has_scale
    )
    heights = heights + sum(dist.StudentT(df, grid, logs.exp()).log_prob(point) for point in y)
    return solved(model, lambda draw: draw["loc"], heights, grid)


def constrained(rng):
    """Noisy readings of means that a factor holds in order. Each is integrated out in turn."""
    count, scale, noise = int(rng.integers(2, 7)), log_uniform(rng, 0.01, 100), rng.uniform(0.4, 2)
    y = scale * torch.tensor(np.sort(rng.normal(size=count)) + noise * rng.normal(size=count))
    prior = dist.Normal(0.0, scale)

    def model():
        means = pyro.sample("means", prior.expand([count]).to_event(1))
        pyro.factor("order", torch.where((means.diff() > 0).all(), 0.0, -math.inf))
        pyro.sample("y", dist.Normal(means, noise * scale).to_event(1), obs=y)

    grid = midpoints(-7 * scale, 7 * scale, 20_000)
    cells = (prior.log_prob(grid) + dist.Normal(grid, noise * scale).log_prob(y[:, None])).exp() * (
        grid[1] - grid[0]
    )
    masses = cells[0]
    for own in cells[1:]:
        masses = own * (masses.cumsum(0) - masses / 2)
    return solved(model, lambda draw: draw["means"][-1], masses.log(), grid)


KINDS = (periodic, mixture, change_point, selection, heavy_tailed, constrained)


def problem(seed):
    """The name of its kind, and the problem. It needs float64 as torch's default dtype."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__, kind(np.random.default_rng(seed))
