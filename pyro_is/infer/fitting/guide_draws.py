"""A guide's draws, their log weights and their scores, as functions of its parameters."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal

from pyro_is.batching.batched import run_once
from pyro_is.batching.columns import Columns
from pyro_is.batching.sampling import quasi_random
from pyro_is.batching.sobol import Uniforms
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import PyroISError
from pyro_is.guides.elliptical import EllipticalMixture
from pyro_is.infer.fitting import mean_field
from pyro_is.infer.fitting.axes import Axes, unit_of
from pyro_is.infer.fitting.parameters import gradients_of
from pyro_is.infer.fitting.taping import Taped, have_same_gradients
from pyro_is.programs.sites import Recorder, Site, kept_values, total
from pyro_is.programs.target import add_terms
from pyro_is.seeding import seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.scoring import guide_log_prob
from pyro_is.weighing.weigher import LABEL

CHECKED_DRAWS = 4
EXPECTED_GRADIENTS = 10_000  # of the model, in a usual fit
MOST_WHITENED, MOST_GLOBALS = 100, 16  # uncorrelated columns of noise, if that is all of them and if not
MOST_ORTHOGONAL = 3000  # columns of noise; whitening more would cost more than their draws do
PROBES, PROBED_DRAWS = 12, 64  # for the units: each is then right to about a fifth
# The columns of a draw. The others are ("guide", name), ("latent", name) and ("model", name).
LOG_WEIGHT, POINT, SCORE, PATHLESS = (("", name) for name in ("log_weight", "point", "score", "pathless"))
TO_ENTROPY = (
    "",
    "to_entropy",
)  # has mean zero, and turns a low-rank site's term of the ELBO into its entropy


class _Normals(Uniforms):
    """Hands one draw's noise to the normal samplers, and leaves the other samplers to themselves."""

    def __init__(self, point: Tensor | None) -> None:
        super().__init__(point)
        self.spans: list[range] = []

    @staticmethod
    def can_replace(name: str, args: Any, kwargs: Any) -> bool:
        return name in ("randn", "normal_") and Uniforms.can_replace(name, args, kwargs)

    def replacement(self, name: str, args: Any, like: Tensor) -> Tensor | None:
        start, self.asked = self.asked, self.asked + like.numel()
        self.spans.append(range(start, self.asked))
        if self.point is None or self.asked > len(self.point):
            return None
        return self.point[start : self.asked].reshape(like.shape).to(like)


class GuideDraws:
    """Draws from a pairing's guide, and scores the guide again with those draws held fixed.

    Attributes:
        latents, sizes, dim: the model's sites that the guide draws, their numbers of elements, and the sum.
        density: the model on one vector, once `speed_up` has found that it gives the same weights.
        subsamples: whether a step takes a minibatch. `largest_site` has so many elements on all the data.
        is_pathwise: whether every draw is a differentiable function of the parameters and some noise.
        unscored: why the guide's density at fixed draws is unknown, if it is.
    """

    def __init__(self, pairing: Pairing, keeps_model: bool = False) -> None:
        """With `keeps_model`, the draws also have the model's latent and deterministic sites."""
        self.pairing, self._keeps_model, self.is_sped_up = pairing, keeps_model, False
        self.density: FlatDensity | None = None
        self._minibatch: dict[str, Tensor] | None = None
        with torch.no_grad(), torch.random.fork_rng(), quasi_random(normals := _Normals(None)):
            guide, model, _ = run_once(pairing.trace)
        drawn = [site for name, site in guide.items() if not site.observed and not self._is_summed(name)]
        self.latents = [site.name for site in drawn if site.name in model]
        self.sizes = [guide[name].value.numel() for name in self.latents]
        self.dim = max(1, sum(self.sizes))
        self.is_pathwise = all(site.fn.has_rsample and not _has_components(site) for site in drawn)
        self._noise_like = torch.empty(normals.asked, device=drawn[0].value.device if drawn else None)
        self._spans = sorted(normals.spans, key=len)
        self.largest_site = max((site.value.numel() for site in model.values()), default=0)
        self.subsamples = pairing.summation is None and _subsamples(pairing)  # a sum is for all the data
        self._one_way_site = _one_way_site(drawn)
        self._program, self._scores = Taped(self._one_draw, LABEL), Taped(self._score)
        self._draws: Callable[[Mapping[str, Tensor], int], Columns] = self._program
        self._moments: mean_field.Moments | None = None
        self._inverts = False
        self.unscored = self._find_score({site.name: site.value for site in drawn})

    @property
    def looped(self) -> bool:
        self._program.batched.settle(self.noise(2), 2)
        return self._program.batched.looped

    @property
    def is_mean_field(self) -> bool:
        """Whether `speed_up` has found the guide to be one of Pyro's independent normals."""
        return self._moments is not None

    def noise(self, size: int, antithetic: bool = False) -> dict[str, Tensor]:
        """Standard normal numbers for that many draws, if asked in pairs of opposite signs."""
        like = self._noise_like
        half = like.new_empty(
            (size + 1) // 2 if antithetic else size, len(like), dtype=torch.float32
        ).normal_()
        return {"noise": torch.cat([half, -half])[:size] if antithetic else half}

    def balanced_noise(self, size: int) -> dict[str, Tensor]:
        """For at least that many draws, with exactly the mean and variance that it should have.

        It is also uncorrelated, if the draws are enough for that, and the ELBO of a Gaussian is then exact.
        Otherwise the noise of the smallest sites is uncorrelated with all the rest. A fit to these draws then
        has no chance correlation with a global latent to exploit. The second half mirrors the first.
        """
        width, columns = len(self._noise_like), list[int]()
        affordable = max(min(size // 2, MOST_ORTHOGONAL), MOST_WHITENED if self.density else 0)
        most = width if width <= affordable else MOST_GLOBALS
        for span in self._spans:
            columns += span if len(columns) + len(span) <= most else ()
        spare = max(size // 2, 2) if len(columns) < width else 0
        half = self.noise(max(math.ceil(size / 2), len(columns) + spare))["noise"]
        basis, triangle = torch.linalg.qr(half[:, columns])
        basis = basis * triangle.diagonal().sign()
        if len(columns) < width:
            half -= basis @ (basis.T @ half)
        half[:, columns] = basis
        return {"noise": torch.cat([half, -half]) / half.square().mean(0).sqrt()}

    def draw(self, noise: Mapping[str, Tensor], minibatch: bool = False) -> Columns:
        """The draws that the guide makes of this noise. Gradients flow along their path."""
        self._minibatch = {} if minibatch and self.subsamples else None
        if self._minibatch is not None:  # the indices are chosen outside vmap, so that all draws share them
            with torch.no_grad():
                run_once(self.pairing.trace, self._minibatch)
        draws = self._draws(noise, len(noise["noise"]))
        return draws if self.density is None else _with_density(draws, self.density)

    def scores(self, draws: Columns) -> dict[Any, Tensor]:
        """The guide's log density at the draws held fixed, and the part of it whose draws have no path."""
        if self._one_way_site:  # leaves the total derivative, as in Pyro's ELBO
            return {SCORE: torch.zeros(draws.size), PATHLESS: draws.values[PATHLESS]}
        if self._moments:
            mean, sd = self._moments()
            noise = (draws.values[POINT].detach().to(mean) - mean) / sd
            return {SCORE: mean_field.log_density(noise, sd), PATHLESS: mean.new_zeros(draws.size)}
        return self._scores(self._fixed(draws), draws.size).values

    def units(self, parameters: list[Tensor]) -> dict[Tensor, Tensor]:
        """The step in each parameter that moves the guide by about one sd: one over the sd of its score."""
        variances = {parameter: torch.zeros_like(parameter, dtype=torch.float64) for parameter in parameters}
        for probe in self._probes(parameters):
            for parameter, score in probe.items():
                variances[parameter] += score.double().square() / PROBES
        return {parameter: unit_of(variance) for parameter, variance in variances.items()}

    def axes(self, parameters: list[Tensor]) -> Axes:
        """The same for all these parameters as one vector, with the ridges between them."""
        probes = list(self._probes(parameters))
        return Axes.of({p: torch.stack([probe[p] for probe in probes]) for p in parameters})

    def _probes(self, parameters: list[Tensor]) -> Iterator[dict[Tensor, Tensor]]:
        """Sums of some draws' scores with random signs, which have the covariance of one score.

        Where there is no score, the motion of the draws over their spread stands in for it.
        """
        with torch.enable_grad():
            self._minibatch = None
            draws = self._draws(self.noise(PROBED_DRAWS), PROBED_DRAWS)
            terms = [self.scores(draws)[SCORE]]
            if self.unscored:
                values = [x for x in part(draws.values, "latent").values() if x.is_floating_point()]
                terms += [x / x.detach().std(0).clamp(min=1e-30) for x in values]
            terms = [x[x.isfinite()] / math.sqrt(PROBED_DRAWS) for x in terms]
            sums = [
                sum(((torch.randn_like(x).sign() * x).sum() for x in terms), torch.zeros(()))
                for _ in range(PROBES)
            ]
        return (gradients_of(probe, parameters, retain=True) for probe in sums)

    def speed_up(self, parameters: list[Tensor], density: FlatDensity | None = None) -> None:
        """Run the model as a kernel and the guide from tapes, as far as they agree with the programs."""
        self.is_sped_up, self._minibatch = True, None
        if self.subsamples or self.looped:
            return
        noise = self.noise(CHECKED_DRAWS)
        if not self._keeps_model:
            with suppress(PyroISError, StructureVaries):
                self._try_density(noise, parameters, density)
        if not (parameters and isinstance(self._draws, Taped)):
            return
        self._draws.record(noise, CHECKED_DRAWS, parameters)
        if not self._one_way_site:
            with torch.no_grad():
                fixed = self._fixed(self._draws(noise, CHECKED_DRAWS))
            self._scores.record(fixed, CHECKED_DRAWS, parameters)

    def _try_density(
        self, noise: dict[str, Tensor], parameters: list[Tensor], given: FlatDensity | None
    ) -> None:
        pairing = self.pairing
        density = given or FlatDensity.of(LatentSpace(pairing.target, pairing.args, pairing.kwargs), "auto")
        if not density.dim or density.space.blocks.keys() != set(self.latents):
            return
        with torch.no_grad(), seeded(0):
            wanted = self._program(noise, CHECKED_DRAWS).values[LOG_WEIGHT]

        @torch.no_grad()
        def agrees(flat: Callable[[Mapping[str, Tensor], int], Columns]) -> bool:
            with seeded(0):
                draws = flat(noise, CHECKED_DRAWS)
            if isinstance(flat, Taped) and flat.batched.looped:
                return False
            if given is None:
                density.prepare(draws.values[POINT])
            density.expect_gradients(draws.values[POINT].repeat(8, 1), EXPECTED_GRADIENTS)
            return torch.allclose(_with_density(draws, density).values[LOG_WEIGHT], wanted, 1e-5, 0.01)

        moments = mean_field.moments_of(pairing.proposal.source, density.space.blocks)
        if moments and len(moments()[0]) == len(self._noise_like) == density.dim:
            closed_form = partial(_mean_field_draws, moments)
            if agrees(closed_form):
                self.density, self._draws, self._moments = density, closed_form, moments
                return
        flat = Taped(lambda row: self._one_flat_draw(density.space, row))

        def ours() -> dict[str, Tensor]:
            return {"": _with_density(flat(noise, CHECKED_DRAWS), density).values[LOG_WEIGHT]}

        def theirs() -> dict[str, Tensor]:
            return {"": self._program(noise, CHECKED_DRAWS).values[LOG_WEIGHT]}

        if agrees(flat) and (not parameters or have_same_gradients(ours, theirs, parameters)):
            self.density, self._draws = density, flat

    def _is_summed(self, name: str) -> bool:
        return self.pairing.summation is not None and name in self.pairing.summation.names

    def _one_draw(self, row: dict[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        with quasi_random(_Normals(row["noise"])):
            guide, model, _ = self.pairing.trace(self._minibatch)
        kept = kept_values(model) if self._keeps_model else {}
        result = self._guide_columns(guide) | {("model", name): value for name, value in kept.items()}
        return result | {LOG_WEIGHT: self.pairing.terms(guide, model).log_weight}

    def _one_flat_draw(self, space: LatentSpace, row: dict[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        """A draw as a point, whose log weight still lacks the model's density there."""
        with quasi_random(_Normals(row["noise"])):
            guide = self.pairing.proposal.trace(self.pairing.args, self.pairing.kwargs)
        point = space.unconstrain({name: guide[name].value for name in space.blocks})
        terms = [site.draw_log_prob() for site in guide.values() if not site.observed]
        terms += space.constrain(point)[1].values()
        return self._guide_columns(guide) | {
            POINT: point.double(),
            LOG_WEIGHT: -add_terms([total(term) for term in terms]),
        }

    def _guide_columns(self, guide: Mapping[str, Site]) -> dict[tuple[str, str], Any]:
        random = {name: site for name, site in guide.items() if not site.observed and not site.is_delta}
        result = {("guide", name): site.value for name, site in random.items()}
        result |= {("latent", name): guide[name].value for name in self.latents if name in guide}
        low_rank = [site for site in random.values() if isinstance(site.fn, LowRankMultivariateNormal)]
        if low_rank:
            result[TO_ENTROPY] = add_terms(
                [total(s.draw_log_prob()) + total(s.fn.entropy()) for s in low_rank]
            )
        if self._one_way_site:
            pathless = [site for site in random.values() if not site.fn.has_rsample]
            result[PATHLESS] = add_terms([total(s.fn.log_prob(s.value.detach())) for s in pathless])
        return result

    def _fixed(self, draws: Columns) -> dict[str, Tensor]:
        return {
            name: x.detach() for name, x in part(draws.values, "latent" if self._inverts else "guide").items()
        }

    def _replayed(self, values: Mapping[str, Tensor]) -> list[Site]:
        recorder = Recorder(lambda name, fn: values.get(name), self._minibatch)
        sites = recorder.run(self.pairing.proposal, self.pairing.args, self.pairing.kwargs)
        return [site for site in sites.values() if not site.observed]

    def _score(self, values: dict[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        """The log density of the guide's random sites; a Delta's Jacobian is constant at fixed draws."""
        if self._inverts:
            return {SCORE: self.log_prob(values), PATHLESS: add_terms([])}
        terms, pathless = [], []
        for site in (site for site in self._replayed(values) if not site.is_delta):
            terms.append(total(site.draw_log_prob()))
            if not site.fn.has_rsample:
                pathless.append(total(site.fn.log_prob(site.value)))
            elif _has_components(site):
                pathless.append(total(site.fn.score_parts(site.value).score_function))
        return {SCORE: add_terms(terms), PATHLESS: add_terms(pathless)}

    def log_prob(self, latents: Mapping[str, Tensor]) -> Tensor:
        """The guide's log density at one draw's latents."""
        return guide_log_prob(self.pairing.proposal, latents, self.pairing.args, self.pairing.kwargs)[0]

    def _find_score(self, values: dict[str, Tensor]) -> str | None:
        """Settle how the guide is scored, and say why if it cannot be."""
        if self._one_way_site:
            return (
                f"The guide's site '{self._one_way_site}' has a transform without an inverse, so its density "
                'at fixed draws is unknown. Use objective="reverse_kl", or a flow such as AutoFlow.'
            )
        latents = {name: values[name].detach() for name in self.latents}
        with torch.enable_grad(), torch.random.fork_rng():
            with torch.no_grad():
                sites = run_once(self.pairing.proposal.trace, self.pairing.args, self.pairing.kwargs)
            random = {name: site.value.detach() for name, site in sites.items() if not site.is_delta}
            moving = [
                s.name for s in run_once(self._replayed, random) if s.is_delta and s.value.requires_grad
            ]
            if moving and self.is_pathwise and not self.subsamples:
                with suppress(PyroISError):
                    self._inverts = bool(run_once(self.log_prob, latents).isfinite())
        if not moving or self._inverts:
            return None
        return (
            f"The guide's Delta site '{moving[0]}' moves with its parameters, so its density at fixed "
            "draws is unknown. Use reverse_kl, or draw the site from a TransformedDistribution."
        )


def part(columns: Mapping[Any, Tensor], kind: str) -> dict[str, Tensor]:
    """The columns of one kind, by site."""
    return {name: value for (key, name), value in columns.items() if key == kind}


def _mean_field_draws(moments: mean_field.Moments, rows: Mapping[str, Tensor], size: int) -> Columns:
    """As points, whose log weights still lack the model's density there."""
    mean, sd = moments()
    noise = rows["noise"].to(mean)
    points = torch.addcmul(mean, sd, noise).double()
    return Columns(size, {POINT: points, LOG_WEIGHT: -mean_field.log_density(noise, sd)}, {})


def _with_density(draws: Columns, density: FlatDensity) -> Columns:
    """Add the model's density to the log weights, with its gradient as a linear term."""
    points = draws.values[POINT]
    log_probs, gradients = density.with_gradient(points.detach())
    if points.requires_grad:
        linear = (points * gradients).sum(1)
        log_probs = log_probs + (linear - linear.detach())
    log_weights = draws.values[LOG_WEIGHT] + log_probs
    if not log_weights.isfinite().all():  # a draw outside the model's support has no point
        log_weights = log_weights.masked_fill(points.isnan().any(1), -math.inf)
    return draws._replace(values=draws.values | {LOG_WEIGHT: log_weights})


def _has_components(site: Site) -> bool:
    return isinstance(site.fn, EllipticalMixture) and len(site.fn.weights) > 1


def _subsamples(pairing: Pairing) -> bool:
    with torch.no_grad(), torch.random.fork_rng():
        model = run_once(pairing.trace, {})[1]
    return any(frame.full_size not in (None, frame.size) for site in model.values() for frame in site.plates)


def _one_way_site(sites: list[Site]) -> str | None:
    """A site of the guide that can score only the very tensor that it drew, from its transform's cache."""
    for site in (site for site in sites if not site.is_delta):
        try:
            with torch.no_grad():
                run_once(replace(site, value=site.value.clone()).draw_log_prob)
        except (KeyError, NotImplementedError):
            return site.name
    return None
