"""Each map has the inverse and the Jacobian that it claims."""

import pytest
import torch
from scipy import stats

from benchmarks import exact
from pyro_is.adaptation.geometry.conditional_laplace import find_anchors
from pyro_is.adaptation.maps.bijections import Composed, Pullback
from pyro_is.adaptation.maps.gaussianising import _fit_funnel, _fit_skew, fit_gaussianiser
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.adaptation.maps.margins import Margins
from pyro_is.adaptation.maps.transport import Transport
from tests.adaptation.densities import LogGamma, problem_of

pytestmark = pytest.mark.usefixtures("float64")


def funnel_draws():
    v = torch.randn(2000, 1)
    return torch.cat([v, v + (v / 2).exp() * LogGamma(3).sample(2000)], 1)


def transport():
    density = problem_of(exact.funnel(4)[0])[0].density
    return Transport(find_anchors(density, 2 * torch.randn(40, 4), [0]), [0], torch.zeros(1), torch.eye(1))


MAPS = {
    "factor": lambda: Linear.of_factor(torch.randn(4), torch.randn(4, 4).tril()),
    "moments": lambda: Linear.by_moments(funnel_draws()),
    "scores": lambda: Linear.by_scores(x := funnel_draws(), -x.tanh(), dense=True),
    "skew": lambda: _fit_skew(funnel_draws()),
    "funnel": lambda: _fit_funnel(funnel_draws()),
    "gaussianiser": lambda: fit_gaussianiser(funnel_draws()),
    "margins": lambda: Margins.sliced(LogGamma(4), torch.zeros(1)),
    "transport": transport,
    "composed": lambda: Composed((transport(), Margins.sliced(LogGamma(4), torch.zeros(1)))),
}


@pytest.mark.parametrize("name", MAPS)
def test_the_inverse_and_the_jacobian(name):
    map, scores = MAPS[name](), torch.randn(5, 4)
    points, claimed = map.inverse(scores)
    found, again = map.forward(points)
    torch.testing.assert_close(found, scores, atol=1e-6, rtol=0)
    torch.testing.assert_close(again, claimed, atol=1e-6, rtol=0)
    for row, log_jacobian in zip(scores, claimed.expand(5), strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda z: map.inverse(z[None])[0][0], row)
        torch.testing.assert_close(jacobian.slogdet().logabsdet, log_jacobian)


def test_sliced_margins_are_the_quantiles_far_into_the_tails():
    scores = torch.linspace(-8, 8, 9)[:, None]
    found = Margins.sliced(LogGamma(1), scores).inverse(scores)[0]
    lower, upper = stats.loggamma.ppf(stats.norm.cdf(scores), 3), stats.loggamma.isf(stats.norm.sf(scores), 3)
    torch.testing.assert_close(
        found, torch.where(scores < 0, *map(torch.tensor, (lower, upper))), atol=0.01, rtol=0
    )


def test_scores_give_a_normal_exactly_from_any_points():
    factor, points = torch.randn(5, 5).tril() + 2 * torch.eye(5), 7 + torch.rand(50, 5)
    fit = Linear.by_scores(points, -(points - 1) @ torch.cholesky_inverse(factor), dense=True)
    root = fit.inverse(torch.eye(5))[0] - fit.loc
    torch.testing.assert_close(root.T @ root, factor @ factor.T, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(fit.loc, torch.ones(5), atol=1e-2, rtol=0)


def test_the_gradient_through_a_map():
    density, scores = Pullback(LogGamma(4), MAPS["skew"]()), torch.randn(3, 4, requires_grad=True)
    (expected,) = torch.autograd.grad(density.log_prob(scores).sum(), scores)
    torch.testing.assert_close(density.with_gradient(scores.detach())[1], expected)
