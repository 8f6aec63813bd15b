"""Whether a kernel's threads pay at the moment. No result depends on that, so it may go by the clock."""

import math
from collections.abc import Callable
from time import perf_counter

CALIBRATIONS = 2  # runs on one thread; the first also faults its memory in
MOST_CREDIT = 0.02  # seconds that threads have saved, and may lose again: a few of a scheduler's time slices
PAUSE = 30  # seconds on one thread for each that threads have lost


class Sharing:
    """Where other programs hold the cores, each call waits for a thread's turn, which can take far longer."""

    def __init__(self) -> None:
        self._seconds_alone, self._runs_alone = math.inf, 0  # the least for one block of draws
        self._credit, self._paused_until = 0.0, -math.inf

    def run(self, function: Callable[[int, int], None], threads: int, pool: int, blocks: int) -> None:
        """So many blocks, on these `threads` of the `pool` or on one."""
        if threads == 1:
            return function(1, 1)
        start = perf_counter()
        if self._runs_alone < CALIBRATIONS or start < self._paused_until:
            function(1, 1)
            self._seconds_alone = min(self._seconds_alone, (perf_counter() - start) / blocks)
            self._runs_alone += 1
            return
        function(threads, pool)
        end = perf_counter()
        self._credit = min(MOST_CREDIT, self._credit + blocks * self._seconds_alone - (end - start))
        if self._credit < 0:
            self._paused_until, self._credit = end - PAUSE * self._credit, 0.0
