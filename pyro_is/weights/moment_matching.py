"""Moving draws by an affine map until they suit another target (Paananen et al., 2021).

The map is fitted on one half of the draws and applied to the other, so that no draw flatters its own weight.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import effective_sample_size

MOST_STEPS = 40
LogDensity = Callable[[Tensor], Tensor]


class Affine(NamedTuple):
    """x ↦ shift + x @ matrix, for a triangular matrix."""

    shift: Tensor
    matrix: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return self.shift + points @ self.matrix

    def log_weights(self, log_density: LogDensity, points: Tensor, log_bases: Tensor) -> Tensor:
        log_weights = log_bases + log_density(self(points)) + self.matrix.diagonal().log().sum()
        return defined(log_weights)


def match_moments(
    log_density: LogDensity, points: Tensor, log_bases: Tensor, old_log_weights: Tensor, first_half: Tensor
) -> tuple[Tensor, Tensor]:
    """The moved points, and their log weights for `log_density`.

    `log_bases` is minus the log density that the points were drawn from, and `old_log_weights` weigh them for
    their first target.
    """
    moved, log_weights = points.clone(), torch.empty_like(log_bases)
    for half in (first_half, ~first_half):
        affine = _fit(log_density, points[~half], log_bases[~half], old_log_weights[~half])
        moved[half], log_weights[half] = (
            affine(points[half]),
            affine.log_weights(log_density, points[half], log_bases[half]),
        )
    return moved, log_weights


def _fit(log_density: LogDensity, points: Tensor, log_bases: Tensor, old_log_weights: Tensor) -> Affine:
    """Take the best of a few steps while one helps. A step that fails or overflows is simply not the best."""
    best = Affine(torch.zeros_like(points[0]), torch.eye(points.shape[1]).to(points))
    alive = old_log_weights > old_log_weights.max() - 30
    points, log_bases, old_log_weights = points[alive], log_bases[alive], old_log_weights[alive]
    old, log_weights = old_log_weights.softmax(0), best.log_weights(log_density, points, log_bases)
    least = (
        min(0.3, max(0.03, 10 * points.shape[1] / max(len(points), 1)))
        * float(1 / old.square().sum())
        / max(len(old), 1)
    )

    def closeness(log_weights: Tensor, by_ess: bool) -> float:
        """Far from the target the ESS stays at 1, but the mean log ratio still shows progress."""
        if by_ess:
            return float(effective_sample_size(log_weights).log().nan_to_num(-math.inf))
        ratios = log_weights - old_log_weights
        return float(old @ ratios.clamp(min=ratios.quantile(0.05, interpolation="lower").clamp(min=-1e300)))

    for _ in range(MOST_STEPS):
        if not log_weights.isfinite().any():
            break
        by_ess = bool(effective_sample_size(log_weights) > 2 * least * len(old))
        power = 1.0
        while power > 1e-12 and _fraction(old_log_weights + power * (log_weights - old_log_weights)) < least:
            power *= 0.7
        new = (old_log_weights + power * (log_weights - old_log_weights)).softmax(0)
        steps = [
            Affine(s.shift + best.shift @ s.matrix, best.matrix @ s.matrix)
            for s in _steps(best(points), old, new, not by_ess)
        ]
        trials = [step.log_weights(log_density, points, log_bases) for step in steps]
        scores = [closeness(trial, by_ess) for trial in trials]
        chosen = max(range(len(steps)), key=scores.__getitem__)
        if not scores[chosen] > closeness(log_weights, by_ess) + 0.01:
            break
        best, log_weights = steps[chosen], trials[chosen]
    return best


def _fraction(log_weights: Tensor) -> float:
    return float(effective_sample_size(log_weights)) / len(log_weights)


def _steps(points: Tensor, old: Tensor, new: Tensor, far: bool) -> Iterator[Affine]:
    """Maps from the moments under the `old` weights to those under the `new`: means, scales, covariances."""
    means = [weights @ points for weights in (old, new)]
    before, after = (((points - m).T * w) @ (points - m) for m, w in zip(means, (old, new), strict=True))
    identity = torch.eye(len(before)).to(before)
    for length in (1, 4, 16) if far else (1,):
        yield Affine(length * (means[1] - means[0]), identity)
    matrices = [torch.diag((after.diagonal() / before.diagonal()).sqrt()), *[identity / 3] * far]
    (source, failed), (target, also_failed) = (torch.linalg.cholesky_ex(c) for c in (before, after))
    if not failed and not also_failed:
        matrices.append(torch.linalg.solve_triangular(source.T, target.T, upper=True))
    for matrix in matrices:
        if matrix.isfinite().all() and (matrix.diagonal() > 0).all():
            yield Affine(means[1] - means[0] @ matrix, matrix)
