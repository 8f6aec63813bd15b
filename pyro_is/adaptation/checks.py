"""The checks by which a result earns its verdict. One that failed, or did not end, is a doubt."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple


class Topic(Enum):
    """What a check is about, as the clause that a result without one is told."""

    MODEL = "the density that was used is the model's, and has an integral"
    SEARCH = "the draws reach all the mass"
    DRAWS = "the draws are sound"
    # These speak of the posterior itself. So a doubt holds for later methods too, unless they settle it.
    MODES = "all modes were found"
    STATES = "all discrete states with mass were found"
    CONDITIONAL_MODES = "the continuous latents have one mode given the discrete ones"


LASTING = Topic.MODES, Topic.STATES, Topic.CONDITIONAL_MODES


class Check(NamedTuple):
    """A `finding` in plain words; for a doubt, with what to try."""

    topic: Topic
    passed: bool
    finding: str


CUT_SHORT = Check(
    Topic.SEARCH,
    False,
    "The budget ended before the search for mass did, so some may be unseen. Allow a larger budget.",
)


def doubts_of(checks: Sequence[Check]) -> list[str]:
    """Why a result with these checks is unreliable, besides what its own diagnostics find in the draws."""
    missing = [
        topic for topic in (Topic.MODEL, Topic.SEARCH) if all(check.topic is not topic for check in checks)
    ]
    failed = list(dict.fromkeys(check.finding for check in checks if not check.passed))
    return failed or [f"Nothing has checked that {topic.value}." for topic in missing]


def audited(problems: list[str]) -> list[Check]:
    """An audit's findings as checks."""
    doubts = [Check(Topic.MODEL, False, problem) for problem in problems]
    return doubts or [Check(Topic.MODEL, True, "Pyro's own trace agrees at a few of the draws.")]
