"""Posterior prediction."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.errors import SiteError
from pyro_is.programs.sites import Site, kept_values
from pyro_is.programs.supports import unwrap
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.workflow.mcmc import as_result
from pyro_is.workflow.replaying import Replay

NEGLIGIBLE = 60.0  # nats below the largest weight; such draws can be too wild to sample from


def predict(
    posterior: Any,
    model: Callable[..., Any],
    /,
    *args: Any,
    redraw: Collection[str] = (),
    seed: int | None = None,
    **kwargs: Any,
) -> WeightedSamples:
    """Run the model at each draw, and return all its sites with the draws' weights and verdict.

    Sites that the draws lack are drawn from the model, and so are those in `redraw`, such as the effects of
    new groups. An observed site gets a replicate of its data. Other arguments go to the model.
    """
    if isinstance(posterior, Mapping):
        posterior = WeightedSamples(posterior, torch.zeros(len(next(iter(posterior.values())))))
    posterior, redraw = as_result(posterior), (redraw,) if isinstance(redraw, str) else redraw
    rows = posterior.log_weights > posterior.log_weights.max() - NEGLIGIBLE
    with seeded(derived(check_seed(seed), "predict")):
        try:
            replay = Replay(posterior, model, args, kwargs, redraw)
        except SiteError as error:
            raise SiteError(f"{error} To draw a site anew, as for new groups, name it in redraw=.") from None
        found = replay.map(lambda sites: kept_values(sites) | _replicates(sites), rows)
    dims = {name: site.plate_names for name, site in replay.first.items()} | replay.facts.seen
    latents = tuple(name for name in replay.latents if name in found.values)
    result = WeightedSamples(
        found.values,
        posterior.log_weights.masked_fill(~rows, -math.inf),
        provenance=replace(posterior.provenance, dims=dims, latent_sites=latents),
        present=found.present,
        components=posterior.components,
    )
    result.warn_if_unreliable()
    return result


def _replicates(sites: Mapping[str, Site]) -> dict[str, Tensor]:
    replicates = {}
    for name, site in sites.items():
        if site.observed and not isinstance(unwrap(site.fn), dist.Unit | dist.Delta):
            shape = site.value.shape[: site.value.dim() - len(site.fn.event_shape)]
            replicates[name] = sample(site.fn.expand(dist.util.broadcast_shape(shape, site.fn.batch_shape)))
    return replicates
