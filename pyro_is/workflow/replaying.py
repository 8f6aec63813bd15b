"""Running a model again at the draws of a result."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched, run_once
from pyro_is.batching.columns import Columns, concatenate
from pyro_is.errors import ArgumentError, SiteError, names
from pyro_is.programs.site_facts import SiteFacts
from pyro_is.programs.sites import Site
from pyro_is.programs.target import Target, log_joint
from pyro_is.results.weighted_samples import WeightedSamples

Reader = Callable[[dict[str, Site]], Mapping[Any, Tensor]]


class Replay:
    """A model on given data, at a result's latents but for those to `redraw`."""

    def __init__(
        self,
        posterior: WeightedSamples,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        redraw: Collection[str] = (),
    ) -> None:
        self.posterior, self.target, self.args, self.kwargs = posterior, Target(model), args, kwargs
        known = posterior.provenance.latent_sites
        latents = [name for name in (posterior.samples if known is None else known) if name not in redraw]
        if missing := [name for name in latents if name not in posterior.samples]:
            raise SiteError(
                f"The result did not keep the latent site {names(missing)}. Run it without sites=."
            )
        self.latents = {name: posterior.samples[name] for name in latents}
        self.facts = SiteFacts()
        with torch.no_grad(), torch.random.fork_rng():  # parameters must be created outside vmap
            self.first = run_once(
                self.target.trace, self._draw(int(posterior.log_weights.argmax())), args, kwargs
            )

    def map(self, read: Reader, rows: Tensor | None = None) -> Columns:
        """`read(sites)` at each draw that has weight, or at `rows`. The others get the first one's values."""
        rows = self.posterior.log_weights > -math.inf if rows is None else rows

        def one_draw(draw: dict[str, Tensor]) -> Mapping[Any, Tensor]:
            sites = self.target.trace(draw, self.args, self.kwargs)
            for site in sites.values():
                self.facts.learn(site)
            return read(sites)

        size = int(rows.sum())
        with torch.no_grad():
            if self.posterior.present:
                results = (run_once(one_draw, self._draw(row)) for row in rows.nonzero()[:, 0].tolist())
                found = concatenate(
                    (Columns(1, {k: x[None] for k, x in r.items()}, {}) for r in results), size
                )
            else:
                batched, inputs = (
                    Batched(one_draw, "The model"),
                    {k: x[rows] for k, x in self.latents.items()},
                )
                batched.expect(inputs, size)
                found = batched(inputs, size)
        if size == len(rows):
            return found
        source = (rows.cumsum(0) - 1) * rows
        return Columns(len(rows), *({k: x[source] for k, x in part.items()} for part in found[1:]))

    def map_own(self, read: Reader) -> tuple[dict[Any, Tensor], Tensor]:
        """`map`'s values and the log joint, for what must be the model and data that the result came from."""
        if drawn := [name for name, site in self.first.items() if site.drawn and site.is_latent]:
            raise SiteError(
                f"The draws have no site {names(drawn)}. Pass the model and the data of their run."
            )
        found = self.map(lambda sites: {**read(sites), None: log_joint(sites)}).values
        joint, weights = found.pop(None), self.posterior.weights
        if self.posterior.log_target is not None:
            matters = (weights > 1e-3 / len(weights)) & ~self.posterior.log_target.isnan()
            gaps = (joint - self.posterior.log_target)[matters]
            if (
                len(gaps)
                and not (gaps - gaps.median()).abs().median() <= 0.02 + 1e-6 * joint[matters].abs().median()
            ):
                raise ArgumentError(
                    "The draws come from another model or other data than these. Pass those of their run, or "
                    "reweight() the draws first."
                )
        return found, joint

    def _draw(self, row: int) -> dict[str, Tensor]:
        present = self.posterior.present
        return {name: x[row] for name, x in self.latents.items() if name not in present or present[name][row]}
