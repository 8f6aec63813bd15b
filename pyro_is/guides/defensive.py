"""A guide mixed with a wider distribution, which bounds the importance weights."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.density.latent_space import LatentSpace, central_value, hidden
from pyro_is.errors import ArgumentError, SiteError, check_choice, check_positive, names
from pyro_is.guides.vector_guide import VectorGuide, over_batch
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.sites import Recorder, Site, Supply, total
from pyro_is.programs.supports import has_atom, unwrap
from pyro_is.programs.target import add_terms, replay
from pyro_is.weighing.guide_checks import check_sites
from pyro_is.weighing.scoring import guide_log_prob


class _Programmed(dist.TorchDistribution):
    """A distribution over vectors, from functions that draw one and score one."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(
        self, draw: Callable[[], Tensor], score: Callable[[Tensor], Tensor], size: int, has_rsample: bool
    ) -> None:
        self.draw, self.score, self.has_rsample = draw, score, has_rsample
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        drawn = over_batch(lambda _: {"vector": self.draw()}, torch.empty((*sample_shape, 1)))
        return drawn["vector"].reshape(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        scored = over_batch(lambda vector: {"log_prob": self.score(vector)}, value)
        return scored["log_prob"].reshape(value.shape[:-1]).to(value.dtype)


class Defensive(VectorGuide):
    """Draws from `guide`, or with probability `weight` from something wider (Hesterberg, 1995).

    Every draw is weighed by the density of the whole mixture. Mixed with the prior, no importance weight
    exceeds the largest likelihood over `weight`. Training this guide trains `guide`.

    Args:
        model: a Pyro model or a `Target`.
        guide: a Pyro guide, or a dict of distributions by site. The prior proposes the sites that it lacks.
        weight: the share of draws from the wider distribution.
        fallback: "prior"; "wide", a copy of the guide stretched in unconstrained space; or "auto", which
            is the prior unless that is improper.
        widen: the factor by which "wide" stretches the guide.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Guide,
        weight: float = 0.1,
        *,
        fallback: str = "auto",
        widen: float = 3.0,
    ) -> None:
        super().__init__(model)
        check_choice("fallback", fallback, ("auto", "prior", "wide"))
        if check_positive("weight", weight) >= 1:
            raise ArgumentError(f"weight must lie between 0 and 1, not {weight!r}.")
        if check_positive("widen", widen) <= 1:
            raise ArgumentError(f"widen must be a finite number above 1, not {widen!r}.")
        self.weight, self.fallback, self.widen = weight, fallback, widen
        self._proposal = Proposal(guide)
        if isinstance(guide, torch.nn.Module):
            self.add_module("guide", guide)  # assignment would rename its parameters in Pyro's store

    @property
    def covers_the_prior(self) -> bool:
        """Whether it draws every value that the prior does, whatever `guide` leaves out."""
        return self.fallback == "prior"

    def _build(self, space: LatentSpace) -> None:
        latents = {name: site for name, site in space.prototype.items() if site.is_latent}
        if not latents:
            raise SiteError("The model has no latent site for this guide to draw.")
        if atoms := [name for name, site in latents.items() if has_atom(site.fn)]:
            raise SiteError(f"Site {names(atoms)} has a point mass at zero, which Defensive cannot mix.")
        flat = [
            n for n, s in latents.items() if s.is_improper or isinstance(unwrap(s.fn), dist.ImproperUniform)
        ]
        if self.fallback == "prior" and flat:
            raise SiteError(
                f'The prior of {names(flat)} is improper and cannot be drawn from. Use fallback="wide".'
            )
        if self.fallback == "auto":
            self.fallback = "wide" if flat else "prior"
        if isinstance(self._proposal.source, torch.distributions.Distribution) and len(latents) == 1:
            self._proposal = Proposal(dict.fromkeys(latents, self._proposal.source))
        self._discrete = {name: site.value for name, site in latents.items() if site.is_discrete}
        self._proposal.prepare(space.args, space.kwargs)
        with torch.no_grad():
            guide = run_once(self._proposal.trace, space.args, space.kwargs)
            check_sites(guide, space.prototype)
            values = {name: guide.get(name, site).value for name, site in latents.items()}
            guide_log_prob(self._proposal, values, space.args, space.kwargs)  # raises if it has no density
        if undrawn := [name for name in flat if name not in guide]:
            raise SiteError(f"The guide must draw {names(undrawn)}, whose prior is improper.")
        drawn = [
            *guide.values(),
            *(s for n, s in latents.items() if self.fallback == "prior" or n not in guide),
        ]
        self._has_rsample = not self._discrete and all(s.fn.has_rsample for s in drawn if not s.observed)

    def _distribution(self, space: LatentSpace) -> _Programmed:
        centre = self._centre(space)  # also shows the guide's parameters to a trace that replays the draw
        size = space.dim + sum(value.numel() for value in self._discrete.values())
        return _Programmed(
            lambda: self._draw(space, centre),
            lambda x: self._score(space, centre, x),
            size,
            self._has_rsample,
        )

    def _pack(self, space: LatentSpace, values: Mapping[str, Tensor]) -> Tensor:
        """The unconstrained latents, then the discrete ones. NaN marks a value that the model forbids."""
        point = space.unconstrain(values)
        return torch.cat([point, *(values[name].flatten().to(point) for name in self._discrete)])

    def _unpack(self, space: LatentSpace, vector: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        point, *parts = vector.split([space.dim, *(value.numel() for value in self._discrete.values())])
        discrete = {
            name: part.reshape(like.shape).to(like.dtype)
            for (name, like), part in zip(self._discrete.items(), parts, strict=True)
        }
        values, log_jacobians = space.constrain(point.nan_to_num(0.0, 0.0, 0.0), discrete)
        return values | discrete, log_jacobians

    def _latents(self, space: LatentSpace, supply: Supply | None) -> dict[str, Site]:
        with hidden():
            sites = Recorder(supply).run(space.target, space.args, space.kwargs)
        latents = {name: site for name, site in sites.items() if site.is_latent}
        if changed := latents.keys() ^ (space.blocks.keys() | self._discrete.keys()):
            raise SiteError(
                f"Site {names(changed)} is in only some runs of the model, which Defensive cannot mix."
            )
        return latents

    def _from_guide(self, space: LatentSpace, supply: Supply | None = None) -> Tensor:
        with hidden():
            sites = Recorder(supply).run(self._proposal, space.args, space.kwargs)
            values = {name: site.value for name, site in sites.items() if not site.observed}
            if not values.keys() >= space.blocks.keys() | self._discrete.keys():
                given = replay(values)
                latents = self._latents(
                    space,
                    lambda name, fn: given(name, fn) if name in values or not supply else supply(name, fn),
                )
                values = {name: site.value for name, site in latents.items()}
            return self._pack(space, values)

    def _centre(self, space: LatentSpace) -> Tensor:
        def supply(name: str, fn: Any) -> Tensor | None:
            return None if isinstance(unwrap(fn), dist.Delta) else central_value(name, fn)

        return self._from_guide(space, supply)[: space.dim].nan_to_num(0.0, 0.0, 0.0)

    def _draw(self, space: LatentSpace, centre: Tensor) -> Tensor:
        usual = self._from_guide(space)
        if self.fallback == "wide":
            wider = _stretch(usual, centre, self.widen)
        else:
            wider = self._pack(space, {name: site.value for name, site in self._latents(space, None).items()})
        return torch.where(torch.rand((), device=usual.device) < self.weight, wider, usual)

    def _score(self, space: LatentSpace, centre: Tensor, vector: Tensor) -> Tensor:
        usual, wider = self._log_probs(space, vector)
        if wider is None:
            narrowed = _stretch(vector, centre, 1 / self.widen)
            wider = self._log_probs(space, narrowed)[0] - space.dim * math.log(self.widen)
        mixed = torch.logaddexp(usual + math.log1p(-self.weight), wider + math.log(self.weight))
        # A draw that the model forbids has no place in the vector; this gives it its weight of zero.
        return torch.where(vector.isfinite().all(), mixed, math.inf)

    def _log_probs(self, space: LatentSpace, vector: Tensor) -> tuple[Tensor, Tensor | None]:
        """The log density of the vector under the guide, and under the prior if that is the fallback."""
        with hidden():
            values, log_jacobians = self._unpack(space, vector)
            log_jacobian = sum(map(total, log_jacobians.values()))
            guide, covered = guide_log_prob(self._proposal, values, space.args, space.kwargs)
            needed = [name for name in values if self.fallback == "prior" or name not in covered]
            latents = self._latents(space, replay(values)) if needed else {}
            priors = {name: total(latents[name].draw_log_prob()) for name in needed}
        guide = add_terms([guide, *(term for name, term in priors.items() if name not in covered)])
        prior = add_terms(list(priors.values())) + log_jacobian if self.fallback == "prior" else None
        return guide + log_jacobian, prior


def _stretch(vector: Tensor, centre: Tensor, factor: float) -> Tensor:
    """Scale the continuous part of a vector about `centre`."""
    return torch.cat([centre + factor * (vector[: len(centre)] - centre), vector[len(centre) :]])
