"""Training a guide to be a good proposal."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import (
    ArgumentError,
    ArgumentTypeError,
    WeightError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_quantity,
    warn,
)
from pyro_is.infer.adaptive import Solved
from pyro_is.infer.fitting.minimiser import History
from pyro_is.infer.fitting.objectives import OBJECTIVES, Integrand, batch_size
from pyro_is.infer.fitting.parameters import GuideParameters
from pyro_is.infer.fitting.training import Settings, Training
from pyro_is.programs.audit import redone
from pyro_is.programs.guide_names import take_own_name
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import kept_values
from pyro_is.programs.target import Target
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.deadline import Deadline
from pyro_is.runs.memory import check_draws, model_sites
from pyro_is.runs.reporting import verified, weighted_samples
from pyro_is.runs.tail_probe import probe_draws
from pyro_is.runs.timed_draws import draw_until, first_draws
from pyro_is.seeding import check_seed, seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.pairing_audit import audit_pairing
from pyro_is.weighing.weigher import Weigher

TRAINING_SHARE = 0.85  # of the time; the rest is for the final draws
FINAL_ELEMENTS = 2_000_000  # that the final draws hold by default, if those number 1,000 to 10,000


@dataclass(frozen=True, repr=False)
class Fit:
    """A finished fit. `posterior` has fresh draws of the guide; `parameters` are unconstrained copies."""

    objective: str
    history: History
    posterior: WeightedSamples
    parameters: dict[str, Tensor]
    seconds: float

    @property
    def converged(self) -> bool:
        """Whether the guide is at the objective's optimum. It may still be a poor proposal."""
        return self.history.converged

    @property
    def diagnostics(self) -> Diagnostics:
        return self.posterior.diagnostics

    def __repr__(self) -> str:
        history = self.history
        doubt = f". {history.doubt}" if history.doubt else ""
        return (
            f"{self.objective}: {history.ending} after {len(history.losses):,} steps ({history.skipped} "
            f"skipped), {self.seconds:.1f} s{doubt}\nThe guide as a proposal: {self.diagnostics}"
        )


class GuideFitter:
    """Trains `guide` in place. The model's own parameters are left alone.

    Args:
        model: a Pyro model or a `Target`.
        guide: a Pyro guide with parameters.
        objective: "forward_kl", "reverse_kl", "chi2", or "variance" of the estimate of `f` by `method`.
        f: for "variance", a site's name or a function of one draw's dict.
        method: for "variance", the estimator: "snis" or "standard".
        optimizer: a Pyro optimiser, a torch optimiser, or a function from parameters to a torch optimiser.
        num_particles: draws in a step; by default 64 for reverse KL and otherwise 512, or fewer in many
            dimensions.
        max_steps, max_seconds: the budget. When it runs out, or on Ctrl-C, the guide is the best so far.
        num_samples: fresh draws for the final diagnostics; by default 10,000, or fewer beyond 200 latents.
        seed, progress: as for `ImportanceSampler`.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        objective: str = "forward_kl",
        *,
        f: Integrand | str | None = None,
        method: str = "snis",
        optimizer: Any = None,
        num_particles: int | None = None,
        max_steps: int = 3000,
        max_seconds: float = math.inf,
        num_samples: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> None:
        check_choice("objective", objective, OBJECTIVES)
        check_choice("method", method, ("snis", "standard"))
        if (f is None) == (objective == "variance"):
            raise ArgumentError('f goes with objective="variance": pass both, or neither.')
        self.target, self.proposal = Target(model), Proposal(guide)
        self.objective, self.method, self.optimizer = objective, method, optimizer
        self.f = (lambda draw: draw[f]) if isinstance(f, str) else f
        self.num_particles = None if num_particles is None else check_count("num_particles", num_particles, 2)
        self.max_steps = check_count("max_steps", max_steps)
        self.max_seconds = check_positive("max_seconds", max_seconds, finite=False)
        self.num_samples = None if num_samples is None else check_count("num_samples", num_samples)
        self.seed, self.progress = check_seed(seed), check_flag("progress", progress, optional=True)
        check_quantity("f", f)
        if not (optimizer is None or callable(optimizer) or isinstance(optimizer, torch.optim.Optimizer)):
            raise ArgumentTypeError(f"optimizer must be a Pyro or torch optimiser, not {optimizer!r}.")

    def run(self, /, *args: Any, **kwargs: Any) -> Fit:
        """Fit, then judge the guide on fresh draws. Every argument goes to the model and the guide."""
        fit = self.fit(args, kwargs)
        if self.objective != "variance":  # such a guide is meant for one estimate, and may have poor weights
            fit.posterior.warn_if_unreliable()
        return fit

    @isolated()
    def fit(self, args: tuple[Any, ...], kwargs: dict[str, Any], solved: Solved | None = None) -> Fit:
        """`run`, without the warning on an unreliable guide, and with any posterior that is at hand."""
        take_own_name(self.proposal.module)
        deadline = Deadline(self.max_seconds)
        return redone(lambda target: self._fit(target, args, kwargs, solved, deadline), self.target)

    def _fit(
        self,
        target: Target,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        solved: Solved | None,
        deadline: Deadline,
    ) -> Fit:
        start = time.perf_counter()
        with seeded(self.seed):
            pairing = Pairing(target, self.proposal, args, kwargs, "omitted")
            parameters = GuideParameters(pairing)
            sites = model_sites(pairing)
        width = sum(value.numel() for value in kept_values(sites).values())
        num_samples = self.num_samples or batch_size(max(1, width), FINAL_ELEMENTS, 1000, 10_000)
        check_draws(sites, num_samples)
        check_draws(sites, self.num_particles or 0, option="num_particles")
        if not parameters.current():
            raise ArgumentError("guide has no parameters to fit. Declare them with pyro.param.")
        with seeded(self.seed):
            try:
                history = self._train(pairing, parameters, solved, deadline.share(TRAINING_SHARE))
                posterior = self._judge(pairing, num_samples, history, deadline)
            finally:
                pairing.proposal.prepare(args, kwargs)
        if history.skipped > len(history.losses):
            warn(f"{history.skipped} steps were skipped for a non-finite loss or gradient.")
        values = {name: parameter.detach().clone() for parameter, name in parameters.current().items()}
        return Fit(self.objective, history, posterior, values, time.perf_counter() - start)

    def _train(
        self, pairing: Pairing, parameters: GuideParameters, solved: Solved | None, deadline: Deadline
    ) -> History:
        first, report = first_draws(pairing, deadline.share(0.1))
        settings = Settings._make(getattr(self, name) for name in Settings._fields)
        training = Training(pairing, parameters, settings, solved)
        training.run(deadline)
        history = training.history
        if history.skipped and not (history.losses or history.interrupted or history.converged):
            report.check_weights(first, None)
            raise WeightError(
                f"All {history.skipped} steps had a non-finite loss or gradient. The guide must stay "
                "in the model's support for reverse_kl, and reach where f is not zero for variance."
            )
        return history

    def _judge(self, pairing: Pairing, size: int, history: History, deadline: Deadline) -> WeightedSamples:
        """Fresh draws of the fitted guide. The training has given the notice of a loop."""
        weigher = Weigher(pairing, label=None)
        draws = draw_until(weigher, size, deadline)
        history.interrupted = deadline.interrupted
        problems = audit_pairing(pairing, report := weigher.take_report())
        beyond = None if self.f or deadline.has_passed else probe_draws(pairing, draws.log_weights, self.seed)
        return weighted_samples(report, draws, **verified(problems, beyond))
