"""The errors and warnings of the package, and the checks of arguments that raise them."""

import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType, ModuleType
from typing import Any


class PyroISError(Exception):
    """Base of every error that pyro_is raises."""


class ArgumentError(PyroISError, ValueError):
    """An argument has a value that cannot be used."""


class ArgumentTypeError(PyroISError, TypeError):
    """An argument has the wrong type."""


class SiteError(PyroISError, ValueError):
    """A site or plate of a model or guide cannot be used as written."""


class WeightError(PyroISError, ValueError):
    """The weights are undefined: some are NaN or infinite, or all are zero."""


class FactorisationError(PyroISError, RuntimeError):
    """A matrix that the run depends on is singular, or not positive definite."""


class UnknownSiteError(PyroISError, KeyError):
    """A result has no site of that name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would print the message's repr


class FileFormatError(PyroISError, ValueError):
    """A file is not a saved result, is damaged, or comes from a later release."""


class TooLargeError(PyroISError, MemoryError):
    """The draws that were asked for do not fit in memory."""


class MissingExtraError(PyroISError, ImportError):
    """An optional dependency is not installed."""


class PyroISWarning(UserWarning):
    """Base of every warning that pyro_is raises."""


class ReliabilityWarning(PyroISWarning):
    """A result should not be trusted; the message says why and what to try."""


class LoopWarning(PyroISWarning):
    """A program could not be batched, and runs one draw at a time."""


def warn(message: str, category: type[PyroISWarning] = PyroISWarning) -> None:
    """Warn at the line of the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("pyro_is", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def names(sites: Iterable[object]) -> str:
    """Site names for a message."""
    listed = list(sites)
    return ", ".join(f"'{name}'" for name in listed[:6]) + (
        f" and {len(listed) - 6} more" if listed[6:] else ""
    )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, from the extra '{extra}': run pip install '.[{extra}]' "
            "in a clone of pyro_is."
        ) from error


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int; whole floats such as 1e6 pass."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{name} must be a whole number, not {value!r}.")
    if value != value or value in (math.inf, -math.inf) or value != math.floor(value) or value < minimum:
        raise ArgumentError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(math.floor(value))


def check_positive(name: str, value: object, *, finite: bool = True) -> float:
    """Return `value` as a float above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{name} must be a number, not {value!r}.")
    number = float(min(value, 10**308)) if isinstance(value, int) else float(value)
    if not number > 0 or (finite and number == math.inf):
        raise ArgumentError(f"{name} must be {'finite and ' * finite}above zero, not {value!r}.")
    return number


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    if getattr(value, "ndim", 0) or value not in list(choices):
        raise ArgumentError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: Any, *, optional: bool = False) -> Any:
    """Return `value` if it is True or False, or, if `optional`, None."""
    if getattr(value, "ndim", 0) or value not in (True, False, *[None] * optional):
        raise ArgumentTypeError(f"{name} must be True or False{', or None' * optional}, not {value!r}.")
    return None if value is None else bool(value)


def check_site_names(name: str, value: Any) -> tuple[str, ...] | None:
    """Return a site's name, or a collection of them, as a tuple; None stays."""
    if value is None:
        return None
    found = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(part, str) for part in found):
        raise ArgumentTypeError(f"{name} must be a list of site names, not {value!r}.")
    return found


def check_quantity(name: str, value: object) -> None:
    """Raise unless `value` is None, a site's name or a function."""
    if not (value is None or isinstance(value, str) or callable(value)):
        raise ArgumentTypeError(f"{name} must be a site's name or a function of one draw, not {value!r}.")


class Draw(dict[str, Any]):
    """One draw's values by site, for a user's function. A name that it lacks gets a clear error."""

    def __missing__(self, name: str) -> Any:
        raise UnknownSiteError(f"The draw has no site '{name}', only {names(self) or 'none'}.")
