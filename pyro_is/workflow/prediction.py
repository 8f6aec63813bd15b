"""Posterior prediction."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_is.batching.capacity import check_bytes
from pyro_is.batching.sampling import sample
from pyro_is.density.enumeration import is_enumerable
from pyro_is.errors import ArgumentError, SiteError, check_site_names, names
from pyro_is.programs.isolation import isolated
from pyro_is.programs.site_facts import Fingerprint
from pyro_is.programs.sites import Site, Supply, kept_values
from pyro_is.programs.supports import unwrap
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.workflow.draws.containers import read_chains
from pyro_is.workflow.draws.mcmc import as_result, knows_its_model, model_sites, unscored, with_summed_out
from pyro_is.workflow.draws.replaying import NEGLIGIBLE, Draw, Replay, is_auxiliary, latents_of

MISSING = "_unobserved"  # the suffix of the latent that `obs_mask` adds


@isolated()
def predict(
    posterior: Any,
    model: Callable[..., Any],
    /,
    *args: Any,
    redraw: Collection[str] = (),
    seed: int | None = None,
    **kwargs: Any,
) -> WeightedSamples:
    """Run the model at each draw, and return all its sites with the draws' weights and verdict.

    Sites that the draws lack are drawn from the model, and so are those in `redraw`, such as the effects of
    new groups. A plate that has grown keeps its fitted elements, and draws the new ones. An observed site
    gets a replicate of its data. The notes say what was drawn. Other arguments go to the model.
    """
    seed, prior = check_seed(seed), model_sites(model, args, kwargs)
    posterior = (
        as_result(posterior) if knows_its_model(posterior) else unscored(read_chains(posterior, prior))
    )
    forecast = Forecast(posterior, model, args, kwargs, prior, check_site_names("redraw", redraw) or ())
    size = sum(site.value.numel() * site.value.element_size() for site in forecast.first.values())
    advice = "Predict for fewer inputs at a time, or from posterior.resample(n)."
    check_bytes("The prediction", size * posterior.num_samples, posterior.log_weights.device, advice)
    rows = posterior.log_weights > posterior.log_weights.max() - NEGLIGIBLE
    with seeded(derived(seed, "predict")):
        found = forecast.map(lambda sites: kept_values(sites) | replicates(sites), rows)
    values = {name: x for name, x in found.values.items() if not is_auxiliary(name, forecast.overridden)}
    old = posterior.provenance
    provenance = replace(
        old,
        dims={name: site.plate_names for name, site in forecast.first.items()} | forecast.facts.seen,
        latent_sites=tuple(name for name in forecast.latents if name in values),
        notes=(*old.notes, *forecast.notes),
        problems=(*old.problems, *forecast.problems),
    )
    result = WeightedSamples(
        values,
        posterior.log_weights.masked_fill(~rows, -math.inf),
        provenance=provenance,
        present=found.present,
        components=posterior.components,
    )
    result.warn_if_unreliable()
    return result


def replicates(sites: Mapping[str, Site]) -> dict[str, Tensor]:
    """New data from each observed site whose distribution can be drawn from."""
    found = {}
    for name, site in sites.items():
        if site.observed and not isinstance(unwrap(site.fn), dist.Unit | dist.Delta):
            shape = site.value.shape[: site.value.dim() - len(site.fn.event_shape)]
            shape = dist.util.broadcast_shape(shape, site.fn.batch_shape)
            with suppress(NotImplementedError):
                found[name] = sample(site.fn if shape == site.fn.batch_shape else site.fn.expand(shape))
    return found


class Forecast(Replay):
    """A replay on new inputs, which settles whether each site of the draws is kept, extended or redrawn.

    `prior` has the model's sites in one run. The `overridden` sites were latents when fitted, and are now
    computed by a reparameteriser.
    """

    widened = False

    def __init__(
        self,
        posterior: WeightedSamples,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        prior: Mapping[str, Site],
        redraw: Iterable[str],
    ) -> None:
        self.notes, fitted = list[str](), latents_of(posterior)
        self._is_bare = posterior.provenance.latent_sites is None  # the draws do not say which are latents
        self._redrawn = _redrawn(list(redraw), prior, fitted)
        offered = {
            name: x
            for name, x in (fitted | _stand_ins(posterior, prior, fitted)).items()
            if name not in self._redrawn
        }
        self.overridden = {
            name
            for name in offered.keys() & prior.keys()
            if _is_reparameterised(prior[name])
            and any(
                s.is_latent and k not in offered and k not in self._redrawn and is_auxiliary(k, {name})
                for k, s in prior.items()
            )
        }
        used = {
            name: x
            for name, x in offered.items()
            if name not in prior or prior[name].is_latent or name in self.overridden
        }
        misfits = [
            name
            for name, x in used.items()
            if name in prior and name not in posterior.present and not _can_fill(x.shape[1:], prior[name])
        ]
        super().__init__(
            posterior, model, args, kwargs, {k: x for k, x in used.items() if k not in misfits}, audited=False
        )
        stale = {*self._outcomes(used), *self._imputations(used), *self._labels(used)}
        for name in (name for name in misfits if name not in stale):
            raise SiteError(
                f"Site '{name}' has shape {tuple(prior[name].value.shape)} in the model, but its draws have "
                f"shape {tuple(used[name].shape[1:])}; only a plate can grow. To draw it anew, name it in "
                "redraw=."
            )
        self._redrawn |= stale
        self._use({name: x for name, x in self.latents.items() if name not in stale})
        self._fill_summed_out()
        self._check_every_draw_is_used(fitted)
        self._describe()
        # Observations may be placeholders, which a prediction never scores.
        self.audit({name for name, site in self.first.items() if site.observed}, compare=not self.overridden)

    def supply(self, draw: Draw) -> Supply:
        stored = super().supply(draw)

        def supply(name: str, fn: Any) -> Tensor | None:
            if name in draw and hasattr(fn, "batch_shape") and draw[name].numel() < fn.shape().numel():
                return _extended(draw[name], sample(fn))
            return stored(name, fn)

        return supply

    def run(self, draw: Draw, supply: Supply | None = None) -> dict[str, Site]:
        if not self.overridden:
            return super().run(draw, supply)
        with _Override({name: draw[name] for name in self.overridden if name in draw}) as override:
            sites = super().run(draw, supply)
        return sites | {name: replace(sites[name], value=value) for name, value in override.values.items()}

    def _use(self, latents: dict[str, Tensor]) -> None:
        if latents.keys() != self.latents.keys():
            self.latents = latents
            with torch.no_grad(), seeded(0):
                self.first = self._first_run()

    def _random(self, sites: Iterable[str]) -> list[str]:
        return [name for name in sites if name in self.first and not self.first[name].is_deterministic]

    def _outcomes(self, used: Collection[str]) -> list[str]:
        """Earlier predictions among bare draws: sites that depend on latents, and that no other reads."""
        latents, found = [name for name, site in self.first.items() if site.is_latent], []
        for family in self.families(name for name in latents if name in used and self._is_bare):
            dependents = self.dependents(family) - {name.removesuffix(MISSING) for name in family}
            if not self._random(dependents) and self.dependents(set(latents) - set(family)).intersection(
                family
            ):
                if dependents:
                    self.problems.append(
                        f"The draws of {names(family)} are used, but may be earlier predictions. If so, name "
                        "it in redraw=; if not, pass from_mcmc(draws, model, data) with the data of their "
                        "run."
                    )
                else:
                    found += family
        return found

    def _has_fitted_data(self, name: str) -> bool:
        """Whether an observed site has the data of the fit, as far as is known."""
        if (recorded := self.posterior.provenance.data) is None:
            return True
        site = self.first.get(name)
        before, now = recorded.get(name), Fingerprint.of(site) if site and site.observed else None
        return before is not None and now is not None and not before.difference(now)

    def _imputations(self, used: Collection[str]) -> list[str]:
        """Missing values keep their draws only in the fitted data, and only where other sites inform them."""
        found = []
        for family in self.families(name for name in used if name.endswith(MISSING)):
            is_informed = bool(self._random(self.dependents(family)))
            found += [
                name
                for name in family
                if not (is_informed and self._has_fitted_data(f"{name.removesuffix(MISSING)}_observed"))
            ]
        return found

    def _labels(self, used: Mapping[str, Tensor]) -> list[str]:
        """Enumerated labels of the rows, where there are now another number of rows."""
        return [
            name
            for name, site in self.first.items()
            if name in used
            and site.is_latent
            and site.infer.get("enumerate")
            and used[name][0].numel() != site.value.numel()
            and self._neighbours(name)
        ]

    def _neighbours(self, name: str) -> list[str]:
        """The observed or predicted sites that lie in just the plates of a latent."""
        plates = {frame.name for frame in self.first[name].plates}
        return [
            other
            for other, site in self.first.items()
            if plates
            and other != name
            and not site.is_deterministic
            and other not in self.latents
            and plates <= {frame.name for frame in site.plates}
        ]

    def _drawn(self) -> list[str]:
        """The latents that come from the prior without the caller's or the draws' say."""
        return [
            name
            for name, site in self.first.items()
            if site.is_latent
            and site.drawn
            and name not in self._redrawn
            and not is_auxiliary(name, self.overridden)
        ]

    def _fill_summed_out(self) -> None:
        """A sampler that enumerates a discrete latent leaves no draws of it, though the data inform it."""
        lacking = [
            name for name in self._drawn() if self.first[name].is_discrete and is_enumerable(self.first[name])
        ]
        if not self._is_bare or not lacking or not self._random(self.dependents(lacking)):
            return
        if (
            any(site.observed and not site.is_deterministic for site in self.first.values())
            and not self._redrawn
        ):
            with suppress(SiteError):
                self._use(
                    self.latents
                    | with_summed_out(
                        Replay(
                            self.posterior, self.target, self.args, self.kwargs, self.latents, audited=False
                        )
                    )
                )
                self.notes.append(f"The draws lack {names(lacking)}, which is drawn given these data.")
                return
        if shared := [name for name in lacking if not self._neighbours(name)]:
            self.problems.append(
                f"The draws lack the discrete latent {names(shared)}, so it comes from its prior. Pass "
                "from_mcmc(draws, model, data) with the data of their run, or name it in redraw=."
            )

    def _check_every_draw_is_used(self, fitted: Collection[str]) -> None:
        covered, drawn = self.latents.keys() & self.first.keys() | self._redrawn, self._drawn()
        unknown = [
            name
            for name in self.unmatched()
            if not is_auxiliary(name, self.first if name.endswith("observed") else covered)
        ]
        has_stand_ins = any(name not in fitted for name in self.latents)
        if unknown and not (has_stand_ins and not self._random(self.dependents(drawn))):
            raise SiteError(
                f"The draws have {names(unknown)}, which is no site of the model; it has "
                f"{names(self.first)}. Rename it, or name it in redraw= if the prediction does not need it."
            )
        self.latents = {
            k: x for k, x in self.latents.items() if k in self.first or k in self.posterior.present
        }
        computed = [
            name
            for name in fitted
            if name in self.first
            and self.first[name].is_deterministic
            and name not in covered
            and f"{name}{MISSING}" not in self.first
        ]
        for family in self.families(drawn) if computed else ():
            dependents = self.dependents(family)
            if self._random(dependents) and (ignored := [name for name in computed if name in dependents]):
                raise SiteError(
                    f"The draws have {names(ignored)}, but the model computes it from {names(family)}, which "
                    "they lack. Predict with the model as it was fitted."
                )

    def _describe(self) -> None:
        if drawn := [
            name
            for name, site in self.first.items()
            if site.drawn and site.is_latent and not is_auxiliary(name, self.overridden)
        ]:
            self.notes.append(f"Drawn from the model: {names(drawn)}.")
        kept = {name: x[0].numel() for name, x in self.latents.items() if name in self.first}
        if grown := [name for name, size in kept.items() if size < self.first[name].value.numel()]:
            self.notes.append(
                f"The first elements of {names(grown)} are the fitted ones, and the others are drawn. If all "
                "are new, name it in redraw=."
            )
        recorded = self.posterior.provenance.data or {}
        for name in (name for name in kept if name not in grown and recorded and self.first[name].plates):
            seen = [
                other
                for other in self._neighbours(name)
                if recorded.get(other) and self.first[other].observed
            ]
            if other := next(
                (x for x in seen if self.first[x].value.isfinite().any() and not self._has_fitted_data(x)),
                None,
            ):
                self.problems.append(
                    f"The draws of '{name}' belong to the fitted rows, but '{other}' has other data. For new "
                    f"rows name '{name}' in redraw=; for the fitted ones pass their data or None."
                )
                break


class _Override(Messenger):
    """Gives sites their drawn `values`, in place of those that a reparameteriser has computed."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if (value := self.values.get(msg["name"])) is not None:
            msg["value"] = self.values[msg["name"]] = _extended(value.to(msg["value"].dtype), msg["value"])


def _is_reparameterised(site: Site) -> bool:
    return site.is_deterministic and not site.infer.get("_deterministic")


def _redrawn(redraw: list[str], prior: Mapping[str, Site], fitted: Collection[str]) -> set[str]:
    """The names, with the latents that stand behind any that is reparameterised."""
    found, latents = set(redraw), [name for name, site in prior.items() if site.is_latent]
    for name in redraw:
        is_computed = name in prior and prior[name].is_deterministic
        is_split = is_computed and (_is_reparameterised(prior[name]) or f"{name}{MISSING}" in prior)
        if (is_computed and not is_split) or (name not in prior and name not in fitted):
            what = "is computed from other sites" if is_computed else "is no site of the model"
            raise ArgumentError(f"redraw names '{name}', which {what}. Its latents are {names(latents)}.")
        found |= {other for other in latents if is_split and is_auxiliary(other, {name})}
    return found


def _stand_ins(
    posterior: WeightedSamples, prior: Mapping[str, Site], fitted: Collection[str]
) -> dict[str, Tensor]:
    """Latents of the model that the fit computed from latents of its own, as under `reparam`."""
    if all(name in prior or name in posterior.present for name in fitted):
        return {}
    outcomes = posterior.provenance.data or {}
    return {
        name: x
        for name, x in posterior.samples.items()
        if name in prior
        and prior[name].is_latent
        and name not in outcomes
        and f"{name}{MISSING}" not in fitted
    }


def _squeezed(shape: Iterable[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _aligned(shape: torch.Size, dim: int) -> torch.Size:
    """With leading dimensions of size 1 added or removed, towards `dim` in all."""
    while len(shape) > dim and shape[0] == 1:
        shape = shape[1:]
    return torch.Size([1] * (dim - len(shape))) + shape


def _can_fill(shape: torch.Size, site: Site) -> bool:
    """Whether draws of this shape are all of a site's value, or its start along some plates."""
    whole = site.value.shape
    if _squeezed(shape) == _squeezed(whole):
        return True
    return len(shape := _aligned(shape, len(whole))) == len(whole) and all(
        old == new or (plate is not None and old < new)
        for old, new, plate in zip(shape, whole, site.plate_names, strict=True)
    )


def _extended(fitted: Tensor, fresh: Tensor) -> Tensor:
    """`fresh`, with `fitted` in its first corner."""
    if fitted.numel() == fresh.numel():
        return fitted.reshape(fresh.shape)
    fitted = fitted.reshape(_aligned(fitted.shape, fresh.dim()))
    for dim in range(fresh.dim()):
        rest = fresh[
            (*[slice(None)] * dim, slice(fitted.shape[dim], None), *map(slice, fitted.shape[dim + 1 :]))
        ]
        fitted = torch.cat([fitted, rest], dim)
    return fitted
