"""Importance sampling for Pyro, with honest error bars."""

from pyro_is.errors import LoopWarning, PyroISError, PyroISWarning, ReliabilityWarning
from pyro_is.infer.adaptive import AdaptiveSampler
from pyro_is.infer.annealed import AnnealedSampler
from pyro_is.infer.importance import ImportanceSampler
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.target import Target
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.ess import effective_sample_size
from pyro_is.weights.pareto import psis

__version__ = "0.1.0"

__all__ = [
    "AdaptiveSampler",
    "AnnealedSampler",
    "Diagnostics",
    "Estimate",
    "ImportanceSampler",
    "LoopWarning",
    "Proposal",
    "PyroISError",
    "PyroISWarning",
    "ReliabilityWarning",
    "Target",
    "WeightedSamples",
    "effective_sample_size",
    "psis",
]
