"""Equally weighted draws as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x)."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pyro_is.batching.capacity import check_bytes
from pyro_is.errors import SiteError, check_count, import_extra
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.weights.resampling import resample_indices

if TYPE_CHECKING:
    from pyro_is.results.weighted_samples import WeightedSamples

RESERVED = ("chain", "draw")


def exported_rows(result: "WeightedSamples", num_draws: int | None, seed: int | None) -> Tensor:
    """The draws to export, `(chains, draws)`: chains as they are, or as many resampled as the ESS."""
    found, seed = result.diagnostics, check_seed(seed)
    if found.equally_weighted_chains and num_draws is None:
        return torch.arange(found.num_samples, device=result.log_weights.device).reshape(
            result.provenance.chains or 1, -1
        )
    size = max(4, round(found.ess)) if num_draws is None else check_count("num_draws", num_draws)
    each = 40 + 2 * sum(x[0].numel() * x.element_size() for x in result.samples.values())
    check_bytes(f"num_draws={size:,}", size * each, result.log_weights.device, "Ask for fewer draws.")
    with seeded(derived(seed, "resample")):
        rows = resample_indices(result.log_weights, size)
    return (rows.sort().values if result.provenance.chains else rows)[None]


def export(
    result: "WeightedSamples",
    rows: Tensor,
    groups: Mapping[str, Mapping[str, Tensor]] | None = None,
    plates: Mapping[str, tuple[str | None, ...]] | None = None,
    reasons: tuple[str, ...] = (),
    notes: tuple[str, ...] = (),
) -> Any:
    """The draws `rows`, with further `groups`, the `plates` of their sites, and `reasons` for doubt.

    The attributes of the whole and of its `posterior` group have the verdict. An absent site is NaN.
    """
    arviz, provenance = import_extra("arviz", "arviz"), result.provenance
    posterior = {name: x[rows] for name, x in result.samples.items()}
    for name, present in result.present.items():
        posterior[name] = posterior[name] if posterior[name].is_floating_point() else posterior[name].double()
        posterior[name][~present[rows]] = math.nan
    groups = {"posterior": posterior, **(groups or {})}
    dims = _dimensions(groups, {**provenance.dims, **(plates or {})})
    if result.log_target is not None:
        groups["sample_stats"] = {"log_joint": result.log_target[rows]}
    is_old = arviz.__version__.startswith("0.")

    def plain(name: str) -> str:
        # A DataTree reads the "/" of Pyro's scopes as a path.
        return name if is_old else name.replace("/", "|")

    arrays = {
        key: {plain(name): x.cpu().numpy() for name, x in group.items()}
        for key, group in groups.items()
        if group
    }
    dims = {plain(name): [*map(plain, own)] for name, own in dims.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains")  # many short ones are meant
        warnings.filterwarnings("ignore", ".*chain dimension to be longer")
        exported = (
            arviz.from_dict(**arrays, dims=dims)
            if is_old
            else arviz.from_dict(arrays, dims=dims, sample_dims=list(RESERVED))
        )
    diagnostics, evidence = result.diagnostics, result.log_evidence
    attributes = {
        "inference_library": "pyro_is",
        "num_samples": diagnostics.num_samples,
        "ess": diagnostics.ess,
        "pareto_k": diagnostics.pareto_k,
        "reliable": int(diagnostics.reliable and not reasons),  # netCDF has no booleans
        "verdict": " ".join(["Unreliable:", *reasons, *diagnostics.reasons])
        if reasons
        else diagnostics.verdict,
        "notes": " ".join([*provenance.notes, *evidence.notes, *notes]),
    }
    if not (provenance.relative_evidence and provenance.lacks_evidence):
        attributes |= {"log_evidence": float(evidence.value), "log_evidence_mcse": float(evidence.mcse)}
        attributes["log_evidence_reliable"] = int(evidence.reliable)
    exported.attrs.update(attributes)
    exported["posterior"].attrs.update(attributes)
    return exported


def _dimensions(
    groups: Mapping[str, Mapping[str, Tensor]], plates: Mapping[str, tuple[str | None, ...]]
) -> dict[str, list[str]]:
    """Names for each site's own dimensions, after its plates."""
    shapes: dict[str, torch.Size] = {}
    for key, group in groups.items():
        for name, x in group.items():
            shapes.setdefault(name, x.shape if key == "observed_data" else x.shape[2:])
    if taken := [name for name in RESERVED if name in shapes]:
        raise SiteError(f"ArviZ keeps the name '{taken[0]}' for itself. Rename that site, or leave it out.")
    sizes: dict[str, int] = {}

    def dimension(site: str, axis: int, size: int) -> str:
        plate = own[axis] if axis < len(own := plates.get(site, ())) else None
        name = f"{plate}_dim" if plate in shapes or plate in RESERVED else plate
        return name if name and sizes.setdefault(name, size) == size else f"{site}_dim_{axis}"

    return {site: [dimension(site, *pair) for pair in enumerate(shape)] for site, shape in shapes.items()}
