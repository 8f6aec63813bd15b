"""A sampler's draws in blocks that have their own seeds, so that it does not matter where each one runs."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.batched import LOOP_CHUNK, map_draws
from pyro_is.errors import SiteError, names
from pyro_is.seeding import derived, seeded
from pyro_is.weighing.site_report import SiteReport
from pyro_is.weighing.weigher import Draws, Weigher
from pyro_is.weights.accumulator import Accumulator
from pyro_is.weights.arrays import defined
from pyro_is.weights.attribution import MOST_DRAWS

BLOCKS = 48  # in a run: enough to share out, and few enough that each outweighs its trip to a worker
MOST_CHUNKS = 32  # in a block
STREAMED_ELEMENTS = 2**17  # that are added to an accumulator at once


class Block(NamedTuple):
    number: int
    size: int


class Streamed(NamedTuple):
    """Draws that were summed up: with the first few of them, and the counts of NaN and +inf log weights."""

    accumulator: Accumulator
    preview: Draws
    nans: int
    infinities: int

    def merged(self, other: "Streamed") -> "Streamed":
        return self.followed_by(other._replace(accumulator=self.accumulator.merged(other.accumulator)))

    def followed_by(self, other: "Streamed") -> "Streamed":
        """`merged`, where the other's accumulator already includes this one."""
        preview = self.preview
        if len(preview.log_weights) < MOST_DRAWS:
            preview = Draws.join([preview, other.preview]).first(MOST_DRAWS)
        return Streamed(
            other.accumulator, preview, self.nans + other.nans, self.infinities + other.infinities
        )


class Stream(NamedTuple):
    """What to sum up: `sites` (all if None) and named `functions`, with tails of this `length`."""

    sites: tuple[str, ...] | None
    functions: Mapping[str, Callable[[dict[str, Tensor]], Any]]
    length: int

    def add(self, accumulator: Accumulator | None, draws: Draws) -> Streamed:
        """Add draws to the accumulator. The preview and the counts are of these draws alone."""
        kept = {name: x for name, x in draws.samples.items() if self.sites is None or name in self.sites}
        if varying := kept.keys() & draws.present.keys():
            raise SiteError(
                f"Site {names(varying)} is in only some draws, so it cannot be streamed. Set sites=."
            )
        for name, function in self.functions.items():
            kept[name] = map_draws(function, draws.samples, draws.present)
        raw = draws.log_weights
        log_weights = defined(raw)
        columns = [raw.new_empty(len(raw), 0), *(x.reshape(len(raw), -1) for x in kept.values())]
        preview = Draws(kept, {}, log_weights, draws.log_target).first(MOST_DRAWS)
        rows = max(256, STREAMED_ELEMENTS // (1 + sum(x.shape[1] for x in columns)))
        for weights, *values in zip(*(x.split(rows) for x in (log_weights, *columns)), strict=True):
            part = Accumulator.of(weights, torch.cat([x.T for x in values]).T, self.length)
            accumulator = accumulator.merged(part) if accumulator else part
        assert accumulator is not None
        return Streamed(accumulator, preview, int(raw.isnan().sum()), int(raw.isposinf().sum()))


class SamplingJob:
    """Makes any block of a run of about `expected` draws. Only its recipe is pickled, never its tapes."""

    def __init__(
        self, build: Callable[[], Weigher], seed: int, expected: int, stream: Stream | None = None
    ) -> None:
        self.build, self.seed, self.expected, self.stream = build, seed, expected, stream
        self._weigher: Weigher | None = None
        self._earlier: tuple[int, Accumulator | None] = (0, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return SamplingJob, (self.build, self.seed, self.expected, self.stream)

    @property
    def weigher(self) -> Weigher:
        if self._weigher is None:
            with seeded(self.seed), torch.no_grad():
                self._weigher = self.build()
                self._weigher.expect(self.expected)
        return self._weigher

    def blocks(self, size: int, first_number: int) -> Iterator[Block]:
        """Whole chunks, but for the last. A loop may be very slow, so its first blocks are short."""
        chunk = LOOP_CHUNK if self.weigher.batched.looped else self.weigher.batched.chunk_size or 1
        step = chunk * min(math.ceil(size / chunk / BLOCKS), max(MOST_CHUNKS, 4096 // chunk))
        number, left = first_number, size
        while left:
            count = min(left, step, 2 ** (1 + number // 2) if self.weigher.batched.looped else step)
            yield Block(number, count)
            number, left = number + 1, left - count

    def __call__(self, block: Block) -> tuple[Draws | Streamed, SiteReport]:
        weigher = self.weigher
        with seeded(derived(self.seed, block.number) if block.number else self.seed):
            found = weigher.draw(block.size) if self.stream is None else self._streamed(block, self.stream)
        return found, weigher.take_report()

    def _streamed(self, block: Block, stream: Stream) -> Streamed:
        """Earlier blocks that ran here show which values are too small for the tails, which saves sorting."""
        earlier = self._earlier[1] if self._earlier[0] < block.number else None
        total, accumulator = None, earlier.emptied() if earlier else None
        with torch.no_grad():
            for draws in self.weigher.batches(block.size, STREAMED_ELEMENTS):
                added = stream.add(total.accumulator if total else accumulator, draws)
                total = total.followed_by(added) if total else added
        assert total is not None
        accumulator = total.accumulator.trimmed()
        self._earlier = block.number, (earlier.merged(accumulator) if earlier else accumulator)
        return total._replace(accumulator=accumulator)
