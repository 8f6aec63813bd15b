"""Running a Pyro program once, and recording its sites."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent, biject_to

from pyro_is.batching.draw_context import under_vmap
from pyro_is.batching.sampling import sample
from pyro_is.errors import Draw, SiteError
from pyro_is.internals import intervener, mask_of, patched, unsubsampled
from pyro_is.programs.log_densities import (
    blank_masked,
    has_invalid_parameters,
    log_density,
    normal_log_density_sum,
)
from pyro_is.programs.observations import ALL_THE_DATA, as_value, check_shapes
from pyro_is.programs.supports import support_of, unwrap

# Marks the flat latent site through which a plain log-density receives its argument.
DENSITY_ARGUMENT = "pyro_is_density_argument"
_STRAIGHT_THROUGH = dist.RelaxedBernoulliStraightThrough, dist.RelaxedOneHotCategoricalStraightThrough


@dataclass
class Site:
    """One `pyro.sample` statement in one draw.

    `drawn` says that its value came from its own `fn`. `log_parts` is as for `log_density`. `params` has the
    `pyro.param` values of the whole run, and `intervention` the value that `poutine.do` gives to the rest.
    """

    name: str
    fn: Any
    value: Tensor
    observed: bool
    drawn: bool
    scale: Tensor | float
    mask: Tensor | bool | None
    plates: tuple[Any, ...]
    infer: Mapping[str, Any]
    log_parts: Tensor | None = None
    params: Mapping[str, Tensor] = field(default_factory=dict)
    intervention: Any = None

    @property
    def is_delta(self) -> bool:
        return isinstance(unwrap(self.fn), dist.Delta)

    @property
    def is_deterministic(self) -> bool:
        """From `pyro.deterministic`, a reparameteriser, or a model's own unobserved `Delta`."""
        return self.is_delta and (self.drawn or (self.observed and self.is_switched_off))

    @property
    def is_latent(self) -> bool:
        return not self.observed and not self.is_deterministic

    @property
    def is_discrete(self) -> bool:
        return bool(support_of(self.fn).is_discrete)

    @property
    def is_switched_off(self) -> bool:
        """Whether `mask(False)` covers the site; on a latent, that is Pyro's idiom for a flat prior."""
        return any(mask is False for mask in self._masks())

    @property
    def is_improper(self) -> bool:
        flat = self.is_switched_off or isinstance(unwrap(self.fn), dist.ImproperUniform)
        return self.is_latent and flat and DENSITY_ARGUMENT not in self.infer

    @property
    def is_padded(self) -> bool:
        """Whether a tensor masks some elements, as `obs_mask` and ragged data do."""
        return any(isinstance(mask, Tensor) for mask in self._masks())

    @property
    def plate_names(self) -> tuple[str | None, ...]:
        """For each dimension of the value, the plate that it runs along."""
        found: list[str | None] = [None] * self.value.dim()
        batch_dims = self.value.dim() - len(getattr(self.fn, "event_shape", ()))
        for frame in (frame for frame in self.plates if frame.vectorized):
            if batch_dims + frame.dim >= 0 and self.value.shape[batch_dims + frame.dim] == frame.size:
                found[batch_dims + frame.dim] = frame.name
            elif self.is_deterministic and self.value.shape.count(frame.size) == 1:  # it is all one event
                found[self.value.shape.index(frame.size)] = frame.name
        return tuple(found)

    def _check_density(self) -> None:
        """Raise where Pyro's `log_prob` is not the density of the distribution's values."""
        base = unwrap(self.fn)
        if isinstance(base, dist.Stable) and base.coords == "S":
            advice = 'Use coords="S0", with loc + scale * skew * tan(pi * stability / 2) as its loc.'
        elif isinstance(base, _STRAIGHT_THROUGH) and not self.observed:
            advice = "Use the discrete distribution that it relaxes."
        else:
            return
        raise SiteError(
            f"Site '{self.name}' cannot be weighed: the log_prob of this {type(base).__name__} is not the "
            f"density of its draws. {advice}"
        )

    def _masks(self) -> Iterator[Any]:
        yield self.mask
        fn = self.fn
        while isinstance(fn, Independent | dist.MaskedDistribution):
            if isinstance(fn, dist.MaskedDistribution):
                yield mask_of(fn)
            fn = fn.base_dist

    def log_prob(self, *, masked: bool = True) -> Tensor:
        """The site's part of the model's log joint, scaled, for each batch element."""
        self._check_density()
        mask = self.mask if masked else None
        fn, value = self.fn, self.value
        if mask is False:
            fn = fn.mask(False)
        elif isinstance(mask, Tensor) and self.observed:
            value = blank_masked(value, mask, len(fn.event_shape))
        try:
            result = log_density(fn, value, observed=self.observed, masked=masked, log_parts=self.log_parts)
        except Exception as error:
            error.add_note(f"in the density of site '{self.name}'")
            raise
        if isinstance(self.scale, Tensor):
            result = torch.where(self.scale == 0, 0.0, result) * self.scale
        elif self.scale != 1:
            result = result * self.scale
        return torch.where(mask, result, 0.0) if isinstance(mask, Tensor) else result

    def log_prob_sum(self) -> Tensor:
        """The sum of `log_prob`, in float64."""
        if self.mask is None and not isinstance(self.scale, Tensor):
            result = normal_log_density_sum(self.fn, self.value)
            if result is not None:
                return result * self.scale
        return total(self.log_prob())

    def draw_log_prob(self) -> Tensor:
        """The density that the value was drawn from, which masks and scales do not change.

        Only subsampled plates scale it, to stand for the elements left out.
        """
        self._check_density()
        # A Delta's value is its own point, and its log_prob would only compare the two.
        own_point = isinstance(self.fn, dist.Delta) and self.drawn
        result = self.fn.log_density if own_point else log_density(self.fn, self.value, masked=False)
        for frame in self.plates:
            if frame.full_size is not None and frame.full_size != frame.size:
                result = result * (frame.full_size / frame.size)
        return result


def kept_values(sites: Mapping[str, Site]) -> dict[str, Tensor]:
    """The values that a result holds of one draw."""
    return Draw({name: site.value for name, site in sites.items() if site.is_latent or site.is_deterministic})


def total(log_prob: Tensor) -> Tensor:
    """The sum of a site's elements, in float64."""
    return log_prob.sum(dtype=torch.float64)


Supply = Callable[[str, Any], Tensor | None]


class Recorder(Messenger):
    """Records the sites of a program in `sites`.

    `supply(name, fn)` gives the value of an unobserved site, or None to draw it. Plates use all their
    data, unless `minibatch` is a dict: then it holds each plate's indices, and gains those it lacks.
    """

    def __init__(self, supply: Supply | None = None, minibatch: dict[str, Tensor] | None = None) -> None:
        super().__init__()
        self.supply = supply
        self.minibatch = minibatch
        self.sites: dict[str, Site] = {}
        self.params: dict[str, Tensor] = {}
        self._drawn: set[str] = set()

    def run(
        self, program: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> dict[str, Site]:
        """Run the program and return its sites."""
        try:
            with unsubsampled() if self.minibatch is None else nullcontext(), self:
                program(*args, **kwargs)
        except ValueError as error:
            if not str(error).startswith("Shape mismatch inside plate"):
                raise
            raise SiteError(f"{error}. {ALL_THE_DATA}") from error
        return self.sites

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            self._choose_indices(msg)
        elif msg["value"] is None and not msg["is_observed"]:
            msg["value"] = self.supply(name, fn) if self.supply else None
            if msg["value"] is None:
                self._drawn.add(name)
                if isinstance(unwrap(fn), dist.ImproperUniform):
                    raise SiteError(
                        f"Site '{name}' has an improper prior, which cannot be drawn from. "
                        "Give it a site in the guide, or use AdaptiveSampler."
                    )
                if hasattr(fn, "has_rsample") and not msg["args"] and not msg["kwargs"]:
                    msg["value"] = _draw(name, fn)

    def _choose_indices(self, msg: dict[str, Any]) -> None:
        name, given = msg["name"], msg["value"]
        if self.minibatch is None:
            if given is not None and len(given) != msg["fn"].size:
                raise SiteError(
                    f"Plate '{name}' is given a subsample of {len(given)} of its {msg['fn'].size} elements. "
                    "Importance weights need all the data: run the model without `subsample`."
                )
        elif given is None:
            if name not in self.minibatch:
                self.minibatch[name] = msg["fn"].sample()
            msg["value"] = self.minibatch[name]

    def _pyro_post_param(self, msg: dict[str, Any]) -> None:
        if isinstance(msg["value"], Tensor):
            self.params[msg["name"]] = msg["value"].detach()

    def _pyro_post_sample(self, msg: dict[str, Any]) -> None:
        if site_is_subsample(msg):
            return
        name = msg["name"]
        if name in self.sites:
            raise SiteError(f"Site '{name}' is sampled twice in one run. Give each site its own name.")
        value = as_value(name, msg["fn"], msg["value"])
        if not isinstance(unwrap(msg["fn"]), dist.Delta):
            check_shapes(msg, value)
        self.sites[name] = Site(
            name,
            msg["fn"],
            value,
            msg["is_observed"],
            name in self._drawn,
            msg["scale"],
            msg["mask"],
            msg["cond_indep_stack"],
            msg["infer"],
            params=self.params,
            intervention=handler.data[name] if (handler := intervener(msg)) else None,
        )


class InvalidParameters(SiteError):
    """A site cannot be drawn, since its parameters are outside their range."""


def _draw(name: str, fn: Any) -> Tensor:
    try:
        return sample(fn)
    except RuntimeError as error:
        if under_vmap() or not has_invalid_parameters(fn):
            raise
        raise InvalidParameters(
            f"Site '{name}' cannot be drawn, since a parameter of its {type(unwrap(fn)).__name__} is outside "
            "its range. Constrain the latents that it is computed from."
        ) from error


def feasible_value(fn: Any, sample_shape: tuple[int, ...] = ()) -> Tensor:
    """A fixed point inside a continuous distribution's support."""
    transform = biject_to(fn.support)
    shape = torch.Size(sample_shape) + fn.batch_shape + fn.event_shape
    return transform(torch.zeros(transform.inverse_shape(shape)))


@contextmanager
def drawable_improper_priors() -> Iterator[None]:
    """Let improper priors return a feasible value, so that an AutoGuide can set itself up."""
    with patched(dist.ImproperUniform, "sample", feasible_value):
        yield
