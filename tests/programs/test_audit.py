"""Where a fast path would depart from plain Pyro: the run agrees with Pyro, or refuses as Pyro does."""

import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats

import pyro_is
from pyro_is import AdaptiveSampler, ImportanceSampler, LoopWarning, SiteError, WeightError
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_model, log_normal

SAMPLERS = {
    "importance": lambda model, n=2000: ImportanceSampler(model, None, n, seed=0).run(),
    "adaptive": lambda model, n=300: AdaptiveSampler(model, n, seed=0).run(),
    "multiple": lambda model: pyro_is.MultipleImportanceSampler(model, [None, None], 500, seed=0).run(),
    "fitter": lambda model: (
        pyro_is.GuideFitter(model, pyro_is.AutoStudentT(model), max_steps=2, seed=0).run().posterior
    ),
    "rare": lambda model: pyro_is.RareEventSampler(model, "z", 2.0, relative_error=0.1, seed=0).run(),
}


def normal(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def columns(mean_shape, data_shape, plate):
    def model():
        mean = normal("z") * torch.linspace(0, 1, 6).reshape(mean_shape)
        with pyro.plate("rows", 6) if plate else pyro.poutine.scale(scale=1.0):
            pyro.sample("height", dist.Laplace(mean, 1.0), obs=torch.ones(data_shape))

    return model


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("shapes", [((6, 1), (6,), True), ((6,), (6, 1), False)])
def test_crossed_rows_are_refused(sampler, shapes):
    with pytest.raises(SiteError, match="'height' is scored in shape"):
        SAMPLERS[sampler](columns(*shapes))


@pytest.mark.parametrize("shapes", [((6, 1), (6,)), ((6,), (6, 1))])
def test_rows_crossed_with_an_event_are_refused(shapes):
    def model():
        fn = dist.Laplace(normal("z") * torch.ones(shapes[0]), 1.0).to_event(1)
        pyro.sample("height", fn, obs=torch.ones(shapes[1]))

    with pytest.raises(SiteError, match=r"'height' is scored in shape \(6, 6\)"):
        SAMPLERS["importance"](model)


def test_undeclared_dimensions_that_cross_nothing_pass():
    plain, plated = (SAMPLERS["importance"](columns((6,), (6,), plate)) for plate in (False, True))
    assert torch.equal(plain.log_weights, plated.log_weights)


def test_what_pyro_allows_without_validation_is_allowed():
    def model():
        pyro.sample("k", dist.Binomial(4, pyro.sample("p", dist.Uniform(0.0, 1.0))), obs=torch.tensor(1.5))

    with pytest.raises(WeightError, match="site 'k'"):
        SAMPLERS["importance"](model)
    with pyro.validation_enabled(False):
        for sampler in ("importance", "adaptive"):
            assert_estimates(SAMPLERS[sampler](model).expectation("p"), 2.5 / 6, 0.01)
        assert ImportanceSampler(columns((6, 1), (6,), True), seed=0).run().num_samples
    assert pyro.distributions.is_validation_enabled() and pyro.infer.is_validation_enabled()


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_parameters_that_only_pyro_checks_are_refused(sampler):
    def model():
        lopsided = torch.tensor([[1.0, 0.9], [0.1, 1.0]])
        pyro.sample("pair", dist.MultivariateNormal(normal("z") * torch.ones(2), lopsided), obs=torch.ones(2))

    with pytest.raises(SiteError, match="Pyro refuses site 'pair'.*covariance_matrix"):
        SAMPLERS[sampler](model)


def test_a_library_that_turns_off_torchs_validation_changes_nothing(monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    test_parameters_that_only_pyro_checks_are_refused("importance")
    test_crossed_rows_are_refused("importance", ((6,), (6, 1), True))
    assert torch.distributions.Distribution._validate_args is False


def test_a_guide_that_pyro_refuses():
    def guide():
        pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), scale_tril=torch.ones(2, 2) + torch.eye(2)))

    with pytest.raises(SiteError, match="In the guide: Pyro refuses site 'x'"):
        ImportanceSampler(dist.Normal(torch.zeros(2), 1.0), guide, 100).run()


@pytest.mark.parametrize("family", [dist.HalfNormal, lambda s: dist.LogNormal(0.0, s), dist.Poisson])
def test_invalid_parameters_of_a_site_drawn_from_its_prior(family):
    def model():
        pyro.sample("child", family(2 + normal("z")))

    with pytest.raises(pyro_is.PyroISError, match="'child'"):
        SAMPLERS["importance"](model)


AGES = torch.tensor([0.3, 0.3, 0.3, 0.7, 0.7])


@pytest.mark.parametrize("is_young", [lambda: AGES <= 0.3, lambda: (AGES * 10).floor() < 7])
def test_float32_data_keep_their_comparisons(is_young):
    def model():
        mean = normal("z") * is_young()
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor([2.0, 2.0, 2.0, -1.0, -1.0]))

    result = SAMPLERS["adaptive"](model)
    assert_estimates(result.expectation("z"), 1.5, 0.02)
    assert "only the latents in float64" in str(result)
    assert_estimates(SAMPLERS["rare"](model), stats.norm.sf(1), 0.02)


def test_rounding_is_no_disagreement():
    """In float32 the terms of this likelihood cancel to nothing."""
    times = 1000 + torch.arange(200.0)
    y = 3 * times + torch.randn(200) / 100

    def model():
        line = pyro.sample("line", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        pyro.sample("y", dist.Normal(line[0] + line[1] * times, 0.01).to_event(1), obs=y)

    result = SAMPLERS["adaptive"](model)
    assert result.diagnostics.reliable and result.path == "batched" and not result.provenance.notes


def guarded():
    z = normal("z")
    try:
        mean = max(z, -100.0)
    except RuntimeError:
        mean = 0.0
    pyro.sample("y", dist.Normal(mean, 1.0), obs=ONE)


@pytest.mark.parametrize("options", [{"sites": []}, pytest.param({"stream": True}, marks=pytest.mark.slow)])
def test_a_swallowed_refusal_of_vmap_leads_to_a_loop(options):
    with pytest.warns(LoopWarning, match="computes something else"):
        result = ImportanceSampler(guarded, None, 500, seed=0, **options).run()
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.04)


def test_a_swallowed_refusal_that_reaches_only_a_deterministic_site():
    def model():
        z = base_model()
        try:
            size = math.fabs(z)
        except RuntimeError:
            size = 0.0
        pyro.deterministic("size", torch.as_tensor(size))

    with pytest.warns(LoopWarning, match="'size'"):
        result = ImportanceSampler(model, None, 300, seed=0).run()
    assert torch.equal(result.samples["size"], result.samples["z"].abs())


def test_a_model_that_no_path_reproduces_is_unreliable():
    def model():
        shift = 1.0 if pyro.infer.is_validation_enabled() else 0.0
        pyro.sample("y", dist.Normal(normal("z") + shift, 1.0), obs=ONE)

    with pytest.warns(LoopWarning), pytest.warns(pyro_is.ReliabilityWarning, match="disagrees with Pyro"):
        ImportanceSampler(model, None, 200, seed=0).run()


class Simulator:
    def __init__(self):
        self.state, self.own = np.random.RandomState(0), random.Random(0)


SIMULATOR = Simulator()
NOISES = {
    "torch": lambda: torch.randn(()),
    "attribute": lambda: SIMULATOR.state.randn(),
    "python": lambda: SIMULATOR.own.gauss(0, 1),
    "fresh": lambda: np.random.default_rng(next(SEEDS)).normal(),
}
SEEDS = iter(range(10**9))


@pytest.mark.filterwarnings("ignore::pyro_is.LoopWarning")
@pytest.mark.parametrize(
    "sampler, noise",
    [
        *(("importance", noise) for noise in NOISES),
        ("adaptive", "torch"),
        pytest.param("adaptive", "attribute", marks=pytest.mark.slow),
    ],
)
def test_each_draw_has_its_own_hidden_noise(sampler, noise):
    def model():
        pyro.sample("y", dist.Normal(normal("z") + NOISES[noise](), 1.0), obs=ONE)

    result = SAMPLERS[sampler](model, 400)
    assert_estimates(result.log_evidence, log_normal(1, 3), 0.05)
    assert_estimates(result.expectation("z"), 1 / 3, 0.06)


def test_rare_hidden_noise_is_found():
    def model():
        pyro.sample("y", dist.Normal(normal("z") + 4 * (torch.rand(()) < 0.1), 1.0), obs=2.5 * ONE)

    exact = math.log(0.9 * math.exp(log_normal(2.5, 2)) + 0.1 * math.exp(log_normal(1.5, 2)))
    assert_estimates(SAMPLERS["adaptive"](model, 2000).log_evidence, exact, 0.03)


def test_noise_in_a_prediction_keeps_the_fast_path():
    def model():
        pyro.deterministic("new", base_model() + torch.randn(()))

    result = SAMPLERS["adaptive"](model)
    assert "modes" in result.stages[0].name
    assert_estimates(result.expectation(lambda draw: (draw["new"] - 0.5) ** 2), 1.5, 0.1)


def test_the_audit_costs_a_few_model_calls():
    plain_calls = []

    def model():
        plain_calls.append(pyro.infer.is_validation_enabled())
        base_model()

    for sampler in ("importance", "adaptive"):
        plain_calls.clear()
        SAMPLERS[sampler](model)
        assert 1 <= sum(plain_calls) <= 3


def test_large_float32_counts():
    """Binomial counts out of three million, whose terms are near 4e7."""
    size, hits = 3_000_000, torch.tensor([900_400.0, 899_100.0, 900_900.0])

    def model():
        p = pyro.sample("p", dist.Uniform(0.29, 0.31))
        with pyro.plate("rows", 3):
            pyro.sample("k", dist.Binomial(size, p), obs=hits)

    def likelihood(p):
        return stats.binom(size, p).pmf(hits.numpy().astype(int)).prod() * 1e9

    exact = math.log(integrate.quad(likelihood, 0.298, 0.302)[0] / 1e9 / 0.02)
    guide = dist.StudentT(5.0, 0.30004, 1.6e-4)
    for sampler in (
        ImportanceSampler(model, guide, 4000, seed=0),
        pyro_is.MultipleImportanceSampler(model, [guide, None], 4000, seed=0),
        AdaptiveSampler(model, seed=0),
    ):
        assert_estimates(sampler.run().log_evidence, exact, 0.01)


def test_large_float32_counts_in_several_classes():
    counts = torch.tensor([1_200_000, 700_000, 100_000])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("counts", dist.Multinomial(2_000_000, shares), obs=counts)

    for sampler in (
        ImportanceSampler(model, dist.Dirichlet(0.7 * counts), seed=0),
        AdaptiveSampler(model, seed=0),
    ):
        result = sampler.run()
        assert result.path == "batched" and not result.provenance.notes
        assert_estimates(result.log_evidence, math.log(2 / 2_000_001 / 2_000_002), 0.01)


def test_rounding_in_the_models_own_arithmetic_is_reported():
    def model():
        rate = 4e5 + 100 * normal("z")
        pyro.factor("counts", dist.Poisson(rate).log_prob(torch.full((20,), 4e5)).sum())

    with pytest.warns(pyro_is.ReliabilityWarning, match="own float32 arithmetic"):
        SAMPLERS["importance"](model)
    exact = integrate.quad(
        lambda z: stats.norm.pdf(z) * (1e3 * stats.poisson(4e5 + 100 * z).pmf(400_000)) ** 20, -6, 6
    )
    assert_estimates(SAMPLERS["adaptive"](model).log_evidence, math.log(exact[0] / 1e60), 0.03)


def test_a_mixture_whose_components_have_different_supports():
    def model():
        tops = torch.stack([pyro.sample("top", dist.Uniform(1.0, 3.0)), 5 * ONE])
        pyro.sample(
            "y", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Uniform(0.0, tops)), obs=2 * ONE
        )

    assert_estimates(SAMPLERS["importance"](model).log_evidence, math.log(0.1 + math.log(1.5) / 4), 0.02)


@pytest.mark.parametrize(
    "family, limit",
    [
        (lambda size: dist.GammaPoisson(size, size / 3), stats.poisson(3).logpmf(2)),
        (lambda size: dist.NegativeBinomial(size, logits=(3 / size).log()), stats.poisson(3).logpmf(2)),
        (lambda size: dist.BetaBinomial(size, 3 * size, 6), stats.binom(6, 0.25).logpmf(2)),
        (dist.StudentT, stats.norm.logpdf(2)),
    ],
)
def test_a_huge_concentration_gives_the_limiting_density(family, limit):
    def model():
        pyro.sample("y", family(pyro.sample("power", dist.Uniform(25.0, 60.0)).exp()), obs=2 * ONE)

    assert (ImportanceSampler(model, None, 200, seed=0).sample((), {}).log_weights - limit).abs().max() < 2e-3
