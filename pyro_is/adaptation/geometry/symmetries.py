"""Exact symmetries of a density, which are guessed from the shapes of its sites and tested to rounding.

Their copies of a mode need no search. Chains are judged in one copy, by relabelling each draw to lie nearest
to a reference (Stephens, 2000), and a random symmetry then spreads the draws evenly over all the copies.
Each symmetry keeps volume in the unconstrained coordinates.

A symmetry that a few terms break, as a fixed first state does in a hidden Markov model, is a near one. Chains
then follow the sum of the density over all images, and each draw's image is drawn by its density.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice, permutations, product
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_is.adaptation.thresholds import FEW_DIMENSIONS, IRRELEVANT, MOST_ELEMENTS
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.density.shares import log_shares
from pyro_is.programs.supports import unwrap

MOST_GUESSES = 128  # of each kind
MOST_NEAR_COPIES = 24
VALLEY = 2.0  # nats by which the density must fall halfway to an image, for that to be another mode
T = TypeVar("T")


class _Layout:
    """Points with each simplex as its log shares, which a symmetry only moves and negates."""

    def __init__(self, space: LatentSpace) -> None:
        self._blocks, self.places, self.size = space.blocks, dict[str, Tensor](), 0
        fns = {name: unwrap(block.site.fn) for name, block in space.blocks.items()}
        self.simplices = {
            name: fn for name, fn in fns.items() if isinstance(fn, torch.distributions.Dirichlet)
        }
        self.families = {name: type(fn) for name, fn in fns.items()}
        for name, block in space.blocks.items():
            shape = block.site.value.shape if name in self.simplices else block.shape
            self.places[name] = self.size + torch.arange(shape.numel()).reshape(shape)
            self.size += shape.numel()

    def expanded(self, points: Tensor) -> Tensor:
        parts = {name: points[:, block.span] for name, block in self._blocks.items()}
        for name, fn in self.simplices.items():
            parts[name] = log_shares(fn, parts[name].unflatten(1, self._blocks[name].shape)).flatten(1)
        return torch.cat(list(parts.values()), 1)

    def contracted(self, rows: Tensor) -> Tensor:
        parts = dict(zip(self.places, rows.split([x.numel() for x in self.places.values()], 1), strict=True))
        for name in self.simplices:
            logs = parts[name].unflatten(1, self.places[name].shape)
            later = logs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
            offsets = torch.arange(later.shape[-1], 0, -1).to(rows).log()
            parts[name] = (logs[..., :-1] - later + offsets).flatten(1)
        return torch.cat(list(parts.values()), 1)


class _Signs(NamedTuple):
    """Each label's `members` `(K, M)` can be negated together."""

    members: Tensor

    @property
    def copies(self) -> int:
        return 2 ** len(self.members)

    @property
    def moved(self) -> Tensor:
        return self.members.flatten()

    @property
    def generators(self) -> Tensor:
        return 1 - 2 * torch.eye(len(self.members), dtype=torch.long)

    @property
    def elements(self) -> Tensor:
        return torch.tensor(list(product((1, -1), repeat=len(self.members))))

    def random(self, size: int) -> Tensor:
        return 1 - 2 * torch.randint(2, (size, len(self.members)))

    def nearest(self, rows: Tensor, reference: Tensor, signs: "list[_Signs]") -> Tensor:
        return 1 - 2 * ((rows[:, self.members] * reference[self.members]).sum(2) < 0).long()

    def applied(self, rows: Tensor, elements: Tensor) -> Tensor:
        return rows.index_copy(1, self.moved, (rows[:, self.members] * elements[..., None]).flatten(1))


class _Labels(NamedTuple):
    """Labels can be permuted, with their `members` `(K, M)` and `pairs` `(K, K, P)`.

    The pairs are those of a transition matrix. A swap of two labels also changes the sign of the
    `negated`, such as the logit of one's share.
    """

    members: Tensor
    pairs: Tensor
    negated: Tensor

    @property
    def copies(self) -> int:
        return math.factorial(len(self.members))

    @property
    def moved(self) -> Tensor:
        return torch.cat([self.members.flatten(), self.pairs.flatten(), self.negated])

    @property
    def generators(self) -> Tensor:
        labels = torch.arange(len(self.members))
        return torch.stack([labels.roll(1), torch.cat([labels[:2].flip(0), labels[2:]])])

    @property
    def elements(self) -> Tensor:
        return torch.tensor(list(permutations(range(len(self.members)))))

    def random(self, size: int) -> Tensor:
        return torch.rand(size, len(self.members)).argsort(1)

    def nearest(self, rows: Tensor, reference: Tensor, signs: list[_Signs]) -> Tensor:
        """By the Hungarian method, on likenesses that do not depend on any of the `signs`."""
        from scipy.optimize import linear_sum_assignment

        members = torch.cat([self.members, self.pairs.diagonal().T], 1)
        own, theirs = rows[:, members], reference[members]
        is_plain, likeness = torch.ones_like(members[0], dtype=torch.bool), rows.new_zeros(())
        for flipped in chain.from_iterable(each.members for each in signs):
            if (is_flipped := torch.isin(members[0], flipped)).any():
                likeness = likeness + (theirs * is_flipped @ own.mT).abs()
                is_plain &= ~is_flipped
        likeness = (likeness + theirs * is_plain @ own.mT).nan_to_num(0.0, 0.0, 0.0)
        orders = likeness.argmax(2)
        for row in (orders.sort(1).values != torch.arange(len(members))).any(1).nonzero()[:, 0].tolist():
            orders[row] = torch.from_numpy(linear_sum_assignment(likeness[row].cpu(), maximize=True)[1])
        return orders

    def applied(self, rows: Tensor, elements: Tensor) -> Tensor:
        members, pairs = self.members[elements], self.pairs[elements[..., None], elements[:, None]]
        sources = torch.cat([members.flatten(1), pairs.flatten(1)], 1)
        negated = rows[:, self.negated] * (1 - 2 * elements[:, :1])
        return rows.index_copy(1, self.moved, torch.cat([rows.gather(1, sources), negated], 1))


Symmetry = _Signs | _Labels


@dataclass(frozen=True)
class Symmetries:
    """A group of symmetries, as `parts` with the permutations first; it is false if there are none."""

    density: FlatDensity
    layout: _Layout
    parts: tuple[Symmetry, ...]
    is_parting: tuple[bool, ...]
    reference: Tensor
    is_near: bool = False

    @staticmethod
    def of(density: FlatDensity, points: Tensor, or_near: bool = False) -> "Symmetries":
        """Those that hold at these typical points, the first being the reference, and at some others."""
        layout, typical = _Layout(density.space), len(points)
        log_probs = density.log_prob(tested := torch.cat([points, torch.randn_like(points)]))
        is_used = (log_probs > log_probs[0] - 1e7) | (torch.arange(len(tested)) < typical)
        rows, log_probs = layout.expanded(tested[is_used]), log_probs[is_used]
        rounding = 1e-6 + 1e-9 * log_probs.abs()

        def changes(guess: Symmetry) -> tuple[Tensor, bool]:
            """Of the density by each generator at each point, and whether a valley parts the images."""
            starts = rows.repeat_interleave(len(guess.generators), 0)
            images = guess.applied(starts, guess.generators.repeat(len(rows), 1))
            found = density.log_prob(layout.contracted(torch.cat([images, (starts + images) / 2])))
            there, halfway = found.reshape(2, len(rows), -1) - log_probs[:, None]
            return there, bool((there.clamp(max=0) - halfway)[:typical].amax(1).median() > VALLEY)

        guesses, likely = _guesses(layout), list[tuple[float, Symmetry]]()
        while some := list(islice(guesses, max(8, MOST_ELEMENTS // layout.size))):
            images = torch.cat([guess.applied(rows[:1], guess.generators[:1]) for guess in some])
            gaps = (density.log_prob(layout.contracted(images)) - log_probs[0]).abs().tolist()
            likely += [(gap, guess) for gap, guess in zip(gaps, some, strict=True) if gap < IRRELEVANT]
        parts, is_parting = list[Symmetry](), list[bool]()
        for guess in (guess for gap, guess in likely if gap < rounding[0]):
            if not any(
                type(part) is type(guess) and torch.isin(guess.moved, part.moved).any() for part in parts
            ):
                there, parts_modes = changes(guess)
                if (there.abs() < rounding[:, None]).all():
                    parts, is_parting = [*parts, guess], [*is_parting, parts_modes]
        if or_near and not any(is_parting):
            # The most copies first, and of those the smallest change.
            near = [(-guess.copies, gap, guess) for gap, guess in likely if guess.copies <= MOST_NEAR_COPIES]
            for *_, guess in sorted(near, key=lambda each: each[:2])[: MOST_GUESSES // 4]:
                there, parts_modes = changes(guess)
                if parts_modes and there[:typical].abs().median() < IRRELEVANT:
                    found = Symmetries(density, layout, (guess,), (True,), rows[0], is_near=True)
                    images, heights = found._orbits(points[:1])
                    return found.about(images[0, heights[0].argmax(), None])
        return Symmetries(density, layout, tuple(parts), tuple(is_parting), rows[0]).about(points[:1])

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def copies(self) -> int:
        return math.prod(part.copies for part in self.parts)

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
        rows, signs = self.layout.expanded(points), [part for part in self.parts if isinstance(part, _Signs)]
        for part in self.parts:
            rows = part.applied(rows, part.nearest(rows, self.reference, signs))
        return self.layout.contracted(rows)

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
        return self._orbits(points)[1].logsumexp(1)

    def spread(self, points: Tensor, log_probs: Tensor) -> tuple[Tensor, Tensor]:
        """An image of each point, drawn by its density, with its log density."""
        if not self.is_near:
            return self.scrambled(points), log_probs
        images, heights = self._orbits(points)
        rows, picks = torch.arange(len(points)), torch.multinomial(heights.softmax(1), 1)[:, 0]
        return images[rows, picks], heights[rows, picks]

    def _orbits(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """All images `(N, copies, D)` under the one part, and their log densities."""
        rows, elements = self.layout.expanded(points), self.parts[0].elements
        images = self.parts[0].applied(
            rows.repeat_interleave(len(elements), 0), elements.repeat(len(rows), 1)
        )
        images = self.layout.contracted(images)
        return images.unflatten(0, (len(rows), -1)), self.density.log_prob(images).reshape(len(rows), -1)

    def images(self, point: Tensor) -> Tensor:
        """All those of one point, for a small group, but for a chance of about e⁻¹² each."""
        images = self.scrambled(point.expand(12 * self.copies, -1))
        first = (
            (torch.cdist(images, images, compute_mode="donot_use_mm_for_euclid_dist") < 1e-6).byte().argmax(1)
        )
        return images[first.unique()]


def _guesses(layout: _Layout) -> Iterator[Symmetry]:
    """Permutations along axes of one length, swaps of sites, signs along such axes, and signs of sites."""
    places, none = layout.places, torch.zeros(0, dtype=torch.long)
    axes, alike = defaultdict[int, list[tuple[str, int]]](list), defaultdict[object, list[str]](list)
    for name, index in places.items():
        alike[layout.families[name], index.shape].append(name)
        for axis, length in enumerate(index.shape):
            axes[length] += [(name, axis)] * (1 < length <= FEW_DIMENSIONS)
    signed = [name for name in places if name not in layout.simplices]
    shares = [none, *(places[name].flatten() for name in signed if _is_share(layout, name))]

    def along(length: int, chosen: Iterable[tuple[str, int]]) -> tuple[Tensor, Tensor]:
        by_site = defaultdict[str, list[int]](list)
        for name, axis in chosen:
            by_site[name].append(axis)
        parts = [[none.reshape(length, 0)], [none.reshape(length, length, 0)]]
        for name, own in by_site.items():
            own = own[:2]
            moved = places[name].movedim(own, list(range(len(own))))
            parts[len(own) - 1].append(moved.reshape(*[length] * len(own), -1))
        return torch.cat(parts[0], 1), torch.cat(parts[1], 2)

    for length, found in axes.items():
        for chosen in _subsets(found):
            for negated in shares if length == 2 else shares[:1]:
                if not torch.isin(negated, (guess := _Labels(*along(length, chosen), none)).moved).any():
                    yield guess._replace(negated=negated)
    swaps = [pair for names in alike.values() for pair in islice(combinations(names, 2), MOST_GUESSES)]
    for pairs in _subsets(swaps):
        if len(swapped := set(chain(*pairs))) == 2 * len(pairs):
            members = torch.cat([torch.stack([places[name].flatten() for name in pair]) for pair in pairs], 1)
            for negated in [none] if any(_is_share(layout, name) for name in swapped) else shares:
                yield _Labels(members, none.reshape(2, 2, 0), negated)
    for length, found in axes.items():
        for chosen in _subsets([each for each in found if each[0] in signed]):
            if len(dict(chosen)) == len(chosen):
                yield _Signs(along(length, chosen)[0])
    for names in _subsets(signed, 8 * MOST_GUESSES):  # enough for any three of 17 sites
        yield _Signs(torch.cat([places[name].flatten() for name in names])[None])


def _is_share(layout: _Layout, name: str) -> bool:
    families = torch.distributions.Beta, torch.distributions.Uniform
    return layout.places[name].numel() == 1 and issubclass(layout.families[name], families)


def _subsets(items: list[T], most: int = MOST_GUESSES) -> Iterator[tuple[T, ...]]:
    """The smallest and the largest, as many as may be guessed."""
    sizes = sorted(range(1, len(items) + 1), key=lambda size: min(size, len(items) - size + 1.5))
    return islice(chain.from_iterable(combinations(items, size) for size in sizes), most)
