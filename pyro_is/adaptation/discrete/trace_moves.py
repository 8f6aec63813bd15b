"""A kernel for a model's runs, whatever sites those have (Wingate, Stuhlmüller and Goodman, 2011).

A move runs the model again. It keeps most values, shifts some, and draws the others and any new sites from
their priors.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.adaptation.proposals.sitewise import LOG_WEIGHT, SitewiseGuide, features_and_priors
from pyro_is.batching.batched import Batched
from pyro_is.batching.columns import Columns, concatenate
from pyro_is.batching.sampling import sample
from pyro_is.density.latent_space import LatentSpace, bijection
from pyro_is.programs.log_densities import log_density
from pyro_is.programs.proposal import Proposal
from pyro_is.programs.sites import InvalidParameters, Recorder, Site, total
from pyro_is.programs.supports import has_atom, support_of, unwrap
from pyro_is.programs.target import add_terms, log_joint
from pyro_is.runs.budget import Budget
from pyro_is.weighing.scoring import guide_log_prob
from pyro_is.weights.arrays import defined

REDRAWN, SHORTEST_SHIFT = 0.4, 1e-3  # the share of the moves, and of the distance between two prior draws
LOG_RATIO, LOG_GAIN = ("", "log_ratio"), ("", "log_gain")


class Runs(NamedTuple):
    """Particles: the latents of some runs, with their log priors."""

    columns: Columns

    @property
    def scores(self) -> Tensor:
        return defined(self.columns.values[LOG_RATIO])

    def select(self, rows: Tensor) -> "Runs":
        return Runs(_rows(self.columns, rows))


class TraceKernel:
    """For reference^(1 − β) · target^β. The reference is the prior, made proper and less sparse."""

    def __init__(self, space: LatentSpace, budget: Budget) -> None:
        self._space, self._budget, self._prior = space, budget, SitewiseGuide(space.target)
        self._elements = max(
            1, sum(site.value.numel() for site in space.prototype.values() if site.is_latent)
        )
        self._moved = Batched(self._move, None)
        self._moved.settle({}, 2)
        self.is_looped = self._moved.looped

    def first(self, size: int, guide: SitewiseGuide | None = None) -> Runs:
        """Draws of the reference, or of a guide."""
        draw = (
            Batched(lambda row: self._move(row, guide), None, loop=self.is_looped) if guide else self._moved
        )
        return Runs(self._apply(draw, Columns(size, {}, {})))

    def tuned(self, runs: Runs, beta: float, acceptance: float | None) -> Self:
        return self

    def step(self, runs: Runs, beta: float) -> tuple[Runs, float]:
        old, new = runs.columns, self._apply(self._moved, runs.columns)
        gains = beta * (new.values[LOG_RATIO] - old.values[LOG_RATIO]) + new.values[LOG_GAIN]
        is_taken = torch.rand_like(gains).log() < gains
        rows = torch.arange(old.size, device=gains.device) + old.size * is_taken
        return Runs(concatenate([old, new], 2 * old.size)).select(rows), float(is_taken.double().mean())

    def scored(self, runs: Runs, proposal: Proposal) -> Columns:
        """The particles' features, with their `LOG_WEIGHT` as draws of the proposal."""
        space, guide = self._space, proposal.source

        def one_run(row: Mapping[Any, Tensor]) -> dict[Any, Tensor]:
            sites = self._trace(lambda name, fn: row.get(_key(name, fn)))
            if isinstance(guide, SitewiseGuide):
                log_prob = guide.log_prob(sites)
            else:
                latents = {name: site for name, site in sites.items() if site.is_latent}
                values = {name: site.value for name, site in latents.items()}
                log_prob, own = guide_log_prob(proposal, values, space.args, space.kwargs)
                log_prob = log_prob + self._prior.log_prob({k: x for k, x in latents.items() if k not in own})
            return features_and_priors(sites) | {LOG_WEIGHT: log_joint(sites, score_padding=True) - log_prob}

        return self._apply(Batched(one_run, None, loop=self.is_looped), runs.columns)

    def _apply(self, function: Batched, runs: Columns) -> Columns:
        """Runs that have the same sites go together, and come back in their order."""
        self._budget.other_evaluations += runs.size
        if not runs.present:
            return function(runs.values, runs.size)
        kinds = torch.stack(list(runs.present.values()), 1).unique(dim=0, return_inverse=True)[1]
        parts = [_rows(runs, (kinds == kind).nonzero()[:, 0]) for kind in kinds.unique()]
        found = concatenate((function(part.values, part.size) for part in parts), runs.size)
        return _rows(found, kinds.argsort(stable=True).argsort())

    def _trace(self, supply: Any) -> dict[str, Site]:
        return Recorder(supply).run(self._space.target, self._space.args, self._space.kwargs)

    def _move(self, row: Mapping[Any, Tensor], guide: SitewiseGuide | None = None) -> dict[Any, Tensor]:
        """A new run, with the log of the prior's and the move's part in the Metropolis ratio."""
        rate, is_redrawn = (2 * self._elements) ** -torch.rand(()), torch.rand(()) < REDRAWN
        length, gains, result = SHORTEST_SHIFT ** torch.rand(()), list[Tensor](), dict[Any, Tensor]()

        def supply(name: str, fn: Any) -> Tensor | None:
            if not hasattr(fn, "batch_shape") or isinstance(unwrap(fn), dist.Delta):
                return None
            prior, key = unwrap(self._prior.proposal_for(name, fn)), _key(name, fn)
            prior = prior.expand(fn.shape()[: len(fn.shape()) - len(prior.event_shape)])
            prior = _evened(prior, 1 / (2 * self._elements + 2))
            value = sample(guide.proposal_for(name, fn) if guide else prior)
            is_fresh = torch.ones((), dtype=torch.bool)
            if key in row:
                is_picked = torch.rand(prior.batch_shape, device=value.device) < rate
                is_fresh = is_picked & (is_redrawn | bool(support_of(fn).is_discrete))
                kept, log_jacobian = _shifted(name, prior, row[key], length * is_picked)
                value = torch.where(
                    is_fresh[(..., *[None] * len(prior.event_shape))], value, kept.to(value.dtype)
                )
            result[key], result[*key, "prior"] = value, log_density(prior, value, masked=False)
            if key in row:
                gains.append(
                    total(
                        torch.where(is_fresh, 0.0, result[*key, "prior"] - row[*key, "prior"] + log_jacobian)
                    )
                )
            return value

        try:
            sites = self._trace(supply)
        except (InvalidParameters, IndexError):  # a kept value may lie outside its site's new support
            return {LOG_RATIO: add_terms([]) - math.inf, LOG_GAIN: add_terms([])}
        log_prior = add_terms([total(value) for key, value in result.items() if key[-1] == "prior"])
        return result | {
            LOG_RATIO: log_joint(sites, score_padding=True) - log_prior,
            LOG_GAIN: add_terms(gains),
        }


def _evened(prior: Any, least: float) -> Any:
    """With a choice of two raised to the `least` probability, so that rare rivals have particles."""

    def raised(probs: Tensor) -> Tensor:
        return torch.where((probs > 0) & (probs < 1), probs.clamp(least, 1 - least), probs)

    if type(prior) is dist.Bernoulli:
        return dist.Bernoulli(raised(prior.probs))
    if type(prior) is dist.ZeroInflatedDistribution:
        return dist.ZeroInflatedDistribution(prior.base_dist, gate=raised(prior.gate))
    return prior


def _key(name: str, fn: Any) -> tuple[Any, ...]:
    """A value is kept only for a site of the same shape and kind."""
    return (
        (name, tuple(fn.shape()), bool(support_of(fn).is_discrete)) if hasattr(fn, "batch_shape") else (name,)
    )


def _shifted(name: str, prior: Any, value: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor | float]:
    """A symmetric step in unconstrained space, and its log Jacobian. Point masses stay."""
    if support_of(prior).is_discrete:
        return value, 0.0
    transform = bijection(name, prior)
    free, first, second = (transform.inv(x) for x in (value, sample(prior), sample(prior)))
    moved = (
        free
        + (first - second).nan_to_num(0.0, 0.0, 0.0) * lengths[(..., *[None] * transform.domain.event_dim)]
    )
    log_jacobian = transform.log_abs_det_jacobian(moved, transform(moved)) - transform.log_abs_det_jacobian(
        free, value
    )
    stays = (lengths == 0)[(..., *[None] * len(prior.event_shape))] | ((value == 0) & has_atom(prior))
    return torch.where(stays, value, transform(moved)), log_jacobian.nan_to_num(0.0)


def _rows(runs: Columns, rows: Tensor) -> Columns:
    """These runs, without the sites that none of them has."""
    present = {key: mask[rows] for key, mask in runs.present.items()}
    values = {key: x[rows] for key, x in runs.values.items() if key not in present or present[key].any()}
    return Columns(
        len(rows), values, {key: mask for key, mask in present.items() if key in values and not mask.all()}
    )
