"""Beta and Dirichlet latents by the logarithms of their shares, which do not round to the boundary.

Under Beta(0.02, 0.02), a quarter of the mass lies closer to 1 than float64 can tell.
"""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from pyro_is.programs.gamma_families import LARGEST_SHAPE
from pyro_is.programs.sites import total
from pyro_is.programs.supports import unwrap

_FAMILIES = {
    getattr(module, name) for module in (dist, torch.distributions) for name in ("Beta", "Dirichlet")
}


def is_shares(fn: Any) -> bool:
    """Whether a distribution is a Beta or a Dirichlet."""
    return type(unwrap(fn)) in _FAMILIES


def log_shares(fn: Any, free: Tensor) -> Tensor:
    """At the coordinates of torch's sigmoid or stick-breaking map."""
    if isinstance(unwrap(fn), torch.distributions.Beta):
        return logsigmoid(torch.stack([free, -free], -1))
    logits = free - torch.arange(free.shape[-1], 0, -1).to(free).log()
    return pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0))


def log_jacobian_of(logs: Tensor) -> Tensor:
    """Of that map. The prior cancels it, so beyond some size it would leave only rounding, and is -inf."""
    return total(torch.where(logs < -LARGEST_SHAPE, -math.inf, logs))


def value_of(fn: Any, logs: Tensor, dtype: torch.dtype) -> Tensor:
    """The site's value, rounded to the nearest that `dtype` has inside the support."""
    limits = torch.finfo(dtype)
    shares = (logs[..., 0] if isinstance(unwrap(fn), torch.distributions.Beta) else logs).exp()
    return shares.clamp(limits.tiny, 1 - limits.eps / 2).to(dtype).to(logs.dtype)


def is_rounded(values: Tensor) -> Tensor:
    """Which of many values lie so near the boundary that storing them changed their density."""
    limits = torch.finfo(values.dtype)
    return ((values < 2 * limits.tiny) | (values > 1 - 1e5 * limits.eps)).reshape(len(values), -1).any(1)


def shares_of(fn: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """The concentration and the share of each part."""
    base = unwrap(fn)
    if isinstance(base, torch.distributions.Beta):
        return torch.stack([base.concentration1, base.concentration0], -1), torch.stack(
            [value, 1 - value], -1
        )
    return base.concentration, value
