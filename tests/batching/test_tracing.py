import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import suite
from pyro_is import ImportanceSampler, PyroISWarning, Target
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_guide, base_model

pytestmark = pytest.mark.filterwarnings("ignore::pyro_is.ReliabilityWarning")


def density_of(model, *args):
    return FlatDensity.of(LatentSpace(Target(model), args, {}))


def run(model, guide, *args, **options):
    return ImportanceSampler(model, guide, 1500, seed=0, chunk_size=100, **options).run(*args)


@pytest.mark.parametrize("name", suite.MODELS)
def test_tapes_match_the_model_at_other_sizes(name, load_problem):
    problem = load_problem(name)
    density = density_of(problem.model, *problem.args)
    points = 0.5 * torch.randn(23, density.dim)
    density.with_gradient(torch.randn(9, density.dim))
    assert density._value.tape and density.notice is None
    expected = density._gradient.eager({"": points}, 23)
    value, gradient = density.with_gradient(points)
    torch.testing.assert_close(value, expected["value"], rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(gradient, expected["gradient"], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_linear_model_costs_the_same_for_any_number_of_rows(dtype):
    def model(x, group, noise, y):
        beta = pyro.sample("beta", dist.Normal(x.new_zeros(3), 1.0).to_event(1))
        effects = pyro.sample("effects", dist.Normal(x.new_zeros(4), 1.0).to_event(1))
        mean = (x - x.mean(0)) @ beta + effects[group] - 2 * beta[0] * x[:, 1] ** 2
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)

    work = []
    for rows in (100, 3000):
        args = (
            torch.randn(rows, 3).to(dtype),
            torch.arange(rows) % 4,
            1 + torch.rand(rows).to(dtype),
            torch.randn(rows).to(dtype),
        )
        density, points = density_of(model, *args), torch.randn(5, 7).double()
        exact = Target(model).log_prob(
            {"beta": points[:, :3].to(dtype), "effects": points[:, 3:].to(dtype)}, *args
        )
        torch.testing.assert_close(density.log_prob(points), exact, rtol=1e-5, atol=0)
        work.append(density._value.tape.work)
    assert work[0] == work[1]


def test_a_traced_run_makes_the_draws_of_an_untraced_one(monkeypatch):
    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        path = torch.zeros(3)
        for t in range(1, 3):
            path[t] = path[t - 1] + pyro.sample(f"step{t}", dist.StudentT(4.0, 0.0, shares[t]))
        factor = torch.linalg.cholesky(torch.eye(2) + (1 - torch.eye(2)) * path[1] / 3)
        pyro.sample("y", dist.Normal(path[pyro.sample("k", dist.Categorical(shares))], factor[1, 1]), obs=ONE)

    with pytest.warns(PyroISWarning, match="factorisation"):
        traced = run(model, None)
        monkeypatch.setattr("pyro_is.batching.batched.TRACED_CHUNKS", 10**6)
        eager = run(model, None)
    assert not any("traced" in note for note in traced.provenance.notes)
    torch.testing.assert_close(traced.log_weights, eager.log_weights, rtol=1e-5, atol=1e-5)


def test_a_second_run_sees_new_data_and_parameters():
    def model(y):
        pyro.sample(
            "y", dist.Normal(pyro.sample("z", dist.Normal(pyro.param("loc", 0 * ONE), 1.0)), 1.0), obs=y
        )

    sampler, y = ImportanceSampler(model, dist.Normal(0.0, 2.0), seed=0, chunk_size=200), ONE.clone()
    assert_estimates(sampler.run(y).expectation("z"), 0.5, 0.02)
    y.fill_(-2.0), pyro.param("loc").data.fill_(1.0)
    assert_estimates(sampler.run(y).expectation("z"), -0.5, 0.02)


def test_a_program_with_state_is_not_traced():
    count = itertools.count()

    def model():
        pyro.deterministic("call", base_model() * 0 + next(count))

    result = run(model, base_guide)
    assert "could not be traced" in str(result) and len(result.samples["call"].unique()) == 15


@pytest.mark.slow
def test_compiled_weights_match():
    compiled, plain = (run(base_model, base_guide, compile=choice) for choice in (True, False))
    torch.testing.assert_close(compiled.log_weights, plain.log_weights, rtol=1e-5, atol=1e-5)
    assert not compiled.provenance.notes


@pytest.mark.parametrize("fault", ["missing", "wrong"])
def test_a_missing_or_wrong_compiler_is_passed_over(fault, monkeypatch):
    def compiler(function, **_):
        if fault == "missing":
            raise RuntimeError("no compiler")
        return lambda *args: [x + 1 if x.is_floating_point() else x for x in function(*args)]

    monkeypatch.setattr(torch, "compile", compiler)
    with pytest.warns(PyroISWarning, match="could not be compiled"):
        assert_estimates(run(base_model, base_guide, compile=True).log_evidence, BASE_LOG_Z, 0.02)


def test_a_censored_likelihood_has_a_tape(float64):
    def model():
        pyro.factor("censored", torch.special.log_ndtr(pyro.sample("x", dist.Normal(0.0, 1.0))))

    density, points = (
        FlatDensity.of(LatentSpace(Target(model), (), {})),
        torch.linspace(-60, 12, 100)[:, None],
    )
    expected = dist.Normal(0.0, 1.0).log_prob(points) + torch.special.log_ndtr(points)
    torch.testing.assert_close(density.log_prob(points), expected[:, 0], rtol=1e-12, atol=0)
    assert density.notice is None and density.fusion.expression
