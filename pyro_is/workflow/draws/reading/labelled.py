"""Draws in xarray's containers: `InferenceData`, a `DataTree`, a `Dataset` or a `DataArray`."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import torch

from pyro_is.errors import ArgumentError
from pyro_is.weights.arrays import as_tensor
from pyro_is.workflow.draws.reading.elements import is_numbering
from pyro_is.workflow.draws.reading.record import Record, Variable, by_role, role_of

_FLAT_DIMS = "sample", "__sample__", "samples", "step"


def read_labelled(data: Any, sites: Collection[str]) -> Record:
    """Chains and draws are dimensions, or coordinates along one that stacks them."""
    posterior = _posterior(data)
    roles = {
        k: x
        for k, x in by_role([*posterior.coords, *posterior.dims], sites).items()
        if k in ("chain", "draw")
    }
    if "draw" not in roles and (flat := next((x for x in _FLAT_DIMS if x in posterior.dims), None)):
        roles["draw"] = flat
    if "draw" not in roles or not posterior[roles["draw"]].dims:
        raise ArgumentError("The posterior group has no dimension named draw.")
    axes = list(dict.fromkeys(dim for role in sorted(roles) for dim in posterior[roles[role]].dims))
    sizes = {dim: posterior.sizes[dim] for dim in axes}

    def by_row(array: Any) -> np.ndarray:
        own = {dim: size for dim, size in array.sizes.items() if dim not in sizes}
        values = array.variable.set_dims(sizes | own).values
        return values.reshape(np.prod(list(sizes.values())), *own.values())

    record = Record(columns={role: by_row(posterior[name]) for role, name in roles.items()})
    if record.columns["draw"].dtype == object:  # stacked from other dimensions
        del record.columns["draw"]
    statistics = _statistics(data, posterior, axes)
    for role, name in by_role(statistics, sites).items():
        record.columns.setdefault(role, by_row(statistics[name]))
    if posterior.attrs.get("inference_library") == "pyro_is":
        record.attributes = dict(posterior.attrs)
        if "log_joint" in statistics:
            record.columns["log joint"] = by_row(statistics["log_joint"])
    scoped = {name.replace("/", "|"): name for name in sites}
    for name, array in posterior.data_vars.items():
        name = scoped.get(name, name)
        if name in sites and axes[-1] not in array.dims:
            raise ArgumentError(f"'{name}' in the posterior group has no dimension named {axes[-1]}.")
        is_spare = (
            name in ("log_lik", "_RETURN") or str(name).endswith("__") or array.dtype.kind not in "biuf"
        )
        if name not in sites and (is_spare or axes[-1] not in array.dims):
            record.skipped.append(name)
        elif not (name in statistics and role_of(name, sites)):
            own = [dim for dim in array.dims if dim not in sizes]
            record.variables[name] = _variable(
                name, by_row(array), {dim: array[dim].values for dim in own}, record
            )
    return record


def _posterior(data: Any) -> Any:
    if hasattr(data, "posterior"):
        data = data.posterior
    elif hasattr(data, "groups") and not getattr(data, "data_vars", None):
        raise ArgumentError("These draws have no posterior group.")
    if hasattr(data, "data_vars"):
        return data.to_dataset() if hasattr(data, "children") else data
    if data.name is None:
        raise ArgumentError("The DataArray has no name. Give it its site's with .rename().")
    return data.to_dataset()


def _statistics(data: Any, posterior: Any, axes: list[str]) -> dict[str, Any]:
    """The sampler's, at the posterior's draws: that may have been cut or thinned on its own."""
    found = {name: x for name, x in posterior.data_vars.items() if set(x.dims) == set(axes)}
    places = {name: posterior[name].variable for name in ("chain", "draw") if name in posterior.coords}
    for name, x in getattr(getattr(data, "sample_stats", None), "data_vars", {}).items():
        if set(x.dims) <= {"chain", "draw"} and (role_of(name, ()) or name == "log_joint"):
            known = {k: v for k, v in places.items() if k in x.coords and k in x.dims}
            if all(np.isin(v.values, x[k].values).all() for k, v in known.items()):
                x = x.sel({k: v.to_base_variable() for k, v in known.items()})
                if all(posterior.sizes.get(dim) == size for dim, size in x.sizes.items()):
                    found[name] = x
    return found


def _variable(name: str, array: np.ndarray, coordinates: dict[str, np.ndarray], record: Record) -> Variable:
    """Coordinates that number the elements decide their order, and ArviZ's default names that of the axes."""
    values, labels = as_tensor(f"Site '{name}'", array), []
    for axis, (dim, coordinate) in enumerate(coordinates.items(), 1):
        own = coordinate.tolist()
        if is_numbering(own) and own != sorted(own):
            values = values.index_select(axis, torch.from_numpy(coordinate.argsort()))
            record.notes.append(f"'{name}' is put in the order of the numbers along '{dim}'.")
        labels.append(None if is_numbering(own) else own)
    found = Variable(values, tuple(map(str, coordinates)), tuple(labels))
    numbers = [re.fullmatch(r".+_dim_(\d+)", str(dim)) for dim in coordinates]
    places = {int(match[1]): axis for axis, match in enumerate(numbers) if match}
    if len(places) < sum(map(bool, numbers)) or max(places, default=0) >= len(numbers):
        return found
    others = iter(axis for axis, match in enumerate(numbers) if not match)
    return found.permuted(
        [places[place] if place in places else next(others) for place in range(len(numbers))]
    )
