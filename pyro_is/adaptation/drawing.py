"""From a model to a result: adapt, then make the final draws."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.ladder import Adapted, adapt
from pyro_is.adaptation.proposals.fitted_guide import FittedGuide
from pyro_is.adaptation.stages.cross_entropy import fit_sitewise
from pyro_is.adaptation.stages.population_monte_carlo import judge
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import WeightError
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.site_facts import SiteFacts
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.reporting import weighted_samples
from pyro_is.weighing.weigher import Draws, Weigher
from pyro_is.weights.arrays import defined

MOST_DRAWS_PER_ESS = 200
Part = TypeVar("Part")


class Request(NamedTuple):
    """What the user of an adaptive sampler asked for."""

    target_ess: float
    compile: bool | str
    anneal: bool


class Solution(NamedTuple):
    """A result, with its draws as `points` of the `density` that they were made on."""

    result: WeightedSamples
    density: FlatDensity
    points: Tensor


def sample_density(
    density: FlatDensity, guide: Proposal, budget: Budget, request: Request
) -> Solution | None:
    """None if the model has no continuous latent, or no starting point has any density."""
    adapted = adapt(density, guide, budget, anneal=request.anneal or None) if density.dim else None
    return _adapted(adapted, budget, request) if adapted else None


def _draw_enough(
    request: Request,
    draw: Callable[[int], tuple[Part, Tensor]],
    expected: float,
    largest: int,
    budget: Budget,
    fewest: int = 100,
    hopeless: bool = False,
    rerun: bool = False,
) -> tuple[list[Part], Tensor, list[str]]:
    """Draw in batches. Only the ESS and the budget decide when to stop, never Pareto k.

    With `rerun`, as much of the budget again is kept for reading the draws' sites.
    """
    parts, batches, ess, count, cost, ess_fraction = [], [], 0.0, 0, 1.0, expected
    most, ahead = 2 * largest if hopeless else MOST_DRAWS_PER_ESS * request.target_ess, 0.0
    start = budget.spent()
    with budget.stage("Drawing") as outcome:
        while not count or (
            (ess < request.target_ess or count < fewest) and budget.spent() + ahead < 1 and count < most
        ):
            wanted = 1.1 * (request.target_ess - ess) / max(ess_fraction, expected / 2, 0.01)
            size = math.ceil(
                max(100, min(max(wanted, fewest - count), largest, budget.evaluations_left / cost))
            )
            before, spent = budget.evaluations, budget.spent()
            part, log_weights = draw(size)
            parts.append(part)
            ahead = budget.spent() - spent + rerun * (budget.spent() - start)
            batches.append(log_weights)
            count, cost = count + size, max(1.0, (budget.evaluations - before) / size)
            ess_fraction = judge(defined(torch.cat(batches)))[0]
            ess = ess_fraction * count
        outcome.append(f"{count:,} draws, ESS {ess:,.0f}")
    short = [
        f"The draws ended at an ESS of {ess:,.0f}; the budget would not reach {request.target_ess:,.0f}."
    ]
    return parts, torch.cat(batches), short if ess < request.target_ess else []


def _adapted(adapted: Adapted, budget: Budget, request: Request) -> Solution:
    density = adapted.pilot.density
    if not adapted.annealer:
        density.expect(math.ceil(1.1 * request.target_ess / max(adapted.ess_fraction, 0.01)))
    largest = 512 if adapted.annealer or density.batched.looped else 20_000
    # The ESS can be reached by too few draws to judge the tail well.
    fewest = 0 if density.batched.looped else min(request.target_ess, 2000) * (2 if adapted.annealer else 4)
    parts, log_weights, notes = _draw_enough(
        request,
        adapted.draw,
        adapted.ess_fraction,
        largest,
        budget,
        int(fewest),
        hopeless=bool(adapted.annealer) and adapted.ess_fraction < 0.04,
        rerun=density.batched.looped and not adapted.annealer,
    )
    problems = list(adapted.problems)
    ess_fraction, pareto_k = judge(defined(log_weights))
    if notes and adapted.annealer and (ess_fraction < 0.1 or pareto_k > 0.5):
        problems.append("The annealed weights are too uneven to rule out a missed part of the posterior.")
    undefined = ~(log_weights < math.inf)
    if not log_weights.isfinite().any():
        raise WeightError(f"The model's density is zero or NaN at all {len(log_weights)} final draws.")
    if undefined.double().mean() > 0.02:  # more than the far tails of the proposal account for
        problems.append(
            f"The model's density is NaN or infinite at {undefined.double().mean():.0%} of the draws, "
            "which have zero weight. ImportanceSampler(model, posterior.proposal) names the site."
        )
    notes += filter(None, [density.notice])
    facts = SiteFacts()
    for site in density.space.prototype.values():
        facts.learn(site)
    provenance = Provenance.of(
        facts,
        path=density.batched.path,
        problems=tuple(problems),
        notes=tuple(notes),
        stages=tuple(budget.stages),
        advice="Try a larger budget, a reparameterised model, or NUTS.",
        proposal=None if adapted.annealer else FittedGuide(density, adapted.pilot.mixture),
    )
    points = torch.cat(parts)
    (samples, log_target), log_weights = density.site_values(points), defined(log_weights)
    negligible = log_weights < log_weights.max() - 50
    for value in samples.values():  # the wildest draws can overflow, or their squares can
        overflowed = ~(value.double().abs() < 1e50).reshape(len(value), -1).all(1)
        log_weights = log_weights.masked_fill(negligible & overflowed, -math.inf)
    result = WeightedSamples(samples, log_weights, provenance=provenance, log_target=log_target)
    return Solution(result, density, points)


def sample_sitewise(space: LatentSpace, guide: Proposal, budget: Budget, request: Request) -> WeightedSamples:
    """For a model that is no smooth density on one vector, or has no starting point with any density."""
    pairing, ess_fraction, looped = fit_sitewise(space, guide, budget)
    weigher = Weigher(pairing, compile=request.compile)

    def draw(size: int) -> tuple[Draws, Tensor]:
        budget.other_evaluations += size
        draws = weigher.draw(size)
        return draws, draws.log_weights

    parts, _, notes = _draw_enough(request, draw, ess_fraction, 2000 if looped else 20_000, budget)
    return weighted_samples(
        weigher.take_report(),
        Draws.join(parts),
        notes=notes,
        stages=tuple(budget.stages),
        advice="The proposal was fitted site by site, without correlations. Try a guide of your own.",
        proposal=pairing.proposal.source,
    )
