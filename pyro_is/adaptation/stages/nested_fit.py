"""Fitting a nested proposal: the globals by their marginal density, and the locals given the globals.

The joint mode of a hierarchy is useless, since it lies where the group scale is zero. The marginal density
has no such peak.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.curvature import lower_factor, newton_direction, scale_factors
from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.geometry.quasi_newton import Ascent, maximise
from pyro_is.adaptation.proposals.banded_gaussian import BandedGaussian
from pyro_is.adaptation.proposals.block_gaussians import BlockGaussians
from pyro_is.adaptation.proposals.conditionals import Conditionals, Rule
from pyro_is.adaptation.proposals.fitted_guide import FittedGuide
from pyro_is.adaptation.proposals.margins import Copula, Margins
from pyro_is.adaptation.proposals.modes import MATERIAL, Modes, join
from pyro_is.adaptation.proposals.nested import Interpolant, NestedIntegral, batch_size
from pyro_is.adaptation.proposals.nested_guide import BlockProposal
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.adaptation.search import Search
from pyro_is.adaptation.stages.mode_search import DOUBTFUL, UNSEEN, incomplete, unseen_share
from pyro_is.adaptation.trials import GOOD, GOOD_K, NOISE, TRIAL_SIZE, USABLE, Trial
from pyro_is.density.fused import MULTIPLICATION_WORK
from pyro_is.weights.arrays import defined
from pyro_is.weights.ess import tempered
from pyro_is.weights.pareto import smooth

STARTS = (6, 12, 24, 24)  # by round
LOCAL_STARTS, MOST_MARGINAL_MODES = 6, 8
MOST_NEWTON_STEPS, SETTLED = 12, 0.05
VARIANCE_POINTS, FEWEST_ERRORS, CHECKED = 12, 32, 4
EXACT = 1e-4  # the variance of the log weight, under which the groups are Gaussian and need no heavier tails
MOST_VARIANCE = 2.5  # beyond which the ESS is under a tenth
OVERHEAD = 4  # evaluations of the density that each draw costs besides its rule
TRIAL_WORK, SMALLEST_TRIAL = 2e9, 400  # in multiplications, and in draws
MOST_REFITS, MOST_SPLIT_DIM = 5, 12
EFFICIENT = 0.4  # the share of the ESS that the rule allows, from which the globals' proposal is left alone


class Inseparable(Exception):
    """The groups' terms do not add up to the model's density at the draws."""


@dataclass
class NestedTrial(Trial):
    """Globals from `copula`, and locals given those."""

    integral: NestedIntegral
    copula: Copula
    method: ClassVar[str] = "nested importance sampling"

    def _draw(self, size: int) -> tuple[Tensor, Tensor]:
        _, outer, log_densities = self.copula.draw(size)
        inner, log_estimates, sums = self.integral.draw(outer)
        log_weights = log_estimates - log_densities
        heaviest = log_weights.nan_to_num(-math.inf).topk(min(CHECKED, size)).indices
        heaviest = heaviest[log_weights[heaviest] > self.log_weights.median() - MATERIAL]
        points, log_probs = (
            self.integral.nested.points(outer, inner),
            self.integral.nested.log_probs(outer, inner, sums),
        )
        if len(heaviest) and not torch.allclose(
            log_probs[heaviest], self.density.log_prob(points[heaviest]), 1e-7, 1e-4
        ):
            raise Inseparable
        self.density.remember(points, defined(log_probs))
        return points, log_weights

    @property
    def work(self) -> float:
        evaluations = self.integral.conditionals.rules[self.integral.rule] + OVERHEAD
        return evaluations * MULTIPLICATION_WORK * self.integral.nested.work

    def guide(self) -> Callable[..., Any] | None:
        nested, conditionals = self.integral.nested, self.integral.conditionals
        if not (
            isinstance(conditionals, BlockGaussians)
            and nested.is_reordering
            and len(nested.partition.globals)
        ):
            return None
        proposal = BlockProposal(self.integral, conditionals, self.copula)
        return FittedGuide(self.density.transported(proposal), proposal)

    @property
    def is_usable(self) -> bool:
        """A nested draw costs many evaluations, and with many globals the weights have a long tail."""
        return super().is_usable and self.ess_fraction > (
            GOOD if self.integral.dim > MOST_SPLIT_DIM else USABLE
        )

    def __str__(self) -> str:
        nested, rule = self.integral.nested, self.integral.rule
        shape = f"of up to {nested.block}" if nested.block else f"of bandwidth {nested.partition.bandwidth}"
        counts = {"global": len(nested.partition.globals), "group": nested.count, "draw": rule.draws}
        outer, groups, draws = (f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
        return f"{outer}, {groups} {shape}, {draws} each, {super().__str__()}"


def fit_nested(search: Search) -> Iterator[Trial]:
    """Ever better nested proposals; none if the model has no such structure, or some group has two modes."""
    search.centred.log_prob(search.starts[:2])  # which records its tape, if no stage has
    if (nested := NestedDensity.of(search.centred)) is None:
        return
    families: list[Conditionals] = (
        [BlockGaussians(nested)] if nested.block else [BandedGaussian(nested, on) for on in (True, False)]
    )
    if isinstance(families[0], BandedGaussian) and not families[0].is_affordable:
        return
    modes, fits, unseen = _marginal_modes(search, nested, families[0])
    if modes is None or _has_local_modes(search, nested, families[0], modes.points[:1], fits[:1]):
        return
    variance = math.inf
    for family in families:
        interpolants = [
            Interpolant(family, centre, factor, family.fitted(centre[None], fit[None])[0])
            for centre, factor, fit in zip(modes.points, modes.factors, fits, strict=True)
        ]
        integral, variance = _with_best_rule(
            NestedIntegral(nested, family, interpolants, Rule(1, False)), modes
        )
        if variance < MOST_VARIANCE:
            break
    if variance >= MOST_VARIANCE:
        return
    if unseen > DOUBTFUL:
        search.doubts[nested.density.coordinates.noncentred] = incomplete(unseen)
    copula = Copula((moved := _means(integral, modes, fits, variance)).as_mixture(), None)
    if len(fits) == 1:
        factor = modes.factors[0]
        margins = Margins.profiled(
            partial(_in_batches, family), Ascent(modes.points, modes.log_probs, modes.points, fits), factor
        )
        margins.table += (moved.points[0] - margins.means)[:, None]
        correlation = factor / factor.norm(dim=1, keepdim=True)
        copula = Copula(
            Mixture(factor.new_ones(1), torch.zeros_like(modes.points), correlation[None]), margins
        )
    yield from _refitted(search, integral, copula, math.exp(-variance))


def _in_batches(family: Conditionals, outer: Tensor, fits: Tensor) -> Ascent:
    size = batch_size(fits.shape[1])
    return Ascent(
        *map(torch.cat, zip(*map(family.objective, outer.split(size), fits.split(size)), strict=True))
    )


def _starts(search: Search, count: int) -> Tensor:
    """Near the origin, and at draws of the starting guide or the prior."""
    drawn = (
        search.starts
        if count <= len(search.starts)
        else search.centred.coordinates.starting_points(search.guide, count)
    )
    near = torch.randn_like(drawn[:count])
    near[0] *= 0.1
    near[1::2] = torch.where(drawn.isfinite(), drawn, 2 * torch.randn_like(drawn))[1:count:2]
    return near


def _marginal_modes(
    search: Search, nested: NestedDensity, family: Conditionals
) -> tuple[Modes | None, Tensor, float]:
    """The modes with mass, heaviest first; the locals' fits there; and the share that may be unseen."""
    found: list[tuple[Modes, Tensor]] = []
    modes, unseen = None, 1.0
    for count in STARTS:
        outer, inner = nested.split(_starts(search, count))
        start = family.objective(outer, family.at(0.1 * inner.clamp(-1, 1)))
        ends, inverses = maximise(family.objective, start, search.budget.may_adapt)
        for row in ends.values.argsort(descending=True)[:, None]:
            highest = max((float(mode.log_probs) for mode, _ in found), default=-math.inf)
            if not ends.values[row] > highest - 3 * MATERIAL or not search.budget.may_adapt():
                break
            if not _counted(found, ends.points[row]):
                mode, fit = _polished(family, ends.select(row), inverses[row])
                if mode.log_masses.isfinite() and not _counted(found, mode.points):
                    found.append((mode, fit))
        found.sort(key=lambda pair: -float(pair[0].log_masses))
        found = [pair for pair in found if pair[0].log_masses > found[0][0].log_masses - 2 * MATERIAL]
        if not any(mode.hits > 1 for mode, _ in found) or len(found) > MOST_MARGINAL_MODES:
            return None, outer, 1.0
        unseen = unseen_share(modes := join(*(mode for mode, _ in found)))
        if unseen < (UNSEEN if len(found) > 1 else DOUBTFUL) or not search.budget.may_adapt():
            break
    return modes, torch.cat([fit for _, fit in found]), unseen


def _counted(found: list[tuple[Modes, Tensor]], point: Tensor) -> bool:
    """Whether a point is at a known mode, which then gains a hit."""
    for mode, _ in found:
        if torch.linalg.solve_triangular(mode.factors[0], (point - mode.points).T, upper=False).norm() < 2:
            mode.hits.add_(1)
            return True
    return False


def _polished(family: Conditionals, end: Ascent, inverse: Tensor) -> tuple[Modes, Tensor]:
    """Newton's method, with the Hessian from gradients half a standard deviation apart."""
    dim = end.points.shape[1]
    factor = torch.diag(inverse[0].diagonal().abs().sqrt().nan_to_num(1.0).clamp(1e-8, 1.0) / 10)
    for _ in range(MOST_NEWTON_STEPS):
        probes = end.points + torch.cat([factor.T, -factor.T]) / 4
        slopes = _in_batches(family, probes, end.memory.expand(2 * dim, -1)).gradients
        white = ((slopes[dim:] - slopes[:dim]) @ factor).nan_to_num(0.0, 0.0, 0.0)
        change = scale_factors((white + white.T)[None])[0]
        factor = lower_factor(factor @ change)
        direction = newton_direction(factor[None], end.gradients)
        if (direction * end.gradients).sum() / 2 < SETTLED:
            if change.diagonal().log().abs().max() < 4:
                break
            continue
        lengths = direction.new_tensor([1.0, 0.4, 0.1, 0.01])[:, None]
        tried = family.objective(end.points + lengths * direction, end.memory.expand(len(lengths), -1))
        if not tried.values.max() > end.values:
            break
        end = tried.select(tried.values.argmax()[None])
    return Modes(end.points, end.values, factor[None], torch.ones_like(end.values)), end.memory


def _has_local_modes(
    search: Search, nested: NestedDensity, family: Conditionals, outer: Tensor, fit: Tensor
) -> bool:
    """Start each group at the others' means, at its mirror image, and far out."""
    locs = fit[:, : nested.size]
    shuffled = locs[0, torch.rand(LOCAL_STARTS // 2, nested.size).argsort(1)]
    wide = locs.mean() + (1 + 3 * locs.std()) * torch.randn_like(shuffled[1:])
    starts = (
        torch.cat([-locs, shuffled, wide])
        if nested.block
        else torch.cat([-locs, wide[:1, :1].expand_as(locs)])
    )
    return family.has_other_modes(outer, fit, starts)


def _with_best_rule(integral: NestedIntegral, modes: Modes) -> tuple[NestedIntegral, float]:
    """The rule with the least cost of an effective draw, cost × exp(variance), and its variance."""
    count = VARIANCE_POINTS * (1 if integral.nested.count > 30 else 4)
    outer = modes.points[0] + modes.points.new_empty(count, integral.dim).normal_() @ modes.factors[0].T
    best = math.inf, integral, math.inf
    rules = integral.conditionals.rules
    if Rule(1, True) in rules and replace(integral, rule=Rule(1, True)).variance(outer[:4]) > EXACT:
        rules = {rule: cost for rule, cost in rules.items() if rule.draws > 1}
    for rule in sorted(rules, key=rules.__getitem__):
        if (log_cost := math.log(rules[rule] + OVERHEAD)) > best[0]:
            break
        variance = (tried := replace(integral, rule=rule)).variance(outer)
        if (score := log_cost + 2 * variance) < best[0]:  # variance brings heavy tails, so it counts double
            best = score, tried, variance
    return best[1:]


def _means(integral: NestedIntegral, modes: Modes, fits: Tensor, variance: float) -> Modes:
    """The modes moved to the means about them, by a Newton step on slopes at ±1 sd along each axis.

    The slope has two parts. The objective's own comes from its skew. That of its error, to which many groups
    add up, is noisy and so is shrunk as James and Stein (1961) do.
    """
    points, heights, dim = modes.points.clone(), modes.log_probs.clone(), integral.dim
    repeats = math.ceil(FEWEST_ERRORS / dim)
    for index, factor in enumerate(modes.factors):
        outer = points[index] + torch.cat([factor.T, -factor.T])
        found = _in_batches(integral.conditionals, outer, fits[index].expand(2 * dim, -1))
        errors = integral.log_prob(outer.repeat(repeats, 1)).reshape(repeats, -1).mean(0) - found.values
        slope = ((errors[:dim] - errors[dim:]) / 2).nan_to_num(0.0, 0.0, 0.0)
        slope = slope * (1 - dim * variance / (2 * repeats) / (slope @ slope + 1e-300)).clamp(min=0)
        skew = (found.gradients.sum(0) @ factor / 2).nan_to_num(0.0, 0.0, 0.0).clamp(-1, 1)
        points[index] += factor @ (slope + skew)
        heights[index] += errors.nan_to_num(0.0, 0.0, 0.0).median() + slope @ slope / 2
    return modes._replace(points=points, log_probs=heights)


def _tried(search: Search, integral: NestedIntegral, copula: Copula, size: int) -> tuple[NestedTrial, Tensor]:
    """A trial, with the scores of its draws."""
    scores, outer, log_densities = copula.draw(search.budget.trial_size(size))
    return NestedTrial(
        integral.nested.density, integral.log_prob(outer) - log_densities, integral, copula
    ), scores


def _refitted(search: Search, integral: NestedIntegral, copula: Copula, ceiling: float) -> Iterator[Trial]:
    """Population Monte Carlo on the globals. `ceiling` is the ESS fraction that the rule allows."""
    cost = integral.nested.work * (integral.conditionals.rules[integral.rule] + OVERHEAD)
    size, best = int(min(TRIAL_SIZE, max(SMALLEST_TRIAL, TRIAL_WORK / cost))), None
    has_many = integral.dim > MOST_SPLIT_DIM
    for round_ in range(MOST_REFITS):
        trial, scores = _tried(search, integral, copula, size)
        # Few draws flatter a proposal for many globals.
        if has_many and trial.is_usable and size < TRIAL_SIZE:
            trial, scores = _tried(search, integral, copula, size := TRIAL_SIZE)
        yield trial
        is_stalled, fraction = round_ > 1 and not trial.beats(best), trial.ess_fraction
        best = trial if trial.beats(best) else best
        is_efficient = fraction > EFFICIENT * ceiling and trial.pareto_k < GOOD_K
        # For a refit to do more good than harm.
        is_too_few = fraction * size < integral.dim**2 / (1 if has_many else 2)
        is_hopeless = not fraction or (fraction < NOISE and (round_ or (is_too_few and has_many)))
        if is_efficient or is_stalled or is_hopeless or (is_too_few and fraction > USABLE):
            break
        if not search.budget.may_adapt():
            break
        mixture = (
            copula.mixture.split(scores, trial.log_weights, 2) if round_ and not has_many else copula.mixture
        )
        log_weights = tempered(smooth(trial.log_weights)[0], 0.1)
        copula = replace(copula, mixture=mixture.refitted(scores, log_weights, steps=5))
        size = min(2 * TRIAL_SIZE, math.ceil(1.5 * size))
