"""Places between runs of a model at which a budget can end long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WATCHER: ContextVar[Callable[[], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Callable[[], None] | None) -> Iterator[None]:
    """Call `watcher` at each checkpoint of a block. To end the block it raises a `BaseException`."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def checkpoint() -> None:
    """Call before each batch of draws, and before each draw of a loop."""
    if watcher := _WATCHER.get():
        watcher()
