"""From a problem to a result: the first method that applies runs, until one gives a reliable result."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace

from pyro_is.adaptation.checks import LASTING, Topic
from pyro_is.adaptation.finishing import Miscompiled, Solution, finish, impropriety
from pyro_is.adaptation.methods import annealing, hamiltonian_chains, mixture, nested, site_by_site, states
from pyro_is.adaptation.outcome import SUMMED, Method, Outcome
from pyro_is.adaptation.problem import Problem, reason_of
from pyro_is.batching.fusion.threads import threads_for_kernels
from pyro_is.density.enumeration import StructureVaries
from pyro_is.errors import ArgumentError
from pyro_is.results.provenance import Stage
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.budget import ADAPTING, GRACE, Budget

METHODS = (
    states.SUMMATION,
    states.IMPORTANCE,
    nested.METHOD,
    mixture.METHOD,
    hamiltonian_chains.METHOD,
    states.CHAINS,
    annealing.CONTINUOUS,
    annealing.DISCRETE,
    site_by_site.METHOD,
)
KINDS = ("auto", "importance", "chains", "annealing")


class Inapplicable(ArgumentError):
    """No method of the kind that was asked for applies."""


def solve(problem: Problem, budget: Budget) -> WeightedSamples:
    """The result, whose stages end with a row for each method."""
    try:
        result = (plan := Plan(problem, budget)).result()
    except Miscompiled:
        for density in problem.densities:
            density.fusion.disown()
        problem = replace(problem, request=problem.request._replace(compile=False, may_use_graph=False))
        result = (plan := Plan(problem, budget)).result()
    rows = (Stage(method.name, 0.0, 0, plan.reasons[method.name]) for method in METHODS)
    result.provenance = replace(result.provenance, stages=(*budget.stages, *rows))
    return result


class Plan:
    """The `outcomes` so far, and the `reasons` for which each method ran or did not."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.outcomes: dict[str, Outcome] = {}
        self.reasons = {
            method.name: f"passed over: {self._why_not_allowed(method) or 'an earlier method sufficed'}"
            for method in METHODS
        }
        self._ruled_out: dict[str, str] = {}

    def result(self) -> WeightedSamples:
        """A poor or doubtful proposal is drawn from only if nothing does better."""
        solutions, unfinished = list[Solution](), list[Method]()
        for method, outcome in self._outcomes():
            is_sound = outcome.trial and outcome.trial.is_usable and not outcome.doubts(*Topic)
            is_promising = outcome.chains or is_sound
            if not is_promising and (doubt := impropriety(outcome, self.problem, self.budget)):
                self.outcomes[method.name] = replace(outcome, checks=(doubt,))
                solution = self._finished(method, may_give_up=False)
            else:
                solution = self._finished(method, may_give_up=True) if is_promising else None
            if not solution:
                unfinished.append(method)
            elif solution.is_final:
                return solution.result
            else:
                solutions.append(solution)
        unfinished = [method for method in unfinished if self.outcomes[method.name].trial]
        if unfinished and (not solutions or self.budget.spent() < ADAPTING + GRACE):
            best = max(unfinished, key=lambda method: _ess_fraction(self.outcomes[method.name]))
            if (solution := self._finished(best, may_give_up=False)) is None:
                return self.result()
            solutions.append(solution)
        return max(solutions, key=lambda solution: solution.rank).result if solutions else self._last_resort()

    def _outcomes(self) -> Iterator[tuple[Method, Outcome]]:
        while method := self._next():
            outcome = Outcome(failure="the budget ended")
            with self.budget.enforced(method.until, GRACE):
                try:
                    is_compiled = method.works_on == SUMMED and self.problem.runs_on_kernels
                    with threads_for_kernels() if is_compiled else nullcontext():
                        outcome = method.run(self.problem, self.outcomes, self.budget)
                except StructureVaries as error:
                    outcome = Outcome(failure=self._rule_out(method, error))
            self.outcomes[method.name] = outcome
            ending = f"; it ended as {outcome.failure}" if outcome.failure else ""
            self.reasons[method.name] = f"ran, as {method.why}{ending}"
            yield method, outcome

    def _next(self) -> Method | None:
        for method in METHODS:
            if method.name not in self.outcomes:
                problem, reason = self.problem, self._why_not(method)
                if not reason or self.problem is not problem:  # which may admit an earlier method
                    return self._next() if reason else method
                self.reasons[method.name] = f"passed over: {reason}"
        return None

    def _why_not_allowed(self, method: Method) -> str | None:
        kind = self.problem.request.method
        return None if kind in ("auto", method.kind) else f"method='{kind}' was asked for"

    def _why_not(self, method: Method) -> str | None:
        if reason := self._why_not_allowed(method) or self._ruled_out.get(method.works_on):
            return reason
        if self.budget.spent() < method.until:
            with self.budget.enforced(method.until, GRACE):
                try:
                    return method.why_not(self.problem, self.outcomes)
                except StructureVaries as error:
                    return self._rule_out(method, error)
        return "too little of the budget was left"

    def _finished(self, method: Method, may_give_up: bool) -> Solution | None:
        """With the lasting doubts of every outcome, but for those that any has settled."""
        outcome, all_outcomes = self.outcomes[method.name], self.outcomes.values()
        open_topics = set(LASTING) - {topic for each in all_outcomes for topic in each.settles}
        if method.works_on == SUMMED:  # every state is in the sum, and the search was of the sum's modes
            open_topics -= {Topic.STATES, Topic.CONDITIONAL_MODES}
        doubts = [
            doubt for each in all_outcomes if each is not outcome for doubt in each.doubts(*open_topics)
        ]
        outcome = replace(outcome, checks=tuple(dict.fromkeys([*outcome.checks, *doubts])))
        try:
            return finish(outcome, self.problem, self.budget, may_give_up and self._has_fallback())
        except StructureVaries as error:
            self._rule_out(method, error)
            self.reasons[method.name] += f"; it ended as {reason_of(error)}"
            return None

    def _rule_out(self, method: Method, error: StructureVaries) -> str:
        """The model turns out to lack the form that a method works on. All that rested on it goes."""
        self._ruled_out[method.works_on] = reason = reason_of(error)
        for each in METHODS:
            if each.works_on == method.works_on and each.name in self.outcomes:
                self.outcomes[each.name] = Outcome(failure=reason)
        if method.works_on == SUMMED:
            self.problem = replace(self.problem, density=reason)
        return reason

    def _has_fallback(self) -> bool:
        chains = hamiltonian_chains.METHOD, states.CHAINS
        return any(each.name not in self.outcomes and not self._why_not(each) for each in chains)

    def _last_resort(self) -> WeightedSamples:
        """Draws of the prior, for a run whose budget ended before any method had a proposal."""
        if (kind := self.problem.request.method) not in ("auto", "importance") and self.budget.may_adapt():
            reasons = (f"{each.name}: {self.reasons[each.name]}." for each in METHODS if each.kind == kind)
            raise Inapplicable(f"method='{kind}' does not apply to this model. {' '.join(reasons)}")
        outcome = site_by_site.unfitted(self.problem, self.budget)
        solution = finish(outcome, self.problem, self.budget, may_give_up=False)
        assert solution is not None
        return solution.result


def _ess_fraction(outcome: Outcome) -> float:
    return outcome.trial.ess_fraction if outcome.trial else 0.0
