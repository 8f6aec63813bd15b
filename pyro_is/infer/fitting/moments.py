"""Setting a guide of a known location-scale family to the moments of some draws."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from pyro.infer import autoguide
from pyro.infer.autoguide.utils import deep_setattr
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import covariance_factor
from pyro_is.batching.batched import Batched
from pyro_is.guides.elliptical import EllipticalGuide
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.scoring import auxiliary_values

_VECTOR_FAMILIES = (
    autoguide.AutoMultivariateNormal | autoguide.AutoDiagonalNormal | autoguide.AutoLowRankMultivariateNormal
) | EllipticalGuide


@torch.no_grad()
def set_moments(pairing: Pairing, draws: Mapping[str, Tensor]) -> None:
    """Of each such part of the guide; any other is left as it is."""
    for part in pairing.proposal.parts:
        if not isinstance(part, autoguide.AutoNormal | _VECTOR_FAMILIES):
            continue
        invert = Batched(partial(auxiliary_values, part, pairing.args, pairing.kwargs), None)
        for name, free in invert(draws).values.items():
            free = free[free.reshape(len(free), -1).isfinite().all(1)]
            if isinstance(part, autoguide.AutoNormal):
                site = name.removesuffix("_unconstrained")
                deep_setattr(part.locs, site, free.mean(0))
                deep_setattr(part.scales, site, free.std(0) + 1e-30)
            else:
                _set_vector(part, free)


def _set_vector(guide: Any, free: Tensor) -> None:
    factor = covariance_factor(free.double()).to(free)
    scale, shape = factor.diagonal(), guide.loc.shape
    if not (scale > 0).all():
        return
    # A mixture's components start at draws, apart from each other.
    guide.loc.copy_(free.mean(0) if len(shape) == 1 else free[torch.randperm(len(free))[: shape[0]]])
    if isinstance(guide, EllipticalGuide):
        guide.shear.copy_((factor / scale[:, None] * math.sqrt(len(scale))).tril(-1))
    elif isinstance(guide, autoguide.AutoMultivariateNormal):
        guide.scale_tril = factor / scale[:, None]
    else:
        scale = free.std(0)
    guide.scale = scale.expand(shape).clone()
