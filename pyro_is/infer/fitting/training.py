"""Which losses a fit lowers for each objective, and in what order."""

import math
from typing import Any, NamedTuple

import torch

from pyro_is.errors import PyroISError
from pyro_is.infer.adaptive import AdaptiveSampler, Solved
from pyro_is.infer.fitting.chains import ChainedChiSquare
from pyro_is.infer.fitting.guide_draws import LOG_WEIGHT, GuideDraws
from pyro_is.infer.fitting.likelihood import Likelihood
from pyro_is.infer.fitting.minimiser import History, Minimiser
from pyro_is.infer.fitting.moments import set_moments
from pyro_is.infer.fitting.objectives import Integrand, ReverseKL, Weighted, batch_size, ess_fraction
from pyro_is.infer.fitting.parameters import GuideParameters, assign
from pyro_is.runs.deadline import Deadline
from pyro_is.weighing.pairing import Pairing
from pyro_is.weights.arrays import defined

FEWEST_THOROUGH_STEPS = 100  # a shorter fit is meant to be quick: no tapes, no L-BFGS and no posterior
SAMPLING_SHARE = 0.75  # of the time, for the posterior's draws
USUAL_SAMPLING_SECONDS = 280.0  # for them where there is no limit, as by default in `AdaptiveSampler`
# The ESS fractions from which a guide's own weights show the optimum. Under them a fit comes out too narrow.
SOUND_ALONE, SOUND_IF_CONFIRMED = 0.4, 0.1
TRIAL_STEPS = 640  # after which a descent must have sound weights, or steady chains, to go on
# Elements of a subsampled site. Up to the first, all the data cost less than a minibatch's noise does; up to
# the second, a fit can afford to end on all of them.
SMALL_DATA, LARGE_DATA = 50_000, 1_000_000
SUBSAMPLED = "It ended on minibatches, whose noise can hide errors of several sds."
NO_CHI2 = (
    "No optimum of χ² was found. It may be infinite or nearly so for this family, "
    "so the fit is by forward KL."
)
OUT_OF_STEPS = "It was still moving at the last step. Run it again, or raise max_steps."
NOT_FINITE = "Most steps were not finite. If the model rules out some of the guide's draws, try forward_kl."
TOO_NOISY = "The gradient is too noisy to place the optimum. Try a larger num_particles, or a smaller family."
FEW_WEIGHTS = "Too few of the guide's draws have weight to show the optimum of this objective."


class Settings(NamedTuple):
    """The options of a `GuideFitter` that steer its training."""

    objective: str
    max_steps: int
    f: Integrand | None = None
    method: str = "snis"
    optimizer: Any = None
    num_particles: int | None = None
    progress: bool | None = False


def sample_posterior(pairing: Pairing, deadline: Deadline, **options: Any) -> Solved | None:
    """A run of `AdaptiveSampler` on a pairing's model, or None if that fails."""
    seconds = deadline.seconds_left if math.isfinite(deadline.seconds_left) else USUAL_SAMPLING_SECONDS
    try:
        solved = AdaptiveSampler(pairing.target, max_seconds=seconds, **options).solve(
            pairing.args, dict(pairing.kwargs)
        )
    except PyroISError:
        return None
    except KeyboardInterrupt:
        deadline.interrupt()
        return None
    if solved.interrupted:
        deadline.interrupt()
    return solved


class Training:
    """One fit of a pairing's guide. `solved` spares it a run of `AdaptiveSampler`."""

    def __init__(
        self, pairing: Pairing, parameters: GuideParameters, settings: Settings, solved: Solved | None = None
    ) -> None:
        self.guide = GuideDraws(pairing, keeps_model=settings.f is not None)
        self.parameters, self.settings, self.solved = parameters, settings, solved
        self._thorough = settings.max_steps >= FEWEST_THOROUGH_STEPS and not self.guide.looped
        self._minimiser = Minimiser(
            self.guide, parameters, settings.optimizer, settings.progress, self._thorough
        )
        self.history: History = self._minimiser.history

    def run(self, deadline: Deadline, tolerance: float | None = None) -> None:
        """Train until the optimum, the last step, the deadline or Ctrl-C. `history` says which."""
        history, objective = self.history, self.settings.objective
        if tolerance is not None:  # only the size of the gain is wanted, to about so many nats
            self._minimiser.tolerance, self._minimiser.is_hasty = tolerance, True
        if objective in ("forward_kl", "chi2") and self.solved is None and self._takes_a_posterior:
            # Weights alone miss a mode that the guide does not reach, and collapse in many dimensions.
            options = {"sites": self.guide.latents, "progress": self.settings.progress}
            self.solved = sample_posterior(self.guide.pairing, deadline.share(SAMPLING_SHARE), **options)
        ended = False
        with deadline.kept():
            if not deadline.has_passed:
                self.speed_up()
                history.converged = self._by_reverse_kl() if objective == "reverse_kl" else self._by_weights()
                ended = True
        if ended and not (history.converged or history.doubt):
            history.doubt = self._why_unfinished()
        history.interrupted, history.timed_out = deadline.interrupted, not (ended or deadline.interrupted)

    def _why_unfinished(self) -> str:
        if self.history.skipped > len(self.history.losses):
            return NOT_FINITE
        return OUT_OF_STEPS if self.history.steps >= self.settings.max_steps else TOO_NOISY

    def speed_up(self) -> None:
        if self._thorough and not self.guide.is_sped_up:
            starts_on_minibatches = self.settings.objective == "reverse_kl" and not self.solved
            self.guide.subsamples &= self.guide.largest_site > (
                SMALL_DATA if starts_on_minibatches else LARGE_DATA
            )
            self._speed_up()

    def _speed_up(self) -> None:
        self.guide.speed_up(list(self.parameters.current()), self.solved.density if self.solved else None)

    @property
    def _takes_a_posterior(self) -> bool:
        return (
            self._thorough
            and self.settings.optimizer is None
            and not (self.guide.unscored or self.settings.f)
        )

    def _by_reverse_kl(self, until: int | None = None) -> bool:
        guide, until = self.guide, until or self.settings.max_steps
        if self._thorough and guide.subsamples and guide.largest_site <= LARGE_DATA:
            self._minimiser.descend(ReverseKL(guide, self.settings.num_particles), until // 2)
            guide.subsamples = False
            self._speed_up()
        loss = ReverseKL(guide, self.settings.num_particles)
        self._minimiser.approach(loss, loss.size)
        if (converged := self._minimiser.descend(loss, until)) and guide.subsamples:
            self.history.doubt = SUBSAMPLED
        return converged and not guide.subsamples

    def _by_weights(self) -> bool:
        settings = self.settings
        loss = Weighted(settings.objective, self.guide, settings.num_particles, settings.f, settings.method)
        if self.solved and self._takes_a_posterior:
            likelihood = Likelihood.of(self.guide, self.solved.result, list(self.parameters.current()))
            if likelihood:
                return self._from_posterior(loss, likelihood)
        needs_weights = not settings.f or settings.method == "snis"
        if needs_weights and self._ess_fraction(loss.size) * loss.size < 1.25:  # one draw has all the weight
            self._by_reverse_kl(settings.max_steps // 2)
            self.history.doubt = None
        converged = self._minimiser.descend(loss, settings.max_steps)
        if converged and not settings.f and not self._has_sound_weights(SOUND_ALONE):
            self.history.doubt = FEW_WEIGHTS
        return converged and not self.history.doubt

    def _from_posterior(self, loss: Weighted, likelihood: Likelihood) -> bool:
        """Fit the posterior's draws. The guide's own, which never run out, refine that where they can."""
        assert self.solved is not None
        minimiser, max_steps = self._minimiser, self.settings.max_steps
        fitted = set_moments(self.guide.pairing, likelihood.draws, likelihood.weights, likelihood.ess)
        if not fitted:
            size = batch_size(self.guide.dim, 2**20, 256, len(likelihood.weights) + 1)
            fitted = minimiser.approach(likelihood, size) and size >= len(likelihood.weights)
        if (
            refined := self._refined(loss, likelihood, max_steps if fitted else max_steps // 2)
        ) is None and not fitted:
            fitted = minimiser.descend(likelihood, (self.history.steps + max_steps) // 2)
            refined = self._refined(loss, likelihood, max_steps)
        if refined is not None:
            return refined or minimiser.descend(loss, max_steps)
        if not (found := self.solved.result.diagnostics).reliable:
            self.history.doubt = f"It was fitted to unreliable draws of the posterior. {found.reasons[0]}"
        elif loss.name == "chi2":
            if (converged := self._by_chains()) is not None:
                return converged
            self.history.doubt = NO_CHI2
        return fitted and not self.history.doubt

    def _by_chains(self) -> bool | None:
        """Whether chains led to the optimum of χ². None if they ran away, and their steps are undone."""
        if not ChainedChiSquare.applies_to(self.guide):
            return None
        start, loss, losses = self.parameters.snapshot(), ChainedChiSquare(self.guide), self.history.losses
        first, last = len(losses), self.settings.max_steps

        def is_steady() -> bool:
            return len(losses) >= first + 2 * ChainedChiSquare.window and loss.is_steady(losses[first:])

        try:
            converged = self._minimiser.descend(loss, min(last, self.history.steps + TRIAL_STEPS))
            if not converged and is_steady():
                converged = self._minimiser.descend(loss, last)
        finally:
            if not is_steady():
                assign(start)
        return converged if is_steady() else None

    def _refined(self, loss: Weighted, likelihood: Likelihood, until: int) -> bool | None:
        """Whether a descent on the guide's own draws converged; None if it was unsound, and is undone."""
        start, before, is_sound = self.parameters.snapshot(), likelihood.value(), False
        try:
            converged = self._minimiser.descend(loss, min(until, self.history.steps + TRIAL_STEPS))
            least = SOUND_IF_CONFIRMED if loss.name == "forward_kl" else SOUND_ALONE
            is_sound = self._has_sound_weights(least) and self._agrees(loss, likelihood, before)
        finally:
            if not is_sound:
                assign(start)
        return converged if is_sound else None

    def _agrees(self, loss: Weighted, likelihood: Likelihood, before: float) -> bool:
        """With the posterior's draws, which reach the mass that the guide's own may miss."""
        parameters, networks = self.parameters.current(), self.parameters.network_weights()
        overfit = (10 + 2 * sum(parameter.numel() for parameter in parameters)) / likelihood.ess
        if loss.name == "chi2":  # its optimum has a forward KL of at most log(1 + χ²)
            return likelihood.value() < before + overfit - math.log(SOUND_ALONE)
        return likelihood.value() < before + overfit and (
            bool(networks) or not likelihood.rejects(list(parameters))
        )

    def _has_sound_weights(self, least: float) -> bool:
        size = self.settings.num_particles or 64 if self.guide.looped else 1000
        return self._ess_fraction(size) >= least

    @torch.no_grad()
    def _ess_fraction(self, size: int) -> float:
        log_weights = defined(self.guide.draw(self.guide.noise(size)).values[LOG_WEIGHT])
        return ess_fraction(log_weights) if log_weights.isfinite().any() else 0.0
