"""Importance sampling from several proposals at once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.batched import map_draws, run_once
from pyro_is.errors import (
    ArgumentError,
    ArgumentTypeError,
    SiteError,
    check_choice,
    check_count,
    check_flag,
    check_quantity,
)
from pyro_is.programs.audit import redone
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.target import Target
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.memory import check_draws, model_sites
from pyro_is.runs.progress import progress_bar
from pyro_is.runs.reporting import verified, weighted_samples
from pyro_is.runs.tail_probe import probe_draws
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.pairing_audit import audit_pairing
from pyro_is.weighing.scoring import proposal_log_prob
from pyro_is.weighing.site_report import SiteReport
from pyro_is.weighing.weigher import Draws, Weigher
from pyro_is.weights import balance_heuristic
from pyro_is.weights.design import Design

PILOT_SIZE = 2000  # for each guide


class MultipleImportanceSampler:
    """Draws a fixed number from each of `guides`, and weighs every draw by them all (Veach and Guibas, 1995).

    Args:
        model: a Pyro model or a `Target`.
        guides: what `ImportanceSampler` takes as a guide, None for the prior included.
        num_samples: the number of draws in all.
        heuristic: "balance" weighs by the guides' mixture; "power" favours the guide that suits a draw best.
        allocation: the guides' shares, by default equal; or "ess" or "variance" to optimise them on a pilot.
        f, method: for "variance", a site's name or a function of one draw's dict, and "snis" or "standard".
        seed, nan_policy, progress: as for `ImportanceSampler`.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guides: Sequence[Guide],
        num_samples: int = 10_000,
        *,
        heuristic: str = "balance",
        allocation: Sequence[float] | str | None = None,
        f: Callable[[dict[str, Tensor]], Any] | str | None = None,
        method: str = "snis",
        seed: int | None = None,
        nan_policy: str = "raise",
        progress: bool | None = None,
    ) -> None:
        if not isinstance(guides, list | tuple) or not guides:
            raise ArgumentTypeError(f"guides must be a list of at least one guide, not {guides!r}.")
        check_choice("heuristic", heuristic, ("balance", "power"))
        check_choice("method", method, ("snis", "standard"))
        check_choice("nan_policy", nan_policy, ("raise", "zero"))
        self.target, self.proposals = Target(model), [Proposal(guide) for guide in guides]
        self.num_samples = check_count("num_samples", num_samples, len(guides))
        self.optimise = allocation if isinstance(allocation, str) else None
        check_choice("allocation", self.optimise, (None, "ess", "variance"))
        if (f is None) == (self.optimise == "variance"):
            raise ArgumentError('f goes with allocation="variance": pass both, or neither.')
        self.shares = balance_heuristic.check_shares(None if self.optimise else allocation, len(guides))
        self.heuristic, self.f, self.method = heuristic, f, method
        self.seed, self.nan_policy, self.progress = (
            check_seed(seed),
            nan_policy,
            check_flag("progress", progress, optional=True),
        )
        check_quantity("f", f)

    def run(self, /, *args: Any, **kwargs: Any) -> WeightedSamples:
        """Draw and weigh. Every argument goes to the model and the guides."""
        with isolated():
            result = redone(lambda target: self._run(target, args, kwargs), self.target)
        result.warn_if_unreliable()
        return result

    def _run(self, target: Target, args: tuple[Any, ...], kwargs: dict[str, Any]) -> WeightedSamples:
        with seeded(self.seed):
            pairings = [self._paired(target, index, args, kwargs) for index in range(len(self.proposals))]
            check_draws(model_sites(pairings[0]), self.num_samples)
        with seeded(self.seed), torch.no_grad():
            try:
                shares = self._optimised(pairings) if self.optimise else self.shares
                sizes = balance_heuristic.allocate(shares, self.num_samples)
                return self._sample([p for p, size in zip(pairings, sizes, strict=True) if size], sizes)
            finally:
                for pairing in pairings:
                    pairing.proposal.prepare(args, kwargs)

    def _paired(self, target: Target, index: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Pairing:
        try:
            pairing = Pairing(target, self.proposals[index], args, kwargs, None)
            with torch.no_grad():
                model = run_once(pairing.trace)[1]
                run_once(proposal_log_prob, pairing, {n: s.value for n, s in model.items() if s.is_latent})
        except SiteError as error:
            raise SiteError(f"guides[{index}] ({self.proposals[index].label}): {error}") from error
        return pairing

    def _optimised(self, pairings: list[Pairing]) -> Tensor:
        pilot = self._sample(pairings, [PILOT_SIZE] * len(pairings), is_pilot=True)
        assert pilot.components is not None
        costs = pilot.weights.square()
        if self.f is not None:
            values = pilot.values(self.f).reshape(len(costs), -1).double()
            values = torch.where(costs[:, None] > 0, values, 0.0)
            costs = costs * (values - (pilot.weights @ values if self.method == "snis" else 0)).square().sum(
                1
            )
        return balance_heuristic.best_shares(costs, pilot.components)

    def _sample(self, pairings: list[Pairing], sizes: list[int], is_pilot: bool = False) -> WeightedSamples:
        counts, report, parts, gaps = [size for size in sizes if size], SiteReport(), [], []
        problems: list[str] = []
        with progress_bar(self.progress, "Pilot" if is_pilot else "Sampling", sum(sizes)) as bar:
            for pairing, size in zip(pairings, counts, strict=True):
                weigher = Weigher(pairing)
                parts.append(weigher.draw(size, bar.update))
                own = weigher.take_report()
                problems += audit_pairing(pairing, own)
                gaps.append(own.uncovered)
                if not own.has_guide or is_pilot:
                    own.from_prior = {}
                report.add(own)
        draws = Draws.join(parts)
        log_densities = _log_densities(pairings, draws, report)
        if not all(gaps) or _cover_the_model(pairings):
            report.uncovered = {}
        power = 2 if self.heuristic == "power" and not is_pilot else 1
        draws.log_weights, components = balance_heuristic.weigh(
            draws.log_weights, log_densities, counts, power
        )
        beyond = None if is_pilot else self._probe(pairings, counts, power, draws.log_weights, report)
        note = f"The guides made {', '.join(f'{size:,}' for size in sizes)} draws."
        return weighted_samples(
            report,
            draws,
            self.nan_policy,
            components,
            design=Design(tuple(counts)),
            notes=[note],
            **verified(list(dict.fromkeys(problems)), beyond),
        )

    def _probe(
        self, pairings: list[Pairing], counts: list[int], power: int, log_weights: Tensor, report: SiteReport
    ) -> list[str] | None:
        """What a widened copy of some guide finds beyond the largest weight. None if none was probed."""
        shares = torch.tensor(counts).to(log_weights) / sum(counts)

        def reweigh(index: int, draws: Draws) -> Tensor:
            portions = (power * (_log_densities(pairings, draws, report) + shares.log())).log_softmax(1)
            return draws.log_weights + portions[:, index] - shares[index].log()

        found = [
            probe_draws(
                pairing,
                log_weights,
                derived(self.seed, f"guide {index}"),
                partial(reweigh, index),
                float(shares[index]),
            )
            for index, pairing in enumerate(pairings)
        ]
        return max((reasons for reasons in found if reasons is not None), key=len, default=None)


def _log_densities(pairings: list[Pairing], draws: Draws, report: SiteReport) -> Tensor:
    """Of each proposal at each draw, `(N, K)`."""
    latents = {name: x for name, x in draws.samples.items() if name in report.facts.latent}
    present = {name: mask for name, mask in draws.present.items() if name in latents}
    found = map_draws(
        lambda draw: torch.stack([proposal_log_prob(p, draw) for p in pairings]), latents, present
    )
    return found.nan_to_num(-math.inf, math.inf, -math.inf)


def _cover_the_model(pairings: list[Pairing]) -> bool:
    """Whether guides that each leave a gap in the support together reach all of many draws of the prior."""
    first = pairings[0]
    try:
        weigher = Weigher(Pairing(first.target, Proposal(), first.args, first.kwargs))
        draws = weigher.draw(10 * PILOT_SIZE)
    except SiteError:  # an improper prior
        return False
    found = _log_densities([*pairings, weigher.pairing], draws, weigher.report)
    # torch rounds a probability of zero up to the dtype's precision, e⁻¹⁶ in float32.
    has_discrete = any(site.is_latent and site.is_discrete for site in run_once(first.trace)[1].values())
    missed = found[:, :-1].amax(1) <= found[:, -1] - (12 if has_discrete else math.inf)
    return not (missed & (draws.log_weights > -math.inf)).any()
