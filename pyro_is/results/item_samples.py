"""Independent problems that were sampled in one plate."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ReliabilityWarning, warn
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.tables import Tabular, pareto_k_text
from pyro_is.results.weighted_samples import WeightedSamples

PRINTED_ITEMS = 20


class ItemSamples(Tabular, Sequence[WeightedSamples]):
    """One `WeightedSamples` for each item of a plate. Stacked values have the item first."""

    def __init__(self, plate: str, items: Sequence[WeightedSamples]) -> None:
        self.plate, self._items = plate, list(items)
        self.log_weights = torch.stack([item.log_weights for item in items], 1)
        self.ess = self.log_weights.new_tensor([item.diagnostics.ess for item in items])
        self.pareto_k = self.log_weights.new_tensor([item.diagnostics.pareto_k for item in items])
        self.unreliable = [index for index, item in enumerate(items) if not item.diagnostics.reliable]
        self.reliable = not self.unreliable

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    @property
    def log_evidence(self) -> Estimate:
        """Of each item; the whole model's is their sum."""
        return _stacked([item.log_evidence for item in self])

    def expectation(self, f: Any, method: str = "snis") -> Estimate:
        """Of a site, or of a function of one item's draw."""
        return _stacked([item.expectation(f, method) for item in self])

    def mean(self, site: str) -> Tensor:
        return torch.stack([item.mean(site) for item in self])

    def std(self, site: str) -> Tensor:
        return torch.stack([item.std(site) for item in self])

    @property
    def verdict(self) -> str:
        """The verdict in words, with the first unreliable item's cause."""
        if self.reliable:
            return "Every item is reliable."
        first = self.unreliable[0]
        return (
            f"{len(self.unreliable)} of the {len(self)} items of '{self.plate}' are unreliable; .unreliable "
            f"lists them. Item {first}: {self[first].diagnostics.verdict}"
        )

    def warn_if_unreliable(self) -> None:
        """Raise one `ReliabilityWarning` if any item is unreliable."""
        if not self.reliable:
            warn(self.verdict, ReliabilityWarning)

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        table = [[self.plate, "log evidence", "mcse", "ess", "k", ""]]
        for index, item in enumerate(self[:PRINTED_ITEMS]):
            evidence, found = item.log_evidence, item.diagnostics
            cells = [*round_to_error(float(evidence), float(evidence.mcse)), f"{found.ess:,.0f}"]
            table.append([str(index), *cells, pareto_k_text(found.pareto_k), "" if found.reliable else "!"])
        more = [f"There are {len(self) - PRINTED_ITEMS:,} more items."] * (len(self) > PRINTED_ITEMS)
        return table, [*more, self.verdict]


def _stacked(estimates: Sequence[Estimate]) -> Estimate:
    value, mcse, bias, ess, k = (
        torch.stack([getattr(estimate, field) for estimate in estimates])
        for field in ("value", "mcse", "bias", "ess", "pareto_k")
    )
    reasons = [f"Item {index}: {reason}" for index, e in enumerate(estimates) for reason in e.reasons]
    first = estimates[0]
    stretch = (
        None
        if first.stretch is None
        else torch.stack([e.stretch for e in estimates if e.stretch is not None])
    )
    return Estimate(
        value,
        mcse,
        bias,
        ess,
        k,
        first.method,
        tuple(reasons),
        first.notes,
        first.degrees_of_freedom,
        stretch,
    )
