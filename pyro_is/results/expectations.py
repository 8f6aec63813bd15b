"""Estimates of expectations and of the evidence, each judged by the rules that fit its method."""

import math

import torch
from torch import Tensor

from pyro_is.errors import check_choice
from pyro_is.results import verdict
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import Provenance
from pyro_is.weights import estimators, pareto
from pyro_is.weights.ess import effective_sample_size

METHODS = ("snis", "psis", "truncated", "standard")


def float_dtype(values: Tensor) -> torch.dtype:
    """The dtype of estimates of these values."""
    return values.dtype if values.is_floating_point() else torch.float64


def is_event(values: Tensor, log_weights: Tensor) -> bool:
    """Whether the values are all 0 or 1: a constant element is then an outcome never seen, not a fact."""
    return bool(((values == 0) | (values == 1))[log_weights > -math.inf].all())


def expectation(
    log_weights: Tensor, values: Tensor, method: str, problems: tuple[str, ...], event: bool
) -> Estimate:
    """Estimate the mean of each element of `values`, `(N, ...)`. Draws of zero weight may hold anything."""
    check_choice("method", method, METHODS)
    size, alive = len(log_weights), log_weights > -math.inf
    smoothed, weights_k = pareto.smooth(log_weights)
    raw = log_weights.softmax(0)
    used = {"psis": smoothed, "truncated": estimators.truncate(log_weights)}.get(method, log_weights).softmax(
        0
    )
    ess = float(effective_sample_size(log_weights))
    columns = values.reshape(size, -1)

    rows, findings = [], {}
    for column in columns.unbind(1):
        f = torch.where(alive, column.to(log_weights), 0.0)
        if not f.isfinite().all():
            rows.append((float(raw @ f), math.nan, math.nan, math.nan, math.nan))
            findings["undefined"] = "The quantity is NaN or infinite in some draws that have weight."
            continue
        k = pareto.two_tailed_pareto_k(raw * f)
        constant = bool(f[alive].min() == f[alive].max())
        if method == "standard":
            moments = estimators.standard(log_weights, f)
            unseen = not f.any()
        else:
            moments = estimators.self_normalised(used, f)
            moments = moments._replace(bias=moments.bias + moments.value - float(raw @ f))
            if ess < verdict.MIN_ESS:  # both variances in the quantity's own ESS are then noise
                moments = moments._replace(ess=min(moments.ess, ess))
            if constant:
                moments = estimators.Moments(float(f[alive][0]), 0.0, 0.0, ess)
            k = math.nan if math.isnan(k) or math.isnan(weights_k) else max(k, weights_k)
            unseen = constant and event
            count = estimators.contributing_draws(used * (f - moments.value))
            if not constant and count < verdict.MIN_CONTRIBUTING <= ess:
                findings["few"] = (
                    "Only a few draws decide this estimate. Try a guide aimed at them, or more draws."
                )
        if unseen:
            moments = moments._replace(mcse=1 / ess)
            findings["unseen"] = (
                "The event happens in no draw or in all, so its probability is unknown. Try a guide that "
                "reaches both outcomes."
            )
        rows.append((*moments, k))

    table = torch.tensor(rows, dtype=torch.float64, device=values.device).reshape(*values.shape[1:], 5)
    value, mcse, bias, sizes, shapes = table.unbind(-1)
    reasons = [*problems, *findings.values()]
    if rows and not findings.keys() & {"undefined", "unseen"}:
        reasons += verdict.ess_reasons(float(sizes.min()) if method == "standard" else ess, size)
        reasons += verdict.tail_reasons(float(shapes.max()), size, raw=method in ("snis", "standard"))
    dtype = float_dtype(values)
    if ((value != 0) & (value.to(dtype) == 0)).any():
        dtype = torch.float64  # a tiny probability must not round to zero
    mcse = torch.maximum(mcse, torch.finfo(dtype).eps * value.abs())
    return Estimate(value.to(dtype), mcse.to(dtype), bias.to(dtype), sizes, shapes, method, tuple(reasons))


def log_evidence(
    log_weights: Tensor, diagnostics: Diagnostics, provenance: Provenance, eps: float
) -> Estimate:
    """The log of the mean raw weight. Its error is at least the rounding `eps` of the model's arithmetic."""
    moments = estimators.log_evidence(log_weights)
    moments = moments._replace(mcse=max(moments.mcse, eps * max(1.0, abs(moments.value))))
    value, mcse, bias, ess, k = log_weights.new_tensor([*moments, diagnostics.pareto_k]).unbind()
    reasons = diagnostics.reasons or verdict.tail_reasons(diagnostics.pareto_k, len(log_weights), raw=True)
    improper = ", ".join(f"'{name}'" for name in provenance.improper_sites)
    notes = (f"The prior of {improper} is improper, so the evidence is defined only up to a constant.",)
    return Estimate(value, mcse, bias, ess, k, "standard", tuple(reasons), notes if improper else ())
