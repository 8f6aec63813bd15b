"""The draws of Markov chains as an equally weighted result, with the verdict on their convergence."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pyro_is.results import verdict
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import EvidenceError, Mixing, Provenance
from pyro_is.results.summary import element_name
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.convergence import convergence
from pyro_is.weights.design import Design

ADVICE = "Try longer chains, a longer warm-up, or a reparameterised model."


def chain_samples(
    samples: Mapping[str, Tensor],
    chains: int,
    provenance: Provenance,
    *,
    log_target: Tensor | None = None,
    divergences: int | None = None,
    evidence: Estimate | None = None,
) -> WeightedSamples:
    """A result from draws `(chains × draws, ...)` that lie chain after chain.

    The latent sites are judged, and what is wrong with them joins the provenance's problems. Whether the
    `divergences` are too many is for the caller to say. `evidence` keeps its own error and verdict.
    """
    first = next(iter(samples.values()))
    known = set(provenance.latent_sites or ())
    judged = {name: x for name, x in samples.items() if name in known} or samples
    mixing, problems = judge_chains(judged, chains, set(provenance.discrete_sites))
    if problems:
        problems[-1] += f" {provenance.advice or ADVICE}"
    log_evidence, error = 0.0, None
    if evidence is not None:
        log_evidence = float(evidence.value.nan_to_num(0.0, 0.0, 0.0))
        mcse = float(evidence.mcse) if evidence.value.isfinite() else math.inf
        error = EvidenceError(
            evidence.method, mcse, float(evidence.ess), evidence.reasons, evidence.degrees_of_freedom
        )
    provenance = replace(
        provenance,
        design=Design.of_chains(chains, len(first) // chains),
        mixing=mixing._replace(divergences=divergences),
        problems=(*provenance.problems, *problems),
        evidence=error,
        relative_evidence=error is None,
    )
    log_weights = first.new_full((len(first),), log_evidence, dtype=torch.float64)
    return WeightedSamples(samples, log_weights, provenance=provenance, log_target=log_target)


def judge_chains(
    sites: Mapping[str, Tensor], chains: int, discrete: Collection[str] = ()
) -> tuple[Mixing, list[str]]:
    """How well chain-major draws mix, and a sentence for each sign that they have not converged."""
    size = len(next(iter(sites.values())))
    parts = {name: x.reshape(chains, size // chains, x.shape[1:].numel()) for name, x in sites.items()}
    columns = torch.cat(list(parts.values()), 2) if len(parts) > 1 else next(iter(parts.values()))
    found, elements = convergence(columns), columns.shape[2]
    varies = found.r_hat >= 0
    r_hat, drift = (x.masked_fill(x.isnan(), 0.0) for x in (found.r_hat, found.drift))

    def where(measure: Tensor) -> str:
        index = int(measure.argmax())
        for name, part in parts.items():
            if index < part.shape[2]:
                return element_name(name, sites[name].shape[1:], index)
            index -= part.shape[2]
        raise AssertionError

    problems, limit = [], verdict.r_hat_limit(chains, elements)
    moving = (columns != columns[:, :1]).any(1).split([part.shape[2] for part in parts.values()], 1)
    for (name, part), moves in zip(parts.items(), moving, strict=True):
        continuous = part.is_floating_point() and name not in discrete and part.numel()
        if continuous and size > chains and (stuck := int((~moves.any(1)).sum())):
            which = f"{stuck} of the {chains} chains" if chains > 1 else "The chain"
            problems.append(f"{which} never moved at '{name}'.")
            break
    if not varies.any():  # nothing can be said of their dependence
        return Mixing(math.nan, limit, float(chains), chains / size), problems
    if r_hat.max() > limit:
        problems.append(
            f"The chains have not converged: R-hat is {r_hat.max():.2f} at '{where(r_hat)}' "
            f"(limit {limit:.2f})."
        )
    elif drift.max() > verdict.drift_limit(chains, elements):
        problems.append(f"The chains have not converged: they still drift together at '{where(drift)}'.")
    ess, r_eff = float(found.bulk_ess[varies].min()), float(found.mean_ess[varies].nanmean()) / size
    return Mixing(float(r_hat.max()), limit, ess, r_eff), problems
