"""A result as a table and a verdict."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyro_is.results.estimate import round_to_error


class Row(NamedTuple):
    """One element of a site: its mean with that mean's diagnostics, its sd, and a central interval."""

    name: str
    mean: float
    mcse: float
    sd: float
    lower: float
    upper: float
    ess: float
    pareto_k: float
    reliable: bool


def element_names(site: str, shape: Sequence[int]) -> Iterator[str]:
    """`site[0,0]`, `site[0,1]`, and so on."""
    for index in itertools.product(*map(range, shape)):
        yield f"{site}[{','.join(map(str, index))}]" if index else site


@dataclass(frozen=True, repr=False)
class Summary:
    """The rows of a result's table, and the lines printed under it."""

    rows: tuple[Row, ...]
    prob: float
    footer: tuple[str, ...]

    def __repr__(self) -> str:
        ends = [f"{50 * (1 + sign * self.prob):g}%" for sign in (-1, 1)]
        table = [["", "mean", "mcse", "sd", *ends, "ess", "k", ""], *map(_cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]).rstrip()
            for cells in table
        ]
        return "\n".join([*lines, "", *(textwrap.fill(line, 100) for line in self.footer)])


def _cells(row: Row) -> list[str]:
    mean, mcse = round_to_error(row.mean, row.mcse)
    spread = [round_to_error(value, row.sd / 10)[0] for value in (row.sd, row.lower, row.upper)]
    tail = "flat" if row.pareto_k == -math.inf else "-" if math.isnan(row.pareto_k) else f"{row.pareto_k:.2f}"
    return [row.name, mean, mcse, *spread, f"{row.ess:,.0f}", tail, "" if row.reliable else "!"]
