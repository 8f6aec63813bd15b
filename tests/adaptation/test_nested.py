"""Hierarchies, series and fields, whose locals are fitted and weighed given a few globals."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import exact, grouped
from pyro_is import AdaptiveSampler, ImportanceSampler
from pyro_is.adaptation.proposals import block_gaussians
from pyro_is.adaptation.proposals.lattices import lattice_draws
from tests.truth import assert_estimates


def nested(model, **options):
    result = AdaptiveSampler(model, seed=0, **{"target_ess": 500} | options).run()
    assert result.provenance.method == "nested importance sampling" and "nested" in str(result), result.stages
    return result


def assert_gaussian_answer(result, covariance_of, y):
    """For y ~ N(0, covariance_of(scale)) with a standard log-normal scale."""
    log_z, mean = exact.over_log_scale(covariance_of, y)
    assert_estimates(result.log_evidence, log_z, 0.04)
    assert_estimates(result.expectation(lambda draw: draw["scale"].log()), mean, 0.03)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("groups", [60, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_float32_hierarchy_against_quadrature(family, groups):
    problem = grouped.Hierarchy.simulated(family, groups, seed=1)
    result, (log_z, scale) = nested(problem.model), problem.truth()
    assert_estimates(result.log_evidence, log_z, 0.03)
    assert_estimates(result.expectation("scale"), scale, 0.01)
    assert result.samples["effect"].dtype == torch.float32 and result.diagnostics.ess_fraction > 0.4


@pytest.mark.parametrize("count,dim", [(3, 1), (8, 1), (21, 2), (5, 4)])
@pytest.mark.parametrize("is_heavy", [None, torch.tensor([True])])
def test_a_lattice_is_unbiased_for_a_shifted_and_skewed_integrand(count, dim, is_heavy, float64):
    draws, log_densities = lattice_draws(count, torch.rand(40_000, dim, 1), is_heavy)
    estimates = (dist.Gumbel(0.2, 0.8).log_prob(draws).sum(2) - log_densities).exp().mean(1)
    assert abs(estimates.mean() - 1) < 4 * estimates.std() / math.sqrt(40_000) < 0.02


def test_groups_of_unequal_size_in_nested_plates(float64):
    school = torch.arange(25).repeat_interleave(torch.randint(1, 5, (25,)))
    y = torch.randn(25)[school] + torch.randn(len(school))

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("schools", 25):
            level = pyro.sample("level", dist.Normal(0.0, scale))
        with pyro.plate("classes", len(school)):
            pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(level[school], 0.8)), 0.6), obs=y)

    def covariance(scale):
        return scale**2 * (school[:, None] == school) + torch.eye(len(school))

    result = nested(model)
    assert_gaussian_answer(result, covariance, y)
    assert_gaussian_answer(ImportanceSampler(model, result.proposal, 2000, seed=1).run(), covariance, y)


def test_the_locals_themselves_have_their_posterior(float64):
    y = torch.tensor([0.0, 1, 4, 20]).repeat(20)

    def model():
        with pyro.plate("units", 80):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(1.5, 0.5))), obs=y)

    result = nested(model)
    assert_estimates(result.log_evidence, dist.GammaPoisson(1.5, 0.5).log_prob(y).sum(), 0.03)
    means = result.expectation(lambda draw: draw["rate"].reshape(20, 4).mean(0))
    assert_estimates(means, (1.5 + y[:4]) / 1.5, 0.03)


@pytest.mark.parametrize("style", ["levels", "cumsum", "uneven steps"])
def test_a_random_walk_however_it_is_written(style, float64):
    gaps = torch.rand(120) + 0.5 if style == "uneven steps" else torch.ones(120)
    y, times = (0.3 * gaps.sqrt() * torch.randn(120)).cumsum(0) + 0.5 * torch.randn(120), gaps.cumsum(0)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        if style == "levels":
            h = pyro.sample("h", dist.ImproperUniform(dist.constraints.real_vector, (), (120,)))
            pyro.factor("walk", dist.Normal(0.0, scale).log_prob(h.diff(prepend=torch.zeros(1))).sum())
        else:
            z = pyro.sample("z", dist.Normal(torch.zeros(120), 1.0).to_event(1))
            h = scale * z.cumsum(0) if style == "cumsum" else (scale * gaps.sqrt() * z).cumsum(0)
        pyro.sample("y", dist.Normal(h, 0.5).to_event(1), obs=y)

    result = nested(model)
    assert "bandwidth 1" in result.stages[0].outcome
    assert_gaussian_answer(
        result, lambda scale: scale**2 * times.minimum(times[:, None]) + torch.eye(120) / 4, y
    )


def test_a_markov_field_on_a_grid(float64):
    cells, y = torch.arange(81).reshape(9, 9), torch.randn(9).repeat(9) + 0.5 * torch.randn(81)
    first, second = (
        torch.cat([cells[ends].flatten(), cells.T[ends].flatten()]) for ends in (slice(8), slice(1, 9))
    )
    differences = torch.eye(81)[first] - torch.eye(81)[second]
    precision = differences.T @ differences + 0.2 * torch.eye(81)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        f = pyro.sample("f", dist.ImproperUniform(dist.constraints.real_vector, (), (81,)))
        energy = (f[first] - f[second]).square().sum() + 0.2 * f.square().sum()
        pyro.factor(
            "field", (precision.logdet() - energy / scale**2 - 81 * (2 * math.pi * scale**2).log()) / 2
        )
        pyro.sample("y", dist.Normal(f, 0.5).to_event(1), obs=y)

    assert_gaussian_answer(nested(model), lambda scale: scale**2 * precision.inverse() + torch.eye(81) / 4, y)


def test_a_series_of_counts_against_the_forward_algorithm(float64):
    y = torch.poisson((1 + torch.linspace(0, 9, 70).sin()).exp())

    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(70), 0.25).to_event(1))
        pyro.sample("y", dist.Poisson((1 + z.cumsum(0)).exp()).to_event(1), obs=y)

    grid = torch.linspace(-5, 4, 300)
    moves, masses = (
        dist.Normal(grid[:, None], 0.25).log_prob(grid).exp(),
        dist.Normal(0.0, 0.25).log_prob(grid).exp(),
    )
    for count in y:
        filtered = masses * dist.Poisson((1 + grid).exp()).log_prob(count).exp() * (grid[1] - grid[0])
        masses = filtered @ moves
    result = nested(model)
    assert_estimates(result.log_evidence, filtered.sum().log(), 0.04)
    assert_estimates(result.expectation(lambda draw: draw["z"].sum()), filtered @ grid / filtered.sum(), 0.02)


def test_both_signs_of_a_global_are_found(float64):
    y = 2 + math.sqrt(2) * torch.randn(60)

    def model():
        root = pyro.sample("root", dist.Normal(0.3, 1.0))
        with pyro.plate("units", 60):
            pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(root**2, 1.0)), 1.0), obs=y)

    grid = torch.linspace(-4, 4, 4000)
    heights = dist.Normal(0.3, 1.0).log_prob(grid) + dist.Normal(grid[:, None] ** 2, 2**0.5).log_prob(y).sum(
        1
    )
    assert_estimates(nested(model).expectation("root"), heights.softmax(0) @ grid, 0.06)


def test_groups_with_two_modes_each(float64):
    def model():
        with pyro.plate("units", 50):
            x = pyro.sample("x", dist.Normal(0.5, 2.0))
            pyro.sample("y", dist.Normal(x**2, 0.3), obs=torch.tensor(4.0))

    grid = torch.linspace(-3, 3, 6001)
    heights = dist.Normal(0.5, 2.0).log_prob(grid) + dist.Normal(grid**2, 0.3).log_prob(torch.tensor(4.0))
    result = nested(model)
    assert_estimates(result.log_evidence, 50 * (heights.logsumexp(0) + math.log(0.001)), 0.04)
    assert_estimates(result.expectation(lambda draw: draw["x"].mean()), heights.softmax(0) @ grid, 0.02)


def test_without_compiling(float64):
    problem = grouped.Hierarchy.simulated("poisson", 50, seed=2)
    compiled, plain = (nested(problem.model, compile=compile) for compile in ("auto", False))
    torch.testing.assert_close(compiled.log_weights, plain.log_weights, atol=1e-5, rtol=0)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("fits_fail", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_scale_that_may_be_tiny(fits_fail, monkeypatch):
    """Where the groups' fits cannot follow the scale, the weights hide that part of the mass."""
    y = torch.randn(300)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(-4.0, 3.0))
        with pyro.plate("groups", 300):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, scale)), 1.0), obs=y)

    if fits_fail:
        monkeypatch.setattr(block_gaussians, "UNCHANGED", 0.0)
    grid = torch.arange(-25, 1, 0.01)
    heights = dist.Normal(0.0, (1 + (2 * grid[:, None]).exp()).sqrt()).log_prob(y).sum(1)
    shares = (heights + dist.Normal(-4.0, 3.0).log_prob(grid)).softmax(0)
    result = AdaptiveSampler(model, 2000, seed=0).run()
    assert ("nested" in result.provenance.method) != fits_fail
    assert_estimates(
        result.expectation(lambda draw: draw["scale"].log() < -10), shares[grid < -10].sum(), 0.006
    )
