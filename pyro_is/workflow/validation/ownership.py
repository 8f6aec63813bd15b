"""Which elements of a model's latents belong to one data point, or to one group of them.

An element belongs to a unit if nothing else depends on it than that unit's points and the unit's other
elements. The model is run with half of a site's elements changed, once for each binary digit of their
indices, which spells out for every term of the density the elements that it reads.
"""

import copy
import functools
import operator
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.density.enumeration import element_values, is_enumerable
from pyro_is.programs.site_facts import element_shape, peeled
from pyro_is.programs.sites import Site
from pyro_is.workflow.draws.replaying import Draw, Replay
from pyro_is.workflow.validation.points import Points

BASES = 3  # draws from which the changes start, since a value can hide what depends on another
MOST_COMBINATIONS = 64  # of the discrete values that are summed out together
NOBODY = 2**40  # above every unit


class Reads(NamedTuple):
    """The `terms` that read a site. Each may read the `codes` that have its `digits` where it is `sure`."""

    codes: Tensor
    terms: Tensor
    sure: Tensor
    digits: Tensor


class Ownership:
    """For each latent site, the `point` and the `unit` of each element, flattened; -1 if not just one."""

    def __init__(self, replay: Replay, points: Points) -> None:
        self.replay, self.points = replay, points
        self.sites = {name: site for name, site in replay.first.items() if site.is_latent}
        self._sizes = [element_shape(site).numel() for site in self.sites.values()]
        self._found = {} if replay.posterior.present else self._reads()
        self._settle()

    def of_shared(self, *, discrete: bool) -> "Ownership | None":
        """Of the enumerable or the continuous latents alone, by units of the points that share them.

        None unless each point reads one element at most of such a latent, or of a continuous one, one row.
        Of several such latents, the one that the fewest points share makes the units.
        """
        count, other, choices = len(self.points.names), copy.copy(self), []
        other._found = {
            name: x
            for name, x in self._found.items()
            if (is_enumerable(self.sites[name]) if discrete else not self.sites[name].is_discrete)
        }
        for name, (codes, terms, sure, digits) in other._found.items():
            is_point, every_digit = terms < count, 2 ** max(1, int(codes.max()).bit_length()) - 1
            known = functools.reduce(operator.and_, sure[is_point].unique().tolist(), every_digit)
            if is_point.any() and (known == every_digit or not discrete):
                labels = torch.arange(count).to(terms) + every_digit + 1
                labels[terms[is_point]] = digits[is_point] & known
                shares = len(labels[terms[is_point]].unique())
                choices += [(name, labels.unique(return_inverse=True)[1], shares)] * (discrete or shares > 1)
        for name, units, _ in choices if discrete else sorted(choices, key=lambda choice: -choice[2]):
            other.points = copy.copy(self.points)
            other.points.unit_of, other.points.is_grouped = units, True
            other._settle()
            if name in other.unit and units.max() + 1 < count:
                return other
        return None

    def _settle(self) -> None:
        points = self.points
        self.point = self._owners(self._found, torch.arange(len(points.names)).to(points.unit_of))
        found = self._owners(self._found, points.unit_of) if points.is_grouped else self.point
        self.unit = {name: units for name, units in found.items() if (units >= 0).any()}
        self.units = torch.cat([points.unit_of[:0], *(x[x >= 0] for x in self.unit.values())]).unique()

    def _terms(self, sites: Mapping[str, Site]) -> Tensor:
        """The points, each element of each latent's prior, and then whatever else is observed."""
        priors = [peeled(sites[name]).log_prob().flatten().double() for name in self.sites]
        rest = [
            site.log_prob_sum()[None]
            for name, site in sites.items()
            if site.observed and not site.is_deterministic and name not in self.points.places
        ]
        own, counts = self.points.log_likelihoods(sites), self.points.counts
        if counts is not None:  # the other observations of a row stay, and read its latents
            rest.append(torch.where(counts > 1, own, 0.0).sum()[None])
        return torch.cat([own, *priors, *rest])

    def _reads(self) -> dict[str, Reads]:
        """For the sites whose prior is a plain distribution, which alone can be integrated over."""
        codes = {
            name: _codes(element_shape(site)).to(site.value.device)
            for name, site in self.sites.items()
            if not site.is_improper
            and not isinstance(site.scale, Tensor)
            and site.scale == 1
            and site.value.numel()
        }
        digits = [max(1, int(x.max()).bit_length()) for x in codes.values()]
        runs = [
            (site, digit, side)
            for site, count in enumerate(digits)
            for digit in range(count)
            for side in (0, 1)
        ]
        if not runs:
            return {}
        table = self.points.unit_of.new_tensor([(-1, 0, 0), *runs])
        changed = torch.stack([self._changes(codes, table, base) for base in range(BASES)]).any(0)
        # A step to the next value does not show all that reads a label: a change point's moves one row.
        counts = [len(element_values(x)) if is_enumerable(x) else 0 for x in (self.sites[n] for n in codes)]
        for steps in range(2, max(count * (count <= MOST_COMBINATIONS) for count in counts)):
            rows = (table.new_tensor(counts)[table[1:, 0]] > steps).nonzero()[:, 0]
            changed[rows] |= self._changes(codes, torch.cat([table[:1], table[1:][rows]]), 0, steps)
        found = {}
        for (name, own), rows in zip(codes.items(), changed.split([2 * n for n in digits]), strict=True):
            terms = rows.any(0).nonzero()[:, 0]
            values = 2 ** torch.arange(len(rows) // 2, device=rows.device)[:, None]
            zeros, ones = ((rows[side::2, terms] * values).sum(0) for side in (0, 1))
            found[name] = Reads(own.flatten(), terms, zeros ^ ones, ones & ~zeros)
        return found

    def _changes(self, codes: Mapping[str, Tensor], table: Tensor, base: int, steps: int = 1) -> Tensor:
        """Which terms differ from those of the table's first run, in each of its others."""
        replay, probes = self.replay, self.replay.probes.tolist()
        start, other = (replay.draw(probes[i * len(probes) // (2 * BASES)]) for i in (base, base + BASES))
        for name, site in self.sites.items():
            start[name], other[name] = (
                start[name].reshape(site.value.shape),
                other[name].reshape(site.value.shape),
            )
            if site.is_discrete:  # the draws may all agree
                start[name], other[name] = (_shifted(site, start[name], base + step) for step in (0, steps))

        def one_run(row: Draw) -> dict[str, Tensor]:
            (site, digit, side), draw = row[""].unbind(), dict(start)
            for index, (name, own) in enumerate(codes.items()):
                chosen = (site == index) & (own // 2**digit % 2 == side)
                draw[name] = torch.where(
                    chosen[(...,) + (None,) * (start[name].dim() - own.dim())], other[name], start[name]
                )
            return {"": self._terms(replay.run(draw))}

        parts, reference = [], None
        for chunk in replay.batched(one_run).chunks({"": table}, len(table)):
            reference = chunk.values[""][0] if reference is None else reference
            parts.append(~torch.isclose(chunk.values[""], reference, rtol=1e-10, atol=1e-10, equal_nan=True))
        return torch.cat(parts)[1:]

    def _owners(self, reads: Mapping[str, Reads], units: Tensor) -> dict[str, Tensor]:
        """Each term has a lowest and a highest unit. They pass up to the elements that it reads."""
        count = max(
            len(units) + sum(self._sizes),
            *(int(x.terms.max()) + 1 for x in reads.values() if len(x.terms)),
            0,
        )
        lowest, highest = units.new_full((count,), -1), units.new_full((count,), NOBODY)
        lowest[: len(units)] = highest[: len(units)] = units
        found, end = {}, len(units) + sum(self._sizes)
        for name, size in zip(reversed(self.sites), reversed(self._sizes), strict=True):
            own, end = slice(end - size, end), end - size
            if name not in reads:
                continue
            lowest[own], highest[own] = NOBODY, -1
            codes, terms, sure, digits = reads[name]
            low, high = lowest[own].clone(), highest[own].clone()
            for pattern in sure.unique():
                alike, room = sure == pattern, 2 * int(codes.max()) + 2
                least = codes.new_full((room,), NOBODY).scatter_reduce(
                    0, digits[alike], lowest[terms[alike]], "amin"
                )
                most = codes.new_full((room,), -1).scatter_reduce(
                    0, digits[alike], highest[terms[alike]], "amax"
                )
                low, high = low.minimum(least[codes & pattern]), high.maximum(most[codes & pattern])
            lowest[own], highest[own] = low, high
            found[name] = torch.where(low == high, low, -1)
        return dict(reversed(found.items()))


def _codes(shape: torch.Size) -> Tensor:
    """The index of each element, with binary digits of its own for each dimension."""
    codes = torch.zeros((), dtype=torch.long)
    for size in shape:
        codes = codes[..., None] * 2 ** (size - 1).bit_length() + torch.arange(size)
    return codes


def _shifted(site: Site, value: Tensor, steps: int) -> Tensor:
    """Discrete values that are so many further along their support."""
    if not is_enumerable(site):
        return value + steps
    options = element_values(site).to(value)
    matches = value.reshape(-1, 1, options[0].numel()) == options.reshape(len(options), -1)
    return options[(matches.all(-1).long().argmax(1) + steps) % len(options)].reshape(value.shape)
