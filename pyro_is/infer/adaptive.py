"""Importance sampling that builds its own proposal."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyro_is.errors import WeightError, check_count, check_positive
from pyro_is.infer.adaptation.budget import Budget
from pyro_is.infer.adaptation.fitted_guide import FittedGuide
from pyro_is.infer.adaptation.ladder import Adapted, adapt
from pyro_is.infer.adaptation.refinement import judge
from pyro_is.infer.adaptation.sitewise_fit import fit_sitewise
from pyro_is.infer.progress import progress_bar
from pyro_is.infer.reporting import weighted_samples
from pyro_is.programs.enumeration import StructureVaries
from pyro_is.programs.flat_density import FlatDensity
from pyro_is.programs.latent_space import LatentSpace
from pyro_is.programs.pairing import Pairing
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.sites import SiteFacts
from pyro_is.programs.target import Target
from pyro_is.programs.tracing.traced import check_compile
from pyro_is.programs.weighing import Draws, Weigher
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, seeded
from pyro_is.weights.arrays import defined

MOST_DRAWS_PER_ESS = 200
Part = TypeVar("Part")


class AdaptiveSampler:
    """Builds a proposal for `model`, freezes it, and draws until the ESS reaches `target_ess`.

    Args:
        model: a Pyro model or a `Target`.
        target_ess: the effective sample size to draw for.
        guide: a guide whose draws join the starting points of the search for modes.
        seed: fixes the result, unless `max_seconds` comes into play; None uses the global random state.
        max_seconds, max_evaluations: the budget. When it runs out, the best result so far is returned.
        compile: whether to use `torch.compile`; "auto" does where the work ahead repays it.
        progress: True or False; by default a bar that names the stage appears on long runs.

    >>> import pyro, torch
    >>> import pyro.distributions as dist
    >>> def model(y):
    ...     z = pyro.sample("z", dist.Normal(0.0, 100.0))
    ...     pyro.sample("y", dist.Normal(z, 0.01), obs=y)
    >>> posterior = AdaptiveSampler(model, seed=0).run(torch.tensor(42.0))
    >>> print(f"{posterior.mean('z'):.2f} {posterior.std('z'):.2f}", posterior.diagnostics.reliable)
    42.00 0.01 True
    """

    always_anneal = False

    def __init__(
        self,
        model: Callable[..., Any],
        target_ess: float = 2_000,
        *,
        guide: Guide = None,
        seed: int | None = None,
        max_seconds: float = 280,
        max_evaluations: int | None = None,
        compile: bool | str = "auto",
        progress: bool | None = None,
    ) -> None:
        self.target = Target(model)
        self.target_ess = check_positive("target_ess", target_ess)
        self.guide = Proposal(guide)
        self.seed = check_seed(seed)
        self.max_seconds = check_positive("max_seconds", max_seconds)
        self.max_evaluations = (
            None if max_evaluations is None else check_count("max_evaluations", max_evaluations)
        )
        self.compile, self.progress = check_compile(compile), progress

    def run(self, /, *args: Any, **kwargs: Any) -> WeightedSamples:
        """Adapt, then draw. Every argument goes to the model and the starting guide."""
        with seeded(self.seed):
            target, guide = self.target, self.guide
            if guide.source is not None:
                pairing = Pairing(target, guide, args, kwargs)
                target, guide = pairing.target, pairing.proposal
            space = LatentSpace(target, args, kwargs)
        bar = progress_bar(self.progress, "Starting", None, " evaluations")
        with seeded(self.seed), torch.no_grad(), bar:
            budget = Budget(self.max_seconds, self.max_evaluations, bar)
            try:
                density = FlatDensity.of(space, self.compile)
                adapted = (
                    adapt(density, guide, budget, anneal=self.always_anneal or None) if space.dim else None
                )
                result = self._adapted(adapted, budget) if adapted else self._sitewise(space, guide, budget)
            except StructureVaries:
                result = self._sitewise(space, guide, budget)
        result.warn_if_unreliable()
        return result

    def _draw_enough(
        self,
        draw: Callable[[int], tuple[Part, Tensor]],
        expected: float,
        largest: int,
        budget: Budget,
        fewest: int = 100,
        hopeless: bool = False,
        rerun: bool = False,
    ) -> tuple[list[Part], Tensor, list[str]]:
        """Draw in batches. Only the ESS and the budget decide when to stop, never Pareto k.

        With `rerun`, as much of the budget again is kept for reading the draws' sites.
        """
        parts, batches, ess, count, cost, ess_fraction = [], [], 0.0, 0, 1.0, expected
        most, ahead = 2 * largest if hopeless else MOST_DRAWS_PER_ESS * self.target_ess, 0.0
        start = budget.spent()
        with budget.stage("Drawing") as outcome:
            while not count or (
                (ess < self.target_ess or count < fewest) and budget.spent() + ahead < 1 and count < most
            ):
                wanted = 1.1 * (self.target_ess - ess) / max(ess_fraction, expected / 2, 0.01)
                size = math.ceil(
                    max(100, min(max(wanted, fewest - count), largest, budget.evaluations_left / cost))
                )
                before, spent = budget.evaluations, budget.spent()
                part, log_weights = draw(size)
                parts.append(part)
                ahead = budget.spent() - spent + rerun * (budget.spent() - start)
                batches.append(log_weights)
                count, cost = count + size, max(1.0, (budget.evaluations - before) / size)
                ess_fraction = judge(defined(torch.cat(batches)))[0]
                ess = ess_fraction * count
            outcome.append(f"{count:,} draws, ESS {ess:,.0f}")
        short = [
            f"The draws ended at an ESS of {ess:,.0f}; the budget would not reach {self.target_ess:,.0f}."
        ]
        return parts, torch.cat(batches), short if ess < self.target_ess else []

    def _adapted(self, adapted: Adapted, budget: Budget) -> WeightedSamples:
        density = adapted.pilot.density
        if not adapted.annealer:
            density.expect(math.ceil(1.1 * self.target_ess / max(adapted.ess_fraction, 0.01)))
        largest = 512 if adapted.annealer or density.batched.looped else 20_000
        # The ESS can be reached by too few draws to judge the tail well.
        fewest = 0 if density.batched.looped else min(self.target_ess, 2000) * (2 if adapted.annealer else 4)
        parts, log_weights, notes = self._draw_enough(
            adapted.draw,
            adapted.ess_fraction,
            largest,
            budget,
            int(fewest),
            hopeless=bool(adapted.annealer) and adapted.ess_fraction < 0.04,
            rerun=density.batched.looped and not adapted.annealer,
        )
        problems = list(adapted.problems)
        ess_fraction, pareto_k = judge(defined(log_weights))
        if notes and adapted.annealer and (ess_fraction < 0.1 or pareto_k > 0.5):
            problems.append("The annealed weights are too uneven to rule out a missed part of the posterior.")
        undefined = ~(log_weights < math.inf)
        if not log_weights.isfinite().any():
            raise WeightError(f"The model's density is zero or NaN at all {len(log_weights)} final draws.")
        if undefined.double().mean() > 0.02:  # more than the far tails of the proposal account for
            problems.append(
                f"The model's density is NaN or infinite at {undefined.double().mean():.0%} of the draws, "
                "which have zero weight. ImportanceSampler(model, posterior.proposal) names the site."
            )
        notes += filter(None, [density.notice])
        facts = SiteFacts()
        for site in density.space.prototype.values():
            facts.learn(site)
        provenance = Provenance.of(
            facts,
            path=density.batched.path,
            problems=tuple(problems),
            notes=tuple(notes),
            stages=tuple(budget.stages),
            advice="Try a larger budget, a reparameterised model, or NUTS.",
            proposal=None if adapted.annealer else FittedGuide(density, adapted.pilot.mixture),
        )
        (samples, log_target), log_weights = density.site_values(torch.cat(parts)), defined(log_weights)
        negligible = log_weights < log_weights.max() - 50
        for value in samples.values():  # the wildest draws can overflow, or their squares can
            overflowed = ~(value.double().abs() < 1e50).reshape(len(value), -1).all(1)
            log_weights = log_weights.masked_fill(negligible & overflowed, -math.inf)
        return WeightedSamples(samples, log_weights, provenance=provenance, log_target=log_target)

    def _sitewise(self, space: LatentSpace, guide: Proposal, budget: Budget) -> WeightedSamples:
        """For a model that is no smooth density on one vector, or has no starting point with any density."""
        pairing, ess_fraction, looped = fit_sitewise(space, guide, budget)
        weigher = Weigher(pairing, compile=self.compile)

        def draw(size: int) -> tuple[Draws, Tensor]:
            budget.other_evaluations += size
            draws = weigher.draw(size)
            return draws, draws.log_weights

        parts, _, notes = self._draw_enough(draw, ess_fraction, 2000 if looped else 20_000, budget)
        return weighted_samples(
            weigher.take_findings(),
            Draws.join(parts),
            notes=notes,
            stages=tuple(budget.stages),
            advice="The proposal was fitted site by site, without correlations. Try a guide of your own.",
            proposal=pairing.proposal.source,
        )
