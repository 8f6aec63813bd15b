"""A test of whether draws come from a model's posterior.

For draws of p and any bijection T, Barker's acceptance probabilities of T and of its inverse have one mean:
both are ∫ p(x) p(Tx) |J| / (p(x) + p(Tx) |J|) dx. That holds for any density, smooth or not, and the terms
are bounded. Gradients at some draws suggest the shifts and scalings that would show a misfit; the others test
them.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.errors import SiteError
from pyro_is.results import verdict
from pyro_is.seeding import seeded
from pyro_is.weights.design import Design
from pyro_is.workflow.draws.replaying import Replay
from pyro_is.workflow.draws.unconstrained import Unconstrained

MOST_DRAWS, FEWEST_DRAWS = 1000, 50  # of each half of the chains
MOST_WORK = 4e6  # draws times the elements of the model's sites
STEP = 0.8  # the typical change in the log density under a move
TESTS = 50  # the moves, and a margin for the noise in their errors


def stationarity_problems(replay: Replay, misfit: float) -> list[str] | None:
    """A sentence if the draws are surely off the posterior, by over `misfit` sds; None if untested."""
    if replay.posterior.present:
        return None
    try:
        space = Unconstrained(replay)
    except (StructureVaries, SiteError):
        return None
    with seeded(0):
        points = space.by_chain()
    chains, density = len(points), space.density
    width = sum(site.value.numel() for site in replay.first.values())
    most = min(MOST_DRAWS, max(4 * FEWEST_DRAWS, MOST_WORK / max(1, width)))
    early, late = (
        half[:, :: math.ceil(half.shape[:2].numel() / most) or 1].flatten(0, 1)
        for half in points.tensor_split(2, 1)
    )
    if len(late) < max(FEWEST_DRAWS, 4 * chains) or not density.dim:
        return None
    with torch.no_grad(), seeded(0):
        design, centre, start = (
            Design.of_chains(chains, len(late) // chains),
            early.mean(0),
            density.log_prob(late),
        )
        for shift, log_scale, index in _moves(early - centre, density.with_gradient(early)[1]):
            there, back = (
                density.log_prob(centre + (late - centre) * (sign * log_scale).exp() + sign * shift)
                + sign * log_scale.sum()
                - start
                for sign in (1, -1)
            )
            terms = (there.sigmoid() - back.sigmoid()).nan_to_num(0.0)
            mean, error = terms.mean(), design.variance(terms - terms.mean()).sqrt() / len(terms)
            if mean.abs() > max(verdict.critical_score(TESTS) * float(error), misfit * STEP / 2):
                return [
                    f"The draws are not from this model's posterior on these data: they are "
                    f"{'off its centre' if shift.any() else 'of another spread'}, most of all at "
                    f"'{_site_of(density, index)}'. Check that the priors, the likelihood and the data are "
                    "the sampler's."
                ]
    return []


def _moves(centred: Tensor, gradients: Tensor) -> Iterator[tuple[Tensor, Tensor, int]]:
    """Shifts and log scalings of the worst coordinate and of all, each with that coordinate.

    In equilibrium the gradient g has mean zero, and g ⊙ x has mean −1 (Stein's identities).
    """
    spread, zero = centred.square().mean(0).sqrt(), torch.zeros_like(centred[0])
    for is_shift, slopes in ((True, gradients * spread), (False, gradients * centred + 1)):
        means = slopes.mean(0)
        scores = (means / slopes.square().mean(0).sqrt()).nan_to_num(0.0)
        index = int(scores.abs().argmax())
        together = (centred @ gradients.mean(0) @ centred / spread).nan_to_num(0.0) if is_shift else zero + 1
        for direction in (zero.index_fill(0, zero.new_tensor(index).long(), 1.0), together):
            if direction.any():
                direction = direction / direction.abs().max()
                step = direction * STEP / (slopes @ direction).square().mean().sqrt().clamp(min=STEP)
                yield (step * spread, zero, index) if is_shift else (zero, step, index)


def _site_of(density: FlatDensity, index: int) -> str:
    return next(name for name, block in density.space.blocks.items() if index < block.span.stop)
