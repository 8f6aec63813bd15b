import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS

import pyro_is
from pyro_is import PyroISError, ReliabilityWarning, loo, predict, reweight, sensitivity
from tests.truth import ONE, assert_estimates, base_model, log_normal
from tests.workflow import conjugate
from tests.workflow.conjugate import model

pytestmark = pytest.mark.usefixtures("float64")


def fit(model, *args, **kwargs):
    return pyro_is.AdaptiveSampler(model, 8000, seed=0).run(*args, **kwargs)


def test_prediction_on_new_inputs():
    x, y = conjugate.data()
    exact, new = conjugate.posterior(x, y), torch.tensor([[1.0, 4.0, -4.0], [1.0, 0.0, 0.0]])
    predicted = predict(fit(model, x, y), model, new, seed=0)
    assert_estimates(predicted.expectation("y"), new @ exact.mean, 0.02)
    spread = (1 + (new @ exact.covariance_matrix * new).sum(1)).sqrt()
    torch.testing.assert_close(predicted.std("y"), spread, rtol=0.03, atol=0)
    assert_estimates(predict(fit(model, x, y), model, x, y, seed=0).expectation("y"), x @ exact.mean, 0.02)


def test_prediction_for_new_groups_and_the_verdict():
    def groups(y, count):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", count):
            pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, 1.0)), 1.0), obs=y)

    posterior = fit(groups, torch.full((2,), 3.0), 2)
    with pytest.raises(PyroISError, match="'theta'.*redraw"):
        predict(posterior, groups, None, 1)
    assert_estimates(predict(posterior, groups, None, 5, redraw="theta", seed=0).expectation("y"), 1.5, 0.03)
    with pytest.warns(ReliabilityWarning):
        poor = pyro_is.ImportanceSampler(model, None, 200, seed=0).run(*conjugate.data())
    with pytest.warns(ReliabilityWarning):
        assert not predict(poor, model, torch.ones(1, 3)).expectation("y").reliable


@pytest.mark.parametrize(
    ("rows", "prior", "matched"),
    [(30, {"scale": 0.7}, False), (36, {}, False), (36, {"loc": 5.0, "scale": 0.1}, True)],
)
def test_reweighting_to_another_prior_or_more_data(rows, prior, matched):
    x, y = conjugate.data(36)
    changed = reweight(fit(model, x[:30], y[:30]), model, x[:rows], y[:rows], **prior)
    assert_estimates(
        changed.expectation("beta"), conjugate.posterior(x[:rows], y[:rows], **prior).mean, 0.005
    )
    assert_estimates(changed.log_evidence, conjugate.log_evidence(x[:rows], y[:rows], **prior), 0.03)
    assert ("Moment matching moved" in str(changed)) == matched


def test_moment_matching_on_a_correlated_target_with_a_large_shift():
    def gaussian(loc, rho, scale):
        covariance = scale**2 * (rho + (1 - rho) * torch.eye(4))
        pyro.sample("x", dist.MultivariateNormal(torch.tensor([loc, -loc, 0.0, loc]), covariance))

    start = pyro_is.ImportanceSampler(gaussian, seed=0).run(0.0, 0.0, 1.0)
    moved = reweight(start, gaussian, 40.0, 0.9, 2.0)
    assert moved.diagnostics.ess_fraction > 0.9
    assert_estimates(moved.log_evidence, 0.0, 0.005)
    torch.testing.assert_close(moved.covariance("x"), 4 * (0.9 + 0.1 * torch.eye(4)), rtol=0.06, atol=0)
    with pytest.warns(ReliabilityWarning):
        reweight(start, gaussian, 40.0, 0.9, 2.0, moment_matching=False)


def test_moment_matching_survives_overflow_and_owns_up_to_failure():
    start = pyro_is.ImportanceSampler(dist.Normal(0.0, 1.0), seed=0).run()
    steep = reweight(
        start, pyro_is.Target(log_density=lambda x: 3e4 * x - (100 * x).exp() * 1e-300, shape=())
    )
    assert_estimates(steep.expectation("x"), (math.log(300) + 300 * math.log(10)) / 100 - 1 / 6e4, 1e-4)
    with pytest.warns(ReliabilityWarning, match="Moment matching"):
        reweight(pyro_is.ImportanceSampler(dist.Poisson(3.0), seed=0).run(), dist.Poisson(30.0))


def test_reweighting_between_different_sites_and_supports():
    def wider():
        pyro.sample(
            "w", dist.Normal(base_model() + pyro.sample("extra", dist.Normal(0.0, 1.0)), 1.0), obs=ONE / 2
        )

    start = pyro_is.ImportanceSampler(base_model, seed=0).run()
    assert_estimates(reweight(start, wider, seed=0).log_evidence, log_normal(1, 2) + log_normal(0, 2.5), 0.02)
    with pytest.raises(PyroISError, match="'z'"):
        reweight(start, dist.Normal(0.0, 1.0))
    with pytest.raises(PyroISError, match="'bad'"):
        reweight(start, lambda: pyro.factor("bad", base_model().log()))
    with pytest.warns(ReliabilityWarning, match="allows values at 'x'"):
        reweight(pyro_is.ImportanceSampler(dist.HalfNormal(1.0), seed=0).run(), dist.Normal(0.0, 1.0))


def test_sensitivity_matches_the_conjugate_derivatives():
    x, y = conjugate.data()
    prior, step = {"loc": 1.0, "scale": 0.3}, 1e-5
    found, exact = (
        sensitivity(fit(model, x, y, **prior), model, x, y, **prior),
        conjugate.posterior(x, y, **prior),
    )
    for response, scaled in [
        (found.prior["beta"], conjugate.posterior(x, y, 1.0, 0.3 / (1 + step) ** 0.5)),
        (found.likelihood["beta"], conjugate.posterior(x, y, 1.0, 0.3, 1 + step)),
    ]:
        assert_estimates(response.shift, (scaled.mean - exact.mean) / exact.stddev / step, 0.06)
        assert_estimates(response.spread, (scaled.stddev / exact.stddev).log() / step, 0.06)
    assert found.diagnosis("beta")[1] == "prior-data conflict" and "conflict" in str(found)
    assert not found.power_scaled("prior", 0.81).checks  # they were passed by other weights
    softer = found.power_scaled("prior", 0.81).expectation("beta")
    assert_estimates(softer, conjugate.posterior(x, y, 1.0, 0.3 / 0.9).mean, 0.005)
    assert sensitivity(fit(model, x, y), model, x, y).diagnosis("beta") == [""] * 3


def test_loo_agrees_with_exact_refits():
    x, y = conjugate.data()
    result, exact = loo(fit(model, x, y), model, x, y), conjugate.refits(x, y)
    assert result.reliable and abs(result.elpd - exact.sum()) < 4 * result.mcse < 0.2
    assert result.se == pytest.approx(float(30**0.5 * exact.std(correction=0)), rel=0.02)
    with pytest.raises(PyroISError, match="other data"):
        loo(fit(model, x, y), model, x, y + 1)


def test_an_outlier_is_flagged_and_repaired():
    x, y = conjugate.data(outlier=15.0)
    posterior, exact = fit(model, x, y), conjugate.refits(x, y)
    with pytest.warns(ReliabilityWarning, match=r"y\[0\]"):
        plain = loo(posterior, model, x, y, moment_matching=False)
    assert 0 in plain.flagged and plain.pareto_k[0] > 0.7 and abs(plain.elpd - exact.sum()) > 1
    result = loo(posterior, model, x, y)
    assert 0 in result.matched and abs(result.pointwise[0] - exact[0]) < 0.03
    assert abs(result.elpd - exact.sum()) < 4 * result.mcse < 0.5


@pytest.mark.slow
def test_draws_from_nuts():
    arviz = pytest.importorskip("arviz")
    x, y = conjugate.data()
    mcmc = MCMC(NUTS(model), 800, 100, disable_progbar=True)
    mcmc.run(x, y)
    draws = mcmc.get_samples()
    groups = {
        "posterior": {"beta": draws["beta"][None].numpy()},
        "log_likelihood": {"y": dist.Normal(draws["beta"] @ x.T, 1.0).log_prob(y)[None].numpy()},
    }
    old = arviz.__version__.startswith("0.")
    theirs = arviz.loo(
        arviz.from_dict(**groups) if old else arviz.from_dict(groups), pointwise=True, reff=1.0
    )
    for given in (mcmc, draws):
        ours = loo(given, model, x, y)
        assert ours.elpd == pytest.approx(theirs.elpd_loo if old else theirs.elpd, abs=1e-6 if old else 0.01)
        # ArviZ 1.x divides the variance by n - 1, and 0.23 by n.
        assert ours.se * (1 if old else (30 / 29) ** 0.5) == pytest.approx(theirs.se, abs=0.01)
    changed = reweight(mcmc, model, x, y, scale=1.0)
    assert_estimates(changed.expectation("beta"), conjugate.posterior(x, y, scale=1.0).mean, 0.02)
    assert_estimates(
        changed.log_evidence, conjugate.log_evidence(x, y, scale=1.0) - conjugate.log_evidence(x, y), 0.03
    )
    with pytest.raises(PyroISError, match="no evidence"):
        pyro_is.log_bayes_factor(changed, changed)


def test_model_comparison():
    x, y = conjugate.data()
    inputs = {"full": x, "<small>": x[:, :2]}
    results = {name: fit(model, given, y) for name, given in inputs.items()}
    factor = conjugate.log_evidence(x, y) - conjugate.log_evidence(x[:, :2], y)
    assert_estimates(pyro_is.log_bayes_factor(*results.values()), factor, 0.01)
    table = pyro_is.compare_evidence(results, {"full": 0.2, "<small>": 0.8})
    assert_estimates(table.probabilities["full"], (factor - math.log(4)).sigmoid(), 0.003)
    assert "&lt;small&gt;" in table._repr_html_()
    ranked = pyro_is.compare_elpd(
        {name: loo(results[name], model, given, y) for name, given in inputs.items()}
    )
    gaps = conjugate.refits(x, y) - conjugate.refits(x[:, :2], y)
    assert ranked.differences["full"] - ranked.differences["<small>"] == pytest.approx(
        float(gaps.sum()), abs=0.15
    )
    assert max(ranked.standard_errors.values()) == pytest.approx(
        float(30**0.5 * gaps.std(correction=0)), rel=0.05
    )

    def flat():
        z = pyro.sample("z", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("y", dist.Normal(z, 1.0), obs=ONE)

    with pytest.raises(PyroISError, match="'z' in 'flat' is improper"):
        pyro_is.compare_evidence({"flat": fit(flat), **results})
