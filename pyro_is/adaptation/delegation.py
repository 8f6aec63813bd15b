"""Handing an adaptive run's work to an executor, in blocks that do not depend on the number of workers."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.batched import LOOP_CHUNK
from pyro_is.density.flat_density import ELSEWHERE, FlatDensity
from pyro_is.programs.isolation import isolated
from pyro_is.runs.execution import Workers
from pyro_is.seeding import seeded

BLOCK_WORK = 1.5e8  # of about a nanosecond each: enough to outweigh a trip to a worker


class Block(NamedTuple):
    """A task with its own seed."""

    seed: int
    task: Any


@dataclass
class _Job:
    """Runs a block, and counts the density's evaluations in it."""

    function: Callable[[Any], Any]
    density: FlatDensity
    is_local: bool

    def __call__(self, block: Block) -> tuple[Any, int]:
        before = self.density.evaluations
        with nullcontext() if self.is_local else isolated(), seeded(block.seed), torch.no_grad():
            found = copy_context().run(self._here, block.task)
        count, self.density.evaluations = self.density.evaluations - before, before
        return found, count

    def _here(self, task: Any) -> Any:
        ELSEWHERE.set(None)
        return self.function(task)


@contextmanager
def delegated(
    function: Callable[[Any], Any], density: FlatDensity, executor: Any
) -> Iterator[Callable[[Sequence[Any]], list[Any]]]:
    """`function` as one of many tasks. Each gets a seed from the global state, and may run anywhere."""
    with density.fusion.frozen(), Workers(_Job(function, density, executor is None), executor) as workers:

        def run(tasks: Sequence[Any]) -> list[Any]:
            found = []
            for result, count in workers.map(map(Block, torch.randint(2**62, (len(tasks),)).tolist(), tasks)):
                found.append(result)
                density.evaluations += count
            return found

        yield run


@dataclass
class _Evaluation:
    density: FlatDensity

    def __call__(self, block: Block) -> dict[str, Tensor]:
        points, with_gradient = block.task
        before = self.density.evaluations
        with isolated(), torch.no_grad():
            found = self.density.evaluated(points, with_gradient)
        self.density.evaluations = before
        return found


@contextmanager
def loops_delegated(executor: Any) -> Iterator[None]:
    """Within the block, densities that run one draw at a time are evaluated on the executor's workers."""
    sessions: dict[Any, Workers] = {}

    def evaluate(density: FlatDensity, points: Tensor, with_gradient: bool) -> dict[str, Tensor]:
        if (key := density.coordinates) not in sessions:
            density.batched.announce()
            sessions[key] = stack.enter_context(Workers(_Evaluation(density), executor))
        size = min(math.ceil(len(points) / sessions[key].count), LOOP_CHUNK)
        parts = list(
            sessions[key].map(Block(0, (part.clone(), with_gradient)) for part in points.split(size))
        )
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    with ExitStack() as stack:
        stack.callback(ELSEWHERE.reset, ELSEWHERE.set(None if executor is None else evaluate))
        yield
