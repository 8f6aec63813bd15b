"""Turning draws into the sites that a result keeps, a batch at a time."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.checks import Check, Topic
from pyro_is.adaptation.delegation import BLOCK_WORK, delegated
from pyro_is.adaptation.geometry.modes import is_rounding_noise
from pyro_is.adaptation.kernels.metropolis import concatenate, select
from pyro_is.adaptation.problem import Request
from pyro_is.adaptation.proposals.fitted_guide import FittedGuide
from pyro_is.adaptation.proposals.points import Batch, PointProposal
from pyro_is.adaptation.proposals.sitewise import SitewiseGuide, features_at
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.thresholds import (
    IRRELEVANT,
    LARGEST_DENSE,
    LOOPED_WORK,
    MOST_ELEMENTS,
    NEGLIGIBLE,
    ROUGH,
    TRIAL_SIZE,
)
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.audit import WITNESSES, Witness, telling_rows, witnesses_of
from pyro_is.programs.site_facts import SiteFacts
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.budget import DRAWING, Budget
from pyro_is.runs.reporting import weighted_samples
from pyro_is.weighing.weigher import Draws, Weigher
from pyro_is.weights.arrays import defined
from pyro_is.weights.resampling import resample_indices

CHECKED = 320  # draws that are held against the tape: a fault in a hundredth of the mass then shows
ADVICE = "Try a larger budget or a reparameterised model."


class Rows(NamedTuple):
    """Draws with their points, all their sites, the model's log joint and their log weights."""

    points: Tensor
    samples: dict[str, Tensor]
    log_target: Tensor
    log_weights: Tensor

    def select(self, rows: Any) -> "Rows":
        samples = {name: value[rows] for name, value in self.samples.items()}
        return Rows(self.points[rows], samples, self.log_target[rows], self.log_weights[rows])

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        """One site at a time, each taken out of the parts, so that the draws are never held twice."""
        if len(parts) == 1:
            return parts[0]
        samples = {
            name: torch.cat([part.samples.pop(name) for part in parts]) for name in list(parts[0].samples)
        }
        points, _, log_target, log_weights = zip(*parts, strict=True)
        return Rows(torch.cat(points), samples, torch.cat(log_target), torch.cat(log_weights))


class Reduced(NamedTuple):
    """Of a batch: what is kept of each draw, all of a few draws, and the points of those to check."""

    kept: Rows
    whole: Rows
    checked: Batch


def _reduced(density: FlatDensity, sites: Collection[str] | None, batch: Batch, checked: int) -> Reduced:
    """The draws' points are kept only where a dense guide could be fitted to them."""
    points, log_probs, log_weights = batch
    density.remember(points, log_probs)
    rows = Rows(points, *density.site_values(points), log_weights)
    samples = {name: x for name, x in rows.samples.items() if sites is None or name in sites}
    kept = rows._replace(
        points=points[:, :0].clone() if density.dim > LARGEST_DENSE else points, samples=samples
    )
    telling = telling_rows(log_weights, WITNESSES + 1)
    spread = torch.linspace(0, len(points) - 1, min(checked, len(points))).long().tolist()
    return Reduced(kept, rows.select(telling), select(batch, list(dict.fromkeys([*telling, *spread]))))


def _drawn(proposal: PointProposal, sites: Collection[str] | None, task: tuple[int, int]) -> Reduced:
    """A weight far above all but a hundredth of the others is zero, if its density is only rounding."""
    (size, checked), density = task, proposal.density
    points, log_probs, log_weights = batch = proposal.draw(size)
    top = defined(log_weights).topk(min(size, 2 + size // 100))
    if len(rows := top.indices[top.values > top.values[-1] + NEGLIGIBLE]) and top.values[-1] > -math.inf:
        is_noise = is_rounding_noise(density, points[rows], log_probs[rows], density.space.dim)
        log_weights[rows[is_noise]] = -math.inf
    return _reduced(density, sites, batch, checked)


def _largest_batch(work: float, dim: int) -> int:
    """The draws after which the ESS is looked at again."""
    return int(max(16, min(10 * TRIAL_SIZE, MOST_ELEMENTS / (1 + dim), 8 * BLOCK_WORK / work)))


class KeptPoints:
    """Keeps `sites` of each point of a density (all if None), and more of a few, for the checks."""

    def __init__(
        self, density: FlatDensity, sites: Collection[str] | None, proposal: PointProposal | None = None
    ) -> None:
        self.density, self.sites, self.proposal = density, sites, proposal
        self.is_looped = density.batched.looped
        self._whole, self._checked = list[Rows](), list[Batch]()

    @property
    def largest_batch(self) -> int:
        assert self.proposal is not None
        return _largest_batch(self.proposal.work, self.density.dim)

    @contextmanager
    def drawing(self, executor: Any, budget: Budget) -> Iterator[Callable[[int], tuple[Rows, Tensor]]]:
        """A function that draws from the proposal, in blocks that the executor's workers can take."""
        assert (proposal := self.proposal) is not None

        def draw(size: int) -> tuple[Rows, Tensor]:
            count = min(2 ** max(0, round(math.log2(size * proposal.work / BLOCK_WORK))), math.ceil(size / 4))
            tasks = [((size + index) // count, math.ceil(self._unchecked / count)) for index in range(count)]
            rows = Rows.joined([self._add(batch) for batch in run(tasks)])
            return rows, rows.log_weights

        with delegated(partial(_drawn, proposal, self.sites), self.density, executor) as run:
            yield draw

    def batch(self, batch: Batch) -> Rows:
        """What to keep of these draws."""
        return self._add(_reduced(self.density, self.sites, batch, self._unchecked))

    def typical(self) -> Tensor:
        """Some points of the posterior."""
        points, _, log_weights = concatenate(*self._checked)
        return points[resample_indices(defined(log_weights), CHECKED)]

    def check_against_tape(self) -> Check | None:
        """None if there is no tape, and so no kernel or graph either."""
        if self.density.fusion.traced.tape is None or not self.density.dim:
            return None
        points, claimed, log_weights = concatenate(*self._checked)
        claimed, taped = defined(claimed), self.density.fusion.taped(points)
        has_weight = defined(log_weights) > defined(log_weights).max() - NEGLIGIBLE
        matters = has_weight | ((claimed == -math.inf) & (taped > claimed[has_weight].median()))
        differs = matters & ~torch.isclose(claimed, taped, 1e-7, ROUGH / 10)
        if not differs.any():
            return Check(
                Topic.MODEL, True, f"The fast density is the model's own at {len(points)} of the draws."
            )
        finding = (
            f"The compiled density differs from the model's at {int(differs.sum())} of {len(points)} draws."
        )
        return Check(Topic.MODEL, False, f"{finding} Try compile=False.")

    def witnesses(self) -> list[Witness]:
        """Draws for the audit. Raises `StructureVaries` if discrete latents are summed out wrongly there."""
        rows = Rows.joined(self._whole)
        points, _, log_weights = concatenate(*self._checked)
        self.density.check_structure(points, log_weights)
        return witnesses_of(rows.samples, rows.log_weights, rows.log_target)

    def result(self, parts: list[Rows], budget: Budget, **fields: Any) -> WeightedSamples:
        rows = Rows.joined(parts)
        log_weights = defined(rows.log_weights)
        lightest = (log_weights < log_weights.max() - IRRELEVANT).nonzero()[:, 0]
        for value in rows.samples.values():  # the wildest draws can overflow, or their squares can
            is_tame = (value[lightest].double().abs() < 1e50).reshape(len(lightest), value[0].numel()).all(1)
            log_weights[lightest[~is_tame]] = -math.inf
        provenance = self.provenance(rows, budget, **fields)
        return WeightedSamples(rows.samples, log_weights, provenance=provenance, log_target=rows.log_target)

    def provenance(
        self, rows: Rows, budget: Budget, notes: list[str], problems: list[str], method: str
    ) -> Provenance:
        facts, moments = SiteFacts(), partial(self._guide_with_moments, rows, budget)
        for site in self.density.space.prototype.values():
            facts.learn(site)
        return Provenance.of(
            facts,
            path=self.density.batched.path,
            notes=(*notes, *filter(None, [self.density.notice])),
            problems=tuple(problems),
            advice=ADVICE,
            method=method,
            proposal=self.proposal.guide(moments) if self.proposal else moments(),
        )

    @property
    def _unchecked(self) -> int:
        return max(0, CHECKED - sum(len(batch.points) for batch in self._checked))

    def _add(self, batch: Reduced) -> Rows:
        self._whole.append(batch.whole)
        self._checked.append(batch.checked)
        return batch.kept

    def _guide_with_moments(self, rows: Rows, budget: Budget) -> Callable[..., Any] | None:
        """A Student-t; or, with discrete latents among the points, a guide with their margins."""
        density, space = self.density, self.density.space
        if density.dim and density.dim == space.dim:
            if not 0 < 2 * rows.points.shape[1] < len(rows.points):
                return None
            return FittedGuide(
                density, Mixture.enclosing(rows.points, defined(rows.log_weights)).undefended()
            )
        guide = SitewiseGuide(space.target)
        with budget.enforced(DRAWING):
            draws = features_at(space, density.site_values(points := self.typical())[0])
            guide = guide.refitted(draws, points.new_zeros(len(points)), from_prior=True)
        return guide


class KeptRuns:
    """The same for the runs of a guide with the model, whose sites may vary."""

    def __init__(self, proposal: Any, request: Request) -> None:
        self._weigher, self._sites = Weigher(proposal.pairing, compile=request.compile), request.sites
        self.is_looped, self._parts = proposal.is_looped, list[Draws]()
        self.largest_batch = _largest_batch(LOOPED_WORK if self.is_looped else 1, 0)

    @contextmanager
    def drawing(self, executor: Any, budget: Budget) -> Iterator[Callable[[int], tuple[Draws, Tensor]]]:
        def draw(size: int) -> tuple[Draws, Tensor]:
            self._parts.append(draws := self._weigher.draw(size))
            budget.other_evaluations += size
            return draws, draws.log_weights

        yield draw

    def witnesses(self) -> list[Witness]:
        draws = Draws.join(self._parts)
        return witnesses_of(draws.samples, draws.log_weights, draws.log_target, draws.present)

    def result(self, parts: list[Draws], budget: Budget, **fields: Any) -> WeightedSamples:
        draws, sites = Draws.join(parts), self._sites
        draws.samples, draws.present = (
            {name: x for name, x in part.items() if sites is None or name in sites}
            for part in (draws.samples, draws.present)
        )
        return weighted_samples(
            self._weigher.take_report(),
            draws,
            sites=sites,
            advice="The proposal follows the model site by site, without correlations. Try a larger budget.",
            proposal=self._weigher.pairing.proposal.source,
            **fields,
        )
