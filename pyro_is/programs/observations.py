"""Observations as tensors, and the check that a site's shapes mean what they seem to."""

import math
from contextlib import nullcontext, suppress
from numbers import Number
from typing import Any

import numpy as np
import torch
from pyro.distributions.util import broadcast_shape
from torch import Tensor

from pyro_is.errors import SiteError
from pyro_is.internals import is_validating
from pyro_is.programs.supports import unwrap

_GIVEN = "pyro_is_given"  # an attribute, so that no tensor that is put in the place of a value has it
ALL_THE_DATA = (
    "Importance weights need all the data: a plate's subsample_size is ignored, so pass the whole data set."
)


def as_value(name: str, fn: Any, value: Any) -> Tensor:
    """A site's value as a tensor that `fn` can score. Rows of a pandas object count by position.

    For a distribution of the user's own, a Python number or string stays with the tensor, for `own_log_prob`.
    """
    if not isinstance(value, Number | str) or not _is_users(unwrap(fn)):
        return _as_tensor(name, fn, value)
    is_word = isinstance(value, str) and not hasattr(fn, "event_shape")
    tensor = torch.tensor(math.nan) if is_word else _as_tensor(name, fn, value)
    setattr(tensor, _GIVEN, value)
    return tensor


def is_given_plainly(value: Tensor) -> bool:
    """Whether a site's value stands for a Python number or string."""
    return hasattr(value, _GIVEN)


def own_log_prob(fn: Any, value: Tensor) -> Tensor:
    """`fn.log_prob` of a site's value as the model gave it; of the tensor, if `fn` needs one."""
    if is_given_plainly(value):
        given = getattr(value, _GIVEN)
        with nullcontext() if isinstance(given, str) else suppress(AttributeError, TypeError, ValueError):
            return torch.as_tensor(fn.log_prob(given))
    return torch.as_tensor(fn.log_prob(value))


def _is_users(fn: Any) -> bool:
    module = getattr(getattr(fn, "log_prob", None), "__module__", None) or ""
    return module.partition(".")[0] not in ("torch", "pyro")


def _as_tensor(name: str, fn: Any, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        value = _from_array(name, value)
    if value.is_floating_point():
        return value
    base = unwrap(fn)
    if isinstance(base, torch.distributions.Categorical):
        return value.long()
    needs_floats = isinstance(base, torch.distributions.Bernoulli | torch.distributions.ContinuousBernoulli)
    is_flag = value.dtype == torch.bool and hasattr(fn, "event_shape")
    return value.to(torch.get_default_dtype()) if needs_floats or is_flag else value


def _from_array(name: str, value: Any) -> Tensor:
    try:
        if not hasattr(value, "__array__"):
            return torch.as_tensor(value)
        array = np.array(value, order="C")
        if array.dtype == object and hasattr(value, "to_numpy"):  # pandas' nullable columns
            array = np.array(value.to_numpy(dtype=float, na_value=np.nan), order="C")
        return torch.from_numpy(array.astype(np.int64) if array.dtype.kind in "iu" else array)
    except (TypeError, ValueError, RuntimeError) as error:
        raise SiteError(
            f"The value of site '{name}' is a {type(value).__name__} that does not hold numbers. Pass a "
            "tensor, with categories as integer codes."
        ) from error


def check_shapes(msg: dict[str, Any], value: Tensor) -> None:
    """Raise if a sample statement's value does not fit its distribution, or is crossed with it.

    This is Pyro's `check_site_shape`, which refuses any batch dimension that no plate declares. Like Pyro's
    MCMC, it lets such a dimension pass where each value is still scored once.
    """
    fn, name = msg["fn"], msg["name"]
    if not hasattr(fn, "event_shape"):
        return
    event = tuple(fn.event_shape)
    shapes = [(*x.shape, *event) for x in (msg["mask"], msg["scale"]) if isinstance(x, Tensor)]
    given = own = whole = (*fn.batch_shape, *event)
    if value.shape != own or shapes:
        given = tuple(value.shape)
        if getattr(unwrap(fn), "event_shape", ()):  # not elementwise: the event is its density's to check
            given = (*given[: -len(event)], *event)
        try:
            whole = broadcast_shape(given, own, *shapes)
        except ValueError:
            raise SiteError(
                f"Site '{name}' has a value of shape {tuple(value.shape)}, which does not fit its mask or "
                f"its distribution's shape {own}." + (f" {ALL_THE_DATA}" if msg["cond_indep_stack"] else "")
            ) from None
    shape = whole[: len(whole) - len(event)]
    if not shape or not is_validating():
        return
    plates = {frame.dim: frame.size for frame in msg["cond_indep_stack"] if frame.vectorized}
    stray = [size for dim, size in enumerate(shape, -len(shape)) if size > 1 and dim not in plates]
    if not stray:
        return
    values, terms = (math.prod(max(1, size) for size in sizes) for sizes in (given, whole))
    is_one_value = not plates and given == (1,) * (len(given) - len(event)) + event
    is_repeated = values < terms and not is_one_value
    if is_repeated or (not msg["is_observed"] and set(stray) & set(plates.values())):
        raise SiteError(
            f"Site '{name}' is scored in shape {whole}, with a dimension that no plate declares: its "
            f"value has shape {tuple(value.shape)} and its distribution {own}, so rows are "
            "crossed with each other. Look for a column of shape (N, 1) and .squeeze(-1) it. If the shape is "
            "meant, declare it with pyro.plate or .to_event()."
        )
