"""Importance sampling with a proposal that is fitted site by site."""

import torch
from torch import Tensor

from pyro_is.adaptation.budget import ADAPTING, GRACE, Budget
from pyro_is.adaptation.discrete.trace_tempering import TraceParticles
from pyro_is.adaptation.drawing import Batches
from pyro_is.adaptation.proposals.sitewise import LOG_WEIGHT, SitewiseGuide, features
from pyro_is.adaptation.solving import LARGEST_BATCH, LARGEST_COSTLY_BATCH, Request, Solution
from pyro_is.adaptation.stages.cross_entropy import fit_sitewise
from pyro_is.adaptation.trials import NOISE, TRIAL_SIZE, judge
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.audit import witnesses_of
from pyro_is.programs.proposal import Proposal
from pyro_is.runs.reporting import weighted_samples
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.weigher import Draws, Weigher
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import log_mean_weight

FITTING_UNTIL = 0.35  # the share of the budget
UNREACHED, STRAY_PARTICLES = 5.0, 0.02  # nats above the mean weight, and the share of particles beyond
UNCHECKED = "The budget ended before a second search could look for mass that the proposal misses."
MISSED = (
    "Tempered particles found mass that the proposal, fitted site by site, does not reach. The posterior may "
    "have several modes: try MultipleImportanceSampler, with a guide for each."
)
Fitted = tuple[Pairing, float, bool]


def with_second_opinion(space: LatentSpace, fitted: Fitted, budget: Budget) -> tuple[Fitted, list[str]]:
    """A fit to its own draws can close in on one mode. If particles show that, it is refitted to them."""
    pairing, _, looped = fitted
    guide = pairing.proposal.source
    with budget.stage("Second opinion") as outcome:
        if not isinstance(guide, SitewiseGuide) or not (particles := TraceParticles(space, budget)).temper():
            return fitted, []
        for is_refitted in (False, True):
            draws = features(pairing)({}, budget.trial_size(TRIAL_SIZE // (8 if looped else 1)))
            budget.other_evaluations += draws.size
            log_weights, scored = defined(draws.values[LOG_WEIGHT]), particles.scored(guide)
            strays = (scored.values[LOG_WEIGHT] > log_mean_weight(log_weights) + UNREACHED).double().mean()
            outcome.append(f"{strays:.0%} of the particles unreached")
            if strays <= STRAY_PARTICLES or is_refitted:
                break
            guide = SitewiseGuide(space.target).refitted(
                scored, torch.zeros_like(scored.values[LOG_WEIGHT]), from_prior=True
            )
            pairing = Pairing(space.target, Proposal(guide), space.args, space.kwargs)
    return (pairing, max(judge(log_weights)[0], NOISE), looped), [MISSED] * bool(strays > STRAY_PARTICLES)


def sample_sitewise(space: LatentSpace, guide: Proposal, budget: Budget, request: Request) -> Solution:
    """For a model that is no smooth density on one vector, or has no starting point with any density."""
    fitted, problems = None, ["The budget ended before any proposal was fitted."]
    with budget.enforced(FITTING_UNTIL, GRACE):
        fitted, problems = fit_sitewise(space, guide, budget), [UNCHECKED]
    with budget.enforced(ADAPTING, GRACE):
        if fitted:
            fitted, problems = with_second_opinion(space, fitted, budget)
    pairing, ess_fraction, looped = fitted or (
        Pairing(space.target, Proposal(SitewiseGuide(space.target)), space.args, space.kwargs),
        0.0,
        True,
    )
    weigher = Weigher(pairing, compile=request.compile)

    def draw(size: int) -> tuple[Draws, Tensor]:
        draws = weigher.draw(size)
        budget.other_evaluations += size
        return draws, draws.log_weights

    batches = Batches(draw, budget, request.target_ess)
    batches.fill(ess_fraction, LARGEST_COSTLY_BATCH if looped else LARGEST_BATCH)
    draws = Draws.join(batches.parts)
    witnesses = witnesses_of(draws.samples, draws.log_weights, draws.log_target, draws.present)
    draws.samples, draws.present = (
        {name: x for name, x in part.items() if request.sites is None or name in request.sites}
        for part in (draws.samples, draws.present)
    )
    result = weighted_samples(
        weigher.take_report(),
        draws,
        sites=request.sites,
        notes=batches.notes,
        problems=problems,
        advice="The proposal was fitted site by site, without correlations. Try a guide of your own.",
        proposal=pairing.proposal.source,
        method="importance sampling",
    )
    return Solution(result, witnesses, widened=False)
