"""A second search for an event's regions, which asks only whether a point is in the event.

Levels follow the part of a score that is highest early on, and so lose a part that is measured in other
units. Scouts are hits of a widened normal, which is then narrowed with each of them held inside the event.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.trials import UNREACHED
from pyro_is.infer.rare.levels import Evaluate, Particles
from pyro_is.infer.rare.regions import PILOT_SIZE, Weigh, fit_regions
from pyro_is.weights.ess import effective_sample_size, log_mean_weight

SCOUTS, TRIES = 256, 8000
WIDEST = 10.0  # standard deviations
NARROWING_STEPS, SETTLING_STEPS, ACCEPTED = 60, 50, 0.35
OUTLIERS = 8  # of a pilot's weights, which may be chance hits of a missed region
NEGLIGIBLE = 1e-3  # of the probability
LEAST_SHARE = 0.1  # of the draws, for regions that were added
MOST_ADDITIONS = 6
STILL_FINDING = (
    "The search was still finding regions of the event when it ended. Raise max_seconds, or estimate "
    "each way that the event can happen on its own."
)


def scouts(evaluate: Evaluate, like: Tensor, threshold: float) -> Particles:
    """Independent points of the event, in whichever regions the widened draws hit."""
    widths = (WIDEST ** like.new_empty(TRIES, 1).uniform_()).sort(0).values
    points = widths * like.new_empty(TRIES, like.shape[1]).normal_()
    log_probs, scores = evaluate(points)
    hits = ((scores >= threshold) & log_probs.isfinite()).nonzero()[:, 0]
    # The narrowest hits favour the likeliest regions, and the others reach those of a small solid angle.
    narrow, rest = hits[: SCOUTS // 2], hits[SCOUTS // 2 :]
    hits = torch.cat([narrow, rest[torch.randperm(len(rest))[: SCOUTS // 2]]])
    found, widths = Particles(points[hits], log_probs[hits], scores[hits]), widths[hits]
    steps = torch.full_like(widths, 0.6)
    for step in range(NARROWING_STEPS + SETTLING_STEPS if len(hits) else 0):
        noise = widths ** max(0.0, 1 - step / NARROWING_STEPS) * torch.randn_like(found.points)
        points = (1 - steps**2).sqrt() * found.points + steps * noise
        log_probs, scores = evaluate(points)
        is_inside = (scores >= threshold) & log_probs.isfinite()
        for kept, new in zip(found, (points, log_probs, scores), strict=True):
            kept[is_inside] = new[is_inside]
        steps = (steps * (0.3 * (is_inside[:, None].to(steps) - ACCEPTED)).exp()).clamp(max=1)
    return found


def with_missed_regions(
    mixture: Mixture,
    search: Callable[[], Particles],
    gradients: Callable[[Tensor], Tensor],
    weigh: Weigh,
    budget: Budget,
) -> tuple[Mixture, float, tuple[str, ...]]:
    """Add regions until a `search` finds no more with mass. Also gives the ESS fraction, and any problem."""
    for additions in range(MOST_ADDITIONS + 1):
        log_weights = weigh(mixture, PILOT_SIZE)[1]
        if not log_weights.isfinite().any():
            return mixture, 0.0, ()
        ess_fraction = float(effective_sample_size(log_weights)) / PILOT_SIZE
        if additions == MOST_ADDITIONS or not budget.may_adapt():
            break
        usual = log_weights[log_weights.isfinite()].sort().values[-OUTLIERS:][0]
        log_mass = float(log_mean_weight(log_weights.clamp(max=usual)))
        bound, found = max(log_mass + UNREACHED, float(usual) + 1), search()
        if (
            not len(found.points)
            or not (is_missed := found.log_probs - mixture.log_prob(found.points) > bound).any()
        ):
            return mixture, ess_fraction, ()
        missed, rest = Particles(*(part[is_missed] for part in found)), _beyond(weigh, mixture, bound)
        extra = fit_regions(missed, gradients(missed.points), rest, budget)[0]
        if (share := float((log_mean_weight(rest(extra, PILOT_SIZE)[1]) - log_mass).sigmoid())) < NEGLIGIBLE:
            return mixture, ess_fraction, ()
        share = min(max(share, LEAST_SHARE), 1 - LEAST_SHARE)
        weights = torch.cat([(1 - share) * mixture.weights, share * extra.weights])
        mixture = mixture.joined(extra)
        mixture.weights = weights
    return mixture, ess_fraction, (STILL_FINDING,)


def _beyond(weigh: Weigh, mixture: Mixture, bound: float) -> Weigh:
    """Weighs only the part of the event where this mixture's log weights would exceed the bound."""

    def restricted(other: Mixture, size: int) -> tuple[Tensor, Tensor]:
        points, log_weights = weigh(other, size)
        is_beyond = log_weights + other.log_prob(points) - mixture.log_prob(points) > bound
        return points, log_weights.masked_fill(~is_beyond, -math.inf)

    return restricted
