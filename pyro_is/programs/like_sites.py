"""Scoring the like sites of a loop in one call, so that hundreds of steps cost about as much as one plate."""

import copy
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from pyro_is.batching.draw_context import current_draw
from pyro_is.programs.observations import is_given_plainly
from pyro_is.programs.sites import Site

FEWEST_ALIKE = 8  # sites, from which stacking their tensors takes fewer operations than it saves
_PLAIN = {type(None), bool, int, float, str, torch.Size}
Score = Callable[[Site], Tensor]


def scored_by_kind(sites: Iterable[Site], score: Score) -> Iterator[tuple[list[Site], Tensor]]:
    """Groups of the sites, each with its `score`s stacked.

    Sites are of one kind if they differ only in the numbers that their tensors hold. `score` must read no
    more of a site than its density does.
    """
    sites = list(sites)
    kinds: dict[Hashable, list[tuple[Site, list[Tensor]]]] = {}
    for site in sites:
        tensors: list[Tensor] = []
        is_alone = len(sites) < FEWEST_ALIKE or is_given_plainly(site.value)
        kind = id(site) if is_alone else _kind(_scored_fields(site), tensors)
        kinds.setdefault((kind, site.observed), []).append((site, tensors))
    for members in kinds.values():
        group = [site for site, _ in members]
        is_many = len(group) >= FEWEST_ALIKE
        if is_many and (scores := _scored_at_once(group[0], [row for _, row in members], score)) is not None:
            yield group, scores
        else:
            yield from (([site], score(site)[None]) for site in group)


def _scored_fields(site: Site) -> list[Any]:
    return [site.fn, site.value, site.scale, site.mask, site.log_parts]


def is_record(item: Any) -> bool:
    """Whether an object is no more than its attributes. A user's own class may keep other state."""
    is_library = type(item).__module__.startswith(("torch.distributions", "pyro.distributions"))
    return is_library and isinstance(item, Distribution | Transform)


def _kind(item: Any, tensors: list[Tensor]) -> Any:
    """All of an object but the numbers in its tensors, which are added to `tensors` once each."""
    if type(item) in _PLAIN:
        return type(item), item
    if isinstance(item, Tensor):
        for place, known in enumerate(tensors):
            if known is item:
                return place
        tensors.append(item)
        return item.shape, item.dtype, item.device
    if type(item) in (list, tuple):
        return tuple([_kind(part, tensors) for part in item])
    if is_record(item):
        return type(item), tuple(vars(item)), _kind(list(vars(item).values()), tensors)
    return "object", id(item)


def _rebuilt(item: Any, tensors: dict[int, Tensor]) -> Any:
    """A copy with other tensors, which are given by the identity of those that they replace."""
    if type(item) in (list, tuple):
        return type(item)(_rebuilt(part, tensors) for part in item)
    if is_record(item):
        other = copy.copy(item)
        vars(other).update({name: _rebuilt(part, tensors) for name, part in vars(item).items()})
        return other
    return tensors.get(id(item), item)


def _scored_at_once(first: Site, rows: list[list[Tensor]], score: Score) -> Tensor | None:
    """None where `vmap` cannot run the density, or a factorisation in it would flag all the sites as one."""
    columns = [column for column in zip(*rows, strict=True) if any(x is not column[0] for x in column)]
    if not columns:
        scores = score(first)
        return scores.expand(len(rows), *scores.shape)

    def one_site(*tensors: Tensor) -> Tensor:
        own = {id(column[0]): tensor for column, tensor in zip(columns, tensors, strict=True)}
        fn, value, scale, mask, log_parts = _rebuilt(_scored_fields(first), own)
        return score(replace(first, fn=fn, value=value, scale=scale, mask=mask, log_parts=log_parts))

    failures = context.failures if (context := current_draw()) else []
    before = len(failures)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            scores = torch.vmap(one_site)(*map(torch.stack, columns))
        return scores if len(failures) == before else None
    except Exception:  # scored alone, the site at fault is named
        return None
    finally:
        del failures[before:]
