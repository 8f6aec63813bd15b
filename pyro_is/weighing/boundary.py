"""The mass of a sparse Beta or Dirichlet that lies nearer to the boundary than a guide's dtype can tell.

Near a share of zero the density is a power, s^(c − 1), so the mass below s is the density times s / c.
"""

import torch
from torch import Tensor

from pyro_is.density.shares import is_shares, shares_of
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap

NEAR = 1000.0  # times the smallest share


def is_alike(guide: Site, model: Site) -> bool:
    """Whether the guide draws the site from the model's own family, Beta or Dirichlet."""
    ours, theirs = (isinstance(unwrap(site.fn), torch.distributions.Beta) for site in (guide, model))
    same_shapes = guide.value.shape == model.value.shape
    return is_shares(guide.fn) and is_shares(model.fn) and ours == theirs and same_shapes


def log_mass_ratio(guide: Site, model: Site) -> Tensor:
    """What turns the ratio of two such densities into that of their masses, where a draw was clamped."""
    (ours, shares), (theirs, _) = shares_of(guide.fn, guide.value), shares_of(model.fn, guide.value)
    smallest = _smallest(shares, last_is_a_rest=isinstance(unwrap(model.fn), torch.distributions.Beta))
    ratios = torch.where(shares <= smallest, (ours / theirs).log(), 0.0)
    return ratios.flatten(len(guide.fn.batch_shape)).sum(-1)


def unreached_mass(model: Site) -> Tensor:
    """A quantity whose posterior mean is the mass that a map from real numbers loses, over that it keeps."""
    concentration, shares = shares_of(model.fn, model.value)
    is_near = (shares < NEAR * _smallest(shares, last_is_a_rest=True)) & (concentration < 1)
    return torch.where(is_near, 1 / (NEAR**concentration - 1), 0.0).sum()


def _smallest(shares: Tensor, last_is_a_rest: bool) -> Tensor:
    """Of each share; one that is computed as the rest of the others has only their absolute precision."""
    limits, count = torch.finfo(shares.dtype), shares.shape[-1]
    smallest = [limits.tiny] * (count - 1) + [limits.eps / 2 if last_is_a_rest else limits.tiny]
    return torch.as_tensor(smallest, dtype=shares.dtype, device=shares.device)
