"""Draws from a population of Hamiltonian chains, for a smooth density that no proposal fits."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_is.adaptation.delegation import BLOCK_WORK, delegated
from pyro_is.adaptation.moves.trajectories import Chains
from pyro_is.adaptation.moves.warm_up import Population, Window
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.islands import Leg, Mover
from pyro_is.adaptation.stages.population_monte_carlo import Pilot
from pyro_is.adaptation.trials import NOISE
from pyro_is.density.coordinates import Coordinates
from pyro_is.density.flat_density import FlatDensity
from pyro_is.weights.convergence import relative_efficiency
from pyro_is.weights.gaussianising import MOST_DENSE

FEWEST_CHAINS, MOST_CHAINS = 16, 64
ISLAND = 8  # chains, which fill the widest vectors of a kernel
ISLAND_CALLS = 40  # the work of an island's gradients over that of a call, from which chains go in islands
EXPECTED_GRADIENTS = 100_000
DESCENTS, DESCENT = 3, (12, 6)  # windows, with their iterations and the steps in each
FIRST_WINDOWS = ((12, 16), (14, 32), (18, 64))  # iterations, and the most steps in each
WINDOW, GROWTH, MOST_WINDOWS = 30, 1.5, 9
WARMING_UNTIL = 0.6  # the share of the budget by which a further window must be able to end
SETTLED = 0.6  # the share of a coordinate's variance that may lie between the chains, over a window
STRAGGLER = 15.0  # nats of mass below the best chain, plus twice the root of the dimension
INFORMED = 4.0  # the posterior's precision over the prior's, from which a site is better centred
TOLERATED_DIVERGENCES, MOST_DIVERGENCES = 0.004, 0.01  # shares of the transitions: to retune, and to distrust
APART = 1.5  # the gap between a chain's mean and the others', over the sum of their standard deviations
MOST_DRAWS_PER_ESS = 200
STORED_PER_ESS, FEWEST_STORED = 5, 100  # draws, and those of each chain
DRAWS_PER_DIM = 6  # without which bridge sampling cannot fit its covariance
MOST_JUDGED = 2000  # coordinates whose ESS decides when to stop
HOPELESS_ESS = 2.0  # for each chain, after `HOPELESS_ITERATIONS`
HOPELESS_ITERATIONS = 3000
Run = Callable[[Sequence[Leg]], list[Any]]


class ChainRun:
    """Chains on one of a search's densities. `draws` has their states since the tuning last changed."""

    def __init__(self, search: Search) -> None:
        self.search, self.density, self._pilot = search, search.noncentred, search.untransported
        is_fair = isinstance(self._pilot, Pilot) and self._pilot.ess_fraction > NOISE
        self._jumps = (
            self._pilot.mixture if isinstance(self._pilot, Pilot) and is_fair and search.modes > 1 else None
        )
        if self._pilot and (self._jumps or is_fair):
            self.density = self._pilot.density
        self.population: Population | None = None
        self.draws: list[Tensor] = []
        self.transitions = self.divergences = 0
        self.ess, self._thinning = 0.0, 1
        self._apart: str | None = None

    @property
    def divergent(self) -> float:
        return self.divergences / max(1, self.transitions)

    def warm_up(self) -> None:
        """Tune until the chains agree within a window, and few of their trajectories diverge."""
        self.population = population = self._started(self._starts())
        # A chain that is still on its way may be bound for another mode, so none is replaced at first.
        for left in reversed(range(DESCENTS)):
            self._learn_from(population.descend(*DESCENT), replaces=not left)
        for index, (iterations, most_steps) in enumerate(FIRST_WINDOWS):
            self._learn_from(window := population.tune(iterations, most_steps))
            if index == 1 and not self._jumps and self._recentred(window):
                population = self.population
                self._learn_from(population.descend(*DESCENT))
        for index in range(MOST_WINDOWS):
            budget = self.search.budget
            before, window = budget.spent(), population.tune(round(WINDOW * GROWTH**index))
            is_replaced = self._learn_from(window)
            for _ in range(WINDOW):
                population.chains = Mover(population.leapfrog, self._jumps).jumped(population.chains)
            diverges = window.divergent > 2 * TOLERATED_DIVERGENCES and population.be_more_cautious()
            is_unsettled = is_replaced or diverges or (_between(window) > SETTLED and not self._jumps)
            if not is_unsettled or (now := budget.spent()) + GROWTH * (now - before) > WARMING_UNTIL:
                break
        population.tune(WINDOW)

    def sample(self, target_ess: float, executor: Any) -> None:
        """Draw until the slowest coordinate has that ESS. While many trajectories diverge, start again."""
        assert self.population is not None
        with delegated(Mover(self.population.leapfrog, self._jumps), self.density, executor) as run:
            self._sample(self.population, target_ess, run)

    def _advance(self, population: Population, iterations: int, most_draws: float, run: Run) -> None:
        """In islands, which workers can take, as far as smaller batches cost little more."""
        count, (call, each) = len(population.chains.points), self.density.fusion.cost(with_gradient=True)
        size = ISLAND if ISLAND * each > ISLAND_CALLS * call else count
        while iterations > 0:
            length = min(iterations, math.ceil(BLOCK_WORK / (population.steps * (call + size * each))))
            done = self.transitions // count
            kept = [(done + index + 1) % self._thinning == 0 for index in range(length)]
            islands = zip(*(part.split(size) for part in population.chains), strict=True)
            legs = [
                Leg(Chains(*map(torch.clone, island)), population.step_size, population.steps, kept)
                for island in islands
            ]
            ends, draws, divergences = zip(*run(legs), strict=True)
            population.chains = Chains(*map(torch.cat, zip(*ends, strict=True)))
            self.draws += map(torch.cat, zip(*draws, strict=True))
            self.transitions, self.divergences = (
                self.transitions + length * count,
                self.divergences + sum(divergences),
            )
            iterations -= length
            self._thin(most_draws)

    def _thin(self, most_draws: float) -> None:
        while len(self.draws) >= 2 * FEWEST_STORED and len(self.draws) * len(self.draws[0]) >= most_draws:
            self.draws, self._thinning = self.draws[1::2], 2 * self._thinning

    def _sample(self, population: Population, target_ess: float, run: Run) -> None:
        count = len(population.chains.points)
        fewest = max(target_ess / 2, DRAWS_PER_DIM * min(self.density.dim, MOST_DENSE))
        wanted = first = max(50, math.ceil(fewest / count))
        while wanted > 0:
            self._advance(population, wanted, 2 * STORED_PER_ESS * target_ess, run)
            is_clear = (
                self.divergences - math.sqrt(self.divergences) > TOLERATED_DIVERGENCES * self.transitions
            )
            if is_clear and self.search.budget.may_adapt() and population.be_more_cautious():
                self.draws, self.transitions, self.divergences, self._thinning = [], 0, 0, 1
                wanted = first
                continue
            done, self.ess = self.transitions // count, self._least_ess()
            is_hopeless = done >= HOPELESS_ITERATIONS and (self.ess < HOPELESS_ESS * count or self._apart)
            if is_hopeless or self.transitions > MOST_DRAWS_PER_ESS * target_ess:
                break
            shortfall = max(max(target_ess, 30 * count) / self.ess, 2 * bool(self._apart))
            wanted = math.ceil(done * min(max(shortfall - 0.95, 0.15), 2)) if shortfall > 1 else 0
            if wanted:  # judging and keeping draws that nearly repeat each other costs as much as making them
                self._thin(STORED_PER_ESS * self.ess)

    def take_points(self) -> Tensor:
        """`(chains, draws, D)`: the draws, or the chains' present states if there are none yet."""
        assert self.population is not None
        draws, self.draws = self.draws or [self.population.chains.points], []
        return torch.stack(draws, 1)

    def problems(self) -> list[str]:
        if not self.draws:
            return ["The budget ended before the chains had warmed up. Allow a larger one."]
        if self._apart:
            return [
                f"Some chains stay far from the others at '{self._apart}', as in separate modes whose "
                "shares are then unknown. Try a larger budget, or remove symmetries from the model."
            ]
        if self.divergent <= MOST_DIVERGENCES:
            return []
        return [
            f"{self.divergent:.1%} of the chains' trajectories diverged, so they may miss a narrow part of "
            "the posterior. Try a larger budget, a reparameterised model, or priors that keep scales away "
            "from zero."
        ]

    def __str__(self) -> str:
        if self.population is None:
            return ""
        tuning = self.population
        return f"{len(tuning.chains.points)} chains, {tuning.steps:.0f} steps of {tuning.step_size:.2g}"

    def _started(self, points: Tensor) -> Population:
        self.density.expect_gradients(points, EXPECTED_GRADIENTS)
        return Population(self.density.with_gradient, points)

    def _starts(self) -> Tensor:
        """Far apart: near the origin, at draws of the prior, and about any modes that were found."""
        search, density = self.search, self.density
        drawn = density.coordinates.starting_points(search.guide, MOST_CHAINS)
        near = 2 * torch.rand_like(drawn) - 1
        density.expect_gradients(near, EXPECTED_GRADIENTS)
        call, each = density.fusion.cost(with_gradient=True)
        count = min(max(FEWEST_CHAINS, 8 * round(3 * call / (each + 20 * density.dim) / 8)), MOST_CHAINS)
        sources = [near, torch.where(drawn.isfinite(), drawn, near)]
        if isinstance(best := self._pilot, Pilot) and best.density is density:
            mixture = best.mixture.with_even_weights()
            fitted = mixture.undefended().sample(2 * MOST_CHAINS)
            sources = [*fitted.chunk(2)] + ([] if best.ess_fraction > NOISE else sources)
        points = torch.stack(sources, 1).flatten(0, 1)
        log_probs = density.log_prob(points)
        order = (log_probs < log_probs.quantile(0.25, interpolation="lower").clamp(min=-1e300)).argsort(
            stable=True
        )
        return points[order[torch.arange(count) % max(1, int(log_probs.isfinite().sum()))]]

    def _learn_from(self, window: Window, replaces: bool = True) -> bool:
        """Refit the metric, and put copies of other chains in place of the stragglers. Were there any?

        A chain's mass is its mean log density plus its entropy, which the size of its gradients shows. So a
        wide mode is not taken for a poor one.
        """
        assert self.population is not None
        points, log_probs, gradients = window.states
        entropies = -gradients.square().mean(0).clamp(1e-12, 1e300).log().sum(1) / 2
        masses = (
            (log_probs.mean(0) + entropies)
            .nan_to_num(-math.inf)
            .masked_fill(window.acceptance < 0.02, -math.inf)
        )
        kept = masses >= masses.topk(2).values[1] - STRAGGLER - 2 * math.sqrt(points.shape[2])
        kept = kept.nonzero()[:, 0]
        self.population.refit(Chains(*(part[:, kept] for part in window.states)), by_chain=bool(self._jumps))
        if replaces:
            self.population.chains = self.population.chains.select(
                kept[torch.arange(len(masses)) % len(kept)]
            )
        return len(kept) < len(masses)

    def _recentred(self, window: Window) -> bool:
        """Centre the hierarchical sites that the data pin down (Papaspiliopoulos, Roberts and Sköld, 2007).

        A non-centred coordinate's mean squared gradient is its precision, in units of the prior's.
        """
        assert self.population is not None
        old, blocks = self.density, self.density.space.blocks
        precisions = window.states.gradients.square().mean((0, 1))
        kept = frozenset(
            name for name in old.coordinates.noncentred if precisions[blocks[name].span].median() < INFORMED
        )
        if kept == old.coordinates.noncentred:
            return False
        self.density = (
            FlatDensity(Coordinates(old.space, kept), old.discrete, old.compile)
            if kept
            else self.search.centred
        )
        if kept:
            self.search.budget.densities.append(self.density)
        points, self.population = (
            self.density.coordinates.converted(self.population.chains.points, old.coordinates),
            None,
        )
        self.population = self._started(points)
        return True

    def _least_ess(self) -> float:
        """Of any coordinate. It also notes a chain that stays apart, which hardly moves R-hat among many."""
        chains, dim = self.draws[0].shape
        small = [block.span for block in self.density.space.blocks.values() if block.shape.numel() <= 16]
        judged = torch.arange(dim) % math.ceil(dim / MOST_JUDGED) == 0
        for span in small[:MOST_JUDGED]:
            judged[span] = True
        rows = torch.stack([draw[:, judged].T for draw in self.draws], 2).flatten(1)
        lower, upper = rows[:, :: math.ceil(rows.shape[1] / 500)].quantile(
            rows.new_tensor([0.1, 0.9]), 1, True
        )
        # A heavy tail's mean may have no ESS at all.
        rows = rows.clamp(3 * lower - 2 * upper, 3 * upper - 2 * lower)
        spreads, means = torch.std_mean(rows.unflatten(1, (chains, -1)), 2)
        gaps = (means - means.median(1, keepdim=True).values).abs() / (
            spreads + spreads.median(1, keepdim=True).values
        )
        gap, place = gaps.nan_to_num(0.0).amax(1).max(0)
        place, blocks = judged.nonzero()[place], self.density.space.blocks
        self._apart = (
            next(name for name, block in blocks.items() if place < block.span.stop) if gap > APART else None
        )
        efficiency = torch.cat([relative_efficiency(part, chains) for part in rows.split(64)])
        return max(1.0, float(efficiency.nan_to_num(0.0).min()) * rows.shape[1])


def _between(window: Window) -> float:
    """The largest share of a variance that lies between the halves of the chains, of any coordinate."""
    values = torch.cat([window.states.points, window.states.log_probs[..., None]], 2)
    means = torch.cat([half.mean(0) for half in values.chunk(2)])
    return float((means.var(0) / values.var((0, 1))).nan_to_num(1.0).max())
