"""Inputs on which importance samplers commonly go wrong."""

import copy
import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.infer import autoguide

from pyro_is import ImportanceSampler, Proposal, PyroISError, PyroISWarning, ReliabilityWarning, Target
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_guide, base_model, log_normal


def run(model, guide=None, size=20_000, **options):
    return ImportanceSampler(model, guide, size, seed=0, **options).run()


def with_site(program, name, fn, **options):
    return lambda: (program(), pyro.sample(name, fn, **options))


@pytest.mark.parametrize(
    "guide",
    [None, base_guide, dist.Normal(0.4, 1.0), {"z": torch.distributions.StudentT(5.0)}, Proposal(base_guide)],
)
def test_every_kind_of_proposal(guide):
    result = run(Target(base_model), guide)
    assert result.path == "batched"
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.01)
    assert_estimates(result.expectation("z"), 0.5, 0.01)


def test_plain_log_densities():
    proposal = torch.distributions.Normal(torch.zeros(2), 1.5)
    for target in (Target(log_density=lambda x: -x @ x / 2), Target(lambda x: -x @ x / 2)):
        assert_estimates(run(target, proposal).log_evidence, math.log(2 * math.pi), 0.01)
    target = Target(log_density=lambda d: -(d["a"] ** 2) / 2 - d["b"], support={"b": constraints.positive})
    result = run(target, {"a": dist.Normal(0.0, 1.5), "b": dist.Cauchy(0.0, 1.0)})
    assert_estimates(result.expectation("b"), 1.0, 0.02)
    assert not result.log_evidence.notes


def test_a_latent_that_the_guide_omits():
    with pytest.warns(PyroISWarning, match="'extra'"):
        result = run(with_site(base_model, "extra", dist.Normal(3.0, 1.0)), base_guide)
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.01)
    assert_estimates(result.expectation("extra"), 3.0, 0.01)


def transformed_guide(jacobian):
    def guide():
        u = pyro.sample("u", dist.Normal(0.2, 0.5), infer={"is_auxiliary": True})
        pyro.sample("z", dist.Delta(2 * u, log_density=-math.log(2) * jacobian))

    return guide


@pytest.mark.parametrize(
    ("guide", "message"),
    [
        (lambda: with_site(base_guide, "typo", dist.Normal(0.0, 1.0)), "'typo'"),
        (lambda: with_site(base_guide, "aux", dist.Normal(0.0, 1.0), infer={"is_auxiliary": True}), "'aux'"),
        (
            lambda: with_site(transformed_guide(1), "v", dist.Normal(0.0, 1.0), infer={"is_auxiliary": True}),
            "'v'",
        ),
        (lambda: with_site(base_guide, "y", dist.Normal(0.0, 1.0)), "'y'.*observed"),
        (lambda: transformed_guide(0), "'z'.*Jacobian"),
        (lambda: autoguide.AutoDelta(base_model), "point mass at 'z'"),
        (lambda: autoguide.AutoLaplaceApproximation(base_model), "point mass at 'z'"),
        (lambda: autoguide.AutoStructured(base_model, conditionals="delta"), "point mass at 'z'"),
        (lambda: dist.Poisson(1.0), "'z' is discrete"),
        (lambda: dist.Normal(torch.zeros(3), 1.0), "'z' has shape"),
        (lambda: autoguide.AutoNormal, "guide must be"),
    ],
)
def test_guides_that_are_no_proposals(guide, message):
    with pytest.raises(PyroISError, match=message):
        run(base_model, guide())


def test_a_hand_written_guide_with_its_jacobian():
    assert_estimates(run(base_model, transformed_guide(1)).log_evidence, BASE_LOG_Z, 0.01)


def test_a_sum_does_not_mix_draws():
    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(pyro.deterministic("double", 2 * b).sum() / 2, 1.0), obs=ONE)

    result = run(model)
    assert_estimates(result.log_evidence, log_normal(1, 4), 0.01)
    assert result.samples["b"].shape == result.samples["double"].shape == (20_000, 3)


def test_subsampled_plates_use_all_the_data():
    def model(**plate):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 6, **plate) as index:
            pyro.sample("y", dist.Normal(z, 2.0), obs=torch.arange(6.0)[index] / 3)

    sampler = ImportanceSampler(model, dist.Normal(0.4, 1.0), 2000, seed=0)
    assert torch.equal(sampler.run(subsample_size=2).log_weights, sampler.run().log_weights)
    with pytest.raises(PyroISError, match="Plate 'data'"):
        sampler.run(subsample=torch.tensor([0, 1]))


@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        (dist.Exponential(1.0), 1.0),
        (dist.LogNormal(0.0, 0.3).expand([1]).to_event(1), math.exp(0.045)),
        (
            dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.AffineTransform(1.0, -1.0)),
            0.0,
        ),
    ],
)
@pytest.mark.parametrize("vectorize", [True, False])
def test_draws_outside_the_support_have_zero_weight(prior, mean, vectorize):
    def model():
        pyro.deterministic("root", pyro.sample("s", prior).sqrt())

    result = run(model, dist.Cauchy(0.5, 1.0), 3000, vectorize=vectorize)
    assert result.diagnostics.num_zero_weights > 300
    assert_estimates(result.log_evidence, 0.0, 0.04)
    assert_estimates(result.expectation("s"), mean, 0.04)


@pytest.mark.parametrize(
    ("prior", "guide"),
    [
        (dist.Normal(0.0, 1.0), dist.HalfNormal(1.5)),
        (dist.Exponential(1.0), dist.Uniform(0.0, 2.0)),
        (
            dist.Normal(0.0, 1.0),
            dist.TransformedDistribution(dist.HalfCauchy(1.0), dist.transforms.AffineTransform(-1, 1)),
        ),
        (dist.Categorical(torch.ones(3)), dist.Categorical(torch.ones(2))),
        (dist.Categorical(torch.ones(3)), dist.Categorical(torch.tensor([1.0, 0.0, 1.0]))),
        (dist.Poisson(2.0), dist.Binomial(3, 0.5)),
    ],
)
def test_a_guide_with_too_small_a_support(prior, guide):
    with pytest.warns(ReliabilityWarning, match="support at 'z'") as caught:
        result = run(lambda: pyro.sample("z", prior), guide)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not result.expectation("z", "standard").reliable and not result.log_evidence.reliable


def test_an_autoguide_freezes_a_support_that_should_move():
    def model():
        pyro.sample("inner", dist.Uniform(0.0, pyro.sample("outer", dist.Uniform(0.0, 1.0))))

    with pytest.warns(ReliabilityWarning, match="support at 'inner'"):
        run(model, autoguide.AutoNormal(model, init_scale=2.0))


def test_the_exact_posterior_as_guide():
    result = run(base_model, dist.Normal(0.5, math.sqrt(0.5)))
    assert result.diagnostics.flat_tail
    assert_estimates(result.log_evidence, BASE_LOG_Z, 1e-6)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_undefined_weights_name_their_site(bad):
    def model():
        pyro.factor("broken", torch.where(base_model() > 2, bad, 0.0))

    count = int((run(base_model).samples["z"] > 2).sum())
    with pytest.raises(PyroISError, match=f"{count} of 20000 .* 'broken'"):
        run(model)
    if math.isnan(bad):
        result = run(model, nan_policy="zero")
        assert result.diagnostics.num_nan == count and f"{count} draws had a NaN" in str(result)


@pytest.mark.parametrize("likelihood", [dist.Poisson, dist.Bernoulli, lambda z: dist.Normal(0.0, z)])
def test_invalid_parameters_are_not_given_a_weight(likelihood):
    with pytest.raises(PyroISError, match="NaN, from site 'k'"):
        run(lambda: pyro.sample("k", likelihood(base_model()), obs=torch.tensor(0.0)))


def test_every_weight_zero():
    with pytest.raises(PyroISError, match="rejected by site 'k'"):
        run(with_site(base_model, "k", dist.Exponential(1.0), obs=-ONE))


def test_validate_args_false_lets_data_outside_the_support():
    model = with_site(base_model, "grey", dist.Bernoulli(0.5, validate_args=False), obs=ONE / 3)
    assert_estimates(run(model).log_evidence, BASE_LOG_Z + math.log(0.5), 0.01)


def test_one_draw_and_chunks_of_one():
    with pytest.warns(ReliabilityWarning, match="too few draws"):
        assert run(base_model, base_guide, 1).samples["z"].shape == (1,)
    assert_estimates(run(base_model, base_guide, 300, chunk_size=1).log_evidence, BASE_LOG_Z, 0.04)


def test_keywords_reach_the_model():
    def model(num_samples, seed, self):
        pyro.deterministic("sum", base_model() * 0 + num_samples + seed + self)

    result = ImportanceSampler(model, num_samples=500, seed=0).run(num_samples=3, seed=4, self=5)
    assert result.samples["sum"].tolist() == [12] * 500


def test_only_the_chosen_sites_are_kept():
    model = with_site(base_model, "big", dist.Normal(torch.zeros(50), 1.0).to_event(1))
    assert list(run(model, sites=["z"]).samples) == ["z"]
    with pytest.raises(PyroISError, match="'zz'"):
        run(model, sites=["zz"])


def global_state():
    flags = torch.distributions.Distribution._validate_args, dist.is_validation_enabled()
    return repr((torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist(), flags))


def test_a_seed_fixes_the_result_and_global_state_is_left_alone():
    def broken():
        raise KeyError(base_model())

    guide, before = autoguide.AutoMultivariateNormal(base_model, init_scale=1.0), global_state()
    first, second = run(base_model, guide), run(base_model, guide)
    with pytest.raises(KeyError):
        run(broken)
    assert global_state() == before
    assert torch.equal(first.log_weights, second.log_weights)
    assert not torch.equal(
        first.log_weights, ImportanceSampler(base_model, guide, 20_000, seed=1).run().log_weights
    )
    assert copy.deepcopy(guide).loc.shape == (1,)


def test_an_improper_prior():
    def model():
        z = pyro.sample("z", dist.ImproperUniform(constraints.real, (), ()))
        pyro.sample("y", dist.Normal(z, 1.0), obs=ONE)

    result = run(model, autoguide.AutoNormal(model, init_scale=2.0))
    assert_estimates(result.expectation("z"), 1.0, 0.01)
    assert "up to a constant" in str(result.log_evidence)
    with pytest.raises(PyroISError, match="'z' has an improper prior"):
        run(model)


@pytest.mark.parametrize(
    "option", [{"num_samples": 0}, {"num_samples": "9"}, {"seed": 0.5}, {"nan_policy": "omit"}]
)
def test_bad_options(option):
    with pytest.raises(PyroISError, match=next(iter(option))):
        ImportanceSampler(base_model, **option)


def test_the_progress_bar(capsys):
    run(base_model, progress=False)
    assert not capsys.readouterr().err
    run(base_model, progress=True)
    assert "Sampling" in capsys.readouterr().err
