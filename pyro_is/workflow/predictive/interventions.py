"""What `poutine.do` changes: every site below the one that it sets."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.internals import active_handlers, intervener, patched
from pyro_is.programs.observations import as_value
from pyro_is.programs.site_facts import fingerprints, is_factor
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import Target
from pyro_is.seeding import seeded
from pyro_is.workflow.draws.replaying import TRIALS, Replay
from pyro_is.workflow.predictive.replicates import replicate


def with_open_handlers(target: Target) -> Target:
    """The model under the `poutine.do` and `poutine.condition` blocks that are open around the call."""
    for handler in reversed(active_handlers()):
        if isinstance(handler, DoMessenger | ConditionMessenger):
            wrap = poutine.do if isinstance(handler, DoMessenger) else poutine.condition
            target = Target(wrap(target.__call__, data=handler.data))
    return target


def new_interventions(replay: Replay) -> list[str]:
    """The sites that are set otherwise than for the draws, or no longer set."""
    before = replay.posterior.provenance.interventions
    now = fingerprints({k: x.intervention for k, x in replay.first.items() if x.intervention is not None})
    return [
        name
        for name in replay.first
        if (name in now) != (name in before) or (name in now and before[name].difference(now[name]))
    ]


def sites_below(replay: Replay, changed: Collection[str]) -> set[str]:
    """The sites whose distributions depend on the `changed` ones, at any remove."""
    unset = {name for name in changed if replay.first[name].intervention is None}
    found = set(unset)
    for trial in range(TRIALS if changed else 0):
        draw = replay.draw(int(replay.probes[trial * len(replay.probes) // TRIALS]))
        with torch.no_grad(), seeded(trial):
            before = run_once(replay.run, draw)
            with _Ripple(before, changed, found, trial):
                run_once(replay.run, draw | {name: x.value for name, x in before.items() if x.is_latent})
    return found - unset


class Simulated(Messenger):
    """Gives these observed sites a replicate in place of their data, for the later sites to read."""

    def __init__(self, sites: Collection[str]) -> None:
        super().__init__()
        self.sites = sites

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] in self.sites and msg["value"] is not None:
            with suppress(NotImplementedError):
                value = as_value(msg["name"], msg["fn"], msg["value"])
                msg["value"] = replicate(msg["fn"], value).to(value.dtype)


class _Ripple(Simulated):
    """Passes on other values than the interventions. A site whose distribution is then not as `before` joins
    the `sites`, and passes on another value too."""

    sites: set[str]

    def __init__(
        self, before: Mapping[str, Site], changed: Collection[str], sites: set[str], trial: int
    ) -> None:
        super().__init__(sites)
        self._before, self._changed, self._trial, self._patches = before, changed, trial, ExitStack()

    def __exit__(self, *error: Any) -> None:
        self._patches.close()
        super().__exit__(*error)

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        site = self._before.get(msg["name"])
        if site is None or is_factor(site):
            return
        first, second = _signature(site), _signature(replace(site, fn=msg["fn"]))
        if first.shape != second.shape or not torch.isclose(first, second, 0, 0, equal_nan=True).all():
            self.sites.add(site.name)
        if site.name in self.sites and site.is_delta:
            msg["value"] = unwrap(msg["fn"]).v
        else:
            super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] not in self._changed or not (handler := intervener(msg)):
            return
        fn, value = msg["fn"], as_value(msg["name"], msg["fn"], msg["value"])
        with suppress(NotImplementedError):  # the site's own value may well be the intervention's
            if self._trial and getattr(fn, "has_enumerate_support", False):
                options = fn.enumerate_support()
                value = options[self._trial % len(options)].to(value.dtype).expand_as(value)
            elif self._trial:
                value = replicate(fn, value).to(value.dtype)
        self._patches.enter_context(patched(handler, "data", {**handler.data, msg["name"]: value}))


def _signature(site: Site) -> Tensor:
    """Something that changes with the site's distribution."""
    if site.is_delta:
        return unwrap(site.fn).v.double()
    try:
        return site.log_prob(masked=False).double()
    except NotImplementedError:
        return torch.zeros(())
