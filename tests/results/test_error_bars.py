"""Each estimate's own verdict: heavy tails under chains, probabilities near 0 or 1, and the advice."""

import math

import pytest
import torch

from pyro_is import Provenance, WeightedSamples
from pyro_is.results.chains import chain_samples
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.weights.accumulator import Accumulator, kept_tail
from tests.truth import assert_estimates, autoregression


def chains_of(draws):
    return chain_samples({"x": draws.flatten(0, 1)}, len(draws), Provenance())


def test_an_infinite_mean_is_unreliable_though_the_chains_never_reach_its_far_tail():
    normal = autoregression(32, 200, 20, 0.7)
    reached = 0.997  # the share of a half-Cauchy that lies under 200
    result = chains_of(torch.tan(reached * torch.special.ndtr(normal) * math.pi / 2))
    assert result.diagnostics.reliable and "too heavy" in str(result.expectation("x"))
    assert not any(row.reliable for row in result.summary().rows)


@pytest.mark.parametrize(
    ("f", "mean"), [(torch.exp, math.exp(0.5)), (torch.square, 1.0), (lambda x: x + 20 * (x > 1.6449), 1.0)]
)
def test_skewed_quantities_and_minor_modes_of_chains_stay_reliable(f, mean):
    assert_estimates(chains_of(f(autoregression(32, 200, 20, 0.7))).expectation("x"), mean, 0.25)


@pytest.mark.parametrize(("shape", "mean"), [(1.0, math.inf), (0.4, 1 / 0.6)])
def test_an_infinite_mean_is_unreliable_though_a_wide_proposal_evens_it_out(shape, mean):
    """A Pareto target, from draws that are half-normal in the log of its survival function."""
    log_survival = -5 * torch.randn(4000, dtype=torch.float64).abs()
    log_weights = log_survival + (log_survival / 5) ** 2 / 2
    estimate = WeightedSamples((-shape * log_survival).exp(), log_weights).expectation("x")
    if mean == math.inf:
        assert not estimate.reliable
    else:
        assert_estimates(estimate, mean, 0.05)


def test_one_long_stay_of_a_chain_is_one_visit():
    result = chains_of(autoregression(4, 1000, 1, 0.3))
    stay, visits = torch.zeros(2, 4000, dtype=torch.bool)
    stay[100:130], visits[::130] = True, True
    assert result.expectation(visits).reliable
    assert all("few draws" in str(result.expectation(event)) for event in (stay, ~stay))


@pytest.mark.parametrize("log_weight", [-8.0, -30.0, -36.0, -80.0, -800.0])
def test_an_event_that_only_draws_without_weight_miss_is_not_certain(log_weight):
    log_weights, event = 0.3 * torch.randn(3000, dtype=torch.float64), torch.arange(3000) >= 3
    log_weights[:3] = log_weight
    kept = WeightedSamples({"event": event, "other": ~event}, log_weights)
    sums = Accumulator.of(log_weights, torch.stack([event, ~event], 1).double(), kept_tail(3000))
    for result in (kept, StreamedEstimates(sums, kept.samples, log_weights, Provenance(), 0)):
        assert result.diagnostics.reliable
        assert not result.expectation("event").reliable and not result.expectation("other").reliable


def test_a_quantity_that_only_draws_without_weight_vary_has_the_error_of_a_constant():
    log_weights = (0.3 * torch.randn(1000)).masked_fill(torch.arange(1000) < 3, -80)
    result = WeightedSamples(3.0 + (log_weights == -80), log_weights)
    assert float(result.expectation("x").mcse) == pytest.approx(3 / result.diagnostics.ess)


def test_a_probability_near_one_allows_for_the_tail_of_its_complement():
    """The rare outcome has many draws, of small weights with a heavy tail."""
    rare, covered = torch.arange(4000) < 2000, 0
    for _ in range(40):
        log_weights = torch.where(rare, -0.6 * torch.rand(4000).log() - 6, 0.1 * torch.randn(4000))
        estimate = WeightedSamples(rare, log_weights).expectation(~rare)
        lower, upper = estimate.interval()
        assert estimate.mcse < 0.01
        covered += bool(estimate.reliable and lower <= 1 / (1 + math.exp(-6.005) / 0.4) <= upper)
    assert covered >= 36


@pytest.mark.parametrize("spread", [0.1, 1.7, 4.0])
def test_no_guide_is_mentioned_to_those_who_gave_none(spread):
    x = autoregression(4, 500, 1, 0.0)
    log_weights = spread * torch.randn(2000)
    quantities = [x.flatten() > 9, torch.arange(2000) < 3, x.flatten() ** -2, x.flatten()]

    def messages(result):
        estimates = [result.log_evidence, *map(result.expectation, quantities)]
        return " ".join([result.diagnostics.verdict, *map(str, estimates)])

    adaptive = WeightedSamples(x.flatten(), log_weights, provenance=Provenance(advice="Try a larger budget."))
    results = adaptive, chains_of(x), WeightedSamples(x.flatten(), log_weights)
    assert all("guide" not in text and "Try" in text for text in map(messages, results))
