"""Fitting one guide by several objectives, side by side."""

from collections.abc import Callable, Sequence
from typing import Any

from pyro_is.infer.checking.examination import Examination
from pyro_is.infer.checking.plot import plot_margins
from pyro_is.infer.checking.report import PRINTED_SITES, GuideReport, estimate_text, short
from pyro_is.infer.fitter import Fit, GuideFitter
from pyro_is.infer.fitting.parameters import GuideParameters, assign
from pyro_is.infer.fitting.training import sample_posterior
from pyro_is.programs.guide_names import take_own_name
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.target import Target
from pyro_is.results.estimate import Estimate
from pyro_is.results.tables import as_html, as_text, pareto_k_text
from pyro_is.runs.deadline import Deadline
from pyro_is.seeding import derived, seeded
from pyro_is.weighing.pairing import Pairing

SAMPLING_SHARE, FITTING_SHARE = 0.4, 0.8  # of all the time, and of that which is left for one objective
Table = list[list[str]]


class ObjectiveComparison(dict[str, Fit]):
    """The fits by objective. It prints as a table, with a second for the sites if there are several.

    Attributes:
        reports: by objective, how the fitted guide differs from the posterior, as from `check_guide`.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.reports: dict[str, GuideReport] = {}

    def plot(self, axes: Any = None) -> Any:
        """Each element's mean error and sd ratio by objective. Returns the figure. Needs the extra "plot"."""
        return plot_margins({name: report.margins for name, report in self.reports.items()}, axes, "")

    def __repr__(self) -> str:
        return "\n\n".join(as_text(*layout) for layout in self._layouts())

    def _repr_html_(self) -> str:
        return "".join(as_html(*layout) for layout in self._layouts())

    def _layouts(self) -> list[tuple[Table, list[str]]]:
        notes = [
            f"{name}: {fit.history.ending}. {fit.history.doubt or ''}"
            for name, fit in self.items()
            if not fit.converged
        ]
        if not all(report.reliable for report in self.reports.values()):
            notes.append("No reliable posterior was found, so the errors are at best lower bounds.")
        if not self.reports or len(next(iter(self.reports.values())).margins) < 2:
            return [(self._by_objective(), notes)]
        key = "Each pair is a site's largest mean error, in posterior sds, and its worst sd ratio. ! is off."
        return [(self._by_objective(), []), (self._by_site(), [key, *notes])]

    def _by_objective(self) -> Table:
        table = [
            [
                "",
                "KL(q‖p)",
                "mean error",
                "sd ratio",
                "sites off",
                "ESS",
                "Pareto k",
                "seconds",
                "as a proposal",
            ]
        ]
        for name, report in self.reports.items():
            fit, found = self[name], self[name].diagnostics
            cells = [estimate_text(report.kl), *_extremes(report, list(report.margins))]
            cells += [f"{len(report.faulty)} of {len(report.margins)}", f"{found.ess_fraction:.1%}"]
            verdict = "reliable" if found.reliable else "unreliable"
            others = [report.posterior, *(other.posterior for other in self.values())]
            if report.dropped_modes or (
                found.reliable
                and any(_is_far_below(fit.posterior.log_evidence, x.log_evidence) for x in others)
            ):
                verdict = "misses mass"
            table.append([name, *cells, pareto_k_text(found.pareto_k), f"{fit.seconds:.1f}", verdict])
        return table

    def _by_site(self) -> Table:
        table = [["", *self.reports]]
        for site in list(next(iter(self.reports.values())).margins)[:PRINTED_SITES]:
            cells = (
                "{:>6} {:>5} ".format(*_extremes(report, [site])) + ("!" if site in report.faulty else " ")
                for report in self.reports.values()
            )
            table.append([short(site), *cells])
        return table


def _extremes(report: GuideReport, sites: list[str]) -> tuple[str, str]:
    """The largest mean error and the sd ratio farthest from one, among these sites' elements."""
    errors = [report.margins[site].errors for site in sites if site in report.margins]
    if not errors:
        return "-", "-"
    shift, log_ratio = (
        max((x[x.abs().nan_to_num(0.0).argmax()] for x in values), key=abs)
        for values in ([x.shift for x in errors], [x.log_ratio for x in errors])
    )
    return f"{round(float(shift), 2) + 0:.2f}", f"{log_ratio.exp():.2f}"


def _is_far_below(first: Estimate, second: Estimate) -> bool:
    return second.reliable and bool(second.value - first.value > 5 * first.mcse.hypot(second.mcse))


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
    """Fit by each objective from the guide's present parameters, and compare each fit with one posterior.

    The guide is left as it was. `args` and `model_kwargs` go to the model and the guide, and `options` to
    `GuideFitter`; `max_seconds` is for the whole comparison. Ctrl-C returns the fits so far.
    """
    kwargs, f = model_kwargs or {}, options.pop("f", None)
    fitters = [
        GuideFitter(model, guide, name, f=f if name == "variance" else None, **options) for name in objectives
    ]
    comparison = ObjectiveComparison()
    if not fitters:
        return comparison
    seed, deadline = fitters[0].seed, Deadline(fitters[0].max_seconds)
    take_own_name(guide)
    with seeded(seed):
        pairing = Pairing(Target(model), Proposal(guide), args, kwargs, "omitted")
        start = GuideParameters(pairing).snapshot()
    with seeded(seed):
        solved = sample_posterior(pairing, deadline.share(SAMPLING_SHARE), progress=fitters[0].progress)
    for index, fitter in enumerate(fitters):
        if deadline.interrupted:
            break
        own = deadline.share(1 / (len(fitters) - index))
        fitter.max_seconds = FITTING_SHARE * own.seconds_left
        try:
            fit = fitter.fit(args, kwargs, solved)
            if fit.history.interrupted:
                own.interrupt()
            with seeded(derived(seed, "check")):
                report = Examination(pairing, solved, own).report(False, [])
            comparison[fitter.objective], comparison.reports[fitter.objective] = fit, report
        except KeyboardInterrupt:
            break
        finally:
            assign(start)
            with seeded(seed):
                pairing.proposal.prepare(args, kwargs)
    return comparison
