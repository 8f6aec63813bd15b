"""Mass that hides in the globals, a group or a series of a model that is too large for a dense search."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import AdaptiveSampler
from pyro_is.adaptation.geometry.line_scans import peaks
from pyro_is.adaptation.methods import nested
from tests.truth import assert_estimates

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
METHODS = ["auto", pytest.param("chains", marks=slow)]


def run(model, seed=0, **options):
    return AdaptiveSampler(model, 400, seed=seed, **options).run()


def curve_with_intercepts(curve, prior, truth, grid, x):
    """A model of one curve parameter beside an intercept for each column, and its posterior on a grid."""
    y = torch.randn(x.shape[1]) + truth + 0.5 * torch.randn_like(x)

    def model():
        fitted = curve(pyro.sample("parameter", prior))
        with pyro.plate("groups", x.shape[1]):
            level = pyro.sample("level", dist.Normal(0.0, 1.0))
            with pyro.plate("rows", len(x)):
                pyro.sample("y", dist.Normal(level + fitted, 0.5), obs=y)

    rows = dist.MultivariateNormal(torch.zeros(len(x)), 1 + torch.eye(len(x)) / 4)
    heights = rows.log_prob((y - curve(grid[:, None, None])).mT).sum(1) + prior.log_prob(grid)
    return model, heights + (grid[1] - grid[0]).log()


@pytest.mark.parametrize("method", METHODS)
def test_a_short_period_beside_a_long_one(method):
    x, grid = 40 * torch.rand(5, 50), torch.arange(1.001, 100, 0.01)

    def curve(period):
        return 0.5 * (2 * math.pi * x / period).cos()

    model, masses = curve_with_intercepts(
        curve, dist.Uniform(1.0, 100.0), curve(3.3) + 0.7 * curve(60.0), grid, x
    )
    result = run(model, method=method)
    assert_estimates(result.expectation("parameter"), masses.softmax(0) @ grid, 0.002)
    assert_estimates(result.log_evidence, masses.logsumexp(0), 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_phase_that_wraps_around(method):
    x, grid = 7 * torch.rand(5, 50), torch.arange(0.0005, 2 * math.pi, 0.001)
    prior = dist.Uniform(0.0, 2 * math.pi)
    model, masses = curve_with_intercepts(
        lambda phase: 0.4 * (x + phase).sin(), prior, 0.4 * x.sin(), grid, x
    )
    result = run(model, method=method)
    assert_estimates(
        result.expectation(lambda draw: draw["parameter"] < 3), masses.softmax(0)[grid < 3].sum(), 0.03
    )


def known_effects(prior, log_likelihoods, grid):
    """The log evidence, and each group's posterior on the grid."""
    masses = prior.log_prob(grid) + log_likelihoods + (grid[1] - grid[0]).log()
    return masses.logsumexp(1).sum(), masses.softmax(1)


def test_one_group_with_a_second_mode():
    y, prior, grid = (
        2 * torch.randn(50) + 0.1 * torch.randn(4, 50),
        dist.Normal(0.0, 2.0),
        torch.arange(-9, 9, 0.005),
    )
    y[:, 7] = torch.tensor([-1.0, -1.02, 4.0, 4.02])

    def model():
        with pyro.plate("groups", 50):
            effect = pyro.sample("effect", prior)
            with pyro.plate("rows", 4):
                pyro.sample("y", dist.StudentT(3.0, effect, 0.1), obs=y)

    log_z, posterior = known_effects(prior, dist.StudentT(3.0, grid, 0.1).log_prob(y[..., None]).sum(0), grid)
    result = run(model)
    assert_estimates(result.log_evidence, log_z, 0.03)
    assert_estimates(result.expectation(lambda draw: draw["effect"][7]), posterior[7] @ grid, 0.08)


def test_an_angle_for_each_group():
    prior, grid = dist.Uniform(-math.pi, math.pi), torch.arange(-math.pi + 0.001, math.pi, 0.002)
    y = dist.VonMises(torch.tensor(3.0), 2.0).sample([50])

    def model():
        with pyro.plate("groups", 50):
            pyro.sample("y", dist.VonMises(pyro.sample("angle", prior), 12.0), obs=y)

    _, posterior = known_effects(prior, dist.VonMises(grid, 12.0).log_prob(y[:, None]), grid)
    result = run(model)
    assert_estimates(result.log_evidence, -50 * math.log(2 * math.pi), 0.04)
    assert_estimates(result.expectation(lambda draw: draw["angle"].mean()), (posterior @ grid).mean(), 0.02)


def test_sparse_proportions_have_an_evidence():
    prior, trials = dist.Beta(0.2, 1.5), torch.randint(1, 20, (150,)).double()
    y = dist.Binomial(trials, prior.sample([150])).sample()

    def model():
        with pyro.plate("groups", 150):
            pyro.sample("y", dist.Binomial(trials, pyro.sample("share", prior)), obs=y)

    assert_estimates(run(model).log_evidence, dist.BetaBinomial(0.2, 1.5, trials).log_prob(y).sum(), 0.04)


@pytest.mark.parametrize("method", METHODS)
def test_a_group_without_a_mean(method):
    y = torch.cat([torch.full((2,), 8.0), torch.randint(2, 7, (48,))])

    def model():
        with pyro.plate("groups", 50):
            pyro.sample("y", dist.Binomial(8, logits=pyro.sample("effect", dist.Cauchy(0.0, 0.5))), obs=y)

    result = run(model, method=method)
    assert not any(result.expectation(result.samples["effect"][:, group]).reliable for group in (0, 1))
    assert result.expectation(result.samples["effect"][:, 5]).reliable


@slow
def test_a_series_that_may_turn_either_way_in_a_gap():
    is_seen, grid = (torch.arange(70) < 30) | (torch.arange(70) >= 42), torch.arange(-11, 11, 0.05)
    y = torch.where(torch.arange(70) < 36, 0.0, 2.9) + 0.2 * torch.randn(70)

    def model():
        heading = pyro.sample("steps", dist.Normal(torch.zeros(70), 0.3).to_event(1)).cumsum(0)
        pyro.sample("y", dist.VonMises(heading, 10.0).mask(is_seen).to_event(1), obs=y)

    moves, masses = (0.05 * dist.Normal(at, 0.3).log_prob(grid).exp() for at in (grid[:, None], 0.0))
    for reading, seen in zip(y, is_seen, strict=True):
        filtered = masses * (dist.VonMises(grid, 10.0).log_prob(reading) * seen).exp()
        masses = filtered @ moves
    result = run(model)
    assert_estimates(result.log_evidence, filtered.sum().log(), 0.03)
    assert_estimates(
        result.expectation(lambda draw: draw["steps"].sum()), filtered @ grid / filtered.sum(), 0.12
    )


def test_peaks_need_a_valley():
    values = torch.tensor([[0.0, 3, 1, 5, 4.99, 4.995, 0, -math.inf, -7], [0.0, 1, 2, 3, 3, 3, 2, 1, 0]])
    assert [row.nonzero()[:, 0].tolist() for row in peaks(values)] == [[1, 3, 8], [3]]


def test_a_nested_proposal_that_loses_a_mirror_image_gives_way_to_chains(monkeypatch):
    def with_one_mode(integral, found):
        return integral, found._replace(modes=found.modes.select(torch.tensor([0])), locals=found.locals[:1])

    monkeypatch.setattr(nested, "_reweighed", with_one_mode)
    x, grid = torch.randn(4, 60), torch.linspace(-6, 6, 4001)
    model, heights = curve_with_intercepts(lambda root: root**2 * x, dist.Normal(0.0, 2.0), 4 * x, grid, x)
    result = run(model)
    assert any("symmetric copies of a mode" in stage.outcome for stage in result.stages)
    assert_estimates(result.expectation(lambda draw: draw["parameter"] > 0), 0.5, 0.05)
    assert_estimates(result.log_evidence, heights.logsumexp(0), 0.1)


def test_a_dip_in_a_walk_with_many_faint_rivals():
    """They hold little of the mass, but lie far away, and so hold most of the variance."""
    days = torch.arange(300.0)

    def dip(centre):
        return -1.1 * (-(((days - centre) / 2) ** 2)).exp()

    y = (0.1 * torch.randn(300)).cumsum(0) + dip(70.0) + 0.8 * dip(211.0) + 0.3 * torch.randn(300)

    def model():
        centre = pyro.sample("centre", dist.Uniform(0.0, 300.0))
        with pyro.plate("days", 300):
            walk = pyro.sample("step", dist.Normal(0.0, 0.1)).cumsum(-1)
            pyro.sample("y", dist.Normal(walk + dip(centre), 0.3), obs=y)

    noise = dist.MultivariateNormal(0 * y, 0.01 * (days.minimum(days[:, None]) + 1) + 0.09 * torch.eye(300))
    grid = torch.arange(0.025, 300, 0.05)
    shares, result = noise.log_prob(y - dip(grid[:, None])).softmax(0), run(model)
    assert result.provenance.method == "nested importance sampling"
    assert_estimates(
        result.expectation("centre"), shares @ grid, 0.1 * (shares @ (grid - shares @ grid) ** 2).sqrt()
    )


@slow
@pytest.mark.parametrize("seed", range(4))
def test_chains_go_on_until_they_have_been_to_a_light_far_mode(seed):
    def model():
        x = pyro.sample("x", dist.Uniform(-40.0, 110.0))
        pyro.sample("rest", dist.Normal(x / 1000, 1.0).expand([50]).to_event(1))
        near, far = (dist.Normal(centre, 0.3).log_prob(x) for centre in (0.0, 100.0))
        pyro.factor("modes", torch.logaddexp(near, far + math.log(3e-4)))

    assert_estimates(run(model, seed, method="chains").expectation("x"), 0.03, 0.1)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)])
def test_a_light_mode_at_which_the_groups_all_but_vanish(seed):
    """The prior favours a tiny scale and the data a large one. Fits that suit the one fail at the other."""
    y, prior, grid = torch.randn(60), dist.Normal(-6.0, 1.2), torch.arange(-13, 2, 0.01)
    y *= 1.62 / y.square().mean().sqrt()

    def model():
        scale = pyro.sample("log_scale", prior).exp()
        with pyro.plate("groups", 60):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, scale)), 1.0), obs=y)

    heights = dist.Normal(0.0, (1 + (2 * grid[:, None]).exp()).sqrt()).log_prob(y).sum(1) + prior.log_prob(
        grid
    )
    assert_estimates(run(model, seed).expectation("log_scale"), heights.softmax(0) @ grid, 0.02)
