"""Importance sampling for Pyro, with honest error bars."""

from pyro_is.errors import LoopWarning, PyroISError, PyroISWarning, ReliabilityWarning

__version__ = "0.1.0"

__all__ = ["LoopWarning", "PyroISError", "PyroISWarning", "ReliabilityWarning"]
