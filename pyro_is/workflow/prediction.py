"""Posterior prediction."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from pyro_is.batching.capacity import check_bytes
from pyro_is.errors import ArgumentError, check_site_names, names
from pyro_is.programs.isolation import isolated
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import in_support
from pyro_is.programs.target import RETURN_SITE, Target
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.workflow.draws.foreign import Foreign
from pyro_is.workflow.draws.mcmc import (
    ROUNDED_MASS,
    as_result,
    check_complete,
    knows_its_model,
    loaded,
    model_sites,
)
from pyro_is.workflow.draws.replaying import NEGLIGIBLE, is_auxiliary
from pyro_is.workflow.predictive.forecast import Forecast
from pyro_is.workflow.predictive.interventions import with_open_handlers
from pyro_is.workflow.predictive.replicates import ignored_factors


def predict(
    posterior: Any,
    model: Callable[..., Any],
    /,
    *args: Any,
    redraw: Collection[str] = (),
    return_sites: Collection[str] | None = None,
    seed: int | None = None,
    **kwargs: Any,
) -> WeightedSamples:
    """Run the model at each draw, and return its sites with the draws' weights and verdict.

    Sites that the draws lack are drawn from the model, and so are those in `redraw`, such as the effects of
    new groups, and those below a `poutine.do`. A plate or a normal series that has grown keeps its fitted
    elements, and draws the new ones. An observed site gets a replicate of its data. The notes say what was
    drawn. `return_sites` names the sites to keep, by default all; "_RETURN" is the model's return value.
    Other arguments go to the model.
    """
    seed, wanted = check_seed(seed), check_site_names("return_sites", return_sites)
    target = with_open_handlers(Target(model)).changed(keeps_return=RETURN_SITE in (wanted or ()))
    with isolated():
        prior, posterior = model_sites(target, args, kwargs), loaded(posterior)
        foreign = None if knows_its_model(posterior) else Foreign(posterior, prior)
        fit = foreign.bare if foreign else as_result(posterior)
        if foreign:
            check_complete({k: x for k, x in fit.samples.items() if k in prior and prior[k].is_latent}, fit)
        forecast = Forecast(fit, target, args, kwargs, prior, check_site_names("redraw", redraw) or ())
        with seeded(derived(seed, "predict")):
            result = _predicted(forecast, wanted, foreign)
    result.warn_if_unreliable()
    return result


def _predicted(
    forecast: Forecast, wanted: Collection[str] | None, foreign: Foreign | None
) -> WeightedSamples:
    fit, first = forecast.posterior, forecast.first
    if not fit.present and (unknown := [name for name in wanted or () if name not in first]):
        raise ArgumentError(f"return_sites names {names(unknown)}, but the model has only {names(first)}.")

    def is_kept(name: str) -> bool:
        return name in wanted if wanted else not is_auxiliary(name, forecast.overridden)

    def read(sites: Mapping[str, Site]) -> dict[Any, Tensor]:
        values: dict[Any, Tensor] = {name: x for name, x in forecast.values(sites).items() if is_kept(name)}
        for name in forecast.latents.keys() & sites.keys() if foreign else ():
            site = sites[name]
            if (
                site.is_latent
                and not site.is_padded
                and (valid := in_support(site.fn, site.value)) is not None
            ):
                values["outside", name] = ~valid.all()
        return values

    size = sum(
        site.value.numel() * site.value.element_size() for name, site in first.items() if is_kept(name)
    )
    advice = "Predict for fewer inputs at a time, or from posterior.resample(n)."
    check_bytes("The prediction", size * fit.num_samples, fit.log_weights.device, advice)
    rows = fit.log_weights > fit.log_weights.max() - NEGLIGIBLE
    found = forecast.map(read, rows)
    values, present = ({k: x for k, x in part.items() if isinstance(k, str)} for part in found[1:])
    problems, notes = ignored_factors(forecast, [name for name in forecast.outcomes if name in values])
    flags = {key[1]: x for key, x in found.values.items() if not isinstance(key, str)}
    if outside := sorted(name for name, x in flags.items() if fit.weights[x].sum() > ROUNDED_MASS):
        problems.append(
            f"Draws of {names(outside)} lie outside the model's support. Check that they are on the "
            "constrained scale."
        )
    if foreign and any(first[name].observed for name in forecast.outcomes):
        notes.append("These data may be new, so the draws are not tested against them; from_mcmc does that.")
    old = _judged(foreign, forecast) if foreign else fit.provenance
    provenance = replace(
        old,
        dims={name: site.plate_names for name, site in first.items()} | forecast.facts.seen,
        latent_sites=tuple(name for name in forecast.latents if wanted or name in values),
        notes=(*old.notes, *forecast.notes, *notes),
        problems=(*old.problems, *forecast.problems, *problems),
    )
    return WeightedSamples(
        values,
        fit.log_weights.masked_fill(~rows, -math.inf),
        provenance=provenance,
        present=present,
        components=fit.components,
    )


def _judged(foreign: Foreign, forecast: Forecast) -> Provenance:
    """The verdict on those of another sampler's draws that the prediction uses."""
    given, facts = foreign.bare.samples, forecast.facts
    used = {name: x for name, x in given.items() if name in forecast.latents}
    known = Provenance(latent_sites=tuple(used), discrete_sites=tuple(facts.discrete), fixed=facts.fixed)
    sites = {name: x for name, x in given.items() if name in forecast.first}
    return foreign.result(sites | used or given, known).provenance
