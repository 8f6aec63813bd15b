"""The methods for discrete latents that are not simply summed out beside continuous ones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import LASTING, Check, Topic
from pyro_is.adaptation.discrete.joint_density import JointDensity
from pyro_is.adaptation.discrete.state_moves import StateKernel
from pyro_is.adaptation.discrete.state_search import StateSearch
from pyro_is.adaptation.fitting.chain_runs import CHAINS_UNTIL, FEWEST_ITERATIONS, ChainRun
from pyro_is.adaptation.fitting.cross_entropy import fit_sitewise
from pyro_is.adaptation.kernels.tempered import Particles
from pyro_is.adaptation.methods import mixture
from pyro_is.adaptation.outcome import JOINT, Earlier, Method, Outcome
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.proposals.points import Batch, PointProposal
from pyro_is.adaptation.thresholds import PARTICLES, POOR, TRIAL_SIZE
from pyro_is.density.discrete import FEW_COMBINATIONS
from pyro_is.density.enumeration import Enumeration
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.audit import has_hidden_randomness
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import kept_values
from pyro_is.programs.supports import has_atom
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.budget import ADAPTING, GRACE, Budget
from pyro_is.weights.arrays import defined
from pyro_is.weights.resampling import resample_indices

CHAIN_COUNT, CHAIN_LEAPS = 128, 8


@dataclass(frozen=True)
class _Exact(PointProposal):
    """Points without coordinates, given which all the latents are drawn."""

    log_evidence: Tensor

    def draw(self, size: int) -> Batch:
        return Batch(
            self.log_evidence.new_zeros(size, 0), *(self.log_evidence.repeat(size) for _ in range(2))
        )


def _is_table(problem: Problem) -> bool:
    """Whether the states are summed out by running the model with each."""
    return isinstance(problem.density, FlatDensity) and isinstance(problem.density.discrete, Enumeration)


def why_not_summed(problem: Problem, earlier: Earlier) -> str | None:
    if problem.dim:
        return "the model has continuous latents"
    if isinstance(problem.density, str):
        return problem.density
    return _why_not_kept(problem) or ("the states are few enough to list" if _is_table(problem) else None)


def run_summed(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    assert isinstance(density := problem.density, FlatDensity)
    density.prepare(points := torch.zeros(2, 0, dtype=torch.float64))
    if not (log_evidence := density.log_prob(points)[:1]).isfinite().all():
        return Outcome(failure="no state has any mass")
    check = Check(Topic.SEARCH, True, "Every discrete state was summed over.")
    trial = _Exact(density, log_evidence).tried(PARTICLES)
    return Outcome("importance sampling from exact sums", trial, checks=(check,))


def _why_not_kept(problem: Problem) -> str | None:
    """A site that the first run lacks may be in others, which only the site-by-site method can tell."""
    is_known = set(problem.request.sites or ()) <= kept_values(problem.space.prototype).keys()
    return None if is_known else "sites= names a site that only some runs may have"


def why_no_states(problem: Problem) -> str | None:
    """The latents must have densities without point masses, and fix the log joint."""
    space = problem.space
    if not problem.has_discrete_latents:
        return "the model has no discrete latent"
    if isinstance(problem.density, str):
        latents = {name: site for name, site in space.prototype.items() if site.is_latent}
        if any(has_atom(site.fn) or not hasattr(site.fn, "shape") for site in latents.values()):
            return "some latent has a point mass, or no density"
        values = {name: site.value for name, site in latents.items()}
        if space.target.is_noisy or has_hidden_randomness(space.target, space.args, space.kwargs, values):
            return "the model's density is noisy"
    return _why_not_kept(problem)


def why_not(problem: Problem, earlier: Earlier) -> str | None:
    """Summing out comes first, unless that would run the model with each of many states."""
    if reason := why_no_states(problem):
        return reason
    if isinstance(density := problem.density, str) or (_is_table(problem) and not problem.dim):
        return None
    if _is_table(problem) and density.discrete.size > FEW_COMBINATIONS:
        return None
    has_failed = mixture.METHOD.name in earlier and not any(x.trial or x.chains for x in earlier.values())
    return None if has_failed else "the discrete latents are summed out"


def searched(problem: Problem, budget: Budget) -> StateSearch | str:
    """The search, or why there was none."""
    budget.densities.append(density := JointDensity(problem.space, problem.request.compile))
    if (starts := _starts(density, problem.guide, budget)) is None:
        return "no starting point had any density"
    search = StateSearch(density, *starts, budget)
    with budget.enforced(ADAPTING, GRACE):
        is_first = problem.request.method == "auto" and problem.dim and _is_table(problem)
        if is_first and search.is_hopeless() and problem.has_chains:
            return "no normal approximation fits the continuous latents, given a state"
        search.run()
    return search


def _starts(density: JointDensity, guide: Proposal, budget: Budget) -> tuple[Tensor, Tensor] | None:
    """Draws that have density, with it: of the prior and any guide, or of a guide fitted to reach some."""
    density.log_prob(density.coordinates.starting_points(guide, 8))
    size = budget.trial_size(PARTICLES if density.batched.looped else TRIAL_SIZE)

    def alive(*sources: Proposal) -> tuple[Tensor, Tensor]:
        points = torch.cat([density.coordinates.starting_points(source, size) for source in sources])
        log_probs = density.log_prob(points := points[torch.randperm(len(points))])
        return points[log_probs.isfinite()], log_probs[log_probs.isfinite()]

    found = alive(Proposal()) if guide.source is None else alive(Proposal(), guide)
    if len(found[0]) < PARTICLES / 10:
        found = alive(fit_sitewise(density.space, guide, budget).candidate.pairing.proposal)
    return found if len(found[0]) else None


@dataclass(frozen=True)
class _Searched(Outcome):
    search: StateSearch | None = None


def run(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    if isinstance(search := searched(problem, budget), str):
        return Outcome(failure=search)
    route = (
        f"importance sampling over {'every discrete state' if search.is_exhaustive else 'searched states'}"
    )
    trial = search.trial and replace(search.trial, least_ess=POOR, pareto_k=0.0)
    return _Searched(
        route, trial, checks=search.checks, search=search, failure=None if trial else "no proposal fits"
    )


class _Mover(NamedTuple):
    kernel: StateKernel

    @property
    def steps(self) -> float:
        return self.kernel.changes + self.kernel.leaps

    def __call__(self, particles: Particles) -> tuple[Particles, int]:
        return self.kernel.step(particles, 1.0)[0], 0


def why_not_chains(problem: Problem, earlier: Earlier) -> str | None:
    if (first := earlier.get(IMPORTANCE.name)) is None:
        return why_not(problem, earlier)
    if not isinstance(first, _Searched) or first.search is None:
        return first.failure
    if any(each.chains for each in earlier.values()):
        return "Hamiltonian chains have run"
    return (
        "the model runs in a loop, where chains cost too much"
        if first.search.density.batched.looped
        else None
    )


def run_chains(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    """Chains from all the mass that the search found. Its proposal gives the evidence."""
    first = earlier.get(IMPORTANCE.name)
    search = first.search if isinstance(first, _Searched) and first.search else searched(problem, budget)
    if isinstance(search, str):
        return Outcome(failure=search)
    sources, evidence = [search.particles.points, *[search.strays] * bool(len(search.strays))], None
    doubts = tuple(check.finding for check in search.checks if not check.passed)
    with budget.stage("Warming up chains"):
        if search.trial:
            points, _, log_weights = search.trial.candidate.draw(2 * TRIAL_SIZE)
            if (log_weights := defined(log_weights)).isfinite().any():
                found = WeightedSamples({}, log_weights).log_evidence
                evidence = replace(found, reasons=(*found.reasons, *doubts))
                sources.append(points[resample_indices(log_weights / 2, PARTICLES)])
        kernel, acceptance = replace(search.kernel, leaps=CHAIN_LEAPS), None
        particles = kernel.at(
            torch.cat([x[torch.randint(len(x), (CHAIN_COUNT // len(sources),))] for x in sources])
        )
        with budget.enforced(CHAINS_UNTIL - 2 * GRACE):
            for _ in range(FEWEST_ITERATIONS):
                kernel = kernel.tuned(particles, 1.0, acceptance)
                particles, acceptance = kernel.step(particles, 1.0)
    chains = ChainRun(search.density, particles)
    with budget.enforced(CHAINS_UNTIL, GRACE / 2), budget.stage("Running chains") as text:
        chains.sample(
            _Mover(kernel.tuned(particles, 1.0, None)), problem.request._replace(executor=None), budget
        )
        text.append(f"{chains.transitions:,} sweeps")
    own = Check(Topic.SEARCH, True, f"{len(particles.points)} chains started from tempered particles.")
    kept = (
        x
        for x in search.checks
        if x.topic is not Topic.CONDITIONAL_MODES and (search.trial or x.topic in LASTING)
    )
    return Outcome(
        "Markov chains with local moves",
        chains=chains.finished(problem.request.target_ess)._replace(divergences=None),
        checks=(*kept, *[own] * search.is_tempered),
        settles=(Topic.CONDITIONAL_MODES,),
        evidence=None if evidence is None else lambda _: evidence,
    )


SUMMATION = Method(
    "Exact summation", "importance", "all latents can be summed out", why_not_summed, run_summed
)
_WHY = "the discrete latents have too many states to sum at each point"
IMPORTANCE = Method("Proposal for discrete states", "importance", _WHY, why_not, run, JOINT)
CHAINS = Method(
    "Chains on discrete states", "chains", _WHY, why_not_chains, run_chains, JOINT, ADAPTING + GRACE
)
