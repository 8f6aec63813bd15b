"""A time limit that ends work at its next checkpoint."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyro_is.batching.checkpoints import watched


class _TimeUp(BaseException):
    """Like Ctrl-C, it passes the handlers of errors in a model."""


class Deadline:
    """So many seconds from now."""

    def __init__(self, seconds: float) -> None:
        self._end = time.perf_counter() + seconds

    @property
    def seconds_left(self) -> float:
        return self._end - time.perf_counter()

    @property
    def has_passed(self) -> bool:
        return self.seconds_left <= 0

    def share(self, fraction: float) -> "Deadline":
        """The deadline after that fraction of the time that is left."""
        return Deadline(fraction * self.seconds_left)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """End a block quietly at its first checkpoint after the deadline."""

        def watch() -> None:
            if self.has_passed:
                raise _TimeUp

        with suppress(_TimeUp), watched(watch):
            yield
