"""The probability of a rare event."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_is.adaptation.checks import doubts_of
from pyro_is.adaptation.drawing import Batches
from pyro_is.adaptation.problem import Problem, Request
from pyro_is.adaptation.thresholds import TRIAL_SIZE
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import (
    ArgumentError,
    ArgumentTypeError,
    Draw,
    SiteError,
    check_count,
    check_flag,
    check_positive,
    names,
)
from pyro_is.infer.rare.by_sites import search_discrete
from pyro_is.infer.rare.parts import Event, Part
from pyro_is.infer.rare.smooth import search_smooth
from pyro_is.programs.audit import redone
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.target import Target
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import Provenance, Stage
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.budget import ADAPTING, DRAWING, GRACE, Budget
from pyro_is.runs.memory import check_memory
from pyro_is.runs.progress import progress_bar
from pyro_is.seeding import check_seed, seeded

LARGEST_DENSE = 1500  # dimensions; an event's regions need dense matrices in any case
ADVICE = "Try a larger max_samples, or estimate each way that the event can happen on its own."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RareEventEstimate(Estimate):
    """A probability, with its `log_probability`, and `relative_error`, which is `mcse` over `value`.

    `gain` is how many times more evaluations of the model plain Monte Carlo would need for the same error,
    those of the adaptation counted. `levels` and `stages` record the adaptation, and `checks` lists the
    checks that the estimate passed.
    """

    log_probability: float
    relative_error: float
    gain: float
    levels: tuple[float, ...]
    stages: tuple[Stage, ...]
    checks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\nlog probability {self.log_probability:.3f}, relative error "
            f"{self.relative_error:.1%}, {self.gain:.2g} times as efficient as plain Monte Carlo"
        )


class RareEventSampler:
    """Estimates P(score ≥ threshold) under the model's prior or, if it has observations, its posterior.

    Args:
        model: a Pyro model, a torch distribution or a `Target`.
        score: a site's name, or a function from one draw's dict to one number.
        threshold: the score at which the event starts.
        relative_error: the standard error to draw for, as a share of the probability.
        max_samples, max_seconds: the budget for the final draws, and for the whole run. When the time
            runs out, or at Ctrl-C, the best estimate so far is returned.
        seed, progress: as for `ImportanceSampler`.

    >>> normal = torch.distributions.Normal(0.0, 1.0)
    >>> print(f"{RareEventSampler(normal, 'x', threshold=5.0, seed=0).run().value:.0e}")
    3e-07
    """

    def __init__(
        self,
        model: Callable[..., Any],
        score: Callable[[dict[str, Tensor]], Any] | str,
        threshold: float = 0.0,
        *,
        relative_error: float = 0.01,
        max_samples: int = 2_000_000,
        max_seconds: float = 240,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> None:
        if not callable(score) and not isinstance(score, str):
            raise ArgumentTypeError(f"score must be a site's name or a function of one draw, not {score!r}.")
        try:
            self.threshold = float(threshold)
        except (TypeError, ValueError, RuntimeError):
            raise ArgumentTypeError(f"threshold must be one number, not {threshold!r}.") from None
        if not math.isfinite(self.threshold):
            raise ArgumentError(f"threshold must be finite, not {threshold!r}.")
        self.target, self.score = Target(model), score
        self.relative_error = check_positive("relative_error", relative_error)
        self.max_samples = check_count("max_samples", max_samples)
        self.max_seconds = check_positive("max_seconds", max_seconds, finite=False)
        self.seed, self.progress = check_seed(seed), check_flag("progress", progress, optional=True)

    def run(self, /, *args: Any, **kwargs: Any) -> RareEventEstimate:
        """Adapt through rising levels, then estimate from fresh draws. Every argument goes to the model."""
        fewest = min(self.max_samples, math.ceil(min(1 / self.relative_error, 1e15) ** 2))
        check_memory(fewest, 0, torch.device("cpu"), "max_samples", "Lower it, or raise relative_error.")
        with isolated(), progress_bar(self.progress, "Starting", None, " evaluations") as bar:
            budget = Budget(self.max_seconds, None, bar)
            estimate = redone(lambda target: self._run(target, args, kwargs, budget), self.target)
        estimate.warn_if_unreliable()
        return estimate

    def _run(
        self, target: Target, args: tuple[Any, ...], kwargs: dict[str, Any], budget: Budget
    ) -> RareEventEstimate:
        with seeded(self.seed):
            space = LatentSpace(target, args, kwargs)
        sites = space.prototype.values()
        has_data = any(
            not site.is_deterministic
            and (site.observed or site.is_switched_off or torch.as_tensor(site.scale != 1).any())
            for site in sites
        )
        if (improper := [site.name for site in sites if site.is_improper]) and not any(
            s.observed for s in sites
        ):
            raise SiteError(
                f"The prior of {names(improper)} is improper, so events have no probability under it."
            )
        event = Event([], None, [], 0.0, ())
        with seeded(self.seed), torch.no_grad():
            with budget.enforced(ADAPTING, 2 * GRACE):
                request = Request(
                    0, "importance", compile=False, largest_dense=LARGEST_DENSE, sums_counts=False
                )
                problem = Problem.of(space, Proposal(), request, budget.densities)
                try:
                    event = search_smooth(problem, self._score, self.threshold, has_data, budget)
                except StructureVaries:
                    event = search_discrete(space, self._score, self.threshold, has_data, budget)
            return self._estimate(event, budget)

    def _score(self, draw: dict[str, Tensor]) -> Tensor:
        if isinstance(self.score, str) and self.score not in draw:
            raise ArgumentError(f"score names '{self.score}', but the model's sites are {names(draw)}.")
        found = draw[self.score] if isinstance(self.score, str) else self.score(Draw(draw))
        found = found if isinstance(found, Tensor) else torch.tensor(found, dtype=torch.float64)
        if found.numel() != 1:
            raise ArgumentError(f"score must be one number for each draw, not of shape {tuple(found.shape)}.")
        return found.reshape(()).double()

    def _estimate(self, event: Event, budget: Budget) -> RareEventEstimate:
        error = self.relative_error / (math.sqrt(2) if event.evidence else 1)
        parts, found = event.parts + [event.evidence] * bool(event.evidence and event.parts), []
        for index, part in enumerate(filter(None, parts)):  # each gets its share of what is left
            until = budget.spent() + (DRAWING - budget.spent()) / (len(parts) - index)
            found.append(self._log_mass(part, error, budget, until))
        masses, evidence = (
            list(filter(None, found[: len(event.parts)])),
            found[-1] if found and event.evidence else None,
        )
        record: dict[str, Any] = {
            "levels": tuple(event.levels),
            "stages": tuple(budget.stages),
            "checks": tuple(check.finding for check in event.checks if check.passed),
        }
        if not masses or (event.evidence and not evidence):
            return _unreached(event, record, is_cut_short=budget.spent() > ADAPTING)
        logs, errors = (torch.stack([getattr(mass, name) for mass in masses]) for name in ("value", "mcse"))
        log_value, shares = logs.logsumexp(0), logs.softmax(0)
        relative = (shares * errors).norm()
        judged = [mass for mass, share in zip(masses, shares, strict=True) if share > relative / 3] or masses
        if evidence:
            log_value, relative, judged = (
                log_value - evidence.value,
                relative.hypot(evidence.mcse),
                [*judged, evidence],
            )
        value = log_value.exp().clamp(max=1)
        plain_draws = (1 - value) / (value * relative**2)
        return RareEventEstimate(
            value,
            value * relative,
            torch.zeros_like(value),
            torch.stack([mass.ess for mass in judged]).min(),
            torch.stack([mass.pareto_k for mass in judged]).max(),
            "standard",
            tuple(dict.fromkeys([*doubts_of(event.checks), *(x for mass in judged for x in mass.reasons)])),
            ("The budget ran out short of relative_error.",) * bool(relative > 2 * self.relative_error),
            log_probability=min(0.0, float(log_value)),
            relative_error=float(relative),
            gain=float(plain_draws) / budget.evaluations,
            **record,
        )

    def _log_mass(self, part: Part, error: float, budget: Budget, until: float) -> Estimate | None:
        """The pilot fixes the number of draws: stopping on the error itself would favour low estimates."""
        wanted = max(2 * TRIAL_SIZE, max(1.0, 1 / max(part.ess_fraction, 1e-9) - 1) / error**2)
        batches = Batches(lambda size: (None, part.draw(size)), budget, 0.0)
        batches.fill(1.0, 5 * TRIAL_SIZE, math.ceil(min(wanted, self.max_samples)), until=until)
        log_weights, problems = batches.log_weights, tuple[str, ...]()
        if not log_weights.isfinite().any():
            return None
        if (
            part.at_particles is not None
            and (missed := (part.at_particles > log_weights.max()).double().mean()) > 2 * error
        ):
            problems += (f"About {missed:.0%} of the event lies where the proposal makes no draws.",)
        return WeightedSamples(
            {}, log_weights, provenance=Provenance("batched", problems=problems, advice=ADVICE)
        ).log_evidence


def _unreached(event: Event, record: dict[str, Any], is_cut_short: bool) -> RareEventEstimate:
    bound = max(math.exp(min(0.0, event.log_bound)), 1e-300)
    reached = (
        f"a score of {event.levels[-1]:.6g}, with probability near {bound:.1g}"
        if event.levels
        else "no score"
    )
    reason = (
        f"No draw hit the event, so its probability is unknown; the search reached {reached}. Check that the "
        "threshold can be reached, and that the score rises steadily towards it."
    )
    if is_cut_short:
        reason = f"The run ended before any draw hit the event, at {reached}. Allow a larger max_seconds."
    zero, mcse, unknown = torch.tensor([0.0, bound, math.nan], dtype=torch.float64)
    figures: dict[str, Any] = {"log_probability": -math.inf, "relative_error": math.inf, "gain": 0.0}
    return RareEventEstimate(zero, mcse, unknown, zero, unknown, "standard", (reason,), **figures, **record)
