"""Mass that a search can miss, and modes that are none."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints

from benchmarks import evidence_problems, exact, generated
from pyro_is import AdaptiveSampler, ReliabilityWarning, Target
from pyro_is.adaptation.fitting import mode_search
from pyro_is.adaptation.geometry.modes import Modes
from tests.adaptation.densities import problem_of
from tests.truth import assert_estimates

pytestmark = pytest.mark.usefixtures("float64")
FLAT = dist.ImproperUniform(constraints.real, (), ())


def run(model, **options):
    return AdaptiveSampler(model, seed=0, **options).run()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
@pytest.mark.parametrize("kind", ["periodic", "mixture", "heavy_tailed", "constrained"])
def test_generated_models(kind, seed):
    problem = getattr(generated, kind)(np.random.default_rng(seed))
    result = run(problem.model)
    assert_estimates(result.log_evidence, problem.log_evidence, 0.03)
    assert_estimates(result.expectation(problem.quantity), problem.mean, 0.03 * math.sqrt(problem.variance))


def test_a_light_far_mode_keeps_its_part_of_the_variance():
    parts = dist.Normal(torch.tensor([0.0, 3000.0]), torch.tensor([1.0, 30.0]))
    target = dist.MixtureSameFamily(dist.Categorical(torch.tensor([1 - 1e-7, 1e-7])), parts)
    result = run(Target(log_density=target.log_prob), guide=dist.Normal(0.0, 2000.0))
    assert_estimates(result.expectation(lambda draw: draw["x"] ** 2), target.variance, 0.05)


def test_the_second_opinion_finds_what_newtons_method_did_not(monkeypatch):
    def only_the_highest(landscape, budget):
        found = mode_search.find_modes(landscape, budget)
        return found._replace(modes=found.modes.select(found.modes.log_probs.argmax()[None]))

    monkeypatch.setattr("pyro_is.adaptation.methods.mixture.find_modes", only_the_highest)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Normal(x.abs(), 0.01), obs=torch.tensor(2.0))

    result = run(model)
    assert "components" in next(stage.outcome for stage in result.stages if stage.name == "Second opinion")
    assert_estimates(result.expectation(lambda draw: draw["x"] > 0), 0.5, 0.02)


def test_a_search_that_the_budget_ends_says_so():
    problem = generated.periodic(np.random.default_rng(5))
    with pytest.warns(ReliabilityWarning, match="unseen"):
        run(problem.model, max_evaluations=4000)


def test_points_in_flat_tails_are_no_modes():
    def model():
        pyro.sample("a", dist.Gamma(torch.tensor([0.05, 0.2]), 2.0).to_event(1))
        pyro.sample("b", dist.Beta(40.0, 0.3))

    result = run(model)
    assert result.stages[0].outcome.startswith("1 component")
    assert_estimates(result.log_evidence, 0.0, 0.03)


def test_a_ball_by_a_factor():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.factor("inside", torch.where((x - 1).norm() < 0.3, 0.0, -math.inf))

    stats = pytest.importorskip("scipy.stats")
    assert_estimates(run(model).log_evidence, stats.ncx2(3, 3).logcdf(0.09), 0.03)


def saturating():
    pyro.sample("fine", dist.Normal(0.0, 1.0))
    chance = 0.05 + 0.9 * pyro.sample("logit", FLAT).sigmoid()
    pyro.sample("y", dist.Binomial(30, chance), obs=torch.tensor(16.0))


def vanishing_scale():
    scale = pyro.sample("logit", FLAT).exp()
    with pyro.plate("groups", 6):
        pyro.sample(
            "y", dist.Normal(pyro.sample("own", dist.Normal(0.0, scale)), 1.0), obs=torch.arange(6.0) - 2.5
        )


def separated():
    x = torch.tensor([-2.0, -1.0, 1.0, 3.0])
    pyro.sample("y", dist.Bernoulli(logits=pyro.sample("logit", FLAT) * x).to_event(1), obs=(x > 0).double())


@pytest.mark.parametrize("model", [saturating, vanishing_scale, separated])
def test_an_improper_posterior_names_its_site(model):
    with pytest.warns(ReliabilityWarning, match="levels off as 'logit' goes"):
        assert not run(model, max_evaluations=400_000).log_evidence.reliable


def test_a_heavy_tail_under_a_flat_prior_is_proper():
    def model():
        pyro.sample("y", dist.Cauchy(pyro.sample("loc", FLAT), 2.0), obs=torch.tensor(5.0))

    assert_estimates(run(model, target_ess=4000).log_evidence, 0.0, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eggbox_2", "shells_10", "rosenbrock_10", "log_gamma_30"])
def test_evidence_problems(name):
    problem = evidence_problems.PROBLEMS[name]()
    assert_estimates(run(problem.model).log_evidence, problem.log_z, 0.06)


@pytest.mark.parametrize("seed", range(4))
def test_a_beta_hierarchy_does_not_settle_where_its_shares_underflow(seed):
    hits = torch.tensor([3.0, 5, 4, 9, 2, 6, 4, 7, 5, 3, 8, 4])

    def model():
        mean, size = pyro.sample("mean", dist.Beta(1.0, 1.0)), pyro.sample("size", dist.LogNormal(3.0, 1.0))
        with pyro.plate("clinics", len(hits)):
            rate = pyro.sample("rate", dist.Beta(size * mean, size * (1 - mean)))
            pyro.sample("hits", dist.Binomial(30, rate), obs=hits)

    grid = torch.cartesian_prod(torch.arange(0.005, 1, 0.01), torch.arange(-3, 9, 0.1)).double()
    mean, log_size = grid.T[..., None]
    marginal = dist.BetaBinomial(log_size.exp() * mean, log_size.exp() * (1 - mean), 30)
    heights = marginal.log_prob(hits.double()).sum(1) + dist.Normal(3.0, 1.0).log_prob(log_size[:, 0])
    assert_estimates(
        AdaptiveSampler(model, seed=seed).run().log_evidence, heights.logsumexp(0) + math.log(1e-3), 0.03
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["importance", "chains"])
def test_modes_of_unlike_widths_two_of_which_nearly_mirror_each_other(method, seed):
    result = AdaptiveSampler(exact.four_modes(4)[0], method=method, seed=seed).run()
    assert_estimates(result.expectation("x"), [0.55, 7.6] * 2, 0.4)


def test_a_point_that_only_a_narrow_mode_explains_counts_as_finding_it():
    density = problem_of(exact.four_modes(2)[0])[0].density
    points = torch.tensor([[-12.0, -9.0], [-10.0, 14.0], [11.0, -13.0], [15.0, 10.0]])
    factors = torch.tensor([1.0, 0.3, 1.5, 0.6])[:, None, None] * torch.eye(2)
    known = Modes(points, density.log_prob(points), factors, torch.ones(4))
    starts, found = mode_search._unexplained_starts(density, known, 4000, 5)
    assert not len(starts) and found.hits.tolist() == [6.0] * 4
    starts, _ = mode_search._unexplained_starts(density, known.select(torch.tensor([0, 2, 3])), 4000, 5)
    assert len(starts) and (torch.cdist(starts, points).argmin(1) == 1).all()
