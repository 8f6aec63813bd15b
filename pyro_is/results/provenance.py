"""What a sampler knows about its draws that the weights alone do not show."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Stage(NamedTuple):
    """One stage of an adaptive run: what it cost and what it achieved."""

    name: str
    seconds: float
    evaluations: int
    outcome: str


@dataclass(frozen=True)
class Provenance:
    """Where weighted draws came from.

    Attributes:
        path: "batched", "looped", or "arrays" for draws that the user supplied.
        latent_sites: the sites that were drawn, as against computed; None for all.
        improper_sites: sites with improper priors, which leave the evidence defined up to a constant.
        problems: sentences, each of which makes the result and all its estimates unreliable.
        notes: sentences worth printing that do not affect the verdict.
        advice: what to try if the weights are poor, in place of advice on the guide.
        stages, proposal: an adaptive run's record, and its proposal as a Pyro guide unless it annealed.
    """

    path: str = "arrays"
    latent_sites: tuple[str, ...] | None = None
    improper_sites: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    advice: str | None = None
    stages: tuple[Stage, ...] = ()
    proposal: Callable[..., Any] | None = None
