"""Checks that a guide has a density on the model's latents, and that it is the density it reports."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_is.density.latent_space import bijection
from pyro_is.errors import SiteError, names
from pyro_is.programs.sites import Site, Supply, total
from pyro_is.programs.supports import has_atom

LARGEST_JACOBIAN = 300


class NoDensity(SiteError):
    """A guide can be drawn from, but its density on the latents is unknown."""


def is_auxiliary(site: Site, model: Mapping[str, Site]) -> bool:
    """Whether a guide site exists only to feed the guide's Delta sites."""
    return not site.observed and site.name not in model and bool(site.infer.get("is_auxiliary"))


def check_sites(guide: Mapping[str, Site], model: Mapping[str, Site]) -> None:
    """Raise if the two programs disagree on what a site is."""
    for name, site in guide.items():
        if name not in model:
            continue
        if site.observed and model[name].is_latent:
            raise SiteError(f"The guide fixes the latent site '{name}'. Draw it with pyro.sample instead.")
        if not site.observed and model[name].observed:
            raise SiteError(
                f"The guide draws site '{name}', which is observed or deterministic in the model. "
                "Remove it from the guide."
            )
        if model[name].is_latent and has_atom(site.fn) != has_atom(model[name].fn):
            raise SiteError(
                f"Site '{name}' has a point mass at zero in only one of the model and the guide. Draw it "
                "from a ZeroInflatedDistribution in both, or leave it out of the guide."
            )
        if not site.observed and not site.is_delta and site.is_discrete != model[name].is_discrete:
            kinds = ("discrete", "continuous") if site.is_discrete else ("continuous", "discrete")
            raise SiteError(f"Site '{name}' is {kinds[0]} in the guide but {kinds[1]} in the model.")


def _free(site: Site, value: Tensor) -> tuple[Tensor, Tensor]:
    """A value's unconstrained coordinates, and the log Jacobian of the map from them."""
    try:
        transform = bijection(site.name, site.fn)
    except SiteError:
        return value.flatten(), value.new_zeros(())
    free = transform.inv(value)
    return free.flatten(), transform.log_abs_det_jacobian(free, value).sum()


def check_deltas(
    run_guide: Callable[[Supply], Mapping[str, Site]],
    guide: Mapping[str, Site],
    model: Mapping[str, Site],
    *,
    trusted: bool,
) -> None:
    """Raise unless the guide's Delta sites are a one-to-one image of its auxiliary sites.

    Unless the guide is `trusted`, its declared Jacobian is compared with autograd's.
    """
    deltas = [name for name, site in guide.items() if site.is_delta and not site.observed and name in model]
    deltas = [name for name in deltas if not model[name].is_delta]
    noise = [name for name, site in guide.items() if is_auxiliary(site, model) and not site.is_delta]
    if not deltas and not noise:
        return
    delta_size = sum(_free(model[name], model[name].value)[0].numel() for name in deltas)
    noise_size = sum(_free(guide[name], guide[name].value)[0].numel() for name in noise)
    if delta_size == noise_size and (trusted or noise_size > LARGEST_JACOBIAN):
        return

    inputs = {name: guide[name].value.detach().clone() for name in noise}
    leaves = {name: x.requires_grad_() for name, x in inputs.items() if x.is_floating_point()}
    fixed = {name: site.value for name, site in guide.items() if not site.is_delta} | inputs
    with torch.enable_grad():
        sites = run_guide(lambda name, fn: fixed.get(name))
        reach = {name: _gradients(sites[name].value, leaves) for name in deltas}
        unused = [name for name in noise if all(found.get(name) is None for found in reach.values())]
        points = [name for name, found in reach.items() if all(g is None for g in found.values())]
        if points or delta_size > noise_size:
            raise NoDensity(
                f"The guide is a point mass at {names(points or deltas)}, and a point mass is no proposal: "
                "it has no density. Use a guide such as AutoNormal (for AutoLaplaceApproximation, the "
                "result of .laplace_approximation()), or AdaptiveSampler. "
                "check_guide judges a point mass by its means."
            )
        if unused or noise_size > delta_size:
            raise NoDensity(
                f"The guide's auxiliary site {names(unused or noise)} does not map one-to-one onto latents "
                "of the model, so the guide's density on those latents is unknown. Remove the site."
            )
        if any(_free(guide[name], inputs[name])[0].shape != inputs[name].flatten().shape for name in noise):
            return
        parts = [_free(model[name], sites[name].value) for name in deltas]
        outputs = torch.cat([free for free, _ in parts])
        rows = [_gradients(output, leaves) for output in outputs]
    jacobian = torch.stack(
        [
            torch.cat([(torch.zeros_like(leaves[k]) if g is None else g).flatten() for k, g in row.items()])
            for row in rows
        ]
    )
    actual = -(jacobian.double().slogdet().logabsdet + sum(log_det for _, log_det in parts))
    declared: Any = sum(total(s.draw_log_prob()) for s in sites.values() if s.is_delta and not s.observed)
    declared += sum(total(s.log_prob()) for s in sites.values() if s.observed and s.name not in model)
    if (
        outputs.isfinite().all()
        and actual.isfinite()
        and (actual - declared).abs() > 1e-2 + 1e-3 * noise_size
    ):
        raise SiteError(
            f"The guide's Delta site {names(deltas)} declares a log density of {declared:.4g}, but its "
            f"map from {names(noise)} needs {actual:.4g}. Pass minus the log Jacobian as "
            "Delta(..., log_density=), or draw the site from a TransformedDistribution."
        )


def _gradients(value: Tensor, leaves: Mapping[str, Tensor]) -> dict[str, Tensor | None]:
    if not value.requires_grad or not leaves:
        return dict.fromkeys(leaves)
    found = torch.autograd.grad(value.sum(), list(leaves.values()), retain_graph=True, allow_unused=True)
    return dict(zip(leaves, found, strict=True))
