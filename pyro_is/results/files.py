"""Results as safetensors files.

A file has the tensors "log_weights" (NaN where the sampler's was), optionally "log_target" and
"components", and "samples/i" and "present/i" for the i-th site. The metadata has "format", "version",
"record", which is JSON with the sites' names and the provenance, and "checksum", a SHA-256 of the record and
the tensors. Formats 1 and 2 have no checksum, and lack the fields of the provenance from `method` and from
`checks` on, which then keep their defaults.
"""

import hashlib
import json
import os
import secrets
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import FileFormatError
from pyro_is.programs.site_facts import Fingerprint
from pyro_is.results.provenance import NO_EVIDENCE, EvidenceError, Mixing, Provenance, Stage
from pyro_is.weights.design import Design

FORMAT, VERSION = "pyro_is.WeightedSamples", 3


class Contents(NamedTuple):
    """What a file holds. `vectors` has the log weights and whatever else there is for each draw."""

    samples: dict[str, Tensor]
    present: dict[str, Tensor]
    vectors: dict[str, Any]
    provenance: Provenance


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write beside the path and then rename, so that a failure leaves any earlier file as it was."""
    from safetensors.torch import save

    tensors = {key: value for key, value in contents.vectors.items() if value is not None}
    for index, (name, value) in enumerate(contents.samples.items()):
        tensors[f"samples/{index}"] = value
        if name in contents.present:
            tensors[f"present/{index}"] = contents.present[name]
    provenance = {
        f.name: getattr(contents.provenance, f.name) for f in fields(Provenance) if f.name != "proposal"
    }
    record = {"sites": list(contents.samples), "vectors": [key for key in tensors if "/" not in key]}
    text = json.dumps(record | {"provenance": provenance})
    copies = {
        key: x.to("cpu", copy=True, memory_format=torch.contiguous_format) for key, x in tensors.items()
    }
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "record": text,
        "checksum": _checksum(text, copies),
    }
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {os.fspath(path)}: the folder {target.parent} does not exist.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(save(copies, metadata))
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Contents:
    """Raises `FileFormatError` for a cut, damaged, foreign or newer file."""
    from safetensors import SafetensorError, safe_open

    name = os.fspath(path)
    open(name, "rb").close()  # for Python's own errors on a missing file or a folder
    try:
        with safe_open(name, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise FileFormatError(f"{name} is a safetensors file, but not a saved pyro_is result.")
            if int(metadata["version"]) > VERSION:
                raise FileFormatError(
                    f"{name} has format version {metadata['version']}, from a newer pyro_is; this one "
                    f"reads up to version {VERSION}. Upgrade pyro_is."
                )
            keys = file.keys()
            tensors = {key: file.get_tensor(key).clone() for key in keys}  # free of the mapped file
        has_checksum = "checksum" in metadata or int(metadata["version"]) >= 3
        if has_checksum and metadata["checksum"] != _checksum(metadata["record"], tensors):
            raise FileFormatError(
                f"{name} is damaged: its contents do not match their checksum. Copy it again from its source."
            )
        record = json.loads(metadata["record"])
        provenance = _provenance(record["provenance"])
        is_of_chains = provenance.relative_evidence and not tensors["log_weights"].any()
        if is_of_chains and not has_checksum:  # older formats do not mark an evidence as missing
            provenance = replace(provenance, evidence=NO_EVIDENCE)
        sites = list(enumerate(record["sites"]))
        return Contents(
            {site: tensors[f"samples/{index}"] for index, site in sites},
            {site: tensors[f"present/{index}"] for index, site in sites if f"present/{index}" in tensors},
            {key: tensors[key] for key in record["vectors"]},
            provenance,
        )
    except FileFormatError:
        raise
    except SafetensorError as error:
        raise FileFormatError(f"{name} is cut short, or is not a saved pyro_is result ({error}).") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FileFormatError(f"{name} is damaged ({type(error).__name__}: {error}).") from error


def _checksum(record: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(record.encode())
    for key, x in sorted(tensors.items()):
        digest.update(f"{key} {x.dtype} {list(x.shape)}".encode())
        digest.update(x.detach().reshape(-1).view(torch.uint8).numpy().data if x.numel() else b"")
    return digest.hexdigest()


def _provenance(record: dict[str, Any]) -> Provenance:
    found: dict[str, Any] = {key: tuple(x) if isinstance(x, list) else x for key, x in record.items()}
    found["stages"] = tuple(Stage(*stage) for stage in record["stages"])
    for key in ("dims", "bounds", "masks", "fixed"):
        found[key] = {site: tuple(entries) for site, entries in record.get(key, {}).items()}
    for key in ("data", "params", "interventions"):
        if record.get(key):
            found[key] = {name: x and Fingerprint(tuple(x[0]), *x[1:]) for name, x in record[key].items()}
    if record["design"]:
        found["design"] = Design(tuple(record["design"][0]), *record["design"][1:])
    if record.get("mixing"):
        found["mixing"] = Mixing(*record["mixing"])
    if record.get("evidence"):
        method, mcse, ess, reasons, df = record["evidence"]
        found["evidence"] = EvidenceError(method, mcse, ess, tuple(reasons), df)
    return Provenance(**found)
