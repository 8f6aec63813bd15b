"""Running a function of one draw over many: by `vmap` in chunks, or in a loop where that fails."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.capacity import available_bytes
from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.chunking import CACHE_ELEMENTS, SizeMeter, chunk_size_for
from pyro_is.batching.columns import Columns, concatenate
from pyro_is.batching.draw_context import draw_context
from pyro_is.batching.generators import ForeignRandomness
from pyro_is.batching.loop_causes import describe_failure, warn_of_loop
from pyro_is.batching.tracing.recording import SMALLER, smallest_chunk
from pyro_is.batching.tracing.traced import Traced
from pyro_is.batching.vmap_rules import VmapRules
from pyro_is.errors import ArgumentTypeError, Draw, PyroISError
from pyro_is.internals import unvalidated
from pyro_is.seeding import rewound_on_error

LOOP_CHUNK = 64
TRACED_CHUNKS = 12  # from which tracing pays
RECORDING_BYTES = 500  # for each element of a draw's largest tensor: a dozen such tensors, for five draws
TOO_WIDE = "The model is too large to be traced in this memory, so it ran more slowly, with the same answer."


class Batched:
    """A function of one draw, `dict -> dict of tensors`, applied to many draws.

    The first call settles how: plain `vmap`, `vmap` with the lenient rules, or a loop with one
    `LoopWarning` that starts with `label` (none if `label` is None). Each draw has its own randomness,
    and gradients flow if they are enabled. The chunk size follows from tensor sizes alone, never from a
    timing, so that a seed fixes the result.
    """

    def __init__(
        self,
        function: Callable[[dict[str, Tensor]], Mapping[Any, Tensor]],
        label: str | None,
        *,
        chunk_size: int | None = None,
        loop: bool = False,
        compile: bool | str = False,
    ) -> None:
        self.function = function
        self.label = label
        self.chunk_size, self._chooses_chunks = chunk_size, chunk_size is None
        self.looped = loop
        self.cause: str | None = None
        self.traced = Traced(self._vmap, compile)
        self.guarded = False  # whether factorisations flag their failures before any has failed
        self._uses_rules = self._is_too_wide = False
        self._settled = loop
        self._announced = False

    @property
    def path(self) -> str:
        """How the draws are run: "batched" or "looped"."""
        return "looped" if self.looped else "batched"

    @property
    def notice(self) -> str | None:
        """Why the function runs more slowly than it might."""
        if self.cause:
            return f"Run in a loop because {self.cause}."
        return TOO_WIDE if self._is_too_wide else self.traced.notice

    def __call__(self, inputs: Mapping[str, Tensor], size: int | None = None) -> Columns:
        """Apply the function to each row of `inputs`; with no inputs, run it `size` times."""
        size = len(next(iter(inputs.values()))) if size is None else size
        return concatenate(self.chunks(inputs, size), size)

    def settle(self, inputs: Mapping[str, Tensor], size: int) -> None:
        """Choose the path and the chunk size, unless that is done."""
        if not self._settled:
            self._settle({name: value[:2] for name, value in inputs.items()}, min(size, 2))

    @property
    def traceable(self) -> bool:
        """Whether a tape could be recorded. Call after `settle`."""
        return not self.looped and not self._is_too_wide

    def expect(self, inputs: Mapping[str, Tensor], size: int) -> None:
        """Trace and compile as far as `size` draws repay it. Gradients then flow to the inputs alone."""
        self.settle(inputs, size)
        chunk = min(size, self.chunk_size or 1)
        is_long = size >= TRACED_CHUNKS * chunk
        if self.traceable and (self.chunk_size or 0) >= SMALLER and (is_long or self.traced.compile is True):
            if not self.traced.tried:
                self.guarded = True
                self.traced.trace(inputs)
                if is_long and self._chooses_chunks and self.traced.chunk_size:
                    chunk = self.chunk_size = min(self.traced.chunk_size, 8 * chunk, size)
            self.traced.plan(
                {name: x[torch.arange(chunk) % len(x)] for name, x in inputs.items()}, chunk, size / chunk
            )

    def chunks(self, inputs: Mapping[str, Tensor], size: int) -> Iterator[Columns]:
        """The same results, a chunk at a time."""
        self.settle(inputs, size)
        start = 0
        while start < size:
            checkpoint()
            count = min(
                size - start, LOOP_CHUNK if self.looped else max(self.chunk_size or 1, smallest_chunk())
            )
            rows = {name: value[start : start + count] for name, value in inputs.items()}
            columns = None if self.looped else self._try_vmap(rows, count)
            yield self._loop(rows, count) if columns is None else columns
            start += count

    def _settle(self, rows: dict[str, Tensor], size: int) -> None:
        foreign, meter = ForeignRandomness(self.function), SizeMeter()
        with torch.random.fork_rng(), meter:
            self._try_vmap(rows, size)
        if not self.looped and foreign.is_used_by(lambda: self._try_vmap(rows, size)):
            self.looped = True
            self.cause = "it takes random numbers from NumPy or Python, which a batch would share"
        if self.chunk_size is None:
            self.chunk_size = chunk_size_for(meter.largest)
        if meter.largest > CACHE_ELEMENTS:
            self._is_too_wide = RECORDING_BYTES * meter.largest > available_bytes(torch.device("cpu"))
        # glibc keeps freed memory in proportion to the largest block it has seen. Without this untouched one,
        # it returns each chunk's tensors to the system, and faulting them in again takes a third of the time.
        torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
        self._settled = True

    def _try_vmap(self, rows: dict[str, Tensor], size: int) -> Columns | None:
        while True:
            try:
                with rewound_on_error():
                    return Columns(size, self.traced(rows, size), {})
            except PyroISError:
                raise
            except Exception as error:
                if self._uses_rules:
                    self.looped, self.cause = True, describe_failure(error)
                    return None
                self._uses_rules = True

    def _vmap(self, rows: Mapping[str, Tensor], size: int) -> dict[Any, Tensor]:
        def rules() -> AbstractContextManager[Any]:
            return (
                VmapRules(own_copies=self._uses_rules) if self._uses_rules or self.guarded else nullcontext()
            )

        def run(one: Tensor, row: dict[str, Tensor]) -> dict[Hashable, Tensor]:
            with draw_context(one), rules():
                return dict(self.function(row))

        with unvalidated(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(run, randomness="different")(torch.ones(size), dict(rows))

    def _loop(self, rows: dict[str, Tensor], size: int) -> Columns:
        def run(index: int) -> Columns:
            checkpoint()
            result = run_once(self.function, {name: value[index] for name, value in rows.items()})
            return Columns(1, {key: value[None] for key, value in result.items()}, {})

        columns = concatenate(map(run, range(size)), size)
        self.announce()
        return columns

    def announce(self) -> None:
        """Warn of a loop, once. Copies that are made afterwards stay silent."""
        if self.cause and self.label and not self._announced:
            self._announced = True
            warn_of_loop(self.label, self.cause)


def run_once(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of one draw without `vmap`, under the same rules otherwise."""
    with unvalidated(), draw_context(None), VmapRules():
        return function(*args)


def map_draws(
    function: Callable[[dict[str, Tensor]], Any],
    samples: Mapping[str, Tensor],
    present: Mapping[str, Tensor] | None = None,
) -> Tensor:
    """Stack `function(draw)` over the draws in `samples`; a draw lacks the sites not `present` in it."""

    def as_tensor(draw: dict[str, Tensor]) -> dict[str, Tensor]:
        result = function(Draw(draw))
        if isinstance(result, float):
            return {"value": torch.tensor(result, dtype=torch.float64)}
        try:
            return {"value": torch.as_tensor(result)}
        except (TypeError, RuntimeError) as error:
            raise ArgumentTypeError(
                f"A function of one draw must return a tensor or a number, not {type(result).__name__}."
            ) from error

    if not present:
        return Batched(as_tensor, "The function")(samples).values["value"]
    results = []
    for row in range(len(next(iter(present.values())))):
        draw = {name: x[row] for name, x in samples.items() if name not in present or present[name][row]}
        results.append(as_tensor(draw)["value"])
    return torch.stack(results)
