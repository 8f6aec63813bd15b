"""How much memory is left."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from pyro_is.errors import TooLargeError


def available_bytes(device: torch.device) -> float:
    """What the system, the container and `ulimit` can still give; infinite where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    limits = [math.inf]
    with suppress(OSError, ValueError, IndexError):
        limits.append(_kernel_figure("/proc/meminfo", "MemAvailable"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        for kind, figure in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit)
                with suppress(OSError, ValueError, IndexError):
                    limits.append(max(0, limit - _kernel_figure("/proc/self/status", figure)))
    return min(limits)


def _kernel_figure(path: str, name: str) -> int:
    return 1024 * int(Path(path).read_text().partition(f"{name}:")[2].split()[0])


def check_bytes(request: str, needed: float, device: torch.device, advice: str) -> None:
    """Raise if `request`, such as "num_samples=5", needs more bytes than there are."""
    if needed > (available := available_bytes(device)):
        raise TooLargeError(
            f"{request} needs {min(needed, 1e30) / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is "
            f"available. {advice}"
        )
