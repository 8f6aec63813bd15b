"""One run's log joint in parts that are small enough for each to read only a few labels."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Independent

from pyro_is.batching.chunking import compact
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.sum_product import Shape
from pyro_is.programs.like_sites import is_record, scored_by_kind
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import support_of
from pyro_is.programs.target import log_joint, padded_log_prob_sum


class Parts:
    """A part for terms of no site, one for each site before the site `first`, and some for each later one.

    Those are its items in the labels' `plates`; or its rows, which may then be pooled. After a run, `shapes`
    has the shape of each site's parts, in order, and `elements` about the number of its rows.
    """

    def __init__(self, first: str, plates: Iterable[Shape]) -> None:
        plates = list(plates)
        self._first, self._rank = first, len(plates[0])
        self._axes = {axis for shape in plates for axis in _axes(shape)}
        self.pools: dict[str, tuple[Tensor, int] | None] = {}  # each row's part, and the number of parts
        self.shapes: dict[str, Shape] = {}
        self.elements: dict[str, int] = {}

    def take_by_row(self, names: Iterable[str]) -> None:
        """Give these sites a part for each row."""
        self.pools |= dict.fromkeys(names)
        self.shapes = {}

    def pool(self, name: str, places: np.ndarray, count: int) -> None:
        """Add up a site's rows in `count` parts."""
        self.pools[name], self.shapes[name] = (torch.from_numpy(places), count), (count,)

    def __call__(self, sites: Mapping[str, Site]) -> Tensor:
        scored = [site for site in sites.values() if not site.is_deterministic]
        first, whole = [site.name for site in scored].index(self._first), (1,) * self._rank
        groups = [
            *scored_by_kind(scored[:first], lambda site: padded_log_prob_sum(site).reshape(whole)),
            *scored_by_kind((x for x in scored[first:] if x.name not in self.pools), self._by_item),
            *(([site], self._by_row(site)[None]) for site in scored[first:] if site.name in self.pools),
        ]
        found = {"": whole} | {x.name: tuple(scores.shape[1:]) for group, scores in groups for x in group}
        if not self.shapes:
            self.shapes = {"": whole} | {site.name: found[site.name] for site in scored}
            self.elements = {site.name: _elements(site) for site in scored[first:]}
        if found != self.shapes:
            raise StructureVaries("The model's sites differ between runs.")
        pieces = [log_joint({})[None], *(scores.flatten() for _, scores in groups)]
        parts = torch.cat([piece.to(pieces[-1]) for piece in pieces])
        if list(found) == list(self.shapes):
            return parts
        places = dict(zip(found, places_of(found.values()), strict=True))
        order = np.concatenate([places[name].ravel() for name in self.shapes])
        return parts.index_select(0, torch.from_numpy(order).to(parts.device))

    def _by_item(self, site: Site) -> Tensor:
        log_prob = _log_prob(site)
        kept = {dim: size for dim, size in _axes(log_prob.shape) if (dim, size) in self._axes}
        if others := [dim for dim, _ in _axes(log_prob.shape) if dim not in kept]:
            log_prob = log_prob.sum(others, dtype=torch.float64)
        return log_prob.double().reshape([kept.get(dim, 1) for dim in range(-self._rank, 0)])

    def _by_row(self, site: Site) -> Tensor:
        while isinstance(site.fn, Independent) and Tensor not in (type(site.mask), type(site.scale)):
            site = replace(site, fn=site.fn.base_dist)
        rows = _log_prob(site).double().flatten()
        if (pool := self.pools[site.name]) is None:
            return rows
        return rows.new_zeros(pool[1]).index_add(0, pool[0].to(rows.device), rows)


def places_of(shapes: Iterable[Shape]) -> list[np.ndarray]:
    """Where the elements of arrays of these shapes lie, if they follow each other."""
    places, end = [], 0
    for shape in shapes:
        places.append(np.arange(end, end := end + math.prod(shape)).reshape(shape))
    return places


def _axes(shape: Shape) -> list[tuple[int, int]]:
    """The dimensions that have several items, counted from the right, with their sizes."""
    return [(dim, size) for dim, size in enumerate(shape, -len(shape)) if size != 1]


def _elements(site: Site) -> int:
    return max(site.value.numel(), math.prod(getattr(site.fn, "batch_shape", ())))


def _log_prob(site: Site) -> Tensor:
    site = replace(site, fn=_without_slope_at_zero(site.fn))
    return site.log_prob(masked=not (site.is_latent and site.is_padded))


def _without_slope_at_zero(fn: Any) -> Any:
    """Where a label sets a count's rate or size to zero, an infinite slope would make all gradients NaN."""
    if not is_record(fn) or not support_of(fn).is_discrete:
        return fn
    other = copy.copy(fn)
    for name, part in vars(fn).items():
        if name == "base_dist":
            vars(other)[name] = _without_slope_at_zero(part)
        elif name in ("rate", "total_count") and isinstance(part, Tensor):
            vars(other)[name] = torch.where(compact(part) == 0, 0, compact(part)).expand(part.shape)
    return other
