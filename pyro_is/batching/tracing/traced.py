"""Choosing between a function, its tape, and the tape compiled. Each is checked against the one before."""

import gc
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.chunking import CACHE_ELEMENTS, chunk_size_for
from pyro_is.batching.tracing.least_squares import collapsed
from pyro_is.batching.tracing.recording import SMALLER, Untraceable, record
from pyro_is.batching.tracing.rewrites import simplified, unbound
from pyro_is.batching.tracing.tape import Function, Tape
from pyro_is.errors import PyroISError, check_choice, warn
from pyro_is.seeding import rewound_on_error

CHECKED_DRAWS = 8
# Elements to write: about a minute's work. Compiling takes some twenty seconds, and saves over half.
WORTH_COMPILING = 6e10
STEP_WORK = 4000  # the fixed cost of one operation, in elements


def check_compile(compile: bool | str) -> bool | str:
    """Return a valid `compile` argument."""
    check_choice("compile", compile, ("auto", True, False))
    return compile


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tapes and graphs are many small, lasting objects, which would set off passes of the collector."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Traced:
    """A function of `(rows, size)` that runs from a tape once `trace` has succeeded.

    A tape holds the data and parameters of the moment, so it must not outlive the run that made it. No choice
    here rests on a timing, and all three forms take the same random numbers: a seed fixes the result.
    """

    def __init__(self, eager: Function, compile: bool | str = False) -> None:
        self.eager, self.compile = eager, compile
        self.tape: Tape | None = None
        self.uncollapsed: Tape | None = None  # with a term for each row of the data
        self.chunk_size: int | None = None
        self.tried = False
        self.notice: str | None = None
        self._run, self._is_random = eager, False
        self._compiled: tuple[int, Function] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the tape, which cannot be pickled. A fitted proposal holds one, and goes to workers."""
        return vars(Traced(self.eager, self.compile))

    @collector_paused()
    def trace(self, rows: Mapping[Any, Tensor], source: Function | None = None) -> None:
        """Record the function, and use its tape if that agrees on `rows`.

        `source` is a quicker function of the same value to record instead. Its tape gives no gradients.
        """
        self.tried = True
        try:
            whole = simplified(
                record(source or self.eager, spread(rows, SMALLER + 1)), differentiable=source is None
            )
            tape = unbound(collapsed(whole))
            run, count = tape.function(), checked_draws(whole)
            _compare(run, source or self.eager, spread(rows, count), count)
        except PyroISError:
            raise
        except Exception as error:
            self._give_up("traced", error)
        else:
            self.tape, self._run, self.chunk_size = tape, run, max(SMALLER, chunk_size_for(tape.widest))
            self.uncollapsed = whole
            self._is_random = any(step.is_random for step in tape.steps)

    def plan(self, rows: Mapping[Any, Tensor], size: int, calls: float) -> None:
        """Compile for batches like `rows`, if that is asked for or `calls` more of them repay it."""
        if not self.compile or self.tape is None or self._compiled or size < SMALLER:
            return
        work = calls * (size * self.tape.work + STEP_WORK * len(self.tape.steps))
        if self.compile == "auto" and work < WORTH_COMPILING * max(1, len(self.tape.steps) / 500):
            return
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                first, rest = self.tape.split_at_randomness()
                draw, finish = first.function(), rest.function(partial(torch.compile, dynamic=False))

                def compiled(rows: Mapping[Any, Tensor], size: int) -> dict[Any, Tensor]:
                    return finish({key: x.contiguous() for key, x in draw(rows, size).items()}, size)

                _compare(compiled, self._run, rows, size)
            self._compiled = size, compiled
        except Exception as error:
            self._give_up("compiled", error)

    def __call__(self, rows: Mapping[Any, Tensor], size: int) -> dict[Any, Tensor]:
        checkpoint()
        if self.tape is None or size < SMALLER:
            return self.eager(rows, size)
        run = self._compiled[1] if self._compiled and self._compiled[0] == size else self._run
        try:
            with rewound_on_error(self._is_random):
                return run(rows, size)
        except (RuntimeError, IndexError):  # the program itself knows what to do about a wild draw
            return self.eager(rows, size)

    def _give_up(self, what: str, error: Exception) -> None:
        cause = str(error) if isinstance(error, Untraceable) else type(error).__name__
        self.notice = f"The model could not be {what} ({cause}), so it ran more slowly, with the same answer."
        if self.compile is True or what == "compiled":
            warn(self.notice)
        self.compile = False


def spread(rows: Mapping[Any, Tensor], count: int) -> dict[Any, Tensor]:
    """So many of the rows, evenly spaced."""
    return {key: value[torch.arange(count) * len(value) // count] for key, value in rows.items()}


def checked_draws(tape: Tape) -> int:
    """Fewer for tall data, but more than a recording has."""
    return CHECKED_DRAWS if tape.widest <= CACHE_ELEMENTS else SMALLER + 2


def _compare(candidate: Function, reference: Function, rows: Mapping[Any, Tensor], size: int) -> None:
    if not agree(candidate, reference, rows, size):
        raise Untraceable("the faster form gives other values")


def agree(
    candidate: Function, reference: Function, rows: Mapping[Any, Tensor], size: int, single: bool = False
) -> bool:
    """Whether two forms of a function give the same on these rows, up to rounding.

    That is the rounding of float32 if a result has that dtype, or `single` says that some step has.
    """
    results = []
    for function in (candidate, reference):
        with torch.random.fork_rng():
            results.append(function({key: value.clone() for key, value in rows.items()}, size))
    return are_close(results[0], results[1], size, single)


def are_close(
    found: Mapping[Any, Tensor], expected: Mapping[Any, Tensor], size: int, single: bool = False
) -> bool:
    """The test of `agree`, on results with so many rows."""
    single = single or any(value.dtype == torch.float32 for value in expected.values())
    for key, value in expected.items():
        ours, theirs = (x.detach().double().reshape(size, -1) for x in (found[key], value))
        sane = theirs.abs().nan_to_num(torch.inf, torch.inf) < (1e8 if single else 1e15)
        scale = 1 + (theirs.abs() * sane).nan_to_num(0.0).sum(1, keepdim=True)
        close = ((ours - theirs).abs() <= (1e-4 if single else 1e-8) * scale) | ~sane
        close &= ~(theirs.isneginf() & (ours.abs() < 1e8))  # a constraint that the candidate has lost
        # Rounding alone can part the two at an ill-conditioned draw; a fault parts them at most draws.
        if found[key].shape != value.shape or close.all(1).double().mean() < 0.85:
            return False
    return True
