import math
from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoDelta, AutoGaussian, AutoMultivariateNormal, AutoNormal

from pyro_is import AutoStudentT, MultipleImportanceSampler, PyroISError, ReliabilityWarning
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_guide, base_model

TWO_MODES = dist.MixtureSameFamily(
    dist.Categorical(torch.tensor([0.3, 0.7])), dist.Normal(torch.tensor([-6.0, 6.0]), 1.0)
)
LEFT, RIGHT = dist.Normal(-6.0, 1.3), dist.Normal(6.0, 1.3)


def run(model, guides, size=10_000, seed=0, **options):
    return MultipleImportanceSampler(model, guides, size, seed=seed, **options).run()


@pytest.mark.parametrize("options", [{}, {"heuristic": "power"}, {"allocation": [1, 3]}])
def test_two_guides_that_each_miss_a_mode(options):
    result = run(TWO_MODES, [LEFT, RIGHT], **options)
    assert_estimates(result.log_evidence, 0.0, 0.005)
    assert_estimates(result.expectation("x"), 2.4, 0.03)


@pytest.mark.slow
def test_the_error_bar_respects_the_strata():
    estimates = [run(TWO_MODES, [LEFT, RIGHT], 1000, seed).expectation("x") for seed in range(100)]
    scores = torch.stack([(estimate.value - 2.4) / estimate.mcse for estimate in estimates])
    assert 0.8 < scores.std() < 1.2  # as if independent, the errors would be nearly three times as large


def test_autoguides_the_prior_and_a_partial_guide():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("s", dist.LogNormal(0.0, 1.0)).log(), 1.0), obs=ONE)
        pyro.sample("other", dist.Gamma(2.0, 1.0))

    guides = [AutoNormal(model), AutoMultivariateNormal(model), AutoStudentT(model, init_scale=1.0), None]
    with pytest.warns(UserWarning, match="'other'"):
        result = run(model, [*guides, {"s": dist.LogNormal(0.5, 1.0)}], 20_000)
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.01)
    assert_estimates(result.expectation("other"), 2.0, 0.02)


def test_supports_may_be_shared_out_but_not_left_out():
    model, halves = dist.Uniform(0.0, 1.0), [dist.Uniform(0.0, 0.3), dist.Uniform(0.3, 1.0)]
    assert_estimates(run(model, halves).expectation("x"), 0.5, 0.003)
    with pytest.warns(ReliabilityWarning, match="support"):
        run(model, [halves[0], dist.Uniform(0.4, 1.0)])


def test_problem_12_point_masses_get_shares_like_p_times_f():
    p, f = torch.tensor([0.5, 0.3, 0.2]), torch.tensor([1.0, -4.0, 10.0])
    guides = [dist.Categorical(row) for row in torch.eye(3)]
    result = run(dist.Categorical(p), guides, allocation="variance", f=lambda d: f[d["x"]], method="standard")
    shares = torch.tensor(result.provenance.design.sizes) / 10_000
    assert torch.allclose(shares, (p * f).abs() / (p * f).abs().sum(), atol=0.01)
    assert float(result.expectation(lambda d: f[d["x"]], "standard")) == pytest.approx(1.3, abs=1e-4)


def test_an_allocation_for_ess_starves_a_useless_guide():
    result = run(TWO_MODES, [LEFT, RIGHT, dist.Normal(30.0, 1.0)], allocation="ess")
    assert torch.allclose(
        torch.tensor(result.provenance.design.sizes) / 1e4, torch.tensor([0.3, 0.7, 0]), atol=0.02
    )


@pytest.mark.parametrize("method", ["snis", "standard"])
def test_control_variates(method):
    result = run(dist.Normal(0.0, 1.0), [dist.Normal(0.0, 1.0), dist.Normal(1.0, 1.5), dist.Normal(1.0, 1.0)])

    def f(draw):
        return draw["x"].exp()

    plain = result.expectation(f, method)
    for controls in ([("x", 0.0), (lambda d: d["x"] ** 2, 1.0), ("x", 0.0)], ["components"]):
        assert_estimates(result.expectation(f, method, controls=controls), math.exp(0.5), 0.7 * plain.mcse)


def test_bad_input_is_named():
    for guides, options, message in [
        ([base_guide, AutoDelta(base_model)], {}, r"guides\[1\] \(AutoDelta\)"),
        ([AutoGaussian(base_model), base_guide], {}, r"guides\[0\] \(AutoGaussian"),
        ([], {}, "guides"),
        ([base_guide], {"allocation": [1, 2]}, "allocation"),
        ([base_guide], {"allocation": "variance"}, "f goes"),
    ]:
        with pytest.raises(PyroISError, match=message):
            run(base_model, guides, **options)
    with pytest.raises(PyroISError, match="controls"):
        run(base_model, [base_guide]).expectation("z", controls=["z"])


@pytest.mark.parametrize("far", [0.0, 7.0])
def test_the_probe_finds_a_mode_that_every_guide_misses(far):
    modes = dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([0.0, 7.0]), 0.3)
    )
    guides = [dist.Normal(0.0, 1.2), dist.Normal(far, 1.2)]
    sampler = MultipleImportanceSampler(lambda: pyro.sample("z", modes), guides, seed=0)
    with nullcontext() if far else pytest.warns(ReliabilityWarning):
        result = sampler.run()
    assert result.diagnostics.reliable == bool(far)
