"""Hard constraints that no support declares: what a graph shows of them, and posteriors under many."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import AdaptiveSampler, ReliabilityWarning, Target
from pyro_is.batching.fusion.intervals import Requirements
from pyro_is.density.constraints import Box, Repair
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from tests.truth import assert_estimates

pytestmark = pytest.mark.usefixtures("float64")
INF, N = math.inf, dist.Normal


def only_if(holds):
    return torch.where(holds, 0.0, -INF)


def density_of(term, dim=2):
    def model():
        pyro.factor("term", term(pyro.sample("x", N(0.0, 2.0).expand([dim]).to_event(1))).sum())

    return FlatDensity.of(LatentSpace(Target(model), (), {}), "auto")


def bounds_of(density):
    point, value = density.fusion.expression
    found = Requirements(value)
    return torch.from_numpy(found.lower[point.ids]), torch.from_numpy(found.upper[point.ids])


@pytest.mark.parametrize(
    "term,lower,upper",
    [
        (lambda x: only_if(x < 1), -INF, 1),
        (lambda x: torch.where(3 - 2 * x > 1, -INF, x), 1, INF),
        (lambda x: only_if(((x / -2).abs() <= 1).all()), -2, 2),
        (lambda x: only_if(~((x.exp() < 2) | (x.square() > 9)).any()), math.log(2), 3),
        (lambda x: only_if(x.min() > 0.5), 0.5, INF),
        (lambda x: (x.sigmoid() > 0.25).double().log(), -math.log(3), INF),
        (lambda x: (2 - x.exp()).log() + (x + 1).sqrt(), -1, math.log(2)),
        (lambda x: dist.Uniform(x, x + 3).log_prob(torch.tensor(1.0)), -2, 1),
        # None of these rules out a side of a single coordinate.
        (lambda x: only_if(x.abs() > 1), -INF, INF),
        (lambda x: only_if((x > 0).any()), -INF, INF),
        (lambda x: only_if((x < 0) | (x > 1)), -INF, INF),
        (lambda x: only_if(x[0] < x[1]), -INF, INF),
        (lambda x: torch.where(x.log() < 0, -INF, 0.0), -INF, INF),
        (lambda x: torch.where(x > 0, x.log(), -1.0), -INF, INF),
        (lambda x: torch.logaddexp(only_if(x > 0), -x.square()), -INF, INF),
    ],
)
def test_the_bounds_that_a_graph_shows(term, lower, upper):
    for found, expected in zip(bounds_of(density_of(term)), (lower, upper), strict=True):
        assert found.tolist() == pytest.approx([expected] * 2)


def test_no_generated_constraint_gives_a_bound_that_cuts_off_mass():
    def pick(*options):
        return options[int(torch.randint(len(options), ()))]

    def function():
        c = float(torch.randn(()))
        return pick(
            *(torch.neg, torch.abs, torch.square, torch.exp, torch.sigmoid, torch.log, torch.sqrt, torch.sin),
            *(lambda x: x + c, lambda x: c - x, lambda x: c * x, lambda x: x / c, lambda x: c / x),
            *(lambda x: x.clamp(min=c), lambda x: x.clamp(max=c), torch.log1p, lambda x: x.flip(0) + x),
        )

    def condition(depth):
        if depth:
            a, b = condition(depth - 1), condition(depth - 1)
            return pick(lambda x: a(x) & b(x), lambda x: a(x) | b(x), lambda x: ~a(x), lambda x: a(x).all())
        f, g, c = function(), function(), float(torch.rand(()))
        test = pick(torch.lt, torch.le, torch.gt, torch.ge)
        return lambda x: test(f(g(x)), c)

    def term():
        holds, f, g = condition(pick(0, 1, 2)), function(), function()
        return pick(
            lambda x: torch.where(holds(x), f(x), -INF),
            lambda x: torch.where(holds(x), -INF, f(g(x))),
            lambda x: holds(x).double().log(),
            lambda x: torch.where(holds(x), f(x), g(x)),
        )

    points, bounded = 2 * torch.randn(2000, 2), 0
    for each in (term() for _ in range(60)):
        if (density := density_of(each)).fusion.expression:
            (lower, upper), alive = (
                bounds_of(density),
                points[torch.vmap(lambda x, f=each: f(x).sum())(points).isfinite()],
            )
            assert ((lower <= alive) & (alive <= upper)).all()
            bounded += bool(len(alive) and (lower.isfinite() | upper.isfinite()).any())
    assert bounded >= 10


def test_a_box_has_its_inverse_and_its_jacobian():
    box, free = Box(torch.tensor([1.0, -INF, -2.0, -INF]), torch.tensor([INF, INF, 3.0, 0.5])), torch.randn(4)
    point, log_jacobian = box(free)
    assert ((box.lower < point) & (point < box.upper)).all() and torch.allclose(box.inverse(point), free)
    assert torch.isclose(torch.autograd.functional.jacobian(lambda x: box(x)[0], free).logdet(), log_jacobian)


def test_a_repair_orders_points_that_no_prior_draw_would():
    density, points = density_of(lambda x: only_if((x.diff() > 0).all()), 20), torch.randn(50, 20)
    points[0] = torch.arange(20.0)
    repaired = Repair(density.fusion.expression)(points)
    assert (repaired.diff() > 0).all() and torch.equal(repaired[0], points[0])


def log_mass(loc, lower, upper):
    return (N(loc, 1.0).cdf(upper) - N(loc, 1.0).cdf(lower)).log()


def rounded(effects):
    y = effects.round()
    return (lambda u: pyro.sample("y", dist.Uniform(u - 0.5, u + 0.5), obs=y)), y - 0.5, y + 0.5


def signs(effects):
    y = (effects > 0).double()
    return (lambda u: pyro.sample("y", dist.Delta((u > 0).double()), obs=y)), -50 * (1 - y), 50 * y


def capped(effects):
    cap = (effects + torch.rand_like(effects)).exp()
    return (lambda u: pyro.factor("cap", only_if(u.exp() < cap))), torch.full_like(cap, -50), cap.log()


@pytest.mark.parametrize("data", [rounded, signs, capped])
@pytest.mark.parametrize("method", ["auto", pytest.param("chains", marks=pytest.mark.slow)])
def test_a_bound_on_each_of_many_groups(data, method):
    observe, lower, upper = data(0.3 + torch.randn(100))

    def model():
        level = pyro.sample("level", N(0.0, 0.3))
        with pyro.plate("groups", 100):
            observe(pyro.sample("effect", N(level, 1.0)))

    grid = torch.arange(-3, 2, 0.005)
    masses = log_mass(grid[:, None], lower, upper).sum(1) + N(0.0, 0.3).log_prob(grid) + math.log(0.005)
    with pyro.validation_enabled(False):
        result = AdaptiveSampler(model, 500, method=method, seed=0).run()
    assert_estimates(result.expectation("level"), masses.softmax(0) @ grid, 0.01)
    assert_estimates(result.log_evidence, masses.logsumexp(0), 0.1)


def test_a_constraint_that_no_draw_of_the_prior_meets():
    def model():
        x = pyro.sample("x", N(0.0, 1.0).expand([4]).to_event(1))
        pyro.factor("corner", only_if((x[0] + x[1] > 9) & ((x[2] - x[3]).abs() < 0.01)))

    result, standard = AdaptiveSampler(model, 500, seed=0).run(), N(0.0, 2**0.5)
    truth = standard.cdf(torch.tensor(-9.0)) * (2 * standard.cdf(torch.tensor(0.01)) - 1)
    assert_estimates(result.log_evidence, truth.log(), 0.1)


def test_a_bound_beyond_which_the_model_is_nan_still_raises_a_doubt():
    def model():
        pyro.sample("y", N(pyro.sample("x", N(0.0, 1.0)).sqrt(), 1.0), obs=torch.tensor(0.0))

    with pyro.validation_enabled(False), pytest.warns(ReliabilityWarning, match="NaN"):
        assert not AdaptiveSampler(model, seed=0).run().diagnostics.reliable
