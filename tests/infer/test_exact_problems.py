"""Textbook problems whose answers, variances and tail shapes are known."""

import itertools
import math
import warnings

import pytest
import torch
from torch.distributions import Bernoulli, Cauchy, Normal, Pareto, Uniform

from pyro_is import ImportanceSampler, ReliabilityWarning, Target, WeightedSamples
from tests.truth import BASE_LOG_Z, assert_estimates, base_guide, base_model

pytestmark = pytest.mark.usefixtures("float64")
N = 200_000


def run(target, proposal, size=N, seed=0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        return ImportanceSampler(target, proposal, size, seed=seed).run()


def test_an_integral_over_the_unit_interval():
    result = run(Uniform(0.0, 1.0), Uniform(0.0, 1.0))
    assert_estimates(result.expectation(lambda d: d["x"].exp() * d["x"].cos(), "standard"), 1.3780246, 5e-4)
    result = run(Target(log_density=lambda x: x + x.cos().log()), Uniform(0.0, 1.0))
    assert_estimates(result.log_evidence, math.log(1.3780246), 5e-4)


def test_draws_outside_the_support_still_count():
    result = run(Uniform(0.0, 1.0), Normal(0.7, 0.1))
    assert result.diagnostics.num_zero_weights > 0
    estimate = result.expectation(lambda d: (-50 * (d["x"] - 0.7) ** 2).exp(), "standard")
    assert_estimates(estimate, 0.2503245, 3e-5)


def test_variance_bias_and_divergences_under_a_shift():
    shift = 0.7
    result = run(Normal(0.0, 1.0), Normal(shift, 1.0))
    estimate, growth = result.expectation("x"), math.exp(shift**2)
    assert_estimates(estimate, 0.0, 0.005)
    assert N * float(estimate.mcse) ** 2 == pytest.approx((1 + shift**2) * growth, rel=0.08)
    assert N * float(estimate.bias) == pytest.approx(shift * growth, rel=0.05)
    assert result.diagnostics.chi2 == pytest.approx(growth - 1, rel=0.04)
    assert result.diagnostics.forward_kl == pytest.approx(shift**2 / 2, rel=0.03)
    assert result.diagnostics.reverse_kl == pytest.approx(shift**2 / 2, rel=0.03)


@pytest.mark.parametrize("theta", [0.5, 1.0, 1.5])
def test_variance_of_the_standard_estimator(theta):
    estimate = run(Normal(0.0, 1.0), Normal(theta, 1.0)).expectation(lambda d: d["x"].exp(), "standard")
    variance = math.exp(theta**2 - 2 * theta + 2) - math.e
    assert estimate.reliable
    assert N * float(estimate.mcse) ** 2 == pytest.approx(variance, rel=0.05, abs=1e-12)
    assert float(estimate) == pytest.approx(math.exp(0.5), abs=4 * math.sqrt(variance / N) + 1e-12)


def test_ess_and_tail_against_the_proposal_scale():
    found = {s: run(Normal(0.0, 1.0), Normal(0.0, s)).diagnostics for s in (0.3, 0.8, 1.0, 1.25)}
    assert max(found, key=lambda s: found[s].ess) == 1.0
    assert found[0.8].pareto_k == pytest.approx(1 - 0.8**2, abs=0.15)
    assert found[0.3].pareto_k > 0.7 and not found[0.3].reliable


@pytest.mark.parametrize("dim", [1, 10, 30])
def test_ess_falls_exponentially_with_dimension(dim):
    result = run(Normal(torch.zeros(dim), 1.0), Normal(torch.zeros(dim), 1.2))
    assert 1 / result.diagnostics.ess_fraction == pytest.approx((1.44 / math.sqrt(1.88)) ** dim, rel=0.04)


@pytest.mark.parametrize("method", ["snis", "standard", "psis", "truncated"])
def test_a_cauchy_target_under_a_normal_proposal_is_flagged(method):
    results = [run(Cauchy(0.0, 1.0), Normal(0.0, 1.0), seed=seed) for seed in range(5)]
    assert not any(r.expectation(lambda d: d["x"].abs().sqrt(), method).reliable for r in results)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("dim", [1, 8])
def test_the_probe_finds_mass_just_beyond_the_draws(dim, stream):
    def log_density(x):
        far = torch.eye(dim)[0] * 6
        parts = Normal(0.0, 1.0).log_prob(x).sum(), Normal(far, 1 - far / 10).log_prob(x).sum()
        return torch.logaddexp(*parts)

    sampler = ImportanceSampler(
        Target(log_density=log_density), Normal(torch.zeros(dim), 1.0), seed=0, stream=stream
    )
    with pytest.warns(ReliabilityWarning, match="where no draw went"):
        result = sampler.run()
    assert result.diagnostics.ess_fraction > 0.99 and not result.log_evidence.reliable


def test_a_model_that_refuses_the_probes_wild_values_still_runs():
    def log_density(x):
        if x.abs() > 5:
            raise ValueError("out of range")
        return Normal(0.0, 1.0).log_prob(x)

    result = ImportanceSampler(
        Target(log_density=log_density), Normal(0.5, 1.0), 2000, seed=0, vectorize=False
    ).run()
    assert_estimates(result.log_evidence, 0.0, 0.02)


def test_a_decaying_integrand_rescues_only_the_standard_estimator():
    result = run(Pareto(1.0, 1.0), Pareto(1.0, 6.0))
    assert result.diagnostics.pareto_k == pytest.approx(1 - 1 / 6, abs=0.15)
    assert_estimates(result.expectation(lambda d: d["x"] ** -4, "standard"), 1 / 5, 2e-4)
    assert not result.expectation(lambda d: d["x"] ** -4, "snis").reliable


def test_a_heavier_proposal_rescues_a_growing_integrand():
    assert not run(Pareto(1.0, 1.2), Pareto(1.0, 1.2)).expectation("x").reliable
    assert_estimates(run(Pareto(1.0, 1.2), Pareto(1.0, 0.25)).expectation("x", "standard"), 6.0, 0.01)


def test_a_bounded_integrand_keeps_the_tail_of_the_weights():
    estimate = run(Pareto(1.0, 1.0), Pareto(1.0, 2.0)).expectation(lambda d: d["x"] > 3, "standard")
    assert float(estimate.pareto_k) == pytest.approx(0.5, abs=0.12)
    assert abs(float(estimate) - 1 / 3) < 4 * estimate.mcse < 0.06


@pytest.mark.parametrize(("method", "mse"), [("standard", 0.495), ("snis", 0.0230875)])
def test_mean_squared_error_over_every_pair_of_coin_flips(method, mse):
    target, proposal, error = Bernoulli(0.1), Bernoulli(0.01), 0.0
    for x in map(torch.tensor, itertools.product([0.0, 1.0], repeat=2)):
        estimate = WeightedSamples(x, target.log_prob(x) - proposal.log_prob(x)).expectation("x", method)
        error += float(proposal.log_prob(x).sum().exp() * (estimate.value - 0.1) ** 2)
    assert error == pytest.approx(mse, abs=1e-7)


@pytest.mark.slow
def test_intervals_cover():
    hits = torch.zeros(2)
    for seed in range(300):
        result = ImportanceSampler(base_model, base_guide, 2000, seed=seed).run()
        for index, (estimate, truth) in enumerate(
            [(result.expectation("z"), 0.5), (result.log_evidence, BASE_LOG_Z)]
        ):
            lower, upper = estimate.interval(0.95)
            hits[index] += lower <= truth <= upper
    assert ((hits >= 0.92 * 300) & (hits <= 0.98 * 300)).all(), hits / 300
