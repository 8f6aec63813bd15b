"""A proposal that follows the model site by site, fitted by weighted moments alone.

It needs no gradients and no fixed set of sites, so it serves discrete latents that cannot be summed out and
models whose structure varies.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_is.batching.batched import Batched
from pyro_is.batching.columns import Columns
from pyro_is.batching.sampling import sample
from pyro_is.density.latent_space import LatentSpace, bijection
from pyro_is.programs.log_densities import log_density
from pyro_is.programs.sites import Site, total
from pyro_is.programs.supports import bounds, has_atom, support_of, unwrap
from pyro_is.programs.target import Target, add_terms
from pyro_is.weighing.pairing import Pairing
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import effective_sample_size, tempered

PRIOR_SHARE = 0.2  # of the draws have some element from its prior
SMOOTHING = 20  # draws of the prior that are added to a histogram
SEPARATE = 2.0  # the gap between two peaks over the sum of their scales; 1.7 for the halves of a uniform
LOG_WEIGHT, VIOLATIONS, SCORE = ("", "log_weight"), ("", "violations"), ("", "score")
FINITE = dist.Bernoulli | dist.Categorical | dist.OneHotCategorical


class _Blend(dist.TorchDistribution):
    """`fitted`, or with probability `share` the `other`, for each batch element."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, fitted: Any, other: Any, share: float | Tensor) -> None:
        self.fitted, self.other, self.share = fitted, other, share
        self.has_atom = has_atom(other)
        super().__init__(other.batch_shape, other.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return support_of(self.other)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        usual, rare = (sample(fn.expand_by(sample_shape)) for fn in (self.fitted, self.other))
        shape = (*sample_shape, *self.batch_shape, *[1] * len(self.event_shape))
        return torch.where(torch.rand(shape, device=rare.device) < self.share, rare, usual.to(rare.dtype))

    def log_prob(self, value: Tensor) -> Tensor:
        usual = log_density(self.fitted, value) if has_atom(self.fitted) else self.fitted.log_prob(value)
        share = torch.as_tensor(self.share).to(usual)
        usual = usual.nan_to_num(-math.inf, neginf=-math.inf) + (-share).log1p()
        return torch.logaddexp(usual, log_density(self.other, value, masked=False) + share.log())


class RoundedLogistic(dist.TorchDistribution):
    """A logistic rounded to the integers; what falls beyond a bound goes to that bound."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, loc: Tensor, scale: Tensor, lower: Any, upper: Any) -> None:
        self.loc, self.scale, self.lower, self.upper = loc, scale, lower, upper
        super().__init__(loc.shape, validate_args=False)

    def expand_by(self, shape: Any) -> "RoundedLogistic":
        return RoundedLogistic(self.loc.expand((*shape, *self.loc.shape)), self.scale, self.lower, self.upper)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.rand(self.shape(sample_shape), dtype=torch.float64, device=self.loc.device).logit(1e-16)
        return (self.loc + self.scale * noise).round().clamp(min=self.lower).clamp(max=self.upper)

    def log_prob(self, value: Tensor) -> Tensor:
        below = torch.where(value <= self.lower, -math.inf, (value - 0.5 - self.loc) / self.scale)
        above = torch.where(value >= self.upper, math.inf, (value + 0.5 - self.loc) / self.scale)
        return logsigmoid(above) + logsigmoid(-below) + (-(below - above).expm1()).log()


class SitewiseGuide(Messenger):
    """A Pyro guide that runs the model, with each latent's prior replaced by a fitted distribution.

    A finite choice keeps its prior's dependence on earlier sites, and gets a fitted factor for each value. A
    count gets a rounded logistic, and a continuous element one or two Student-ts in unconstrained space. A
    point mass at zero gets a fitted probability.
    """

    def __init__(
        self, target: Target, fits: Mapping[Any, Tensor] | None = None, finite: frozenset[Any] = frozenset()
    ) -> None:
        super().__init__()
        self.target, self.fits, self.finite = target, dict(fits or {}), finite
        self._elements = max(1, sum(key[1].numel() for key in self.fits))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        with self:
            return self.target(*args, **kwargs)

    def log_prob(self, model: Mapping[str, Site]) -> Tensor:
        """The guide's log density at the latents of one run of the model."""
        latents = [site for site in model.values() if site.is_latent and hasattr(site.fn, "batch_shape")]
        return add_terms(
            [total(log_density(self.proposal_for(s.name, s.fn), s.value, masked=False)) for s in latents]
        )

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if site_is_subsample(msg):
            return
        if msg["is_observed"] or isinstance(unwrap(msg["fn"]), dist.Delta):
            msg["stop"] = True
        elif hasattr(msg["fn"], "batch_shape"):
            msg["fn"], msg["infer"] = self.proposal_for(msg["name"], msg["fn"]), {}

    def proposal_for(self, name: str, fn: Any) -> Any:
        """What the guide draws a site from, whose prior is `fn`."""
        base, fit = unwrap(fn), self.fits.get((name, fn.shape()))
        flat = isinstance(base, dist.ImproperUniform)
        if fit is None and not flat:
            return fn
        base = base.expand(fn.shape()[: len(fn.shape()) - len(base.event_shape)])
        if fit is not None and isinstance(base, FINITE):
            fitted = _tilted(base, fit)
        elif fit is not None and support_of(base).is_discrete:
            fitted = RoundedLogistic(fit[0], 0.6 * fit[1] + 0.1, *bounds(base))
        else:
            transform = bijection(name, base)
            shape = transform.inverse_shape(fn.shape())
            loc, scale = (torch.zeros(shape), torch.full(shape, 2.0)) if fit is None else fit[:2]
            noise = dist.StudentT(df := 4 + self._elements / 2, loc, scale)
            if fit is not None and len(fit) > 3:
                noise = _Blend(dist.StudentT(df, *fit[2:4]), dist.StudentT(df, *fit[4:6]), fit[6])
            fitted = dist.TransformedDistribution(noise.to_event(transform.domain.event_dim), transform)
            if fit is not None and has_atom(base):
                fitted = dist.ZeroInflatedDistribution(fitted, gate=fit[2])
        defended = fitted if flat else _Blend(fitted, base, PRIOR_SHARE / self._elements)
        return defended.to_event(len(fn.event_shape) - len(base.event_shape))

    def widened(self, factor: float) -> "SitewiseGuide":
        """With the scale of each count and continuous site multiplied; finite choices stay as they are."""
        return SitewiseGuide(
            self.target,
            {
                key: fit
                if key in self.finite
                else torch.stack([row * factor ** (place % 2) for place, row in enumerate(fit)])
                for key, fit in self.fits.items()
            },
            self.finite,
        )

    def refitted(self, draws: Columns, log_weights: Tensor, *, from_prior: bool = False) -> "SitewiseGuide":
        """The guide that matches the weighted moments of `features`, as far as their ESS allows.

        The draws are this guide's own, or with `from_prior` any whose features are from `features_at`.
        """
        fits = dict(self.fits)
        for (key, kind), values in draws.values.items():
            if not key or kind == "prior":
                continue
            seen = draws.present.get((key, kind), torch.ones_like(log_weights, dtype=torch.bool))
            seen = seen & values.reshape(draws.size, -1).isfinite().all(1)
            if (
                not log_weights[seen].isfinite().any()
                or (ess := effective_sample_size(log_weights[seen])) < 3
            ):
                continue
            weights, chosen = log_weights[seen].softmax(0), values[seen].double()
            mean = torch.tensordot(weights, chosen, 1)
            if kind == "finite" and from_prior:
                usual = torch.tensordot(weights, draws.values[key, "prior"][seen].double(), 1)
                fit = ((mean * ess + SMOOTHING * usual + 1e-12) / ((ess + SMOOTHING) * usual + 1e-12)).log()
            elif kind == "finite":
                usual = chosen.mean(0)
                fit = fits.get(key, 0) + ((mean * ess + 2 * usual + 0.05) / ((ess + 2) * usual + 0.05)).log()
            elif kind == "atom":
                fit = _spike_and_slab(chosen, mean, weights, ess)
            else:
                spread = torch.tensordot(weights, (chosen - mean).square(), 1).sqrt()
                fit = _with_peaks(
                    torch.stack([mean, (spread * (1 + 3 / ess)).clamp(min=1e-12)]), chosen, weights
                )
            fits[key] = fit.to(values.dtype)
        return SitewiseGuide(
            self.target, fits, self.finite | {key for key, kind in draws.values if kind == "finite"}
        )


def _with_peaks(whole: Tensor, features: Tensor, weights: Tensor) -> Tensor:
    """If some element's draws lie in two peaks, then also each one's moments, and the upper one's share."""
    weights, is_upper = weights.reshape(-1, *[1] * (features.dim() - 1)), features > whole[0]
    peaks, share = [], (weights * is_upper).sum(0)
    for side in (weights * ~is_upper / (1 - share), weights * is_upper / share):
        loc, ess = (side * features).sum(0), 1 / side.square().sum(0)
        spread = (side * (features - loc).square()).sum(0).sqrt() * (1 + 3 / ess)
        peaks.append(torch.stack([loc, spread.where((ess > 3) & (spread > 0), math.nan)]))
    if not (is_split := peaks[1][0] - peaks[0][0] > SEPARATE * (peaks[0][1] + peaks[1][1])).any():
        return whole
    share = share.nan_to_num(0.5).clamp(0.05, 0.95)
    return torch.cat([whole, *(peak.where(is_split, whole) for peak in peaks), share[None]])


def _spike_and_slab(features: Tensor, mean: Tensor, weights: Tensor, ess: Tensor) -> Tensor:
    """The slab's location and scale, and the spike's probability. The draws' own slab counts as two more."""
    is_slab, free = features.unbind(1)
    weights = ess * weights.reshape(-1, *[1] * (free.dim() - 1)) + 2 / is_slab.sum(0).clamp(min=1)
    weights = weights * is_slab / (weights * is_slab).sum(0).clamp(min=1e-300)
    loc = (weights * free).sum(0)
    spread = (weights * (free - loc).square()).sum(0).sqrt()
    gate = 1 - (mean[0] * ess + 1) / (ess + 2)
    return torch.stack([loc, torch.where(spread > 0, spread, 1.0), gate.clamp(0.02, 0.98)])


def _tilted(prior: Any, log_factors: Tensor) -> Any:
    if isinstance(prior, dist.Bernoulli):
        return dist.Bernoulli(logits=prior.logits + log_factors[..., 1] - log_factors[..., 0])
    return type(prior)(logits=prior.probs.log() + log_factors)


def fitting_weights(draws: Columns) -> Tensor:
    """Log weights to refit by. While nearly all are zero, draws that rule out fewer data count more."""
    log_weights = defined(draws.values[LOG_WEIGHT])
    return tempered(
        log_weights if log_weights.isfinite().sum() > 100 else -20 * draws.values[VIOLATIONS], 0.1
    )


def _feature(site: Site) -> tuple[str, Tensor] | None:
    base, value = unwrap(site.fn), site.value
    real = value if value.is_floating_point() else value.to(torch.get_default_dtype())
    if isinstance(base, dist.OneHotCategorical):
        return "finite", real
    if isinstance(base, FINITE):
        count = 2 if isinstance(base, dist.Bernoulli) else base.param_shape[-1]
        return "finite", (value[..., None] == torch.arange(count, device=value.device)).to(real.dtype)
    if site.is_discrete:
        return None if base.event_shape else ("moments", real)
    if has_atom(base):
        free = torch.where(value == 0, 0.0, bijection(site.name, site.fn).inv(value))
        return "atom", torch.stack([(value != 0).to(free), free])
    return "moments", bijection(site.name, site.fn).inv(value)


def _features(model: Mapping[str, Site]) -> dict[Any, Tensor]:
    latents = (site for site in model.values() if site.is_latent and hasattr(site.fn, "batch_shape"))
    return {
        ((site.name, site.fn.shape()), found[0]): found[1] for site in latents if (found := _feature(site))
    }


def features_and_priors(model: Mapping[str, Site]) -> dict[Any, Tensor]:
    """The features of one run, with the prior's probabilities for each finite choice."""
    found = _features(model)
    for key in [key for key, kind in found if kind == "finite"]:
        base = unwrap(model[key[0]].fn)
        probs = (
            torch.stack([1 - base.probs, base.probs], -1) if isinstance(base, dist.Bernoulli) else base.probs
        )
        found[key, "prior"] = probs.expand_as(found[key, "finite"])
    return found


def features_at(space: LatentSpace, samples: Mapping[str, Tensor]) -> Columns:
    """Those of given draws."""
    latents = {name: x for name, x in samples.items() if space.prototype[name].is_latent}
    return Batched(
        lambda draw: features_and_priors(space.target.trace(draw, space.args, space.kwargs)), None
    )(latents)


def features(pairing: Pairing, score: Callable[[dict[str, Site]], Tensor] | None = None) -> Batched:
    """Draws from a pairing as `refitted` needs them, with `LOG_WEIGHT`, `VIOLATIONS` and any `SCORE`."""

    def one_draw(_: object) -> dict[Any, Tensor]:
        guide, model, rejected = pairing.trace()
        result: dict[Any, Tensor] = {LOG_WEIGHT: pairing.terms(guide, model).log_weight}
        counts = [(site.log_prob() == -math.inf).sum() for site in model.values() if site.observed]
        result[VIOLATIONS] = add_terms([count.double() for count in counts]) + 1000 * rejected
        result |= _features(model)
        if score and not rejected:
            result[SCORE] = score(model)
        return result

    return Batched(one_draw, None)
