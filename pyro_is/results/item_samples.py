"""Independent problems that were sampled in one plate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ReliabilityWarning, warn
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.tables import Tabular, paragraphs, pareto_k_text
from pyro_is.results.weighted_samples import WeightedSamples

PRINTED_ITEMS = 10
MUCH_BETTER = 2.0  # times the ESS, from which even a reliable item takes other draws
MISSED_ERRORS = 5.0
LUCK = 0.01  # the chance that some item's evidence is so far too high by one lucky draw


class ItemSamples(Tabular, Sequence[WeightedSamples]):
    """One `WeightedSamples` for each item of a plate. Stacked values have the item first.

    Attributes:
        unreliable: the indices of the items whose weights cannot be trusted.
        adapted: the indices of those that were drawn from a proposal of their own, and not from the guide.
    """

    def __init__(
        self,
        plate: str,
        items: Sequence[WeightedSamples],
        guide_log_weights: Tensor | None = None,
        adapted: Sequence[int] = (),
    ) -> None:
        """`guide_log_weights` are those of the guide's own draws, where some items are `adapted`."""
        self.plate, self._items, self.adapted = plate, list(items), list(adapted)
        self.log_weights = torch.stack([item.log_weights for item in items], 1)
        self._was_adapted = guide_log_weights is not None
        own = self.log_weights if guide_log_weights is None else guide_log_weights
        self._elbos, self._elbo_variances = own.mean(0), (own.var(0) / len(own)).nan_to_num(math.inf)
        self.ess = self.log_weights.new_tensor([item.diagnostics.ess for item in items])
        self.pareto_k = self.log_weights.new_tensor([item.diagnostics.pareto_k for item in items])
        self.unreliable = [index for index, item in enumerate(items) if not item.diagnostics.reliable]
        self.reliable = not self.unreliable

    def improved_by(self, other: "ItemSamples", expected_ess: Tensor) -> "ItemSamples":
        """With the other's draws for each item that is unreliable, or that a pilot expects them to serve far
        better. Draws that find far less evidence have missed a mode, and are not taken."""
        ours, theirs = self.log_evidence, other.log_evidence
        wanted = expected_ess > MUCH_BETTER * self.ess
        wanted[self.unreliable] = True
        slack = MISSED_ERRORS * ours.mcse.hypot(theirs.mcse)
        slack[self.unreliable] += math.log(len(self) / LUCK)  # without an error bar, by Markov's inequality
        wanted &= ours.value - theirs.value < slack
        items = [(other if is_wanted else self)[index] for index, is_wanted in enumerate(wanted.tolist())]
        return ItemSamples(self.plate, items, self.log_weights, wanted.nonzero()[:, 0].tolist())

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    @cached_property
    def log_evidence(self) -> Estimate:
        """Of each item."""
        return _stacked([item.log_evidence for item in self])

    @cached_property
    def total_log_evidence(self) -> Estimate:
        """The sum over the items, less their biases, which add up faster than their errors do."""
        each = self.log_evidence
        count = len({reason.partition(":")[0] for reason in each.reasons})
        reasons = [
            f"The evidence of {count:,} of the {len(self):,} items is unreliable, and likely too low."
        ] * (count > 0)
        value, mcse = (each.value - each.bias.nan_to_num(0.0)).sum(), each.mcse.square().sum().sqrt()
        zero, ess, k = torch.zeros_like(value), each.ess.min(), each.pareto_k.max()
        return Estimate(value, mcse, zero, ess, k, each.method, tuple(reasons), each.notes)

    @property
    def mean_log_evidence(self) -> Estimate:
        """Over the items, as a held-out log likelihood is reported. Its error is from the draws alone."""
        total = self.total_log_evidence
        return replace(total, value=total.value / len(self), mcse=total.mcse / len(self))

    @property
    def elbo(self) -> Estimate:
        """The guide's, summed over the items."""
        size, mcse = len(self.log_weights), self._elbo_variances.sum().sqrt()
        zero = torch.zeros_like(mcse)
        return Estimate(self._elbos.sum(), mcse, zero, zero + size, zero + math.nan, "standard")

    @property
    def elbo_gap(self) -> Estimate:
        """The total log evidence less the ELBO, which is the sum of the items' KL(guide ‖ posterior)."""
        total, elbo = self.total_log_evidence, self.elbo
        return replace(total, value=total.value - elbo.value, mcse=total.mcse.hypot(elbo.mcse))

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
        advice = (
            "Try more draws." if self._was_adapted else "Pass adapt=True to fit a proposal to each of them."
        )
        return (
            f"{len(self.unreliable)} of the {len(self)} items of '{self.plate}' are unreliable; .unreliable "
            f"lists them. Item {first}: {self[first].diagnostics.reasons[0]} {advice}"
        )

    def warn_if_unreliable(self) -> None:
        """Raise one `ReliabilityWarning` if any item is unreliable."""
        if not self.reliable:
            warn(self.verdict, ReliabilityWarning)

    def __repr__(self) -> str:
        return "\n".join([*self._totals(), "", super().__repr__()])

    def _repr_html_(self) -> str:
        return paragraphs(self._totals()) + super()._repr_html_()

    def _totals(self) -> list[str]:
        def text(estimate: Estimate, count: int = 1) -> str:
            numbers = round_to_error(float(estimate) / count, float(estimate.mcse) / count)
            return " ± ".join(numbers) + " !" * (not estimate.reliable)

        size, rows = (
            len(self),
            {"log evidence": self.total_log_evidence, "ELBO": self.elbo, "gap to the ELBO": self.elbo_gap},
        )
        return [f"{label}: total {text(x)}, mean {text(x, size)}" for label, x in rows.items()]

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        table = [[self.plate, "log evidence", "mcse", "ess", "k", ""]]
        for index in list(dict.fromkeys([*self.unreliable, *range(len(self))]))[:PRINTED_ITEMS]:
            evidence, found = self[index].log_evidence, self[index].diagnostics
            cells = [*round_to_error(float(evidence), float(evidence.mcse)), f"{found.ess:,.0f}"]
            table.append([str(index), *cells, pareto_k_text(found.pareto_k), "" if found.reliable else "!"])
        more = [f"There are {len(self) - PRINTED_ITEMS:,} more items."] * (len(self) > PRINTED_ITEMS)
        more += [f"{len(self.adapted):,} items have a proposal of their own."] * bool(self.adapted)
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
