"""A guide's density at given values of the latents."""

import math
from collections.abc import Collection, Mapping
from functools import cache
from operator import attrgetter
from typing import Any

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoContinuous, AutoDelta, AutoNormal, AutoStructured
from torch import Tensor
from torch.distributions import biject_to

from pyro_is.density.latent_space import hidden
from pyro_is.errors import SiteError, names
from pyro_is.internals import latent_site, structured_supports
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Recorder, total
from pyro_is.programs.supports import in_support, unwrap
from pyro_is.programs.target import add_terms, replay
from pyro_is.weighing.pairing import Pairing


def guide_log_prob(
    proposal: Proposal,
    values: Mapping[str, Tensor],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    masks: Mapping[str, Any] | None = None,
) -> tuple[Tensor, Collection[str]]:
    """The guide's log density at one draw's latent values, in float64, and the sites that it covers.

    The guide must have been prepared. Its auxiliary sites are recovered from the values: for Pyro's
    AutoNormal, AutoStructured and AutoContinuous families, and for a module with a method
    `auxiliary_values(values)`. `masks` says which elements of some sites to count.
    """
    supplied, terms = dict(values), []
    with hidden():
        for part in proposal.parts:
            supplied |= auxiliary_values(part, args, kwargs, values)
        for name in supplied.keys() - values.keys():
            terms.append(torch.where(supplied[name].isfinite().all(), 0.0, -math.inf).double())
            supplied[name] = supplied[name].nan_to_num(0.0, 0.0, 0.0)
        given = replay(supplied)
        is_inverted = len(supplied) > len(values)
        sites = Recorder(lambda name, fn: None if _is_delta(fn) else given(name, fn)).run(
            proposal, args, kwargs
        )
        unknown = [name for name, s in sites.items() if s.drawn and not s.is_delta]
        points = [name for name, s in sites.items() if s.is_delta and name in values and not is_inverted]
        points += [
            name
            for name in values
            if name in sites and sites[name].is_delta and _has_point_part(proposal, name)
        ]
        if unknown or points:
            cause = (
                f"its site {names(unknown)} cannot be recovered from them"
                if unknown
                else f"it is a point mass at {names(dict.fromkeys(points))}"
            )
            raise SiteError(
                f"The guide {proposal.label} cannot be scored at given latent values: {cause}. Draw each "
                "latent directly, from a TransformedDistribution if need be, or use one such as AutoNormal."
            )
        try:
            parts = {name: site.draw_log_prob() for name, site in sites.items() if not site.observed}
        except (KeyError, NotImplementedError) as error:
            raise SiteError(
                f"The guide {proposal.label} cannot be scored at given latent values: one of its transforms "
                "has no inverse. Use a flow that has one, such as AutoFlow."
            ) from error
        terms += [
            total(torch.where(masks[k], x, 0.0) if masks and k in masks else x) for k, x in parts.items()
        ]
    return add_terms(terms), [name for name in values if name in sites]


def proposal_log_prob(pairing: Pairing, values: Mapping[str, Tensor]) -> Tensor:
    """The density with which a pairing draws these latents: the guide's, and the prior's for the rest."""
    with hidden():
        run_model = cache(lambda: pairing.target.trace(values, pairing.args, pairing.kwargs))
        refilled = {name: keys for name, keys in pairing.refilled.items() if name in values}
        masks: dict[str, Any] = {
            key: run_model()[name].mask for name, keys in refilled.items() for key in keys
        }
        log_prob, covered = guide_log_prob(pairing.proposal, values, pairing.args, pairing.kwargs, masks)
        priors = [run_model()[name].draw_log_prob() for name in values if name not in covered]
        priors += [torch.where(masks[name], 0.0, run_model()[name].draw_log_prob()) for name in refilled]
        return add_terms([log_prob, *map(total, priors)])


def auxiliary_values(
    part: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any], values: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Those of one module of a guide, at which it yields the latent `values`; none if it cannot tell."""
    if invert := getattr(part, "auxiliary_values", None):
        return invert(values, *args, **kwargs)
    if isinstance(part, AutoStructured):
        return _invert_structured(part, values)
    return _invert_autoguide(part, values) if isinstance(part, AutoNormal | AutoContinuous) else {}


def _is_delta(fn: Any) -> bool:
    return isinstance(unwrap(fn), dist.Delta)


def _has_point_part(proposal: Proposal, name: str) -> bool:
    return any(isinstance(part, AutoDelta) and name in part.prototype_trace for part in proposal.parts)


def _invert_autoguide(guide: Any, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The auxiliary values behind `values`; NaN where the guide cannot reach them."""
    free = {}
    for name, site in guide.prototype_trace.iter_stochastic_nodes():
        support = site["fn"].support
        inverse = biject_to(support).inv(values[name])
        valid = in_support(site["fn"], values[name])
        free[f"{name}_unconstrained"] = (
            inverse if valid is None else torch.where(valid.all(), inverse, math.nan)
        )
    if isinstance(guide, AutoNormal):
        return free
    return {latent_site(guide): torch.cat([value.flatten() for value in free.values()])}


def _invert_structured(guide: Any, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The standard normal noise behind `values`; none unless every conditional is normal."""
    if not all(conditional in ("normal", "mvn") for conditional in guide.conditionals.values()):
        return {}
    offsets, noise = {}, {}
    for name, support in structured_supports(guide).items():
        own = attrgetter(name)
        offsets[name] = rest = biject_to(support).inv(values[name]).flatten() - own(guide.locs)
        for upstream in guide.dependencies.get(name, {}):
            rest = rest - attrgetter(upstream)(own(guide.deps))(offsets[upstream])
        rest = rest / own(guide.scales)
        if guide.conditionals[name] == "mvn":  # under vmap, a solve would copy the matrix for each draw
            factor = own(guide.scale_trils)
            rest = (
                rest @ torch.linalg.solve_triangular(factor, torch.eye(len(rest)).to(factor), upper=False).T
            )
        noise[f"{name}_aux"] = rest
    return noise
