"""The distribution to be sampled, known up to a constant."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Distribution

from pyro_is.batching.batched import Batched, run_once
from pyro_is.batching.draw_context import factorisation_failed, under_vmap
from pyro_is.batching.loop_causes import Unbatchable
from pyro_is.errors import ArgumentError, ArgumentTypeError, SiteError, check_count
from pyro_is.programs.isolation import isolated
from pyro_is.programs.like_sites import scored_by_kind
from pyro_is.programs.sites import DENSITY_ARGUMENT, Recorder, Site, Supply, feasible_value, total
from pyro_is.programs.supports import unwrap

Shape = int | Sequence[int]
DEFAULT_SITE, RETURN_SITE = "x", "_RETURN"


class Target:
    """An unnormalised density: a Pyro model, a torch distribution, or a plain log-density.

    `log_density(x, *args, **kwargs)` takes one draw and returns its log density. `x` is a tensor, stored
    as the site "x", or a dict of tensors where there are several sites. `shape` gives the shape of `x`, or
    a dict of shapes; left out, it follows the proposal. `support` is a constraint, or a dict of them; left
    out, the density is taken to be zero wherever the proposal cannot go.

    >>> Target(log_density=lambda x: -x.square().sum() / 2, shape=2).log_prob({"x": torch.ones(3, 2)})
    tensor([-1., -1., -1.], dtype=torch.float64)
    """

    # How the model is run. The audit changes the first three where a run disagrees with Pyro.
    loop_cause: str | None = None  # why it must not be batched
    widens_data = True  # whether a float64 run also widens what it computes from its data alone
    is_noisy = False  # whether its density takes several values at one point
    count_bound = 0  # the least bound up to which latent counts are summed
    keeps_return = False  # whether its return value is a deterministic site

    def __init__(
        self,
        model: "Callable[..., Any] | Distribution | Target | None" = None,
        *,
        log_density: Callable[..., Tensor] | None = None,
        shape: Shape | Mapping[str, Shape] | None = None,
        support: Any = None,
    ) -> None:
        if (model is None) == (log_density is None):
            raise ArgumentError("Target takes either a model or log_density=, and exactly one of them.")
        if isinstance(model, Target):
            vars(self).update(vars(model))
            return
        source = log_density if model is None else model
        if not callable(source) and not isinstance(source, Distribution):
            raise ArgumentTypeError(
                f"model must be a Pyro model, a distribution or a log-density, not {type(source).__name__}."
            )
        for size in shape.values() if isinstance(shape, Mapping) else [] if shape is None else [shape]:
            for length in size if isinstance(size, Sequence) else [size]:
                check_count("shape", length, minimum=0)
        supports = support.values() if isinstance(support, Mapping) else [support]
        if not all(isinstance(part, constraints.Constraint | None) for part in supports):
            raise ArgumentTypeError(
                f"support must be a torch constraint, or a dict of them, not {support!r}."
            )
        self.source: Any = source
        self.is_log_density: bool = model is None or shape is not None or support is not None
        self.shape, self.support = shape, support

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Run the target as a Pyro model, so that it also serves to build an AutoGuide."""
        if self.loop_cause and under_vmap():
            raise Unbatchable(self.loop_cause)
        returned = self._run(args, kwargs)
        if self.keeps_return:
            pyro.deterministic(RETURN_SITE, _as_one_tensor(returned))
        return returned

    def changed(self, **settings: Any) -> "Target":
        """A copy that is run in another way."""
        other = copy.copy(self)
        vars(other).update(settings)
        return other

    def _run(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Any:
        if isinstance(self.source, Distribution):
            name = next(iter(self.shape)) if isinstance(self.shape, Mapping) else DEFAULT_SITE
            return pyro.sample(name, as_pyro_distribution(self.source))
        if not self.is_log_density:
            return self.source(*args, **kwargs)
        if self.shape is None:
            raise ArgumentError("Without a proposal to follow, Target(log_density=...) needs shape=.")
        shapes = self.shape if isinstance(self.shape, Mapping) else {DEFAULT_SITE: self.shape}
        values = {}
        for name, shape in shapes.items():
            support = self.support.get(name) if isinstance(self.support, Mapping) else self.support
            size = torch.Size([shape] if isinstance(shape, int) else shape)
            base = support or constraints.real
            flat = dist.ImproperUniform(constraints.independent(base, len(size) - base.event_dim), (), size)
            values[name] = pyro.sample(name, flat, infer={DENSITY_ARGUMENT: support is not None})
        point = values if len(values) > 1 else next(iter(values.values()))
        pyro.factor("log_density", torch.as_tensor(self.source(point, *args, **kwargs)))
        return point

    def trace(
        self,
        values: Mapping[str, Tensor],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        minibatch: dict[str, Tensor] | None = None,
    ) -> dict[str, Site]:
        """The sites of one draw, at the given latent values; other latents are drawn from their priors."""
        return Recorder(replay(values), minibatch).run(self, args, kwargs)

    def prototype(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Site]:
        """The sites of one run, at a draw from the prior or at a feasible point where that is flat."""

        def supply(name: str, fn: Any) -> Tensor | None:
            return feasible_value(fn) if isinstance(unwrap(fn), dist.ImproperUniform) else None

        with torch.no_grad():
            return run_once(Recorder(supply).run, self, args, kwargs)

    @isolated()
    def log_prob(self, samples: Mapping[str, Tensor], /, *args: Any, **kwargs: Any) -> Tensor:
        """The log joint of each draw in `samples` (site -> `(N, ...)`), in float64."""

        def score(draw: dict[str, Tensor]) -> dict[str, Tensor]:
            sites = self.trace(draw, args, kwargs)
            for site in sites.values():
                if site.drawn and site.is_latent:
                    raise SiteError(f"The draws have no values for the model's latent site '{site.name}'.")
            return {"log_prob": log_joint(sites)}

        with torch.random.fork_rng():
            self.prototype(args, kwargs)  # parameters must be created outside vmap
        return Batched(score, "The model")(samples).values["log_prob"]


def _as_one_tensor(returned: Any) -> Tensor:
    try:
        if isinstance(returned, list | tuple) and returned:
            return torch.stack([_as_one_tensor(part) for part in returned])
        return torch.as_tensor(returned)
    except (TypeError, ValueError, RuntimeError) as error:
        raise SiteError(
            f"sites names '{RETURN_SITE}', but the model returns a {type(returned).__name__} that is not one "
            "tensor or number. Record its parts with pyro.deterministic."
        ) from error


def replay(values: Mapping[str, Tensor]) -> Supply:
    """Supply sites with the given values, whose shapes must be the sites' own up to dimensions of size 1."""

    def supply(name: str, fn: Any) -> Tensor | None:
        value = values.get(name)
        if value is None or not hasattr(fn, "batch_shape"):
            return value
        shape = fn.batch_shape + fn.event_shape
        if value.shape == shape:
            return value
        if [size for size in value.shape if size != 1] != [size for size in shape if size != 1]:
            raise SiteError(
                f"Site '{name}' has shape {tuple(shape)} in the model, but is given a value of shape "
                f"{tuple(value.shape)}. Check the guide's plates and .expand()."
            )
        return value.reshape(shape)

    return supply


def add_terms(terms: Sequence[Tensor]) -> Tensor:
    """Sum log densities. A zero density wins over the NaNs that an impossible value causes downstream."""
    if not terms:
        return torch.zeros((), dtype=torch.float64)
    device = next((term.device for term in terms if not term.is_cpu), None)
    return add_stacked(torch.stack([term.to(device) for term in terms] if device else list(terms)))


def add_stacked(terms: Tensor) -> Tensor:
    """The same along the first dimension of a tensor."""
    return torch.where((terms == -torch.inf).any(0), -torch.inf, terms.sum(0))


def log_joint(sites: Mapping[str, Site], *, score_padding: bool = False) -> Tensor:
    """The model's log density at one draw; -inf if a matrix factorisation failed.

    `score_padding` gives masked-out elements of latents their prior density, which keeps the joint proper
    for a proposal that draws them too.
    """
    scored = (site for site in sites.values() if not site.is_deterministic)
    groups = scored_by_kind(scored, padded_log_prob_sum if score_padding else Site.log_prob_sum)
    terms = [add_stacked(scores) if len(group) > 1 else scores[0] for group, scores in groups]
    failed = factorisation_failed()
    return add_terms(terms) if failed is None else torch.where(failed, -torch.inf, add_terms(terms))


def padded_log_prob_sum(site: Site) -> Tensor:
    """A site's term of `log_joint` with `score_padding`."""
    return total(site.log_prob(masked=False)) if site.is_latent and site.is_padded else site.log_prob_sum()


def as_pyro_distribution(distribution: Distribution) -> Any:
    """A distribution that `pyro.sample` accepts, with its whole shape as one event."""
    return dist.Independent(distribution, len(distribution.batch_shape))
