"""As many of a weigher's draws as time allows."""

from torch import Tensor

from pyro_is.runs.deadline import Deadline
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.pairing_audit import audit_pairing
from pyro_is.weighing.site_report import SiteReport
from pyro_is.weighing.weigher import Draws, Weigher

FIRST_DRAWS = 32
LOOPED_BATCH = 4  # draws between looks at the clock, where they are made one at a time


def draw_until(weigher: Weigher, size: int, deadline: Deadline) -> Draws:
    """Up to the deadline or Ctrl-C, but at least one batch."""
    weigher.expect(2 if deadline.has_passed else size)
    batch = LOOPED_BATCH if weigher.batched.looped else weigher.batched.chunk_size or 1
    parts: list[Draws] = []
    try:
        for start in range(0, size, batch):
            parts.append(weigher.draw(min(batch, size - start)))
            if deadline.has_passed:
                break
    except KeyboardInterrupt:
        if not parts:
            raise
        deadline.interrupt()
    return Draws.join(parts)


def first_draws(pairing: Pairing, deadline: Deadline) -> tuple[Tensor, SiteReport]:
    """A few log weights. Raises if the guide does not match the model, or this path disagrees with Pyro."""
    weigher = Weigher(pairing, label=None)
    draws = draw_until(weigher, FIRST_DRAWS, deadline)
    if draws.log_weights.isfinite().any():
        weigher.report.check_guide_sites()
    audit_pairing(pairing, report := weigher.take_report())
    return draws.log_weights, report
