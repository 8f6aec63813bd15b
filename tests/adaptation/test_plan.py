"""The choice of a method, what a result says of it, and the doubts that pass from one method to the next."""

import types
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import exact, grouped
from pyro_is import (
    AdaptiveSampler,
    AnnealedSampler,
    ArgumentError,
    PyroISWarning,
    RareEventSampler,
    ReliabilityWarning,
    WeightedSamples,
)
from pyro_is.adaptation import plan
from pyro_is.adaptation.checks import Check, Topic
from pyro_is.adaptation.discrete import state_search
from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.methods import mixture, nested
from pyro_is.adaptation.outcome import Outcome
from pyro_is.runs import budget
from tests.adaptation.interrupts import interrupt_after
from tests.adaptation.test_candidates import coins
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_model

pytestmark = pytest.mark.usefixtures("float64")
NORMAL = dist.Normal(0.0, 1.0)


def run(model, target_ess=300, **options):
    return AdaptiveSampler(model, target_ess, seed=0, **options).run()


def reasons(result):
    return {stage.name: stage.outcome for stage in result.stages[-len(plan.METHODS) :]}


def change(monkeypatch, method, changed):
    """Pass a method's outcome through a function."""
    new = method._replace(run=lambda *arguments: changed(method.run(*arguments)))
    monkeypatch.setattr(plan, "METHODS", tuple(new if each is method else each for each in plan.METHODS))


@pytest.mark.parametrize("method", ["importance", "chains", "annealing"])
@pytest.mark.parametrize("build", [lambda: (base_model, BASE_LOG_Z), lambda: coins(9)])
def test_the_method_that_is_asked_for_is_used(method, build):
    model, log_evidence = build()
    result = run(model, method=method)
    assert method in result.provenance.method and result.provenance.method in str(result)
    assert result.diagnostics.reliable and len(result.checks) >= 3
    assert_estimates(result.log_evidence, log_evidence, 0.06)
    assert sum(f"method='{method}' was asked for" in text for text in reasons(result).values()) >= 4


def test_each_method_says_why_it_ran_or_did_not():
    found = reasons(run(grouped.Hierarchy.simulated("poisson", 50).model))
    assert list(found) == [method.name for method in plan.METHODS]
    assert found["Exact summation"] == "passed over: the model has continuous latents"
    assert found["Nested proposal for groups"].startswith("ran, as")
    assert found["Hamiltonian chains"] == "passed over: an earlier method sufficed"


def spike_and_slab():
    x = pyro.sample("x", dist.ZeroInflatedDistribution(NORMAL, gate=torch.tensor(0.5)))
    pyro.sample("y", dist.Normal(x, 1.0), obs=ONE)


def without_gradient():
    pyro.sample("y", dist.Normal(pyro.sample("x", NORMAL).detach(), 0.1), obs=ONE)


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (without_gradient, "chains", "gradient"),
        (spike_and_slab, "annealing", "point mass"),
        (base_model, "nuts", "nuts"),
    ],
)
def test_a_method_that_cannot_apply_is_an_error(model, method, reason):
    with pytest.raises(ArgumentError, match=reason):
        run(model, method=method)


@pytest.mark.slow
def test_the_annealed_sampler_anneals_without_a_mixture_and_says_when_it_cannot():
    problem = grouped.Hierarchy.simulated("poisson", 50)
    result = AnnealedSampler(problem.model, 100, seed=0).run()
    assert "annealing" in result.provenance.method
    assert_estimates(result.log_evidence, problem.truth()[0], 0.1)
    with pytest.warns(PyroISWarning, match="does not apply"):
        assert AnnealedSampler(spike_and_slab, 100, seed=0).run().diagnostics.reliable


@pytest.mark.slow
def test_annealing_in_more_dimensions_than_a_mixture_can_have():
    def model():
        pyro.sample("x", dist.Gamma(torch.full((450,), 20.0), 1.0).to_event(1))

    assert_estimates(AnnealedSampler(model, 100, seed=0).run().log_evidence, 0.0, 0.1)


def test_an_outcome_without_a_search_is_unreliable(monkeypatch):
    change(monkeypatch, mixture.METHOD, lambda outcome: replace(outcome, checks=()))
    with pytest.warns(ReliabilityWarning, match="Nothing has checked that the draws reach all the mass"):
        run(base_model, method="importance")


@pytest.mark.slow
def test_a_doubt_about_the_states_outlives_another_and_reaches_the_chains(monkeypatch):
    search = state_search.StateSearch
    monkeypatch.setattr(search, "_missed_states", lambda self, trial: self._typical.states[:2])
    monkeypatch.setattr(search, "_other_modes", lambda self: self.particles.points[:2])
    with pytest.warns(ReliabilityWarning, match="Every new search of the discrete latents"):
        result = run(coins(24)[0])
    assert "Given the discrete latents" not in result.diagnostics.verdict  # which the chains have settled
    assert result.provenance.method == "Markov chains with local moves"


def test_a_doubt_holds_in_other_coordinates_until_a_search_settles_it(monkeypatch):
    doubt, model = (
        Check(Topic.MODES, False, "A mode is missing."),
        grouped.Hierarchy.simulated("poisson", 50).model,
    )
    change(monkeypatch, nested.METHOD, lambda outcome: Outcome(checks=(doubt,), leads=outcome.leads))
    assert run(model).diagnostics.reliable
    change(monkeypatch, plan.hamiltonian_chains.METHOD, lambda outcome: replace(outcome, settles=()))
    with pytest.warns(ReliabilityWarning, match="A mode is missing"):
        assert run(model).provenance.method == "Hamiltonian chains"


def test_following_weights_leaves_the_doubt_about_unseen_modes():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(4), 5.0).to_event(1))
        pyro.factor("bumps", 30 * (6 * x.detach()).cos().sum())

    with pytest.warns(ReliabilityWarning, match="unseen"):
        run(model, max_evaluations=400_000)


@pytest.mark.slow
def test_discrete_chains_reach_any_ess_or_say_so():
    model = coins(9)[0]
    assert run(model, 5000, method="chains").diagnostics.ess > 4000
    assert "short of an ESS of 1,000,000" in str(run(model, 10**6, method="chains", max_evaluations=600_000))


def test_terms_that_differ_from_the_model_cost_the_graph_and_not_the_answer(monkeypatch):
    problem, by_group = grouped.Hierarchy.simulated("poisson", 50), NestedDensity.by_group
    monkeypatch.setattr(NestedDensity, "by_group", lambda *args: (lambda f, g: (f + 1, g))(*by_group(*args)))
    result = run(problem.model)
    assert (
        "nested" not in result.provenance.method
        and "no graph" in reasons(result)["Nested proposal for groups"]
    )
    assert_estimates(result.log_evidence, problem.truth()[0], 0.1)


@pytest.mark.filterwarnings("ignore::pyro_is.PyroISWarning")
@pytest.mark.parametrize("seconds", [30, 300, 3000])
@pytest.mark.parametrize("prior", [NORMAL, dist.Poisson(3.0)])
def test_a_rare_event_keeps_to_its_time_within_a_batch(monkeypatch, seconds, prior):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))

    def model():
        clock.now += 1
        pyro.deterministic("score", torch.tensor(float(pyro.sample("x", prior))))

    estimate = RareEventSampler(model, "score", 12.0, max_seconds=seconds, seed=0).run()
    assert clock.now <= 1.1 * seconds + 1 and not estimate.reliable and "max_seconds" in str(estimate)


@pytest.mark.filterwarnings("ignore::pyro_is.ReliabilityWarning")
@pytest.mark.parametrize("share", [0.05, 0.4, 0.98])
def test_ctrl_c_leaves_a_rare_event_what_it_had(monkeypatch, share):
    sampler = RareEventSampler(NORMAL, "x", 4.0, relative_error=0.001, seed=0)
    total = sum(stage.evaluations for stage in sampler.run().stages)
    interrupt_after(monkeypatch, share * total)
    estimate = sampler.run()
    assert sum(stage.evaluations for stage in estimate.stages) < total
    if share > 0.3:
        assert_estimates(estimate, float(NORMAL.cdf(torch.tensor(-4.0))), 2e-7)
    else:
        assert not estimate.reliable


def test_the_weights_of_searched_states_are_the_true_ratios():
    """Without continuous latents, a state's weight is a function of the state."""

    def model():
        total = pyro.sample("coins", dist.Bernoulli(0.05).expand([30]).to_event(1)).sum()
        pyro.factor("few", -total.square())

    result = run(model)
    rows = result.samples["coins"].unique(dim=0, return_inverse=True)[1]
    assert "searched" in result.provenance.method and result.diagnostics.reliable
    assert result.log_weights[rows == rows.mode().values].std() < 1e-9


@pytest.mark.parametrize("outliers", [3, 12, 60])
def test_a_plateau_of_weights_is_no_heavy_tail_but_a_heavy_tail_on_one_is(outliers):
    def pareto_k(tail):
        log_weights = torch.cat([1e-3 * torch.randn(4000), tail.log()])
        return WeightedSamples({"x": torch.randn(len(log_weights))}, log_weights).diagnostics.pareto_k

    assert pareto_k(1.2 + torch.rand(outliers)) < 0.4
    assert pareto_k(torch.linspace(0.002, 1, outliers) ** -1.2) > 0.7


def test_routes_have_different_names():
    models = (
        base_model,
        grouped.Hierarchy.simulated("poisson", 50).model,
        coins(9)[0],
        coins(24)[0],
        spike_and_slab,
    )
    routes = [run(model, 100).provenance.method for model in models]
    routes += [
        run(exact.regression(5)[0], 100, method=kind).provenance.method for kind in ("chains", "annealing")
    ]
    assert len(set(routes)) == len(routes)
