"""Simulation-based calibration (Talts et al., 2018), with the log likelihood (Modrák et al., 2023)."""

import copy
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from pyro_is.batching.batched import map_draws
from pyro_is.errors import ArgumentTypeError, PyroISWarning, SiteError, check_count, check_flag, names
from pyro_is.infer.adaptive import AdaptiveSampler
from pyro_is.programs.isolation import isolated
from pyro_is.programs.target import Target, add_terms
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.execution import check_executor, run_blocks
from pyro_is.runs.progress import progress_bar
from pyro_is.seeding import check_seed, derived, seeded
from pyro_is.workflow.calibration.report import LOG_LIKELIHOOD, Calibration
from pyro_is.workflow.calibration.simulation import Simulation, check_simulable, simulate
from pyro_is.workflow.draws.mcmc import read_draws

TARGET_ESS = 400  # of the default fit; a rank is then known to within 0.025, half the step of the test
MAX_SECONDS = 30  # of the default fit, for each data set
FIRST_ERRORS = 3  # fits that may fail before any has succeeded
ROUNDING = 4  # units in the last place, within which a draw ties with the truth


def calibrate(
    model: Callable[..., Any],
    /,
    *args: Any,
    num_datasets: int = 200,
    fit: Callable[..., Any] | None = None,
    seed: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> Calibration:
    """Test a sampler on data simulated from the model's prior, where the truth is known.

    Args:
        model: a Pyro model with proper priors and no factors. The other arguments go to it; the observed
            values among them give only the shape of the simulated data.
        num_datasets: how many data sets to simulate and fit.
        fit: called as `fit(model, *args, **kwargs)` with the model conditioned on one simulated data set.
            It returns a result, or draws in any form that `from_mcmc` reads. By default `AdaptiveSampler`.
        seed: fixes the data sets, and the global random state that each fit starts from.
        executor: a Dask `Client` or a `concurrent.futures.Executor`, which shares out the data sets.
        progress: True or False; by default a bar appears on long runs.
    """
    num_datasets, seed = check_count("num_datasets", num_datasets), check_seed(seed)
    executor, progress = check_executor(executor), check_flag("progress", progress, optional=True)
    if fit is not None and not callable(fit):
        raise ArgumentTypeError(f"fit must be a function of the model and its arguments, not {fit!r}.")
    seed = int(torch.randint(2**62, ())) if seed is None else seed
    job = _Job(Target(model), args, kwargs, _adaptive if fit is None else fit, seed)
    with isolated(), seeded(seed):
        check_simulable(job.target, args, kwargs)
    trials: list[_Trial] = []
    with (
        progress_bar(progress, "Calibrating", num_datasets, " data sets") as bar,
        closing(run_blocks(job, range(num_datasets), executor)) as running,
        _interrupts() as interrupts,
        suppress(KeyboardInterrupt),
    ):
        for trial in running:
            if interrupts:
                break
            trials.append(trial)
            bar.update()
            if len(trials) == FIRST_ERRORS and all(each.error for each in trials):
                break
    if all(trial.error for trial in trials):
        raise trials[0].error if trials and trials[0].error else KeyboardInterrupt
    return Calibration(
        _stacked([trial.ranks for trial in trials]),
        {index: trial.reasons[0] for index, trial in enumerate(trials) if trial.reasons},
        {index: repr(trial.error) for index, trial in enumerate(trials) if trial.error},
        num_datasets,
    )


def _adaptive(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> WeightedSamples:
    return AdaptiveSampler(model, TARGET_ESS, max_seconds=MAX_SECONDS, progress=False).run(*args, **kwargs)


@contextmanager
def _interrupts() -> Iterator[list[int]]:
    """A list of the Ctrl-Cs so far. A sampler that catches one returns its draws, and would hide it."""
    seen: list[int] = []
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield seen
        return

    def handle(number: int, frame: Any) -> None:
        seen.append(number)
        previous(number, frame)

    signal.signal(signal.SIGINT, handle)
    try:
        yield seen
    finally:
        signal.signal(signal.SIGINT, previous)


class _Trial(NamedTuple):
    """One data set: the truth's ranks and the reasons against the fit, or else the error that it raised."""

    ranks: dict[str, Tensor]
    reasons: tuple[str, ...] = ()
    error: Exception | None = None


@dataclass(frozen=True)
class _Job:
    target: Target
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    fit: Callable[..., Any]
    seed: int

    def __call__(self, index: int) -> _Trial:
        store = pyro.get_param_store()  # a fit must not start from the parameters of the last one
        with isolated(), store.scope(copy.deepcopy(store.get_state())), warnings.catch_warnings():
            warnings.simplefilter("ignore", PyroISWarning)
            with seeded(derived(self.seed, f"data {index}")):
                simulation = simulate(self.target, self.args, self.kwargs)
            model, args, kwargs, _ = simulation
            try:
                with seeded(derived(self.seed, f"fit {index}")):
                    result = read_draws(self.fit(model, *args, **kwargs), model, args, kwargs)
                with seeded(derived(self.seed, f"ties {index}")), torch.no_grad():
                    return _Trial(_ranks(simulation, result), result.diagnostics.reasons)
            except Exception as error:
                error.add_note(f"in the fit of simulated data set {index}")
                return _Trial({}, error=error)


def _ranks(simulation: Simulation, result: WeightedSamples) -> dict[str, Tensor]:
    """Of each latent and of the log likelihood. A site that only some draws have is ranked among those."""
    model, args, kwargs, truth = simulation
    if LOG_LIKELIHOOD in truth:
        raise SiteError(f"The name '{LOG_LIKELIHOOD}' is kept for the log likelihood. Rename that latent.")
    if not result.present and (missing := [name for name in truth if name not in result.samples]):
        raise SiteError(f"fit returned no draws of {names(missing)}. The log likelihood needs every latent.")
    alive, target = result.weights > 0, Target(model)
    draws = {name: x[alive] for name, x in result.samples.items() if name in truth or name in result.present}
    draws |= {name: draws[name].to(x).reshape(-1, *x.shape) for name, x in truth.items() if name in draws}
    present = {name: mask[alive] for name, mask in result.present.items()}

    def log_likelihood(draw: dict[str, Tensor]) -> Tensor:
        sites = target.trace(draw, args, kwargs).values()
        return add_terms([site.log_prob_sum() for site in sites if site.observed and not site.is_delta])

    weights = result.weights[alive]
    ranks = {
        name: _rank(x, draws[name][kept], weights[kept])
        for name, x in truth.items()
        if name in draws and x.numel() and len(weights[kept := present.get(name, slice(None))])
    }
    exact = map_draws(log_likelihood, {name: x[None] for name, x in truth.items()})[0]
    return ranks | {LOG_LIKELIHOOD: _rank(exact, map_draws(log_likelihood, draws, present), weights)}


def _rank(truth: Tensor, draws: Tensor, weights: Tensor) -> Tensor:
    """The truth's place among the draws and itself, with ties broken at random: uniform on [0, 1]."""
    precision = torch.finfo(truth.dtype if truth.is_floating_point() else torch.float64)
    gaps = (draws.double() - truth.double()).movedim(0, -1)
    slack = ROUNDING * (precision.eps * truth.double().abs() + precision.tiny)[..., None]
    counts = len(weights) * weights / weights.sum()
    below, tied = ((where.double() @ counts).cpu() for where in (gaps < -slack, gaps.abs() <= slack))
    return (below + torch.rand_like(tied) * (tied + 1)) / (len(weights) + 1)


def _stacked(ranks: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """With NaN for the data sets that lack a site."""
    like = {name: x for each in ranks for name, x in each.items()}
    return {
        name: torch.stack([each.get(name, torch.full_like(x, math.nan)) for each in ranks])
        for name, x in like.items()
    }
