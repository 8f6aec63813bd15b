"""A second search for an event's regions, which asks only whether a point is in the event.

Levels follow the part of a score that is highest early on, and so lose a part that is measured in other
units. This takes hits of a widened normal, which is then narrowed with each of them held inside the event.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pyro_is.adaptation.checks import Check
from pyro_is.adaptation.fitting.trials import Trial, cover
from pyro_is.adaptation.kernels.crank_nicolson import ACCEPTED, Scored, blended
from pyro_is.adaptation.kernels.metropolis import adapted
from pyro_is.adaptation.proposals.student_mixture import FLOOR
from pyro_is.adaptation.thresholds import MATERIAL, PARTICLES, TRIAL_SIZE, UNREACHED
from pyro_is.infer.rare.parts import STILL_FINDING
from pyro_is.infer.rare.regions import Regions, fit_regions
from pyro_is.runs.budget import Budget
from pyro_is.weights.ess import log_mean_weight

WIDEST = 10.0  # standard deviations
NARROWING_STEPS = 55  # and as many again at the normal itself
OUTLIERS = 8  # of a trial's weights, which may be chance hits of a missed region


def narrowed_hits(log_density: Callable[[Tensor], Tensor], like: Tensor) -> Scored:
    """Independent points of the event, in whichever regions the widened draws hit."""
    widths = (WIDEST ** like.new_empty(4 * TRIAL_SIZE, 1).uniform_()).sort(0).values
    points = widths * like.new_empty(len(widths), like.shape[1]).normal_()
    hits = (log_probs := log_density(points)).isfinite().nonzero()[:, 0]
    # The narrowest hits favour the likeliest regions, and the others reach those of a small solid angle.
    narrow, rest = hits.tensor_split([2 * PARTICLES // 3])
    hits = torch.cat([narrow, rest[torch.randperm(len(rest))[: len(narrow)]]])
    points, log_probs, widths = points[hits], log_probs[hits], widths[hits]
    step_sizes = torch.full_like(widths, 0.6)
    for step in range(2 * NARROWING_STEPS if len(hits) else 0):
        noise = widths ** max(0.0, 1 - step / NARROWING_STEPS) * torch.randn_like(points)
        is_inside = (found := log_density(moved := blended(points, noise, step_sizes))).isfinite()
        points[is_inside], log_probs[is_inside] = moved[is_inside], found[is_inside]
        step_sizes = adapted(step_sizes, is_inside[:, None].to(points), ACCEPTED, 0.2).clamp(max=1)
    return Scored(points, log_probs, torch.zeros_like(log_probs))


def with_missed_regions(
    trial: Trial[Regions], gradients: Callable[[Tensor], Tensor], budget: Budget
) -> tuple[Trial[Regions], Check]:
    """Add regions until a search finds no more with mass."""

    def limits(trial: Trial[Regions]) -> tuple[float, float]:
        """The log mass but for outliers, and the log weight from which a place is unreached."""
        usual = trial.log_weights[trial.log_weights.isfinite()].sort().values[-OUTLIERS:][0]
        log_mass = float(log_mean_weight(trial.log_weights.clamp(max=usual)))
        return log_mass, max(log_mass + UNREACHED, float(usual) + 1)

    def unreached(trial: Trial[Regions]) -> Tensor:
        found = narrowed_hits(trial.candidate.log_density, trial.draws)
        return (
            found.points[trial.candidate.at(found) > limits(trial)[1]] if len(found.points) else found.points
        )

    def mended(trial: Trial[Regions], points: Tensor) -> Trial[Regions] | None:
        old, (log_mass, bound) = trial.candidate, limits(trial)

        def beyond(points: Tensor) -> Tensor:
            log_probs = old.log_density(points)
            return log_probs.masked_fill(~(log_probs - old.mixture.log_prob(points) > bound), -math.inf)

        missed = Scored(points, old.log_density(points), points[:, 0])
        extra = fit_regions(beyond, missed, gradients(points), budget).candidate.trial(budget)
        if (log_odds := extra.log_evidence - log_mass) < -MATERIAL:
            return None
        share = min(max(float(torch.tensor(log_odds).sigmoid()), FLOOR), 1 - FLOOR)
        return replace(old, mixture=old.mixture.joined(extra.candidate.mixture, share)).trial(budget)

    trial = replace(trial.candidate, particles=None).trial(budget)
    if not trial.ess_fraction:
        return trial, STILL_FINDING
    searcher = "Hits of a widened proposal"
    return cover(trial, unreached, mended, budget, searcher=searcher, still_finding=STILL_FINDING)
