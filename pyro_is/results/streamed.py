"""The estimates of a run that kept no draws."""

import math
from collections.abc import Mapping
from functools import cached_property

from torch import Tensor

from pyro_is.errors import UnknownSiteError, check_choice
from pyro_is.results import expectations
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import Provenance
from pyro_is.results.summary import (
    PRINTED_ELEMENTS,
    PRINTED_ROWS,
    Row,
    Summary,
    element_names,
    shown_elements,
)
from pyro_is.weights.accumulator import Accumulator


class StreamedEstimates:
    """Means, standard deviations, the evidence and the verdict, as `WeightedSamples` would give them.

    `preview` has the first few thousand draws of each quantity, and `preview_log_weights` their log weights.
    """

    def __init__(
        self,
        accumulator: Accumulator,
        preview: Mapping[str, Tensor],
        preview_log_weights: Tensor,
        provenance: Provenance,
        num_nan: int,
    ) -> None:
        self._accumulator, self.provenance, self.num_samples = accumulator, provenance, accumulator.size
        self.preview, self.preview_log_weights = dict(preview), preview_log_weights
        latents = {name: x for name, x in preview.items() if name in (provenance.latent_sites or ())}
        self.diagnostics = Diagnostics(
            preview_log_weights, latents, provenance, num_nan, accumulator.measures
        )
        self._columns, start = dict[str, range](), 0
        for name, value in preview.items():
            self._columns[name] = range(start, start := start + value[0].numel())

    @property
    def checks(self) -> tuple[str, ...]:
        """The checks that the result passed, in plain words."""
        return self.provenance.checks

    @cached_property
    def log_evidence(self) -> Estimate:
        """The log normalising constant of the target."""
        moments = self._accumulator.log_evidence
        return expectations.log_evidence(moments, self.diagnostics, self.provenance, self.preview.values())

    def expectation(self, f: str, method: str = "snis") -> Estimate:
        """The mean of a site, or of a function named in `stream=`, by "snis" or "standard"."""
        check_choice("method", method, ("snis", "standard"))
        return self._estimate(f, self._span(f), self.preview[f][0], method)

    def mean(self, site: str) -> Tensor:
        """The posterior mean; `expectation` gives it with its error."""
        return self._shaped(site, self._accumulator.mean)

    def std(self, site: str) -> Tensor:
        """The posterior standard deviation of each element."""
        return self._shaped(site, self._accumulator.standard_deviations)

    def summary(self, *, max_elements: int | None = None) -> Summary:
        """A table of the quantities, with the evidence and the verdict. A stream has no quantiles."""
        return self._summary(max_elements, None)

    def _summary(self, each: int | None, most: int | None) -> Summary:
        shown, notes = shown_elements({site: len(span) for site, span in self._columns.items()}, each, most)
        rows, spreads = [], self._accumulator.standard_deviations.tolist()
        for site, count in shown.items():
            value = self.preview[site]
            for name, index in zip(
                element_names(site, value.shape[1:]), self._columns[site][:count], strict=False
            ):
                found = self._estimate(site, range(index, index + 1), value.new_zeros(()), "snis")
                mean, mcse, ess, k = map(float, (found.value, found.mcse, found.ess, found.pareto_k))
                rows.append(Row(name, mean, mcse, spreads[index], math.nan, math.nan, ess, k, found.reliable))
        return Summary.of(rows, math.nan, self.log_evidence, self.diagnostics, self.provenance, notes)

    def __repr__(self) -> str:
        return repr(self._summary(PRINTED_ELEMENTS, PRINTED_ROWS))

    def _repr_html_(self) -> str:
        return self._summary(PRINTED_ELEMENTS, PRINTED_ROWS)._repr_html_()

    def _span(self, name: str) -> range:
        if not isinstance(name, str) or name not in self._columns:
            raise UnknownSiteError(
                f"The stream has no quantity {name!r}, only {list(self._columns)}. It keeps no draws, so "
                'name a function before the run: stream={"name": f}.'
            )
        return self._columns[name]

    def _shaped(self, name: str, by_column: Tensor) -> Tensor:
        values, like = by_column[list(self._span(name))], self.preview[name][0]
        return values.reshape(like.shape).to(expectations.float_dtype(like))

    def _estimate(self, name: str, indices: range, like: Tensor, method: str) -> Estimate:
        event = not self._accumulator.ranges[2, list(self._columns[name])].any()
        columns, found = (
            [self._accumulator.column(index, method).fields() for index in indices],
            self.diagnostics,
        )
        table = self._accumulator.sums.new_tensor(columns).reshape(-1, 8).T
        return expectations.judged(
            table, like, method, event, self.num_samples, found.ess, found.pareto_k, self.provenance
        )[0]
