"""Tables with a footer, as plain text and as HTML."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from html import escape


def pareto_k_text(pareto_k: float) -> str:
    return "flat" if pareto_k == -math.inf else "-" if math.isnan(pareto_k) else f"{pareto_k:.2f}"


def as_text(table: Sequence[Sequence[str]], footer: Sequence[str] = ()) -> str:
    """The first row is the heading, and the first column the names."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]).rstrip()
        for cells in table
    ]
    return "\n".join([*lines, "", *(textwrap.fill(line, 100) for line in footer)]).rstrip()


def paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def as_html(table: Sequence[Sequence[str]], footer: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in table[0])
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in table[1:]
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{paragraphs(footer)}"


class Tabular:
    """Prints, and shows in a notebook, as what `_layout` returns: a table and its footer."""

    def _layout(self) -> tuple[Sequence[Sequence[str]], Sequence[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._layout())

    def _repr_html_(self) -> str:
        return as_html(*self._layout())
