"""Draws of any sampler as a result."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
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
from pyro_is.results.chains import chain_samples
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import seeded
from pyro_is.workflow.draws.containers import Chains, read_chains
from pyro_is.workflow.draws.replaying import Replay, is_auxiliary
from pyro_is.workflow.draws.stationarity import stationarity_problems
from pyro_is.workflow.draws.unconstrained import Unconstrained

MOST_DIVERGENT = 0.01  # of the draws
NOTABLE_MISFIT = 0.2  # posterior sds, from which draws that are not the model's make a result unreliable


@isolated()
def from_mcmc(
    draws: Any, model: Callable[..., Any] | None = None, /, *args: Any, **kwargs: Any
) -> WeightedSamples:
    """The draws of Markov chains as a result, with R-hat and errors that allow for autocorrelation.

    `draws` is Pyro's or NumPyro's `MCMC`, `InferenceData`, a `DataTree`, a `DataFrame` with Stan's column
    names, or a dict of arrays, by chain or flat. `model` and the other arguments are those that they came
    from, which Pyro's `MCMC` knows itself. Discrete latents that the sampler summed out are drawn given the
    rest. Without a model the result has only the draws and their diagnostics.
    """
    if source := _source(draws):
        result = _scored(draws, *source)
        if model is not None:
            Replay(result, model, args, kwargs).check_own()
        return result
    return unscored(read_chains(draws, None)) if model is None else _scored(draws, model, args, kwargs)


def read_draws(
    draws: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> WeightedSamples:
    """Draws in any form, by the model's sites and in their shapes. They need not follow its posterior."""
    return as_result(draws) if knows_its_model(draws) else _scored(draws, model, args, kwargs)


def as_result(posterior: Any) -> WeightedSamples:
    """A result as it is, or draws that need no model to be read."""
    return posterior if isinstance(posterior, WeightedSamples) else from_mcmc(posterior)


def knows_its_model(posterior: Any) -> bool:
    """Whether `as_result` gives all that is known of these draws."""
    return isinstance(posterior, WeightedSamples) or _source(posterior) is not None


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
    result = read_draws(posterior, model, args, kwargs)
    replay = Replay(result, model, args, kwargs)
    replay.check_own()
    replay.problems = [problem for problem in replay.problems if problem not in result.provenance.problems]
    if result.path == "mcmc" and result.diagnostics.equally_weighted_chains and result.diagnostics.reliable:
        replay.problems += stationarity_problems(replay, misfit)
    return replay


def model_sites(
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Site]:
    """The sites of one run from the prior."""
    with seeded(0):
        with suppress(RuntimeError):
            return Target(model).prototype(args, kwargs)
        with in_float64():  # its data may be float64 like the draws, and its priors not
            return Target(model).prototype(args, kwargs)


def unscored(chains: Chains, provenance: Provenance | None = None) -> WeightedSamples:
    """The draws with their diagnostics. Our own export keeps its verdict."""
    provenance, size = provenance or Provenance(), len(next(iter(chains.samples.values())))
    problems = list(provenance.problems)
    if not chains.attributes.get("reliable", 1):
        problems.append(str(chains.attributes["verdict"]).removeprefix("Unreliable: "))
    if (chains.divergences or 0) > MOST_DIVERGENT * size:
        problems.append(
            f"{chains.divergences:,} of the {size:,} transitions diverged, so the chains may have missed "
            "part of the posterior. Try a non-centred model or a higher target acceptance rate."
        )
    provenance = replace(provenance, path="mcmc", problems=tuple(problems), relative_evidence=True)
    if present := _present(chains):
        zeros = torch.zeros(size, dtype=torch.float64)
        return WeightedSamples(
            chains.samples, zeros, provenance=provenance, present=present, log_target=chains.log_target
        )
    return chain_samples(
        chains.samples, chains.count, provenance, log_target=chains.log_target, divergences=chains.divergences
    )


def with_summed_out(replay: Replay) -> dict[str, Tensor]:
    """Draws of the discrete latents that the model has and the draws lack, given the others."""
    drawn = {name: site for name, site in replay.first.items() if site.drawn and site.is_latent}
    if not drawn:
        return {}
    if all(site.is_discrete and is_enumerable(site) for site in drawn.values()):
        try:
            with seeded(0), torch.no_grad():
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
    raise SiteError(f"The draws have no values for the model's latent site {names(drawn)}.")


def _source(draws: Any) -> tuple[Callable[..., Any], tuple[Any, ...], Mapping[str, Any]] | None:
    """The model and the data of Pyro's `MCMC`."""
    if not isinstance(draws, MCMC) or (own := mcmc_arguments(draws)) is None:
        return None
    model = getattr(draws.kernel, "model", None)
    return None if model is None else (model, *own)


def _present(chains: Chains) -> dict[str, Tensor]:
    """Our own export has NaN where a draw lacks a site."""
    found = {name: ~x.reshape(len(x), -1).isnan().all(1) for name, x in chains.samples.items() if x.numel()}
    return {name: mask for name, mask in found.items() if not mask.all()} if chains.attributes else {}


def _scored(
    draws: Any, model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> WeightedSamples:
    chains = read_chains(draws, model_sites(model, args, kwargs))
    first = next(iter(chains.samples.values()))
    zeros = first.new_zeros(len(first), dtype=torch.float64)
    bare = WeightedSamples(chains.samples, zeros, present=_present(chains), log_target=chains.log_target)
    replay = Replay(bare, model, args, kwargs, audited=False)
    if unknown := [name for name in replay.unmatched() if not is_auxiliary(name, replay.first)]:
        raise SiteError(
            f"The draws have {names(unknown)}, which is no site of the model; it has {names(replay.first)}. "
            "Rename those draws, or leave them out."
        )
    replay.latents = {
        name: x
        for name, x in replay.latents.items()
        if name in bare.present or (name in replay.first and replay.first[name].is_latent)
    }
    for name, x in replay.latents.items():
        if name not in bare.present and x.isnan().any():
            raise ArgumentError(f"Some draws of '{name}' are NaN. Leave those draws out.")
    if summed_out := with_summed_out(replay):
        replay = Replay(bare, model, args, kwargs, replay.latents | summed_out, audited=False)
    replay.audit()
    if chains.log_target is not None:
        replay.check_own()
    with seeded(0):
        found = replay.map(
            lambda sites: {None: log_joint(sites)} | kept_values(sites) | _fresh_padding(sites)
        ).values
    log_target = found.pop(None)
    samples = replay.in_own_dtypes(found)
    problems = [*replay.problems, *_impossible(replay, log_target)]
    return unscored(
        chains._replace(samples=samples, log_target=log_target),
        Provenance.of(replay.facts, problems=tuple(problems)),
    )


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
    bad = ~log_target.isfinite()
    if bad.double().mean() <= 1e-3:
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
