"""The common form of the guides: one auxiliary vector, then a Delta site for each latent."""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import broadcast_shape
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from pyro_is.batching.batched import Batched, run_once
from pyro_is.density.latent_space import LatentSpace, central_value, hidden
from pyro_is.errors import SiteError, names
from pyro_is.internals import latent_site
from pyro_is.programs.guide_names import note_owner, take_own_name
from pyro_is.programs.sites import Recorder
from pyro_is.programs.supports import support_of, unwrap
from pyro_is.programs.target import Target

SUPPORT_PROBES = 30


def over_batch(function: Callable[[Tensor], Mapping[Any, Tensor]], vectors: Tensor) -> Mapping[Any, Tensor]:
    """Apply a function of one vector over any leading dimensions, which the results have flattened."""
    if vectors.dim() == 1:
        return function(vectors)
    return Batched(lambda row: function(row["vector"]), None)({"vector": vectors.flatten(0, -2)}).values


class VectorGuide(AutoGuide):
    """A guide that draws the model's continuous latents as one unconstrained vector.

    A subclass creates its parameters in `_build`, and gives the vector's distribution in `_distribution`.
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(Target(model))
        self._space: LatentSpace | None = None
        self._frames: dict[str, tuple[Any, ...]] = {}

    def _build(self, space: LatentSpace) -> None:
        raise NotImplementedError

    def _distribution(self, space: LatentSpace) -> Any:
        raise NotImplementedError

    def _unpack(self, space: LatentSpace, vector: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The latents' values, and the log Jacobians of the continuous ones."""
        return space.constrain(vector)

    def _pack(self, space: LatentSpace, values: Mapping[str, Tensor]) -> Tensor:
        return space.unconstrain(values)

    @property
    def auxiliary_site(self) -> str:
        """The name of the site that holds the vector."""
        return latent_site(self)

    def auxiliary_values(
        self, values: Mapping[str, Tensor], /, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """The value of the auxiliary site at which the guide yields these latent values."""
        return {self.auxiliary_site: self._pack(self._space_for(args, kwargs), values)}

    def forward(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw the latents, and return them by name. The arguments are the model's."""
        space = self._space_for(args, kwargs)
        vector = pyro.sample(self.auxiliary_site, self._distribution(space), infer={"is_auxiliary": True})
        note_owner(self)

        def unpack(one: Tensor) -> dict[Any, Tensor]:
            values, log_jacobians = self._unpack(space, one)
            return {(name, "value"): value for name, value in values.items()} | {
                (name, "log_density"): -log_jacobians[name]
                if name in log_jacobians
                else one.new_zeros(space.prototype[name].fn.batch_shape)
                for name in values
            }

        found = over_batch(unpack, vector)
        plates = dict(self.master().plates) if self.master else {}
        result = {}
        for name in (name for name in space.prototype if (name, "value") in found):
            fn = space.prototype[name].fn
            batch_shape = torch.Size(broadcast_shape(vector.shape[:-1], fn.batch_shape))
            event_dim = len(fn.event_shape)
            value = found[name, "value"].reshape(batch_shape + fn.event_shape)
            log_density = found[name, "log_density"].reshape(batch_shape)
            with ExitStack() as stack:
                for frame in self._frames.get(name, ()):
                    if frame.name not in plates:
                        size = frame.full_size or frame.size
                        subsample_size = frame.size if frame.size < size else None
                        plates[frame.name] = pyro.plate(frame.name, size, subsample_size, dim=frame.dim)
                    stack.enter_context(plates[frame.name])
                value, log_density = (
                    pyro.subsample(value, event_dim=event_dim),
                    pyro.subsample(log_density, event_dim=0),
                )
                result[name] = pyro.sample(name, dist.Delta(value, log_density, event_dim))
        return result

    def _space_for(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> LatentSpace:
        """The layout from the first call, with this call's arguments."""
        take_own_name(self)
        if self._space is None:
            with pyro.poutine.block():
                space = LatentSpace(self.model, args, kwargs)
                with torch.no_grad():
                    sites = run_once(Recorder(central_value_or_none, {}).run, self.model, args, kwargs)
                self._frames = {
                    name: tuple(frame for frame in site.plates if frame.vectorized and frame.size > 0)
                    for name, site in sites.items()
                }
                self._build(space)
            self._space = space
        space = copy.copy(self._space)
        space.args, space.kwargs = args, kwargs
        return space


def central_value_or_none(name: str, fn: Any) -> Tensor | None:
    """Supply each continuous site with its central value, and leave the others to be drawn."""
    base = unwrap(fn)
    return None if isinstance(base, dist.Delta) or support_of(fn).is_discrete else central_value(name, fn)


def starting_point(space: LatentSpace, init_values: Mapping[str, Any]) -> Tensor:
    """The vector at `init_values`, and at the middle of the prior for the other latents."""
    if not space.dim:
        raise SiteError("The model has no continuous latent site for this guide to draw.")
    if unknown := init_values.keys() - space.blocks.keys():
        raise SiteError(
            f"init_values names {names(unknown)}, but the continuous latents are {names(space.blocks)}."
        )

    def supply(name: str, fn: Any) -> Tensor | None:
        first = space.prototype.get(name)
        if name in init_values:
            return torch.as_tensor(init_values[name]).to(space.blocks[name].site.value).expand(fn.shape())
        return (
            first.value
            if first and first.is_latent and first.is_discrete
            else central_value_or_none(name, fn)
        )

    with torch.no_grad(), hidden():
        sites = Recorder(supply).run(space.target, space.args, space.kwargs)
        if missing := space.blocks.keys() - sites.keys():
            raise SiteError(
                f"Site {names(missing)} is in only some runs of the model. Write a guide by hand."
            )
        point = space.unconstrain({name: site.value for name, site in sites.items() if site.is_latent})
        if outside := [name for name in init_values if not point[space.blocks[name].span].isfinite().all()]:
            raise SiteError(f"init_values puts {names(outside)} on or outside the edge of its support.")
        point = point.nan_to_num(0.0, 0.0, 0.0)
        _check_supports(space, point)
    return point


def _check_supports(space: LatentSpace, point: Tensor) -> None:
    """Raise if a support moves with a discrete latent, which the vector does not hold."""
    discrete = [name for name, site in space.prototype.items() if site.is_latent and site.is_discrete]
    if space.has_fixed_supports or not discrete:
        return
    usual = space.constrain(point)[0]
    for _ in range(SUPPORT_PROBES):
        sites = space.target.prototype(space.args, space.kwargs)
        other = space.constrain(point, {name: sites[name].value for name in discrete if name in sites})[0]
        if moved := [name for name in usual if not torch.allclose(usual[name], other[name])]:
            raise SiteError(
                f"The support of {names(moved)} depends on a discrete latent, which this guide does not "
                "draw. Write a guide by hand, or use AdaptiveSampler."
            )
