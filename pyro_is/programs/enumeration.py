"""Summing out discrete latents by running the model once for each of their values.

Latents in one plate take each value in all items at once, and are then summed out item by item. Unlike
Pyro's enumeration this adds no dimensions, so the model need not broadcast.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import add_terms, log_joint

MOST_COMBINATIONS = 256


class Enumeration:
    """`table` maps each discrete site to its value in each of `size` runs, with those in `plate` fastest."""

    def __init__(self, sites: list[Site], plate: Any = None) -> None:
        self.plate = plate
        self._local = [site.name for site in sites if _is_local(site, plate)]
        sites = sorted(sites, key=lambda site: site.name in self._local)
        options = [_options(site, plate.size if site.name in self._local else 1) for site in sites]
        rows = list(itertools.product(*options))
        self.table = {site.name: torch.stack([row[i] for row in rows]) for i, site in enumerate(sites)}
        self.size = len(rows)
        self.local_size = math.prod(len(values) for values in options[len(sites) - len(self._local) :])

    @staticmethod
    def of(prototype: Mapping[str, Site]) -> "Enumeration | None":
        """The cheapest enumeration of a model's discrete latents; None if they have too many values."""
        sites = [site for site in prototype.values() if site.is_latent and site.is_discrete]
        finite = dist.Bernoulli | dist.Categorical | dist.OneHotCategorical | dist.Binomial
        if not all(isinstance(unwrap(site.fn), finite) and _values(site) is not None for site in sites):
            return None

        def bits(plate: Any) -> float:
            return sum(_bits(site) / (plate.size if _is_local(site, plate) else 1) for site in sites)

        plates = [frame for site in sites for frame in site.plates if frame.vectorized and frame.size > 1]
        plate = None if bits(None) <= 4 else min([None, *plates], key=bits)
        return Enumeration(sites, plate) if bits(plate) <= math.log2(MOST_COMBINATIONS) else None

    def split(self, sites: Mapping[str, Site]) -> Tensor:
        """One run's log joint in parts: what lies outside the plate, then each item."""
        inside = {name: site for name, site in sites.items() if _in_plate(site, self.plate)}
        rest = log_joint(
            {name: site for name, site in sites.items() if name not in inside}, score_padding=True
        )
        if self.plate is None:
            return rest[None]
        items = [
            site.log_prob(masked=not (site.is_latent and site.is_padded))
            .movedim(self.plate.dim, 0)
            .reshape(self.plate.size, -1)
            .sum(1, dtype=torch.float64)
            for site in inside.values()
            if not site.is_deterministic
        ]
        return torch.cat([rest[None], add_terms(items)])

    def marginal(self, parts: Tensor) -> Tensor:
        """The log joint with the discrete sites summed out, from `(N, size, parts)`."""
        return (
            parts[:, 0, 0] if self.size == 1 and self.plate is None else self._by_global(parts).logsumexp(1)
        )

    def draw(self, parts: Tensor) -> dict[str, Tensor]:
        """Values of the discrete sites given the rest, from `(N, size, parts)`."""
        points = torch.arange(len(parts), device=parts.device)
        chosen = _gumbel_argmax(self._by_global(parts))
        block = parts.unflatten(1, (-1, self.local_size))[points, chosen]
        picks = _gumbel_argmax(block[..., 1:])
        values = {name: column[chosen * self.local_size] for name, column in self.table.items()}
        for name in self._local:
            by_item = self.table[name][: self.local_size].reshape(self.local_size, self.plate.size, -1)
            items = torch.arange(self.plate.size, device=parts.device)
            values[name] = by_item[picks, items].reshape(values[name].shape)
        return values

    def _by_global(self, parts: Tensor) -> Tensor:
        parts = parts.unflatten(1, (-1, self.local_size))
        return parts[:, :, 0, 0] + parts[..., 1:].logsumexp(2).sum(2)


def _in_plate(site: Site, plate: Any) -> bool:
    return plate is not None and any(frame.name == plate.name for frame in site.plates)


def _is_local(site: Site, plate: Any) -> bool:
    return _in_plate(site, plate) and site.fn.batch_shape.numel() == plate.size


def _values(site: Site) -> Tensor | None:
    base = unwrap(site.fn)
    try:
        return base.enumerate_support(expand=False).reshape(-1, *base.event_shape)
    except NotImplementedError:  # a Binomial with unequal counts
        return None


def _bits(site: Site) -> float:
    values = _values(site)
    assert values is not None
    return math.log2(len(values)) * site.value.numel() / values[0].numel()


def _options(site: Site, items: int) -> list[Tensor]:
    """Every value of a site that is the same in each of its `items`."""
    values = _values(site)
    assert values is not None
    picks = itertools.product(values, repeat=site.value.numel() // values[0].numel() // items)
    return [torch.stack(picked).flatten().repeat(items).reshape(site.value.shape) for picked in picks]


def _gumbel_argmax(log_probs: Tensor) -> Tensor:
    """A draw along dimension 1."""
    noise = -torch.empty_like(log_probs).exponential_().log()
    return (log_probs.nan_to_num(-math.inf, neginf=-math.inf) + noise).argmax(1)
