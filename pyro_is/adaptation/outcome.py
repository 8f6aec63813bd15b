"""What a method is, and what it gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from pyro_is.adaptation.checks import Check, Topic
from pyro_is.adaptation.fitting.chain_runs import ChainDraws
from pyro_is.adaptation.fitting.trials import Trial
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.density.flat_density import FlatDensity
from pyro_is.results.estimate import Estimate
from pyro_is.runs.budget import ADAPTING, Budget

# The forms of a model: with its discrete latents summed out, with them as coordinates, and as a program.
SUMMED, JOINT, PROGRAM = "summed density", "joint density", "program"


class Leads(NamedTuple):
    """What a method learnt, for the next: `points` of `density` in all the mass that it found.

    `mixture` is a fair fit to that density, if there is one.
    """

    density: FlatDensity
    points: Tensor
    mixture: Mixture | None = None
    has_modes: bool = False


@dataclass(frozen=True)
class Outcome:
    """A frozen proposal with its `trial`, or the draws of `chains`, or else the reason for a `failure`.

    Attributes:
        route: what makes the draws, in the words of the printout.
        settles: the lasting doubts of earlier outcomes that this one's search has removed.
        evidence: for chains, estimates it from their points `(chains, draws, D)`.
    """

    route: str = ""
    trial: Trial[Any] | None = None
    chains: ChainDraws | None = None
    checks: tuple[Check, ...] = ()
    settles: tuple[Topic, ...] = ()
    leads: Leads | None = None
    evidence: Callable[[Tensor], Estimate] | None = None
    failure: str | None = None

    def doubts(self, *topics: Topic) -> list[Check]:
        return [check for check in self.checks if check.topic in topics and not check.passed]


Earlier = Mapping[str, Outcome]  # by the names of their methods


class Method(NamedTuple):
    """A way to a posterior.

    Attributes:
        kind: the value of `method=` that allows it.
        why_not: the reason that it does not apply, or None. `why` is what that leaves.
        works_on: the form of the model that it needs. If one method finds that the model lacks it, all skip
            it.
        until: the share of the budget after which it is not begun.
    """

    name: str
    kind: str
    why: str
    why_not: Callable[[Problem, Earlier], str | None]
    run: Callable[[Problem, Earlier, Budget], Outcome]
    works_on: str = SUMMED
    until: float = ADAPTING
