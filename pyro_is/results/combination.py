"""The best linear combination of several estimates of one quantity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError
from pyro_is.results.estimate import Estimate
from pyro_is.weights.arrays import as_tensor

DISAGREEMENT = 5.0  # standard errors


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Estimate):
    """An `Estimate` with the `weights` of its parts, which come last in their shape and may be negative."""

    weights: Tensor = field(kw_only=True)


def combine(
    estimates: Sequence[Estimate | float] | None = None, covariance: Any = None, *, replicates: Any = None
) -> Combination:
    """Merge K unbiased estimates by the weights Σ⁻¹1 / (1ᵀΣ⁻¹1).

    Σ is `covariance`, which may be singular; or that of `replicates`, an array `(R, K)` of repeated runs; or
    else the estimates are independent. Without `estimates`, the replicates' means are merged. An unreliable
    estimate gets no weight, since its error may be far larger than it claims.

    >>> merged = combine([1.0, 2.0], [[1.0, 0.0], [0.0, 3.0]])
    >>> round(float(merged), 6), round(float(merged.mcse) ** 2, 6)
    (1.25, 0.75)
    """
    if covariance is not None and replicates is not None:
        raise ArgumentError("Pass covariance or replicates, not both.")
    parts = [] if estimates is None else list(estimates)
    values, df, inflation = [x.value if isinstance(x, Estimate) else x for x in parts], math.inf, 1.0
    if replicates is not None:
        table = as_tensor("replicates", replicates).double()
        if table.dim() != 2 or len(table) < table.shape[1] + 2:
            raise ArgumentError(
                "replicates must have shape (R, K), with at least K + 2 rows for K estimates."
            )
        runs, df = len(table), len(table) - table.shape[1]
        inflation = (runs - 1) * (runs - 2) / (df * (df - 1))  # the weights are fitted to the same replicates
        covariance = torch.atleast_2d(table.T.cov()) / (1 if parts else runs)
        values = values or list(table.mean(0))
    tensors = [as_tensor("estimates", value).double() for value in values]
    if not tensors or len({tensor.shape for tensor in tensors}) > 1:
        raise ArgumentError("estimates must hold at least one estimate, and all must have one shape.")
    stacked = torch.stack(tensors, -1)
    flagged = [index for index, x in enumerate(parts) if isinstance(x, Estimate) and not x.reliable]
    used = [index for index in range(len(tensors)) if index not in flagged] or flagged
    sigma, x = (
        _covariance(parts, covariance, len(tensors))[..., used, :][..., used].to(stacked),
        stacked[..., used],
    )
    known = [part for index in used if parts and isinstance(part := parts[index], Estimate)]
    reasons = ["Every estimate is unreliable.", *known[0].reasons] if used is flagged else []
    if not reasons and not (sigma.isfinite().all() and x.isfinite().all()):
        raise ArgumentError("estimates and their covariance must be finite.")
    chosen = torch.full_like(x, 1 / len(used)) if reasons else _best_weights(sigma).expand(x.shape)
    value = (chosen * x).sum(-1)
    variance = (chosen[..., None] * sigma * chosen[..., None, :]).sum((-2, -1)).clamp(min=0)
    own = sigma.diagonal(dim1=-2, dim2=-1)
    if reasons:
        variance = variance + (x - value[..., None]).square().mean(-1)
    elif ((x - value[..., None]).abs() > DISAGREEMENT * own.sqrt() + 1e-6 * x.abs()).any():
        reasons.append("The estimates disagree by more than their errors allow, so one of them is biased.")
    weights = torch.zeros_like(stacked).index_copy(-1, torch.tensor(used, device=x.device), chosen)
    unknown = torch.full_like(value, math.nan)
    return Combination(
        value,
        (inflation * variance).sqrt(),
        torch.zeros_like(value),
        torch.stack([part.ess for part in known]).sum(0) if known and covariance is None else unknown,
        torch.stack([part.pareto_k for part in known]).amax(0) if known else unknown,
        "combined",
        tuple(reasons),
        tuple(f"Estimate {index} is unreliable, and is left out." for index in flagged if index not in used),
        min([df, *(part.degrees_of_freedom for part in known)]),
        weights=weights,
    )


def _covariance(parts: Sequence[Any], given: Any, count: int) -> Tensor:
    if given is None:
        if not all(isinstance(part, Estimate) for part in parts):
            raise ArgumentError("Plain numbers in estimates need covariance or replicates.")
        return torch.stack([part.mcse.double() for part in parts], -1).square().diag_embed()
    sigma = as_tensor("covariance", given).double()
    if sigma.shape == (count, count) and sigma.isfinite().all():
        scale = sigma.diagonal().abs().sqrt().clamp(min=1e-150)
        unit = sigma / scale / scale[:, None]
        if torch.allclose(unit, unit.T, atol=1e-5) and torch.linalg.eigvalsh(unit)[0] > -1e-5:
            return sigma
    raise ArgumentError(f"covariance must be a positive semi-definite matrix of shape ({count}, {count}).")


def _best_weights(sigma: Tensor) -> Tensor:
    """A tiny ridge picks the shortest of the best weights where Σ is singular."""
    scale = sigma.diagonal(dim1=-2, dim2=-1).sqrt()
    scale = (scale / scale.amax(-1, keepdim=True).clamp(min=1e-300)).clamp(min=1e-12)
    unit = (
        sigma / sigma.amax((-2, -1), keepdim=True).clamp(min=1e-300) / scale[..., None] / scale[..., None, :]
    )
    spectrum, axes = torch.linalg.eigh(unit)
    along = (axes / scale[..., None]).sum(-2)
    # Drop the directions that are only rounding.
    along = along * ((spectrum > 1e-6) | (along.abs() > 1e-4 * along.norm(dim=-1, keepdim=True)))
    weights = (axes @ (along / spectrum.clamp(min=1e-12))[..., None])[..., 0] / scale
    return weights / weights.sum(-1, keepdim=True)
