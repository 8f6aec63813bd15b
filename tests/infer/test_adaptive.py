import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints

from benchmarks import exact
from pyro_is import (
    AdaptiveSampler,
    AnnealedSampler,
    ImportanceSampler,
    LoopWarning,
    ReliabilityWarning,
    Target,
)
from tests.truth import ONE, assert_estimates, base_model, log_normal


def run(model, *args, **options):
    return AdaptiveSampler(model, seed=0, **options).run(*args)


def quadrature(log_density, grid):
    """The log integral and the mean."""
    log_probs = log_density(grid)
    return float(log_probs.logsumexp(0) + (grid[1] - grid[0]).log()), float(log_probs.softmax(0) @ grid)


@pytest.mark.parametrize(
    "build",
    [
        lambda: exact.regression(5),
        lambda: exact.regression(50),
        lambda: exact.funnel(10),
        exact.banana,
        lambda: exact.four_modes(4),
    ],
)
def test_exact_evidence_of_float32_models(build):
    model, truth = build()
    result = run(model)
    assert_estimates(result.log_evidence, truth, 0.05)
    assert result.diagnostics.ess >= 2000 and result.path == "batched"
    assert all(value.dtype == torch.float32 for value in result.samples.values())
    assert torch.get_default_dtype() == torch.float32


def test_an_easy_model_stops_at_the_first_rung():
    first, second = run(base_model), run(base_model)
    assert [stage.name for stage in first.stages if stage.seconds] == [
        "Finding modes",
        "Second opinion",
        "Drawing",
        "Checking",
    ]
    assert torch.equal(first.log_weights, second.log_weights)


def test_a_frequency_with_many_minor_modes(float64):
    times = torch.linspace(0, 20, 60)
    data = (3.7 * times).sin() + 0.5 * torch.randn(60)

    def model():
        frequency = pyro.sample("frequency", dist.Uniform(0.0, 8.0))
        pyro.sample("y", dist.Normal((frequency * times).sin(), 0.5).to_event(1), obs=data)

    log_z, mean = quadrature(
        lambda grid: dist.Normal((grid[:, None] * times).sin(), 0.5).log_prob(data).sum(1) - math.log(8),
        torch.linspace(0, 8, 40_000),
    )
    result = run(model)
    assert_estimates(result.log_evidence, log_z, 0.02)
    assert_estimates(result.expectation("frequency"), mean, 1e-3)


def test_every_labelling_of_a_mixture_is_found():
    data = torch.tensor([-6.0, 0.0, 6.0]).repeat(15) + 0.5 * torch.randn(45)

    def model():
        locs = pyro.sample("locs", dist.Normal(torch.zeros(3), 6.0).to_event(1))
        with pyro.plate("data", 45):
            pyro.sample(
                "y", dist.MixtureSameFamily(dist.Categorical(torch.ones(3)), dist.Normal(locs, 0.5)), obs=data
            )

    ordered = run(model).expectation(lambda d: (d["locs"][0] < d["locs"][1]) & (d["locs"][1] < d["locs"][2]))
    assert_estimates(ordered, 1 / 6, 0.015)


@pytest.mark.slow
def test_more_modes_than_can_be_kept_are_flagged():
    target = Target(log_density=lambda x: 30 * (6 * x).cos().sum() - x @ x / 50, shape=4)
    with pytest.warns(ReliabilityWarning, match="modes"):
        assert not run(target, target_ess=200, max_evaluations=200_000).log_evidence.reliable


def test_bad_scales_improper_priors_and_dependent_supports():
    def model():
        big = pyro.sample("big", dist.ImproperUniform(constraints.real, (), ()))
        pyro.sample("y", dist.Normal(big, 1e3), obs=torch.tensor(1e6))
        pyro.sample("inner", dist.Uniform(0.0, pyro.sample("outer", dist.Uniform(0.0, 1e-4))))

    result = run(model)
    assert_estimates(result.expectation("big"), 1e6, 30)
    assert_estimates(result.expectation("inner"), 2.5e-5, 1e-6)
    assert "up to a constant" in str(result)


def test_a_scale_so_small_that_non_centred_values_round_to_their_location():
    def model():
        mu, tau = pyro.sample("mu", dist.Normal(10.0, 1.0)), pyro.sample("tau", dist.LogNormal(-35.0, 4.0))
        pyro.sample("theta", dist.Normal(mu, tau).expand([6]).to_event(1))

    assert_estimates(run(model).log_evidence, 0.0, 0.01)


def test_a_region_where_cholesky_fails():
    def model():
        rho = pyro.sample("rho", dist.Uniform(0.0, 1.25))
        pyro.deterministic("factor", torch.linalg.cholesky(rho + (1 - rho) * torch.eye(2)))

    assert_estimates(run(model).log_evidence, math.log(0.8), 0.02)


def test_discrete_latents_are_summed_out_and_drawn():
    def model():
        with pyro.plate("coins", 2):
            coins = pyro.sample("coins", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(coins.sum(), 1.0)), 1.0), obs=2 * ONE)

    masses = torch.tensor([math.comb(2, k) / 4 * math.exp(log_normal(2 - k, 2)) for k in range(3)])
    result = run(model)
    assert_estimates(result.log_evidence, masses.sum().log(), 0.02)
    assert_estimates(result.expectation("coins"), masses @ torch.arange(3.0) / masses.sum() / 2, 0.015)


def test_a_plate_of_assignments_is_summed_out_item_by_item(float64):
    data = torch.randn(60) + 3 * (torch.rand(60) < 0.4)

    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 5.0))
        with pyro.plate("data", 60):
            pyro.sample("y", dist.Normal(loc * pyro.sample("on", dist.Bernoulli(0.4)), 1.0), obs=data)

    grid = torch.linspace(0, 6, 3000)
    on = math.log(0.4) + dist.Normal(grid[:, None], 1.0).log_prob(data)
    either = torch.logaddexp(on, math.log(0.6) + dist.Normal(0.0, 1.0).log_prob(data))
    log_joint = either.sum(1) + dist.Normal(0.0, 5.0).log_prob(grid)
    log_z, mean = quadrature(lambda _: log_joint, grid)
    result = run(model)
    assert_estimates(result.log_evidence, log_z, 0.02)
    assert_estimates(result.expectation("loc"), mean, 0.01)
    count = log_joint.softmax(0) @ (on - either).exp().sum(1)
    assert_estimates(result.expectation(lambda draw: draw["on"].sum()), count, 0.1)


def test_plate_items_that_meet_downstream_are_not_summed_out_apart():
    def model():
        with pyro.plate("coins", 12):
            coins = pyro.sample("coins", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(coins.sum(), 1.0)), 1.0), obs=7 * ONE)

    evidence = sum(math.comb(12, k) / 2**12 * math.exp(log_normal(7 - k, 2)) for k in range(13))
    assert_estimates(run(model).log_evidence, math.log(evidence), 0.02)


def test_a_density_without_gradients():
    target = Target(log_density=lambda x: -((x.detach() - 3) / 0.3).square().sum() / 2, shape=2)
    assert_estimates(run(target).log_evidence, math.log(2 * math.pi * 0.09), 0.03)


def test_a_likelihood_whose_gradient_is_lost():
    x = torch.randn(30, 12) + 1.5
    y = x @ torch.randn(12) + 0.3 * torch.randn(30)

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(12), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta.detach(), 0.3).to_event(1), obs=y)

    truth = dist.MultivariateNormal(torch.zeros(30), x @ x.T + 0.09 * torch.eye(30)).log_prob(y)
    assert_estimates(run(model).log_evidence, truth, 0.03)


@pytest.mark.slow
def test_varying_structure_gets_a_fitted_proposal():
    def varying():
        if pyro.sample("u", dist.Normal(0.0, 1.0)) > 0:
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 10.0)), 0.2), obs=5 * ONE)
        else:
            pyro.sample("y", dist.Normal(0.0, 2.0), obs=5 * ONE)

    with pytest.warns(LoopWarning):
        result = run(varying, target_ess=500)
    evidence = (math.exp(log_normal(5, 100.04)) + math.exp(log_normal(5, 4))) / 2
    assert_estimates(result.log_evidence, math.log(evidence), 0.05)
    assert result.diagnostics.ess_fraction > 0.25  # the prior has 4%


@pytest.mark.parametrize("prior", [dist.Normal(0.0, 30.0), dist.ImproperUniform(constraints.real, (), ())])
def test_counts_far_from_their_prior_get_a_fitted_proposal(prior):
    def model():
        pyro.sample("w", dist.Normal(pyro.sample("x", prior), 0.5), obs=9 * ONE)
        with pyro.plate("ponds", 4):
            pyro.sample("y", dist.Binomial(pyro.sample("n", dist.Poisson(10.0)), 0.5), obs=15 * ONE)

    result = run(model)
    assert_estimates(result.expectation("n"), 20.0, 0.07)
    assert_estimates(result.expectation("x"), 9.0 if "Improper" in str(prior) else 9 / (1 + 0.25 / 900), 0.02)


@pytest.mark.parametrize("sequences", [(), (3,)])
def test_a_markov_chain_is_summed_out_and_drawn(float64, sequences):
    moves = torch.tensor([[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.3, 0.0, 0.7]])
    data = torch.randn(12, *sequences) + torch.arange(12).reshape(12, *[1] * len(sequences)) // 4 * 2

    def model():
        gap, state = pyro.sample("gap", dist.Gamma(4.0, 2.0)), 0
        with pyro.plate_stack("sequences", sequences):
            for t in pyro.markov(range(12)):
                state = pyro.sample(f"x{t}", dist.Categorical(moves[state]), infer={"enumerate": "parallel"})
                pyro.sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=data[t])

    grid = torch.linspace(0.01, 6, 1000)
    forward = torch.eye(3)[0]
    for row in data.reshape(12, -1, 1):
        forward = (
            forward @ moves * dist.Normal(grid[:, None, None] * torch.arange(3), 1.0).log_prob(row).exp()
        )
    log_joint = forward.sum(2).log().sum(1) + dist.Gamma(4.0, 2.0).log_prob(grid)
    log_z, mean = quadrature(lambda _: log_joint, grid)
    result = run(model)
    assert result.stages[0].name == "Finding modes"
    assert_estimates(result.log_evidence, log_z, 0.02)
    assert_estimates(result.expectation("gap"), mean, 0.015)
    last = log_joint.softmax(0) @ (forward @ torch.arange(3.0) / forward.sum(2))
    assert_estimates(result.expectation("x11"), last.reshape(sequences), 0.03)


@pytest.mark.parametrize("build", [lambda: exact.funnel(3), exact.banana])
def test_the_fitted_proposal_is_a_pyro_guide(build):
    model, truth = build()
    guide = run(model).proposal
    reused = ImportanceSampler(model, guide, 4000, seed=1).run()
    assert_estimates(reused.log_evidence, truth, 0.02)
    assert reused.path == "batched"
    assert pyro.poutine.trace(guide).get_trace().log_prob_sum().isfinite()


def test_a_starting_guide_reaches_a_remote_mode(float64):
    locs = torch.tensor([0.0, 1e4])
    target = Target(log_density=lambda x: dist.Normal(locs, 1.0).log_prob(x).logsumexp(0))
    assert_estimates(run(target, guide=dist.Normal(1e4, 5.0)).log_evidence, math.log(2), 0.02)


def test_annealed_draws_are_properly_weighted():
    def model():
        pyro.sample("x", dist.Gamma(torch.full((6,), 0.7), 1.0).to_event(1))

    result = AnnealedSampler(model, seed=0).run()
    assert result.proposal is None and "annealing" in result.provenance.method
    assert_estimates(result.log_evidence, 0.0, 0.03)
    assert_estimates(result.expectation(lambda draw: draw["x"].sum()), 4.2, 0.06)


def test_a_funnel_beside_an_ordinary_mode_is_kept(float64):
    """By Laplace's approximation at its neck, the funnel has e⁻²⁸ of the mass."""

    def log_density(draw):
        v, x = draw["v"], draw["x"]
        parts = dist.Normal(-2.0, (v / 2).exp()).log_prob(x).sum(), dist.Normal(2.0, 1.0).log_prob(x).sum()
        return dist.Normal(0.0, 1.5).log_prob(v) + torch.logaddexp(*parts)

    result = run(Target(log_density=log_density, shape={"v": (), "x": 10}), target_ess=500)
    share = result.expectation(lambda draw: draw["x"].mean() < 0)
    assert abs(float(share) - 0.5) < 4 * share.mcse < 0.12


def test_skewed_locals_of_a_wide_global(float64):
    def model():
        rate = pyro.sample("log_rate", dist.Normal(0.0, 1.5)).exp()
        pyro.sample("x", dist.Gamma(torch.full((32,), 0.7), rate).to_event(1))

    result = run(model, target_ess=500)
    assert_estimates(result.log_evidence, 0.0, 0.04)
    assert_estimates(result.expectation(lambda draw: draw["log_rate"] ** 2), 1.5**2, 0.2)


@pytest.mark.parametrize("budget", [{"max_evaluations": 1000}, {"max_seconds": 1e-9}])
def test_a_spent_budget_gives_a_true_verdict(budget):
    with pytest.warns(ReliabilityWarning):
        result = run(exact.banana()[0], **budget)
    assert "budget" in result.diagnostics.verdict
    if "max_evaluations" in budget:
        assert sum(stage.evaluations for stage in result.stages) < 2 * budget["max_evaluations"]


@pytest.mark.parametrize("name", ["eight_schools_centered", "kilpisjarvi", "garch11"])
def test_reference_posteriors(name, load_problem):
    problem = load_problem(name)
    result = run(problem.model, *problem.args)
    assert result.diagnostics.reliable
    for site, truth in problem.reference.items():
        assert ((result.mean(site) - truth["mean"]).abs() < 0.1 * truth["sd"]).all()
        assert ((result.std(site) / truth["sd"] - 1).abs() < 0.15).all()


def test_a_positive_float32_draw_does_not_round_to_zero():
    def model():
        pyro.sample("scale", dist.LogNormal(-80.0, 15.0))

    with pyro.validation_enabled(False):
        result = AdaptiveSampler(model, seed=0).run()
    assert (result.samples["scale"][result.weights > 0] > 0).all()
