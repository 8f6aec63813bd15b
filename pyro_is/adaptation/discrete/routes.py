"""Choosing a method by the kinds of a model's latents."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.discrete.site_by_site import sample_sitewise
from pyro_is.adaptation.discrete.state_sampling import sample_states, sample_summed
from pyro_is.adaptation.solving import Request, Solution, sample_density
from pyro_is.density.discrete import FEW_COMBINATIONS
from pyro_is.density.enumeration import Enumeration, StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.audit import has_hidden_randomness
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import kept_values
from pyro_is.programs.supports import has_atom


def solve(space: LatentSpace, guide: Proposal, budget: Budget, request: Request) -> Solution:
    """The result of the first method that applies."""
    for method in _methods(space, guide, budget, request):
        with suppress(StructureVaries):
            if solution := method():
                return solution
    return sample_sitewise(space, guide, budget, request)


def _methods(
    space: LatentSpace, guide: Proposal, budget: Budget, request: Request
) -> Iterator[Callable[[], Solution | None]]:
    density, by_states = None, partial(sample_states, space, guide, budget, request)
    with suppress(StructureVaries):
        density = FlatDensity.of(space, request.compile)
    if density is not None:
        summation = density.discrete
        is_whole = isinstance(summation, Enumeration) and summation.plate is None
        if density.dim and is_whole and summation.size > FEW_COMBINATIONS and not request.anneal:
            yield partial(_if_sound, partial(by_states, chains=False), space, budget, request)
        if density.dim:
            yield partial(sample_density, density, guide, budget, request)
        elif not is_whole:
            yield partial(_with_known_sites, partial(sample_summed, density, budget, request), space, request)
    if any(site.is_latent and site.is_discrete for site in space.prototype.values()) and (
        density or _is_plain(space)
    ):
        yield partial(_with_known_sites, partial(by_states, chains=True), space, request)


def _is_plain(space: LatentSpace) -> bool:
    """Whether the latents have densities without point masses, and fix the log joint."""
    latents = {name: site for name, site in space.prototype.items() if site.is_latent}
    if space.target.is_noisy or any(
        has_atom(site.fn) or not hasattr(site.fn, "shape") for site in latents.values()
    ):
        return False
    values = {name: site.value for name, site in latents.items()}
    return not has_hidden_randomness(space.target, space.args, space.kwargs, values)


def _with_known_sites(
    method: Callable[[], Solution | None], space: LatentSpace, request: Request
) -> Solution | None:
    """A site that the first run lacks may be in others, which only the site-by-site method can tell."""
    return method() if set(request.sites or ()) <= kept_values(space.prototype).keys() else None


def _if_sound(
    method: Callable[[], Solution | None], space: LatentSpace, budget: Budget, request: Request
) -> Solution | None:
    """None also for an unreliable result, while there is time for another method."""
    solution = _with_known_sites(method, space, request)
    return solution if solution and (solution.result.diagnostics.reliable or not budget.may_adapt()) else None
