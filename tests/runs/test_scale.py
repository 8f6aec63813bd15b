import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide

from pyro_is import AdaptiveSampler, AutoStudentT, ImportanceSampler, LoopWarning, PyroISError, PyroISWarning
from pyro_is.batching.columns import Collector
from tests.truth import BASE_LOG_Z, assert_estimates, base_guide, base_model

FORKS = pytest.mark.filterwarnings("ignore:.*use of fork")  # from Python 3.12 on


def run(model, guide=None, size=20_000, *args, **options):
    return ImportanceSampler(
        model, guide, size, seed=0, progress=False, **{"chunk_size": 1000} | options
    ).run(*args)


def portable():
    """A model, and a guide with a parameter, that workers need not import."""

    def model(y, on_call=lambda: None):
        on_call()
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=y)

    def guide(y, on_call=None):
        pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(-3.0)), 1.0))

    pyro.param("loc", torch.tensor(0.4))
    return model, guide


def test_a_stream_gives_what_the_kept_draws_give():
    functions = {"powers": lambda d: d["z"] ** torch.arange(1, 3), "positive": lambda d: d["z"] > 0}
    kept, streamed = run(base_model, base_guide), run(base_model, base_guide, stream=functions)
    pairs = [(kept.log_evidence, streamed.log_evidence)] + [
        (kept.expectation(f, method), streamed.expectation(name, method))
        for name, f in [("z", "z"), *functions.items()]
        for method in ("snis", "standard")
    ]
    for ours, theirs in pairs:
        assert ours.reliable and theirs.reliable
        for field in ("value", "mcse", "ess", "pareto_k"):
            torch.testing.assert_close(getattr(theirs, field), getattr(ours, field), rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(streamed.std("z"), kept.std("z"))
    assert "powers[1]" in str(streamed) and len(streamed.preview["z"]) == 4000
    with pytest.raises(PyroISError, match="stream="):
        streamed.expectation(lambda d: d["z"])


@pytest.mark.parametrize("stream", [False, True])
def test_ctrl_c_returns_what_is_finished(stream):
    calls = []

    def model():
        calls.append(None)
        if len(calls) == 9:
            raise KeyboardInterrupt
        base_model()

    with pytest.warns(PyroISWarning, match="Interrupted"):
        result = run(model, base_guide, 11_000, stream=stream)
    assert 1000 <= result.num_samples < 11_000
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.02)


def test_ctrl_c_while_draws_are_copied_keeps_the_earlier_ones(monkeypatch):
    add = Collector.add

    def interrupted(collector, part):
        if collector.size == 11_000 and collector.count >= 3000:
            raise KeyboardInterrupt
        add(collector, part)

    monkeypatch.setattr(Collector, "add", interrupted)
    with pytest.warns(PyroISWarning, match="Interrupted"):
        result = run(base_model, base_guide, 11_000)
    assert result.num_samples == 3000
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.02)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(MemoryError, match=r"84,000\.0 GB.*stream=True"):
        run(base_model, base_guide, 10**12)


@pytest.mark.parametrize("method", ["threads", "fork", "spawn"])
@pytest.mark.slow
@FORKS
def test_pools_make_the_same_draws(method):
    model, guide = portable()
    state = torch.get_rng_state()
    with (
        ThreadPoolExecutor(3)
        if method == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool
    ):
        found = run(model, guide, 20_000, torch.tensor(1.0), executor=pool)
    assert torch.equal(found.log_weights, run(model, guide, 20_000, torch.tensor(1.0)).log_weights)
    assert torch.equal(state, torch.get_rng_state())
    assert_estimates(found.log_evidence, BASE_LOG_Z, 0.005)


@FORKS
def test_an_adapted_proposal_goes_to_other_processes():
    model, _ = portable()
    guide = AdaptiveSampler(model, seed=0).run(torch.tensor(1.0)).proposal
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        found = run(model, guide, 4000, torch.tensor(1.0), executor=pool)
    assert_estimates(found.log_evidence, BASE_LOG_Z, 0.01)


def dies_once(marker):
    origin = os.getpid()

    def on_call():
        if os.getpid() != origin and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)

    return on_call


@FORKS
def test_a_broken_pool_loses_nothing(tmp_path):
    model, guide = portable()
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.warns(PyroISWarning, match="died"),
    ):
        found = run(model, guide, 20_000, torch.tensor(1.0), dies_once(str(tmp_path / "dead")), executor=pool)
    assert torch.equal(found.log_weights, run(model, guide, 20_000, torch.tensor(1.0)).log_weights)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 2}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.xdist_group("dask")
@pytest.mark.slow
def test_dask_makes_the_same_draws_from_any_guide(client, float64):
    model, guide = portable()
    parts = autoguide.AutoGuideList(model)
    parts.append(autoguide.AutoMultivariateNormal(model, init_scale=1.5))
    families = autoguide.AutoNormal, autoguide.AutoNormalMessenger, AutoStudentT
    for proposal in (guide, parts, *(family(model, init_scale=1.5) for family in families)):
        here, there = (run(model, proposal, 6000, torch.tensor(1.0), executor=e) for e in (None, client))
        assert torch.equal(here.log_weights, there.log_weights) and there.samples["z"].dtype == torch.float64
    here, there = (
        run(model, guide, 6000, torch.tensor(1.0), stream=True, executor=e) for e in (None, client)
    )
    assert torch.equal(here.mean("z"), there.mean("z"))


@pytest.mark.xdist_group("dask")
def test_errors_and_warnings_come_back_from_workers(client):
    def branching():
        if pyro.sample("z", dist.Normal(0.0, 1.0)) > 0:
            pyro.sample("w", dist.Normal(0.0, 1.0))

    with pytest.warns(LoopWarning):
        assert "w" in run(branching, None, 300, executor=client).present
    with pytest.raises(PyroISError, match="NaN, from site 'bad'"):
        run(lambda: pyro.factor("bad", pyro.sample("z", dist.Normal(0.0, 1.0)).log()), executor=client)


@pytest.mark.xdist_group("dask")
def test_a_killed_dask_worker_loses_nothing(client, tmp_path):
    model, guide = portable()
    found = run(model, guide, 20_000, torch.tensor(1.0), dies_once(str(tmp_path / "dead")), executor=client)
    assert (tmp_path / "dead").exists()
    assert torch.equal(found.log_weights, run(model, guide, 20_000, torch.tensor(1.0)).log_weights)
