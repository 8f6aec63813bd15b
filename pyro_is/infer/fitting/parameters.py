"""Finding a guide's parameters, and setting them."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.weighing.pairing import Pairing

_LAYERS = torch.nn.Linear, torch.nn.Conv1d, torch.nn.Conv2d, torch.nn.RNNBase
MODULE_NAMESPACE_DIVIDER = "$$$"  # in the names that `pyro.module` gives


class _Names(Messenger):
    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, None] = {}

    def _pyro_param(self, msg: dict[str, Any]) -> None:
        self.names[msg["name"]] = None


class GuideParameters(_Names):
    """The guide's unconstrained parameters, without the model's. While active, it notes new ones."""

    def __init__(self, pairing: Pairing) -> None:
        super().__init__()
        with _Names() as model:
            pairing.target.prototype(pairing.args, pairing.kwargs)
        self._excluded = set(model.names)
        self._module = pairing.proposal.module
        with self:
            run_once(pairing.proposal.trace, pairing.args, pairing.kwargs)

    def current(self) -> dict[Tensor, str]:
        """Each parameter, with its name."""
        store = dict(pyro.get_param_store().named_parameters())
        found: dict[Tensor, str] = {value: name for name, value in self._module.named_parameters()}
        found |= {store[name]: name for name in self.names if name in store}
        theirs = {store[name] for name in self._excluded if name in store}
        return {value: name for value, name in found.items() if value.requires_grad and value not in theirs}

    def network_weights(self) -> set[Tensor]:
        """The parameters of the guide's layers. One without a bias is a regression, as in AutoStructured."""
        layers = [
            part for part in self._module.modules() if isinstance(part, _LAYERS) and part.bias is not None
        ]
        weights = {parameter for layer in layers for parameter in layer.parameters()}
        return weights | {value for value, name in self.current().items() if MODULE_NAMESPACE_DIVIDER in name}

    def snapshot(self) -> dict[Tensor, Tensor]:
        return {parameter: parameter.detach().clone() for parameter in self.current()}


@torch.no_grad()
def assign(values: Mapping[Tensor, Tensor]) -> None:
    """Set parameters in place."""
    for parameter, value in values.items():
        parameter.copy_(value)


def gradients_of(surrogate: Tensor, parameters: list[Tensor], retain: bool = False) -> dict[Tensor, Tensor]:
    """Zero for a parameter that this step did not use."""
    if not surrogate.requires_grad:
        return {parameter: torch.zeros_like(parameter) for parameter in parameters}
    found = torch.autograd.grad(surrogate, parameters, retain_graph=retain, materialize_grads=True)
    # In torch 2.9 the zeros themselves require a gradient.
    return {parameter: gradient.detach() for parameter, gradient in zip(parameters, found, strict=True)}
