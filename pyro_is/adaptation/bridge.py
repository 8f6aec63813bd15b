"""The evidence from posterior draws, by bridge sampling.

The estimator is Meng and Wong's (1996) optimal bridge, between a standard normal and the posterior as a
fitted map and a random reflection leave it (warp-III: Meng and Schilling, 2002). Its error is that of
Frühwirth-Schnatter (2004). The map is fitted to some draws and scored on others: the same would bias it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_is.adaptation.maps.gaussianising import fit_gaussianiser
from pyro_is.adaptation.maps.linear import RANK
from pyro_is.adaptation.thresholds import MOST_ELEMENTS
from pyro_is.results.estimate import Estimate
from pyro_is.weights.arrays import defined, normals
from pyro_is.weights.convergence import SHORTEST_CHAIN, relative_efficiency
from pyro_is.weights.design import Design

METHOD = "bridge sampling"
TOO_LATE = "The run ended before the evidence was estimated. Allow a larger budget."
FEWEST_DRAWS = 40
PROPOSALS_PER_DRAW = 2
# Of draws, one fitted and one scored: a gradient, and two densities for each of the draw and its proposals.
COST_OF_A_PAIR = 3 + 2 * PROPOSALS_PER_DRAW
MOST_PROPOSALS_PER_DRAW = 16  # where the overlap is poor, more draws of the normal still help
MOST_PRODUCTS = 5 * 10**9  # those draws times the entries of the map's matrix: about a second
DENSE_WORK = 2  # of a dense map, over the cube of the dimension
LEAST_OVERLAP = 25  # effective draws of each side where the other has its mass
SMALL_ERROR = 0.03
PILOTED = 2**23  # elements to evaluate, from which an eighth of the work goes first
HOPELESS = 150.0  # nats between the two sides, at which under a millionth of their draws overlap
ROUNDING = 1e-9  # the least relative error, where the map is exact


def bridge_sampling(
    log_prob: Callable[[Tensor], Tensor],
    points: Tensor,
    *,
    gradient: Callable[[Tensor], Tensor] | None = None,
    max_evaluations: int = 200_000,
    work: float = 1e10,
) -> Estimate:
    """log ∫ exp(`log_prob`), from `points` `(chains, draws, D)` of that density. It uses the random state.

    `log_prob` and its `gradient` take `(N, D)` in float64. The gradient only improves the map, by far in many
    dimensions. Together they see at most `max_evaluations` points: beyond that the chains are thinned. A
    dense map of many dimensions is tried if it costs under `work`, in units of about a nanosecond.
    """
    used = min(max_evaluations, 4 * points.shape[:2].numel())
    dim, fitted = points.shape[2], min(points.shape[:2].numel() // 2, max_evaluations // COST_OF_A_PAIR)
    may_be_dense = gradient is not None and 3 * dim <= 2 * fitted and DENSE_WORK * dim**3 <= work
    # A pilot has too few draws to show what a dense map could do.
    if gradient and used * dim > PILOTED and not may_be_dense:
        pilot, gap = _bridged(log_prob, points, gradient, used // 8, False)
        if gap > HOPELESS:
            return pilot
    return _bridged(log_prob, points, gradient, max_evaluations, may_be_dense)[0]


def _bridged(
    log_prob: Callable[[Tensor], Tensor],
    points: Tensor,
    gradient: Callable[[Tensor], Tensor] | None,
    max_evaluations: int,
    may_be_dense: bool,
) -> tuple[Estimate, float]:
    """Also the gap between the two sides' typical log ratios: about their symmetrised KL divergence."""
    most = max_evaluations // COST_OF_A_PAIR
    fitted, scored = (_thinned(half, most) for half in _halves(points))
    fitted = _thinned(fitted, max(1000, 2 * MOST_ELEMENTS // points.shape[2])).flatten(0, 1).double()
    (chains, length, dim), size = scored.shape, scored.shape[:2].numel()
    if min(size, len(fitted)) < FEWEST_DRAWS // 2:
        return _estimate(
            points, f"Bridge sampling needs at least {FEWEST_DRAWS} draws, and the budget for them."
        ), 0.0
    warp = fit_gaussianiser(fitted, gradient(fitted) if gradient else None, may_be_dense)
    step = max(1, MOST_ELEMENTS // 4 // dim)

    def log_ratios(scores: Tensor) -> Tensor:
        """The mean of the warped density at ±z, over the standard normal's."""
        moved, log_jacobian = warp.inverse(torch.cat([scores, -scores]))
        both = defined(log_prob(moved) + log_jacobian).unflatten(0, (2, -1)).logsumexp(0) - math.log(2)
        return both + (scores.square().sum(1) + dim * math.log(2 * math.pi)) / 2

    def proposed(count: int) -> Tensor:
        sizes = [min(step, count - start) for start in range(0, count, step)]
        return torch.cat([log_ratios(normals(fitted, n, dim)) for n in sizes])

    own = torch.cat([log_ratios(warp.forward(part.double())[0]) for part in scored.flatten(0, 1).split(step)])
    if not own.isfinite().all():
        return _estimate(points, "The density is zero or undefined at some of the draws."), 0.0
    design, others = Design.of_chains(chains, length), proposed(PROPOSALS_PER_DRAW * size)
    value, variances, overlap = _optimal_bridge(own, others, design)
    left = (max_evaluations - len(fitted)) // 2 - size - len(others)
    width = dim if may_be_dense else min(dim, 2 * RANK)
    more = min(left, MOST_PROPOSALS_PER_DRAW * size - len(others), MOST_PRODUCTS // (dim * width))
    may_suffice = overlap * (1 + more / len(others)) >= LEAST_OVERLAP
    if sum(variances) > SMALL_ERROR**2 and more > 0 and may_suffice:
        value, variances, overlap = _optimal_bridge(own, torch.cat([others, proposed(more)]), design)
    mcse = max(math.sqrt(sum(variances)), ROUNDING * (dim + abs(value)))
    gap = float(own.median() - others.quantile(0.75, interpolation="higher"))
    if overlap < LEAST_OVERLAP / 5:  # all that is known then is that log Z lies between the sides
        mcse = max(mcse, gap / 4)
    reason = (
        f"Bridge sampling rests on only {overlap:.3g} draws where the posterior and a normal fitted to it "
        "overlap. Try more draws or a non-centred model, or compare by loo()."
    )
    estimate = _estimate(points, None if overlap >= LEAST_OVERLAP else reason, value, mcse, overlap, design)
    return estimate, gap


def missing_evidence(like: Tensor, reason: str = TOO_LATE) -> Estimate:
    """For chains whose evidence was not estimated."""
    return _estimate(like, reason)


def _halves(points: Tensor) -> tuple[Tensor, ...]:
    """Whole chains where there are enough, since those are independent."""
    return points.tensor_split(2, 0 if len(points) >= 4 else 1)


def _thinned(points: Tensor, most: int) -> Tensor:
    points = points[: max(1, most // SHORTEST_CHAIN)]
    return points[:, :: max(1, math.ceil(points.shape[1] / max(1, most // max(1, len(points)))))]


def _optimal_bridge(own: Tensor, others: Tensor, design: Design) -> tuple[float, list[float], float]:
    """log Z, the variance that each side adds to it, and the effective draws of the side that has fewer.

    `own` and `others` are the log ratios of the densities at the posterior's and the normal's draws. The
    optimal bridge is the root of a monotone function, which bisection finds however poor the overlap.
    """
    efficiency = float(relative_efficiency(own, len(design.sizes)).clamp(max=1))
    log_odds = math.log(efficiency * len(own) / len(others))

    def log_terms(value: float) -> list[Tensor]:
        """The chance that each draw is taken for one of the other side."""
        logsigmoid = torch.nn.functional.logsigmoid
        return [logsigmoid(value - own - log_odds), logsigmoid(others + log_odds - value)]

    finite = torch.cat([own, others[others.isfinite()]])
    low, high = float(finite.min().clamp(min=own.min() - 1e6)) - 50, float(finite.max()) + 50
    for _ in range(70):
        value = (low + high) / 2
        first, second = (terms.logsumexp(0) for terms in log_terms(value))
        low, high = (value, high) if first + math.log(efficiency) < second else (low, value)
    ours, theirs = (terms.softmax(0).nan_to_num(1.0) for terms in log_terms(value))
    variances = [float(design.variance(ours - ours.mean())), float((theirs - theirs.mean()).square().sum())]
    inflation = max(1.0, variances[0] / max(float((ours - ours.mean()).square().sum()), 1e-300))
    overlap = min(float(1 / ours.square().sum()) / inflation, float(1 / theirs.square().sum()))
    return value, variances, overlap


def _estimate(
    like: Tensor,
    reason: str | None,
    value: float = math.nan,
    mcse: float = math.inf,
    ess: float = 0.0,
    design: Design | None = None,
) -> Estimate:
    fields = like.new_tensor([value, mcse, 0.0, ess, -math.inf], dtype=torch.float64)  # its terms are bounded
    df = design.degrees_of_freedom if design else math.inf
    return Estimate(
        fields[0], fields[1], fields[2], fields[3], fields[4], METHOD, (reason,) if reason else (), (), df
    )
