"""Finding the scales that spread many latents, from typical points and their gradients.

Given those latents such a scale is all but fixed, so chains only creep along it. Along a field
v = rate · (x − centres) the density changes at the pace v · ∇log p + div v. Least squares finds the field
that best cancels the scale's own gradient, whatever family or program the latents come from.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.slices import smallest_sites
from pyro_is.density.dilations import Dilation
from pyro_is.density.latent_space import LatentSpace

FEWEST_ELEMENTS = 8  # of a site that is dilated
LEAST_GAIN = 4.0  # in the scale's variance given the rest
CREEPING = 30.0  # the scale's variance over that given the rest, from which it slows the chains
LEAST_RATE = 0.25


def dilations_for(
    space: LatentSpace, points: Tensor, gradients: Tensor, fixed: Collection[str]
) -> list[Dilation]:
    """Those that straighten funnels. The `fixed` sites take no part."""
    spans = [block.span for name, block in space.blocks.items() if name not in fixed]
    small = {index for x in spans if x.stop - x.start < FEWEST_ELEMENTS for index in range(x.start, x.stop)}
    spans = [span for span in spans if span.stop - span.start >= FEWEST_ELEMENTS]
    if not spans or len(points) < 20 * len(spans):
        return []
    means, found = points.mean(0), list[Dilation]()
    fields = torch.ones_like(means), means, points - means
    paces = torch.stack([(field * gradients)[:, span].sum(1) for field in fields for span in spans], 1)
    for scale in small.intersection(smallest_sites(space)):
        rows = _tamed(torch.cat([gradients[:, scale, None], paces], 1))
        (weights, precision), plain = _cancelling(rows), _cancelling(rows[:, : 1 + 2 * len(spans)])[1]
        if plain > LEAST_GAIN * precision and plain * points[:, scale].var() > CREEPING:
            for span, (shift, multiple, rate) in zip(spans, weights.reshape(3, -1).T.tolist(), strict=True):
                if abs(rate) > LEAST_RATE:
                    centres = means[span] - (shift + multiple * means[span]) / rate
                    found.append(Dilation(span, centres, scale, float(means[scale]), rate))
    return found


def _tamed(rows: Tensor) -> Tensor:
    """Centred, and with the wild ones shortened."""
    rows = (rows - rows.median(0).values).nan_to_num(0.0, 0.0, 0.0)
    lengths = (rows / rows.abs().median(0).values).nan_to_num(0.0, 0.0, 0.0).norm(dim=1, keepdim=True)
    rows = rows * (5 * lengths.median() / lengths).clamp(max=1).nan_to_num(0.0)
    return rows - rows.mean(0)


def _cancelling(rows: Tensor) -> tuple[Tensor, float]:
    """The multiples of the other columns that best cancel the first, and the variance that is left."""
    sizes = rows[:, 1:].norm(dim=0).clamp(min=1e-100)
    weights = -torch.linalg.pinv(rows[:, 1:] / sizes, rtol=1e-6) @ rows[:, 0] / sizes
    return weights, float((rows[:, 0] + rows[:, 1:] @ weights).var())
