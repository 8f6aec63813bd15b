"""Discrete latents whose structure is not what it seems, and mass at the edge of a support."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import special

import pyro_is
from pyro_is import AdaptiveSampler, ImportanceSampler
from tests.truth import ONE, assert_estimates, log_normal


def adaptive(model, target_ess=1000, seed=0):
    return AdaptiveSampler(model, target_ess, seed=seed).run()


def normal(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def test_an_item_that_reads_its_neighbour():
    y = torch.tensor([2.0, 0.0, 2.0, 2.0, 0.0, 0.0])

    def model():
        normal("unrelated")
        with pyro.plate("rows", 6):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(2 * z.flip(0), 1.0), obs=y)

    assert_estimates(adaptive(model).expectation("z"), (2 * y.flip(0) - 2).sigmoid(), 0.02)


@pytest.mark.parametrize("pattern", [[0] * 10, [0, 1] * 5])
def test_a_dependence_that_only_one_likely_combination_shows(pattern):
    def model():
        bits = torch.stack(
            [pyro.sample(f"z{i}", dist.Bernoulli(abs(b - 0.07))) for i, b in enumerate(pattern)]
        )
        pyro.sample(
            "y", dist.Normal(normal("x") + 2 * (bits == torch.tensor(pattern)).all(), 1.0), obs=2 * ONE
        )

    exact = math.log(0.93**10 * math.exp(log_normal(0, 2)) + (1 - 0.93**10) * math.exp(log_normal(2, 2)))
    assert_estimates(adaptive(model).log_evidence, exact, 0.03)


def test_a_dependence_that_only_the_posterior_shows():
    def model():
        x = normal("x")
        pyro.sample("reading", dist.Normal(x, 0.2), obs=4 * ONE)
        with pyro.plate("rows", 5):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(torch.where(x > 3, z.roll(1), z), 0.7), obs=torch.eye(5)[1])

    exact = ((torch.eye(5)[0] - 0.5) / 0.49).sigmoid()
    assert_estimates(adaptive(model).expectation("z"), exact, 0.02)


@pytest.mark.parametrize("seed", range(2))
def test_a_count_whose_range_is_latent(seed):
    def model():
        size = 1 + pyro.sample("size", dist.Categorical(torch.tensor([0.6, 0.2, 0.1, 0.1])))
        k = pyro.sample("k", dist.Binomial(size.float(), 0.7))
        pyro.sample("y", dist.Normal(normal("x") + k, 1.0), obs=4 * ONE)

    exact = sum(
        p * special.comb(n, k) * 0.7**k * 0.3 ** (n - k) * math.exp(log_normal(4 - k, 2))
        for (n, p), k in itertools.product(enumerate([0.6, 0.2, 0.1, 0.1], 1), range(5))
    )
    assert_estimates(adaptive(model, seed=seed).log_evidence, math.log(exact), 0.03)


@pytest.mark.slow
def test_a_discrete_site_that_a_branch_lacks():
    def model():
        normal("x")
        if pyro.sample("on", dist.Bernoulli(0.9)):
            pyro.sample("kind", dist.Categorical(torch.ones(3)))

    with pytest.warns(pyro_is.LoopWarning):
        result = adaptive(model, 300)
    assert_estimates(result.expectation("on"), 0.9, 0.03)


@pytest.mark.parametrize("concentration", [[0.01, 0.03], [0.01, 0.02, 0.05]])
def test_sparse_shares_keep_their_mass(concentration):
    prior, counts = torch.tensor(concentration), torch.tensor([2.0, 0.0, 0.0])[: len(concentration)]

    def model():
        if len(prior) == 2:
            pyro.sample("k", dist.Binomial(2, pyro.sample("p", dist.Beta(*prior))), obs=counts[0])
        else:
            pyro.sample("k", dist.Multinomial(2, pyro.sample("p", dist.Dirichlet(prior))), obs=counts)

    first, size = concentration[0], sum(concentration)
    exact = math.log(first * (first + 1) / size / (size + 1))
    assert_estimates(adaptive(model).log_evidence, exact, 0.03)
    assert_estimates(ImportanceSampler(model, seed=0).run().log_evidence, exact, 0.03)


def test_sparse_shares_under_a_guide():
    def model():
        pyro.sample("p", dist.Beta(0.05, 0.04))

    assert_estimates(ImportanceSampler(model, dist.Beta(0.03, 0.02), seed=0).run().log_evidence, 0.0, 0.01)
    with pytest.warns(pyro_is.ReliabilityWarning, match="'p' lies nearer to 0 or 1"):
        ImportanceSampler(model, pyro_is.AutoStudentT(model, init_scale=15.0), seed=0).run()
    logit_normal = dist.TransformedDistribution(dist.Normal(0.0, 30.0), dist.transforms.SigmoidTransform())
    with pytest.warns(pyro_is.ReliabilityWarning, match="'p' lies nearer to 0 or 1"):
        ImportanceSampler(model, logit_normal, seed=0).run()


def test_a_hierarchy_whose_joint_mode_is_at_infinity():
    """The Gamma rates integrate to negative binomials, and the shape is left for quadrature."""
    counts = torch.tensor([3.0, 5, 4, 6, 2, 4, 5, 3])

    def model():
        shape = pyro.sample("shape", dist.Pareto(1.0, 1.0))
        with pyro.plate("units", 8):
            pyro.sample("k", dist.Poisson(pyro.sample("rate", dist.Gamma(shape, shape / 4))), obs=counts)

    shapes = 1 / ((torch.arange(4000.0).double() + 0.5) / 4000)[:, None]
    terms = torch.distributions.NegativeBinomial(shapes, 4 / (4 + shapes)).log_prob(counts.double())
    assert_estimates(adaptive(model).log_evidence, terms.sum(1).logsumexp(0) - math.log(4000), 0.03)


def test_a_spike_and_slab_keeps_its_spike():
    y = torch.tensor([0.0, 0.5, 3.0, -4.0])

    def model():
        with pyro.plate("effects", 4):
            effect = pyro.sample(
                "effect", dist.ZeroInflatedDistribution(dist.Normal(0.0, 2.0), gate=0.7 * ONE)
            )
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    def guide():
        with pyro.plate("effects", 4):
            pyro.sample(
                "effect",
                dist.ZeroInflatedDistribution(dist.Normal(0.8 * y, 1.5), gate=(1 - y.abs() / 2).sigmoid()),
            )

    spike, slab = 0.7 * log_normal(y, 1).exp(), 0.3 * log_normal(y, 5).exp()
    for result in (adaptive(model), ImportanceSampler(model, guide, seed=0).run()):
        assert_estimates(result.log_evidence, (spike + slab).log().sum(), 0.03)
        assert_estimates(
            result.expectation(lambda draw: draw["effect"][:3] == 0), (spike / (spike + slab))[:3], 0.02
        )
    with pytest.raises(pyro_is.SiteError, match="'effect' has a point mass"):
        ImportanceSampler(model, pyro.infer.autoguide.AutoNormal(model)).run()


@pytest.mark.parametrize("family", ["prior", "by hand", "elementwise", "joint", "mixed"])
def test_a_masked_latent_that_later_sites_read(family):
    """The second element's term is masked out, so it follows its prior."""

    def model():
        with pyro.plate("units", 2), poutine.mask(mask=torch.tensor([True, False])):
            z = normal("z")
        pyro.sample("y", dist.Normal(z.sum(), 1.0), obs=2 * ONE)

    def by_hand():
        with pyro.plate("units", 2):
            pyro.sample("z", dist.Normal(torch.tensor([0.5, -3.0]), torch.tensor([1.2, 0.1])))

    guides = {
        "prior": None,
        "by hand": by_hand,
        "elementwise": pyro.infer.autoguide.AutoNormal(model, init_scale=1.5),
        "joint": pyro_is.AutoStudentT(model, init_scale=1.0),
    }
    if family == "mixed":
        sampler = pyro_is.MultipleImportanceSampler(model, [by_hand, guides["elementwise"], None], seed=0)
    else:
        sampler = ImportanceSampler(model, guides[family], seed=0)
    result = sampler.run()
    assert_estimates(result.log_evidence, log_normal(2, 3), 0.03)
    controls = ["components"] if family == "mixed" else None
    assert_estimates(result.expectation("z", controls=controls), 2 / 3, 0.03)
