"""A budget of time alone, which can be shared out among the steps of a job."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyro_is.runs.budget import Budget

INSTANT = 1e-9  # seconds that stand for none


class Deadline(Budget):
    """So many seconds from now. Ctrl-C in a share of it ends the whole."""

    def __init__(self, seconds: float, whole: "Deadline | None" = None) -> None:
        super().__init__(max(seconds, INSTANT))
        self._whole = whole

    @property
    def seconds_left(self) -> float:
        return INSTANT if self.has_passed else (1 - self.spent()) * self._seconds

    @property
    def has_passed(self) -> bool:
        return self.spent() >= 1

    def share(self, fraction: float) -> "Deadline":
        """The deadline after that fraction of the time that is left."""
        return Deadline(fraction * self.seconds_left, self)

    def interrupt(self) -> None:
        """Take note of Ctrl-C."""
        self.interrupted = True
        if self._whole:
            self._whole.interrupt()

    @contextmanager
    def kept(self) -> Iterator[None]:
        """End a block quietly on Ctrl-C, or at its first checkpoint after the deadline."""
        with self.enforced(1.0):
            yield
        if self.interrupted:
            self.interrupt()
