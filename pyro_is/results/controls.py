"""Control variates, from what a user passes as `controls`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError
from pyro_is.results.expectations import Estimator
from pyro_is.weights.arrays import as_tensor


def control_terms(
    controls: Any,
    evaluate: Callable[[Any], Tensor],
    components: Tensor | None,
    estimator: Estimator,
    method: str,
) -> Tensor | None:
    """Columns with expectation zero under the proposal. `evaluate` gives a quantity in each draw."""
    columns = []
    for control in [controls] if isinstance(controls, str) else controls:
        if isinstance(control, str) and control == "components" and components is not None:
            columns.append(components - 1)
        elif isinstance(control, tuple | list) and len(control) == 2:
            columns.append(
                _centred(evaluate(control[0]), as_tensor("controls", control[1]), estimator, method)
            )
        else:
            raise ArgumentError(
                'controls must list (quantity, known mean) pairs, or "components" for a result of '
                f"MultipleImportanceSampler; not {control!r}."
            )
    return torch.cat(columns, 1) if columns else None


def _centred(values: Tensor, mean: Tensor, estimator: Estimator, method: str) -> Tensor:
    if mean.shape not in ((), values.shape[1:]):
        raise ArgumentError(f"A mean in controls has shape {tuple(mean.shape)}, unlike its quantity.")
    values = values.to(estimator.log_weights).reshape(len(values), -1)
    values, mean = torch.where(estimator.alive[:, None], values, 0.0), mean.flatten().to(values)
    if method == "standard":
        terms = estimator.log_weights.exp()[:, None] * values - mean
    else:
        terms = estimator.weights(method)[:, None] * (values - mean)
    if not terms.isfinite().all():
        raise ArgumentError("A quantity or mean in controls is NaN or infinite.")
    return terms
