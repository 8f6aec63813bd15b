"""What a check of a guide found, and its printout."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.errors import ReliabilityWarning, import_extra, names, warn
from pyro_is.infer.checking.correlations import Correlation
from pyro_is.infer.checking.margins import MATERIAL_RATIO, MATERIAL_SHIFT, Margins
from pyro_is.infer.checking.modes import DroppedMode
from pyro_is.infer.checking.plot import plot_margins
from pyro_is.infer.checking.remedies import Remedy
from pyro_is.results.estimate import Estimate, round_to_error
from pyro_is.results.summary import element_name, element_names
from pyro_is.results.tables import as_html, as_text, paragraphs
from pyro_is.results.weighted_samples import WeightedSamples

PRINTED_SITES, PRINTED_CORRELATIONS, PRINTED_REMEDIES, NAME_WIDTH = 10, 3, 2, 22
HEAVY = "Some elements have tails so heavy that their sd, if they have one, has no error bar."


class Causes(NamedTuple):
    """What further training by the ELBO gained, whether it got to its end, and what it left of the faults."""

    gain: Estimate
    rest_mcse: Tensor  # of the KL less that gain
    converged: bool
    margins: Mapping[str, Margins]


class Findings(NamedTuple):
    """All but the margins. `doubt` is against the posterior, and `bounds` names what stands in for it."""

    kl: Estimate
    correlations: Sequence[Correlation] = ()
    modes: Sequence[DroppedMode] = ()
    causes: Causes | None = None
    remedies: Sequence[Remedy] = ()
    doubt: str | None = None
    bounds: str | None = None
    notes: Sequence[str] = ()


class GuideReport:
    """How a guide differs from the posterior. It prints as a table, worst site first.

    Attributes:
        mean_error: by site, the guide's mean less the posterior's, over the posterior's sd.
        sd_ratio: by site, the guide's sd over the posterior's.
        kl: KL(guide ‖ posterior), in nats.
        training, family: the part of `kl` that further training by the ELBO removed, and the rest. None if
            the guide has no parameters or no density, or if there was nothing to explain.
        faulty: the sites with a mean over 0.2 sd off or an sd over 15% off, beyond doubt, worst first.
        trusted: the sites all of whose elements are within those limits, beyond doubt.
        undecided: the other sites.
        correlations: those that the guide lacks most, one for each pair of sites.
        dropped_modes: the modes of the posterior that the guide does not reach.
        remedies: what would help, each with its gain in nats, largest first.
        posterior: the draws that the guide was compared with.
        reliable: whether they can be trusted. If not, the errors are lower bounds, and no site is trusted.
    """

    def __init__(
        self, margins: Mapping[str, Margins], posterior: WeightedSamples, findings: Findings
    ) -> None:
        self.posterior, self.reliable, self._findings = posterior, findings.doubt is None, findings
        is_evidence = self.reliable or findings.bounds is not None
        ranked = sorted(margins, key=lambda name: -float(margins[name].severity.max()))
        self.faulty = [name for name in ranked if is_evidence and margins[name].off.any()]
        self.trusted = [name for name in margins if self.reliable and margins[name].right.all()]
        decided = {*self.faulty, *self.trusted}
        self.undecided = [name for name in ranked if name not in decided]
        self._margins = {name: margins[name] for name in (*self.faulty, *self.undecided, *self.trusted)}
        self.mean_error, self.sd_ratio = dict[str, Estimate](), dict[str, Estimate]()
        for name, found in margins.items():
            shift, shift_mcse, log_ratio, log_ratio_mcse = (x.reshape(found.shape) for x in found.errors)
            self.mean_error[name] = self._estimate(name, shift, shift_mcse)
            self.sd_ratio[name] = self._estimate(name, log_ratio.exp(), log_ratio.exp() * log_ratio_mcse)
        self.kl, self.training, self.family = findings.kl, *_split(findings.kl, findings.causes)
        self.correlations, self.dropped_modes = list(findings.correlations), list(findings.modes)
        self.remedies = sorted(findings.remedies, key=lambda remedy: -remedy.gain)

    def _estimate(self, site: str, value: Tensor, mcse: Tensor) -> Estimate:
        reasons = [HEAVY] * bool(self._margins[site].heavy.any()) + ([] if self.reliable else [self._caveat])
        if not value.isfinite().all():
            reasons.append("The site is NaN or infinite in some draws.")
        return plain_estimate(value, mcse, self.posterior.diagnostics.ess, reasons)

    @property
    def _caveat(self) -> str:
        if source := self._findings.bounds:
            return f"No reliable posterior was found, so the errors are lower bounds, from {source}."
        return (
            "No reliable posterior was found, so the errors may be far off, and only the KL is a lower bound."
        )

    def warn_if_unreliable(self) -> None:
        """Raise one `ReliabilityWarning` if there is no reliable posterior."""
        if not self.reliable:
            warn(f"{self._caveat} {self._findings.doubt}", ReliabilityWarning)

    def to_pandas(self) -> Any:
        """A row for each element, worst site first. Needs the extra "pandas"."""
        pandas, frames = import_extra("pandas", "pandas"), []
        for site, found in self._margins.items():
            columns: dict[str, Any] = {"site": site}
            for label, estimate in (("mean_error", self.mean_error[site]), ("sd_ratio", self.sd_ratio[site])):
                columns[label] = estimate.value.flatten().cpu().numpy()
                columns[f"{label}_mcse"] = estimate.mcse.flatten().cpu().numpy()
            columns["faulty"] = found.off.cpu().numpy() & (site in self.faulty)
            columns["trusted"] = found.right.cpu().numpy() & self.reliable
            frames.append(
                pandas.DataFrame(columns, pandas.Index(element_names(site, found.shape), name="name"))
            )
        return pandas.concat(frames)

    def plot(self, axes: Any = None) -> Any:
        """Each element's mean error and sd ratio, for the worst sites, on a pair of axes. Returns the figure.

        Needs the extra "plot".
        """
        return plot_margins({"": self._margins}, axes, "" if self.reliable else self._caveat)

    @property
    def margins(self) -> Mapping[str, Margins]:
        """The comparison of each site in full, worst first."""
        return self._margins

    def __repr__(self) -> str:
        return f"{textwrap.fill(self._headline(), 100)}\n\n{as_text(self._table(), self._footer())}"

    def _repr_html_(self) -> str:
        return paragraphs([self._headline()]) + as_html(self._table(), self._footer())

    def _headline(self) -> str:
        parts = [] if self.reliable else [self._caveat]
        if self.faulty:
            parts.append(f"The guide is off at {names(self.faulty)}.")
        if self.trusted:
            is_point = any(self._margins[name].point.any() for name in self.trusted)
            which = names(self.trusted) if self.faulty or self.undecided else "every site"
            parts.append(f"Its means {'' if is_point else 'and sds '}can be trusted at {which}.")
        else:
            parts.append("No site can be trusted." if not self.undecided else "No site is cleared.")
        return " ".join(parts)

    def _table(self) -> list[list[str]]:
        table = [["worst element", "mean error", "sd ratio", "median ratio", "off", "verdict"]]
        for site, found in list(self._margins.items())[:PRINTED_SITES]:
            index, size = found.worst, len(found.off)
            is_heavy = bool(found.heavy[index])
            shift, shift_mcse, log_ratio, log_mcse = (
                x[index] for x in (found.judged if is_heavy else found.errors)
            )
            cells = [_text(shift, shift_mcse), _text(log_ratio.exp(), log_ratio.exp() * log_mcse)]
            cells[1] = "-" if found.point[index] else cells[1]
            median = (
                f"{found.judged.log_ratio.nanmedian().exp():.2f}"
                if size > 1 and not found.point.any()
                else ""
            )
            count = f"{int(found.off.sum()) * (site in self.faulty):,} of {size:,}"
            table.append(
                [
                    short(element_name(site, found.shape, index)) + " *" * is_heavy,
                    *cells,
                    median,
                    count,
                    self._verdict(site),
                ]
            )
        width = max(len(row[-1]) for row in table)
        return [[*row[:-1], row[-1].ljust(width)] for row in table]

    def _verdict(self, site: str) -> str:
        found, causes = self._margins[site], self._findings.causes
        if site in self.trusted:
            return "mean trusted" if found.point.any() else "trusted"
        if site not in self.faulty:
            return "heavy tails" if self.reliable and found.heavy.any() else "undecided"
        if causes is None or site not in causes.margins:
            return found.fault
        left = float(causes.margins[site].severity.max())
        if left <= 1 and left < float(found.severity.max()) / 2:
            return f"{found.fault}: training"
        if not causes.converged:
            return found.fault
        return f"{found.fault}: {'both' if left < float(found.severity.max()) / 2 else 'family'}"

    def _footer(self) -> list[str]:
        lines = [
            f"Mean errors are in posterior sds; off is over {MATERIAL_SHIFT} of them, "
            f"or {MATERIAL_RATIO - 1:.0%} in the sd."
        ]
        if any(found.heavy[found.worst] for found in list(self._margins.values())[:PRINTED_SITES]):
            lines.append("* has tails too heavy for an sd, so its values were clipped to their central 95%.")
        if (hidden := len(self._margins) - PRINTED_SITES) > 0:
            lines.append(f"to_pandas() has {hidden:,} more site{'s' * (hidden > 1)}.")
        lines += self._divergence_lines()
        for mode in self.dropped_modes[:1]:
            share, others = sum(each.share for each in self.dropped_modes), len(self.dropped_modes) - 1
            which = (
                f"{others + 1} modes with {share:.0%} of the posterior, the largest"
                if others
                else f"a mode with {share:.0%} of the posterior,"
            )
            lines.append(f"The guide drops {which} near {short(mode.element)} = {mode.location:.3g}.")
        if pairs := self.correlations[:PRINTED_CORRELATIONS]:
            listed = (
                f"{short(x.first)} with {short(x.second)} ({x.posterior:.2f}, not {x.guide + 0:.2f})"
                for x in pairs
            )
            lines.append(f"Correlations that it lacks most: {', '.join(listed).replace('-0.00', '0.00')}.")
        lines += [
            f"{each.action}: gains about {each.gain:,.{int(each.gain < 20)}f} nats."
            for each in self.remedies[:PRINTED_REMEDIES]
        ]
        if not self.reliable:
            lines.append(f"The posterior: {self._findings.doubt} Try a larger max_seconds.")
        elif self.faulty:
            lines.append("For the right numbers now, use report.posterior.")
        return [*lines, *self._findings.notes]

    def _divergence_lines(self) -> list[str]:
        if not self.kl.value.isfinite():
            return list(self.kl.notes)
        is_bound = not self.kl.reliable
        line = f"KL(guide ‖ posterior) is {'at least ' * is_bound}{estimate_text(self.kl)} nats"
        if self.training is None or self.family is None or (causes := self._findings.causes) is None:
            return [f"{line}."]
        training, family = (
            estimate_text(self.training),
            "the rest" if is_bound else estimate_text(self.family),
        )
        if causes.converged:
            return [f"{line}: {training} from unfinished training, and {family} from the family."]
        return [f"{line}, of which at least {training} is from unfinished training."]


def plain_estimate(
    value: Tensor, mcse: Tensor, ess: float, reasons: Sequence[str] = (), notes: Sequence[str] = ()
) -> Estimate:
    """An estimate from the delta method, which has no tail of its own."""
    sizes, shapes = torch.full_like(value, ess), torch.full_like(value, math.nan)
    return Estimate(
        value, mcse, torch.zeros_like(value), sizes, shapes, "delta", tuple(reasons), tuple(notes)
    )


def _split(kl: Estimate, causes: Causes | None) -> tuple[Estimate | None, Estimate | None]:
    if causes is None:
        return None, None
    gain, unfinished = (
        causes.gain,
        ["The further training did not reach its optimum."] * (not causes.converged),
    )
    rest = (kl.value - gain.value).clamp(min=0)
    return (
        plain_estimate(gain.value, gain.mcse, float(gain.ess), unfinished),
        plain_estimate(rest, causes.rest_mcse, float(kl.ess), [*kl.reasons, *unfinished]),
    )


def estimate_text(estimate: Estimate) -> str:
    """A scalar estimate with its error, and without its verdict."""
    return _text(estimate.value, estimate.mcse)


def _text(value: Tensor, mcse: Tensor) -> str:
    if mcse < 1 and value.abs() < 1e5:
        return f"{round(float(value), 2) + 0:.2f} ± {max(float(mcse), 0.01):.2f}"
    return " ± ".join(round_to_error(float(value), float(mcse)))


def short(name: str) -> str:
    """A name that fits a table's column."""
    return name if len(name) <= NAME_WIDTH else f"{name[: NAME_WIDTH - 9]}…{name[-8:]}"
