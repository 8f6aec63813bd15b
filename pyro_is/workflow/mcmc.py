"""Draws of a Markov chain as equally weighted draws."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.infer import MCMC
from pyro.ops.stats import split_gelman_rubin

from pyro_is.errors import ArgumentError, ArgumentTypeError, SiteError, names
from pyro_is.internals import mcmc_arguments
from pyro_is.programs.sites import kept_values
from pyro_is.programs.target import log_joint
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.arrays import as_tensor
from pyro_is.weights.design import Design
from pyro_is.workflow.replaying import Replay

BATCHES = 20  # whose means give the errors, since neighbouring draws are correlated
LARGEST_R_HAT = 1.1


def from_mcmc(
    draws: MCMC | Mapping[str, Any], model: Callable[..., Any] | None = None, /, *args: Any, **kwargs: Any
) -> WeightedSamples:
    """A finished `pyro.infer.MCMC`, or a dict of draws in chain order, as a result.

    A dict needs the model and the data that it came from. The errors allow for autocorrelation, and chains
    that have plainly not converged make the result unreliable.
    """
    chains = 1
    if isinstance(draws, MCMC):
        if (own := mcmc_arguments(draws)) is None:
            raise ArgumentError("The MCMC has no draws yet: call its run() first.")
        if model is None:
            model, (args, kwargs) = getattr(draws.kernel, "model", None), own
        draws, chains = draws.get_samples(), draws.num_chains
    if not isinstance(draws, Mapping) or not draws:
        raise ArgumentTypeError(
            f"posterior must be WeightedSamples, Pyro's MCMC or a dict of draws, not {type(draws).__name__}."
        )
    if model is None:
        raise ArgumentError(
            "These draws do not name their model: pass from_mcmc(draws, model, data) instead."
        )
    samples = {name: as_tensor(f"Site '{name}'", value) for name, value in draws.items()}
    first = next(iter(samples.values()))
    zeros = torch.zeros(len(first), dtype=torch.float64, device=first.device)
    replay = Replay(WeightedSamples(samples, zeros), model, args, kwargs)
    if drawn := [name for name, site in replay.first.items() if site.drawn and site.is_latent]:
        raise SiteError(f"The draws have no values for the model's latent site {names(drawn)}.")
    found = replay.map(lambda sites: {None: log_joint(sites)} | kept_values(sites)).values
    log_target, problems = found.pop(None), []
    for name in replay.facts.latent if len(zeros) >= 4 * chains else ():
        r_hat = split_gelman_rubin(found[name].double().unflatten(0, (chains, -1))).nan_to_num(1.0)
        if r_hat.numel() and r_hat.max() > LARGEST_R_HAT:
            problems.append(f"The chains have not converged: R-hat is {r_hat.max():.2f} at '{name}'.")
    design = Design(tuple(map(len, zeros.tensor_split(BATCHES))), True) if len(zeros) >= BATCHES else None
    provenance = Provenance.of(
        replay.facts, path="mcmc", design=design, relative_evidence=True, problems=tuple(problems[:1])
    )
    return WeightedSamples(found, zeros, provenance=provenance, log_target=log_target)


def as_result(posterior: Any, *own: Any, **kwargs: Any) -> WeightedSamples:
    """A result as it is, or MCMC draws as one; a dict comes from the model and data in `own`."""
    if isinstance(posterior, WeightedSamples):
        return posterior
    return (
        from_mcmc(posterior)
        if isinstance(posterior, MCMC) and not own
        else from_mcmc(posterior, *own, **kwargs)
    )
