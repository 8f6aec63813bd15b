"""What runs of a model have shown of its sites and its data, for a result to keep."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Independent

from pyro_is.batching.draw_context import under_vmap
from pyro_is.internals import is_batched, mask_of
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import base_constraint, bounds, has_atom, support_of, unwrap

TOLERANCE = 1e-5  # relative; the same data may have passed through either precision
LONGEST_SERIES = 2**17  # elements of an observed series that a result keeps
# The families whose later elements can be drawn given the earlier ones.
SERIES = (
    torch.distributions.MultivariateNormal
    | torch.distributions.LowRankMultivariateNormal
    | dist.MultivariateStudentT
    | dist.GaussianHMM
    | dist.IndependentHMM
)


class Fingerprint(NamedTuple):
    """A few sums of the finite, unmasked values of an observed site. Only `keyed` depends on their order."""

    shape: tuple[int, ...]
    size: int
    total: float
    absolute: float
    squares: float
    keyed: float

    @staticmethod
    def of(site: Site) -> "Fingerprint | None":
        """None for a factor, and where the values or their mask differ between the draws of a batch."""
        if is_factor(site) or is_batched(site.value) or is_batched(live := unmasked(site)):
            return None
        live = live.to(site.value.device)[(...,) + (None,) * len(event_shape(site))]
        return Fingerprint.of_values(site.value, live)

    @staticmethod
    def of_values(values: Any, live: Tensor | bool = True) -> "Fingerprint":
        """Of a tensor or a number."""
        value = torch.as_tensor(values).detach().double()
        live = value.isfinite() & live
        x = torch.where(live, value, 0.0).flatten()
        sums = live.sum().double(), x.sum(), x.abs().sum(), x @ x, x @ keys(len(x)).to(x)
        size, *rest = torch.stack(sums).tolist()
        return Fingerprint(tuple(n for n in live.shape if n != 1), int(size), *rest)

    def has_values_of(self, other: "Fingerprint") -> bool:
        """Whether both have the same values, in any order."""
        return (
            self.size == other.size
            and abs(self.total - other.total) <= TOLERANCE * self.absolute
            and math.isclose(self.squares, other.squares, rel_tol=2 * TOLERANCE)
        )

    def difference(self, other: "Fingerprint") -> str | None:
        """How the other's data differ from these, in words."""
        if self.size != other.size:
            return f"{other.size:,} values in place of {self.size:,}"
        if not self.has_values_of(other):
            return "other values"
        return "another order" if abs(self.keyed - other.keyed) > TOLERANCE * self.absolute else None


def fingerprints(values: Mapping[str, Any]) -> dict[str, Fingerprint]:
    """Of those values that all the draws of a batch share."""
    return {
        name: Fingerprint.of_values(x)
        for name, x in values.items()
        if not (isinstance(x, Tensor) and is_batched(x))
    }


def keys(size: int) -> Tensor:
    """Fixed numbers between 1 and 2 without a pattern, which make a sum depend on the order of its terms."""
    return 1 + (torch.arange(1, size + 1, dtype=torch.float64).sin() * 43758.5453) % 1


def is_factor(site: Site) -> bool:
    return isinstance(unwrap(site.fn), dist.Unit)


def peeled(site: Site, *, events: bool = True) -> Site:
    """The site with its distribution's masks as its own, and with `events` also without any `to_event`."""
    fn, mask, scale = site.fn, site.mask, site.scale
    while True:
        if isinstance(fn, dist.MaskedDistribution):
            mask = mask_of(fn) if mask is None or mask is True else mask & mask_of(fn)
        elif isinstance(fn, Independent) and events:
            wider = (...,) + (None,) * fn.reinterpreted_batch_ndims
            mask = mask[wider] if isinstance(mask, Tensor) else mask
            scale = scale[wider] if isinstance(scale, Tensor) else scale
        else:
            return replace(site, fn=fn, mask=mask, scale=scale)
        fn = fn.base_dist


def unmasked(site: Site) -> Tensor:
    """Which elements of `peeled(site)` count; it broadcasts to them."""
    mask = peeled(site).mask
    return mask if isinstance(mask, Tensor) else torch.tensor(mask is not False, device=site.value.device)


def event_shape(site: Site) -> torch.Size:
    """Of one of those elements."""
    return torch.Size(getattr(unwrap(site.fn), "event_shape", ()))


def element_shape(site: Site) -> torch.Size:
    """The shape of the site's values, or of its events where they cannot be taken apart."""
    fn = peeled(site).fn
    given = site.value.shape[: site.value.dim() - len(getattr(fn, "event_shape", ()))]
    return torch.Size(dist.util.broadcast_shape(given, getattr(fn, "batch_shape", ())))


def fixed_elements(site: Site) -> tuple[int, ...]:
    """The flat indices at which a continuous latent may keep one value, as on a correlation's diagonal."""
    if site.is_padded or has_atom(site.fn):
        return tuple(range(site.value.numel()))
    support, size = base_constraint(support_of(site.fn)), site.value.shape[-1:].numel()
    if support is constraints.simplex and size == 1:
        return tuple(range(site.value.numel()))
    if support.event_dim != 2 or support in (
        constraints.positive_definite,
        constraints.positive_semidefinite,
    ):
        return ()
    is_triangular = support is not constraints.corr_matrix
    has_unit_diagonal = support in (constraints.corr_matrix, constraints.unit_lower_cholesky)
    ones = size if has_unit_diagonal else int(support is constraints.corr_cholesky)
    places = ((index, *divmod(index % size**2, size)) for index in range(site.value.numel()))
    return tuple(index for index, i, j in places if (is_triangular and j > i) or i == j < ones)


@dataclass
class SiteFacts:
    """What the runs so far have shown of the model's sites. The dicts of None serve as ordered sets."""

    seen: dict[str, tuple[str | None, ...]] = field(default_factory=dict)  # the plate of each dimension
    latent: dict[str, None] = field(default_factory=dict)
    discrete: dict[str, None] = field(default_factory=dict)
    improper: dict[str, None] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)  # of latents; NaN where they vary
    masks: dict[str, tuple[int, ...]] = field(default_factory=dict)  # the elements of latents that count
    data: dict[str, Fingerprint | None] = field(default_factory=dict)
    confirmed: dict[str, None] = field(default_factory=dict)  # data that two runs have shown
    fixed: dict[str, tuple[int, ...]] = field(default_factory=dict)  # see `fixed_elements`
    series: dict[str, list[Any]] = field(default_factory=dict)  # the data of jointly normal outcomes
    params: dict[str, Fingerprint] = field(default_factory=dict)
    interventions: dict[str, Fingerprint] = field(default_factory=dict)

    def learn(self, site: Site) -> bool:
        """Take note of a site, and return whether it is of a kind that results hold."""
        if site.name not in self.seen and site.name not in self.data:
            self._learn_settings(site)
        if not site.is_latent and not site.is_deterministic:
            self._learn_data(site)
            return False
        if site.name not in self.seen:
            self.seen[site.name] = site.plate_names
            if site.is_latent:
                self.latent[site.name] = None
                lower, upper = bounds(site.fn)
                self.bounds[site.name] = _number(lower, torch.amin), _number(upper, torch.amax)
                if site.is_discrete:
                    self.discrete[site.name] = None
                elif fixed := fixed_elements(site):
                    self.fixed[site.name] = fixed
                if site.is_padded and not is_batched(live := unmasked(site)):
                    live = torch.broadcast_tensors(live, live.new_empty(element_shape(site)))[0]
                    self.masks[site.name] = tuple(i for i, x in enumerate(live.flatten().tolist()) if x)
            if site.is_improper:
                self.improper[site.name] = None
        return True

    def _learn_settings(self, site: Site) -> None:
        """The values that decide the model, and are neither its latents nor its observations."""
        if not site.params.keys() <= self.params.keys():
            self.params |= fingerprints(site.params)
        if site.intervention is not None:
            self.interventions |= fingerprints({site.name: site.intervention})

    def _learn_data(self, site: Site) -> None:
        """Outside a batch it takes a second run to show that an observed value is computed from latents."""
        if site.name not in self.data:
            self.data[site.name] = found = Fingerprint.of(site)
            is_whole = found is not None and found.size == site.value.numel() <= LONGEST_SERIES
            if is_whole and isinstance(unwrap(site.fn), SERIES):  # a list is free of any batch or tape
                self.series[site.name] = site.value.tolist()
        elif site.name not in self.confirmed and not under_vmap():
            self.confirmed[site.name] = None
            first, second = self.data[site.name], Fingerprint.of(site)
            if not first or not second or first.difference(second):
                self.data[site.name] = None
                self.series.pop(site.name, None)


def _number(bound: Tensor | float, extreme: Callable[[Tensor], Tensor]) -> float:
    if not isinstance(bound, Tensor):
        return float(bound)
    return math.nan if is_batched(bound) or not bound.numel() else float(extreme(bound.detach()))
