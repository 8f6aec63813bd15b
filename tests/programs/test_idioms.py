"""Ways of writing and calling a model that Pyro allows."""

import math
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import StableReparam

import pyro_is
from pyro_is import AdaptiveSampler, ImportanceSampler, SiteError
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_model, log_normal


def weights(model, **options):
    return ImportanceSampler(model, None, 12, seed=0, **options).sample((), {}, probe=False)


def normal(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def chain(family, *first):
    def model():
        noise = dist.MultivariateNormal(torch.zeros(2), normal("z").exp() * torch.eye(2))
        unit = dist.MultivariateNormal(torch.zeros(2), torch.eye(2))
        fn = family(
            *(dist.Gamma(*x) for x in first), unit, 0.9 * torch.eye(2), noise, torch.eye(2), unit, duration=3
        )
        pyro.sample("y", fn, obs=torch.arange(6.0).reshape(3, 2))

    return model


@poutine.reparam(config={"y": StableReparam()})
def stable():
    pyro.sample("y", dist.Stable(1 + normal("z").sigmoid(), 0.3), obs=ONE)


def squeezed():
    pyro.sample("y", dist.Normal(normal("z").squeeze(-1).squeeze(0), 1.0), obs=ONE)


def checked():
    pyro.util.warn_if_inf(z := normal("z"))
    with poutine.scale(scale=z.exp()):
        pyro.sample("y", dist.Normal(z, 1.0), obs=ONE)


@pytest.mark.parametrize(
    "model",
    [chain(dist.GaussianHMM), chain(dist.GammaGaussianHMM, (2.0, 2.0)), stable, squeezed, checked],
)
def test_pyros_own_code_is_batched(model, float64):
    result = weights(model)
    assert result.path == "batched"
    draw = {name: result.samples[name][5] for name in result.provenance.latent_sites}
    trace = poutine.trace(poutine.condition(model, draw)).get_trace()
    torch.testing.assert_close(result.log_weights[5], trace.log_prob_sum(lambda name, _: name not in draw))


def test_a_loop_that_a_density_forces_names_the_site():
    def model():
        pyro.sample(
            "gaps", dist.NanMaskedNormal(normal("z") * torch.ones(2), 1.0).to_event(1), obs=torch.ones(2)
        )
        pyro.sample("jumps", dist.Stable(1 + normal("w").sigmoid(), 0.0), obs=ONE)

    with pytest.warns(pyro_is.LoopWarning, match="site '(gaps|jumps)'"):
        weights(model)


def test_outer_handlers_neither_see_nor_change_a_run():
    def model():
        with pyro.plate("rows", 2):
            base_model()

    samplers = ImportanceSampler(model, None, 500, seed=0), AdaptiveSampler(model, 200, seed=0)
    with poutine.trace() as outer, pyro.plate("rows", 3), poutine.scale(scale=5.0):
        results = [sampler.run() for sampler in samplers]
        assert normal("after").shape == (3,)
    assert list(outer.trace.nodes) == ["rows", "after"]
    for result in results:
        assert result.samples["z"].shape[1:] == (2,)
        assert_estimates(result.log_evidence, 2 * BASE_LOG_Z, 0.06)


def test_inference_mode_and_its_tensors():
    def model(x):
        pyro.sample("y", dist.Normal(normal("z") * x * gain, 0.01).to_event(1), obs=x)

    with torch.inference_mode():
        x, gain = torch.ones(3), torch.tensor(2.0)
        result = AdaptiveSampler(model, 300, seed=0).run(x)
        guide = pyro_is.AutoStudentT(model, init_scale=0.005, init_values={"z": 0.5})
        fit = pyro_is.GuideFitter(model, guide, "reverse_kl", max_steps=3, seed=0).fit((x,), {})
        assert torch.is_inference_mode_enabled() and not torch.is_grad_enabled()
    assert_estimates(result.expectation("z"), 0.5, 1e-3)
    assert result.path == "batched" and len(fit.history.losses) == 3


@pytest.mark.slow
def test_numpy_inside_the_model():
    def model():
        pyro.sample("y", dist.Normal(torch.as_tensor(np.negative(normal("z").numpy())), 1.0), obs=ONE)

    with pytest.warns(pyro_is.LoopWarning):
        result = AdaptiveSampler(model, 200, seed=0, max_evaluations=6000).run()
    assert_estimates(result.expectation("z"), -0.5, 0.06)


def test_a_cpu_scalar_beside_data_on_another_device():
    x = torch.zeros(3, device="meta")

    def model():
        pyro.sample("y", dist.Laplace(x + normal("z"), x.exp()).to_event(1), obs=x)

    found = pyro_is.Target(model).log_prob({"z": torch.zeros(7)})
    assert found.is_meta and found.shape == (7,)


@pytest.mark.parametrize("sampler", [ImportanceSampler, AdaptiveSampler])
def test_the_return_value_on_request(sampler):
    result = sampler(lambda: [z := base_model(), z + 1], sites=["_RETURN"], seed=0).run()
    assert list(result.samples) == ["_RETURN"]
    assert_estimates(result.expectation("_RETURN"), torch.tensor([0.5, 1.5]), 0.02)
    with pytest.raises(SiteError, match="returns a dict"):
        sampler(lambda: {"z": base_model()}, sites="_RETURN").run()
    with pytest.raises(pyro_is.ArgumentError, match="'typo'"):
        sampler(base_model, sites=["typo"]).run()


FLAGS = [True, False, True, True]


@pytest.mark.parametrize(
    "data",
    [
        torch.tensor(FLAGS),
        torch.tensor(FLAGS).long(),
        np.array(FLAGS[::-1], dtype=float)[::-1],
        pd.DataFrame({"y": [False, *FLAGS]}).query("index > 0").y,
        pd.Series([None, *FLAGS], dtype="boolean").dropna(),
    ],
)
def test_observations_of_other_types(data):
    def model():
        p = pyro.sample("p", dist.Uniform(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Bernoulli(p), obs=data)

    for sampler in (ImportanceSampler(model, None, 2000, seed=0), AdaptiveSampler(model, 300, seed=0)):
        assert_estimates(sampler.run().log_evidence, math.log(1 / 20), 0.03)


def test_observations_that_are_no_numbers():
    with pytest.raises(SiteError, match="site 'y' is a Series"):
        weights(lambda: pyro.sample("y", dist.Categorical(torch.ones(2)), obs=pd.Series(["a", "b"])))


def test_a_minibatch_from_the_caller_gets_advice():
    def model():
        with pyro.plate("rows", 50, subsample_size=5):
            pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.zeros(5))

    with pytest.raises(SiteError, match="'y'.*subsample_size is ignored"):
        weights(model)


def test_a_distribution_with_only_a_sampler_and_a_density():
    class Shifted(dist.Distribution):
        def __init__(self, loc):
            self.loc = loc

        def sample(self):
            return self.loc + torch.randn(())

        def log_prob(self, value):
            return log_normal(value - self.loc, 1)

    def model():
        pyro.sample("y", Shifted(pyro.sample("z", Shifted(0.0))), obs=ONE)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyro_is.LoopWarning)
        for sampler in (ImportanceSampler(model, None, 1000, seed=0), AdaptiveSampler(model, 500, seed=0)):
            assert_estimates(sampler.run().log_evidence, BASE_LOG_Z, 0.03)
