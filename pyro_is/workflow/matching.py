"""A result's draws in a model's unconstrained space, ready for moment matching."""

import math

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.sites import total
from pyro_is.programs.target import add_terms
from pyro_is.weights.moment_matching import LogDensity, match_moments
from pyro_is.workflow.replaying import Replay


class Matcher:
    """`old_log_target` is the log joint, at each draw, of the model that the result's weights are for."""

    def __init__(self, replay: Replay, old_log_target: Tensor) -> None:
        with torch.random.fork_rng():
            space = LatentSpace(replay.target, replay.args, replay.kwargs)
        self.density, posterior = FlatDensity.of(space), replay.posterior

        def one_draw(draw: dict[str, Tensor]) -> dict[str, Tensor]:
            point = space.unconstrain(draw)
            return {
                "point": point.double(),
                "log_jacobian": add_terms([*map(total, space.constrain(point)[1].values())]),
            }

        with torch.no_grad():
            found = Batched(one_draw, None)(replay.latents).values
        log_bases = posterior.log_weights - old_log_target - found["log_jacobian"]
        usable = found["point"].isfinite().all(1) & log_bases.isfinite()
        self._points = torch.where(usable[:, None], found["point"], 0.0)
        self._log_bases, self._log_weights = (
            x.masked_fill(~usable, -math.inf) for x in (log_bases, posterior.log_weights)
        )
        design, index = posterior.provenance.design, torch.arange(len(usable), device=usable.device)
        self._half = index < len(index) // 2 if design and design.replicates else index % 2 == 0

    @staticmethod
    def obstacle(replay: Replay) -> str | None:
        """Why these draws cannot be moved, if they cannot."""
        latents = [site for site in replay.first.values() if site.is_latent]
        if replay.posterior.present or any(site.drawn for site in latents):
            return "the draws do not all have the model's latents"
        if not latents or any(site.is_discrete or site.is_padded for site in latents):
            return "some latents are discrete or masked"
        return "there are too few draws" if replay.posterior.diagnostics.ess < 40 else None

    def match(self, log_density: LogDensity) -> tuple[Tensor, Tensor]:
        """The moved points, and their log weights."""
        with torch.no_grad():
            return match_moments(log_density, self._points, self._log_bases, self._log_weights, self._half)
