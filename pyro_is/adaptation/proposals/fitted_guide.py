"""An adapted proposal as an ordinary Pyro guide."""

from collections.abc import Callable
from typing import Any, Protocol

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_is.adaptation.maps.bijections import IDENTITY
from pyro_is.density.flat_density import FlatDensity


class Vectors(Protocol):
    """A distribution of vectors `(N, dim)`."""

    @property
    def dim(self) -> int: ...

    def sample(self, size: int) -> Tensor: ...

    def log_prob(self, vectors: Tensor, /) -> Tensor: ...


class _Distribution(dist.TorchDistribution):
    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors
        super().__init__(torch.Size(), torch.Size([vectors.dim]), validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.vectors.sample(torch.Size(sample_shape).numel()).reshape(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.vectors.log_prob(value.reshape(-1, value.shape[-1])).reshape(value.shape[:-1])


class FittedGuide:
    """Proposes the model's continuous latents, one draw at a time, as fitted to the data of its run.

    `to_points` takes the `vectors` to points of the density, and gives the log Jacobian.
    """

    def __init__(
        self,
        density: FlatDensity,
        vectors: Vectors,
        to_points: Callable[[Tensor], tuple[Tensor, Tensor]] = IDENTITY.inverse,
    ) -> None:
        self._density, self._vectors, self._to_points = density, vectors, to_points

    def __call__(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        vector = pyro.sample("_adapted_point", _Distribution(self._vectors), infer={"is_auxiliary": True})
        with pyro.poutine.block():
            points, mapped = self._to_points(vector[None])
            sites, log_jacobians = self._density.constrain(points[0])
        log_jacobians[next(iter(log_jacobians))] += mapped[0]
        values = {}
        for name, log_jacobian in log_jacobians.items():
            value = sites[name].value.to(self._density.space.prototype[name].value.dtype)
            values[name] = pyro.sample(name, dist.Delta(value, -log_jacobian, event_dim=value.dim()))
        return values
