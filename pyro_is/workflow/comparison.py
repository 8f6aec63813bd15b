"""Comparing models by their evidence, or by their predictions."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, ArgumentTypeError, ReliabilityWarning, names, warn
from pyro_is.programs.site_facts import TOLERANCE, Fingerprint
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.provenance import NO_EVIDENCE
from pyro_is.results.tables import Tabular
from pyro_is.results.verdict import in_words
from pyro_is.weights.arrays import as_tensor
from pyro_is.weights.stacking import stacking_weights
from pyro_is.workflow.evidence import Evidence, improper_prior
from pyro_is.workflow.validation.scores import LeaveOneOut, standard_error

SAME_DATA = (
    "Fit both to the same rows in the same order, and put a transform of the outcome into its distribution, "
    "as LogNormal does."
)


def _evidence(name: str, result: Any) -> Evidence:
    if isinstance(result, Estimate):
        evidence, data = result, getattr(result, "data", None)
    elif not hasattr(result, "provenance"):
        raise ArgumentTypeError(
            f"{name} must be the result of a sampler or of evidence(draws, model, data), not "
            f"{type(result).__name__}."
        )
    elif improper := result.provenance.improper_sites:
        raise improper_prior(improper, name)
    elif result.provenance.relative_evidence:
        raise ArgumentError(
            f"The draws of {name} carry no evidence. Pass evidence(draws, model, data) instead."
        )
    else:
        evidence, data = result.log_evidence, result.provenance.data
        if result.provenance.path == "arrays" and not result.log_weights.any():
            doubt = f"All its weights are one. {NO_EVIDENCE.reasons[0]}"
            evidence = replace(evidence, reasons=(*evidence.reasons, doubt))
    reasons = tuple(f"In {name}: {reason}" for reason in evidence.reasons)
    return replace(Evidence(**vars(evidence)), reasons=reasons, data=data)


def _other_data(evidences: Mapping[str, Evidence]) -> tuple[str, ...]:
    """An evidence does not depend on the order of the data, or on how they are shared out among sites."""
    pooled = {}
    for name, evidence in evidences.items():
        if evidence.data and all(evidence.data.values()):  # a factor may hold data too
            pooled[name] = Fingerprint(
                (), *map(sum, zip(*(x[1:] for x in evidence.data.values() if x), strict=True))
            )
    for (name, first), (other, second) in itertools.pairwise(pooled.items()):
        if not first.has_values_of(second):
            sites = names(evidences[other].data or ())
            return (
                f"The data differ from those of {name}: in {other}, {sites} has {first.difference(second)}. "
                f"{SAME_DATA}",
            )
    return ()


def _difference(first: Estimate, second: Estimate) -> Estimate:
    # Runs that share a seed or their draws are correlated, nearly always positively, which only helps.
    return Estimate(
        first.value - second.value,
        first.mcse.hypot(second.mcse),
        first.bias - second.bias,
        first.ess.minimum(second.ess),
        first.pareto_k.maximum(second.pareto_k),
        "standard",
        first.reasons + second.reasons,
        degrees_of_freedom=min(first.degrees_of_freedom, second.degrees_of_freedom),
    )


def log_bayes_factor(first: Any, second: Any) -> Estimate:
    """The log of the first evidence over the second: those of results, or what `evidence` returns.

    Improper priors are refused, and different data make it unreliable.
    """
    both = {
        name: _evidence(name, x) for name, x in (("the first model", first), ("the second model", second))
    }
    estimate = _difference(*both.values())
    estimate = replace(estimate, reasons=_other_data(both) + estimate.reasons)
    estimate.warn_if_unreliable()
    return estimate


class EvidenceComparison(Tabular):
    """`log_bayes_factors` against the best model, and posterior `probabilities`: `Estimate`s by name."""

    def __init__(self, evidences: Mapping[str, Evidence], prior: torch.Tensor) -> None:
        values, errors = (
            torch.stack([getattr(e, key) for e in evidences.values()]) for key in ("value", "mcse")
        )
        shares = (values + prior.to(values).log()).softmax(0)
        share_errors = ((shares.diag() - shares.outer(shares)) * errors).norm(dim=1)
        mismatch = _other_data({f"'{name}'": evidence for name, evidence in evidences.items()})
        self.reasons = (
            *mismatch,
            *(reason for evidence in evidences.values() for reason in evidence.reasons),
        )
        self.reliable, self._evidences = not self.reasons, evidences
        self.log_bayes_factors: dict[str, Estimate] = {}
        self.probabilities: dict[str, Estimate] = {}
        models, order = list(evidences), shares.argsort(descending=True).tolist()
        for index in order:
            name = models[index]
            factor = _difference(evidences[name], evidences[models[order[0]]])
            self.log_bayes_factors[name] = replace(
                factor, mcse=factor.mcse * (index != order[0]), reasons=mismatch + factor.reasons
            )
            self.probabilities[name] = replace(
                factor,
                value=shares[index],
                mcse=share_errors[index],
                bias=0 * factor.bias,
                reasons=self.reasons,
            )

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        table = [["", "log evidence", "mcse", "log Bayes factor", "mcse", "probability", "mcse"]]
        for name, factor in self.log_bayes_factors.items():
            parts = self._evidences[name], factor, self.probabilities[name]
            table.append([name, *(cell for e in parts for cell in round_to_error(float(e), float(e.mcse)))])
        return table, [in_words(self.reasons)]


def compare_evidence(
    results: Mapping[str, Any], prior: Mapping[str, float] | None = None
) -> EvidenceComparison:
    """Bayes factors and probabilities of named results or evidences, by default a priori equal."""
    _check_named(results)
    shares = as_tensor(
        "prior", [1.0 if prior is None else prior.get(name, -1.0) for name in results]
    ).double()
    if not ((shares >= 0).all() and 0 < shares.sum() < torch.inf):
        raise ArgumentError(f"prior must give a probability for each of {names(results)}.")
    comparison = EvidenceComparison({name: _evidence(f"'{name}'", r) for name, r in results.items()}, shares)
    if not comparison.reliable:
        warn(in_words(comparison.reasons), ReliabilityWarning)
    return comparison


class ElpdComparison(Tabular):
    """Each model's elpd less the best one's, in `differences`, with paired `standard_errors`.

    `weights` are those of stacking: the mixture of the models' predictions that has the highest elpd. Errors
    and weights are NaN where the points cannot be paired.
    """

    def __init__(self, results: Mapping[str, LeaveOneOut]) -> None:
        self._results = dict(sorted(results.items(), key=lambda item: -item[1].elpd))
        leader, best = next(iter(self._results.items()))
        paired, reasons = {}, []
        for name, result in self._results.items():
            paired[name], difference = _paired(best, result)
            if difference:
                reasons.append(
                    f"'{name}' and '{leader}' did not score the same data: {difference}. {SAME_DATA}"
                )
        self.differences = {name: result.elpd - best.elpd for name, result in self._results.items()}
        self.standard_errors = {name: standard_error(x - best.pointwise) for name, x in paired.items()}
        table = torch.stack(list(paired.values()), 1)
        weights = stacking_weights(table) if table.isfinite().all() else torch.full_like(table[0], torch.nan)
        self.weights = dict(zip(paired, weights.tolist(), strict=True))
        self.reasons = (
            *reasons,
            *(f"In '{name}': {reason}" for name, r in results.items() for reason in r.reasons),
        )
        self.reliable = not self.reasons

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        table = [["", "elpd", "difference", "se", "p_loo", "stacking weight"]]
        for name, result in self._results.items():
            figures = result.elpd, self.differences[name], self.standard_errors[name], result.p_loo
            cells = [*(f"{figure:.1f}" for figure in figures), f"{self.weights[name]:.2f}"]
            table.append([name, *(cell.replace("nan", "-") for cell in cells)])
        notes = [
            f"In '{name}': {note}"
            for name, r in self._results.items()
            for note in r.notes
            if note.startswith("Not scored")
        ]
        return table, [*notes, in_words(self.reasons)]


def _paired(first: LeaveOneOut, second: LeaveOneOut) -> tuple[Tensor, str | None]:
    """The second's pointwise values in the first's order, and how their data differ, if they do.

    Points pair by site and index. Those of sites that only one side has pair in order, as after a renaming.
    """
    unknown = torch.full_like(first.pointwise, torch.nan)
    if not first.points or not second.points:
        return (
            (second.pointwise, None)
            if len(first.names) == len(second.names)
            else (unknown, "their sizes differ")
        )
    ours, theirs = first.points, second.points
    places, known = {name: place for place, name in enumerate(theirs.names)}, set(ours.names)
    spare = [place for name, place in places.items() if name not in known]
    if len(ours.names) != len(theirs.names):
        alone = [name for name in ours.names if name not in places] or [
            theirs.names[place] for place in spare
        ]
        return (
            unknown,
            f"they have {len(theirs.names):,} and {len(ours.names):,} points, and only one has "
            f"{names(alone)}",
        )
    rest = iter(spare)
    order = ours.units.new_tensor([places[name] if name in places else next(rest) for name in ours.names])
    if len(unequal := _unequal(ours.values, theirs.values[order])):
        if _unequal(ours.values, theirs.values).numel() == 0:  # the same rows, shared out among other sites
            order = order.sort().values
        elif _unequal(ours.values.sort().values, theirs.values.sort().values).numel() == 0:
            return unknown, f"they have the values in another order, from '{ours.names[unequal[0]]}' on"
        else:
            place = int(unequal[0])
            both = f"{theirs.values[order[place]]:.6g} and {ours.values[place]:.6g}"
            return unknown, f"'{ours.names[place]}' is {both}"
    units = torch.zeros_like(unknown, dtype=torch.long).index_put_((ours.units,), theirs.units[order])
    if len(first.names) != len(second.names) or not units[ours.units].equal(theirs.units[order]):
        return unknown, "they left out different groups"
    return second.pointwise[units], None


def _unequal(first: Tensor, second: Tensor) -> Tensor:
    """Where values differ by more than rounding. A NaN is an unknown value."""
    scale = first.abs() + first.abs().nanmean()
    return ((first - second).abs() > TOLERANCE * scale).nonzero()[:, 0]


def compare_elpd(results: Mapping[str, LeaveOneOut]) -> ElpdComparison:
    """Compare named results of `loo`. Unless they scored the same data, the comparison is unreliable."""
    _check_named(results)
    if not all(isinstance(result, LeaveOneOut) for result in results.values()):
        raise ArgumentTypeError("results must hold what loo() returns.")
    comparison = ElpdComparison(results)
    if not comparison.reliable:
        warn(in_words(comparison.reasons), ReliabilityWarning)
    return comparison


def _check_named(results: Any) -> None:
    if (
        not isinstance(results, Mapping)
        or len(results) < 2
        or not all(isinstance(name, str) for name in results)
    ):
        raise ArgumentTypeError("results must be a dict of at least two results, by the models' names.")
