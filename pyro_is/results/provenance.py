"""What a sampler knows about its draws that the weights alone do not show."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyro_is.programs.site_facts import Fingerprint, SiteFacts
from pyro_is.weights.design import Design


class Stage(NamedTuple):
    """One stage of an adaptive run: what it cost and what it achieved."""

    name: str
    seconds: float
    evaluations: int
    outcome: str


class Mixing(NamedTuple):
    """Of Markov chains: the largest R-hat and its limit, the least bulk ESS, and the divergences if known.

    `r_eff` is the elements' average ESS of the mean for each draw.
    """

    r_hat: float
    r_hat_limit: float
    ess: float
    r_eff: float
    divergences: int | None = None


class EvidenceError(NamedTuple):
    """The error and verdict of an evidence that was estimated apart from the weights, which it scales.

    An `mcse` that is not finite says that there is no such estimate.
    """

    method: str
    mcse: float
    ess: float
    reasons: tuple[str, ...] = ()
    degrees_of_freedom: float = float("inf")


NO_EVIDENCE = EvidenceError(
    "none", math.nan, 0.0, ("The draws came without an evidence. Try evidence(draws, model, data).",)
)


@dataclass(frozen=True)
class Provenance:
    """Where weighted draws came from.

    Attributes:
        path: "batched", "looped", "mcmc", or "arrays" for draws that the user supplied.
        latent_sites: the sites that were drawn, as against computed; None for all.
        improper_sites: sites with improper priors, which leave the evidence defined up to a constant.
        problems: sentences, each of which makes the result and all its estimates unreliable.
        notes: sentences worth printing that do not affect the verdict.
        advice: what to try if the weights are poor, in place of advice on the guide.
        dims: for each site, the name of the plate along each of its dimensions, or None.
        bounds: the lowest and highest value that each latent's prior allows.
        design: how the draws depend on each other, if they are not independent.
        relative_evidence: whether the weights lack a constant, as those of reweighted MCMC draws do.
        stages, proposal: an adaptive run's record, and its proposal as a Pyro guide unless it annealed.
        method: what made the draws, for the printout.
        discrete_sites: the latents whose support is discrete.
        data: a fingerprint of each observed site, or None for one without fixed data; None if unknown.
        masks: for latents that a tensor masks, the flat indices of the batch elements that count.
        mixing: how well the chains mixed, if the draws are those of Markov chains.
        evidence: the error of the constant in the weights, if that is an estimate of its own.
        checks: sentences that name the checks that the result passed.
        fixed: for latents that have some, the flat indices of the elements that need not move in a chain.
        series: the data of each jointly normal outcome, as nested lists, for a forecast to continue.
        params, interventions: fingerprints of the model's `pyro.param` values, and of those of `poutine.do`.
    """

    path: str = "arrays"
    latent_sites: tuple[str, ...] | None = None
    improper_sites: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    advice: str | None = None
    stages: tuple[Stage, ...] = ()
    proposal: Callable[..., Any] | None = None
    dims: Mapping[str, tuple[str | None, ...]] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    design: Design | None = None
    relative_evidence: bool = False
    method: str | None = None
    discrete_sites: tuple[str, ...] = ()
    data: Mapping[str, Fingerprint | None] | None = None
    masks: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    mixing: Mixing | None = None
    evidence: EvidenceError | None = None
    checks: tuple[str, ...] = ()
    fixed: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    series: Mapping[str, list[Any]] = field(default_factory=dict, repr=False)
    params: Mapping[str, Fingerprint] = field(default_factory=dict)
    interventions: Mapping[str, Fingerprint] = field(default_factory=dict)

    @property
    def lacks_evidence(self) -> bool:
        """Whether the scale of the weights means nothing."""
        return self.evidence is not None and not math.isfinite(self.evidence.mcse)

    @property
    def chains(self) -> int | None:
        """The number of Markov chains, if the draws are theirs. They lie chain after chain."""
        return len(self.design.sizes) if self.design and self.design.chains else None

    @property
    def relative_efficiency(self) -> float:
        """What autocorrelation leaves of each draw, for the slowest element."""
        return self.mixing.ess / sum(self.design.sizes) if self.mixing and self.design else 1.0

    @property
    def degrees_of_freedom(self) -> float:
        return self.design.degrees_of_freedom if self.design else float("inf")

    @staticmethod
    def of(facts: SiteFacts, **fields: Any) -> "Provenance":
        """With the fields that the model's sites settle."""
        return Provenance(
            latent_sites=tuple(facts.latent),
            improper_sites=tuple(facts.improper),
            discrete_sites=tuple(facts.discrete),
            data=facts.data,
            masks=facts.masks,
            dims=facts.seen,
            bounds=facts.bounds,
            fixed=facts.fixed,
            series=facts.series,
            params=facts.params,
            interventions=facts.interventions,
            **fields,
        )
