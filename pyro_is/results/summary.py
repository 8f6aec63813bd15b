"""A result as a table and a verdict."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from pyro_is.errors import import_extra
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.expectations import Estimator, is_event
from pyro_is.results.provenance import Provenance
from pyro_is.results.tables import Tabular, pareto_k_text
from pyro_is.weights.estimators import quantiles, standard_deviation, weighted_columns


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


def site_rows(
    site: str, values: Tensor, estimator: Estimator, prob: float, limit: int | None
) -> Iterator[Row]:
    """The rows of a site's first `limit` elements, with central intervals of probability `prob`."""
    log_weights, columns = estimator.log_weights, values.reshape(len(values), -1)[:, :limit]
    levels, event = log_weights.new_tensor([1 - prob, 1 + prob]) / 2, is_event(values, log_weights)
    labels = element_names(site, values.shape[1:])
    for name, column, weighted in zip(
        labels, columns.T, weighted_columns(columns, log_weights), strict=False
    ):
        mean = estimator.expectation(column, "snis", event)
        spread = standard_deviation(*weighted), *quantiles(*weighted, levels)
        value, mcse, sd, lower, upper, ess, k = map(
            float, (mean.value, mean.mcse, *spread, mean.ess, mean.pareto_k)
        )
        yield Row(name, value, mcse, sd, lower, upper, ess, k, mean.reliable)


@dataclass(frozen=True, repr=False)
class Summary(Tabular):
    """The rows of a result's table, and the lines printed under it. `prob` is NaN without quantiles."""

    rows: tuple[Row, ...]
    prob: float
    footer: tuple[str, ...]

    @staticmethod
    def of(
        rows: Sequence[Row],
        prob: float,
        evidence: Estimate,
        diagnostics: Diagnostics,
        provenance: Provenance,
        notes: Sequence[str] = (),
    ) -> "Summary":
        """The rows, above the evidence, the verdict and the notes."""
        notes = [*provenance.notes, *evidence.notes, *notes]
        if diagnostics.num_nan:
            notes.append(f"{diagnostics.num_nan:,} draws had a NaN log weight, and have zero weight.")
        if diagnostics.reliable and not (evidence.reliable and all(row.reliable for row in rows)):
            notes.append(
                "Estimates marked ! are unreliable on their own; expectation() and log_evidence say why."
            )
        value, mcse = round_to_error(float(evidence.value), float(evidence.mcse))
        headline = f"log evidence {value} ± {mcse}{'' if evidence.reliable else ' !'}, {provenance.path} path"
        return Summary(tuple(rows), prob, (headline, *repr(diagnostics).splitlines(), *notes))

    def to_pandas(self) -> Any:
        """The rows as a `DataFrame`, with the footer in its `attrs`. Needs the extra "pandas"."""
        frame = import_extra("pandas", "pandas").DataFrame(self.rows, columns=Row._fields).set_index("name")
        frame.attrs["footer"] = list(self.footer)
        return frame

    def _layout(self) -> tuple[list[list[str]], Sequence[str]]:
        ends = [f"{50 * (1 + sign * self.prob):g}%" for sign in (-1, 1)]
        table = [["", "mean", "mcse", "sd", *ends, "ess", "k", ""], *map(_cells, self.rows)]
        return [cells[:4] + cells[6:] for cells in table] if math.isnan(self.prob) else table, self.footer


def _cells(row: Row) -> list[str]:
    mean, mcse = round_to_error(row.mean, row.mcse)
    spread = [round_to_error(value, row.sd / 10)[0] for value in (row.sd, row.lower, row.upper)]
    return [
        row.name,
        mean,
        mcse,
        *spread,
        f"{row.ess:,.0f}",
        pareto_k_text(row.pareto_k),
        "" if row.reliable else "!",
    ]
