import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_is
from pyro_is import PyroISError, ReliabilityWarning, WeightedSamples, evidence, from_mcmc, loo, to_arviz
from tests.truth import assert_estimates, autoregression
from tests.workflow import conjugate, hierarchy
from tests.workflow.conjugate import model


def chains(x, y, correlation=0.5, count=4, length=500, **prior):
    exact = conjugate.posterior(x.double(), y.double(), **prior)
    return exact.mean + autoregression(count, length, x.shape[1], correlation) @ exact.scale_tril.T


def inference_data(**groups):
    arviz = pytest.importorskip("arviz")
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def frame(beta, pattern):
    columns = {pattern.format(i + 1): beta[..., i].T.flatten() for i in reversed(range(3))}
    return pytest.importorskip("pandas").DataFrame(
        {"lp__": 0.0, "chain__": np.tile(np.arange(4), 500), **columns}
    )


CONTAINERS = {
    "by chain": lambda beta: {"beta": beta},
    "float32": lambda beta: {"beta": torch.tensor(beta).float()},
    "jax": lambda beta: {"beta": pytest.importorskip("jax.numpy").asarray(beta)},
    "dots": lambda beta: frame(beta, "beta.{}"),
    "brackets": lambda beta: frame(beta, "beta[{}]"),
    "arviz": lambda beta: inference_data(posterior={"beta": beta}),
    "tree": lambda beta: pytest.importorskip("xarray").DataTree.from_dict(
        {
            "posterior": pytest.importorskip("xarray").Dataset(
                {"beta": (("draw", "chain", "k"), beta.swapaxes(0, 1))}
            )
        }
    ),
}


@pytest.mark.parametrize(
    "container", [pytest.param(x, marks=[pytest.mark.slow] * (x == "jax")) for x in CONTAINERS]
)
def test_every_container_gives_the_same_result(container):
    x, y = conjugate.data()
    beta = chains(x, y)
    draws = CONTAINERS[container](beta.numpy())
    result = from_mcmc(draws, model, x, y)
    assert result.provenance.chains == 4 and "R-hat" in str(result)
    torch.testing.assert_close(result.samples["beta"].double(), beta.flatten(0, 1), rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(
        pyro_is.predict(draws, model, x[:2]).samples["beta"].float(), beta.flatten(0, 1).float()
    )


def test_columns_of_a_matrix_and_of_dotted_names():
    pandas = pytest.importorskip("pandas")

    def matrix():
        pyro.sample("w", dist.Normal(torch.arange(6.0).reshape(2, 3), 1.0).to_event(2))
        pyro.sample("layer.1", dist.Categorical(torch.ones(2)))

    columns = {
        f"w.{i + 1}.{j + 1}": np.random.normal(3 * i + j, size=400) for j in range(3) for i in range(2)
    }
    table = pandas.DataFrame(columns | {"layer.1": np.random.randint(2, size=400) * 1.0})
    assert_estimates(from_mcmc(table, matrix).expectation("w"), torch.arange(6.0).reshape(2, 3), 0.07)
    with pytest.raises(PyroISError, match="'w' do not fill"):
        from_mcmc(table.drop(columns="w.2.2"), matrix)
    assert "Skipped: 'sigma'" in str(from_mcmc(table.assign(sigma=1.0), matrix))


def test_float64_draws_of_a_float32_covariance():
    def spread():
        root = pyro.sample("scale", dist.LogNormal(torch.zeros(2), 1.0).to_event(1)).diag()
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), scale_tril=root))

    predicted = pyro_is.predict({"scale": np.exp(np.random.normal(size=(2000, 2)) / 10)}, spread, seed=0)
    assert_estimates(predicted.expectation(lambda draw: draw["y"].square()), math.exp(0.02), 0.05)


def test_bad_chains_are_unreliable():
    x, y = conjugate.data()
    stuck, apart = chains(x, y), chains(x, y)
    stuck[2], apart[0] = stuck[2, 0].clone(), apart[0] + 0.3
    diverging = {"diverging": np.random.rand(4, 500) < 0.1}
    for draws, why in [
        ({"beta": stuck}, "1 of the 4 chains never moved at 'beta'"),
        ({"beta": apart}, "R-hat"),
        ({"beta": apart.flatten(0, 1)}, "Unreliable"),
        (inference_data(posterior={"beta": chains(x, y).numpy()}, sample_stats=diverging), "diverged"),
    ]:
        assert why in from_mcmc(draws, model, x, y).diagnostics.verdict


def test_a_saved_result_knows_its_sites_and_data(tmp_path):
    x, y = conjugate.data(6)
    pyro_is.AdaptiveSampler(model, seed=0).run(x, y).save(tmp_path / "fit")
    fit = WeightedSamples.load(tmp_path / "fit")

    def renamed(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 3.0).to_event(1))
        pyro.sample("z", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    for other, why in [
        ((model, x, y + 0.01), "'y' has other values"),
        ((model, x.flip(0), y.flip(0)), "'y' has another order"),
        ((model, x[1:], y[1:]), "'y' has 5 values"),
        ((model, x.flip(0), y), "inputs of 'y'"),
        ((renamed, x, y), "also observed 'y'"),
        ((hierarchy.model, torch.arange(6), y), "no site 'mean'"),
    ]:
        with pytest.raises(PyroISError, match=why):
            pyro_is.sensitivity(fit, *other)
    assert pyro_is.sensitivity(fit, model, x.double(), y.double()).reliable


@pytest.mark.slow
def test_observations_that_depend_on_latents_are_no_other_data():
    y = torch.linspace(0, 1, 8)

    def residuals():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 8):
            pyro.sample("error", dist.Normal(0.0, 1.0), obs=y - mean)

    assert loo(pyro_is.AdaptiveSampler(residuals, seed=0).run(), residuals).reliable


@pytest.mark.slow
def test_reweighting_to_other_missing_values():
    def masked(y, known):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=known)

    y, before = torch.tensor([0.5, -0.2, 0.9, 0.4, 0.0]), torch.tensor([True, True, True, False, False])
    fit = pyro_is.AdaptiveSampler(masked, seed=0).run(y, before)
    for known in (before.flip(0), torch.arange(5) < 2, torch.arange(5) < 5):
        size = int(known.sum())
        exact = dist.MultivariateNormal(torch.zeros(size), torch.eye(size) + 1).log_prob(y[known])
        assert_estimates(pyro_is.reweight(fit, masked, y, known, seed=0).log_evidence, exact, 0.02)


@pytest.mark.usefixtures("float64")
def test_evidence_of_a_hierarchy_and_its_bayes_factor():
    group, y = hierarchy.data()
    exact, found = hierarchy.log_evidence(group, y), {}
    for centred in (True, False):
        found[centred] = evidence(
            hierarchy.draws(group, y, centred=centred), hierarchy.model, group, y, centred, seed=0
        )
        assert_estimates(found[centred], exact, 0.03)
    assert_estimates(pyro_is.log_bayes_factor(*found.values()), 0.0, 0.04)
    other = evidence(hierarchy.draws(group, y.exp()), hierarchy.model, group, y.exp(), seed=0)
    with pytest.warns(ReliabilityWarning, match="data differ"):
        pyro_is.compare_evidence({"log": found[True], "raw": other})


@pytest.mark.slow
def test_evidence_with_a_simplex_and_a_summed_out_latent():
    counts = torch.tensor([7.0, 1.0, 4.0])

    def dice():
        pyro.sample("k", dist.Multinomial(12, pyro.sample("p", dist.Dirichlet(torch.ones(3)))), obs=counts)
        pyro.sample(
            "y", dist.Bernoulli(0.2 + 0.4 * pyro.sample("coin", dist.Bernoulli(0.5))), obs=torch.ones(())
        )

    exact = dist.DirichletMultinomial(torch.ones(3), 12).log_prob(counts) + math.log(0.4)
    assert_estimates(evidence({"p": dist.Dirichlet(1 + counts).sample((2000,))}, dice, seed=0), exact, 0.01)


def test_evidence_refuses_improper_priors_and_notices_other_draws():
    x, y = conjugate.data()
    beta, centre = chains(x, y), conjugate.posterior(x, y).mean
    assert_estimates(
        evidence({"beta": beta}, model, x, y, seed=0), conjugate.log_evidence(x.double(), y.double()), 0.01
    )
    for wrong in (chains(x, y, scale=0.4), chains(x, y + 0.1), centre + 0.8 * (beta - centre)):
        with pytest.warns(ReliabilityWarning, match="not from this model.*'beta'"):
            evidence({"beta": wrong}, model, x, y, seed=0)
    with pytest.warns(ReliabilityWarning, match="not from this model"):
        loo({"beta": beta}, model, x, y + 1)
    with pytest.raises(PyroISError, match="'z'.*improper"):
        evidence({"z": torch.randn(100)}, lambda: pyro.sample("z", dist.Normal(0.0, 1.0).mask(False)))


@pytest.mark.slow
def test_a_density_with_a_jump_is_not_taken_for_another_model():
    def step():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.factor("step", torch.where(z > 0, 0.0, math.log(0.1)))

    z = torch.randn(4000).abs() * (2 * dist.Bernoulli(1 / 1.1).sample((4000,)) - 1)
    assert_estimates(evidence({"z": z}, step, seed=0), math.log(0.55), 0.02)


@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # ArviZ 0.23 to Matplotlib
def test_the_export_serves_arviz_and_reads_back():
    arviz = pytest.importorskip("arviz")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    x, y = conjugate.data()
    beta = chains(x, y)
    exported, ours = to_arviz({"beta": beta}, model, x, y), loo({"beta": beta}, model, x, y)
    old = arviz.__version__.startswith("0.")
    assert np.allclose(exported["posterior"]["beta"], beta) and np.array_equal(
        exported["observed_data"]["y"], y
    )
    assert exported["posterior_predictive"]["y"].dims == ("chain", "draw", "rows")
    theirs = arviz.loo(exported)
    assert ours.elpd == pytest.approx(theirs.elpd_loo if old else theirs.elpd, abs=1e-6 if old else 0.01)
    arviz.plot_ppc(exported, num_pp_samples=3) if old else arviz.plot_ppc_dist(exported, num_samples=3)
    pyplot.close("all")
    assert loo(exported, model, x, y).elpd == pytest.approx(ours.elpd)
    changed = pyro_is.reweight(exported, model, x, y, scale=1.0)
    assert_estimates(changed.expectation("beta"), conjugate.posterior(x, y, scale=1.0).mean, 0.02)
    with pytest.raises(PyroISError, match="other data"):
        loo(exported, model, x, y + 1)


def test_the_export_leaves_out_missing_values_and_keeps_the_verdict():
    pytest.importorskip("arviz")

    def masked():
        with pyro.plate("rows", 4), pyro.poutine.mask(mask=torch.tensor([True, False, True, True])):
            pyro.sample(
                "y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0).expand([4])), 1.0), obs=torch.ones(4)
            )

    with pytest.warns(ReliabilityWarning):
        exported = to_arviz(pyro_is.ImportanceSampler(masked, None, 30, seed=0).run(), masked, num_draws=100)
    assert exported["log_likelihood"]["y"].shape == exported["posterior_predictive"]["y"].shape == (1, 100, 3)
    assert "only" in from_mcmc(exported).diagnostics.verdict


def test_an_absent_site_is_exported_as_nan_and_reads_back():
    pytest.importorskip("arviz")
    present = torch.arange(400) % 4 > 0
    result = WeightedSamples({"k": 3 * present}, torch.zeros(400), present={"k": present})
    exported = result.to_arviz()
    assert (
        float(exported["posterior"]["k"].mean()) == 3 == pytest.approx(float(from_mcmc(exported).mean("k")))
    )
