"""What a nested proposal needs of its family for the locals given the globals."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.geometry.quasi_newton import Ascent

REACH = math.sqrt(3)  # of sigma points, in standard deviations, which matches a normal's fourth moment
MOST_STEPS, FEW_STEPS = 40, 6  # of a fit from anywhere, and from a nearby one


class Rule(NamedTuple):
    """How each group's integral is estimated: from so many `draws`, after a `refit` to each θ or without."""

    draws: int
    refit: bool


class LocalFits(NamedTuple):
    """Fits at one θ, with a scale for each local `(N, size)`, and each group's log mass `(N, count)`."""

    fits: Tensor
    scales: Tensor
    log_masses: Tensor


class Conditionals(Protocol):
    """Gaussian fits to the locals. Each is a row of parameters, which vary smoothly with the globals.

    A row has the locals' means first, and then further stretches with one entry for each local.
    """

    nested: NestedDensity

    @property
    def rules(self) -> dict[Rule, float]:
        """The rules, each with its cost in evaluations of the density."""

    def fitted(self, outer: Tensor, fits: Tensor) -> Tensor:
        """The fits to draw from at these globals, starting from nearby ones."""

    def draw(self, outer: Tensor, fits: Tensor, rule: Rule, rough: Tensor) -> tuple[Tensor, Tensor]:
        """Locals `(N, K, size)` and their log densities by group. The `rough` fits need refitting."""


class Family(Conditionals, Protocol):
    """Conditionals with one Gaussian for each group. The locals of each of the `colours` share no term."""

    colours: Tensor

    def at(self, inner: Tensor) -> Tensor:
        """Narrow fits about these values of the locals, to start from."""

    def scales(self, fits: Tensor) -> Tensor:
        """The locals' standard deviations."""

    def objective(self, outer: Tensor, fits: Tensor, slack: float = 0.0) -> Ascent:
        """An approximation of the globals' log marginal density, with the fits behind it as its memory."""

    def heights(self, outer: Tensor, fits: Tensor) -> Tensor:
        """Its values alone, roughly."""

    def climbed(self, outer: Tensor, starts: Tensor) -> LocalFits:
        """Where these values of the locals lead, at one θ."""
