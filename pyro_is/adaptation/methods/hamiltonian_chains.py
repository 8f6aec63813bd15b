"""Hamiltonian chains in lockstep, for a smooth density that no proposal fits."""

import math
from functools import partial

from torch import Tensor

from pyro_is.adaptation.bridge import bridge_sampling, missing_evidence
from pyro_is.adaptation.checks import Topic
from pyro_is.adaptation.fitting.chain_runs import CHAINS_UNTIL, ChainRun
from pyro_is.adaptation.fitting.chain_starts import WarmUp
from pyro_is.adaptation.geometry.symmetries import Symmetries
from pyro_is.adaptation.methods import mixture
from pyro_is.adaptation.outcome import Earlier, Leads, Method, Outcome
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.thresholds import FEW_DIMENSIONS, TRIAL_SIZE
from pyro_is.density.flat_density import FlatDensity
from pyro_is.results.estimate import Estimate
from pyro_is.runs.budget import ADAPTING, GRACE, Budget

ROTATED = (
    "A rotation leaves the density unchanged, and bridge sampling cannot follow it. Fix the rotation, as "
    "triangular loadings do, or compare by loo()."
)
LITTLE_WORK = 5e8  # about half a second
FEWEST_LINEAGES = 3  # of chains that must reach the best mode on their own, where there are others


def why_not(problem: Problem, earlier: Earlier) -> str | None:
    if problem.why_no_gradient:
        return problem.why_no_gradient
    if problem.request.method != "auto":
        return None
    if problem.traits.is_looped:
        return "the model runs in a loop, where gradients cost too much"
    if any(each.trial and each.trial.is_usable and each.doubts(Topic.MODES) for each in earlier.values()):
        return "chains would not find the modes that the search has missed"
    return None


def warmed_up(problem: Problem, earlier: Earlier, budget: Budget) -> WarmUp:
    """It may take half of what is left for the chains."""
    first, leads = earlier.get(mixture.METHOD.name), [each.leads for each in earlier.values() if each.leads]
    is_searched = (
        first and problem.dim <= FEW_DIMENSIONS and first.checks and all(x.passed for x in first.checks)
    )
    warm_up = WarmUp(problem, leads, first.checks[0] if first and is_searched else None, budget)
    until = (CHAINS_UNTIL + budget.spent()) / 2
    with budget.enforced(until), budget.stage("Warming up chains") as text:
        try:
            warm_up.run(until)
        finally:
            text.append(str(warm_up))
    return warm_up


def run(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    warm_up = warmed_up(problem, earlier, budget)
    if (population := warm_up.population) is None or not population.chains.log_probs.isfinite().all():
        return Outcome(failure="no starting point had any density" if population else "the budget ended")
    chains, start = (
        ChainRun(warm_up.density, population.chains, warm_up.symmetries, warm_up.jumps),
        (budget.spent(), budget.evaluations),
    )
    with budget.stage("Running chains") as text:
        with budget.enforced(CHAINS_UNTIL - 1.5 * GRACE, 2 * GRACE):
            while not chains.sample(warm_up.mover, problem.request, budget, population.be_more_cautious):
                pass
        text.append(f"{warm_up}, {chains}")
    spent, evaluations = budget.spent() - start[0], budget.evaluations - start[1]
    is_found_often = len(warm_up.lineages.unique()) >= FEWEST_LINEAGES
    return Outcome(
        "Hamiltonian chains",
        chains=chains.finished(problem.request.target_ess),
        checks=(warm_up.check,),
        settles=(Topic.MODES,) * (warm_up.check.passed and is_found_often),
        leads=Leads(warm_up.density, chains.state.points, None, warm_up.has_modes),
        evidence=partial(_evidence, warm_up.density, warm_up.symmetries, budget, evaluations, spent),
    )


def _evidence(
    density: FlatDensity,
    symmetries: Symmetries | None,
    budget: Budget,
    evaluations: int,
    spent: float,
    points: Tensor,
) -> Estimate:
    """By bridge sampling within one copy of the modes, as far as the chains' pace allows."""
    if symmetries and symmetries.copies == math.inf:
        return missing_evidence(points, ROTATED)
    affordable = evaluations * (1 - budget.spent()) / max(spent, 1e-9) / 6
    affordable /= max(1, symmetries.evaluations / 2) if symmetries else 1
    most = int(min(max(evaluations / 10, 10 * TRIAL_SIZE), affordable, budget.evaluations_left / 2))
    group = symmetries.parting() if symmetries else None
    work = max(LITTLE_WORK, evaluations * density.fusion.cost(with_gradient=True)[1])  # as the chains took

    def log_prob(points: Tensor) -> Tensor:
        if not group:
            return density.log_prob(points)
        return group.log_total(points).masked_fill(~group.is_canonical(points), -math.inf)

    if symmetries and not all(symmetries.is_parting):  # the draws lie in a part of one copy
        points = points[:, :: max(1, 3 * points.shape[:2].numel() // max(1, most))]
        flat = symmetries.scrambled(points.flatten(0, 1))
        points = (group.canonical(flat) if group else flat).reshape(points.shape)
    return bridge_sampling(
        log_prob, points, gradient=lambda x: density.with_gradient(x)[1], max_evaluations=most, work=work
    )


METHOD = Method(
    "Hamiltonian chains",
    "chains",
    "the density is smooth, and no proposal had given a reliable result",
    why_not,
    run,
    until=ADAPTING + 2 * GRACE,
)
