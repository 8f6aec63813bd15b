"""Modes of the posterior that a guide does not reach."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.checking.margins import Margins
from pyro_is.results.summary import element_name
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.estimators import quantiles

SEARCHED_ELEMENTS, BINS = 24, 40
VALLEY_DEPTH = 4.0  # how many times higher the peaks on both sides are, beyond their noise
LEAST_COVERAGE = 0.1  # of a mode's mass, under which the guide has dropped it
CLEAR_SHIFT = 4.0  # standard errors
FEWEST_DRAWS = 15  # effective ones, that make a mode
CORE = 0.003  # of the posterior lies beyond each end of the histogram


class DroppedMode(NamedTuple):
    """A mode's `share` of the posterior, and its `location` in the element that shows it best."""

    element: str
    location: float
    share: float


def dropped_modes(
    guide: WeightedSamples, posterior: WeightedSamples, margins: Mapping[str, Margins]
) -> list[DroppedMode]:
    """Those behind a valley in one of the worst latents, or along the line between the two means."""
    discrete, latent = posterior.provenance.discrete_sites, posterior.provenance.latent_sites or margins
    sites = [
        name for name in margins if name in latent and name not in discrete and name not in posterior.present
    ]
    worst = [
        (float(size), name, int(index))
        for name in sites
        for size, index in zip(
            *margins[name].severity.topk(min(SEARCHED_ELEMENTS, len(margins[name].off))), strict=True
        )
        if size > 0
    ]
    if not worst:
        return []
    worst = sorted(worst, reverse=True)[:SEARCHED_ELEMENTS]

    def element(draws: WeightedSamples, name: str, index: int) -> Tensor:
        return draws.samples[name].reshape(draws.num_samples, -1)[:, index].double()

    def projection(draws: WeightedSamples) -> Tensor:
        parts = []
        for name in sites:
            values, found = draws.samples[name].reshape(draws.num_samples, -1), margins[name]
            # Shifts within their noise point at the heaviest draws, which would then look like a mode.
            is_clear = (found.errors.shift.abs() > CLEAR_SHIFT * found.errors.shift_mcse) & ~found.heavy
            direction = (
                (found.errors.shift / found.posterior_sd).where(is_clear, 0.0).nan_to_num(0.0, 0.0, 0.0)
            )
            parts.append((values @ direction.to(values)).double())
        return torch.stack(parts).sum(0)

    views = [
        (name, index, element(guide, name, index), element(posterior, name, index))
        for _, name, index in worst
    ]
    views.append((*worst[0][1:], projection(guide), projection(posterior)))
    best, weights = list[DroppedMode](), posterior.weights
    for name, index, ours, theirs in views:
        label, values = element_name(name, margins[name].shape, index), element(posterior, name, index)
        found = [
            DroppedMode(
                label, float(weights[rows] @ values[rows] / weights[rows].sum()), float(weights[rows].sum())
            )
            for rows in _unreached(ours, theirs, weights, posterior.diagnostics.ess)
        ]
        if sum(mode.share for mode in found) > 1.1 * sum(mode.share for mode in best):
            best = sorted(found, key=lambda mode: -mode.share)
    return best


def _unreached(ours: Tensor, theirs: Tensor, weights: Tensor, ess: float) -> list[Tensor]:
    """The posterior's draws in each stretch between valleys that the guide's draws avoid."""
    alive = (weights > 0) & theirs.isfinite()
    lower, upper = quantiles(weights[alive], theirs[alive], weights.new_tensor([CORE, 1 - CORE])).tolist()
    if not upper > lower:
        return []
    width = (upper - lower) / BINS
    inside = alive & (theirs >= lower - width) & (theirs <= upper + width)
    bins = ((theirs[inside] - lower) / width).long().clamp(0, BINS - 1)
    counts = (ess * torch.bincount(bins, weights[inside], BINS)).tolist()
    cuts, peak, valley = [-math.inf], 0, 0
    for index, count in enumerate(counts):
        floor = VALLEY_DEPTH * (counts[valley] + math.sqrt(counts[valley] + 1))
        if min(counts[peak], count) > floor + 2 * math.sqrt(floor):
            level = [place for place in range(valley, index) if counts[place] == counts[valley]]
            cuts.append(lower + (level[len(level) // 2] + 0.5) * width)
            peak = valley = index
        elif count > counts[peak]:
            peak = valley = index
        elif count < counts[valley]:
            valley = index
    found = []
    for start, end in zip(cuts, [*cuts[1:], math.inf], strict=True) if cuts[1:] else ():
        rows = alive & (theirs > start) & (theirs <= end)
        mass = weights[rows].sum()
        is_backed = mass**2 >= FEWEST_DRAWS * weights[rows].square().sum()
        if ((ours > start) & (ours <= end)).double().mean() < LEAST_COVERAGE * mass and is_backed:
            found.append(rows)
    return found
