import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from pyro_is import Provenance, WeightedSamples, log_bayes_factor
from pyro_is.adaptation.bridge import bridge_sampling
from pyro_is.results.chains import chain_samples
from pyro_is.weights.convergence import convergence
from tests.truth import assert_estimates, autoregression


def result_of(draws, **fields):
    return chain_samples({"x": draws.flatten(0, 1)}, len(draws), Provenance(method="a test"), **fields)


@pytest.mark.parametrize(
    ("chains", "length", "correlation"), [(4, 301, 0.7), (2, 30, -0.5), (3, 9, 0.9), (2, 100, 0.99)]
)
def test_r_hat_and_ess_equal_those_of_arviz(chains, length, correlation):
    arviz = pytest.importorskip("arviz")
    draws = autoregression(chains, length, 3, correlation).exp()
    draws[..., 1] = (3 * draws[..., 1]).round()
    found = convergence(draws)
    for index, column in enumerate(draws.numpy().transpose(2, 0, 1)):
        theirs = [arviz.rhat(column), arviz.ess(column, method="bulk"), arviz.ess(column, method="mean")]
        np.testing.assert_allclose(
            [x[index] for x in (found.r_hat, found.bulk_ess, found.mean_ess)], theirs, rtol=1e-9
        )


@pytest.mark.parametrize(("chains", "length"), [(4, 600), (64, 40)])
def test_errors_cover_and_many_elements_raise_no_alarm(chains, length):
    result = result_of(autoregression(chains, length, 1000, 0.5), divergences=0)
    estimate = result.expectation("x")
    lower, upper = estimate.interval()
    assert estimate.reliable and 0.925 < ((lower < 0) & (upper > 0)).double().mean() < 0.975
    assert float(estimate.ess.median()) == pytest.approx(chains * length / 3, rel=0.1)
    assert result.diagnostics.ess < chains * length / 3
    assert all(part in str(result) for part in ("R-hat", "0 divergences", "a test")) and "Pareto" not in str(
        result
    )


def test_a_shared_drift_and_a_quantity_without_a_variance_are_unreliable():
    draws = autoregression(128, 40, 5, 0.3)
    assert "too heavy" in str(result_of(draws).expectation(lambda draw: draw["x"][0] ** -2))
    draws[..., 3] += torch.linspace(0.5, 0, 40)
    assert "drift together at 'x[3]'" in result_of(draws).diagnostics.verdict


def test_the_evidence_has_its_own_verdict_which_is_saved(tmp_path):
    draws = autoregression(4, 300, 2, 0.3)
    found = bridge_sampling(lambda x: -x.square().sum(1) / 2, draws)
    assert_estimates(result_of(draws, evidence=found).log_evidence, math.log(2 * math.pi), 0.01)
    result = result_of(draws, evidence=replace(found, reasons=("No overlap.",)))
    result.save(tmp_path / "result")
    loaded = WeightedSamples.load(tmp_path / "result")
    assert loaded.diagnostics.reliable and loaded.expectation("x").reliable and str(loaded) == str(result)
    with pytest.warns(UserWarning, match="No overlap"):
        assert float(log_bayes_factor(loaded, loaded).mcse) == pytest.approx(2**0.5 * float(found.mcse))


def test_bridge_sampling_in_many_dimensions_keeps_its_cap():
    seen, shape = [], torch.distributions.Gamma(8.0, 1.0)

    def log_prob(points):
        seen.append(len(points))
        return (8 * points - points.exp()).sum(1)

    draws = shape.sample((32, 100, 500)).double().log()
    found = bridge_sampling(log_prob, draws, gradient=lambda x: 8 - x.exp(), max_evaluations=6000)
    assert_estimates(found, 500 * math.lgamma(8), 0.08)
    assert sum(seen) <= 6000 and not bridge_sampling(log_prob, draws, max_evaluations=50).reliable


def test_bridge_sampling_owns_up_to_a_poor_overlap():
    draws = torch.randn(4, 200, 100, dtype=torch.float64) / 10 + torch.randn(4, 200, 100).sign()
    assert not bridge_sampling(lambda x: -(50 * (x.abs() - 1).square()).sum(1), draws).reliable


def test_printouts_of_thousands_of_sites_are_short():
    values = torch.randn(200, 3000)
    result = WeightedSamples({f"x{i}": x for i, x in enumerate(values.T)}, torch.zeros(200))
    assert len(str(result).splitlines()) < 70 and "2,940 more sites" in str(result)
    torch.testing.assert_close(torch.tensor([row.mean for row in result.summary().rows]), values.mean(0))


def test_a_missing_evidence_is_nan(tmp_path):
    draws = autoregression(4, 300, 2, 0.3)
    failed = bridge_sampling(lambda x: -x.square().sum(1) / 2, draws, max_evaluations=50)
    for result in (result_of(draws), result_of(draws, evidence=failed)):
        result.save(tmp_path / "result")
        for found in (result.log_evidence, WeightedSamples.load(tmp_path / "result").log_evidence):
            assert found.value.isnan() and found.mcse.isnan() and not found.reliable
        assert result.diagnostics.reliable and "inf" not in str(result)


def test_weights_that_were_normalised_give_no_evidence():
    x = torch.randn(2000, dtype=torch.float64)
    raw = 3 + (-x.square() / 2 + 0.5 * math.log(2))
    assert_estimates(WeightedSamples(x, raw).log_evidence, 3.0, 0.02)
    for scaled in (raw.log_softmax(0), raw.log_softmax(0) + math.log(2000), raw - raw.max()):
        result = WeightedSamples(x, scaled)
        assert result.log_evidence.value.isnan() and not result.log_evidence.reliable
        assert_estimates(result.expectation(lambda draw: draw["x"] ** 2), 0.5, 0.02)
        with pytest.raises(ValueError, match="no evidence"):
            log_bayes_factor(result, result)


def test_one_element_that_never_moves():
    draws = autoregression(4, 300, 3, 0.3)
    draws[..., 1] = 0.0
    assert "4 of the 4 chains never moved at 'x[1]'" in result_of(draws).diagnostics.verdict
    assert result_of(torch.distributions.LKJCholesky(3).sample((4, 300))).diagnostics.reliable


def test_resampled_draws_show_where_a_class_is_absent():
    present = torch.arange(400) % 4 > 0
    result = WeightedSamples({"k": torch.arange(400) % 2 * present}, torch.zeros(400), present={"k": present})
    drawn = result.resample(400, seed=0)
    assert drawn.present["k"].equal(drawn["k"] >= 0) and (drawn["k"] + 1).bincount().tolist() == [
        100,
        100,
        200,
    ]


def test_other_draws_can_be_judged_than_those_that_are_kept():
    draws = autoregression(4, 300, 2, 0.3)
    apart = {"hidden": (draws + torch.arange(4.0)[:, None, None]).flatten(0, 1)}
    assert "R-hat" in result_of(draws, judged=apart).diagnostics.verdict


@pytest.mark.parametrize("fault", ["offset", "spread", "drift", "slow"])
def test_one_faulty_element_among_thousands_is_judged_as_it_is_alone(fault):
    draws = torch.randn(8, 200, 1500, dtype=torch.float64)
    faulty = draws[..., 777]
    if fault == "offset":
        faulty[3] += 3
    elif fault == "spread":
        faulty[:4] *= 5
    else:
        faulty += 4 * torch.linspace(0, 1, 200) if fault == "drift" else faulty.cumsum(1)
    draws = (3 * draws).sinh()  # heavy tails, which only ranks see through
    mixing, alone = (result := result_of(draws)).provenance.mixing, convergence(draws[..., 777, None])
    assert "x[777]" in result.diagnostics.reasons[0]
    assert mixing.r_hat == pytest.approx(float(alone.r_hat)) and mixing.ess < float(alone.bulk_ess) + 1e-6
