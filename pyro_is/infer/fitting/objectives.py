"""Stochastic gradients of the divergences between a guide and a model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched, map_draws, run_once
from pyro_is.batching.columns import Columns
from pyro_is.errors import SiteError
from pyro_is.guides.elliptical import EllipticalMixture
from pyro_is.programs.sites import Recorder, kept_values, total
from pyro_is.programs.target import add_terms
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.weigher import LABEL
from pyro_is.weights.ess import effective_sample_size, forward_kl, log_mean_weight, tempered

OBJECTIVES = ("reverse_kl", "forward_kl", "chi2", "variance")
LEAST_ESS_FRACTION = 0.04  # below this, a gradient's weights are tempered
Integrand = Callable[[dict[str, Tensor]], Any]


class Step(NamedTuple):
    """A scalar with the objective's gradient, the objective's estimate, and the batch's ESS fraction."""

    surrogate: Tensor
    loss: float
    ess_fraction: float


class Objectives:
    """Draws from a pairing's guide, and scores the guide again with those draws held fixed."""

    def __init__(self, pairing: Pairing, f: Integrand | None, method: str) -> None:
        self.pairing, self.f, self.method = pairing, f, method
        self.draws = Batched(self._one_draw, LABEL)
        self._scores = Batched(self._score, None)
        self._minibatch: dict[str, Tensor] | None = None
        self._subsampled = pairing.summation is None  # a sum over labels is laid out for all the data
        self._mean: Tensor | None = None
        self._one_way_site = _one_way_site(pairing)

    def step(self, objective: str, size: int) -> Step:
        """One estimate from `size` fresh draws."""
        self._minibatch = None
        if objective == "reverse_kl":
            return self._reverse_kl(size)
        if self._one_way_site:
            raise SiteError(
                f"The guide's site '{self._one_way_site}' has a transform without an inverse, so its density "
                'at fixed draws is unknown. Use objective="reverse_kl", or a flow such as AutoFlow.'
            )
        with torch.no_grad():
            draws = self.draws({}, size)
        log_weights, scores = draws.values["", "log_weight"], self._rescore(draws).values
        for (kind, name), value in scores.items():
            if kind == "delta" and value.requires_grad:
                raise SiteError(
                    f"The guide's Delta site '{name}' moves with its parameters, so its density at fixed "
                    "draws is unknown. Use reverse_kl, or draw the site from a TransformedDistribution."
                )
        relative = log_weights - log_mean_weight(log_weights)
        if objective == "forward_kl":
            logits, loss = relative, forward_kl(log_weights)
        else:
            logits = 2 * relative + (self._log_square(draws, relative) if objective == "variance" else 0)
            loss = log_mean_weight(logits)
        # The score has mean zero under the guide, so subtracting 1/size only removes noise.
        coefficients = tempered(logits, LEAST_ESS_FRACTION).softmax(0) - 1 / size
        return Step(-coefficients @ scores["", "log_prob"], float(loss), _ess_fraction(log_weights))

    def _reverse_kl(self, size: int) -> Step:
        if self._subsampled:  # the indices are chosen outside vmap, so that all draws share them
            self._minibatch = {}
            with torch.no_grad():
                model = run_once(self.pairing.trace, self._minibatch)[1]
            frames = [frame for site in model.values() for frame in site.plates]
            self._subsampled = any(frame.full_size not in (None, frame.size) for frame in frames)
        draws = self.draws({}, size)
        log_weights = draws.values["", "log_weight"]
        fixed = log_weights.detach()
        if self._one_way_site:  # the total derivative, as in Pyro's ELBO
            scores = {("", "log_prob"): torch.zeros(()), ("", "pathless"): draws.values["", "pathless"]}
        else:
            scores = self._rescore(draws).values
        advantage = (fixed - fixed.mean()) * size / max(size - 1, 1)  # a leave-one-out baseline
        # Taking away the score leaves the path derivative; sites without a path get a score-function term.
        surrogate = -(log_weights + scores["", "log_prob"] + advantage * scores["", "pathless"]).mean()
        return Step(surrogate, -float(fixed.mean()), _ess_fraction(fixed))

    def _log_square(self, draws: Columns, relative: Tensor) -> Tensor:
        """log |f|², or log |f − μ|² for the self-normalised estimator, with μ a running estimate."""
        assert self.f is not None
        with torch.no_grad():
            values = map_draws(self.f, _part(draws.values, "model"), _part(draws.present, "model"))
        values = torch.where(relative[:, None] > -math.inf, values.reshape(draws.size, -1).double(), 0.0)
        if self.method == "snis":
            mean = relative.softmax(0) @ values
            if mean.isfinite().all():
                self._mean = mean if self._mean is None else 0.9 * self._mean + 0.1 * mean
            values = values - (mean if self._mean is None else self._mean)
        return values.square().sum(1).log()

    def _one_draw(self, _: object) -> dict[tuple[str, str], Tensor]:
        guide, model, _ = self.pairing.trace(self._minibatch)
        result = {("guide", name): s.value for name, s in guide.items() if not s.observed and not s.is_delta}
        if self._one_way_site:
            pathless = [s for s in guide.values() if not s.observed and not s.fn.has_rsample]
            result["", "pathless"] = add_terms([total(s.fn.log_prob(s.value.detach())) for s in pathless])
        if self.f:
            result |= {("model", name): value for name, value in kept_values(model).items()}
        return result | {("", "log_weight"): self.pairing.terms(guide, model).log_weight}

    def _rescore(self, draws: Columns) -> Columns:
        return self._scores(
            {name: x.detach() for name, x in _part(draws.values, "guide").items()}, draws.size
        )

    def _score(self, values: dict[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        """The log density of the guide's random sites; a Delta's Jacobian is constant at fixed draws."""
        recorder = Recorder(lambda name, fn: values.get(name), self._minibatch)
        sites = recorder.run(self.pairing.proposal, self.pairing.args, self.pairing.kwargs)
        result, terms, pathless = {}, [], []
        for name, site in sites.items():
            if site.observed:
                continue
            if site.is_delta:
                result["delta", name] = site.value
                continue
            terms.append(total(site.draw_log_prob()))
            if not site.fn.has_rsample:
                pathless.append(total(site.fn.log_prob(site.value)))
            elif isinstance(site.fn, EllipticalMixture) and len(site.fn.weights) > 1:
                pathless.append(total(site.fn.score_parts(site.value).score_function))
        return result | {("", "log_prob"): add_terms(terms), ("", "pathless"): add_terms(pathless)}


def _one_way_site(pairing: Pairing) -> str | None:
    """A site of the guide that can score only the very tensor that it drew, from its transform's cache."""
    with torch.no_grad(), torch.random.fork_rng():
        sites = run_once(pairing.proposal.trace, pairing.args, pairing.kwargs)
        for name, site in sites.items():
            try:
                if not site.observed and not site.is_delta:
                    run_once(replace(site, value=site.value.clone()).draw_log_prob)
            except (KeyError, NotImplementedError):
                return name
    return None


def _part(columns: dict[Any, Tensor], kind: str) -> dict[str, Tensor]:
    return {name: value for (key, name), value in columns.items() if key == kind}


def _ess_fraction(log_weights: Tensor) -> float:
    return float(effective_sample_size(log_weights)) / len(log_weights)
