"""Summing out counts that have no last value, up to a bound that the final draws must show to be enough."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager

import pyro.distributions as dist
from torch import Tensor

from pyro_is.density.enumeration import CHECKED_ELEMENTS, Evaluate, StructureVaries, table_parts
from pyro_is.density.variable_elimination import MOST_RUNS, VariableElimination
from pyro_is.errors import names
from pyro_is.programs.audit import Redo
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import bounds, unwrap
from pyro_is.programs.target import Target

FEWEST_COUNTS = 4  # in a plate; a search over the states of fewer is quicker than a sum at every point
LOWEST_BOUND, CHEAP_TERMS = 32, 4096  # the first bound gives the plate so many terms, if that makes it higher
USED_SHARE = 2 / 3  # of the bound, which no drawn count may reach: the posterior then falls off below it
LONG_SUMS = 4  # points at which a longer sum looks for more mass
LOST_MASS = 1e-4  # the share of the sum at a point that may lie beyond the bound


def is_count(site: Site) -> bool:
    """Whether a discrete site is a plate of whole numbers from zero up."""
    base = unwrap(site.fn)
    lower = bounds(base)[0]
    is_whole_number = not isinstance(lower, Tensor) and lower == 0 and not isinstance(base, dist.Categorical)
    is_unscaled = not isinstance(site.scale, Tensor) and site.scale == 1 and not site.is_switched_off
    return is_whole_number and is_unscaled and not site.fn.event_shape and site.value.numel() >= FEWEST_COUNTS


def first_bound(counts: list[Site], target: Target) -> int:
    """Generous where that costs little, since a bound that is too low costs a second run."""
    terms = sum(site.value.numel() for site in counts)
    return max(LOWEST_BOUND, min(CHEAP_TERMS // terms, 8 * LOWEST_BOUND), target.count_bound)


def prepare_counts(summation: VariableElimination, evaluate: Evaluate, points: Tensor) -> None:
    """`prepare`, with the bound doubled until it is enough at the best of the points."""
    while True:
        with _refusing_errors(summation):
            summation.prepare(evaluate, points)
        parts = table_parts(summation, evaluate, points)
        best = summation.marginal(parts).nan_to_num(-math.inf, neginf=-math.inf).max(0)
        if best.values > -math.inf and _are_low(summation, parts[best.indices][None]):
            return
        summation.bound = _doubled(summation)


def check_bound(summation: VariableElimination, evaluate: Evaluate, points: Tensor, target: Target) -> None:
    """Raise `Redo` if the posterior, of which the points are draws, has mass near the bound or beyond it."""
    width = table_parts(summation, evaluate, points[:1]).numel()
    chunks = points.split(max(1, CHECKED_ELEMENTS // width))
    is_low = all(_are_low(summation, table_parts(summation, evaluate, chunk)) for chunk in chunks)
    some = points[:: math.ceil(len(points) / LONG_SUMS)]
    if not is_low or any(_has_mass_beyond(summation, evaluate, point[None]) for point in some):
        raise Redo(
            target.changed(count_bound=_doubled(summation)),
            f"The counts at {names(summation.counts)} were summed up to {summation.bound}, which cuts off "
            "some of their posterior.",
        )


def _are_low(summation: VariableElimination, parts: Tensor) -> bool:
    drawn = summation.values(summation.choose(parts))
    return all(drawn[name].max() < USED_SHARE * summation.bound for name in summation.counts)


def _has_mass_beyond(summation: VariableElimination, evaluate: Evaluate, point: Tensor) -> bool:
    """Whether the sum grows when it is made long enough to hold the counts' prior."""
    longer, parts = copy.copy(summation), table_parts(summation, evaluate, point)
    known = summation.marginal(parts)
    while True:
        longer.bound *= 2
        longer.arrange(math.inf)
        with _refusing_errors(longer):
            parts = table_parts(longer, evaluate, point)
        if not longer.marginal(parts) - known < LOST_MASS:
            return True
        if not any((mass < -LOST_MASS).any() for mass in longer.prior_masses(parts)):
            return False
        if parts.numel() > CHECKED_ELEMENTS:
            raise StructureVaries(
                f"There are too many states to sum out: the prior of {names(longer.counts)} reaches beyond "
                f"{longer.bound:,}."
            )


@contextmanager
def _refusing_errors(summation: VariableElimination) -> Iterator[None]:
    """A model may use its counts as indices."""
    try:
        yield
    except (IndexError, RuntimeError) as error:
        raise StructureVaries(
            f"The model does not run with counts of up to {summation.bound:,} at {names(summation.counts)}."
        ) from error


def _doubled(summation: VariableElimination) -> int:
    if 2 * summation.size > MOST_RUNS:
        raise StructureVaries(
            f"There are too many states to sum out: the counts at {names(summation.counts)} may be larger "
            f"than {USED_SHARE * summation.bound:,.0f}."
        )
    return 2 * summation.bound
