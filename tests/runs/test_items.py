import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import ImportanceSampler, PyroISError, PyroISWarning, ReliabilityWarning
from pyro_is.runs.item_proposals import ItemProposals

pytestmark = pytest.mark.filterwarnings("ignore::pyro_is.ReliabilityWarning")


class LinearVAE:
    """Its encoder ignores the posterior's correlations, and shrinks its means."""

    def __init__(self, items, latents, pixels=20, noise=0.5):
        self.weight, self.noise = torch.randn(latents, pixels) + torch.randn(pixels), noise
        self.x = torch.randn(items, latents) @ self.weight + noise * torch.randn(items, pixels)
        self.precision = torch.eye(latents) + self.weight @ self.weight.T / noise**2
        self.mean = torch.linalg.solve(self.precision, self.weight @ self.x.T / noise**2).T
        marginal = dist.LowRankMultivariateNormal(
            torch.zeros(pixels), self.weight.T, torch.full((pixels,), noise**2)
        )
        self.log_evidence = marginal.log_prob(self.x).double()
        self.encoder = dist.Normal(0.9 * self.mean, self.precision.diag() ** -0.5)

    def model(self, x):
        with pyro.plate("items", len(x)):
            z = pyro.sample("z", dist.Normal(torch.zeros(len(self.weight)), 1.0).to_event(1))
            pyro.sample("x", dist.Normal(z @ self.weight, self.noise).to_event(1), obs=x)

    def guide(self, x):
        with pyro.plate("items", len(x)):
            pyro.sample("z", self.encoder.to_event(1))

    def run(self, size=2000, **options):
        return ImportanceSampler(
            self.model, self.guide, size, items="items", seed=0, progress=False, **options
        ).run(self.x)


@pytest.mark.parametrize(("items", "latents"), [(30, 4), pytest.param(500, 8, marks=pytest.mark.slow)])
def test_adapting_makes_a_linear_vaes_likelihood_reliable(items, latents):
    vae = LinearVAE(items, latents)
    plain, adapted = vae.run(), vae.run(adapt=True)
    assert (
        len(plain.unreliable) > items / 2
        and not plain.total_log_evidence.reliable
        and "adapt=True" in plain.verdict
    )
    assert len(adapted.unreliable) <= 0.05 * items and set(plain.unreliable) <= set(adapted.adapted)
    total = adapted.total_log_evidence
    assert abs(total.value - vae.log_evidence.sum()) < 3 * total.mcse < 0.06 * items**0.5
    assert float(adapted.mean_log_evidence) == pytest.approx(float(total) / items)
    assert (adapted.mean("z") - vae.mean).abs().max() < 0.2 * torch.linalg.inv(
        vae.precision
    ).diag().max().sqrt()
    posterior = dist.MultivariateNormal(vae.mean, precision_matrix=vae.precision)
    gap = torch.distributions.kl_divergence(
        dist.MultivariateNormal(vae.encoder.loc, scale_tril=vae.encoder.scale.diag_embed()), posterior
    )
    assert abs(adapted.elbo_gap.value - gap.sum()) < 4 * adapted.elbo_gap.mcse < 0.05 * gap.sum()
    lines = str(adapted).splitlines()
    assert lines[0].startswith("log evidence: total") and "gap" in lines[2] and len(lines) < 24


def test_items_with_two_modes_a_positive_latent_and_an_inner_plate():
    y = torch.linspace(1, 6, 8)

    def model():
        with pyro.plate("items", 8, dim=-2):
            root = pyro.sample("root", dist.Normal(0.3, 2.0))
            pyro.sample("y", dist.Normal(root**2, 0.3), obs=y[:, None])
            with pyro.plate("pair", 2, dim=-1):
                pyro.sample(
                    "n",
                    dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))),
                    obs=torch.tensor([9.0, 14.0]),
                )

    found = ImportanceSampler(model, None, 2000, items="items", adapt=True, seed=0, progress=False).run()
    grid = torch.linspace(-4, 4, 4001).double()[:, None]
    exact = (dist.Normal(0.3, 2.0).log_prob(grid) + dist.Normal(grid**2, 0.3).log_prob(y)).logsumexp(
        0
    ) + math.log(0.002)
    exact += dist.GammaPoisson(2.0, 1.0).log_prob(torch.tensor([9.0, 14.0])).sum()
    assert found.reliable and found.log_evidence.mcse.max() < 0.03
    assert ((found.log_evidence.value - exact).abs() < 4 * found.log_evidence.mcse).all()
    assert found.mean("rate").flatten().tolist() == pytest.approx([5.5, 8.0] * 8, abs=0.3)


def test_ctrl_c_while_adapting_keeps_the_guides_draws(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(ItemProposals, "_refit", interrupt)
    with pytest.warns(PyroISWarning, match="interrupted"):
        found = LinearVAE(3, 4).run(500, adapt=True)
    assert len(found) == 3 and not found.adapted


def test_discrete_items_keep_the_guides_draws_and_say_why():
    def model():
        with pyro.plate("items", 2):
            pyro.sample("y", dist.Normal(pyro.sample("k", dist.Poisson(1.0)), 0.1), obs=torch.tensor(5.0))

    with pytest.warns((PyroISWarning, ReliabilityWarning)) as caught:
        found = ImportanceSampler(model, None, 500, items="items", adapt=True, seed=0).run()
    assert not found.adapted and "site 'k' is not continuous" in str(caught[0].message)
    with pytest.raises(PyroISError, match="adapt goes with items"):
        ImportanceSampler(model, adapt=True)
