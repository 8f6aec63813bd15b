"""The likelihoods of the grammar."""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch

from benchmarks.random_models.terms import choose, normal, scale_prior

LARGEST_VALUE = 1e4  # data beyond it are simulated again, as no modeller would keep such a prior
LEAST_POSITIVE = 1e-5


class Likelihood(NamedTuple):
    """`family(predictor, spread)` samples its own latents, and gives the distribution of each row.

    `spread` multiplies the noise, if it `has_noise`. `admits(y)` says whether data are fit to keep.
    """

    name: str
    family: Callable
    has_noise: bool = False
    bears_outliers: bool = False
    admits: Callable = lambda y: y.abs() < LARGEST_VALUE
    contrast: Callable | None = None


def _is_positive(y):
    return (y > LEAST_POSITIVE) & (y < LARGEST_VALUE)


def likelihood(rng):
    """One of them, at random."""
    prior = scale_prior(rng, float(rng.choice([0.2, 0.5, 1.0])))
    unit, trials = float(rng.choice([1, 1, 0.01, 30])), int(rng.integers(3, 30))

    def noise(spread):
        return spread * pyro.sample("noise", prior())

    def concentration():
        return pyro.sample("concentration", dist.LogNormal(2.0, 0.5))

    def gaussian(predictor, spread):
        return dist.Normal(unit * predictor, unit * noise(spread))

    def student(predictor, spread):
        return dist.StudentT(2 + pyro.sample("df", dist.Gamma(2.0, 0.3)), predictor, noise(spread))

    def laplace(predictor, spread):
        return dist.Laplace(predictor, noise(spread))

    def log_normal(predictor, spread):
        return dist.LogNormal(predictor, noise(spread) / 2)

    def gamma(predictor, spread):
        shape = concentration()
        return dist.Gamma(shape, shape * torch.exp(-predictor))

    def beta(predictor, spread):
        mean, size = torch.sigmoid(predictor / 2), 5 * concentration()
        return dist.Beta(mean * size, (1 - mean) * size)

    def negative_binomial(predictor, spread):
        size = concentration()
        return dist.NegativeBinomial(size, logits=predictor + 1.5 - size.log())

    def zero_inflated(predictor, spread):
        return dist.ZeroInflatedPoisson((predictor + 1).exp(), gate=pyro.sample("gate", dist.Beta(2.0, 6.0)))

    def ordinal(predictor, spread):
        gaps = pyro.sample("gaps", dist.LogNormal(0.0, 0.4).expand([3]).to_event(1))
        return dist.OrderedLogistic(predictor, gaps.cumsum(-1) - 2)

    def mixed(share, locs, scales):
        shares = torch.stack([1 - share, share]).expand(locs.shape)
        return dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(locs, scales))

    def contaminated(predictor, spread):
        share, scale = pyro.sample("outlier_share", dist.Beta(2.0, 18.0)), noise(1.0)
        return mixed(share, torch.stack([predictor, predictor], -1), torch.stack([scale, 6 * scale]))

    def mixture(predictor, spread):
        offsets = torch.stack([normal("offset_a", scale=1.5), normal("offset_b", scale=1.5)])
        return mixed(pyro.sample("share", dist.Beta(4.0, 4.0)), predictor[..., None] + offsets, noise(1.0))

    def swapped(draws):
        return (draws["offset_a"] - draws["offset_b"]).sign()

    weights = {
        Likelihood("normal", gaussian, True, True): 6,
        Likelihood("Student-t", student, True, True): 2,
        Likelihood("Laplace", laplace, True, True): 0.5,
        Likelihood("log-normal", log_normal, True, admits=_is_positive): 1,
        Likelihood("gamma", gamma, admits=_is_positive): 1,
        Likelihood("beta", beta, admits=lambda y: _is_positive(y) & _is_positive(1 - y)): 1,
        Likelihood("Poisson", lambda predictor, _: dist.Poisson((predictor + 1).exp())): 3,
        Likelihood("negative binomial", negative_binomial): 1.5,
        Likelihood("zero-inflated Poisson", zero_inflated): 0.7,
        Likelihood("Bernoulli", lambda predictor, _: dist.Bernoulli(logits=predictor)): 2.5,
        Likelihood("binomial", lambda predictor, _: dist.Binomial(trials, logits=predictor), False, True): 2,
        Likelihood("ordinal", ordinal): 1,
        Likelihood("contaminated normal", contaminated): 0.7,
        Likelihood("normal mixture", mixture, contrast=swapped): 1,
    }
    return choose(rng, weights)
