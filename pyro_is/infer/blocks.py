"""A sampler's draws in blocks that have their own seeds, so that it does not matter where each one runs."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import LoopWarning, SiteError
from pyro_is.programs.batching import LOOP_CHUNK, map_draws
from pyro_is.programs.findings import Findings
from pyro_is.programs.guide_checks import names
from pyro_is.programs.weighing import Draws, Weigher
from pyro_is.seeding import derived, seeded
from pyro_is.weights.accumulator import Accumulator
from pyro_is.weights.attribution import MOST_DRAWS

BLOCKS = 48  # in a run: enough to share out, and few enough that each outweighs its trip to a worker
MOST_CHUNKS = 32  # in a block
STREAMED_ELEMENTS = 2**18  # that are added to an accumulator at once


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
        preview = self.preview
        if len(preview.log_weights) < MOST_DRAWS:
            preview = Draws.join([preview, other.preview]).first(MOST_DRAWS)
        merged = self.accumulator.merged(other.accumulator)
        return Streamed(merged, preview, self.nans + other.nans, self.infinities + other.infinities)


class Stream(NamedTuple):
    """What to sum up: `sites` (all if None) and named `functions`, with tails of this `length`."""

    sites: tuple[str, ...] | None
    functions: Mapping[str, Callable[[dict[str, Tensor]], Any]]
    length: int

    def of(self, draws: Draws) -> Streamed:
        """Sum up a few draws."""
        kept = {name: x for name, x in draws.samples.items() if self.sites is None or name in self.sites}
        if varying := kept.keys() & draws.present.keys():
            raise SiteError(
                f"Site {names(varying)} is in only some draws, so it cannot be streamed. Set sites=."
            )
        for name, function in self.functions.items():
            kept[name] = map_draws(function, draws.samples, draws.present)
        raw = draws.log_weights
        log_weights = raw.nan_to_num(-math.inf, -math.inf, -math.inf)
        columns = [raw.new_empty(len(raw), 0), *(x.reshape(len(raw), -1) for x in kept.values())]
        preview = Draws(kept, {}, log_weights, draws.log_target).first(MOST_DRAWS)
        accumulator = Accumulator.of(log_weights, torch.cat(columns, 1), self.length)
        return Streamed(accumulator, preview, int(raw.isnan().sum()), int(raw.isposinf().sum()))


class SamplingJob:
    """Makes any block of a run of about `expected` draws. Only its recipe is pickled, never its tapes."""

    def __init__(
        self, build: Callable[[], Weigher], seed: int, expected: int, stream: Stream | None = None
    ) -> None:
        self.build, self.seed, self.expected, self.stream = build, seed, expected, stream
        self._weigher: Weigher | None = None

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
        """Whole chunks, but for the last."""
        chunk = LOOP_CHUNK if self.weigher.batched.looped else self.weigher.batched.chunk_size or 1
        step = chunk * min(math.ceil(size / chunk / BLOCKS), max(MOST_CHUNKS, 4096 // chunk))
        starts = enumerate(range(0, size, step), first_number)
        return (Block(number, min(step, size - start)) for number, start in starts)

    def __call__(self, block: Block) -> tuple[Draws | Streamed, Findings]:
        weigher = self.weigher
        with (
            seeded(derived(self.seed, block.number) if block.number else self.seed),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings(
                "ignore", "The model or guide runs", LoopWarning
            )  # the sampler says it, once
            found = (
                weigher.draw(block.size) if self.stream is None else self._streamed(block.size, self.stream)
            )
        return found, weigher.take_findings()

    def _streamed(self, size: int, stream: Stream) -> Streamed:
        total = None
        with torch.no_grad():
            for draws in self.weigher.batches(size, STREAMED_ELEMENTS):
                total = stream.of(draws) if total is None else total.merged(stream.of(draws))
        assert total is not None
        return total._replace(accumulator=total.accumulator.trimmed())
