"""Flat arrays of scalars' ids: finding their repeats, and keeping long ones small."""

import math
from typing import NamedTuple

import numpy as np

Ids = np.ndarray
LONG = 2**14  # elements, from which an array is packed, and sampled before it is sorted
SAMPLED_REPEATS = 32  # that a sample is expected to hold if each row occurs twice
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Knuth's multiplicative hashing


class Spaced(NamedTuple):
    """Evenly spaced ids."""

    first: int
    step: int
    length: int


def highest(ids: Ids) -> int:
    return ids.item() if ids.size == 1 else ids.max()


def lowest(ids: Ids) -> int:
    return ids.item() if ids.size == 1 else ids.min()


def spacing(ids: Ids) -> Spaced | None:
    """None unless the ids are evenly spaced."""
    first, step = int(ids[0]), int(ids[1] - ids[0]) if len(ids) > 1 else 0
    is_even = len(ids) < 3 or (
        ids[-1] == first + step * (len(ids) - 1) and (ids[1:] - ids[:-1] == step).all()
    )
    return Spaced(first, step, len(ids)) if is_even else None


def packed(ids: Ids) -> Ids | Spaced:
    """A copy in little memory."""
    return ids.copy() if len(ids) < LONG else spacing(ids) or ids.astype(np.int32)


def unpacked(ids: Ids | Spaced) -> Ids:
    if not isinstance(ids, Spaced):
        return ids.astype(np.int64, copy=False)
    if ids.step:
        return np.arange(ids.first, ids.first + ids.step * ids.length, ids.step)
    return np.broadcast_to(np.int64(ids.first), ids.length)


def unbroadcast(ids: Ids) -> Ids:
    """With a size of one on each axis along which the array repeats itself."""
    for axis, size in enumerate(ids.shape):
        if size > 1 and ids.flat[0] == ids.flat[math.prod(ids.shape[axis + 1 :])]:
            first = ids[(slice(None),) * axis + (slice(1),)]
            if ids.strides[axis] == 0 or (ids == first).all():
                ids = first
    return ids


def distinct_rows(columns: list[Ids]) -> tuple[Ids, Ids]:
    """One row of each kind, and each row's kind. The kinds are in lexicographic order."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        column = column - column.min()
        key = key * (column.max() + 1) + column
        if (size := key.max() + 1) <= 4 * len(key):  # counting is quicker than sorting
            first = np.full(size, -1)
            first[key[::-1]] = np.arange(len(key))[::-1]
            rows, key = first[first >= 0], ((first >= 0).cumsum() - 1)[key]
        else:
            _, rows, key = np.unique(key, return_index=True, return_inverse=True)
    return rows, key


def rarely_repeat(columns: list[np.ndarray]) -> bool:
    """Whether there are many rows, and a sample shows that well over half of them are distinct."""
    if (length := len(columns[0])) < LONG:
        return False
    rows = np.random.default_rng(0).choice(length, math.isqrt(2 * SAMPLED_REPEATS * length), replace=False)
    kinds = [np.unique(column[rows], return_inverse=True)[1] for column in columns]
    return len(rows) - len(distinct_rows(kinds)[0]) < SAMPLED_REPEATS / 3


def repeated_lines(lines: Ids) -> tuple[Ids, Ids] | None:
    """`distinct_rows` for the rows of a matrix, if at most half of them are distinct."""
    digests = (lines.astype(np.uint64) * np.full(lines.shape[1], _MIXER).cumprod()).sum(1)
    if rarely_repeat([digests]):
        return None
    _, rows, kinds = np.unique(digests, return_index=True, return_inverse=True)
    if 2 * len(rows) > len(lines) or not np.array_equal(lines[rows][kinds], lines):
        return None
    order = np.argsort(lines[rows, 0], kind="stable")
    return rows[order], np.argsort(order)[kinds]


def companions(source: Ids, into: Ids) -> tuple[Ids, Ids, Ids] | None:
    """Summands that go into the same sums, if adding those up first would at least halve the work.

    Gives the distinct summands, their kinds, and for each entry its kind if it is to be kept, or else -1.
    """
    if (low := lowest(source)) <= 0 or 4 * (highest(source) - low) > len(source):
        return None
    # Random marks of 32 bits, whose sums are exact in float64. Two of them rule out a match by chance.
    marks = np.random.default_rng(0).integers(1, 2**32, (2, highest(into) + 1))
    digests = [np.bincount(source - low, each[into]) for each in marks]
    present = np.flatnonzero(digests[0])
    firsts, kinds = distinct_rows([np.unique(each[present], return_inverse=True)[1] for each in digests])
    kept = np.full(len(digests[0]), -1)
    kept[present[firsts]] = kinds[firsts]
    kept = kept[source - low]
    is_shorter = 2 * (len(present) + np.count_nonzero(kept >= 0)) <= len(source)
    return (present + low, kinds, kept) if is_shorter else None
