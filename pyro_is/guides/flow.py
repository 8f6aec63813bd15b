"""A normalising-flow guide."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_is.batching.capacity import check_bytes
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import ArgumentTypeError, check_count, import_extra
from pyro_is.guides.elliptical import BYTES_PER_ENTRY, EllipticalGuide, EllipticalMixture
from pyro_is.internals import pyro_name, pyros_validation

DEFENCE_WEIGHT, DEFENCE_SCALE, DEFENCE_DF = 0.15, 3.0, 4.0


class _Flow(dist.TorchDistribution):
    """`loc + scale_tril @ x`, where x is `transform.inv(noise)` or, now and then, a wide Student-t.

    A flow alone can fit the bulk so well that its error bars are smaller than the mass it never reaches.
    """

    arg_constraints: dict[str, Any] = {}
    support, has_rsample = constraints.real_vector, True

    def __init__(self, transform: Any, loc: Tensor, scale_tril: Tensor, df: Tensor | None) -> None:
        self.transform, self.loc, self.scale_tril = transform, loc, scale_tril
        self.identity = torch.ones_like(loc).diag_embed()
        one, origin = loc.new_ones(1), torch.zeros_like(loc)[None]
        self.noise = EllipticalMixture(one, origin, self.identity[None], df)
        self.defence = EllipticalMixture(one, origin, DEFENCE_SCALE * self.identity[None], DEFENCE_DF * one)
        super().__init__(event_shape=loc.shape, validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        bent, wide = self.transform.inv(self.noise.rsample(sample_shape)), self.defence.rsample(sample_shape)
        defend = torch.rand((*sample_shape, 1), device=self.loc.device) < DEFENCE_WEIGHT
        return self.loc + torch.where(defend, wide, bent) @ self.scale_tril.mT

    def log_prob(self, value: Tensor) -> Tensor:
        inverse = torch.linalg.solve_triangular(self.scale_tril, self.identity, upper=False)
        white = (value - self.loc) @ inverse.mT
        noise, log_jacobian = self.transform.call_and_ladj(white)
        mixed = torch.logaddexp(
            self.noise.log_prob(noise) + log_jacobian + math.log1p(-DEFENCE_WEIGHT),
            self.defence.log_prob(white) + math.log(DEFENCE_WEIGHT),
        )
        return mixed - self.scale_tril.diagonal().log().sum()


class AutoFlow(EllipticalGuide):
    """A neural spline flow (Durkan et al., 2019) on the unconstrained latents. Needs the extra "flows".

    Student-t noise passes through spline and affine coupling layers, then a full linear map. The layers
    start as the identity. A share of the draws skips them for a wide Student-t, which guards the tails.

    Args:
        model: a Pyro model or a `Target`.
        num_transforms: the number of coupling layers of each kind.
        hidden_features: the widths of each layer's network.
        df: the noise's degrees of freedom to start from; None makes it Gaussian.
        init_scale: the scale to start from, in unconstrained space.
        init_values: values to start from, by site; by default the middle of the prior.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        num_transforms: int = 2,
        *,
        hidden_features: Sequence[int] = (32, 32),
        df: float | None = 5.0,
        init_scale: float = 0.1,
        init_values: Mapping[str, Any] | None = None,
    ) -> None:
        with pyros_validation():  # undoes what the import does to it
            import_extra("zuko", "flows")
        super().__init__(model, df, init_scale, init_values)
        self.num_transforms = check_count("num_transforms", num_transforms)
        if not isinstance(hidden_features, Sequence):
            raise ArgumentTypeError(f"hidden_features must be a list of widths, not {hidden_features!r}.")
        self.hidden_features = tuple(check_count("hidden_features", width) for width in hidden_features)

    def _build(self, space: LatentSpace) -> None:
        super()._build(space)
        widths = [space.dim, *self.hidden_features, 25 * space.dim]  # a spline has some 25 parameters
        entries = 2 * self.num_transforms * sum(first * second for first, second in pairwise(widths))
        request = f"num_transforms={self.num_transforms:,} with hidden_features={self.hidden_features}"
        check_bytes(request, BYTES_PER_ENTRY * entries, self.loc.device, "Lower them.")
        zuko = import_extra("zuko", "flows")
        options = {"transforms": self.num_transforms, "hidden_features": self.hidden_features, "passes": 2}
        layers = zuko.lazy.LazyComposedTransform(
            *zuko.flows.MAF(space.dim, **options).transform.transforms,
            *zuko.flows.NSF(space.dim, **options).transform.transforms,
        ).to(self.loc)
        for layer in layers.transforms:
            for parameter in (layer.hyper[-1] if hasattr(layer, "hyper") else layer).parameters():
                torch.nn.init.zeros_(parameter)
        self.layers = layers

    def _distribution(self, space: LatentSpace) -> _Flow:
        if not pyro.settings.get("module_local_params"):
            # Follow the parameter store, as the other parameters do, if it was loaded or already filled.
            pyro.module(f"{pyro_name(self)}.layers", self.layers, update_module_params=True)
        df = None if self._init_df is None else self.df[None]
        return _Flow(self.layers(), self.loc, self._scale_tril(), df)
