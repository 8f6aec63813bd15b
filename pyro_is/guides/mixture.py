"""A mixture guide."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.nn import PyroParam
from torch import Tensor

from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import check_choice, check_count
from pyro_is.guides.elliptical import EllipticalGuide, EllipticalMixture

EVEN_SHARE = 0.05  # of the weight is split evenly: a component that is never drawn cannot learn


class AutoMixture(EllipticalGuide):
    """A mixture of multivariate Gaussians or Student-ts on the unconstrained latents.

    Args:
        model: a Pyro model or a `Target`.
        num_components: the number of components, each with its own location and full covariance.
        family: "student_t", with learnable degrees of freedom, or "normal".
        df: the degrees of freedom that Student-t components start from.
        init_scale: the components' starting scale, and their spread around the starting point.
        init_values: values to start from, by site; by default the middle of the prior.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        num_components: int = 4,
        *,
        family: str = "student_t",
        df: float = 5.0,
        init_scale: float = 1.0,
        init_values: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("family", family, ("student_t", "normal"))
        super().__init__(model, df if family == "student_t" else None, init_scale, init_values)
        self.num_components = check_count("num_components", num_components)

    @property
    def weights(self) -> Tensor:
        """The components' probabilities."""
        return (1 - EVEN_SHARE) * self.logits.softmax(0) + EVEN_SHARE / self.num_components

    def _initial_loc(self, point: Tensor) -> Tensor:
        offsets = torch.randn(self.num_components, len(point)).to(point)
        offsets = offsets - offsets.mean(0)
        return point + self._init_scale * offsets / offsets.square().mean().sqrt().clamp(min=1e-6)

    def _build(self, space: LatentSpace) -> None:
        super()._build(space)
        self.logits = PyroParam(self.loc.new_zeros(self.num_components))

    def _distribution(self, space: LatentSpace) -> EllipticalMixture:
        return self._mixture(self.weights)
