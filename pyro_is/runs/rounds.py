"""One call of an `ImportanceSampler`: rounds of blocks, until its target or its budget is reached."""

import math
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from itertools import chain
from typing import Any, NamedTuple

from pyro_is.batching.columns import Collector
from pyro_is.batching.loop_causes import warn_of_loop
from pyro_is.batching.sobol import REPLICATES
from pyro_is.errors import PyroISWarning, WeightError, warn
from pyro_is.programs.audit import Redo
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.runs import reporting
from pyro_is.runs.blocks import Block, SamplingJob, Streamed
from pyro_is.runs.execution import run_blocks
from pyro_is.runs.progress import progress_bar
from pyro_is.runs.tail_probe import probe_draws, probe_tail
from pyro_is.seeding import seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.pairing_audit import audit_pairing
from pyro_is.weighing.site_report import SiteReport
from pyro_is.weighing.weigher import LABEL, Draws
from pyro_is.weights.design import Design


class Options(NamedTuple):
    """The options of an `ImportanceSampler` that steer its rounds."""

    num_samples: int
    target_ess: float | None
    target_mcse: float | None
    f: Any
    max_samples: int
    max_seconds: float
    quasi: bool
    items: str | None
    sites: tuple[str, ...] | None
    nan_policy: str
    executor: Any
    progress: bool | None


class Run:
    """Gathers a job's blocks, with site reports and sizes. `check_size` raises if draws would not fit."""

    def __init__(
        self, options: Options, job: SamplingJob, pairing: Pairing, check_size: Callable[[int], None]
    ) -> None:
        self.options, self.job, self.pairing, self.check_size = options, job, pairing, check_size
        self.report, self.sizes, self.notes = SiteReport(), list[int](), list[str]()
        self.deadline, self.stopped = time.perf_counter() + options.max_seconds, False

    def result(self, probe: bool) -> Any:
        """Draw, and with `probe` also look beyond the largest weight."""
        options, size = self.options, self.options.num_samples
        total = self._round(size)
        while not self.stopped and (factor := self._shortfall(total)) > 1:
            done = sum(self.sizes)
            size = min(math.ceil(done * min(max(1.1 * factor - 1, 0.1), 9)), options.max_samples - done)
            if options.quasi:  # replicates must be alike
                size = (
                    min(size + self.sizes[0] - 1, options.max_samples - done) // self.sizes[0] * self.sizes[0]
                )
            if size <= 0 or time.perf_counter() > self.deadline:
                self.notes.append(f"The budget ran out at {done:,} draws, short of the target ESS or MCSE.")
                break
            self.check_size(done + 2 * size)
            total = self._round(size, total)
        problems = self._audit()
        for note in self.notes:
            warn(note)
        return self._wrapped(
            total, problems + (self._tail_problems(total) if probe and not self.stopped else [])
        )

    def _audit(self) -> list[str]:
        """A run that was interrupted, or has used up its time, is not made again."""
        try:
            return audit_pairing(self.pairing, self.report)
        except Redo as redo:
            if not self.stopped and time.perf_counter() < self.deadline:
                raise
            return [redo.problem]

    def _round(self, size: int, earlier: Any = None) -> Any:
        first = len(self.sizes)
        blocks: Iterable[Block] = self.job.blocks(size, first)
        if self.options.quasi:
            count = size // self.sizes[0] if first else REPLICATES
            blocks = [Block(first + index, (size + count - 1 - index) // count) for index in range(count)]
        parts = self._finished(blocks, size)
        with closing(parts):
            if self.job.stream:
                return self._merged(parts, earlier)
            return self._collected(parts, earlier, sum(self.sizes) + size)

    def _collected(self, parts: Iterable[Draws], earlier: Draws | None, size: int) -> Draws:
        collector = Collector(size)
        try:
            for part in chain(filter(None, [earlier]), parts):
                collector.add(part.columns)
        except KeyboardInterrupt:  # during a copy
            if not collector.count and not earlier:
                raise
            self._stop("Interrupted")
            if earlier and not collector.count:
                return earlier
            while sum(self.sizes) > collector.count:
                self.sizes.pop()
        return Draws.of(collector.columns())

    def _merged(self, parts: Iterable[Streamed], total: Streamed | None) -> Streamed | None:
        try:
            for part in parts:
                total = total.merged(part) if total else part
        except KeyboardInterrupt:  # during a merge
            if not total:
                raise
            self._stop("Interrupted")
        return total

    def _finished(self, blocks: Iterable[Block], size: int) -> Generator[Any, None, None]:
        """The blocks' draws, up to Ctrl-C or the deadline."""
        options, wanted = self.options, sum(self.sizes) + size
        if options.executor is not None:
            with seeded(self.job.seed):  # a guide's caches hold batched tensors now, which cannot be pickled
                self.pairing.proposal.prepare(self.pairing.args, self.pairing.kwargs)
        bar = progress_bar(options.progress, "Sampling", size)
        try:
            with bar, closing(run_blocks(self.job, blocks, options.executor)) as results:
                for part, report in results:
                    if report.cause and not self.report.cause:
                        warn_of_loop(LABEL, report.cause)
                    self.report.add(report)
                    bar.update(count := part.accumulator.size if self.job.stream else len(part.log_weights))
                    self.sizes.append(count)
                    yield part
                    if time.perf_counter() > self.deadline and sum(self.sizes) < wanted:
                        self._stop("The time ran out")
                        return
        except KeyboardInterrupt:
            if not self.sizes:
                raise
            self._stop("Interrupted")

    def _stop(self, cause: str) -> None:
        self.stopped = True
        self.notes.append(f"{cause}: the result has the draws that were finished.")

    def _shortfall(self, total: Any) -> float:
        """By what factor the draws fall short. Only the ESS and the MCSE decide, never Pareto k."""
        options, factor = self.options, 0.0
        if not (options.target_ess or options.target_mcse):
            return factor
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PyroISWarning)  # the final result gives them, once
                result = self._wrapped(total)
        except WeightError:
            return 0.0 if self.report.undefined.total() else math.inf
        if options.target_ess:
            factor = options.target_ess / float(result.ess.min() if options.items else result.diagnostics.ess)
        if options.target_mcse:
            estimate = result.log_evidence if options.f is None else result.expectation(options.f)
            factor = max(factor, (float(estimate.mcse.max()) / options.target_mcse) ** 2)
        return factor

    def _tail_problems(self, total: Draws | Streamed) -> list[str]:
        if isinstance(total, Draws):
            return [] if self.options.items else probe_draws(self.pairing, total.log_weights, self.job.seed)
        found = total.accumulator
        if found.zeros == found.size:
            return []
        return probe_tail(self.pairing, found.measures, found.log_evidence.value, self.job.seed)

    def _wrapped(self, total: Any, problems: Sequence[str] = ()) -> Any:
        options, report = self.options, self.report
        design = Design(tuple(self.sizes), replicates=True) if options.quasi and self.sizes[1:] else None
        fields: dict[str, Any] = {
            "sites": options.sites,
            "notes": self.notes,
            "design": design,
            "problems": problems,
        }
        if options.items:
            return reporting.item_samples(report, total, options.nan_policy, options.items, **fields)
        if isinstance(total, Draws):
            return reporting.weighted_samples(report, total, options.nan_policy, **fields)
        accumulator, preview, nans, infinities = total
        size = accumulator.size
        report.check_counts(size, options.nan_policy, nans, infinities, size - accumulator.zeros)
        provenance = reporting.provenance_of(report, size, **fields)
        return StreamedEstimates(accumulator, preview.samples, preview.log_weights, provenance, nans)
