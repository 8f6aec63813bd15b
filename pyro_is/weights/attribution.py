"""Which coordinates make the weights vary, and in what way.

The draws are mapped to whitened normal scores z, under which the proposal is about standard normal, and
the log weights are regressed on z, z² and products of pairs. The fit describes a Gaussian target, whose
log E[w²] splits into a cost for each coordinate. Log weights stay informative when the ESS is 1.
"""

import math

import torch
from torch import Tensor

FAULTS = ("too narrow", "too wide", "shifted", "missing a correlation")
MOST_DRAWS = 4000
FEWEST_DRAWS = 30
MOST_JOINT = 300  # coordinates that are regressed together; beyond this, each is regressed alone
MOST_PAIRED = 30  # coordinates for which products of pairs are fitted too


def fault_costs(log_weights: Tensor, coordinates: Tensor) -> Tensor:
    """Each coordinate's part of log E[w²] by fault, `(D, len(FAULTS))`, from unweighted draws `(N, D)`."""
    size, dim = coordinates.shape
    response = _tamed(log_weights)
    columns = coordinates.T.contiguous()
    ordered = columns.sort().values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    scores = torch.special.ndtri(ranks.double() / (2 * size)).T
    scores = (scores - scores.mean(0)) / scores.std(0).clamp(min=1e-9)
    has_spread = (ordered.diff() != 0).sum(1) > 1  # a coordinate of two values can only be shifted
    joint = dim <= min(MOST_JOINT, size // 10)
    if joint:
        spectrum, axes = torch.linalg.eigh(scores.T @ scores / size)
        scores = scores @ (axes * spectrum.clamp(min=1e-3).rsqrt()) @ axes.T
    paired = dim if dim <= MOST_PAIRED and dim * dim <= size // 5 else 0
    first, second = torch.triu_indices(paired, paired, 1, device=scores.device)
    features = torch.cat([scores, scores.square() * has_spread, scores[:, first] * scores[:, second]], 1)
    slope, curvature, coupling = _regress(features - features.mean(0), response, joint).split(
        [dim, dim, len(first)]
    )

    precision = 1 - 2 * curvature
    # E[w²] is infinite below a precision of 1/2; from just above it, the cost goes on along a line.
    finite = precision.clamp(min=0.55)
    scale_cost = (finite / (2 * finite - 1).sqrt()).log() + 10 * (finite - precision).clamp(max=1)
    stiffness = (2 * precision - 1).clamp(min=1)
    pair_cost = coupling.square() / (stiffness[first] * stiffness[second]).sqrt() / 2
    pair_cost = torch.zeros_like(slope).index_add(0, first, pair_cost).index_add(0, second, pair_cost)
    costs = [
        scale_cost * (precision < 1),
        scale_cost * (precision > 1),
        slope.square() / stiffness,
        pair_cost,
    ]
    return torch.stack(costs, 1)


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
    squares = features.square().sum(0) + 1e-3 * len(features)
    if joint:
        gram = features.T @ features
        gram.diagonal().copy_(squares)
        coefficients = torch.linalg.solve(gram, features.T @ response)
        residual = response - features @ coefficients
    else:
        coefficients, residual = features.T @ response / squares, response
    errors = (features.square().T @ residual.square()).sqrt() / squares
    return coefficients * (coefficients.abs() > (1 + math.sqrt(2 * math.log(2 * len(squares)))) * errors)
