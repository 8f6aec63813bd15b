"""The draws of every distribution that Pyro exports, against its own density."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import eye, ones, tensor, zeros

from pyro_is import ImportanceSampler
from pyro_is.density.latent_space import bijection
from pyro_is.errors import SiteError
from pyro_is.internals import unvalidated
from pyro_is.programs.supports import support_of

pytestmark = pytest.mark.usefixtures("float64")
D = dist


def ramp(a):
    return a * tensor([0.0, 0.2, 0.5])


def vector_normal(a, size=1):
    return D.Normal(zeros(size), a).to_event(1)


def hmm(family, a):
    return family(vector_normal(a), 0.5 * eye(1), vector_normal(a), eye(1), vector_normal(1.0), duration=2)


def factor(a):
    return tensor([[1.0, 0.0], [0.5, 1.0]]) * a


# Each takes a parameter near 2.
FAMILIES = {
    "AVFMultivariateNormal": lambda a: D.AVFMultivariateNormal(zeros(2), factor(a), zeros(2, 1, 2)),
    "AffineBeta": lambda a: D.AffineBeta(a, 3.0, -1.0, 2.0),
    "AsymmetricLaplace": lambda a: D.AsymmetricLaplace(0.3, a, 1.5),
    "Bernoulli": lambda a: D.Bernoulli(a / 5),
    "Beta": lambda a: D.Beta(a, 3.0),
    "BetaBinomial": lambda a: D.BetaBinomial(a, 3.0, 5),
    "Binomial": lambda a: D.Binomial(7, a / 5),
    "Categorical": lambda a: D.Categorical(logits=ramp(a)),
    "Cauchy": lambda a: D.Cauchy(0.5, a),
    "Chi2": lambda a: D.Chi2(a + 1),
    "CoalescentTimes": lambda a: D.CoalescentTimes(tensor([0.0, 0.3, 0.4, 1.0]), a),
    "ContinuousBernoulli": lambda a: D.ContinuousBernoulli(logits=a),
    "Dirichlet": lambda a: D.Dirichlet(1 + ramp(a)),
    "DirichletMultinomial": lambda a: D.DirichletMultinomial(1 + ramp(a), 4),
    "DiscreteHMM": lambda a: D.DiscreteHMM(ramp(a), a * eye(3), D.Normal(ramp(3 * a), 1.0), duration=3),
    "ExpandedDistribution": lambda a: D.ExpandedDistribution(D.Normal(0.0, a), (2,)),
    "Exponential": D.Exponential,
    "ExtendedBetaBinomial": lambda a: D.ExtendedBetaBinomial(a, 3.0, 5),
    "ExtendedBinomial": lambda a: D.ExtendedBinomial(7, a / 5),
    "FisherSnedecor": lambda a: D.FisherSnedecor(2 * a, 7.0),
    "FoldedDistribution": lambda a: D.FoldedDistribution(D.Normal(1.0, a)),
    "Gamma": lambda a: D.Gamma(a, 2.0),
    "GammaPoisson": lambda a: D.GammaPoisson(a, 0.7),
    "GaussianHMM": lambda a: hmm(D.GaussianHMM, a),
    "GaussianScaleMixture": lambda a: D.GaussianScaleMixture(a * ones(2), ramp(a), tensor([0.5, 1.0, 2.0])),
    "GeneralizedPareto": lambda a: D.GeneralizedPareto(tensor(0.0), a, tensor(0.2)),
    "Geometric": lambda a: D.Geometric(a / 5),
    "Gumbel": lambda a: D.Gumbel(a, 1.5),
    "HalfCauchy": D.HalfCauchy,
    "HalfNormal": D.HalfNormal,
    "Independent": lambda a: vector_normal(a, 2),
    "IndependentHMM": lambda a: D.IndependentHMM(hmm(D.GaussianHMM, a).expand([2])),
    "InverseGamma": lambda a: D.InverseGamma(a, 1.5),
    "Kumaraswamy": lambda a: D.Kumaraswamy(a, 3.0),
    "LKJ": lambda a: D.LKJ(3, a),
    "LKJCholesky": lambda a: D.LKJCholesky(4, a),
    "LKJCorrCholesky": lambda a: D.LKJCorrCholesky(3, a),
    "Laplace": lambda a: D.Laplace(0.5, a),
    "LogNormal": lambda a: D.LogNormal(0.5, a),
    "Logistic": lambda a: D.Logistic(0.5, a),
    "LogisticNormal": lambda a: D.LogisticNormal(ramp(a), ones(3)),
    "LowRankMultivariateNormal": lambda a: D.LowRankMultivariateNormal(zeros(2), ones(2, 1), a * ones(2)),
    "MaskedDistribution": lambda a: D.Normal(0.0, a).mask(True),
    "MaskedMixture": lambda a: D.MaskedMixture(tensor([True, False]), D.Normal(a, 1.0), D.Laplace(0.0, a)),
    "MixtureOfDiagNormals": lambda a: D.MixtureOfDiagNormals(eye(3)[:, :2], a * ones(3, 2), ramp(a)),
    "MixtureOfDiagNormalsSharedCovariance": lambda a: D.MixtureOfDiagNormalsSharedCovariance(
        eye(3)[:, :2], a * ones(2), ramp(a)
    ),
    "MixtureSameFamily": lambda a: D.MixtureSameFamily(D.Categorical(ones(3)), D.Normal(ramp(3 * a), 1.0)),
    "Multinomial": lambda a: D.Multinomial(4, logits=ramp(a)),
    "MultivariateNormal": lambda a: D.MultivariateNormal(zeros(2), scale_tril=factor(a)),
    "MultivariateStudentT": lambda a: D.MultivariateStudentT(2 * a, zeros(2), factor(a)),
    "NanMaskedMultivariateNormal": lambda a: D.NanMaskedMultivariateNormal(zeros(2), scale_tril=factor(a)),
    "NanMaskedNormal": lambda a: D.NanMaskedNormal(0.5, a),
    "NegativeBinomial": lambda a: D.NegativeBinomial(a, 0.6),
    "Normal": lambda a: D.Normal(0.5, a),
    "OMTMultivariateNormal": lambda a: D.OMTMultivariateNormal(zeros(2), factor(a)),
    "OneHotCategorical": lambda a: D.OneHotCategorical(logits=ramp(a)),
    "OneHotCategoricalStraightThrough": lambda a: D.OneHotCategoricalStraightThrough(logits=ramp(a)),
    "OneOneMatching": lambda a: D.OneOneMatching(a * eye(3) / 2),
    "OneTwoMatching": lambda a: D.OneTwoMatching(a * eye(4)[:, :2] / 2),
    "OrderedLogistic": lambda a: D.OrderedLogistic(a, tensor([1.0, 2.5])),
    "Pareto": lambda a: D.Pareto(1.5, a),
    "Poisson": D.Poisson,
    "ProjectedNormal": lambda a: D.ProjectedNormal(ramp(2 * a)),
    "Rejector": lambda a: D.Rejector(D.Exponential(a), lambda x: -x, (a / (a + 1)).log()),
    "RelaxedBernoulli": lambda a: D.RelaxedBernoulli(tensor(0.8), logits=a),
    "RelaxedOneHotCategorical": lambda a: D.RelaxedOneHotCategorical(tensor(0.8), logits=ramp(a)),
    "SineBivariateVonMises": lambda a: D.SineBivariateVonMises(0.5, -1.0, a, 1.5, 1.2),
    "SineSkewed": lambda a: D.SineSkewed(D.VonMises(0.5 * ones(1), a).to_event(1), 0.3 * a * ones(1)),
    "SkewLogistic": lambda a: D.SkewLogistic(0.5, 1.5, a),
    "SoftAsymmetricLaplace": lambda a: D.SoftAsymmetricLaplace(0.3, a, 1.5, 0.7),
    "SoftLaplace": lambda a: D.SoftLaplace(0.5, a),
    "SpanningTree": lambda a: D.SpanningTree(a * torch.arange(6.0) / 4),
    "Stable": lambda a: D.Stable(1.5, 0.4, a),
    "StudentT": lambda a: D.StudentT(a, 0.5, a),
    "TransformedDistribution": lambda a: D.TransformedDistribution(
        D.Gamma(a, 1.0), D.transforms.ExpTransform()
    ),
    "TruncatedPolyaGamma": lambda a: D.TruncatedPolyaGamma(ones(1)),
    "Uniform": lambda a: D.Uniform(0.0, a),
    "VonMises": lambda a: D.VonMises(0.5, a),
    "Weibull": lambda a: D.Weibull(a, 1.5),
    "Wishart": lambda a: D.Wishart(2 * a, scale_tril=factor(1.0)),
    "ZeroInflatedDistribution": lambda a: D.ZeroInflatedDistribution(D.LogNormal(0.0, a), gate=a / 5),
    "ZeroInflatedNegativeBinomial": lambda a: D.ZeroInflatedNegativeBinomial(a, probs=0.6, gate=a / 5),
    "ZeroInflatedPoisson": lambda a: D.ZeroInflatedPoisson(a, gate=a / 5),
}
REFUSED = {
    "RelaxedBernoulliStraightThrough": lambda: D.RelaxedBernoulliStraightThrough(ones(()), probs=0.3),
    "RelaxedOneHotCategoricalStraightThrough": lambda: D.RelaxedOneHotCategoricalStraightThrough(
        ones(()), ones(3)
    ),
    "StableWithLogProb": lambda: D.StableWithLogProb(0.7, -0.4, coords="S"),
}
SLOW = {
    "NanMaskedMultivariateNormal",
    "NanMaskedNormal",
    "OneOneMatching",
    "OneTwoMatching",
    "SpanningTree",
    "Stable",
}
# These lack a sampler or a density, are points, or are no distributions themselves.
UNTESTABLE = {
    *("CoalescentTimesWithRate", "GammaGaussianHMM", "GaussianMRF", "GroupedNormalNormal", "ImproperUniform"),
    *("LinearHMM", "LogNormalNegativeBinomial", "VonMises3D", "Delta", "Empirical", "Unit"),
    *("Distribution", "ExponentialFamily", "TorchDistribution"),
}


def test_every_exported_distribution_is_listed():
    kinds = (torch.distributions.Distribution, D.Distribution)
    exported = {
        name for name in D.__all__ if isinstance(found := getattr(D, name), type) and issubclass(found, kinds)
    }
    assert exported <= FAMILIES.keys() | REFUSED.keys() | UNTESTABLE


def draws(model, guide, size):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ImportanceSampler(model, guide, size, seed=0, progress=False).sample((), {}, probe=False)


def assert_mean_is_zero(terms, max_error):
    error = terms.std(0) / math.sqrt(len(terms))
    assert (terms.mean(0).abs() <= 4.5 * error + 1e-9).all() and (error < max_error).all(), (
        terms.mean(0),
        error,
    )


@pytest.mark.parametrize("name", REFUSED)
def test_a_density_that_is_not_that_of_the_draws_is_refused(name):
    def model():
        pyro.sample("x", REFUSED[name]())

    assert draws(model, None, 10).num_samples == 10
    with pytest.raises(SiteError, match="'x' cannot be weighed"):
        draws(model, model, 10)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FAMILIES]
)
@pytest.mark.filterwarnings("ignore:class LKJCorrCholesky")  # deprecated, and still in users' models
def test_draws_follow_the_density(name):
    """The ratio of two of a family's densities has mean one under the draws. A continuous family also meets
    Stein's identity, E[f ∂ log p + ∂f] = 0, in unconstrained coordinates."""
    family = FAMILIES[name]

    def program(a):
        return lambda: pyro.sample("x", family(tensor(a)))

    size = 4000 if draws(program(1.8), program(2.0), 2).path == "batched" else 400
    result = draws(program(1.8), program(2.0), size)
    assert_mean_is_zero(result.log_weights.exp() - 1, 0.03)
    fn = family(tensor(2.0))
    try:
        if (
            name.startswith(("ZeroInflated", "Stable", "Rejector", "GaussianScale"))
            or support_of(fn).is_discrete
        ):
            return
        transform = bijection("x", fn)
    except SiteError:
        return
    free = transform.inv(result.samples["x"]).requires_grad_()
    with unvalidated():
        value = transform(free)
        log_prob = fn.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()
    (slope,) = torch.autograd.grad(log_prob, free)
    bend = (free.detach() - free.detach().median(0).values).tanh()
    assert_mean_is_zero(torch.stack([slope, bend * slope + 1 - bend**2], 1), 0.2)
