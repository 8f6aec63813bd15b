"""Reading draws out of whatever holds them."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_is.errors import ArgumentError, ArgumentTypeError, names
from pyro_is.internals import mcmc_arguments
from pyro_is.programs.sites import Site
from pyro_is.weights.arrays import as_tensor
from pyro_is.workflow.draws.reading.elements import parse
from pyro_is.workflow.draws.reading.labelled import read_labelled
from pyro_is.workflow.draws.reading.paths import TextTable, opened
from pyro_is.workflow.draws.reading.record import Record, Variable, joined
from pyro_is.workflow.draws.reading.rows import are_steps_first, arrange
from pyro_is.workflow.draws.reading.tables import read_frame, read_table

Sites = Mapping[str, Site]


def read_record(draws: Any, sites: Sites | None) -> Record:
    """The draws chain after chain. The model's `sites` tell names from indices, and chains from a site's own
    dimensions."""
    if isinstance(draws, str | os.PathLike):
        draws = opened(draws)
    if isinstance(draws, Sequence) and not isinstance(draws, TextTable | bytes):
        if not draws:
            raise ArgumentError("posterior holds no draws.")
        return joined([read_record(part, sites) for part in draws])
    record = _unarranged(draws, sites)
    arrange(record)
    return record


def _unarranged(draws: Any, sites: Sites | None) -> Record:
    if isinstance(draws, TextTable):
        record = read_frame(draws.frame, sites or {})
        record.notes, record.problems = draws.notes + record.notes, draws.problems + record.problems
        return record
    if hasattr(draws, "columns") and hasattr(draws, "index"):
        return read_frame(draws, sites or {})
    if hasattr(draws, "get_samples"):
        return _from_sampler(draws, sites or {})
    if hasattr(draws, "get_chain"):
        return _from_ensemble(draws, sites or {})
    if type(draws).__module__.startswith(("xarray", "arviz")) or any(
        hasattr(draws, x) for x in ("posterior", "data_vars")
    ):
        return read_labelled(draws, sites or {})
    if not isinstance(draws, Mapping):
        raise ArgumentTypeError(
            "posterior must be WeightedSamples, an MCMC, InferenceData, a DataTree, a DataFrame, a dict of "
            f"draws, a file's path, or a list with one of those for each chain, not {type(draws).__name__}."
        )
    if sites is None:
        raise ArgumentError(
            "These draws do not name their model: pass from_mcmc(draws, model, data) instead."
        )
    return _from_dict(draws, sites)


def _from_arrays(given: Mapping[str, Any], axes: int, sites: Collection[str]) -> Record:
    """Their first `axes` dimensions are the draw, or the chain and the draw."""
    arrays = {name: as_tensor(f"Site '{name}'", x) for name, x in given.items()}
    leading = next((x.shape[:axes] for x in arrays.values()), torch.Size([0] * axes))
    for name, x in arrays.items():
        if x.shape[:axes] != leading or x.dim() < axes:
            layout = " × ".join(map(str, leading)) or "no"
            raise ArgumentError(f"Site '{name}' has shape {tuple(x.shape)}, but there are {layout} draws.")
    arrays = {name: x.flatten(0, axes - 1) for name, x in arrays.items()}
    scalars = {str(name): x.cpu().numpy() for name, x in arrays.items() if name not in sites and x.dim() == 1}
    record = read_table(scalars, sites)
    whole = {name: Variable(x) for name, x in arrays.items() if str(name) not in scalars}
    spare = [x for x in whole if x not in sites and (x in ("log_lik", "_RETURN") or str(x).endswith("__"))]
    record.variables = {name: x for name, x in whole.items() if name not in spare} | record.variables
    record.skipped += spare
    if axes == 2:
        record.columns["chain"] = np.repeat(np.arange(leading[0]), leading[1])
    return record


def _from_sampler(mcmc: Any, sites: Collection[str]) -> Record:
    """Pyro's or NumPyro's `MCMC`, whose names are all those of sites."""
    if isinstance(mcmc, MCMC) and mcmc_arguments(mcmc) is None:
        raise ArgumentError("The MCMC has no draws yet: call its run() first.")
    samples = mcmc.get_samples(group_by_chain=True)
    record = _from_arrays(samples, 2, {*samples, *sites})
    if isinstance(mcmc, MCMC):
        is_long = len(record) >= 4 * mcmc.num_chains  # or its diagnostics fail
        if by_chain := mcmc.diagnostics().get("divergences") if is_long else None:
            record.columns["divergent"] = np.arange(len(record)) < sum(map(len, by_chain.values()))
    elif (
        hasattr(mcmc, "get_extra_fields") and (flags := mcmc.get_extra_fields().get("diverging")) is not None
    ):
        record.columns["divergent"] = np.asarray(flags).ravel()
    return record


def _from_ensemble(sampler: Any, sites: Sites) -> Record:
    """emcee's sampler or backend, whose one vector needs `parameter_names` or a model with one latent."""
    chains = np.swapaxes(sampler.get_chain(), 0, 1)
    if isinstance(places := getattr(sampler, "parameter_names", None), Mapping):
        return _from_arrays({name: chains[..., place] for name, place in places.items()}, 2, sites)
    latents = [name for name, site in sites.items() if site.is_latent]
    if not latents or sites[latents[0]].value.numel() != chains.shape[2]:
        raise ArgumentError(
            f"The ensemble does not name its {chains.shape[2]} coordinates. Pass a dict with their part of "
            f"get_chain() for each of {names(latents) or 'the latents'}, and the model."
        )
    record = _from_arrays(
        {latents[0]: chains.reshape(*chains.shape[:2], *sites[latents[0]].value.shape)}, 2, sites
    )
    record.notes.append(f"The ensemble's coordinates are taken as '{latents[0]}'.")
    return record


def _from_dict(draws: Mapping[str, Any], sites: Sites) -> Record:
    arrays = {name: as_tensor(f"Site '{name}'", x) for name, x in draws.items()}
    votes = [
        _leading_axes(x.shape, sites[name].value.shape if name in sites else torch.Size())
        for name, x in arrays.items()
        if parse(str(name), sites)[0] in sites
    ]
    axes = min([axes for axes, is_sure in votes if is_sure] or [axes for axes, _ in votes] or [1])
    own: list[Tensor] = [x for name, x in arrays.items() if parse(str(name), sites)[0] in sites]
    is_alike = axes == 2 and len({x.shape[:2] for x in arrays.values()}) == 1
    if not (is_alike and are_steps_first(own)):
        return _from_arrays(arrays, axes, sites)
    record = _from_arrays({name: x.transpose(0, 1) for name, x in arrays.items()}, 2, sites)
    steps, walkers = own[0].shape[:2]
    record.notes.append(
        f"The draws vary slowly along their first dimension, so they are read as {steps:,} steps of "
        f"{walkers:,} walkers."
    )
    return record


def _leading_axes(shape: torch.Size, own: torch.Size) -> tuple[int, bool]:
    """Whether one or two dimensions come before a site's own, and whether its sizes confirm that."""
    for axes in (1, 2):
        if [n for n in shape[axes:] if n != 1] == [n for n in own if n != 1]:
            return axes, True
    return (2 if len(shape) == len(own) + 2 and shape[1] > 1 else 1), False
