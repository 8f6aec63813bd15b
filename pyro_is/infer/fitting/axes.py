"""Axes in a guide's parameters along which a step of one moves the guide by about one sd."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.infer.fitting.parameters import assign

RIDGE = 0.95  # the squared correlation from which two scores make a ridge; by chance it is once in 10⁷


class Axes(NamedTuple):
    """Each moves one element by its `unit`, and takes `shear` times that off the element's `partner`.

    An offset and a slope, or a gamma's shape and rate, can have nearly the same score. The shear lays an axis
    along the ridge between them, which a search would otherwise take hundreds of steps to follow.
    """

    unit: Tensor
    partner: Tensor
    shear: Tensor

    @staticmethod
    def of(probes: Mapping[Tensor, Tensor]) -> "Axes":
        """From some draws of each parameter's score. Partners have one place in parameters of one shape."""
        scores = torch.cat([x.flatten(1) if x.dim() > 1 else x[:, None] for x in probes.values()], 1)
        scores = scores.cpu().double()
        partner, shear = torch.arange(scores.shape[1]), torch.zeros_like(scores[0])
        squares, alike = scores.square().sum(0), dict[torch.Size, list[Tensor]]()
        for parameter, own in zip(probes, partner.clone().split([p.numel() for p in probes]), strict=True):
            if earlier := alike.setdefault(parameter.shape, []):
                others = torch.stack(earlier)
                products = (scores[:, others] * scores[:, None, own]).sum(0)
                fit, best = (products.square() / (squares[others] * squares[own])).nan_to_num(0.0).max(0)
                partner[own] = others.gather(0, best[None])[0]
                slope = products.gather(0, best[None])[0] / squares[partner[own]]
                shear[own] = slope.where((fit > RIDGE) & (fit < 1 - 1e-9), 0.0)  # at 1, one is redundant
            earlier.append(own)
        return Axes(unit_of((scores - shear * scores[:, partner]).square().mean(0)), partner, shear)

    def step(self, move: Tensor) -> Tensor:
        """The change in the parameters for a move along the axes."""
        own = self.unit * move
        return own.index_add(0, self.partner, -self.shear * own)

    def slope(self, gradient: Tensor) -> Tensor:
        """Along each axis, from the gradient in the parameters."""
        return self.unit * (gradient - self.shear * gradient[self.partner])


def unit_of(variance: Tensor) -> Tensor:
    """One over the sd of a score, or one for a parameter that has none."""
    return torch.where(variance > 1e-24, variance.rsqrt(), 1.0).nan_to_num(1.0)


def joined(tensors: Iterable[Tensor]) -> Tensor:
    """As one vector in float64."""
    return torch.cat([tensor.detach().flatten().cpu().double() for tensor in tensors])


def move_to(parameters: list[Tensor], point: Tensor) -> None:
    """Set the parameters from one vector."""
    pieces = point.split([parameter.numel() for parameter in parameters])
    assign({p: piece.view(p.shape) for p, piece in zip(parameters, pieces, strict=True)})
