"""What is to be solved: a model with its data, its traits, and what the user asked for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.thresholds import FEW_DIMENSIONS, LARGEST_DENSE, LEAST_EFFORT, LOOPED_WORK, TRIAL_SIZE
from pyro_is.batching.fusion.threads import threads_for_kernels
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.proposal import Proposal

CHEAP_WORK = 2e4  # of an evaluation, up to which searches and trials have their full size


class Request(NamedTuple):
    """The options of an adaptive sampler. Dense proposals are fitted up to `largest_dense` dimensions."""

    target_ess: float
    method: str = "auto"
    compile: bool | str = "auto"
    sites: tuple[str, ...] | None = None
    executor: Any = None
    largest_dense: int = LARGEST_DENSE
    may_use_graph: bool = True
    sums_counts: bool = True


class Traits(NamedTuple):
    """Of a model's continuous latents, with the discrete ones summed out.

    Attributes:
        centred, noncentred: the density as written, and with its hierarchical sites non-centred. Both map
            their points into any bounds that the model sets on single coordinates.
        starts: a few draws of the starting guide or the prior, as points of `centred`.
        is_smooth: whether the gradient matches the density.
        effort: the share of their usual size that searches and trials get, by the cost of an evaluation.
    """

    centred: FlatDensity
    noncentred: FlatDensity
    starts: Tensor
    is_smooth: bool
    is_looped: bool
    effort: float


@dataclass(frozen=True)
class Problem:
    """`density` is the model on one vector, or else the reason why it is none. All densities that are made
    for the problem join `densities`, where a budget counts their evaluations.
    """

    space: LatentSpace
    guide: Proposal
    request: Request
    density: FlatDensity | str
    densities: list[FlatDensity]

    @staticmethod
    def of(space: LatentSpace, guide: Proposal, request: Request, densities: list[FlatDensity]) -> "Problem":
        try:
            densities.append(density := FlatDensity.of(space, request.compile, counts=request.sums_counts))
        except StructureVaries as error:
            return Problem(space, guide, request, reason_of(error), densities)
        return Problem(space, guide, request, density, densities)

    @property
    def dim(self) -> int:
        return self.space.dim

    @property
    def has_discrete_latents(self) -> bool:
        return any(site.is_latent and site.is_discrete for site in self.space.prototype.values())

    @property
    def why_no_density(self) -> str | None:
        """Why the methods for continuous latents do not apply."""
        if isinstance(self.density, str):
            return self.density
        return None if self.dim else "the model has no continuous latent"

    @property
    def why_no_gradient(self) -> str | None:
        """Why those that need many gradients do not."""
        if self.why_no_density:
            return self.why_no_density
        if not self.traits.is_smooth:
            return "the model's gradient is missing or wrong, as after detach() or NumPy"
        return None

    @property
    def has_chains(self) -> bool:
        """Whether Hamiltonian chains can follow a proposal that falls short."""
        return self.request.method == "auto" and not self.why_no_gradient and not self.traits.is_looped

    @property
    def runs_on_kernels(self) -> bool:
        """Whether its density has a tape that nothing so far keeps from a whole kernel."""
        if self.why_no_density or not self.request.compile:
            return False
        fusions = [density.fusion for density in (self.traits.centred, self.traits.noncentred)]
        return any(each.traced.tape for each in fusions) and not any(each.notice for each in fusions)

    @cached_property
    @threads_for_kernels()  # the tape's constants must not depend on the number of threads
    def traits(self) -> Traits:
        """They take some evaluations to find, and may raise `StructureVaries`."""
        assert isinstance(centred := self.density, FlatDensity)
        # Also shows which sites are hierarchical.
        starts = centred.coordinates.starting_points(self.guide, 8)
        centred.prepare(starts)
        noncentred, first = self._twins_of(centred)
        if self.request.may_use_graph and not _is_alive(first, starts).all():
            if (boxed := centred.boxed_twin(starts)) is not centred:
                self.densities.append(boxed)
                centred, starts = boxed, boxed.coordinates.converted(starts, centred.coordinates)
                noncentred, first = self._twins_of(centred)
            centred.is_confined = noncentred.is_confined = not _is_alive(first, starts).any()
            starts = centred.repaired(starts)
        is_smooth = _has_true_gradient(first, starts)
        effort = min(1.0, max(LEAST_EFFORT, math.sqrt(CHEAP_WORK / work_of(first))))
        return Traits(centred, noncentred, starts, is_smooth, first.batched.looped, effort)

    def _twins_of(self, centred: FlatDensity) -> tuple[FlatDensity, FlatDensity]:
        """The non-centred one, and the one that the first method uses. The other may never need a tape."""
        if (noncentred := centred.noncentred_twin()) is not centred:
            self.densities.append(noncentred)
        return noncentred, noncentred if self.dim <= FEW_DIMENSIONS else centred


def cheap_batch(density: FlatDensity) -> int:
    """A number of evaluations that costs little."""
    return min(16 * TRIAL_SIZE, 2 * density.chunk_size + 100)


def work_of(density: FlatDensity) -> float:
    """Of one evaluation in a batch."""
    return LOOPED_WORK if density.batched.looped else density.fusion.cost(with_gradient=False)[1]


def reason_of(error: StructureVaries) -> str:
    """Its message as a clause."""
    message = str(error).rstrip(".") or "the model's latents differ between runs"
    return message[0].lower() + message[1:]


def _is_alive(density: FlatDensity, starts: Tensor) -> Tensor:
    return density.log_prob(starts.nan_to_num(0.0, 0.0, 0.0)).isfinite()


def _has_true_gradient(density: FlatDensity, points: Tensor) -> bool:
    """Whether the gradient matches a difference of densities."""
    with torch.random.fork_rng():
        points = torch.where(points.isfinite(), points, torch.randn_like(points))
        points = torch.cat([points[::2], torch.randn_like(points[::2])])
        steps = 1e-6 * (1 + points.abs()) * torch.randn_like(points)
    log_probs, gradients = density.with_gradient(points)
    ahead, behind = density.log_prob(torch.cat([points + steps, points - steps])).chunk(2)
    found, expected = (ahead - behind) / 2, (gradients * steps).sum(1)
    clear = found.isfinite() & (found.abs() > 1e-11 * (1 + log_probs.abs()))
    agrees = (found - expected).abs() < 0.02 * (gradients * steps).norm(dim=1)
    return not clear.any() or bool(agrees[clear].double().mean() > 0.2)  # rounding spoils some wild points
