"""The states that a search has met, each with its mass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.joint_density import JointDensity
from pyro_is.adaptation.discrete.state_laplace import conditional_modes
from pyro_is.adaptation.thresholds import IRRELEVANT

ANCHORS = 64  # the heaviest states, from whose modes Newton's method starts
BY_VARIANCE, BY_ROOT = 0.4, 0.15  # beside draws by mass
LEAST_VARIANCE = 1e-7  # under which an element counts as certain


def keys_of(states: Tensor) -> Tensor:
    """A 64-bit hash of each state."""
    generator = torch.Generator().manual_seed(0)
    factors = torch.randint(2**62, states.shape[-1:], generator=generator, device="cpu") * 2 + 1
    return (states.long() * factors.to(states.device)).sum(-1)


def distinct(states: Tensor) -> tuple[Tensor, Tensor]:
    """The first row of each distinct state, and for each row its place among those."""
    keys, places = keys_of(states).unique(return_inverse=True)
    rows = torch.arange(len(states), device=states.device)
    return torch.empty_like(keys).scatter_reduce(0, places, rows, "amin", include_self=False), places


class StateTable(NamedTuple):
    """States sorted by key, with the modes of the continuous latents and Laplace's log masses."""

    keys: Tensor
    states: Tensor
    locs: Tensor
    log_masses: Tensor

    @staticmethod
    def of(states: Tensor, locs: Tensor, log_masses: Tensor) -> "StateTable":
        """A state that is given twice keeps its heavier mode."""
        order = log_masses.argsort(descending=True, stable=True)
        keys = keys_of(states)
        rows = order[distinct(keys[order, None])[0]]
        rows = rows[keys[rows].argsort()]
        return StateTable(keys[rows], states[rows], locs[rows], log_masses[rows])

    @property
    def floor(self) -> float:
        return float(self.log_masses.max()) - IRRELEVANT

    def select(self, rows: Tensor) -> "StateTable":
        return StateTable(*(part[rows] for part in self))

    def heaviest(self, count: int) -> "StateTable":
        """Up to `count` states whose mass is not negligible."""
        masses, rows = self.log_masses.topk(min(count, len(self.keys)))
        return self.select(rows[masses >= self.floor].sort().values)

    def joined(self, *others: "StateTable") -> "StateTable":
        _, states, locs, log_masses = map(torch.cat, zip(self, *others, strict=True))
        return StateTable.of(states, locs, log_masses)

    def find(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The row of each state, and whether it is there."""
        keys = keys_of(states)
        rows = torch.searchsorted(self.keys, keys).clamp(max=len(self.keys) - 1)
        return rows, self.keys[rows] == keys

    def fitted(self, density: JointDensity, states: Tensor, starts: Tensor | None = None) -> "StateTable":
        """A row for each of these states, looked up or else fitted from `starts` or a near state's mode."""
        rows, is_known = self.find(states)
        locs, log_masses, new = self.locs[rows], self.log_masses[rows], (~is_known).nonzero()[:, 0]
        if len(new):
            first, places = distinct(states[new])
            starts = self._near_modes(states[new[first]]) if starts is None else starts[new[first]]
            found = conditional_modes(density, starts, states[new[first]], self.floor)
            locs[new], log_masses[new] = (part[places] for part in found)
        return StateTable(keys_of(states), states, locs, log_masses)

    def shares(self) -> Tensor:
        """How to share out draws: by mass, but more for light states, above all those that hold variance.

        A state's share of a variance is its mass times its squared distance in standard deviations. Taking
        the largest of the shares, and not their sum, leaves all heavy states with one weight.
        """
        masses = self.log_masses.softmax(0)
        distances = torch.zeros_like(masses)
        for columns in (self.states, self.locs):
            for column in columns.T:
                squares = (column - masses @ column).square()
                distances += squares / (masses @ squares + LEAST_VARIANCE) / columns.shape[1]
        by_variance = (masses * distances / (masses @ distances).clamp(min=0.01)).nan_to_num(0.0)
        shares = masses.maximum(BY_VARIANCE * by_variance).maximum(BY_ROOT * (self.log_masses / 2).softmax(0))
        return shares / shares.sum()

    def _near_modes(self, states: Tensor) -> Tensor:
        if not self.locs.shape[1]:
            return states[:, :0]
        anchors = self.heaviest(ANCHORS)
        spread = anchors.states.std(0, correction=0) + 1
        return anchors.locs[torch.cdist(states / spread, anchors.states / spread).argmin(1)]


def every_state(density: JointDensity, start: int, stop: int) -> Tensor:
    """A stretch of the list of all states."""
    sizes = (density.upper - density.lower + 1).long()
    numbers = torch.arange(start, min(stop, math.prod(sizes.tolist())), device=sizes.device)
    return density.lower + numbers[:, None] // (sizes.cumprod(0) // sizes) % sizes
