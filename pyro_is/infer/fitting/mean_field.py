"""The draws of Pyro's mean-field guides in closed form, which spares them the handlers and the tapes."""

import math
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

import torch
from pyro.infer.autoguide import AutoDiagonalNormal, AutoNormal
from torch import Tensor
from torch.distributions import transform_to

Moments = Callable[[], tuple[Tensor, Tensor]]


def moments_of(guide: Any, sites: Mapping[str, Any]) -> Moments | None:
    """A function for the present means and sds of these unconstrained sites, if the guide is of that kind."""
    if type(guide) is AutoDiagonalNormal:
        return lambda: (guide.loc, guide.scale)
    if type(guide) is not AutoNormal:
        return None

    getters = [attrgetter(f"{name}_unconstrained") for name in sites]
    positive = transform_to(guide.scale_constraint)

    def joined(module: Any) -> Tensor:
        return torch.cat([get(module).flatten() for get in getters])

    return lambda: (joined(guide.locs), positive(joined(guide.scales)))


def log_density(noise: Tensor, sd: Tensor) -> Tensor:
    """Of the points that lie `noise` sds from the means."""
    squares = noise.square().sum(1, dtype=torch.float64)
    return -(squares + len(sd) * math.log(2 * math.pi)) / 2 - sd.double().log().sum()
