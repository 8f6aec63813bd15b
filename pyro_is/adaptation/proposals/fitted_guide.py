"""An adapted mixture as an ordinary Pyro guide."""

from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.density.flat_density import FlatDensity


class _MixtureDistribution(dist.TorchDistribution):
    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, mixture: Mixture) -> None:
        self.mixture = mixture
        super().__init__(torch.Size(), mixture.locs.shape[1:], validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.mixture.sample(torch.Size(sample_shape).numel()).reshape(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.mixture.log_prob(value.reshape(-1, value.shape[-1])).reshape(value.shape[:-1])


class FittedGuide:
    """Proposes the model's continuous latents, one draw at a time, as fitted to the data of its run."""

    def __init__(self, density: FlatDensity, mixture: Mixture) -> None:
        # The model runs in its own precision here, where the wildest draws would overflow.
        self._density, self._mixture = density, replace(mixture, defence_df=mixture.df)

    def __call__(self, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        point = pyro.sample(
            "_adapted_point", _MixtureDistribution(self._mixture), infer={"is_auxiliary": True}
        )
        with pyro.poutine.block():
            sites, log_jacobians = self._density.constrain(point)
        values = {}
        for name, log_jacobian in log_jacobians.items():
            value = sites[name].value.to(self._density.space.prototype[name].value.dtype)
            values[name] = pyro.sample(name, dist.Delta(value, -log_jacobian, event_dim=value.dim()))
        return values
