"""Searching for a density's modes until little mass can be left unseen.

A mode that h of the starts reached would have been missed with probability about exp(−h). Dividing what was
found by the chance of finding it (Horvitz and Thompson, 1952) gives the unseen share of the mass, near
Σ share · exp(−h). While that is material the search goes on, with ever more candidates for its starts.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.fitting.smc import Tempered, smc
from pyro_is.adaptation.geometry.conditional_laplace import far_apart
from pyro_is.adaptation.geometry.curvature import is_ordinary
from pyro_is.adaptation.geometry.line_scans import scan
from pyro_is.adaptation.geometry.modes import MOST_MODES, Modes, climb, rises_to, without_false_modes
from pyro_is.adaptation.geometry.newton import STEP_LENGTHS
from pyro_is.adaptation.kernels.metropolis import concatenate
from pyro_is.adaptation.kernels.tempered import DifferentialEvolution, Particles, Students
from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.thresholds import DOUBTFUL, FEW_DIMENSIONS, MATERIAL, MOST_ELEMENTS, PARTICLES
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal
from pyro_is.runs.budget import Budget

UNSEEN = DOUBTFUL / 10  # the share of the mass, or of a variance, that the search aims to leave
FEWEST_STARTS, MOST_STARTS = 8, 48  # of the first round
CANDIDATES_PER_START = 20
TEMPERING_STEPS = 20
NEIGHBOURS = 6  # about a candidate, which a local peak must top
MOST_ROUNDS = 40
FRUITLESS_ROUNDS = 4  # that end a search which has found modes of unlike widths
EXCESS = 0.02  # the share of its expected drop that a density must lack, for a point to be unexplained
SEARCH_WORK = 1.2e8  # for gradients and their Hessians, and a multiple of it while the result is in doubt
MUCH = 0.3  # the unseen share from which a search is far from its end


@dataclass
class Landscape:
    """A density to search, with a source of `candidates` from all over it.

    `effort` scales the search, and `batch` is a number of evaluations that costs little.
    """

    density: Density
    candidates: Callable[[int], Tensor]
    effort: float
    is_smooth: bool = True
    batch: int = 0
    evaluation_work: float = 0.0

    @property
    def work(self) -> float:
        """Of an evaluation, with its part of a Hessian."""
        return self.evaluation_work + self.density.dim * (1 + self.density.dim / 4)

    def climb(self, starts: Tensor, hits: Tensor, known: Modes | None, budget: Budget) -> Modes:
        return climb(self.density, starts, hits, known, budget, self.is_smooth)

    def copies(self, modes: Modes) -> Modes | None:
        """Those that a symmetry makes of these, if they are new; None if they are too many to hold."""
        return modes.select(torch.zeros(0, dtype=torch.long))


class Found(NamedTuple):
    """The modes, None if no candidate had any density; the tempered particles; and how the search ended."""

    modes: Modes | None
    particles: Particles | None
    check: Check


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


def judged(modes: Modes, has_ended: bool = True) -> Check:
    """Whether these are all the modes. Starts that came to rest nowhere have not shown that."""
    unseen, count = unseen_share(modes), int((modes.hits > 0).sum())
    if unseen > DOUBTFUL and count > 1:
        share = f"about {unseen:.0%}" if unseen < MUCH else "much"
        finding = (
            f"The search for modes ended while {share} of the mass may still be unseen. Allow a larger "
            "budget, give priors that rule out some of the modes, or pass a guide= that draws near them."
        )
        return Check(Topic.MODES, False, finding)
    if not has_ended and (unseen > DOUBTFUL or not count):
        return CUT_SHORT
    if unseen > DOUBTFUL or _is_restless(modes):
        finding = "Too few starts of the search for modes came to rest, so some mass may be unseen."
        return Check(Topic.SEARCH, False, f"{finding} Try method='chains', or a reparameterised model.")
    count, hits = len(modes.with_mass().points), float(modes.hits.sum())
    finding = f"A search for modes found {count} with mass, which {hits:.0f} starts reached."
    return Check(Topic.SEARCH, True, finding)


def _is_restless(modes: Modes) -> bool:
    return not modes.hits[modes.log_importances > -MATERIAL].any()


def _have_unlike_widths(modes: Modes) -> bool:
    """Then a heavy mode may have a far smaller basin than any that was found."""
    modes = modes.with_mass()
    log_volumes = (modes.log_masses - modes.log_probs)[modes.hits > 0]
    return len(log_volumes) > 1 and bool(log_volumes.max() - log_volumes.min() > 1)


def find_modes(landscape: Landscape, budget: Budget, known: Modes | None = None) -> Found:
    """Rounds of ever more candidates, from the most promising of which an ascent starts."""
    rounds, dim, most, fruitless = _Rounds(landscape, budget, known), landscape.density.dim, 0, 0
    for round_ in range(MOST_ROUNDS):
        with nullcontext() if rounds.found is None else budget.while_adapting():
            rounds.search()
        if (found := rounds.found) is not None:
            unseen = unseen_share(found)
            is_costly = rounds.is_costly(1 if unseen <= DOUBTFUL else 32 if unseen < MUCH else 8)
            # On a long bent ridge no start ever comes to rest.
            may_rest = _is_restless(found) and not round_ and dim <= FEW_DIMENSIONS / 2
            is_complete = unseen < UNSEEN + 2 * _dropped_share(found) and not may_rest
            count = len(found.with_mass().points)
            fruitless, most = (0, count) if count > most else (fruitless + 1, most)
            may_hide = fruitless < FRUITLESS_ROUNDS and _have_unlike_widths(found)
            if is_costly or rounds.has_too_many or (is_complete and not may_hide):
                break
        if not budget.may_adapt() or (found is None and round_ >= MOST_ROUNDS // 5):
            break
    if (found := rounds.found) is None or not found.log_masses.isfinite().any():
        return Found(None, None, CUT_SHORT)
    return Found(found, rounds.particles, judged(found, budget.may_adapt()))


def rugged_coordinates(density: Density, bases: Tensor, spread: Tensor) -> Tensor:
    """Those whose line through any of these points has several peaks: a cheap sign of other modes."""
    return scan(density, bases, torch.randperm(density.dim)[:FEW_DIMENSIONS], spread, MOST_STARTS)[1].unique()


class _Rounds:
    def __init__(self, landscape: Landscape, budget: Budget, known: Modes | None) -> None:
        self._landscape, self._density, self._budget = landscape, landscape.density, budget
        dim = landscape.density.dim
        count = max(FEWEST_STARTS, int(min(MOST_STARTS, 400 // dim) * landscape.effort**2))
        self._count = int(min(count, max(2, budget.evaluations_left / (dim + len(STEP_LENGTHS)) / 40)))
        self._size, self._scanned = CANDIDATES_PER_START * self._count, torch.arange(dim)
        self._fineness, self._turn, self._is_resolved = 16, -1, False
        self.found, self.has_too_many, self._before = known, False, budget.evaluations
        self.particles: Particles | None = None

    def search(self) -> None:
        density, count = self._density, self._count
        candidates = self._landscape.candidates(self._affordable(self._size))
        log_probs, self._size = density.log_prob(candidates), self._affordable(4 * self._size)
        if not log_probs.isfinite().any():
            return
        peaks = _local_peaks(candidates, log_probs)[: count // 4]
        if self.found is None:
            starts = torch.cat([peaks, _by_rank(candidates, log_probs, count - len(peaks), is_first=True)])
            related = self._tempered_starts(candidates, log_probs, count // 4)
            # These come from one search, so together they count as only two.
            hits = torch.cat(
                [torch.ones_like(starts[:, 0]), related.new_full((len(related),), min(1, 2 / len(related)))]
            )
            found = self._climb(torch.cat([starts, related]), hits)
        else:
            fresh, self.found = _highest_elsewhere(candidates, log_probs, count // 2, self.found)
            found = self._climb(torch.cat([peaks, fresh, _by_rank(candidates, log_probs, count // 2, False)]))
        if self._budget.may_adapt():
            self._search_from(found, candidates)
        self._count = min(2 * count, max(count, 2000 // density.dim), 400)

    def _search_from(self, found: Modes, candidates: Tensor) -> None:
        """What the known modes lead to: their copies, the peaks along lines through them, and excesses."""
        if (copies := self._landscape.copies(found)) is None:
            self.has_too_many = True
            return
        starts, hits, count = [copies.points], [copies.hits], self._count
        if len(self._scanned):
            starts.append(peaks := self._peaks_along_lines(found, candidates)[: count // 2])
            # A scan that is fine enough leaves nothing to chance, so two of them settle a mode.
            hits.append(torch.full_like(peaks[:, 0], -math.log(UNSEEN) / 2 if self._is_resolved else 1.0))
        if size := self._affordable(self._landscape.batch):
            unexplained, self.found = _unexplained_starts(self._density, found, size, count // 4)
            starts.append(unexplained)
            hits.append(torch.ones_like(unexplained[:, 0]))
        if len(points := torch.cat(starts)):
            self._climb(points, torch.cat(hits))

    def _peaks_along_lines(self, found: Modes, candidates: Tensor) -> Tensor:
        """Through each of the heaviest modes in turn. A rugged line is refined until no more peaks show."""
        heaviest, self._turn = found.points[found.log_masses.argsort(descending=True)[:3]], self._turn + 1
        base, size = (
            heaviest[None, self._turn % len(heaviest)],
            max(self._fineness, len(candidates) // len(self._scanned)),
        )
        peaks, lines = scan(self._density, base, self._scanned, candidates, size)
        while len(lines) and not self._is_resolved and not self.is_costly(2) and self._budget.may_adapt():
            if 4 * size * len(lines := lines.unique()) > self._affordable(MOST_ELEMENTS // 64):
                break
            coarse, size = len(peaks), 4 * size
            peaks, lines = scan(self._density, base, lines, candidates, size)
            self._is_resolved = len(peaks) <= 1.25 * coarse
        self._fineness, self._scanned = size, lines.unique()
        return peaks

    def is_costly(self, multiple: float) -> bool:
        return (self._budget.evaluations - self._before) * self._landscape.work > multiple * SEARCH_WORK

    def _affordable(self, wanted: float) -> int:
        spare = max(16, self._budget.evaluations_left / 20)
        return int(min(wanted, MOST_ELEMENTS / self._density.dim, spare))

    def _climb(self, points: Tensor, hits: Tensor | None = None) -> Modes:
        hits = torch.ones_like(points[:, 0]) if hits is None else hits
        new = self._landscape.climb(points, hits, self.found, self._budget)
        modes = (concatenate(self.found, new) if self.found else new).merged(1.0)
        modes = without_false_modes(self._density, modes)
        self.found = modes.select(modes.log_importances.argsort(descending=True)[: 3 * modes.capacity])
        return self.found

    def _tempered_starts(self, points: Tensor, log_probs: Tensor, count: int) -> Tensor:
        """A few particles that lie far apart. They go by mass, where Newton's method goes by basins."""
        affordable = self._budget.evaluations_left / 20 / (PARTICLES * TEMPERING_STEPS)
        is_alive, reference = log_probs.isfinite(), Students.about(points)
        # Against a constraint, these particles are the better search.
        effort = math.sqrt(min(self._landscape.effort, affordable)) * (
            1 + 2 * float((~is_alive).double().mean()) ** 2
        )
        size, steps = max(16, int(PARTICLES * effort)), max(8, int(TEMPERING_STEPS * effort))
        start = Particles(points, log_probs, reference.log_prob(points)).select(is_alive)
        kernel, path = (
            DifferentialEvolution(self._density, reference, reference.scale),
            Tempered(spare=steps // 4),
        )
        self.particles = smc(
            start, path, kernel, self._budget, size=size, steps=steps, settling=steps
        ).particles
        points = self.particles.points
        return points[far_apart(points / points.std(0).clamp(min=1e-300), max(1, count))]


def _highest_elsewhere(
    candidates: Tensor, log_probs: Tensor, count: int, known: Modes
) -> tuple[Tensor, Modes]:
    """The highest candidates that lie at no known mode.

    A higher one that lies at a mode would have been a start had that been unknown, so it counts as a hit.
    """
    dim, hits, fresh = candidates.shape[1], known.hits.clone(), list[Tensor]()
    whiteners = known.whiteners
    order = log_probs.topk(min(MOST_ELEMENTS // 64, int(log_probs.isfinite().sum()))).indices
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
    return density.repaired(torch.cat([drawn, spread.sqrt() * torch.randn_like(drawn)]))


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
    points = candidates[log_probs.topk(min(2 * PARTICLES, int(log_probs.isfinite().sum()))).indices]
    offsets = points - points[0]
    places = (offsets / offsets.abs().median(0).values).nan_to_num(0.0).clamp(-1e6, 1e6)
    gaps = torch.addmm(places.square().sum(1), places, places.T, alpha=-2)  # squared, less a row's constant
    nearest_higher = (gaps + torch.full_like(gaps, math.inf).triu_()).amin(1, keepdim=True)
    return points[1:][(gaps.lt_(nearest_higher).sum(1) > NEIGHBOURS)[1:]]


def _unexplained_starts(density: Density, found: Modes, size: int, count: int) -> tuple[Tensor, Modes]:
    """Points where the density is far higher than the known modes explain, as it is near a narrow mode.

    A point that only one mode explains would have been a start had that been unknown, so it counts as a hit.
    """
    known = found.select(heaviest := found.log_masses.argsort(descending=True)[:MOST_MODES])
    reach = known.points.abs().amax(0) + 1
    noise = torch.randn(size, density.dim, dtype=torch.float32, device=reach.device)
    candidates = noise.mul_(noise.new_empty(size, 1).uniform_(0.4, 1.2)).to(reach).mul_(reach)
    top, nearest = known.log_probs.max() + 5, torch.zeros(size, dtype=torch.long, device=reach.device)
    expected = second = torch.full_like(candidates[:, 0], math.inf)  # the two least drops below the top
    for index, whiten in enumerate(known.whiteners):
        squares = torch.addmm(-whiten @ known.points[index, :, None], whiten, candidates.T).square_().sum(0)
        drop = squares.div_(2).add_(top - known.log_probs[index])
        nearest.masked_fill_(drop < expected, index)
        expected, second = expected.minimum(drop), second.minimum(expected.maximum(drop))
    drop = top - density.log_prob(candidates)
    excess = (1 - drop / expected).nan_to_num_(-math.inf, -math.inf, -math.inf)
    is_hit = (excess.abs() < EXCESS) & (1 - drop / second > EXCESS) & second.isfinite()
    hits = nearest[is_hit].bincount(minlength=len(heaviest)).clamp(max=count) * (known.hits > 0)
    rows = (excess > EXCESS).nonzero()[:, 0]
    starts = candidates[rows[excess[rows].topk(min(count, len(rows))).indices]]
    # A known mode's own heavy tail is no find: from there the density only rises on the way to that mode.
    starts = starts[~rises_to(density, starts, known.points[0])] if len(starts) else starts
    return starts, found._replace(hits=found.hits.index_add(0, heaviest, hits.to(found.hits)))
