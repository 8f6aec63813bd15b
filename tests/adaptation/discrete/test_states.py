"""Discrete posteriors, against sums and recursions that share no code with the sampler."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import AdaptiveSampler, ImportanceSampler, LoopWarning, ReliabilityWarning
from tests.truth import assert_estimates, log_normal

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow


def run(model, **options):
    return AdaptiveSampler(model, seed=0, **options).run()


def subsets_of(size):
    return ((torch.arange(2**size)[:, None] >> torch.arange(size)) & 1).double()


def blocks_of_predictors(blocks, rows=30):
    """Each block has rows of its own, so the posterior is a product. Its last predictor mimics two others."""
    x = torch.randn(blocks, rows, 5)
    x[..., 4] = x[..., 0] + x[..., 1] + 0.4 * x[..., 4]
    return x, (x[..., 0] + x[..., 1]) * (torch.arange(blocks) < 6)[:, None] + torch.randn(blocks, rows)


def log_masses_by_block(x, y, noise=1.0):
    """Of each subset of each block, `(32, blocks)`."""
    kept = x * subsets_of(5)[:, None, None]
    likelihood = dist.LowRankMultivariateNormal(torch.zeros_like(y), 2 * kept, torch.full_like(y, noise**2))
    return likelihood.log_prob(y) + dist.Bernoulli(0.15).log_prob(subsets_of(5)).sum(1, keepdim=True)


@pytest.mark.parametrize(
    ("blocks", "has_noise"),
    [
        (2, True),
        pytest.param(6, False, marks=slow),
        pytest.param(6, True, marks=slow),
        pytest.param(20, True, marks=slow),
    ],
)
def test_selection_with_its_coefficients(blocks, has_noise):
    x, y = blocks_of_predictors(blocks)
    design, prior = torch.block_diag(*x), dist.Normal(0.0, 0.5)

    def model():
        noise = pyro.sample("log_noise", prior).exp() if has_noise else 1.0
        with pyro.plate("predictors", 5 * blocks):
            effects = pyro.sample("z", dist.Bernoulli(0.15)) * pyro.sample("beta", dist.Normal(0.0, 2.0))
        pyro.sample("y", dist.Normal(design @ effects, noise).to_event(1), obs=y.flatten())

    grid = torch.arange(-0.6, 0.6, 0.02) if has_noise else torch.zeros(1)
    masses = torch.stack([log_masses_by_block(x, y, math.exp(level)) for level in grid])
    by_noise = masses.logsumexp(1).sum(1) + (prior.log_prob(grid) + math.log(0.02)) * has_noise
    included = torch.einsum("g,gsb,sk->bk", by_noise.softmax(0), masses.softmax(1), subsets_of(5))
    result = run(model)
    assert_estimates(result.log_evidence, by_noise.logsumexp(0), 0.03)
    assert_estimates(result.expectation("z"), included.flatten(), 0.02)


@pytest.mark.parametrize("blocks", [2, pytest.param(4, marks=slow), pytest.param(12, marks=slow)])
def test_selection_without_continuous_latents(blocks):
    x, y = blocks_of_predictors(blocks)
    masses = log_masses_by_block(x, y)

    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5).expand([blocks, 5]).to_event(2))
        rows = (z @ 2.0 ** torch.arange(5)).long()
        pyro.factor("y", masses[rows, torch.arange(blocks)].sum() + 5 * blocks * math.log(2))

    result, log_z = run(model), masses.logsumexp(0).sum()
    assert_estimates(result.log_evidence, log_z, 0.03)
    assert_estimates(result.expectation("z"), masses.softmax(0).T @ subsets_of(5), 0.02)
    assert blocks > 4 or abs(result.log_evidence.value - log_z) < 1e-8


def segments(y):
    """The log evidence of the days from i up to j having one level, but for a constant."""
    sums, days = torch.cat([torch.zeros(1), y.cumsum(0)]), torch.arange(len(y) + 1.0)
    counts = (days - days[:, None]).abs()
    return (sums - sums[:, None]).square() / (2 * (counts + 0.25)) - (1 + 4 * counts).log() / 2


def changes_model(y, count):
    days = torch.arange(len(y))

    def model():
        starts = pyro.sample("starts", dist.Categorical(torch.ones(len(y))).expand([count]).to_event(1))
        levels = pyro.sample("levels", dist.Normal(0.0, 2.0).expand([count + 1]).to_event(1))
        pyro.sample("y", dist.Normal(levels[(days[:, None] >= starts).sum(1)], 1.0).to_event(1), obs=y)

    return model


def test_a_change_point_with_a_far_rival():
    days = torch.arange(1500)
    y = torch.randn(1500) + 0.7 * ((days >= 400) & (days < 1100))
    table = segments(y)
    masses = (table[0] + table[:, -1])[:-1] + log_normal(y, 1).sum() - math.log(1500)
    result, mean = run(changes_model(y, 1)), masses.softmax(0) @ days.double()
    assert_estimates(result.log_evidence, masses.logsumexp(0), 0.02)
    assert_estimates(result.expectation("starts"), mean, 8)
    variance = masses.softmax(0) @ (days - mean) ** 2
    assert_estimates(result.expectation(lambda draw: (draw["starts"] - mean) ** 2), variance, variance / 10)


@slow
@pytest.mark.parametrize("count", [2, 3])
def test_several_change_points_in_any_order(count):
    days = torch.arange(200)
    y = torch.randn(200) + 1.5 * ((days >= 40) & (days < 90)) + 1.5 * (days >= 150)
    starts, table = torch.cartesian_prod(*[days.short()] * count).sort().values.long(), segments(y)
    masses = table[0, starts[:, 0]] + table[starts[:, :-1], starts[:, 1:]].sum(1) + table[starts[:, -1], -1]
    result = run(changes_model(y, count))
    assert_estimates(
        result.log_evidence, masses.logsumexp(0) + log_normal(y, 1).sum() - count * math.log(200), 0.03
    )
    assert_estimates(result.expectation("starts"), masses.softmax(0) @ starts.double().mean(1), 1.5)


@slow
def test_a_change_point_written_with_slices():
    y = torch.randn(300) + (torch.arange(300) >= 120)

    def model():
        day = int(pyro.sample("day", dist.Categorical(torch.ones(300))))
        levels = pyro.sample("levels", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        means = torch.cat([levels[0].expand(day), levels[1].expand(300 - day)])
        pyro.sample("y", dist.Normal(means, 1.0).to_event(1), obs=y)

    with pytest.warns(LoopWarning):
        result = run(model, target_ess=300)
    masses = (segments(y)[0] + segments(y)[:, -1])[:-1]
    assert_estimates(result.expectation("day"), masses.softmax(0) @ torch.arange(300.0), 0.5)


def test_an_unbounded_count_with_two_modes():
    def model():
        n = pyro.sample("n", dist.NegativeBinomial(2.0, 0.995))
        pyro.sample("y", dist.Normal((n - 500).abs(), 4.0), obs=torch.tensor(400.0))

    n = torch.arange(5000.0)
    masses = dist.NegativeBinomial(2.0, 0.995).log_prob(n) + log_normal((n - 500).abs() - 400, 16)
    result = run(model)
    assert_estimates(result.log_evidence, masses.logsumexp(0), 0.02)
    assert_estimates(result.expectation("n"), masses.softmax(0) @ n, 8)


@slow
def test_counts_that_share_a_rate_of_detection():
    seen = dist.Binomial(dist.Poisson(20.0).sample([15]), 0.5).sample([3])

    def model():
        rate = pyro.sample("rate", dist.Beta(2.0, 2.0))
        with pyro.plate("ponds", 15):
            n = pyro.sample("n", dist.Poisson(20.0))
            with pyro.plate("visits", 3):
                pyro.sample("seen", dist.Binomial(n, rate), obs=seen)

    rates, n = (torch.arange(200) + 0.5) / 200, torch.arange(80.0)[:, None, None]
    terms = dist.Binomial(n, rates[:, None, None, None], validate_args=False).log_prob(seen)
    by_pond = terms.masked_fill(seen > n, -math.inf).sum(2) + dist.Poisson(20.0).log_prob(n[..., 0])
    masses = by_pond.logsumexp(1).sum(1) + dist.Beta(2.0, 2.0).log_prob(rates) - math.log(200)
    result = run(model)
    assert_estimates(result.log_evidence, masses.logsumexp(0), 0.03)
    assert_estimates(result.expectation("rate"), masses.softmax(0) @ rates, 0.002)


def test_a_chain_without_continuous_latents_is_exact():
    moves, y = torch.tensor([[0.9, 0.1], [0.2, 0.8]]), torch.randn(25) + 0.5

    def model():
        state = 0
        for t in range(25):
            state = pyro.sample(f"x{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y{t}", dist.Normal(1.0 * state, 1.0), obs=y[t])

    forward = torch.eye(2)[0]
    for reading in y:
        forward = forward @ moves * log_normal(reading - torch.arange(2), 1).exp()
    result = run(model)
    assert abs(result.log_evidence.value - forward.sum().log()) < 1e-9
    assert_estimates(result.expectation("x24"), forward[1] / forward.sum(), 0.01)


@slow
def test_a_large_magnet_keeps_both_signs():
    def model():
        spins = 2 * pyro.sample("up", dist.Bernoulli(0.5).expand([60]).to_event(1)) - 1
        pyro.factor("field", spins.sum() ** 2 / 60 + 0.01 * spins.sum())

    totals = 2 * torch.arange(61.0) - 60
    masses = dist.Binomial(60, 0.5).log_prob(torch.arange(61.0)) + totals**2 / 60 + 0.01 * totals
    result = run(model)
    assert_estimates(result.log_evidence, masses.logsumexp(0), 0.03)
    assert_estimates(
        result.expectation(lambda draw: draw["up"].sum()), masses.softmax(0) @ torch.arange(61.0), 0.7
    )


@slow
def test_several_continuous_modes_are_not_taken_for_one():
    def model():
        n, x = pyro.sample("n", dist.Poisson(5.0)), pyro.sample("x", dist.Normal(0.3, 3.0))
        pyro.sample("y", dist.Normal(x**2 + 0.01 * n, 0.1), obs=torch.tensor(9.0))

    with pytest.warns(ReliabilityWarning):
        assert not run(model, max_evaluations=400_000).log_evidence.reliable


def coupled_coins():
    coins = pyro.sample("coins", dist.Bernoulli(0.3).expand([30]).to_event(1))
    pyro.sample(
        "y", dist.Normal(pyro.sample("x", dist.Normal(coins.sum(), 1.0)), 1.0), obs=torch.tensor(12.0)
    )


def test_sites_and_the_proposal():
    counts = torch.arange(31.0)
    log_z = (dist.Binomial(30, 0.3).log_prob(counts) + log_normal(12 - counts, 2)).logsumexp(0)
    result = run(coupled_coins, sites=["x"], target_ess=500)
    assert list(result.samples) == ["x"]
    assert_estimates(result.log_evidence, log_z, 0.04)
    assert_estimates(
        ImportanceSampler(coupled_coins, result.proposal, seed=0).run().log_evidence, log_z, 0.04
    )


def test_a_search_that_the_budget_ends_says_so():
    with pytest.warns(ReliabilityWarning, match="budget"):
        result = run(coupled_coins, max_evaluations=20_000)
    assert sum(stage.evaluations for stage in result.stages) < 22_000


def test_a_table_of_states_gives_way_to_chains_where_no_normal_fits_even_one_state():
    y = 0.5 * torch.randn(60) + 2 * (torch.arange(60) >= 20)

    def model():
        day, scale = (
            pyro.sample("day", dist.Categorical(torch.ones(60))),
            pyro.sample("scale", dist.LogNormal(-2, 1)),
        )
        noise = pyro.sample("noise", dist.Normal(0.0, scale).expand([60]).to_event(1))
        pyro.sample("y", dist.Normal(noise + 2 * (torch.arange(60) >= day), 0.5).to_event(1), obs=y)

    grid, days = torch.linspace(-8, 3, 300), torch.arange(60)
    spreads, shifts = (0.25 + grid.exp() ** 2).sqrt()[:, None, None], 2.0 * (days >= days[:, None])
    heights = dist.Normal(shifts, spreads).log_prob(y).sum(2).logsumexp(1) + dist.Normal(-2, 1).log_prob(grid)
    result = run(model, target_ess=500)
    assert_estimates(result.expectation(lambda draw: draw["scale"].log()), heights.softmax(0) @ grid, 0.05)
    assert "Tempering particles" not in [stage.name for stage in result.stages]
