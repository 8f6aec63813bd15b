"""Fitting one guide by several objectives, side by side."""

from collections.abc import Callable, Sequence
from typing import Any

from pyro_is.infer.fitter import Fit, GuideFitter
from pyro_is.infer.fitting.parameters import GuideParameters, assign
from pyro_is.programs.guide_names import take_own_name
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.target import Target
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.tables import Tabular, pareto_k_text
from pyro_is.seeding import check_seed, seeded
from pyro_is.weighing.pairing import Pairing


class ObjectiveComparison(Tabular, dict[str, Fit]):
    """The fits by objective. It prints as a table."""

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        table = [["", "ESS", "Pareto k", "KL(p‖q)", "KL(q‖p)", "log Z", "mcse", "seconds", ""]]
        evidences = [fit.posterior.log_evidence for fit in self.values()]
        for name, fit in self.items():
            found, evidence = fit.diagnostics, fit.posterior.log_evidence
            cells = [f"{found.ess_fraction:.1%}", pareto_k_text(found.pareto_k)]
            cells += [f"{found.forward_kl:.3f}", f"{found.reverse_kl:.3f}"]
            cells += [*round_to_error(float(evidence), float(evidence.mcse)), f"{fit.seconds:.1f}"]
            verdict = "reliable" if found.reliable else "unreliable"
            if any(other.reliable and _is_far_below(evidence, other) for other in evidences):
                verdict = "unreliable: misses mass that another fit found"
            table.append([name, *cells, verdict])
        width = max(len(row[-1]) for row in table)
        return [[*row[:-1], row[-1].ljust(width)] for row in table], []


def _is_far_below(first: Estimate, second: Estimate) -> bool:
    return bool(second.value - first.value > 5 * first.mcse.hypot(second.mcse))


@isolated()
def compare_objectives(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    /,
    *args: Any,
    objectives: Sequence[str] = ("reverse_kl", "forward_kl", "chi2"),
    model_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> ObjectiveComparison:
    """Fit by each objective from the guide's present parameters, and leave the guide as it was.

    `args` and `model_kwargs` go to the model and the guide, and `options` to `GuideFitter`.
    """
    kwargs, f = model_kwargs or {}, options.pop("f", None)
    fitters = [
        GuideFitter(model, guide, name, f=f if name == "variance" else None, **options) for name in objectives
    ]
    take_own_name(guide)
    with seeded(check_seed(options.get("seed"))):
        start = GuideParameters(Pairing(Target(model), Proposal(guide), args, kwargs, None)).snapshot()
    comparison = ObjectiveComparison()
    for fitter in fitters:
        try:
            comparison[fitter.objective] = fit = fitter.fit(args, kwargs)
        finally:
            assign(start)
        if fit.history.interrupted:
            break
    return comparison
