"""A multivariate Student-t guide."""

from collections.abc import Callable, Mapping
from typing import Any

from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import check_positive
from pyro_is.guides.elliptical import EllipticalGuide, EllipticalMixture


class AutoStudentT(EllipticalGuide):
    """A multivariate Student-t on the unconstrained latents, with learnable degrees of freedom.

    Args:
        model: a Pyro model or a `Target`.
        df: the degrees of freedom to start from; they stay between 0.5 and 100.
        init_scale: the scale to start from, in unconstrained space.
        init_values: values to start from, by site; by default the middle of the prior.

    >>> import pyro, pyro.distributions as dist
    >>> guide = AutoStudentT(lambda: pyro.sample("rate", dist.Exponential(1.0)))
    >>> bool(guide()["rate"] > 0), round(guide.df.item())
    (True, 5)
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        df: float = 5.0,
        init_scale: float = 0.1,
        init_values: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(model, check_positive("df", df), init_scale, init_values)

    def _distribution(self, space: LatentSpace) -> EllipticalMixture:
        return self._mixture(self.loc.new_ones(1))
