"""Running a model at a point in unconstrained coordinates, centred or not."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import AffineTransform, ComposeTransform

from pyro_is.batching.batched import Batched, run_once
from pyro_is.batching.sampling import sample
from pyro_is.density.enumeration import StructureVaries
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
    the funnels of hierarchical models.
    """

    def __init__(self, space: LatentSpace, noncentred: frozenset[str] = frozenset()) -> None:
        self.space, self.noncentred = space, noncentred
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
        log_parts = {}
        sizes = [block.shape.numel() for block in self.space.blocks.values()]
        pieces, log_jacobians = (
            dict(zip(self.space.blocks, row[""].split(sizes) if sizes else (), strict=True)),
            {},
        )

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
        for name, logs in log_parts.items():
            sites[name].log_parts = None if stored else logs
        return sites, log_jacobians

    def with_latent_priors(self, names: Collection[str], labels: Mapping[str, Tensor]) -> frozenset[str]:
        """Those of these sites whose prior follows from the point: `vmap` may batch a constant one too."""
        point = torch.zeros(self.space.dim, dtype=torch.float64, requires_grad=True)
        last = next(reversed(self.space.blocks))
        with torch.enable_grad():
            sites = run_once(partial(self.trace, last=last), {"": point, **labels})[0]
            return frozenset(
                name
                for name in names
                if any(x.requires_grad for x in _spread_parameters(unwrap(sites[name].fn)))
            )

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
            return Batched(one_draw, None)({}, size).values[""]

    def converted(self, points: Tensor, source: "Coordinates") -> Tensor:
        """Points in other coordinates of the same space, in these."""

        def one_point(row: Mapping[str, Tensor]) -> dict[str, Tensor]:
            sites, changed = source.trace(row)[0], self.noncentred ^ source.noncentred
            with self.precision():
                parts = [
                    self._transform(name, sites[name].fn).inv(sites[name].value).flatten()
                    if name in changed
                    else row[""][block.span]
                    for name, block in self.space.blocks.items()
                ]
            return {"": torch.cat(parts)}

        return (
            points
            if self.noncentred == source.noncentred
            else Batched(one_point, None)({"": points}).values[""]
        )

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
