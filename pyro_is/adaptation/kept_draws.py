"""Turning points into the sites that a result keeps, a batch at a time."""

from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.ladder import LARGEST_DENSE
from pyro_is.adaptation.proposals.fitted_guide import FittedGuide
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.propriety import improper_directions
from pyro_is.adaptation.search import Search
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.audit import Witness, telling_rows, witnesses_of
from pyro_is.programs.site_facts import SiteFacts
from pyro_is.results.provenance import Provenance
from pyro_is.weights.arrays import defined

SPOT_CHECKS = 4  # draws of each batch that are held in whole
TYPICAL, TYPICAL_ELEMENTS = 64, 2**16  # draws that show the posterior's place and scale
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
    """Of a batch: what is kept of each draw, all of a few draws, and some typical points."""

    kept: Rows
    whole: Rows
    typical: Tensor


def reduced(
    density: FlatDensity, sites: Collection[str] | None, points: Tensor, log_weights: Tensor
) -> Reduced:
    """The draws' points are kept only where a dense guide could be fitted to them."""
    rows = Rows(points, *density.site_values(points), log_weights)
    samples = {name: x for name, x in rows.samples.items() if sites is None or name in sites}
    kept = rows._replace(
        points=points if density.dim <= LARGEST_DENSE else points.new_empty(len(points), 0), samples=samples
    )
    typical = telling_rows(log_weights, max(4, min(TYPICAL, TYPICAL_ELEMENTS // (1 + density.dim))))
    return Reduced(kept, rows.select(telling_rows(log_weights, SPOT_CHECKS)), points[typical])


class KeptDraws:
    """Keeps `sites` of each draw (all if None), and all of a few draws, for the checks against Pyro."""

    def __init__(self, density: FlatDensity, sites: Collection[str] | None) -> None:
        self.density, self.sites = density, sites
        self._whole: list[Rows] = []
        self._typical: Tensor | None = None

    def batch(self, points: Tensor, log_weights: Tensor) -> Rows:
        """What to keep of these draws."""
        return self.add(reduced(self.density, self.sites, points, log_weights))

    def add(self, batch: Reduced) -> Rows:
        """The same for draws that were reduced elsewhere."""
        self._whole.append(batch.whole)
        if self._typical is None or len(self._typical) < len(batch.typical):
            self._typical = batch.typical
        return batch.kept

    def impropriety(self, search: Search) -> list[str]:
        """Why the posterior is improper, if it is and there is time to look."""
        problems = list[str]()
        with search.budget.enforced(1.0):
            problems += (
                [] if self._typical is None else improper_directions(search, self.density, self._typical)
            )
        return problems

    def witnesses(self) -> list[Witness]:
        """Draws for the audit. Raises `StructureVaries` if discrete latents are summed out wrongly there."""
        rows = Rows.joined(self._whole)
        self.density.check_structure(rows.points, rows.log_weights)
        return witnesses_of(rows.samples, rows.log_weights, rows.log_target)

    def enclosing_guide(self, rows: Rows) -> FittedGuide | None:
        """A Student-t with the draws' moments, for draws that came from nothing with a density."""
        if not 0 < 2 * rows.points.shape[1] < len(rows.points):
            return None
        return FittedGuide(
            self.density, Mixture.enclosing(rows.points, defined(rows.log_weights)).undefended()
        )

    def provenance(self, notes: list[str], problems: list[str], **fields: Any) -> Provenance:
        facts = SiteFacts()
        for site in self.density.space.prototype.values():
            facts.learn(site)
        notes, path = [*notes, *filter(None, [self.density.notice])], self.density.batched.path
        return Provenance.of(
            facts, path=path, notes=tuple(notes), problems=tuple(problems), advice=ADVICE, **fields
        )
