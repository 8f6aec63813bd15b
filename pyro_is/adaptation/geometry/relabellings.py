"""Permutations, changes of sign and rotations, and the guesses of them that the shapes of sites suggest.

Each keeps volume in the unconstrained coordinates.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, combinations, islice, permutations, product
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_is.adaptation.thresholds import FEW_DIMENSIONS
from pyro_is.density.latent_space import LatentSpace
from pyro_is.density.shares import log_shares
from pyro_is.programs.supports import unwrap

MOST_GUESSES = 128  # of each kind
T = TypeVar("T")


class Layout:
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


class Signs(NamedTuple):
    """Each label's `members` `(K, M)` can be negated together."""

    members: Tensor

    @property
    def copies(self) -> int:
        return 2 ** len(self.members)

    @property
    def images(self) -> int:
        return self.copies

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

    def exact(self, size: int) -> Tensor:
        return torch.ones(size, len(self.members), dtype=torch.long)

    def nearest(self, rows: Tensor, reference: Tensor, signs: "list[Signs]") -> Tensor:
        return 1 - 2 * ((rows[:, self.members] * reference[self.members]).sum(2) < 0).long()

    def applied(self, rows: Tensor, elements: Tensor) -> Tensor:
        return rows.index_copy(1, self.moved, (rows[:, self.members] * elements[..., None]).flatten(1))


class Labels(NamedTuple):
    """Labels can be permuted along the first axes of `tables`: `(K, M)`, `(K, K, P)` and so on.

    Two axes are those of a transition matrix. A swap of two labels also changes the sign of the `negated`,
    such as the logit of one's share. A near symmetry is exact where a `pinned` label stays in place.
    """

    tables: tuple[Tensor, ...]
    negated: Tensor
    pinned: int | None = None

    @property
    def members(self) -> Tensor:
        """The places `(K, M)` that belong to one label alone."""
        labels = torch.arange(len(self.tables[0]))
        return torch.cat([table[(labels,) * axes] for axes, table in enumerate(self.tables, 1)], 1)

    @property
    def copies(self) -> int:
        return math.factorial(len(self.tables[0]))

    @property
    def images(self) -> int:
        """Of a point, under the `elements`."""
        return self.copies if self.pinned is None else len(self.tables[0])

    @property
    def moved(self) -> Tensor:
        return torch.cat([*(table.flatten() for table in self.tables), self.negated])

    @property
    def generators(self) -> Tensor:
        return generators_of(len(self.tables[0]))

    @property
    def elements(self) -> Tensor:
        """All, or one for each label that can take the pinned one's place."""
        labels = torch.arange(len(self.tables[0]))
        if self.pinned is None:
            return torch.tensor(list(permutations(labels.tolist())))
        swaps = labels.repeat(len(labels), 1)
        swaps[labels, labels], swaps[:, self.pinned] = self.pinned, labels
        return swaps

    def exact(self, size: int) -> Tensor:
        """Random elements that keep the pinned label; without one, those that change nothing."""
        labels = torch.arange(len(self.tables[0]))
        found = labels.repeat(size, 1)
        if self.pinned is not None:
            others = labels[labels != self.pinned]
            found[:, others] = others[torch.rand(size, len(others)).argsort(1)]
        return found

    def random(self, size: int) -> Tensor:
        return torch.rand(size, len(self.members)).argsort(1)

    def nearest(self, rows: Tensor, reference: Tensor, signs: list[Signs]) -> Tensor:
        """By the Hungarian method, on likenesses that do not depend on any of the `signs`."""
        from scipy.optimize import linear_sum_assignment

        members = self.members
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
        def permuted(axes: int, table: Tensor) -> Tensor:
            shapes = ([len(elements), *(-1 if x == axis else 1 for x in range(axes))] for axis in range(axes))
            return table[tuple(elements.reshape(shape) for shape in shapes)].flatten(1)

        sources = torch.cat([permuted(*each) for each in enumerate(self.tables, 1)], 1)
        negated = rows[:, self.negated] * (1 - 2 * elements[:, :1])
        return rows.index_copy(1, self.moved, torch.cat([rows.gather(1, sources), negated], 1))


class Rotations(NamedTuple):
    """The `members` `(K, M)` can be turned together, as a factor model's loadings and scores can.

    An element is an orthogonal matrix, flattened.
    """

    members: Tensor

    @property
    def moved(self) -> Tensor:
        return self.members.flatten()

    @property
    def generators(self) -> Tensor:
        """One in no special relation to the axes, its mirror image, and the one that goes furthest."""
        size = len(self.members)
        turn = torch.linalg.qr(
            torch.arange(size**2, dtype=torch.float64).square().cos().reshape(size, size)
        ).Q
        return torch.stack([turn, torch.cat([-turn[:1], turn[1:]]), -torch.eye(size).to(turn)]).flatten(1)

    def random(self, size: int) -> Tensor:
        """By Haar's measure."""
        return _nearest_orthogonal(
            torch.randn(size, len(self.members), len(self.members), dtype=torch.float64)
        )

    def nearest(self, rows: Tensor, reference: Tensor, signs: list[Signs]) -> Tensor:
        """The solution of the orthogonal Procrustes problem (Schönemann, 1966)."""
        return _nearest_orthogonal(reference[self.members] @ rows[:, self.members].mT)

    def applied(self, rows: Tensor, elements: Tensor) -> Tensor:
        turned = elements.unflatten(1, (len(self.members), -1)) @ rows[:, self.members]
        return rows.index_copy(1, self.moved, turned.flatten(1))


def _nearest_orthogonal(matrices: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrices.nan_to_num(0.0, 0.0, 0.0))
    return (left @ right).flatten(1)


Finite = Signs | Labels
Symmetry = Finite | Rotations


def generators_of(count: int) -> Tensor:
    """A cycle and a swap, which make up every permutation of so many labels."""
    labels = torch.arange(count)
    return torch.stack([labels.roll(1), torch.cat([labels[:2].flip(0), labels[2:]])])


def guesses(layout: Layout) -> Iterator[Symmetry]:
    """Rotations, permutations and signs along axes of one length, swaps of sites or axes, signs of sites."""
    places, none = layout.places, torch.zeros(0, dtype=torch.long)
    axes, alike = defaultdict[int, list[tuple[str, int]]](list), defaultdict[object, list[str]](list)
    for name, index in places.items():
        alike[layout.families[name], index.squeeze().shape].append(name)
        for axis, length in enumerate(index.shape):
            axes[length] += [(name, axis)] * (1 < length <= FEW_DIMENSIONS)
    signed = [name for name in places if name not in layout.simplices]
    shares = [none, *(places[name].flatten() for name in signed if _is_share(layout, name))]

    def along(length: int, chosen: Iterable[tuple[str, int]]) -> tuple[Tensor, ...]:
        by_site = defaultdict[str, list[int]](list)
        for name, axis in chosen:
            by_site[name].append(axis)
        parts = [
            [none.reshape(*[length] * axes, 0)] for axes in range(1, 1 + max(map(len, by_site.values())))
        ]
        for name, own in by_site.items():
            moved = places[name].movedim(own, list(range(len(own))))
            parts[len(own) - 1].append(moved.reshape(*[length] * len(own), -1))
        return tuple(torch.cat(part, -1) for part in parts)

    def one_axis_each() -> Iterator[Tensor]:
        for length, found in axes.items():
            for chosen in _subsets([each for each in found if each[0] in signed]):
                if len(dict(chosen)) == len(chosen):
                    yield along(length, chosen)[0]

    yield from (Rotations(members) for members in one_axis_each() if members.shape[1] >= len(members))
    for length, found in axes.items():
        for chosen in _subsets(found):
            for negated in shares if length == 2 else shares[:1]:
                if not torch.isin(negated, (guess := Labels(along(length, chosen), none)).moved).any():
                    yield guess._replace(negated=negated)
    pairs = [pair for names in alike.values() for pair in islice(combinations(names, 2), MOST_GUESSES)]
    swaps = [(pair, torch.stack([places[name].flatten() for name in pair])) for pair in pairs]
    for length, found in axes.items() if swaps else ():
        rows, columns = torch.triu_indices(length, length, 1)
        for (name, first), (other, second) in combinations(found, 2):
            if name == other:
                table = places[name].movedim((first, second), (0, 1))
                swaps.append(
                    ((name, name), torch.stack([table[rows, columns], table[columns, rows]]).flatten(1))
                )
    for some in _subsets(swaps):
        if len((members := torch.cat([part for _, part in some], 1)).unique()) == members.numel():
            has_share = any(_is_share(layout, name) for pair, _ in some for name in pair)
            for negated in [none] if has_share else shares:
                yield Labels((members,), negated)
    yield from map(Signs, one_axis_each())
    for names in _subsets(signed, 8 * MOST_GUESSES):  # enough for any three of 17 sites
        yield Signs(torch.cat([places[name].flatten() for name in names])[None])


def _is_share(layout: Layout, name: str) -> bool:
    families = torch.distributions.Beta, torch.distributions.Uniform
    return layout.places[name].numel() == 1 and issubclass(layout.families[name], families)


def _subsets(items: list[T], most: int = MOST_GUESSES) -> Iterator[tuple[T, ...]]:
    """The smallest and the largest, as many as may be guessed."""
    sizes = sorted(range(1, len(items) + 1), key=lambda size: min(size, len(items) - size + 1.5))
    return islice(chain.from_iterable(combinations(items, size) for size in sizes), most)
