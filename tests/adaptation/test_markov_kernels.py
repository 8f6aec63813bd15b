"""Each kernel leaves a known density as it is: after many steps, exact draws have moved and are exact."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_is import Target
from pyro_is.adaptation.discrete.joint_density import JointDensity
from pyro_is.adaptation.discrete.state_moves import StateKernel
from pyro_is.adaptation.discrete.trace_moves import TraceKernel
from pyro_is.adaptation.fitting.smc import Levels, Tempered, smc
from pyro_is.adaptation.fitting.warm_up import Population
from pyro_is.adaptation.kernels.crank_nicolson import CrankNicolson, Scored
from pyro_is.adaptation.kernels.hamiltonian import Chains, Hamiltonian
from pyro_is.adaptation.kernels.jumps import Hops, Jumps
from pyro_is.adaptation.kernels.metropolis import adapted
from pyro_is.adaptation.kernels.rescalings import Rescalings
from pyro_is.adaptation.kernels.tempered import DifferentialEvolution, Students, TemperedHamiltonian
from pyro_is.adaptation.maps.linear import Linear
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.batching.fusion import native
from pyro_is.batching.fusion.compiling import compiler
from pyro_is.batching.fusion.sharing import Sharing
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.proposal import Proposal
from pyro_is.runs.budget import Budget
from tests.adaptation.densities import LogGamma, Normal

pytestmark = pytest.mark.usefixtures("float64")
SIZE = 4000


def assert_still_exact(before, after, cdf):
    assert stats.kstest(after, cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(before, after).statistic) < 0.6


@pytest.mark.parametrize("stretch", [[], [2.0], [0.5, 1.5, 3.0]])
def test_hamiltonian_trajectories_under_any_metric(stretch):
    density, axes = LogGamma(3), torch.linalg.qr(torch.randn(3, 3)).Q[:, : len(stretch)]
    metric = Linear(torch.zeros(3), torch.tensor([0.5, 1.0, 0.7]), axes, torch.tensor(stretch))
    kernel, start = Hamiltonian(density.with_gradient, metric), density.sample(SIZE)
    chains = Chains(start, *density.with_gradient(start))
    for _ in range(20):
        chains, acceptance, *_ = kernel(chains, 0.6, 3)
    assert acceptance.mean() < 0.98  # so the Metropolis step matters
    for column in range(3):
        assert_still_exact(start[:, column], chains.points[:, column], density.cdf)


@pytest.mark.skipif(not compiler(), reason="there is no C compiler")
@pytest.mark.parametrize("compile", ["auto", True])
@pytest.mark.parametrize("rank", [0, 3, 11])
def test_steps_within_a_kernel_are_those_in_torch_on_any_number_of_threads(compile, rank, monkeypatch):
    def model():
        scale = pyro.sample("scale", dist.HalfCauchy(1.0))
        logits = pyro.sample("logits", dist.StudentT(4.0, torch.zeros(10), scale).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=torch.arange(10.0) % 2)

    density, points = FlatDensity.of(LatentSpace(Target(model), (), {}), compile), torch.randn(19, 11)
    density.expect_gradients(points, 10**5)
    metric = Linear(
        points[0], points[1].sigmoid(), torch.linalg.qr(points.T).Q[:, :rank], 0.5 + torch.rand(rank)
    )
    start, before = Chains(points, *density.with_gradient(points)), torch.get_num_threads()

    def moved(compiled, threads=1):
        torch.manual_seed(0)
        torch.set_num_threads(threads)
        try:
            transition = Hamiltonian(density.with_gradient, metric, compiled)(start, 0.3, 9)
        finally:
            torch.set_num_threads(before)
        return *transition.chains, transition.acceptance

    assert density.fusion.has_leapfrog
    expected, whole = moved(None), moved(density.leapfrog)
    assert 0.2 < expected[-1].mean() < 1
    torch.testing.assert_close(whole, expected)
    monkeypatch.setattr(native, "THREAD_WORK", 1)
    monkeypatch.setattr(Sharing, "run", lambda self, function, threads, pool, blocks: function(threads, pool))
    assert all(map(torch.equal, moved(density.leapfrog, 2), whole))
    monkeypatch.setattr(native, "WORK_BETWEEN_CHECKPOINTS", 1)
    torch.testing.assert_close(moved(density.leapfrog), expected)


def test_jumps_in_some_coordinates():
    density, start = LogGamma(2), LogGamma(2).sample(SIZE)
    jumps = Jumps(Mixture.evenly(torch.tensor([[-1.0], [1.5]]), torch.ones(2, 1, 1)), torch.tensor([1]))
    chains = Chains(start, *density.with_gradient(start))
    for _ in range(10):
        chains = jumps(chains, density.with_gradient)
    assert chains.points[:, 0].equal(start[:, 0])
    assert_still_exact(start[:, 1], chains.points[:, 1], density.cdf)


def test_hops_between_the_places_of_chains():
    density, start = LogGamma(2), LogGamma(2).sample(SIZE)
    places = torch.tensor([[0.3, 0.0], [0.3, 0.0], [1.3, 0.0], [1.3, 0.0]])
    assert Hops.between(places + torch.randn(50, 4, 2), 4) is None
    apart = places + torch.randn(50, 4, 2) * torch.tensor([0.08, 0.08, 0.06, 0.06])[:, None]
    assert Hops.between(apart, 3) is None
    hops = Hops.between(apart, 4)
    chains = Chains(start, *density.with_gradient(start))
    for _ in range(11):
        chains = hops(chains, density.with_gradient)
    assert (chains.points[:, 0] != start[:, 0]).double().mean() > 0.2
    assert stats.kstest(chains.points[:, 0], lambda x: density.cdf(torch.tensor(x))).pvalue > 1e-3


def test_rescalings_find_a_power_tail_and_keep_it():
    density = Students(torch.zeros(2), torch.ones(2))
    assert Rescalings.of(LogGamma(2), LogGamma(2).sample(100)) is None
    kernel = Rescalings.of(density, start := density.sample(SIZE))
    chains = Chains(start, *density.with_gradient(start))
    for _ in range(30):
        chains = kernel(chains, density.with_gradient)
    assert_still_exact(start[:, 0].abs(), chains.points[:, 0].abs(), lambda x: 2 * stats.t(3).cdf(x) - 1)


@pytest.mark.parametrize("name", ["evolution", "hamiltonian"])
def test_tempered_kernels_between_two_normals(name):
    """Halfway from N(0, 1) to N(3, 1/3) is N(9/4, 1/2)."""
    target, reference = Normal(3.0, 3**-0.5), Normal(0.0, 1.0)
    kernel = (
        DifferentialEvolution(target, reference, torch.ones(1))
        if name == "evolution"
        else TemperedHamiltonian(target, reference, Linear.diagonal(torch.zeros(1), torch.ones(1)), 0.9)
    )
    particles = kernel.at(start := Normal(2.25, 0.5**0.5).sample(SIZE))
    for _ in range(40):
        particles = kernel.step(particles, 0.5)[0]
    assert_still_exact(start[:, 0], particles.points[:, 0], stats.norm(2.25, 0.5**0.5).cdf)


def _normal_scores(points):
    return Scored(points, -points.square().sum(1) / 2, points[:, 0])


def test_crank_nicolson_within_a_level():
    tail = stats.truncnorm(1.5, math.inf)
    start = torch.stack([torch.tensor(tail.rvs(SIZE, random_state=0)), torch.randn(SIZE)], 1)
    particles = _normal_scores(start)
    for _ in range(10):
        particles = CrankNicolson(_normal_scores).step(particles, 1.5)[0]
    assert_still_exact(start[:, 0], particles.points[:, 0], tail.cdf)
    assert_still_exact(start[:, 1], particles.points[:, 1], stats.norm.cdf)


def count_and_level():
    pyro.sample("x", dist.Gamma(2.0 + pyro.sample("n", dist.Poisson(3.0)), 1.0))


def test_moves_of_a_state_and_its_continuous_latents():
    density = JointDensity(LatentSpace(Target(count_and_level), (), {}), False)
    start = density.coordinates.starting_points(Proposal(), SIZE)
    kernel = StateKernel.about(density, start)
    kernel = kernel.tuned(particles := kernel.at(start), 1.0, None)
    for _ in range(15):
        particles = kernel.step(particles, 1.0)[0]
    sites = density.site_values(particles.points)[0]
    assert abs(sites["n"].mean() - 3) < 4 * math.sqrt(3 / SIZE)
    levels = stats.gamma.cdf(sites["x"], 2 + sites["n"])
    assert_still_exact(start[:, 0], torch.tensor(levels), stats.uniform.cdf)
    assert (particles.points[:, 1] != start[:, 1]).double().mean() > 0.5


def test_moves_of_whole_runs_reach_and_keep_the_posterior():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(2.0))

    kernel = TraceKernel(LatentSpace(Target(model), (), {}), Budget(math.inf))
    runs = kernel.first(1000)
    for _ in range(60):
        runs = kernel.step(runs, 1.0)[0]
    draws = next(value for key, value in runs.columns.values.items() if key == ("x", (), False))
    assert stats.kstest(draws, stats.norm(1, 0.5**0.5).cdf).pvalue > 1e-3


def test_smc_gives_the_ratio_of_masses_along_either_path():
    density, budget = LogGamma(2), Budget(math.inf)
    kernel = DifferentialEvolution(
        density, reference := Students(torch.zeros(2), torch.full((2,), 20.0)), torch.ones(2)
    )
    run = smc(kernel.at(reference.sample(20_000)), Tempered(0.8), kernel, budget, size=20_000, steps=50)
    assert run.has_ended and len(run.schedule) > 3 and abs(run.log_ratio - density.log_evidence) < 0.15
    start = _normal_scores(torch.randn(20_000, 2))
    run = smc(start, Levels(5.0), CrankNicolson(_normal_scores), budget, size=20_000, steps=50)
    assert run.has_ended and abs(run.log_ratio - stats.norm.logsf(5)) < 0.3


def test_the_step_size_settles_where_the_acceptance_is_as_aimed():
    step_size = 0.01
    for _ in range(100):
        step_size = adapted(step_size, math.exp(-step_size), 0.8, 0.5)
    assert step_size == pytest.approx(-math.log(0.8))


def test_a_hard_constraint_does_not_shrink_the_step_size():
    def evaluate(points):
        inside = points[:, :2].sum(1) < -1
        return torch.where(inside, -points.square().sum(1) / 2, -torch.inf), -points * inside[:, None]

    population = Population(evaluate, -1 - torch.rand(32, 20, dtype=torch.float64))
    for _ in range(4):
        population.refit(population.tune(30).states, by_chain=False)
    assert population.step_size > 0.1
