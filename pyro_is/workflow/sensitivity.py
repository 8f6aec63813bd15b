"""How a posterior responds when its prior or likelihood is raised to a power (Kallioinen et al., 2024)."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, check_choice, check_positive, check_site_names, names
from pyro_is.programs.isolation import isolated
from pyro_is.programs.target import add_terms
from pyro_is.results.estimate import Estimate
from pyro_is.results.expectations import Estimator
from pyro_is.results.summary import PRINTED_ELEMENTS, PRINTED_ROWS, element_names
from pyro_is.results.tables import Tabular
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import seeded
from pyro_is.weights.arrays import defined
from pyro_is.weights.estimators import standard_deviation
from pyro_is.workflow.draws.mcmc import ROUNDED_MASS, own_replay
from pyro_is.workflow.draws.replaying import NEGLIGIBLE
from pyro_is.workflow.reweighting import relative_log_weights

COMPONENTS = ("prior", "likelihood")
NOTABLE = 0.1


class Response(NamedTuple):
    """Derivatives by the log of the power: of a site's mean, in posterior sds, and of the log of its sd."""

    shift: Estimate
    spread: Estimate

    @property
    def size(self) -> Tensor:
        """Both together, less two standard errors of each."""
        return torch.hypot(*((part.value.abs() - 2 * part.mcse).clamp(min=0) for part in self))


class Sensitivity(Tabular):
    """`prior` and `likelihood` map each site to its `Response`."""

    def __init__(self, posterior: WeightedSamples, log_densities: dict[str, Tensor]) -> None:
        self._posterior, self._log_densities = posterior, log_densities
        sites = [name for name in posterior.samples if name not in posterior.present]
        estimator = Estimator(posterior.log_weights, posterior.provenance)
        self.prior, self.likelihood = (
            {site: _response(estimator, posterior.samples[site], log_densities[part]) for site in sites}
            for part in COMPONENTS
        )
        self.reliable = posterior.diagnostics.reliable

    def diagnosis(self, site: str) -> list[str]:
        """For each element: "", "prior-data conflict", "informative prior" or "weak likelihood"."""
        prior, likelihood = self.prior[site], self.likelihood[site]
        pulled = prior.shift.value.abs() - 2 * prior.shift.mcse > 2 * NOTABLE
        parts = (
            part.flatten().tolist() for part in (prior.size > NOTABLE, likelihood.size > NOTABLE, pulled)
        )
        return [
            ""
            if not matters
            else "weak likelihood"
            if not informs
            else "prior-data conflict"
            if pulls
            else "informative prior"
            for matters, informs, pulls in zip(*parts, strict=True)
        ]

    def power_scaled(self, component: str, power: float) -> WeightedSamples:
        """The posterior with its "prior" or "likelihood" raised to `power`."""
        check_choice("component", component, COMPONENTS)
        old, change = self._posterior, (check_positive("power", power) - 1) * self._log_densities[component]
        log_weights = defined(relative_log_weights(old) + change)
        provenance = replace(
            old.provenance,
            advice="Try a power closer to 1.",
            proposal=None,
            relative_evidence=True,
            evidence=None,
            checks=(),
        )
        result = WeightedSamples(old.samples, log_weights, provenance=provenance, present=old.present)
        result.warn_if_unreliable()
        return result

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        table = [["", "prior: mean", "sd", "likelihood: mean", "sd", "", ""]]
        for site, prior in self.prior.items():
            parts = [*prior, *self.likelihood[site]]
            mark = "" if all(part.reliable for part in parts) else "!"
            rows = zip(element_names(site, prior.shift.value.shape), self.diagnosis(site), strict=True)
            for index, (name, diagnosis) in enumerate(rows):
                if index < PRINTED_ELEMENTS or diagnosis:
                    table.append(
                        [name, *(f"{p.value.flatten()[index]:+.2f}" for p in parts), diagnosis, mark]
                    )
        key = "The change of each mean, in sds, and of the log of each sd, for each unit of the power's log."
        more = [f"There are {len(table) - PRINTED_ROWS - 1:,} more rows; diagnosis() has them."] * (
            len(table) > PRINTED_ROWS + 1
        )
        if more:
            table = [table[0], *sorted(table[1:], key=lambda row: not row[-2])[:PRINTED_ROWS]]
        marks = ["Rows marked ! are unreliable."] * any(row[-1] for row in table)
        return table, [key, *more, *marks, self._posterior.diagnostics.verdict]


def _response(estimator: Estimator, values: Tensor, log_density: Tensor) -> Response:
    """A mean's derivative is its covariance with the log density."""
    weights, alive = estimator.raw, estimator.alive
    log_density = torch.where(alive, log_density, 0.0)
    centred = log_density - weights @ log_density

    def standard(rows: Tensor) -> Tensor:
        rows = torch.where(alive, rows, 0.0)
        spread = standard_deviation(weights, rows)[:, None]
        return torch.where(spread > 0, (rows - (rows @ weights)[:, None]) / spread, 0.0)

    def squares(rows: Tensor) -> Tensor:
        rows = standard(rows).square()
        return (rows - (rows @ weights)[:, None]) / 2

    def covariance(f: Callable[[Tensor], Tensor]) -> Estimate:
        # A flat prior or a constant site gives exactly nothing, which is not an event that was never seen.
        return estimator.expectation(values, "psis", False, transform=lambda rows: f(rows) * centred)[0]

    return Response(covariance(standard), covariance(squares))


@isolated()
def sensitivity(
    posterior: Any,
    model: Callable[..., Any],
    /,
    *args: Any,
    priors: Collection[str] | None = None,
    **kwargs: Any,
) -> Sensitivity:
    """Each site's response to scaling the prior, and to scaling the likelihood.

    `model` and the other arguments are those of the run. `priors` names the sites whose densities count as
    the prior, by default every latent; in a hierarchy, name the top level. Other observed sites are the
    likelihood.
    """
    replay = own_replay(posterior, model, args, kwargs)
    known = [name for name, site in replay.first.items() if not site.is_deterministic]
    chosen = check_site_names("priors", priors)
    if chosen is not None and (unknown := [name for name in chosen if name not in known]):
        raise ArgumentError(f"priors names {names(unknown)}, but the model has only {names(known)}.")

    def read(sites: Any) -> dict[str, Tensor]:
        terms: dict[str, list[Tensor]] = {part: [] for part in COMPONENTS}
        for name, site in sites.items():
            if site.is_latent if chosen is None else name in chosen:
                terms["prior"].append(site.log_prob_sum())
            elif site.observed and not site.is_deterministic:
                terms["likelihood"].append(site.log_prob_sum())
        return {part: add_terms(found) for part, found in terms.items()}

    old = replay.posterior
    rows = old.log_weights > old.log_weights.max() - NEGLIGIBLE
    with seeded(0):
        found = replay.map(read, rows).values
    # A draw may have been rounded onto the edge of its support when it was stored.
    rounded = ~sum(found.values(), torch.zeros(())).isfinite()
    rows = rows & ~rounded if old.weights[rounded & rows].sum() < ROUNDED_MASS else rows
    provenance = replace(old.provenance, problems=(*old.provenance.problems, *replay.problems))
    posterior = WeightedSamples(
        old.samples,
        old.log_weights.masked_fill(~rows, -torch.inf),
        provenance=provenance,
        present=old.present,
    )
    posterior.warn_if_unreliable()
    return Sensitivity(posterior, found)
