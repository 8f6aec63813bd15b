"""Importance sampling with a proposal that is fitted site by site."""

from torch import Tensor

from pyro_is.adaptation.budget import ADAPTING, GRACE, Budget
from pyro_is.adaptation.drawing import Batches
from pyro_is.adaptation.proposals.sitewise import SitewiseGuide
from pyro_is.adaptation.solving import LARGEST_BATCH, LARGEST_COSTLY_BATCH, Request, Solution
from pyro_is.adaptation.stages.cross_entropy import fit_sitewise
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.audit import witnesses_of
from pyro_is.programs.proposal import Proposal
from pyro_is.runs.reporting import weighted_samples
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.weigher import Draws, Weigher


def sample_sitewise(space: LatentSpace, guide: Proposal, budget: Budget, request: Request) -> Solution:
    """For a model that is no smooth density on one vector, or has no starting point with any density."""
    fitted = None
    with budget.enforced(ADAPTING, GRACE):
        fitted = fit_sitewise(space, guide, budget)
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
        problems=[] if fitted else ["The budget ended before any proposal was fitted."],
        advice="The proposal was fitted site by site, without correlations. Try a guide of your own.",
        proposal=pairing.proposal.source,
        method="importance sampling",
    )
    return Solution(result, witnesses, widened=False)
