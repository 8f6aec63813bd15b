"""Comparing models by their evidence, or by their predictions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from pyro_is.errors import ArgumentError, ArgumentTypeError, ReliabilityWarning, names, warn
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.tables import Tabular
from pyro_is.results.verdict import in_words
from pyro_is.weights.arrays import as_tensor
from pyro_is.workflow.cross_validation import LeaveOneOut, standard_error


def _evidence(name: str, result: Any) -> Estimate:
    if not hasattr(result, "provenance"):
        raise ArgumentTypeError(f"{name} must be the result of a sampler, not {type(result).__name__}.")
    if improper := result.provenance.improper_sites:
        raise ArgumentError(
            f"The prior of {names(improper)} in {name} is improper, so its evidence is arbitrary and there "
            "is no Bayes factor. Give it a proper prior, or compare by loo()."
        )
    if result.provenance.relative_evidence:
        raise ArgumentError(
            f"The draws of {name} carry no evidence. Run AdaptiveSampler, or compare by loo()."
        )
    evidence = result.log_evidence
    return replace(evidence, reasons=tuple(f"In {name}: {reason}" for reason in evidence.reasons))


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
    """The log of the first result's evidence over the second's. Improper priors are refused."""
    estimate = _difference(_evidence("the first model", first), _evidence("the second model", second))
    estimate.warn_if_unreliable()
    return estimate


class EvidenceComparison(Tabular):
    """`log_bayes_factors` against the best model, and posterior `probabilities`: `Estimate`s by name."""

    def __init__(self, evidences: Mapping[str, Estimate], prior: torch.Tensor) -> None:
        values, errors = (
            torch.stack([getattr(e, key) for e in evidences.values()]) for key in ("value", "mcse")
        )
        shares = (values + prior.to(values).log()).softmax(0)
        share_errors = ((shares.diag() - shares.outer(shares)) * errors).norm(dim=1)
        self.reasons = tuple(reason for evidence in evidences.values() for reason in evidence.reasons)
        self.reliable, self._evidences = not self.reasons, evidences
        self.log_bayes_factors: dict[str, Estimate] = {}
        self.probabilities: dict[str, Estimate] = {}
        models, order = list(evidences), shares.argsort(descending=True).tolist()
        for index in order:
            name = models[index]
            factor = _difference(evidences[name], evidences[models[order[0]]])
            self.log_bayes_factors[name] = replace(factor, mcse=factor.mcse * (index != order[0]))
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
    """Bayes factors and probabilities of named results on the same data, by default a priori equal."""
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
    """Each model's elpd less the best one's, in `differences`, with paired `standard_errors`."""

    def __init__(self, results: Mapping[str, LeaveOneOut]) -> None:
        self._results = dict(sorted(results.items(), key=lambda item: -item[1].elpd))
        best = next(iter(self._results.values()))
        self.differences = {name: result.elpd - best.elpd for name, result in self._results.items()}
        self.standard_errors = {
            n: standard_error(r.pointwise - best.pointwise) for n, r in self._results.items()
        }
        self.reasons = tuple(f"In '{name}': {reason}" for name, r in results.items() for reason in r.reasons)
        self.reliable = not self.reasons

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        table = [["", "elpd", "difference", "se", "p_loo"]]
        for name, result in self._results.items():
            figures = result.elpd, self.differences[name], self.standard_errors[name], result.p_loo
            table.append([name, *(f"{figure:.1f}" for figure in figures)])
        return table, [in_words(self.reasons)]


def compare_elpd(results: Mapping[str, LeaveOneOut]) -> ElpdComparison:
    """Compare named results of `loo` on the same data points."""
    _check_named(results)
    if not all(isinstance(result, LeaveOneOut) for result in results.values()):
        raise ArgumentTypeError("results must hold what loo() returns.")
    if len(sizes := {len(result.pointwise) for result in results.values()}) > 1:
        raise ArgumentError(f"results must be for the same data, but have {sorted(sizes)} points.")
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
