"""Models as people write them: batched weights against Pyro's own traces, or against closed forms."""

import math
import random
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample

from benchmarks import suite
from pyro_is import ImportanceSampler, LoopWarning, PyroISError, PyroISWarning, ReliabilityWarning, Target
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_guide, base_model, log_normal

pytestmark = pytest.mark.usefixtures("float64")


def run(model, guide=None, size=20_000, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        return ImportanceSampler(model, guide, size, seed=0).run(*args)


def normal(name, *shape):
    return pyro.sample(name, dist.Normal(torch.zeros(shape), 1.0).to_event(len(shape)))


def observe(mean, name="y"):
    pyro.sample(name, dist.Normal(mean, 1.0).to_event(mean.dim()), obs=torch.ones(mean.shape))


def indexing():
    beta = normal("beta", 2)
    observe(torch.arange(6.0).reshape(3, 2) @ beta + beta[0])


def plates():
    for i in pyro.plate("sequence", 2):
        observe(normal(f"s{i}"), f"y{i}")
    rows, columns = pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 3, dim=-1)
    with rows:
        a = normal("a")
    with columns:
        b = normal("b")
    with pyro.plate("others", 4, dim=-1):
        c = normal("c", 2)
    with rows, columns:
        pyro.sample("y", dist.Normal(a + b + c.sum(), 1.0), obs=torch.ones(2, 3))


def discrete():
    locs = normal("locs", 3, 2)
    k = pyro.sample("k", dist.Categorical(torch.ones(3)), infer={"enumerate": "parallel"})
    flip = pyro.sample("flip", dist.Bernoulli(0.3)).long()
    with pyro.plate("data", 4):
        each = pyro.sample("each", dist.Categorical(torch.ones(3)))
    observe(locs[k, flip] + locs[..., flip].sum() + locs[k][1] + locs[each, 0] + torch.arange(3.0)[k])


def in_place():
    z, path = normal("z", 3), torch.zeros(3)
    for t in range(1, 3):
        path[t] = 0.5 * path[t - 1] + z[t]
    total = torch.tensor(0.0)
    total += path.sum()
    observe(torch.tensor([total, z[0], 1.0]))


def masks_and_scales():
    z = normal("z")
    with (
        pyro.plate("data", 3),
        poutine.mask(mask=torch.tensor([True, False, True])),
        poutine.scale(scale=2.5),
    ):
        pyro.sample("y", dist.StudentT(4.0, z, 1.0), obs=torch.arange(3.0))
    pyro.factor("penalty", -(z**4))
    pyro.sample("off", dist.Normal(z, 1.0).mask(False), obs=ONE)


def covariance():
    factor = pyro.sample("factor", dist.LKJCholesky(3, 2.0))
    share = pyro.sample("share", dist.Dirichlet(1 + pyro.sample("b", dist.Beta(2.0, 2.0)) * torch.ones(3)))
    pyro.sample("y", dist.MultivariateNormal(share, scale_tril=factor), obs=torch.ones(3))


def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    components = dist.MultivariateNormal(normal("locs", 2, 3), torch.eye(3))
    with pyro.plate("data", 4):
        pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), components), obs=torch.ones(4, 3))


def hidden_markov():
    rows = pyro.sample("rows", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
    chain = dist.DiscreteHMM(torch.zeros(2), rows.log(), dist.Normal(normal("locs", 2), 1.0))
    pyro.sample("y", chain, obs=torch.arange(5.0))


def funnel():
    observe(pyro.sample("x", dist.Normal(1.0, normal("v").exp())))


class Regression(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
        self.scale = PyroSample(dist.HalfNormal(1.0))

    def forward(self):
        with pyro.plate("data", 3):
            inputs = torch.arange(6.0).reshape(3, 2)
        observe(self.layer(inputs).squeeze(-1) * self.scale)


CONTINUOUS = {
    **{
        f.__name__: lambda f=f: f
        for f in (indexing, in_place, masks_and_scales, covariance, mixture, hidden_markov)
    },
    "condition": lambda: poutine.condition(funnel, {"v": torch.tensor(0.3)}),
    "reparam": lambda: poutine.reparam(funnel, {"x": LocScaleReparam(0.0)}),
    "module": Regression,
}
MODELS = {**CONTINUOUS, "plates": lambda: plates, "discrete": lambda: discrete}


def draws_of(result, count=5):
    latent = result.provenance.latent_sites
    return [{name: result.samples[name][i] for name in latent} for i in range(count)]


def pyro_trace(program, values, *args):
    trace = poutine.trace(poutine.condition(program, values)).get_trace(*args)
    trace.compute_log_prob()
    return trace


@pytest.mark.parametrize("name", MODELS)
def test_prior_weights_equal_pyros(name):
    model = MODELS[name]()
    result = run(model, None, 50)
    assert result.path == "batched"
    log_joints = Target(model).log_prob(result.samples)
    for draw, log_weight, log_joint in zip(draws_of(result), result.log_weights, log_joints, strict=False):
        trace = pyro_trace(model, draw)
        torch.testing.assert_close(log_joint, trace.log_prob_sum())
        torch.testing.assert_close(
            log_weight, trace.log_prob_sum(lambda site, _, draw=draw: site not in draw)
        )
        assert all(value.shape == trace.nodes[site]["fn"].shape() for site, value in draw.items())


def assert_autonormal_weights_equal_pyros(model, *args):
    guide = autoguide.AutoNormal(model)
    result = run(model, guide, 40, *args)
    assert result.path == "batched"
    priors, compared = guide.prototype_trace.nodes, 0
    for draw, log_weight in zip(draws_of(result, 8), result.log_weights, strict=False):
        free = {
            f"{name}_unconstrained": torch.distributions.biject_to(priors[name]["fn"].support).inv(x)
            for name, x in draw.items()
        }
        if log_weight == -math.inf:
            with pytest.raises(ValueError, match="support"):
                pyro_trace(model, draw, *args)
            continue
        expected = (
            pyro_trace(model, draw, *args).log_prob_sum() - pyro_trace(guide, free, *args).log_prob_sum()
        )
        torch.testing.assert_close(log_weight, expected.detach(), rtol=1e-9, atol=1e-9)
        compared += 1
    assert compared


@pytest.mark.parametrize("name", CONTINUOUS)
def test_autonormal_weights_equal_pyros(name):
    assert_autonormal_weights_equal_pyros(CONTINUOUS[name]())


@pytest.mark.parametrize("name", suite.MODELS)
def test_suite_weights_equal_pyros(name, load_problem):
    problem = load_problem(name)
    assert_autonormal_weights_equal_pyros(problem.model, *problem.args)


def two_sites():
    z = base_model()
    pyro.sample("y2", dist.Normal(pyro.sample("s", dist.LogNormal(0.0, 1.0)).log(), 1.0), obs=ONE)
    return z


def guide_list(model, init_scale):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(poutine.block(model, hide=["s"]), init_scale=init_scale))
    guide.append(autoguide.AutoDiagonalNormal(poutine.block(model, expose=["s"]), init_scale=init_scale))
    return guide


@pytest.mark.parametrize(
    "family",
    [
        autoguide.AutoNormal,
        autoguide.AutoDiagonalNormal,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoNormalMessenger,
        autoguide.AutoHierarchicalNormalMessenger,
        autoguide.AutoRegressiveMessenger,
        autoguide.AutoStructured,
        autoguide.AutoGaussian,
        guide_list,
        lambda model, init_scale: autoguide.AutoIAFNormal(model),
    ],
)
def test_autoguides(family):
    result = run(two_sites, family(two_sites, init_scale=1.5))
    assert result.path == "batched"
    assert_estimates(result.log_evidence, 2 * BASE_LOG_Z, 0.04)
    assert_estimates(result.expectation(lambda draw: draw["s"].log()), 0.5, 0.04)


DISTRIBUTIONS = {
    "Beta": lambda a: dist.Beta(a, 3.0),
    "BetaBinomial": lambda a: dist.BetaBinomial(a, 3.0, 5),
    "Bernoulli": lambda a: dist.Bernoulli(a / 5),
    "Binomial": lambda a: dist.Binomial(7, a / 5),
    "Categorical": lambda a: dist.Categorical(logits=a * torch.arange(3.0) / 4),
    "Cauchy": lambda a: dist.Cauchy(a, 1.0),
    "Dirichlet": lambda a: dist.Dirichlet(a * torch.ones(3)),
    "Exponential": dist.Exponential,
    "Gamma": lambda a: dist.Gamma(a, 2.0),
    "Geometric": lambda a: dist.Geometric(a / 5),
    "Gumbel": lambda a: dist.Gumbel(a, 1.0),
    "HalfCauchy": dist.HalfCauchy,
    "InverseGamma": lambda a: dist.InverseGamma(a, 1.0),
    "Laplace": lambda a: dist.Laplace(a, 1.0),
    "LowRank": lambda a: dist.LowRankMultivariateNormal(torch.zeros(2), torch.ones(2, 1), a * torch.ones(2)),
    "Mixture": lambda a: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Normal(a * torch.arange(2.0), 1.0)
    ),
    "Multinomial": lambda a: dist.Multinomial(4, logits=a * torch.arange(3.0) / 4),
    "MultivariateStudentT": lambda a: dist.MultivariateStudentT(a, torch.zeros(2), torch.eye(2)),
    "NegativeBinomial": lambda a: dist.NegativeBinomial(a, 0.5),
    "OneHotCategorical": lambda a: dist.OneHotCategorical(logits=a * torch.arange(3.0) / 4),
    "Pareto": lambda a: dist.Pareto(1.0, a),
    "Poisson": dist.Poisson,
    "Stable": lambda a: dist.Stable(a / 1.5, 0.0),
    "StudentT": dist.StudentT,
    "Uniform": lambda a: dist.Uniform(0.0, a),
    "VonMises": lambda a: dist.VonMises(0.5, a),
    "Weibull": lambda a: dist.Weibull(1.0, a),
    "Wishart": lambda a: dist.Wishart(4.0, a * torch.eye(2)),
    "ZeroInflatedPoisson": lambda a: dist.ZeroInflatedPoisson(a, gate=torch.tensor(0.3)),
}


@pytest.mark.filterwarnings("ignore:Singular sample detected")  # torch's Wishart says so in plain use too
@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_batched_draws_follow_their_distribution(name, dependent):
    """With shared or per-draw parameters; the draws are compared with the distribution's own sampler."""
    family, size = DISTRIBUTIONS[name], 1000

    def guide():
        pyro.sample("x", family(torch.tensor(2.0) + (0 * normal("z") if dependent else 0)))

    result = run(guide, None if name == "Stable" else guide, size)
    assert result.path == "batched"
    assert result.log_weights.abs().max() < 1e-9
    ours, theirs = (
        result.samples["x"].double().atan(),
        family(torch.tensor(2.0)).sample((size,)).double().atan(),
    )
    for power in (1, 2):
        error = ((ours**power).var(0) + (theirs**power).var(0)).div(size).sqrt()
        assert ((ours**power - theirs**power).mean(0).abs() <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize("family", [None, autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_obs_mask(family):
    def model():
        z = normal("z")
        with pyro.plate("data", 2):
            seen = torch.tensor([True, False])
            pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor([1.0, math.nan]), obs_mask=seen)

    result = run(model, family and family(model, init_scale=1.8))
    assert result.path == "batched"
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.03)
    assert_estimates(result.expectation(lambda draw: draw["y"][1]), 0.5, 0.04)


def test_data_outside_a_support_that_depends_on_a_latent():
    def model():
        pyro.sample("y", dist.Uniform(0.0, pyro.sample("top", dist.Uniform(0.0, 2.0))), obs=ONE)

    assert_estimates(run(model).log_evidence, math.log(math.log(2) / 2), 0.01)


def test_a_failed_cholesky_spares_the_other_draws():
    def model():
        rho = pyro.sample("rho", dist.Uniform(0.0, 1.25))
        pyro.deterministic("factor", torch.linalg.cholesky(rho + (1 - rho) * torch.eye(2)))

    with pytest.warns(PyroISWarning, match="factorisation failed"):
        result = run(model)
    assert result.path == "batched"
    assert torch.equal(result.log_weights.isneginf(), result.samples["rho"] >= 1)
    assert_estimates(result.log_evidence, math.log(0.8), 0.01)


def test_control_flow_runs_in_a_loop_with_one_notice():
    def model():
        if pyro.sample("on", dist.Bernoulli(0.5)):
            base_model()
        else:
            observe(torch.zeros(()))

    def guide():
        pyro.sample("on", dist.Bernoulli(0.6))
        base_guide()

    with pytest.warns(LoopWarning, match=r"control flow .* test_models.py:\d+ \(`if pyro.sample") as caught:
        result = run(model, guide, 1500)
    assert len(caught) == 1 and result.path == "looped"
    on, off = math.exp(BASE_LOG_Z) / 2, math.exp(log_normal(1, 1)) / 2
    assert_estimates(result.log_evidence, math.log(on + off), 0.02)
    assert_estimates(result.expectation("on"), on / (on + off), 0.02)
    assert_estimates(result.expectation("z"), 0.5, 0.03)
    assert_estimates(result.expectation(lambda draw: draw.get("z", 0.0)), on / (on + off) / 2, 0.02)
    assert "'z' exists with probability" in str(result)
    with pytest.raises(PyroISError, match="'typo'"), pytest.warns(LoopWarning):
        run(model, lambda: (guide(), normal("typo")), 50)


def test_a_site_whose_length_varies():
    def model():
        observe(normal("parts", int(pyro.sample("k", dist.Categorical(torch.ones(2)))) + 1).sum())

    with pytest.warns(LoopWarning):
        result = run(model, None, 1500)
    assert torch.equal(result.samples["parts"][:, 1].isnan(), result.samples["k"] == 0)
    assert_estimates(result.log_evidence, math.log(sum(math.exp(log_normal(1, v)) for v in (2, 3)) / 2), 0.02)


def test_python_randomness_is_not_shared_between_draws():
    with pytest.warns(LoopWarning, match="NumPy or Python"):
        result = run(lambda: observe(torch.tensor(random.gauss(0, 1))), None, 1000)
    assert_estimates(result.log_evidence, BASE_LOG_Z, 0.03)


def test_an_impossible_index_has_zero_weight():
    def model():
        observe(torch.tensor([0.0, 1.0])[pyro.sample("k", dist.Categorical(torch.ones(2)))])

    with pytest.warns(LoopWarning):
        result = run(model, dist.Categorical(torch.ones(3)), 1000)
    assert_estimates(result.expectation("k"), 1 / (1 + math.exp(-0.5)), 0.03)
