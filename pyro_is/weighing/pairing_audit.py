"""The audit of a run that drew from a guide."""

import warnings
from contextlib import suppress

import torch

from pyro_is.internals import pyros_validation
from pyro_is.programs.audit import audit
from pyro_is.programs.plain_trace import Refusal, plain_sites
from pyro_is.seeding import seeded
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.site_report import SiteReport

GUIDE_TRIES = 8


def audit_pairing(pairing: Pairing, report: SiteReport) -> list[str]:
    """`audit` on the report's witnesses, after a plain run of the guide."""
    if pairing.proposal.source is not None and report.witnesses:
        _check_guide(pairing)
    witnesses = [witness for _, witness in report.witnesses]
    return audit(pairing.target, pairing.args, pairing.kwargs, witnesses, looped=report.looped)


def _check_guide(pairing: Pairing) -> None:
    """Raise if Pyro refuses every run. Parameters that are invalid in only some show in the weights."""
    with seeded(0), pyros_validation(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(GUIDE_TRIES - 1):
            with suppress(Refusal):
                plain_sites(pairing.proposal, None, pairing.args, pairing.kwargs)
                return
        try:
            plain_sites(pairing.proposal, None, pairing.args, pairing.kwargs)
        except Refusal as error:
            raise Refusal(f"In the guide: {error}") from error.__cause__
