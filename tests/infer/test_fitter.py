import math
import time

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.infer.autoguide import (
    AutoLowRankMultivariateNormal,
    AutoMultivariateNormal,
    AutoNormal,
    AutoStructured,
)

from pyro_is import AdaptiveSampler, AutoStudentT, GuideFitter, LoopWarning, PyroISError, compare_objectives
from pyro_is.density.flat_density import FlatDensity
from pyro_is.errors import WeightError
from tests.infer import hierarchy
from tests.truth import ONE, base_model

pytestmark = pytest.mark.filterwarnings("ignore::pyro_is.ReliabilityWarning")
RHO = 0.7
# For chi2, the variance v minimises v² / √((2v − 1)² − ρ²), so that 2v² − 3v + 1 − ρ² = 0.
SCALES = {
    "reverse_kl": math.sqrt(1 - RHO**2),
    "forward_kl": 1.0,
    "chi2": math.sqrt((3 + math.sqrt(1 + 8 * RHO**2)) / 4),
}


def fit(model, guide, objective, **options):
    return GuideFitter(model, guide, objective, seed=0, progress=False, **options).run()


def normal_guide(loc=0.0, scale=1.0):
    def guide():
        spread = pyro.param("scale", torch.tensor(scale), constraint=constraints.positive)
        pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(loc)), spread))

    return guide


def prior(fn):
    return lambda: pyro.sample("z", fn)


def param(name):
    return pyro.param(name).item()


@pytest.mark.parametrize("positive", [False, True])
def test_each_divergence_reaches_its_own_scale(positive):
    family = dist.LogNormal if positive else dist.Normal

    def model():
        a = pyro.sample("a", family(0.0, 1.0))
        pyro.sample("b", family(RHO * (a.log() if positive else a), math.sqrt(1 - RHO**2)))

    guide = AutoNormal(model)
    comparison = compare_objectives(model, guide, seed=0, progress=False)
    for objective, scale in SCALES.items():
        assert comparison[objective].converged and objective in str(comparison)
        for site in "ab":
            found = comparison[objective].posterior.samples[site]
            assert float((found.log() if positive else found).std()) == pytest.approx(scale, rel=0.05)
    assert guide.scales.a.item() == pytest.approx(0.1)


def test_forward_kl_scores_the_jacobian_and_leaves_other_parameters_alone():
    def model():
        z = pyro.sample("z", dist.LogNormal(pyro.param("theirs", torch.tensor(0.0)), 1.0))
        pyro.sample("y", dist.Normal(z.log(), 1.0), obs=ONE)

    guide = AutoNormal(model)
    assert fit(model, guide, "forward_kl").diagnostics.ess_fraction > 0.99
    assert guide.locs.z.item() == pytest.approx(0.5, abs=0.02)
    assert param("theirs") == 0 and pyro.param("theirs").grad is None


def test_forward_kl_from_a_cold_start():
    result = fit(
        prior(dist.Normal(torch.full((10,), 60.0), 0.2).to_event(1)),
        AutoNormal(prior(dist.Normal(torch.zeros(10), 1.0).to_event(1))),
        "forward_kl",
    )
    assert result.converged and result.diagnostics.ess_fraction > 0.9


@pytest.mark.parametrize(
    ("objective", "start", "loc", "scale"),
    [("reverse_kl", 1.0, 4.0, 0.7), ("forward_kl", 6.0, 0.0, math.hypot(4, 0.7))],
)
def test_two_modes(objective, start, loc, scale):
    modes = dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([-4.0, 4.0]), 0.7)
    )
    fit(prior(modes), normal_guide(2.0, start), objective)
    assert param("loc") == pytest.approx(loc, abs=0.2)
    assert param("scale") == pytest.approx(scale, rel=0.05)


def test_a_comparison_flags_the_fit_that_lost_a_mode():
    modes = dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([-4.0, 4.0]), 0.7)
    )
    table = str(compare_objectives(prior(modes), normal_guide(2.0, 2.0), seed=0, progress=False)).splitlines()
    assert ["misses mass" in line for line in table[1:]] == [True, False, False]


def test_a_student_t_guide_fits_heavy_tails():
    model = prior(dist.StudentT(1.5))
    result = fit(model, AutoStudentT(model), "forward_kl")
    assert result.diagnostics.reliable and result.diagnostics.ess_fraction > 0.9


def test_variance_finds_the_exponential_tilt():
    def guide():
        pyro.sample("z", dist.Normal(pyro.param("theta", torch.tensor(0.0)), 1.0))

    fit(prior(dist.Normal(0.0, 1.0)), guide, "variance", f=lambda d: (1.5 * d["z"]).exp(), method="standard")
    assert param("theta") == pytest.approx(1.5, abs=0.03)


def test_variance_finds_the_best_rate_for_a_tail_probability():
    def guide():
        pyro.sample(
            "z", dist.Exponential(pyro.param("rate", torch.tensor(0.5), constraint=constraints.positive))
        )

    fit(prior(dist.Exponential(1.0)), guide, "variance", f=lambda d: d["z"] >= 10, method="standard")
    assert param("rate") == pytest.approx(0.0950124, rel=0.05)


def test_self_normalised_variance_widens_the_guide():
    fit(prior(dist.Normal(3.0, 1.0)), normal_guide(3.0), "variance", f="z")
    assert param("scale") == pytest.approx(math.sqrt(2), rel=0.05)  # minimises s⁴ / (2s² − 1)^(3/2)


@pytest.mark.parametrize(
    "optimizer", [None, pyro.optim.Adam({"lr": 0.03}), lambda p: torch.optim.Adam(p, lr=0.03)]
)
def test_chi2_finds_the_target_scale_with_any_optimiser_and_an_unused_parameter(optimizer):
    def guide():
        pyro.param("unused", torch.tensor(7.0))
        normal_guide(scale=2.0)()

    fit(prior(dist.Normal(0.0, 1.0)), guide, "chi2", optimizer=optimizer)
    assert param("scale") == pytest.approx(1.0, rel=0.03) and param("unused") == 7


def test_reverse_kl_with_a_discrete_site_and_a_subsampled_plate():
    data = torch.linspace(0, 2, 40)

    def model():
        pyro.sample("w", dist.Normal(pyro.sample("k", dist.Bernoulli(0.5)), 1.0), obs=2 * ONE)
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 40, subsample_size=20) as index:
            pyro.sample("y", dist.Normal(z, 2.0), obs=data[index])

    def guide():
        pyro.sample("k", dist.Bernoulli(logits=pyro.param("logit", torch.tensor(0.0))))
        normal_guide()()

    fit(model, guide, "reverse_kl")
    assert param("logit") == pytest.approx(1.5, abs=0.1)
    assert param("loc") == pytest.approx(10 / 11, abs=0.05)
    assert param("scale") == pytest.approx(11**-0.5, rel=0.05)


def test_non_finite_steps_are_skipped_and_ctrl_c_keeps_the_best():
    calls = []

    def model():
        calls.append(None)
        if len(calls) == 110:
            raise KeyboardInterrupt
        pyro.factor("glitch", torch.tensor(math.nan if 30 <= len(calls) < 33 else 0.0))
        base_model()

    result = fit(model, normal_guide(-1.0), "forward_kl", max_steps=99)  # too short for a tape
    assert result.history.interrupted and not result.converged and result.history.skipped == 3
    assert param("loc") == pytest.approx(0.5, abs=0.1)


def test_ctrl_c_while_the_posterior_is_sampled_ends_the_fit(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(FlatDensity, "with_gradient", interrupt)
    result = fit(prior(dist.Normal(60.0, 0.01)), normal_guide(), "forward_kl")
    assert result.history.interrupted and not result.converged


def test_a_fit_goes_on_where_the_sampler_fails(monkeypatch):
    def fail(*args):
        raise WeightError("The model's density is zero or NaN at all final draws.")

    monkeypatch.setattr(AdaptiveSampler, "solve", fail)
    fit(prior(dist.Normal(20.0, 0.2)), normal_guide(), "forward_kl")
    assert param("loc") == pytest.approx(20, abs=0.05) and param("scale") == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("family", [AutoNormal, AutoMultivariateNormal, AutoStudentT, None])
def test_a_cold_start_crosses_wildly_different_scales(family):
    def model():
        pyro.sample("z", dist.Normal(6e4, 5e3))
        pyro.sample("small", dist.Normal(3.0, 1e-3))

    def by_hand():
        for name in ("z", "small"):
            loc, log_scale = (pyro.param(f"{name}.{part}", torch.tensor(0.0)) for part in ("loc", "scale"))
            pyro.sample(name, dist.Normal(loc, log_scale.exp()))

    assert fit(model, family(model) if family else by_hand, "forward_kl").diagnostics.ess_fraction > 0.9


@pytest.mark.parametrize("objective", ["reverse_kl", "forward_kl"])
@pytest.mark.slow
def test_a_guide_that_needs_the_loop(objective):
    def guide():
        normal_guide(-0.5)()
        pyro.sample("spare", dist.Bernoulli(0.5)).item()

    def model():
        base_model()
        pyro.sample("spare", dist.Bernoulli(0.5))

    with pytest.warns(LoopWarning):
        fit(model, guide, objective, num_particles=12, max_steps=80, num_samples=200)
    assert param("loc") == pytest.approx(0.5, abs=0.15) and param("scale") == pytest.approx(0.707, rel=0.2)


def test_bad_input():
    for guide, objective, message in [
        (normal_guide(), "kl", "objective"),
        (normal_guide(), "variance", "f goes"),
        (prior(dist.Normal(0.0, 1.0)), "chi2", "no parameters"),
    ]:
        with pytest.raises(PyroISError, match=message):
            fit(base_model, guide, objective)


def test_the_final_draws_come_from_the_fitted_guide_when_the_data_are_large():
    """Chunks are then so small that even the first draws run from a tape, which holds the parameters."""
    data = torch.ones(120_000)

    def model():
        z = pyro.sample("z", dist.Normal(3.0, 1.0))
        pyro.sample("y", dist.Laplace(z, 1e7).expand([len(data)]).to_event(1), obs=data)

    found = fit(model, normal_guide(), "reverse_kl", num_particles=4, max_steps=80, num_samples=400)
    assert param("loc") > 2.5
    assert found.posterior.samples["z"].mean().item() == pytest.approx(param("loc"), abs=0.25)


def kl_of(result, truth):
    return truth.log_evidence - float(result.posterior.log_weights.mean())


FAMILIES = {
    "mean field": AutoNormal,
    "low rank": lambda model: AutoLowRankMultivariateNormal(model, rank=2),
    "structured": lambda model: AutoStructured(model, conditionals="normal"),
    "by hand": lambda model: hierarchy.structured_guide,
}


@pytest.mark.parametrize(
    ("family", "objective", "groups"),
    [
        ("mean field", "reverse_kl", 300),
        pytest.param("mean field", "forward_kl", 300, marks=pytest.mark.slow),
        *(
            pytest.param(family, objective, 1000, marks=pytest.mark.slow)
            for family in list(FAMILIES)[1:]
            for objective in ("reverse_kl", "forward_kl")
        ),
    ],
)
def test_the_optimum_on_a_hierarchy(family, objective, groups):
    truth, model = hierarchy.Hierarchy(groups), hierarchy.model
    result = GuideFitter(model, FAMILIES[family](model), objective, seed=0, progress=False).run(truth.y)
    is_narrow = (family, objective) == ("mean field", "reverse_kl")
    assert result.converged
    for site, draws in result.posterior.samples.items():
        assert ((draws.mean(0) - truth.mean[site]) / truth.sd[site]).abs().max() < 0.2
        assert (
            draws.std(0) / (truth.mean_field_sd if is_narrow else truth.sd)[site]
        ).log().abs().max() < 0.14
    if objective == "reverse_kl":
        assert kl_of(result, truth) == pytest.approx(truth.mean_field_kl * is_narrow, abs=0.1)


@pytest.mark.slow
def test_chi2_where_the_guides_own_weights_collapse():
    def model():
        with pyro.plate("pairs", 100):
            pyro.sample(
                "b", dist.Normal(RHO * pyro.sample("a", dist.Normal(0.0, 1.0)), math.sqrt(1 - RHO**2))
            )

    guide = AutoNormal(model)
    result = fit(model, guide, "chi2")
    assert result.converged and result.diagnostics.ess_fraction < 0.01
    assert (guide.scales.a / SCALES["chi2"]).log().abs().max() < 0.08 and guide.locs.b.abs().max() < 0.2


@pytest.mark.slow
def test_a_ridge_is_followed_to_its_end_or_the_fit_has_not_converged():
    precision = torch.linalg.inv(torch.tensor([[1.0, 0.9999], [0.9999, 1.0]]).double()).float()
    model = prior(dist.MultivariateNormal(torch.full((2,), 3.0), precision_matrix=precision))
    guide = AutoNormal(model)
    assert fit(model, guide, "reverse_kl").converged and (guide.locs.z - 3).abs().max() < 0.1
    pyro.clear_param_store()
    guide = AutoNormal(model)
    crawl = fit(model, guide, "reverse_kl", optimizer=lambda p: torch.optim.Adam(p, lr=1e-5), max_steps=160)
    assert not crawl.converged and guide.locs.z.max() < 1


@pytest.mark.slow
def test_noise_is_not_taken_for_the_optimum_of_a_random_walk():
    """Each step's scale has a gradient whose noise comes from all the other steps."""
    walk = 0.3 * torch.ones(300, 300, dtype=torch.float64).tril()
    y = torch.linspace(0, 6, 300).sin()

    def model():
        steps = pyro.sample("z", dist.Normal(torch.zeros(300), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(0.3 * steps.cumsum(-1), 1.0).to_event(1), obs=y)

    guide, precision = AutoNormal(model), torch.eye(300) + walk.T @ walk
    assert fit(model, guide, "reverse_kl").converged
    assert (guide.scales.z * precision.diag().sqrt()).log().abs().max() < 0.1
    assert (guide.locs.z - torch.linalg.solve(precision, walk.T @ y.double())).abs().max() < 0.05


@pytest.mark.slow
def test_the_ridge_between_ten_thousand_offsets_and_their_slopes():
    truth = hierarchy.Hierarchy(10_000)
    assert (
        GuideFitter(hierarchy.model, hierarchy.structured_guide, "reverse_kl", seed=0).run(truth.y).converged
    )
    assert param("mu.scale") == pytest.approx(truth.sd["mu"], rel=0.05)
    assert float(pyro.param("slope").detach().mean()) == pytest.approx(truth.slope, abs=0.05)


@pytest.mark.slow
def test_a_fit_on_minibatches_ends_on_all_the_data_or_has_not_converged(monkeypatch):
    y = 2 + torch.randn(60_000, generator=torch.Generator().manual_seed(0))

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", len(y), subsample_size=50) as rows:
            pyro.sample("y", dist.Normal(z, 1.0), obs=y[rows])

    assert fit(model, normal_guide(), "reverse_kl", num_samples=200).converged
    assert param("loc") == pytest.approx(float(y.mean()), abs=0.1 * len(y) ** -0.5)
    assert param("scale") == pytest.approx(len(y) ** -0.5, rel=0.07)
    monkeypatch.setattr("pyro_is.infer.fitting.training.LARGE_DATA", len(y) - 1)
    result = fit(model, normal_guide(), "reverse_kl", num_samples=200)
    assert not result.converged and "minibatches" in result.history.doubt


@pytest.mark.slow
def test_forward_kl_where_the_model_rules_out_some_of_the_guides_draws():
    def model():
        pyro.sample("b", dist.Uniform(0.0, pyro.sample("a", dist.Beta(10.0, 2.0))))

    def guide():
        for name in "ab":
            shapes = pyro.param(
                f"{name}.shapes", torch.tensor([20.0, 20.0 if name == "a" else 200.0]), constraints.positive
            )
            pyro.sample(name, dist.Beta(*shapes))

    result = fit(model, guide, "forward_kl")
    assert result.converged and not result.history.skipped and result.diagnostics.num_zero_weights
    assert pyro.param("a.shapes").tolist() == pytest.approx([10, 2], rel=0.2)


def test_forward_kl_finds_a_mode_that_the_guides_weights_never_show():
    modes = dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([-4.0, 4.0]), 0.5)
    )
    assert fit(prior(modes), normal_guide(4.0, 0.5), "forward_kl").converged
    assert param("loc") == pytest.approx(0, abs=0.3) and param("scale") == pytest.approx(4.03, rel=0.05)


@pytest.mark.parametrize("objective", ["reverse_kl", "forward_kl"])
def test_the_time_limit_holds_in_a_loop(monkeypatch, objective):
    calls = []

    def model():
        calls.append(None)
        pyro.sample("z", dist.Normal(3.0, 1.0)).item()

    monkeypatch.setattr(time, "perf_counter", lambda: float(len(calls)))  # a second for each run of the model
    with pytest.warns(LoopWarning):
        result = fit(model, normal_guide(), objective, num_particles=8, max_seconds=300)
    assert result.history.timed_out and "out of time" in repr(result) and not result.converged
    assert len(calls) < 330 and param("loc") > 1


def test_a_comparison_measures_each_fit_against_the_posterior():
    truth, model = hierarchy.Hierarchy(20), hierarchy.model
    found = compare_objectives(
        model, AutoNormal(model), truth.y, objectives=["reverse_kl", "forward_kl"], seed=0, progress=False
    )
    assert found.reports["reverse_kl"].faulty == ["mu"] and not found.reports["forward_kl"].faulty
    assert found.reports["reverse_kl"].kl.value < found.reports["forward_kl"].kl.value
    assert [line.count("!") for line in str(found).splitlines() if line.startswith(("mu", "theta"))] == [1, 0]
