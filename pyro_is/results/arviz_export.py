"""Equally weighted draws as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x)."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from pyro_is.errors import SiteError, import_extra
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import Provenance

RESERVED = ("chain", "draw")


def to_arviz(
    draws: Mapping[str, Tensor], diagnostics: Diagnostics, evidence: Estimate, provenance: Provenance
) -> Any:
    """One chain. The attributes of the whole and of its `posterior` group have the verdict."""
    arviz = import_extra("arviz", "arviz")
    if taken := [name for name in RESERVED if name in draws]:
        raise SiteError(f"ArviZ keeps the name '{taken[0]}' for itself. Rename that site, or leave it out.")
    posterior = {name: value.cpu().numpy()[None] for name, value in draws.items()}
    sizes: dict[str, int] = {}

    def dimension(site: str, axis: int) -> str:
        plates, size = provenance.dims.get(site, ()), draws[site].shape[axis + 1]
        plate = plates[axis] if axis < len(plates) else None
        name = f"{plate}_dim" if plate in draws or plate in RESERVED else plate
        return name if name and sizes.setdefault(name, size) == size else f"{site}_dim_{axis}"

    dims = {site: [dimension(site, axis) for axis in range(value.dim() - 1)] for site, value in draws.items()}
    if arviz.__version__.startswith("0."):
        result = arviz.from_dict(posterior=posterior, dims=dims)
    else:
        # A DataTree reads "/" as a path, and Pyro's scopes put it in names.
        posterior = {name.replace("/", "|"): value for name, value in posterior.items()}
        dims = {name.replace("/", "|"): [dim.replace("/", "|") for dim in own] for name, own in dims.items()}
        result = arviz.from_dict({"posterior": posterior}, dims=dims, sample_dims=list(RESERVED))
    attributes = {
        "inference_library": "pyro_is",
        "num_samples": diagnostics.num_samples,
        "ess": diagnostics.ess,
        "pareto_k": diagnostics.pareto_k,
        "reliable": int(diagnostics.reliable),  # netCDF has no booleans
        "verdict": diagnostics.verdict,
        "log_evidence": float(evidence.value),
        "log_evidence_mcse": float(evidence.mcse),
        "notes": " ".join([*provenance.notes, *evidence.notes]),
    }
    result.attrs.update(attributes)
    result["posterior"].attrs.update(attributes)
    return result
