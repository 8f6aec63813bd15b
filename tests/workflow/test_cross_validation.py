import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_is
from pyro_is import PyroISError, ReliabilityWarning, compare_elpd, loo
from pyro_is.weights import leave_out
from pyro_is.workflow.validation import likelihoods
from tests.workflow import conjugate, hierarchy

pytestmark = pytest.mark.usefixtures("float64")
GRID = torch.linspace(-5, 5, 2001, dtype=torch.float64)


def assert_scores(score, exact, max_mcse=0.1):
    assert score.reliable and len(score.pointwise) == len(exact), score
    assert abs(score.elpd - exact.sum()) < 4 * score.mcse < 4 * max_mcse, (score, exact.sum())
    assert (score.pointwise - exact).abs().max() < 4 * max_mcse


def on_grid(log_likelihoods, joint=None, size=4000):
    """Draws of a standard normal latent, and the exact elpd, from each point's log likelihood on `GRID`."""
    log_weights = (-GRID.square() / 2 + (log_likelihoods.sum(1) if joint is None else joint)).log_softmax(0)
    drawn = GRID[dist.Categorical(logits=log_weights).sample((size,))] + (torch.rand(size) - 0.5) / 200
    return drawn, -(log_weights[:, None] - log_likelihoods).logsumexp(0)


def latent():
    return pyro.sample("a", dist.Normal(0.0, 1.0))


def regression_draws(x, y, size=4000):
    return {"beta": conjugate.posterior(x, y).sample((size,))}


@pytest.mark.parametrize("layout", ["two plates", "one plate"])
def test_rows_under_a_detection_limit_are_points(layout):
    y = torch.linspace(-1, 2, 14)
    low = y < 0

    def model():
        fn = dist.Normal(latent(), 1.0)
        pyro.factor("penalty", torch.tensor(-1.0))
        below = fn.cdf(torch.zeros(())).log()
        if layout == "one plate":
            with pyro.plate("rows", 14):
                pyro.sample("y", fn.mask(~low), obs=y)
                pyro.factor("limit", torch.where(low, below, 0.0))
            return
        with pyro.plate("seen", int((~low).sum())):
            pyro.sample("y", fn, obs=y[~low])
        with pyro.plate("unseen", int(low.sum())):
            pyro.factor("limit", below)

    fn = dist.Normal(GRID[:, None], 1.0)
    a, exact = on_grid(torch.cat([fn.log_prob(y[~low]), fn.cdf(0 * y[low]).log()], 1))
    score = loo({"a": a}, model)
    assert_scores(score, exact)
    assert "14 points of 'y', 'limit'" in str(score) and "Not scored: 'penalty'" in str(score)


def test_a_factor_joins_the_observation_in_its_row_and_a_prior_factor_is_no_point():
    y = torch.linspace(0.2, 2, 12)

    def truncated():
        with pyro.plate("coefficients", 1):
            a = pyro.sample("a", dist.ImproperUniform(dist.constraints.real, (), ()))
            pyro.factor("prior", -a.square() / 2)
        with pyro.plate("rows", 12):
            pyro.sample("y", dist.Normal(a, 1.0), obs=y)
            pyro.factor("truncation", -torch.special.log_ndtr(a))

    a, exact = on_grid(dist.Normal(GRID[:, None], 1.0).log_prob(y) - torch.special.log_ndtr(GRID[:, None]))
    score = loo({"a": a[:, None]}, truncated)
    assert_scores(score, exact)
    assert "Not scored: 'prior'" in str(score)


@pytest.mark.parametrize("idiom", ["obs_mask", "mask", "nan", "nan vector"])
def test_missing_values_are_no_points(idiom):
    y = torch.linspace(-1, 2, 9).index_fill(0, torch.tensor([1, 4]), math.nan)

    def model():
        a = latent()
        if idiom == "nan vector":
            return pyro.sample("y", dist.NanMaskedMultivariateNormal(a.expand(9), torch.eye(9)), obs=y)
        with pyro.plate("rows", 9), pyro.poutine.mask(mask=~y.isnan() if idiom == "mask" else True):
            fn = (dist.NanMaskedNormal if idiom == "nan" else dist.Normal)(a, 1.0)
            pyro.sample(
                "y",
                fn,
                obs=y if idiom == "nan" else y.nan_to_num(),
                obs_mask=~y.isnan() if idiom == "obs_mask" else None,
            )

    a, exact = on_grid(dist.Normal(GRID[:, None], 1.0).log_prob(y[~y.isnan()]))
    wandering = torch.where(y.isnan(), a[:, None] + torch.randn(4000, 9), torch.randn(4000, 9).cumsum(0))
    score = loo({"a": a} | ({"y_unobserved": wandering} if idiom == "obs_mask" else {}), model)
    assert_scores(score, exact)
    assert score.names[:2] == ("y[0]", "y[2]") and "2 missing" in str(score)


def _series(a):
    eye, zero = torch.eye(2), torch.zeros(2)
    noise = dist.Normal(zero, (a / 3).exp()).to_event(1)
    moves, sight = torch.tensor([[0.8, 0.1], [0.0, 0.5]]), torch.tensor([[1.0, 0.5], [0.2, 1.0]])
    return dist.GaussianHMM(
        dist.MultivariateNormal(zero, eye),
        moves,
        dist.MultivariateNormal(zero, eye / 2),
        sight,
        noise,
        duration=4,
    )


def _series_covariance(a):
    moves, sight = torch.tensor([[0.8, 0.1], [0.0, 0.5]]), torch.tensor([[1.0, 0.5], [0.2, 1.0]])
    state, loadings = torch.eye(10, 2), []
    for step in range(1, 5):
        state = state @ moves + torch.eye(10)[:, 2 * step : 2 * step + 2] / 2**0.5
        loadings.append(state @ sight)
    return torch.cat(loadings, 1).T @ torch.cat(loadings, 1) + (2 * a / 3).exp() * torch.eye(8)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("family", ["normal", "student", "series", "lognormal"])
def test_joint_outcomes_are_left_out_by_element(family, grouped):
    y = torch.tensor([0.3, 1.1, 0.8, 1.4, 0.2, 0.5, 0.9, 1.6])
    labels = torch.tensor([0, 1, 2, 0, 1, 2, 3, 3]) if grouped else torch.arange(8)

    def joint(covariance):
        zero, root = torch.zeros(covariance.shape[-1]), torch.linalg.cholesky(covariance)
        if family == "student":
            return dist.MultivariateStudentT(5.0, zero, root)
        normal = dist.MultivariateNormal(zero, scale_tril=root)
        return (
            dist.TransformedDistribution(normal, dist.transforms.ExpTransform())
            if family == "lognormal"
            else normal
        )

    def model():
        if family == "series":
            return pyro.sample("y", _series(latent()), obs=y.reshape(4, 2))
        pyro.sample("y", joint(_series_covariance(latent())), obs=y)

    covariance = _series_covariance(GRID[:, None, None])
    whole, rests = joint(covariance).log_prob(y), [labels != label for label in labels.unique()]
    given = torch.stack([whole - joint(covariance[:, x][:, :, x]).log_prob(y[x]) for x in rests], 1)
    a, exact = on_grid(given, whole, 1500)
    assert_scores(loo({"a": a}, model, groups=labels if grouped else None), exact, 0.04)


def test_rows_of_a_multivariate_normal_are_points_and_one_point_is_no_score():
    y = torch.linspace(-1, 1, 12).reshape(6, 2)

    def model():
        a = latent()
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.MultivariateNormal(a.expand(2), torch.eye(2)), obs=y)

    a, exact = on_grid(dist.Normal(GRID[:, None, None], 1.0).log_prob(y).sum(2))
    assert_scores(loo({"a": a}, model), exact)

    def counts():
        pyro.sample("k", dist.Multinomial(3, logits=latent() * torch.arange(3) / 4), obs=torch.ones(3))

    with pytest.warns(ReliabilityWarning, match="one point"):
        loo(pyro_is.ImportanceSampler(counts, None, 1000, seed=0).run(), counts)


@pytest.mark.parametrize("grouped", [False, True])
def test_labels_that_a_sampler_enumerated_are_summed_out(grouped):
    y, centres = (
        torch.tensor([-6.3, 0.4, 6.1, -5.2, 0.1, 7.0, -0.8, 5.5, 6.6]),
        torch.tensor([-6.0, 0.0, 6.0]),
    )

    def model():
        a = latent()
        with pyro.plate("rows", 9):
            pyro.sample(
                "y",
                dist.Normal(a + centres[pyro.sample("kind", dist.Categorical(torch.ones(3)))], 1.0),
                obs=y,
            )

    each = dist.Normal(GRID[:, None, None] + centres, 1.0).log_prob(y[:, None]).logsumexp(2) - math.log(3)
    a, exact = on_grid(each.reshape(-1, 3, 3).sum(2) if grouped else each)
    score = loo({"a": a}, model, groups=list("aaabbbccc") if grouped else None)
    assert_scores(score, exact)
    assert "'kind'" in str(score) and "summed out" in str(score)


def test_a_mixture_written_with_masks_has_one_point_for_each_row():
    y = torch.tensor([-0.3, 5.1, 0.4, 6.0, 4.4, 1.0])

    def model():
        a = latent()
        with pyro.plate("rows", 6):
            far = pyro.sample("far", dist.Bernoulli(0.5)) > 0
            pyro.sample("y_near", dist.Normal(a, 1.0).mask(~far), obs=y)
            pyro.sample("y_far", dist.Normal(a + 5, 1.0).mask(far), obs=y)

    each = dist.Normal(GRID[:, None, None] + torch.tensor([0.0, 5.0]), 1.0).log_prob(y[:, None])
    a, exact = on_grid(each.logsumexp(2) - math.log(2))
    assert_scores(loo({"a": a}, model), exact)


def test_a_label_that_one_of_its_points_decides_is_summed_out():
    y = torch.tensor([[1.0, 0, 0], [0, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 0], [0, 1, 0]])

    def model():
        chance = latent().sigmoid()
        with pyro.plate("ponds", 6, dim=-2):
            present = pyro.sample("present", dist.Bernoulli(0.3))
            with pyro.plate("visits", 3):
                pyro.sample("seen", dist.Bernoulli(present * chance), obs=y)

    def marginal(seen, visits):
        chance = GRID.sigmoid()[:, None, None]
        return (0.3 * chance**seen * (1 - chance) ** (visits - seen) + 0.7 * (seen == 0)).log()

    whole = marginal(y.sum(1, keepdim=True), 3)
    a, exact = on_grid((whole - marginal(y.sum(1, keepdim=True) - y, 2)).flatten(1), whole.sum((1, 2)))
    score = loo({"a": a}, model)
    assert_scores(score, exact)
    torch.testing.assert_close(
        score.points.mean[y.flatten() > 0], exact.exp()[y.flatten() > 0], rtol=0.05, atol=0
    )


def test_a_continuous_latent_of_each_point_is_integrated_out():
    counts = torch.tensor([0.0, 3, 1, 14, 0, 6, 2, 40])

    def model():
        rate = (latent() - 1).exp()
        with pyro.plate("rows", 8):
            pyro.sample("k", dist.Poisson(pyro.sample("own", dist.Gamma(1.0, rate))), obs=counts)

    rate = (GRID[:, None] - 1).exp()
    a, exact = on_grid(dist.GammaPoisson(1.0, rate).log_prob(counts))
    score = loo({"a": a, "own": dist.Gamma(1 + counts, (a[:, None] - 1).exp() + 1).sample()}, model)
    assert_scores(score, exact)
    assert score.p_loo < 3


@pytest.mark.slow
def test_an_unbounded_count_of_each_point_is_integrated_out():
    seen = torch.tensor([2.0, 0, 3, 1, 5, 2, 2, 1])

    def model():
        rate = (latent() + 1).exp()
        with pyro.plate("sites", 8):
            hidden = pyro.sample("hidden", dist.Poisson(rate))
            pyro.sample("seen", dist.Binomial(hidden, 0.5, validate_args=False), obs=seen)

    a, exact = on_grid(dist.Poisson((GRID[:, None] + 1).exp() / 2).log_prob(seen), size=2000)
    hidden = seen + dist.Poisson((a[:, None] + 1).exp().expand(-1, 8) / 2).sample()
    assert_scores(loo({"a": a, "hidden": hidden}, model), exact)


@pytest.mark.parametrize("centred", [True, False])
def test_grouped_leave_out_agrees_with_exact_refits(centred):
    group, y = hierarchy.data()
    draws = hierarchy.draws(group, y, centred=centred)
    score = loo(draws, hierarchy.model, group, y, centred, groups=group)
    assert_scores(score, hierarchy.refits(group, y, group))
    assert "10 groups" in str(score) and score.names[3] == "3"
    # A new group is predicted by the others' mean, and not by its own effect.
    others = torch.stack([y[group != g].mean() for g in group])
    assert (score.points.mean - others).abs().max() < 0.15


@pytest.mark.slow
def test_groups_of_groups_and_groups_that_cross_the_effects():
    group, y = hierarchy.data()
    draws = hierarchy.draws(group, y)
    for labels in (group // 2, torch.arange(40) // 2):
        score = loo(draws, hierarchy.model, group, y, groups=labels.numpy())
        assert_scores(score, hierarchy.refits(group, y, labels), 0.2)
    for labels, message in [(group[1:], "39 labels"), (0 * group, "two different"), (y / 0 * 0, "missing")]:
        with pytest.raises(PyroISError, match=message):
            loo(draws, hierarchy.model, group, y, groups=labels)


@pytest.mark.slow
def test_vector_effects_of_groups():
    x, group = torch.randn(32), torch.arange(8).repeat(4)
    design = torch.cat(
        [torch.ones(32, 1), (torch.eye(8)[group][..., None] * torch.stack([x**0, x], 1)[:, None]).flatten(1)],
        1,
    )
    y = design @ torch.randn(17) + torch.randn(32)

    def model():
        a = latent()
        with pyro.plate("groups", 8):
            own = pyro.sample("own", dist.MultivariateNormal(torch.zeros(2), torch.eye(2)))
        pyro.sample("y", dist.Normal(a + own[group, 0] + own[group, 1] * x, 1.0).to_event(1), obs=y)

    drawn = conjugate.posterior(design, y, scale=1.0).sample((2000,))
    whole = conjugate.log_evidence(design, y, scale=1.0)
    exact = [whole - conjugate.log_evidence(design[group != g], y[group != g], scale=1.0) for g in range(8)]
    score = loo({"a": drawn[:, 0], "own": drawn[:, 1:].reshape(-1, 8, 2)}, model, groups=group)
    assert_scores(score, torch.stack(exact))


def test_draws_of_negligible_weight_do_no_harm():
    x, y = conjugate.data()
    beta = regression_draws(x, y)["beta"]
    beta[:3], log_weights = torch.tensor([[1e200], [math.nan], [1e9]]), torch.zeros(4000)
    log_weights[:3] = torch.tensor([-1e300, -200, -1e19])
    score = loo(pyro_is.WeightedSamples({"beta": beta}, log_weights), conjugate.model, x, y)
    assert_scores(score, conjugate.refits(x, y))
    assert score.points.pit.isfinite().all()


def test_a_point_that_bounds_a_latent_is_flagged():
    y = torch.linspace(0.1, 2, 10)

    def model():
        top = pyro.sample("top", dist.Pareto(0.5, 1.0))
        with pyro.plate("rows", 10):
            pyro.sample("y", dist.Uniform(0.0, top), obs=y)

    with pytest.warns(ReliabilityWarning, match=r"cannot pass 'y\[9\]'"):
        loo({"top": dist.Pareto(2.0, 11.0).sample((2000,))}, model)


@pytest.mark.slow
def test_predictive_means_and_pit_values_match_refits():
    x, y = conjugate.data()
    score = loo(regression_draws(x, y), conjugate.model, x, y)
    for row in (0, 7, 29):
        rest = conjugate.posterior(x[torch.arange(30) != row], y[torch.arange(30) != row])
        exact = dist.Normal(x[row] @ rest.mean, (1 + x[row] @ rest.covariance_matrix @ x[row]).sqrt())
        assert (
            abs(score.points.mean[row] - exact.mean) < 0.04
            and abs(score.points.pit[row] - exact.cdf(y[row])) < 0.015
        )
    assert pickle.loads(pickle.dumps(score)).elpd == score.elpd
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert pyro_is.plot_calibration(score).lines[-1].get_ydata()[-1] == 0
    pyplot.close("all")


def test_pit_values_of_a_sound_model_of_counts_are_uniform():
    counts = dist.Poisson(1.5).sample((400,))

    def model():
        rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
        with pyro.plate("rows", 400):
            pyro.sample("k", dist.Poisson(rate), obs=counts)

    score = loo({"rate": dist.Gamma(1 + counts.sum(), 401.0).sample((1000,))}, model)
    assert stats.kstest(score.points.pit.numpy(), "uniform").pvalue > 0.001


def test_streaming_gives_what_one_pass_does(monkeypatch):
    x, y = conjugate.data()
    draws = {"beta": regression_draws(x, y)["beta"].reshape(4, 1000, 3)}
    whole = loo(draws, conjugate.model, x, y)
    monkeypatch.setattr(likelihoods, "KEPT_ELEMENTS", 0)
    monkeypatch.setattr(leave_out, "SMALLEST_BUFFER", 0)
    streamed = loo(draws, conjugate.model, x, y)
    torch.testing.assert_close((streamed.pointwise, streamed.mcse), (whole.pointwise, whole.mcse))
    log_likelihood = dist.Normal(draws["beta"].flatten(0, 1) @ x.T, 1.0).log_prob(y)
    r_eff = pyro_is.from_mcmc(draws, conjugate.model, x, y).provenance.mixing.r_eff
    smoothed = pyro_is.psis(-log_likelihood, r_eff)
    shares = smoothed.log_weights.log_softmax(0)
    torch.testing.assert_close(streamed.pointwise, (shares + log_likelihood).logsumexp(0))
    torch.testing.assert_close(streamed.pareto_k, smoothed.pareto_k)
    influence = ((shares + log_likelihood).softmax(0) - shares.exp()).sum(1)
    assert streamed.mcse == pytest.approx(float(influence.norm()), rel=0.1)


@pytest.mark.slow
def test_comparisons_check_the_data():
    x, y = conjugate.data(12)
    order = torch.arange(12).roll(1)
    scores = {
        name: loo(regression_draws(*data, 1500), conjugate.model, *data)
        for name, data in {
            "all": (x[:, :1], y),
            "dropped": (x[1:, :1], y[1:]),
            "rolled": (x[order, :1], y[order]),
            "halved": (x[:, :1], y / 2),
        }.items()
    }
    for name, why in [("dropped", "11.* points"), ("rolled", "another order"), ("halved", r"'y\[0\]' is")]:
        with pytest.warns(ReliabilityWarning, match=why):
            assert not compare_elpd({"all": scores["all"], name: scores[name]}).reliable


@pytest.mark.slow
def test_comparisons_pair_by_site_and_groups():
    y = {"left": torch.linspace(-2, 2, 6), "right": torch.linspace(0, 1, 4)}

    def model(order, suffix=""):
        a = latent()
        for name in order:
            pyro.sample(name + suffix, dist.Normal(a, 1.0).expand([len(y[name])]).to_event(1), obs=y[name])

    draws = {"a": on_grid(dist.Normal(GRID[:, None], 1.0).log_prob(torch.cat(list(y.values()))))[0]}
    first = loo(draws, model, list(y))
    for other in (loo(draws, model, list(y)[::-1]), loo(draws, model, list(y), "_renamed")):
        both = compare_elpd({"first": first, "other": other})
        assert max(both.standard_errors.values()) < 1e-9 and both.weights["first"] == pytest.approx(
            0.5, abs=1e-3
        )
    with pytest.warns(ReliabilityWarning, match="different groups"):
        compare_elpd(
            {
                "first": first,
                "other": loo(
                    draws, model, list(y), groups={"left": [0, 0, 1, 1, 2, 2], "right": [3, 3, 4, 4]}
                ),
            }
        )


def test_stacking_weights_maximise_the_elpd():
    from scipy.optimize import minimize

    from pyro_is.weights.stacking import stacking_weights

    y = torch.randn(200)
    pointwise = dist.Normal(torch.tensor([-1.0, 0.8, 4.0, 1.5]), 1.0).log_prob(y[:, None])
    best = minimize(
        lambda w: -np.log(pointwise.exp().numpy() @ w).sum(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(stacking_weights(pointwise), best.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_an_effect_that_two_points_share_is_integrated_out(centred):
    group, y = hierarchy.data(25, 2)
    draws, exact = hierarchy.draws(group, y, 2000, centred), hierarchy.refits(group, y, torch.arange(50))
    score = loo(draws, hierarchy.model, group, y, centred)
    assert_scores(score, exact, 0.1)
    assert "integrated out, given the other points" in str(score) and score.pareto_k.max() < 0.5


def test_predictions_given_the_other_points_of_a_group():
    y = torch.randn(30) + 0.3 * torch.randn(2, 30)

    def model():
        with pyro.plate("groups", 30):
            effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
            with pyro.plate("rows", 2):
                pyro.sample("y", dist.Normal(effect, 0.3), obs=y)

    score = loo({"effect": dist.Normal(y.sum(0) / 2.09, (0.09 / 2.09) ** 0.5).sample((2000,))}, model)
    exact = dist.Normal(y.flip(0) / 1.09, (0.09 / 1.09 + 0.09) ** 0.5)
    assert_scores(score, exact.log_prob(y).flatten(), 0.08)
    torch.testing.assert_close(score.points.mean, exact.mean.flatten(), rtol=0, atol=0.04)
    torch.testing.assert_close(score.points.pit, exact.cdf(y).flatten(), rtol=0, atol=0.03)


def test_the_biases_of_the_points_add_up():
    y = torch.randn(400, 1) + 0.5 * torch.randn(400, 3)
    exact = dist.Normal(4 * (y.sum(1, keepdim=True) - y) / 9, (1 / 9 + 0.25) ** 0.5).log_prob(y)
    effects = dist.Normal(4 * y.sum(1, keepdim=True) / 13, 13**-0.5).sample((1000,))
    weights = leave_out.LeaveOut(torch.zeros(1000).log_softmax(0), 1200, 1.0)
    weights.add(torch.arange(1000), dist.Normal(effects, 0.5).log_prob(y).flatten(1))
    weights.finish()
    error = weights.elpd.sum() - exact.sum()
    assert error > 3 and 0.5 < weights.bias.sum() / error < 2


def test_one_observation_of_a_row_with_a_frequency_weight():
    values, counts = torch.tensor([-1.0, 0.5, 2.0, 1.0]), torch.tensor([5.0, 12.0, 3.0, 1.0])
    every = values.repeat_interleave(counts.long())

    def model(y, weights):
        a = latent()
        with pyro.plate("rows", len(y)), pyro.poutine.scale(scale=weights):
            pyro.sample("y", dist.Normal(a, 1.0), obs=y)

    drawn, exact = on_grid(dist.Normal(GRID[:, None], 1.0).log_prob(every))
    short = loo({"a": drawn}, model, values, counts, frequency_weights=True)
    long = loo({"a": drawn}, model, every, 1.0)
    assert_scores(short, exact, 0.05)
    assert [short.se, short.mcse, short.p_loo] == pytest.approx([long.se, long.mcse, long.p_loo])
    whole = loo({"a": drawn}, model, values, counts)
    assert len(whole.names) == 4 and "with its whole weight" in str(whole)
    with pytest.raises(PyroISError, match=r"'y\[0\]' has the weight 1.0001"):
        loo({"a": drawn}, model, every, torch.full_like(every, 1.00012), frequency_weights=True)


def test_every_point_that_a_change_point_can_reach_is_summed_with_it():
    days = torch.arange(24)
    y = (days >= 12) + 0.6 * torch.randn(24)

    def model():
        level, change = latent(), pyro.sample("change", dist.Categorical(torch.ones(24)))
        with pyro.plate("days", 24):
            pyro.sample("y", dist.Normal(level * (days >= change), 0.6), obs=y)

    terms = dist.Normal(GRID[:, None, None] * (days >= days[:, None]), 0.6).log_prob(y)
    whole = terms.sum(2, keepdim=True).logsumexp(1)
    a, exact = on_grid(whole - (terms.sum(2, keepdim=True) - terms).logsumexp(1), whole[:, 0], 8000)
    assert_scores(loo({"a": a}, model), exact, max_mcse=0.02)
