from dataclasses import replace

import pytest
import torch

from pyro_is import ImportanceSampler, PyroISError, combine
from tests.truth import assert_estimates, base_model

SIGMA = torch.tensor([[1.0, 1.2, 0.2], [1.2, 2.0, 0.1], [0.2, 0.1, 3.0]], dtype=torch.float64)
LEAST = float(1 / SIGMA.inverse().sum())


def estimate(size, seed):
    return ImportanceSampler(base_model, None, size, seed=seed).run().expectation("z")


def test_the_least_variance_is_reached():
    noise = torch.randn(4000, 3).double() @ torch.linalg.cholesky(SIGMA).T
    merged = combine(list(noise[0]), SIGMA)
    assert float(merged.mcse**2) == pytest.approx(LEAST) and merged.weights.min() < 0
    assert float((noise @ merged.weights).var()) == pytest.approx(LEAST, rel=0.07)
    assert_estimates(combine(replicates=noise + 5), 5.0, 1.05 * (LEAST / 4000) ** 0.5)


def test_intervals_from_few_replicates_cover():
    noise = torch.randn(600, 8, 3).double() @ torch.linalg.cholesky(SIGMA).T
    intervals = [combine(replicates=rows).interval() for rows in noise]
    assert 0.92 < sum(bool(lower < 0 < upper) for lower, upper in intervals) / 600 < 0.98


@pytest.mark.parametrize(
    ("sigma", "weights", "variance"),
    [
        ([[1, 1, 0], [1, 1, 0], [0, 0, 1]], [0.25, 0.25, 0.5], 0.5),
        ([[1, 2], [2, 4]], [2.0, -1.0], 0.0),
        ([[0, 0], [0, 1]], [1.0, 0.0], 0.0),
    ],
)
def test_a_singular_covariance(sigma, weights, variance):
    merged = combine([1.0] * len(weights), sigma)
    assert merged.weights.tolist() == pytest.approx(weights, abs=1e-6)
    assert float(merged.mcse**2) == pytest.approx(variance, abs=1e-9)


def test_unreliable_and_conflicting_estimates():
    first, second = estimate(10_000, 0), estimate(3000, 1)
    deceptive = replace(first, value=first.value + 1, mcse=first.mcse / 100, reasons=("Too few draws.",))
    assert_estimates(combine([first, deceptive, second]), 0.5, 0.95 * first.mcse)
    assert not combine([deceptive, deceptive]).reliable
    assert "disagree" in str(combine([first, replace(deceptive, reasons=())]))


def test_bad_input_is_named():
    for arguments, message in [
        (([],), "estimates"),
        (([1.0, 2.0],), "covariance"),
        (([1, 2], [[1, 3], [3, 1]]), "semi"),
    ]:
        with pytest.raises(PyroISError, match=message):
            combine(*arguments)
