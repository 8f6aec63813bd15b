"""Running a model again at the draws of a result."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched, run_once
from pyro_is.batching.columns import Columns, concatenate
from pyro_is.errors import ArgumentError, SiteError, names
from pyro_is.programs.audit import audit, redone, witnesses_of
from pyro_is.programs.precision import in_float64
from pyro_is.programs.site_facts import Fingerprint, SiteFacts, fingerprints, keys
from pyro_is.programs.sites import Recorder, Site, Supply, kept_values
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import Target, log_joint, replay
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import seeded

Draw = Mapping[Any, Tensor]
Reader = Callable[[dict[str, Site]], Mapping[Any, Tensor]]
NEGLIGIBLE = 60.0  # nats below the largest weight; such draws can be too wild to run a model at
PROBES = 64  # draws that stand for all, in checks and in finding a model's structure
TRIALS = 6  # of other values, to see what depends on a latent
SAME_DENSITY = 1e-3  # nats by which two runs of one model may differ
SAME_RUN = "Pass the model and the data of their run, or reweight() the draws first."


class Replay:
    """A model on given data, at a result's latents or at the given `latents`. A batch is run in float64.

    `first` has the sites at the heaviest draw, in the model's own precision.
    """

    widened = True
    has_other_density = False  # than the result's, though the posterior is the same; `check_own` finds out

    def __init__(
        self,
        posterior: WeightedSamples,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        latents: Mapping[str, Tensor] | None = None,
        *,
        audited: bool = True,
    ) -> None:
        self.posterior, self.target, self.args, self.kwargs = posterior, Target(model), args, kwargs
        self.latents = dict(latents_of(posterior) if latents is None else latents)
        self.facts, self.problems = SiteFacts(), list[str]()
        if posterior.present or posterior.path == "looped":  # where widening would take most of the time
            self.widened = False
        self.heaviest = int(posterior.log_weights.argmax())
        cumulative = posterior.weights.cumsum(0)
        levels = (torch.arange(PROBES).to(cumulative) + 0.5) / PROBES
        self.probes = torch.searchsorted(cumulative, levels * cumulative[-1]).unique()
        with torch.no_grad(), seeded(0):  # parameters must be created outside vmap
            self.first = self._first_run()
        if audited:
            self.audit()

    def audit(self, unscored: Collection[str] = (), *, compare: bool = True) -> None:
        """Check a few draws against plain Pyro, and from now on run the model in a way that agrees."""

        def read(sites: dict[str, Site]) -> dict[Any, Tensor]:
            return {None: log_joint({k: x for k, x in sites.items() if k not in unscored})} | kept_values(
                sites
            )

        def check(target: Target) -> list[str]:
            self.target = target
            if target.is_noisy:
                return []
            rows = torch.cat([self.probes.new_tensor([self.heaviest]), self.probes[:: PROBES // 4]])
            with seeded(1):  # not the audit's seed, which would repeat any hidden noise
                found = self.read(read, rows, learn=False)
            joint = found.values.pop(None)
            values, usable = self.in_own_dtypes(found.values), torch.where(joint.isfinite(), 0.0, -math.inf)
            witnesses = witnesses_of(values, usable, joint if compare else None, found.present)
            witnesses = [witness._replace(unscored=unscored) for witness in witnesses]
            looped = bool(target.loop_cause or self.posterior.present)
            return audit(target, self.args, self.kwargs, witnesses, looped=looped, widened=self.widened)

        self.problems += redone(check, self.target)

    def supply(self, draw: Draw) -> Supply:
        """The values of the model's latents in one draw."""
        return replay(draw)

    def run(self, draw: Draw, supply: Supply | None = None) -> dict[str, Site]:
        """The sites of one draw."""
        return Recorder(supply or self.supply(draw)).run(self.target, self.args, self.kwargs)

    def precision(self) -> AbstractContextManager[None]:
        """The context in which the model is run and read."""
        return in_float64(self.target.widens_data) if self.widened else nullcontext()

    def batched(self, function: Callable[[Draw], Mapping[Any, Tensor]], label: str | None = None) -> Batched:
        """A function of one draw that may call `run`, in that precision."""

        def one_draw(draw: Draw) -> Mapping[Any, Tensor]:
            if self.widened:
                draw = {key: x.double() if x.is_floating_point() else x for key, x in draw.items()}
            with self.precision():
                return function(draw)

        return Batched(one_draw, label)

    def at(self, rows: Tensor) -> dict[Any, Tensor]:
        """The latents of some draws."""
        return {name: x[rows] for name, x in self.latents.items()}

    def draw(self, row: int) -> dict[str, Tensor]:
        """The latents that one draw has."""
        present = self.posterior.present
        return {name: x[row] for name, x in self.latents.items() if name not in present or present[name][row]}

    def chunks(
        self, read: Reader, rows: Tensor, label: str | None = None, learn: bool = True
    ) -> Iterator[Columns]:
        """`read(sites)` at the draws of these indices, a few at a time."""

        def one_draw(draw: Draw) -> Mapping[Any, Tensor]:
            sites = self.run(draw)
            for site in sites.values() if learn else ():
                self.facts.learn(site)
            return read(sites)

        batched = self.batched(one_draw, label)
        if self.posterior.present:
            for row in rows.tolist():
                found = run_once(batched.function, self.draw(row))
                yield Columns(1, {key: x[None] for key, x in found.items()}, {})
        elif len(rows):
            is_all = len(rows) == self.posterior.num_samples and bool((rows.diff() == 1).all())
            inputs = self.latents if is_all else self.at(rows)
            batched.expect(inputs, len(rows))
            yield from batched.chunks(inputs, len(rows))

    def read(self, read: Reader, rows: Tensor, label: str | None = None, learn: bool = True) -> Columns:
        """The `chunks`, joined."""
        with torch.no_grad():
            return concatenate(self.chunks(read, rows, label, learn), len(rows))

    def map(self, read: Reader, rows: Tensor | None = None) -> Columns:
        """`read(sites)` at each draw that has weight, or at `rows`. The others get the first one's values."""
        rows = self.posterior.log_weights > -math.inf if rows is None else rows
        found = self.read(read, rows.nonzero()[:, 0], "The model")
        if found.size == len(rows):
            return found
        source = (rows.cumsum(0) - 1) * rows
        return Columns(len(rows), *({k: x[source] for k, x in part.items()} for part in found[1:]))

    def in_own_dtypes(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Sites that were read in float64, in the precision of the model or of the draws."""
        like = {name: site.value for name, site in self.first.items()} | self.latents
        return {
            name: x.to(like[name].dtype) if name in like and like[name].is_floating_point() else x
            for name, x in values.items()
        }

    def unmatched(self) -> list[str]:
        """The latents of the draws for which the model has no site."""
        return [
            name for name in self.latents if name not in self.first and name not in self.posterior.present
        ]

    def check_own(self) -> None:
        """Raise unless these are the model and the data that the result came from."""
        if drawn := [name for name, site in self.first.items() if site.drawn and site.is_latent]:
            raise SiteError(f"The draws have no site {names(drawn)}. {SAME_RUN}")
        if unmatched := self.unmatched():
            raise SiteError(
                f"The draws have the latent site {names(unmatched)}, which the model lacks. {SAME_RUN}"
            )
        with seeded(0):
            joint = self.read(lambda sites: {"": log_joint(sites)}, self.probes).values[""]
        if difference := self._other_data():
            raise ArgumentError(f"The draws come from other data than these: {difference}. {SAME_RUN}")
        if changed := self.other_params():
            raise ArgumentError(changed)
        if self.target.is_noisy:
            self.problems.append(
                "The model draws random numbers outside pyro.sample, so the draws do not fix its density. "
                "Give them a site."
            )
        elif self.posterior.log_target is not None:
            before = self.posterior.log_target[self.probes]
            gaps, rounding = joint - before, 1e-6 * joint.abs().median()
            spread = (gaps - gaps.nanmedian()).abs().nanmedian()
            ruled_out = int((before.isfinite() & ~joint.isfinite()).sum())  # one may have been rounded
            if spread > 0.02 + rounding or ruled_out > 1 or not joint.isfinite().any():
                raise ArgumentError(
                    "The draws come from another model or other data than these: check the priors of "
                    f"{names(self.facts.latent)} and the inputs of {names(self.facts.data) or 'the model'}. "
                    f"{SAME_RUN}"
                )
            self.has_other_density = bool(gaps.nanmedian().abs() > SAME_DENSITY + rounding)
            if self.has_other_density and (wider := self.wider_supports()):
                self.problems.append(
                    f"The model allows values at {names(wider)} that the draws' own ruled out. Sample anew."
                )

    def wider_supports(self) -> list[str]:
        """The latents that may take values which the result's model ruled out."""
        old, wider = self.posterior.provenance.bounds, []
        for name, (lower, upper) in self.facts.bounds.items():
            old_lower, old_upper = old.get(name, (-math.inf, math.inf))
            slack = 1e-6 * min(abs(old_lower), abs(old_upper), 1e30)
            if lower < old_lower - slack or upper > old_upper + slack:
                wider.append(name)
        return wider

    def other_params(self) -> str | None:
        """A sentence if the model reads other `pyro.param` values than it did for the draws."""
        recorded = self.posterior.provenance.params
        now = fingerprints(next(iter(self.first.values())).params) if recorded and self.first else {}
        changed = [name for name, x in now.items() if name in recorded and recorded[name].difference(x)]
        if not changed:
            return None
        before, after = recorded[changed[0]], now[changed[0]]
        figures = f" ({before.total:.6g}, and now {after.total:.6g})" * (before.size == after.size == 1)
        return (
            f"The draws were made with other values of the pyro.param {names(changed)}{figures}. Restore "
            "them, as by pyro.get_param_store().load(path), or reweight() the draws first."
        )

    def _other_data(self) -> str | None:
        recorded, own = self.posterior.provenance.data, self.facts.data
        if recorded is None:
            return None
        if self.posterior.path != "looped" and not self.posterior.present:
            if missing := [name for name in recorded if name not in own]:
                return f"their run also observed {names(missing)}"
            if extra := [name for name in own if name not in recorded]:
                return f"their run did not observe {names(extra)}"
        for name, found in own.items():
            if (before := recorded.get(name)) and found and (difference := before.difference(found)):
                plain = Fingerprint.of(self.first[name]) if name in self.first else None
                if not plain or before.difference(plain):  # in the model's own precision too
                    return f"'{name}' has {difference}"
        return None

    def families(self, sites: Iterable[str]) -> Iterable[list[str]]:
        """Sites whose names differ only in their numbers, as in a loop, in the model's order."""
        chosen, found = set(sites), dict[str, list[str]]()
        for name in self.first:
            if name in chosen:
                found.setdefault(re.sub(r"\d+", "", name), []).append(name)
        return found.values()

    def dependents(self, changed: Collection[str]) -> set[str]:
        """The other sites whose density or value moves when these latents take other values."""
        start = self.draw(self.heaviest) | {
            name: site.value for name, site in self.first.items() if site.is_latent
        }
        rest, found = {name: x for name, x in start.items() if name not in changed}, set[str]()
        before = self._signatures(start, 0)
        for trial in range(TRIALS if changed else 0):
            other = self.draw(int(self.probes[trial * len(self.probes) // TRIALS]))
            for name in changed:  # what the draws lack or all agree on comes from the prior
                if (
                    name in other
                    and other[name].shape == start[name].shape
                    and other[name].equal(start[name])
                    and not self.first[name].is_improper
                ):
                    del other[name]
            after = self._signatures(
                rest | {name: x for name, x in other.items() if name in changed}, trial + 1
            )
            found |= {name for name in before | after if before.get(name) != after.get(name)}
        return found - set(changed)

    def _signatures(self, draw: Draw, seed: int) -> dict[str, str]:
        def signature(site: Site) -> str:
            x = (
                (site.value if site.is_deterministic else site.log_prob())
                .flatten()
                .double()
                .nan_to_num(0, 0, 0)
            )
            return repr(float(x @ keys(len(x)).to(x)))

        with torch.no_grad(), seeded(seed):
            return run_once(lambda: {name: signature(site) for name, site in self.run(draw).items()})

    def _first_run(self) -> dict[str, Site]:
        """Draws from elsewhere take the dtypes of the model's sites, as far as the model needs that."""

        def attempt(floats: Callable[[Any, Tensor], torch.dtype], checked: bool = False) -> dict[str, Site]:
            draw = self.draw(self.heaviest)
            dtypes, supply = {}, self.supply(draw)

            def cast(name: str, fn: Any) -> Tensor | None:
                if name in draw:
                    is_index = isinstance(unwrap(fn), torch.distributions.Categorical)
                    dtypes[name] = torch.long if is_index else floats(fn, draw[name])
                    draw[name] = draw[name].to(dtypes[name])
                try:
                    return supply(name, fn)
                except SiteError:
                    raise SiteError(
                        f"Site '{name}' has shape {tuple(fn.shape())} in the model, but each of its draws "
                        f"has shape {tuple(draw[name].shape)}. Pass a model and data with the latents of "
                        "their run."
                    ) from None

            sites = run_once(self.run, draw, cast)
            if checked and any(x.is_floating_point and x != _dtype(sites[k].fn) for k, x in dtypes.items()):
                run_once(log_joint, sites)  # a density may mix precisions less readily than the model does
            self.latents |= {name: self.latents[name].to(dtype) for name, dtype in dtypes.items()}
            return sites

        with suppress(RuntimeError):
            return attempt(
                lambda fn, x: x.dtype if x.dtype in (torch.float32, torch.float64) else _dtype(fn),
                checked=True,
            )
        with suppress(RuntimeError):
            return attempt(lambda fn, _: _dtype(fn))
        return attempt(lambda *_: torch.float64)


def latents_of(posterior: WeightedSamples) -> dict[str, Tensor]:
    """The draws of all the latent sites of a result."""
    known = posterior.provenance.latent_sites
    latents = list(posterior.samples if known is None else known)
    if missing := [name for name in latents if name not in posterior.samples]:
        raise SiteError(f"The result did not keep the latent site {names(missing)}. Run it without sites=.")
    return {name: posterior.samples[name] for name in latents}


def is_auxiliary(name: str, sites: Collection[str]) -> bool:
    """Whether a name is that of a site with a suffix, as Pyro's reparameterisers and `obs_mask` make them."""
    return any(name[: match.start()] in sites for match in re.finditer("_", name))


def _dtype(fn: Any) -> torch.dtype:
    """That of a distribution's parameters."""
    base = unwrap(fn)
    while base is not None:
        for parameter in vars(base).values():
            if isinstance(parameter, Tensor) and parameter.is_floating_point():
                return parameter.dtype
        base = getattr(base, "base_dist", None) or getattr(base, "component_distribution", None)
    return torch.get_default_dtype()
