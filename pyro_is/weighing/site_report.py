"""What a run's draws have shown about its sites, and what went wrong at which."""

from collections import Counter
from dataclasses import dataclass, field

from torch import Tensor

from pyro_is.errors import SiteError, WeightError, names
from pyro_is.programs.audit import WITNESSES, Witness
from pyro_is.programs.site_facts import SiteFacts


@dataclass
class SiteReport:
    """The dicts serve as ordered sets of sites; the counters count spoilt draws by their cause.

    `unreached` sums, over the draws, the share of a site's mass that rounding hides. `witnesses` has a few
    draws for the audit, each after its log weight.
    """

    has_guide: bool = False
    facts: SiteFacts = field(default_factory=SiteFacts)
    proposed: dict[str, None] = field(default_factory=dict)
    from_prior: dict[str, None] = field(default_factory=dict)
    uncovered: dict[str, None] = field(default_factory=dict)
    undefined: Counter[str] = field(default_factory=Counter)
    rejections: Counter[str] = field(default_factory=Counter)
    unreached: Counter[str] = field(default_factory=Counter)
    witnesses: list[tuple[float, Witness]] = field(default_factory=list)
    looped: bool = False
    cause: str | None = None
    notice: str | None = None

    @property
    def failed_factorisations(self) -> int:
        return self.rejections["a failed matrix factorisation"]

    def add(self, other: "SiteReport") -> None:
        """Take in the report of other draws."""
        witnesses = self.witnesses + other.witnesses
        for ours, theirs in ((self, other), (self.facts, other.facts)):
            for name, value in vars(theirs).items():
                if isinstance(value, dict):
                    getattr(ours, name).update(value)
                elif not getattr(ours, name):
                    setattr(ours, name, value)
        self.keep_witnesses(witnesses)

    def keep_witnesses(self, witnesses: list[tuple[float, Witness]]) -> None:
        """Keep the heaviest, and the earliest of the others."""
        heaviest = max(witnesses, key=lambda found: found[0], default=None)
        self.witnesses = sorted(witnesses, key=lambda found: found is not heaviest)[:WITNESSES]

    def check_guide_sites(self) -> None:
        """Raise if the guide has drawn a site that the model never had."""
        if unknown := [name for name in self.proposed if name not in self.facts.seen]:
            hint = f" The guide leaves out {names(self.from_prior)}: is it a typo?" if self.from_prior else ""
            raise SiteError(f"The guide draws {names(unknown)}, which the model does not have.{hint}")

    def check_weights(self, log_weights: Tensor, nan_policy: str | None) -> None:
        """Raise, naming the sites at fault, if some weights are undefined or all are zero.

        `nan_policy` is None for a caller that has no such option.
        """
        counts = (
            int(bad.sum()) for bad in (log_weights.isnan(), log_weights.isposinf(), log_weights.isfinite())
        )
        self.check_counts(len(log_weights), nan_policy, *counts)

    def check_counts(
        self, size: int, nan_policy: str | None, nans: int, infinities: int, finite: int
    ) -> None:
        """`check_weights`, from how many log weights there are of each kind."""
        if finite:
            self.check_guide_sites()
        if infinities or (nans and nan_policy != "zero"):
            count = infinities + (nans if nan_policy != "zero" else 0)
            raise WeightError(
                f"{count} of {size} log weights are {'+inf or NaN' if infinities else 'NaN'}, from "
                f"{_tally(self.undefined)}. Check that site's parameters and data for values outside their "
                "range."
                + ("" if infinities or not nan_policy else ' nan_policy="zero" gives such draws zero weight.')
            )
        if not finite:
            raise WeightError(
                f"All {size} draws have zero weight: they are rejected by "
                f"{_tally(self.rejections + self.undefined)}. Check that the data lie in their sites' "
                "supports, and that the proposal reaches values that the model allows."
            )


def _tally(counter: Counter[str]) -> str:
    return ", ".join(f"{label} ({count} draws)" for label, count in counter.most_common(3) if count)
