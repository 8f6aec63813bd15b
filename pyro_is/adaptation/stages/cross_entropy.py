"""The cross-entropy method (Rubinstein and Kroese, 2004): refit a sitewise guide to maximise Σ w̄ log q."""

from pyro_is.adaptation import trials
from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.proposals.sitewise import LOG_WEIGHT, SitewiseGuide, features, fitting_weights
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.proposal import Proposal
from pyro_is.weighing.pairing import Pairing
from pyro_is.weights.arrays import defined

MOST_ROUNDS = 25


def fit_sitewise(space: LatentSpace, start: Proposal, budget: Budget) -> tuple[Pairing, float, bool]:
    """The best of the starting guide and its refits, its ESS fraction, and whether it needs a loop."""
    guide, best, stalls = SitewiseGuide(space.target), None, 0
    with budget.stage("Fitting site by site") as outcome:
        for round_ in range(MOST_ROUNDS):
            proposal = Proposal(guide) if round_ or start.source is None else start
            pairing = Pairing(space.target, proposal, space.args, space.kwargs)
            draw = features(pairing)
            draw.settle({}, 2)
            size = budget.trial_size(500 if draw.looped else 2 * trials.TRIAL_SIZE)
            draws = draw({}, size)
            budget.other_evaluations += size
            log_weights = defined(draws.values[LOG_WEIGHT])
            ess_fraction, pareto_k = trials.judge(log_weights)
            merit = trials.merit(ess_fraction, pareto_k)
            stalls = 0 if best is None or merit > best[0] + 0.1 or ess_fraction < 0.02 else stalls + 1
            if best is None or merit > best[0] or best[2] < 0.005:
                best = merit, pairing, ess_fraction
            done = ess_fraction > 0.4 and pareto_k < 0.3
            if done or stalls == 2 or not budget.may_adapt():
                break
            guide = guide.refitted(draws, fitting_weights(draws))
        assert best is not None
        outcome.append(f"ESS {best[2]:.1%}")
    return best[1], max(best[2], 0.01), draw.looped
