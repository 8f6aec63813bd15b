"""An adaptive run on an executor gives what it gives without one."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import exact, grouped
from pyro_is import AdaptiveSampler, ArgumentTypeError
from pyro_is.batching.fusion.compiling import compiler
from tests.truth import assert_estimates, base_model

pytestmark = pytest.mark.filterwarnings("ignore::pyro_is.LoopWarning")


def looped(on_call=lambda: None):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        mean = float(z)
        on_call()
        pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(1.0))

    return model


MODELS = {
    "mixture": lambda: exact.funnel(4)[0],
    "nested": lambda: grouped.Hierarchy.simulated("logistic", 300).model,
    "chains": lambda: exact.dense_skewed(50)[0],
    "looped": looped,
}


def assert_same_on(executor, model):
    here, there = (AdaptiveSampler(model, 300, seed=3, executor=each).run() for each in (None, executor))
    assert torch.equal(here.log_weights, there.log_weights) and here.diagnostics.reliable
    assert all(torch.equal(value, there.samples[name]) for name, value in here.samples.items())
    assert [stage.evaluations for stage in here.stages] == [stage.evaluations for stage in there.stages]


@pytest.mark.parametrize("name", ["mixture", "nested"])
def test_threads(name):
    with ThreadPoolExecutor(2) as pool:
        assert_same_on(pool, MODELS[name]())


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.slow
@pytest.mark.xdist_group("adaptive pool")
@pytest.mark.parametrize("name", MODELS)
def test_processes(name, pool):
    assert_same_on(pool, MODELS[name]())


@pytest.mark.slow
def test_a_killed_dask_worker_loses_nothing(tmp_path):
    distributed, origin, marker = pytest.importorskip("distributed"), os.getpid(), tmp_path / "killed"

    def die_once():
        if os.getpid() != origin and not marker.exists():
            marker.touch()
            os._exit(1)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        cluster.get_client() as client,
    ):
        result = AdaptiveSampler(looped(die_once), 300, seed=3, executor=client).run()
    assert marker.exists() and torch.equal(
        result.log_weights, AdaptiveSampler(looped(), 300, seed=3).run().log_weights
    )
    assert_estimates(result.expectation("z"), 0.5, 0.05)


def test_something_else_is_refused():
    with pytest.raises(ArgumentTypeError, match="executor"):
        AdaptiveSampler(base_model, executor=4)


@pytest.mark.slow
@pytest.mark.skipif(not compiler(), reason="there is no C compiler")
def test_chains_make_the_same_draws_on_any_number_of_threads_and_leave_that_as_it_was():
    x, before, found = torch.randn(400, 120, dtype=torch.float64), torch.get_num_threads(), []

    def model():
        slopes = pyro.sample("slopes", dist.Normal(x.new_zeros(120), 0.3).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ slopes).to_event(1), obs=(x[:, 0] > 0).to(x))

    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(AdaptiveSampler(model, 200, method="chains", seed=0).run().samples["slopes"])
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert found[0].equal(found[1])
