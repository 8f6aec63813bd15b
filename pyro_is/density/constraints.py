"""Hard constraints that no site's support declares, as a density's graph shows them.

With one on each of many groups, no draw of the prior meets them all, and no trajectory stays within them.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_is.batching.fusion.adjoints import gradient
from pyro_is.batching.fusion.intervals import Requirements
from pyro_is.batching.fusion.kernels import Kernel
from pyro_is.density.fused import Expression
from pyro_is.density.latent_space import LatentSpace

MOST_STEPS = 600  # of a point on its way into the constraints
FIRST_STEP, GROWTH, SHRINKAGE = 0.1, 1.2, 0.5  # Riedmiller and Braun's (1993)


class Box(NamedTuple):
    """Bounds on single coordinates, which may be infinite, and a map of the real line onto each interval."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def of(
        expression: Expression, space: LatentSpace, points: Tensor, log_prob: Callable[[Tensor], Tensor]
    ) -> "Box | None":
        """Each side of a site that some of these points lie beyond. One far from them would only distort.

        A side beyond which `log_prob` is NaN may be a mistake in the model, which its draws must show.
        """
        found, ids = Requirements(expression.value), expression.point.ids
        box = Box(torch.from_numpy(found.lower[ids]), torch.from_numpy(found.upper[ids]))
        if not (box.is_bounded.any() and (box.lower < box.upper).all()):
            return None
        inside = box(box.inverse(points.nan_to_num(0.0, 0.0, 0.0)))[0]
        sides = (box.lower, -math.inf, points < box.lower), (box.upper, math.inf, points > box.upper)
        for (ends, none, is_beyond), block in itertools.product(sides, space.blocks.values()):
            moved = torch.zeros_like(is_beyond)
            moved[:, block.span] = is_beyond[:, block.span]
            if not moved.any() or not log_prob(points.where(moved, inside)[moved.any(1)]).isneginf().any():
                ends[block.span] = none
        return box if box.is_bounded.any() else None

    @property
    def is_bounded(self) -> Tensor:
        return self.lower.isfinite() | self.upper.isfinite()

    def __call__(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Points `(..., D)` in the box, and the log Jacobian of the map."""
        kinds = self.lower.isfinite() + 2 * self.upper.isfinite()
        places = [(kinds == kind).nonzero()[:, 0] for kind in range(4)]
        (_, above, below, between), (same, up, down, share) = places, (free[..., x] for x in places)
        widths = (self.upper - self.lower)[between]
        parts = [
            same,
            self.lower[above] + up.exp(),
            self.upper[below] - (-down).exp(),
            self.lower[between] + widths * share.sigmoid(),
        ]
        log_slopes = up, -down, widths.log() + 2 * logsigmoid(share) - share
        log_jacobian = torch.cat([x for x in log_slopes if x.shape[-1]], -1).sum(-1)
        order = torch.cat(places).argsort()
        return torch.cat([x for x in parts if x.shape[-1]], -1)[..., order], log_jacobian

    def inverse(self, points: Tensor) -> Tensor:
        """What lies beyond a bound is taken as that far inside it."""
        near, far = ((points - end).abs().log().where(end.isfinite(), 0.0) for end in self)
        return torch.where(self.is_bounded, near - far, points)


class Repair:
    """Moves points into a density's constraints, by Rprop on the squares of what their margins lack.

    It aims at a margin to spare, since it would only near the boundary otherwise. That aim shrinks, as the
    margins have unknown units.
    """

    def __init__(self, expression: Expression) -> None:
        point, margins = expression.point, Requirements(expression.value).margins
        spare = point.graph.input(1)
        lacking = margins.apply("lt", spare).where(margins - spare, 0)
        outputs = [margins.apply("lt", 0).total(), gradient(-(lacking * lacking).total(), point)]
        self._kernel = Kernel([point, spare], outputs)

    def __call__(self, points: Tensor) -> Tensor:
        """Those that meet the constraints stay where they are."""
        points, rows = points.clone(), torch.arange(len(points))
        steps, before = FIRST_STEP * (1 + torch.rand_like(points)), torch.zeros_like(points)
        for spare in torch.logspace(-1, -5, MOST_STEPS).tolist():
            broken, slopes = self._kernel(points[rows], points.new_full((len(rows), 1), spare))
            signs = slopes.nan_to_num(0.0).sign()
            rows, signs, steps, before = (x[broken[:, 0] > 0] for x in (rows, signs, steps, before))
            if not len(rows):
                break
            steps = torch.where(signs * before > 0, GROWTH * steps, steps)
            steps = torch.where(signs * before < 0, SHRINKAGE * steps, steps)
            before = signs.masked_fill(signs * before < 0, 0.0)  # Igel and Hüsken's (2000) pause
            points[rows] += steps * before
        return points
