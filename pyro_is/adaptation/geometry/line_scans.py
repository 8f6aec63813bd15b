"""Looking along single coordinates for other peaks. A period, a phase or a sign shows in one line."""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import heights
from pyro_is.adaptation.maps.bijections import Density
from pyro_is.adaptation.thresholds import MOST_ELEMENTS, ROUGH


def scan(
    density: Density, bases: Tensor, coordinates: Tensor, spread: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """The peaks of the lines that have several, highest first, and the coordinate of each one's line.

    A line passes through one of the `bases`, which is no find itself. Its `size` places are evenly spaced
    quantiles of the points `spread`, each line with its own random shift.
    """
    ordered = spread[:, coordinates].sort(0).values.T.expand(len(bases), -1, -1)
    levels = (torch.arange(size) + torch.rand_like(ordered[..., :1])) / size * (len(spread) - 1)
    below = levels.long().clamp(max=len(spread) - 2)
    places = ordered.gather(2, below).lerp(ordered.gather(2, below + 1), levels - below)
    places, order = torch.cat([bases[:, coordinates, None], places], 2).sort(2)
    base, line = (x.flatten() for x in torch.meshgrid(torch.arange(len(bases)), coordinates, indexing="ij"))
    places, found = places.flatten(0, 1), list[Tensor]()
    for rows in torch.arange(len(line)).split(max(1, MOST_ELEMENTS // (size * density.dim))):
        points = bases[base[rows], None].repeat(1, size + 1, 1)
        points.scatter_(2, line[rows, None, None].expand(-1, size + 1, 1), places[rows, :, None])
        found.append(heights(density, points))
    is_peak = peaks(values := torch.cat(found))
    rows, columns = (is_peak & (is_peak.sum(1, keepdim=True) > 1) & (order.flatten(0, 1) > 0)).nonzero().T
    ranks = values[rows, columns].argsort(descending=True)
    rows, columns = rows[ranks], columns[ranks]
    return bases[base[rows]].scatter(1, line[rows, None], places[rows, columns, None]), line[rows]


def peaks(values: Tensor) -> Tensor:
    """In each row, the top, and the local maxima that a valley parts from it."""
    index, top = torch.arange(values.shape[1]), values.argmax(1, keepdim=True)
    left = values.masked_fill(index > top, math.inf).flip(1).cummin(1).values.flip(1)
    right = values.masked_fill(index < top, math.inf).cummin(1).values
    is_parted = values - torch.where(index < top, left, right) > ROUGH + 1e-6 * values.abs()
    padded = torch.nn.functional.pad(values, (1, 1), value=-math.inf)
    return (is_parted & (values >= padded[:, :-2]) & (values > padded[:, 2:])) | (index == top)
