"""The one way from an outcome to a result. It makes the same checks, whatever the method."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.bridge import missing_evidence
from pyro_is.adaptation.checks import Check, Topic, audited, doubts_of
from pyro_is.adaptation.drawing import Batches
from pyro_is.adaptation.fitting.chain_runs import ChainDraws
from pyro_is.adaptation.kept_draws import KeptPoints, KeptRuns, Rows
from pyro_is.adaptation.outcome import Outcome
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.proposals.points import Batch, PointProposal
from pyro_is.adaptation.propriety import check_propriety, flat_sites
from pyro_is.adaptation.thresholds import DOUBTFUL, MOST_ELEMENTS, NOISE, PARTICLES, POOR, TRIAL_SIZE, USABLE
from pyro_is.errors import WeightError
from pyro_is.programs.audit import Redo, audit
from pyro_is.results.chains import chain_samples
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.budget import ADAPTING, DRAWING, Budget
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import tempered
from pyro_is.weights.resampling import resample_indices

Kept = KeptPoints | KeptRuns


class Miscompiled(Exception):
    """A kernel or a graph disagrees with the model's tape, and there is time to do without them."""


class Solution(NamedTuple):
    """A result, and whether no other method could do better."""

    result: WeightedSamples
    is_final: bool

    @property
    def rank(self) -> tuple[bool, float]:
        return self.result.diagnostics.reliable, self.result.diagnostics.ess


class _Draws(NamedTuple):
    """The final draws. `build` makes them a result, from the fields of its provenance."""

    kept: Kept
    checks: list[Check]
    notes: list[str]
    build: Callable[..., WeightedSamples]
    soundness: str  # what the result's own diagnostics have checked


def finish(outcome: Outcome, problem: Problem, budget: Budget, may_give_up: bool) -> Solution | None:
    """None if it `may_give_up`, and the final draws turn out far poorer than the trial's."""
    if outcome.chains:
        draws = _of_chains(outcome, outcome.chains, problem, budget)
    elif (weighted := _weighted(outcome, problem, budget, POOR * may_give_up)) is None:
        return None
    else:
        draws = weighted
    with budget.stage("Checking"):
        checks = [*_of_the_model(draws.kept, problem, budget), *outcome.checks, *draws.checks]
        problems = doubts_of(checks)
        result = draws.build(notes=draws.notes, problems=problems, method=outcome.route)
        doubted = {check.topic for check in checks if not check.passed}
        passed = [check.finding for check in checks if check.passed and check.topic not in doubted]
        passed += [draws.soundness] * (len(result.diagnostics.reasons) == len(problems))
        result.provenance = replace(result.provenance, checks=tuple(passed))
    is_faulty = any(check.topic is Topic.MODEL and not check.passed for check in checks)
    return Solution(result, result.diagnostics.reliable or is_faulty)


def impropriety(outcome: Outcome, problem: Problem, budget: Budget) -> Check | None:
    """The doubt of a posterior that has no integral. No method could mend it, so none need be tried."""
    if (
        outcome.trial
        and isinstance(proposal := outcome.trial.candidate, PointProposal)
        and flat_sites(problem)
    ):
        with budget.enforced(DRAWING):
            points, _, log_weights = proposal.draw(budget.trial_size(PARTICLES))
            if (log_weights := defined(log_weights)).isfinite().any():
                typical = points[resample_indices(tempered(log_weights, USABLE), PARTICLES)]
                check = check_propriety(proposal.density, typical, problem, budget)
                return None if check is None or check.passed else check
    return None


def _of_the_model(kept: Kept, problem: Problem, budget: Budget) -> list[Check]:
    """Several hundred draws against the tape, a few against Pyro, and the tails under flat priors."""
    checks, space, has_time = list[Check](), problem.space, budget.may_adapt()
    if isinstance(kept, KeptPoints):
        with budget.enforced(math.inf):  # these cost little, and a result without them is of no use
            checks = [
                Check(Topic.MODEL, False, "Ctrl-C came before the draws were checked against the model.")
            ]
            found = [
                kept.check_against_tape(),
                check_propriety(kept.density, kept.typical(), problem, budget),
            ]
            checks = [check for check in found if check]
            if found[0] and not found[0].passed and has_time and problem.request.may_use_graph:
                raise Miscompiled
    try:
        witnesses = kept.witnesses()[: 1 if budget.spent() > 1 else None]
        widened = isinstance(kept, KeptPoints)
        problems = audit(
            space.target, space.args, space.kwargs, witnesses, looped=kept.is_looped, widened=widened
        )
    except Redo as redo:
        if budget.may_adapt():
            raise
        problems = [f"{redo.problem} A larger budget would allow a second run that agrees."]
    return checks + audited(problems)


def _weighted(outcome: Outcome, problem: Problem, budget: Budget, least: float) -> _Draws | None:
    assert outcome.trial is not None
    request, proposal, expected = problem.request, outcome.trial.candidate, outcome.trial.ess_fraction
    kept: Kept
    if isinstance(proposal, PointProposal):
        kept = KeptPoints(proposal.density, request.sites, proposal)
        fewest = 0 if kept.is_looped else _fewest_draws(proposal, request.target_ess, budget)
        with budget.enforced(ADAPTING):
            proposal.density.expect(max(fewest, math.ceil(request.target_ess / max(expected, NOISE))))
    else:
        kept, fewest = KeptRuns(proposal, request), 0
    with kept.drawing(request.executor, budget) as draw:
        batches = Batches[Any](draw, budget, request.target_ess)
        batches.fill(expected, kept.largest_batch, fewest, least)
    if batches.ess < min(least * batches.count, request.target_ess) and budget.may_adapt():
        return None
    checks = list[Check]()
    if isinstance(kept, KeptPoints):
        checks += _of_the_weights(batches.log_weights, budget)
    if isinstance(proposal, PointProposal) and batches.notes:
        checks += proposal.checks_if_short(batches.log_weights)
    soundness = "The ESS and the tail of the weights (Pareto k) allow error bars."
    return _Draws(kept, checks, batches.notes, partial(kept.result, batches.parts, budget), soundness)


def _fewest_draws(proposal: PointProposal, target_ess: float, budget: Budget) -> int:
    """To judge their tail by. For a low ESS there are more, as far as they cost little beside the fit."""
    cheap = min(budget.evaluations / 3 / proposal.evaluations, MOST_ELEMENTS / (1 + proposal.density.dim))
    return int(min(max(target_ess * proposal.draws_per_ess, cheap), TRIAL_SIZE * proposal.draws_per_ess))


def _of_the_weights(log_weights: Tensor, budget: Budget) -> list[Check]:
    if not log_weights.isfinite().any():
        cause = "" if budget.may_adapt() else " The budget ended before a proposal could be fitted."
        raise WeightError(f"The model's density is zero or NaN at all {len(log_weights)} final draws.{cause}")
    if (undefined := (~(log_weights < math.inf)).double().mean()) <= DOUBTFUL:
        return []
    finding = (
        f"The model's density is NaN or infinite at {undefined:.0%} of the draws, which have zero weight. "
        "ImportanceSampler(model, posterior.proposal) names the site."
    )
    return [Check(Topic.MODEL, False, finding)]


def _of_chains(outcome: Outcome, draws: ChainDraws, problem: Problem, budget: Budget) -> _Draws:
    kept, density = KeptPoints(draws.density, problem.request.sites), draws.density
    with budget.stage("Computing the sites"):
        rows, places = _rows_of_chains(draws, kept, budget)
    evidence, judged = missing_evidence(draws.points), None
    if outcome.evidence:
        with budget.enforced(1.0), budget.stage("Estimating the evidence"):
            evidence = outcome.evidence(draws.points)
    if problem.request.sites is not None or draws.symmetries:
        # All the latents must have converged, and in what does not depend on their labels.
        points = draws.points[:, places].flatten(0, 1)
        judged = {name: points[:, block.span] for name, block in density.space.blocks.items()}
        judged |= (
            {"the discrete latents": points[:, density.space.dim :].long()}
            if density.dim > problem.dim
            else {}
        )

    def build(**fields: Any) -> WeightedSamples:
        provenance = kept.provenance(rows, budget, **fields)
        return chain_samples(
            rows.samples,
            len(draws.points),
            provenance,
            log_target=rows.log_target,
            divergences=draws.divergences,
            evidence=evidence,
            judged=judged,
        )

    soundness = "The chains agree with each other (R-hat), do not drift, and have the ESS for error bars."
    return _Draws(kept, list(draws.checks), list(draws.notes), build, soundness)


def _rows_of_chains(draws: ChainDraws, kept: KeptPoints, budget: Budget) -> tuple[Rows, Tensor]:
    """The draws' sites, chain after chain, and their places in each chain.

    Where time is short they are made from coarse to fine, so that the budget can only thin the chains.
    """
    (chains, length, dim), parts = draws.points.shape, list[Rows]()
    places = torch.arange(length)
    order = (-((places + 1) & -(places + 1))).argsort(stable=True)
    cuts = [] if budget.may_adapt() else [math.ceil(length / 16), math.ceil(length / 4)]
    pieces = [
        x for part in order.tensor_split(cuts) for x in part.split(max(1, MOST_ELEMENTS // (chains * dim)))
    ]

    def add(piece: Tensor) -> None:
        points, log_probs = (
            x[:, piece].transpose(0, 1).flatten(0, 1) for x in (draws.points, draws.log_probs)
        )
        if draws.symmetries:
            points, log_probs = draws.symmetries.spread(points, log_probs)
        parts.append(kept.batch(Batch(points, log_probs, torch.zeros_like(log_probs))))

    add(pieces[0])
    with budget.enforced(math.inf if budget.interrupted else (1 + DRAWING) / 2):
        for piece in filter(len, pieces[1:]):
            add(piece)
    rows = Rows.joined(parts)
    places, ranks = order[: len(rows.log_target) // chains].sort()
    return rows.select((ranks * chains + torch.arange(chains)[:, None]).flatten()), places
