"""Summing out a few discrete latents by running the model once for each combination of their values.

Unlike Pyro's enumeration this adds no dimensions, so the model need not broadcast.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import log_joint

FEW_COMBINATIONS = 16  # up to which nothing is cheaper than running the model with each
MOST_COMBINATIONS = 256
IMPOSSIBLE = -1e30  # stands for -inf, which has no gradient
CHECKED_ELEMENTS = 2**21  # of the parts that one check compares
Evaluate = Callable[[dict[str, Tensor]], Tensor]  # from points, under "", and discrete values to `split`


class StructureVaries(Exception):
    """The model is no density on one vector, or its discrete latents cannot be summed out. It says why."""

    def __init__(self, reason: str = "The model's latents differ between runs.") -> None:
        super().__init__(reason)


class Summing(ABC):
    """A way to sum out discrete sites: `table` maps each to its value in each of `size` runs of the model.

    `parts` `(N, size, ·)` are what `split` makes of those runs at N points. A pick stands for one value of
    all the sites.
    """

    table: dict[str, Tensor]
    size: int

    @abstractmethod
    def split(self, sites: Mapping[str, Site]) -> Tensor:
        """One run's log joint, in parts."""

    @abstractmethod
    def prepare(self, evaluate: Evaluate, points: Tensor) -> None:
        """Find the table at these points. Raises `StructureVaries` unless it reproduces the model there."""

    @abstractmethod
    def marginal(self, parts: Tensor) -> Tensor:
        """The log joint with the discrete sites summed out."""

    @abstractmethod
    def conditionals(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        """The `marginal`, and the probabilities `(N, ·)` that `draw` needs."""

    @abstractmethod
    def draw(self, conditionals: Tensor) -> tuple[Tensor, Tensor]:
        """A pick for each point, and its log probability given the point."""

    @abstractmethod
    def at(self, parts: Tensor, picks: Tensor) -> Tensor:
        """The parts that a run at the picks should have, `(N, ·)`."""

    @abstractmethod
    def values(self, picks: Tensor) -> dict[str, Tensor]:
        """The discrete sites' values at the picks."""

    def choose(self, parts: Tensor) -> Tensor:
        """A pick for each point, drawn given the point."""
        return self.draw(self.conditionals(parts)[1])[0]


class Enumeration(Summing):
    """A run for each state. A pick is the number of a run."""

    def __init__(self, sites: list[Site]) -> None:
        rows = list(itertools.product(*(joint_values(element_values(s), s.value.shape) for s in sites)))
        self.table = {site.name: torch.stack([row[i] for row in rows]) for i, site in enumerate(sites)}
        self.size = len(rows)

    def split(self, sites: Mapping[str, Site]) -> Tensor:
        return log_joint(sites, score_padding=True)[None]

    def prepare(self, evaluate: Evaluate, points: Tensor) -> None:
        if self.table:  # every state is run, so only the sites themselves can differ
            evaluate(with_table(self.table, self.size, points[:1]))

    def marginal(self, parts: Tensor) -> Tensor:
        return parts[:, 0, 0] if self.size == 1 else parts[..., 0].logsumexp(1)

    def conditionals(self, parts: Tensor) -> tuple[Tensor, Tensor]:
        return self.marginal(parts), parts[..., 0].nan_to_num(IMPOSSIBLE, neginf=IMPOSSIBLE).softmax(1)

    def draw(self, conditionals: Tensor) -> tuple[Tensor, Tensor]:
        return draw_values(conditionals.T)

    def at(self, parts: Tensor, picks: Tensor) -> Tensor:
        return parts[..., 0].gather(1, picks[:, None])

    def values(self, picks: Tensor) -> dict[str, Tensor]:
        return {name: column[picks] for name, column in self.table.items()}


def draw_values(probs: Tensor) -> tuple[Tensor, Tensor]:
    """Indices along the first dimension, drawn with these probabilities, and the logarithms of theirs."""
    below = probs[:-1].cumsum(0) if len(probs) > 2 else probs[:-1]
    drawn = (below <= torch.rand_like(probs[0])).sum(0)
    return drawn, probs.gather(0, drawn[None])[0].log()


def check_structure(discrete: Summing, evaluate: Evaluate, points: Tensor, parts: Tensor, draws: int) -> None:
    """Raise unless the table's `parts` predict the model at `draws` values of the latents for each point.

    Most are drawn given the point, where the mass is, and a quarter uniformly.
    """
    count = max(8, min(draws, CHECKED_ELEMENTS // parts.numel()))
    uniform, *likely = discrete.conditionals(torch.cat([torch.zeros_like(parts[:1]), parts]))[1]
    is_uniform, picks, expected = torch.arange(count, device=parts.device) % 4 == 1, [], []
    for own, probs in zip(parts, likely, strict=True):
        picks.append(discrete.draw(torch.where(is_uniform, uniform[:, None], probs[:, None]).T)[0])
        expected.append(discrete.at(own.expand(count, -1, -1), picks[-1]))
    found = evaluate({"": points.repeat_interleave(count, 0), **discrete.values(torch.cat(picks))})
    if not torch.allclose(
        found.clamp(min=IMPOSSIBLE), torch.cat(expected).clamp(min=IMPOSSIBLE), 1e-9, 1e-9, equal_nan=True
    ):
        raise StructureVaries(
            "The discrete latents cannot be summed out one by one: a site's density depends on more of them "
            "than probing showed, or on those of other items of its plate."
        )


def with_table(table: Mapping[str, Tensor], size: int, points: Tensor) -> dict[str, Tensor]:
    """Each point with each of the table's `size` combinations of discrete values.

    Sites that share a column get the same tensor, so that a tape sees which steps of a chain do the same.
    """
    columns = {id(x): x for x in table.values()}
    repeated = {key: x.repeat(len(points), *[1] * (x.dim() - 1)) for key, x in columns.items()}
    rows = {name: repeated[id(x)] for name, x in table.items()}
    return rows | {"": points.repeat_interleave(size, 0) if rows else points}


def table_parts(discrete: Summing, evaluate: Evaluate, points: Tensor) -> Tensor:
    """The parts of the log joint for each row of the table, `(N, size, parts)`."""
    return evaluate(with_table(discrete.table, discrete.size, points)).unflatten(0, (len(points), -1))


def in_plate(site: Site, plate: Any) -> bool:
    return any(frame.name == plate.name for frame in site.plates)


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


def bits(values: Tensor, shape: torch.Size) -> float:
    """The binary logarithm of the number of `joint_values`."""
    return math.log2(len(values)) * shape.numel() / values[0].numel()


def joint_values(values: Tensor, shape: torch.Size) -> Tensor:
    """Every tensor of this shape whose elements have these `values`."""
    elements = shape.numel() // values[0].numel()
    if elements != 1:
        values = values[torch.tensor(list(itertools.product(range(len(values)), repeat=elements))).long()]
    return values.reshape(len(values), *shape)
