"""One call of an `ImportanceSampler`: rounds of blocks, until its target or its budget is reached."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import torch

from pyro_is.batching.columns import Collector
from pyro_is.batching.loop_causes import warn_of_loop
from pyro_is.batching.sobol import REPLICATES
from pyro_is.errors import PyroISWarning, WeightError, warn
from pyro_is.programs.audit import Redo
from pyro_is.results.item_samples import ItemSamples
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.runs import reporting
from pyro_is.runs.blocks import Block, SamplingJob, Streamed
from pyro_is.runs.deadline import Deadline
from pyro_is.runs.execution import run_blocks
from pyro_is.runs.item_proposals import ItemDensities, ItemProposals
from pyro_is.runs.progress import progress_bar
from pyro_is.runs.tail_probe import probe_draws, probe_tail
from pyro_is.seeding import derived, seeded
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
    adapt: bool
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
        self.deadline, self.stopped = Deadline(options.max_seconds), False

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
            if size <= 0 or self.deadline.has_passed:
                self.notes.append(f"The budget ran out at {done:,} draws, short of the target ESS or MCSE.")
                break
            self.check_size(done + 2 * size)
            total = self._round(size, total)
        problems = self._audit()
        for note in self.notes:
            warn(note)
        beyond = (
            self._tail_problems(total) if probe and not (self.stopped or self.deadline.has_passed) else None
        )
        result = self._wrapped(total, **reporting.verified(problems, beyond))
        return self._adapted(result) if options.adapt and result.unreliable and not problems else result

    def _adapted(self, first: ItemSamples) -> ItemSamples:
        """With fresh draws for each item that is unreliable, or for which they are far better."""
        options, plate, size = self.options, self.job.weigher.items, len(first.log_weights)
        assert plate is not None
        obstacle = None
        with seeded(derived(self.job.seed, "items")), torch.no_grad(), self.deadline.kept():
            densities = ItemDensities(plate)
            if not (self.stopped or (obstacle := densities.obstacle)):
                proposals = ItemProposals(densities, plate)
                draws = proposals.draw(size, options.sites)
                report = replace(self.report, uncovered={}, unreached=Counter(), from_prior={})
                fresh = reporting.item_samples(report, draws, "zero", first.plate, **reporting.verified([]))
                return first.improved_by(fresh, proposals.ess_fractions * size)
        cause = obstacle or (
            "the run was interrupted" if self.deadline.interrupted else "the run was cut short"
        )
        warn(f"No item has a proposal of its own, since {cause}.")
        return ItemSamples(first.plate, first, first.log_weights)

    def _audit(self) -> list[str]:
        """A run that was interrupted, or has used up its time, is not made again."""
        try:
            return audit_pairing(self.pairing, self.report)
        except Redo as redo:
            if not self.stopped and not self.deadline.has_passed:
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
                while sum(self.sizes) < wanted and (block := self._in_time(results)):
                    part, report = block
                    if report.cause and not self.report.cause:
                        warn_of_loop(LABEL, report.cause)
                    self.report.add(report)
                    bar.update(count := part.accumulator.size if self.job.stream else len(part.log_weights))
                    self.sizes.append(count)
                    yield part
        except KeyboardInterrupt:
            if not self.sizes:
                raise
            self._stop("Interrupted")

    def _in_time(self, results: Iterator[Any]) -> Any:
        """The next block, or None if the deadline comes first. The very first is always finished."""
        if not self.sizes or self.options.max_seconds == math.inf:
            return next(results, None)
        with self.deadline.kept():
            if not self.deadline.has_passed:
                return next(results, None)
        self._stop("Interrupted" if self.deadline.interrupted else "The time ran out")
        return None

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

    def _tail_problems(self, total: Draws | Streamed) -> list[str] | None:
        if isinstance(total, Draws):
            return None if self.options.items else probe_draws(self.pairing, total.log_weights, self.job.seed)
        found = total.accumulator
        if found.zeros == found.size:
            return None
        return probe_tail(self.pairing, found.measures, found.log_evidence.value, self.job.seed)

    def _wrapped(self, total: Any, **fields: Any) -> Any:
        options, report = self.options, self.report
        design = Design(tuple(self.sizes), replicates=True) if options.quasi and self.sizes[1:] else None
        fields |= {"sites": options.sites, "notes": self.notes, "design": design}
        if options.items:
            return reporting.item_samples(report, total, options.nan_policy, options.items, **fields)
        if isinstance(total, Draws):
            return reporting.weighted_samples(report, total, options.nan_policy, **fields)
        accumulator, preview, nans, infinities = total
        size = accumulator.size
        report.check_counts(size, options.nan_policy, nans, infinities, size - accumulator.zeros)
        provenance = reporting.provenance_of(report, size, **fields)
        result = StreamedEstimates(accumulator, preview.samples, preview.log_weights, provenance, nans)
        return reporting.with_weight_check(result)
