"""Running a function of one draw over many: by `vmap` in chunks, or in a loop where that fails."""

import math
import random
import sys
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_is.errors import ArgumentTypeError, LoopWarning, PyroISError, warn
from pyro_is.programs.chunking import chunk_size_for
from pyro_is.programs.internals import is_batched, unvalidated
from pyro_is.programs.tracing.traced import Traced
from pyro_is.programs.vmap_rules import Lenient, draw_context
from pyro_is.seeding import rewound_on_error

LOOP_CHUNK = 64
TRACED_CHUNKS = 12  # from which tracing pays
SMALLEST_TRACED_CHUNK = 4  # a recording holds all the intermediates of five draws


class Columns(NamedTuple):
    """Results with the draw as first dimension; `present` has a mask for each key that some draws lack."""

    size: int
    values: dict[Any, Tensor]
    present: dict[Any, Tensor]


def concatenate(parts: Iterable[Columns], size: int) -> Columns:
    """Join up to `size` draws, holding one part at a time. Gaps and ragged ends are NaN (integers, 0)."""
    values: dict[Any, Tensor] = {}
    present: dict[Any, Tensor] = {}
    start = 0
    for part in parts:
        if part.size == size:
            return part
        rows = slice(start, start + part.size)
        for key, value in part.values.items():
            if key not in values:
                values[key] = value.new_full(
                    (size, *value.shape[1:]), math.nan if value.is_floating_point() else 0
                )
                present[key] = torch.zeros(size, dtype=torch.bool, device=value.device)
            if values[key].shape[1:] != value.shape[1:]:
                values[key], value = _pad_alike(values[key], value)
            values[key] = values[key].to(torch.promote_types(values[key].dtype, value.dtype))
            values[key][rows] = value
            present[key][rows] = part.present.get(key, True)
        start += part.size
    if start < size:
        values, present = ({key: x[:start].clone() for key, x in part.items()} for part in (values, present))
    return Columns(start, values, {key: mask for key, mask in present.items() if not mask.all()})


def _pad_alike(*tensors: Tensor) -> list[Tensor]:
    ndim = max(tensor.dim() for tensor in tensors)
    aligned = [tensor[(...,) + (None,) * (ndim - tensor.dim())] for tensor in tensors]
    shape = [max(tensor.shape[dim] for tensor in aligned) for dim in range(1, ndim)]
    padded = []
    for tensor in aligned:
        widths = [w for dim in range(ndim - 1, 0, -1) for w in (0, shape[dim - 1] - tensor.shape[dim])]
        tensor = tensor if tensor.is_floating_point() else tensor.double()
        padded.append(torch.nn.functional.pad(tensor, widths, value=math.nan) if any(widths) else tensor)
    return padded


def compact(tensor: Tensor, event_dim: int = 0) -> Tensor:
    """Undo `expand` on the batch dimensions: the result broadcasts back to `tensor`."""
    for dim, stride in enumerate(tensor.stride()[: tensor.dim() - event_dim]):
        if stride == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


class _SizeMeter(TorchFunctionMode):
    """Finds the number of elements, for one draw, of the largest intermediate tensor."""

    largest = 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.numel() > self.largest and is_batched(result):
            self.largest = max(self.largest, compact(result).numel())
        return result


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
        self._lenient = False
        self._settled = loop
        self._announced = False

    @property
    def path(self) -> str:
        """How the draws are run: "batched" or "looped"."""
        return "looped" if self.looped else "batched"

    @property
    def notice(self) -> str | None:
        """Why the function runs more slowly than it might."""
        return f"Run in a loop because {self.cause}." if self.cause else self.traced.notice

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
        return not self.looped and (self.chunk_size or 0) >= SMALLEST_TRACED_CHUNK

    def expect(self, inputs: Mapping[str, Tensor], size: int) -> None:
        """Trace and compile as far as `size` draws repay it. Gradients then flow to the inputs alone."""
        self.settle(inputs, size)
        chunk = min(size, self.chunk_size or 1)
        is_long = size >= TRACED_CHUNKS * chunk
        if self.traceable and (is_long or self.traced.compile is True):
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
            count = min(size - start, LOOP_CHUNK if self.looped else self.chunk_size or 1)
            rows = {name: value[start : start + count] for name, value in inputs.items()}
            columns = None if self.looped else self._try_vmap(rows, count)
            yield self._loop(rows, count) if columns is None else columns
            start += count

    def _settle(self, rows: dict[str, Tensor], size: int) -> None:
        python_state, numpy_state, meter = random.getstate(), _numpy_state(), _SizeMeter()
        with torch.random.fork_rng(), meter:
            self._try_vmap(rows, size)
        if not self.looped and (
            _numpy_state() != numpy_state
            or (random.getstate() != python_state and _calls_random(lambda: self._try_vmap(rows, size)))
        ):
            self.looped = True
            self.cause = "it takes random numbers from NumPy or Python, which a batch would share"
        if self.chunk_size is None:
            self.chunk_size = chunk_size_for(meter.largest)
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
                if self._lenient:
                    self.looped, self.cause = True, _describe(error)
                    return None
                self._lenient = True

    def _vmap(self, rows: Mapping[str, Tensor], size: int) -> dict[Any, Tensor]:
        def rules() -> AbstractContextManager[Any]:
            return Lenient(own_copies=self._lenient) if self._lenient or self.guarded else nullcontext()

        def run(one: Tensor, row: dict[str, Tensor]) -> dict[Hashable, Tensor]:
            with draw_context(one), rules():
                return dict(self.function(row))

        with unvalidated(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(run, randomness="different")(torch.ones(size), dict(rows))

    def _loop(self, rows: dict[str, Tensor], size: int) -> Columns:
        def run(index: int) -> Columns:
            result = run_once(self.function, {name: value[index] for name, value in rows.items()})
            return Columns(1, {key: value[None] for key, value in result.items()}, {})

        columns = concatenate(map(run, range(size)), size)
        if self.cause and self.label and not self._announced:
            self._announced = True
            warn_of_loop(self.label, self.cause)
        return columns


def warn_of_loop(label: str, cause: str) -> None:
    """Say why a program is not batched."""
    warn(
        f"{label} runs one draw at a time, which is slower but gives the same answer: {cause}. Use "
        "torch.where for `if`, and tensors for .item(), to have it batched.",
        LoopWarning,
    )


def run_once(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of one draw without `vmap`, under the same rules otherwise."""
    with unvalidated(), draw_context(None), Lenient():
        return function(*args)


def map_draws(
    function: Callable[[dict[str, Tensor]], Any],
    samples: Mapping[str, Tensor],
    present: Mapping[str, Tensor] | None = None,
) -> Tensor:
    """Stack `function(draw)` over the draws in `samples`; a draw lacks the sites not `present` in it."""

    def as_tensor(draw: dict[str, Tensor]) -> dict[str, Tensor]:
        result = function(draw)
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


def _numpy_state() -> tuple[Any, ...]:
    state: Any = np.random.get_state()
    return state[1].tobytes(), state[2:]


def _calls_random(function: Callable[[], object]) -> bool:
    """Whether this thread takes Python's random numbers. Dask's threads move their state too."""
    owners, previous = set[type](), sys.getprofile()

    def watch(frame: Any, event: str, called: Any) -> None:
        owners.add(
            type(getattr(called, "__self__", None) if event == "c_call" else frame.f_locals.get("self"))
        )

    sys.setprofile(watch)
    try:
        with torch.random.fork_rng():
            function()
    finally:
        sys.setprofile(previous if callable(previous) else None)
    return any(issubclass(owner, random.Random) for owner in owners)


_LIBRARIES = [Path(torch.__file__).parent, Path(pyro.__file__).parent, Path(__file__).parents[1]]


def _describe(error: Exception) -> str:
    """Why `vmap` failed, and at which line of the user's code."""
    text = str(error)
    if "control flow" in text:
        reason = "control flow depends on a drawn value"
    elif ".item()" in text or "data pointer" in text:
        reason = "a drawn value is turned into a Python or NumPy number"
    elif "dynamic shape" in text:
        reason = "a tensor's shape depends on a drawn value"
    else:
        reason = f"vmap failed with {type(error).__name__}: {text.partition(chr(10))[0][:160]}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not any(Path(f.filename).is_relative_to(folder) for folder in _LIBRARIES)]
    frame = (own or frames)[-1]
    return f"{reason}, at {Path(frame.filename).name}:{frame.lineno}" + (
        f" (`{frame.line}`)" if frame.line else ""
    )
