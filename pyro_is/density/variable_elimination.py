"""Variable elimination (Zhang and Poole, 1994), for many discrete latents that each meet only a few others.

Probing shows which latents each site's density depends on. Latents that never meet share a colour, and the
model runs once for each combination of the colours' values. That yields every site's table, and the latents
are summed out of those in program order. On a Markov chain this is the forward algorithm.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.density.enumeration import (
    IMPOSSIBLE,
    MOST_COMBINATIONS,
    PREPARING_DRAWS,
    Evaluate,
    StructureVaries,
    check_structure,
    element_values,
    gumbel_argmax,
    in_plate,
    item_log_probs,
)
from pyro_is.programs.sites import Site
from pyro_is.programs.target import log_joint


class Factor(NamedTuple):
    """Log values `(N, *sizes, items)` for the latents in `scope`, which are in program order."""

    scope: tuple[int, ...]
    values: Tensor


class VariableElimination:
    """The same interface as `Enumeration`. Each latent has one value, or one for each item of `plate`."""

    def __init__(self, sites: list[Site], plate: Any) -> None:
        self.plate, self._sites = plate, sites
        self._items = plate.size if plate else 1
        self._options = [element_values(site) for site in sites]
        self._sizes = [len(options) for options in self._options]
        self._widths: list[int] = []
        self._lookups: list[tuple[tuple[int, ...], Tensor]] = []
        self.table: dict[str, Tensor] = {}
        self.size = 1

    @staticmethod
    def of(sites: list[Site]) -> "VariableElimination | None":
        """For enumerable sites that are all single, or all single in the items of one plate."""
        counts = {site.value.numel() // element_values(site)[0].numel() for site in sites}
        if counts == {1}:
            return VariableElimination(sites, None)
        for plate in sites[0].plates:
            if counts == {plate.size} and all(in_plate(site, plate) for site in sites):
                return VariableElimination(sites, plate)
        return None

    def split(self, sites: Mapping[str, Site]) -> Tensor:
        """One run's log joint in parts: a place for terms without latents, then each site's items."""
        parts = [log_joint({})[None]] + [
            item_log_probs(site, self.plate if in_plate(site, self.plate) else None)
            for site in sites.values()
            if not site.is_deterministic
        ]
        widths = [len(part) for part in parts]
        if self._widths and widths != self._widths:
            raise StructureVaries
        self._widths = widths
        return torch.cat(parts)

    def prepare(self, evaluate: Evaluate, points: Tensor) -> None:
        """Find the structure at these points, and raise unless it reproduces the model there."""
        scopes = self._scopes(evaluate, points)
        colours: list[int] = []
        for latent in range(len(self._sites)):
            taken = {colours[other] for s in scopes if latent in s for other in s if other < latent}
            colours.append(next(colour for colour in itertools.count() if colour not in taken))
        counts = [max(n for n, c in zip(self._sizes, colours, strict=True) if c == k) for k in set(colours)]
        self.size = math.prod(counts)
        if self.size > MOST_COMBINATIONS:
            raise StructureVaries
        grid = torch.tensor(list(itertools.product(*map(range, counts))))
        picks = torch.minimum(grid[:, colours], torch.tensor(self._sizes) - 1)
        self.table = self.values(picks[..., None].expand(-1, -1, self._items))
        self._lookups = []
        for scope in scopes:
            rows = torch.zeros((), dtype=torch.long)
            for latent in scope:
                stride = math.prod(counts[colours[latent] + 1 :])
                rows = rows[..., None] + stride * torch.arange(self._sizes[latent])
            self._lookups.append((scope, rows))
        if any(scope and width != self._items for scope, width in zip(scopes, self._widths, strict=True)):
            raise StructureVaries
        check_structure(self, evaluate, points, PREPARING_DRAWS)

    def marginal(self, parts: Tensor) -> Tensor:
        """The log joint with the discrete sites summed out, from `(N, size, parts)`."""
        total = self._eliminate(parts)[0]
        return torch.where(total < IMPOSSIBLE / 2, -math.inf, total)

    def draw(self, parts: Tensor) -> dict[str, Tensor]:
        """Values of the discrete sites given the rest, from `(N, size, parts)`."""
        return self.values(self.choose(parts))

    def choose(self, parts: Tensor) -> Tensor:
        """The same draw as indices, `(N, latents, items)`."""
        picks = parts.new_zeros(len(parts), len(self._sites), self._items, dtype=torch.long)
        for latent, joined in reversed(list(enumerate(self._eliminate(parts)[1]))):
            given = Factor(joined.scope[1:], joined.values.movedim(1, -1))
            picks[:, latent] = gumbel_argmax(self._at(given, picks).movedim(-1, 1))
        return picks

    def at(self, parts: Tensor, picks: Tensor) -> Tensor:
        """The parts that a run at the picks should have, `(N, parts)`."""
        return torch.cat([self._at(factor, picks) for factor in self._factors(parts)], 1)

    def values(self, picks: Tensor) -> dict[str, Tensor]:
        """The sites' values from indices `(N, latents, items)`."""
        return {
            site.name: options[index].reshape(len(picks), *site.value.shape)
            for site, options, index in zip(self._sites, self._options, picks.unbind(1), strict=True)
        }

    def _random_picks(self, count: int) -> Tensor:
        return torch.stack([torch.randint(size, (count, self._items)) for size in self._sizes], 1)

    def _scopes(self, evaluate: Evaluate, points: Tensor) -> list[tuple[int, ...]]:
        count, changes = len(self._sites), []
        bases = self._random_picks(2 * len(points))
        bases[0], bases[-1] = 0, torch.tensor(self._sizes)[:, None] - 1  # where an "any" or an "all" turns
        for point, base in zip(points.repeat(2, 1), bases, strict=True):
            picks = base.repeat(count + 1, 1, 1)
            for latent, size in enumerate(self._sizes):
                picks[latent, latent] = (base[latent] + torch.randint(1, max(2, size), base[0].shape)) % size
            parts = evaluate({"": point.expand(count + 1, -1), **self.values(picks)})
            changes.append(~torch.isclose(parts[:-1], parts[-1:], rtol=1e-12, atol=0, equal_nan=True))
        changed = torch.stack(changes).any(0).split(self._widths, 1)
        return [tuple(part.any(1).nonzero()[:, 0].tolist()) for part in changed]

    def _factors(self, parts: Tensor) -> list[Factor]:
        pieces = parts.clamp(min=IMPOSSIBLE).split(self._widths, 2)
        return [Factor(scope, x[:, rows]) for x, (scope, rows) in zip(pieces, self._lookups, strict=True)]

    def _at(self, factor: Factor, picks: Tensor) -> Tensor:
        """A factor's values at the picks, `(N, items, ...)`."""
        if not factor.scope:
            return factor.values
        points, items = torch.arange(len(picks))[:, None], torch.arange(self._items)
        return factor.values[(points, *(picks[:, latent] for latent in factor.scope), items)]

    def _eliminate(self, parts: Tensor) -> tuple[Tensor, list[Factor]]:
        """The total, and for each latent its factor with the later latents that it meets."""
        waiting: dict[int | None, list[Factor]] = {}
        for factor in self._factors(parts):
            waiting.setdefault(min(factor.scope, default=None), []).append(factor)
        joined = []
        for latent in range(len(self._sites)):
            factors = waiting.pop(latent, [])
            scope = tuple(sorted({latent}.union(*(factor.scope for factor in factors))))
            if math.prod(self._sizes[other] for other in scope) > 16 * MOST_COMBINATIONS:
                raise StructureVaries
            values = parts.new_zeros(len(parts), *(self._sizes[other] for other in scope), self._items)
            for factor in factors:
                spread = (slice(None) if other in factor.scope else None for other in scope)
                values = values + factor.values[(slice(None), *spread)]
            joined.append(Factor(scope, values))
            waiting.setdefault(min(scope[1:], default=None), []).append(
                Factor(scope[1:], values.logsumexp(1))
            )
        return torch.cat([factor.values for factor in waiting[None]], 1).sum(1), joined
