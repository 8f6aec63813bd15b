"""What a map is, several maps in a row, and a density as seen through one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_is.weights.arrays import defined


class Map(Protocol):
    """A bijection from points to nearly normal scores. Both ways also give the log Jacobian of `inverse`."""

    def forward(self, points: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def inverse(self, scores: Tensor, /) -> tuple[Tensor, Tensor]: ...


class Density(Protocol):
    """An unnormalised log density of points `(N, dim)`, which is -inf where it is undefined."""

    @property
    def dim(self) -> int: ...

    def log_prob(self, points: Tensor, /) -> Tensor: ...

    def with_gradient(self, points: Tensor, /) -> tuple[Tensor, Tensor]: ...


class Composed(NamedTuple):
    """Maps in the order in which they take points to scores. Without any, it is the identity."""

    maps: tuple[Map, ...] = ()

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return _in_turn([each.forward for each in self.maps], points)

    def inverse(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        return _in_turn([each.inverse for each in reversed(self.maps)], scores)


IDENTITY = Composed()


def _in_turn(steps: list[Callable[[Tensor], tuple[Tensor, Tensor]]], rows: Tensor) -> tuple[Tensor, Tensor]:
    total = rows.new_zeros(rows.shape[:-1])
    for step in steps:
        rows, log_jacobian = step(rows)
        total = total + log_jacobian
    return rows, total


def pulled_back(map: Map, scores: Tensor, gradients: Tensor) -> Tensor:
    """The gradients of a log density by the scores, from those by their points."""
    with torch.enable_grad():
        scores = scores.detach().clone().requires_grad_()
        points, log_jacobian = map.inverse(scores)
        return torch.autograd.grad((points * gradients).sum() + log_jacobian.sum(), scores)[0]


class Pullback(NamedTuple):
    """The density of the scores."""

    density: Density
    map: Map

    @property
    def dim(self) -> int:
        return self.density.dim

    def log_prob(self, scores: Tensor) -> Tensor:
        points, log_jacobian = self.map.inverse(scores)
        return defined(self.density.log_prob(points) + log_jacobian)

    def with_gradient(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        if self.map is IDENTITY:
            return self.density.with_gradient(scores)
        points, log_jacobian = self.map.inverse(scores)
        log_probs, gradients = self.density.with_gradient(points)
        gradients = pulled_back(self.map, scores, gradients)
        return defined(log_probs + log_jacobian), gradients.nan_to_num(0.0, 0.0, 0.0)
