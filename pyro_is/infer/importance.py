"""Importance sampling from one given proposal."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack, overload

import torch
from torch import Tensor

from pyro_is.batching.sobol import REPLICATES
from pyro_is.batching.tracing.traced import check_compile
from pyro_is.errors import (
    ArgumentError,
    ArgumentTypeError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_quantity,
    check_site_names,
)
from pyro_is.programs.audit import redone
from pyro_is.programs.isolation import isolated
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.target import RETURN_SITE, Target
from pyro_is.results.item_samples import ItemSamples
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.runs.blocks import SamplingJob, Stream
from pyro_is.runs.execution import check_executor
from pyro_is.runs.memory import check_draws, model_sites
from pyro_is.runs.rounds import Options, Run
from pyro_is.seeding import check_seed, seeded
from pyro_is.weighing.item_plate import ItemPlate
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.weigher import Weigher
from pyro_is.weights.accumulator import kept_tail

Function = Callable[[dict[str, Tensor]], Any]
Result = TypeVar("Result", bound=WeightedSamples | ItemSamples | StreamedEstimates)


class _Options(TypedDict, total=False):
    """The options that do not change the type of the result."""

    seed: int | None
    sites: Collection[str] | None
    nan_policy: str
    chunk_size: int | None
    vectorize: bool
    target_ess: float | None
    target_mcse: float | None
    f: Function | str | None
    max_samples: int
    max_seconds: float
    quasi: bool
    adapt: bool
    executor: Any
    compile: bool | str
    progress: bool | None


class ImportanceSampler(Generic[Result]):
    """Draws from `guide` and weighs the draws by `model`, both written for one draw.

    Args:
        model: a Pyro model or a `Target`.
        guide: a Pyro guide, a torch distribution or a `Proposal`; None draws from the prior.
        num_samples: the number of draws.
        seed: fixes the result and leaves the global random state alone; None uses that state.
        sites: the sites to keep; by default every latent and deterministic one. "_RETURN" is the model's
            return value.
        nan_policy: "raise" on a NaN log weight, or give such draws "zero" weight and report them.
        chunk_size: draws in a batch; by default it follows from the size of the model's tensors.
        vectorize: False runs one draw at a time, as when debugging a model.
        target_ess, target_mcse: draw on after `num_samples` until the ESS reaches the one, or the MCSE of `f`
            (by default, of the log evidence) the other.
        max_samples, max_seconds: the budget for that.
        quasi: take the guide's random numbers from scrambled Sobol sequences.
        items: the name of a plate of independent problems; the result is then an `ItemSamples`.
        adapt: with `items`, fit a proposal of its own to each item that the guide leaves unreliable.
        stream: True, or a dict of named functions of one draw, to keep estimates of them and of `sites` but
            no draws; the result is then a `StreamedEstimates`.
        executor: a Dask `Client` or a `concurrent.futures.Executor` to make the draws on.
        compile: whether to use `torch.compile`; "auto" does where the work ahead repays it.
        progress: True or False; by default a bar appears on long runs.

    >>> import pyro, torch
    >>> import pyro.distributions as dist
    >>> def model(y):
    ...     z = pyro.sample("z", dist.Normal(0.0, 1.0))
    ...     pyro.sample("y", dist.Normal(z, 1.0), obs=y)
    >>> posterior = ImportanceSampler(model, seed=0).run(torch.tensor(1.0))
    >>> print(f"{posterior.mean('z'):.1f} {posterior.log_evidence.value:.1f}")
    0.5 -1.5
    """

    @overload
    def __init__(
        self: "ImportanceSampler[WeightedSamples]",
        model: Callable[..., Any],
        guide: Guide = None,
        num_samples: int = 10_000,
        *,
        items: None = None,
        stream: Literal[False] = False,
        **options: Unpack[_Options],
    ) -> None: ...

    @overload
    def __init__(
        self: "ImportanceSampler[ItemSamples]",
        model: Callable[..., Any],
        guide: Guide = None,
        num_samples: int = 10_000,
        *,
        items: str,
        stream: Literal[False] = False,
        **options: Unpack[_Options],
    ) -> None: ...

    @overload
    def __init__(
        self: "ImportanceSampler[StreamedEstimates]",
        model: Callable[..., Any],
        guide: Guide = None,
        num_samples: int = 10_000,
        *,
        items: None = None,
        stream: Literal[True] | Mapping[str, Function],
        **options: Unpack[_Options],
    ) -> None: ...

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Guide = None,
        num_samples: int = 10_000,
        *,
        seed: int | None = None,
        sites: Collection[str] | None = None,
        nan_policy: str = "raise",
        chunk_size: int | None = None,
        vectorize: bool = True,
        target_ess: float | None = None,
        target_mcse: float | None = None,
        f: Function | str | None = None,
        max_samples: int = 10_000_000,
        max_seconds: float = math.inf,
        quasi: bool = False,
        items: str | None = None,
        adapt: bool = False,
        stream: bool | Mapping[str, Function] = False,
        executor: Any = None,
        compile: bool | str = "auto",
        progress: bool | None = None,
    ) -> None:
        check_choice("nan_policy", nan_policy, ("raise", "zero"))
        self.target, self.proposal = Target(model), Proposal(guide)
        self.num_samples = check_count("num_samples", num_samples, 4 * REPLICATES if quasi else 1)
        self.seed = check_seed(seed)
        self.sites = check_site_names("sites", sites)
        self.chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
        self.nan_policy, self.vectorize = nan_policy, check_flag("vectorize", vectorize)
        self.progress = check_flag("progress", progress, optional=True)
        self.target_ess = None if target_ess is None else check_positive("target_ess", target_ess)
        self.target_mcse = None if target_mcse is None else check_positive("target_mcse", target_mcse)
        self.max_samples = check_count("max_samples", max_samples)
        self.max_seconds = check_positive("max_seconds", max_seconds, finite=False)
        self.f, self.quasi, self.items, self.stream = f, check_flag("quasi", quasi), items, stream
        check_quantity("f", f)
        if not isinstance(items, str | None):
            raise ArgumentTypeError(f"items must be the name of a plate, not {items!r}.")
        self.adapt = check_flag("adapt", adapt)
        if adapt and items is None:
            raise ArgumentError("adapt goes with items. For a whole model, use AdaptiveSampler.")
        self.executor, self.compile = check_executor(executor), check_compile(compile)
        if not (
            isinstance(stream, bool) or isinstance(stream, Mapping) and all(map(callable, stream.values()))
        ):
            raise ArgumentTypeError(
                f"stream must be True, False or a dict of named functions, not {stream!r}."
            )
        if f is not None and target_mcse is None:
            raise ArgumentError("f says whose MCSE target_mcse is: pass that too.")
        if stream is not False and (quasi or items):
            raise ArgumentError("stream cannot be combined with quasi or items, which need the draws.")
        if stream is not False and callable(f):
            raise ArgumentError("With stream, f must be the name of a site or of one of stream's functions.")

    def run(self, /, *args: Any, **kwargs: Any) -> Result:
        """Draw and weigh. Every argument goes to the model and the guide.

        Ctrl-C returns the draws that are finished.
        """
        result = self.sample(args, kwargs)
        (result.diagnostics if isinstance(result, StreamedEstimates) else result).warn_if_unreliable()
        return result

    @isolated()
    def sample(self, args: tuple[Any, ...], kwargs: dict[str, Any], *, probe: bool = True) -> Result:
        """`run`, without the warning on an unreliable result; `probe=False` also spares the tail probe."""
        # Set-up has its own random stream: a guide's first call takes more numbers than later ones.
        seed = int(torch.randint(2**62, ())) if self.seed is None else self.seed
        target = self.target.changed(keeps_return=RETURN_SITE in (self.sites or ()))
        return redone(lambda target: self._sample(target, args, kwargs, seed, probe), target)

    def _sample(
        self, target: Target, args: tuple[Any, ...], kwargs: dict[str, Any], seed: int, probe: bool
    ) -> Result:
        with seeded(seed):
            pairing = Pairing(target, self.proposal, args, kwargs, None if self.items else "all")
            with torch.no_grad():
                plate = ItemPlate(pairing, self.items) if self.items else None
            self.check_memory_for(pairing, self.num_samples)
        try:
            options = Options._make(getattr(self, name) for name in Options._fields)
            job = self._job(pairing, plate, seed)
            return Run(options, job, pairing, partial(self.check_memory_for, pairing)).result(probe)
        finally:
            with seeded(seed):
                pairing.proposal.prepare(args, kwargs)

    def _job(self, pairing: Pairing, plate: ItemPlate | None, seed: int) -> SamplingJob:
        functions = self.stream if isinstance(self.stream, Mapping) else {}
        open_ended = self.target_ess or self.target_mcse
        length = kept_tail(max(self.num_samples, self.max_samples) if open_ended else self.num_samples)
        build = partial(
            Weigher,
            pairing,
            keep=None if functions else self.sites,
            chunk_size=self.chunk_size,
            loop=not self.vectorize,
            compile=self.compile,
            quasi=self.quasi,
            items=plate,
            label=None,  # the run says once that it loops, wherever its blocks are made
        )
        stream = None if self.stream is False else Stream(self.sites, functions, length)
        return SamplingJob(build, seed, self.num_samples, stream)

    def check_memory_for(self, pairing: Pairing, size: int) -> None:
        """Raise if that many draws could not be kept."""
        if self.stream is False:
            advice = "Pass stream=True, which keeps estimates and no draws, or keep fewer sites=."
            can_stream = not (self.quasi or self.items)
            check_draws(model_sites(pairing), size, self.sites, advice=advice if can_stream else "")
