import math
import random
from contextlib import nullcontext

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample

import pyro_is
from pyro_is import PyroISError, ReliabilityWarning, WeightedSamples, from_mcmc, predict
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


def treated(dose, marker=None, y=None):
    effect = pyro.sample("effect", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(dose)):
        dose = pyro.sample("dose", dist.Normal(0.0, 1.0), obs=dose)
        uptake = pyro.sample("uptake", dist.Normal(effect * dose, 0.5))
        marker = pyro.sample("marker", dist.Normal(uptake, 0.5), obs=marker)
        level = pyro.sample("level", dist.Normal(2 * marker, 0.5))
        pyro.sample("y", dist.Normal(level, 0.5), obs=y)


@pytest.mark.parametrize("how", ["wrapped", "block", "reparam"])
def test_an_intervention_reaches_through_latents_and_data(how):
    dose, effect = torch.tensor([-1.0, 1.0]), 2 + torch.randn(3000) / 10
    draws = {"effect": effect, "uptake": torch.randn(3000, 2), "level": torch.randn(3000, 2)}
    model = poutine.reparam(treated, {"level": LocScaleReparam(0.0)}) if how == "reparam" else treated
    do = poutine.do(data={"dose": torch.tensor([3.0, 0.0])})
    with do if how == "block" else nullcontext():
        found = predict(draws, model if how == "block" else do(model), dose, dose, dose, seed=0)
    assert_estimates(found.expectation("y"), [12.0, 0.0], 0.04)
    assert found.samples["effect"].equal(effect) and "poutine.do sets 'dose'" in str(found)
    assert float(found.covariance("y", "marker")[1, 1]) == pytest.approx(1.0, abs=0.1)


def test_an_intervention_of_the_fit_keeps_the_draws_below_it():
    def model(y=None):
        z = pyro.sample("z", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=y)

    fixed = poutine.do(model, {"mean": torch.tensor(2.0)})
    fit = from_mcmc(
        {"mean": torch.randn(3000), "z": 3 + torch.randn(3000) / 2**0.5}, fixed, torch.tensor(4.0)
    )
    for other, truth in [(fixed, 3.0), (poutine.do(model, {"mean": torch.tensor(-2.0)}), -2.0), (model, 0.0)]:
        assert_estimates(predict(fit, other, seed=0).expectation("y"), truth, 0.04)


def test_other_parameters_are_noticed(tmp_path):
    def model(y=None):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0)) + pyro.param("shift", torch.tensor(0.0))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    y = pyro.param("shift", torch.tensor(2.0)).detach()
    pyro_is.ImportanceSampler(model, None, 4000, seed=0).run(y).save(path := tmp_path / "fit")
    pyro.param("unrelated", torch.tensor(1.0))
    assert_estimates(predict(path, model, seed=0).expectation("y"), 2.0, 0.03)
    pyro.clear_param_store()
    with pytest.warns(ReliabilityWarning, match=r"'shift' \(2, and now 0\)"):
        predict(path, model)
    with pytest.raises(PyroISError, match="pyro.param 'shift'"):
        pyro_is.loo(path, model, y)
    assert_estimates(predict(pyro_is.reweight(path, model, y), model, seed=0).expectation("y"), 1.0, 0.05)


@pytest.mark.parametrize(("guide", "is_bare"), [(dist.Delta, False), (dist.Delta, True), (dist.Normal, True)])
def test_a_gp_module_predicts_with_the_draws(guide, is_bare):
    x, new = torch.linspace(0, 3, 8), torch.tensor([0.2, 2.0])
    kernel = gp.kernels.RBF(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 1.0))
    kernel.autoguide("lengthscale", guide)
    module = gp.models.GPRegression(x, (3 * x).sin(), kernel, noise=torch.tensor(0.05))
    draws = {"kernel.lengthscale": torch.rand(60) + 0.2}
    known = pyro_is.Provenance(latent_sites=None if is_bare else tuple(draws))
    found = predict(
        WeightedSamples(draws, torch.zeros(60), provenance=known), module, new, return_sites="_RETURN"
    )
    inner, cross = (
        (-(((a[:, None] - x) / draws["kernel.lengthscale"][:, None, None]) ** 2) / 2).exp() for a in (x, new)
    )
    truth = cross @ torch.linalg.solve(inner + 0.05 * torch.eye(8), module.y[:, None].expand(60, 8, 1))
    assert list(found.samples) == ["_RETURN"]
    torch.testing.assert_close(found.samples["_RETURN"][:, 0], truth[..., 0], rtol=0, atol=1e-3)


def walk_covariance(times):
    return 0.25 * torch.minimum(times[:, None], times) + 0.09 * torch.eye(len(times))


def series(family, times, y=None):
    level, size = pyro.sample("level", dist.Normal(0.0, 1.0)), len(times)
    if family.endswith("HMM"):
        start, step, noise = (
            dist.Normal(x * torch.ones(1), s).to_event(1) for x, s in [(0, 1e-4), (0, 0.5), (level, 0.3)]
        )
        fn = dist.GaussianHMM(start, torch.eye(1), step, torch.eye(1), noise, duration=size)
        fn = dist.IndependentHMM(fn.expand([1])) if family == "IndependentHMM" else fn
        pyro.sample("y", fn, obs=None if y is None else y[:, None])
    elif family == "normal":
        pyro.sample("y", dist.MultivariateNormal(level.expand(size), walk_covariance(times)), obs=y)
    else:
        pyro.sample(
            "y",
            dist.MultivariateStudentT(1e5, level.expand(size), torch.linalg.cholesky(walk_covariance(times))),
            obs=y,
        )


@pytest.mark.parametrize(
    "family",
    [
        "normal",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("GaussianHMM", "IndependentHMM", "Student")),
    ],
)
def test_a_longer_series_is_forecast_given_the_fitted_one(family):
    times, y = torch.arange(1.0, 9.0), torch.linspace(0, 3, 6)
    weights = torch.linalg.solve(walk_covariance(times[:6]), torch.ones(6))
    draws = {
        "level": dist.Normal(weights @ y / (1 + weights.sum()), (1 + weights.sum()) ** -0.5).sample((3000,))
    }
    joint = walk_covariance(times) + 1
    gain = torch.linalg.solve(joint[:6, :6], joint[:6, 6:]).T
    truth = dist.MultivariateNormal(gain @ y, joint[6:, 6:] - gain @ joint[:6, 6:])
    fit, padded = from_mcmc(draws, series, family, times[:6], y), torch.cat([y, torch.full((2,), math.nan)])
    for given, data in [(fit, None), (draws, padded)]:
        found = predict(given, series, family, times, data, seed=0)
        assert_estimates(found.expectation(lambda draw: draw["y"].flatten()[6:]), truth.mean, 0.02)
        torch.testing.assert_close(found.std("y").flatten()[6:], truth.stddev, rtol=0.05, atol=0)
    if family == "normal":
        with pytest.warns(ReliabilityWarning, match="not at the fitted inputs"):
            predict(fit, series, family, times * 3)
        new = predict(fit, series, family, times * 3, redraw="y", seed=0)
        assert_estimates(new.expectation("y"), draws["level"].mean(), 0.06)


def test_a_latent_process_grows_and_another_family_says_that_it_cannot():
    def process(times):
        pyro.sample(
            "f", dist.MultivariateNormal(torch.zeros(len(times)), torch.minimum(times[:, None], times))
        )

    times, f = torch.arange(1.0, 5.0), torch.tensor([1.0, 2.0]) + torch.randn(3000, 2) / 10
    assert_estimates(predict({"f": f}, process, times, seed=0).expectation("f"), [1.0, 2.0, 2.0, 2.0], 0.03)

    def hidden(steps, y=None):
        emission = dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)) + torch.zeros(2), 1.0)
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(2), torch.eye(2), emission, duration=steps), obs=y)

    fit = from_mcmc({"a": torch.randn(500) / 2}, hidden, 3, torch.zeros(3))
    with pytest.warns(ReliabilityWarning, match="no forecast"):
        predict(fit, hidden, 5)


@pytest.mark.parametrize("family", [dist.Multinomial, dist.DirichletMultinomial])
def test_replicates_keep_the_total_of_each_row(family):
    counts, shares = torch.tensor([[3.0, 1, 1], [0, 0, 0], [104, 55, 41]]), torch.tensor([0.5, 0.2, 0.3])

    def model(counts):
        pyro.sample("a", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            fn = (
                family(200, shares)
                if family is dist.Multinomial
                else family(10 * shares, 200, validate_args=False)
            )
            pyro.sample("counts", fn, obs=counts)

    found, totals = predict({"a": torch.randn(4000)}, model, counts, seed=0), counts.sum(-1, keepdim=True)
    variance = totals * shares * (1 - shares) * (1 if family is dist.Multinomial else (totals + 10) / 11)
    assert (found.samples["counts"].sum(-1, keepdim=True) == totals).all()
    torch.testing.assert_close(found.mean("counts"), totals * shares, rtol=0.06, atol=0)
    torch.testing.assert_close(found.std("counts"), variance.sqrt(), rtol=0.06, atol=0)
    assert (predict({"a": torch.randn(99)}, model, 0 * counts).samples["counts"].sum(-1) == 200).all()


def test_replicates_say_that_they_ignore_a_factor():
    def model(y=None, truncated=True):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.factor("penalty", -mean.abs())
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
            pyro.factor("truncation", -torch.special.log_ndtr(mean * truncated))

    draws = {"mean": torch.randn(400)}
    for y in (None, torch.ones(3)):
        with pytest.warns(ReliabilityWarning, match="'y' ignore the factor 'truncation' in the same rows"):
            predict(draws, model, y)
    assert "ignore the factor 'penalty'" in str(predict(draws, model, truncated=False))
    assert predict(draws, model, return_sites=["mean"]).diagnostics.reliable


class Program(PyroModule):
    """A random graph of sites. Those that have no draws are so narrow that two runs must agree."""

    def __init__(self, rng):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](1, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))
        self.gain = PyroParam(torch.tensor(rng.uniform(0.5, 2)), dist.constraints.positive)
        kinds = ["normal", "positive", "class", "vector", "outcome", "deterministic", "delta", "data"]
        self.steps = [(rng.choice(kinds), rng.random() < 0.5, rng.randrange(i + 1)) for i in range(6)]

    def forward(self, x):
        values, rows = [self.gain * self.layer(x[:, None])[:, 0]], pyro.plate("rows", len(x))
        for index, (kind, is_local, parent) in enumerate(self.steps):
            name, loc = f"{kind}_{'abcdef'[index]}", (values[parent] + values[-1]).sin()
            loc = loc.expand(x.shape) if is_local else loc.mean()
            with rows if is_local else nullcontext():
                if kind == "deterministic":
                    values.append(pyro.deterministic(name, loc.square(), event_dim=0))
                elif kind == "vector":
                    values.append(
                        pyro.sample(name, dist.Dirichlet(torch.stack([loc, -loc], -1).exp()))[..., 0]
                    )
                else:
                    fn = {
                        "normal": dist.Normal(loc, 1.0),
                        "positive": dist.LogNormal(loc, 0.3),
                        "class": dist.Categorical(logits=torch.stack([loc, -loc, 0 * loc], -1)),
                        "delta": dist.Delta(loc),
                    }.get(kind, dist.Normal(loc, 1e-9))
                    values.append(
                        1.0 * pyro.sample(name, fn, obs=0 * loc.detach() if kind == "data" else None)
                    )
        with rows:
            pyro.sample("data", dist.Normal(sum(values), 1.0), obs=x)
        return sum(values)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(x, marks=pytest.mark.slow) for x in range(4, 30))]
)
def test_generated_programs_predict_as_under_pyros_predictive(seed):
    rng = random.Random(seed)
    model, x, new = Program(rng), torch.randn(3), torch.randn(3)
    traces = [poutine.trace(model).get_trace(x).nodes for _ in range(8)]
    names = [name for name, site in traces[0].items() if site["type"] == "sample" and name != "rows"]
    fitted = {name: torch.stack([trace[name]["value"].detach() for trace in traces]) for name in names}
    draws = {
        k: v for k, v in fitted.items() if k.startswith(("layer", "normal", "positive", "class", "vector"))
    }
    settable = [name for name in fitted if name.startswith(("outcome", "normal"))]
    if settable and rng.random() < 0.3:
        name = rng.choice(settable)
        model = poutine.condition(model, {name: fitted[name][0]})
        draws.pop(name, None)
        del fitted[name]
    wanted = [name for name in fitted if not name.startswith("data")] + ["_RETURN"]
    theirs = Predictive(model, draws, return_sites=wanted)(new)
    with pytest.warns(ReliabilityWarning):  # eight draws
        ours = predict(draws, model, new, return_sites=wanted, seed=0).samples
    assert ours.keys() == theirs.keys()
    for name, values in theirs.items():
        torch.testing.assert_close(ours[name].reshape(8, -1), values.reshape(8, -1), rtol=0, atol=1e-5)
