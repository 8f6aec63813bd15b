"""Groups with several modes: finding those, and a Gaussian for each.

Each component owns the part of a group's space in which it is the likeliest, and a draw outside that part has
no weight. So the parts' integrals add up without bias, and no component needs another's density.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.line_scans import peaks
from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.kernels.metropolis import concatenate
from pyro_is.adaptation.proposals.conditionals import Family, LocalFits, Rule
from pyro_is.adaptation.thresholds import MATERIAL, MOST_ELEMENTS, NEGLIGIBLE
from pyro_is.weights.arrays import defined

MOST_COMPONENTS = 4
APART = 3.0  # standard deviations, from which two fits are of different modes
OFFSETS = 1.25 ** torch.arange(2, 36, dtype=torch.float64)  # of a scan, in standard deviations: up to 2,500
MOST_STARTS = 12  # of each kind


class Components:
    """A row of fits has those of each component in turn. A group with fewer modes repeats one."""

    def __init__(self, family: Family, count: int) -> None:
        self.family, self.nested, self.count = family, family.nested, count

    @property
    def rules(self) -> dict[Rule, float]:
        return {rule: self.count * cost for rule, cost in self.family.rules.items()}

    def fitted(self, outer: Tensor, fits: Tensor) -> Tensor:
        each = self.family.fitted(outer.repeat_interleave(self.count, 0), self._apart(fits))
        return each.reshape(len(outer), -1)

    def draw(self, outer: Tensor, fits: Tensor, rule: Rule, rough: Tensor) -> tuple[Tensor, Tensor]:
        nested, count, fits = self.nested, self.count, self._apart(fits)
        locs, scales = (
            x.unflatten(0, (-1, count)) for x in (fits[:, : nested.size].clone(), self.family.scales(fits))
        )
        outer, rough = (x.repeat_interleave(count, 0) for x in (outer, rough))
        inner, log_densities = (
            x.unflatten(0, (-1, count)) for x in self.family.draw(outer, fits, rule, rough)
        )
        # The first component that each one repeats, and how many repeat that: `(N, count, G)`.
        gaps = (locs[:, :, None] - locs[:, None]) / scales[:, None]
        is_first = (owners := (nested.by_groups(gaps.square()) < 1).byte().argmax(2)) == torch.arange(count)[
            :, None
        ]
        owners = torch.where(is_first.gather(1, owners), owners, torch.arange(count)[:, None])
        repeats = (owners[:, :, None] == owners[:, None]).sum(2)
        costs = [
            nested.by_groups(
                ((inner - loc[:, None, None]) / scale[:, None, None]).square_().div_(2)
                + scale.log()[:, None, None]
            ).masked_fill_((owners[:, index] != index)[:, None, None], math.inf)
            for index, (loc, scale) in enumerate(zip(locs.unbind(1), scales.unbind(1), strict=True))
        ]
        is_outside = torch.stack(costs, -1).argmin(-1) != owners[:, :, None]
        log_densities = log_densities + (repeats.to(inner) / count).log()[:, :, None]
        return inner.flatten(1, 2), log_densities.masked_fill_(is_outside, math.inf).flatten(1, 2)

    def _apart(self, fits: Tensor) -> Tensor:
        return fits.reshape(len(fits) * self.count, -1)


class LocalModes(NamedTuple):
    """Each group's modes with mass, the heaviest first, and its `gain` on the given fit."""

    fits: Tensor
    are_all: bool
    gain: float


def local_modes(family: Family, outer: Tensor, fit: Tensor) -> LocalModes:
    """At one θ: from the peaks along each local, the other groups' means, and shifts of a series."""
    nested = family.nested
    found = own = family.climbed(outer, locs := fit[:, : nested.size])
    starts = [_along_each(family, outer, locs, own.scales), -locs]
    if nested.block:
        starts.append(locs[0, torch.rand(2, nested.size).argsort(1)])
    else:
        starts.append(_shifted_stretches(nested, outer, locs[0], own.scales[0]))
    for _ in range(1 if nested.block else 3):
        if len(inner := torch.cat(starts)):
            found = concatenate(found, family.climbed(outer, inner))
            modes, are_all = _heaviest(nested, found)
            starts = [] if nested.block else [_grafts(modes, found.fits[-len(inner) :, : nested.size])]
    return LocalModes(modes.fits, are_all, _gain(nested, modes, own))


def _gain(nested: NestedDensity, modes: LocalFits, own: LocalFits) -> float:
    """Over the groups whose heaviest mode is another."""
    gaps = ((modes.fits[0] - own.fits[0])[: nested.size] / own.scales[0]).abs()
    has_moved = nested.by_groups((gaps > APART).to(gaps)) > 0
    return float((modes.log_masses[0] - own.log_masses[0])[has_moved].nan_to_num(0.0).sum())


def _heaviest(nested: NestedDensity, found: LocalFits) -> tuple[LocalFits, bool]:
    """Group by group. Also whether what is left over holds no material mass."""
    locs, masses, picks = found.fits[:, : nested.size], defined(found.log_masses), list[Tensor]()
    top, best = masses.max(0)
    while len(picks) < MOST_COMPONENTS and (not picks or (masses > top - NEGLIGIBLE).any()):
        picks.append(pick := torch.where(masses.amax(0) > top - NEGLIGIBLE, masses.argmax(0), best))
        loc, scale = (part.gather(0, pick[None, nested.groups]) for part in (locs, found.scales))
        is_far = nested.by_groups(((locs - loc).abs() > APART * scale.minimum(found.scales)).to(locs)) > 0
        masses = masses.masked_fill(~is_far, -math.inf)
    rows = torch.stack(picks)
    columns = nested.groups.repeat(found.fits.shape[1] // nested.size)
    modes = LocalFits(
        found.fits.gather(0, rows[:, columns]),
        found.scales.gather(0, rows[:, nested.groups]),
        found.log_masses.gather(0, rows),
    )
    return modes, not (masses > top - MATERIAL).any()


def _along_each(family: Family, outer: Tensor, locs: Tensor, scales: Tensor) -> Tensor:
    """Starts at the two nearest peaks on each side, where the slope along a local turns back towards it."""
    nested, starts = family.nested, [locs[:0]]
    for colour in family.colours[:MOST_STARTS]:
        for side in (colour * scales, -colour * scales):
            places = locs + OFFSETS[:, None] * side
            parts = places.split(max(1, MOST_ELEMENTS // 4 // nested.size))
            slopes = torch.cat([nested.with_gradient(outer, part[None])[2][0] for part in parts]) * side
            turns = ((slopes[:-1] > 0) & ~(slopes[1:] > 0)).cumsum(0)
            for count in range(1, min(2, int(turns.max())) + 1):
                peak = places.gather(0, (turns == count).byte().argmax(0)[None])
                starts.append(torch.where(turns[-1] >= count, peak, locs))
    return torch.cat(starts)[:MOST_STARTS]


def _shifted_stretches(nested: NestedDensity, outer: Tensor, locs: Tensor, scales: Tensor) -> Tensor:
    """The best peaks from shifting all that lies to one side of a place where a series is loose or jumps."""
    index = torch.arange(nested.size)
    loosest = [part[scales[part].argmax()] for part in index.tensor_split(min(6, nested.size))]
    cuts = torch.cat([torch.stack(loosest), locs.diff().abs().topk(3).indices + 1]).unique()
    sides = torch.cat([index >= cuts[:, None], index < cuts[:, None], index[None] >= 0])
    shifts = torch.cat([-OFFSETS.flip(0), OFFSETS[:1] * 0, OFFSETS]) * scales.median()
    values = torch.stack([nested.given(outer, locs + shifts[:, None] * side) for side in sides])
    lines, places = (peaks(values) & (shifts != 0)).nonzero().T
    best = values[lines, places].topk(min(MOST_STARTS, len(lines))).indices
    return locs + shifts[places[best], None] * sides[lines[best]]


def _grafts(modes: LocalFits, others: Tensor) -> Tensor:
    """Each mode with one stretch taken from another end. The modes of separate stretches multiply."""
    starts, hosts = list[Tensor](), modes.fits[:, : others.shape[1]]
    for other in others:
        gaps = ((other - hosts[0]) / modes.scales[0]).abs()
        stretches = (gaps < 1).cumsum(0).masked_fill(gaps < 1, -1)
        if len(far := stretches[gaps > APART].unique()) > 1 or (len(far) and len(hosts) > 1):
            starts += [torch.where(stretches == stretch, other, hosts) for stretch in far[:MOST_STARTS]]
    found = torch.cat([others[:0], *starts])
    return found[torch.randperm(len(found))[: 2 * MOST_STARTS]]
