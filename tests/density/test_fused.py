"""A density's kernels take over from its tape, and give way to it."""

import itertools
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import Target
from pyro_is.batching.checkpoints import watched
from pyro_is.batching.fusion.compiling import compiler
from pyro_is.batching.fusion.structure import Reads, terms
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.fused import differentiate
from pyro_is.density.latent_space import LatentSpace

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.skipif(not compiler(), reason="there is no C compiler"),
]


def density_of(model, *args, compile="auto"):
    return FlatDensity.of(LatentSpace(Target(model), args, {}), compile)


def normals():
    pyro.sample("x", dist.Normal(torch.zeros(3), 2.0).to_event(1))


def test_a_disowned_kernel_stays_unused():
    density, points = density_of(normals), torch.randn(100, 3)
    expected = dist.Normal(0.0, 2.0).log_prob(points).sum(1)
    density.expect(10**6)
    assert density.fusion.takes_over(points, False, 1, 1) and density.fusion.expression
    torch.testing.assert_close(density.fusion.taped(points), expected)
    density.fusion.disown()
    for each in (density, pickle.loads(pickle.dumps(density))):
        torch.testing.assert_close(each.log_prob(points), expected)
        torch.testing.assert_close(each.with_gradient(points)[1], -points / 4)
        assert not each.fusion.takes_over(points, False, 1e9, 1) and each.fusion.expression is None


def assert_kernel_matches_model(model, tolerance=1e-8):
    """Returns the density, whose gradient comes from a kernel."""
    density = density_of(model)
    points = 0.4 * torch.randn(9, density.dim, dtype=torch.float64)
    density.expect_gradients(points, 10**4)
    assert density.fusion.takes_over(points, True, 1, 1), density.notice
    expected = differentiate(density.fusion.traced.eager, {"": points}, len(points))
    assert expected["value"].isfinite().all()
    found = density.with_gradient(points)
    torch.testing.assert_close(
        found, (expected["value"], expected["gradient"]), rtol=tolerance, atol=tolerance
    )
    return density


def sample_normals(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))


def latent_gaussian_process():
    x, length = torch.linspace(0, 9, 45), pyro.sample("length", dist.LogNormal(0.0, 1.0))
    root = torch.linalg.cholesky((-((x[:, None] - x) / length).square()).exp() + 0.01 * torch.eye(45))
    pyro.sample("y", dist.Poisson((root @ sample_normals("z", 45)).exp()).to_event(1), obs=x.round())


def marginal_gaussian_process():
    x, length = torch.linspace(0, 9, 45), pyro.sample("length", dist.LogNormal(0.0, 1.0))
    covariance = (-(x[:, None] - x).abs() / length).exp()
    pyro.sample("y", dist.MultivariateNormal(sample_normals("mean", 1).expand(45), covariance), obs=x.sin())


def network():
    x = torch.arange(600.0).sin().reshape(20, 30)
    logits = torch.nn.functional.gelu(x @ sample_normals("w1", 30, 12)) @ sample_normals("w2", 12, 3)
    pyro.sample("y", dist.Categorical(logits=logits).to_event(1), obs=torch.arange(20) % 3)


def state_space():
    scale, unit = pyro.sample("scale", dist.LogNormal(0.0, 1.0)), dist.Normal(torch.zeros(2), 1.0).to_event(1)
    moves = dist.Normal(torch.zeros(2), scale).to_event(1)
    series = dist.GaussianHMM(unit, sample_normals("move", 2, 2), moves, torch.eye(2), unit, duration=11)
    pyro.sample("y", series, obs=torch.arange(22.0).cos().reshape(11, 2))


def correlations():
    concentration = pyro.sample("concentration", dist.LogNormal(0.0, 1.0))
    pyro.sample("root", dist.LKJCholesky(3, concentration))


def waiting_times():
    pyro.sample("y", dist.Geometric(logits=sample_normals("x", 3)).to_event(1), obs=torch.arange(3.0))


def one_hot_in_place():
    x = sample_normals("x", 3)
    pyro.factor("f", (0 * x).scatter_(0, torch.tensor([1]), x[:1].exp()).clamp_(-1, 1.2).cumsum_(0).sum())


@pytest.mark.parametrize(
    "model",
    [
        *(latent_gaussian_process, marginal_gaussian_process, network, state_space, correlations),
        *(waiting_times, one_hot_in_place),
    ],
)
def test_models_that_run_wholly_in_c(model):
    assert assert_kernel_matches_model(model).notice is None


@pytest.mark.filterwarnings("ignore:Singular sample detected")  # torch's Wishart says so in plain use too
def test_a_wishart_with_latent_degrees_of_freedom():
    def model():
        pyro.sample("covariance", dist.Wishart(4 + sample_normals("x").exp(), torch.eye(3)))

    assert_kernel_matches_model(model)


def test_a_wishart_with_too_few_degrees_of_freedom_has_no_density():
    def model():
        pyro.sample("y", dist.Wishart(9 + sample_normals("x"), torch.eye(3)), obs=torch.eye(3))

    assert density_of(model).log_prob(torch.tensor([[-7.2], [-6.8]])).isfinite().tolist() == [False, True]


def test_a_hard_constraint_keeps_its_kernel():
    def model():
        x, scale = sample_normals("x", 2), pyro.sample("scale", dist.HalfNormal(1.0))
        pyro.factor("bound", torch.where(x.sum() < scale - 1, 0.0, -torch.inf))

    density, points = density_of(model), torch.randn(64, 3)
    density.expect_gradients(points, 10**4)
    assert density.fusion.takes_over(points, True, 1, 1)
    value, gradient = density.with_gradient(points)
    inside = points[:, :2].sum(1) < points[:, 2].exp() - 1
    assert torch.equal(value.isfinite(), inside) and not gradient[~inside].any()
    torch.testing.assert_close(gradient[inside, :2], -points[inside, :2])


def test_a_cast_to_float32():
    def model():
        pyro.sample(
            "y", dist.Normal(sample_normals("x", 3).float().exp(), 1.0).to_event(1), obs=torch.ones(3)
        )

    assert assert_kernel_matches_model(model, 1e-6).notice is None


def test_a_quotient_of_counts_in_a_float32_model():
    def model():
        x = sample_normals("x", 10)
        pyro.factor("share", 50 * (x > 0).sum() / 7 + torch.where((x > 0.2).sum() / 10 <= 0.3, 1.0, 0.0))

    torch.set_default_dtype(torch.float32)
    assert assert_kernel_matches_model(model).notice is None


def test_an_operation_without_a_kernel_is_named_and_costs_no_structure():
    def model():
        scale = sample_normals("globals", 3).median().exp()
        pyro.factor("f", dist.Normal(0.0, scale).icdf(sample_normals("locals", 100).sigmoid()).cos().sum())

    density = assert_kernel_matches_model(model)
    assert "erfinv, median" in density.notice
    point, value = density.fusion.expression
    reads = Reads(terms(value), point)
    assert not reads.shared and max(len(reads.sets[kind]) for kind in reads.kinds) == 4


def test_a_long_loop_over_such_an_operation_keeps_to_the_tape():
    def model():
        x = sample_normals("x", 1)
        for _ in range(100):
            x = x.i0().log()
        pyro.factor("f", x.sum())

    density = density_of(model)
    density.expect(10**6)
    assert density.fusion.has_declined(False) and "i0" in density.notice


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    density, points = density_of(normals), torch.randn(5, 3)
    density.expect_gradients(points, 10**6)
    torch.testing.assert_close(density.with_gradient(points)[1], -points / 4)
    assert "'no-such-compiler' was not found" in density.notice


def logistic(rows):
    x = torch.arange(rows).cos()

    def model():
        pyro.sample("y", dist.Bernoulli(logits=sample_normals("b", 1) * x).to_event(1), obs=(x > 0.5).to(x))

    return model


@pytest.mark.parametrize("module", ["graph", "native"])
def test_a_kernel_too_large_for_the_memory_gives_way_to_the_tape(module, monkeypatch):
    monkeypatch.setattr(f"pyro_is.batching.fusion.{module}.available_bytes", lambda device: 100)
    monkeypatch.setattr("pyro_is.batching.fusion.native.FREE_BYTES", 0)
    density, points = density_of(logistic(20_000)), torch.randn(5, 1)
    density.expect(10**4)
    assert density.fusion.has_declined(False) and "memory" in density.notice
    torch.testing.assert_close(
        density.log_prob(points), density.fusion.traced.eager({"": points}, 5)["value"]
    )


def test_building_a_kernel_can_be_stopped_and_begun_again():
    class Stop(BaseException):
        pass

    def watcher():
        if next(calls) == last:
            raise Stop

    density, points = density_of(logistic(20_000)), torch.randn(5, 1)
    assert density.fusion.expression
    for last in range(5):  # noqa: B007
        calls = itertools.count()
        with watched(watcher), pytest.raises(Stop):
            density.fusion.takes_over(points, True, 10**4, 10**4)
    assert density.fusion.takes_over(points, True, 1, 1)
    torch.testing.assert_close(density.with_gradient(points)[0], density.fusion.taped(points))


def test_a_tall_linear_regression_is_shortened():
    x = torch.randn(1_100_000, 2)
    y = x.sum(1) + torch.randn(len(x))

    def model():
        pyro.sample("y", dist.Normal(x @ sample_normals("b", 2), 1.0).to_event(1), obs=y)

    density, points = density_of(model), torch.randn(2, 2)
    expected = dist.Normal(points @ x.T, 1.0).log_prob(y).sum(1) + dist.Normal(0, 1).log_prob(points).sum(1)
    torch.testing.assert_close(density.log_prob(points), expected, rtol=1e-10, atol=0)
    assert density.fusion.traced.tape.work < 1000
