"""Refusing draws that would not fit in memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from pyro_is.errors import TooLargeError

WORKING_BYTES = 80  # for each draw: its weight and density, and the diagnostics' temporaries


def available_bytes(device: torch.device) -> float:
    """What the system, or the container, can still give; infinite where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    limits = [math.inf]
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def check_memory(num_samples: int, site_bytes: int, device: torch.device) -> None:
    """Raise if that many draws, with `site_bytes` each, cannot be kept."""
    needed, available = num_samples * (site_bytes + WORKING_BYTES), available_bytes(device)
    if needed > available:
        raise TooLargeError(
            f"num_samples={num_samples:,} needs {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. Pass stream=True, which keeps estimates and no draws, "
            "or keep fewer sites=."
        )
