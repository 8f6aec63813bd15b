"""Densities that are not computed as Pyro computes them: of Python values, like sites and linear series."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_is import AdaptiveSampler, ImportanceSampler, Target
from pyro_is.programs.log_densities import log_density
from tests.truth import BASE_LOG_Z, assert_estimates


class Lookup(dist.Distribution):
    """It knows a value by its hash, which a tensor does not share with its number."""

    def __init__(self, z):
        self.log_probs = {key: dist.Normal(z, 1.0).log_prob(torch.tensor(1.0)) for key in (3, 0.1, "tall")}

    def sample(self):
        return 3

    def log_prob(self, value):
        return self.log_probs[value]


class Repeated(dist.TorchDistribution):
    arg_constraints, support = {}, dist.constraints.nonnegative_integer

    def __init__(self, z):
        self.z = z
        super().__init__()

    def log_prob(self, value):
        assert isinstance(value, int)
        return sum(dist.Normal(self.z, 1.0).log_prob(torch.tensor(1.0)) / value for _ in range(value))


class NeedsTensors(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value.abs())


@pytest.mark.parametrize(
    ("family", "value"),
    [(Lookup, 3), (Lookup, 0.1), (Lookup, "tall"), (Repeated, 4), (lambda z: NeedsTensors(z, 1.0), -1.0)],
)
def test_a_python_value_reaches_the_models_own_distribution(family, value):
    def model():
        pyro.sample("y", family(pyro.sample("z", dist.Normal(0.0, 1.0))), obs=value)

    for sampler in (ImportanceSampler(model, None, 2000, seed=0), AdaptiveSampler(model, 500, seed=0)):
        assert_estimates(sampler.run().log_evidence, BASE_LOG_Z, 0.03)


@pytest.mark.parametrize(
    "family",
    [
        lambda x, t: dist.Normal(x, 1.0 + t % 2),
        lambda x, t: dist.StudentT(3.0 + t, x * t, 2.0).mask(torch.tensor(t % 3 > 0)),
        lambda x, t: dist.LogNormal(x.expand(2), 1.0).to_event(1),
        lambda x, t: dist.TransformedDistribution(
            dist.Gamma(2.0, x.exp()), dist.transforms.AffineTransform(-t, 2)
        ),
        lambda x, t: dist.Beta(x.exp() + t, 2.0),
        lambda x, t: dist.Categorical(torch.stack([x.exp(), x.exp() * t + 1, x * x])),
        lambda x, t: dist.LowRankMultivariateNormal(torch.zeros(3), x.expand(3, 1) + t, torch.ones(3)),
        lambda x, t: dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.Normal(x * torch.arange(2), t + 1)
        ),
    ],
)
def test_like_sites_have_pyros_log_joint(family, float64):
    data, points = [family(torch.tensor(0.5), t).sample() for t in range(20)], torch.randn(3)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        for t, y in enumerate(data):
            with pyro.poutine.scale(scale=1.0 + (t > 9)):
                pyro.sample(f"y_{t}", family(x, t), obs=y)

    exact = [pyro.poutine.trace(pyro.condition(model, {"x": x})).get_trace().log_prob_sum() for x in points]
    assert torch.allclose(Target(model).log_prob({"x": points}), torch.stack(exact))


def noise(shape, size, is_correlated):
    loc, root = torch.randn(*shape, size), torch.randn(*shape, size, size)
    if is_correlated:
        return dist.MultivariateNormal(loc, root @ root.mT + torch.eye(size))
    return dist.Normal(loc, root[..., 0].exp()).to_event(1)


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize(
    ("hidden", "seen", "steps", "shape"),
    [(1, 1, 13, ()), (2, 3, 8, (8,)), (4, 2, 21, (3, 1)), (3, 1, 2, (2, 2))],
)
def test_a_gaussian_hmm_has_pyros_density(hidden, seen, steps, shape, is_correlated, float64):
    move, sight = torch.randn(*shape, hidden, hidden) / 2, torch.randn(hidden, seen)
    start, step, error = (
        noise(*sizes, is_correlated) for sizes in (((), hidden), (shape, hidden), ((), seen))
    )
    series = dist.GaussianHMM(start, move, step, sight, error, duration=steps)
    y = series.sample([2])
    updated = series.conjugate_update(dist.Normal(y[0], 1.0).to_event(2))[0]
    for fn, value in ((series, y), (updated, y), (series.prefix_condition(y[0, ..., :1, :]), y[..., 1:, :])):
        assert torch.allclose(log_density(fn, value), fn.log_prob(value))


def local_level(step, error, steps):
    start, move, sight = (dist.Normal(torch.zeros(1), scale).to_event(1) for scale in (100.0, step, error))
    return dist.GaussianHMM(start, torch.eye(1), move, torch.eye(1), sight, duration=steps)


def level_log_prob(y, step, error):
    """By the Kalman filter, for arrays of scales."""
    mean, variance, total = 0.0, 1e4, 0.0
    for value in y:
        variance = variance + step**2
        total, gain = (
            total + stats.norm.logpdf(value, mean, np.sqrt(variance + error**2)),
            variance / (variance + error**2),
        )
        mean, variance = mean + gain * (value - mean), gain * error**2
    return total


@pytest.mark.parametrize(("step", "error"), [(0.1, 1e-3), (0.1, 1e-12), (1e-12, 0.1), (1e-6, 1e-6)])
def test_a_float32_gaussian_hmm_with_tiny_scales(step, error):
    y = 14 + 0.1 * torch.randn(100).cumsum(0)
    found = log_density(local_level(step, error, 100), y[:, None])
    assert float(found) == pytest.approx(level_log_prob(y.double().numpy(), step, error), rel=1e-5)


def test_the_posterior_of_a_float32_gaussian_hmm():
    y = 14 + 0.1 * torch.randn(60).cumsum(0) + 0.05 * torch.randn(60)

    def model():
        step, error = (pyro.sample(name, dist.LogNormal(-5.0, 5.0)) for name in ("step", "error"))
        pyro.sample("y", local_level(step, error, 60), obs=y[:, None])

    logs = np.arange(-30, 2, 0.04)
    priors = stats.norm.logpdf(logs, -5, 5) + math.log(0.04)
    joint = level_log_prob(y.double().numpy(), np.exp(logs)[:, None], np.exp(logs)) + priors[:, None] + priors
    joint, result = torch.from_numpy(joint), AdaptiveSampler(model, 500, seed=0).run()
    assert_estimates(result.log_evidence, joint.logsumexp((0, 1)), 0.06)
    assert_estimates(
        result.expectation("error"), joint.logsumexp(0).softmax(0) @ torch.from_numpy(logs).exp(), 0.002
    )
