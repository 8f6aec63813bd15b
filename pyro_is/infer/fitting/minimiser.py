"""Lowering one loss to its optimum, and knowing when it is there."""

import math
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_is.infer.fitting.axes import joined, move_to
from pyro_is.infer.fitting.descent import LEARNING_RATES, WINDOW, Descent, Window
from pyro_is.infer.fitting.guide_draws import GuideDraws
from pyro_is.infer.fitting.objectives import Loss, batch_size
from pyro_is.infer.fitting.parameters import GuideParameters, assign, gradients_of
from pyro_is.infer.fitting.quasi_newton import QuasiNewton
from pyro_is.runs.progress import progress_bar

NEGLIGIBLE_GAIN = 0.01  # nats
FAINT_GAIN = 0.001  # nats; that of one sd which is 3% off
GAIN_NOISE = 1e-4  # nats, times the root of the number of parameters
MOST_ROUNDS = 40  # of L-BFGS, between which the units are measured
FIRST_ITERATIONS, MOST_ITERATIONS = 12, 800  # in a round; they double once the units stand
NEWTON_ITERATIONS, NEWTON_SHARES = 200, (1.0, 0.4, 0.1)
STEEPEST_TILT = 0.5  # nats for each unit; a steeper one can outweigh the entropy, so its parameter is held
CHECKING_BATCHES = 16  # of other draws, on which a Newton step is tried
NEWTON_NOISE = 0.04  # nats that a Newton step can gain by chance, since it multiplies the gradient's noise
OVERFIT = 1.0  # nats by which a round may raise the loss on other draws before it is undone
DRAWS_FOR_EACH = 8  # fixed draws for each entry that a parameter has for one latent; fewer are overfitted
MOST_FIXED_ELEMENTS = 2**18  # of the draws that are added for a matrix's sake
MOST_NEWTON_ELEMENTS = 2**23  # in the draws for that step, or for its trial
ROUGH_WINDOW = 16  # steps
SLOW_WINDOWS, NOISY_WINDOWS = 3, 6  # without a plateau, after which a Newton step is tried, and more draws


@dataclass
class History:
    """The loss and the ESS fraction at each step taken, and the number of non-finite steps skipped.

    A step on the posterior's draws has no ESS fraction, and records NaN. `doubt` says why a fit that ran to
    its end has not converged.
    """

    losses: list[float] = field(default_factory=list)
    ess_fractions: list[float] = field(default_factory=list)
    skipped: int = 0
    converged: bool = False
    interrupted: bool = False
    timed_out: bool = False
    doubt: str | None = None

    @property
    def steps(self) -> int:
        return len(self.losses) + self.skipped

    @property
    def ending(self) -> str:
        """How the fit ended, in a word or two."""
        endings = {
            "converged": self.converged,
            "interrupted": self.interrupted,
            "out of time": self.timed_out,
        }
        return next((words for words, holds in endings.items() if holds), "not converged")


class Minimiser:
    """Moves a guide's parameters. Whatever ends one of its methods, they are left at the best so far.

    Unless `thorough`, it only takes plain stochastic steps. If it `is_hasty`, only the gain matters. After a
    successful `approach`, one plateau then does for a mean-field guide, whose scales have no ridges.
    """

    def __init__(
        self,
        guide: GuideDraws,
        parameters: GuideParameters,
        optimizer: Any,
        progress: bool | None,
        thorough: bool,
    ) -> None:
        self.guide, self.parameters, self.history = guide, parameters, History()
        self._optimizer, self._progress, self._thorough = optimizer, progress, thorough
        self.tolerance, self.is_hasty = NEGLIGIBLE_GAIN, False
        self._is_near = False  # so near the optimum that the highest rate would only add noise

    def negligible(self, parameters: Iterable[Tensor]) -> float:
        """The gain in nats that is not worth more steps."""
        return self.tolerance + GAIN_NOISE * math.sqrt(sum(parameter.numel() for parameter in parameters))

    def approach(self, loss: Loss, size: int) -> bool:
        """Run L-BFGS on about that many fixed draws. Says whether all parameters reached their optimum."""
        frozen, free = self._frozen(loss, size)
        if frozen is None or self._optimizer is not None:
            return False
        is_near = self._rounds(loss, frozen, free, size)
        # A low-rank factor of zero is a saddle point, and is often the best while the means are far off.
        if factors := [p for p in free if p.dim() == 2 and p.shape[1] < len(p) == self.guide.dim]:
            kept, lowest = self.parameters.snapshot(), float(frozen().detach())
            try:
                sizes = torch.tensor(self.guide.sizes)
                lengths = sizes.rsqrt().repeat_interleave(sizes)[:, None]  # of about one within each site
                assign({p: p.detach() + torch.randn_like(p) * lengths.to(p) for p in factors})
                self._rounds(loss, frozen, free, size)
                kept = {} if float(frozen().detach()) < lowest else kept
            finally:
                assign(kept)
        self._is_near = is_near and len(free) == len(self.parameters.current())
        return self._is_near

    def _rounds(self, loss: Loss, frozen: Callable[[], Tensor], free: list[Tensor], size: int) -> bool:
        """Whether searches reached the optimum of `frozen` in the `free` parameters."""
        negligible, axes = self.negligible(free) + NEWTON_NOISE, self.guide.axes(free)
        method, other = QuasiNewton(frozen, free, negligible), torch.no_grad()(loss.frozen(size) or frozen)
        kept, lowest, iterations = self.parameters.snapshot(), float(other()), FIRST_ITERATIONS
        for _ in range(MOST_ROUNDS):
            search, before = method.search(axes, iterations), axes
            if math.isnan(search.gain) or not (value := float(other())) < lowest + OVERFIT:
                assign(kept)
                return False
            kept, lowest, axes = self.parameters.snapshot(), value, self.guide.axes(free)
            changes = (axes.unit / before.unit).log().split([p.numel() for p in free])
            if any(change.mean().abs() > 1 for change in changes) and search.gain > negligible:
                continue
            if search.ended and (search.gain < negligible or not search.was_held):
                return True
            if not search.was_held and (iterations := 2 * iterations) > MOST_ITERATIONS:
                break
        return False

    def descend(self, loss: Loss, until: int) -> bool:
        """Step to the optimum or to step `until`, and say which. Ends on a window's average.

        Each plateau lowers the rate. Noise makes plateaus too, so the last is the optimum only if a Newton
        step from it gains next to nothing, and the window's slope is small in every element, noise and all.
        Otherwise the windows take more draws.
        """
        networks = self.parameters.network_weights()
        descent = Descent(self._optimizer, networks, self.guide.dim)
        is_rough = self._is_near and self.is_hasty and self.guide.is_mean_field
        descent.stage, loss.window = int(self._is_near), ROUGH_WINDOW if is_rough else loss.window
        kept, lowest, slow = dict[Tensor, Tensor](), math.inf, 0
        try:
            with progress_bar(self._progress, loss.name, None, " steps") as bar:
                while self.history.steps < until:
                    descent.refinements = loss.refinements
                    if self._thorough and not self.guide.subsamples:
                        descent.measure_in(self.guide.units(list(self.parameters.current())))
                    if not (losses := self._steps(loss, descent, loss.window, until, bar.update)):
                        return False
                    window, mean = descent.close_window(loss.correlation_time), statistics.fmean(losses)
                    is_plateau = len(losses) == loss.window and window.gain < self.negligible(window.averages)
                    if is_plateau or mean <= lowest + 0.05 + statistics.pstdev(losses) / 2:
                        kept, lowest = window.averages, min(lowest, mean)
                    slow = 0 if is_plateau else slow + 1
                    if is_plateau and is_rough:
                        return True
                    if is_plateau and descent.stage < len(LEARNING_RATES) - 1:
                        descent.stage += 1
                    elif is_plateau:
                        assign(window.averages)
                        was_far = self._newton_step(loss, window)
                        kept = self.parameters.snapshot()
                        is_level = (
                            self.is_hasty or self._optimizer is not None or window.slope < loss.precision
                        )
                        if is_level and not was_far:
                            return True
                        if not (is_level or loss.refine() or was_far):
                            return False
                    elif slow % SLOW_WINDOWS == 0 and self._optimizer is None:
                        self._newton_step(loss, window)
                        if (
                            slow >= NOISY_WINDOWS
                            and self._thorough
                            and not (networks or self.guide.subsamples)
                        ):
                            loss.refine()
        finally:
            assign(kept)
        return False

    def _steps(
        self, loss: Loss, descent: Descent, count: int, until: int, advance: Callable[[], object]
    ) -> list[float]:
        """The losses of that many finite steps; fewer at step `until`, or if steps keep failing."""
        history, losses, failures = self.history, list[float](), 0
        while len(losses) < count and history.steps < until and failures < 5 * WINDOW:
            with self.parameters, torch.enable_grad():
                step = loss.step()
                gradients = gradients_of(step.surrogate, list(self.parameters.current()))
            if math.isfinite(step.loss) and all(math.isfinite(g.sum()) for g in gradients.values()):
                descent.step(gradients)
                losses.append(step.loss)
                history.losses.append(step.loss)
                history.ess_fractions.append(step.ess_fraction)
                failures = 0
            else:
                history.skipped, failures = history.skipped + 1, failures + 1
            advance()
        return losses

    def _newton_step(self, loss: Loss, window: Window) -> bool:
        """Whether much was left to gain from the window's average, along a ridge that small steps do not see.

        The guide's Fisher information lends the curvature first, which is right where the family fits well.
        Then the loss on a few fixed draws does, and a linear term gives it the window's far more precise
        gradient. The parameters move only under the default optimiser.
        """
        frozen, free = self._frozen(loss, self._newton_size(loss))
        if frozen is None:
            return False
        assign(origin := window.averages)
        axes, least = self.guide.axes(free), self.negligible(free) + NEWTON_NOISE
        with torch.enable_grad():
            tilts = {p: window.gradients[p] - own for p, own in gradients_of(frozen(), free).items()}

        def tilted() -> Tensor:
            return frozen() + sum((tilt * (p - origin[p])).sum() for p, tilt in tilts.items())

        best, gain, slope = origin, 0.0, axes.slope(joined(window.gradients[p] for p in free))
        try:
            if axes.shear.any() and slope.square().sum() / 2 > least:
                move_to(free, joined(free) - axes.step(slope.clamp(-1, 1)))
                best, gain = self._borne_out(loss, origin)
            if gain <= least:
                assign(origin)
                is_steady = axes.slope(joined(tilts.values())).abs() < STEEPEST_TILT
                search = QuasiNewton(tilted, free, least / 2).search
                if search(axes._replace(unit=axes.unit * is_steady), NEWTON_ITERATIONS).gain > FAINT_GAIN:
                    best, gain = self._borne_out(loss, origin)
            return gain > least
        finally:
            assign(best if self._optimizer is None else origin)

    def _newton_size(self, loss: Loss) -> int:
        """Few draws misjudge the curvature of correlated latents, so each refinement adds to them.

        Two for each latent are enough, since their noise is then balanced in every direction.
        """
        most = min(loss.size * 4**loss.refinements, 2 * self.guide.dim)
        return max(loss.size, batch_size(self.guide.dim, MOST_NEWTON_ELEMENTS, 2, most))

    @torch.no_grad()
    def _borne_out(self, loss: Loss, origin: dict[Tensor, Tensor]) -> tuple[dict[Tensor, Tensor], float]:
        """The best point between `origin` and the present parameters, and its gain, on other draws.

        A tilted loss can fall where the true one rises.
        """
        size = batch_size(self.guide.dim, MOST_NEWTON_ELEMENTS, 2, CHECKING_BATCHES * loss.size)
        end, frozen = self.parameters.snapshot(), loss.frozen(max(size, self._newton_size(loss)))
        assert frozen is not None
        assign(best := origin)
        lowest = first = float(frozen())
        for share in NEWTON_SHARES:
            assign(point := {p: start.lerp(end[p], share) for p, start in origin.items()})
            if (value := float(frozen())) < lowest:
                best, lowest = point, value
        return best, first - lowest

    def _frozen(self, loss: Loss, size: int) -> tuple[Callable[[], Tensor] | None, list[Tensor]]:
        """The loss on fixed draws, and the parameters that so few can determine."""
        dim, networks = self.guide.dim, self.parameters.network_weights()
        needs = {
            p: DRAWS_FOR_EACH * math.ceil(p.numel() / dim)
            for p in self.parameters.current()
            if p not in networks
        }
        free = [
            p for p, draws in needs.items() if draws <= max(size, MOST_FIXED_ELEMENTS // dim) and p.numel()
        ]
        if not (self._thorough and free) or self.guide.subsamples:
            return None, []
        return loss.frozen(max(size, *(needs[p] for p in free))), free
