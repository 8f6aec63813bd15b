"""The parts from which `AdaptiveSampler` builds a proposal."""

import pytest
import torch

from benchmarks import exact
from pyro_is import Target
from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.conditional_laplace import find_anchors, spread_out
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.proposals.transport import Transport
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.runs.progress import progress_bar

pytestmark = pytest.mark.usefixtures("float64")


def anchored(target, count):
    """Anchors that spread out from a few near the origin, with the first coordinate as their hub."""
    density = FlatDensity.of(LatentSpace(Target(target), (), {}))
    budget = Budget(torch.inf, None, progress_bar(False, "", None))
    first = find_anchors(density, 0.3 * torch.randn(8, density.dim), [0], budget)
    return spread_out(density, first, [0], torch.eye(1), count, budget)


def test_a_transport_has_the_inverse_and_the_jacobian_that_it_claims():
    transport = Transport(anchored(exact.funnel(4)[0], 40), [0], torch.zeros(1), torch.eye(1))
    points = torch.randn(5, 4)
    moved, log_jacobians = transport(points)
    torch.testing.assert_close(transport.inverse(moved), points)
    for point, claimed in zip(points, log_jacobians, strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda x: transport(x)[0], point)
        torch.testing.assert_close(jacobian.slogdet().logabsdet, claimed)


def test_anchors_follow_a_long_tail():
    def log_density(x):
        return x[0] / 2 - x[0].exp() - (x[1] - x[0]).square() / 2

    anchors = anchored(Target(log_density=log_density, shape=2), 60)
    assert anchors.points[:, 0].min() < -14  # a thousandth of the mass lies beyond
    torch.testing.assert_close(anchors.points[:, 1], anchors.points[:, 0], atol=0.15, rtol=0)


def test_a_component_without_points_stays_at_its_mode():
    locs = torch.tensor([[0.0], [5.0]]).expand(2, 20)
    mixture = Mixture(torch.tensor([0.5, 0.5]), locs, torch.eye(20).expand(2, 20, 20))
    refitted = mixture.refitted(0.5 + torch.randn(4000, 20), torch.zeros(4000), steps=8)
    torch.testing.assert_close(refitted.locs, torch.tensor([[0.5], [5.0]]).expand(2, 20), atol=0.1, rtol=0)
