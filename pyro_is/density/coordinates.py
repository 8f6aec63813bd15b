"""Running a model at a point in unconstrained coordinates, centred or not."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import AffineTransform, ComposeTransform

from pyro_is.batching.batched import Batched
from pyro_is.batching.sampling import sample
from pyro_is.density.constraints import Box
from pyro_is.density.dilations import Dilation
from pyro_is.density.enumeration import StructureVaries, Summing, with_table
from pyro_is.density.latent_space import LatentSpace, bijection
from pyro_is.density.shares import is_shares, log_jacobian_of, log_shares, value_of
from pyro_is.internals import is_batched
from pyro_is.programs.early_exit import until
from pyro_is.programs.precision import in_float64
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Recorder, Site, total
from pyro_is.programs.supports import unwrap

_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.LogNormal)


class Coordinates:
    """A model's continuous latents, read from one vector in float64.

    The `noncentred` sites are measured from their prior's location in units of its scale, which straightens
    the funnels of hierarchical models. `dilations` do so for other sites; a point passes through the last one
    first, and at last into any `box`, whose sites stay centred.
    """

    def __init__(
        self,
        space: LatentSpace,
        noncentred: frozenset[str] = frozenset(),
        dilations: tuple[Dilation, ...] = (),
        box: Box | None = None,
    ) -> None:
        self.space, self.noncentred, self.dilations, self.box = space, noncentred, dilations, box
        self.hierarchical: set[str] = set()  # sites whose prior's location or scale depends on other latents
        dtypes = {site.value.dtype for site in space.prototype.values()} | {torch.get_default_dtype()}
        self.precision: Callable[[], AbstractContextManager[None]] = (
            in_float64 if torch.float32 in dtypes else nullcontext
        )

    def trace(
        self, row: Mapping[str, Tensor], *, stored: bool = False, last: str | None = None
    ) -> tuple[dict[str, Site], dict[str, Tensor]]:
        """The sites at the point under "" and the discrete values in `row`, and each block's log Jacobian.

        With `stored`, a Beta or Dirichlet has the value that its own dtype can hold, and is scored there.
        The run ends at the site `last`, if that is given.
        """
        log_parts, log_jacobians = {}, dict[str, Tensor]()
        point, log_spreads = self._spread(row[""])
        sizes = [block.shape.numel() for block in self.space.blocks.values()]
        pieces = dict(zip(self.space.blocks, point.split(sizes) if sizes else (), strict=True))

        def supply(name: str, fn: Any) -> Tensor | None:
            if name not in self.space.prototype or fn.shape() != self.space.prototype[name].fn.shape():
                raise StructureVaries
            if name not in self.space.blocks:
                return row[name].double() if name in row and row[name].is_floating_point() else row.get(name)
            with nullcontext() if self.space.target.widens_data else self.precision():
                return constrained(name, fn)

        def constrained(name: str, fn: Any) -> Tensor:
            block = self.space.blocks[name]
            free = pieces[name].reshape(block.shape).to(block.site.value.device)
            if is_shares(fn):
                affine = self._standardising(name, fn)
                log_parts[name] = log_shares(fn, affine(free) if affine else free)
                log_jacobians[name] = log_jacobian_of(log_parts[name])
                if affine:
                    log_jacobians[name] = log_jacobians[name] + total(affine.log_abs_det_jacobian(free, free))
                return value_of(fn, log_parts[name], block.site.value.dtype if stored else free.dtype)
            transform = self._transform(name, fn)
            value = transform(free)
            log_jacobians[name] = total(transform.log_abs_det_jacobian(free, value))
            if name in self.noncentred and type(base := unwrap(fn)) in _LOCATION_SCALE:
                log_jacobians[name] = log_jacobians[name] + _lost_in_rounding(
                    base, free, transform.inv(value)
                )
            return value

        with self.precision() if self.space.target.widens_data else in_float64(everything=False):
            sites = Recorder(supply).run(until(last, self.space.target), self.space.args, self.space.kwargs)
        self._check_structure(log_jacobians)
        if last is None and any(
            x.is_latent and name not in sites for name, x in self.space.prototype.items()
        ):
            raise StructureVaries
        if log_spreads:
            first = next(iter(log_jacobians))
            log_jacobians[first] = log_jacobians[first] + sum(log_spreads)
        for name, logs in log_parts.items():
            sites[name].log_parts = None if stored else logs
        return sites, log_jacobians

    def noncentrable(self, discrete: Summing) -> frozenset[str]:
        """The hierarchical sites whose prior follows from the point, whatever the discrete sites are.

        Where there are such, `vmap` also batches a prior that reads only them, or nothing at all.
        """
        spans = {name: self.space.blocks[name].span for name in self.hierarchical}
        names = frozenset(x for x in spans if not (self.box and self.box.is_bounded[spans[x]].any()))
        if not names or not discrete.table:
            return names

        def parameters(row: Mapping[str, Tensor]) -> dict[str, Tensor]:
            sites = self.trace(row, last=next(reversed(self.space.blocks)))[0]
            return {
                x: torch.cat([y.flatten() for y in _spread_parameters(unwrap(sites[x].fn))]) for x in names
            }

        generator = torch.Generator().manual_seed(0)
        points = torch.randn(2, self.space.dim, dtype=torch.float64, generator=generator)
        with torch.no_grad():
            found = Batched(parameters, None)(with_table(discrete.table, discrete.size, points)).values
        tables = {name: found[name].unflatten(0, (2, -1)).nan_to_num(0.0) for name in names}
        return frozenset(name for name, x in tables.items() if (x == x[:, :1]).all() and (x[0] != x[1]).any())

    def starting_points(self, proposal: Proposal, size: int) -> Tensor:
        """Draws of a proposal as points. Priors fill in what it leaves out, and improper ones give NaN."""

        def one_draw(_: object) -> dict[str, Tensor]:
            guide = proposal.trace(self.space.args, self.space.kwargs)
            parts = {}

            def supply(name: str, fn: Any) -> Tensor | None:
                if name not in self.space.blocks:
                    return None
                transform, shape = self._transform(name, fn), self.space.blocks[name].shape
                if name not in guide and isinstance(unwrap(fn), dist.ImproperUniform):
                    parts[name] = torch.full(shape, math.nan)
                    return transform(torch.randn(shape))
                value = guide[name].value if name in guide else sample(fn)
                parts[name] = transform.inv(value)
                return value

            Recorder(supply).run(
                until(next(reversed(self.space.blocks)), self.space.target),
                self.space.args,
                self.space.kwargs,
            )
            self._check_structure(parts)
            return {"": torch.cat([parts[name].flatten().double() for name in self.space.blocks])}

        with torch.no_grad():
            return self._gathered(Batched(one_draw, None)({}, size).values[""])

    def converted(self, points: Tensor, source: "Coordinates") -> Tensor:
        """Points in other coordinates of the same space, in these."""

        def one_point(row: Mapping[str, Tensor]) -> dict[str, Tensor]:
            sites, changed = source.trace(row)[0], self.noncentred ^ source.noncentred
            point = source._spread(row[""])[0]
            with self.precision():
                parts = [
                    self._transform(name, sites[name].fn).inv(sites[name].value).flatten()
                    if name in changed
                    else point[block.span]
                    for name, block in self.space.blocks.items()
                ]
            return {"": torch.cat(parts)}

        if self.noncentred == source.noncentred:
            return self._gathered(source._spread(points)[0])
        return self._gathered(Batched(one_point, None)({"": points}).values[""])

    @property
    def _maps(self) -> list[Box | Dilation]:
        return [self.box, *self.dilations] if self.box else list(self.dilations)

    def _spread(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """By the dilations and into the box, with the log Jacobians."""
        log_jacobians = []
        for each in reversed(self._maps):
            points, log_jacobian = each(points)
            log_jacobians.append(log_jacobian)
        return points, log_jacobians

    def _gathered(self, points: Tensor) -> Tensor:
        for each in self._maps:
            points = each.inverse(points)
        return points

    def _transform(self, name: str, fn: Any) -> Transform:
        transform, affine = bijection(name, fn), self._standardising(name, fn)
        return ComposeTransform([affine, transform]) if affine else transform

    def _standardising(self, name: str, fn: Any) -> Transform | None:
        """The map from a non-centred site's coordinates to its centred ones."""
        base = unwrap(fn)
        if any(map(is_batched, shapes := _spread_parameters(base))):
            self.hierarchical.add(name)
        if name not in self.noncentred or not shapes:
            return None
        loc, scale = (*shapes, base.rate) if type(base) is dist.Gamma else shapes
        if type(base) not in _LOCATION_SCALE:
            # The log of a Gamma has a variance near 1/a + 1/a², and a Beta's logit is a difference of two.
            loc, scale = (loc / scale).log(), torch.as_tensor(sum((1 + 1 / a) / a for a in shapes)).sqrt()
        return AffineTransform(loc, scale, len(fn.event_shape))

    def _check_structure(self, found: Mapping[str, Tensor]) -> None:
        if found.keys() != self.space.blocks.keys():
            raise StructureVaries


def _spread_parameters(prior: Any) -> tuple[Tensor, ...]:
    """Those that make a funnel if they are latent; none for a family that is never non-centred."""
    if type(prior) in _LOCATION_SCALE:
        return prior.loc, prior.scale
    if type(prior) is dist.Beta:
        return prior.concentration1, prior.concentration0
    return (prior.concentration,) if type(prior) is dist.Gamma else ()


def _lost_in_rounding(prior: Any, free: Tensor, recovered: Tensor) -> Tensor:
    """At a tiny scale a non-centred value rounds to its location, so its prior no longer sees `free`."""
    if isinstance(prior, dist.StudentT):
        standard = dist.StudentT(prior.df, 0.0, 1.0)
    else:
        standard = (dist.Normal if isinstance(prior, dist.LogNormal) else type(prior))(0.0, 1.0)
    return total(standard.log_prob(free) - standard.log_prob(recovered)).nan_to_num(0.0, 0.0, 0.0)
