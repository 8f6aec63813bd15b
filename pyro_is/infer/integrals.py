"""Plain integrals and expectations, without a Pyro model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_is.errors import ArgumentTypeError, check_count
from pyro_is.infer.importance import ImportanceSampler
from pyro_is.programs.target import DEFAULT_SITE, Target
from pyro_is.results.estimate import Estimate
from pyro_is.runs.memory import check_memory


def integrate(
    f: Callable[[Tensor], Any],
    proposal: Distribution,
    num_samples: int = 100_000,
    *,
    support: Any = None,
    quasi: bool = False,
    seed: int | None = None,
) -> Estimate:
    """∫ f(x) dx over `support`, a torch constraint; by default over wherever `proposal` draws.

    >>> area = integrate(lambda x: x.exp() * x.cos(), torch.distributions.Uniform(0.0, 1.0), seed=0)
    >>> print(f"{area.value:.2f}", area.reliable)
    1.38 True
    """
    flat = Target(log_density=lambda x: x.new_zeros((), dtype=torch.float64), support=support)
    return _standard(f, flat, proposal, num_samples, quasi, seed)


def expect(
    f: Callable[[Tensor], Any],
    distribution: Distribution,
    proposal: Distribution | None = None,
    num_samples: int = 100_000,
    *,
    quasi: bool = False,
    seed: int | None = None,
) -> Estimate:
    """The mean of f(x) under `distribution`, without bias, from draws of `proposal` or of itself."""
    if not isinstance(distribution, Distribution):
        raise ArgumentTypeError(f"distribution must be a torch distribution, not {distribution!r}.")
    return _standard(f, Target(distribution), proposal or distribution, num_samples, quasi, seed)


def _standard(
    f: Callable[[Tensor], Any],
    target: Target,
    proposal: Distribution,
    size: int,
    quasi: bool,
    seed: int | None,
) -> Estimate:
    if not callable(f) or not isinstance(proposal, Distribution):
        raise ArgumentTypeError("f must be a function of one draw, and proposal a torch distribution.")
    first = proposal.batch_shape + proposal.event_shape
    check_memory(check_count("num_samples", size), 8 * first.numel(), torch.device("cpu"))
    # The target's own mass may be unreached, or infinite, where f is zero.
    draws = ImportanceSampler(target, proposal, size, quasi=quasi, seed=seed).sample((), {}, probe=False)
    estimate = draws.expectation(lambda draw: f(draw[DEFAULT_SITE]), "standard")
    estimate.warn_if_unreliable()
    return estimate
