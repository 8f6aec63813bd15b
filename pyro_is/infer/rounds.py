"""One call of an `ImportanceSampler`: rounds of blocks, until its target or its budget is reached."""

import math
import time
import warnings
from collections.abc import Generator, Iterable
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING, Any

from pyro_is.errors import (
    PyroISWarning,
    WeightError,
    warn,
)
from pyro_is.infer import reporting
from pyro_is.infer.blocks import Block, SamplingJob
from pyro_is.infer.progress import progress_bar
from pyro_is.programs.batching import warn_of_loop
from pyro_is.programs.execution import run_blocks
from pyro_is.programs.findings import Findings
from pyro_is.programs.pairing import Pairing
from pyro_is.programs.quasi import REPLICATES
from pyro_is.programs.weighing import Draws
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.seeding import seeded
from pyro_is.weights.design import Design

if TYPE_CHECKING:
    from pyro_is.infer.importance import ImportanceSampler


class Run:
    """Gathers a job's blocks, with their findings and sizes."""

    def __init__(self, sampler: "ImportanceSampler", job: SamplingJob, pairing: Pairing) -> None:
        self.sampler, self.job, self.pairing = sampler, job, pairing
        self.findings, self.sizes, self.notes = Findings(), list[int](), list[str]()
        self.deadline, self.stopped = time.perf_counter() + sampler.max_seconds, False

    def result(self) -> Any:
        sampler, size = self.sampler, self.sampler.num_samples
        total = self._round(size)
        while not self.stopped and (factor := self._shortfall(total)) > 1:
            done = sum(self.sizes)
            size = min(math.ceil(done * min(max(1.1 * factor - 1, 0.1), 9)), sampler.max_samples - done)
            if sampler.quasi:  # replicates must be alike
                size = (
                    min(size + self.sizes[0] - 1, sampler.max_samples - done) // self.sizes[0] * self.sizes[0]
                )
            if size <= 0 or time.perf_counter() > self.deadline:
                self.notes.append(f"The budget ran out at {done:,} draws, short of the target ESS or MCSE.")
                break
            sampler.check_memory_for(self.pairing, done + 2 * size)
            total = self._round(size, total)
        for note in self.notes:
            warn(note)
        return self._wrapped(total)

    def _round(self, size: int, earlier: Any = None) -> Any:
        first = len(self.sizes)
        blocks: Iterable[Block] = self.job.blocks(size, first)
        if self.sampler.quasi:
            count = size // self.sizes[0] if first else REPLICATES
            blocks = [Block(first + index, (size + count - 1 - index) // count) for index in range(count)]
        parts = self._finished(blocks, size)
        with closing(parts):
            if not self.job.stream:
                return Draws.join(chain(filter(None, [earlier]), parts), sum(self.sizes) + size)
            try:
                for part in parts:
                    earlier = earlier.merged(part) if earlier else part
            except KeyboardInterrupt:  # during a merge
                if not earlier:
                    raise
                self._stop("Interrupted")
            return earlier

    def _finished(self, blocks: Iterable[Block], size: int) -> Generator[Any, None, None]:
        """The blocks' draws, up to Ctrl-C or the deadline."""
        sampler, wanted = self.sampler, sum(self.sizes) + size
        if sampler.executor is not None:
            with seeded(self.job.seed):  # a guide's caches hold batched tensors now, which cannot be pickled
                self.pairing.proposal.prepare(self.pairing.args, self.pairing.kwargs)
        bar = progress_bar(sampler.progress, "Sampling", size)
        try:
            with bar, closing(run_blocks(self.job, blocks, sampler.executor)) as results:
                for part, findings in results:
                    if findings.cause and not self.findings.cause:
                        warn_of_loop("The model or guide", findings.cause)
                    self.findings.add(findings)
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
        sampler, factor = self.sampler, 0.0
        if not (sampler.target_ess or sampler.target_mcse):
            return factor
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PyroISWarning)  # the final result gives them, once
                result = self._wrapped(total)
        except WeightError:
            return 0.0 if self.findings.undefined.total() else math.inf
        if sampler.target_ess:
            factor = sampler.target_ess / float(result.ess.min() if sampler.items else result.diagnostics.ess)
        if sampler.target_mcse:
            estimate = result.log_evidence if sampler.f is None else result.expectation(sampler.f)
            factor = max(factor, (float(estimate.mcse.max()) / sampler.target_mcse) ** 2)
        return factor

    def _wrapped(self, total: Any) -> Any:
        sampler, findings = self.sampler, self.findings
        design = Design(tuple(self.sizes), replicates=True) if sampler.quasi and self.sizes[1:] else None
        fields: dict[str, Any] = {"sites": sampler.sites, "notes": self.notes, "design": design}
        if sampler.items:
            return reporting.item_samples(findings, total, sampler.nan_policy, sampler.items, **fields)
        if isinstance(total, Draws):
            return reporting.weighted_samples(findings, total, sampler.nan_policy, **fields)
        accumulator, preview, nans, infinities = total
        size = accumulator.size
        findings.check_counts(size, sampler.nan_policy, nans, infinities, size - accumulator.zeros)
        provenance = reporting.provenance_of(findings, size, **fields)
        return StreamedEstimates(accumulator, preview.samples, preview.log_weights, provenance, nans)
