"""A density's kernels take over from its tape, and give way to it."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import Target
from pyro_is.batching.fusion.compiling import compiler
from pyro_is.density.flat_density import FlatDensity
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
