"""The names of an array's elements, as different languages spell them, and the array that they make."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch

from pyro_is.errors import SiteError
from pyro_is.workflow.draws.reading.record import Variable

Index = tuple[Any, ...]
_SPELLINGS = [
    re.compile(r"([^\[]+)((?:\[[^\[\]]+\])+)"),  # w[1,2] and w[Choate], or Julia's w[1][2] and w[:, 2][1]
    re.compile(r"(.+?)((?:\.\.?\d+)+\.?)"),  # Stan's w.1.2, or R's w.1.2. and w.1..2.
    re.compile(r"(.+?)(__\d+(?:_\d+)*)"),  # PyMC3's w__0_1
    re.compile(r"(.+?)(\(\d+(?:, ?\d+)*\))"),
]
_SUFFIX = re.compile(r"(?:\[[^\[\]]+\])+|(?:[._]+\d+)+\.?")


def parse(column: str, sites: Collection[str]) -> tuple[str, Index]:
    """A column's variable and its index there. The longest site that begins the name wins.

    >>> [parse(name, ["layer.1"]) for name in ("w.1.2.", "w[:, 2][1]", "layer.1.3", "mu")]
    [('w', (1, 2)), ('w', (1, 2)), ('layer.1', (3,)), ('mu', ())]
    """
    if column in sites:
        return column, ()
    for cut in reversed([match.start() for match in re.finditer(r"[._\[]", column)]) if sites else ():
        if column[:cut] in sites and _SUFFIX.fullmatch(column[cut:]):
            return column[:cut], _index(column[cut:])
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(column):
            return match[1], _index(match[2])
    return column, ()


def _index(suffix: str) -> Index:
    if not suffix.startswith("["):
        return tuple(map(int, re.findall(r"\d+", suffix)))
    index: list[Any] = []
    for group in suffix[1:-1].split("]["):
        labels = [int(x) if x.strip().isdecimal() else x.strip() for x in group.split(",")]
        index = [labels.pop(0) if x == ":" and labels else x for x in index] + labels  # into a slice first
    return tuple(index)


def is_numbering(labels: Sequence[Any]) -> bool:
    """Whether labels are the places along a dimension, from zero or one and in any order."""
    if not all(isinstance(label, int) for label in labels):
        return False
    return (
        min(labels, default=0) in (0, 1)
        and max(labels, default=0) - min(labels, default=0) == len(labels) - 1
    )


def assembled(name: str, indices: Sequence[Index], columns: np.ndarray) -> Variable:
    """From the draws `(elements, rows)` of the elements at these indices.

    Numbers go in ascending order, and other labels in the order in which they first come.
    """
    axes = [list(dict.fromkeys(axis)) for axis in zip(*indices, strict=False)]
    axes = [sorted(axis) if all(isinstance(label, int) for label in axis) else axis for axis in axes]
    if len(set(indices)) < len(indices):
        raise SiteError(f"An element of '{name}' has several columns. Keep one of them.")
    if len(set(map(len, indices))) > 1 or math.prod(map(len, axes)) != len(indices):
        raise SiteError(f"The columns of '{name}' do not fill an array: some of its elements are missing.")
    places = [{label: place for place, label in enumerate(axis)} for axis in axes]
    order = sorted(range(len(indices)), key=lambda i: [*map(dict.__getitem__, places, indices[i])])
    columns = columns if order == list(range(len(order))) else columns[order]
    values = torch.from_numpy(columns).reshape(*map(len, axes), columns.shape[1]).movedim(-1, 0)
    return Variable(values, (None,) * len(axes), tuple(None if is_numbering(x) else x for x in axes))
