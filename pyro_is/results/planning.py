"""How many draws a wanted error takes, judged from a pilot."""

import math
from dataclasses import dataclass
from typing import Any

from pyro_is.errors import check_positive
from pyro_is.results import verdict
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.pareto import convergence_rate, draws_needed

MOST_FEASIBLE = 1e12


@dataclass(frozen=True, repr=False)
class Plan:
    """`num_samples` is None where no feasible number will do or the pilot cannot tell; see `message`."""

    num_samples: int | None
    message: str

    @property
    def feasible(self) -> bool:
        return self.num_samples is not None

    def __repr__(self) -> str:
        return self.message


def plan(
    pilot: WeightedSamples | StreamedEstimates, mcse: float, f: Any = None, method: str = "snis"
) -> Plan:
    """The draws from the pilot's proposal that bring the MCSE of `f`, or of the log evidence, down to `mcse`.

    Where the tail is heavy, the error falls more slowly than 1/√n, and the plan allows for that.
    """
    mcse = check_positive("mcse", mcse)
    estimate = pilot.log_evidence if f is None else pilot.expectation(f, method)
    size, k = pilot.num_samples, float(estimate.pareto_k.max())
    if pilot.provenance.problems or k > 0.7:
        return Plan(None, " ".join(["No feasible number of draws will do.", *estimate.reasons]))
    if not estimate.reliable and not k > verdict.raw_limit(size):
        return Plan(None, " ".join(["The pilot is too small or too poor to plan from.", *estimate.reasons]))
    if not estimate.reliable:
        return Plan(None, " ".join(["The tail is too heavy for a plan to be trusted.", *estimate.reasons]))
    ratio = (float(estimate.mcse.max()) / mcse) ** 2
    rate = convergence_rate(k, size) if ratio > 1 and k > 0.5 else 1.0
    ess = float(estimate.ess.min()) if method == "standard" else pilot.diagnostics.ess
    wanted = size * math.exp(min(math.log(max(ratio, 1e-300)) / rate, 200))
    needed = math.ceil(max(wanted, 2 * verdict.MIN_ESS * size / ess, draws_needed(k)))
    if needed > MOST_FEASIBLE:
        return Plan(
            None, f"No feasible number of draws will do: it takes about {needed:.0e}. Try a better proposal."
        )
    return Plan(needed, f"About {needed:,} draws give an MCSE of {mcse:g}.")
