"""A result's draws in a model's unconstrained space, ready for moment matching."""

import math

import torch
from torch import Tensor

from pyro_is.programs.site_facts import element_shape
from pyro_is.programs.supports import has_atom
from pyro_is.weights.moment_matching import LogDensity, match_moments
from pyro_is.workflow.draws.replaying import Replay
from pyro_is.workflow.draws.unconstrained import Unconstrained

MOST_WORK = 3e10  # a few minutes of steps, in units of about a nanosecond


class Matcher:
    """`old_log_target` is the log joint, at each draw, of the model that the result's weights are for."""

    def __init__(self, replay: Replay, old_log_target: Tensor) -> None:
        space, posterior = Unconstrained(replay), replay.posterior
        self.density, log_bases = space.density, posterior.log_weights - old_log_target - space.log_jacobian
        usable = space.points.isfinite().all(1) & log_bases.isfinite()
        self._points = torch.where(usable[:, None], space.points, 0.0)
        self._log_bases, self._log_weights = (
            x.masked_fill(~usable, -math.inf) for x in (log_bases, posterior.log_weights)
        )
        design, index = posterior.provenance.design, torch.arange(len(usable), device=usable.device)
        self._half = (
            index < len(index) // 2 if design and (design.replicates or design.chains) else index % 2 == 0
        )

    @staticmethod
    def obstacle(replay: Replay) -> str | None:
        """Why these draws cannot be moved, if they cannot."""
        latents = [site for site in replay.first.values() if site.is_latent]
        if replay.target.is_noisy or any(
            has_atom(site.fn) or not hasattr(site.fn, "shape") for site in latents
        ):
            return "the model is no density on one vector"
        if replay.posterior.present or any(site.drawn for site in latents):
            return "the draws do not all have the model's latents"
        if not latents or any(site.is_discrete or site.is_padded for site in latents):
            return "some latents are discrete or masked"
        if not Matcher.affordable(replay):
            return "the model is too large for it"
        return "there are too few draws" if replay.posterior.diagnostics.ess < 40 else None

    @staticmethod
    def affordable(replay: Replay) -> int:
        """How many targets can be matched. A step runs the model at every draw, and multiplies by D × D."""
        dim = sum(site.value.numel() for site in replay.first.values() if site.is_latent)
        width = sum(element_shape(site).numel() for site in replay.first.values())
        return int(MOST_WORK / (replay.posterior.num_samples * (4 * dim**2 + 60 * width + 1)))

    def match(self, log_density: LogDensity) -> tuple[Tensor, Tensor]:
        """The moved points, and their log weights."""
        with torch.no_grad():
            return match_moments(log_density, self._points, self._log_bases, self._log_weights, self._half)
