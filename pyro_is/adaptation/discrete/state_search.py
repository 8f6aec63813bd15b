"""Building a proposal for a joint density: by summing over every state, or else by searching among them."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.budget import ADAPTING, GRACE, Budget
from pyro_is.adaptation.discrete.climbing import MOST_CHANGES, climb, climb_without, neighbours
from pyro_is.adaptation.discrete.joint_density import REACH, JointDensity
from pyro_is.adaptation.discrete.population import Population
from pyro_is.adaptation.discrete.rivals import Rivals
from pyro_is.adaptation.discrete.state_laplace import conditional_modes
from pyro_is.adaptation.discrete.state_proposal import Smooth, StateProposal, jittered
from pyro_is.adaptation.discrete.state_table import StateTable, distinct, every_state
from pyro_is.adaptation.trials import GOOD, NOISE, TRIAL_SIZE, USABLE, judge, merit
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import effective_sample_size, log_mean_weight, tempered
from pyro_is.weights.resampling import resample_indices

PARTICLES, FEWER_PARTICLES, NEWTON_STARTS = 256, 64, 32
CLIMBERS, KICKS, GRAFTS = 8, 20, 16
IN_A_LOOP = 4  # by which a model that cannot be batched divides these
TEMPERING_UNTIL = 0.15  # the share of the budget
LARGEST_FREE = 500  # continuous dimensions, up to which each state gets a Laplace approximation
# Work is counted in elements that a tape writes, each about a nanosecond.
SUMMED_WORK, LOOPED_WORK, NEWTON_EVALUATIONS = 1e10, 1e6, 6
ALWAYS_SUMMED, MOST_SUMMED, SUMMED_AT_ONCE = 5000, 2**21, 2**15  # states
EXPANDED = 2000  # neighbours of the heaviest states
TABLE_SHARES = 0.1, 0.7  # the least and the most, of the draws
MOST_ROUNDS, REMEMBERED_ROUNDS, MOST_OPINIONS = 20, 4, 5
ENOUGH, LIGHT_K = 0.45, 0.25  # the ESS fraction and the Pareto k at which no refit is tried
LEAST_PROGRESS, MOST_STALLS = 0.15, 3
EMPHASIS = 1.3  # the power of the weights in a fit: 1 would minimise KL(p‖q), and 2 their variance
KNOWN_WORTH = 0.25  # in a fit, of a state that the table already covers
UNREACHED = 6.0  # nats above the mean weight, from which the final draws would hardly ever get there
NEGLECTED = 3.0  # the same for most of the states around a rival
MATERIAL, STRAY_PARTICLES = 1e-4, 0.02  # shares of the mass, and of the particles
CUT_SHORT = "The budget ended before the search of the discrete latents did, so mass may be unseen."
STILL_FINDING = "Every new search of the discrete latents found mass that the ones before had missed."
SEVERAL_MODES = (
    "Given the discrete latents, the continuous ones have mass that one normal approximation does not reach. "
    "If they have several modes, try priors that tell those apart."
)


class Examples(NamedTuple):
    """States to fit to, with the independent draws that each is worth."""

    states: Tensor
    counts: Tensor

    @staticmethod
    def of(states: Tensor, log_weights: Tensor, worth: float = 1.0) -> "Examples":
        counts = worth * effective_sample_size(log_weights) * log_weights.softmax(0)
        return Examples(states[counts > 1e-4], counts[counts > 1e-4])


class StateSearch:
    """Holds the best `proposal` so far, and the `doubt` that makes its results unreliable.

    Attributes:
        is_exhaustive: whether the table holds every state with mass.
        strays: points with mass that the proposal does not reach.
        log_weights: those of the last trial draws.
    """

    def __init__(self, density: JointDensity, starts: Tensor, log_probs: Tensor, budget: Budget) -> None:
        """`starts` are dispersed points that have density."""
        self.density, self.budget, self._starts = density, budget, starts
        self._thrift = IN_A_LOOP if density.batched.looped else 1
        size = (FEWER_PARTICLES if self._can_sum else PARTICLES) // self._thrift
        self.population = Population(density, starts, log_probs, size)
        self.proposal: StateProposal | None = None
        self.doubt: str | None = CUT_SHORT
        self.is_exhaustive, self.strays, self.log_weights = False, starts[:0], log_probs[:0]
        self._rounds, self._finds = list[Examples](), list[Examples]()

    @property
    def _can_sum(self) -> bool:
        density, states = self.density, self.density.num_states
        evaluations = states * (NEWTON_EVALUATIONS * (density.free + 3) if density.free else 1)
        work = evaluations * (LOOPED_WORK if density.batched.looped else density.fusion.cost(False)[1])
        is_cheap = states <= ALWAYS_SUMMED or (states <= MOST_SUMMED and work <= SUMMED_WORK)
        return is_cheap and (
            states < EXPANDED / IN_A_LOOP or evaluations < ADAPTING * self.budget.evaluations_left
        )

    def run(self) -> None:
        density, budget, can_sum = self.density, self.budget, self._can_sum
        if density.free or not can_sum:
            with budget.enforced(TEMPERING_UNTIL, GRACE), budget.stage("Tempering particles"):
                self.population.temper(budget)
        if density.free > LARGEST_FREE:
            return
        if can_sum:
            self._sum()
        else:
            self._search()
        if self.doubt == STILL_FINDING and density.num_states <= MOST_SUMMED:
            self._sum()
        if density.free and self.proposal:
            doubt, self.doubt = self.doubt, CUT_SHORT
            with budget.stage("Fitting the continuous latents") as outcome:
                self._fit_noise()
                outcome.append(f"ESS {judge(self.log_weights)[0]:.1%}")
            self.doubt = SEVERAL_MODES if len(self.strays) else doubt

    def _begin(self) -> None:
        """A first table, from the particles and the starting draws."""
        if self.proposal is None:
            count = NEWTON_STARTS // self._thrift
            particles = self.population.particles
            best = particles.points[particles.log_probs.argmax(), None]
            self._table = self._fitted(torch.cat([best, particles.points[:count]])).joined()
            self.proposal = StateProposal(self.density, self._table.heaviest(MOST_SUMMED))

    def _fitted(self, points: Tensor) -> StateTable:
        starts, states = points.tensor_split([self.density.free], 1)
        return StateTable.of(states, *conditional_modes(self.density, starts, states))

    def _sum(self) -> None:
        density, parts = self.density, list[StateTable]()
        with self.budget.stage("Summing over the states") as outcome:
            self._begin()
            for start in range(0, int(density.num_states), SUMMED_AT_ONCE):
                part = self._table.fitted(density, every_state(density, start, start + SUMMED_AT_ONCE))
                parts.append(part.select(part.log_masses > self._table.floor))
            self._table = self._table.joined(*parts)
            self.proposal = StateProposal(density, self._table.heaviest(MOST_SUMMED))
            self.is_exhaustive, self.doubt = True, None
            outcome.append(f"{density.num_states:,.0f} states")

    def _search(self) -> None:
        budget, density = self.budget, self.density
        with budget.stage("Searching the states") as outcome:
            self._begin()
            points, states = self.population.particles.points.tensor_split([density.free], 1)
            self._add(self._table.fitted(density, states, points))
            self._add(climb(density, self._table.heaviest(2), self._table, budget).met)
            self._rivals = Rivals.of(self._table.heaviest(1), self._table.heaviest(1))
            self._find_rivals()
            self._rounds, self._typical = [self._with_rivals(states)], self._table.fitted(density, states)
            self._refit(float(self._table.log_masses.logsumexp(0)) + 1)
            outcome.append(f"ESS {self._adapt():.1%}")
        for _ in range(MOST_OPINIONS):
            with budget.stage("Second opinion") as outcome:
                best = self._table.heaviest(1)
                found = self._missed_states()
                outcome.append(f"{len(found):,} states were missed")
                if not budget.may_adapt():
                    return
                if not len(found):
                    self.doubt = None
                    return
                if not self._table.heaviest(1).keys.equal(best.keys):
                    self._find_rivals()
                self._finds.append(Examples.of(found, torch.zeros_like(found[:, 0])))
                self._rounds.append(self._with_rivals(self._typical.states))
                self._refit(self._log_evidence)
                self._adapt()
        self.doubt = STILL_FINDING

    def _find_rivals(self) -> None:
        """Climb without each of the heaviest state's main elements, and again if that finds a heavier one."""
        for _ in range(MOST_OPINIONS):
            best = self._table.heaviest(1)
            met, summits = climb_without(self.density, self._table, KICKS // self._thrift, self.budget)
            self._add(met)
            self._rivals = self._rivals.joined(rivals := Rivals.of(summits, best))
            if not (better := rivals.log_ratios > 1).any() or not self.budget.may_adapt():
                break
            together = rivals.select(better).scattered(best.states.expand(CLIMBERS, -1))
            self._add(self._table.fitted(self.density, together))
            self._add(climb(self.density, self._table.heaviest(1), self._table, self.budget).met)
        self._expand()

    def _with_rivals(self, states: Tensor) -> Examples:
        worth, states = len(distinct(states)[0]) / len(states), self._rivals.scattered(states.repeat(2, 1))
        return Examples(states, torch.full_like(states[:, 0], worth))

    def _add(self, met: StateTable) -> None:
        self._table = self._table.joined(met)

    def _expand(self) -> None:
        """Try every value of each element of the heaviest state, and the neighbours of the next ones."""
        density, most = self.density, EXPANDED // self._thrift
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

    def _refit(self, log_evidence: float) -> None:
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
        self.proposal, self._log_evidence = StateProposal(self.density, table, share, smooth), log_evidence

    def _adapt(self) -> float:
        """Population Monte Carlo on the states' masses, until their ESS fraction stops rising."""
        best, stalls, size = -math.inf, 0, TRIAL_SIZE // self._thrift
        for _ in range(MOST_ROUNDS):
            assert self.proposal is not None
            states = self.proposal.sample_states(self.budget.trial_size(size))
            drawn, is_known = self._table.fitted(self.density, states), self._table.find(states)[1]
            self.log_weights = log_weights = drawn.log_masses - self.proposal.log_prob_of_states(states)
            if not log_weights.isfinite().any():
                return 0.0
            ess_fraction, pareto_k = judge(jittered(log_weights))
            self._log_evidence = float(log_mean_weight(log_weights))
            self._typical = drawn.select(resample_indices(log_weights, PARTICLES))
            self._add(drawn)
            found = merit(ess_fraction, pareto_k)
            stalls, best = (
                0 if found > best + LEAST_PROGRESS or ess_fraction < NOISE else stalls + 1,
                max(best, found),
            )
            is_good = ess_fraction > (GOOD if stalls else ENOUGH) and pareto_k < LIGHT_K
            if is_good or stalls == MOST_STALLS or not self.budget.may_adapt():
                break
            emphasised = EMPHASIS * log_weights + math.log(KNOWN_WORTH) * is_known
            self._rounds.append(Examples.of(states, tempered(emphasised, 0.1)))
            self._refit(self._log_evidence)
            size = (1 + (ess_fraction > USABLE)) * TRIAL_SIZE // self._thrift
        return ess_fraction

    def _missed_states(self) -> Tensor:
        """Climb from fresh states, of the prior and from anywhere. Keep what has mass but gets no draws."""
        assert self.proposal is not None
        density, count = self.density, max(2, CLIMBERS // self._thrift)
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
        least = min(float(self._typical.log_masses.median()), self._log_evidence + math.log(MATERIAL))
        missed = met.states[(met.log_masses > least) & (self._excess(met) > UNREACHED)][:PARTICLES]
        if not len(self._rivals.values):
            return missed
        hosts = self._typical.select(torch.arange(GRAFTS // self._thrift))
        grafts = self._table.fitted(density, (states := self._rivals.on_each(hosts.states)).flatten(0, 1))
        log_ratios = grafts.log_masses.reshape(states.shape[:2]) - hosts.log_masses
        is_missed = (log_ratios > math.log(10 * MATERIAL)) & (
            self._excess(grafts).reshape_as(log_ratios) > NEGLECTED
        )
        self._add(grafts)
        return torch.cat([missed, states[is_missed.double().mean(1) > 0.5].flatten(0, 1)])

    def _excess(self, found: StateTable) -> Tensor:
        """The log of the weights that these states would get, over the mean weight."""
        assert self.proposal is not None
        return found.log_masses - self.proposal.log_prob_of_states(found.states) - self._log_evidence

    def _fit_noise(self) -> None:
        """Correct the Laplace approximations by trial draws, and look for mass that they leave out."""
        assert self.proposal is not None
        density, size = self.density, self.budget.trial_size(TRIAL_SIZE // 2 // self._thrift)
        drawn, best = self._table.fitted(density, self.proposal.sample_states(size)), 0.0
        trial = replace(self.proposal)
        for _ in range(3):
            _, log_weights, white = trial.completed(drawn)
            if (ess_fraction := judge(log_weights := defined(log_weights))[0]) <= best:
                break
            self.proposal, self.log_weights, best = trial, log_weights, ess_fraction
            if best > ENOUGH:
                break
            trial = trial.with_noise_like(white, log_weights)
        if best:
            self.strays = torch.cat([self._stray_particles(), self._other_modes()])

    def _stray_particles(self) -> Tensor:
        assert self.proposal is not None
        points, log_probs, _ = self.population.particles
        masses = self._table.fitted(self.density, points[:, self.density.free :]).log_masses
        is_stray = log_probs - self.proposal.log_prob_given_states(points) > masses + UNREACHED
        is_stray &= log_probs >= log_probs.median() - UNREACHED
        return points[is_stray & (is_stray.double().mean() > STRAY_PARTICLES)]

    def _other_modes(self) -> Tensor:
        """By Newton's method from the starting draws, at states of the posterior."""
        assert self.proposal is not None
        starts = self._starts[: NEWTON_STARTS // self._thrift, : self.density.free]
        known = self._table.select(resample_indices(self._table.log_masses, len(starts)))
        locs, log_masses = conditional_modes(self.density, starts, known.states)
        points = torch.cat([locs, known.states], 1)
        log_ratios = self.density.log_prob(points) - self.proposal.log_prob_given_states(points)
        return points[
            (log_masses > known.log_masses + math.log(10 * MATERIAL))
            & (log_ratios > known.log_masses + UNREACHED)
        ]
