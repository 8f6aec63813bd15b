import math
import os

import numpy as np
import pytest
import torch

from pyro_is import PyroISError, psis
from pyro_is.weights import pareto


def test_psis_matches_r_loo():
    path = os.environ.get("PSIS_REFERENCE", "")
    if not os.path.isfile(path):
        pytest.skip("set PSIS_REFERENCE to R loo's test case")
    case = np.load(path)
    smoothed = psis(case["log_ratios"], r_eff=case["r_eff"])
    np.testing.assert_allclose(smoothed.pareto_k, case["pareto_k"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(smoothed.log_weights, case["log_weights"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("k", [0.1, 0.5, 0.9, 1.5])
def test_shape_of_exact_pareto_quantiles(k):
    log_ratios = -k * ((torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000).log()
    assert float(psis(log_ratios).pareto_k) == pytest.approx(k, abs=0.02)


def test_columns_are_independent_and_zero_weights_stay_zero():
    log_ratios = torch.randn(500, 2, 3)
    log_ratios[:450, 0, 1] = -math.inf
    smoothed = psis(log_ratios)
    assert smoothed.pareto_k.shape == (2, 3)
    assert smoothed.pareto_k.isfinite().all()
    assert torch.equal(smoothed.log_weights.isneginf(), log_ratios.isneginf())
    assert torch.equal(smoothed.log_weights[:, 1, 2], psis(log_ratios[:, 1, 2]).log_weights)


@pytest.mark.parametrize("r_eff", [0.0, -1.0, math.nan, [1.0, 1.0]])
def test_bad_r_eff(r_eff):
    with pytest.raises(PyroISError, match="r_eff"):
        psis(torch.randn(100, 3), r_eff)


def test_what_follows_from_the_shape():
    assert pareto.pareto_k_threshold(100) == pytest.approx(0.5)
    assert pareto.pareto_k_threshold(10**6) == 0.7
    assert [pareto.draws_needed(k) for k in (-1, 0.5, 1.2)] == [10, 100, math.inf]
    assert [pareto.convergence_rate(k, 1000) for k in (-0.1, 1.1)] == [1, 0]
    assert pareto.convergence_rate(0.5, 1000) == pytest.approx(
        pareto.convergence_rate(0.5001, 1000), abs=1e-3
    )
    assert pareto.convergence_rate(0.75, 10**12) == pytest.approx(2 * (1 - 0.75), abs=1e-3)
