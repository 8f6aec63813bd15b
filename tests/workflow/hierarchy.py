"""Normal group effects with an unknown spread, with exact draws, evidence and refits from a grid."""

import pyro
import pyro.distributions as dist
import torch

NOISE = 0.5
LOG_SPREADS = torch.linspace(-2.5, 2.5, 201, dtype=torch.float64)


def data(groups=10, rows=4):
    generator = torch.Generator().manual_seed(2)
    group = torch.arange(groups).repeat(rows)
    effects = 1 + torch.randn(groups, generator=generator)
    return group, effects[group] + NOISE * torch.randn(len(group), generator=generator)


def model(group, y=None, centred=True):
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
    with pyro.plate("groups", int(group.max()) + 1):
        if centred:
            effect = pyro.sample("effect", dist.Normal(mean, spread))
        else:
            effect = pyro.deterministic(
                "effect", mean + spread * pyro.sample("raw", dist.Normal(0.0, 1.0)), 0
            )
    with pyro.plate("rows", len(group)):
        pyro.sample("y", dist.Normal(effect[group], NOISE), obs=y)


def _log_joints(group, y):
    covariance = (
        4 + (2 * LOG_SPREADS).exp()[:, None, None] * (group[:, None] == group) + NOISE**2 * torch.eye(len(y))
    )
    log_prior = dist.Normal(0.0, 0.5).log_prob(LOG_SPREADS).log_softmax(0)
    return log_prior + dist.MultivariateNormal(torch.zeros(len(y)).double(), covariance).log_prob(y.double())


def log_evidence(group, y):
    return _log_joints(group, y).logsumexp(0)


def refits(group, y, labels):
    """The log predictive density of the rows of each label, given the others."""
    whole = log_evidence(group, y)
    return torch.stack([whole - log_evidence(group[labels != x], y[labels != x]) for x in labels.unique()])


def draws(group, y, size=4000, centred=True):
    """Independent ones."""
    step, counts = LOG_SPREADS[1] - LOG_SPREADS[0], group.bincount()
    places = dist.Categorical(logits=_log_joints(group, y)).sample((size,))
    spread = (LOG_SPREADS[places] + step * (torch.rand(size) - 0.5)).exp()[:, None]
    averages, errors = group.bincount(y.double()) / counts, NOISE**2 / counts
    precision = 1 / 4 + (1 / (spread**2 + errors)).sum(1, keepdim=True)
    mean = dist.Normal(
        (averages / (spread**2 + errors)).sum(1, keepdim=True) / precision, precision**-0.5
    ).sample()
    precision = 1 / spread**2 + 1 / errors
    effect = dist.Normal((mean / spread**2 + averages / errors) / precision, precision**-0.5).sample()
    own = {"effect": effect} if centred else {"raw": (effect - mean) / spread}
    return {"mean": mean[:, 0], "spread": spread[:, 0], **own}
