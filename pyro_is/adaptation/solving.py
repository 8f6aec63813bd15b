"""From a model to a result: by importance sampling where a proposal fits, and otherwise by Markov chains."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.bridge import bridge_sampling, missing_evidence
from pyro_is.adaptation.budget import ADAPTING, DRAWING, GRACE, Budget
from pyro_is.adaptation.delegation import BLOCK_WORK, delegated
from pyro_is.adaptation.drawing import Batches
from pyro_is.adaptation.kept_draws import KeptDraws, Reduced, Rows, reduced
from pyro_is.adaptation.ladder import ANNEALING, adapt, take
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.annealing import AnnealedTrial
from pyro_is.adaptation.stages.hamiltonian_chains import ChainRun
from pyro_is.adaptation.stages.nested_fit import Inseparable
from pyro_is.adaptation.trials import NOISE, Trial
from pyro_is.batching.checkpoints import checkpoint
from pyro_is.density.flat_density import FlatDensity
from pyro_is.errors import ArgumentError, WeightError, names
from pyro_is.programs.audit import Witness
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import kept_values
from pyro_is.results.chains import chain_samples, judge_chains
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.arrays import defined

LARGEST_BATCH, LARGEST_COSTLY_BATCH, BATCH_ELEMENTS = 20_000, 512, 2**22
JUDGED_ESS = 2000  # up to which the least number of draws grows with the ESS that was asked for
MOST_UNDEFINED = 0.02  # the share of NaN densities that the far tails of a proposal account for
NEGLIGIBLE = 50.0  # nats below the largest weight
ABANDONED = 0.07  # the ESS fraction of the final draws under which chains take over
CHAINS_UNTIL = 0.8  # the share of the budget; the rest is for their sites, their verdict and the evidence
BRIDGE_SHARE, FEWEST_BRIDGED = 0.1, 20_000  # of the chains' evaluations, and at least


class Request(NamedTuple):
    """What the user of an adaptive sampler asked for."""

    target_ess: float
    compile: bool | str
    anneal: bool
    sites: tuple[str, ...] | None
    executor: Any


class Solution(NamedTuple):
    """A result, with some of its draws for the audit, and whether the model ran in float64."""

    result: WeightedSamples
    witnesses: list[Witness]
    widened: bool = True


@dataclass
class _Unadapted(Trial):
    """Standard normal points, for a run whose budget ended before any stage had a proposal."""

    method: ClassVar[str] = "importance sampling"

    def _draw(self, size: int) -> tuple[Tensor, Tensor]:
        points = torch.randn(size, self.density.dim, dtype=torch.float64)
        log_densities = -(points.square() + math.log(2 * math.pi)).sum(1) / 2
        return points, self.density.raw_log_prob(points) - log_densities


def sample_density(
    density: FlatDensity, guide: Proposal, budget: Budget, request: Request
) -> Solution | None:
    """None if the model has no continuous latent, or nothing here can find its mass."""
    if not density.dim:
        return None
    known = kept_values(density.space.prototype)
    if unknown := [name for name in request.sites or () if name not in known]:
        raise ArgumentError(f"sites names {names(unknown)}, but the model has only {names(known)}.")
    search, solution = adapt(density, guide, budget, chains=not request.anneal), None
    has_chains = search.has_chains
    if request.anneal:
        take(ANNEALING, search)
    if search.best and (search.best.is_usable or not has_chains):
        solution = _weighted(search, search.best, request, ABANDONED if has_chains else 0.0)
        if solution and (solution.result.diagnostics.reliable or solution.result.provenance.problems):
            return solution
    if has_chains and budget.spent() < ADAPTING + GRACE:
        chained = _chained(search, request)
        if chained and (chained.result.diagnostics.reliable or search.doubts):
            return chained
        if search.modes > 1:  # chains stay in their modes, and annealing weighs those
            take(ANNEALING, search)
        if isinstance(search.best, AnnealedTrial):
            return _weighted(search, search.best, request)
        solution = chained if chained and (not solution or _ess(chained) > _ess(solution)) else solution
    if solution is None and search.best:
        solution = _weighted(search, search.best, request)
    if solution is None and search.is_prepared and not budget.may_adapt():
        search.doubts[density.coordinates.noncentred] = "The budget ended before any proposal was fitted."
        solution = _weighted(search, _Unadapted(density, torch.full((1,), -math.inf)), request)
    return solution


def _ess(solution: Solution) -> float:
    return solution.result.diagnostics.ess


def _drawn(trial: Trial, sites: tuple[str, ...] | None, size: int) -> Reduced:
    return reduced(trial.density, sites, *trial.draw(size))


def _weighted(search: Search, trial: Trial, request: Request, least: float = 0.0) -> Solution | None:
    """None if the proposal turns out not to be one for this model, or its ESS fraction under `least`."""
    density, is_annealed = trial.density, isinstance(trial, AnnealedTrial)
    kept, is_looped = KeptDraws(density, request.sites), density.batched.looped

    largest = LARGEST_COSTLY_BATCH if is_annealed or is_looped else LARGEST_BATCH
    largest = min(largest, max(16, BATCH_ELEMENTS // density.dim))
    fewest = 0 if is_looped else int(min(request.target_ess, JUDGED_ESS) * trial.draws_per_ess)
    with search.budget.enforced(ADAPTING):
        density.expect(max(fewest, math.ceil(request.target_ess / max(trial.ess_fraction, NOISE))))

    def draw(size: int) -> tuple[Rows, Tensor]:
        count = min(2 ** max(0, round(math.log2(size * trial.work / BLOCK_WORK))), math.ceil(size / 4))
        sizes = [(size + index) // count for index in range(count)]
        rows = Rows.joined([kept.add(batch) for batch in run(sizes)])
        return rows, rows.log_weights

    batches = Batches(draw, search.budget, request.target_ess)
    try:
        with delegated(partial(_drawn, trial, request.sites), density, request.executor) as run:
            batches.fill(
                trial.ess_fraction, largest, fewest, least, int(min(largest, BLOCK_WORK / trial.work))
            )
    except Inseparable:
        search.best = None
        return None
    if batches.ess < min(least * batches.count, request.target_ess) and search.budget.may_adapt():
        return None
    rows, problems = Rows.joined(batches.parts), [*search.problems(density), *kept.impropriety(search)]
    log_weights = defined(rows.log_weights)
    if not log_weights.isfinite().any():
        cause = "" if search.budget.may_adapt() else " The budget ended before a proposal could be fitted."
        raise WeightError(f"The model's density is zero or NaN at all {len(log_weights)} final draws.{cause}")
    if (undefined := (~(rows.log_weights < math.inf)).double().mean()) > MOST_UNDEFINED:
        problems.append(
            f"The model's density is NaN or infinite at {undefined:.0%} of the draws, which have zero "
            "weight. ImportanceSampler(model, posterior.proposal) names the site."
        )
    if is_annealed and batches.notes and not replace(trial, log_weights=log_weights).is_usable:
        problems.append("The annealed weights are too uneven to rule out a missed part of the posterior.")
    negligible = (log_weights < log_weights.max() - NEGLIGIBLE).nonzero()[:, 0]
    for value in rows.samples.values():  # the wildest draws can overflow, or their squares can
        is_tame = (value[negligible].double().abs() < 1e50).reshape(len(negligible), value[0].numel()).all(1)
        log_weights[negligible[~is_tame]] = -math.inf
    guide = None if is_annealed else trial.guide() or kept.enclosing_guide(rows)
    provenance = kept.provenance(batches.notes, problems, proposal=guide, method=trial.method)
    result = WeightedSamples(rows.samples, log_weights, provenance=provenance, log_target=rows.log_target)
    return Solution(result, kept.witnesses())


def _chained(search: Search, request: Request) -> Solution | None:
    """None if the chains found no density, or had no time to start."""
    run, budget = ChainRun(search), search.budget
    with budget.enforced(CHAINS_UNTIL - GRACE, GRACE), budget.stage("Warming up chains") as outcome:
        run.warm_up()
        outcome.append(str(run))
    if run.population is None or not run.population.chains.log_probs.isfinite().all():
        return None
    density, before = run.density, budget.evaluations
    with budget.stage("Running chains") as outcome:
        with budget.enforced(ADAPTING, CHAINS_UNTIL - ADAPTING):
            run.sample(request.target_ess, request.executor)
        outcome.append(f"{run}, {run.transitions:,} transitions, {run.divergences:,} diverged")
        problems, kept, evaluations = (
            run.problems(),
            KeptDraws(density, request.sites),
            budget.evaluations - before,
        )
        rows, points = _rows_of_chains(run.take_points(), kept, budget)
    evidence = missing_evidence(points)
    problems = [*kept.impropriety(search), *search.problems(search.noncentred), *problems]
    with budget.enforced(DRAWING), budget.stage("Bridge sampling") as outcome:
        checkpoint()
        most = int(min(max(BRIDGE_SHARE * evaluations, FEWEST_BRIDGED), budget.evaluations_left / 2))
        evidence = bridge_sampling(
            density.log_prob, points, gradient=lambda x: density.with_gradient(x)[1], max_evaluations=most
        )
    if request.sites is not None:  # the latents that are not kept must have converged too
        blocks = density.space.blocks.items()
        others = {
            name: points[..., block.span].flatten(0, 1) for name, block in blocks if name not in request.sites
        }
        problems += judge_chains(others, len(points))[1] if others else []
    notes = [f"The chains ended short of an ESS of {request.target_ess:,.0f}."] * (
        run.ess < request.target_ess
    )
    provenance = kept.provenance(
        notes, problems, proposal=kept.enclosing_guide(rows), method="Hamiltonian chains"
    )
    result = chain_samples(
        rows.samples,
        len(points),
        provenance,
        log_target=rows.log_target,
        divergences=run.divergences,
        evidence=evidence,
    )
    return Solution(result, kept.witnesses())


def _rows_of_chains(points: Tensor, kept: KeptDraws, budget: Budget) -> tuple[Rows, Tensor]:
    """As many of the points `(chains, draws, D)` as the budget allows: as rows by chain, and as given."""
    chains, parts = len(points), list[Rows]()

    def add(part: Tensor) -> None:
        parts.append(kept.batch(flat := part.transpose(0, 1).flatten(0, 1), flat.new_zeros(len(flat))))

    with budget.enforced(math.inf if budget.interrupted else DRAWING):
        for part in points.split(
            max(1, min(BATCH_ELEMENTS // points[:, 0].numel(), points.shape[1] // 2)), 1
        ):
            add(part)
    if not parts:
        add(points[:, :1])
    rows = Rows.joined(parts)
    order = torch.arange(len(rows.points)).reshape(-1, chains).T
    return rows.select(order.flatten()), points[:, : order.shape[1]]
