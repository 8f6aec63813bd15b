"""A model as a density on one vector: its unconstrained latents, then its discrete ones as integers.

The discrete part of a point is its state.
"""

import math
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_is.adaptation.proposals.sitewise import FINITE
from pyro_is.batching.batched import Batched
from pyro_is.batching.sampling import sample
from pyro_is.density.coordinates import Coordinates
from pyro_is.density.discrete import check_sites_agree
from pyro_is.density.enumeration import Enumeration, StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.fused import Fusion
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Recorder, Site
from pyro_is.programs.supports import bounds, unwrap

REACH = 2.0**40  # stands for the missing bound of a count
PROBES = 64  # prior draws that show which bounds are fixed


class _WithinBounds(Messenger):
    """Holds counts within bounds that depend on other latents, since a model may use them as indices."""

    def __init__(self, names: set[str], outside: Tensor) -> None:
        super().__init__()
        self.names, self.outside = names, outside

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] in self.names:
            (lower, upper), value = bounds(msg["fn"]), msg["value"]
            msg["value"] = value.double().clamp(min=lower).clamp(max=upper).to(value.dtype)
            self.outside = self.outside | (msg["value"] != value).any()


class JointCoordinates(Coordinates):
    """Hierarchical sites are non-centred. `lower` and `upper` bound each element of a state."""

    def __init__(self, space: LatentSpace) -> None:
        super().__init__(space)
        self.sites = {name: s for name, s in space.prototype.items() if s.is_latent and s.is_discrete}
        bases = [unwrap(site.fn) for site in self.sites.values()]
        if not bases or any(base.event_shape and not isinstance(base, FINITE) for base in bases):
            raise StructureVaries
        self._shapes = {name: _indices(site).shape for name, site in self.sites.items()}
        probes = self._draw(Proposal(), PROBES)
        lower, upper = probes["lower"], probes["upper"]
        self.noncentred = frozenset(self.hierarchical)
        self.lower = torch.where((lower == lower[0]).all(0), lower[0], -REACH).clamp(min=-REACH)
        self.upper = torch.where((upper == upper[0]).all(0), upper[0], REACH).clamp(max=REACH)

    def trace(
        self, row: Mapping[str, Tensor], *, stored: bool = False, last: str | None = None
    ) -> tuple[dict[str, Site], dict[str, Tensor]]:
        """A state outside its bounds is run at the nearest one inside, with a log Jacobian of -inf.

        The run goes on past `last`, since discrete sites may follow it.
        """
        point, given = row[""][: self.space.dim], row[""][self.space.dim :].detach()
        state, values = given.maximum(self.lower).minimum(self.upper), {}
        parts = state.split([shape.numel() for shape in self._shapes.values()])
        for (name, site), part in zip(self.sites.items(), parts, strict=True):
            value = part.reshape(self._shapes[name]).to(site.value.device)
            if isinstance(unwrap(site.fn), dist.OneHotCategorical):
                value = value[..., None] == torch.arange(site.value.shape[-1], device=value.device)
            values[name] = value.to(torch.float64 if site.value.is_floating_point() else site.value.dtype)
        counts = {name for name, site in self.sites.items() if not isinstance(unwrap(site.fn), FINITE)}
        with _WithinBounds(counts, (state != given).any()) as held:
            sites, log_jacobians = super().trace({"": point, **values}, stored=stored)
        check_sites_agree(sites, self.space.prototype)
        return sites, log_jacobians | {"": torch.where(held.outside, -math.inf, 0.0).to(point)}

    def starting_points(self, proposal: Proposal, size: int) -> Tensor:
        """Draws of a proposal as points. Priors fill in what it leaves out, and a normal improper ones."""
        points = self._draw(proposal, size)[""]
        return torch.where(points.isfinite(), points, torch.randn_like(points).round())

    def _draw(self, proposal: Proposal, size: int) -> dict[str, Tensor]:
        space = self.space

        def one_draw(_: object) -> dict[str, Tensor]:
            guide = proposal.trace(space.args, space.kwargs)

            def supply(name: str, fn: Any) -> Tensor | None:
                if name in guide and name in space.prototype and space.prototype[name].is_latent:
                    return guide[name].value.reshape(fn.shape())
                if name in space.blocks and isinstance(unwrap(fn), dist.ImproperUniform):
                    return self._transform(name, fn)(torch.randn(space.blocks[name].shape))
                return sample(fn) if name in space.blocks else None

            sites = Recorder(supply).run(space.target, space.args, space.kwargs)
            check_sites_agree(sites, space.prototype)
            free = [self._transform(name, sites[name].fn).inv(sites[name].value) for name in space.blocks]
            states = [_indices(sites[name]) for name in self.sites]
            lower, upper = zip(*(_ends(sites[name]) for name in self.sites), strict=True)
            parts = {"": free + states, "lower": lower, "upper": upper}
            return {key: torch.cat([x.flatten().double() for x in part]) for key, part in parts.items()}

        return Batched(one_draw, None)({}, size).values


def _indices(site: Site) -> Tensor:
    return site.value.argmax(-1) if isinstance(unwrap(site.fn), dist.OneHotCategorical) else site.value


def _ends(site: Site) -> list[Tensor]:
    is_one_hot = isinstance(unwrap(site.fn), dist.OneHotCategorical)
    ends = (0, site.value.shape[-1] - 1) if is_one_hot else bounds(site.fn)
    return [torch.as_tensor(end, device=site.value.device).expand(_indices(site).shape) for end in ends]


class JointDensity(FlatDensity):
    """The log joint of points `(N, free + elements)`, whose first `free` coordinates are continuous."""

    def __init__(self, space: LatentSpace, compile: bool | str) -> None:
        """Raises `StructureVaries` unless the model has the same latents in each run, some being discrete."""
        coordinates = JointCoordinates(space)
        super().__init__(coordinates, Enumeration([]), compile)
        self.lower, self.upper, self.free = coordinates.lower, coordinates.upper, space.dim
        self.dim += len(self.lower)
        self.fusion = Fusion(self._value, self.dim, compile)

    @property
    def num_states(self) -> float:
        return float((self.upper - self.lower + 1).prod())

    def at(self, points: Tensor, states: Tensor) -> Tensor:
        """The log density at continuous points `(..., free)` and states that broadcast with them."""
        return self.log_prob(_joined(points, states)).reshape(points.shape[:-1])

    def gradient_at(self, points: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """The same with its gradient in the continuous coordinates."""
        log_probs, gradients = self.with_gradient(_joined(points, states))
        return log_probs.reshape(points.shape[:-1]), gradients[:, : self.free].reshape(points.shape)


def _joined(points: Tensor, states: Tensor) -> Tensor:
    return torch.cat([points, states.expand(*points.shape[:-1], -1)], -1).flatten(0, -2)
