"""A Student-t at each mode with mass, scaled by Laplace's approximation."""

from collections.abc import Iterator

from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.mode_search import DOUBTFUL, find_modes, incomplete
from pyro_is.adaptation.stages.natural_gradient import with_funnels
from pyro_is.adaptation.stages.population_monte_carlo import try_out
from pyro_is.adaptation.trials import Trial


def fit_at_modes(search: Search, *, noncentred: bool) -> Iterator[Trial]:
    """Nothing if no starting point has any density."""
    density, search.latest = search.noncentred if noncentred else search.centred, None
    # In case the budget ends the search.
    search.doubts[key := density.coordinates.noncentred] = incomplete(1.0)
    modes, unseen = find_modes(search, density)
    del search.doubts[key]
    if modes is not None:
        if unseen > DOUBTFUL:
            search.doubts[key] = incomplete(unseen)
        mixture = (with_funnels(density, modes, search.budget) if search.is_smooth else modes).as_mixture()
        search.modes = max(search.modes, 1 + int(mixture.material.sum()))
        yield try_out(density, mixture, search.budget)
