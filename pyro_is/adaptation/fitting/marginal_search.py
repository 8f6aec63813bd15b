"""Searching the marginal density of a hierarchy's globals, with the locals fitted at each point.

The joint mode of a hierarchy is useless, since it lies where the group scale is zero. The marginal density
has no such peak.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.fitting.mode_search import (
    UNSEEN,
    Landscape,
    candidate_points,
    find_modes,
    judged,
    rugged_coordinates,
)
from pyro_is.adaptation.geometry.curvature import lower_factor, newton_direction, scale_factors
from pyro_is.adaptation.geometry.modes import VALLEY_PLACES, Modes
from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.geometry.newton import FEW_STEP_LENGTHS, Expansion, newton
from pyro_is.adaptation.geometry.quasi_newton import Ascent, maximise
from pyro_is.adaptation.geometry.symmetries import Symmetries
from pyro_is.adaptation.kernels.metropolis import concatenate, select
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.proposals.components import APART, LocalModes, local_modes
from pyro_is.adaptation.proposals.conditionals import FEW_STEPS, Family
from pyro_is.adaptation.proposals.nested import batch_size
from pyro_is.adaptation.thresholds import LEAST_EFFORT, MATERIAL, MOST_ELEMENTS, NEGLIGIBLE, ROUGH
from pyro_is.density.fused import MULTIPLICATION_WORK
from pyro_is.runs.budget import Budget

FIRST_STARTS = 6
FEW_MODES = 12  # that are kept whatever their mass, and the rounds in which the locals may find better ones
MOST_MODES = 48  # that a nested proposal holds


class Marginal:
    """The globals' approximate log density. The locals' fits start from `fit`, that of the highest mode."""

    def __init__(self, family: Family) -> None:
        self.family, self.dim = family, family.nested.dim
        self.fit = family.at(torch.zeros(1, family.nested.size, dtype=torch.float64))

    def log_prob(self, outer: Tensor) -> Tensor:
        parts = outer.split(batch_size(self.fit.shape[1]))
        return torch.cat([self.family.heights(part, self.fit.expand(len(part), -1)) for part in parts])

    def with_gradient(self, outer: Tensor) -> tuple[Tensor, Tensor]:
        return self.objective(outer, self.fit)[1:3]

    def objective(self, outer: Tensor, fits: Tensor, slack: float = 0.0) -> Ascent:
        size, fits = batch_size(fits.shape[1]), fits.expand(len(outer), -1)
        parts = zip(outer.split(size), fits.split(size), strict=True)
        return concatenate(*(self.family.objective(*part, slack) for part in parts))

    def polished(self, end: Ascent, inverse: Tensor) -> tuple[Modes, Tensor]:
        """Newton's method, with the Hessian from gradients a standard deviation to each side."""
        factor = torch.diag(inverse.diagonal().abs().sqrt().nan_to_num(1.0).clamp(1e-8, 1.0) / 10)

        def expand(point: Tensor, _: Tensor) -> Expansion:
            nonlocal end, factor
            end = self.objective(point, end.memory)
            for _attempt in range(3):
                slopes = self.objective(
                    point + torch.cat([factor.T, -factor.T]), end.memory, ROUGH / 10
                ).gradients
                white = ((slopes[self.dim :] - slopes[: self.dim]) @ factor).nan_to_num(0.0, 0.0, 0.0)
                change = scale_factors((white + white.T)[None] / 4)[0]
                factor = lower_factor(factor @ change)
                if change.diagonal().log().abs().max() < 2:
                    break
            direction = newton_direction(factor[None], end.gradients)
            return Expansion(end.values, direction, (factor[None],), (direction * end.gradients).sum(1) / 2)

        def heights(points: Tensor, _: Tensor) -> Tensor:
            return self.objective(points[0], end.memory).values[None]

        ends = newton(
            expand, heights, end.points, tolerance=ROUGH / 2, steps=FEW_STEPS, lengths=FEW_STEP_LENGTHS
        )
        return Modes(ends.points, ends.values, ends.details[0], torch.ones_like(ends.values)), end.memory


class _Given(NamedTuple):
    """The joint density with the locals held, which costs one evaluation where the marginal costs a dozen."""

    nested: NestedDensity
    inner: Tensor

    @property
    def dim(self) -> int:
        return self.nested.dim

    def log_prob(self, outer: Tensor) -> Tensor:
        parts = outer.split(batch_size(self.nested.size))
        return torch.cat([self.nested.given(part, self.inner.expand(len(part), -1)) for part in parts])

    def with_gradient(self, outer: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes, *_ = self.nested.with_gradient(outer, self.inner.expand(len(outer), 1, -1))
        return values[:, 0], slopes[:, 0]


class MarginalModes(NamedTuple):
    """The modes with mass, the locals' modes at each, and whether the search found them all.

    `images` are those of one mode under the density's symmetries, if it has any.
    """

    modes: Modes
    locals: list[LocalModes]
    check: Check
    images: Modes


class MarginalSearch(Landscape):
    """A few starts, and the full search wherever they disagree or the density is rugged."""

    def __init__(self, problem: Problem, family: Family) -> None:
        self.marginal, self.nested, self._problem = Marginal(family), family.nested, problem
        super().__init__(self.marginal, self._candidates, LEAST_EFFORT)
        # With that of the fits.
        self.evaluation_work = MULTIPLICATION_WORK * self.nested.work + 100 * self.nested.size
        self._polished = list[tuple[Modes, Tensor]]()
        self._local_modes = dict[int, LocalModes]()
        self._rugged = torch.zeros(0, dtype=torch.long)
        self.too_many: Symmetries | None = None  # whose copies no nested proposal could hold

    def run(self, budget: Budget) -> MarginalModes | None:
        """None if no start has any density."""
        (outer, inner), check = self._starts(FIRST_STARTS), CUT_SHORT
        ones, fits = torch.ones_like(outer[:, 0]), self.marginal.family.at(0.1 * inner.clamp(-1, 1))
        if not len((modes := self._ascended(outer, fits, ones, budget)).points):
            return None
        images = modes.select(torch.zeros(0, dtype=torch.long))
        with budget.while_adapting():
            if self._found_better_locals(budget):
                modes = self._best._replace(hits=ones[:1] * FIRST_STARTS / 2)
            modes = concatenate(modes, images := self._images(budget)).merged(APART)
            if not self.too_many:
                modes, check = self._completed(modes, outer, budget)
        modes = (modes if check != CUT_SHORT else self._best).with_mass()
        tails = modes.log_importances.exp().flip(0).cumsum(0).flip(0)
        modes = modes.select((tails > UNSEEN) | (torch.arange(len(tails)) < FEW_MODES))
        count = len(modes.points) if len(modes.points) <= MOST_MODES else 1
        return MarginalModes(modes, [self._locals_at(point) for point in modes.points[:count]], check, images)

    def _starts(self, count: int) -> tuple[Tensor, Tensor]:
        """Near the origin, and at draws of the starting guide or the prior."""
        drawn = self._problem.traits.starts
        if count > len(drawn):
            drawn = self.nested.density.coordinates.starting_points(self._problem.guide, count)
        starts = torch.randn_like(drawn[:count])
        starts[0] *= 0.1
        starts[1::2] = torch.where(drawn[:count].isfinite(), drawn[:count], 2 * starts)[1::2]
        return self.nested.split(starts)

    def _completed(self, modes: Modes, outer: Tensor, budget: Budget) -> tuple[Modes, Check]:
        """More starts while those so far disagree; the full search if the density is rugged, or has modes."""
        given = _Given(self.nested, self.marginal.fit[:, : self.nested.size])
        drawn = self.nested.split(self._problem.traits.starts.nan_to_num(0.0, 0.0, 0.0))[0]
        spread, bases = (
            torch.cat([outer, drawn, 3 * torch.randn_like(outer)]),
            [self._best.points, outer[1::2]],
        )
        self._rugged = rugged_coordinates(given, torch.cat(bases), spread)
        needs_search, check = bool(len(self._rugged)), judged(modes)
        for count in (FIRST_STARTS, 2 * FIRST_STARTS, 4 * FIRST_STARTS):
            if needs_search or check.passed:
                break
            outer = self._starts(count)[0]
            modes = concatenate(modes, self.climb(outer, torch.ones_like(outer[:, 0]), None, budget)).merged(
                1.0
            )
            check = judged(modes)
        if needs_search or check.topic is Topic.MODES:
            found, _, check = find_modes(self, budget, modes)
            modes = found or modes
        if self._found_better_locals(budget):
            modes = concatenate(self._best, modes).merged(APART)
        return modes, check

    def climb(self, starts: Tensor, hits: Tensor, known: Modes | None, budget: Budget) -> Modes:
        return self._ascended(starts, self.marginal.fit, hits, budget)

    @property
    def _best(self) -> Modes:
        return max((mode for mode, _ in self._polished), key=lambda mode: float(mode.log_masses))

    def _candidates(self, size: int) -> Tensor:
        """Each coordinate comes from some whole draws. Half are the highest mode, but where it is rugged."""
        density = self.nested.density
        drawn = candidate_points(
            density, self._problem.guide, min(size, max(16, MOST_ELEMENTS // density.dim))
        )
        outer = self.nested.split(drawn)[0]
        outer = outer.gather(0, torch.randint(len(outer), (size, outer.shape[1])))
        if len(self._rugged):
            outer[::2] = self._best.points.repeat(len(outer[::2]), 1).index_copy(
                1, self._rugged, outer[::2, self._rugged]
            )
        return outer

    def _ascended(self, outer: Tensor, fits: Tensor, hits: Tensor, budget: Budget) -> Modes:
        """By BFGS. An end gets its own Hessian only if it is high, and at no mode that has one."""
        start, factor = (
            self.marginal.objective(outer, fits, 10.0),
            self._best.factors[0] if self._polished else None,
        )
        ends, inverses = maximise(
            self.marginal.objective, start, budget.may_adapt, None if factor is None else factor @ factor.T
        )
        found = [Modes(outer[:0], hits[:0], inverses[:0], hits[:0])]
        for row in ends.values.argsort(descending=True)[: int(ends.values.isfinite().sum()), None]:
            if self._polished and self._index_of(ends.points[row], float(ends.values[row])) is None:
                if self._is_on_the_way(select(ends, row)):
                    found.append(self._best._replace(hits=hits[row]))
                    continue
                if ends.values[row] < self._best.log_probs - NEGLIGIBLE - MATERIAL or not budget.may_adapt():
                    continue
            if (index := self._index_of(ends.points[row], float(ends.values[row]))) is None:
                mode, fit = self.marginal.polished(select(ends, row), inverses[row][0])
                if not mode.log_masses.isfinite():
                    continue
                if (index := self._index_of(mode.points, float(mode.log_probs))) is None:
                    index, self._polished = len(self._polished), [*self._polished, (mode, fit)]
                    self.marginal.fit = fit if self._best is mode else self.marginal.fit
            found.append(self._polished[index][0]._replace(hits=hits[row]))
        return concatenate(*found).merged(APART)

    def _is_on_the_way(self, end: Ascent) -> bool:
        """Whether no valley parts a point from the highest mode, as on a ridge or where an ascent stalled."""
        best, places = self._best, end.points.new_tensor(VALLEY_PLACES[1:])[:, None]
        if end.values > best.log_probs + 1:
            return False
        between = self.marginal.log_prob(end.points.lerp(best.points, places))
        return bool(
            (between.cummax(0).values.maximum(end.values.minimum(between[0] + 1)) - between).max() < 2
        )

    def _index_of(self, point: Tensor, value: float = -math.inf) -> int | None:
        """Of the highest mode that a point lies at, and is not above."""
        near = [
            (float(mode.log_probs), index)
            for index, (mode, _) in enumerate(self._polished)
            if (mode.whiteners[0] @ (point - mode.points).T).norm() < APART and value < mode.log_probs + 1
        ]
        return max(near)[1] if near else None

    def _locals_at(self, point: Tensor) -> LocalModes:
        index = self._index_of(point[None])
        assert index is not None
        if index not in self._local_modes:
            self._local_modes[index] = local_modes(
                self.marginal.family, point[None], self._polished[index][1]
            )
        return self._local_modes[index]

    def _found_better_locals(self, budget: Budget) -> bool:
        """Move each group to its heaviest mode and climb again, for as long as that gains."""
        first = self._best
        for _ in range(FEW_MODES):
            best = self._best
            if (found := self._locals_at(best.points[0])).gain > 1:
                self._ascended(best.points, found.fits[:1], best.hits, budget)
            if self._best is best:
                break
        return self._best is not first

    def _images(self, budget: Budget) -> Modes:
        """Of the highest mode, under the density's symmetries. Given it, the others are certain."""
        nested, best, family = self.nested, self._best, self.marginal.family
        outer = best.points + torch.randn_like(best.points.expand(3, -1)) @ best.factors[0].T
        inner = self.marginal.fit[:, : nested.size]
        inner = inner + family.scales(self.marginal.fit) * torch.randn_like(inner.expand(3, -1))
        symmetries = Symmetries.of(nested.density, nested.points(outer, inner)).parting()
        self.too_many = symmetries if symmetries.copies > FEW_MODES else None
        if not 1 < symmetries.copies <= FEW_MODES:
            return best.select(torch.zeros(1, dtype=torch.bool))
        outer, inner = nested.split(symmetries.images(nested.points(outer[:1], inner[:1])[0]))
        fits = family.at(inner) if nested.is_reordering else self.marginal.fit
        hits = best.hits.new_full((len(outer),), -math.log(UNSEEN))
        hits[(outer - best.points).norm(dim=1).argmin()] = FIRST_STARTS / 2
        return self._ascended(outer, fits, hits, budget)
