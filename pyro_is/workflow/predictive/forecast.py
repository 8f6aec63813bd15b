"""Which of a model's sites keep their draws in a prediction, and which are extended or drawn anew."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.density.enumeration import is_enumerable
from pyro_is.errors import ArgumentError, SiteError, names
from pyro_is.programs.site_facts import Fingerprint, is_factor
from pyro_is.programs.sites import Site, Supply, kept_values
from pyro_is.programs.target import RETURN_SITE
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import seeded
from pyro_is.workflow.draws.mcmc import with_summed_out
from pyro_is.workflow.draws.replaying import Draw, Replay, is_auxiliary, latents_of
from pyro_is.workflow.predictive.continuation import Continuation
from pyro_is.workflow.predictive.interventions import Simulated, new_interventions, sites_below
from pyro_is.workflow.predictive.replicates import replicates
from pyro_is.workflow.predictive.series import can_continue, continued

MISSING = "_unobserved"  # the suffix of the latent that `obs_mask` adds


class Forecast(Replay):
    """A replay on new inputs, which settles whether each site of the draws is kept, extended or redrawn.

    `prior` has the model's sites in one run. The `overridden` sites were latents when fitted, and are now
    computed, as by a reparameteriser or a GP module's own guide.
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
        self._redrawn, self._simulated = _redrawn(list(redraw), prior, fitted), set[str]()
        self._series = Continuation(posterior, prior, self._redrawn)
        offered = fitted | _stand_ins(posterior, prior, fitted)
        offered = {name: x for name, x in offered.items() if name not in self._redrawn}
        self.overridden = {
            name for name in offered.keys() & prior.keys() if self._hides_draws(name, prior, offered)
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
        self._override_point_masses(offered)
        self._drop_stale(used, misfits, prior)
        self._fill_summed_out()
        self._check_every_draw_is_used(fitted)
        self._describe()
        # Observations may be placeholders, which a prediction never scores.
        unscored = {name for name, site in self.first.items() if site.observed}
        self.audit(unscored, compare=not (self.overridden or self._simulated))

    @property
    def outcomes(self) -> list[str]:
        """The sites that get new data: the observed ones, and those that stand for the data of the fit."""
        recorded = self.posterior.provenance.data
        return [
            name
            for name, site in self.first.items()
            if not site.is_deterministic
            and not is_factor(site)
            and name not in self.latents
            and (site.observed or recorded is None or name in recorded)
        ]

    def values(self, sites: Mapping[str, Site]) -> dict[str, Tensor]:
        """What a prediction holds of one run."""
        fitted = self.posterior.provenance.latent_sites or ()
        given = {k: x.value for k, x in sites.items() if x.observed and (k in self._simulated or k in fitted)}
        given |= {k: continued(sites[k].fn, x) for k, x in self._series.starts.items() if sites[k].observed}
        return {
            **kept_values(sites),
            **replicates({k: x for k, x in sites.items() if k not in given}),
            **given,
        }

    def supply(self, draw: Draw) -> Supply:
        stored = super().supply(draw)

        def supply(name: str, fn: Any) -> Tensor | None:
            if name not in draw and name in self._series.starts:
                return continued(fn, self._series.starts[name])
            if name in draw and hasattr(fn, "batch_shape") and draw[name].numel() < fn.shape().numel():
                is_series = can_continue(fn, draw[name].shape)
                return continued(fn, draw[name]) if is_series else _extended(draw[name], sample(fn))
            return stored(name, fn)

        return supply

    def run(self, draw: Draw, supply: Supply | None = None) -> dict[str, Site]:
        with Simulated(self._simulated) if self._simulated else nullcontext():
            if not self.overridden:
                return super().run(draw, supply)
            with _Override({name: draw[name] for name in self.overridden if name in draw}) as override:
                sites = super().run(draw, supply)
        return sites | {name: replace(sites[name], value=value) for name, value in override.values.items()}

    def _hides_draws(self, name: str, prior: Mapping[str, Site], offered: Collection[str]) -> bool:
        """Whether the model computes a fitted latent, from nothing or from latents that the draws lack."""
        if prior[name].is_delta and prior[name].drawn and not self._is_bare:
            return True
        return _is_reparameterised(prior[name]) and any(
            site.is_latent
            and other not in offered
            and other not in self._redrawn
            and is_auxiliary(other, {name})
            for other, site in prior.items()
        )

    def _override_point_masses(self, offered: Mapping[str, Tensor]) -> None:
        """Among bare draws, a `Delta` site was a latent if its draws vary though no other's decide it."""
        masses = [
            name
            for name, site in self.first.items()
            if site.is_delta and site.drawn and name in offered and name not in self.overridden
            if (offered[name] != offered[name][0]).any() and _can_fill(offered[name].shape[1:], site)
        ]
        if masses:
            computed = self.dependents([name for name in self.latents if name in self.first])
            self.overridden |= set(masses) - computed
            self._use(self.latents | {name: offered[name] for name in masses if name not in computed})

    def _drop_stale(self, used: Mapping[str, Tensor], misfits: list[str], prior: Mapping[str, Site]) -> None:
        """Draws that do not belong to these inputs give way to new ones."""
        changed = new_interventions(self)
        below = sites_below(self, changed)
        split = {name for name in below if _is_reparameterised(self.first[name])}
        below = {name for name in below if not self.first[name].is_deterministic} | split
        below |= {name for name, site in self.first.items() if site.is_latent and is_auxiliary(name, split)}
        stale = {*self._outcomes(used), *self._imputations(used), *self._labels(used), *below}
        for name in (name for name in misfits if name not in stale):
            raise SiteError(
                f"Site '{name}' has shape {tuple(prior[name].value.shape)} in the model, but its draws have "
                f"shape {tuple(used[name].shape[1:])}; only a plate or a normal series can grow. To draw it "
                "anew, name it in redraw=."
            )
        self._redrawn |= stale
        self.overridden -= below
        self._simulated = {name for name in below - split if self.first[name].observed}
        self._use({name: x for name, x in self.latents.items() if name not in stale})
        if set_sites := [name for name in changed if self.first[name].intervention is not None]:
            self.notes.append(
                f"poutine.do sets {names(set_sites)} for the sites below, which are drawn anew. As in Pyro, "
                "the site itself shows its value without the intervention."
            )

    def _use(self, latents: dict[str, Tensor], rerun: bool = False) -> None:
        if rerun or latents.keys() != self.latents.keys():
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
            returned = self.first.get(RETURN_SITE)
            if returned and any(returned.value is self.first[name].value for name in family):
                dependents.discard(RETURN_SITE)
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
        if (
            unknown
            and not (has_stand_ins and not self._random(self.dependents(drawn)))
            and not self._are_spare(drawn)
        ):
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

    def _are_spare(self, drawn: list[str]) -> bool:
        """Whether bare draws' other names are derived: they lack only outcomes of their latents."""
        if not self._is_bare or self._random(self.dependents(drawn)):
            return False
        return set(drawn) <= self.dependents([name for name in self.latents if name in self.first])

    def _describe(self) -> None:
        if self._series.settle(self):
            self._use(self.latents, rerun=True)
        self.notes += self._series.notes
        self.problems += [*self._series.problems, *filter(None, [self.other_params()])]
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
                (
                    x
                    for x in seen
                    if x not in self._simulated
                    and self.first[x].value.isfinite().any()
                    and not self._has_fitted_data(x)
                ),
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
    if _squeezed(shape) == _squeezed(whole) or can_continue(site.fn, shape):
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
