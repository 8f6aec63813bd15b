"""How far a set of weights can be trusted, and which sites are at fault."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import ReliabilityWarning, warn
from pyro_is.results import verdict
from pyro_is.results.provenance import Provenance
from pyro_is.results.tables import paragraphs
from pyro_is.weights import attribution, pareto
from pyro_is.weights.convergence import Convergence, convergence
from pyro_is.weights.ess import WeightMeasures

LEAST_EXPLAINED = 0.7  # of the log weights' variance; a fit that explains less may have missed the culprit
WITH_A_GUIDE = (
    "check_guide(model, guide, ...) says which of the guide's means and sds are off, and what would help. "
    "AdaptiveSampler builds its own proposal."
)


class SiteDiagnosis(NamedTuple):
    """A site's share of the explained weight variance, and the proposal's main fault there, or "fine"."""

    share: float
    fault: str


class Diagnostics:
    """Measures of a set of importance weights, and the verdict on them.

    Attributes:
        ess, ess_fraction: the effective sample size, and its ratio to `num_samples`.
        chi2, forward_kl, reverse_kl: estimates of χ²(p‖q), KL(p‖q) and KL(q‖p), for target p and proposal q.
        max_weight: the largest weight's share of the total.
        pareto_k: the shape of the weights' tail; -inf if it is flat, NaN if it could not be fitted.
        pareto_k_threshold, draws_needed, convergence_rate: what follows from that shape.
        num_zero_weights, num_nan: draws without weight, and those among them whose log weight was NaN.
        r_hat, divergences: of Markov chains, whose `ess` is the least bulk ESS; otherwise NaN and None.
        reliable, reasons: the verdict, and a sentence for each thing that is wrong.
    """

    def __init__(
        self,
        log_weights: Tensor,
        latents: Mapping[str, Tensor],
        provenance: Provenance,
        num_nan: int,
        measures: WeightMeasures | None = None,
    ) -> None:
        """With `measures`, the draws are only a sample, which serves to blame sites."""
        self._log_weights, self._latents, self._remedy = log_weights, latents, provenance.advice
        self._has_guide = provenance.path in ("batched", "looped") and not provenance.stages
        found = measures or WeightMeasures.of(log_weights)
        self.num_samples = size = found.size
        self.ess, self.chi2 = found.ess * provenance.relative_efficiency, max(0.0, size / found.ess - 1)
        self.ess_fraction, self._mixing, self._chains = self.ess / size, provenance.mixing, provenance.chains
        self.r_hat = self._mixing.r_hat if self._mixing else math.nan
        self.divergences = self._mixing.divergences if self._mixing else None
        self.forward_kl, self.reverse_kl = found.forward_kl, found.reverse_kl
        self.max_weight, self.pareto_k = found.max_weight, found.pareto_k
        self.pareto_k_threshold = pareto.pareto_k_threshold(size)
        self.draws_needed = pareto.draws_needed(self.pareto_k)
        self.convergence_rate = pareto.convergence_rate(self.pareto_k, size)
        self.num_zero_weights, self.num_nan = found.zeros, num_nan
        self._limit = min(
            self.pareto_k_threshold, verdict.raw_limit(size) if self.chi2 > verdict.EVEN_CHI2 else 1
        )
        self._weight_reasons = verdict.ess_reasons(self.ess, size) + verdict.tail_reasons(
            self.pareto_k, size, raw=self.chi2 > verdict.EVEN_CHI2
        )
        self.reasons = (*provenance.problems, *self._weight_reasons)
        self.reliable = not self.reasons

    @property
    def flat_tail(self) -> bool:
        """Whether the largest weights are equal, which is the best case."""
        return self.pareto_k == -math.inf

    @property
    def has_sound_weights(self) -> bool:
        """Whether the ESS and the tail pass, whatever else is wrong."""
        return not self._weight_reasons

    @property
    def equally_weighted_chains(self) -> bool:
        """Whether the draws are those of Markov chains as they were made, so that the weights say nothing."""
        return bool(self._mixing) and self.chi2 < 1e-9

    @cached_property
    def by_element(self) -> dict[str, Convergence]:
        """R-hat and the ESS of each element of each latent site; empty unless the draws are of chains."""
        if not self._chains:
            return {}
        return {name: convergence(x.unflatten(0, (self._chains, -1))) for name, x in self._latents.items()}

    @property
    def sites(self) -> dict[str, SiteDiagnosis]:
        """Each latent site's part in the weight variance, largest first; empty with too few draws."""
        return self._attribution[0]

    @cached_property
    def _attribution(self) -> tuple[dict[str, SiteDiagnosis], float]:
        """`sites`, and the share of the log weights' variance that they explain."""
        size = min(len(self._log_weights), attribution.MOST_DRAWS)
        widths = {name: width for name, x in self._latents.items() if (width := math.prod(x.shape[1:]))}
        size = min(size, max(500, 2_000_000 // max(1, sum(widths.values()))))
        rows = torch.linspace(0, len(self._log_weights) - 1, size, dtype=torch.float64).long()
        log_weights = self._log_weights[rows]
        if size < attribution.FEWEST_DRAWS or not widths or not log_weights.isfinite().any():
            return {}, 0.0
        columns = [
            self._latents[name][rows].reshape(size, -1).to(log_weights).nan_to_num() for name in widths
        ]
        costs, explained = attribution.fault_costs(log_weights, torch.cat(columns, 1), list(widths.values()))
        total = max(float(costs.sum()), 1e-6)
        found = {
            name: SiteDiagnosis(
                float(cost.sum()) / total, attribution.FAULTS[cost.argmax()] if cost.sum() > 0.01 else "fine"
            )
            for name, cost in zip(widths, costs, strict=True)
        }
        return dict(sorted(found.items(), key=lambda item: -item[1].share)), explained

    @property
    def verdict(self) -> str:
        """The verdict in words, with the cause and the way out."""
        return verdict.in_words([*self.reasons, *(self._advice() if self._weight_reasons else ())])

    def warn_if_unreliable(self) -> None:
        """Raise one `ReliabilityWarning` if the run is unreliable."""
        if not self.reliable:
            warn(self.verdict, ReliabilityWarning)

    def _repr_html_(self) -> str:
        return paragraphs(repr(self).splitlines())

    def _advice(self) -> list[str]:
        if self.equally_weighted_chains:
            return [self._remedy or "Try longer chains."]
        if self.num_samples < 2 * verdict.MIN_ESS:
            return [self._remedy or "Try more draws."]
        first = "a proposal closer to the posterior" if self.pareto_k > 0.7 else "more draws"
        remedy = self._remedy or (
            WITH_A_GUIDE
            if self._has_guide
            else f"Try {first}, or AdaptiveSampler, which builds its own proposal."
        )
        blamed = [
            f"'{name}' ({self.sites[name].share:.0%}, {self.sites[name].fault})" for name in self._blamed()
        ]
        return [*[f"Most of the weight variance comes from {', '.join(blamed)}."] * bool(blamed), remedy]

    def _blamed(self) -> list[str]:
        """The sites with the largest shares, and the one with the largest for each of its elements."""
        sites, explained = self._attribution
        shares = {name: site.share for name, site in sites.items() if site.fault != "fine"}
        if not shares or explained < LEAST_EXPLAINED:
            return []
        largest = [name for name, share in list(shares.items())[:3] if share >= max(shares.values()) / 5]
        densest = max(shares, key=lambda name: shares[name] / self._latents[name][0].numel())
        return list(dict.fromkeys([*largest, densest]))

    def __repr__(self) -> str:
        parts = [f"ESS {self.ess:,.0f} of {self.num_samples:,} ({self.ess_fraction:.1%})"]
        if self._mixing:
            limit, chains = self._mixing.r_hat_limit, f"{self._chains} chain{'s' * (self._chains != 1)}"
            parts.append(f"R-hat {self.r_hat:.3f} (limit {limit:.3f}) over {chains}")
        if self.divergences is not None:
            parts.append(f"{self.divergences:,} divergence{'s' * (self.divergences != 1)}")
        if not self.equally_weighted_chains:
            if math.isnan(self.pareto_k) or self.flat_tail:
                parts.append("flat tail" if self.flat_tail else "Pareto k not estimated")
            else:
                parts.append(f"Pareto k {self.pareto_k:.2f} (limit {self._limit:.2f})")
            parts.append(f"largest weight {self.max_weight:.2%}")
        return f"{', '.join(parts)}\n{self.verdict}"
