"""Importance sampling that builds its own proposal."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from pyro_is.adaptation.delegation import loops_delegated
from pyro_is.adaptation.plan import KINDS, Inapplicable, solve
from pyro_is.adaptation.problem import Problem, Request
from pyro_is.batching.tracing.traced import check_compile
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import (
    ArgumentError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_site_names,
    names,
    warn,
)
from pyro_is.programs.audit import redone
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.sites import kept_values
from pyro_is.programs.target import RETURN_SITE, Target
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.budget import Budget
from pyro_is.runs.execution import check_executor
from pyro_is.runs.memory import check_draws
from pyro_is.runs.progress import progress_bar
from pyro_is.seeding import check_seed, seeded
from pyro_is.weighing.pairing import Pairing

NARROW_DATA = (
    "In float64 the model computes other values from its float32 data than Pyro does, so the run was made "
    "again with only the latents in float64."
)


class Solved(NamedTuple):
    """A result, whether Ctrl-C cut its run short, and the model as a density on one vector if it is one."""

    result: WeightedSamples
    interrupted: bool
    density: FlatDensity | None


class AdaptiveSampler:
    """Draws from the posterior of `model` until the ESS reaches `target_ess`, by a method that it chooses.

    Args:
        model: a Pyro model or a `Target`.
        target_ess: the effective sample size to draw for.
        method: "auto" tries importance sampling, then Markov chains, then annealing, until one is reliable.
            "importance", "chains" or "annealing" allows only that kind; it is an error if that cannot apply.
        guide: a guide whose draws join the starting points of the search for modes.
        seed: fixes the result, unless `max_seconds` comes into play; None uses the global random state.
        sites: the sites to keep; by default every latent and deterministic one. "_RETURN" is the model's
            return value.
        max_seconds, max_evaluations: the budget. When it runs out, the best result so far is returned.
        executor: a Dask `Client` or a `concurrent.futures.Executor`, for the final draws, the chains, and the
            evaluations of a model that runs in a loop.
        compile: whether to compile the density; "auto" does where the work ahead repays it.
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
        method: str = "auto",
        guide: Guide = None,
        seed: int | None = None,
        sites: Collection[str] | None = None,
        max_seconds: float = 280,
        max_evaluations: int | None = None,
        executor: Any = None,
        compile: bool | str = "auto",
        progress: bool | None = None,
    ) -> None:
        self.target = Target(model)
        self.target_ess = check_positive("target_ess", target_ess)
        check_choice("method", method, ("auto", "annealing") if self.always_anneal else KINDS)
        self.method = "annealing" if self.always_anneal else method
        self.guide = Proposal(guide)
        self.seed = check_seed(seed)
        self.executor = check_executor(executor)
        self.sites = check_site_names("sites", sites)
        self.max_seconds = check_positive("max_seconds", max_seconds, finite=False)
        self.max_evaluations = (
            None if max_evaluations is None else check_count("max_evaluations", max_evaluations)
        )
        self.compile, self.progress = check_compile(compile), check_flag("progress", progress, optional=True)

    def run(self, /, *args: Any, **kwargs: Any) -> WeightedSamples:
        """Adapt, then draw. Every argument goes to the model and the starting guide."""
        result = self.solve(args, kwargs).result
        result.warn_if_unreliable()
        return result

    def solve(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Solved:
        """`run` without its warning, for the package's own tools."""
        with isolated(), progress_bar(self.progress, "Starting", None, " evaluations") as bar:
            budget = Budget(self.max_seconds, self.max_evaluations, bar)
            target = self.target.changed(keeps_return=RETURN_SITE in (self.sites or ()))
            result = redone(partial(self._sample, args=args, kwargs=kwargs, budget=budget), target)
        plain = (each for each in budget.densities if type(each) is FlatDensity and each.space.dim)
        return Solved(result, budget.interrupted, next(plain, None))

    def _sample(
        self, target: Target, args: tuple[Any, ...], kwargs: dict[str, Any], budget: Budget
    ) -> WeightedSamples:
        guide = self.guide
        with seeded(self.seed):
            if guide.source is not None:
                pairing = Pairing(target, guide, args, kwargs, None)
                target, guide = pairing.target, pairing.proposal
            space = LatentSpace(target, args, kwargs)
        fewest = min(int(self.target_ess), self.max_evaluations or int(self.target_ess))
        check_draws(space.prototype, fewest, self.sites, option="target_ess")
        request, notes = Request(self.target_ess, self.method, self.compile, self.sites, self.executor), []
        with seeded(self.seed), torch.no_grad(), loops_delegated(self.executor):
            problem = Problem.of(space, guide, request, budget.densities)
            known = kept_values(space.prototype)
            if not problem.why_no_density and (
                unknown := [name for name in self.sites or () if name not in known]
            ):
                raise ArgumentError(f"sites names {names(unknown)}, but the model has only {names(known)}.")
            try:
                result = solve(problem, budget)
            except Inapplicable as error:
                if not self.always_anneal:
                    raise
                warn(note := f"{error} So the method was chosen as by AdaptiveSampler.")
                result = solve(replace(problem, request=request._replace(method="auto")), budget)
                notes.append(note)
        notes += [] if target.widens_data else [NARROW_DATA]
        result.provenance = replace(result.provenance, notes=(*result.provenance.notes, *notes))
        return result
