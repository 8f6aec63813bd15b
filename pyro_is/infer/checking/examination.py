"""The steps of a check, from a guide and a posterior to a report."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from pyro_is.adaptation.fitting.warm_up import Population
from pyro_is.batching.batched import Batched
from pyro_is.density.flat_density import FlatDensity
from pyro_is.errors import PyroISError, names
from pyro_is.infer.adaptive import Solved
from pyro_is.infer.checking import remedies
from pyro_is.infer.checking.correlations import missing_correlations
from pyro_is.infer.checking.margins import compare_margins
from pyro_is.infer.checking.modes import dropped_modes
from pyro_is.infer.checking.remedies import Remedy
from pyro_is.infer.checking.report import Causes, Findings, GuideReport, plain_estimate
from pyro_is.infer.fitting.guide_draws import LOG_WEIGHT, POINT, part
from pyro_is.infer.fitting.objectives import batch_size
from pyro_is.infer.fitting.parameters import GuideParameters, assign
from pyro_is.infer.fitting.training import Settings, Training
from pyro_is.programs.sites import kept_values
from pyro_is.results.estimate import Estimate
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.deadline import Deadline
from pyro_is.runs.memory import model_sites
from pyro_is.runs.timed_draws import draw_until
from pyro_is.seeding import seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.weigher import Draws, Weigher
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import log_mean_weight
from pyro_is.weights.resampling import resample_indices

GUIDE_ELEMENTS = 1_000_000  # that the guide's draws hold, if those number 2,000 to 10,000
TRAINING_STEPS = 400
COARSEST_TRAINING = 0.3  # nats; up to this, further training ends within a hundredth of the KL
LEAST_GAIN = 0.1  # nats that are worth explaining, or a remedy
SLOPE_DRAWS = 200
BOUND_BATCHES = 25  # of the guide's draws, each of which gives an importance-weighted ELBO
CHAIN_ELEMENTS = 2**17  # that the short chains hold, if they number 128 to 1,024
CHAIN_WINDOWS, WINDOW_TRANSITIONS, MOST_LEAPFROG_STEPS = 8, 6, 16
MISSED_ERRORS = 5.0  # by which the guide's own evidence must exceed the posterior's to discredit it
MISSED_MASS = "The guide's draws find more evidence than the sampler did, so it has missed some mass."


class Examination:
    """One check of a pairing's guide, against `solved` if there is one. It leaves the parameters alone."""

    def __init__(self, pairing: Pairing, solved: Solved | None, deadline: Deadline) -> None:
        self.pairing, self.solved, self.deadline = pairing, solved, deadline
        self.parameters, sites = GuideParameters(pairing), kept_values(model_sites(pairing))
        self._size = batch_size(max(1, sum(x.numel() for x in sites.values())), GUIDE_ELEMENTS, 2000, 10_000)
        self._sites, self._seed = list(sites), int(torch.randint(2**31, ()))
        self._training: Training | None = None
        if pairing.has_density:
            self._training = Training(
                pairing, self.parameters, Settings("reverse_kl", TRAINING_STEPS), solved
            )
            with deadline.share(0.3).kept():
                self._training.speed_up()
        self._guide = self._training.guide if self._training else None
        self._density = (solved.density if solved else None) or (self._guide.density if self._guide else None)

    def report(self, explain: bool, notes: list[str]) -> GuideReport:
        """With `explain`, the guide is also trained further for a while, and remedies are tried."""
        with seeded(self._seed):
            draws = self._draw(self._size)
        guide = _equally_weighted(draws)
        posterior, doubt = self._posterior(draws)
        reference, bounds = (posterior, None) if doubt is None else self._short_chains(guide, posterior)
        margins = {
            name: compare_margins(guide, reference, name, self.pairing.has_density)
            for name, values in reference.samples.items()
            if name in guide.samples and 0 < guide.samples[name][0].numel() == values[0].numel()
        }
        if bounds:  # chains that have not spread out yet would overstate a shift
            margins = {name: x.in_units_of(posterior.std(name)) for name, x in margins.items()}
        if absent := [name for name in reference.samples if name not in guide.samples]:
            notes = [*notes, f"No draw of the guide reaches {names(absent)}."]
        findings = Findings(self._kl(draws, posterior, doubt), doubt=doubt, bounds=bounds, notes=notes)
        if doubt is None or bounds:
            ranked = dict(sorted(margins.items(), key=lambda item: -float(item[1].severity.max())))
            findings = findings._replace(
                correlations=missing_correlations(guide, reference, ranked),
                modes=dropped_modes(guide, reference, ranked),
            )
        faulty = {name: found.off for name, found in margins.items() if found.off.any()}
        if (
            explain
            and self._training
            and (faulty or not findings.kl.reliable or float(findings.kl) > LEAST_GAIN)
        ):
            findings = self._explained(findings, draws, reference, faulty)
        return GuideReport(margins, posterior, findings)

    @torch.no_grad()
    def _draw(self, size: int) -> Draws:
        """The model's sites at the guide's draws, for as long as a share of the time lasts."""
        guide, deadline = self._guide, self.deadline.share(0.4)
        if guide is None or guide.density is None:
            return draw_until(Weigher(self.pairing, label=None), size, deadline)
        parts: list[Draws] = []
        step = batch_size(guide.dim, GUIDE_ELEMENTS, 200, 1000)
        while len(parts) * step < size and not (parts and deadline.has_passed):
            found = guide.draw(guide.noise(step)).values
            samples = part(found, "latent")
            if samples.keys() != set(self._sites):
                samples = guide.density.site_values(found[POINT])[0]
            parts.append(Draws(samples, {}, found[LOG_WEIGHT], found[LOG_WEIGHT]))
        return Draws.join(parts)

    def _posterior(self, draws: Draws) -> tuple[WeightedSamples, str | None]:
        """The best draws of it at hand, and why they are unreliable if they are."""
        log_weights = defined(draws.log_weights)
        is_weighted = self.pairing.has_density and bool(log_weights.isfinite().any())
        if self.solved is None:
            doubt = "AdaptiveSampler gave no result."
            weights = log_weights if is_weighted else torch.zeros_like(log_weights)
            return WeightedSamples(
                draws.samples, weights, provenance=Provenance(problems=(doubt,)), present=draws.present
            ), doubt
        posterior = self.solved.result
        if not posterior.diagnostics.reliable:
            return posterior, posterior.diagnostics.reasons[0]
        if is_weighted and (evidence := posterior.log_evidence).reliable:
            own = WeightedSamples({}, log_weights).log_evidence
            if own.value - evidence.value > MISSED_ERRORS * own.mcse.hypot(evidence.mcse) + LEAST_GAIN:
                return posterior, MISSED_MASS
        return posterior, None

    def _kl(self, draws: Draws, posterior: WeightedSamples, doubt: str | None) -> Estimate:
        """The log evidence less the ELBO. Without the first, the guide's own estimate bounds it below."""
        log_weights, size = defined(draws.log_weights), len(draws.log_weights)
        zero = log_weights.new_zeros(())
        if not self.pairing.has_density:
            note = "The guide has no density, so it has no KL divergence, and its point masses have no sd."
            return plain_estimate(zero + math.inf, zero, size, notes=[note])
        if not log_weights.isfinite().all():
            share = float(log_weights.isneginf().double().mean())
            note = f"KL(guide ‖ posterior) is infinite: the model rules out {share:.1%} of the guide's draws."
            return plain_estimate(zero + math.inf, zero, size, notes=[note])
        elbo, mcse = log_weights.mean(), log_weights.std().nan_to_num(math.inf) / math.sqrt(size)
        evidence = posterior.log_evidence
        if doubt is None and evidence.reliable and evidence.value.isfinite():
            return plain_estimate((evidence.value - elbo).clamp(min=0), mcse.hypot(evidence.mcse), size)
        reason = "The evidence is unknown, so this is a lower bound, from the guide's own weights."
        # The log of a mean weight is too low only on average, so one huge weight must not decide it.
        bounds = torch.stack([log_mean_weight(x) - x.mean() for x in log_weights.chunk(BOUND_BATCHES)])
        mcse = bounds.std().nan_to_num(math.inf) / math.sqrt(len(bounds))
        return plain_estimate(bounds.mean(), mcse, size, [reason])

    def _short_chains(
        self, guide: WeightedSamples, posterior: WeightedSamples
    ) -> tuple[WeightedSamples, str | None]:
        """Chains that start at the guide's draws move towards the posterior, and so show at least part of its
        errors (Wang, Kasprzak and Huggins, 2023). Returns their ends and their name, or else `posterior`."""
        if (density := self._density) is None:
            return posterior, None
        size = batch_size(density.dim, CHAIN_ELEMENTS, 128, 1024)
        population, starts = None, torch.empty(0)
        with suppress(PyroISError), self.deadline.share(0.6).kept(), torch.no_grad():
            starts = _points(density, {name: x[:size] for name, x in guide.samples.items()})
            if len(starts := starts[density.log_prob(starts).isfinite()]) > size // 4:
                population = Population(density.with_gradient, starts, density.leapfrog)
                for _ in range(CHAIN_WINDOWS):
                    population.refit(population.tune(WINDOW_TRANSITIONS, MOST_LEAPFROG_STEPS).states, False)
        if population is None or torch.equal(points := population.chains.points, starts):
            return posterior, None
        samples = density.site_values(points)[0]
        old, count = posterior.provenance, len(points)
        provenance = Provenance(latent_sites=old.latent_sites, discrete_sites=old.discrete_sites)
        ends = WeightedSamples(samples, points.new_zeros(count), provenance=provenance)
        return ends, f"{count:,} short Markov chains that started at the guide's draws"

    def _explained(
        self, findings: Findings, draws: Draws, reference: WeightedSamples, faulty: Mapping[str, Tensor]
    ) -> Findings:
        """Train the guide further, see what that leaves, and put it back."""
        start, causes, found = self.parameters.snapshot(), None, remedies.for_modes(findings.modes)
        try:
            if start and not self.deadline.has_passed and draws.log_weights.isfinite().all():
                causes = self._trained(draws, reference, faulty, findings.kl)
            with self.deadline.share(0.8).kept(), suppress(PyroISError):
                # Without training, a gain may be that of mere margins, which need no other family.
                if start or findings.correlations:
                    found += self._other_families(reference if findings.doubt is None else None)
        except KeyboardInterrupt:
            self.deadline.interrupt()
        finally:
            assign(start)
        if self.deadline.has_passed:
            findings = findings._replace(
                notes=[*findings.notes, "The search for causes and remedies was cut short."]
            )
        kl, gained = findings.kl, float(causes.gain) if causes else 0.0
        if kl.reliable:
            found = [remedy._replace(gain=min(remedy.gain, float(kl) - gained)) for remedy in found]
        elif (least := gained + max([0.0, *(each.gain for each in found if each.is_measured)])) > float(kl):
            kl = replace(kl, value=kl.value.new_tensor(least))
        if causes and gained > 2 * float(causes.gain.mcse):
            found.append(Remedy('Train further, as GuideFitter(model, guide, "reverse_kl") does', gained))
        return findings._replace(kl=kl, causes=causes, remedies=[x for x in found if x.gain > LEAST_GAIN])

    def _trained(
        self, before: Draws, reference: WeightedSamples, faulty: Mapping[str, Tensor], kl: Estimate
    ) -> Causes | None:
        assert self._training is not None
        tolerance = min(max(float(kl), 1) / 100, COARSEST_TRAINING)
        self._training.run(self.deadline.share(0.6), tolerance)
        if (history := self._training.history).interrupted:
            return None
        with seeded(self._seed):  # the same noise as before, which then cancels
            after = self._draw(self._size // 2)
        if not after.log_weights.isfinite().all() or len(after.log_weights) < 2:
            return None
        guide = _equally_weighted(after)
        margins = {
            name: compare_margins(guide, reference, name, True, off)
            for name, off in faulty.items()
            if name in after.samples
        }
        return Causes(
            *_gain(before.log_weights, after.log_weights, kl, tolerance), history.converged, margins
        )

    def _other_families(self, posterior: WeightedSamples | None) -> list[Remedy]:
        if (guide := self._guide) is None or (density := guide.density) is None:
            return []
        with torch.no_grad():
            found = remedies.for_correlations(density, guide.draw(guide.noise(1000, True)).values[POINT])
        if posterior is not None and not density.discrete.table:
            rows = resample_indices(posterior.log_weights, SLOPE_DRAWS)
            found += remedies.for_centring(
                density, _points(density, {k: x[rows] for k, x in posterior.samples.items()})
            )
        return found


def _gain(before: Tensor, after: Tensor, kl: Estimate, tolerance: float) -> tuple[Estimate, Tensor]:
    """In the ELBO, between log weights from the same noise, and the error of the KL that it leaves."""
    count = min(len(before), len(after))
    gains, unfinished = after[:count] - before[:count], (tolerance / 2) ** 2
    if gains.var() < after.var():
        gain, variance = gains.mean(), gains.var() / count + unfinished
        left = kl.mcse.square() + variance
    else:  # after a large gain the noise no longer cancels, and what is left is better measured by itself
        first, second = before.var() / len(before), after.var() / len(after) + unfinished
        gain, variance = after.mean() - before.mean(), first + second
        left = (kl.mcse.square() - first).clamp(min=0) + second
    return plain_estimate(gain.clamp(min=0), variance.sqrt(), count), left.sqrt()


def _equally_weighted(draws: Draws) -> WeightedSamples:
    return WeightedSamples(draws.samples, torch.zeros_like(draws.log_weights), present=draws.present)


@torch.no_grad()
def _points(density: FlatDensity, samples: Mapping[str, Tensor]) -> Tensor:
    """Those of the draws that the model allows, as points."""
    points = Batched(lambda draw: {"": density.space.unconstrain(draw)}, None)(samples).values[""].double()
    return points[points.isfinite().all(1)]
