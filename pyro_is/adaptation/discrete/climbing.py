"""Local search among states, as in shotgun stochastic search (Hans, Dobra and West, 2007)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.discrete.joint_density import REACH, JointDensity
from pyro_is.adaptation.discrete.state_table import StateTable, distinct
from pyro_is.adaptation.thresholds import ROUGH
from pyro_is.runs.budget import Budget

SCATTERED = 16  # values of an element that are tried besides those a power of two away
MOST_CHANGES, MOST_SWAPS = 4096, 24  # that are tried at one state
CHANGED_ELEMENTS = 2**16  # in all the neighbours of one state
MOST_ROUNDS = 12


def neighbours(
    density: JointDensity, parents: StateTable, table: StateTable, scattered: int = SCATTERED
) -> StateTable:
    """The states that differ from each parent in one element, parent after parent."""
    owners, values = _changes(density, parents.states, scattered)
    return _fitted(density, table, parents, _with_changes(parents.states, owners, values))


class Climb(NamedTuple):
    """All the states that were met, and where the climbers ended."""

    met: StateTable
    summits: StateTable


def climb(
    density: JointDensity, climbers: StateTable, table: StateTable, budget: Budget, held: Tensor | None = None
) -> Climb:
    """To local maxima of the mass, without changing the elements that are `held`.

    A round tries single changes and some swaps, and then the best 2, 4, 8, ... of the changes together.
    """
    met, summits = climbers.joined(), StateTable(*(part.clone() for part in climbers))
    active = torch.arange(len(climbers.keys), device=climbers.keys.device)
    held = torch.zeros_like(climbers.states, dtype=torch.bool) if held is None else held
    for _ in range(MOST_ROUNDS):
        climbers, known = summits.select(active), table.joined(met)
        states, size, is_held = climbers.states, len(active), held[active, None]
        owners, values = _changes(density, states, SCATTERED)
        near = _fitted(
            density,
            known,
            climbers,
            torch.where(is_held, states[:, None], _with_changes(states, owners, values)),
        )
        gains = (near.log_masses.reshape(size, -1) - climbers.log_masses[:, None]).nan_to_num(-math.inf)
        several = torch.cat([_combined(states, owners, values, gains), _swapped(density, states)], 1)
        far = _fitted(density, known, climbers, torch.where(is_held, states[:, None], several))
        met = met.joined(near, far)
        tried = [
            torch.cat([x.unflatten(0, (size, -1)) for x in pair], 1) for pair in zip(near, far, strict=True)
        ]
        heights, picks = tried[-1].max(1)
        rising = (heights > climbers.log_masses + ROUGH / 2).nonzero()[:, 0]
        active = active[rising]
        for kept, part in zip(summits, tried, strict=True):
            kept[active] = part[rising, picks[rising]]
        if not len(active) or not budget.may_adapt():
            break
    return Climb(met, summits.joined())


def climb_without(density: JointDensity, table: StateTable, count: int, budget: Budget) -> Climb:
    """From the heaviest state, with each of the `count` elements that matter most forced to another value.

    This finds what else could explain the data, such as the parts of a total, however deep the valley.
    """
    best = table.heaviest(1)
    owners, values = _changes(density, best.states, SCATTERED)
    first = distinct(owners[:, None])[0]
    forced = _fitted(density, table, best, _with_changes(best.states, owners[first], values[:, first]))
    losses = (best.log_masses - forced.log_masses).nan_to_num(posinf=0.0)
    forced = forced.select(losses.topk(min(count, len(losses))).indices)
    return climb(density, forced, table, budget, forced.states != best.states)


def _combined(states: Tensor, owners: Tensor, values: Tensor, gains: Tensor) -> Tensor:
    places = owners.expand_as(gains)
    best = torch.zeros_like(states).scatter_reduce(1, places, gains, "amax")
    chosen = torch.where(gains == best.gather(1, places), values, -REACH)
    targets = torch.full_like(states, -REACH).scatter_reduce(1, places, chosen, "amax")
    ranks = best.argsort(dim=1, descending=True).argsort(dim=1)[:, None]
    counts = 2 ** torch.arange(1, states.shape[1].bit_length() + 1, device=states.device)[:, None]
    return torch.where((ranks < counts) & (best[:, None] > ROUGH / 2), targets[:, None], states[:, None])


def _fitted(density: JointDensity, table: StateTable, parents: StateTable, states: Tensor) -> StateTable:
    return table.fitted(density, states.flatten(0, 1), parents.locs.repeat_interleave(states.shape[1], 0))


def _changes(density: JointDensity, states: Tensor, scattered: int) -> tuple[Tensor, Tensor]:
    """The element that each change is made to, `(M,)`, and its new value in each state, `(N, M)`."""
    columns = []
    for column, low, high in zip(
        states.T[..., None], density.lower.tolist(), density.upper.tolist(), strict=True
    ):
        if (span := high - low) <= scattered:
            columns.append(low + (column - low + torch.arange(1, max(1, span) + 1).to(column)) % (span + 1))
            continue
        is_bounded = span < REACH / 2
        powers = 2 ** torch.arange(math.log2(span if is_bounded else float(column.abs().max()) + 8)).to(
            column
        )
        even = low + (span + 1) * (torch.arange(scattered).to(column) + torch.rand_like(column)) / scattered
        columns.append(
            torch.cat([column - powers, column + powers, *[even.floor()] * is_bounded], 1).clamp(low, high)
        )
    owners = torch.repeat_interleave(torch.tensor([part.shape[1] for part in columns], device=states.device))
    kept = torch.randperm(len(owners))[: min(MOST_CHANGES, max(64, CHANGED_ELEMENTS // len(columns)))]
    return owners[kept], torch.cat(columns, 1)[:, kept]


def _with_changes(states: Tensor, owners: Tensor, values: Tensor) -> Tensor:
    return (
        states[:, None]
        .repeat(1, len(owners), 1)
        .scatter_(2, owners.expand_as(values)[..., None], values[..., None])
    )


def _swapped(density: JointDensity, states: Tensor) -> Tensor:
    """Each state with the unequal values of two elements exchanged, in several ways."""
    size, elements = states.shape
    copies = states.repeat_interleave(min(MOST_SWAPS, elements), 0)
    first = torch.randint(elements, (len(copies), 1), device=states.device)
    second = (torch.rand_like(copies) + (copies != copies.gather(1, first))).argmax(1, keepdim=True)
    swapped = copies.scatter(
        1, torch.cat([first, second], 1), copies.gather(1, torch.cat([second, first], 1))
    )
    return swapped.clamp(density.lower, density.upper).unflatten(0, (size, -1))
