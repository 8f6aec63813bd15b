"""Running Markov chains, with their tuning frozen, until the slowest coordinate has the ESS."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_is.adaptation.checks import Check, Topic
from pyro_is.adaptation.delegation import BLOCK_WORK, delegated
from pyro_is.adaptation.geometry.symmetries import Symmetries
from pyro_is.adaptation.kernels.jumps import Jumps
from pyro_is.adaptation.kernels.metropolis import concatenate, select
from pyro_is.adaptation.problem import Request
from pyro_is.adaptation.thresholds import LARGEST_DENSE, NOISE, TRIAL_SIZE
from pyro_is.density.flat_density import FlatDensity
from pyro_is.errors import names
from pyro_is.results.verdict import CHAIN_ESS, drift_limit, r_hat_limit
from pyro_is.runs.budget import GRACE, Budget
from pyro_is.weights.convergence import SHORTEST_CHAIN, convergence, relative_efficiency, suspects

LANES = 8  # chains, which fill the widest vectors of a kernel
CHAINS_UNTIL = 0.85  # the share of the budget; they end two `GRACE`s sooner if they have converged
TOLERATED_DIVERGENCES, MOST_DIVERGENCES = 0.004, 0.01  # shares of the transitions: to retune, and to distrust
APART = 1.5  # the gap between a chain's mean and the others', over the sum of their standard deviations
SUSPECTS = 12  # coordinates by each sign of slow mixing, whose ESS is measured
STORED_PER_ESS = 4  # draws
FEWEST_ITERATIONS, HOPELESS_ITERATIONS = 50, 3000
DRAWS_PER_DIM = 6  # without which bridge sampling cannot fit its covariance


class Mover(Protocol):
    """One transition of all chains, which takes so many `steps`. It also counts the divergences."""

    @property
    def steps(self) -> float: ...

    def __call__(self, state: Any, /) -> tuple[Any, int]: ...


class States(NamedTuple):
    points: Tensor
    log_probs: Tensor


class ChainDraws(NamedTuple):
    """`points` `(chains, draws, D)`. With `symmetries`, each is the canonical one of its images."""

    density: FlatDensity
    points: Tensor
    log_probs: Tensor
    symmetries: Symmetries | None
    divergences: int | None
    checks: tuple[Check, ...]
    notes: tuple[str, ...]


def _advanced(mover: Mover, task: tuple[Any, list[bool]]) -> tuple[Any, list[States], int]:
    """The last state, those that are to be kept, and the divergences."""
    (state, kept), draws, divergences = task, list[States](), 0
    for is_kept in kept:
        state, diverged = mover(state)
        divergences += diverged
        draws += [States(state.points, state.log_probs)] * is_kept
    return state, draws, divergences


def _is_unsettled(values: Tensor, elements: int) -> bool:
    """Whether `(chains, draws, suspects)` among so many `elements` come near failing the verdict."""
    if not values.shape[2] or values.shape[1] < SHORTEST_CHAIN:
        return False
    found, chains = convergence(values[..., suspects(values, 4)]), len(values)
    tests = math.ceil(elements / 4)  # which makes the limits stricter
    return bool(
        ((found.r_hat > r_hat_limit(chains, tests)) | (found.drift > drift_limit(chains, tests))).any()
    )


class ChainRun:
    """Chains on a density, with their `draws` since the tuning last changed.

    They must have been to all the modes that matter among those which their `jumps` know.
    """

    def __init__(
        self,
        density: FlatDensity,
        state: Any,
        symmetries: Symmetries | None = None,
        jumps: Jumps | None = None,
    ) -> None:
        self.density, self.state, self.symmetries = density, state, symmetries or None
        self.count, self.draws = len(state.points), list[States]()
        self.transitions, self.divergences, self.ess, self._thinning = 0, 0, 0.0, 1
        self._apart: str | None = None
        self._jumps, self._unvisited = jumps, list[str]()
        self._is_unsettled = False

    def sample(
        self, mover: Mover, request: Request, budget: Budget, retune: Callable[[], bool] = bool
    ) -> bool:
        """Whether it ended. If many trajectories diverge and `retune` changes the tuning, all is dropped."""
        target = request.target_ess
        fewest = max(target / 2, DRAWS_PER_DIM * min(self.density.dim, LARGEST_DENSE))
        wanted, until = max(FEWEST_ITERATIONS, math.ceil(fewest / self.count)), CHAINS_UNTIL - 2 * GRACE
        least = max(15 * self.count, min(30 * self.count, 2 * CHAIN_ESS))  # for R-hat to show what is wrong
        with delegated(partial(_advanced, mover), self.density, request.executor) as run:
            while wanted > 0:
                self._advance(run, mover.steps, wanted, 2 * STORED_PER_ESS * target, budget, until)
                if self._diverges and budget.may_adapt() and retune():
                    self.draws, self.transitions, self.divergences, self._thinning = [], 0, 0, 1
                    return False
                done, self.ess = self.transitions // self.count, self._least_ess()
                self._unvisited = self._sites_with_unvisited_modes()
                is_unmixed = bool(self._apart or self._unvisited) or self._is_unsettled
                is_sound = self.ess > CHAIN_ESS and not is_unmixed
                is_hopeless = done >= HOPELESS_ITERATIONS and (self.ess < 2 * self.count or is_unmixed)
                if budget.spent() > until:
                    if is_sound or until == CHAINS_UNTIL:
                        break
                    until = CHAINS_UNTIL
                if is_hopeless or self.transitions > 2 * max(target, CHAIN_ESS) / NOISE:
                    break
                shortfall = max(max(target, least) / self.ess, 2 * is_unmixed)
                wanted = math.ceil(done * min(max(shortfall - 0.95, 0.15), 2)) if shortfall > 1 else 0
                if wanted:  # judging and keeping near repeats costs as much as making them
                    self._thin(STORED_PER_ESS * self.ess)
        return True

    def finished(self, target_ess: float) -> ChainDraws:
        """The draws, or the chains' present states if there are none yet."""
        checks, draws = self._checks(), self.draws or [States(self.state.points, self.state.log_probs)]
        notes = (f"The chains ended short of an ESS of {target_ess:,.0f}.",) * (self.ess < target_ess)
        self.draws, (points, log_probs) = [], (torch.stack(part, 1) for part in zip(*draws, strict=True))
        return ChainDraws(self.density, points, log_probs, self.symmetries, self.divergences, checks, notes)

    def __str__(self) -> str:
        return f"{self.transitions:,} transitions, {self.divergences:,} diverged"

    @property
    def _diverges(self) -> bool:
        return self.divergences - math.sqrt(self.divergences) > TOLERATED_DIVERGENCES * self.transitions

    def _advance(
        self,
        run: Callable[..., list[Any]],
        steps: float,
        iterations: int,
        most_draws: float,
        budget: Budget,
        until: float,
    ) -> None:
        """In batches of chains, which workers can take, as far as smaller batches cost little more."""
        call, each = self.density.fusion.cost(with_gradient=True)
        size = 2 * LANES if LANES * each > 40 * call else self.count
        while iterations > 0:
            length = min(iterations, math.ceil(BLOCK_WORK / (steps * (call + size * each))))
            length = int(max(1, min(length, budget.evaluations_left / (8 * steps * self.count))))
            done = self.transitions // self.count
            kept = [(done + index + 1) % self._thinning == 0 for index in range(length)]
            tasks = [(select(self.state, rows), kept) for rows in torch.arange(self.count).split(size)]
            ends, draws, divergences = zip(*run(tasks), strict=True)
            new = [concatenate(*parts) for parts in zip(*draws, strict=True)]
            if self.symmetries and new:
                points = self.symmetries.canonical(torch.cat([draw.points for draw in new])).split(self.count)
                new = [States(part, draw.log_probs) for part, draw in zip(points, new, strict=True)]
            self.state, self.draws = concatenate(*ends), self.draws + new
            self.transitions += length * self.count
            self.divergences += sum(divergences)
            is_cut = budget.spent() > until or (self._diverges and budget.may_adapt())
            iterations = 0 if is_cut and len(self.draws) > FEWEST_ITERATIONS / 5 else iterations - length
            self._thin(most_draws)

    def _thin(self, most_draws: float) -> None:
        while len(self.draws) >= 4 * FEWEST_ITERATIONS and len(self.draws) * self.count >= most_draws:
            self.draws, self._thinning = self.draws[1::2], 2 * self._thinning

    def _checks(self) -> tuple[Check, ...]:
        divergent = self.divergences / max(1, self.transitions)
        if not self.draws:
            doubt = "The budget ended before the chains had warmed up. Allow a larger one."
        elif self._apart:
            doubt = (
                f"Some chains stay far from the others at '{self._apart}', as in separate modes whose shares "
                "are then unknown. Try a larger budget, or priors that rule out some of the modes."
            )
        elif self._unvisited:
            doubt = (
                f"The chains were too seldom in a light mode that holds much of the variance of "
                f"{names(self._unvisited)}. Try a larger budget, or priors that rule out that mode."
            )
        elif divergent > MOST_DIVERGENCES:
            doubt = (
                f"{divergent:.1%} of the chains' trajectories diverged, so they may miss a narrow part of "
                "the posterior. Try a larger budget, a reparameterised model, or priors that keep scales "
                "away from zero."
            )
        else:
            return (Check(Topic.DRAWS, True, "No chain stays apart, and few transitions or none diverged."),)
        return (Check(Topic.DRAWS, False, doubt),)

    def _sites_with_unvisited_modes(self) -> list[str]:
        if not self._jumps:
            return []
        some = self.draws[:: math.ceil(len(self.draws) * self.count / (TRIAL_SIZE / 2))]
        places = self._jumps.coordinates
        squares = self._jumps.declined_squares(*concatenate(*some), self.density.with_gradient)[places]
        short = places[squares > torch.cat([draw.points[:, places] for draw in self.draws]).var(0)]
        blocks = self.density.space.blocks.items()
        copied = self.symmetries.sites if self.symmetries else ()  # whose draws are kept to one copy
        return [
            name
            for name, block in blocks
            if name not in copied and ((block.span.start <= short) & (short < block.span.stop)).any()
        ]

    def _least_ess(self) -> float:
        """Of any coordinate's mean. It also notes what that does not show.

        A chain that stays apart hardly moves R-hat among many, and spreads may mix more slowly than means.
        """
        space, points = self.density.space, torch.stack([draw.points for draw in self.draws], 1)
        places = suspects(points, SUSPECTS)
        points = points[..., places]
        rows = points.flatten(0, 1).T
        thinned = rows[:, :: math.ceil(rows.shape[1] / 500)]
        lower, upper = thinned.quantile(rows.new_tensor([0.1, 0.9]), 1, True)
        # A heavy tail's mean may have no ESS at all.
        rows = rows.clamp(3 * lower - 2 * upper, 3 * upper - 2 * lower).contiguous()
        spreads, means = torch.std_mean(rows.unflatten(1, (self.count, -1)), 2)
        gaps = (means - means.median(1, keepdim=True).values).abs()
        gaps = (gaps / (spreads + spreads.median(1, keepdim=True).values)).nan_to_num(0.0).amax(1)
        gap, row = gaps.masked_fill(places >= space.dim, 0.0).max(0)
        sites = (name for name, block in space.blocks.items() if places[row] < block.span.stop)
        self._apart = next(sites) if gap > APART else None
        self._is_unsettled = _is_unsettled(points[..., places < space.dim], min(space.dim, TRIAL_SIZE))
        efficiency = torch.cat([relative_efficiency(part, self.count) for part in rows.split(64)])
        # A discrete element may well be constant.
        efficiency = torch.where(places < space.dim, efficiency.nan_to_num(0.0), efficiency.nan_to_num(1.0))
        return max(1.0, float(efficiency.min()) * rows.shape[1])
