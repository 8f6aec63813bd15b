"""Reading draws out of what other samplers and libraries return."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_is.errors import ArgumentError, ArgumentTypeError, SiteError
from pyro_is.internals import mcmc_arguments
from pyro_is.programs.sites import Site
from pyro_is.weights.arrays import as_tensor

_ELEMENT = re.compile(r"(.+?)((?:\.\d+)+|\[\d+(?:, ?\d+)*\])")
_CHAIN_COLUMNS = ("chain__", ".chain", "chain")
_BOOKKEEPING = {*_CHAIN_COLUMNS, ".draw", ".iteration", "draw", "iteration", "log_lik", "_RETURN"}


class Chains(NamedTuple):
    """Draws by site, `(count × draws, ...)` and chain after chain, with what their sampler said of them."""

    samples: dict[str, Tensor]
    count: int  # type: ignore[assignment]
    divergences: int | None = None
    attributes: Mapping[str, Any] = {}
    log_target: Tensor | None = None


def read_chains(draws: Any, sites: Mapping[str, Site] | None) -> Chains:
    """The model's `sites` tell a dict of draws by chain from a flat one, and names from indices."""
    if hasattr(draws, "get_samples"):
        found = _from_sampler(draws)
    elif hasattr(draws, "data_vars") or hasattr(draws, "posterior"):
        found = _from_xarray(draws, sites or {})
    elif hasattr(draws, "columns") and hasattr(draws, "index"):
        found = _from_frame(draws, sites or {})
    elif isinstance(draws, Mapping):
        if sites is None:
            raise ArgumentError(
                "These draws do not name their model: pass from_mcmc(draws, model, data) instead."
            )
        found = _from_dict(draws, sites)
    else:
        raise ArgumentTypeError(
            "posterior must be WeightedSamples, an MCMC, InferenceData, a DataTree, a DataFrame or a dict of "
            f"draws, not {type(draws).__name__}."
        )
    samples = {name: x for name, x in found.samples.items() if not _is_bookkeeping(name, sites or {})}
    if not samples or not len(next(iter(samples.values()))):
        raise ArgumentError("posterior holds no draws.")
    device = next((site.value.device for site in (sites or {}).values() if not site.value.is_cpu), None)
    return found._replace(samples={name: x.to(device) for name, x in samples.items()} if device else samples)


def _is_bookkeeping(name: str, sites: Collection[str]) -> bool:
    return name not in sites and (name in _BOOKKEEPING or str(name).endswith("__"))


def _joined(arrays: Mapping[str, Any], axes: int) -> Chains:
    """From arrays whose first `axes` dimensions are the draw, or the chain and the draw."""
    samples = {name: as_tensor(f"Site '{name}'", x) for name, x in arrays.items()}
    leading = next((x.shape[:axes] for x in samples.values()), torch.Size([1] * axes))
    for name, x in samples.items():
        if x.shape[:axes] != leading or x.dim() < axes:
            layout = " × ".join(map(str, leading)) or "no"
            raise ArgumentError(f"Site '{name}' has shape {tuple(x.shape)}, but there are {layout} draws.")
    return Chains({name: x.flatten(0, axes - 1) for name, x in samples.items()}, leading[:-1].numel())


def _from_sampler(mcmc: Any) -> Chains:
    """Pyro's or NumPyro's `MCMC`."""
    if isinstance(mcmc, MCMC):
        if mcmc_arguments(mcmc) is None:
            raise ArgumentError("The MCMC has no draws yet: call its run() first.")
        found = _joined(mcmc.get_samples(group_by_chain=True), 2)
        is_long = len(next(iter(found.samples.values()), ())) >= 4 * found.count  # or its diagnostics fail
        by_chain = mcmc.diagnostics().get("divergences") if is_long else None
        return found._replace(divergences=by_chain and sum(map(len, by_chain.values())))
    flags = mcmc.get_extra_fields().get("diverging") if hasattr(mcmc, "get_extra_fields") else None
    return _joined(mcmc.get_samples(group_by_chain=True), 2)._replace(divergences=_count(flags))


def _count(flags: Any) -> int | None:
    return None if flags is None else int(np.asarray(flags).sum())


def _from_xarray(data: Any, sites: Collection[str]) -> Chains:
    """`InferenceData`, a `DataTree`, or the `Dataset` of either's posterior."""
    posterior = getattr(data, "posterior", data)
    statistics = getattr(getattr(data, "sample_stats", None), "data_vars", {})
    scoped = {name.replace("/", "|"): name for name in sites}

    def by_chain(name: str, array: Any) -> Any:
        array = array.unstack("sample") if "sample" in array.dims else array
        if "draw" not in array.dims:
            raise ArgumentError(f"'{name}' in the posterior group has no dimension named draw.")
        array = (
            array if "chain" in array.dims else array.drop_vars("chain", errors="ignore").expand_dims("chain")
        )
        return array.transpose("chain", "draw", ...).values

    found = _joined({scoped.get(name, name): by_chain(name, x) for name, x in posterior.data_vars.items()}, 2)
    ours = posterior.attrs.get("inference_library") == "pyro_is"
    joint = statistics.get("log_joint") if ours else None
    return found._replace(
        divergences=_count(statistics.get("diverging")),
        attributes=posterior.attrs if ours else {},
        log_target=None if joint is None else as_tensor("log_joint", by_chain("log_joint", joint)).flatten(),
    )


def _from_frame(frame: Any, sites: Collection[str]) -> Chains:
    """Columns are named as Stan does, `w.1.2` or `w[1,2]`, or from zero as ArviZ does."""
    if "chain" in frame.index.names:
        frame = frame.reset_index("chain")
    count, chain = 1, next((name for name in _CHAIN_COLUMNS if name in frame and name not in sites), None)
    if chain:
        frame, lengths = frame.sort_values(chain, kind="stable"), frame[chain].value_counts()
        if lengths.nunique() > 1:
            raise ArgumentError(f"The chains in '{chain}' have different lengths. Cut them to the shortest.")
        count = len(lengths)
    elements: dict[str, dict[tuple[int, ...], Any]] = {}
    for column in frame.columns:
        match = None if column in sites else _ELEMENT.fullmatch(str(column))
        name, index = (
            (match[1], tuple(map(int, re.findall(r"\d+", match[2])))) if match else (str(column), ())
        )
        if not _is_bookkeeping(name, sites):
            elements.setdefault(name, {})[index] = column
    arrays = {}
    for name, columns in elements.items():
        shape = [len(set(axis)) for axis in zip(*columns, strict=False)]
        spans = [max(axis) - min(axis) + 1 for axis in zip(*columns, strict=False)]
        if len(set(map(len, columns))) > 1 or math.prod(shape) != len(columns) or shape != spans:
            raise SiteError(
                f"The columns of '{name}' do not fill an array: some of its elements are missing."
            )
        arrays[name] = (
            frame[[columns[index] for index in sorted(columns)]].to_numpy().reshape(len(frame), *shape)
        )
    divergences = _count(frame["divergent__"]) if "divergent__" in frame else None
    return _joined(arrays, 1)._replace(count=count, divergences=divergences)


def _from_dict(draws: Mapping[str, Any], sites: Mapping[str, Site]) -> Chains:
    arrays = {name: as_tensor(f"Site '{name}'", x) for name, x in draws.items()}
    votes = [_leading_axes(x.shape, sites[name].value.shape) for name, x in arrays.items() if name in sites]
    sure = [axes for axes, is_sure in votes if is_sure] or [axes for axes, _ in votes] or [1]
    return _joined(arrays, min(sure))


def _leading_axes(shape: torch.Size, own: torch.Size) -> tuple[int, bool]:
    """Whether one or two dimensions come before a site's own, and whether its sizes confirm that."""
    for axes in (1, 2):
        if [n for n in shape[axes:] if n != 1] == [n for n in own if n != 1]:
            return axes, True
    return (2 if len(shape) == len(own) + 2 and shape[1] > 1 else 1), False
