"""Choosing a method by the kinds of a model's latents."""

from contextlib import suppress

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.discrete.site_by_site import sample_sitewise
from pyro_is.adaptation.solving import Request, Solution, sample_density
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.proposal import Proposal


def solve(space: LatentSpace, guide: Proposal, budget: Budget, request: Request) -> Solution:
    """The result of the first method that applies."""
    with suppress(StructureVaries):
        if solution := sample_density(FlatDensity.of(space, request.compile), guide, budget, request):
            return solution
    return sample_sitewise(space, guide, budget, request)
