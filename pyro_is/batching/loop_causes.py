"""Finding out why a program cannot be batched, and saying so."""

import random
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch

from pyro_is.errors import LoopWarning, warn


def warn_of_loop(label: str, cause: str) -> None:
    """Say why a program is not batched."""
    warn(
        f"{label} runs one draw at a time, which is slower but gives the same answer: {cause}. Use "
        "torch.where for `if`, and tensors for .item(), to have it batched.",
        LoopWarning,
    )


class ForeignRandomness:
    """Notices random numbers taken, from now on, from NumPy or Python, which a batch would share."""

    def __init__(self) -> None:
        self._python, self._numpy = random.getstate(), _numpy_state()

    def is_used_by(self, function: Callable[[], object]) -> bool:
        """Ask once `function` has run."""
        return _numpy_state() != self._numpy or (
            random.getstate() != self._python and _calls_random(function)
        )


def _numpy_state() -> tuple[Any, ...]:
    state: Any = np.random.get_state()
    return state[1].tobytes(), state[2:]


def _calls_random(function: Callable[[], object]) -> bool:
    """Whether this thread takes Python's random numbers. Dask's threads move their state too."""
    owners, previous = set[type](), sys.getprofile()

    def watch(frame: Any, event: str, called: Any) -> None:
        owners.add(
            type(getattr(called, "__self__", None) if event == "c_call" else frame.f_locals.get("self"))
        )

    sys.setprofile(watch)
    try:
        with torch.random.fork_rng():
            function()
    finally:
        sys.setprofile(previous if callable(previous) else None)
    return any(issubclass(owner, random.Random) for owner in owners)


_LIBRARIES = [Path(torch.__file__).parent, Path(pyro.__file__).parent, Path(__file__).parents[1]]


def describe_failure(error: Exception) -> str:
    """Why `vmap` failed, and at which line of the user's code."""
    text = str(error)
    if "control flow" in text:
        reason = "control flow depends on a drawn value"
    elif ".item()" in text or "data pointer" in text:
        reason = "a drawn value is turned into a Python or NumPy number"
    elif "dynamic shape" in text:
        reason = "a tensor's shape depends on a drawn value"
    else:
        reason = f"vmap failed with {type(error).__name__}: {text.partition(chr(10))[0][:160]}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not any(Path(f.filename).is_relative_to(folder) for folder in _LIBRARIES)]
    frame = (own or frames)[-1]
    return f"{reason}, at {Path(frame.filename).name}:{frame.lineno}" + (
        f" (`{frame.line}`)" if frame.line else ""
    )
