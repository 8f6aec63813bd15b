"""Searching for a density's modes until little mass can be left unseen.

A mode that h of the starts reached would have been missed with probability about exp(−h). Dividing what was
found by the chance of finding it (Horvitz and Thompson, 1952) gives the unseen share of the mass, near
Σ share · exp(−h). While that is material the search goes on, with ever more candidates for its starts.
"""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.conditional_laplace import far_apart
from pyro_is.adaptation.geometry.curvature import STEP_LENGTHS
from pyro_is.adaptation.moves.tempering import PARTICLES, STEPS, temper
from pyro_is.adaptation.proposals.modes import (
    MATERIAL,
    MOST_MODES,
    Modes,
    climb,
    join,
    rises_to,
    without_false_modes,
)
from pyro_is.adaptation.search import Search
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal

UNSEEN = 2e-3  # the share of the mass, or of a variance, that the search may leave
DOUBTFUL = 0.02  # the same share, from which a search that had to end makes the result unreliable
FEWEST_STARTS, MOST_STARTS = 8, 48  # of the first round
CANDIDATES_PER_START, GROWTH = 20, 4
RELATED_HITS = 2
MOST_COMPARED, NEIGHBOURS = 800, 6  # candidates, and those about each that a peak must top
MOST_ROUNDS = 40
ROUNDS_TO_REST = 2  # after which a search ends in which no start has come to rest, as on a long bent ridge
MOST_ELEMENTS = 2**22  # of a round's candidates, and of the gradients for its Hessians
MOST_REMEMBERED = 3 * MOST_MODES
SEARCH_WORK = 1.2e8  # for gradients and their Hessians, beyond which chains search more cheaply
PERSISTENCE = 8  # by which that grows while ending the search would make the result unreliable


def incomplete(unseen: float) -> str:
    share = f"about {unseen:.0%}" if unseen < 0.3 else "much"
    return (
        f"The search for modes ended while {share} of the mass may still be unseen. Allow a larger "
        "budget, pass a guide that draws near the modes, or remove symmetries from the model."
    )


def unseen_share(modes: Modes) -> float:
    """Of the mass or of a variance. Where many modes were reached once, a basin says less of its mass."""
    if not (is_settled := modes.hits > 0).any():
        return 0.0
    shares, hits = modes.log_importances[is_settled].exp(), modes.hits[is_settled]
    ruggedness = 1 + float((hits <= 1).sum()) / (len(hits) + 3)
    dropped = shares.sort(descending=True).values[MOST_MODES:].sum()
    return min(1.0, float(shares @ (-hits / ruggedness).exp() + dropped))


def find_modes(search: Search, density: FlatDensity) -> tuple[Modes | None, float]:
    """The modes (None if no candidate has any density), and the share of the mass that may be unseen."""
    budget, found, unseen, before = search.budget, None, 1.0, search.budget.evaluations
    count = max(FEWEST_STARTS, int(min(MOST_STARTS, 400 // density.dim) * budget.thrift**2))
    count = int(min(count, max(2, budget.evaluations_left / (density.dim + len(STEP_LENGTHS)) / 40)))
    size = CANDIDATES_PER_START * count

    def affordable(wanted: float) -> int:
        return int(min(wanted, MOST_ELEMENTS / density.dim, max(16, budget.evaluations_left / 20)))

    def add(starts: Tensor, related: Tensor) -> Modes:
        """The `related` starts come from one search, so their agreeing says little."""
        worth = torch.ones_like(torch.cat([starts, related])[:, 0])
        worth[len(starts) :] = min(1.0, RELATED_HITS / max(1, len(related)))
        new = climb(density, torch.cat([starts, related]), budget, found, worth)
        modes = without_false_modes(density, (new if found is None else join(found, new)).merged(1.0))
        return modes.select(modes.log_importances.argsort(descending=True)[:MOST_REMEMBERED])

    for round_ in range(MOST_ROUNDS):
        candidates = candidate_points(density, search.guide, affordable(size))
        log_probs, size = density.log_prob(candidates), affordable(GROWTH * size)
        if log_probs.isfinite().any():
            peaks = _local_peaks(candidates, log_probs)[: count // 4]
            starts = torch.cat([peaks, _by_rank(candidates, log_probs, count - len(peaks), found is None)])
            tempered = (
                starts[:0] if found else _tempered_starts(search, density, candidates, log_probs, count // 4)
            )
            found = add(starts, tempered)
            cheap = min(32_000, 2 * density.chunk_size + 100)
            if budget.may_adapt() and len(
                starts := _unexplained_starts(density, found, affordable(cheap), count // 4)
            ):
                found = add(starts, starts[:0])
            unseen = unseen_share(found) if budget.may_adapt() or found.hits.any() else 1.0
            count = min(2 * count, max(count, 2000 // density.dim), 400)
            work = (budget.evaluations - before) * density.dim * (1 + density.dim / 4)
            is_costly = work > SEARCH_WORK * (PERSISTENCE if unseen > DOUBTFUL else 1)
            is_restless = not found.hits[found.log_importances > -MATERIAL].any()
            if is_costly or (
                unseen < UNSEEN and not (is_restless and round_ + 1 < ROUNDS_TO_REST and density.dim <= 20)
            ):
                break
        elif round_ > 7:
            break
        if not budget.may_adapt():
            break
    return (found, unseen) if found is not None and found.log_masses.isfinite().any() else (None, 1.0)


def candidate_points(density: FlatDensity, guide: Proposal, size: int) -> Tensor:
    """Draws of the prior and the starting guide, and points around the origin at many scales."""
    sources = [Proposal()] if guide.source is None else [Proposal(), guide]
    drawn = torch.cat(
        [density.coordinates.starting_points(source, size // 2 // len(sources)) for source in sources]
    )
    spread = 10 ** (2.5 * torch.rand_like(drawn[:, :1]) - 0.5)
    drawn = torch.where(drawn.isfinite(), drawn, spread * torch.randn_like(drawn))
    return torch.cat([drawn, spread.sqrt() * torch.randn_like(drawn)])


def _by_rank(candidates: Tensor, log_probs: Tensor, count: int, is_first: bool) -> Tensor:
    """The best few candidates and then ever sparser ranks; later rounds keep closer to the top."""
    order = log_probs.argsort(descending=True)[: int(log_probs.isfinite().sum())]
    if len(order) <= count:
        return candidates[order]
    places, spare = torch.linspace(0, 1, count, dtype=torch.float64), max(0.0, 0.8 * len(order) - count)
    ranks = places**3 * spare if is_first else (1 + spare) ** places - 1
    return candidates[order[(ranks + torch.arange(count)).long()]]


def _local_peaks(candidates: Tensor, log_probs: Tensor) -> Tensor:
    """Lesser candidates that are higher than their neighbours, highest first (Törn and Viitanen, 1992)."""
    points = candidates[log_probs.topk(min(MOST_COMPARED, int(log_probs.isfinite().sum()))).indices]
    offsets = points - points[0]
    places = (offsets / offsets.abs().median(0).values).nan_to_num(0.0).clamp(-1e6, 1e6)
    distances = torch.cdist(places, places)
    is_higher = torch.ones_like(distances, dtype=torch.bool).tril(-1)
    nearest_higher = distances.masked_fill(~is_higher, math.inf).amin(1, keepdim=True)
    return points[1:][((distances < nearest_higher).sum(1) > NEIGHBOURS)[1:]]


def _tempered_starts(
    search: Search, density: FlatDensity, points: Tensor, log_probs: Tensor, count: int
) -> Tensor:
    """The second search, which is kept to judge the proposal by. A few of its particles lie far apart."""
    effort = math.sqrt(min(search.budget.thrift, search.budget.evaluations_left / 20 / (PARTICLES * STEPS)))
    if not log_probs.isfinite().all():  # against a constraint, these particles are the better search
        effort *= 1 + 2 * float((~log_probs.isfinite()).double().mean()) ** 2
    particles = temper(density, points, log_probs, search.budget, effort)
    search.particles[density.coordinates.noncentred] = particles
    places = particles.points / particles.points.std(0).clamp(min=1e-300)
    return particles.points[far_apart(places, max(1, count))]


def _unexplained_starts(density: FlatDensity, found: Modes, size: int, count: int) -> Tensor:
    """Points where the density is far higher than the known modes explain, as it is near a narrow mode."""
    known = found.select(found.log_masses.argsort(descending=True)[:MOST_MODES])
    reach = known.points.abs().amax(0) + 1
    noise = torch.randn(size, density.dim, dtype=torch.float32, device=reach.device)
    candidates = (noise * noise.new_empty(size, 1).uniform_(0.4, 1.2)) * reach
    whiteners = torch.linalg.solve_triangular(known.factors, torch.eye(density.dim).to(reach), upper=False)
    parts = zip(known.points, known.log_probs, whiteners, strict=True)
    explained = torch.stack(
        [peak - (whiten @ (candidates - at).T).square_().sum(0) / 2 for at, peak, whiten in parts]
    ).amax(0)
    top = known.log_probs.max() + 5
    fall = ((top - density.log_prob(candidates)) / (top - explained)).nan_to_num(math.inf, math.inf)
    starts = candidates[fall.topk(min(count, int((fall < 0.98).sum())), largest=False).indices]
    # A known mode's own heavy tail is no find: from there the density only rises on the way to that mode.
    return starts[~rises_to(density, starts, known.points[0])] if len(starts) else starts
