"""The budget holds for the whole call. The clock is a fake one, which each run of the model moves."""

import types

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import exact, grouped
from pyro_is import AdaptiveSampler
from pyro_is.runs import budget
from tests.adaptation.interrupts import interrupt_after
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_model

pytestmark = pytest.mark.filterwarnings("ignore::pyro_is.PyroISWarning")


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


@pytest.mark.parametrize("seconds", [60, 200, 1000])
def test_a_slow_looped_model_ends_in_time(clock, seconds):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        clock.now += 1
        pyro.sample("y", dist.Normal(x if x > 0 else 2 * x, 1.0), obs=ONE)
        pyro.deterministic("late", x + 1)

    result = AdaptiveSampler(model, seed=0, max_seconds=seconds).run()
    assert clock.now <= 1.1 * seconds + 1 and "budget" in str(result)
    assert sum(stage.seconds for stage in result.stages) == clock.now


@pytest.mark.parametrize("evaluations", [300, 3000, 30_000])
@pytest.mark.parametrize(
    "build", [lambda: exact.dense_skewed(60)[0], lambda: grouped.Hierarchy.simulated("poisson", 50).model]
)
def test_evaluations_are_counted_and_kept_to(build, evaluations):
    result = AdaptiveSampler(build(), 10_000, seed=0, max_evaluations=evaluations).run()
    assert sum(stage.evaluations for stage in result.stages) < 1.1 * evaluations + 500
    assert not result.diagnostics.reliable or "ended" in str(result)


@pytest.mark.parametrize("share", [0.02, 0.3, 0.6, 0.85])
@pytest.mark.parametrize("build", [lambda: base_model, lambda: exact.dense_skewed(50)[0]])
def test_ctrl_c_returns_the_best_result_so_far(build, share, monkeypatch):
    sampler = AdaptiveSampler(build(), 300 if build() is not base_model else 50_000, seed=0)
    total = sum(stage.evaluations for stage in sampler.run().stages)
    interrupt_after(monkeypatch, share * total)
    state, result = torch.get_rng_state(), sampler.run()
    assert sum(stage.evaluations for stage in result.stages) < total and state.equal(torch.get_rng_state())
    if build() is base_model and share > 0.5:
        assert_estimates(result.log_evidence, BASE_LOG_Z, 0.01)
    if build() is not base_model:
        assert not result.log_evidence.reliable


@pytest.mark.slow
def test_a_hopeless_proposal_is_given_up():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(40), 1.0).to_event(1))
        pyro.factor("shell", -((x.detach().norm() - 6) / 1e-4).square())

    result = AdaptiveSampler(model, seed=0, max_evaluations=2_000_000).run()
    assert not result.diagnostics.reliable and result.num_samples <= 40_000
