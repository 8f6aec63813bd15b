"""Keeping a run apart from its caller's handlers and modes, and from torch's raw errors."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch

from pyro_is.errors import FactorisationError, PyroISError, TooLargeError
from pyro_is.internals import patched, pyros_validation, without_handlers

_BROADCAST_SHAPES = torch.broadcast_shapes


def _broadcast_shapes(*shapes: Any) -> torch.Size:
    """Torch's own imports sympy at its first call, which takes longer than a whole run on an easy model."""
    if all(isinstance(shape, tuple | list) and all(type(size) is int for size in shape) for shape in shapes):
        with suppress(ValueError):
            return torch.Size(np.broadcast_shapes(*map(tuple, shapes)))
    return _BROADCAST_SHAPES(*shapes)


@contextmanager
def isolated() -> Iterator[None]:
    """The context of a public function that runs a model; also a decorator.

    Handlers and plates around the call neither see nor change the model's sites, and gradients can be
    enabled even under `torch.inference_mode`.
    """
    tracks_gradients = torch.is_grad_enabled()
    try:
        with (
            without_handlers(),
            pyros_validation(),
            patched(torch, "broadcast_shapes", _broadcast_shapes),
            torch.inference_mode(False),
            torch.set_grad_enabled(tracks_gradients),
        ):
            yield
    except PyroISError:
        raise
    except torch.linalg.LinAlgError as error:
        raise FactorisationError(
            f"A matrix factorisation failed: {error} Add jitter to the model's covariance matrices, rescale "
            "its data, or use float64."
        ) from error
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError | torch.OutOfMemoryError) and not any(
            words in str(error) for words in ("can't allocate memory", "bad_alloc", "calculation overflowed")
        ):
            raise
        raise TooLargeError(
            "The run ran out of memory. Ask for fewer draws, or make the model's tensors smaller."
        ) from error
