"""Funnels that no rewriting of a prior's location and scale removes."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import AdaptiveSampler, Target
from pyro_is.adaptation.geometry.funnels import dilations_for
from pyro_is.density.dilations import Dilation
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from tests.truth import assert_estimates

pytestmark = pytest.mark.usefixtures("float64")


def walk(y, noise=3.0):
    """Written by its levels, with a factor."""

    def model():
        scale = pyro.sample("scale", dist.LogNormal(-2.0, 1.0))
        levels = pyro.sample("levels", dist.ImproperUniform(dist.constraints.real_vector, (), y.shape))
        pyro.factor("steps", dist.Normal(0.0, scale).log_prob(levels.diff(prepend=torch.ones(1))).sum())
        pyro.sample("y", dist.Normal(levels, noise).to_event(1), obs=y)

    return model


def density_of(model):
    density = FlatDensity.of(LatentSpace(Target(model), (), {}))
    density.prepare(torch.randn(4, density.dim))
    return density


def test_dilated_coordinates_have_the_same_density_but_for_their_jacobian():
    plain, points = density_of(walk(torch.randn(6))), torch.randn(5, 7)
    dilations = (
        Dilation(slice(1, 7), torch.randn(6), 0, -1.0, 0.7),
        Dilation(slice(0, 3), torch.ones(3), 5, 0.3, -0.4),
    )
    dilated = plain.in_coordinates(frozenset(), dilations)
    moved = plain.coordinates.converted(points, dilated.coordinates)
    torch.testing.assert_close(dilated.coordinates.converted(moved, plain.coordinates), points)
    jacobians = torch.vmap(torch.func.jacrev(lambda x: dilations[0](dilations[1](x)[0])[0]))(points)
    torch.testing.assert_close(
        dilated.log_prob(points), plain.log_prob(moved) + jacobians.slogdet().logabsdet
    )


def test_the_scale_and_the_centre_of_a_funnel_are_found():
    density, log_scales = density_of(walk(torch.zeros(50), noise=1e6)), torch.randn(400, 1) - 2
    points = torch.cat([log_scales, 1 + (log_scales.exp() * torch.randn(400, 50)).cumsum(1)], 1)
    (found,) = dilations_for(density.space, points, density.with_gradient(points)[1], ())
    assert (found.span, found.scale) == (slice(1, 51), 0) and found.rate == pytest.approx(1, abs=0.05)
    torch.testing.assert_close(found.centres, torch.ones(50), atol=0.05, rtol=0)


def test_latents_that_the_data_pin_down_are_left_alone():
    y = torch.randn(50).cumsum(0)
    density = density_of(walk(y, noise=0.01))
    points = torch.cat([0.1 * torch.randn(400, 1), y + 0.01 * torch.randn(400, 50)], 1)
    assert not dilations_for(density.space, points, density.with_gradient(points)[1], ())


def test_chains_cross_a_walk_that_the_data_say_little_of():
    y, steps = 1 + 3 * torch.randn(80), torch.arange(1.0, 81)
    grid = torch.linspace(-8, 2, 400)
    covariances = grid.exp()[:, None, None] ** 2 * steps.minimum(steps[:, None]) + 9 * torch.eye(80)
    heights = dist.MultivariateNormal(torch.ones(80), covariances).log_prob(y) + dist.Normal(-2, 1).log_prob(
        grid
    )
    log_z = heights.logsumexp(0) + (grid[1] - grid[0]).log()
    result = AdaptiveSampler(walk(y), method="chains", seed=0).run()
    assert any("straightened funnel" in stage.outcome for stage in result.stages)
    assert_estimates(result.expectation(lambda draw: draw["scale"].log()), heights.softmax(0) @ grid, 0.03)
    assert_estimates(result.log_evidence, log_z, 0.1)
