"""A density's tape as a graph, and as compiled kernels once they repay their compiling."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.batched import LOOP_CHUNK
from pyro_is.batching.fusion.adjoints import gradient
from pyro_is.batching.fusion.bytecode import SOURCE
from pyro_is.batching.fusion.compiling import library_of
from pyro_is.batching.fusion.graph import Array, Graph, Unfusable
from pyro_is.batching.fusion.kernels import Kernel
from pyro_is.batching.fusion.leapfrog import InverseMass, Phase
from pyro_is.batching.fusion.lowering import lower
from pyro_is.batching.tracing.least_squares import is_collapsed
from pyro_is.batching.tracing.tape import Function, Tape, slots
from pyro_is.batching.tracing.traced import (
    CHECKED_DRAWS,
    STEP_WORK,
    Traced,
    agree,
    checked_draws,
    collector_paused,
    spread,
)
from pyro_is.weights.arrays import defined

# Work is counted in elements that a tape writes, each about a nanosecond.
LOWERING_CALLS, LOWERING_DRAWS = 40, 60  # of the tape, in the time that making a kernel takes
USUAL_CALLS = 60  # that even a short search has ahead of it
KERNEL_CALL_WORK, UNTRACED_WORK = 3e4, 3e6
MULTIPLICATION_WORK, PRODUCT_WORK = 0.1, 0.05  # in a kernel, and in a matrix product of torch's
MOST_OVERHEAD = 3  # of a kernel's calls of torch, over the fixed cost of the tape


class Expression(NamedTuple):
    """A log density as a function of a point, in a graph."""

    point: Array
    value: Array


class Fusion:
    """Takes over from a log density's tape. As for tapes, no choice rests on a timing.

    `record` records the tape at some points, unless that has been tried. `notice` says why the density runs
    more slowly than it might.
    """

    def __init__(
        self, traced: Traced, dim: int, compile: bool | str, record: Callable[[Tensor], None] | None = None
    ) -> None:
        self.traced, self.dim, self.compile, self._record = traced, dim, compile, record
        self.notice: str | None = None
        self._is_disowned = False
        self._kernels: dict[bool, Kernel | None] = {}
        self._is_frozen = False
        self._draws, self._calls = {False: 0.0, True: 0.0}, {False: 0.0, True: 0.0}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("expression", "_shortest")}

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Keep to the present forms, here and in copies made meanwhile: they differ in their rounding."""
        self._is_frozen = True
        try:
            yield
        finally:
            self._is_frozen = False

    @cached_property
    def expression(self) -> Expression | None:
        """With a term for each row of the data; None if there is no tape, or it has no graph."""
        if self._record and not self.traced.tried:
            with torch.random.fork_rng(), torch.no_grad():
                self._record(torch.randn(CHECKED_DRAWS, self.dim, dtype=torch.float64))
        return self._lowered(self.traced.uncollapsed)

    def taped(self, points: Tensor) -> Tensor:
        """The log density by the tape, or by the model where there is none; never by a kernel."""
        with torch.no_grad():
            return defined(self._by_tape(False, {"": points}, len(points))["value"])

    def disown(self) -> None:
        """Drop the kernels and the graph for good, here and in later copies, so that the tape is used."""
        self._is_disowned, self._kernels = True, {False: None, True: None}
        self.expression = self._shortest = None
        self.notice = "The model's kernel disagreed with the model, so it ran more slowly, without one."

    def cost(self, with_gradient: bool) -> tuple[float, float]:
        """The work of a call, and of each point in it."""
        if kernel := self._kernels.get(with_gradient):
            return KERNEL_CALL_WORK + _overhead(kernel), MULTIPLICATION_WORK * kernel.work
        passes = 3 if with_gradient else 1
        return passes * self._tape_cost[0], passes * self._tape_cost[1]

    @cached_property
    def _tape_cost(self) -> tuple[float, float]:
        if (tape := self.traced.tape) is None:
            return UNTRACED_WORK, 100.0 * self.dim
        return STEP_WORK * len(tape.steps), tape.work + PRODUCT_WORK * tape.products

    def has_declined(self, with_gradient: bool) -> bool:
        """Whether a kernel would have paid by now, and there is none."""
        return with_gradient in self._kernels and self._kernels[with_gradient] is None

    def takes_over(self, points: Tensor, with_gradient: bool, size: float, calls: float) -> bool:
        """Whether there is a kernel for `size` evaluations in so many `calls`, at points like these.

        It is built, and later specialised, once the work done and ahead reaches the cost of that. It is used
        only if it agrees with the tape at some of the points.
        """
        tape, kernel = self.traced.tape, self._kernels.get(with_gradient)
        if tape is None or self._is_frozen or self.has_declined(with_gradient):
            return kernel is not None
        self._draws[with_gradient] += size
        self._calls[with_gradient] += calls
        if kernel is None:
            call, each = self.cost(with_gradient)
            spent = (self._calls[with_gradient] + USUAL_CALLS) * call + self._draws[with_gradient] * each
            cost = LOWERING_CALLS * self._tape_cost[0] + LOWERING_DRAWS * self._tape_cost[1]
            if self.compile is not True and spent < cost:
                return False
            kernel = self._kernels[with_gradient] = self._checked(points, with_gradient)
        if kernel:
            kernel.specialise(math.inf if self.compile is True else self._draws[with_gradient])
        return kernel is not None

    def __call__(self, points: Tensor, with_gradient: bool) -> dict[str, Tensor]:
        """The "value" and any "gradient", from the kernel that has taken over."""
        kernel = self._kernels[with_gradient]
        assert kernel is not None
        try:
            return _results(kernel, {"": points}, len(points))
        except (RuntimeError, IndexError):  # of torch's, at a wild draw: the model knows what to do about it
            if not kernel.calls:
                raise
            return self._by_tape(with_gradient, {"": points}, len(points))

    @property
    def has_leapfrog(self) -> bool:
        """Whether the gradient has a kernel that runs in C without a break."""
        kernel = self._kernels.get(True)
        return kernel is not None and not kernel.calls and kernel.build()

    def leapfrog(self, mass: InverseMass, start: Phase, step_sizes: Tensor, steps: int) -> Phase | None:
        """By that kernel; None if it has ceased to run in C."""
        self.takes_over(start.points, True, steps * len(step_sizes), steps)
        kernel = self._kernels[True]
        assert kernel is not None
        return kernel.leapfrog(mass, start, step_sizes, steps)

    def _by_tape(self, with_gradient: bool, rows: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
        function: Function = partial(differentiate, self.traced) if with_gradient else self.traced
        return in_chunks(function, rows[""], self.traced.chunk_size or LOOP_CHUNK)

    @collector_paused()
    def _checked(self, points: Tensor, with_gradient: bool) -> Kernel | None:
        if not (self.compile and points.is_cpu):
            return None
        try:
            kernel = self._built(with_gradient)
            if kernel and not self._agrees(kernel, points.detach(), with_gradient):
                raise Unfusable("its kernel gives other values than the model")
        except (Unfusable, MemoryError) as error:
            self._explain(error)
            return None
        if kernel and kernel.calls:
            self.notice = f"There is no kernel for {_names(kernel)}, which ran in torch, more slowly."
        return kernel

    def _built(self, with_gradient: bool) -> Kernel | None:
        library_of(SOURCE)
        if (found := self._shortest) is None:
            return None
        outputs, slopes = [found.value], None
        if with_gradient:
            slopes, is_defined = gradient(found.value, found.point), _is_finite(found.value)
            outputs = [
                is_defined.where(found.value, -math.inf),
                is_defined.apply("and", _is_finite(slopes)).where(slopes, 0),
            ]
        kernel = Kernel([found.point], outputs, slopes=slopes)
        if _overhead(kernel) > MOST_OVERHEAD * self.cost(with_gradient)[0]:
            raise Unfusable(f"it uses {_names(kernel)} many times, for which there is none")
        if not kernel.build(or_interpret=False):
            raise Unfusable(kernel.obstacle)
        return kernel

    def _agrees(self, kernel: Kernel, points: Tensor, with_gradient: bool) -> bool:
        assert self.traced.tape is not None
        steps, count = self.traced.tape.steps, checked_draws(self.traced.tape)
        single = any(slot.dtype == torch.float32 for step in steps for slot in slots(step.outputs))
        reference = partial(self._by_tape, with_gradient)
        try:
            return agree(partial(_results, kernel), reference, spread({"": points}, count), count, single)
        except (RuntimeError, IndexError) as error:
            raise Unfusable(f"checking its kernel raised {type(error).__name__}") from error

    def _explain(self, error: Exception) -> None:
        cause = "it is too large for the memory" if isinstance(error, MemoryError) else error
        self.notice = f"The model ran more slowly, without a compiled kernel, because {cause}."

    @cached_property
    def _shortest(self) -> Expression | None:
        tape = self.traced.tape
        return self._lowered(tape) if tape is None or is_collapsed(tape) else self.expression

    @collector_paused()
    def _lowered(self, tape: Tape | None) -> Expression | None:
        if tape is None or not self.dim or self._is_disowned:
            return None
        try:
            graph = Graph()
            point = graph.input(self.dim)
            return Expression(point, lower(tape, graph, {"": point})["value"])
        except (Unfusable, MemoryError) as error:
            self._explain(error)
            return None


def _is_finite(x: Array) -> Array:
    return x.apply("abs").apply("lt", math.inf)


def _overhead(kernel: Kernel) -> float:
    return sum(call.overhead for call in kernel.calls)


def _names(kernel: Kernel) -> str:
    return ", ".join(sorted({call.name.strip("_").removesuffix("_ex") for call in kernel.calls}))


def _results(kernel: Kernel, rows: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
    value, *slopes = kernel(rows[""])
    return {"value": value.view(-1), "gradient": slopes[0]} if slopes else {"value": value.view(-1)}


def in_chunks(function: Function, points: Tensor, chunk_size: int) -> dict[str, Tensor]:
    """No chunk's results are kept apart: small tensors among large freed ones stop their reuse."""
    if len(points) <= chunk_size:
        return function({"": points}, len(points))
    found: dict[str, Tensor] = {}
    for start in range(0, len(points), chunk_size):
        part = points[start : start + chunk_size]
        for key, values in function({"": part}, len(part)).items():
            if key not in found:
                found[key] = values.new_empty(len(points), *values.shape[1:])
            found[key][start : start + chunk_size] = values
    return found


def differentiate(function: Function, rows: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
    """A log density's "value" at the points in `rows`, with its "gradient": zero where it has none."""
    with torch.enable_grad():
        points = rows[""].detach().requires_grad_()
        value = function({"": points}, size)["value"]
        found = _gradient(value, points) if value.requires_grad else None
    gradient = torch.zeros_like(points) if found is None else found.nan_to_num(0.0, 0.0, 0.0)
    return {"value": defined(value.detach()), "gradient": gradient.where(value.isfinite()[:, None], 0.0)}


def _gradient(value: Tensor, points: Tensor) -> Tensor | None:
    try:
        return torch.autograd.grad(value.sum(), points, allow_unused=True)[0]
    except RuntimeError as error:  # a model can be sound, and still not differentiable by autograd
        if not any(words in str(error) for words in ("inplace operation", "not implemented")):
            raise
        return None
