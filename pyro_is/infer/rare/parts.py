"""What a search for an event gives."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from pyro_is.adaptation.checks import Check, Topic

Score = Callable[[dict[str, Tensor]], Tensor]
STILL_FINDING = Check(
    Topic.SEARCH,
    False,
    "The search was still finding regions of the event when it ended. Raise max_seconds, or estimate each "
    "way that the event can happen on its own.",
)


class Part(NamedTuple):
    """A frozen proposal: `draw(size)` gives fresh log weights, whose mean estimates some mass.

    `at_particles` has the log weights at independent draws of the normalised integrand, if there are any.
    """

    draw: Callable[[int], Tensor]
    ess_fraction: float
    at_particles: Tensor | None = None


class Event(NamedTuple):
    """Proposals for disjoint parts of an event, none if it was not reached, and one for the evidence.

    `log_bound` is roughly the log probability of the last level.
    """

    parts: list[Part]
    evidence: Part | None
    levels: list[float]
    log_bound: float
    checks: tuple[Check, ...]
