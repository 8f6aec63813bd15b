"""Finding out why a program cannot be batched, and saying so."""

import traceback
from pathlib import Path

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


class Unbatchable(Exception):
    """Raised under `vmap` by a program that is known to need a loop, with the cause."""


_LIBRARIES = [Path(torch.__file__).parent, Path(pyro.__file__).parent, Path(__file__).parents[1]]


def describe_failure(error: Exception) -> str:
    """Why `vmap` failed, and at which line of the user's code."""
    text = str(error)
    if isinstance(error, Unbatchable):
        return text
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
    if not own and (notes := getattr(error, "__notes__", None)):
        return f"{reason}, {notes[-1]}"
    frame = (own or frames)[-1]
    return f"{reason}, at {Path(frame.filename).name}:{frame.lineno}" + (
        f" (`{frame.line}`)" if frame.line else ""
    )
