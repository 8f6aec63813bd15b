"""Importance sampling from a mixture of Student-ts, which is placed at the modes and then refitted.

Each stage runs only if trial draws show that those before fell short. The refits are mixture population Monte
Carlo (Cappé, Douc, Guillin, Marin and Robert, 2008): weighted EM on the mixture's own draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.fitting.mode_search import Found, Landscape, candidate_points, find_modes
from pyro_is.adaptation.fitting.natural_gradient import natural_gradient, with_funnels
from pyro_is.adaptation.fitting.transport_fit import TransportFit
from pyro_is.adaptation.fitting.trials import Trial, cover, improve, try_out
from pyro_is.adaptation.geometry.conditional_laplace import far_apart
from pyro_is.adaptation.geometry.modes import MOST_MODES, Modes
from pyro_is.adaptation.geometry.symmetries import Symmetries
from pyro_is.adaptation.kernels.metropolis import concatenate
from pyro_is.adaptation.kernels.tempered import Particles
from pyro_is.adaptation.maps.bijections import IDENTITY
from pyro_is.adaptation.outcome import Earlier, Leads, Method, Outcome
from pyro_is.adaptation.problem import Problem, cheap_batch
from pyro_is.adaptation.proposals.points import MixtureProposal
from pyro_is.adaptation.proposals.student_mixture import Mixture, floored
from pyro_is.adaptation.thresholds import (
    DOUBTFUL,
    FEW_DIMENSIONS,
    GOOD,
    GOOD_K,
    LEAST_EFFORT,
    NOISE,
    PARTICLES,
    POOR,
    ROUGH,
    TRIAL_SIZE,
    USABLE,
)
from pyro_is.density.flat_density import FlatDensity
from pyro_is.runs.budget import ADAPTING, BEFORE_CHAINS, GRACE, Budget
from pyro_is.weights.pareto import smooth

LARGE = 5  # the size of a trial that must pin its tail down, or place several components, in usual ones
MOST_COSTLY_DIMENSIONS = 100  # from which a search for modes takes more gradients than chains do
PILOTS = 2  # starts
MOST_ADDED = 6  # components, at particles that were not reached
Fit = Trial[MixtureProposal]
STILL_FINDING = Check(
    Topic.SEARCH,
    False,
    "Tempered particles kept finding mass that the proposal does not reach. Try method='chains'.",
)


def why_not(problem: Problem, earlier: Earlier) -> str | None:
    if problem.why_no_density:
        return problem.why_no_density
    if problem.dim > (most := problem.request.largest_dense):
        return f"the model has {problem.dim:,} dimensions, and a dense proposal at most {most}"
    if problem.request.method == "auto" and any(each.leads for each in earlier.values()):
        return "the model's groups would make it worse than the nested proposal"
    if (
        problem.has_chains
        and problem.dim > MOST_COSTLY_DIMENSIONS
        and problem.traits.effort < 2 * LEAST_EFFORT
    ):
        return "the model is so costly that its Hessians would take longer than chains"
    return None


def run(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    """Hierarchical sites are tried non-centred first."""
    traits, best = problem.traits, None
    for density in dict.fromkeys([traits.noncentred, traits.centred]):
        fit = _Fitting(problem, density, budget)
        fit.place()
        if fit.trial and (best is None or best.trial is None or fit.trial.gain_over(best.trial) > 0):
            best = fit
        if fit.is_left_to_chains or (best and best.trial and best.trial.ess_fraction >= USABLE):
            break
    if best is None:
        return Outcome(
            failure="no starting point had any density" if budget.may_adapt() else "the budget ended"
        )
    return best.refined()


@dataclass
class _SymmetricLandscape(Landscape):
    """Once there are two modes, it looks for symmetries."""

    has_chains: bool = False
    symmetries: Symmetries | None = field(default=None, init=False)
    _heights: list[float] = field(default_factory=list, init=False)  # of the modes that were copied

    @property
    def too_many(self) -> Symmetries | None:
        """Those whose copies a mixture cannot hold, or that chains would take at far less cost."""
        most = MOST_MODES / (8 if self.has_chains else 2)
        return self.symmetries if self.symmetries and self.symmetries.copies > most else None

    def copies(self, modes: Modes) -> Modes | None:
        """Each copy is as certain as all the starts that reached any of them make it."""
        assert isinstance(self.density, FlatDensity)
        found, heavy = [modes.select(torch.zeros(0, dtype=torch.long))], modes.with_mass()
        if self.symmetries is None and len(heavy.points) > 1:
            points = (
                heavy.points[0] + torch.randn_like(heavy.points[:1].expand(4, -1)) @ heavy.factors[0].T / 2
            )
            self.symmetries = Symmetries.of(self.density, points, or_near=self.has_chains).parting()
        if not self.symmetries:
            return found[0]
        if self.too_many:
            return None
        for row, height in enumerate(heavy.log_probs.tolist()):
            if len(self._heights) * self.symmetries.copies < MOST_MODES and all(
                abs(height - x) > ROUGH for x in self._heights
            ):
                self._heights.append(height)
                points, hits = (
                    self.symmetries.images(heavy.points[row]),
                    heavy.hits[(heavy.log_probs - height).abs() <= ROUGH].sum(),
                )
                found.append(
                    heavy.select(torch.full((len(points),), row))._replace(
                        points=points, hits=hits.repeat(len(points))
                    )
                )
        return concatenate(*found)


class _Fitting:
    """The stages for one density. `trial` is the best so far."""

    def __init__(self, problem: Problem, density: FlatDensity, budget: Budget) -> None:
        self.problem, self.density, self.budget, self.traits = problem, density, budget, problem.traits
        self.size = int(TRIAL_SIZE * self.traits.effort)
        self.found = Found(None, None, CUT_SHORT)
        self.too_many: Symmetries | None = None
        self.trial: Fit | None = None

    @property
    def is_left_to_chains(self) -> bool:
        """Whether repairing a poor proposal would cost more than chains do."""
        return self.problem.has_chains and (self.density.dim > FEW_DIMENSIONS or bool(self.too_many))

    def place(self) -> None:
        """Find the modes, and move the components to the mass."""
        self._stage(
            "Finding modes" + ", non-centred" * bool(self.density.coordinates.noncentred), self._at_modes
        )
        if self.trial is None or self.too_many:
            return
        is_constrained = self.trial.log_weights.isneginf().double().mean() > GOOD
        if self.trial.ess_fraction < POOR and self.traits.is_smooth and not self.is_left_to_chains:
            self._stage("Following gradients", self._by_gradients)
        is_blind = not self.traits.is_smooth or (is_constrained and self.density.dim <= FEW_DIMENSIONS)
        if self.trial.ess_fraction < POOR and is_blind:
            self._stage("Following weights", self._from_wide_components)
        if not self.trial.is_good and self.trial.ess_fraction * self.trial.size > self.density.dim / 2:
            self._stage("Matching moments", lambda: improve(self._fit, self._refitted, self.budget))

    def refined(self) -> Outcome:
        """Follow a curved shape, and make sure that all the mass is reached."""
        dim, plain, check = self.density.dim, self._fit, self.found.check
        others = int(plain.candidate.mixture.material.sum())  # components with mass, besides the heaviest
        is_hopeless = self.too_many or (self.is_left_to_chains and plain.ess_fraction < POOR)
        if not is_hopeless:
            if not self._suffices and self._is_unconfirmed(plain):
                self._stage("Confirming", lambda: self._tried(plain.candidate, LARGE), replaces=True)
            is_straight = self._fit.is_good and self._fit.pareto_k < GOOD_K / 2
            # A transport follows one mode.
            may_be_curved = not is_straight and others <= (self._fit.ess_fraction < GOOD)
            is_placed = dim <= FEW_DIMENSIONS or self._fit.ess_fraction > POOR
            if self.traits.is_smooth and dim > 1 and may_be_curved and is_placed and not self._suffices:
                self._stage("Learning a transport", self._transported)
            check = self._covered()
            if dim <= FEW_DIMENSIONS and not self._fit.is_good and not self._suffices:
                self._stage("Adding components", self._with_more_components)
        plain = self._fit if self._fit.candidate.map is IDENTITY else plain
        mixture = plain.candidate.mixture
        points = Mixture.evenly(mixture.locs, mixture.factors).undefended().sample(PARTICLES)
        leads = Leads(self.density, points, mixture if plain.ess_fraction > NOISE else None, others > 0)
        if self.too_many:  # chains need no search of the copies
            finding = f"Each mode has {self.too_many}, which are too many for a mixture."
            check = Check(Topic.SEARCH, False, f"{finding} Try method='chains', which uses the symmetry.")
            return Outcome(
                "importance sampling", self._fit, checks=(check,), leads=leads._replace(mixture=None)
            )
        checks = tuple(dict.fromkeys([self._search_check(check), check]))
        return Outcome("importance sampling", self._fit, checks=checks, leads=leads)

    @property
    def _fit(self) -> Fit:
        assert self.trial is not None
        return self.trial

    @property
    def _suffices(self) -> bool:
        """Whether, for a costly model, trying for a better proposal would cost more than it could save."""
        return self.traits.effort == LEAST_EFFORT and self._fit.is_usable and self._fit.ess_fraction > GOOD

    @property
    def _share(self) -> float:
        """Of the budget, after which no stage begins. Until a proposal is usable, chains keep most of it."""
        is_usable = self.trial is not None and self.trial.is_usable
        return BEFORE_CHAINS if self.problem.has_chains and not is_usable else ADAPTING

    def _search_check(self, second_opinion: Check) -> Check:
        """In few dimensions the particles are a whole search, where Newton's method cannot come to rest."""
        own = self.found.check
        is_restless = own.topic is Topic.SEARCH and not own.passed and own != CUT_SHORT
        return second_opinion if is_restless and self.density.dim <= FEW_DIMENSIONS else own

    def _stage(self, name: str, propose: Callable[[], Fit | None], replaces: bool = False) -> None:
        """The best trial changes only for one that beats it."""
        if self.budget.spent() < (share := self._share):
            with self.budget.enforced(share, GRACE), self.budget.stage(name) as outcome:
                if trial := propose():
                    self.trial = trial if replaces else trial.or_better(self.trial)
                    outcome.append(str(trial))

    def _tried(self, proposal: MixtureProposal, multiple: float = 1) -> Fit:
        return try_out(proposal, self.budget, multiple * self.size)

    def _is_unconfirmed(self, trial: Fit) -> bool:
        """The best of several trials is flattered, and its k is noisy."""
        is_clear = trial.ess_fraction < USABLE or (trial.is_good and trial.pareto_k < 0)
        return not is_clear and trial.size <= 2 * self.size

    def _at_modes(self) -> Fit | None:
        density, traits, budget = self.density, self.traits, self.budget
        candidates = partial(candidate_points, density, self.problem.guide)
        batch = cheap_batch(density)
        landscape = _SymmetricLandscape(
            density, candidates, traits.effort, traits.is_smooth, batch, has_chains=self.problem.has_chains
        )
        if self.is_left_to_chains and (pilot := self._pilot(landscape)) and pilot.ess_fraction < NOISE:
            return pilot
        self.found = find_modes(landscape, budget)
        self.too_many = landscape.too_many
        if (modes := self.found.modes) is None:
            return None
        if traits.is_smooth and not self.is_left_to_chains:
            modes = with_funnels(density, modes, budget)
        return self._tried(MixtureProposal(density, Mixture.of_modes(modes)))

    def _pilot(self, landscape: Landscape) -> Fit | None:
        """At the modes of a few good starts, which show whether a whole search could lead to a proposal."""
        points = landscape.candidates(self.budget.trial_size(PARTICLES))
        starts = points[self.density.log_prob(points).topk(PILOTS).indices]
        modes = landscape.climb(starts, torch.ones_like(starts[:, 0]), None, self.budget).merged(1.0)
        if not modes.log_masses.isfinite().any():
            return None
        return self._tried(MixtureProposal(self.density, Mixture.of_modes(modes)), 1 / 4)

    def _by_gradients(self) -> Fit:
        """Move each component, and keep those that stay apart and have mass."""
        mixture = self._fit.candidate.mixture
        fits = natural_gradient(self.density, mixture.locs, mixture.factors, self.budget)
        return self._tried(MixtureProposal(self.density, Mixture.of_modes(fits.merged(1.5))))

    def _from_wide_components(self) -> Fit:
        """Shrink wide components onto the mass, where the gradient does not show the way.

        Those at the modes go along, since wide ones can pass over a narrow mode.
        """
        density, found = self.density, self._fit.candidate.mixture
        multiple = 1 if self.traits.is_looped else 2
        points = candidate_points(density, self.problem.guide, self.budget.trial_size(multiple * self.size))
        log_probs = density.log_prob(points := torch.cat([found.locs, points]))
        points = points[log_probs.topk(max(1, int(log_probs.isfinite().sum()) // 2)).indices]
        scale = (points - points.median(0).values).abs().quantile(0.8, 0)
        scale, best = torch.where(scale > 0, scale, 1.0), points[: max(1, len(points) // 10)]
        count = max(2, min(16, multiple * self.size // (60 * density.dim)))
        locs, kept = best[far_apart(best / scale, count)], found.weights.argsort(descending=True)[:count]
        mixture = Mixture.evenly(locs, scale.diag().expand(len(locs), -1, -1))
        mixture = mixture.joined(Mixture(floored(found.weights[kept]), found.locs[kept], found.factors[kept]))
        if particles := self.found.particles:
            mixture = mixture.joined(
                Mixture.enclosing(particles.points, torch.zeros_like(particles.log_probs))
            )
        trial = self._tried(MixtureProposal(density, mixture), multiple)
        return improve(trial, partial(self._refitted, is_far=True), self.budget, patience=5)

    def _refitted(self, trial: Fit, is_far: bool = False) -> Fit | None:
        """Far from the mass, the weights are flattened."""
        if not trial.ess_fraction:
            return None
        log_weights = trial.fitting_weights if is_far else smooth(trial.log_weights)[0]
        mixture = trial.candidate.mixture.refitted(trial.draws, log_weights, steps=3)
        return try_out(trial.candidate.with_mixture(mixture), self.budget, trial.size)

    def _transported(self) -> Fit:
        fit = TransportFit(self._fit, self.budget, self.size)

        def refit(_: Fit) -> Fit | None:
            trial = fit.next()
            return self._tried(trial.candidate, LARGE) if trial and self._is_unconfirmed(trial) else trial

        first = refit(self._fit)
        best = first.or_better(self._fit) if first else self._fit
        return (
            improve(best, refit, self.budget, patience=2 if best.ess_fraction > POOR else 3)
            if first
            else best
        )

    def _covered(self) -> Check:
        check = CUT_SHORT
        if (particles := self.found.particles) is not None:
            with self.budget.enforced(self._share + GRACE):
                self.trial, check = cover(
                    self._fit,
                    partial(_unreached, particles),
                    self._mended,
                    self.budget,
                    searcher="Particles tempered from the prior",
                    still_finding=STILL_FINDING,
                )
        return check

    def _mended(self, trial: Fit, points: Tensor) -> Fit | None:
        """With components at the points, if those turn out to hold mass."""
        old, scores = trial.candidate.mixture, trial.candidate.map.forward(points)[0]
        if not len(scores := scores[scores.isfinite().all(1)]):
            return None
        locs = scores[far_apart(scores, MOST_ADDED)]
        mixture = old.joined(Mixture.evenly(locs, old.factors[old.responsibilities(locs).argmax(0)]))
        new = self._tried(trial.candidate.with_mixture(mixture), LARGE)
        is_beyond = trial.is_unreached(
            new.log_weights + mixture.log_prob(new.draws) - old.log_prob(new.draws)
        )
        if not new.log_weights.softmax(0)[is_beyond].sum() > DOUBTFUL / 10:
            return None
        return improve(new, self._refitted, self.budget, patience=1)

    def _with_more_components(self) -> Fit:
        """Grow the mixture along curved or skewed mass."""

        def grown(trial: Fit) -> Fit | None:
            count = 1 + len(trial.candidate.mixture.weights).bit_length()
            if trial.ess_fraction * trial.size < count * self.density.dim**2 / 4:  # too few to fit them
                return None
            mixture = trial.candidate.mixture.split(trial.draws, trial.log_weights, count)
            mixture = mixture.refitted(trial.draws, smooth(trial.log_weights)[0], steps=10)
            new = self._tried(trial.candidate.with_mixture(mixture), LARGE)
            return improve(new, self._refitted, self.budget, patience=1)

        start = self._fit if self._fit.size > 2 * self.size else self._tried(self._fit.candidate, LARGE)
        self.trial = start
        return improve(start, grown, self.budget)


def _unreached(particles: Particles, trial: Fit) -> Tensor:
    return particles.points[
        trial.is_unreached(particles.log_probs - trial.candidate.log_prob(particles.points))
    ]


METHOD = Method("Mixture of Student-ts", "importance", "a dense proposal is affordable", why_not, run)
