"""Mixtures of multivariate Gaussians or Student-ts, and the parameters behind them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.distributions.score_parts import ScoreParts
from pyro.nn import PyroParam
from torch import Tensor

from pyro_is.batching.capacity import check_bytes
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import ArgumentError, ArgumentTypeError, check_positive
from pyro_is.guides.vector_guide import VectorGuide, starting_point

BYTES_PER_ENTRY = 32  # of a Cholesky factor, with its gradient and its optimiser's moments
DF_RANGE = (0.5, 100.0)  # below, draws overflow; above, float32 loses the normalising constant


class EllipticalMixture(dist.TorchDistribution):
    """A mixture of multivariate Student-ts, or of Gaussians if `df` is None. Components come first.

    Draws are differentiable in the components. The weights get a score-function term in `score_parts`.
    """

    arg_constraints: dict[str, Any] = {}
    support, has_rsample = constraints.real_vector, True

    def __init__(self, weights: Tensor, locs: Tensor, scale_trils: Tensor, df: Tensor | None) -> None:
        self.weights, self.locs, self.scale_trils, self.df = weights, locs, scale_trils, df
        super().__init__(event_shape=locs.shape[-1:], validate_args=False)

    @property
    def loc(self) -> Tensor:
        return self.weights @ self.locs

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        like: Any = {"dtype": self.locs.dtype, "device": self.locs.device}
        noise = torch.randn((*sample_shape, *self.event_shape), **like)
        offsets = torch.einsum("kij,...j->...ki", self.scale_trils, noise)
        uniform = torch.rand((*sample_shape, 1), **like)
        index = (uniform >= self.weights.cumsum(0)[:-1]).sum(-1, keepdim=True)
        chosen = (index == torch.arange(len(self.weights), device=index.device)).to(noise.dtype)
        offset = (chosen[..., None] * offsets).sum(-2)
        if self.df is not None:
            half = (chosen * self.df).sum(-1, keepdim=True) / 2
            offset = offset * dist.Gamma(half, half, validate_args=False).rsample().rsqrt()
        return chosen @ self.locs + offset

    def log_prob(self, value: Tensor) -> Tensor:
        return (self._component_log_probs(value) + self.weights.log()).logsumexp(-1)

    def score_parts(self, value: Tensor) -> ScoreParts:
        components = self._component_log_probs(value)
        log_prob = (components + self.weights.detach().log()).logsumexp(-1)
        score = (components.detach() + self.weights.log()).logsumexp(-1) if len(self.weights) > 1 else 0
        return ScoreParts(log_prob, score, log_prob)

    def _component_log_probs(self, value: Tensor) -> Tensor:
        dim = self.event_shape[0]
        identity = torch.eye(dim, dtype=self.locs.dtype, device=self.locs.device)
        # One inverse for all draws: a triangular solve under vmap would copy the matrix for each.
        inverses = torch.linalg.solve_triangular(self.scale_trils, identity, upper=False)
        distance = (
            torch.einsum("kij,...kj->...ki", inverses, value[..., None, :] - self.locs).square().sum(-1)
        )
        log_det = self.scale_trils.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        if self.df is None:
            return -(distance + dim * math.log(2 * math.pi)) / 2 - log_det
        return student_t_log_density(distance, self.df, dim, -log_det)


def student_t_log_density(distance: Tensor, df: Tensor, dim: int, log_factor: Tensor | float) -> Tensor:
    """Of a standard multivariate Student-t times a factor, at squared distances from its centre."""
    power = (df + dim) / 2
    constant = power.lgamma() - (df / 2).lgamma() + df / 2 * df.log() - dim / 2 * math.log(math.pi)
    return torch.addcmul(constant + log_factor, (distance + df).log(), power, value=-1)


class EllipticalGuide(VectorGuide):
    """A guide with the parameters `loc`, `scale`, `shear` and, unless Gaussian, `df`.

    The Cholesky factor is `scale` times a unit triangle, so that its entries learn at any scale.
    """

    num_components = 1

    def __init__(
        self,
        model: Callable[..., Any],
        df: float | None,
        init_scale: float,
        init_values: Mapping[str, Any] | None,
    ) -> None:
        super().__init__(model)
        if df is not None and not DF_RANGE[0] < check_positive("df", df) < DF_RANGE[1]:
            raise ArgumentError(f"df must lie between {DF_RANGE[0]:g} and {DF_RANGE[1]:g}, not {df!r}.")
        self._init_df = df
        self._init_scale = check_positive("init_scale", init_scale)
        if not isinstance(init_values, Mapping | None):
            raise ArgumentTypeError(f"init_values must be a dict of values by site, not {init_values!r}.")
        self._init_values = dict(init_values or {})

    def _initial_loc(self, point: Tensor) -> Tensor:
        return point

    def _build(self, space: LatentSpace) -> None:
        count, device = self.num_components, next((b.site.value.device for b in space.blocks.values()), None)
        check_bytes(
            f"{type(self).__name__} with {count:,} full covariance(s) in {space.dim:,} dimensions",
            BYTES_PER_ENTRY * count * space.dim**2,
            device or torch.device("cpu"),
            "Use fewer components, or a guide such as AutoLowRankMultivariateNormal.",
        )
        loc = self._initial_loc(starting_point(space, self._init_values))
        self.loc = PyroParam(loc)
        if self.loc.shape != loc.shape:
            raise ArgumentError(
                f"Pyro's parameter store holds another {type(self).__name__}'s parameters, of another shape. "
                "Call pyro.clear_param_store() first."
            )
        self.scale = PyroParam(torch.full_like(loc, self._init_scale), constraints.positive)
        self.shear = PyroParam(loc.new_zeros((*loc.shape, space.dim)))
        if self._init_df is not None:
            self.df = PyroParam(loc.new_full(loc.shape[:-1], self._init_df), constraints.interval(*DF_RANGE))

    def _scale_tril(self) -> Tensor:
        scale = self.scale
        # Adam moves every entry at one rate, so a long row must count each of them for less.
        shear = self.shear.tril(-1) / math.sqrt(scale.shape[-1])
        return scale[..., None] * shear + scale.diag_embed()

    def _mixture(self, weights: Tensor) -> EllipticalMixture:
        count = len(weights)
        locs = self.loc.reshape(count, -1)
        df = None if self._init_df is None else self.df.reshape(count)
        return EllipticalMixture(weights, locs, self._scale_tril().reshape(*locs.shape, -1), df)
