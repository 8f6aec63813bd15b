"""The grammar of models, its oracles against planted faults, and a slice of the survey."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_is
from benchmarks.random_models import grammar, oracles, survey

NOISE = 0.3


def folded(seed, prior_mean):
    """y measures |x|, so x has two modes, alike if the prior's mean is 0. With 2,000 exact draws."""
    torch.manual_seed(seed)
    prior, grid = dist.Normal(prior_mean, 3.0), torch.linspace(-15, 15, 30_001)

    def model():
        pyro.sample("intercept", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(pyro.sample("x", prior).abs(), NOISE), obs=torch.tensor(4.0))

    posterior = dist.Categorical(logits=prior.log_prob(grid) - ((grid.abs() - 4) / NOISE) ** 2 / 2)
    draws = {"x": grid[posterior.sample((2001,))], "intercept": torch.randn(2001)}
    contrasts = {} if prior_mean else {"sign": lambda draws: draws["x"].sign()}
    truth = {name: x[0] for name, x in draws.items()}
    problem = grammar.Problem("folded", model, model, truth, contrasts, torch.float32)
    return problem, {name: x[1:] for name, x in draws.items()}


def as_result(draws, rows=slice(None)):
    kept = {name: x[rows] for name, x in draws.items()}
    return pyro_is.WeightedSamples(kept, torch.zeros(len(kept["x"])))


def oracles_that_object(problem, result):
    return {finding.split()[0] for finding in oracles.judge(problem, result).findings}


def test_exact_draws_pass_and_halved_error_bars_do_not():
    cases = [folded(seed, 0.5) for seed in range(30)]
    exact = [oracles.judge(problem, as_result(draws)) for problem, draws in cases]
    assert not any(each.findings for each in exact) and not survey.pooled_findings(exact)
    fourfold = torch.arange(500).repeat(4)
    halved = [oracles.judge(problem, as_result(draws, fourfold)) for problem, draws in cases]
    assert survey.pooled_findings(halved) == ["The error bars are too small."]


def test_a_dropped_mode_is_seen_where_the_truth_lies_in_it():
    problem, draws = folded(0, 0.5)
    other_side = draws["x"] * problem.truth["x"] < 0
    assert oracles_that_object(problem, as_result(draws, other_side)) == {"truth", "balance"}


def test_a_dropped_mirror_image_is_seen_wherever_the_truth_lies():
    problem, draws = folded(0, 0.0)
    assert oracles_that_object(problem, as_result(draws)) == set()
    assert oracles_that_object(problem, as_result(draws, draws["x"] * problem.truth["x"] > 0)) == {"symmetry"}


@pytest.mark.parametrize("distort", [lambda x: x + 0.25, lambda x: 0.75 * x], ids=["shifted", "narrow"])
def test_a_distorted_margin_is_seen(distort):
    problem, draws = folded(0, 0.5)
    distorted = as_result(draws | {"intercept": distort(draws["intercept"])})
    assert oracles_that_object(problem, distorted) == {"balance"}


def test_two_runs_that_disagree_are_seen():
    (problem, draws), (_, others) = folded(0, 0.5), folded(1, 0.5)
    assert oracles.disagreements(problem, as_result(draws), as_result(others)) == []
    one_mode = pyro_is.WeightedSamples(others, (others["x"] > 0).log())
    found = oracles.disagreements(problem, as_result(draws), one_mode)
    assert [finding.split(":")[0] for finding in found] == ["log evidence", "x"]


def test_a_model_is_a_function_of_its_seed():
    state, problems = torch.get_rng_state(), [grammar.problem(seed) for seed in range(40)]
    assert torch.equal(state, torch.get_rng_state())
    assert {problem.dtype for problem in problems} == {torch.float32, torch.float64}
    assert all(5 <= problem.dimension <= 2000 for problem in problems)
    for seed, problem in enumerate(problems):
        truth = {name: x[None] for name, x in grammar.problem(seed).truth.items()}
        assert all(torch.equal(truth[name][0], x) for name, x in problem.truth.items())
        with grammar.default_dtype(problem.dtype):
            assert oracles.Density(problem)(truth)[0].isfinite()


def test_a_crash_is_counted_with_its_cause():
    outcome = survey.one_run(0, sampler=lambda model, seed: 1 / 0)
    assert outcome.verdict == "crashed" and "ZeroDivisionError" in str(outcome)
    assert "1 crashed [0]" in survey.summary([outcome])


@pytest.mark.parametrize(("count", "largest"), [(3, 12), pytest.param(12, 200, marks=pytest.mark.slow)])
def test_no_model_crashes_or_is_reliable_and_wrong(count, largest):
    seeds = (seed for seed in itertools.count() if grammar.problem(seed).dimension <= largest)
    outcomes = [
        survey.one_run(seed, target_ess=500, max_seconds=math.inf, max_evaluations=300_000)
        for seed in itertools.islice(seeds, count)
    ]
    assert [str(each) for each in outcomes if each.verdict == "crashed" or each.judgement.findings] == []
    assert any(each.verdict == "reliable" for each in outcomes)
