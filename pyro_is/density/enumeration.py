"""Summing out discrete latents by running the model once for each of their values.

Latents in one plate take each value in all items at once, and are then summed out item by item. Unlike
Pyro's enumeration this adds no dimensions, so the model need not broadcast.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import add_terms, log_joint

MOST_COMBINATIONS = 256
IMPOSSIBLE = -1e30  # stands for -inf, which has no gradient
PREPARING_DRAWS, CHECKED_ELEMENTS = 8, 2**22
Evaluate = Callable[[dict[str, Tensor]], Tensor]  # from points, under "", and discrete values to `split`


class StructureVaries(Exception):
    """The model's latents vary between draws, or its discrete ones cannot be summed out as they seemed to."""


class Grid(NamedTuple):
    """Nested plates as one, whose items are their cells. `frames` are in the order of their dimensions."""

    frames: tuple[Any, ...]
    size: int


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
    def of(sites: list[Site]) -> "Enumeration | None":
        """The cheapest enumeration of these enumerable sites; None if they have too many values."""

        def bits(plate: Any) -> float:
            return sum(_bits(site) / (plate.size if _is_local(site, plate) else 1) for site in sites)

        plates = [frame for site in sites for frame in site.plates if frame.vectorized and frame.size > 1]
        for site in sites:
            frames = sorted((f for f in site.plates if f.vectorized and f.size > 1), key=lambda f: f.dim)
            plates += [Grid(tuple(frames), math.prod(frame.size for frame in frames))] * (len(frames) > 1)
        plate = None if bits(None) <= 4 else min([None, *plates], key=bits)
        return Enumeration(sites, plate) if bits(plate) <= math.log2(MOST_COMBINATIONS) else None

    def split(self, sites: Mapping[str, Site]) -> Tensor:
        """One run's log joint in parts: what lies outside the plate, then each item."""
        inside = {name: site for name, site in sites.items() if in_plate(site, self.plate)}
        rest = log_joint(
            {name: site for name, site in sites.items() if name not in inside}, score_padding=True
        )
        if self.plate is None:
            return rest[None]
        items = [item_log_probs(site, self.plate) for site in inside.values() if not site.is_deterministic]
        return torch.cat([rest[None], add_terms(items)])

    def prepare(self, evaluate: Evaluate, points: Tensor) -> None:
        """Raise unless the items of the plate are independent at these points."""
        if self.plate is None:
            if self.table:  # every combination is run, so only the sites themselves can differ
                evaluate(with_table(self.table, self.size, points[:1]))
        else:
            check_structure(self, evaluate, points, PREPARING_DRAWS)

    def marginal(self, parts: Tensor) -> Tensor:
        """The log joint with the discrete sites summed out, from `(N, size, parts)`."""
        return (
            parts[:, 0, 0] if self.size == 1 and self.plate is None else self._by_global(parts).logsumexp(1)
        )

    def choose(self, parts: Tensor) -> Tensor:
        """A draw given the rest, from `(N, size, parts)`: a row of the table, then one for each item."""
        chosen = gumbel_argmax(self._by_global(parts))
        block = parts.unflatten(1, (-1, self.local_size))[torch.arange(len(parts)), chosen]
        first = chosen[:, None] * self.local_size
        return torch.cat([first, first + gumbel_argmax(block[..., 1:])], 1)

    def at(self, parts: Tensor, picks: Tensor) -> Tensor:
        """The parts that a run at the picks should have, `(N, parts)`."""
        return parts.gather(1, picks[:, None])[:, 0]

    def values(self, picks: Tensor) -> dict[str, Tensor]:
        """The discrete sites' values at the picks."""
        values = {name: column[picks[:, 0]] for name, column in self.table.items()}
        for name in self._local:
            by_item = self.table[name].reshape(self.size, self.plate.size, -1)
            values[name] = by_item[picks[:, 1:], torch.arange(self.plate.size)].reshape(values[name].shape)
        return values

    def draw(self, parts: Tensor) -> dict[str, Tensor]:
        """Values of the discrete sites given the rest, from `(N, size, parts)`."""
        return self.values(self.choose(parts))

    def _by_global(self, parts: Tensor) -> Tensor:
        parts = parts.unflatten(1, (-1, self.local_size))
        return parts[:, :, 0, 0] + parts[..., 1:].logsumexp(2).sum(2)


def check_structure(discrete: Any, evaluate: Evaluate, points: Tensor, draws: int) -> None:
    """Raise unless the table predicts the model at `draws` values of the discrete latents for each point.

    Most are drawn given the point, where the mass is, and a quarter uniformly.
    """
    for point in points.split(1):
        parts = evaluate(with_table(discrete.table, discrete.size, point))[None]
        count = max(2, min(draws, CHECKED_ELEMENTS // parts.numel()))
        parts = parts.expand(count, -1, -1)
        is_uniform = torch.arange(count, device=parts.device) % 4 == 1
        picks = discrete.choose(torch.where(is_uniform[:, None, None], 0.0, parts))
        found = evaluate({"": point.expand(count, -1), **discrete.values(picks)})
        expected = discrete.at(parts, picks)
        if found.shape != expected.shape or not torch.allclose(
            found.clamp(min=IMPOSSIBLE), expected.clamp(min=IMPOSSIBLE), 1e-9, 1e-9, equal_nan=True
        ):
            raise StructureVaries


def with_table(table: Mapping[str, Tensor], size: int, points: Tensor) -> dict[str, Tensor]:
    """Each point with each of the table's `size` combinations of discrete values."""
    rows = {name: x.repeat(len(points), *[1] * (x.dim() - 1)) for name, x in table.items()}
    return rows | {"": points.repeat_interleave(size, 0) if rows else points}


def in_plate(site: Site, plate: Any) -> bool:
    own = {frame.name for frame in site.plates}
    return plate is not None and all(frame.name in own for frame in _frames(plate))


def _frames(plate: Any) -> tuple[Any, ...]:
    return plate.frames if isinstance(plate, Grid) else (plate,)


def _is_local(site: Site, plate: Any) -> bool:
    return in_plate(site, plate) and site.fn.batch_shape.numel() == plate.size


def is_enumerable(site: Site) -> bool:
    """Whether each element of a discrete site has only a few values."""
    base = unwrap(site.fn)
    if isinstance(base, dist.Binomial):
        return bool(base.total_count.max() < MOST_COMBINATIONS)
    return isinstance(base, dist.Bernoulli | dist.Categorical | dist.OneHotCategorical)


def element_values(site: Site) -> Tensor:
    """The values that one element of an enumerable site can take."""
    return values_of(site.fn)


def values_of(fn: Any) -> Tensor:
    """Those of an enumerable distribution; for a Binomial, up to its largest count."""
    base = unwrap(fn)
    if isinstance(base, dist.Binomial):
        return torch.arange(int(base.total_count.max()) + 1).to(base.total_count)
    return base.enumerate_support(expand=False).reshape(-1, *base.event_shape)


def item_log_probs(site: Site, plate: Any) -> Tensor:
    """A site's log density for each item of a plate, or as one item."""
    log_prob = site.log_prob(masked=not (site.is_latent and site.is_padded))
    dims = [frame.dim for frame in _frames(plate)] if plate else []
    items = log_prob.movedim(dims, list(range(len(dims)))) if dims else log_prob
    return items.reshape(plate.size if plate else 1, -1).sum(1, dtype=torch.float64)


def _bits(site: Site) -> float:
    values = element_values(site)
    return math.log2(len(values)) * site.value.numel() / values[0].numel()


def _options(site: Site, items: int) -> list[Tensor]:
    """Every value of a site that is the same in each of its `items`."""
    values = element_values(site)
    picks = itertools.product(values, repeat=site.value.numel() // values[0].numel() // items)
    return [torch.stack(picked).flatten().repeat(items).reshape(site.value.shape) for picked in picks]


def gumbel_argmax(log_probs: Tensor) -> Tensor:
    """A draw along dimension 1."""
    noise = -torch.empty_like(log_probs).exponential_().log()
    return (log_probs.nan_to_num(-math.inf, neginf=-math.inf) + noise).argmax(1)
