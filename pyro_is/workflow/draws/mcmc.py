"""The one gate for draws: those of any sampler become a result, which is checked against its model."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.density.enumeration import StructureVaries, is_enumerable
from pyro_is.errors import ArgumentError, SiteError, names
from pyro_is.internals import mcmc_arguments
from pyro_is.programs.isolation import isolated
from pyro_is.programs.precision import in_float64
from pyro_is.programs.site_facts import unmasked
from pyro_is.programs.sites import Site, kept_values
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import Target, log_joint
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import derived, seeded
from pyro_is.weights.leave_out import WILD
from pyro_is.workflow.draws.foreign import Foreign
from pyro_is.workflow.draws.reading.paths import opened
from pyro_is.workflow.draws.replaying import Replay, is_auxiliary
from pyro_is.workflow.draws.stationarity import stationarity_problems
from pyro_is.workflow.draws.unconstrained import Unconstrained

NOTABLE_MISFIT = 0.2  # posterior sds, from which draws that are not the model's make a result unreliable
ROUNDED_MASS = 1e-3  # of draws that may have been rounded onto the edge of their support
IS_STATIONARY = "The draws follow the model's posterior: moves forth and back are equally acceptable."
UNTESTED = (
    "The draws were not tested against the model's posterior: that needs enough of them, and a density."
)


@isolated()
def from_mcmc(
    draws: Any, model: Callable[..., Any] | None = None, /, *args: Any, **kwargs: Any
) -> WeightedSamples:
    """Another sampler's draws as a result, with R-hat and errors that allow for autocorrelation.

    `draws` is Pyro's or NumPyro's `MCMC`, `InferenceData`, a `DataTree`, a wide or long `DataFrame`, a dict
    of arrays, the path of a CSV or netCDF file, or a list with one of those for each chain. The notes say
    what was skipped or assumed. `model` and the other arguments are those that the draws came from, which
    Pyro's `MCMC` knows itself; draws that do not follow that posterior are unreliable. Discrete latents that
    the sampler summed out are drawn given the rest. Without a model the result has only the draws and their
    diagnostics.
    """
    if model is not None:
        replay = _checked(draws, model, args, kwargs)
    elif source := _source(draws):
        replay = _checked(draws, *source)
    else:
        return as_result(draws)
    result, old = replay.posterior, replay.posterior.provenance
    is_due = _needs_test(replay, NOTABLE_MISFIT)
    found = stationarity_problems(replay, NOTABLE_MISFIT) if is_due else None
    return result.with_provenance(
        problems=(*old.problems, *replay.problems, *(found or ())),
        notes=(*old.notes, *[UNTESTED] * (is_due and found is None)),
        checks=(*old.checks, *[IS_STATIONARY] * (found == [])),
    )


def read_draws(
    draws: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> WeightedSamples:
    """Draws in any form, by the model's sites and in their shapes. They need not follow its posterior."""
    draws = loaded(draws)
    return as_result(draws) if knows_its_model(draws) else _scored(draws, model, args, kwargs)


def as_result(posterior: Any) -> WeightedSamples:
    """A result as it is, or draws that need no model to be read."""
    if isinstance(posterior := loaded(posterior), WeightedSamples):
        return posterior
    if source := _source(posterior):
        with isolated():
            return _scored(posterior, *source)
    return Foreign(posterior, None).as_read()


def loaded(draws: Any) -> Any:
    """What a path holds, which may be one of our own results; anything else as it is."""
    return opened(draws) if isinstance(draws, str | os.PathLike) else draws


def knows_its_model(posterior: Any) -> bool:
    """Whether `as_result` gives all that is known of these draws."""
    if isinstance(posterior, WeightedSamples):
        return posterior.provenance.latent_sites is not None
    return _source(posterior) is not None


def own_replay(
    posterior: Any,
    model: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    misfit: float = NOTABLE_MISFIT,
) -> Replay:
    """A replay of what must be the model and data of the draws.

    Where only the caller says so, the draws are tested against the model's density, down to `misfit` sds.
    """
    replay = _checked(posterior, model, args, kwargs)
    if _needs_test(replay, misfit):
        replay.problems += stationarity_problems(replay, misfit) or []
    return replay


def _checked(
    draws: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> Replay:
    result = read_draws(draws, model, args, kwargs)
    replay = Replay(result, model, args, kwargs)
    replay.check_own()
    replay.problems = [problem for problem in replay.problems if problem not in result.provenance.problems]
    return replay


def _needs_test(replay: Replay, misfit: float) -> bool:
    """A log joint that one of our samplers recorded already shows whose draws they are."""
    result = replay.posterior
    is_tested = IS_STATIONARY in result.checks and misfit >= NOTABLE_MISFIT
    is_unproven = result.log_target is None or (result.path in ("mcmc", "arrays") and not is_tested)
    return is_unproven and result.diagnostics.reliable and not replay.problems


def model_sites(
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Site]:
    """The sites of one run from the prior."""
    with seeded(0):
        with suppress(RuntimeError):
            return Target(model).prototype(args, kwargs)
        with in_float64():  # its data may be float64 like the draws, and its priors not
            return Target(model).prototype(args, kwargs)


def with_summed_out(replay: Replay, spare: Sequence[str] = ()) -> dict[str, Tensor]:
    """Draws of the discrete latents that the model has and the draws lack, given the others.

    The draws' `spare` names are for the error, since one may be a missing latent's.
    """
    drawn = {name: site for name, site in replay.first.items() if site.drawn and site.is_latent}
    if not drawn:
        return {}
    if all(site.is_discrete and is_enumerable(site) for site in drawn.values()):
        try:
            with seeded(derived(0, "summed out")), torch.no_grad():  # the draws may be from seed 0
                space = Unconstrained(replay)
                return {
                    name: x
                    for name, x in space.density.site_values(space.points)[0].items()
                    if name in replay.first
                    and replay.first[name].is_latent
                    and replay.first[name].is_discrete
                }
        except StructureVaries:
            pass
    hint = f" They have {names(spare)}, which is no site of the model: rename those draws." if spare else ""
    raise SiteError(f"The draws have no values for the model's latent site {names(drawn)}.{hint}")


def _source(draws: Any) -> tuple[Callable[..., Any], tuple[Any, ...], Mapping[str, Any]] | None:
    """The model and the data of Pyro's `MCMC`."""
    if not isinstance(draws, MCMC) or (own := mcmc_arguments(draws)) is None:
        return None
    model = getattr(draws.kernel, "model", None)
    return None if model is None else (model, *own)


def _scored(
    draws: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> WeightedSamples:
    foreign = Foreign(draws, model_sites(model, args, kwargs))
    bare = foreign.bare
    replay = Replay(bare, model, args, kwargs, audited=False)
    if not any(site.drawn and site.is_latent for site in replay.first.values()) and foreign.settle_classes(
        replay
    ):
        replay = Replay(bare, model, args, kwargs, audited=False)
    latents = {
        name: x
        for name, x in replay.latents.items()
        if name in bare.present or (name in replay.first and replay.first[name].is_latent)
    }
    check_complete(latents, bare)
    spare = [name for name in replay.unmatched() if not is_auxiliary(name, latents)]
    replay.latents = latents
    if summed_out := with_summed_out(replay, spare):
        replay = Replay(bare, model, args, kwargs, latents | summed_out, audited=False)
    replay.audit()
    if bare.log_target is not None:
        replay.check_own()
    with seeded(derived(0, "padding")):
        found = replay.map(
            lambda sites: {None: log_joint(sites)} | kept_values(sites) | _fresh_padding(sites)
        ).values
    log_target = found.pop(None).masked_fill(bare.log_weights.isneginf(), torch.nan)
    problems = [*replay.problems, *_impossible(replay, log_target)]
    return foreign.result(
        replay.in_own_dtypes(found), Provenance.of(replay.facts, problems=tuple(problems)), log_target
    )


def check_complete(latents: Mapping[str, Tensor], bare: WeightedSamples) -> None:
    """Raise if a draw that has weight lacks a value."""
    counted = bare.log_weights > bare.log_weights.max() - WILD
    for name, x in latents.items():
        if name not in bare.present and not x.isfinite()[counted].all():
            raise ArgumentError(f"Some draws of '{name}' are NaN or infinite. Leave those draws out.")


def _fresh_padding(sites: Mapping[str, Site]) -> dict[str, Tensor]:
    """Masked-out elements of latents have no density, so a chain wanders there. They get their prior's."""
    return {
        name: torch.where(
            unmasked(site)[(...,) + (None,) * len(unwrap(site.fn).event_shape)], site.value, sample(site.fn)
        )
        for name, site in sites.items()
        if site.is_latent and site.is_padded and not site.is_improper
    }


def _impossible(replay: Replay, log_target: Tensor) -> list[str]:
    """A few draws may have rounded to the edge of their support."""
    bad = ~log_target.isfinite() & replay.posterior.log_weights.isfinite()
    if replay.posterior.weights[bad].sum() <= ROUNDED_MASS:
        return []
    terms = replay.read(
        lambda sites: {name: s.log_prob_sum() for name, s in sites.items() if not s.is_deterministic},
        bad.nonzero()[:8, 0],
    )
    blamed = names(name for name, term in terms.values.items() if not term.isfinite().all())
    return [
        f"The model's density is zero or undefined at {int(bad.sum()):,} of the draws, from site {blamed}, "
        "so they are not from this model and data. Check that they are on the constrained scale."
    ]
