"""The cross-entropy method (Rubinstein and Kroese, 2004): refit a sitewise guide to maximise Σ w̄ log q."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from pyro_is.adaptation.fitting.trials import Trial, improve, try_out
from pyro_is.adaptation.proposals.sitewise import LOG_WEIGHT, SitewiseGuide, features, fitting_weights
from pyro_is.adaptation.thresholds import GOOD, GOOD_K, LEAST_EFFORT, TRIAL_SIZE
from pyro_is.batching.batched import Batched
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import Site
from pyro_is.runs.budget import Budget
from pyro_is.weighing.pairing import Pairing
from pyro_is.weights.arrays import defined


@dataclass(frozen=True)
class SitewiseProposal:
    """A guide for a model. A trial's draws are the `features` of its runs, with any `score`."""

    space: LatentSpace
    proposal: Proposal
    budget: Budget
    score: Callable[[dict[str, Site]], Tensor] | None = None

    @cached_property
    def pairing(self) -> Pairing:
        return Pairing(self.space.target, self.proposal, self.space.args, self.space.kwargs)

    @cached_property
    def _runs(self) -> Batched:
        (runs := features(self.pairing, self.score)).settle({}, 2)
        return runs

    @property
    def is_looped(self) -> bool:
        return self._runs.looped

    @property
    def guide(self) -> SitewiseGuide:
        """The guide to refit: this one, or the prior in place of a user's."""
        source = self.proposal.source
        return source if isinstance(source, SitewiseGuide) else SitewiseGuide(self.space.target)

    def with_guide(self, guide: SitewiseGuide) -> "SitewiseProposal":
        return SitewiseProposal(self.space, Proposal(guide), self.budget, self.score)

    def tried(self, size: int) -> Trial[Any]:
        draws = self._runs({}, size)
        self.budget.other_evaluations += size
        return Trial.of(self, draws, defined(draws.values[LOG_WEIGHT]))

    def trial(self, multiple: float = 2) -> "Trial[SitewiseProposal]":
        size = TRIAL_SIZE * LEAST_EFFORT if self.is_looped else multiple * TRIAL_SIZE
        return try_out(self, self.budget, size)

    def __str__(self) -> str:
        return f"{len(self.guide.fits)} fitted sites"


def fit_sitewise(space: LatentSpace, start: Proposal, budget: Budget) -> Trial[SitewiseProposal]:
    """The best of the starting guide, or else the prior, and its refits."""

    def refit(trial: Trial[SitewiseProposal]) -> Trial[SitewiseProposal]:
        guide = trial.candidate.guide.refitted(trial.draws, fitting_weights(trial.draws))
        return trial.candidate.with_guide(guide).trial()

    def is_enough(trial: Trial[SitewiseProposal]) -> bool:
        return trial.ess_fraction > 1.6 * GOOD and trial.pareto_k < GOOD_K

    first = SitewiseProposal(space, start if start.source else Proposal(SitewiseGuide(space.target)), budget)
    with budget.stage("Fitting site by site") as outcome:
        outcome.append(str(best := improve(first.trial(), refit, budget, is_enough=is_enough, patience=3)))
    return best
