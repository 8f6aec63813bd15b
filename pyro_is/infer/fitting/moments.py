"""Setting a guide of a known location-scale family to the moments of some weighted draws."""

import math
import warnings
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
from pyro_is.weights.resampling import resample_indices

_MEAN_FIELD = autoguide.AutoNormal, autoguide.AutoDiagonalNormal
_CORRELATED = autoguide.AutoMultivariateNormal, autoguide.AutoLowRankMultivariateNormal, EllipticalGuide
IDLE_FACTOR = 0.3  # the length of a factor that the draws do not show; at zero it could never grow


@torch.no_grad()
def set_moments(pairing: Pairing, draws: Mapping[str, Tensor], weights: Tensor, ess: float) -> bool:
    """Of each such part of the guide. Says whether that is the whole guide's optimum by forward KL."""
    for part in pairing.proposal.parts:
        if not isinstance(part, _MEAN_FIELD + _CORRELATED):
            continue
        invert = Batched(partial(auxiliary_values, part, pairing.args, pairing.kwargs), None)
        for name, free in invert(draws).values.items():
            shares = weights.to(free)
            mean = torch.tensordot(shares, free - free[0], 1) + free[0]
            sd = torch.tensordot(shares, (free - mean).square_(), 1).sqrt() + 1e-30
            if isinstance(part, autoguide.AutoNormal):
                site = name.removesuffix("_unconstrained")
                deep_setattr(part.locs, site, mean)
                deep_setattr(part.scales, site, sd)
            elif isinstance(part, autoguide.AutoDiagonalNormal):
                part.loc.copy_(mean)
                part.scale = sd
            elif isinstance(part, autoguide.AutoLowRankMultivariateNormal):
                part.loc.copy_(mean)
                _set_factors(part, (free - mean) / sd * shares.sqrt()[:, None], sd, ess)
            else:
                _set_full_rank(part, free[resample_indices(weights.log(), len(free))])
    return type(pairing.proposal.source) in _MEAN_FIELD


def _set_factors(guide: Any, root: Tensor, sd: Tensor, ess: float) -> None:
    """From the principal components of the correlation `root.T @ root` that stand out of its noise."""
    dim, rank = guide.cov_factor.shape
    _, values, axes = torch.svd_lowrank(root, min(rank + 5, *root.shape), 4)
    excess = (values[:rank].square() - (1 + math.sqrt(dim / ess)) ** 2).clamp(min=0)
    loadings = torch.randn_like(guide.cov_factor) * IDLE_FACTOR / math.sqrt(dim * rank)
    loadings[:, : len(excess)] += axes[:, :rank] * excess.sqrt()
    own = (1 - loadings.square().sum(1)).clamp(min=0.01).sqrt()
    guide.scale = sd * own
    guide.cov_factor.copy_(loadings / own[:, None])


def _set_full_rank(guide: Any, free: Tensor) -> None:
    shape = guide.loc.shape
    centres, labels = _clusters(free, shape[0] if len(shape) > 1 else 1)
    factor = covariance_factor((free - centres[labels]).double()).to(free)
    scale = factor.diagonal()
    if len(free) <= free.shape[1] or not (scale > 0).all():
        return
    guide.loc.copy_(centres.reshape(shape))
    if isinstance(guide, EllipticalGuide):
        guide.shear.copy_((factor / scale[:, None] * math.sqrt(len(scale))).tril(-1))
    else:
        guide.scale_tril = factor / scale[:, None]
    guide.scale = scale.expand(shape).clone()


def _clusters(free: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Centres for a mixture's components, by k-means, and each draw's."""
    mean, sd = free.mean(0), free.std(0) + 1e-30
    if count == 1:
        return mean[None], free.new_zeros(len(free), dtype=torch.long)
    from scipy.cluster.vq import kmeans2  # slow to import, and few runs need it

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of an empty cluster, which keeps its start
        scores, seed = ((free - mean) / sd).double().cpu().numpy(), int(torch.randint(2**31, ()))
        centres, labels = kmeans2(scores, count, minit="++", seed=seed)
    return mean + sd * torch.from_numpy(centres).to(free), torch.from_numpy(labels).long().to(free.device)
