"""The parts from which `AdaptiveSampler` builds a proposal."""

import pytest
import torch

from benchmarks import exact
from pyro_is import Target
from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.geometry.conditional_laplace import find_anchors
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.proposals.transport import Transport
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.runs.progress import progress_bar

pytestmark = pytest.mark.usefixtures("float64")


def test_a_transport_has_the_inverse_and_the_jacobian_that_it_claims():
    density = FlatDensity.of(LatentSpace(Target(exact.funnel(4)[0]), (), {}))
    budget = Budget(torch.inf, None, progress_bar(False, "", None))
    transport = Transport(
        find_anchors(density, 2 * torch.randn(40, 4), [0], budget), [0], torch.zeros(1), torch.eye(1)
    )
    points = torch.randn(5, 4)
    moved, log_jacobians = transport(points)
    torch.testing.assert_close(transport.inverse(moved), points)
    for point, claimed in zip(points, log_jacobians, strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda x: transport(x)[0], point)
        torch.testing.assert_close(jacobian.slogdet().logabsdet, claimed)


def test_a_component_without_points_stays_at_its_mode():
    locs = torch.tensor([[0.0], [5.0]]).expand(2, 20)
    mixture = Mixture(torch.tensor([0.5, 0.5]), locs, torch.eye(20).expand(2, 20, 20))
    refitted = mixture.refitted(0.5 + torch.randn(4000, 20), torch.zeros(4000), steps=8)
    torch.testing.assert_close(refitted.locs, torch.tensor([[0.5], [5.0]]).expand(2, 20), atol=0.1, rtol=0)
