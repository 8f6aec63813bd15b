"""A result as a table and a verdict."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import import_extra
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.expectations import Estimator, float_dtype, is_event
from pyro_is.results.provenance import Provenance
from pyro_is.results.tables import Tabular, pareto_k_text
from pyro_is.weights.convergence import convergence
from pyro_is.weights.estimators import by_element, quantiles, standard_deviation

PRINTED_ELEMENTS, PRINTED_ROWS = 10, 60  # of each site, and in all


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
    r_hat: float = math.nan


def element_names(site: str, shape: Sequence[int]) -> Iterator[str]:
    """`site[0,0]`, `site[0,1]`, and so on."""
    for index in itertools.product(*map(range, shape)):
        yield f"{site}[{','.join(map(str, index))}]" if index else site


def element_name(site: str, shape: Sequence[int], flat_index: int) -> str:
    """One of `element_names`."""
    return next(itertools.islice(element_names(site, shape), flat_index, None))


def shown_elements(
    sizes: Mapping[str, int], each: int | None, most: int | None
) -> tuple[dict[str, int], list[str]]:
    """How many elements of each site a table shows, up to `each` and about `most` in all, with notes."""
    shown, notes, room = {}, [], math.inf if most is None else most
    for name, size in sizes.items():
        if room > 0:
            shown[name] = size if each is None else min(size, each)
            room -= shown[name]
            if hidden := size - shown[name]:
                notes.append(f"'{name}' has {hidden:,} more elements; summary() lists them all.")
    if hidden := len(sizes) - len(shown):
        notes.append(f"There are {hidden:,} more sites; summary() lists them all.")
    return shown, notes


def site_rows(
    sites: Mapping[str, Tensor], shown: Mapping[str, int], estimator: Estimator, prob: float
) -> Iterator[Row]:
    """The rows of the first elements of the sites, with central intervals of probability `prob`."""
    log_weights, chains = estimator.log_weights, estimator.provenance.chains
    levels = log_weights.new_tensor([1 - prob, 1 + prob]) / 2
    # Neighbouring sites of one dtype are estimated together, since there may be thousands.
    for dtype, group in itertools.groupby(sites.items(), lambda item: float_dtype(item[1])):
        parts, events, labels = [], [], list[str]()
        for name, values in group:
            parts.append(values.reshape(len(values), -1)[:, : shown[name]].to(dtype))
            events += [is_event(values, log_weights)] * shown[name]
            labels += itertools.islice(element_names(name, values.shape[1:]), shown[name])
        columns = torch.cat(parts, 1) if parts[1:] else parts[0]
        mean, reliable = estimator.expectation(columns, "snis", log_weights.new_tensor(events).bool())
        sd = by_element(standard_deviation, columns, log_weights)
        ends = by_element(lambda weights, rows: quantiles(weights, rows, levels), columns, log_weights)
        r_hat = [convergence(columns.unflatten(0, (chains, -1))).r_hat] if chains else []
        fields = mean.value, mean.mcse, sd, *ends, mean.ess, mean.pareto_k, reliable, *r_hat
        yield from map(Row, labels, *(field.tolist() for field in fields))


@dataclass(frozen=True, repr=False)
class Summary(Tabular):
    """The rows of a result's table, and the lines printed under it. `prob` is NaN without quantiles."""

    rows: tuple[Row, ...]
    prob: float
    footer: tuple[str, ...]
    of_chains: bool = False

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
        has_evidence = not (provenance.relative_evidence and provenance.lacks_evidence)
        notes = [*provenance.notes, *evidence.notes * has_evidence, *notes]
        if diagnostics.num_nan:
            notes.append(f"{diagnostics.num_nan:,} draws had a NaN log weight, and have zero weight.")
        marks = [row.reliable for row in rows] + [evidence.reliable] * has_evidence
        if diagnostics.reliable and not all(marks):
            notes.append(
                "Estimates marked ! are unreliable on their own; expectation() and log_evidence say why."
            )
        value, mcse = round_to_error(float(evidence.value), float(evidence.mcse))
        source = f" by {provenance.evidence.method}" if provenance.evidence else ""
        figure = f"{value} ± {mcse}{'' if evidence.reliable else ' !'}{source}"
        parts = [f"log evidence {'unknown !' if provenance.lacks_evidence else figure}"] * has_evidence
        parts += [f"draws by {provenance.method}"] * bool(provenance.method)
        footer = ", ".join([*parts, f"{provenance.path} path"]), *repr(diagnostics).splitlines(), *notes
        return Summary(tuple(rows), prob, footer, diagnostics.equally_weighted_chains)

    def to_pandas(self) -> Any:
        """The rows as a `DataFrame`, with the footer in its `attrs`. Needs the extra "pandas"."""
        frame = import_extra("pandas", "pandas").DataFrame(self.rows, columns=Row._fields).set_index("name")
        if frame["r_hat"].isna().all():
            del frame["r_hat"]
        frame.attrs["footer"] = list(self.footer)
        return frame

    def _layout(self) -> tuple[list[list[str]], Sequence[str]]:
        ends = [f"{50 * (1 + sign * self.prob):g}%" for sign in (-1, 1)]
        table = [["", "mean", "mcse", "sd", *ends, "ess", "R-hat" if self.of_chains else "k", ""]]
        table += [_cells(row, self.of_chains) for row in self.rows]
        return [cells[:4] + cells[6:] for cells in table] if math.isnan(self.prob) else table, self.footer


def _cells(row: Row, of_chains: bool) -> list[str]:
    mean, mcse = round_to_error(row.mean, row.mcse)
    spread = [round_to_error(value, row.sd / 10)[0] for value in (row.sd, row.lower, row.upper)]
    return [
        row.name,
        mean,
        mcse,
        *spread,
        f"{row.ess:,.0f}",
        f"{row.r_hat:.3f}".replace("nan", "-") if of_chains else pareto_k_text(row.pareto_k),
        "" if row.reliable else "!",
    ]
