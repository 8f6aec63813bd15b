"""From a weigher's draws and site report to a result."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from pyro_is.errors import ArgumentError, WeightError, names, warn
from pyro_is.results.item_samples import ItemSamples
from pyro_is.results.provenance import Provenance
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weighing.site_report import SiteReport
from pyro_is.weighing.weigher import ITEM_WEIGHTS, Draws

MOST_UNREACHED = 0.005  # of the mass; about the error of a run's defaults
WITHOUT_A_GUIDE = "The draws come from the prior. Try AdaptiveSampler, which builds its own proposal."
AGREES_WITH_PYRO = "The model's density agrees with Pyro's own trace, at the heaviest draw and a few others."
COVERS_THE_SUPPORT = "The proposal's support covers the model's."
NO_MASS_BEYOND = "Draws of a widened proposal find no mass beyond the largest weight."
SOUND_WEIGHTS = "The effective sample size is large enough, and the weights' tail is light enough."
Judged = TypeVar("Judged", WeightedSamples, StreamedEstimates)


def provenance_of(
    report: SiteReport, size: int, sites: Collection[str] | None = None, **fields: Any
) -> Provenance:
    """What `size` draws showed, with a warning where that may surprise; `fields` are added."""
    if unknown := [name for name in sites or () if name not in report.facts.seen]:
        raise ArgumentError(
            f"sites names {names(unknown)}, but the model has only {names(report.facts.seen)}."
        )
    notes = []
    if report.from_prior and report.has_guide:
        notes.append(f"The guide has no site {names(report.from_prior)}, so the prior proposes it.")
    if report.failed_factorisations:
        notes.append(
            f"A matrix factorisation failed in {report.failed_factorisations} of {size} draws, which have "
            "zero weight. If the model should allow them, add jitter or use float64."
        )
    for note in notes:
        warn(note)
    problems = [
        f"The guide's support at '{name}' is smaller than the model's, so some of the posterior is never "
        "drawn. Give the site a distribution that covers its prior's support."
        for name in report.uncovered
    ]
    problems += [
        f"Part of the posterior of '{name}' lies nearer to 0 or 1 than the guide's values can. Give the site "
        "a Beta or Dirichlet in the guide, or use AdaptiveSampler."
        for name, mass in report.unreached.items()
        if mass / size > MOST_UNREACHED
    ]
    problems += fields.pop("problems", ())
    notes += [*filter(None, [report.notice]), *fields.pop("notes", ())]
    path = "looped" if report.looped else "batched"
    fields.setdefault("advice", None if report.has_guide else WITHOUT_A_GUIDE)
    checks = [*[COVERS_THE_SUPPORT] * (not report.uncovered), *fields.pop("checks", ())]
    return Provenance.of(
        report.facts, path=path, checks=tuple(checks), notes=tuple(notes), problems=tuple(problems), **fields
    )


def weighted_samples(
    report: SiteReport,
    draws: Draws,
    nan_policy: str | None = None,
    components: Tensor | None = None,
    **fields: Any,
) -> WeightedSamples:
    """Check the draws, and wrap them; `fields` go to `provenance_of`."""
    report.check_weights(draws.log_weights, nan_policy)
    result = WeightedSamples(
        draws.samples,
        draws.log_weights,
        nan_policy=nan_policy or "raise",
        provenance=provenance_of(report, len(draws.log_weights), **fields),
        present=draws.present or None,
        log_target=draws.log_target,
        components=components,
    )
    return with_weight_check(result)


def verified(audit: Sequence[str], probe: Sequence[str] | None = None) -> dict[str, Any]:
    """The "problems" that the audit and any probe found, and the "checks" that passed, as fields."""
    passed = [AGREES_WITH_PYRO] * (not audit) + [NO_MASS_BEYOND] * (probe is not None and not probe)
    return {"problems": [*audit, *(probe or ())], "checks": passed}


def with_weight_check(result: Judged) -> Judged:
    """The result, whose checks now include that of its weights if they pass."""
    if result.diagnostics.has_sound_weights:
        result.provenance = replace(result.provenance, checks=(*result.provenance.checks, SOUND_WEIGHTS))
    return result


def item_samples(report: SiteReport, draws: Draws, nan_policy: str, plate: str, **fields: Any) -> ItemSamples:
    """One result for each item, with the sites that run along the plate."""
    samples, items = dict(draws.samples), []
    log_weights = samples.pop(ITEM_WEIGHTS)
    whole = provenance_of(report, len(log_weights), **fields)
    axes = {name: whole.dims[name].index(plate) for name in samples if plate in whole.dims[name]}
    dims = {name: tuple(dim for dim in whole.dims[name] if dim != plate) for name in axes}
    for index, column in enumerate(log_weights.T.contiguous()):
        try:
            report.check_weights(column, nan_policy)
        except WeightError as error:
            raise WeightError(f"In item {index} of '{plate}': {error}") from None
        own = {name: samples[name].select(axis + 1, index) for name, axis in axes.items()}
        items.append(
            WeightedSamples(
                own, column, nan_policy=nan_policy, provenance=replace(whole, dims=dims, data=None, masks={})
            )
        )
    return ItemSamples(plate, [with_weight_check(item) for item in items])
