"""The draws of Markov chains as an equally weighted result, with the verdict on their convergence."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pyro_is.results import verdict
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import NO_EVIDENCE, EvidenceError, Mixing, Provenance
from pyro_is.results.summary import element_name
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.convergence import convergence, suspects
from pyro_is.weights.design import Design

ADVICE = "Try longer chains, a longer warm-up, or a reparameterised model."
MOST_RANKED = 2**21  # values, which take half a second; of more, only the suspects and a sample are ranked
SUSPECTS = 32  # elements, by each sign


def chain_samples(
    samples: Mapping[str, Tensor],
    chains: int,
    provenance: Provenance,
    *,
    log_target: Tensor | None = None,
    divergences: int | None = None,
    evidence: Estimate | None = None,
    judged: Mapping[str, Tensor] | None = None,
) -> WeightedSamples:
    """A result from draws `(chains × draws, ...)` that lie chain after chain.

    The latent sites are judged, or else the draws in `judged`, and what is wrong with them joins the
    provenance's problems. Whether the `divergences` are too many is for the caller to say. `evidence` keeps
    its own error and verdict.
    """
    first = next(iter(samples.values()))
    known = set(provenance.latent_sites or ())
    judged = judged or {name: x for name, x in samples.items() if name in known} or samples
    mixing, problems = judge_chains(
        judged, chains, provenance.discrete_sites, provenance.fixed if known else None
    )
    if problems:
        problems[-1] += f" {provenance.advice or ADVICE}"
    log_evidence, error = 0.0, NO_EVIDENCE
    if evidence is not None:
        log_evidence = float(evidence.value.nan_to_num(0.0, 0.0, 0.0))
        mcse = float(evidence.mcse) if evidence.value.isfinite() else math.nan
        error = EvidenceError(
            evidence.method, mcse, float(evidence.ess), evidence.reasons, evidence.degrees_of_freedom
        )
    provenance = replace(
        provenance,
        design=Design.of_chains(chains, len(first) // chains),
        mixing=mixing._replace(divergences=divergences),
        problems=(*provenance.problems, *problems),
        evidence=error,
        relative_evidence=evidence is None,
    )
    log_weights = first.new_full((len(first),), log_evidence, dtype=torch.float64)
    return WeightedSamples(samples, log_weights, provenance=provenance, log_target=log_target)


def judge_chains(
    sites: Mapping[str, Tensor],
    chains: int,
    discrete: Collection[str] = (),
    fixed: Mapping[str, tuple[int, ...]] | None = None,
) -> tuple[Mixing, list[str]]:
    """How well chain-major draws mix, and a sentence for each sign that they have not converged.

    `fixed` has the elements that their sites' supports hold in place, or is None if those are unknown.
    """
    size = len(next(iter(sites.values())))
    parts = {name: x.reshape(chains, size // chains, x.shape[1:].numel()) for name, x in sites.items()}
    columns = torch.cat(list(parts.values()), 2) if len(parts) > 1 else next(iter(parts.values()))
    elements = columns.shape[2]
    usual = ranked = torch.arange(elements, device=columns.device)
    if columns.numel() > MOST_RANKED:
        usual = usual[:: math.ceil(elements / SUSPECTS)]
        ranked = torch.cat([usual, suspects(columns, SUSPECTS)]).unique()
    found = convergence(columns if len(ranked) == elements else columns[..., ranked])
    varies = found.r_hat >= 0
    r_hat, drift = (x.masked_fill(x.isnan(), 0.0) for x in (found.r_hat, found.drift))

    def where(measure: Tensor) -> str:
        index = int(ranked[measure.argmax()])
        for name, part in parts.items():
            if index < part.shape[2]:
                return element_name(name, sites[name].shape[1:], index)
            index -= part.shape[2]
        raise AssertionError

    problems, limit = [], verdict.r_hat_limit(chains, elements)
    moving = (columns != columns[:, :1]).any(1).split([part.shape[2] for part in parts.values()], 1)
    for (name, part), moves in zip(parts.items(), moving, strict=True):
        if part.is_floating_point() and name not in discrete and size > chains and not moves.all():
            stuck = ~moves
            exempt = _seem_fixed(sites[name]) if fixed is None else fixed.get(name, ())
            stuck[:, [index for index in exempt if index < part.shape[2]]] = False
            if stuck.any():
                count, index = int(stuck.any(1).sum()), int(stuck.sum(0).argmax())
                which = f"{count} of the {chains} chains" if chains > 1 else "The chain"
                is_whole = stuck.all(1).equal(stuck.any(1))
                place = name if is_whole else element_name(name, sites[name].shape[1:], index)
                problems.append(f"{which} never moved at '{place}'.")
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
    typical = is_usual if (is_usual := varies & torch.isin(ranked, usual)).any() else varies
    ess, r_eff = float(found.bulk_ess[varies].min()), float(found.mean_ess[typical].nanmean()) / size
    return Mixing(float(r_hat.max()), limit, ess, r_eff), problems


def _seem_fixed(draws: Tensor) -> list[int]:
    """Of a site whose support is unknown: whole numbers, and the zeros and ones of a triangle."""
    constant = (draws == draws[0]).all(0)
    if (draws == draws.round()).all() and not constant.all():
        return list(range(constant.numel()))
    if draws.dim() < 3 or draws.shape[-1] != draws.shape[-2]:
        return []
    triangle = (draws[0] == 0) | ((draws[0] == 1) & torch.eye(draws.shape[-1]).to(constant))
    return (constant & triangle).flatten().nonzero()[:, 0].tolist()
