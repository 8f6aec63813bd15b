"""Building a proposal for a joint density: by summing over every state, or else by searching among them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.discrete.climbing import MOST_CHANGES, climb, climb_without, neighbours
from pyro_is.adaptation.discrete.joint_density import REACH, JointDensity
from pyro_is.adaptation.discrete.rivals import Rivals
from pyro_is.adaptation.discrete.state_laplace import conditional_modes
from pyro_is.adaptation.discrete.state_moves import StateKernel
from pyro_is.adaptation.discrete.state_proposal import Smooth, StateProposal
from pyro_is.adaptation.discrete.state_table import StateTable, distinct, every_state
from pyro_is.adaptation.fitting.smc import Tempered, smc
from pyro_is.adaptation.fitting.trials import MOST_OPINIONS, Trial, cover, improve, try_out
from pyro_is.adaptation.kernels.tempered import Particles
from pyro_is.adaptation.problem import work_of
from pyro_is.adaptation.thresholds import (
    DOUBTFUL,
    EVEN,
    GOOD_K,
    LARGEST_DENSE,
    LEAST_EFFORT,
    MATERIAL,
    NOISE,
    PARTICLES,
    TRIAL_SIZE,
    UNREACHED,
    USABLE,
)
from pyro_is.runs.budget import ADAPTING, GRACE, Budget
from pyro_is.weights.ess import effective_sample_size, tempered
from pyro_is.weights.resampling import resample_indices

TEMPERATURES, LAST_SWEEPS = 40, 6
CLIMBERS = 8  # of a round; twice as many states host rivals, and four times as many get Newton's starts
FORCED = 20  # elements of the heaviest state, without each of which it is climbed from again
MOST_FITTED = 1.25 * LARGEST_DENSE  # continuous coordinates
SUMMED_WORK = 1e10
ALWAYS_SUMMED, MOST_SUMMED = 5000, 2**21  # states
TABLE_SHARES = 0.1, 0.7  # the least and the most, of the draws
REMEMBERED_ROUNDS = 4
EMPHASIS = 1.3  # the power of the weights in a fit: 1 would minimise KL(p‖q), and 2 their variance
KNOWN_WORTH = 0.25  # in a fit, of a state that the table already covers
STILL_FINDING = Check(
    Topic.STATES,
    False,
    "Every new search of the discrete latents found mass that the ones before had missed. Allow a larger "
    "budget, or give priors that rule out some of the states.",
)
SEVERAL_MODES = Check(
    Topic.CONDITIONAL_MODES,
    False,
    "Given the discrete latents, the continuous ones have mass that one normal approximation does not reach. "
    "If they have several modes, try priors that tell those apart.",
)
Fit = Trial[StateProposal]


class Examples(NamedTuple):
    """States to fit to, with the independent draws that each is worth."""

    states: Tensor
    counts: Tensor

    @staticmethod
    def of(states: Tensor, log_weights: Tensor, worth: float = 1.0) -> "Examples":
        counts = worth * effective_sample_size(log_weights) * log_weights.softmax(0)
        return Examples(states[counts > 1e-4], counts[counts > 1e-4])


class StateSearch:
    """Whenever the budget ends it, it holds the best `trial` so far, and the `checks` that it has made.

    Attributes:
        first_kernel, kernel: the moves of the `particles`, before their tempering and after.
        strays: points with mass that the proposal does not reach.
    """

    def __init__(self, density: JointDensity, starts: Tensor, log_probs: Tensor, budget: Budget) -> None:
        """`starts` are dispersed points that have density."""
        self.density, self.budget, self._starts = density, budget, starts
        self._effort = LEAST_EFFORT if density.batched.looped else 1.0
        self.first_kernel = self.kernel = StateKernel.about(density, starts)
        self.particles = Particles(starts, log_probs, self.kernel.reference.log_prob(starts))
        self.trial: Fit | None = None
        self.is_tempered, self.strays = False, starts[:0]
        self._of_states, self._of_modes = CUT_SHORT, CUT_SHORT if density.free else None
        self._rounds, self._finds = list[Examples](), list[Examples]()

    @property
    def checks(self) -> tuple[Check, ...]:
        return tuple(dict.fromkeys(filter(None, [self._of_states, self._of_modes])))

    @property
    def is_exhaustive(self) -> bool:
        return bool(self.trial and self.trial.candidate.is_exhaustive)

    def is_hopeless(self) -> bool:
        """Whether a normal approximation fails even at one state, that of the best start."""
        if self.density.free > MOST_FITTED:
            return True
        with self.budget.stage("Trying one state") as outcome:
            table = self._fitted(self.particles.points[self.particles.log_probs.argmax(), None]).joined()
            if not table.log_masses.isfinite().any():
                return False
            trial = try_out(StateProposal(self.density, table), self.budget, self._scaled(TRIAL_SIZE / 4))
            outcome.append(str(trial))
        return trial.ess_fraction < 2 * NOISE

    def run(self) -> None:
        density, budget, can_sum = self.density, self.budget, self._can_sum
        if density.free or not can_sum:
            with budget.enforced(budget.spent() + 1.5 * GRACE, GRACE), budget.stage("Tempering particles"):
                self._temper(self._scaled(PARTICLES / 3 if can_sum else PARTICLES))
        if density.free > MOST_FITTED:
            return
        best = self.particles.points[self.particles.log_probs.argmax(), None]
        self._table = self._fitted(
            torch.cat([best, self.particles.points[: self._scaled(4 * CLIMBERS)]])
        ).joined()
        self._keep(StateProposal(density, self._table.heaviest(MOST_SUMMED)))
        if not can_sum:
            self._search()
        if can_sum or (self._of_states == STILL_FINDING and density.num_states <= MOST_SUMMED):
            self._sum()
        if density.free:
            with budget.stage("Fitting the continuous latents") as outcome:
                self._fit_noise()
                outcome.append(str(self.trial))

    @property
    def _can_sum(self) -> bool:
        density, states = self.density, self.density.num_states
        evaluations = states * (6 * (density.free + 3) if density.free else 1)  # six of Newton's steps
        is_cheap = states <= ALWAYS_SUMMED or (
            states <= MOST_SUMMED and evaluations * work_of(density) <= SUMMED_WORK
        )
        return is_cheap and (
            states < ALWAYS_SUMMED / 10 or evaluations < ADAPTING * self.budget.evaluations_left
        )

    @property
    def _proposal(self) -> StateProposal:
        assert self.trial is not None
        return self.trial.candidate

    def _keep(self, proposal: StateProposal) -> None:
        """Without a trial, which a whole table does not need."""
        self.trial = Trial(proposal, None, proposal.table.log_masses.logsumexp(0)[None], EVEN, 0.0)

    def _scaled(self, count: float) -> int:
        return max(2, int(count * self._effort))

    def _temper(self, size: int) -> None:
        steps, path = TEMPERATURES + LAST_SWEEPS, Tempered(spare=LAST_SWEEPS)
        run = smc(
            self.particles, path, self.kernel, self.budget, size=size, steps=steps, settling=LAST_SWEEPS
        )
        self.particles, self.kernel, self.is_tempered = run.particles, run.schedule[-1][1], run.has_ended

    def _fitted(self, points: Tensor) -> StateTable:
        starts, states = points.tensor_split([self.density.free], 1)
        return StateTable.of(states, *conditional_modes(self.density, starts, states))

    def _sum(self) -> None:
        density, parts, size = self.density, list[StateTable](), MOST_SUMMED // 64
        with self.budget.stage("Summing over the states") as outcome:
            for start in range(0, int(density.num_states), size):
                part = self._table.fitted(density, every_state(density, start, start + size))
                parts.append(part.select(part.log_masses > self._table.floor))
            self._table = self._table.joined(*parts)
            self._keep(StateProposal(density, self._table.heaviest(MOST_SUMMED), is_exhaustive=True))
            self._of_states = Check(
                Topic.SEARCH, True, f"All {density.num_states:,.0f} discrete states were weighed."
            )
            outcome.append(f"{density.num_states:,.0f} states")

    def _search(self) -> None:
        budget, density = self.budget, self.density
        with budget.stage("Searching the states") as outcome:
            points, states = self.particles.points.tensor_split([density.free], 1)
            self._add(self._table.fitted(density, states, points))
            self._add(climb(density, self._table.heaviest(2), self._table, budget).met)
            self._rivals = Rivals.of(self._table.heaviest(1), self._table.heaviest(1))
            self._find_rivals()
            self._rounds, self._typical = [self._with_rivals(states)], self._table.fitted(density, states)
            self.trial = self._adapted(float(self._table.log_masses.logsumexp(0)) + 1)
            outcome.append(str(self.trial))
        self.trial, self._of_states = cover(
            self.trial,
            self._missed_states,
            self._mended,
            budget,
            searcher="Fresh climbs among the discrete states",
            still_finding=STILL_FINDING,
            rounds=MOST_OPINIONS - 1,
        )

    def _mended(self, trial: Fit, missed: Tensor) -> Fit:
        if not self._table.heaviest(1).keys.equal(self._climbed_from):
            self._find_rivals()
        self._finds.append(Examples.of(missed, torch.zeros_like(missed[:, 0])))
        self._rounds.append(self._with_rivals(self._typical.states))
        return self._adapted(trial.log_evidence)

    def _find_rivals(self) -> None:
        """Climb without each of the heaviest state's main elements, and again if that finds a heavier one."""
        for _ in range(MOST_OPINIONS):
            best = self._table.heaviest(1)
            met, summits = climb_without(self.density, self._table, self._scaled(FORCED), self.budget)
            self._add(met)
            self._rivals = self._rivals.joined(rivals := Rivals.of(summits, best))
            if not (better := rivals.log_ratios > 1).any() or not self.budget.may_adapt():
                break
            together = rivals.select(better).scattered(best.states.expand(CLIMBERS, -1))
            self._add(self._table.fitted(self.density, together))
            self._add(climb(self.density, self._table.heaviest(1), self._table, self.budget).met)
        self._expand()
        self._climbed_from = self._table.heaviest(1).keys

    def _with_rivals(self, states: Tensor) -> Examples:
        worth, states = len(distinct(states)[0]) / len(states), self._rivals.scattered(states.repeat(2, 1))
        return Examples(states, torch.full_like(states[:, 0], worth))

    def _add(self, met: StateTable) -> None:
        self._table = self._table.joined(met)

    def _expand(self) -> None:
        """Try every value of each element of the heaviest state, and the neighbours of the next ones."""
        density, most = self.density, self._scaled(TRIAL_SIZE)
        self._add(
            neighbours(
                density,
                self._table.heaviest(1),
                self._table,
                min(MOST_CHANGES, most) // len(density.lower) + 1,
            )
        )
        each = len(neighbours(density, self._table.heaviest(1), self._table).keys)
        self._add(neighbours(density, self._table.heaviest(1 + most // each), self._table))

    def _refitted(self, log_evidence: float, size: int) -> Fit:
        """A trial of the states alone, by their masses. What it meets joins the table."""
        table = self._table.heaviest(MOST_SUMMED)
        top = table.heaviest(TRIAL_SIZE // 4)
        examples = [
            *self._rounds[-REMEMBERED_ROUNDS:],
            *self._finds,
            Examples.of(top.states, top.log_masses / 2, KNOWN_WORTH),
        ]
        smooth = Smooth.fitted(self.density, *map(torch.cat, zip(*examples, strict=True)))
        covered = math.exp(min(0.0, float(table.log_masses.logsumexp(0)) - log_evidence))
        share = max(TABLE_SHARES[0], TABLE_SHARES[1] * covered)
        proposal = StateProposal(self.density, table, share, smooth)
        states = proposal.sample_states(self.budget.trial_size(size))
        drawn, is_known = self._table.fitted(self.density, states), self._table.find(states)[1]
        log_weights = drawn.log_masses - proposal.log_prob_of_states(states)
        if log_weights.isfinite().any():
            self._typical = drawn.select(resample_indices(log_weights, PARTICLES))
            self._add(drawn)
        return Trial.of(proposal, (states, is_known), log_weights)

    def _adapted(self, log_evidence: float) -> Fit:
        """Population Monte Carlo on the states' masses."""

        def refit(trial: Fit) -> Fit | None:
            if not trial.ess_fraction:
                return None
            states, is_known = trial.draws
            emphasised = EMPHASIS * trial.log_weights + math.log(KNOWN_WORTH) * is_known
            self._rounds.append(Examples.of(states, tempered(emphasised, USABLE)))
            return self._refitted(trial.log_evidence, self._scaled((1 + trial.is_usable) * TRIAL_SIZE))

        def is_enough(trial: Fit) -> bool:
            return trial.ess_fraction > 0.75 * EVEN and trial.pareto_k < GOOD_K

        first = self._refitted(log_evidence, self._scaled(TRIAL_SIZE))
        return improve(first, refit, self.budget, is_enough=is_enough, patience=3)

    def _missed_states(self, trial: Fit) -> Tensor:
        """Climb from fresh states, of the prior and from anywhere. Keep what has mass but gets no draws."""
        density, count = self.density, self._scaled(CLIMBERS)

        def log_weights(found: StateTable) -> Tensor:
            return found.log_masses - trial.candidate.log_prob_of_states(found.states)

        points = self._starts[torch.randint(len(self._starts), (count,))]
        states, span = points[count // 2 :, density.free :], density.upper - density.lower
        # Each of these leans to low or to high values, so that nearly full and nearly empty states are tried.
        levels = torch.rand_like(states) ** (8 ** torch.linspace(-1, 0.5, len(states)).to(states))[:, None]
        states[:] = torch.where(span < REACH / 2, density.lower + (levels * (span + 1)).floor(), states)
        best, (met, summits) = (
            self._table.heaviest(1),
            climb(density, self._fitted(points), self._table, self.budget),
        )
        self._add(met)
        self._rivals = self._rivals.joined(Rivals.of(summits, best))
        least = min(float(self._typical.log_masses.median()), trial.log_evidence - MATERIAL - 2)
        missed = met.states[(met.log_masses > least) & trial.is_unreached(log_weights(met))][:PARTICLES]
        if not len(self._rivals.values):
            return missed
        hosts = self._typical.select(torch.arange(self._scaled(2 * CLIMBERS)))
        grafts = self._table.fitted(density, (states := self._rivals.on_each(hosts.states)).flatten(0, 1))
        log_ratios = grafts.log_masses.reshape(states.shape[:2]) - hosts.log_masses
        # A rival stands for many states, so half the usual excess in most of them is enough.
        is_neglected = trial.is_unreached(log_weights(grafts) + UNREACHED / 2).reshape_as(log_ratios)
        is_missed = (log_ratios > -MATERIAL) & is_neglected
        self._add(grafts)
        return torch.cat([missed, states[is_missed.double().mean(1) > 0.5].flatten(0, 1)])

    def _fit_noise(self) -> None:
        """Correct the Laplace approximations by trial draws, and look for mass that they leave out."""
        size = self._scaled(TRIAL_SIZE / 2)

        def refit(trial: Fit) -> Fit | None:
            if not trial.ess_fraction:
                return None
            return try_out(trial.candidate.with_noise_like(trial.draws, trial.log_weights), self.budget, size)

        self.trial = try_out(self._proposal, self.budget, size)
        self.trial = improve(
            self.trial, refit, self.budget, is_enough=lambda x: x.ess_fraction > 0.75 * EVEN, patience=1
        )
        if self.trial.ess_fraction:
            self.strays = torch.cat([self._stray_particles(), self._other_modes()])
        finding = (
            "Given the discrete latents, Newton's method and the particles found one mode of the others."
        )
        self._of_modes = SEVERAL_MODES if len(self.strays) else Check(Topic.CONDITIONAL_MODES, True, finding)

    def _stray_particles(self) -> Tensor:
        points, log_probs, _ = self.particles
        masses = self._table.fitted(self.density, points[:, self.density.free :]).log_masses
        is_stray = log_probs - self._proposal.log_prob_given_states(points) > masses + UNREACHED
        is_stray &= log_probs >= log_probs.median() - UNREACHED
        return points[is_stray & (is_stray.double().mean() > DOUBTFUL)]

    def _other_modes(self) -> Tensor:
        """By Newton's method from the starting draws, at states of the posterior."""
        starts = self._starts[: self._scaled(4 * CLIMBERS), : self.density.free]
        known = self._table.select(resample_indices(self._table.log_masses, len(starts)))
        locs, log_masses = conditional_modes(self.density, starts, known.states)
        points = torch.cat([locs, known.states], 1)
        log_ratios = self.density.log_prob(points) - self._proposal.log_prob_given_states(points)
        return points[
            (log_masses > known.log_masses - MATERIAL) & (log_ratios > known.log_masses + UNREACHED)
        ]
