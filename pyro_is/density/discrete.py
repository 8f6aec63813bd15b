"""Choosing how to sum out discrete latents, and noticing a run that the choice does not fit."""

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.density.enumeration import Enumeration, StructureVaries, is_enumerable
from pyro_is.density.variable_elimination import VariableElimination
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap


def summation_of(sites: list[Site]) -> Enumeration | VariableElimination:
    """The cheapest way to sum out these sites. Raises `StructureVaries` if there is none."""
    if all(map(is_enumerable, sites)) and (found := Enumeration.of(sites) or VariableElimination.of(sites)):
        return found
    raise StructureVaries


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
            outgrown = outgrown | (base.total_count > before.total_count).any()
    return outgrown


def _classes(fn: Any) -> int | None:
    return fn.param_shape[-1] if isinstance(fn, dist.Categorical | dist.OneHotCategorical) else None
