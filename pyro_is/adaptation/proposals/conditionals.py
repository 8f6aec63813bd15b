"""What a nested proposal needs of its family for the locals given the globals."""

from typing import NamedTuple, Protocol

from torch import Tensor

from pyro_is.adaptation.geometry.quasi_newton import Ascent


class Rule(NamedTuple):
    """How each group's integral is estimated: from so many `draws`, after a `refit` to each θ or without."""

    draws: int
    refit: bool


class Conditionals(Protocol):
    """Gaussian fits to the locals. Each is a row of parameters, which vary smoothly with the globals."""

    @property
    def rules(self) -> dict[Rule, float]:
        """The rules, each with its cost in evaluations of the density."""

    def at(self, inner: Tensor) -> Tensor:
        """Narrow fits about these values of the locals, to start from."""

    def objective(self, outer: Tensor, fits: Tensor) -> Ascent:
        """An approximation of the globals' log marginal density, with the fits behind it as its memory."""

    def fitted(self, outer: Tensor, fits: Tensor) -> Tensor:
        """The fits to draw from at these globals, starting from nearby ones."""

    def has_other_modes(self, outer: Tensor, fits: Tensor, starts: Tensor) -> bool:
        """Whether, at one θ, other starting values of the locals lead to mass that the fit lacks."""

    def draw(self, outer: Tensor, fits: Tensor, rule: Rule, rough: Tensor) -> tuple[Tensor, Tensor]:
        """Locals `(N, K, size)` and their log densities by group. The `rough` fits need refitting."""
