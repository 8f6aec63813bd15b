"""What cross-validation leaves out: a model's data points, alone or in groups."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Independent, TransformedDistribution

from pyro_is.batching.sampling import sample
from pyro_is.errors import ArgumentError, SiteError, TooLargeError, names
from pyro_is.internals import is_batched
from pyro_is.programs.site_facts import element_shape, is_factor, keys, peeled, unmasked
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import bounds, support_of
from pyro_is.results.summary import element_names
from pyro_is.seeding import seeded
from pyro_is.workflow.draws.replaying import Replay
from pyro_is.workflow.validation.joint_outcomes import conditionals, has_conditionals

Sites = Mapping[str, Site]
MOST_OBSERVATIONS = 10**7  # of frequency weights; each has a name, so these take about a gigabyte


class Split(NamedTuple):
    """An observed site as points: their log densities, and the distribution and value of each."""

    log_prob: Tensor
    fn: Any
    value: Tensor
    is_conditional: bool = False


def split(site: Site, blocks: Tensor | None = None) -> Split:
    """A point is a batch element, or an element of the event where there is no batch.

    A joint normal or Student-t is also taken apart where its events are longer than its batch. `blocks`
    labels the points that are left out together.
    """
    site = peeled(site, events=False)
    fn, value = site.fn, site.value
    event = getattr(fn, "event_shape", torch.Size())
    batch = dist.util.broadcast_shape(value.shape[: value.dim() - len(event)], getattr(fn, "batch_shape", ()))
    rows, wider = math.prod(batch), (...,) + (None,) * len(event)
    if isinstance(fn, Independent) and (
        rows == 1 or has_conditionals(fn.base_dist) and rows < fn.base_dist.event_shape.numel()
    ):
        return split(peeled(site), blocks)
    if isinstance(fn, dist.NanMaskedNormal):
        site = peeled(replace(site, fn=dist.Normal(fn.loc, fn.scale).mask(value.isfinite())))
    elif (
        type(fn) in (TransformedDistribution, dist.TransformedDistribution)
        and event
        and all(t.bijective and not t.domain.event_dim for t in fn.transforms)
    ):
        transform = torch.distributions.ComposeTransform(fn.transforms)
        inner = split(replace(site, fn=fn.base_dist, value=transform.inv(value)), blocks)
        if inner.log_prob.dim() == len(batch) + len(event):
            log_jacobian = _weighted(site, transform.log_abs_det_jacobian(inner.value, value), wider)
            outer = dist.TransformedDistribution(inner.fn, fn.transforms)
            return Split(inner.log_prob - log_jacobian, outer, value, inner.is_conditional)
    elif has_conditionals(fn) and rows < event.numel():
        log_prob, marginal = conditionals(fn, value, blocks)
        return Split(
            _weighted(site, torch.where(value.isfinite(), log_prob, 0.0), wider), marginal, value, True
        )
    return Split(site.log_prob(), site.fn, value)


def _weighted(site: Site, terms: Tensor, wider: tuple[Any, ...]) -> Tensor:
    """Terms for the elements of events, under the site's scale and mask."""
    terms = terms * (site.scale[wider] if isinstance(site.scale, Tensor) else site.scale)
    return torch.where(site.mask[wider], terms, 0.0) if isinstance(site.mask, Tensor) else terms


class Points:
    """The data points of a model's `chosen` sites, and the units in which they are left out.

    The elements of those sites lie end to end. `point_of` gives the point of each, or -1 if it is missing; a
    factor in the plate of an observation is part of that point. `unit_of` gives the unit of each point.
    With `one_observation`, a point is one of the `counts` observations that `poutine.scale` makes of a row.
    """

    def __init__(
        self,
        replay: Replay,
        wanted: Collection[str] | None = None,
        groups: Any = None,
        one_observation: bool = False,
    ) -> None:
        first, self.notes = replay.first, list[str]()
        self.chosen = _chosen(replay, wanted, self.notes)
        self._blocks: dict[str, Tensor] = {}
        with seeded(0):
            found = replay.read(self._survey, replay.probes)
        if varying := [name for _, name in found.present]:
            raise SiteError(
                f"Only some draws observe {names(dict.fromkeys(varying))}. Name the others in sites=."
            )
        self.shapes = {name: found.values["live", name].shape[1:] for name in self.chosen}
        self._conditional = [name for name in self.chosen if found.values["conditional", name].any()]
        self.has_conditionals = bool(self._conditional)
        live, values, slack, scales = (
            torch.cat([found.values[part, name].reshape(found.size, -1) for name in self.chosen], 1)
            for part in ("live", "value", "slack", "scale")
        )
        live, sizes = live.any(0), [shape.numel() for shape in self.shapes.values()]
        if not live.any():
            raise SiteError(f"Every observation of {names(self.chosen)} is masked out.")
        places = torch.arange(len(live), device=live.device)
        self.places = dict(zip(self.chosen, places.split(sizes), strict=True))
        parts = {name for name in self.chosen if is_factor(first[name]) or found.values["moving", name].any()}
        host = self._hosts(first, parts, live, places)
        self.heads = (live & (host == places)).nonzero()[:, 0]  # the element that gives each point its name
        self.point_of = torch.where(live, torch.searchsorted(self.heads, host), -1)
        self.labels = {name: _label(name, first) for name in self.chosen}
        every = [x for name in self.chosen for x in element_names(self.labels[name], self.shapes[name])]
        self.names = [every[place] for place in self.heads.tolist()]
        self.values = values[0].masked_fill((values != values[0]).any(0), math.nan)[self.heads]
        self._is_plain = torch.bincount(self.point_of[live], minlength=len(self.heads)) == 1
        self.unit_of, self.unit_names = torch.arange(len(self.heads), device=live.device), self.names
        self.is_grouped = groups is not None
        if groups is not None:
            self._group(groups)
        self._live = live.nonzero()[:, 0]
        # An observation at the edge of a support that moves with the latents is what stops them there.
        pressing = slack.amin(0) < 0.3 * (slack - slack.mean(0)).square().mean(0).sqrt()
        self.bounding = self.unit_of[pressing[self.heads]].unique()
        self.counts = self._counts(scales[:, self.heads]) if one_observation else None
        if not one_observation and (
            weighted := [x for x in self.chosen if (live & (scales[0] != 1))[self.places[x]].any()]
        ):
            self.notes.append(
                f"A row of {names(weighted)} is left out with its whole weight from poutine.scale. If that "
                "counts equal observations, frequency_weights=True leaves out one at a time."
            )
        self.notes.insert(0, self._description(live, host == places))

    def log_likelihoods(self, sites: Sites) -> Tensor:
        """Of each point; in a group of jointly normal points, only their sum has a meaning."""
        terms = [split(sites[name], self._blocks.get(name)).log_prob.flatten() for name in self.chosen]
        flat = (torch.cat(terms) if terms[1:] else terms[0]).double()
        if len(flat) != len(self.heads):
            flat = flat.new_zeros(len(self.heads)).index_add(0, self.point_of[self._live], flat[self._live])
        return flat if self.counts is None else flat / self.counts

    def by_unit(self, terms: Tensor) -> Tensor:
        """The sums of the points' terms, which run along the last dimension."""
        if not self.is_grouped:
            return terms
        return terms.new_zeros(*terms.shape[:-1], len(self.unit_names)).index_add(-1, self.unit_of, terms)

    def predictive(self, sites: Sites) -> Tensor:
        """The mean of each point and its probability integral transform, `(2, points)`, or NaN."""
        parts = [
            _predictive(split(sites[name], self._blocks.get(name)), self.places[name]) for name in self.chosen
        ]
        return torch.where(self._is_plain, torch.cat(parts, 1)[:, self.heads], math.nan)

    def _survey(self, sites: Sites) -> dict[tuple[str, str], Tensor]:
        found: dict[tuple[str, str], Tensor] = {}
        for name in self.chosen:
            if (site := sites.get(name)) is None:
                continue
            points = split(site)
            shape = points.log_prob.shape
            value = slack = torch.full_like(points.log_prob, math.nan, dtype=torch.float64)
            found["moving", name] = torch.tensor(moving := is_batched(unmasked(site)))
            if is_factor(site):
                live = (points.log_prob != 0) | moving
            else:
                event = site.value.dim() - min(
                    site.value.dim(), len(getattr(peeled(site).fn, "event_shape", ()))
                )
                wider = (...,) + (None,) * (site.value.dim() - event)
                known = (moving or unmasked(site)) & (torch.as_tensor(peeled(site).scale) != 0)
                known = (known[wider] & site.value.isfinite()).expand(
                    element_shape(site) + site.value.shape[event:]
                )
                data = torch.where(known, site.value.double(), 0.0).reshape(*shape, -1)
                live = known.reshape(*shape, -1).any(-1)
                value = data[..., 0] if data.shape[-1] == 1 else data @ keys(data.shape[-1]).to(data)
                if data.shape[-1] == 1 and not points.is_conditional:
                    lower, upper = bounds(site.fn)
                    slack = (
                        torch.minimum(site.value - lower, upper - site.value)
                        .expand(known.shape)
                        .reshape(shape)
                        .double()
                    )
            conditional = torch.tensor(points.is_conditional)
            scale = torch.as_tensor(site.scale).to(value)
            wider = (...,) + (None,) * (len(shape) - site.log_prob().dim() if scale.dim() else 0)
            found |= {
                ("scale", name): scale[wider].expand(shape),
                ("live", name): live,
                ("value", name): value,
                ("slack", name): slack,
                ("conditional", name): conditional,
            }
        return found

    def _counts(self, scales: Tensor) -> Tensor:
        """The number of observations in each point, from its weight at some draws."""
        counts = scales[0].round()
        if self.is_grouped or self.has_conditionals:
            raise ArgumentError(
                "frequency_weights needs independent rows, and cannot be combined with groups."
            )
        if (odd := ((scales - counts).abs() > 1e-4).any(0) | (counts < 1)).any():
            place = int(odd.nonzero()[0])
            raise ArgumentError(
                f"frequency_weights needs whole numbers in poutine.scale, but '{self.names[place]}' has the "
                f"weight {float(scales[0, place]):.6g}."
            )
        if counts.sum() > MOST_OBSERVATIONS:
            raise TooLargeError(
                f"frequency_weights lists each observation, and takes at most {MOST_OBSERVATIONS:,}."
            )
        return counts

    def _hosts(self, first: Sites, parts: Collection[str], live: Tensor, places: Tensor) -> Tensor:
        """For each element, the one whose point it is part of.

        The `parts` are factors, and sites whose mask depends on latents, as in a mixture written with masks.
        """
        host, rows = places.clone(), dict[Any, Tensor]()
        for name in sorted(self.chosen, key=parts.__contains__):
            if plates := frozenset((frame.name, frame.counter) for frame in first[name].plates):
                own = self.places[name]
                taken = rows.get((plates, len(own)), torch.full_like(own, -1))
                if name in parts:
                    host[own] = torch.where(taken >= 0, taken, own)
                rows[plates, len(own)] = torch.where((taken < 0) & live[own], own, taken)
        return host

    def _group(self, groups: Any) -> None:
        labels = self._labels_of(groups)
        if any(label is None or label != label for label in labels):
            raise ArgumentError("groups has a missing label. Give every point one.")
        index = {label: place for place, label in enumerate(dict.fromkeys(labels))}
        with suppress(TypeError):
            index = {label: place for place, label in enumerate(sorted(index))}
        if len(index) < 2:
            raise ArgumentError("groups must have at least two different labels.")
        self.unit_of = self.heads.new_tensor([index[label] for label in labels])
        self.unit_names = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in index]
        units = torch.where(self.point_of >= 0, self.unit_of[self.point_of], -1)
        self._blocks = {
            name: units[self.places[name]].reshape(self.shapes[name]) for name in self._conditional
        }

    def _labels_of(self, groups: Any) -> list[Any]:
        """One for each point, from one for each point or element, or along a dimension of every site."""
        heads, total = self.heads.tolist(), len(self.point_of)
        if not isinstance(groups, Mapping):
            given = _as_list(groups)
            if len(given) in (total, len(heads)):
                return given if len(given) == len(heads) else [given[place] for place in heads]
        every: list[Any] = []
        for name, shape in self.shapes.items():
            if isinstance(groups, Mapping):
                given = _as_list(groups.get(name, groups.get(self.labels[name], [])))
            if not torch.isin(self.places[name], self.heads).any():
                every += [None] * shape.numel()
            elif len(given) == shape.numel():
                every += given
            elif shape.count(len(given)) == 1:
                sizes = [size if size == len(given) else 1 for size in shape]
                every += [
                    given[i] for i in torch.arange(len(given)).reshape(sizes).expand(shape).flatten().tolist()
                ]
            else:
                raise ArgumentError(
                    f"groups has {len(given):,} labels, but there are {len(heads):,} points, and '{name}' "
                    f"has shape {tuple(shape)}. Give a label for each point, or a dict of them by site."
                )
        return [every[place] for place in heads]

    def _description(self, live: Tensor, is_own: Tensor) -> str:
        scored = [name for name in self.chosen if (live & is_own)[self.places[name]].any()]
        groups = f" in {len(self.unit_names):,} groups" * self.is_grouped
        count = f"{len(self.heads):,} point{'s' * (len(self.heads) > 1)}"
        if self.counts is not None:
            count = f"{self.counts.sum():,.0f} observations, one at a time, in {len(self.heads):,} rows"
        text = f"Scored {count} of {names(self.labels[name] for name in scored)}{groups}."
        if merged := [name for name in self.chosen if (live & ~is_own)[self.places[name]].any()]:
            text += f" The term of {names(merged)} is part of the point in its row."
        if self._conditional:
            text += f" Each element of {names(self._conditional)} is predicted from the rest."
        if missing := int((~live & is_own).sum()):
            text += f" {missing:,} missing or masked value{'s are' if missing > 1 else ' is'} not scored."
        return text


def _as_list(labels: Any) -> list[Any]:
    return (labels if isinstance(labels, Tensor) else np.asarray(labels, dtype=object)).flatten().tolist()


def _label(name: str, sites: Sites) -> str:
    """The name that the model gave to a site, which `obs_mask` extends."""
    stem = name.removesuffix("_observed")
    return stem if f"{stem}_unobserved" in sites else name


def _chosen(replay: Replay, wanted: Collection[str] | None, notes: list[str]) -> list[str]:
    first = replay.first
    observed = [name for name, site in first.items() if site.observed and not site.is_deterministic]
    if wanted is None:
        priors = _prior_factors(replay, observed)
        chosen = [
            name
            for name in observed
            if not is_factor(first[name]) or (first[name].plates and name not in priors)
        ]
    else:
        known = {_label(name, first): name for name in observed}
        chosen = list(dict.fromkeys(known.get(name, name) for name in wanted))
    if not chosen or not set(chosen) <= set(observed):
        raise ArgumentError(
            f"sites must name observed sites or factors; the model has {names(observed) or 'none'}."
        )
    if others := [name for name in observed if name not in set(chosen)]:
        why = (
            ""
            if wanted is not None
            else ", taken for part of the prior; sites= can name a factor of the data"
        )
        notes.append(f"Not scored: {names(others)}{why}.")
    return chosen


def _prior_factors(replay: Replay, observed: list[str]) -> set[str]:
    """Factors in a plate that has no observation, but has latents on which observations depend."""
    first, found = replay.first, set[str]()
    data = [name for name in observed if not is_factor(first[name])]
    with_data = {frame.name for name in data for frame in first[name].plates}
    for plate in {frame.name for name in observed for frame in first[name].plates} - with_data:
        inside = {name for name, site in first.items() if any(frame.name == plate for frame in site.plates)}
        if (
            data
            and (latents := inside & replay.latents.keys())
            and replay.dependents(latents).intersection(data)
        ):
            found |= inside
    return found


def _predictive(points: Split, places: Tensor) -> Tensor:
    """Where a distribution has no mean or distribution function, one draw stands for it.

    A discrete outcome's transform is spread over its step (Smith, 1985), at a place that is fixed for each
    point.
    """
    fn, value, shape = points.fn, points.value, points.log_prob.shape
    mean = transform = None
    if not getattr(fn, "event_shape", True):
        with suppress(NotImplementedError):
            mean = None if isinstance(fn, torch.distributions.Categorical) else fn.mean
        with suppress(NotImplementedError):
            transform = None if support_of(fn).is_discrete else fn.cdf(value)
        if mean is None or transform is None:
            with suppress(NotImplementedError):
                drawn = sample(fn if fn.batch_shape == shape else fn.expand(shape))
                share = (keys(len(places)).to(places.device) - 1).reshape(shape)
                mean = drawn if mean is None else mean
                transform = (drawn < value) + share * (drawn == value) if transform is None else transform
    unknown = torch.full(shape, math.nan, dtype=torch.float64, device=places.device)
    return torch.stack(
        [unknown if x is None else x.double().expand(shape) for x in (mean, transform)]
    ).reshape(2, -1)
