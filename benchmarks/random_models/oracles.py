"""Checks of a posterior that need no answer. They take the density from Pyro, and not from the sampler.

truth     The latents that made the data are an exact posterior draw, so they lie among the draws.
symmetry  A contrast that a symmetry of the model negates has mean zero.
balance   A Markov move that leaves the posterior invariant changes no mean. The moves shift some elements
          by ±δ, and accept by Barker's rule. Short shifts test the draws and their error bars, and shifts
          as far as the truth find a mode that the draws lack.
agreement Two reliable runs estimate the same means and evidence.

A finding needs five standard errors, so a right sampler has one in well under a thousand runs.
"""

import math
from typing import NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import constraints
from torch.distributions import biject_to

from pyro_is.batching.batched import map_draws

ERRORS = 5
UNSEEN_DRAWS = 10  # a region that deserves this many effective draws gets none once in 22,000 runs
GLOBAL_SIZE = 4  # the most elements of a site that counts as global
MOVES = 3, 12  # the fewest and the most, for each run
WORK = 1e8  # draws × rows × evaluations, which is about a second


class Judgement(NamedTuple):
    """What is wrong; whether each 95% interval of a known mean covers it; and the truth's ranks in [0, 1]."""

    findings: list[str]
    covered: list[bool]
    ranks: dict[str, float]


class Density:
    """A model's log joint and log likelihood by Pyro's own trace, for many draws."""

    def __init__(self, problem):
        self.model = problem.model
        sites = self._sites(problem.truth)
        self.supports = {name: sites[name]["fn"].support for name in problem.truth}
        self.cost = sum(site["value"].numel() for site in sites.values())

    def _sites(self, draw):
        trace = poutine.trace(poutine.condition(self.model, draw)).get_trace()
        nodes = poutine.util.prune_subsample_sites(trace).nodes
        return {name: site for name, site in nodes.items() if site["type"] == "sample"}

    def _one(self, draw):
        terms = {name: s["fn"].log_prob(s["value"]).double().sum() for name, s in self._sites(draw).items()}
        inside = torch.stack([support.check(draw[name]).all() for name, support in self.supports.items()])
        joint = torch.where(inside.all(), sum(terms.values()), -math.inf)
        return torch.stack([joint.nan_to_num(-math.inf, neginf=-math.inf), terms["y"]])

    def __call__(self, draws):
        with pyro.validation_enabled(False), torch.no_grad():
            return map_draws(self._one, draws, {}).unbind(1)

    def can_shift(self, name):
        """Whether the site is continuous, and its elements can move one at a time."""
        support = self.supports[name]
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        return not (support.is_discrete or support.event_dim)


def judge(problem, result):
    """All the oracles that need only the one run."""
    density = Density(problem)
    draws = {name: result.samples[name].to(x).reshape(-1, *x.shape) for name, x in problem.truth.items()}
    log_joint, log_likelihood = density(draws)
    findings, ranks = _truth(problem, result, density, draws, log_likelihood)
    zeros = [(f"symmetry of the {name}", f(draws), True) for name, f in problem.contrasts.items()]
    zeros += _balances(problem, result, density, draws, log_joint)
    covered = []
    for name, values, tests_interval in zeros:
        estimate = result.expectation(values.double())
        if abs(estimate.value) > ERRORS * estimate.mcse + UNSEEN_DRAWS / result.diagnostics.ess:
            findings.append(f"{name}: {estimate.value:.3f} ± {estimate.mcse:.3f} for 0")
        if tests_interval and estimate.reliable:
            lower, upper = estimate.interval()
            covered.append(bool(lower <= 0 <= upper))
    return Judgement(findings, covered, ranks)


def _globals(problem, density):
    return [name for name, x in problem.truth.items() if x.numel() <= GLOBAL_SIZE and density.can_shift(name)]


def _truth(problem, result, density, draws, log_likelihood):
    """The truth is lost if it lies further outside the draws than they are wide."""
    exact = density({name: x[None] for name, x in problem.truth.items()})[1][0]
    quantities = {"log likelihood": (log_likelihood, exact)}
    for name in _globals(problem, density):
        unconstrained = biject_to(density.supports[name]).inv
        quantities[name] = unconstrained(draws[name]), unconstrained(problem.truth[name])
    findings, weights = [], result.weights
    for name, (values, true) in quantities.items():
        lowest, highest = values[weights > 0].aminmax(dim=0)
        if (torch.maximum(true - highest, lowest - true) > highest - lowest).any():
            findings.append(f"truth of {name}: far outside the draws")
    ranked = [name for name in ("log likelihood", "intercept") if name in quantities]
    return findings, {
        name: float(weights[quantities[name][0] < quantities[name][1]].sum()) for name in ranked
    }


def _moves(problem, result, density, draws):
    """Shifts as (site, flat element, δ, whether it is short), the most telling first.

    Each site gives the element whose truth is least usual among the draws.
    """
    weights, far, short = result.weights, [], []
    alive = weights > 0
    for name in filter(density.can_shift, draws):
        values, true = draws[name].reshape(len(weights), -1)[alive].double(), problem.truth[name].flatten()
        typical = values[weights[alive].argmax()]
        spread = weights[alive] @ (values - weights[alive] @ values).abs()
        gaps = ((values - true).abs().amin(0) / spread).nan_to_num()
        element = int(gaps.argmax())
        short.append((name, element, float(spread[element]), True))
        if gaps[element] > 0.5:
            far.append((float(gaps[element]), (name, element, float((true - typical)[element]), False)))
    return [move for _, move in sorted(far, reverse=True)[:2]] + short


def _balances(problem, result, density, draws, log_joint):
    """Bounded quantities with mean zero: what a move is expected to change in a place and in a spread."""
    count = int(min(max(WORK / (2 * len(log_joint) * density.cost), MOVES[0]), MOVES[1]))
    for name, element, shift, is_short in _moves(problem, result, density, draws)[:count]:
        step = torch.zeros_like(problem.truth[name])
        step.view(-1)[element] = shift
        up, down = (
            torch.sigmoid(density(draws | {name: draws[name] + sign * step})[0] - log_joint).nan_to_num()
            for sign in (1, -1)
        )
        label = f"balance of {name}[{element}]" if step.dim() else f"balance of {name}"
        yield f"{label}, shifted by {shift:.2g}", up - down, is_short
        if is_short:
            values = draws[name].reshape(len(up), -1)[:, element].double()
            scores = (values - result.weights @ values.nan_to_num()) / shift
            below, here, above = (torch.exp(-((scores + k) ** 2) / 4) for k in (-1, 0, 1))
            yield f"{label}, in its spread", up * (above - here) + down * (below - here), True


def disagreements(problem, first, second):
    """Of two runs: the evidence, and the chance that each global lies under the first run's median."""
    pairs = {"log evidence": (first.log_evidence, second.log_evidence, 0.0)}
    unseen = UNSEEN_DRAWS / min(first.diagnostics.ess, second.diagnostics.ess)
    for name, true in problem.truth.items():
        if not true.dim():
            median = first.quantile(name, 0.5)
            pairs[name] = *(run.expectation(run.samples[name] < median) for run in (first, second)), unseen
    return [
        f"{name}: {a.value:.3f} ± {a.mcse:.3f} against {b.value:.3f} ± {b.mcse:.3f}"
        for name, (a, b, slack) in pairs.items()
        if a.reliable and b.reliable and abs(a.value - b.value) > ERRORS * a.mcse.hypot(b.mcse) + slack
    ]
