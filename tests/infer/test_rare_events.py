import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from benchmarks.rare_events import PROBLEMS
from pyro_is import LoopWarning, PyroISError, RareEventSampler, ReliabilityWarning, expect, integrate
from tests.truth import assert_estimates

NORMAL = dist.Normal(0.0, 1.0)


def run(model, score, threshold, **options):
    return RareEventSampler(model, score, threshold=threshold, seed=0, **options).run()


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_tail_probabilities(name):
    *problem, truth = PROBLEMS[name]
    estimate = run(*problem)
    assert_estimates(estimate, truth, 0.0135 * truth)
    assert estimate.log_probability == pytest.approx(math.log(truth), abs=0.05) and estimate.gain > 1e3


def test_problem_7_and_an_event_that_is_not_rare():
    assert_estimates(run(dist.Exponential(1.0), "x", 10.0), math.exp(-10), 0.012 * math.exp(-10))
    assert_estimates(run(NORMAL, "x", -1.0), stats.norm.sf(-1), 0.01)


def test_unequal_regions_of_a_score_without_gradients():
    def score(draw):
        x = draw["x"].detach()
        return torch.maximum(x[0] + x[1] - 7.0, 2 * (-x[2] - 5.2))

    truth = stats.norm.sf(7 / 2**0.5) + stats.norm.sf(5.2)
    assert_estimates(run(NORMAL.expand([6]), score, 0.0), truth, 0.015 * truth)


@pytest.mark.slow
def test_a_score_in_plain_python():
    with pytest.warns(LoopWarning, match="The score"):
        estimate = run(NORMAL.expand([2]), lambda draw: max(draw["x"].tolist()), 2.0, relative_error=0.03)
    assert_estimates(estimate, 1 - stats.norm.cdf(2) ** 2, 0.002)


def test_a_hierarchy_and_a_count():
    def hierarchy():
        pyro.sample("x", dist.Normal(0.0, pyro.sample("precision", dist.Gamma(3.0, 3.0)).rsqrt()))

    for model, threshold, truth in [
        (hierarchy, 50.0, stats.t.sf(50, 6)),
        (dist.Poisson(4.0), 20.0, stats.poisson.sf(19, 4)),
    ]:
        assert_estimates(run(model, "x", threshold), truth, 0.015 * truth)


@pytest.mark.slow
def test_a_markov_chain_too_long_to_enumerate():
    moves = torch.tensor([[0.7, 0.3], [0.3, 0.7]])

    def model():
        pyro.sample("z", NORMAL)
        state = 0
        for t in range(12):
            state = pyro.sample(f"x{t}", dist.Categorical(moves[state]))

    assert_estimates(run(model, "z", 4.0), stats.norm.sf(4), 0.015 * stats.norm.sf(4))


@pytest.mark.parametrize("model", [dist.Uniform(0.0, 1.0), dist.Bernoulli(0.5)])
def test_an_event_that_no_draw_hits_is_never_zero_plus_or_minus_zero(model):
    with pytest.warns(ReliabilityWarning, match="No draw hit"):
        estimate = run(model, "x", 2.0)
    assert not estimate.reliable and estimate.mcse > 0


def test_bad_input_is_named():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    for model, score, threshold, message in [
        (NORMAL, "y", 1.0, "'y'"),
        (NORMAL.expand([2]), "x", 1.0, "one number"),
        (NORMAL, "x", math.nan, "threshold"),
        (lambda: pyro.sample("x", flat), "x", 1.0, "'x' is improper"),
    ]:
        with pytest.raises(PyroISError, match=message):
            run(model, score, threshold)


def test_plain_integrals_and_expectations():
    unit, bump = dist.constraints.unit_interval, lambda x: (-50 * (x - 0.7) ** 2).exp()
    assert_estimates(integrate(bump, dist.Normal(0.7, 0.1), support=unit, seed=0), 0.2503245, 5e-5)
    assert_estimates(expect(lambda x: x >= 6, NORMAL, dist.Normal(6.0, 1.0), seed=0), 9.865876e-10, 1e-11)
    with pytest.warns(ReliabilityWarning, match="no draw"):
        assert expect(lambda x: x >= 6, NORMAL, seed=0).mcse > 0


@pytest.mark.parametrize(
    ("units", "has_switch"),
    [([1e-4, 1.0, 1e5], False), pytest.param([1.0, 30.0], True, marks=pytest.mark.slow)],
)
def test_margins_in_different_units(units, has_switch):
    limits = torch.tensor([4.6, 4.4, 4.5])[: len(units)]

    def model():
        pyro.sample("x", NORMAL.expand([len(units), 4]).to_event(2))
        if has_switch:
            pyro.sample("switch", dist.Bernoulli(0.5))

    truth = 1 - stats.norm.cdf(limits).prod()
    estimate = run(model, lambda draw: (torch.tensor(units) * (draw["x"].sum(1) / 2 - limits)).max(), 0.0)
    assert_estimates(estimate, truth, 0.02 * truth)
