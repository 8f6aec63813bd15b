import dataclasses
import math

import pytest
import torch

from pyro_is import PyroISError, ReliabilityWarning, WeightedSamples
from tests.truth import assert_estimates

COVARIANCE = torch.tensor([[1.0, 0.6], [0.6, 2.0]], dtype=torch.float64)


@pytest.fixture
def gaussian():
    target = torch.distributions.MultivariateNormal(torch.tensor([1.0, -1.0]).double(), COVARIANCE)
    proposal = torch.distributions.Normal(torch.zeros(2).double(), 2.0)
    x = proposal.sample((200_000,))
    return WeightedSamples({"x": x.numpy()}, (target.log_prob(x) - proposal.log_prob(x).sum(1)).numpy())


@pytest.mark.parametrize("method", ["snis", "psis", "truncated", "standard"])
def test_every_method_and_form_of_f(gaussian, method):
    assert_estimates(gaussian.expectation("x", method), [1.0, -1.0], 0.01)
    assert_estimates(gaussian.expectation(lambda draw: draw["x"].prod(), method), -0.4, 0.01)
    assert_estimates(gaussian.expectation(gaussian.samples["x"][:, 0] > 1, method), 0.5, 0.003)


def test_moments_and_quantiles(gaussian):
    close = {"atol": 0.03, "rtol": 0}
    torch.testing.assert_close(gaussian.mean("x"), gaussian.expectation("x").value)
    torch.testing.assert_close(gaussian.covariance("x"), COVARIANCE, **close)
    torch.testing.assert_close(gaussian.std("x"), COVARIANCE.diag().sqrt(), **close)
    expected = torch.tensor([1.0, -1.0]) + torch.tensor([[0.0], [1.2816]]) * COVARIANCE.diag().sqrt()
    torch.testing.assert_close(gaussian.quantile("x", [0.5, 0.9]), expected, **close)
    assert gaussian.quantile("x", 0.5).shape == (2,)
    assert_estimates(gaussian.log_evidence, 0.0, 0.005)


def test_an_estimate_is_immutable_and_has_an_interval(gaussian):
    estimate = gaussian.log_evidence
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.value = 0
    lower, upper = estimate.interval(0.95)
    assert float(upper - lower) == pytest.approx(2 * 1.959964 * float(estimate.mcse))
    assert estimate.reliable is True


def test_a_shift_of_the_log_weights_changes_only_the_evidence(gaussian):
    shifted = WeightedSamples(gaussian.samples, gaussian.log_weights - 5000)
    assert float(shifted.log_evidence) == pytest.approx(float(gaussian.log_evidence) - 5000)
    assert shifted.diagnostics.pareto_k == pytest.approx(gaussian.diagnostics.pareto_k)
    for method in ("snis", "psis", "truncated"):
        torch.testing.assert_close(
            shifted.expectation("x", method).value, gaussian.expectation("x", method).value
        )
    assert torch.equal(shifted.resample(100, seed=1).indices, gaussian.resample(100, seed=1).indices)


@pytest.mark.parametrize(
    "log_weights",
    [
        lambda: torch.zeros(1000),
        lambda: -1234.5 + 1e-4 * torch.randn(1000),
        lambda: torch.randint(3, (1000,)).float(),
        lambda: (torch.arange(1000) < 30).float(),
        lambda: (torch.arange(1000) < 2) * 0.1,
        lambda: (torch.arange(1000) < 80).float().log(),
    ],
)
def test_flat_and_tied_weights_are_reliable(log_weights):
    result = WeightedSamples(torch.randn(1000), log_weights())
    assert result.diagnostics.reliable and result.diagnostics.flat_tail
    assert "flat tail" in str(result)
    assert result.expectation("x", "psis").mcse > 0


@pytest.mark.parametrize("size", [1, 2, 10])
def test_too_few_draws(size):
    result = WeightedSamples(torch.randn(size), torch.randn(size))
    assert math.isnan(result.diagnostics.pareto_k)
    assert "too few draws" in " ".join(result.diagnostics.reasons)
    assert not result.expectation("x").reliable and not result.log_evidence.reliable
    assert "Unreliable" in str(result)


@pytest.mark.parametrize("sd", [100, 1e4])
def test_wildly_spread_float32_weights(sd):
    result = WeightedSamples(torch.randn(4000), sd * torch.randn(4000))
    assert result.log_weights.dtype == torch.float64
    assert not result.diagnostics.reliable and not result.diagnostics.pareto_k < 0.7
    assert result.expectation("x", "psis").value.isfinite()
    assert result.mean("x").dtype == torch.float32


def test_a_tiny_ess_is_unreliable_whatever_the_tail():
    result = WeightedSamples(torch.randn(1000), (torch.arange(1000) < 12).float().log())
    assert result.diagnostics.pareto_k < 0.5
    assert not result.diagnostics.reliable and not result.expectation("x").reliable


@pytest.mark.parametrize("method", ["snis", "standard"])
@pytest.mark.parametrize("hits", [0, 2])
def test_an_event_that_is_hardly_hit_is_unreliable(method, hits):
    estimate = WeightedSamples(torch.arange(5000) < hits, torch.zeros(5000)).expectation("x", method)
    assert not estimate.reliable and estimate.mcse > 0


def test_draws_of_zero_weight_may_hold_anything():
    result = WeightedSamples([1.0, math.nan, 3.0], [0.0, -math.inf, 0.0])
    assert [float(x) for x in (result.mean("x"), result.std("x"), result.quantile("x", 1.0))] == [2, 1, 3]
    assert float(result.expectation(lambda draw: draw["x"] ** 2)) == 5


@pytest.mark.parametrize(
    ("samples", "log_weights", "message"),
    [
        ([1, 2], [0, math.nan], "1 of 2 .* NaN"),
        ([1, 2], [0, math.inf], r"1 of 2 .* \+inf"),
        ([1, 2], [-math.inf] * 2, "zero"),
        ({"a": [1, 2, 3]}, [0, 0], "'a'"),
        ([1, 2], [[0, 0]], "log_weights"),
        ([], [], "log_weights"),
        (["a", "b"], [0, 0], "'x'"),
    ],
)
def test_bad_arrays(samples, log_weights, message):
    with pytest.raises(PyroISError, match=message):
        WeightedSamples(samples, log_weights)


def test_bad_requests(gaussian):
    for call, message in [
        (lambda: gaussian.mean("y"), "'y'.*'x'"),
        (lambda: gaussian.expectation("x", "best"), "method"),
        (lambda: gaussian.quantile("x", 95), "q must"),
        (lambda: gaussian.resample(0), "n must"),
        (lambda: gaussian.log_evidence.interval(95), "prob"),
    ]:
        with pytest.raises(PyroISError, match=message):
            call()


@pytest.mark.parametrize("method", ["systematic", "multinomial", "without_replacement"])
def test_resampling_follows_the_weights(gaussian, method):
    draws = gaussian.resample(2000, method)["x"]
    assert ((draws.mean(0) - torch.tensor([1.0, -1.0])).abs() < 4 * (COVARIANCE.diag() / 2000).sqrt()).all()


def test_systematic_counts_are_within_one_of_their_expectation():
    result = WeightedSamples(torch.randn(200), torch.randn(200))
    assert ((result.resample(1000).indices.bincount(minlength=200) - 1000 * result.weights).abs() < 1).all()


def test_resampling_collapsed_weights():
    result = WeightedSamples(torch.randn(1000), -100.0 * torch.arange(1000))
    with pytest.warns(ReliabilityWarning, match="Only 1 of the 100"):
        assert result.resample(100).num_distinct == 1
    assert result.resample(100, "without_replacement").num_distinct == 100
