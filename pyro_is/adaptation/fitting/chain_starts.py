"""Warming up Hamiltonian chains: where they start, the modes that they find, and their coordinates."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.fitting.chain_runs import LANES, TOLERATED_DIVERGENCES
from pyro_is.adaptation.fitting.mode_search import Landscape, candidate_points, find_modes, rugged_coordinates
from pyro_is.adaptation.fitting.trials import MOST_OPINIONS
from pyro_is.adaptation.fitting.warm_up import Population, Window
from pyro_is.adaptation.geometry.funnels import dilations_for
from pyro_is.adaptation.geometry.line_scans import scan
from pyro_is.adaptation.geometry.modes import Modes
from pyro_is.adaptation.geometry.slices import Slice, smallest_sites
from pyro_is.adaptation.geometry.symmetries import Symmetries
from pyro_is.adaptation.kernels.hamiltonian import Chains, Hamiltonian
from pyro_is.adaptation.kernels.jumps import Hops, Jumps
from pyro_is.adaptation.kernels.metropolis import metropolis, select
from pyro_is.adaptation.kernels.rescalings import Rescalings
from pyro_is.adaptation.kernels.tempered import Students
from pyro_is.adaptation.outcome import Leads
from pyro_is.adaptation.problem import Problem, cheap_batch, work_of
from pyro_is.adaptation.thresholds import (
    IRRELEVANT,
    MATERIAL,
    MOST_ELEMENTS,
    NEGLIGIBLE,
    PARTICLES,
    TRIAL_SIZE,
)
from pyro_is.density.flat_density import FlatDensity
from pyro_is.runs.budget import Budget

MOST_CHAINS = 64
COSTLY = 2e5  # the work of a gradient, from which one batch of chains is all that is afforded
MOST_DESCENTS = 10  # while most chains are behind the best, and some could catch up within as many
FIRST_WINDOWS = ((12, 16), (14, 32), (18, 64))  # iterations, and the most steps in each
WINDOW, GROWTH, MOST_WINDOWS = 30, 1.5, 9
FEWEST_WITH_HOPS = 4  # windows, after which chains that stay apart are taken to be in their modes
SETTLED = 0.6  # the share of a coordinate's variance that may lie between the chains, over a window
FEW_COPIES = 4  # of each mode, which a search can afford to find one by one
MOST_STRAIGHTENINGS = 2  # each takes a new tape and kernel
INFORMED = 4.0  # the posterior's precision over the prior's, from which a site is better centred


class HamiltonianMover(NamedTuple):
    """A trajectory, and any jump, hop and rescalings. Random lengths break any resonance.

    With `near` symmetries, a second test after each move makes the target the sum over all images.
    """

    kernel: Hamiltonian
    step_size: float
    steps: float
    jumps: Jumps | None
    hops: Hops | None
    rescalings: Rescalings | None
    near: Symmetries | None

    def __call__(self, chains: Chains) -> tuple[Chains, int]:
        count = max(1, round(self.steps * (0.5 + float(torch.rand(())))))
        moved, _, diverged, _ = self.kernel(chains, self.step_size, count)
        chains = self._tested(moved, chains)
        moves: list[Jumps | Hops | Rescalings] = [move for move in (self.jumps, self.hops) if move]
        if self.rescalings:  # for at most a quarter of the trajectory's cost
            moves += [self.rescalings] * min(len(self.rescalings.coordinates), math.ceil(self.steps / 4))
        for move in moves:
            chains = self._tested(move(chains, self.kernel.evaluate), chains)
        return chains, int(diverged.sum())

    def _tested(self, new: Chains, old: Chains) -> Chains:
        if not self.near:
            return new
        after, before = self.near.log_total(torch.cat([new.points, old.points])).chunk(2)
        return metropolis(new, old, after - new.log_probs - before + old.log_probs)[0]


class WarmUp:
    """Whenever the budget ends it, `population` holds the chains with their latest tuning.

    Attributes:
        check: whether the search for mass ran to its end.
        lineages: for each chain, the start that it descends from.
    """

    def __init__(self, problem: Problem, leads: list[Leads], searched: Check | None, budget: Budget) -> None:
        """`searched` is the check of an earlier search of all the coordinates, which need not be repeated."""
        self.problem, self.budget, self._leads, self._searched = problem, budget, leads, searched
        self.density, self.check = problem.traits.noncentred, CUT_SHORT
        self.jumps: Jumps | None = None
        for each in leads:
            if each.mixture:
                self.density = each.density
                self.jumps = Jumps(each.mixture, torch.arange(problem.dim)) if each.has_modes else None
        self.population: Population | None = None
        self.symmetries: Symmetries | None = None
        self.lineages = torch.zeros(0)
        self._hops: Hops | None = None
        self._rescalings: Rescalings | None = None
        self._modes: tuple[Modes, Tensor, Students] | None = None

    @property
    def mover(self) -> HamiltonianMover:
        tuning, near = (
            self._population,
            self.symmetries if self.symmetries and self.symmetries.is_near else None,
        )
        return HamiltonianMover(
            tuning.kernel, tuning.step_size, tuning.steps, self.jumps, self._hops, self._rescalings, near
        )

    @property
    def has_modes(self) -> bool:
        return bool(self.jumps or self._hops or (self.symmetries and self.symmetries.parting()))

    def run(self, until: float) -> None:
        """Tune until the chains agree within a window and few trajectories diverge, or the share `until`."""
        self._start(self._starts())
        self._descend()
        for index, (iterations, most_steps) in enumerate(FIRST_WINDOWS):
            window, _ = self._learn_from(self._population.tune(iterations, most_steps))
            if index == 1 and not self._is_tied and self._recentred(window):
                self._learn_from(self._population.descend())
        straightenings = int(self._straightened(window))
        population, budget = self._population, self.budget
        self._refit_jumps()
        for index in range(MOST_WINDOWS):
            before, window = budget.spent(), population.tune(round(WINDOW * GROWTH**index))
            self._hops = Hops.between(window.states.points, len(self.lineages.unique())) or self._hops
            window, is_replaced = self._learn_from(window)
            if straightenings < MOST_STRAIGHTENINGS and self._straightened(window):
                straightenings, self._rescalings = straightenings + 1, None
                continue
            self._rescalings = Rescalings.of(self.density, window.states.points.flatten(0, 1))
            diverges = window.divergent > 2 * TOLERATED_DIVERGENCES and population.be_more_cautious()
            may_differ = self.jumps or (self._hops and index >= FEWEST_WITH_HOPS - 1)
            is_unsettled = is_replaced or diverges or (_between(window) > SETTLED and not may_differ)
            if not is_unsettled or (now := budget.spent()) + (1 + GROWTH) * (now - before) > until:
                break
        population.tune(WINDOW)

    def __str__(self) -> str:
        if (tuning := self.population) is None:
            return ""
        parts = [f"{len(tuning.chains.points)} chains", f"{tuning.steps:.0f} steps of {tuning.step_size:.2g}"]
        parts += [f"jumps between {len(self.jumps.mixture.weights)} modes"] if self.jumps else []
        parts += [f"hops between {len(self._hops.medians)} modes"] if self._hops else []
        parts += ["a straightened funnel"] if self.density.coordinates.dilations else []
        parts += [str(self.symmetries)] if self.symmetries else []
        return ", ".join(parts)

    @property
    def _population(self) -> Population:
        assert self.population is not None
        return self.population

    @property
    def _is_tied(self) -> bool:
        """Whether the jumps hold in the present coordinates only."""
        return bool(self.jumps and len(self.jumps.coordinates) == self.problem.dim)

    @property
    def _margin(self) -> float:
        """Nats below another chain's mass, beyond which a chain is a straggler."""
        return NEGLIGIBLE + 2 * math.sqrt(self.density.dim)

    def _start(self, points: Tensor) -> None:
        self.density.expect_gradients(points, 10**5)
        self.population = Population(self.density.with_gradient, points, self.density.leapfrog)
        self.lineages = self.lineages if len(self.lineages) else torch.arange(len(points))

    def _starts(self) -> Tensor:
        """Far apart: near the origin, at draws of the prior, and in any mass that was found."""
        density = self.density
        drawn = density.coordinates.starting_points(self.problem.guide, MOST_CHAINS // 2)
        near = 2 * torch.rand_like(drawn) - 1
        density.expect_gradients(near, 10**5)
        call, each = density.fusion.cost(with_gradient=True)
        batches = min(max(2, round(3 * call / (each + 20 * density.dim) / LANES)), MOST_CHAINS // LANES)
        count = LANES * (1 if each > COSTLY else batches)
        dispersed = torch.stack([near, torch.where(drawn.isfinite(), drawn, near)], 1).flatten(0, 1)
        dispersed = density.repaired(dispersed)
        found = [
            density.coordinates.converted(x.points[:MOST_CHAINS], x.density.coordinates) for x in self._leads
        ]
        sources = [x for x in (_without_worst(density, each) for each in [*found, dispersed]) if len(x)] or [
            dispersed
        ]
        return torch.stack([x[torch.arange(count) % len(x)] for x in sources], 1).flatten(0, 1)[:count]

    def _descend(self) -> None:
        """A chain that is still on its way may be bound for another mode, so none is replaced at first."""
        window, _ = self._learn_from(self._population.descend(), replaces=False)
        for _ in range(MOST_DESCENTS - 1):
            before, (window, _) = (
                _masses(window),
                self._learn_from(self._population.descend(), replaces=False),
            )
            gaps, gains = (masses := _masses(window)).max() - masses, masses - before
            is_behind = gaps > self._margin
            if is_behind.double().mean() <= 1 / 2 or not (is_behind & (MOST_DESCENTS * gains > gaps)).any():
                break
        best = window.states.points[-1, _masses(window).topk(2).indices]
        self.symmetries = (
            Symmetries.of(
                self.density,
                torch.cat([best, window.states.points[:2, _masses(window).argmax()]]),
                or_near=True,
            )
            or None
        )
        if (
            self.symmetries and self.symmetries.parting()
        ):  # which take the place of jumps between their copies
            self.jumps = None
        check = None
        for _ in range(MOST_OPINIONS):
            highest = _masses(window).max()
            check, has_moved = self._search_globals(window)
            if not has_moved:
                break
            window, _ = self._learn_from(self._population.descend(), replaces=False)
            if _masses(window).max() < highest + NEGLIGIBLE:
                break
        for _ in range(1 + bool(self.jumps)):  # the jumps may end in a mode of another width
            self._learn_from(self._population.descend())
        self.check = self._searched or check or self.check

    def _search_globals(self, window: Window) -> tuple[Check, bool]:
        """Search the small sites that have several peaks, given the best chain's other coordinates.

        Also whether any chain moved to a mode that was found so.
        """
        density, chains, order = (
            self.density,
            self._population.chains,
            _masses(window).argsort(descending=True),
        )
        count, best, small = len(order), chains.points[order[0]], self._searchable()
        check = Check(Topic.SEARCH, True, f"{count} chains started far apart.")
        if not small or (self.jumps and not self._modes):
            return check, False

        def candidates(size: int) -> Tensor:
            drawn = candidate_points(
                density, self.problem.guide, min(size, max(64, MOST_ELEMENTS // density.dim))
            )
            return drawn[:, coordinates]

        spread = candidate_points(density, self.problem.guide, PARTICLES // 4)[
            :, coordinates := torch.tensor(small)
        ]
        bases = torch.cat([chains.points[order[:2]][:, coordinates], spread[:2]])
        rugged = rugged_coordinates(Slice(density, best, coordinates), bases, spread)
        is_whole = len(small) == density.dim and not self._searched
        finding = f"{count} chains started far apart, and no global parameter has a second peak along it."
        if not len(rugged) and not is_whole:
            return check._replace(finding=finding), False
        coordinates, spread = (coordinates, spread) if is_whole else (coordinates[rugged], spread[:, rugged])
        globals_, effort = Slice(density, best, coordinates), self.problem.traits.effort
        landscape = Landscape(
            globals_, candidates, effort, True, cheap_batch(density) * is_whole, work_of(density) / 4
        )
        modes, _, found = find_modes(landscape, self.budget)
        if modes is None:
            return check, False
        if not len(rugged) and len(modes.with_mass(IRRELEVANT).points) == 1:
            return check._replace(finding=finding), False
        if is_whole and self.symmetries and self.symmetries.is_near:
            self.symmetries = None  # whose sum over the images holds only for chains that stay in one copy
        is_first = self._modes is None
        self._modes = modes.with_mass(IRRELEVANT), coordinates, Students.about(spread[: len(spread) // 2])
        starts = globals_.completed(self._modes[0].points[: count // 2])
        if is_first and len(small) < density.dim:
            starts = torch.cat([_pooled_peaks(globals_, small, spread)[: count // 4], starts])[: count // 2]
        points = chains.points.index_copy(0, order[-len(starts) :], starts)
        self._population.chains = Chains(points, *density.with_gradient(points))
        self._refit_jumps(self._modes[0])
        # Starts that cannot come to rest, as in a funnel, leave the search to the chains.
        return (found if found.topic is Topic.MODES or found == CUT_SHORT or found.passed else check), True

    def _searchable(self) -> list[int]:
        """The coordinates of the small sites, less those whose copies are better left to their symmetry."""
        space, small = self.density.space, smallest_sites(self.density.space)
        if not self.symmetries:
            return small
        parting = self.symmetries.parting()
        is_partly_near = parting.is_near and len(small) < space.dim
        spared = parting.sites if self._searched or is_partly_near or parting.copies > FEW_COPIES else ()
        spans = [space.blocks[name].span for name in spared]
        return [index for index in small if not any(span.start <= index < span.stop for span in spans)]

    def _refit_jumps(self, modes: Modes | None = None) -> None:
        """By default to the modes given a chain's present state, since those move with it."""
        if self._modes is None:
            return
        known, coordinates, prior = self._modes
        if modes is None:
            chains = self._population.chains
            globals_ = Slice(self.density, chains.points[chains.log_probs.argmax()], coordinates)
            modes = Landscape(globals_, torch.zeros, 1.0).climb(known.points, known.hits, None, self.budget)
        if modes.log_masses.isfinite().any():
            self.jumps = Jumps.between(modes.merged(1.0).with_mass(MATERIAL + NEGLIGIBLE), prior, coordinates)

    def _learn_from(self, window: Window, replaces: bool = True) -> tuple[Window, bool]:
        """Refit the metric, and put copies of other chains in place of the stragglers. Were there any?"""
        population, masses = self._population, _masses(window)
        if self.symmetries and self.symmetries.is_near:  # a chain may lie in a light copy of a heavy mode
            points, log_probs, _ = select(window.states, -1)
            masses = masses + (self.symmetries.log_total(points) - log_probs).nan_to_num(0.0, 0.0, 0.0)
        kept = (masses >= masses.topk(2).values[1] - self._margin).nonzero()[:, 0]
        if self.symmetries:
            window = self._in_one_copy(window, kept)
        population.refit(
            select(window.states, (slice(None), kept)),
            by_chain=bool(self.jumps or self._hops) or not replaces,
        )
        if replaces:
            rows = kept[torch.arange(len(masses)) % len(kept)]
            population.chains, self.lineages = select(population.chains, rows), self.lineages[rows]
            for move in [move for move in (self.jumps, self._hops) if move] * (WINDOW // 3):
                population.chains = move(population.chains, population.kernel.evaluate)
        return window, len(kept) < len(masses)

    def _in_one_copy(self, window: Window, kept: Tensor) -> Window:
        """Relabel the chains alike, so that one metric suits them all."""
        assert self.symmetries is not None
        population, points = self._population, window.states.points
        moved = self.symmetries.aligned(torch.cat([points, population.chains.points[None]]))
        states = _states_at(self.density, moved)
        population.chains = select(states, -1)
        self.symmetries = self.symmetries.about(states.points[:, kept].flatten(0, 1))
        return window._replace(states=select(states, slice(-1)))

    def _recentred(self, window: Window) -> bool:
        """Centre the hierarchical sites that the data pin down (Papaspiliopoulos, Roberts and Sköld, 2007).

        A non-centred coordinate's mean squared gradient is its precision, in units of the prior's.
        """
        old, blocks = self.density, self.density.space.blocks
        precisions = window.states.gradients.square().mean((0, 1))
        kept = frozenset(
            name for name in old.coordinates.noncentred if precisions[blocks[name].span].median() < INFORMED
        )
        if kept == old.coordinates.noncentred:
            return False
        density = self.problem.traits.centred
        if kept:
            self.problem.densities.append(density := old.in_coordinates(kept))
        points = density.coordinates.converted(self._population.chains.points, old.coordinates)
        density.expect_gradients(points, 10**5)
        symmetries = Symmetries.of(density, points[:4], or_near=True) if self.symmetries else None
        population = Population(density.with_gradient, points, density.leapfrog)
        self.density, self.population, self.symmetries = density, population, symmetries or None
        return True

    def _straightened(self, window: Window) -> bool:
        """Go on in coordinates without the funnels that a window shows, if it shows any."""
        old, (points, _, gradients) = self.density.coordinates, (x.flatten(0, 1) for x in window.states)
        fixed = self.symmetries.sites if self.symmetries else ()
        if self._is_tied or not (found := dilations_for(old.space, points, gradients, fixed)):
            return False
        density = self.density.in_coordinates(old.noncentred, (*old.dilations, *found))
        self.problem.densities.append(density)
        points = torch.cat([window.states.points, self._population.chains.points[None]])
        moved = density.coordinates.converted(points.flatten(0, 1), old)
        density.expect_gradients(moved[-points.shape[1] :], 10**5)
        states, population = _states_at(density, moved.reshape(points.shape)), self._population
        population.kernel = Hamiltonian(density.with_gradient, population.kernel.metric, density.leapfrog)
        self.density, population.chains, self._hops = density, select(states, -1), None
        self.symmetries = replace(self.symmetries, density=density) if self.symmetries else None
        self._learn_from(window._replace(states=select(states, slice(-1))))
        return True


def _pooled_peaks(globals_: Slice, small: list[int], spread: Tensor) -> Tensor:
    """With the large sites at zero. Those have adapted to the chain's own mode, and may hide a better one."""
    point = torch.zeros_like(globals_.point)
    point[small] = globals_.point[small]
    pooled, lines = Slice(globals_.density, point, globals_.coordinates), torch.arange(globals_.dim)
    peaks = scan(pooled, point[None, pooled.coordinates], lines, spread, TRIAL_SIZE // len(lines))[0]
    return pooled.completed(peaks)


def _states_at(density: FlatDensity, points: Tensor) -> Chains:
    """Of points `(draws, chains, D)`."""
    found = density.with_gradient(points.flatten(0, 1))
    return Chains(points, *(x.unflatten(0, points.shape[:2]) for x in found))


def _without_worst(density: FlatDensity, points: Tensor) -> Tensor:
    log_probs = density.log_prob(points)
    return points[log_probs >= log_probs.quantile(0.25, interpolation="lower").clamp(min=-1e300)]


def _masses(window: Window) -> Tensor:
    """The log mass of the mode that each chain is in, so that a wide mode is not taken for a poor one.

    It is Laplace's, with each scale from the spread of the points and of the gradients, and is exact for
    independent normals whether or not a chain has spread out yet. A chain that is stuck has none, unless it
    is far above the rest.
    """
    points, log_probs, gradients = window.states
    squares, dim = gradients.square().mean(0).clamp(1e-12, 1e300), points.shape[2]
    variances = points.std(0) / gradients.std(0)
    fallback = math.exp(-1.27) / squares  # the mean log of a χ² is -1.27
    variances = torch.where((variances > 0) & variances.isfinite(), variances, fallback)
    to_the_mode = (variances * squares).sum(1).clamp(max=dim) / 2
    # A slope that hardly changes, as on the side of a Laplace density, says nothing of the width.
    variances = variances.where(variances * squares < 5**2, fallback)
    masses = (log_probs.mean(0) + to_the_mode + variances.log().sum(1) / 2).nan_to_num(-math.inf)
    is_far_above = masses > masses.median() + NEGLIGIBLE + 4 * math.sqrt(dim)
    return masses.masked_fill((window.acceptance < 0.02) & ~is_far_above, -math.inf)


def _between(window: Window) -> float:
    """The largest share of a variance that lies between the halves of the chains, of any coordinate."""
    values = torch.cat([window.states.points, window.states.log_probs[..., None]], 2)
    means = torch.cat([half.mean(0) for half in values.chunk(2)])
    return float((means.var(0) / values.var((0, 1))).nan_to_num(1.0).max())
