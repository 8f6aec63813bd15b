"""Nested importance sampling: the globals by their marginal density, and the locals given the globals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_is.adaptation.checks import Topic
from pyro_is.adaptation.fitting.marginal_search import MOST_MODES, Marginal, MarginalModes, MarginalSearch
from pyro_is.adaptation.fitting.mode_search import UNSEEN
from pyro_is.adaptation.fitting.trials import Trial, improve, try_out
from pyro_is.adaptation.geometry.modes import Modes
from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.geometry.quasi_newton import Ascent
from pyro_is.adaptation.geometry.sparsity import FEWEST_LOCALS
from pyro_is.adaptation.maps.bijections import IDENTITY, Map
from pyro_is.adaptation.maps.margins import Margins
from pyro_is.adaptation.methods import mixture as dense
from pyro_is.adaptation.outcome import Earlier, Leads, Method, Outcome
from pyro_is.adaptation.problem import Problem
from pyro_is.adaptation.proposals.banded_gaussian import BandedGaussian
from pyro_is.adaptation.proposals.block_gaussians import BlockGaussians
from pyro_is.adaptation.proposals.components import APART, Components
from pyro_is.adaptation.proposals.conditionals import Family, Rule
from pyro_is.adaptation.proposals.fitted_guide import FittedGuide
from pyro_is.adaptation.proposals.nested import Interpolant, NestedIntegral
from pyro_is.adaptation.proposals.nested_guide import BlockProposal
from pyro_is.adaptation.proposals.points import Batch, PointProposal
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.thresholds import (
    DOUBTFUL,
    FEW_DIMENSIONS,
    GOOD,
    GOOD_K,
    MATERIAL,
    NEGLIGIBLE,
    NOISE,
    TRIAL_SIZE,
    USABLE,
)
from pyro_is.density.fused import MULTIPLICATION_WORK
from pyro_is.runs.budget import ADAPTING, BEFORE_CHAINS, GRACE, Budget
from pyro_is.weights.arrays import defined

VARIANCE_POINTS = 12  # of the globals, at which a rule's variance is estimated
SECOND_LOOKS = 24  # at draws without weight
OVERHEAD = 4  # evaluations of the density that each draw costs besides its rule
TRIAL_WORK = 2e8
FEW_GLOBALS = 12  # up to which a mixture is split; with more, the weights have a long tail
EFFICIENT = 0.4  # the share of the ESS that the rule allows, from which the globals' proposal is left alone


@dataclass(frozen=True)
class NestedProposal(PointProposal):
    """Scores from a mixture, which `map` takes to the globals, and locals given those."""

    integral: NestedIntegral
    mixture: Mixture
    map: Map = IDENTITY

    def draw(self, size: int) -> Batch:
        _, outer, log_densities = self._globals(size)
        inner, log_estimates, sums = self.integral.draw(outer)
        nested = self.integral.nested
        return Batch(
            nested.points(outer, inner),
            defined(nested.log_probs(outer, inner, sums)),
            log_estimates - log_densities,
        )

    def tried(self, size: int) -> Trial[Any]:
        scores, outer, log_densities = self._globals(size)
        least_ess = GOOD if self.integral.dim > FEW_GLOBALS else USABLE
        return Trial.of(self, scores, self.integral.log_prob(outer) - log_densities, least_ess=least_ess)

    @property
    def evaluations(self) -> float:
        return self.integral.conditionals.rules[self.integral.rule] + OVERHEAD

    @property
    def work(self) -> float:
        return self.evaluations * MULTIPLICATION_WORK * self.integral.nested.work

    def guide(self, moments: Callable[[], Any]) -> Callable[..., Any] | None:
        nested, conditionals = self.integral.nested, self.integral.conditionals
        if not (
            isinstance(conditionals, BlockGaussians)
            and nested.is_reordering
            and len(nested.partition.globals)
        ):
            return moments()
        proposal = BlockProposal(self.integral, conditionals, self.mixture, self.map)
        return FittedGuide(self.density, proposal, proposal.points)

    def _globals(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        outer, log_jacobians = self.map.inverse(scores := self.mixture.sample(size))
        return scores, outer, self.mixture.log_prob(scores) - log_jacobians

    def __str__(self) -> str:
        nested, rule, family = self.integral.nested, self.integral.rule, self.integral.conditionals
        shape = f"of up to {nested.block}" if nested.block else f"of bandwidth {nested.partition.bandwidth}"
        shape += f" with up to {family.count} modes" if isinstance(family, Components) else ""
        counts = {"global": len(nested.partition.globals), "group": nested.count, "draw": rule.draws}
        outer, groups, draws = (f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
        return f"{outer}, {groups} {shape}, {draws} each"


def why_not(problem: Problem, earlier: Earlier) -> str | None:
    if problem.why_no_gradient:
        return problem.why_no_gradient
    if problem.dim < FEWEST_LOCALS:
        return "the model has too few latents to have groups"
    if problem.dim <= FEW_DIMENSIONS and dense.METHOD.name not in earlier:
        return f"a mixture is cheaper in up to {FEW_DIMENSIONS} dimensions"
    if (
        problem.traits.is_looped
        or not problem.request.may_use_graph
        or not problem.traits.centred.fusion.expression
    ):
        return "the model has no graph that would show its groups"
    return None


def run(problem: Problem, earlier: Earlier, budget: Budget) -> Outcome:
    outcome = Outcome(failure="the budget ended")
    with budget.stage("Nested proposal") as text:
        families = _families(problem)
        if isinstance(families, str):
            text.append(families)
            return Outcome(failure=families)
        # With many globals chains are as likely to win, and keep most of the budget.
        share = BEFORE_CHAINS + GRACE * (-1 if families[0].nested.dim > FEW_GLOBALS else 1)
        with budget.enforced(share if problem.request.method == "auto" else ADAPTING, GRACE):
            if (found := (search := MarginalSearch(problem, families[0])).run(budget)) is None:
                outcome = Outcome(failure="no starting point led to a mode")
            elif search.too_many:
                failure = f"each mode has {search.too_many}"
                outcome = Outcome(leads=_leads(families[0], found), failure=failure)
            else:
                outcome = replace(outcome, checks=(found.check,), leads=_leads(families[0], found))
                outcome = _with_proposal(outcome, families, found, budget)
        text.append(str(outcome.trial or outcome.failure))
    return outcome


def _families(problem: Problem) -> list[Family] | str:
    """Those to try in turn, or why there is none."""
    if (nested := NestedDensity.of(problem.traits.centred)) is None or (nested.block and nested.count < 3):
        return "no few globals leave small groups or a narrow band"
    if nested.block:
        return [BlockGaussians(nested)]
    if not (averaged := BandedGaussian(nested, True)).is_affordable:
        return "the band is too wide, or the globals too many, to beat chains"
    return [averaged, BandedGaussian(nested, False)]


def _with_proposal(outcome: Outcome, families: list[Family], found: MarginalModes, budget: Budget) -> Outcome:
    if len(found.modes.points) > MOST_MODES or not all(each.are_all for each in found.locals):
        return replace(outcome, failure="the globals or some group have too many modes")
    for family in families if budget.may_adapt() else ():
        integral, found = _reweighed(_integral(family, found), found)
        integral, variance = _with_best_rule(integral, found.modes)
        if variance < -math.log(USABLE):
            trial = _refitted(_first_proposal(integral, family, found, variance), budget, math.exp(-variance))
            if _lacks_a_copy(trial, found.images):
                return replace(outcome, failure="no proposal fits all the symmetric copies of a mode")
            if _lost_share(trial) > DOUBTFUL / 2:
                outcome = replace(outcome, failure="the groups' fits fail in a part of the globals' mass")
                continue
            route, settles = "nested importance sampling", (Topic.MODES,) * found.check.passed
            return replace(outcome, route=route, trial=trial, settles=settles, failure=None)
        outcome = replace(outcome, failure="no Gaussian fits the groups well enough")
    return outcome


def _lacks_a_copy(trial: Trial[NestedProposal], images: Modes) -> bool:
    """Copies have equal mass, so weights that are far from even among them show a poor fit to some."""
    if len(images.points) < 2:
        return False
    outer, units = trial.candidate.map.inverse(trial.draws)[0], images.factors.norm(dim=2).mean(0)
    nearest = torch.cdist(outer / units, images.points / units).nan_to_num(0.0).argmin(1)
    shares = nearest.bincount(trial.log_weights.softmax(0), len(images.points))
    return bool(shares.min() < shares.mean() / 2)


def _lost_share(trial: Trial[NestedProposal]) -> float:
    """The mass at draws that had next to no weight, and have some once their groups are fitted thoroughly.

    A poor fit leaves the weight unbiased, but nearly always far too low, which no diagnostic of weights sees.
    """
    proposal, rows = trial.candidate, (trial.log_weights < trial.log_evidence - MATERIAL).nonzero()[:, 0]
    if (share := len(rows) / trial.size) < DOUBTFUL / 10:
        return 0.0
    outer, log_jacobians = proposal.map.inverse(scores := trial.draws[rows[:SECOND_LOOKS]])
    log_densities = proposal.mixture.log_prob(scores) - log_jacobians
    log_weights = proposal.integral.refitted_log_prob(outer) - log_densities - trial.log_evidence
    # One lucky estimate is no finding.
    return share * float(defined(log_weights).clamp(max=1).exp().sort().values[:-1].sum()) / len(scores)


def _reweighed(integral: NestedIntegral, found: MarginalModes) -> tuple[NestedIntegral, MarginalModes]:
    """The modes that have mass by unbiased estimates. Under heavy-tailed effects the fits make some up."""
    if len(found.locals) == 1:
        return integral, found
    rule = max(rule for rule in integral.conditionals.rules if rule.draws < 40)
    estimates = replace(integral, rule=rule).log_prob(found.modes.points.repeat_interleave(4, 0))
    modes = found.modes._replace(log_probs=estimates.reshape(-1, 4).logsumexp(1))
    importances, order = modes.log_importances.sort(descending=True)
    order = order[importances > -NEGLIGIBLE]
    found = found._replace(
        modes=modes.select(order), locals=[found.locals[index] for index in order.tolist()]
    )
    return replace(integral, interpolants=[integral.interpolants[index] for index in order.tolist()]), found


def _leads(family: Family, found: MarginalModes) -> Leads:
    """A few points near each mode of the globals and of the locals."""
    nested, points = family.nested, list[Tensor]()
    for centre, factor, (fits, _, _) in zip(
        found.modes.points, found.modes.factors, found.locals, strict=False
    ):
        fits = fits.repeat(4, 1)
        outer = centre + torch.randn_like(centre.expand(len(fits), -1)) @ factor.T / 2
        inner = fits[:, : nested.size] + family.scales(fits) * torch.randn_like(fits[:, : nested.size])
        points.append(torch.stack(nested.points(outer, inner).chunk(4)))
    return Leads(nested.density, torch.cat(points, 1).flatten(0, 1), None, len(points) > 1)


def _integral(family: Family, found: MarginalModes) -> NestedIntegral:
    count, interpolants = max(len(each.fits) for each in found.locals), list[Interpolant]()
    if isinstance(family, BlockGaussians):
        family.find_heavy_tails(found.modes.points[:1], found.locals[0].fits[:1])
    conditionals = Components(family, count) if count > 1 else family
    for centre, factor, (fits, _, _) in zip(
        found.modes.points, found.modes.factors, found.locals, strict=True
    ):
        fit = conditionals.fitted(centre[None], fits[torch.arange(count) % len(fits)].reshape(1, -1))[0]
        interpolants.append(Interpolant(conditionals, centre, factor, fit))
    return NestedIntegral(family.nested, conditionals, interpolants, Rule(1, False))


def _with_best_rule(integral: NestedIntegral, modes: Modes) -> tuple[NestedIntegral, float]:
    """The rule with the least cost of an effective draw, cost × exp(variance), and its variance.

    It must suit the lesser modes too, whose mass it would hide otherwise.
    """
    count = VARIANCE_POINTS * (1 if integral.nested.count > 30 else 4)
    lesser = (modes.log_importances[1:] > math.log(UNSEEN)).nonzero()[:, 0] + 1
    owners = [lesser.new_zeros(count), lesser.repeat(math.ceil(count / max(1, len(lesser))))]
    places = [
        modes.points[x] + (modes.factors[x] @ torch.randn_like(modes.points[x])[..., None])[..., 0]
        for x in filter(len, owners)
    ]
    best, rules = (math.inf, integral, math.inf), integral.conditionals.rules
    # One draw has a Gaussian's tails, which only Gaussian groups allow.
    few = torch.cat([outer[:4] for outer in places])
    if Rule(1, True) in rules and replace(integral, rule=Rule(1, True)).variance(few) > 1e-4:
        rules = {rule: cost for rule, cost in rules.items() if rule.draws > 1}
    for rule in sorted(rules, key=rules.__getitem__):
        if (log_cost := math.log(rules[rule] + OVERHEAD)) > best[0]:
            break
        variance = max(map((tried := replace(integral, rule=rule)).variance, places))
        if (score := log_cost + 2 * variance) < best[0]:  # variance brings heavy tails, so it counts double
            best = score, tried, variance
    return best[1:]


def _first_proposal(
    integral: NestedIntegral, family: Family, found: MarginalModes, variance: float
) -> NestedProposal:
    """A component at each mode. About a single one, each global follows the skew of its profile."""
    marginal, modes, density = Marginal(family), found.modes, integral.nested.density
    fits = torch.stack([each.fits[0] for each in found.locals])
    moved = _means(integral, marginal, modes, fits, variance)
    if len(fits) > 1:
        # These heights are noisy, so they drop no mode.
        masses = moved.log_masses.nan_to_num(-1e300, neginf=-1e300).softmax(0)
        return NestedProposal(density, integral, Mixture.of_masses(masses, moved.points, moved.factors))
    factor, peak = modes.factors[0], Ascent(modes.points, modes.log_probs, modes.points, fits)
    margins = Margins.profiled(marginal.objective, peak, factor)
    margins = Margins(margins.table + (moved.points[0] - margins.means)[:, None])
    correlation = factor / factor.norm(dim=1, keepdim=True)
    return NestedProposal(density, integral, Mixture.evenly(0 * modes.points, correlation[None]), margins)


def _means(
    integral: NestedIntegral, marginal: Marginal, modes: Modes, fits: Tensor, variance: float
) -> Modes:
    """The modes moved to the means about them, by a Newton step on slopes at ±1 sd along each axis.

    The slope has two parts. The objective's own comes from its skew. That of its error, to which many groups
    add up, is noisy and so is shrunk as James and Stein (1961) do.
    """
    points, heights, dim = modes.points.clone(), modes.log_probs.clone(), integral.dim
    repeats = math.ceil(3 * VARIANCE_POINTS / dim)
    for index, factor in enumerate(modes.factors):
        outer = points[index] + torch.cat([factor.T, -factor.T])
        found = marginal.objective(outer, fits[index, None])
        errors = integral.log_prob(outer.repeat(repeats, 1)).reshape(repeats, -1).mean(0) - found.values
        slope = ((errors[:dim] - errors[dim:]) / 2).nan_to_num(0.0, 0.0, 0.0)
        slope = slope * (1 - dim * variance / (2 * repeats) / (slope @ slope + 1e-300)).clamp(min=0)
        slope = slope * (APART / slope.norm()).clamp(max=1)
        skew = (found.gradients.sum(0) @ factor / 2).nan_to_num(0.0, 0.0, 0.0).clamp(-1, 1)
        points[index] += factor @ (slope + skew)
        heights[index] += errors.nan_to_num(0.0, 0.0, 0.0).median() + slope @ slope / 2
    return modes._replace(points=points, log_probs=heights)


def _refitted(first: NestedProposal, budget: Budget, ceiling: float) -> Trial[NestedProposal]:
    """Population Monte Carlo on the globals. `ceiling` is the ESS fraction that the rule allows."""
    dim, has_many = first.integral.dim, first.integral.dim > FEW_GLOBALS

    def tried(proposal: NestedProposal, size: float) -> Trial[NestedProposal]:
        trial = try_out(proposal, budget, size)
        # Few draws flatter a proposal for many globals.
        return (
            try_out(proposal, budget, TRIAL_SIZE)
            if has_many and trial.is_usable and size < TRIAL_SIZE
            else trial
        )

    def refit(trial: Trial[NestedProposal]) -> Trial[NestedProposal] | None:
        fraction, mixture, is_first = trial.ess_fraction, trial.candidate.mixture, trial.candidate is first
        is_too_few = fraction * trial.size < dim**2 / (1 if has_many else 2)  # for more good than harm
        is_hopeless = not fraction or (fraction < NOISE and (not is_first or (is_too_few and has_many)))
        if is_hopeless or (is_too_few and fraction > USABLE):
            return None
        mixture = mixture if is_first or has_many else mixture.split(trial.draws, trial.log_weights, 2)
        mixture = mixture.refitted(trial.draws, trial.fitting_weights, steps=5)
        return tried(replace(trial.candidate, mixture=mixture), min(2 * TRIAL_SIZE, 1.5 * trial.size))

    def is_enough(trial: Trial[NestedProposal]) -> bool:
        return trial.ess_fraction > EFFICIENT * ceiling and trial.pareto_k < GOOD_K

    size = min(TRIAL_SIZE, max(TRIAL_SIZE / 5, TRIAL_WORK / first.work))
    return improve(tried(first, size), refit, budget, is_enough=is_enough)


METHOD = Method(
    "Nested proposal for groups", "importance", "the model may have groups or a series", why_not, run
)
