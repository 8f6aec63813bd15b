"""The ranks of a calibration, with their verdict, table and plot."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.errors import UnknownSiteError, check_site_names, import_extra, names
from pyro_is.results.summary import element_name
from pyro_is.results.tables import Tabular
from pyro_is.workflow.calibration.uniformity import FALSE_ALARMS, LEVELS, uniformity

LOG_LIKELIHOOD = "log_likelihood"
FEW_DATASETS = 50  # under which draws of half the right spread often pass
PRINTED_ROWS, PANELS, CURVES = 20, 6, 50


class Calibration(Tabular):
    """Where the latents that made each data set fell among the draws fitted to it.

    Attributes:
        ranks: for each latent site, and for "log_likelihood", the share of the draws that lie under the
            truth, `(data sets, *site_shape)`. It is uniform for a right sampler, and NaN without a fit.
        p_values: for each of those, a test of uniformity that allows for the number of all the tests.
        faulty: those whose p-value is under 0.01, worst first.
        passed: whether none is faulty, and every data set was fitted.
        unreliable, errors: by the index of the data set, the first reason against each fit that was called
            unreliable, and the error of each that raised one.
    """

    def __init__(
        self,
        ranks: Mapping[str, Tensor],
        unreliable: Mapping[int, str],
        errors: Mapping[int, str],
        num_datasets: int,
    ) -> None:
        self.ranks, self.unreliable, self.errors = dict(ranks), dict(unreliable), dict(errors)
        self._asked, self._size = num_datasets, len(ranks[LOG_LIKELIHOOD])
        tests = {name: uniformity(self._known(name), len(ranks)) for name in ranks}
        self._tests = dict(sorted(tests.items(), key=lambda item: item[1].p_value))
        self.p_values = {name: test.p_value for name, test in self._tests.items()}
        self.faulty = [name for name, p_value in self.p_values.items() if p_value < FALSE_ALARMS]
        self.passed = not self.faulty and not errors and self._size == num_datasets

    def plot(self, sites: Sequence[str] | None = None) -> Any:
        """A figure of the ranks' distribution functions, less the uniform one, for the six worst `sites`.

        A site is faulty if one of its curves leaves the band. Needs the extra "plot".
        """
        chosen = check_site_names("sites", sites) or list(self._tests)[:PANELS]
        if unknown := [name for name in chosen if name not in self._tests]:
            raise UnknownSiteError(f"There are no ranks of {names(unknown)}, only of {names(self.ranks)}.")
        columns = len(chosen) if len(chosen) < 4 else 2 if len(chosen) == 4 else 3
        rows = math.ceil(len(chosen) / columns)
        figure = import_extra("matplotlib.pyplot", "plot").figure(
            figsize=(3.4 * columns + 0.4, 2.7 * rows), layout="constrained"
        )
        for index, name in enumerate(chosen):
            self._panel(figure.add_subplot(rows, columns, index + 1), name)
        figure.supylabel("share of ranks below, less uniform", fontsize="medium")
        return figure

    def _panel(self, ax: Any, name: str) -> None:
        test, levels = self._tests[name], np.r_[0, LEVELS, 1]

        def excess(counts: np.ndarray) -> np.ndarray:
            return np.r_[0, counts / test.size - LEVELS, 0]

        ax.fill_between(levels, *map(excess, test.band()), color="0.9", linewidth=0)
        for counts in test.counts[:CURVES]:
            ax.plot(levels, excess(counts), color="0.65", linewidth=0.6)
        ax.plot(levels, excess(test.counts[test.element]), color="C3" if name in self.faulty else "C0")
        title = ": ".join(filter(None, [self._worst(name), self._fault(name)])).replace("$", r"\$")
        ax.set_title(title, fontsize="medium")
        ax.set(xlabel="folded rank, |2 rank − 1|" if test.folded else "rank of the truth", xlim=(0, 1))

    def _known(self, name: str) -> Tensor:
        """`(data sets, elements)`, without the data sets that have no ranks of the site."""
        ranks = self.ranks[name].reshape(self._size, -1)
        return ranks[~ranks.isnan().any(1)]

    def _worst(self, name: str) -> str:
        return element_name(name, self.ranks[name].shape[1:], self._tests[name].element)

    def _fault(self, name: str) -> str:
        """What is wrong with the draws of the worst element."""
        if name not in self.faulty:
            return ""
        scores = torch.special.ndtri(self._known(name)[:, self._tests[name].element].clamp(1e-3, 1 - 1e-3))
        shift, variance = scores.mean(), scores.var(correction=0).clamp(min=0.01)
        if shift**2 > variance - 1 - variance.log():  # the two parts of their KL from a standard normal
            return "too low" if shift > 0 else "too high"
        return "too narrow" if variance > 1 else "too wide"

    def _layout(self) -> tuple[list[list[str]], Sequence[str]]:
        table = [["", "in 50% interval", "in 90% interval", "p-value", "draws are"]]
        for name in list(self._tests)[:PRINTED_ROWS]:
            folded = (2 * self._known(name)[:, self._tests[name].element] - 1).abs()
            shares = [f"{float((folded < prob).double().mean()):.0%}" for prob in (0.5, 0.9)]
            table.append([self._worst(name), *shares, f"{self.p_values[name]:.2g}", self._fault(name)])
        return table, [*self._notes(), self._verdict()]

    def _notes(self) -> list[str]:
        notes = [f"{self._size:,} simulated data sets. Each row shows the worst element of a site."]
        if len(self.ranks) > PRINTED_ROWS:
            notes.append(f"There are {len(self.ranks) - PRINTED_ROWS:,} more sites; p_values lists them all.")
        if self._size < FEW_DATASETS:
            notes.append("So few data sets show only gross faults.")
        for index, reason in list(self.unreliable.items())[:1]:
            notes.append(
                f"{len(self.unreliable):,} of the fits were called unreliable, and are ranked all the same. "
                f"The first is that of data set {index}: {reason}"
            )
        return notes

    def _verdict(self) -> str:
        reasons = []
        if self.faulty:
            reasons.append(
                f"The ranks of {names(self.faulty)} are not uniform, so the draws are not the posterior's."
            )
        if self.faulty == [LOG_LIKELIHOOD]:
            reasons.append("The margins look right, so they may ignore the data or lack a correlation.")
        for index, error in list(self.errors.items())[:1]:
            reasons.append(
                f"{len(self.errors):,} of the fits raised an error, first at data set {index}: {error}"
            )
        if self._size < self._asked:
            reasons.append(f"The run was interrupted after {self._size:,} of {self._asked:,} data sets.")
        if reasons:
            return " ".join(["Not passed:", *reasons])
        return f"Passed: the ranks look uniform. A right sampler fails under {FALSE_ALARMS:.0%} of the time."
