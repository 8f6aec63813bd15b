"""Symmetries of a density, which are guessed from the shapes of its sites and tested to rounding.

Their copies of a mode need no search. Chains are judged in one copy, by relabelling each draw to lie nearest
to a reference (Stephens, 2000), and a random symmetry then spreads the draws evenly over all the copies.

A symmetry that a few terms break, as a fixed first state does in a hidden Markov model, is a near one. Chains
then follow the sum of the density over all images, and each draw's image is drawn by its density.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.relabellings import (
    MOST_GUESSES,
    Finite,
    Labels,
    Layout,
    Rotations,
    Signs,
    Symmetry,
    generators_of,
    guesses,
)
from pyro_is.adaptation.thresholds import IRRELEVANT, MOST_ELEMENTS, NEGLIGIBLE
from pyro_is.density.flat_density import FlatDensity

MOST_NEAR_IMAGES = 32  # at which the density is evaluated, for each point
MOST_LISTED = 2000  # elements of a group of several near parts
VALLEY = 2.0  # nats by which the density must fall halfway to an image, for that to be another mode


@dataclass(frozen=True)
class Symmetries:
    """A group of symmetries, as `parts` with the permutations first; it is false if there are none."""

    density: FlatDensity
    layout: Layout
    parts: tuple[Symmetry, ...]
    is_parting: tuple[bool, ...]
    reference: Tensor
    is_near: bool = False

    @staticmethod
    def of(density: FlatDensity, points: Tensor, or_near: bool = False) -> "Symmetries":
        """Those that hold at these typical points, the first being the reference, and at some others."""
        tests = _Tests(density, points)
        parts, is_parting = tests.exact()
        found = Symmetries(density, tests.layout, parts, is_parting, tests.rows[0])
        if or_near and (copies := found.parting().copies) <= MOST_NEAR_IMAGES / 2:
            group = tests.near()
            if (
                near := replace(found, parts=group, is_parting=(True,) * len(group), is_near=True)
            ).copies > copies:
                images, heights = near._orbits(points[:1])
                return near.about(images[0, heights[0].argmax(), None])
        return found.about(points[:1])

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def copies(self) -> float:
        """Of each mode; infinite with a rotation."""
        return math.prod(math.inf if isinstance(part, Rotations) else part.copies for part in self.parts)

    @property
    def _finite(self) -> list[Finite]:
        """All the parts of a near group."""
        return [part for part in self.parts if not isinstance(part, Rotations)]

    def __str__(self) -> str:
        count = f"{self.copies:,}" if self.copies < math.inf else "endless"
        return f"{count} {'nearly ' * self.is_near}symmetric copies"

    @property
    def evaluations(self) -> int:
        """Of the density, for the total over one point's images."""
        return math.prod(part.images for part in self._finite) if self.is_near else 1

    @property
    def sites(self) -> list[str]:
        moved = torch.cat([torch.zeros(0, dtype=torch.long), *(part.moved for part in self.parts)])
        return [name for name, places in self.layout.places.items() if torch.isin(places, moved).any()]

    def parting(self) -> "Symmetries":
        """Those whose images are separate modes."""
        parts = tuple(part for part, parts in zip(self.parts, self.is_parting, strict=True) if parts)
        return replace(self, parts=parts, is_parting=(True,) * len(parts))

    def about(self, points: Tensor) -> "Symmetries":
        """With the mean of these points as the reference, weighted by their precision within a label."""
        rows = self.layout.expanded(points)
        mean, variance = rows.mean(0), rows.var(0, correction=0) + (len(rows) == 1) + 1e-100
        for part in self.parts:
            variance[part.members] = variance[part.members].mean(0)
        return replace(self, reference=mean / variance)

    def canonical(self, points: Tensor) -> Tensor:
        """Of each point's images, the one that is nearest to the reference."""
        rows, signs = self.layout.expanded(points), [part for part in self.parts if isinstance(part, Signs)]
        if self.is_near and len(self.parts) > 1:  # whose parts need not commute
            listed = _listed(self._finite, self.layout.size)
            sources, flips = listed.abs().long() - 1, listed.sign()
            references = torch.zeros_like(listed).scatter_(1, sources, flips * self.reference)
            best = (rows @ references.T).nan_to_num(0.0).argmax(1)
            return self.layout.contracted(rows.gather(1, sources[best]) * flips[best])
        for part in self.parts:
            rows = part.applied(rows, part.nearest(rows, self.reference, signs))
        return self.layout.contracted(rows)

    def aligned(self, points: Tensor) -> Tensor:
        """The canonical images of chains `(draws, chains, D)`, unless a near copy has far more mass.

        The canonical copy of an unlike mode can be so light that the moves would empty it.
        """
        found = self.canonical(points.flatten(0, 1))
        if not self.is_near:
            return found.reshape(points.shape)
        images, heights = (x.unflatten(0, points.shape[:2]) for x in self._orbits(found))
        tops, heaviest = heights.mean(0).max(1)
        is_light = self.density.log_prob(found).reshape(points.shape[:2]).mean(0) < tops - VALLEY
        return images[:, torch.arange(len(tops)), heaviest].where(
            is_light[:, None], found.reshape(points.shape)
        )

    def is_canonical(self, points: Tensor) -> Tensor:
        return torch.isclose(self.canonical(points), points, 1e-6, 1e-6).all(1)

    def scrambled(self, points: Tensor) -> Tensor:
        """A random image of each point."""
        rows = self.layout.expanded(points)
        for part in self.parts:
            rows = part.applied(rows, part.random(len(rows)))
        return self.layout.contracted(rows)

    def log_total(self, points: Tensor) -> Tensor:
        """The log of the density's sum over each point's images."""
        if not self.is_near:
            return self.density.log_prob(points) + math.log(self.copies)
        heights = self._orbits(points)[1]
        return heights.logsumexp(1) + math.log(self.copies / heights.shape[1])

    def spread(self, points: Tensor, log_probs: Tensor) -> tuple[Tensor, Tensor]:
        """An image of each point, drawn by its density, with its log density."""
        if not self.is_near:
            return self.scrambled(points), log_probs
        images, heights = self._orbits(points)
        rows, picks = torch.arange(len(points)), torch.multinomial(heights.softmax(1), 1)[:, 0]
        chosen = self.layout.expanded(images[rows, picks])
        for part in self._finite:
            chosen = part.applied(chosen, part.exact(len(chosen)))
        return self.layout.contracted(chosen), heights[rows, picks]

    def _orbits(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The images `(N, images, D)` that can differ in their log densities, and those."""
        rows = self.layout.expanded(points)
        images = self.layout.contracted(_images(self._finite, rows))
        return images.unflatten(0, (len(rows), -1)), self.density.log_prob(images).reshape(len(rows), -1)

    def images(self, point: Tensor) -> Tensor:
        """All those of one point, for a small group, but for a chance of about e⁻¹² each."""
        images = self.scrambled(point.expand(12 * int(self.copies), -1))
        first = (
            (torch.cdist(images, images, compute_mode="donot_use_mm_for_euclid_dist") < 1e-6).byte().argmax(1)
        )
        return images[first.unique()]


class _Tests:
    """Of guesses, at some typical points and then at as many random ones."""

    def __init__(self, density: FlatDensity, points: Tensor) -> None:
        self.density, self.layout, self.typical = density, Layout(density.space), len(points)
        log_probs = density.log_prob(tested := torch.cat([points, torch.randn_like(points)]))
        is_used = (log_probs > log_probs[0] - 1e7) | (torch.arange(len(tested)) < self.typical)
        self.rows, self.log_probs = self.layout.expanded(tested[is_used]), log_probs[is_used]
        self.rounding = 1e-6 + 1e-9 * self.log_probs.abs()

    def exact(self) -> tuple[tuple[Symmetry, ...], tuple[bool, ...]]:
        """The parts that change nothing, and whether each leads to other modes."""
        parts, is_parting = list[Symmetry](), list[bool]()
        for guess in (guess for gap, guess in self._likely if gap < self.rounding[0]):
            rivals = (x for x in parts if isinstance(x, type(guess) | Rotations))
            if not any(torch.isin(guess.moved, x.moved).any() for x in rivals):
                there, parts_modes = self._changes(guess)
                # A rotation matters only where it makes a ring of the mass.
                if (there.abs() < self.rounding[:, None]).all() and (
                    parts_modes or not isinstance(guess, Rotations)
                ):
                    parts, is_parting = [*parts, guess], [*is_parting, parts_modes]
        return tuple(parts), tuple(is_parting)

    def near(self) -> tuple[Finite, ...]:
        """A small group whose images are all separate modes. The parts with the most copies come first."""
        ranked, group = list[tuple[int, int, float, Finite]](), list[Finite]()
        by_gap = (guess for _, guess in sorted(self._likely, key=lambda each: each[0]))
        for guess in islice((x for x in by_gap if not isinstance(x, Rotations)), MOST_GUESSES // 2):
            there, parts_modes = self._changes(guess)
            is_near = parts_modes and there[: self.typical].abs().amax(1).median() < IRRELEVANT
            if (guess := self._pinned(guess)).images < guess.copies or is_near:
                # What only happens to be near at this mode has no exact part, and is far at random points.
                ranked.append((-guess.copies, guess.images, float(there[self.typical :].abs().mean()), guess))
        for *_, guess in sorted(ranked, key=lambda each: each[:3]):
            is_certain = not group and guess.images < min(guess.copies, MOST_NEAR_IMAGES)
            if is_certain or self._are_apart([*group, guess]):
                group.append(guess)
        while len(group) > 1 and not _is_group(group, self.layout.size):
            group.pop()
        return tuple(group)

    @cached_property
    def _likely(self) -> list[tuple[float, Symmetry]]:
        """The guesses that change the density little at the first point, with that change."""
        rest, likely = guesses(self.layout), list[tuple[float, Symmetry]]()
        while some := list(islice(rest, max(8, MOST_ELEMENTS // self.layout.size))):
            images = torch.cat([guess.applied(self.rows[:1], _probe(guess)) for guess in some])
            gaps = (self._heights(images) - self.log_probs[0]).abs().tolist()
            likely += [(gap, guess) for gap, guess in zip(gaps, some, strict=True) if gap < IRRELEVANT]
        return likely

    def _heights(self, rows: Tensor) -> Tensor:
        return self.density.log_prob(self.layout.contracted(rows))

    def _changes(self, guess: Symmetry, elements: Tensor | None = None) -> tuple[Tensor, bool]:
        """Of the density at each point by each generator, and whether a valley parts the images."""
        elements = guess.generators if elements is None else elements
        starts = self.rows.repeat_interleave(len(elements), 0)
        images = guess.applied(starts, elements.repeat(len(self.rows), 1))
        found = self._heights(torch.cat([images, (starts + images) / 2]))
        there, halfway = found.reshape(2, len(self.rows), -1) - self.log_probs[:, None]
        return there, bool((there.clamp(max=0) - halfway)[: self.typical].amax(1).median() > VALLEY)

    def _pinned(self, guess: Finite) -> Finite:
        """With the label that alone breaks the symmetry, if the others' permutations are separate modes."""
        if isinstance(guess, Labels) and (count := len(guess.members)) > 2:
            for label in range(count):
                elements, others = torch.arange(count).repeat(2, 1), torch.arange(count) != label
                elements[:, others] = elements[0, others][generators_of(count - 1)]
                there, parts_modes = self._changes(guess, elements)
                if parts_modes and (there.abs() < self.rounding[:, None]).all():
                    return guess._replace(pinned=label)
        return guess

    def _are_apart(self, parts: list[Finite]) -> bool:
        """Whether the first point has few images, each beyond a valley that no chain crosses."""
        if math.prod(part.images for part in parts) > MOST_NEAR_IMAGES:
            return False
        images, first = _images(parts, self.rows[:1]), self.rows[0]
        if len(images.unique(dim=0)) < len(images):
            return False
        images = images[(images != first).any(1)]
        there, halfway = self._heights(torch.cat([images, images.lerp(first, 0.5)])).chunk(2)
        return bool((there.clamp(max=self.log_probs[0]) - halfway > NEGLIGIBLE).all())


def _probe(guess: Symmetry) -> Tensor:
    """One element. Of three labels or more it keeps the first, which a model's start may single out."""
    if isinstance(guess, Labels) and (count := len(guess.members)) > 2:
        return torch.cat([torch.zeros(1, dtype=torch.long), 1 + generators_of(count - 1)[0]])[None]
    return guess.generators[:1]


def _images(parts: Sequence[Finite], rows: Tensor) -> Tensor:
    """Under all products of the parts' elements, row after row."""
    for part in parts:
        elements = part.elements
        rows = part.applied(rows.repeat_interleave(len(elements), 0), elements.repeat(len(rows), 1))
    return rows


def _listed(parts: Sequence[Finite], size: int) -> Tensor:
    """Every product of the parts' elements, as the image of 1, 2, ..., `size`."""
    whole = [part._replace(pinned=None) if isinstance(part, Labels) else part for part in parts]
    return _images(whole, torch.arange(1, size + 1, dtype=torch.float64)[None])


def _is_group(parts: Sequence[Finite], size: int) -> bool:
    """Whether those products are few and distinct, and no generator leads out of them."""
    if math.prod(part.copies for part in parts) > MOST_LISTED:
        return False
    listed = _listed(parts, size)
    moved = [part.applied(listed, each.expand(len(listed), -1)) for part in parts for each in part.generators]
    return len(listed.unique(dim=0)) == len(torch.cat([listed, *moved]).unique(dim=0)) == len(listed)
