"""Borrowing the global random state, and giving it back."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from pyro_is.errors import check_count


def check_seed(seed: int | None) -> int | None:
    """Return a valid `seed` argument."""
    return None if seed is None else check_count("seed", seed, minimum=0)


def derived(seed: int | None, purpose: int | str) -> int | None:
    """A seed of its own for one purpose. With the run's seed, a prediction's noise would copy the draws."""
    if seed is None:
        return None
    return int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:8], "big")


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed the generators of torch, NumPy and Python, as Pyro does, and restore them afterwards.

    With `seed=None` the block simply uses the global generators, like any torch code.
    """
    if seed is None:
        yield
        return
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng():
            torch.manual_seed(seed % 2**64)
            random.seed(seed)
            np.random.seed(seed % 2**32)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def rewound_on_error(active: bool = True) -> Iterator[None]:
    """Undo a failed block's use of torch's generators: fresh numbers would bias a retry away from failure."""
    if not active:
        yield
        return
    cpu, cuda = torch.get_rng_state(), torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    try:
        yield
    except Exception:
        torch.set_rng_state(cpu)
        torch.cuda.set_rng_state_all(cuda)
        raise
