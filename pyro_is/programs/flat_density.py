"""A model as a float64 density on unconstrained vectors, with its gradient."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import AffineTransform, ComposeTransform

from pyro_is.programs.batching import Batched
from pyro_is.programs.internals import is_batched
from pyro_is.programs.latent_space import LatentSpace, bijection
from pyro_is.programs.precision import in_float64
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Recorder, Site, total
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import log_joint
from pyro_is.programs.vmap_rules import sample

MOST_COMBINATIONS = 256
_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.LogNormal)


class StructureVaries(Exception):
    """The model's latents are not the same in every draw, so no one vector describes them."""


def discrete_combinations(space: LatentSpace) -> dict[str, Tensor] | None:
    """Every joint value of the discrete latents, site -> `(count, *shape)`; None if there are too many."""
    sites = [site for site in space.prototype.values() if site.is_latent and site.is_discrete]
    choices = []
    for site in sites:
        base = unwrap(site.fn)
        if not isinstance(base, dist.Bernoulli | dist.Categorical | dist.OneHotCategorical):
            return None
        values = base.enumerate_support(expand=False).reshape(-1, *base.event_shape)
        choices.append((values, site.value.numel() // base.event_shape.numel()))
    if sum(repeats * math.log2(len(values)) for values, repeats in choices) > math.log2(MOST_COMBINATIONS):
        return None
    options = [
        [
            torch.stack(picked).reshape(site.value.shape)
            for picked in itertools.product(values, repeat=repeats)
        ]
        for site, (values, repeats) in zip(sites, choices, strict=True)
    ]
    rows = list(itertools.product(*options))
    return {site.name: torch.stack([row[index] for row in rows]) for index, site in enumerate(sites)}


class FlatDensity:
    """The log density of a model's unconstrained latents, with the `discrete` combinations summed out.

    The `noncentred` sites are measured from their prior's location in units of its scale, which straightens
    the funnels of hierarchical models. Points are `(N, dim)`; where the density is undefined it is -inf.
    """

    def __init__(
        self, space: LatentSpace, discrete: dict[str, Tensor], noncentred: frozenset[str] = frozenset()
    ) -> None:
        self.space, self.discrete, self.noncentred = space, discrete, noncentred
        self.dim = space.dim
        self.combinations = len(next(iter(discrete.values()))) if discrete else 1
        self.hierarchical: set[str] = set()  # sites whose prior's location or scale depends on other latents
        self.evaluations = 0
        self.transport: Callable[[Tensor], tuple[Tensor, Any]] = lambda points: (points, 0.0)
        self.batched = Batched(lambda row: {"log_prob": self._run(row)[0]}, "The model")
        self._values = Batched(self._kept_values, None)
        dtypes = {site.value.dtype for site in space.prototype.values()} | {torch.get_default_dtype()}
        self._precision: Callable[[], AbstractContextManager[None]] = (
            in_float64 if torch.float32 in dtypes else nullcontext
        )

    def transported(self, transport: Callable[[Tensor], tuple[Tensor, Tensor]]) -> "FlatDensity":
        """The same density in other coordinates, which `transport` maps to the unconstrained ones."""
        other = copy.copy(self)
        other.transport, other.evaluations = transport, 0
        return other

    def raw_log_prob(self, points: Tensor) -> Tensor:
        """The log density, which may be NaN or +inf."""
        with torch.no_grad():
            return self._by_combination(points).logsumexp(1)

    def log_prob(self, points: Tensor) -> Tensor:
        """The log density."""
        return defined(self.raw_log_prob(points))

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient, which is zero where undefined or where the model has none."""
        values, gradients = [], []
        for part in points.split(max(1, (self.batched.chunk_size or 64) // self.combinations)):
            with torch.enable_grad():
                part = part.detach().requires_grad_()
                value = self._by_combination(part).logsumexp(1)
                found = (
                    torch.autograd.grad(value.sum(), part, allow_unused=True)[0]
                    if value.requires_grad
                    else None
                )
            values.append(defined(value.detach()))
            gradients.append(torch.zeros_like(part) if found is None else found.nan_to_num(0.0, 0.0, 0.0))
        return torch.cat(values), torch.cat(gradients)

    def site_values(self, points: Tensor) -> dict[str, Tensor]:
        """The latent and deterministic sites in the model's dtypes, with discrete ones drawn given the rest."""
        with torch.no_grad():
            rows = {"": self.transport(points)[0]}
            if self.discrete:
                log_probs = defined(self._by_combination(points))
                chosen = (log_probs - torch.empty_like(log_probs).exponential_().log()).argmax(1)
                rows |= {name: values[chosen] for name, values in self.discrete.items()}
            found = self._values(rows).values
        return {name: value.to(self.space.prototype[name].value.dtype) for name, value in found.items()}

    def constrain(self, point: Tensor) -> tuple[dict[str, Site], dict[str, Tensor]]:
        """The model's sites at one point, and the log Jacobian, shared out among the blocks."""
        point, log_jacobian = self.transport(point)
        sites, log_jacobians = self._trace({"": point})
        log_jacobians[next(iter(log_jacobians))] += log_jacobian
        return sites, log_jacobians

    def starting_points(self, proposal: Proposal, size: int) -> Tensor:
        """Draws of a proposal as points. Priors fill in what it leaves out, and improper ones give NaN."""

        def one_draw(_: object) -> dict[str, Tensor]:
            guide = proposal.trace(self.space.args, self.space.kwargs)
            parts = {}

            def supply(name: str, fn: Any) -> Tensor | None:
                if name not in self.space.blocks:
                    return None
                transform, shape = self._transform(name, fn), self.space.blocks[name].shape
                if name not in guide and isinstance(unwrap(fn), dist.ImproperUniform):
                    parts[name] = torch.full(shape, math.nan)
                    return transform(torch.randn(shape))
                value = guide[name].value if name in guide else sample(fn)
                parts[name] = transform.inv(value)
                return value

            Recorder(supply).run(self.space.target, self.space.args, self.space.kwargs)
            self._check_structure(parts)
            return {"": torch.cat([parts[name].flatten().double() for name in self.space.blocks])}

        with torch.no_grad():
            return Batched(one_draw, None)({}, size).values[""]

    def _by_combination(self, points: Tensor) -> Tensor:
        rows = {
            name: values.repeat(len(points), *[1] * (values.dim() - 1))
            for name, values in self.discrete.items()
        }
        points, log_jacobian = self.transport(points)
        rows[""] = points.repeat_interleave(self.combinations, 0) if self.discrete else points
        self.evaluations += len(points)
        log_probs = self.batched(rows).values["log_prob"].reshape(len(points), self.combinations)
        return (log_probs.T + log_jacobian).T

    def _transform(self, name: str, fn: Any) -> Transform:
        transform, base = bijection(name, fn), unwrap(fn)
        if type(base) not in _LOCATION_SCALE:
            return transform
        if is_batched(base.loc) or is_batched(base.scale):
            self.hierarchical.add(name)
        if name not in self.noncentred:
            return transform
        return ComposeTransform([AffineTransform(base.loc, base.scale, len(fn.event_shape)), transform])

    def _check_structure(self, found: Mapping[str, Tensor]) -> None:
        if found.keys() != self.space.blocks.keys():
            raise StructureVaries

    def _trace(self, row: Mapping[str, Tensor]) -> tuple[dict[str, Site], dict[str, Tensor]]:
        log_jacobians = {}

        def supply(name: str, fn: Any) -> Tensor | None:
            if name not in self.space.prototype or fn.shape() != self.space.prototype[name].fn.shape():
                raise StructureVaries
            if name not in self.space.blocks:
                return row.get(name)
            block, transform = self.space.blocks[name], self._transform(name, fn)
            free = row[""][block.span].reshape(block.shape)
            value = transform(free)
            log_jacobians[name] = total(transform.log_abs_det_jacobian(free, value))
            return value

        with self._precision():
            sites = Recorder(supply).run(self.space.target, self.space.args, self.space.kwargs)
        self._check_structure(log_jacobians)
        return sites, log_jacobians

    def _run(self, row: Mapping[str, Tensor]) -> tuple[Tensor, dict[str, Site]]:
        sites, log_jacobians = self._trace(row)
        with self._precision():
            return sum(log_jacobians.values(), log_joint(sites, score_padding=True)), sites

    def _kept_values(self, row: Mapping[str, Tensor]) -> dict[str, Tensor]:
        sites = self._trace(row)[0]
        return {name: site.value for name, site in sites.items() if site.is_latent or site.is_deterministic}


def defined(log_prob: Tensor) -> Tensor:
    """NaN and overflow as zero density."""
    return log_prob.nan_to_num(-math.inf, -math.inf, -math.inf)
