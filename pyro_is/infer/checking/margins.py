"""How far a guide's means and sds are from the posterior's, element by element."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.weights.arrays import BLOCK_ELEMENTS
from pyro_is.weights.estimators import Variance, quantiles

MATERIAL_SHIFT = 0.2  # posterior sds; a 95% interval that is shifted so far still covers 94.5%
MATERIAL_RATIO = 1.15  # of the sds, either way; a 95% interval that is so much too narrow covers 91%
FALSE_ALARMS = 0.05  # the chance that a guide whose errors are all only just material is faulted
HEAVY_KURTOSIS = 30.0  # from which a few draws decide a variance, and its error bar is too small
CLIPPED = 0.025  # of each tail of such an element, where the verdict is made
LEAST_DISCRETE_SD = 0.25  # for the verdict, so that a rare outcome's probability may be off by 0.05


class Errors(NamedTuple):
    """The guide's shift in posterior sds and the log ratio of the sds, each with its standard error."""

    shift: Tensor
    shift_mcse: Tensor
    log_ratio: Tensor
    log_ratio_mcse: Tensor


@dataclass(frozen=True)
class Margins:
    """One site's `errors` by flat element, and those on which it is `judged`.

    The two differ for elements that are discrete or `heavy` in their tails. An element that the guide fixes
    at a `point` is judged by its mean alone. `sites` is the number of sites that were compared.
    """

    shape: torch.Size
    errors: Errors
    judged: Errors
    heavy: Tensor
    point: Tensor
    posterior_sd: Tensor
    sites: int

    def _sizes(self, score: float) -> Tensor:
        """Both errors in multiples of a material one, `(2, elements)`, plus so many standard errors."""
        shift, shift_mcse, log_ratio, log_ratio_mcse = self.judged
        spread = (log_ratio.abs() + score * log_ratio_mcse) / math.log(MATERIAL_RATIO)
        return torch.stack(
            [(shift.abs() + score * shift_mcse) / MATERIAL_SHIFT, spread.where(~self.point, 0.0)]
        )

    @cached_property
    def _least_sizes(self) -> Tensor:
        tests = 2 * self.sites * len(self.heavy)
        return self._sizes(NormalDist().inv_cdf(FALSE_ALARMS / tests)).nan_to_num(-math.inf, math.inf)

    @cached_property
    def severity(self) -> Tensor:
        """The larger error of each element in multiples of a material one, as far as it is beyond doubt."""
        return self._least_sizes.amax(0)

    @property
    def off(self) -> Tensor:
        """Which elements are materially off."""
        return self.severity > 1

    @cached_property
    def right(self) -> Tensor:
        """Which elements are shown not to be. To clear a site all must pass, which needs no correction."""
        return (self._sizes(-NormalDist().inv_cdf(FALSE_ALARMS)) < 1).all(0) & ~self.heavy

    @property
    def worst(self) -> int:
        """The flat index of the worst element."""
        return int((self.severity if self.off.any() else self._sizes(0).nan_to_num(0.0).amax(0)).argmax())

    @property
    def fault(self) -> str:
        """What is wrong with the worst element, in a word or two."""
        shifted, spread = (self._least_sizes[:, self.worst] > 1).tolist()
        width = "narrow" if self.judged.log_ratio[self.worst] < 0 else "wide"
        return f"shifted, {width}" if shifted and spread else "shifted" if shifted else f"too {width}"

    def in_units_of(self, sd: Tensor) -> "Margins":
        """With the shifts measured in this sd, where it is the larger."""
        factor = (self.posterior_sd / sd.flatten().to(self.posterior_sd)).nan_to_num(1.0).clamp(max=1)
        errors, judged = (
            x._replace(shift=x.shift * factor, shift_mcse=x.shift_mcse * factor)
            for x in (self.errors, self.judged)
        )
        return replace(self, errors=errors, judged=judged)


class _Side:
    """One site in one set of draws."""

    def __init__(self, draws: WeightedSamples, site: str, elements: Tensor | None) -> None:
        log_weights = draws.log_weights
        if site in draws.present:
            log_weights = log_weights.masked_fill(~draws.present[site], -math.inf)
        self.weights, self.variance = log_weights.softmax(0), Variance(draws.provenance.design)
        self.ess = draws.provenance.relative_efficiency / float(self.weights.square().sum())
        self._columns = draws.samples[site].reshape(len(log_weights), -1)
        if elements is not None:
            self._columns = self._columns[:, elements]

    def rows(self, span: slice) -> Tensor:
        """Some elements, `(B, N)`. A draw without weight may hold anything, so it copies the heaviest."""
        rows, alive = self._columns[:, span].T.to(self.weights).contiguous(), self.weights > 0
        return rows if alive.all() else rows.where(alive, rows[:, self.weights.argmax(), None])


class _Spread:
    """The means and sds of some rows, with each draw's part in their errors."""

    def __init__(self, side: _Side, rows: Tensor, least_variance: Tensor | float) -> None:
        first = rows[:, side.weights.argmax()]
        centred = rows - first[:, None]  # exactly zero for a constant
        self.mean = first + (offset := centred @ side.weights)
        centred -= offset[:, None]
        squares = centred.square()
        self.variance = squares @ side.weights
        self.sd = (self.variance + least_variance).sqrt()
        self.kurtosis = squares.square() @ side.weights / self.variance.square()
        self.mean_terms = centred.mul_(side.weights)
        scale = (0.5 / self.sd.square()).nan_to_num(0.0, 0.0)
        self.log_sd_terms = squares.sub_(self.variance[:, None]).mul_(scale[:, None]).mul_(side.weights)


def compare_margins(
    guide: WeightedSamples,
    posterior: WeightedSamples,
    site: str,
    has_density: bool,
    elements: Tensor | None = None,
) -> Margins:
    """Of a site that both sets of draws have, or of a flat mask of it. Errors are by the delta method."""
    sides = _Side(guide, site, elements), _Side(posterior, site, elements)
    shape = posterior.samples[site].shape[1:] if elements is None else torch.Size([int(elements.sum())])
    step = max(1, BLOCK_ELEMENTS // max(guide.num_samples, posterior.num_samples))
    blocks = [_block(sides, slice(start, start + step)) for start in range(0, shape.numel(), step)]
    table = torch.cat(blocks, 1)
    heavy, constant, posterior_sd = table[8:]
    point = (constant > 0) & (not has_density)
    return Margins(
        shape, Errors(*table[:4]), Errors(*table[4:8]), heavy > 0, point, posterior_sd, len(posterior.samples)
    )


def _block(sides: tuple[_Side, _Side], span: slice) -> Tensor:
    ours, theirs = (side.rows(span) for side in sides)
    errors, guide, posterior = _errors(sides, ours, theirs, 0.0)
    discrete = _is_whole(ours) & _is_whole(theirs)
    heavy = ((guide.kurtosis > HEAVY_KURTOSIS) | (posterior.kurtosis > HEAVY_KURTOSIS)) & ~discrete
    judged = errors.clone()
    if discrete.any():
        judged[:, discrete] = _errors(sides, ours[discrete], theirs[discrete], LEAST_DISCRETE_SD**2)[0]
    if heavy.any():
        parts, levels = (ours[heavy], theirs[heavy]), ours.new_tensor([CLIPPED, 1 - CLIPPED])
        ends = torch.cat(
            [quantiles(side.weights, x, levels) for side, x in zip(sides, parts, strict=True)], 1
        )
        lower, upper = ends.aminmax(dim=1, keepdim=True)
        judged[:, heavy] = _errors(sides, parts[0].clamp(lower, upper), parts[1].clamp(lower, upper), 0.0)[0]
    return torch.cat([errors, judged, torch.stack([heavy, guide.variance == 0, posterior.sd])])


def _is_whole(rows: Tensor) -> Tensor:
    """Whether a row holds small whole numbers; rounding makes every large float one."""
    found = rows[:, 0] == rows[:, 0].round()
    chosen = rows[found]
    found[found.clone()] = ((chosen == chosen.round()) & (chosen.abs() < 2**20)).all(1)
    return found


def _errors(
    sides: tuple[_Side, _Side], ours: Tensor, theirs: Tensor, least_variance: float
) -> tuple[Tensor, _Spread, _Spread]:
    """The fields of `Errors` as rows, and the two spreads behind them."""
    guide, posterior = _Spread(sides[0], ours, least_variance), _Spread(sides[1], theirs, least_variance)
    gap = guide.mean - posterior.mean
    # That all draws agree shows only that other values have a probability under about 1 / ESS.
    unseen = posterior.sd == 0
    sd = posterior.sd.where(~unseen, gap.abs().maximum(guide.sd) / math.sqrt(sides[1].ess))
    shift = gap / sd
    shift_terms = posterior.log_sd_terms.mul(gap[:, None]).add_(posterior.mean_terms)
    shift_mcse = (
        sides[0].variance(guide.mean_terms) + sides[1].variance(shift_terms).nan_to_num(0.0)
    ).sqrt() / sd
    variance = sides[0].variance(guide.log_sd_terms) + sides[1].variance(posterior.log_sd_terms).nan_to_num(
        0.0
    )
    table = torch.stack([shift, shift_mcse, (guide.sd / sd).log(), variance.sqrt()])
    table[1::2, unseen] += table[::2, unseen].abs().nan_to_num(0.0, 0.0) / 8
    rounding = 1e-5 * posterior.mean.abs()  # of float32, in a quantity that depends on no latent
    table[:, (gap.abs() <= rounding) & (guide.sd.maximum(posterior.sd) <= rounding / 50)] = 0.0
    return table, guide, posterior
