"""Summing out the sites that are marked for enumeration, at each draw of a guide.

They are drawn from their distribution given the other latents, p(z | x, y). The weight p(x, z, y) / (q(x)
p(z | x, y)) is then p(x, y) / q(x), and the result still has a value of z in each draw.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.batching.batched import Batched
from pyro_is.batching.draw_context import own_copy
from pyro_is.density.discrete import check_sites_agree, summation_of, with_widest_counts
from pyro_is.density.enumeration import StructureVaries
from pyro_is.programs.precision import in_float64
from pyro_is.programs.sites import Site
from pyro_is.programs.target import Target

Sites = Mapping[str, Site]


def marked_sites(guide: Sites, model: Sites, in_guide: bool) -> list[str]:
    """The marked latents, if the guide draws all others. `in_guide` includes those that it ends with."""
    trailing = []
    for name, site in reversed(list(guide.items()) if in_guide else []):
        if not site.observed and not site.infer.get("enumerate"):
            break
        trailing.append(name)
    rest = [
        site for name, site in model.items() if site.is_latent and (name not in guide or name in trailing)
    ]
    is_marked = all(site.is_discrete and (site.infer.get("enumerate") or site.name in guide) for site in rest)
    return [site.name for site in rest] if is_marked else []


class Summation:
    """The sites `names` of a model. Building one raises `StructureVaries` if they cannot be summed out."""

    def __init__(
        self,
        target: Target,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        names: Sequence[str],
        runs: Sequence[Sites],
    ) -> None:
        """`runs` are those of the model at a few draws of the guide."""
        self.target, self.args, self.kwargs, self.names = target, args, kwargs, names
        first = with_widest_counts(target, args, kwargs, runs[0])
        self._first = {name: site for name, site in first.items() if site.is_latent}
        self.discrete = summation_of([self._first[name] for name in names])
        if any(check_sites_agree(run, self._first).any() for run in runs):
            raise StructureVaries
        self._others = [name for name in self._first if name not in names]
        points = [
            torch.cat([torch.zeros(1).double(), *(run[name].value.flatten().cpu() for name in self._others)])
            for run in runs
        ]
        batched = Batched(self._widened_parts, None)

        def evaluate(rows: dict[str, Tensor]) -> Tensor:
            found = batched(rows).values
            if found["outgrown"].any():
                raise StructureVaries
            return found["parts"]

        self.discrete.prepare(evaluate, torch.stack(points))

    def sites(self, values: Mapping[str, Tensor]) -> dict[str, Site]:
        """Guide sites for the marked latents; none in a draw whose structure is another than was found."""
        discrete = self.discrete
        try:
            rows = ({name: x[row] for name, x in discrete.table.items()} for row in range(discrete.size))
            parts = torch.stack([self._parts({**values, **row})[0] for row in rows])[None]
        except StructureVaries:
            return {}
        picks, marginal = discrete.choose(own_copy(parts.detach())), discrete.marginal(parts)[0]
        log_prob = torch.where(marginal == -torch.inf, 0.0, discrete.at(parts, picks).sum() - marginal)
        found = {}
        for name, column in discrete.values(picks).items():
            fn = dist.Delta(column[0], log_prob / len(self.names), event_dim=column.dim() - 1)
            found[name] = Site(name, fn, column[0], False, True, 1.0, None, (), {})
        return found

    def _parts(self, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        sites = self.target.trace(values, self.args, self.kwargs)
        outgrown = check_sites_agree(sites, self._first)
        return self.discrete.split(sites), outgrown

    def _widened_parts(self, row: dict[str, Tensor]) -> dict[str, Tensor]:
        """In float64, where rounding does not look like dependence."""
        likes = [self._first[name].value for name in self._others]
        pieces = row[""][1:].split([like.numel() for like in likes]) if likes else ()
        values = {name: row[name] for name in self.names}
        with in_float64():
            for name, like, piece in zip(self._others, likes, pieces, strict=True):
                values[name] = piece.reshape(like.shape).to(
                    like.device, None if like.is_floating_point() else like.dtype
                )
            parts, outgrown = self._parts(values)
        return {"parts": parts, "outgrown": outgrown}
