"""The stages that build a proposal, from cheap to costly. Each runs only if those before fell short."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from pyro_is.adaptation.budget import ADAPTING, GRACE, Budget
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.annealing import anneal
from pyro_is.adaptation.stages.laplace_mixture import fit_at_modes
from pyro_is.adaptation.stages.natural_gradient import follow_gradients
from pyro_is.adaptation.stages.nested_fit import fit_nested
from pyro_is.adaptation.stages.population_monte_carlo import Pilot, add_components, confirm, match_moments
from pyro_is.adaptation.stages.second_opinion import mend, unreached_particles
from pyro_is.adaptation.stages.tempered_em import follow_weights, has_true_gradient
from pyro_is.adaptation.stages.transport_fit import fit_transport
from pyro_is.adaptation.trials import GOOD, POOR, USABLE, Trial
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal

LARGEST_DENSE = 300  # dimensions, up to which a stage may hold a dense Hessian or scale matrix
LARGEST_UNNESTED = 40  # dimensions, up to which dense proposals are tried before nested ones
LARGEST_SPLIT = 30  # dimensions, up to which a mixture can follow a curved shape
LARGEST_BLIND_TRANSPORT = 40  # dimensions, up to which a transport is tried without weights to place it by
CONSTRAINED = 0.2  # the share of zero weights from which a gradient does not show the way
CHEAP_WORK, THRIFTIEST = 2e4, 0.25  # an evaluation's work, of about a nanosecond each, and the least thrift
LIGHT_K = 0.15  # a Pareto k that no transport would improve


class Step(NamedTuple):
    """A stage of the ladder. `propose` yields proposals, until `share` of the budget is spent."""

    name: str
    propose: Callable[[Search], Iterator[Trial]]
    share: float
    applies: Callable[[Search], bool]


def _lacks_proposal(search: Search) -> bool:
    return not (search.best and search.best.is_usable)


def _suffices(search: Search) -> bool:
    """Whether, for a costly model, trying for a better proposal would cost more than it could save."""
    best = search.best
    return (
        search.budget.thrift == THRIFTIEST
        and best is not None
        and best.is_usable
        and best.ess_fraction > GOOD
    )


def _is_large(search: Search) -> bool:
    return search.is_smooth and search.dim > LARGEST_UNNESTED


def _may_be_nested(search: Search) -> bool:
    return search.is_smooth and not _is_large(search) and _lacks_proposal(search) and not _has_modes(search)


def _needs_modes(search: Search) -> bool:
    return search.dim <= search.largest_dense and search.ess_fraction < USABLE


def _needs_noncentred_modes(search: Search) -> bool:
    return search.is_hierarchical and _needs_modes(search)


def _needs_centred_modes(search: Search) -> bool:
    return _needs_modes(search) and not (search.is_hierarchical and _is_left_to_chains(search))


def _is_left_to_chains(search: Search) -> bool:
    """Whether repairing a poor dense proposal would cost more than chains do."""
    return _is_large(search) and search.has_chains


def _is_far_off(search: Search) -> bool:
    return isinstance(search.latest, Pilot) and search.latest.ess_fraction < POOR


def _meets_constraints(search: Search) -> bool:
    return search.latest is not None and bool(
        search.latest.log_weights.isneginf().double().mean() > CONSTRAINED
    )


def _needs_gradient_steps(search: Search) -> bool:
    return _is_far_off(search) and search.is_smooth and not _is_left_to_chains(search)


def _needs_tempered_weights(search: Search) -> bool:
    return _is_far_off(search) and (
        not search.is_smooth or (_meets_constraints(search) and not _is_large(search))
    )


def _has_telling_weights(search: Search) -> bool:
    latest = search.latest
    return (
        isinstance(latest, Pilot)
        and not latest.is_good
        and latest.ess_fraction * len(latest.log_weights) > search.dim / 2
    )


def _is_unconfirmed(search: Search) -> bool:
    best = search.best
    is_clear = not isinstance(best, Pilot) or best.is_large or (best.is_good and best.pareto_k < 0)
    return not is_clear and not _suffices(search) and search.ess_fraction >= USABLE


def _may_be_curved(search: Search) -> bool:
    best = search.best
    if not isinstance(best, Pilot) or not search.is_smooth or (best.is_good and best.pareto_k < LIGHT_K):
        return False
    # A transport follows one mode.
    if best.mixture.material.any() and best.ess_fraction > USABLE and _has_modes(search):
        return False
    return (
        search.dim > 1
        and not _suffices(search)
        and (search.dim <= LARGEST_BLIND_TRANSPORT or best.ess_fraction > POOR)
    )


def _may_need_components(search: Search) -> bool:
    return (
        isinstance(search.best, Pilot)
        and not search.best.is_good
        and search.dim <= LARGEST_SPLIT
        and not _suffices(search)
    )


def _lacks_particles(search: Search) -> bool:
    return (
        not (_is_left_to_chains(search) and _lacks_proposal(search))
        and unreached_particles(search) is not None
    )


def _has_modes(search: Search) -> bool:
    return isinstance(search.best, Pilot) and search.modes > 1


def _mixture_steps(name: str, *, noncentred: bool) -> list[Step]:
    applies = _needs_noncentred_modes if noncentred else _needs_centred_modes
    return [
        Step(name, partial(fit_at_modes, noncentred=noncentred), 0.35, applies),
        Step("Following gradients", follow_gradients, 0.35, _needs_gradient_steps),
        Step("Following weights", follow_weights, ADAPTING, _needs_tempered_weights),
        Step("Matching moments", match_moments, ADAPTING, _has_telling_weights),
    ]


STEPS = (
    Step("Nested proposal", fit_nested, 0.35, _is_large),
    *_mixture_steps("Finding modes, non-centred", noncentred=True),
    *_mixture_steps("Finding modes", noncentred=False),
    Step("Confirming", confirm, ADAPTING, _is_unconfirmed),
    Step("Learning a transport", fit_transport, 0.4, _may_be_curved),
    Step("Second opinion", mend, ADAPTING, _lacks_particles),
    Step("Adding components", add_components, ADAPTING, _may_need_components),
    Step("Nested proposal", fit_nested, 0.4, _may_be_nested),
)
ANNEALING = Step("Tuning the annealing path", anneal, ADAPTING, lambda search: isinstance(search.best, Pilot))


def adapt(
    density: FlatDensity,
    guide: Proposal,
    budget: Budget,
    largest_dense: int = LARGEST_DENSE,
    chains: bool = False,
) -> Search:
    """Climb the ladder. The search's `best` is None if no stage found any density, or none applies.

    `chains` says whether Markov chains will follow if no proposal fits.
    """
    budget.densities.append(density)
    search = Search(density, guide, budget, largest_dense)
    with budget.enforced(ADAPTING):
        # Also shows which sites are hierarchical.
        search.starts = density.coordinates.starting_points(guide, 8)
        density.prepare(search.starts)
        search.is_prepared = True
        # The one that the first stage uses, since the other may never need a tape.
        first = search.noncentred if density.dim <= LARGEST_UNNESTED else density
        search.is_smooth = has_true_gradient(first, search.starts)
        first.is_differentiable = density.is_differentiable = search.is_smooth
        budget.thrift = _thrift(first)
        search.has_chains = chains and search.is_smooth and not first.batched.looped
    for step in STEPS:
        take(step, search)
    return search


def _thrift(density: FlatDensity) -> float:
    """The share of their usual size that searches and trials get, by what one evaluation costs."""
    work = math.inf if density.batched.looped else density.fusion.cost(with_gradient=False)[1]
    return min(1.0, max(THRIFTIEST, math.sqrt(CHEAP_WORK / work)))


def take(step: Step, search: Search) -> None:
    """Run a step if it applies. The best proposal changes only for one that beats it, or tests it again."""
    budget = search.budget
    if budget.spent() >= step.share or not step.applies(search):
        return
    with budget.enforced(step.share, GRACE), budget.stage(step.name) as outcome:
        own: Trial | None = None
        for trial in step.propose(search):
            own = search.latest = trial if trial.supersedes(own) else own
            search.best = trial if trial.supersedes(search.best) else search.best
            if (
                isinstance(trial, Pilot)
                and not trial.density.transport
                and trial.supersedes(search.untransported)
            ):
                search.untransported = trial
            outcome[:] = [str(own)]
