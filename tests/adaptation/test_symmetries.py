"""Exact and near symmetries are found, and chains that use them count every copy."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import AdaptiveSampler
from pyro_is.adaptation.geometry.symmetries import Symmetries
from tests.adaptation.densities import problem_of
from tests.truth import assert_estimates, log_normal

pytestmark = pytest.mark.usefixtures("float64")
X = torch.linspace(-2, 2, 12, dtype=torch.float64)


def normals(name, *shape, loc=0.0):
    return pyro.sample(name, dist.Normal(loc, 1.0).expand(shape).to_event(len(shape)))


def observe(mean):
    pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=X.sin() + X)


def mixture(loc=0.0):
    shares, locs = pyro.sample("shares", dist.Dirichlet(torch.ones(3))), normals("locs", 3, loc=loc)
    pyro.sample(
        "y",
        dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(locs, 0.5)).expand([12]).to_event(1),
        obs=X.exp(),
    )


def two_parts():
    share, first, second = pyro.sample("share", dist.Beta(2.0, 2.0)), normals("first"), normals("second")
    observe(share * (first * X).exp() + (1 - share) * (second * X).exp())


def network():
    observe(
        (X[:, None] * normals("inner", 3) + normals("bias", 3)).tanh() @ normals("outer", 3)
        + normals("others", 3).cumsum(0).prod().exp()
    )


def unit_among_many_sites():
    others = [normals(f"other_{power}") * X**power for power in range(9)]
    observe(sum(others) + normals("outer") * (normals("inner") * X + normals("bias")).tanh())


def transitions():
    moves, levels = pyro.sample("moves", dist.Dirichlet(torch.ones(3, 3)).to_event(1)), normals("levels", 3)
    observe(X * (moves @ moves @ levels.exp()).square().sum())


def factor():
    observe(normals("loading") * normals("scores", 12) + normals("level").exp())


@pytest.mark.parametrize(
    ("model", "copies"),
    [
        (mixture, 6),
        (two_parts, 2),
        (network, 48),
        (unit_among_many_sites, 2),
        (transitions, 6),
        (factor, 2),
        (lambda: mixture(torch.arange(3) / 100), 1),
    ],
)
def test_the_group_is_found_and_each_orbit_has_one_canonical_point(model, copies):
    density = problem_of(model)[0].density
    points = torch.randn(50, density.dim)
    with torch.no_grad():
        group = Symmetries.of(density, points[:4])
        images = group.scrambled(points)
        torch.testing.assert_close(density.log_prob(images), density.log_prob(points))
    assert group.copies == copies == len(group.images(points[0]))
    torch.testing.assert_close(group.canonical(images), group.canonical(points))
    assert group.is_canonical(group.images(points[1])).sum() == 1


@pytest.mark.parametrize("tilt", [0.0, 0.1])
def test_five_components_have_the_evidence_of_all_their_labellings(tilt):
    """The clusters are so far apart that each labelling is a product of five normal models.

    A tilt of the first component leaves a near symmetry, with the other four exchangeable.
    """
    centres = 6 * torch.arange(5.0) - 12
    data = centres + 0.3 * torch.randn(4, 5)

    def model():
        locs = pyro.sample("locs", dist.Normal(torch.zeros(5), 10.0).to_event(1))
        pyro.factor("tilt", tilt * locs[0])
        with pyro.plate("data", 20):
            pyro.sample(
                "y",
                dist.MixtureSameFamily(dist.Categorical(torch.ones(5)), dist.Normal(locs, 0.3)),
                obs=data.flatten(),
            )

    each = dist.MultivariateNormal(torch.zeros(4), 100 + 0.09 * torch.eye(4)).log_prob(data.T)
    means = data.sum(0) / (4 + 0.09 / 100)
    result = AdaptiveSampler(model, 500, method="chains" if tilt else "auto", seed=0).run()
    assert result.provenance.method == "Hamiltonian chains" and result.diagnostics.reliable
    variance = 1 / (4 / 0.09 + 1 / 100)
    gains = tilt * means + tilt**2 * variance / 2
    shares = gains.softmax(0)
    means_of_first = shares @ means + tilt * variance
    means_of_rest = (means.sum() + tilt * variance - means_of_first) / 4
    assert_estimates(
        result.log_evidence, each.sum() - 20 * math.log(5) + math.log(24) + gains.logsumexp(0), 0.05
    )
    assert_estimates(
        result.expectation(lambda draw: draw["locs"].sort().values), means + shares * tilt * variance, 0.01
    )
    assert_estimates(result.expectation("locs"), torch.stack([means_of_first, *[means_of_rest] * 4]), 0.4)


def test_two_chains_of_labels_and_their_exchange_make_one_near_group():
    """As in a factorial hidden Markov model, each of whose chains starts in its first state."""
    levels = torch.tensor([[-3.0, 1.0], [-1.0, 3.0]])

    def model():
        rows, columns, table = normals("rows", 2), normals("columns", 2), normals("table", 2, 2)
        pyro.factor("margins", -20 * ((table.mean(1) - rows) ** 2 + (table.mean(0) - columns) ** 2).sum())
        pyro.factor(
            "cells", -20 * (table.flatten().sort().values - levels.flatten().sort().values).square().sum()
        )
        pyro.factor("start", rows[0] + columns[0])

    density = problem_of(model)[0].density
    mode = torch.cat([levels.mean(1), levels.mean(0), levels.flatten()])
    with torch.no_grad():
        group = Symmetries.of(density, points := mode + 0.05 * torch.randn(4, 8), or_near=True)
        images = group.images(points[0])
        assert group.is_near and group.copies == len(images) == 8
        torch.testing.assert_close(group.log_total(points)[0], density.log_prob(images).logsumexp(0))
    assert group.is_canonical(images).sum() == 1


def test_a_near_symmetry_gives_each_copy_its_own_share():
    y, grid = 2 * torch.randn(60), torch.arange(-6, 6, 0.002)

    def model():
        loading = normals("loading", loc=0.4)
        with pyro.plate("items", 60):
            pyro.sample("y", dist.Normal(loading * pyro.sample("score", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    masses = dist.Normal(0.0, (1 + grid[:, None] ** 2).sqrt()).log_prob(y).sum(1) + log_normal(grid - 0.4, 1)
    result = AdaptiveSampler(model, 1000, method="chains", seed=0).run()
    assert "2 nearly symmetric copies" in str(result.stages)
    assert_estimates(result.log_evidence, masses.logsumexp(0) + math.log(0.002), 0.05)
    assert_estimates(result.expectation("loading"), masses.softmax(0) @ grid, 0.05)


def test_the_sign_of_a_factor_under_chains_and_under_a_nested_proposal():
    y, grid = 2 * torch.randn(60), torch.arange(-6, 6, 0.002)

    def model():
        loading = normals("loading")
        with pyro.plate("items", 60):
            pyro.sample("y", dist.Normal(loading * pyro.sample("score", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    masses = (
        dist.Normal(0.0, (1 + grid[:, None] ** 2).sqrt()).log_prob(y).sum(1)
        + log_normal(grid, 1)
        + math.log(0.002)
    )
    for method, seed in itertools.product(("importance", "chains"), (0, 1)):
        result = AdaptiveSampler(model, 400, method=method, seed=seed).run()
        assert_estimates(result.log_evidence, masses.logsumexp(0), 0.08)
        assert_estimates(result.expectation("loading"), 0.0, 0.1)
        assert_estimates(
            result.expectation(lambda draw: draw["loading"].abs()), masses.softmax(0) @ grid.abs(), 0.02
        )


def test_what_no_rotation_changes_is_reliable_and_the_evidence_says_why_it_is_missing():
    """The inner product of two standard normal pairs has Laplace's distribution."""

    def model():
        product = pyro.deterministic("product", normals("loadings", 2) @ normals("scores", 2))
        pyro.sample("y", dist.Normal(product, 0.2), obs=torch.tensor(4.0))

    result = AdaptiveSampler(model, 1000, method="chains", seed=0).run()
    assert "endless symmetric copies" in str(result.stages) and result.diagnostics.reliable
    assert_estimates(result.expectation("product"), 4 - 0.2**2, 0.01)
    assert_estimates(result.expectation("loadings"), 0.0, 0.1)
    assert math.isnan(result.log_evidence.value) and "rotation" in result.log_evidence.reasons[0]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("others", "means"), [(1, "jumps between"), (50, "2 nearly symmetric copies")])
def test_an_unlike_mode_keeps_its_mass_though_its_nearest_copy_is_light(seed, others, means):
    """Two mirrored pairs of normals, which a tilt shifts and reweighs. A small model is searched whole."""
    centres, tilt = (
        torch.tensor([[4.0, 2.0], [-4.0, 9.0], [-4.0, -2.0], [4.0, -9.0]]),
        torch.tensor([3.0, 0.0]),
    )

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 6.0).to_event(1).mask(False))
        pyro.sample("others", dist.Gumbel(torch.arange(others) + 1.0, 1.0).to_event(1))
        scales = torch.tensor([0.2, 0.3, 0.2, 0.3])[:, None]
        pyro.factor("modes", dist.Normal(centres, scales).log_prob(x).sum(1).logsumexp(0) + tilt @ x)

    masses = centres @ tilt + (3 * torch.tensor([0.2, 0.3, 0.2, 0.3])) ** 2 / 2
    result = AdaptiveSampler(model, 1000, method="chains", seed=seed).run()
    assert means in str(result.stages)
    assert_estimates(result.expectation(lambda draw: draw["x"][1] > 0), masses.softmax(0)[:2].sum(), 0.03)
