"""Searching for a density's modes until little mass can be left unseen.

A mode that h of the starts reached would have been missed with probability about exp(−h). Dividing what was
found by the chance of finding it (Horvitz and Thompson, 1952) gives the unseen share of the mass, near
Σ share · exp(−h). While that is material the search goes on, with ever more candidates for its starts.
"""

import math
from contextlib import nullcontext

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
from pyro_is.adaptation.proposals.student_mixture import is_ordinary
from pyro_is.adaptation.search import Search
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal

UNSEEN = 2e-3  # the share of the mass, or of a variance, that the search may leave
DOUBTFUL = 0.02  # the same share, from which a search that had to end makes the result unreliable
FEWEST_STARTS, MOST_STARTS = 8, 48  # of the first round
CANDIDATES_PER_START, GROWTH = 20, 4
RELATED_HITS = 2
MOST_COMPARED, NEIGHBOURS = 400, 6  # candidates, and those about each that a peak must top
MOST_PLACED = 50_000  # candidates that are matched with the known modes
MOST_ROUNDS, EMPTY_ROUNDS = 40, 8  # in all, and without any density
ROUNDS_TO_REST = 2  # after which a search ends in which no start has come to rest, as on a long bent ridge
MOST_ELEMENTS = 2**22  # of a round's candidates, and of the gradients for its Hessians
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
    return min(1.0, float(shares @ (-hits / ruggedness).exp()) + _dropped_share(modes))


def _dropped_share(modes: Modes) -> float:
    """Of the modes that a mixture has no room for. No further search can lower it."""
    shares = modes.log_importances[modes.hits > 0].exp()
    return float(shares.sort(descending=True).values[modes.capacity :].sum())


def find_modes(search: Search, density: FlatDensity) -> tuple[Modes | None, float]:
    """The modes (None if no candidate has any density), and the share of the mass that may be unseen."""
    budget, rounds, unseen, before = search.budget, _Rounds(search, density), 1.0, search.budget.evaluations
    for round_ in range(MOST_ROUNDS):
        with nullcontext() if rounds.found is None else budget.while_adapting():
            rounds.search()
        if (found := rounds.found) is not None:
            unseen = unseen_share(found) if budget.may_adapt() or found.hits.any() else 1.0
            work = (budget.evaluations - before) * density.dim * (1 + density.dim / 4)
            is_costly = work > SEARCH_WORK * (PERSISTENCE if unseen > DOUBTFUL else 1)
            is_restless = not found.hits[found.log_importances > -MATERIAL].any()
            may_rest = is_restless and round_ + 1 < ROUNDS_TO_REST and density.dim <= 20
            if is_costly or (unseen < UNSEEN + 2 * _dropped_share(found) and not may_rest):
                break
        if not budget.may_adapt() or (found is None and round_ >= EMPTY_ROUNDS):
            break
    found = rounds.found
    return (found, unseen) if found is not None and found.log_masses.isfinite().any() else (None, 1.0)


class _Rounds:
    """Rounds of ever more candidates, from the most promising of which Newton's method starts."""

    def __init__(self, search: Search, density: FlatDensity) -> None:
        self._search, self._density, budget = search, density, search.budget
        count = max(FEWEST_STARTS, int(min(MOST_STARTS, 400 // density.dim) * budget.thrift**2))
        self._count = int(
            min(count, max(2, budget.evaluations_left / (density.dim + len(STEP_LENGTHS)) / 40))
        )
        self._size = CANDIDATES_PER_START * self._count
        self.found: Modes | None = None

    def search(self) -> None:
        search, density, count = self._search, self._density, self._count
        candidates = candidate_points(density, search.guide, self._affordable(self._size))
        log_probs, self._size = density.log_prob(candidates), self._affordable(GROWTH * self._size)
        if not log_probs.isfinite().any():
            return
        peaks = _local_peaks(candidates, log_probs)[: count // 4]
        if self.found is None:
            starts = torch.cat([peaks, _by_rank(candidates, log_probs, count - len(peaks), is_first=True)])
            found = self._climb(starts, _tempered_starts(search, density, candidates, log_probs, count // 4))
        else:
            fresh, self.found = _highest_elsewhere(candidates, log_probs, count // 2, self.found)
            found = self._climb(torch.cat([peaks, fresh, _by_rank(candidates, log_probs, count // 2, False)]))
        cheap = self._affordable(min(32_000, 2 * density.chunk_size + 100))
        if search.budget.may_adapt() and len(
            starts := _unexplained_starts(density, found, cheap, count // 4)
        ):
            self._climb(starts)
        self._count = min(2 * count, max(count, 2000 // density.dim), 400)

    def _affordable(self, wanted: float) -> int:
        spare = max(16, self._search.budget.evaluations_left / 20)
        return int(min(wanted, MOST_ELEMENTS / self._density.dim, spare))

    def _climb(self, starts: Tensor, related: Tensor | None = None) -> Modes:
        """The `related` starts come from one search, so their agreeing says little."""
        points = starts if related is None else torch.cat([starts, related])
        worth = torch.ones_like(points[:, 0])
        worth[len(starts) :] = min(1.0, RELATED_HITS / max(1, len(points) - len(starts)))
        new = climb(self._density, points, self._search.budget, self.found, worth)
        modes = without_false_modes(self._density, (join(self.found, new) if self.found else new).merged(1.0))
        self.found = modes.select(modes.log_importances.argsort(descending=True)[: 3 * modes.capacity])
        return self.found


def _highest_elsewhere(
    candidates: Tensor, log_probs: Tensor, count: int, known: Modes
) -> tuple[Tensor, Modes]:
    """The highest candidates that lie at no known mode.

    A higher one that lies at a mode would have been a start had that been unknown, so it counts as a hit.
    """
    dim, hits, fresh = candidates.shape[1], known.hits.clone(), list[Tensor]()
    whiteners = known.whiteners
    order = log_probs.topk(min(MOST_PLACED, int(log_probs.isfinite().sum()))).indices
    for points in candidates[order].split(max(16, MOST_ELEMENTS // 16 // known.points.numel())):
        distances, nearest = (whiteners @ (points.T - known.points[..., None])).square().sum(1).min(0)
        is_fresh = ~is_ordinary(distances, dim)
        is_wanted = is_fresh.cumsum(0) <= count - sum(map(len, fresh))
        hits += nearest[is_wanted & ~is_fresh].bincount(minlength=len(hits)) * (hits > 0)
        fresh.append(points[is_wanted & is_fresh])
        if not is_wanted.all():
            break
    return torch.cat(fresh), known._replace(hits=hits)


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
    gaps = torch.addmm(places.square().sum(1), places, places.T, alpha=-2)  # squared, less a row's constant
    nearest_higher = (gaps + torch.full_like(gaps, math.inf).triu_()).amin(1, keepdim=True)
    return points[1:][(gaps.lt_(nearest_higher).sum(1) > NEIGHBOURS)[1:]]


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
    candidates = noise.mul_(noise.new_empty(size, 1).uniform_(0.4, 1.2)).to(reach).mul_(reach)
    top, expected = known.log_probs.max() + 5, torch.full_like(candidates[:, 0], math.inf)
    for at, peak, whiten in zip(known.points, known.log_probs, known.whiteners, strict=True):
        squares = torch.addmm(-whiten @ at[:, None], whiten, candidates.T).square_().sum(0)
        expected = expected.minimum(squares.div_(2).add_(top - peak))
    fall = (top - density.raw_log_prob(candidates)).div_(expected).nan_to_num_(math.inf, math.inf, math.inf)
    rows = (fall < 0.98).nonzero()[:, 0]
    starts = candidates[rows[fall[rows].topk(min(count, len(rows)), largest=False).indices]]
    # A known mode's own heavy tail is no find: from there the density only rises on the way to that mode.
    return starts[~rises_to(density, starts, known.points[0])] if len(starts) else starts
