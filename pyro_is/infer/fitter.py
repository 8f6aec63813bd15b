"""Training a guide to be a good proposal."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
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
    check_quantity,
    warn,
)
from pyro_is.infer.fitting.descent import WINDOW, Descent
from pyro_is.infer.fitting.objectives import OBJECTIVES, Integrand, Objectives
from pyro_is.infer.fitting.parameters import GuideParameters, assign, gradients_of
from pyro_is.infer.fitting.warm_start import warm_start
from pyro_is.programs.audit import redone
from pyro_is.programs.guide_names import take_own_name
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.target import Target
from pyro_is.results.diagnostics import Diagnostics
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.memory import check_draws, model_sites
from pyro_is.runs.progress import progress_bar
from pyro_is.runs.reporting import weighted_samples
from pyro_is.runs.tail_probe import probe_draws
from pyro_is.seeding import check_seed, seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.pairing_audit import audit_pairing
from pyro_is.weighing.weigher import Weigher

FEWEST_STEPS_TO_WARM = 200  # a shorter fit is meant to be quick


@dataclass
class History:
    """The loss and the ESS fraction at each step taken, and the number of non-finite steps skipped."""

    losses: list[float] = field(default_factory=list)
    ess_fractions: list[float] = field(default_factory=list)
    skipped: int = 0
    converged: bool = False
    interrupted: bool = False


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
        return self.history.converged

    @property
    def diagnostics(self) -> Diagnostics:
        return self.posterior.diagnostics

    def __repr__(self) -> str:
        history = self.history
        ending = "converged" if self.converged else "interrupted" if history.interrupted else "not converged"
        return (
            f"{self.objective}: {ending} after {len(history.losses):,} steps ({history.skipped} skipped), "
            f"{self.seconds:.1f} s\n{self.diagnostics}"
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
        num_particles: draws in a step; by default 64 for reverse KL, otherwise 512.
        max_steps: the most steps to take.
        num_samples: fresh draws for the final diagnostics.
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
        num_samples: int = 10_000,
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
        self.num_samples = check_count("num_samples", num_samples)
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
    def fit(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Fit:
        """`run`, without the warning on an unreliable guide."""
        take_own_name(self.proposal.module)
        return redone(lambda target: self._fit(target, args, kwargs), self.target)

    def _fit(self, target: Target, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Fit:
        start, history = time.perf_counter(), History()
        with seeded(self.seed):
            pairing = Pairing(target, self.proposal, args, kwargs, "omitted")
            parameters = GuideParameters(pairing)
            sites = model_sites(pairing)
        check_draws(sites, self.num_samples)
        check_draws(sites, self.num_particles or 0, option="num_particles")
        if not parameters.current():
            raise ArgumentError("guide has no parameters to fit. Declare them with pyro.param.")
        with seeded(self.seed):
            objectives = Objectives(pairing, self.f, self.method)
            weigher = Weigher(pairing, label=None)  # the objectives give the notice of a loop
            first = weigher.draw(256).log_weights  # also raises if the guide does not match the model
            if first.isfinite().any():
                weigher.report.check_guide_sites()
            report = weigher.take_report()
            audit_pairing(pairing, report)  # so that it is trained on a path that agrees with Pyro
            try:
                self._train(first, objectives, parameters, history, weigher.batched.looped)
            except KeyboardInterrupt:
                history.converged, history.interrupted = False, True
            if not history.losses and not history.interrupted:
                report.check_weights(first, None)
                raise WeightError(
                    f"All {history.skipped} steps had a non-finite loss or gradient. The guide must stay "
                    "in the model's support for reverse_kl, and reach where f is not zero for variance."
                )
            weigher = Weigher(pairing, label=None)
            draws = weigher.draw(self.num_samples)
            problems = audit_pairing(pairing, report := weigher.take_report())
            problems += [] if self.f else probe_draws(pairing, draws.log_weights, self.seed)
            posterior = weighted_samples(report, draws, problems=problems)
            pairing.proposal.prepare(args, kwargs)
        if history.skipped > len(history.losses):
            warn(f"{history.skipped} steps were skipped for a non-finite loss or gradient.")
        values = {name: parameter.detach().clone() for parameter, name in parameters.current().items()}
        return Fit(self.objective, history, posterior, values, time.perf_counter() - start)

    def _train(
        self,
        first: Tensor,
        objectives: Objectives,
        parameters: GuideParameters,
        history: History,
        looped: bool,
    ) -> None:
        """Descend, after a warm start if the `first` log weights are hopeless or the descent ends badly."""
        descend = partial(self._descend, objectives=objectives, parameters=parameters, history=history)
        by_weights = self.objective in ("forward_kl", "chi2")
        may_warm = self.optimizer is None and self.max_steps >= FEWEST_STEPS_TO_WARM and not looped
        cold = (by_weights or (self.f and self.method == "snis")) and float(first.softmax(0).max()) > 0.9
        candidates = []
        if not cold:
            descend(self.objective, until=self.max_steps)
            if not (
                by_weights and may_warm and statistics.median(history.ess_fractions[-WINDOW:] or [1]) < 0.15
            ):
                return
            candidates.append(parameters.snapshot())
        units = warm_start(objectives.pairing, list(parameters.current())) if may_warm else None
        if units:
            candidates.append(parameters.snapshot())
            descend(self.objective, until=min(self.max_steps, len(history.losses) + 6 * WINDOW), units=units)
            losses = []
            for candidate in (candidates := [parameters.snapshot(), *candidates]):
                assign(candidate)
                losses.append(objectives.step(self.objective, 8192).loss)
            assign(candidates[int(torch.tensor(losses).nan_to_num(math.inf).argmin())])
        elif cold:  # only the model's gradients show the way
            descend("reverse_kl", until=self.max_steps // 2)
            descend(self.objective, until=self.max_steps)

    def _descend(
        self,
        objective: str,
        objectives: Objectives,
        parameters: GuideParameters,
        history: History,
        until: int,
        units: dict[Tensor, Tensor] | None = None,
    ) -> None:
        """Step to convergence or step `until`, and end on the last window's average, or the best."""
        descent, size = (
            Descent(self.optimizer, parameters.network_weights(), units),
            self.num_particles or (64 if objective == "reverse_kl" else 512),
        )
        kept, lowest, losses, failures = parameters.snapshot(), math.inf, [], 0
        steps = range(len(history.losses) + history.skipped, until)
        try:
            with progress_bar(self.progress, objective, None, " steps") as bar:
                for index in steps:
                    with parameters, torch.enable_grad():
                        step = objectives.step(objective, size)
                        gradients = gradients_of(step.surrogate, list(parameters.current()))
                    if math.isfinite(step.loss) and all(g.isfinite().all() for g in gradients.values()):
                        descent.step(gradients)
                        losses.append(step.loss)
                        history.losses.append(step.loss)
                        history.ess_fractions.append(step.ess_fraction)
                        failures = 0
                    else:
                        history.skipped, failures = history.skipped + 1, failures + 1
                    bar.update()
                    stop = index == until - 1 or failures == 5 * WINDOW
                    if len(losses) == WINDOW or (losses and stop):
                        averages, loss = descent.close_window(), statistics.fmean(losses)
                        if descent.converged or loss <= lowest + 0.05 + statistics.pstdev(losses) / 2:
                            kept, lowest = averages, min(lowest, loss)
                        losses = []
                    if descent.converged or stop:
                        break
        finally:
            assign(kept)
        history.converged = descent.converged
