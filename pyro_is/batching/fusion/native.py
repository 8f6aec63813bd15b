"""Running a compiled program on torch's threads. Each draw has its own lane, so any number give the same."""

import ctypes
import threading
from ctypes import c_long, c_void_p
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.capacity import available_bytes
from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.bytecode import SOURCE
from pyro_is.batching.fusion.compiling import library_of
from pyro_is.batching.fusion.graph import Unfusable
from pyro_is.batching.fusion.layout import Program, Stage
from pyro_is.batching.fusion.leapfrog import Flight, InverseMass, Phase
from pyro_is.batching.fusion.sharing import Sharing
from pyro_is.batching.fusion.threads import parallel_entry, pool_size

ALIGNMENT = 64  # bytes, of the widest vectors
WORK_BETWEEN_CHECKPOINTS = 2e8  # multiplications: some twenty milliseconds
THREAD_WORK = 4e5  # multiplications that repay waking a thread: some forty microseconds
STAGED_BYTES = 2**24  # of the workspaces that last from stage to stage: about a last-level cache
MEMORY_SHARE = 0.5  # of what is available, that a kernel's workspaces may take
FREE_BYTES = 2**22  # of workspaces, for which nobody asks how much is available


class _Program(ctypes.Structure):
    """As in `running.h`."""

    _fields_ = [
        *((name, c_void_p) for name in ("block", "numbers", "indices", "workspaces")),
        *((name, c_long) for name in ("vectors", "is_staged")),
        ("parallel", c_void_p),
    ]


def _aligned(numbers: int) -> np.ndarray:
    memory = np.empty(8 * numbers + ALIGNMENT, dtype=np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][: 8 * numbers].view(np.float64)


class Native:
    """Fills a kernel's outputs from its inputs. Raises `Unfusable` or `MemoryError` if it cannot be made."""

    def __init__(self, program: Program, stages: list[Stage], work: float) -> None:
        shared, own = library_of(SOURCE), library_of(program.source)
        self._program, self._stages, self._work, self._lanes = program, stages, work, shared.lanes()
        if own.lanes() != self._lanes:
            raise Unfusable("the C compiler accepts its options only at times")
        self._run, self._lock = shared.run, threading.Lock()
        self._sharing = [Sharing() for _ in stages]
        self._run.argtypes, self._run.restype = [c_void_p, c_long, c_void_p, c_long, c_long, c_long], None
        self._leapfrog, self._flights, self._scratch = shared.leapfrog, Sharing(), _aligned(0)
        self._leapfrog.argtypes, self._leapfrog.restype = [c_void_p, c_void_p, c_long, c_long, c_long], None
        tables = program.numbers.ctypes.data, program.indices.ctypes.data
        block = ctypes.cast(own.block, c_void_p)
        self._fields = _Program(block, *tables, None, program.vectors, len(stages) > 1, parallel_entry())
        self._bytes, self._count, self._most = 8 * self._lanes * program.vectors, 0, 2**31
        if not self._workspaces(1):
            raise MemoryError

    def _workspaces(self, wanted: int) -> int:
        """How many of them there is room for."""
        if self._count < min(wanted, self._most):
            if wanted * self._bytes > FREE_BYTES:
                room = MEMORY_SHARE * available_bytes(torch.device("cpu"))
                self._most = max(self._count, int(min(self._most, room / self._bytes)))
            if (count := min(wanted, self._most)) > self._count:
                self._memory = _aligned(count * self._bytes // 8).reshape(count, -1, self._lanes)
                self._memory[:, : len(self._program.preset)] = self._program.preset[:, None]
                self._fields.workspaces, self._count = self._memory.ctypes.data, count
        return min(wanted, self._count)

    def _threads(self, size: int, work: float) -> tuple[int, int]:
        """Those that so many draws of this work repay, and those of torch's pool."""
        if size * work < 2 * THREAD_WORK:
            return 1, 1
        pool = pool_size()
        return min(pool, -(-size // self._lanes), int(size * work / THREAD_WORK)), pool

    def leapfrog(self, mass: InverseMass, phase: Phase, step_sizes: Tensor, steps: int) -> None:
        """Overwrite the phase. The checkpoints fall at the same steps for any number of threads."""
        (size, dim), work = phase.points.shape, self._work + mass.work
        longest = max(1, int(WORK_BETWEEN_CHECKPOINTS / (size * work)))
        threads, pool = self._threads(size, min(steps, longest) * work)
        with self._lock:
            threads = self._workspaces(threads)
            if len(self._scratch) < (numbers := 4 * dim * self._lanes * threads):
                self._scratch = _aligned(numbers)
            flight = Flight.of(mass, step_sizes, phase, self._scratch.ctypes.data)
            run = partial(self._leapfrog, ctypes.byref(self._fields), ctypes.byref(flight), size)
            for left in range(steps, 0, -longest):
                flight.steps, flight.wants_value = min(left, longest), left <= longest
                self._flights.run(run, threads, pool, flight.steps * -(-size // self._lanes))
                if left > longest:
                    checkpoint()

    def __call__(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        size, lanes = inputs[0].shape[0], self._lanes
        blocks, (threads, pool) = -(-size // lanes), self._threads(size, self._work)
        batch = max(1, int(WORK_BETWEEN_CHECKPOINTS / self._work / lanes))
        with self._lock:
            if (
                len(self._stages) > 1
            ):  # torch's rounding depends on the batch, so that must not on the threads
                batch = self._workspaces(min(blocks, max(2, min(batch, STAGED_BYTES // self._bytes))))
            else:
                threads = self._workspaces(threads)
                batch *= threads
            if blocks <= batch:
                return self._run_batch(inputs, outputs, threads, pool)
            for start in range(0, size, batch * lanes):
                rows = slice(start, start + batch * lanes)
                self._run_batch([x[rows] for x in inputs], [x[rows] for x in outputs], threads, pool)

    def _run_batch(self, loaded: list[Tensor], outputs: list[Tensor], threads: int, pool: int) -> None:
        size = loaded[0].shape[0]
        for index, stage in enumerate(self._stages):
            checkpoint()
            stored = [loaded[0].new_empty(size, len(ids)) for ids in stage.stores] if stage.calls else outputs
            pointers = [x.data_ptr() for x in loaded + stored]
            run = partial(
                self._run, ctypes.byref(self._fields), index, (c_void_p * len(pointers))(*pointers), size
            )
            self._sharing[index].run(run, threads, pool, -(-size // self._lanes))
            operands, loaded = iter(stored), []
            for node in stage.calls:
                found = node.detail(*(next(operands) for _ in node.sources))
                loaded.append(found.double().reshape(size, node.size).contiguous())
