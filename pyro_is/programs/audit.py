"""The audit of a run: a few of its draws go through plain Pyro, which must accept them and agree.

Batching, tapes, float64 and the checks done as masks each assume that the model still means the same. Where
it does not, the audit finds which assumption failed, and asks for the run to be made again without it.
"""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched, run_once
from pyro_is.batching.generators import ForeignRandomness, calls_random
from pyro_is.errors import PyroISError, names
from pyro_is.internals import pyros_validation, unvalidated
from pyro_is.programs.plain_trace import Refusal, plain_sites, plain_terms
from pyro_is.programs.precision import in_float64
from pyro_is.programs.sites import Site, Supply
from pyro_is.programs.supports import bounds, has_atom, unwrap
from pyro_is.programs.target import Target, log_joint, replay
from pyro_is.seeding import seeded

WITNESSES = 3
AUDITED_SITES = 1000  # after which a long program is not run for further witnesses
ABSOLUTE = 2e-3  # nats by which two log joints may differ, whatever their size
RELATIVE = 16  # and units of rounding, on the sum of their terms' sizes
VALUE_TOLERANCE = 1e-3  # of a deterministic site, relative to its largest element
JITTERS, JITTER_UNITS, JITTER_MARGIN = 4, 4, 4  # runs at latents moved by some units of rounding
MOST_ROUNDING = 0.1  # nats, of float32 against float64
REPEATS = 128  # runs at one point, of a model that takes random numbers there
Result = TypeVar("Result")


class Witness(NamedTuple):
    """One draw, with the log joint that the fast path gave it; that leaves out the `unscored` sites."""

    values: dict[str, Tensor]
    log_joint: float = math.nan
    unscored: Collection[str] = ()


class Redo(Exception):
    """The run disagrees with Pyro, but would agree on `target`. `problem` is for a run that is not redone."""

    def __init__(self, target: Target, problem: str) -> None:
        super().__init__(problem)
        self.target, self.problem = target, problem


def redone(run: Callable[[Target], Result], target: Target) -> Result:
    """`run(target)`, again on a more careful path for as long as an audit within it asks for one."""
    while True:
        try:
            return run(target)
        except Redo as redo:
            target = redo.target


def witnesses_of(
    samples: Mapping[str, Tensor],
    log_weights: Tensor,
    log_target: Tensor | None = None,
    present: Mapping[str, Tensor] | None = None,
) -> list[Witness]:
    """The heaviest draw, and those at evenly spaced quantiles of the cumulative weight."""
    present = present or {}
    return [
        Witness(
            {
                name: x[row].clone()
                for name, x in samples.items()
                if name not in present or present[name][row]
            },
            math.nan if log_target is None else float(log_target[row]),
        )
        for row in telling_rows(log_weights)
    ]


def telling_rows(log_weights: Tensor, count: int = WITNESSES) -> list[int]:
    """Up to `count` draws that have weight, the heaviest first, chosen without random numbers."""
    log_weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
    if not log_weights.isfinite().any():
        return []
    levels = (torch.arange(count - 1).to(log_weights) + 0.5) / max(1, count - 1)
    rows = torch.searchsorted(log_weights.softmax(0).cumsum(0), levels).clamp(max=len(log_weights) - 1)
    return list(dict.fromkeys([int(log_weights.argmax()), *rows.tolist()]))


def audit(
    target: Target,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    witnesses: Sequence[Witness],
    *,
    looped: bool = False,
    widened: bool = False,
) -> list[str]:
    """Why the run that made the `witnesses` is unreliable, if it is. It costs one model call for each.

    Raises a `SiteError` where Pyro refuses the model, and `Redo` where another path would agree with it.
    `looped` and `widened` say whether the run went one draw at a time, and whether in float64.
    """
    with seeded(0), pyros_validation(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sites = 0
        for witness in witnesses:
            check = _Check(target, args, kwargs, witness)
            if (difference := check.difference(looped)) and (
                problem := check.diagnose(difference, looped, widened)
            ):
                return [problem]
            if (
                witness is witnesses[0]
                and not (difference or widened)
                and (problem := check.rounding_error())
            ):
                return [problem]
            if (sites := sites + len(check.sites)) >= AUDITED_SITES:
                break
    return []


def has_hidden_randomness(
    target: Target,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    values: Mapping[str, Tensor],
    earlier: Mapping[str, Site] | None = None,
) -> bool:
    """Whether the model's log joint takes several values at these latents.

    That usually takes two model calls, or one if an `earlier` run at them is given.
    """

    def one_draw(_: object = None) -> dict[str, Tensor]:
        return {"": log_joint(target.trace(values, args, kwargs))}

    with seeded(0), torch.no_grad():
        foreign, state = ForeignRandomness(target, args, kwargs), torch.get_rng_state()
        found = run_once(one_draw)[""][None]
        if earlier is None or _varies(torch.cat([found, run_once(log_joint, earlier)[None].to(found)])):
            found = torch.cat([found, run_once(one_draw)[""][None]])
        is_drawing = foreign.is_used_by(lambda: run_once(one_draw)) or not state.equal(torch.get_rng_state())
        if is_drawing and not _varies(found):  # rare noise, or noise that only reaches a prediction
            found = Batched(one_draw, None)({}, REPEATS).values[""]
    return _varies(found)


def _varies(log_joints: Tensor) -> bool:
    return not torch.isclose(log_joints, log_joints[0], rtol=1e-6, atol=1e-6, equal_nan=True).all()


class _Check:
    """The comparison of one witness with plain Pyro."""

    def __init__(
        self, target: Target, args: tuple[Any, ...], kwargs: Mapping[str, Any], witness: Witness
    ) -> None:
        self.target, self.args, self.kwargs, self.witness = target, args, kwargs, witness
        self.sites: dict[str, Site] = {}
        self.random_state = torch.get_rng_state()
        self.compares_values = False  # of deterministic sites, which may hold noise
        self.slack: dict[str | None, float] = {}  # for rounding, by site; under None, for the log joint

    def difference(self, looped: bool) -> str | None:
        """How Pyro's run differs from the witness by more than rounding, if it does."""
        try:
            self.sites = self._run(self.witness.values)
            terms = plain_terms(self.sites, self.witness.unscored)
        except Refusal:
            if self._is_refused_for_rounding():
                return None
            raise
        if math.isnan(self.witness.log_joint):
            return None
        if drawn := [name for name, site in self.sites.items() if site.drawn and site.is_latent]:
            return f"Pyro's run also has the site {names(drawn)}"
        self.compares_values = self.random_state.equal(torch.get_rng_state())
        if not self._mismatch(self.sites, terms):
            return None
        with suppress(Refusal):  # anew, since the distributions have cached what they computed in float32
            self.sites = self._run(self.witness.values)
        terms = plain_terms(self.sites, self.witness.unscored, widened=True)
        if not self._mismatch(self.sites, terms) or self._is_out_of_range():
            return None
        with unvalidated():
            again = self._run(self.witness.values)
        totals = [
            sum(found.values()) for found in (terms, plain_terms(again, self.witness.unscored, widened=True))
        ]
        if _varies(torch.tensor(totals, dtype=torch.float64)):  # noise must not pass for rounding
            return self._mismatch(self.sites, terms)
        noisy = [
            name
            for name, site in self.sites.items()
            if site.is_deterministic and name in again and _distance(site.value, again[name].value)
        ]
        if noisy and not looped and calls_random(partial(self._run, self.witness.values)):
            return f"noise in {names(noisy)} that all draws of a batch share"
        self.slack = dict.fromkeys(noisy, math.inf)
        self._measure_rounding(terms)
        return self._mismatch(self.sites, terms)

    def diagnose(self, difference: str, looped: bool, widened: bool) -> str | None:
        """Raise `Redo` if a path is left that may agree. None if the difference is harmless."""
        target = self.target
        problem = f"The run disagrees with Pyro's own trace at one of its draws: {difference}."
        latents = {name: site.value for name, site in self.sites.items() if site.is_latent}
        if has_hidden_randomness(target, self.args, self.kwargs, latents):
            if widened:
                problem += " The model draws random numbers outside pyro.sample: give them a site."
                raise Redo(target.changed(is_noisy=True), problem)
            if looped or not self._has_foreign_noise():
                return None
        elif widened and self._agrees_when_widened():
            if not target.widens_data:
                return None  # the data's arithmetic is Pyro's, so the rest is float32's own error
            raise Redo(target.changed(widens_data=False), f"{problem} Convert the model's data to float64.")
        if not looped:
            cause = f"in a batch it computes something else than in Pyro ({difference})"
            raise Redo(target.changed(loop_cause=cause), f"{problem} Check the model's try and except.")
        return f"{problem} Check that the model keeps no state between calls."

    def rounding_error(self) -> str | None:
        """For a run in float32 that agrees with Pyro: whether both are far from the true density."""
        has_float32 = any(x.dtype == torch.float32 for x in self._continuous().values())
        if (
            math.isnan(self.witness.log_joint)
            or not has_float32
            or not self.compares_values
            or self._is_out_of_range()
        ):
            return None
        try:
            with unvalidated():
                terms = plain_terms(self._widened_run(everything=False), self.witness.unscored, widened=True)
        except PyroISError:
            return None
        if not MOST_ROUNDING < (error := abs(sum(terms.values()) - self.witness.log_joint)) < math.inf:
            return None
        if has_hidden_randomness(self.target, self.args, self.kwargs, self.witness.values):
            return None
        return (
            f"The model's own float32 arithmetic is off by {error:.2g} in the log density of the heaviest "
            "draw. Convert its data and parameters to float64."
        )

    def _run(self, values: Mapping[str, Tensor]) -> dict[str, Site]:
        return plain_sites(self.target, _unpadded(values), self.args, self.kwargs)

    def _widened_run(self, everything: bool) -> dict[str, Site]:
        values = {name: x.double() if x.is_floating_point() else x for name, x in self.witness.values.items()}
        with in_float64(everything):
            return self._run(values)

    def _is_refused_for_rounding(self) -> bool:
        """Whether Pyro accepts the draw in float64, as when a scale underflows or a matrix loses its rank."""
        with suppress(Exception):
            self.sites = run_once(self.target.trace, self.witness.values, self.args, self.kwargs)
        if self._is_out_of_range():
            return True
        if not any(x.dtype == torch.float32 for x in self.witness.values.values()):
            return False
        try:
            sites = self._widened_run(everything=False)
            with in_float64(everything=False):
                plain_terms(sites, self.witness.unscored)
        except PyroISError:
            return False
        return True

    def _agrees_when_widened(self) -> bool:
        try:
            with unvalidated():
                sites = self._widened_run(self.target.widens_data)
        except PyroISError:
            return False
        return not self._mismatch(sites, plain_terms(sites, self.witness.unscored, widened=True))

    def _has_foreign_noise(self) -> bool:
        """Whether the model varies even when torch's random state does not."""
        found = []
        for _ in range(JITTERS):
            with torch.random.fork_rng(), unvalidated():
                found.append(sum(plain_terms(self._run(self.witness.values), self.witness.unscored).values()))
        return _varies(torch.tensor(found))

    def _continuous(self) -> dict[str, Tensor]:
        return {
            name: site.value
            for name, site in self.sites.items()
            if site.is_latent and site.value.is_floating_point() and not site.is_discrete
        }

    def _is_out_of_range(self) -> bool:
        """Whether a latent has rounded to an end of its support, so that the draw is not what was scored."""
        return any(
            ((x == end) | ((x - end).abs() <= torch.finfo(x.dtype).tiny)).any()
            for name, x in self._continuous().items()
            if not has_atom(self.sites[name].fn)
            for end in bounds(self.sites[name].fn)
        )

    def _measure_rounding(self, terms: Mapping[str, float]) -> None:
        """Allow for rounding: it grows in the model as a change in the latents' last digits does."""
        for _ in range(JITTERS):
            moved = {
                name: x * (1 + JITTER_UNITS * torch.finfo(x.dtype).eps * (2 * torch.rand_like(x) - 1))
                for name, x in self._continuous().items()
            }
            with suppress(PyroISError), unvalidated(), torch.random.fork_rng():
                torch.set_rng_state(self.random_state)
                sites = self._run(self.witness.values | moved)
                others = plain_terms(sites, self.witness.unscored, widened=True)
                changes: dict[str | None, float] = {None: abs(sum(others.values()) - sum(terms.values()))}
                changes |= {
                    name: _distance(site.value, self.sites[name].value)
                    for name, site in sites.items()
                    if site.is_deterministic and name in self.sites
                }
                for key, change in changes.items():
                    if math.isfinite(change):
                        self.slack[key] = max(self.slack.get(key, 0.0), JITTER_MARGIN * change)

    def _mismatch(self, sites: Mapping[str, Site], terms: Mapping[str, float]) -> str | None:
        claimed, found = self.witness.log_joint, sum(terms.values())
        dtypes = {torch.get_default_dtype(), *(site.value.dtype for site in self.sites.values())}
        unit = max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)
        size = sum(abs(term) for term in terms.values() if math.isfinite(term))
        if found != claimed and not (
            abs(found - claimed) <= ABSOLUTE + RELATIVE * unit * size + self.slack.get(None, 0.0)
        ):
            return f"a log joint of {claimed:.6g}, where Pyro has {found:.6g}"
        for name, site in sites.items():
            kept = self.witness.values.get(name)
            if self.compares_values and site.is_deterministic and kept is not None:
                scale = 1e-3 + _distance(kept, torch.zeros_like(kept))
                if _distance(site.value, kept) > VALUE_TOLERANCE * scale + self.slack.get(name, 0.0):
                    return f"another value of '{name}' than Pyro has"
        return None


def _distance(first: Tensor, second: Tensor) -> float:
    """The largest finite difference between elements; zero where the shapes differ, as padding makes them."""
    if first.shape != second.shape or not first.numel():
        return 0.0
    return float((first.double() - second.double()).abs().nan_to_num(0.0, 0.0).max())


def _unpadded(values: Mapping[str, Tensor]) -> Supply:
    """`replay`, for values that may be padded to the longest of their site's."""

    def supply(name: str, fn: Any) -> Tensor | None:
        value = values.get(name)
        if value is None or not hasattr(fn, "batch_shape"):
            return value
        shape = torch.Size(fn.batch_shape + fn.event_shape)
        if value.numel() > shape.numel() and value.isnan().any():
            for dim in range(value.dim()):
                value = value.narrow(dim, 0, shape[dim] if dim < len(shape) else 1)
        if isinstance(unwrap(fn), torch.distributions.Categorical):
            value = value.long()
        return replay({name: value})(name, fn)

    return supply
