"""Choosing how to sum out discrete latents, and noticing a run that the choice does not fit."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.density.counts import first_bound, is_count
from pyro_is.density.enumeration import (
    FEW_COMBINATIONS,
    MOST_COMBINATIONS,
    Enumeration,
    StructureVaries,
    Summing,
    bits,
    element_values,
    is_enumerable,
    values_of,
)
from pyro_is.density.variable_elimination import VariableElimination
from pyro_is.errors import names
from pyro_is.programs.sites import Recorder, Site
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import Target


def with_widest_counts(
    target: Target, args: tuple[Any, ...], kwargs: Mapping[str, Any], sites: Mapping[str, Site]
) -> dict[str, Site]:
    """One run's sites, with each Binomial as wide as it gets when all choices are at their first or last."""
    widest = dict(sites)
    counts = [name for name, s in sites.items() if s.is_latent and isinstance(unwrap(s.fn), dist.Binomial)]

    def supply(end: int, name: str, fn: Any) -> Tensor | None:
        if name not in sites or not sites[name].is_latent:
            return None
        if isinstance(base := unwrap(fn), dist.Binomial):
            return -end * base.total_count.expand(fn.shape())
        return values_of(fn)[end].expand(fn.shape()) if is_enumerable(sites[name]) else sites[name].value

    for end in (0, -1) if counts else ():
        with suppress(Exception), torch.no_grad(), torch.random.fork_rng():  # the choices may be impossible
            other = run_once(Recorder(partial(supply, end)).run, target, args, kwargs)
            for name in counts:
                if other[name].value.shape == sites[name].value.shape:
                    fn = max(widest[name], other[name], key=_largest_count).fn
                    widest[name] = replace(sites[name], fn=fn)
    return widest


def _largest_count(site: Site) -> Tensor:
    return unwrap(site.fn).total_count.max()


def summation_of(sites: list[Site], counts_of: Target | None = None) -> Summing:
    """The cheapest way to sum out these sites. Raises `StructureVaries` if there is none.

    Counts without a last value are summed only if their model is given.
    """
    if counts := [site for site in sites if not is_enumerable(site)]:
        if counts_of is None or not all(map(is_count, counts)):
            raise StructureVaries(f"There are too many states to sum out at {names(x.name for x in counts)}.")
        return VariableElimination(sites, first_bound(counts, counts_of))
    is_plated = any(frame.vectorized and frame.size > 1 for site in sites for frame in site.plates)
    states = sum(bits(element_values(site), site.value.shape) for site in sites)
    is_few = states <= math.log2(FEW_COMBINATIONS if is_plated else MOST_COMBINATIONS)
    return Enumeration(sites) if is_few else VariableElimination(sites)


def check_sites_agree(sites: Mapping[str, Site], first: Mapping[str, Site]) -> Tensor:
    """Raise unless two runs have the same latents. Return whether a Binomial has outgrown the `first`."""
    latents = {name: site for name, site in sites.items() if site.is_latent}
    if latents.keys() != {name for name, site in first.items() if site.is_latent}:
        raise StructureVaries
    outgrown = torch.tensor(False)
    for name, site in latents.items():
        base, before = unwrap(site.fn), unwrap(first[name].fn)
        if site.value.shape != first[name].value.shape or site.is_discrete != first[name].is_discrete:
            raise StructureVaries
        if site.is_discrete and (type(base) is not type(before) or _classes(base) != _classes(before)):
            raise StructureVaries
        if isinstance(base, dist.Binomial):
            outgrown = outgrown | (base.total_count > _largest_count(first[name])).any()
    return outgrown


def _classes(fn: Any) -> int | None:
    return fn.param_shape[-1] if isinstance(fn, dist.Categorical | dist.OneHotCategorical) else None
