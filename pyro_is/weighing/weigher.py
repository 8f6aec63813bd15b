"""Many weighted draws from a pairing, with an account of what went wrong at which site."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched, run_once
from pyro_is.batching.columns import Columns, concatenate
from pyro_is.batching.draw_context import factorisation_failed
from pyro_is.batching.sampling import quasi_random
from pyro_is.batching.sobol import Uniforms, sobol_points
from pyro_is.density.shares import is_shares
from pyro_is.errors import SiteError
from pyro_is.programs.audit import Witness, telling_rows
from pyro_is.programs.sites import DENSITY_ARGUMENT, Site, total
from pyro_is.programs.supports import leaves_gap
from pyro_is.programs.target import add_terms
from pyro_is.weighing.boundary import is_alike, unreached_mass
from pyro_is.weighing.guide_checks import is_auxiliary
from pyro_is.weighing.item_plate import ItemPlate
from pyro_is.weighing.pairing import Pairing
from pyro_is.weighing.site_report import SiteReport
from pyro_is.weights.arrays import defined

LABEL = "The model or guide"
# Keys that no site can have.
_LOG_WEIGHT: Any = ("log_weight",)
_LOG_TARGET: Any = ("log_target",)
ITEM_WEIGHTS: Any = ("item_weights",)


@dataclass
class Draws:
    """Weighted draws. `present` has a mask for each site that some draws lack."""

    samples: dict[str, Tensor]
    present: dict[str, Tensor]
    log_weights: Tensor
    log_target: Tensor

    @staticmethod
    def join(parts: "Iterable[Draws]", size: int | None = None) -> "Draws":
        """Batches of draws as one. Given the most draws that there can be, it holds one batch at a time."""
        if size is None:
            parts = list(parts)
            size = sum(len(part.log_weights) for part in parts)
        return Draws.of(concatenate((part.columns for part in parts), size))

    @staticmethod
    def of(columns: Columns) -> "Draws":
        """The inverse of `columns`."""
        values = dict(columns.values)
        log_weights, log_target = values.pop(_LOG_WEIGHT), values.pop(_LOG_TARGET)
        alive = log_weights > -torch.inf
        varying = {name: mask for name, mask in columns.present.items() if not mask[alive].all()}
        return Draws(values, varying, log_weights, log_target)

    @property
    def columns(self) -> Columns:
        """The sites and the weights together."""
        values = {_LOG_WEIGHT: self.log_weights, _LOG_TARGET: self.log_target} | self.samples
        return Columns(len(self.log_weights), values, self.present)

    def first(self, size: int) -> "Draws":
        """A copy of the first few."""
        samples, present = (
            {k: x[:size].clone() for k, x in part.items()} for part in (self.samples, self.present)
        )
        return Draws(samples, present, self.log_weights[:size].clone(), self.log_target[:size].clone())


class Weigher:
    """Draws from a pairing in chunks, keeping only the sites in `keep` (all if None).

    With `quasi`, each call of `draw` is one scrambled Sobol sample. With `items`, the samples also have each
    item's log weight, under `ITEM_WEIGHTS`. `label` is as for `Batched`. A weigher may record a tape, so it
    must not outlive a change of the parameters.
    """

    def __init__(
        self,
        pairing: Pairing,
        *,
        keep: Collection[str] | None = None,
        chunk_size: int | None = None,
        loop: bool = False,
        compile: bool | str = False,
        quasi: bool = False,
        items: ItemPlate | None = None,
        label: str | None = LABEL,
    ) -> None:
        self.pairing, self.keep, self.items = pairing, keep, items
        self.batched = Batched(self._one_draw, label, chunk_size=chunk_size, loop=loop, compile=compile)
        self.report = SiteReport(has_guide=pairing.proposal.source is not None)
        self._fixed_priors = pairing.proposal.fixed_priors()
        self._heaviest = -math.inf
        self.num_uniforms = 0
        if quasi:
            with torch.random.fork_rng(), quasi_random(uniforms := Uniforms(None)):
                run_once(pairing.trace)
            self.num_uniforms = uniforms.asked

    def expect(self, size: int) -> None:
        """Get ready for that many draws."""
        with torch.no_grad(), torch.random.fork_rng():
            self.batched.expect(self._inputs(min(size, 2)), size)

    def draw(self, size: int, advance: Callable[[int], object] = lambda count: None) -> Draws:
        """Draw and weigh; `advance` hears of each finished chunk."""
        self.expect(size)
        return Draws.join(self._chunks(self._inputs(size), size, advance), size)

    def draw_at(self, uniforms: Tensor) -> Draws:
        """With `quasi`, the draws that the samplers make of these uniform numbers, `(N, num_uniforms)`."""
        return Draws.join(self._chunks({"": uniforms}, len(uniforms)), len(uniforms))

    def batches(self, size: int, elements: int) -> Iterator[Draws]:
        """The same draws, in batches of whole chunks that hold about that many elements."""
        held: list[Draws] = []
        for chunk in self._chunks(self._inputs(size), size):
            held.append(chunk)
            if len(held) * sum(x.numel() for x in (chunk.log_weights, *chunk.samples.values())) >= elements:
                yield Draws.join(held)
                held = []
        if held:
            yield Draws.join(held)

    def take_report(self) -> SiteReport:
        """The report so far. The counts of spoilt draws then start again."""
        batched = self.batched
        found = replace(self.report, looped=batched.looped, cause=batched.cause, notice=batched.notice)
        self.report = replace(
            found, undefined=Counter(), rejections=Counter(), unreached=Counter(), witnesses=[]
        )
        return copy.deepcopy(found)

    def _inputs(self, size: int) -> dict[str, Tensor]:
        return {"": sobol_points(self.num_uniforms, size)} if self.num_uniforms else {}

    def _chunks(
        self, inputs: dict[str, Tensor], size: int, advance: Callable[[int], object] = lambda count: None
    ) -> Iterator[Draws]:
        chunks = self.batched.chunks(inputs, size)
        while True:
            with torch.no_grad():
                if (chunk := next(chunks, None)) is None:
                    return
                if not self.batched.looped:
                    self.report.check_guide_sites()
                draws = self._reduce(chunk)
            advance(chunk.size)
            yield draws

    def _one_draw(self, row: dict[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        with quasi_random(Uniforms(row[""]) if row else None):
            guide, model, _ = self.pairing.trace()
        terms = self.pairing.terms(guide, model)
        result = {
            (part, name): total(term) for part in terms._fields for name, term in getattr(terms, part).items()
        }
        self.report.proposed.update(
            (name, None) for name, s in guide.items() if not s.observed and not is_auxiliary(s, model)
        )
        for name, site in model.items():
            if self.report.facts.learn(site) and (self.keep is None or name in self.keep):
                result["value", name] = site.value
            elif site.is_latent:
                result["dropped", name] = site.value
            # The weight has another term for it, or none.
            if site.is_latent and (site.drawn or site.is_padded):
                result["joint", name] = _prior_density(site)
            if site.is_latent and site.drawn:
                self.report.from_prior[name] = None
            elif site.is_latent and name in guide and site.infer.get(DENSITY_ARGUMENT, True):
                fn = self._fixed_priors.get(name) if guide[name].is_delta else guide[name].fn
                gap = fn is not None and leaves_gap(fn, site.fn)
                if gap is not False:
                    result["gap", name] = torch.as_tensor(gap)
                if is_shares(site.fn) and not is_alike(guide[name], site):
                    result["unreached", name] = unreached_mass(site)
        if self.items:
            result["value", ITEM_WEIGHTS] = self.items.log_weights(guide, model)
        failed = factorisation_failed()
        result["failed", ""] = torch.tensor(False) if failed is None else failed
        return result

    def _reduce(self, chunk: Columns) -> Draws:
        parts: dict[str, dict[str, Tensor]] = {
            key: {} for key in ("target", "proposal", "joint", "gap", "unreached", "value", "dropped")
        }
        failed = chunk.values.pop(("failed", ""))
        for key, value in chunk.values.items():
            if key in chunk.present and key[0] not in ("value", "dropped"):
                value = torch.where(chunk.present[key], value, value.new_zeros(()))
            parts[key[0]][key[1]] = value

        def add(part: str) -> Tensor:
            return add_terms(list(parts[part].values())).expand(chunk.size)

        log_target = add("target")
        zero = (log_target == -torch.inf) | failed.to(log_target.device)
        log_weights = torch.where(zero, -torch.inf, log_target - add("proposal").to(zero.device))
        if not log_weights.isfinite().all():
            self._blame(parts["target"], parts["proposal"], log_weights, failed)
        self.report.uncovered.update(
            (name, None) for name, gap in parts["gap"].items() if (gap.to(zero) & ~zero).any()
        )
        for name, mass in parts["unreached"].items():
            share = (defined(log_weights).softmax(0) * mass.to(log_weights)).nansum()
            self.report.unreached.update({name: chunk.size * float(share)})
        present = {name: mask for (part, name), mask in chunk.present.items() if part == "value"}
        if parts["joint"]:
            parts["target"] |= parts["joint"]
            log_target = add("target")
        self._note_witnesses(chunk, parts["target"], log_weights)
        samples = {name: value.to(log_weights.device) for name, value in parts["value"].items()}
        return Draws(samples, present, log_weights, log_target)

    def _note_witnesses(self, chunk: Columns, terms: dict[str, Tensor], log_weights: Tensor) -> None:
        """A few draws of the first chunk, and then each that is the heaviest so far."""
        if not float(defined(log_weights).max()) > self._heaviest:
            return
        rows = telling_rows(log_weights) if self._heaviest == -math.inf else telling_rows(log_weights, 1)
        self._heaviest, found = float(log_weights[rows[0]]), []
        for row in rows:
            values = {
                key[1]: value[row].clone()
                for key, value in chunk.values.items()
                if key[0] in ("value", "dropped") and (key not in chunk.present or chunk.present[key][row])
            }
            scores = {name: float(term[row]) for name, term in terms.items()}
            unscored = [name for name, score in scores.items() if not math.isfinite(score)]
            log_joint = sum(score for score in scores.values() if math.isfinite(score))
            found.append((float(log_weights[row]), Witness(values, log_joint, unscored)))
        self.report.keep_witnesses(self.report.witnesses + found)

    def _blame(
        self, target: dict[str, Tensor], proposal: dict[str, Tensor], log_weights: Tensor, failed: Tensor
    ) -> None:
        """Count each draw against the first site, in program order, that spoils it."""
        undefined, zero = ~(log_weights < torch.inf), log_weights == -torch.inf
        signed = [(f"the guide's site '{name}'", -term) for name, term in proposal.items()]
        for label, term in signed + [(f"site '{name}'", term) for name, term in target.items()]:
            for remaining, spoils, counter in (
                (undefined, ~(term < torch.inf), self.report.undefined),
                (zero, term == -torch.inf, self.report.rejections),
            ):
                spoils = spoils.to(remaining.device)
                counter[label] += int((remaining & spoils).sum())
                remaining &= ~spoils
        self.report.rejections["a failed matrix factorisation"] += int((zero & failed.to(zero)).sum())


def _prior_density(site: Site) -> Tensor:
    """NaN where the density is unknown or cannot be batched, since the weights do without it."""
    try:
        return site.log_prob_sum()
    except (AttributeError, RuntimeError, SiteError):
        return torch.tensor(torch.nan, dtype=torch.float64)
