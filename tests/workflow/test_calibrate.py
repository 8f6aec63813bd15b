"""Simulation-based calibration, on samplers that are known to be right or wrong."""

import contextlib
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_is
from pyro_is import Calibration, calibrate
from pyro_is.workflow.calibration.uniformity import FALSE_ALARMS, uniformity

Y = torch.zeros(5)


def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def conjugate(shift=0.0, spread=1.0, size=300):
    def fit(model, y):
        mu = y.sum() / 6 + (shift + spread * torch.randn(size)) / 6**0.5
        return pyro_is.WeightedSamples({"mu": mu}, torch.zeros(size))

    return fit


def from_prior(model, *args):
    return pyro_is.ImportanceSampler(model, num_samples=1000, progress=False).run(*args)


@pytest.mark.slow
def test_a_right_sampler_passes_with_any_number_of_draws():
    for size in (3, 300):
        found = calibrate(model, Y, fit=conjugate(size=size), num_datasets=100, seed=0)
        assert found.passed and found.faulty == [] and "Passed" in repr(found)
        assert found.ranks["mu"].shape == found.ranks["log_likelihood"].shape == (100,)
    assert not Y.any()


@pytest.mark.parametrize(
    ("fit", "fault"),
    [
        (conjugate(spread=0.4), "too narrow"),
        (conjugate(spread=3.0), "too wide"),
        (conjugate(1.0), "too high"),
    ],
)
def test_a_wrong_margin_is_named_with_its_fault(fit, fault):
    found = calibrate(model, Y, num_datasets=60, fit=fit, seed=0)
    assert not found.passed and "mu" in found.faulty
    assert next(line for line in repr(found).splitlines() if line.startswith("mu")).endswith(fault)


def test_only_the_log_likelihood_shows_that_the_data_are_ignored():
    found = calibrate(model, Y, num_datasets=40, fit=lambda model, y: {"mu": torch.randn(200)}, seed=0)
    assert found.faulty == ["log_likelihood"] and not found.passed


@pytest.mark.parametrize("count", [5, pytest.param(200, marks=pytest.mark.slow)])
def test_the_default_sampler_passes(count):
    found = calibrate(model, y=Y, num_datasets=count, seed=0)
    assert found.passed and not found.unreliable


def test_weights_ties_masks_and_data_without_a_plate():
    def mixed(data):
        state = pyro.sample("state", dist.Bernoulli(0.3))
        root = pyro.sample("root", dist.LKJCholesky(2))
        y = data["y"]
        pyro.sample("y", dist.Normal(state + root[1, 0], 1.0).mask(~y.isnan()), obs=y.nan_to_num())

    found = calibrate(
        mixed, {"y": torch.tensor([0.0, torch.nan, 0.0])}, num_datasets=30, fit=from_prior, seed=0
    )
    assert found.passed and found.ranks["root"].shape == (30, 2, 2)


def test_the_arguments_hold_the_simulated_data_unless_they_are_also_predictors():
    def columns(table):
        model(table[:, 1])

    def lagged(table):
        slope = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(slope * table[:-1, 1], 1.0).to_event(1), obs=table[1:, 1])

    def fit(model, table):
        seen.append((table, poutine.trace(model).get_trace(table).nodes["y"]["value"]))
        return {"mu": torch.randn(10)}

    seen = []
    for each in (columns, lagged):
        calibrate(each, torch.ones(4, 2), num_datasets=1, fit=fit, seed=0)
    assert torch.equal(seen[0][0], torch.stack([torch.ones(4), seen[0][1]], 1))
    assert (seen[1][0] == 1).all() and (seen[1][1] != 1).all()


class Undrawable(dist.TorchDistribution):
    arg_constraints, support = {}, dist.constraints.real


def scaled():
    with poutine.scale(scale=0.5):
        pyro.sample("bad", dist.Normal(0.0, 1.0), obs=Y[0])


def masked_by_a_latent():
    pyro.sample("bad", dist.Normal(Y, 1.0).mask(pyro.sample("z", dist.Normal(Y, 1.0)) > 0), obs=Y)


@pytest.mark.parametrize(
    "statement",
    [
        lambda: pyro.factor("bad", torch.tensor(-1.0)),
        lambda: pyro.sample("bad", dist.ImproperUniform(dist.constraints.real, (), ())),
        lambda: pyro.sample("bad", dist.Normal(0.0, 1.0).mask(False)),
        lambda: pyro.sample("bad", Undrawable(), obs=Y[0]),
        lambda: pyro.sample("bad", dist.LogNormal(1000.0, 1.0), obs=torch.tensor(1.0)),
        scaled,
        masked_by_a_latent,
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(statement):
    with pytest.raises(pyro_is.SiteError, match="cannot be simulated.*'bad'"):
        calibrate(lambda: (model(Y), statement()))


def test_false_alarms_allow_for_the_number_of_tests():
    alarms = sum(uniformity(torch.rand(100, 30), 1).p_value < 0.1 for _ in range(200))
    assert 0 < alarms <= 20


def test_a_curve_leaves_the_band_exactly_where_its_site_is_faulty():
    pytest.importorskip("matplotlib").use("agg")
    for power in torch.linspace(1, 2, 30):
        test = uniformity(torch.rand(100, 3) ** power, 2)
        lower, upper = test.band()
        assert ((test.counts < lower) | (test.counts > upper)).any() == (test.p_value < FALSE_ALARMS)
    found = Calibration({"log_likelihood": torch.rand(99), "<b>$": torch.rand(99, 2) / 2}, {}, {}, 99)
    assert [ax.get_title() for ax in found.plot().axes][1] == "log_likelihood"
    assert found.faulty == ["<b>$"] and "<b>" not in found._repr_html_()
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_a_failed_fit_loses_no_other_and_a_broken_one_raises():
    def fragile(model, y):
        return conjugate()(model, y) if y.mean() < 1 else 1 / 0

    found = calibrate(model, Y, num_datasets=30, fit=fragile, seed=0)
    assert found.errors and not found.passed and "ZeroDivisionError" in repr(found)
    assert found.ranks["mu"].isnan().nonzero()[:, 0].tolist() == list(found.errors)
    with pytest.raises(ZeroDivisionError):
        calibrate(model, Y, fit=lambda model, y: 1 / 0)


def test_ctrl_c_ends_the_run_even_if_the_fit_catches_it():
    def fit(model, y):
        calls.append(y)
        with contextlib.suppress(KeyboardInterrupt):
            if len(calls) == 4:
                signal.raise_signal(signal.SIGINT)
        return conjugate()(model, y)

    calls = []
    found = calibrate(model, Y, fit=fit, seed=0)
    assert len(found.ranks["mu"]) == 3 and not found.passed and "interrupted" in repr(found)


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        pytest.param(lambda n: ProcessPoolExecutor(n, get_context("spawn")), marks=pytest.mark.slow),
    ],
)
def test_a_seed_fixes_the_ranks_on_any_executor_and_leaves_no_trace(pool):
    def fit(model, y):
        assert "fitted" not in pyro.get_param_store()
        pyro.param("fitted", y)
        return conjugate()(model, y)

    state, here = torch.get_rng_state(), calibrate(model, Y, num_datasets=6, fit=fit, seed=1)
    with pool(2) as executor:
        there = calibrate(model, Y, num_datasets=6, fit=fit, seed=1, executor=executor)
    assert torch.equal(here.ranks["mu"], there.ranks["mu"])
    assert torch.equal(state, torch.get_rng_state()) and not list(pyro.get_param_store())
