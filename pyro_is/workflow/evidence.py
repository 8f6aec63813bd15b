"""The marginal likelihood of a model, from the draws of any sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from pyro_is.adaptation.bridge import bridge_sampling
from pyro_is.density.enumeration import StructureVaries
from pyro_is.errors import ArgumentError, names
from pyro_is.programs.isolation import isolated
from pyro_is.programs.site_facts import Fingerprint
from pyro_is.programs.target import log_joint
from pyro_is.results.estimate import Estimate
from pyro_is.results.expectations import float_dtype
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.weights.arrays import defined
from pyro_is.workflow.draws.mcmc import model_sites, own_replay
from pyro_is.workflow.draws.replaying import Replay
from pyro_is.workflow.draws.unconstrained import Unconstrained

NOTABLE_MISFIT = 0.05  # posterior sds; the evidence is precise enough for little to matter
ROUNDING_UNITS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Estimate):
    """An `Estimate` of a log evidence, with a fingerprint of the `data` for comparisons to check."""

    data: Mapping[str, Fingerprint | None] | None = field(default=None, kw_only=True)


@isolated()
def evidence(
    draws: Any, model: Callable[..., Any], /, *args: Any, seed: int | None = None, **kwargs: Any
) -> Evidence:
    """The log marginal likelihood, by bridge sampling from a result or from anything that `from_mcmc` takes.

    `model` and the other arguments are those of the draws; draws that do not follow that posterior, or have
    not converged, make the estimate unreliable. Improper priors are refused. A result that has a reliable
    evidence of its own gives that, or where the model's density differs by a constant, the model's.
    """
    seed = check_seed(seed)
    if improper := [name for name, site in model_sites(model, args, kwargs).items() if site.is_improper]:
        raise improper_prior(improper, "the model")
    replay = own_replay(draws, model, args, kwargs, NOTABLE_MISFIT)
    posterior, provenance = replay.posterior, replay.posterior.provenance
    if (
        posterior.path != "arrays"
        and not provenance.relative_evidence
        and (posterior.log_evidence.reliable or not provenance.evidence)
    ):
        found = _reweighted(replay) if replay.has_other_density else posterior.log_evidence
    else:
        with seeded(derived(seed, "evidence")), torch.no_grad():
            found = _bridged(replay)
        # For a normal posterior the estimate is exact but for rounding, as of the model's own data.
        eps = max(torch.finfo(float_dtype(site.value)).eps for site in replay.first.values())
        mcse = found.mcse.fmax(ROUNDING_UNITS * eps * (1 + found.value.abs()))
        found = replace(found, mcse=mcse, reasons=(*posterior.diagnostics.reasons, *found.reasons))
    result = replace(
        Evidence(**vars(found)), reasons=(*replay.problems, *found.reasons), data=replay.facts.data
    )
    result.warn_if_unreliable()
    return result


def improper_prior(sites: Any, where: str) -> ArgumentError:
    """The refusal of an evidence that has no meaning."""
    return ArgumentError(
        f"The prior of {names(sites)} in {where} is improper, so its evidence is arbitrary and there is no "
        "Bayes factor. Give it a proper prior, or compare by loo()."
    )


def _reweighted(replay: Replay) -> Estimate:
    """The evidence of a model whose posterior is that of the draws, but whose density is not."""
    posterior = replay.posterior
    assert posterior.log_target is not None
    with seeded(0):
        change = replay.map(lambda sites: {"": log_joint(sites)}).values[""] - posterior.log_target
    log_weights = defined(posterior.log_weights + change)
    return WeightedSamples(posterior.samples, log_weights, provenance=posterior.provenance).log_evidence


def _bridged(replay: Replay) -> Estimate:
    try:
        if replay.posterior.present:
            raise StructureVaries
        space = Unconstrained(replay)
        density = space.density
        if not density.dim:  # every latent is summed out
            value = density.log_prob(space.points[:2])[0]
            zero = torch.zeros_like(value)
            return Estimate(
                value, 1e-12 * (1 + value.abs()), zero, zero + torch.inf, zero - torch.inf, "enumeration"
            )
        points = space.by_chain()
        return bridge_sampling(density.log_prob, points, gradient=lambda x: density.with_gradient(x)[1])
    except StructureVaries:
        raise ArgumentError(
            "Bridge sampling needs the same latents in every draw, and discrete ones that can be summed out. "
            "Run AdaptiveSampler, whose result has a log_evidence."
        ) from None
