"""Changes of several elements that lead from one mode to another, for grafting onto other states.

Among many uncertain elements no single state has much mass, so a mode counts by all the states around it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.state_table import StateTable

FAINTEST = -9.0  # the log ratio of masses under which a rival is dropped
RAREST, COMMONEST = 0.03, 0.7  # the shares of the states that get a graft
MOST_RIVALS = 48


class Rivals(NamedTuple):
    """Each sets the `changed` elements to its `values`, which multiplied the mass by exp(`log_ratios`)."""

    changed: Tensor
    values: Tensor
    log_ratios: Tensor

    @staticmethod
    def of(summits: StateTable, base: StateTable) -> "Rivals":
        changed, log_ratios = summits.states != base.states, summits.log_masses - base.log_masses
        return Rivals(changed, summits.states, log_ratios).select((log_ratios > FAINTEST) & changed.any(1))

    def select(self, rows: Tensor) -> "Rivals":
        return Rivals(*(part[rows] for part in self))

    def joined(self, other: "Rivals") -> "Rivals":
        both = Rivals(*map(torch.cat, zip(self, other, strict=True)))
        return both.select(both.log_ratios.topk(min(MOST_RIVALS, len(both.log_ratios))).indices.flip(0))

    def on_each(self, states: Tensor) -> Tensor:
        """Every rival on every state, `(rivals, states, elements)`."""
        return torch.where(self.changed[:, None], self.values[:, None], states)

    def scattered(self, states: Tensor) -> Tensor:
        """The states with rivals grafted on at random, the heavier ones more often."""
        for changed, values, log_ratio in zip(*self, strict=True):
            is_chosen = torch.rand_like(states[:, :1]) < log_ratio.sigmoid().clamp(RAREST, COMMONEST)
            states = torch.where(is_chosen & changed, values, states)
        return states
