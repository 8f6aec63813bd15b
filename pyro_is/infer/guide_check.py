"""Telling a modeller what is wrong with their guide."""

from collections.abc import Callable
from typing import Any

from pyro_is.errors import ArgumentTypeError, check_flag, check_positive, names
from pyro_is.infer.checking.examination import Examination
from pyro_is.infer.checking.report import GuideReport
from pyro_is.infer.fitting.training import sample_posterior
from pyro_is.programs.audit import redone
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.target import Target
from pyro_is.runs.deadline import Deadline
from pyro_is.runs.timed_draws import first_draws
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.weighing.pairing import Pairing

SAMPLING_SHARE = 0.7  # of the time, for the posterior


def check_guide(
    model: Callable[..., Any],
    guide: Guide,
    /,
    *args: Any,
    seed: int | None = 0,
    max_seconds: float = 60,
    target_ess: float = 2_000,
    progress: bool | None = None,
    model_kwargs: dict[str, Any] | None = None,
    **kwargs: Any,
) -> GuideReport:
    """Compare a guide with the posterior, element by element, and say what would bring it closer.

    The posterior comes from `AdaptiveSampler`. The parameters of the guide and the model stay as they were.

    Args:
        model: a Pyro model or a `Target`.
        guide: what `ImportanceSampler` takes as a guide, or one with point masses such as `AutoDelta`.
        args, kwargs: go to the model and the guide, as do `model_kwargs`, for names that are taken here.
        seed, progress: as for `AdaptiveSampler`.
        max_seconds: the budget. If it, or Ctrl-C, leaves no reliable posterior, the errors are lower bounds.
        target_ess: of the posterior's draws. More of them narrow the error bars.

    >>> import pyro, torch
    >>> import pyro.distributions as dist
    >>> def model(y):
    ...     pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)
    >>> report = check_guide(model, dist.Normal(0.5, 0.35), torch.tensor(1.0))
    >>> print(report.faulty, f"{report.sd_ratio['z'].value:.1f}")
    ['z'] 0.5
    """
    if guide is None:
        raise ArgumentTypeError("guide must be a Pyro guide or a distribution, not None.")
    deadline = Deadline(check_positive("max_seconds", max_seconds, finite=False))
    seed, progress = check_seed(seed), check_flag("progress", progress, optional=True)
    proposal, kwargs = Proposal(guide), kwargs | (model_kwargs or {})
    options = {"target_ess": check_positive("target_ess", target_ess), "progress": progress}

    def check(target: Target) -> GuideReport:
        with seeded(
            seed
        ):  # set-up has its own stream: a guide's first call takes more numbers than later ones
            pairing = Pairing(target, proposal, args, kwargs, "omitted", needs_density=False)
        with seeded(derived(seed, "check")):
            try:
                return _check(pairing, deadline, options)
            finally:
                pairing.proposal.prepare(args, kwargs)

    with isolated():
        report = redone(check, Target(model))
    report.warn_if_unreliable()
    return report


def _check(pairing: Pairing, deadline: Deadline, options: dict[str, Any]) -> GuideReport:
    log_weights, sites = first_draws(pairing, deadline.share(0.05))
    if pairing.has_density and not log_weights.isfinite().any():
        sites.check_weights(log_weights, None)
    notes = [f"The guide has no site {names(sites.from_prior)}, so the prior stands in."] * bool(
        sites.from_prior
    )
    start = pairing.proposal if pairing.has_density else None
    solved = sample_posterior(pairing, deadline.share(SAMPLING_SHARE), guide=start, **options)
    return Examination(pairing, solved, deadline).report(True, notes)
