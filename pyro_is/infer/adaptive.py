"""Importance sampling that builds its own proposal."""

from collections.abc import Callable
from typing import Any

import torch

from pyro_is.adaptation.budget import Budget
from pyro_is.adaptation.drawing import Request, sample_density, sample_sitewise
from pyro_is.batching.tracing.traced import check_compile
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.errors import check_count, check_positive
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.target import Target
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.progress import progress_bar
from pyro_is.seeding import check_seed, seeded
from pyro_is.weighing.pairing import Pairing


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
            request = Request(self.target_ess, self.compile, self.always_anneal)
            try:
                solution = sample_density(FlatDensity.of(space, self.compile), guide, budget, request)
            except StructureVaries:
                solution = None
            result = solution.result if solution else sample_sitewise(space, guide, budget, request)
        result.warn_if_unreliable()
        return result
