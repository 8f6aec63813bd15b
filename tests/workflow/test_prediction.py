import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam

import pyro_is
from pyro_is import PyroISError, ReliabilityWarning, from_mcmc, predict
from tests.truth import assert_estimates
from tests.workflow import conjugate, hierarchy

pytestmark = pytest.mark.usefixtures("float64")
noncentred = poutine.reparam(hierarchy.model, {"effect": LocScaleReparam(0.0)})


def assert_like(predicted, site, truth):
    """The mean and sd of each element are those of independent draws of the truth."""
    error = predicted.expectation(site).mcse.hypot(truth.std(0) / len(truth) ** 0.5)
    assert predicted.diagnostics.reliable and (error < 0.04 * truth.std(0)).all()
    assert ((predicted.mean(site) - truth.mean(0)).abs() < 4 * error).all()
    torch.testing.assert_close(predicted.std(site), truth.std(0), rtol=0.08, atol=0)


def noisy(values):
    return values + hierarchy.NOISE * torch.randn_like(values)


@pytest.fixture
def groups():
    group, y = hierarchy.data(4, 2)
    draws = hierarchy.draws(group, y)
    raw = (draws["effect"] - draws["mean"][:, None]) / draws["spread"][:, None]
    shared = {name: draws[name] for name in ("mean", "spread")}
    fits = {
        "plain": from_mcmc(draws, hierarchy.model, group, y),
        "reparam": from_mcmc(shared | {"effect_decentered": raw}, noncentred, group, y),
        "by hand": from_mcmc(shared | {"raw": raw}, hierarchy.model, group, y, centred=False),
    }
    fresh = draws["mean"][:, None] + draws["spread"][:, None] * torch.randn(4000, 6)
    return fits, draws["effect"], fresh


def test_either_parameterisation_predicts_with_either_model(groups):
    fits, fitted, fresh = groups
    for fit, model in [
        ("plain", noncentred),
        ("reparam", hierarchy.model),
        ("reparam", noncentred),
        ("by hand", hierarchy.model),
    ]:
        predicted = predict(fits[fit], model, torch.arange(6), seed=0)
        assert_like(predicted, "y", noisy(torch.cat([fitted, fresh[:, 4:]], 1)))
        assert "first elements" in str(predicted)
        if fit != "by hand":
            assert_like(
                predict(fits[fit], model, torch.arange(3), redraw="effect", seed=0), "y", noisy(fresh[:, :3])
            )


def test_names_that_match_nothing_are_refused(groups):
    fits, group = groups[0], torch.arange(4)
    with pytest.raises(PyroISError, match="'effect'.*computed.*'raw'"):
        predict(fits["by hand"], hierarchy.model, group, centred=False, redraw=["effect"])
    with pytest.raises(PyroISError, match="'efect'"):
        predict(fits["plain"], hierarchy.model, group, redraw=["efect"])
    with pytest.raises(PyroISError, match="'effect'.*'raw'"):
        predict(fits["plain"], hierarchy.model, group, centred=False)
    samples = fits["reparam"].samples
    for name in ("effects", "effect_decentered"):
        with pytest.raises(PyroISError, match=f"'{name}'"):
            predict(
                {"mean": samples["mean"], "spread": samples["spread"], name: samples["effect"]},
                hierarchy.model,
                group,
            )
    with pytest.raises(PyroISError, match="'beta'.*shape"):
        predict({"beta": torch.randn(500, 2)}, conjugate.model, torch.ones(1, 3))


def test_a_forecast_continues_the_fitted_series():
    def walk(length, y=None):
        with pyro.plate("time", length):
            level = pyro.sample("step", dist.Normal(0.0, 1.0)).cumsum(-1)
            pyro.sample("y", dist.Normal(level, 1.0), obs=y)

    y = torch.tensor([1.0, 2.5, 2.0])
    steps = conjugate.posterior(torch.ones(3, 3).tril(), y, scale=1.0).sample((4000,))
    fit = from_mcmc({"step": steps}, walk, 3, y)
    truth = torch.cat([steps, torch.randn(4000, 2)], 1).cumsum(1) + torch.randn(4000, 5)
    assert_like(predict(fit, walk, 5, seed=0), "y", truth)
    with pytest.warns(ReliabilityWarning, match="'step' belong to the fitted rows"):
        predict(fit, walk, 3, -y)


@pytest.mark.parametrize("rows", [2, 3])
def test_stale_outcomes_among_the_draws(rows):
    x, y = conjugate.data()
    exact, new = conjugate.posterior(x, y), 3 * x[:3]
    earlier = predict({"beta": exact.sample((3000,))}, conjugate.model, x[:rows], seed=1)
    for draws in (earlier, earlier.samples):
        assert_estimates(
            predict(draws, conjugate.model, new, seed=0).expectation("y"), new @ exact.mean, 0.04
        )


def test_obs_mask_redraws_outcomes_and_keeps_informed_imputations():
    def model(x, y, scale=1.0):
        slope = pyro.sample("slope", dist.Normal(1.0, 1e-3))
        with pyro.plate("rows", len(x)):
            x = pyro.sample("x", dist.Normal(0.0, 1.0), obs=x.nan_to_num(), obs_mask=~x.isnan())
            pyro.sample("y", dist.Normal(scale * slope * x, 1.0), obs=y.nan_to_num(), obs_mask=~y.isnan())

    x, y = torch.tensor([math.nan, 1.0]), torch.tensor([3.0, math.nan])
    fit = pyro_is.ImportanceSampler(model, None, 30_000, seed=0).run(x, y)
    same = predict(fit, model, x, y, 5.0, seed=0)
    assert_estimates(
        same.expectation(lambda draw: torch.stack([draw["x"][0], draw["y"][1]])), [1.5, 5.0], 0.03
    )
    new = predict(fit, model, torch.tensor([math.nan, 4.0, 2.0]), torch.full((3,), math.nan), seed=0)
    assert_estimates(new.expectation("y"), [0.0, 4.0, 2.0], 0.03)


def test_a_switch_that_the_sampler_summed_out():
    def model(y=None):
        sign = 2 * pyro.sample("up", dist.Bernoulli(0.5), infer={"enumerate": "parallel"}) - 1
        pyro.sample("y", dist.Normal(sign + pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    y = torch.tensor(1.5)
    sign = 2 * dist.Bernoulli(logits=y).sample((4000,)) - 1
    draws, truth = {"a": (y - sign) / 2 + torch.randn(4000) / 2**0.5}, (y + (y / 2).tanh()) / 2
    assert_estimates(predict(from_mcmc(draws, model, y), model, seed=0).expectation("y"), truth, 0.03)
    assert_estimates(predict(draws, model, y, seed=0).expectation("y"), truth, 0.03)
    with pytest.warns(ReliabilityWarning, match="lack the discrete latent 'up'"):
        predict(draws, model)


def test_enumerated_labels_of_other_rows_are_drawn_anew():
    def model(size, y=None):
        share = pyro.sample("share", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", size):
            label = pyro.sample("label", dist.Bernoulli(share), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(10 * label, 1.0), obs=y)

    y = torch.tensor([10.0, 10.0, 0.0])
    fit = from_mcmc({"share": dist.Beta(3.0, 2.0).sample((4000,))}, model, 3, y)
    assert_estimates(predict(fit, model, 3, seed=0).expectation("y"), y, 0.02)
    for size in (2, 5):
        assert_estimates(predict(fit, model, size, seed=0).expectation("y"), 6.0, 0.1)
