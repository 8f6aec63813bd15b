"""Finding the random number generators that a program can reach, other than torch's global one."""

import gc
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import numpy as np
import torch

from pyro_is.seeding import derived

MOST_OBJECTS, LONGEST_CONTAINER = 20_000, 200
_LIBRARIES = {"numpy", "pandas", "pyro", "pyro_is", "scipy", "torch", *sys.stdlib_module_names}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_RECORDS = ("pyro_is.batching", "pyro_is.programs.site", "pyro_is.density.enumeration")
_LEAVES = (
    type(None),
    torch.Size,
    torch.Tensor,
    torch.distributions.Distribution,
    np.ndarray,
    ModuleType,
    str,
    int,
    float,
)


def reachable_generators(*roots: Any) -> list[Any]:
    """Those in the attributes and closures of `roots`, and in the globals that the user's functions name."""
    waiting, seen, found = deque(roots), dict[int, Any](), []
    while waiting and len(seen) < MOST_OBJECTS:
        item = waiting.popleft()
        if id(item) in seen or _is_leaf(cast(type, type(item))):
            continue
        seen[id(item)] = item
        if not issubclass(type(item), _GENERATORS):
            waiting.extend(_referents(item))
        elif not isinstance(item, random.SystemRandom) and item is not torch.default_generator:
            found.append(item)
    return found


@lru_cache(maxsize=1024)
def _is_leaf(kind: type) -> bool:
    """Whether such objects hold nothing of the user's. Tapes and recorded sites are most of what there is."""
    return issubclass(kind, _LEAVES) or str(kind.__module__).startswith(_RECORDS)


def _is_users(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _LIBRARIES


def _names_in(code: CodeType) -> list[str]:
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names_in(part)]
    return [*code.co_names, *inner]


def _referents(item: Any) -> Iterable[Any]:
    if type(item) is FunctionType:
        found = [item.__closure__, item.__defaults__, item.__kwdefaults__]
        if _is_users(item.__globals__.get("__name__")):
            names = _names_in(item.__code__)
            named = [item.__globals__.get(name) for name in names]
            modules = [part for part in named if type(part) is ModuleType and _is_users(part.__name__)]
            found += named + [vars(module).get(name) for module in modules for name in names]
        return found
    if issubclass(type(item), type):
        return [*vars(item).values(), *item.__bases__] if _is_users(item.__module__) else ()
    parts = gc.get_referents(item)
    return parts if len(parts) <= 2 * LONGEST_CONTAINER else parts[:LONGEST_CONTAINER]


def reseed(generators: Iterable[Any], stream: str) -> None:
    """Give each generator a stream of its own. Copies on workers would all repeat the client's."""
    for index, generator in enumerate(generators):
        own: Any = derived(index, stream)
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        else:
            generator.seed(own % 2**32)


class ForeignRandomness:
    """Notices random numbers that `roots` take, from now on, from NumPy or Python."""

    def __init__(self, *roots: Any) -> None:
        self._generators = [x for x in reachable_generators(*roots) if not isinstance(x, torch.Generator)]
        self._python, self._states = random.getstate(), self._read_states()

    def is_used_by(self, function: Callable[[], object]) -> bool:
        """Ask once `function` has run."""
        return self._read_states() != self._states or (
            random.getstate() != self._python and calls_random(function)
        )

    def _read_states(self) -> list[Any]:
        return [_state(generator) for generator in (np.random, *self._generators)]


def _state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    is_modern = isinstance(generator, np.random.Generator)
    return _comparable(generator.bit_generator.state if is_modern else generator.get_state(legacy=False))


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return [_comparable(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def calls_random(function: Callable[[], object]) -> bool:
    """Whether this thread takes random numbers from Python or the system. Others move the state too."""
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
