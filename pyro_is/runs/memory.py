"""Refusing draws that would not fit in memory."""

from collections.abc import Collection, Iterable, Mapping

import torch
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.batching.capacity import available_bytes, check_bytes
from pyro_is.programs.sites import Site, kept_values
from pyro_is.weighing.pairing import Pairing

__all__ = ["available_bytes", "check_draws", "check_memory", "model_sites"]

WORKING_BYTES = 80  # for each draw: its weight and density, and the diagnostics' temporaries


def check_memory(
    num_samples: int, site_bytes: int, device: torch.device, option: str = "num_samples", advice: str = ""
) -> None:
    """Raise if that many draws, with `site_bytes` each, cannot be kept. `option` asked for them."""
    needed = num_samples * (site_bytes + WORKING_BYTES)
    check_bytes(f"{option}={num_samples:,}", needed, device, advice or f"Lower {option}.")


def check_draws(
    sites: Mapping[str, Site],
    size: int,
    keep: Collection[str] | None = None,
    option: str = "num_samples",
    advice: str = "",
) -> None:
    """`check_memory` for draws of these sites, or of those in `keep`."""
    kept = [value for name, value in kept_values(sites).items() if keep is None or name in keep]
    check_memory(size, _bytes(kept), kept[0].device if kept else torch.device("cpu"), option, advice)


def model_sites(pairing: Pairing) -> dict[str, Site]:
    """The model's sites at one draw, which leaves the random state alone."""
    with torch.no_grad(), torch.random.fork_rng():
        return run_once(pairing.trace)[1]


def _bytes(values: Iterable[Tensor]) -> int:
    return sum(value.numel() * value.element_size() for value in values)
