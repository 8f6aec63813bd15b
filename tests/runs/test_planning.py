import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal

from pyro_is import (
    AdaptiveSampler,
    AutoMixture,
    AutoStudentT,
    ImportanceSampler,
    MultipleImportanceSampler,
    PyroISError,
    PyroISWarning,
    ReliabilityWarning,
    plan,
)
from tests.truth import BASE_LOG_Z, assert_estimates, base_guide, base_model, log_normal

DATA = torch.linspace(-2, 2, 50)


def run(model, guide=None, size=10_000, seed=0, **options):
    return ImportanceSampler(model, guide, size, seed=seed, **options).run()


def test_a_plan_delivers_the_wanted_error():
    planned = plan(run(base_model, base_guide, 2000), 0.002, "z")
    assert run(base_model, base_guide, planned.num_samples, 1).expectation("z").mcse == pytest.approx(
        0.002, rel=0.1
    )


def test_no_plan_for_a_heavy_tail_or_an_absurd_error():
    with pytest.warns(ReliabilityWarning):
        heavy = run(dist.Exponential(1.0), dist.Exponential(20.0))
    for planned in (plan(heavy, 0.01), plan(run(base_model, base_guide), 1e-9)):
        assert not planned.feasible and "No feasible" in str(planned)


@pytest.mark.parametrize("options", [{}, {"stream": True}, {"quasi": True}])
@pytest.mark.slow
def test_drawing_until_a_target(options):
    assert 5000 <= run(base_model, size=256, target_ess=5000, **options).diagnostics.ess < 7000
    assert_estimates(
        run(base_model, size=256, target_mcse=0.004, f="z", **options).expectation("z"), 0.5, 0.004
    )
    with pytest.warns(PyroISWarning, match="budget"):
        assert run(base_model, size=256, target_ess=1e6, max_samples=4096, **options).num_samples == 4096


def problems(coupling=lambda z: z):
    with pyro.plate("sets", 50):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("repeats", 2):
            pyro.sample("y", dist.Normal(coupling(z), 2**0.5), obs=DATA.expand(2, 50))


@pytest.mark.parametrize(
    "guide", [None, AutoNormal(problems, init_scale=1.2, init_loc_fn=pyro.infer.autoguide.init_to_mean)]
)
def test_fifty_data_sets_in_one_plate(guide):
    result = run(problems, guide, items="sets")
    evidence = torch.tensor([log_normal(y, 2) + log_normal(0, 4) for y in DATA.tolist()])
    assert_estimates(result.log_evidence, evidence, 0.02)
    assert_estimates(result.expectation("z"), DATA / 2, 0.02)
    assert (
        result.ess.min() > 2000 and result[3].samples["z"].shape == (10_000,) and "Every item" in str(result)
    )


def test_items_that_are_not_independent():
    def shared():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        problems(lambda z: z + mu)

    for model, guide, plate, message in [
        (shared, None, "sets", "'mu'"),
        (lambda: problems(lambda z: z - z.mean()), None, "sets", "'y'"),
        (problems, AutoMultivariateNormal(problems), "sets", "guide's site"),
        (problems, None, "typo", "'typo'"),
    ]:
        with pytest.raises(PyroISError, match=message):
            run(model, guide, items=plate)


@pytest.mark.parametrize(
    "build",
    [
        lambda: AutoStudentT(base_model, init_scale=1.0),
        lambda: AutoMixture(base_model, 2),
        lambda: AdaptiveSampler(base_model, seed=0).run().proposal,
        lambda: base_guide,
    ],
)
def test_sobol_draws_beat_random_ones(build):
    guide = build()
    quasi, plain = (run(base_model, guide, 16_384, quasi=quasi) for quasi in (True, False))
    assert_estimates(quasi.log_evidence, BASE_LOG_Z, plain.log_evidence.mcse / 2)
    assert_estimates(quasi.expectation("z"), 0.5, plain.expectation("z").mcse / 2)


@pytest.mark.parametrize("shape", [0.1, 1.0, 2.5, 60.0])
def test_sobol_gamma_draws_are_exact(float64, shape):
    estimate = run(dist.Gamma(shape, 1.0), size=2**15, quasi=True).expectation(
        lambda d: (-d["x"] / (2 * shape)).exp()
    )
    assert_estimates(estimate, (1 + 0.5 / shape) ** -shape, 1e-4)
    lower, upper = estimate.interval()
    assert float((upper - lower) / 2 / estimate.mcse) == pytest.approx(2.0395, abs=1e-3)  # t with 31 df


def test_the_time_limit_holds_within_a_block_of_a_loop(monkeypatch):
    calls = []

    def slow():
        calls.append(pyro.sample("z", dist.Normal(0.0, 1.0)).item())

    monkeypatch.setattr("time.perf_counter", lambda: float(len(calls)))  # a second for each run of the model
    with pytest.warns(PyroISWarning) as caught:
        result = ImportanceSampler(slow, num_samples=10**6, max_seconds=50, progress=False).run()
    assert any("time ran out" in str(warning.message) for warning in caught)
    assert 20 < result.num_samples <= 50 and len(calls) < 70


def test_a_run_lists_its_checks_and_speaks_of_no_guide_without_one():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 0.01), obs=torch.tensor(3.0))

    guide = dist.StudentT(4.0, 3.0, 0.012)
    assert len(ImportanceSampler(model, guide, seed=0).run().checks) == 4
    assert len(MultipleImportanceSampler(model, [guide, None], seed=0).run().checks) == 4
    with pytest.warns(ReliabilityWarning) as caught:
        poor = ImportanceSampler(model, seed=0).run()
    assert "guide" not in str(caught[0].message) and not any(
        "weight" in x and "tail" in x for x in poor.checks
    )
