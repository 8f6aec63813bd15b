"""What a sampler knows about its draws that the weights alone do not show."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Provenance:
    """Where weighted draws came from.

    Attributes:
        path: "batched", "looped", or "arrays" for draws that the user supplied.
        latent_sites: the sites that were drawn, as against computed; None for all.
        improper_sites: sites with improper priors, which leave the evidence defined up to a constant.
        problems: sentences, each of which makes the result and all its estimates unreliable.
        notes: sentences worth printing that do not affect the verdict.
    """

    path: str = "arrays"
    latent_sites: tuple[str, ...] | None = None
    improper_sites: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
