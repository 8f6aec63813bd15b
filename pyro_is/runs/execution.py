"""Running numbered blocks of a job here, on a Dask cluster, or on any `concurrent.futures.Executor`."""

import io
import os
import pickle
import threading
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache
from itertools import chain, islice
from typing import Any

import cloudpickle
import pyro
import torch
from pyro.infer.autoguide import AutoGuide

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.generators import reachable_generators, reseed
from pyro_is.errors import ArgumentTypeError, import_extra, warn
from pyro_is.internals import autoguide_state, pool_size

Job = Callable[[Any], Any]
# Pyro's handlers, its parameter store and the random state are global, so a process runs one block at a time.
_LOCK = threading.RLock()
_JOBS: dict[str, Any] = {}  # by token: a job in its own process, elsewhere its pickle and then its contents
_MOST_FOREIGN_JOBS = 2
POLL = 0.001  # seconds
_forked: list[bool] = []
_PROCESS = uuid.uuid4().hex


def _this_process() -> str:
    """Process ids repeat across containers, and a forked child inherits everything else."""
    return f"{_PROCESS} {os.getpid()} {len(_forked)}"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forked.append(True))


def check_executor(executor: Any) -> Any:
    """Return a valid `executor` argument."""
    if executor is None or isinstance(executor, Executor) or _is_dask(executor):
        return executor
    raise ArgumentTypeError(
        f"executor must be a Dask Client or a concurrent.futures.Executor, not {executor!r}."
    )


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "register_plugin")


def run_blocks(job: Job, blocks: Iterable[Any], executor: Any) -> Generator[Any, None, None]:
    """`job(block)` for each block, in order. Close the generator to cancel what is left."""
    with Workers(job, executor) as workers:
        yield from workers.map(blocks)


class Workers(ExitStack):
    """A job that an executor's workers hold for the length of a `with` block. Without one, it runs here."""

    def __init__(self, job: Job, executor: Any) -> None:
        super().__init__()
        self.job, self.executor, self.count = job, executor, 1
        self._token, self._with_payload = f"pyro-is-{uuid.uuid4().hex}", 0
        self._payload: bytes | None = None

    def __enter__(self) -> "Workers":
        if (executor := self.executor) is None:
            return self
        self._payload = None if isinstance(executor, ThreadPoolExecutor) else _pickled(self.job)
        if _is_dask(executor):
            executor.register_plugin(
                _plugin_type()(self._token, self._payload, _this_process()), name=self._token
            )
            self.callback(executor.unregister_worker_plugin, self._token)
            self.count = max(1, sum(executor.nthreads().values()))
        else:
            self.count = self._with_payload = pool_size(executor)
        _JOBS[self._token] = self.job
        self.callback(_wait_for_running_block)
        self.callback(_JOBS.pop, self._token, None)
        return self

    def map(self, blocks: Iterable[Any]) -> Generator[Any, None, None]:
        """`job(block)` for each block, in order."""
        remaining, waiting = iter(blocks), deque[tuple[Any, Any]]()
        try:
            while self.executor is not None:
                for block in islice(remaining, 3 * self.count - len(waiting)):
                    waiting.append((block, None))
                    waiting[-1] = block, self._submit(block, self._with_payload > 0)
                    self._with_payload -= 1
                if not waiting:
                    return
                block, future = waiting[0]
                if (found := _result(future)) is None:  # that worker had not seen the job
                    found = _result(self._submit(block, True))
                waiting.popleft()
                yield pickle.loads(found) if isinstance(found, bytes) else found
        except BrokenExecutor:
            warn("A worker died and broke the executor, so the remaining draws are made in this process.")
            self.executor = None
        finally:
            for _, future in waiting:
                if future:
                    future.cancel()
            if waiting:
                _wait_for_running_block()
        yield from map(self.job, chain([block for block, _ in waiting], remaining))

    def _submit(self, block: Any, attach: bool) -> Any:
        arguments = self._token, _this_process(), block, self._payload if attach else None
        options = {"pure": False} if _is_dask(self.executor) else {}
        return self.executor.submit(_run_block, *arguments, **options)


def _result(future: Any) -> Any:
    while not future.done():
        checkpoint()
        time.sleep(POLL)
    return future.result()


def _wait_for_running_block() -> None:
    """After an error or Ctrl-C, a thread may still hold this process's global state."""
    with _LOCK:
        pass


def _run_block(token: str, origin: str, block: Any, payload: bytes | None) -> Any:
    with _LOCK:
        if _this_process() == origin:
            return _JOBS[token](block) if token in _JOBS else None
        if not isinstance(_JOBS.get(token), tuple):
            payload = payload or _JOBS.get(token)
            if not isinstance(payload, bytes):
                return None
            unpacked = [key for key, found in _JOBS.items() if isinstance(found, tuple)]
            for key in unpacked[:-_MOST_FOREIGN_JOBS]:  # a pool never hears that a job is over
                del _JOBS[key]
            _JOBS[token] = (*(contents := pickle.loads(payload)), reachable_generators(contents[0]))
        job, parameters, dtype, settings, generators = _JOBS[token]
        reseed(generators, f"{getattr(job, 'seed', token)} {getattr(block, 'seed', block)}")
        with ExitStack() as stack:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            if not _forked:  # OpenMP's threads do not survive a fork, and waiting for them hangs
                stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_default_dtype(dtype)
            torch.set_num_threads(1)
            known = {name: value for name, value in settings.items() if name in pyro.settings.get()}
            with pyro.get_param_store().scope(parameters), pyro.settings.context(**known):
                return pickle.dumps(job(block))  # as bytes, which torch does not move to shared memory


@cache
def _plugin_type() -> Any:
    class Plugin(import_extra("distributed", "dask").WorkerPlugin):  # type: ignore[misc]
        """Brings the job to every worker, also to one that replaces a dead one."""

        def __init__(self, token: str, payload: bytes, origin: str) -> None:
            self.token, self.payload, self.origin = token, payload, origin

        def setup(self, worker: Any) -> None:
            _hold(self.token, self.payload)

        def teardown(self, worker: Any) -> None:
            if _this_process() != self.origin:
                _hold(self.token, None)

    return Plugin


def _hold(token: str, payload: bytes | None) -> None:
    if payload:
        _JOBS.setdefault(token, payload)
    else:
        with suppress(KeyError):
            del _JOBS[token]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, weakref.ref):  # Pyro sets those on parameters anew at each use
            return (weakref.ref, (item(),)) if isinstance(item(), torch.nn.Module) else (type(None), ())
        if isinstance(item, AutoGuide):  # its own pickle leaves out the model, which some guides run
            return object.__new__, (type(item),), autoguide_state(item)
        return super().reducer_override(item)


def _pickled(job: Job) -> bytes:
    file = io.BytesIO()
    try:
        state = pyro.get_param_store().get_state(), torch.get_default_dtype(), pyro.settings.get()
        _Pickler(file).dump((job, *state))
    except (pickle.PicklingError, TypeError, RuntimeError, AttributeError) as error:
        raise ArgumentTypeError(
            f"executor needs a model, guide and data that can be pickled, and these cannot: {error}"
        ) from error
    return file.getvalue()
