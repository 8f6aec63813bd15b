"""Guides written for TraceEnum_ELBO: the sites marked for enumeration are summed out."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate

import pyro_is
from pyro_is import ImportanceSampler
from tests.truth import assert_estimates

DATA = torch.tensor([-1.2, 0.3, 2.9, 3.4, 0.1, -0.4]).repeat(5)
CENTRES = torch.tensor([-1.0, 0.0, 3.0])
STAY = torch.tensor([[0.8, 0.1, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
GRID = torch.linspace(-4, 4, 801)


@config_enumerate
def mixture():
    shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(DATA)):
        label = pyro.sample("label", dist.Categorical(torch.ones(3)))
        pyro.sample("y", dist.Normal(shift + CENTRES[label], 1.0), obs=DATA)


@config_enumerate
def chain():
    shift, state = pyro.sample("shift", dist.Normal(0.0, 1.0)), 0
    for t in pyro.markov(range(8)):
        state = pyro.sample(f"state{t}", dist.Categorical(STAY[state]))
        pyro.sample(f"y{t}", dist.Normal(shift + CENTRES[state], 1.0), obs=DATA[t])


def on_grid(likelihood):
    """The log evidence, and the posterior's weights."""
    log_joint = dist.Normal(0.0, 1.0).log_prob(GRID) + likelihood
    return log_joint.logsumexp(0) + math.log(0.01), log_joint.softmax(0)


TERMS = dist.Normal(GRID[:, None, None] + CENTRES, 1.0).log_prob(DATA[:, None])
LOG_Z, WEIGHTS = on_grid((TERMS.logsumexp(2) - math.log(3)).sum(1))


def guide():
    pyro.sample("shift", dist.StudentT(8.0, 0.2, 0.35))


def full_guide():
    guide()
    with pyro.plate("rows", len(DATA)):
        pyro.sample("label", dist.Categorical(torch.ones(3)), infer={"enumerate": "parallel"})


@pytest.mark.parametrize("proposal", [guide, full_guide])
def test_the_labels_of_a_mixture(proposal):
    result = ImportanceSampler(mixture, proposal, 4000, seed=0).run()
    assert result.path == "batched"
    assert_estimates(result.log_evidence, LOG_Z, 0.015)
    assert_estimates(
        result.expectation(lambda draw: draw["label"][0] == 0), WEIGHTS @ TERMS[:, 0].softmax(1)[:, 0], 0.015
    )


def test_labels_in_nested_plates():
    @config_enumerate
    def model():
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", 6), pyro.plate("members", 5):
            label = pyro.sample("label", dist.Categorical(torch.ones(3)))
            pyro.sample("y", dist.Normal(shift + CENTRES[label], 1.0), obs=DATA.reshape(5, 6))

    for sampler in (ImportanceSampler(model, guide, 4000, seed=0), pyro_is.AdaptiveSampler(model, seed=0)):
        result = sampler.run()
        assert_estimates(result.log_evidence, LOG_Z, 0.015)
        high = result.expectation(lambda draw: draw["label"][1, 1] == 1)
        assert_estimates(high, WEIGHTS @ TERMS[:, 7].softmax(1)[:, 1], 0.015)


def test_the_states_of_a_chain():
    forward = torch.eye(3)[0].expand(len(GRID), 3).double()
    for t in range(8):
        forward = forward @ STAY.double() * TERMS[:, t].exp()
    result = ImportanceSampler(chain, {"shift": dist.StudentT(5.0, 0.0, 0.7)}, 2000, seed=0).run()
    assert result.path == "batched"
    assert_estimates(result.log_evidence, on_grid(forward.sum(1).log())[0], 0.02)


@pytest.mark.parametrize("objective", [pytest.param("reverse_kl", marks=pytest.mark.slow), "forward_kl"])
def test_fitting_such_a_guide(objective):
    fitted = pyro_is.AutoStudentT(mixture, init_scale=0.5, init_values={"shift": 0.5})
    fit = pyro_is.GuideFitter(mixture, fitted, objective, max_steps=60, num_samples=2000, seed=0).run()
    assert fit.diagnostics.ess_fraction > 0.8
    assert_estimates(fit.posterior.expectation("shift"), WEIGHTS @ GRID, 0.01)


def test_labels_that_read_each_other_are_drawn_instead():
    @config_enumerate
    def model():
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 5):
            label = pyro.sample("label", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(shift + label.roll(1), 1.0), obs=DATA[:5])

    terms = dist.Normal(GRID[:, None, None] + torch.arange(2.0), 1.0).log_prob(DATA[:5, None])
    with pytest.warns(pyro_is.PyroISWarning, match="prior proposes"):
        result = ImportanceSampler(model, {"shift": dist.Normal(0.5, 0.7)}, seed=0).run()
    assert_estimates(result.log_evidence, on_grid((terms.logsumexp(2) - math.log(2)).sum(1))[0], 0.04)
