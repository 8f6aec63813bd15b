"""Models whose sites vary or have point masses, with more than one mode."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import AdaptiveSampler, LoopWarning, PyroISWarning
from tests.truth import assert_estimates, log_normal


@pytest.mark.slow
def test_a_branch_with_a_narrow_likelihood_is_found():
    def model():
        if pyro.sample("is_free", dist.Bernoulli(0.5)):
            pyro.sample(
                "y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 3.0)) ** 2, 0.3), obs=torch.tensor(9.0)
            )
        else:
            pyro.sample("y", dist.Normal(0.0, 4.0), obs=torch.tensor(9.0))

    grid = torch.arange(-5, 5, 0.001)
    free = float((log_normal(grid, 9) + log_normal(grid**2 - 9, 0.09)).exp().sum()) * 0.001
    with pytest.warns(LoopWarning):
        result = AdaptiveSampler(model, 200, seed=0).run()
    assert_estimates(result.log_evidence, math.log((free + math.exp(log_normal(9, 16))) / 2), 0.08)


def test_rival_spikes_and_slabs_are_not_taken_for_one(float64):
    """Either effect can explain the reading, and the prior makes it unlikely that both are there."""

    def model():
        slab = dist.Normal(torch.zeros(2), 3.0)
        effects = pyro.sample(
            "effects", dist.ZeroInflatedDistribution(slab, gate=torch.tensor(0.98)).to_event(1)
        )
        pyro.sample("y", dist.Normal(effects[0] - effects[1], 0.05), obs=torch.tensor(4.0))

    one, both = 2 * 0.98 * 0.02 * math.exp(log_normal(4, 9.0025)), 0.02**2 * math.exp(log_normal(4, 18.0025))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyroISWarning)
        result = AdaptiveSampler(model, 500, seed=0).run()
    assert abs(result.log_evidence.value - math.log(one + both)) < 4 * result.log_evidence.mcse < 0.3
    share = result.expectation(lambda draw: draw["effects"][0] == 0)
    assert abs(share.value - one / 2 / (one + both)) < 4 * share.mcse < 0.15
