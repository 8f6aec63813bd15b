"""The posterior's correlations that a guide lacks most."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.checking.margins import Margins
from pyro_is.results.summary import element_name
from pyro_is.results.verdict import critical_score
from pyro_is.results.weighted_samples import WeightedSamples

PAIRED = 100  # of the worst elements, whose correlations with all others are taken
MOST_DRAWS, MOST_SITES, MOST_LISTED = 4000, 200, 20
LEAST_GAP = 0.2  # between two correlations; one that small changes an sd by 2%
FEWEST_AVERAGED = 8  # elements, from which a site's average is a quantity too: many weak ties add up in it
CLIP = 6.0  # sds, so that no one draw makes a correlation


class Correlation(NamedTuple):
    """Of two quantities, under the posterior and under the guide. `mcse` is that of the difference."""

    first: str
    second: str
    posterior: float
    guide: float
    mcse: float


def missing_correlations(
    guide: WeightedSamples, posterior: WeightedSamples, margins: Mapping[str, Margins]
) -> list[Correlation]:
    """The largest difference for each pair of latent sites, largest first."""
    latent, partial = posterior.provenance.latent_sites or margins, {*posterior.present, *guide.present}
    sites = [
        name for name in margins if name in latent and name not in partial and not margins[name].point.all()
    ]
    if not (sites := sites[:MOST_SITES]):
        return []
    averaged = [name for name in sites if margins[name].shape.numel() >= FEWEST_AVERAGED]
    columns = [(name, index) for name in sites for index in range(margins[name].shape.numel())]
    columns += [(name, -1) for name in averaged]
    # Small sites come first, since those are the globals that the rest depend on.
    ranks = [margins[name].severity.clamp(-1, 10) + 10 / len(margins[name].off) for name in sites]
    ranks.append(ranks[0].new_full((len(averaged),), math.inf))
    chosen = torch.cat(ranks).topk(min(PAIRED, len(columns))).indices
    (ours, our_ess), (theirs, their_ess) = (
        _correlations(x, sites, averaged, chosen) for x in (guide, posterior)
    )
    mcse = ((1 - ours.square()).square() / our_ess + (1 - theirs.square()).square() / their_ess).sqrt()
    gaps = (theirs - ours).abs().nan_to_num(0.0)
    gaps *= (gaps > LEAST_GAP) & (gaps > critical_score(gaps.numel()) * mcse)

    def label(name: str, index: int) -> str:
        return f"mean({name})" if index < 0 else element_name(name, margins[name].shape, index)

    found: dict[frozenset[str], Correlation] = {}
    largest, partners = gaps.max(1)
    for row in largest.argsort(descending=True)[: int((largest > 0).sum())].tolist():
        first, second = sorted(
            [columns[chosen[row]], columns[column := int(partners[row])]], key=lambda x: x[1] < 0
        )
        if (pair := frozenset([first[0], second[0]])) not in found and (len(pair) > 1 or second[1] >= 0):
            numbers = (float(x[row, column]) for x in (theirs, ours, mcse))
            found[pair] = Correlation(label(*first), label(*second), *numbers)
    return list(found.values())[:MOST_LISTED]


def _correlations(
    draws: WeightedSamples, sites: list[str], averaged: list[str], chosen: Tensor
) -> tuple[Tensor, float]:
    """Of the chosen columns with all, and the effective number of draws behind them."""
    rows = torch.arange(0, draws.num_samples, math.ceil(draws.num_samples / MOST_DRAWS))
    rows = rows[draws.weights[rows] > 0]
    weights = draws.log_weights[rows].softmax(0).float()
    parts = {name: draws.samples[name][rows].reshape(len(rows), -1) for name in sites}
    parts = {
        name: (x.int() - x[0].int() if x.dtype == torch.bool else x - x[0]).float()
        for name, x in parts.items()
    }
    values = torch.cat([*parts.values(), *(parts[name].mean(1, keepdim=True) for name in averaged)], 1)
    for _ in range(2):
        values -= weights @ values
        values = values.div_((weights @ values.square()).sqrt()).clamp_(-CLIP, CLIP).nan_to_num_(0.0)
    values -= weights @ values
    values /= (weights @ values.square()).sqrt()
    ess = min(1 / float(weights.square().sum()), draws.diagnostics.ess)
    return ((values[:, chosen].T * weights) @ values).double(), ess
