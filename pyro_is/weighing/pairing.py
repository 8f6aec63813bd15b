"""A target and a proposal, fitted together: the terms of one draw's importance weight."""

import copy
import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoGuide
from torch import Tensor
from torch.distributions import Distribution

from pyro_is.batching.batched import run_once
from pyro_is.batching.draw_context import factorisation_failed, under_vmap
from pyro_is.batching.sampling import sample
from pyro_is.density.enumeration import StructureVaries
from pyro_is.errors import ArgumentError, PyroISError, SiteError, names
from pyro_is.programs.log_densities import has_invalid_parameters
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import InvalidParameters, Recorder, Site, total
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import DEFAULT_SITE, Target, add_terms, replay
from pyro_is.weighing.boundary import is_alike, log_mass_ratio
from pyro_is.weighing.guide_checks import NoDensity, check_deltas, check_sites, is_auxiliary
from pyro_is.weighing.summation import Summation, marked_sites

SUMMATION_PROBES = 4


class Terms(NamedTuple):
    """Log densities by site, to be summed. A latent drawn from its prior cancels, and is in neither."""

    target: dict[str, Tensor]
    proposal: dict[str, Tensor]

    @property
    def log_weight(self) -> Tensor:
        target, proposal = (add_terms([total(term) for term in part.values()]) for part in self)
        return target - proposal


class Pairing:
    """A target and a proposal on given data, set up and checked. Building one uses the random state.

    `sums` says which sites that are marked for enumeration are summed out: "all", those "omitted" by the
    guide, or None. Unless it `needs_density`, a guide without one is taken too, and its weights mean nothing.
    """

    def __init__(
        self,
        target: Target,
        proposal: Proposal,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        sums: Literal["all", "omitted"] | None = "all",
        *,
        needs_density: bool = True,
    ) -> None:
        self.args, self.kwargs = args, kwargs
        self.summation: Summation | None = None
        proposal.prepare(args, kwargs)
        with torch.no_grad():
            guide = run_once(proposal.trace, args, kwargs)
            self.target, self.proposal = _align(target, proposal, guide, args, kwargs)
            guide, model, rejected = run_once(self.trace)
        self.refilled = {  # the guide's sites for each latent whose masked-out elements it does not draw
            name: keys
            for name, site in model.items()
            if site.is_latent and (keys := _elementwise_sites(name, site.fn, site.mask, guide))
        }
        self.has_density = False
        with suppress(*[NoDensity] * (not needs_density)):
            if not rejected:
                check_deltas(
                    lambda supply: run_once(Recorder(supply).run, self.proposal, args, kwargs),
                    guide,
                    model,
                    trusted=isinstance(proposal.source, AutoGuide),
                )
            self.has_density = True
        if sums and proposal.source is not None and (marked := marked_sites(guide, model, sums == "all")):
            with torch.no_grad(), suppress(StructureVaries):  # they are then drawn like any other site
                runs = [run_once(self.trace) for _ in range(SUMMATION_PROBES)]
                complete = [model for _, model, rejected in runs if not rejected]
                self.summation = Summation(self.target, args, kwargs, marked, complete) if complete else None

    @property
    def refills(self) -> bool:
        """Whether masked-out elements are drawn from their prior. A sum holds only for the guide's values."""
        return self.summation is None

    def trace(
        self, minibatch: dict[str, Tensor] | None = None
    ) -> tuple[dict[str, Site], dict[str, Site], bool]:
        """One draw: the guide's sites, the model's, and whether an impossible value broke the model off."""
        guide = self.proposal.trace(self.args, self.kwargs, minibatch)
        if self.summation:
            guide |= self.summation.sites(_drawn_values(guide))
        recorder = _Replayer(guide, minibatch, self.refills)
        rejected = False
        try:
            recorder.run(self.target, self.args, self.kwargs)
        except Exception as error:
            is_final = isinstance(error, PyroISError) and not isinstance(error, InvalidParameters)
            if is_final or under_vmap() or not _is_impossible(recorder.sites):
                raise
            rejected = True
        check_sites(guide, recorder.sites)
        return guide, recorder.sites, rejected

    def terms(self, guide: Mapping[str, Site], model: Mapping[str, Site], *, summed: bool = True) -> Terms:
        """Split a draw's weight by site.

        A guide site that this draw of the model does not reach is left out, which integrates it away.
        Elements that the model masks out follow their prior, since later sites may read them: they are drawn
        from it where the guide's terms are elementwise, and are weighed by it otherwise.
        """
        terms = Terms({}, {})
        for name, site in guide.items():
            if site.observed:
                # A factor; messenger guides rerun the rest.
                if name not in model and not site.is_deterministic:
                    terms.proposal[name] = site.log_prob()
            elif name in model or site.is_delta or is_auxiliary(site, model):
                terms.proposal[name] = site.draw_log_prob()
        for name, site in model.items():
            if site.is_deterministic:
                continue
            if (
                site.drawn
                and not site.is_switched_off
                and not torch.is_tensor(site.scale)
                and site.scale == 1
            ):
                if (invalid := has_invalid_parameters(site.fn)) is not None:
                    terms.target[name] = torch.where(invalid, torch.nan, 0.0)
                continue
            if site.drawn:
                terms.target[name] = site.log_prob(masked=not site.is_padded)
                terms.proposal[name] = site.draw_log_prob()
            elif site.is_latent and site.is_padded:
                mask: Any = site.mask
                keys = _elementwise_sites(name, site.fn, mask, guide) if self.refills else []
                terms.target[name] = site.log_prob(masked=bool(keys))
                terms.proposal.update({key: torch.where(mask, terms.proposal[key], 0.0) for key in keys})
            else:
                terms.target[name] = site.log_prob_sum() if summed else site.log_prob()
                if site.is_latent and name in guide and is_alike(guide[name], site):
                    terms.proposal[name] = terms.proposal[name] - log_mass_ratio(guide[name], site)
        return terms


def _drawn_values(guide: Mapping[str, Site]) -> dict[str, Tensor]:
    return {name: site.value for name, site in guide.items() if not site.observed}


class _Replayer(Recorder):
    """Runs the model at a guide's values. If it `refills`, masked-out elements come from their prior."""

    def __init__(self, guide: Mapping[str, Site], minibatch: dict[str, Tensor] | None, refills: bool) -> None:
        super().__init__(replay(_drawn_values(guide)), minibatch)
        self._guide, self._refills = guide, refills

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        super()._pyro_sample(msg)
        fn, mask = msg["fn"], msg["mask"]
        if not self._refills or msg["is_observed"] or isinstance(unwrap(fn), dist.ImproperUniform):
            return
        if _elementwise_sites(msg["name"], fn, mask, self._guide):
            msg["value"] = torch.where(mask[(...,) + (None,) * len(fn.event_shape)], msg["value"], sample(fn))


def _elementwise_sites(name: str, fn: Any, mask: Any, guide: Mapping[str, Site]) -> list[str]:
    """The guide's sites for a masked latent, if each has a term for each of its elements."""
    if not isinstance(mask, Tensor) or name not in guide or not hasattr(fn, "batch_shape"):
        return []
    keys = [name, f"{name}_unconstrained"] if guide[name].is_delta else [name]
    return keys if all(key in guide and guide[key].fn.batch_shape == fn.batch_shape for key in keys) else []


def _is_impossible(sites: Mapping[str, Site]) -> bool:
    failed = factorisation_failed()
    if failed is not None and failed:
        return True
    return any(
        s.log_prob_sum() == -torch.inf for s in sites.values() if not s.drawn and not s.is_deterministic
    )


def _align(
    target: Target,
    proposal: Proposal,
    guide: Mapping[str, Site],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
) -> tuple[Target, Proposal]:
    """Give a plain density the proposal's sites, or a lone distribution the model's site."""
    target = copy.copy(target)
    lone = isinstance(proposal.source, Distribution)
    if lone and not isinstance(target.source, Distribution) and _takes_a_draw(target, guide, args, kwargs):
        target.is_log_density = True
    if target.shape is None and guide and (target.is_log_density or isinstance(target.source, Distribution)):
        target.shape = {
            name: site.value.shape
            for name, site in guide.items()
            if not site.observed and not is_auxiliary(site, {})
        }
    if not lone:
        return target, proposal
    latents = [name for name, site in target.prototype(args, kwargs).items() if site.is_latent]
    if len(latents) != 1:
        raise SiteError(
            f"A lone distribution can propose one latent site, but the model has {names(latents) or 'none'}. "
            "Pass a dict of distributions by site, or a guide."
        )
    return target, Proposal({latents[0]: proposal.source})


def _takes_a_draw(
    target: Target, guide: Mapping[str, Site], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> bool:
    """Whether the model is really a plain log-density: it wants one more argument, and has no sites."""

    def binds(*positional: Any) -> bool:
        try:
            inspect.signature(target.source).bind(*positional, **kwargs)
        except (TypeError, ValueError):
            return False
        return True

    draw = guide[DEFAULT_SITE].value
    if target.is_log_density or binds(*args) or not binds(draw, *args):
        return False
    if Target(target.source).prototype((draw, *args), kwargs):
        raise ArgumentError("The model needs one more argument than run() was given.")
    return True
