"""Many weighted draws from a pairing, with an account of what went wrong at which site."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_is.errors import SiteError, WeightError
from pyro_is.programs.batching import Batched, Columns, concatenate
from pyro_is.programs.guide_checks import is_auxiliary, names
from pyro_is.programs.pairing import Pairing
from pyro_is.programs.sites import DENSITY_ARGUMENT, Site, SiteFacts, total
from pyro_is.programs.supports import leaves_gap
from pyro_is.programs.target import add_terms
from pyro_is.programs.vmap_rules import factorisation_failed

_LOG_WEIGHT, _LOG_TARGET = ("log_weight",), ("log_target",)  # keys that no site can have


@dataclass
class Draws:
    """Weighted draws. `present` has a mask for each site that some draws lack."""

    samples: dict[str, Tensor]
    present: dict[str, Tensor]
    log_weights: Tensor
    log_target: Tensor

    @staticmethod
    def join(parts: "list[Draws]") -> "Draws":
        """Batches of draws as one."""
        log_weights = torch.cat([part.log_weights for part in parts])
        columns = (Columns(len(part.log_weights), part.samples, part.present) for part in parts)
        _, samples, present = concatenate(columns, len(log_weights))
        return Draws(samples, present, log_weights, torch.cat([part.log_target for part in parts]))


class Weigher:
    """Draws from a pairing in chunks, keeping only the sites in `keep` (all if None)."""

    def __init__(
        self,
        pairing: Pairing,
        *,
        keep: Collection[str] | None = None,
        chunk_size: int | None = None,
        loop: bool = False,
        compile: bool | str = False,
    ) -> None:
        self.pairing = pairing
        self.keep = keep
        self.batched = Batched(
            self._one_draw, "The model or guide", chunk_size=chunk_size, loop=loop, compile=compile
        )
        self.facts = SiteFacts()
        self.from_prior: dict[str, None] = {}
        self.uncovered: dict[str, None] = {}
        self.failed_factorisations = 0
        self._proposed: dict[str, None] = {}
        self._fixed_priors = pairing.proposal.fixed_priors()
        self._undefined: Counter[str] = Counter()
        self._rejections: Counter[str] = Counter()

    def draw(self, size: int, advance: Callable[[int], object] = lambda count: None) -> Draws:
        """Draw and weigh; `advance` hears of each finished chunk."""

        def reduce(chunk: Columns) -> Columns:
            advance(chunk.size)
            if not self.batched.looped:
                self._check_guide_sites()
            return self._reduce(chunk)

        with torch.no_grad():
            self.batched.expect({}, size)
            _, values, present = concatenate(map(reduce, self.batched.chunks({}, size)), size)
        log_weights, log_target = values.pop(_LOG_WEIGHT), values.pop(_LOG_TARGET)
        alive = log_weights > -torch.inf
        if alive.any():
            self._check_guide_sites()
        varying = {name: mask for name, mask in present.items() if not mask[alive].all()}
        return Draws(values, varying, log_weights, log_target)

    def check_weights(self, log_weights: Tensor, nan_policy: str) -> None:
        """Raise, naming the sites at fault, if some weights are undefined or all are zero."""
        size = len(log_weights)
        nans, infinities = int(log_weights.isnan().sum()), int(log_weights.isposinf().sum())
        if infinities or (nans and nan_policy == "raise"):
            count = infinities + (nans if nan_policy == "raise" else 0)
            raise WeightError(
                f"{count} of {size} log weights are {'+inf or NaN' if infinities else 'NaN'}, from "
                f"{_tally(self._undefined)}. Check that site's parameters and data for values outside their "
                "range." + ("" if infinities else ' nan_policy="zero" gives such draws zero weight.')
            )
        if not log_weights.isfinite().any():
            raise WeightError(
                f"All {size} draws have zero weight: they are rejected by "
                f"{_tally(self._rejections + self._undefined)}. Check that the data lie in their sites' "
                "supports and that the guide draws values that the model allows."
            )

    def _one_draw(self, _: object) -> dict[tuple[str, str], Tensor]:
        guide, model, _ = self.pairing.trace()
        terms = self.pairing.terms(guide, model)
        result = {
            (part, name): total(term) for part in terms._fields for name, term in getattr(terms, part).items()
        }
        self._proposed.update(
            (name, None) for name, s in guide.items() if not s.observed and not is_auxiliary(s, model)
        )
        for name, site in model.items():
            if self.facts.learn(site) and (self.keep is None or name in self.keep):
                result["value", name] = site.value
            if site.is_latent and (
                site.drawn or site.is_padded
            ):  # the weight has another term for it, or none
                result["joint", name] = _prior_density(site)
            if site.is_latent and site.drawn:
                self.from_prior[name] = None
            elif site.is_latent and name in guide and site.infer.get(DENSITY_ARGUMENT, True):
                fn = self._fixed_priors.get(name) if guide[name].is_delta else guide[name].fn
                gap = fn is not None and leaves_gap(fn, site.fn)
                if gap is not False:
                    result["gap", name] = torch.as_tensor(gap)
        failed = factorisation_failed()
        result["failed", ""] = torch.tensor(False) if failed is None else failed
        return result

    def _reduce(self, chunk: Columns) -> Columns:
        parts: dict[str, dict[str, Tensor]] = {
            key: {} for key in ("target", "proposal", "joint", "gap", "value")
        }
        failed = chunk.values.pop(("failed", ""))
        for key, value in chunk.values.items():
            if key in chunk.present and key[0] != "value":
                value = torch.where(chunk.present[key], value, value.new_zeros(()))
            parts[key[0]][key[1]] = value

        def add(part: str) -> Tensor:
            return add_terms(list(parts[part].values())).expand(chunk.size)

        log_target = add("target")
        zero = (log_target == -torch.inf) | failed.to(log_target.device)
        log_weights = torch.where(zero, -torch.inf, log_target - add("proposal"))
        if not log_weights.isfinite().all():
            self._blame(parts["target"], parts["proposal"], log_weights, failed)
        self.uncovered.update(
            (name, None) for name, gap in parts["gap"].items() if (gap.to(zero) & ~zero).any()
        )
        present = {name: mask for (part, name), mask in chunk.present.items() if part == "value"}
        if parts["joint"]:
            parts["target"] |= parts["joint"]
            log_target = add("target")
        return Columns(
            chunk.size, {_LOG_WEIGHT: log_weights, _LOG_TARGET: log_target, **parts["value"]}, present
        )

    def _blame(
        self, target: dict[str, Tensor], proposal: dict[str, Tensor], log_weights: Tensor, failed: Tensor
    ) -> None:
        """Count each draw against the first site, in program order, that spoils it."""
        undefined, zero = ~(log_weights < torch.inf), log_weights == -torch.inf
        signed = [(f"the guide's site '{name}'", -term) for name, term in proposal.items()]
        for label, term in signed + [(f"site '{name}'", term) for name, term in target.items()]:
            for remaining, spoils, counter in (
                (undefined, ~(term < torch.inf), self._undefined),
                (zero, term == -torch.inf, self._rejections),
            ):
                counter[label] += int((remaining & spoils).sum())
                remaining &= ~spoils
        count = int((zero & failed.to(zero)).sum())
        self.failed_factorisations += count
        self._rejections["a failed matrix factorisation"] += count

    def _check_guide_sites(self) -> None:
        unknown = [name for name in self._proposed if name not in self.facts.seen]
        if unknown:
            hint = f" The guide leaves out {names(self.from_prior)}: is it a typo?" if self.from_prior else ""
            raise SiteError(f"The guide draws {names(unknown)}, which the model does not have.{hint}")


def _prior_density(site: Site) -> Tensor:
    """NaN where the density is unknown or cannot be batched, since the weights do without it."""
    try:
        return site.log_prob_sum()
    except (AttributeError, RuntimeError):
        return torch.tensor(torch.nan, dtype=torch.float64)


def _tally(counter: Counter[str]) -> str:
    return ", ".join(f"{label} ({count} draws)" for label, count in counter.most_common(3) if count)
