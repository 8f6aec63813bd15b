"""Results for a joint density: by importance sampling where a proposal fits, or else by Markov chains."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_is.adaptation.bridge import missing_evidence
from pyro_is.adaptation.budget import ADAPTING, GRACE, Budget
from pyro_is.adaptation.discrete.joint_density import JointDensity
from pyro_is.adaptation.discrete.state_proposal import jittered
from pyro_is.adaptation.discrete.state_search import PARTICLES, SEVERAL_MODES, StateSearch
from pyro_is.adaptation.drawing import Batches
from pyro_is.adaptation.kept_draws import KeptDraws, Rows
from pyro_is.adaptation.proposals.sitewise import SitewiseGuide, features_at
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.solving import (
    BATCH_ELEMENTS,
    CHAINS_UNTIL,
    JUDGED_ESS,
    LARGEST_BATCH,
    LARGEST_COSTLY_BATCH,
    MOST_UNDEFINED,
    Request,
    Solution,
)
from pyro_is.adaptation.stages.cross_entropy import fit_sitewise
from pyro_is.adaptation.trials import POOR, TRIAL_SIZE, judge
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import WeightError
from pyro_is.programs.proposal import Proposal
from pyro_is.results.chains import chain_samples, judge_chains
from pyro_is.results.estimate import Estimate
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import log_mean_weight
from pyro_is.weights.resampling import resample_indices

STARTS, STARTS_IN_A_LOOP, FEWEST_STARTS = 2000, 200, 20
CHAINS, CHAIN_LEAPS, KEPT_SWEEPS, MOST_DOUBLINGS = 128, 8, 64, 8
GUIDE_DRAWS = 500
LIGHT_K = 0.45
Draw = Callable[[int], tuple[Tensor, Tensor]]


def sample_summed(density: FlatDensity, budget: Budget, request: Request) -> Solution | None:
    """Exact draws of a model whose latents can all be summed out. None if it has no mass."""
    budget.densities.append(density)
    points = torch.zeros(2, 0, dtype=torch.float64)
    density.prepare(points)
    if not (log_evidence := density.log_prob(points)[:1]).isfinite().all():
        return None

    def draw(size: int) -> tuple[Tensor, Tensor]:
        return points[:1].expand(size, 0), log_evidence.expand(size)

    return _weighted(density, draw, 1.0, [], "exact summation", budget, request)


def sample_states(
    space: LatentSpace, guide: Proposal, budget: Budget, request: Request, *, chains: bool
) -> Solution | None:
    """None if no point with any density is found, or nothing here fits. `chains` allows Markov chains."""
    search = None
    with budget.enforced(ADAPTING, GRACE):
        budget.densities.append(density := JointDensity(space, request.compile))
        if starts := _starts(density, guide, budget):
            search = StateSearch(density, *starts, budget)
            search.run()
    if search is None:
        return None
    ess_fraction, solution = judge(search.log_weights)[0] if len(search.log_weights) else 1.0, None
    may_go_on = budget.may_adapt() and not (chains and density.batched.looped)
    is_poor = ess_fraction < POOR or search.doubt == SEVERAL_MODES
    if search.proposal and not (is_poor and may_go_on):
        solution = _from_proposal(search, ess_fraction, request)
        found = solution.result.diagnostics
        # A search cannot show how far a heavy tail reaches, so chains get their turn before it is trusted.
        is_light = search.is_exhaustive or found.pareto_k < LIGHT_K
        if (found.reliable and is_light) or solution.result.provenance.problems:
            return solution
    if not chains or density.batched.looped or budget.spent() > ADAPTING + GRACE:
        return solution
    chained = _chained(search, solution.result.log_evidence if solution else None, request)
    if chained and (chained.result.diagnostics.reliable or not solution):
        return chained
    return solution or (_from_proposal(search, ess_fraction, request) if search.proposal else None)


def _starts(density: JointDensity, guide: Proposal, budget: Budget) -> tuple[Tensor, Tensor] | None:
    """Draws that have density, with it: of the prior and any guide, or of a guide fitted to reach some."""
    density.log_prob(density.coordinates.starting_points(guide, 8))
    size = budget.trial_size(STARTS_IN_A_LOOP if density.batched.looped else STARTS)

    def alive(*sources: Proposal) -> tuple[Tensor, Tensor]:
        points = torch.cat([density.coordinates.starting_points(source, size) for source in sources])
        log_probs = density.log_prob(points := points[torch.randperm(len(points))])
        return points[log_probs.isfinite()], log_probs[log_probs.isfinite()]

    found = alive(Proposal()) if guide.source is None else alive(Proposal(), guide)
    if len(found[0]) < FEWEST_STARTS:
        found = alive(fit_sitewise(density.space, guide, budget)[0].proposal)
    return found if len(found[0]) else None


def _from_proposal(search: StateSearch, ess_fraction: float, request: Request) -> Solution:
    proposal, density = search.proposal, search.density
    assert proposal is not None
    is_exact = search.is_exhaustive and not density.free

    def draw(size: int) -> tuple[Tensor, Tensor]:
        points, log_weights = proposal.draw(size)
        if is_exact:  # the table's total is the evidence, so the weights are scaled to it
            return points, log_weights - log_mean_weight(log_weights) + proposal.table.log_masses.logsumexp(0)
        return points, log_weights if search.is_exhaustive else jittered(log_weights)

    method = "importance sampling" + " over every discrete state" * search.is_exhaustive
    problems = [search.doubt] if search.doubt else []
    return _weighted(density, draw, ess_fraction, problems, method, search.budget, request)


def _weighted(
    density: FlatDensity,
    draw: Draw,
    ess_fraction: float,
    problems: list[str],
    method: str,
    budget: Budget,
    request: Request,
) -> Solution:
    kept, is_looped, typical = KeptDraws(density, request.sites), density.batched.looped, list[Tensor]()

    def batch(size: int) -> tuple[Rows, Tensor]:
        points, log_weights = draw(size)
        if not typical and defined(log_weights).isfinite().any():
            typical.append(points[resample_indices(defined(log_weights), min(size, GUIDE_DRAWS))])
        return kept.batch(points, log_weights), log_weights

    batches = Batches(batch, budget, request.target_ess)
    largest = (
        LARGEST_COSTLY_BATCH if is_looped else min(LARGEST_BATCH, 1 + BATCH_ELEMENTS // (1 + density.dim))
    )
    batches.fill(ess_fraction, largest, 0 if is_looped else int(2 * min(request.target_ess, JUDGED_ESS)))
    rows = Rows.joined(batches.parts)
    if not typical:
        raise WeightError(f"The model's density is zero or NaN at all {batches.count} final draws.")
    if (undefined := (~(rows.log_weights < math.inf)).double().mean()) > MOST_UNDEFINED:
        problems = [*problems, f"The model's density is NaN or infinite at {undefined:.0%} of the draws."]
    problems = [*problems, *_impropriety(kept, budget)]
    provenance = kept.provenance(
        batches.notes, problems, proposal=_guide(density, typical[0], budget), method=method
    )
    result = WeightedSamples(
        rows.samples, defined(rows.log_weights), provenance=provenance, log_target=rows.log_target
    )
    return Solution(result, kept.witnesses())


def _impropriety(kept: KeptDraws, budget: Budget) -> list[str]:
    search = Search(kept.density, Proposal(), budget, 0)
    search.noncentred = kept.density
    return kept.impropriety(search)


def _guide(density: FlatDensity, points: Tensor, budget: Budget) -> SitewiseGuide:
    """A Pyro guide with the margins of these draws; the prior, if there is no time to fit it."""
    space, guide = density.space, SitewiseGuide(density.space.target)
    with budget.enforced(CHAINS_UNTIL):
        draws = features_at(space, density.site_values(points)[0])
        guide = guide.refitted(draws, points.new_zeros(len(points)), from_prior=True)
    return guide


def _chained(search: StateSearch, evidence: Estimate | None, request: Request) -> Solution | None:
    """Chains from all the mass that any search found, in runs of doubling length until one has converged."""
    density, budget, population = search.density, search.budget, search.population
    run, problems = None, list[str]()
    with budget.enforced(CHAINS_UNTIL), budget.stage("Running chains") as outcome:
        sources = [population.particles.points, *[search.strays] * bool(len(search.strays))]
        if search.proposal:
            points, log_weights = search.proposal.draw(2 * TRIAL_SIZE)
            if (log_weights := defined(log_weights)).isfinite().any():
                evidence = evidence or WeightedSamples({}, log_weights).log_evidence
                sources.append(points[resample_indices(log_weights / 2, PARTICLES)])
        population.restart(torch.cat([x[torch.randint(len(x), (CHAINS // len(sources),))] for x in sources]))
        for _ in range(KEPT_SWEEPS):
            population.sweep(tunes=True, leaps=CHAIN_LEAPS)
        for doubling in range(MOST_DOUBLINGS):
            draws, before = [], budget.spent()
            for _ in range(KEPT_SWEEPS):
                for _ in range(2**doubling):
                    population.sweep(leaps=CHAIN_LEAPS)
                draws.append(population.particles.points)
            points = torch.stack(draws, 1)
            free, states = points.flatten(0, 1).tensor_split([density.free], 1)
            parts = {
                "the discrete latents": states,
                **({"the continuous latents": free} if density.free else {}),
            }
            (mixing, problems), run = judge_chains(parts, len(points), ["the discrete latents"]), points
            outcome[:] = [f"{KEPT_SWEEPS << doubling:,} sweeps, R-hat {mixing.r_hat:.2f}"]
            if (
                not problems and mixing.ess >= min(request.target_ess, len(states) / 4)
            ) or 3 * budget.spent() - 2 * before > CHAINS_UNTIL:
                break
    if run is None:
        return None
    kept = KeptDraws(density, request.sites)
    rows = kept.batch(flat := run.flatten(0, 1), flat.new_zeros(len(flat)))
    doubts = [search.doubt] if search.doubt not in (None, SEVERAL_MODES) and search.proposal else []
    if evidence and search.doubt:
        evidence = replace(evidence, reasons=(*evidence.reasons, search.doubt))
    problems = [*doubts, *(problems if request.sites else ()), *_impropriety(kept, budget)]
    guide = _guide(density, run[:, :: KEPT_SWEEPS // 4].flatten(0, 1), budget)
    provenance = kept.provenance([], problems, proposal=guide, method="Markov chains with local moves")
    evidence = evidence or missing_evidence(run)
    result = chain_samples(rows.samples, len(run), provenance, log_target=rows.log_target, evidence=evidence)
    return Solution(result, kept.witnesses())
