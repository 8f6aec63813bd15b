"""Smooth posteriors that no proposal fits."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import exact
from pyro_is import AdaptiveSampler, ReliabilityWarning, Target, WeightedSamples
from pyro_is.adaptation.fitting.chain_starts import _masses
from pyro_is.adaptation.fitting.warm_up import Window, fitted_metric
from pyro_is.adaptation.kernels.hamiltonian import Chains
from tests.truth import assert_estimates

pytestmark = pytest.mark.usefixtures("float64")


def chained(model, **options):
    result = AdaptiveSampler(model, seed=0, **{"target_ess": 500} | options).run()
    assert result.provenance.method == "Hamiltonian chains", result.stages
    return result


def test_skewed_coordinates_with_their_evidence(tmp_path):
    model, log_z = exact.dense_skewed(60)
    result = chained(model)
    assert_estimates(result.expectation("v"), 0.0, 0.03)
    assert_estimates(result.expectation(lambda draw: draw["v"] ** 2), 0.25, 0.03)
    assert_estimates(result.log_evidence, log_z, 0.3)
    assert "Hamiltonian chains" in str(result) and "R-hat" in str(result)
    result.save(tmp_path / "chains")
    assert str(WeightedSamples.load(tmp_path / "chains")) == str(result)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.05, 3.0])
def test_crossed_effects_whether_the_data_say_little_or_much(spread):
    model, log_z, mean = exact.crossed(160, 150, spread)
    result = chained(model, sites=["scale"])
    assert list(result.samples) == ["scale"] and result.diagnostics.reliable
    assert_estimates(result.expectation(lambda draw: draw["scale"].log()), mean, 0.03)
    assert abs(result.log_evidence.value - log_z) < 4 * result.log_evidence.mcse < 2


@pytest.mark.slow
def test_the_evidence_of_hundreds_of_correlated_effects():
    first, second = torch.randint(500, (2, 1000))
    design = torch.eye(500)[first] - torch.eye(500)[second]
    marginal = dist.MultivariateNormal(torch.zeros(1000), design @ design.T + torch.eye(1000))
    y = marginal.sample()

    def model():
        skill = pyro.sample("skill", dist.Normal(0.0, 1.0).expand([500]).to_event(1))
        pyro.sample("y", dist.Normal(skill[first] - skill[second], 1.0).to_event(1), obs=y)

    assert_estimates(chained(model).log_evidence, marginal.log_prob(y), 0.05)


@pytest.mark.parametrize("dim", [20, 300])
def test_the_metric_finds_wide_and_narrow_directions(dim):
    axes = torch.linalg.qr(torch.randn(dim, dim)).Q
    scales = torch.ones(dim).index_put((torch.arange(3),), torch.tensor([8.0, 4.0, 0.1]))
    white = torch.randn(60, 16, dim)
    metric = fitted_metric(white * scales @ axes.T, -white / scales @ axes.T)
    relative = torch.linalg.svdvals(metric.stretched(torch.eye(dim), -1) / metric.scale @ axes * scales)
    assert relative.max() / relative.min() < 3  # against 80 without it


@pytest.mark.slow
def test_chains_in_separate_modes_are_unreliable():
    def log_density(x):
        return dist.Gumbel(0.0, 1.0).log_prob(x.abs() - 8).sum() - 0.001 * x.sum().square()

    with pytest.warns(ReliabilityWarning, match="modes|R-hat"):
        chained(Target(log_density=log_density, shape=320), target_ess=100, max_evaluations=400_000)


def test_a_funnel_that_cannot_be_non_centred_is_flagged():
    mixing = torch.linalg.qr(torch.randn(50, 50)).Q

    def model():
        v = pyro.sample("v", dist.Normal(0.0, 6.0))
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real_vector, (), (50,)))
        pyro.factor("funnel", dist.Laplace(0.0, v.exp()).log_prob(mixing @ x).sum())

    with pytest.warns(ReliabilityWarning):
        assert not AdaptiveSampler(model, seed=0, max_evaluations=400_000).run().diagnostics.reliable


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_group_effects_do_not_hide_a_frequency_whose_sign_is_free(seed):
    groups, times = torch.arange(240) % 60, 30 * torch.rand(240)
    y = (2.3 * times).cos() + 0.5 * torch.randn(60)[groups] + 0.5 * torch.randn(240)

    def model():
        rate, scale = pyro.sample("rate", dist.Normal(0.0, 3.0)), pyro.sample("scale", dist.HalfNormal(1.0))
        effects = pyro.sample("effects", dist.Normal(0.0, scale).expand([60]).to_event(1))
        pyro.sample("y", dist.Normal((rate * times).cos() + effects[groups], 0.5).to_event(1), obs=y)

    result = AdaptiveSampler(model, method="chains", target_ess=500, seed=seed).run()
    assert_estimates(result.expectation(lambda draw: draw["rate"] > 0), 0.5, 0.05)
    assert ((result.samples["rate"].abs() - 2.3).abs() < 0.03).all()  # ten sds


def test_chains_on_the_flat_sides_of_laplace_densities_are_ranked_by_their_height():
    """One chain moves about the mode of 100 such densities; the other creeps at a point far from it."""
    points = torch.stack([dist.Laplace(0.0, 1.0).sample((6, 100)), 2 + 1e-3 * torch.randn(6, 100)], 1)
    states = Chains(points, -points.abs().sum(2), -points.sign() - 1e-6 * points)
    near, far = _masses(Window(states, torch.ones(2), 0.0))
    assert near > far + 50


def test_a_slope_that_never_changed_is_no_sign_of_an_infinite_width():
    """The first coordinate is Laplace, and its chains have stayed on one side."""
    points = torch.randn(10, 8, 3, dtype=torch.float64)
    gradients = -points.index_fill(2, torch.tensor(0), 1.0)
    assert 1 < fitted_metric(points, gradients).scale[0] < 20
