"""A target and a proposal, fitted together: the terms of one draw's importance weight."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from pyro.infer.autoguide import AutoGuide
from torch import Tensor
from torch.distributions import Distribution

from pyro_is.batching.batched import run_once
from pyro_is.batching.draw_context import factorisation_failed, under_vmap
from pyro_is.errors import ArgumentError, PyroISError, SiteError, names
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Recorder, Site, total
from pyro_is.programs.target import DEFAULT_SITE, Target, add_terms, replay
from pyro_is.weighing.guide_checks import check_deltas, check_sites, is_auxiliary


class Terms(NamedTuple):
    """Log densities by site, to be summed. A latent drawn from its prior cancels, and is in neither."""

    target: dict[str, Tensor]
    proposal: dict[str, Tensor]

    @property
    def log_weight(self) -> Tensor:
        target, proposal = (add_terms([total(term) for term in part.values()]) for part in self)
        return target - proposal


class Pairing:
    """A target and a proposal on given data, set up and checked. Building one uses the random state."""

    def __init__(
        self, target: Target, proposal: Proposal, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> None:
        self.args, self.kwargs = args, kwargs
        proposal.prepare(args, kwargs)
        with torch.no_grad():
            guide = run_once(proposal.trace, args, kwargs)
            self.target, self.proposal = _align(target, proposal, guide, args, kwargs)
            guide, model, rejected = run_once(self.trace)
        if not rejected:
            check_deltas(
                lambda supply: run_once(Recorder(supply).run, self.proposal, args, kwargs),
                guide,
                model,
                trusted=isinstance(proposal.source, AutoGuide),
            )

    def trace(
        self, minibatch: dict[str, Tensor] | None = None
    ) -> tuple[dict[str, Site], dict[str, Site], bool]:
        """One draw: the guide's sites, the model's, and whether an impossible value broke the model off."""
        guide = self.proposal.trace(self.args, self.kwargs, minibatch)
        values = {name: site.value for name, site in guide.items() if not site.observed}
        recorder = Recorder(replay(values), minibatch)
        rejected = False
        try:
            recorder.run(self.target, self.args, self.kwargs)
        except PyroISError:
            raise
        except Exception:
            if under_vmap() or not _is_impossible(recorder.sites):
                raise
            rejected = True
        check_sites(guide, recorder.sites)
        return guide, recorder.sites, rejected

    def terms(self, guide: Mapping[str, Site], model: Mapping[str, Site], *, summed: bool = True) -> Terms:
        """Split a draw's weight by site.

        A guide site that this draw of the model does not reach is left out, which integrates it away. So
        are elements that the model masks out; if the guide scores them jointly, the model does too.
        """
        terms = Terms({}, {})
        for name, site in guide.items():
            if site.observed:
                if (
                    name not in model and not site.is_deterministic
                ):  # a factor; messenger guides rerun the rest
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
                continue
            if site.drawn:
                terms.target[name] = site.log_prob(masked=not site.is_padded)
                terms.proposal[name] = site.draw_log_prob()
            elif site.is_latent and site.is_padded:
                terms.target[name] = site.log_prob(masked=_mask_guide(site, guide, terms.proposal))
            else:
                terms.target[name] = site.log_prob_sum() if summed else site.log_prob()
        return terms


def _mask_guide(site: Site, guide: Mapping[str, Site], proposal: dict[str, Tensor]) -> bool:
    """Apply a latent's mask to the guide's terms for it, if they are elementwise."""
    if not isinstance(site.mask, Tensor) or site.name not in guide:
        return False
    keys = [site.name, f"{site.name}_unconstrained"] if guide[site.name].is_delta else [site.name]
    if any(key not in proposal or proposal[key].shape != site.fn.batch_shape for key in keys):
        return False
    for key in keys:
        proposal[key] = torch.where(site.mask, proposal[key], 0.0)
    return True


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
