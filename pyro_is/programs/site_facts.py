"""What runs of a model have shown of its sites, for a result to keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyro_is.internals import is_batched
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import bounds


@dataclass
class SiteFacts:
    """What the runs so far have shown of the model's sites. Three of the dicts serve as ordered sets."""

    seen: dict[str, tuple[str | None, ...]] = field(default_factory=dict)  # the plate of each dimension
    latent: dict[str, None] = field(default_factory=dict)
    discrete: dict[str, None] = field(default_factory=dict)
    improper: dict[str, None] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)  # of latents; NaN where they vary

    def learn(self, site: Site) -> bool:
        """Take note of a site, and return whether it is of a kind that results hold."""
        if not site.is_latent and not site.is_deterministic:
            return False
        if site.name not in self.seen:
            self.seen[site.name] = site.plate_names
            if site.is_latent:
                self.latent[site.name] = None
                lower, upper = bounds(site.fn)
                self.bounds[site.name] = _number(lower, torch.amin), _number(upper, torch.amax)
            if site.is_latent and site.is_discrete:
                self.discrete[site.name] = None
            if site.is_improper:
                self.improper[site.name] = None
        return True


def _number(bound: Tensor | float, extreme: Callable[[Tensor], Tensor]) -> float:
    if not isinstance(bound, Tensor):
        return float(bound)
    return math.nan if is_batched(bound) or not bound.numel() else float(extreme(bound.detach()))
