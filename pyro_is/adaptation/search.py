"""What the stages of the ladder know and have found."""

from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.moves.tempering import Particles
from pyro_is.adaptation.trials import Trial
from pyro_is.density.flat_density import FlatDensity
from pyro_is.programs.proposal import Proposal


@dataclass
class Search:
    """A search for a proposal.

    Attributes:
        centred, noncentred: the model's density as written, and with its hierarchical sites non-centred.
        starts: a few draws of the starting guide or the prior, as points of `centred`.
        is_prepared, is_smooth: whether the density can be evaluated, and whether its gradient matches it.
        has_chains: whether Markov chains will follow if no proposal fits.
        modes: how many with mass have been found.
        largest_dense: the most dimensions for which a stage may hold dense matrices.
        best, latest: the best proposal so far, and the last one, which a later stage may repair.
        untransported: the best proposal that is a mixture in the model's own coordinates.
        particles, doubts: by non-centred sites, the tempered particles, and why some modes may be missing.
    """

    centred: FlatDensity
    guide: Proposal
    budget: Budget
    largest_dense: int
    starts: Tensor = field(default_factory=Tensor)
    is_prepared: bool = False
    is_smooth: bool = False
    has_chains: bool = False
    modes: int = 0
    best: Trial | None = None
    latest: Trial | None = None
    untransported: Trial | None = None
    particles: dict[frozenset[str], Particles] = field(default_factory=dict)
    doubts: dict[frozenset[str], str] = field(default_factory=dict)

    @cached_property
    def noncentred(self) -> FlatDensity:
        if not self.is_hierarchical:
            return self.centred
        self.budget.densities.append(twin := self.centred.noncentred_twin())
        return twin

    @property
    def is_hierarchical(self) -> bool:
        return bool(self.centred.coordinates.hierarchical) and not self.centred.discrete.table

    @property
    def dim(self) -> int:
        return self.centred.dim

    @property
    def ess_fraction(self) -> float:
        return self.best.ess_fraction if self.best else 0.0

    def problems(self, density: FlatDensity) -> tuple[str, ...]:
        """What makes a result in these coordinates unreliable, whatever its weights."""
        return tuple(filter(None, [self.doubts.get(density.coordinates.noncentred)]))
