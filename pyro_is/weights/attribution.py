"""Which coordinates make the weights vary, and in what way.

The draws are mapped to whitened normal scores z, under which the proposal is about standard normal, and
the log weights are regressed on z, z² and products of pairs. The fit describes a Gaussian target, whose
log E[w²] splits into a cost for each coordinate. Log weights stay informative when the ESS is 1.
What is left is regressed on each site's sums of z and z², which show faults that are spread over a site.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_is.weights.arrays import sort_rows

FAULTS = ("too narrow", "too wide", "shifted", "missing a correlation")
MOST_DRAWS = 4000
FEWEST_DRAWS = 30
MOST_JOINT = 300  # coordinates that are regressed together; beyond this, each is regressed alone
MOST_SUMMED = 12  # sites for whose sums products of pairs are fitted
MOST_PAIRED = 30  # coordinates for which products of pairs are fitted too


def fault_costs(log_weights: Tensor, coordinates: Tensor, widths: Sequence[int]) -> tuple[Tensor, float]:
    """Each site's part of log E[w²] by fault, `(sites, len(FAULTS))`, and the share of the log weights'
    variance that the fit explains. The sites take up so many columns of the unweighted draws `(N, D)`."""
    size, dim = coordinates.shape
    response = _tamed(log_weights)
    scores, has_spread = _normal_scores(coordinates)
    joint = dim <= min(MOST_JOINT, size // 10)
    if joint:
        spectrum, axes = torch.linalg.eigh(scores.T @ scores / size)
        scores = scores @ (axes * spectrum.clamp(min=1e-3).rsqrt()) @ axes.T
    paired = dim if dim <= MOST_PAIRED and dim * dim <= size // 5 else 0
    first, second = torch.triu_indices(paired, paired, 1, device=scores.device)
    features = torch.cat([scores, scores.square() * has_spread, scores[:, first] * scores[:, second]], 1)
    features -= features.mean(0)
    coefficients = _regress(features, response, joint)
    slope, curvature, coupling = coefficients.split([dim, dim, len(first)])
    residual = response - features @ coefficients

    counts = torch.tensor(widths, device=scores.device)
    owner = torch.repeat_interleave(counts)
    sums, squares = (
        scores.new_zeros(size, len(widths)).index_add_(1, owner, x) for x in features.split(dim, 1)[:2]
    )
    lengths = sums.std(0).clamp(min=1e-9)
    summed = len(widths) if len(widths) <= MOST_SUMMED and not paired else 0
    left, right = torch.triu_indices(summed, summed, device=scores.device)
    features = torch.cat([sums / lengths, squares, (sums / lengths)[:, left] * (sums / lengths)[:, right]], 1)
    features -= features.mean(0)
    coefficients = _regress(features, residual, features.shape[1] <= size // 5)
    site_slope, site_curvature, site_coupling = coefficients.split([len(widths), len(widths), len(left)])
    explained = 1 - (residual - features @ coefficients).var() / response.var().clamp(min=1e-12)

    slope, precision = (
        slope + (site_slope / lengths)[owner],
        1 - 2 * (curvature + site_curvature[owner] * has_spread),
    )
    # E[w²] is infinite below a precision of 1/2; from just above it, the cost goes on along a line.
    finite = precision.clamp(min=0.55)
    scale_cost = (finite / (2 * finite - 1).sqrt()).log() + 10 * (finite - precision).clamp(max=1)
    stiffness = (2 * precision - 1).clamp(min=1) * precision.clamp(min=1)
    pair_cost = _pair_costs(coupling, first, second, stiffness)
    costs = [
        scale_cost * (precision < 1),
        scale_cost * (precision > 1),
        slope.square() / stiffness,
        pair_cost,
    ]
    by_site = scores.new_zeros(len(widths), len(FAULTS)).index_add_(0, owner, torch.stack(costs, 1))
    typical = torch.zeros_like(lengths).index_add_(0, owner, stiffness) / counts
    is_pair = (left != right) | (counts[left] > 1)
    by_site[:, -1] += _pair_costs(site_coupling * is_pair, left, right, typical)
    return by_site, float(explained)


def _normal_scores(coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised, and which coordinates have a spread: one of two values can only be shifted."""
    size, columns = len(coordinates), coordinates.T.contiguous()
    ordered, order = sort_rows(columns)
    steps = (ordered.diff() != 0).sum(1)
    table = torch.special.ndtri((torch.arange(size).to(columns) + 0.5) / size)
    scores = torch.empty_like(columns).scatter_(1, order, (table / table.std()).expand_as(columns))
    if (tied := steps < 0.99 * (size - 1)).any():
        ranks = sum(torch.searchsorted(ordered[tied], columns[tied], right=side) for side in (False, True))
        own = torch.special.ndtri(torch.as_tensor(ranks).to(columns) / (2 * size))
        scores[tied] = (own - own.mean(1, keepdim=True)) / own.std(1, keepdim=True).clamp(min=1e-9)
    return scores.T, steps > 1


def _pair_costs(coupling: Tensor, first: Tensor, second: Tensor, stiffness: Tensor) -> Tensor:
    """Half of each pair's cost goes to each of its two members."""
    costs = coupling.square() / (stiffness[first] * stiffness[second]).sqrt() / 2
    return torch.zeros_like(stiffness).index_add(0, first, costs).index_add(0, second, costs)


def _tamed(log_weights: Tensor) -> Tensor:
    """Centred log weights, with zero weights and far outliers raised to a floor."""
    finite = log_weights[log_weights.isfinite()]
    centre = finite.median()
    spread = (finite - centre).abs().quantile(0.9)
    floor = torch.maximum(finite.min() - 3, centre - 5 * spread - 3)
    tamed = log_weights.clamp(min=floor)
    return tamed - tamed.mean()


def _regress(features: Tensor, response: Tensor, joint: bool) -> Tensor:
    """Least-squares coefficients, set to zero where they are within their noise."""
    powers = features.square()
    squares = powers.sum(0) + 1e-3 * len(features)
    if joint:
        gram = features.T @ features
        gram.diagonal().copy_(squares)
        coefficients = torch.linalg.solve(gram, features.T @ response)
        residual = response - features @ coefficients
    else:
        coefficients, residual = features.T @ response / squares, response
    errors = (powers.T @ residual.square()).sqrt() / squares
    return coefficients * (coefficients.abs() > (1 + math.sqrt(2 * math.log(2 * len(squares)))) * errors)
