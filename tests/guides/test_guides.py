import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide

from pyro_is.errors import ArgumentError, ReliabilityWarning, SiteError
from pyro_is.guides.defensive import Defensive
from pyro_is.guides.flow import AutoFlow
from pyro_is.guides.mixture import AutoMixture
from pyro_is.guides.student_t import AutoStudentT
from pyro_is.infer.fitter import GuideFitter
from pyro_is.infer.importance import ImportanceSampler
from tests.truth import BASE_LOG_Z, ONE, assert_estimates, base_model, log_normal


def flow(model):
    pytest.importorskip("zuko")
    return AutoFlow(model, init_scale=1.0)


GUIDES = {
    "student_t": lambda model: AutoStudentT(model, init_scale=1.0),
    "mixture": AutoMixture,
    "flow": flow,
    "defensive": lambda model: Defensive(model, AutoStudentT(model, init_scale=1.0), 0.3),
    "wide": lambda model: Defensive(model, AutoStudentT(model, df=20, init_scale=0.7), 0.3, fallback="wide"),
}
every_guide = pytest.mark.parametrize("make", GUIDES.values(), ids=GUIDES)
Y = torch.tensor([1.0, -1.0])


def conjugate():
    rate = pyro.sample("rate", dist.Gamma(3.0, 2.0))
    pyro.sample("count", dist.Poisson(rate), obs=ONE)
    pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))
    with pyro.plate("data", 2):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=Y)


def nested_supports():
    top = pyro.sample("top", dist.Gamma(4.0, 2.0))
    pyro.sample("x", dist.Uniform(0.0, top))


def improper():
    rate = pyro.sample("rate", dist.ImproperUniform(constraints.positive, (), ()))
    pyro.sample("count", dist.Poisson(rate), obs=2 * ONE)


TRUTHS = {
    conjugate: (
        math.log(3 * 8 / 81) + 2 * BASE_LOG_Z,
        {"rate": 4 / 3, "z": Y / 2, "shares": [0.2, 0.3, 0.5]},
    ),
    nested_supports: (0.0, {"top": 2.0, "x": 1.0}),
    improper: (0.0, {"rate": 3.0}),
}


def assert_right(model, guide, log_z, means):
    result = ImportanceSampler(model, guide, 20_000, seed=0).run()
    assert result.path == "batched"
    assert_estimates(result.log_evidence, log_z, 0.04)
    for name, truth in means.items():
        assert_estimates(result.expectation(lambda draw, name=name: draw[name] * 1.0), truth, 0.04)
    return result


def train(model, guide, steps, particles=64, rate=0.05):
    optimiser = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.1 ** (1 / steps)})
    svi = SVI(model, guide, optimiser, Trace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True))
    return [svi.step() for _ in range(steps)]


@every_guide
@pytest.mark.parametrize("model", TRUTHS)
def test_evidence_and_means_match_closed_forms(make, model):
    assert_right(model, make(model), *TRUTHS[model])


@every_guide
@pytest.mark.parametrize("model", TRUTHS)
def test_svi_moves_every_parameter_and_predictive_keeps_shapes(make, model):
    guide = make(model)
    assert math.isfinite(SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO()).step())
    before = [parameter.detach().clone() for parameter in guide.parameters()]
    assert all(map(math.isfinite, train(model, guide, 3, particles=8, rate=0.01)))
    for old, (name, new) in zip(before, guide.named_parameters(), strict=True):
        assert new.isfinite().all() and ("shear" in name or not torch.equal(old, new)), name
    if model is not improper:  # Predictive itself draws from the prior
        for parallel in (False, True):
            sites = list(TRUTHS[model][1])
            draws = Predictive(model, guide=guide, num_samples=3, parallel=parallel, return_sites=sites)()
            for name, truth in TRUTHS[model][1].items():
                assert draws[name].squeeze().shape == (3, *torch.as_tensor(truth).shape)
                assert not torch.equal(draws[name][0], draws[name][1])


@pytest.mark.slow
def test_heavy_tails_flag_a_gaussian_guide_but_not_a_student_t():
    def model():
        pyro.sample("x", dist.MultivariateStudentT(2.0, torch.zeros(3), torch.eye(3)))

    gaussian, student = autoguide.AutoMultivariateNormal(model), AutoStudentT(model)
    train(model, gaussian, 300, rate=0.1)
    train(model, student, 300, rate=0.1)
    with pytest.warns(ReliabilityWarning):
        ImportanceSampler(model, gaussian, 20_000, seed=0).run()
    assert_estimates(ImportanceSampler(model, student, 20_000, seed=0).run().log_evidence, 0.0, 0.005)
    assert student.df.item() == pytest.approx(2, abs=0.4)


def test_forward_kl_learns_a_mixtures_modes_and_weights():
    def model():
        modes = dist.Normal(torch.tensor([-3.0, 3.0]), 0.7)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.25, 0.75])), modes))

    guide = AutoMixture(model, 2, family="normal", init_scale=2.0)
    GuideFitter(model, guide, seed=0, progress=False).run()
    order = guide.loc[:, 0].argsort()
    assert guide.loc[order, 0].tolist() == pytest.approx([-3, 3], abs=0.15)
    assert guide.weights[order].tolist() == pytest.approx([0.25, 0.75], abs=0.05)
    assert_right(model, guide, 0.0, {"x": 1.5})


@pytest.mark.slow
def test_a_trained_flow_follows_a_banana():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x**2, 0.5))

    result = GuideFitter(model, flow(model), seed=0, progress=False).run().posterior
    assert result.diagnostics.ess_fraction > 0.6
    for estimate, truth in ((result.log_evidence, 0.0), (result.expectation("y"), 1.0)):
        assert_estimates(estimate, truth, 0.025)


def test_subsampled_local_latents_train_and_are_weighed_in_full():
    def model():
        with pyro.plate("data", 2, subsample_size=1) as index:
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(z, 1.0), obs=Y[index])

    guide = AutoStudentT(model)
    train(model, guide, 200, rate=0.1)
    assert guide.loc.tolist() == pytest.approx([0.5, -0.5], abs=0.2)
    assert_right(model, guide, 2 * BASE_LOG_Z, {"z": Y / 2})


def partial_guide():
    pyro.sample("rate", dist.Normal(pyro.param("loc", ONE.clone()), 1.0))  # some draws are negative


INNER = {
    "normal": lambda: autoguide.AutoNormal(conjugate),
    "multivariate": lambda: autoguide.AutoMultivariateNormal(conjugate),
    "low_rank": lambda: autoguide.AutoLowRankMultivariateNormal(conjugate),
    "messenger": lambda: autoguide.AutoNormalMessenger(conjugate),
    "partial": lambda: partial_guide,
    "short_support": lambda: {"rate": dist.Uniform(1.0, 2.0)},
}


@pytest.mark.parametrize("make", INNER.values(), ids=INNER)
def test_the_prior_rescues_a_poor_guide(make):
    assert_right(conjugate, Defensive(conjugate, make(), 0.3), *TRUTHS[conjugate])


def test_a_wide_copy_of_a_frozen_support_is_flagged():
    guide = Defensive(nested_supports, autoguide.AutoNormal(nested_supports), fallback="wide")
    with pytest.warns(ReliabilityWarning, match="support at 'x'"):
        ImportanceSampler(nested_supports, guide, seed=0).run()


@every_guide
@pytest.mark.filterwarnings("ignore:Singular sample detected")  # torch's Wishart says so in plain use too
def test_matrix_supports_in_float64(make, float64):
    def model():
        pyro.sample("covariance", dist.Wishart(torch.tensor(5.0), torch.eye(2) / 5))
        pyro.sample("factor", dist.LKJCholesky(2, 2.0))

    means = {"covariance": torch.eye(2)}
    guide = make(model)
    if make is AutoMixture:  # its components start scattered
        train(model, guide, 60, rate=0.1)
    assert assert_right(model, guide, 0.0, means).samples["factor"].dtype == torch.float64


def test_a_guide_list_can_hold_a_vector_guide_and_be_defended():
    guide = autoguide.AutoGuideList(conjugate)
    guide.append(AutoStudentT(pyro.poutine.block(conjugate, hide=["z"])))
    guide.append(autoguide.AutoNormal(pyro.poutine.block(conjugate, expose=["z"])))
    assert_right(conjugate, Defensive(conjugate, guide, 0.3), *TRUTHS[conjugate])


def test_the_prior_bounds_the_weights():
    guide = Defensive(base_model, dist.Normal(3.0, 0.1), 0.2)
    result = assert_right(base_model, guide, BASE_LOG_Z, {"z": 0.5})
    assert result.log_weights.max() <= log_normal(0, 1) - math.log(0.2) + 1e-5


def switch():
    k = pyro.sample("k", dist.Categorical(torch.tensor([0.5, 0.5])))
    x = pyro.sample("x", dist.Uniform(0.0, 1.0 + k))
    pyro.factor("tilt", x.log())


@pytest.mark.parametrize("fallback", ["prior", "wide"])
def test_defensive_mixes_discrete_sites(fallback):
    guide = Defensive(switch, {"k": dist.Categorical(torch.tensor([0.7, 0.3]))}, fallback=fallback)
    assert_right(switch, guide, math.log(0.75), {"k": 2 / 3, "x": 10 / 9})


def noisy_guide():
    noise = pyro.sample("noise", dist.Normal(0.0, 1.0), infer={"is_auxiliary": True})
    pyro.sample("z", dist.Delta(noise))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Defensive(base_model, noisy_guide), SiteError, "noisy_guide cannot be scored.*'noise'"),
        (lambda: Defensive(base_model, autoguide.AutoDelta(base_model)), SiteError, "AutoDelta.*point mass"),
        (
            lambda: Defensive(improper, AutoStudentT(improper), fallback="prior"),
            SiteError,
            "'rate' is improper",
        ),
        (lambda: Defensive(base_model, None, 1.0), ArgumentError, "weight"),
        (lambda: AutoStudentT(switch), SiteError, "'x' depends on a discrete"),
        (lambda: AutoStudentT(base_model, df=0.1), ArgumentError, "df"),
        (lambda: AutoStudentT(improper, init_values={"rate": -1}), SiteError, "'rate'"),
        (lambda: AutoStudentT(improper, init_values={"other": 1}), SiteError, "'other'"),
        (lambda: AutoMixture(base_model, family="cauchy"), ArgumentError, "family"),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()()
