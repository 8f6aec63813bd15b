"""A small Gaussian for each group, by Gaussian variational inference on all groups at once.

The best Gaussian N(m, S) has E[∇f] = 0 and S⁻¹ = E[−∇²f] (Opper and Archambeau, 2009). Newton's method solves
these equations, with the expectations taken over sigma points m ± √3 S^½ e_j (Julier and Uhlmann, 1997).
"""

import math

import torch
from torch import Tensor

from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.geometry.quasi_newton import Ascent
from pyro_is.adaptation.proposals.conditionals import FEW_STEPS, MOST_STEPS, REACH, LocalFits, Rule
from pyro_is.adaptation.proposals.lattices import SCALES, lattice_draws
from pyro_is.adaptation.thresholds import MATERIAL, ROUGH
from pyro_is.weights.arrays import defined, normals

UNDAMPED_STEPS = 2
CURVATURE_RANGE = 1 / 25, 1e4  # relative to the present fit, within one step
UNCHANGED = 1e-3  # a relative change of the curvature
COUNTS = (3, 4, 5, 6, 8, 13, 21, 34, 55, 89)


class BlockGaussians:
    """Fits are rows of (m, U), with S = U Uᵀ, U upper triangular and its diagonal as a logarithm.

    Tensors have the groups last, where operations on many small matrices vectorise.
    """

    def __init__(self, nested: NestedDensity) -> None:
        self.nested, self.block, self.count = nested, nested.block, nested.count
        self.colours = (
            torch.arange(nested.size) // nested.count == torch.arange(nested.block)[:, None]
        ).double()
        self.is_heavy: Tensor | None = None  # the groups whose tails a logistic does not cover
        self._identity = torch.eye(self.block, dtype=torch.float64)[..., None]
        self._weights = torch.full((2 * self.block + 1,), 1 / (2 * REACH**2), dtype=torch.float64)
        self._weights[0] = 1 - self.block / REACH**2

    @property
    def rules(self) -> dict[Rule, float]:
        """One draw comes from the Gaussian itself, and more from a lattice."""
        refitting = 4 * len(self._weights)
        return {
            Rule(count, refit): count + refit * refitting for count in (1, *COUNTS) for refit in (False, True)
        }

    def unpacked(self, fits: Tensor) -> tuple[Tensor, Tensor]:
        """m `(N, block, G)` and U `(N, block, block, G)`."""
        parts = fits.unflatten(1, (1 + self.block, self.block, self.count))
        scales = parts[:, 1:].diagonal(dim1=1, dim2=2).mT.clamp(-200, 200).exp()
        shears = parts[:, 1:] * (1 - self._identity) + self._identity
        return parts[:, 0], shears * scales[:, None]

    def _packed(self, locs: Tensor, factors: Tensor) -> Tensor:
        scales = factors.diagonal(dim1=1, dim2=2).mT[:, None]
        entries = torch.where(self._identity > 0, scales.log(), factors / scales)
        return torch.cat([locs[:, None], entries], 1).flatten(1)

    def at(self, inner: Tensor) -> Tensor:
        locs = inner.unflatten(1, (self.block, self.count))
        return self._packed(locs, (0.1 * self._identity).expand(len(locs), -1, -1, self.count))

    def objective(self, outer: Tensor, fits: Tensor, slack: float = 0.0) -> Ascent:
        """The evidence lower bound. At the best fit, its gradient is E[∇_θ log p]."""
        return self._newton(outer, fits, MOST_STEPS, max(ROUGH / 20, slack))

    def fitted(self, outer: Tensor, fits: Tensor) -> Tensor:
        return self.objective(outer, fits, ROUGH / 3).memory

    def heights(self, outer: Tensor, fits: Tensor) -> Tensor:
        return self._newton(outer, fits, FEW_STEPS, 1.0).values

    def scales(self, fits: Tensor) -> Tensor:
        return self.unpacked(fits)[1].norm(dim=2).flatten(1)

    def climbed(self, outer: Tensor, starts: Tensor) -> LocalFits:
        fits = self.fitted(outer.expand(len(starts), -1), self.at(starts))
        locs, factors = self.unpacked(fits)
        heights = defined(self.nested.by_group(outer, locs.flatten(1)[None])[1][0])
        return LocalFits(fits, self.scales(fits), heights + factors.diagonal(dim1=1, dim2=2).log().sum(2))

    def find_heavy_tails(self, outer: Tensor, fit: Tensor) -> None:
        """Mark the groups with mass far out along an axis, where a logistic has a tenth of their density."""
        (locs, factors), far = self.unpacked(fit), 4 * 1.5 ** torch.arange(7).to(fit)
        offsets = torch.cat([far, -far])[:, None, None, None] * factors[0].transpose(0, 1)
        points = torch.cat([locs, locs + offsets.flatten(0, 1)]).flatten(1)
        heights = defined(self.nested.by_group(outer, points[None])[1][0])
        falls, far = heights[0] - heights[1:], far.repeat(2).repeat_interleave(self.block)[:, None]
        is_heavy = ((falls < far / SCALES[1] - math.log(30)) & (falls < MATERIAL + far.log())).any(0)
        self.is_heavy = is_heavy if is_heavy.any() else None

    def draw(self, outer: Tensor, fits: Tensor, rule: Rule, rough: Tensor) -> tuple[Tensor, Tensor]:
        if rough.any():
            settled = ROUGH / 2 * (math.sqrt(self.count) if rule.draws > 1 else 1)
            fits[rough] = self._newton(outer[rough], fits[rough], FEW_STEPS + 2, settled).memory
        locs, factors = self.unpacked(fits)
        if rule.draws > 1:
            noise, log_densities = lattice_draws(rule.draws, torch.rand_like(locs), self.is_heavy)
        else:
            noise = normals(locs)[:, None]
            log_densities = -(noise.square().sum(2) + self.block * math.log(2 * math.pi)) / 2
        inner = torch.addcmul(locs[:, None], factors[:, None, :, 0], noise[:, :, :1])
        for column in range(1, self.block):
            inner.addcmul_(factors[:, None, :, column], noise[:, :, column, None])
        return inner.flatten(2), log_densities.sub_(factors.diagonal(dim1=1, dim2=2).log().sum(2)[:, None])

    def _newton(self, outer: Tensor, fits: Tensor, steps: int, settled: float) -> Ascent:
        """Each group takes a share of its step, which falls when it swings back and grows when it does not.

        Skewed groups would circle their fit otherwise, and at a kink the equations have no exact solution.
        So in the end all shares fall. A step that lowers a group's bound by a nat is mostly taken back.
        """
        all_locs, all_factors = (part.clone() for part in self.unpacked(fits))
        values, gradients = outer.new_empty(len(outer)), torch.empty_like(outer)
        active, rates = torch.arange(len(outer)), torch.ones_like(all_locs[:, :1])
        residuals, lengths = torch.zeros_like(all_locs).repeat(1, 2, 1), torch.zeros_like(rates)
        last = [all_locs.clone(), all_factors.clone(), torch.full_like(rates, -math.inf)]
        for step in range(steps):
            locs, factors = all_locs[active], all_factors[active]
            offsets = REACH * factors.transpose(1, 2)
            points = locs[:, None] + torch.cat([torch.zeros_like(offsets[:, :1]), offsets, -offsets], 1)
            heights, by_outer, by_inner, terms = self.nested.with_gradient(outer[active], points.flatten(2))
            by_inner = by_inner.reshape(points.shape)
            ahead, behind = by_inner[:, 1:].chunk(2, 1)
            curvature = _product(behind - ahead, factors) / (2 * REACH)
            slope = (by_inner * self._weights[:, None, None]).sum(1)
            broken = ~curvature.sum((1, 2), keepdim=True).isfinite() | ~slope.sum(1).isfinite()[:, None, None]
            curvature = torch.where(broken, 16 * self._identity, (curvature + curvature.transpose(1, 2)) / 2)
            slope = slope.masked_fill(broken[:, 0], 0.0)
            excess = curvature.diagonal(dim1=1, dim2=2).mT - 1
            before, residuals = residuals, torch.cat([(factors * slope[:, :, None]).sum(1), excess], 1)
            if step >= UNDAMPED_STEPS:
                has_swung = (residuals * before).sum(1, keepdim=True) < 0
                rates = torch.where(has_swung, 0.5 * rates, 1.2 * rates).clamp(max=0.85 ** max(0, step - 12))
            new = _divided_by_root(factors, self._identity.lerp(curvature, rates[:, None]))
            white = (new * slope[:, :, None]).sum(1) * rates
            move = (new * white[:, None]).sum(2)
            radius, length = (
                3 * (lengths + new.square().sum((1, 2)).sqrt()[:, None]),
                move.norm(dim=1, keepdim=True),
            )
            if step:  # a curvature that the last move left unchanged shows a parabola, which can be trusted
                radius = radius.masked_fill(excess.abs().amax(1, keepdim=True) < UNCHANGED, math.inf)
            moved = locs + move * (radius / length).clamp(max=1).nan_to_num(0.0)
            old_scales, scales = (part.diagonal(dim1=1, dim2=2).log() for part in (factors, new))
            bounds = defined(self._weights @ terms + old_scales.sum(2))[:, None]
            values[active] = heights @ self._weights + old_scales.sum((1, 2))
            gradients[active] = self._weights @ by_outer
            going = white.square().sum((1, 2)) / 2 + (scales - old_scales).square().sum((1, 2)) > settled
            going &= ~broken.all(3)[:, 0, 0] | (step < 2 * UNDAMPED_STEPS)
            here = [locs, factors, bounds]
            if (is_worse := bounds < last[2] - 1).any():
                worse = is_worse, is_worse[:, None], is_worse
                here = [torch.where(*parts) for parts in zip(worse, last, here, strict=True)]
                moved = torch.where(worse[0], last[0].lerp(locs, 0.25), moved)
                new = torch.where(worse[1], last[1].lerp(factors, 0.25), new)
                rates, length = torch.where(is_worse, rates / 2, rates), length.masked_fill(is_worse, 0.0)
                going |= is_worse.any(2)[:, 0]
            all_locs[active], all_factors[active] = moved, new
            active, rates, residuals, lengths, *last = (
                x[going] for x in (active, rates, residuals, length.minimum(radius), *here)
            )
            if not len(active):
                break
        return Ascent(outer, defined(values), gradients, self._packed(all_locs, all_factors))


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Of matrices in dimensions 1 and 2."""
    result = left[:, :, :1] * right[:, :1]
    for index in range(1, left.shape[2]):
        result.addcmul_(left[:, :, index, None], right[:, index, None])
    return result


def _divided_by_root(factors: Tensor, curvature: Tensor) -> Tensor:
    """U C⁻ᵀ, for the Cholesky factor C of the curvature. Its pivots are kept in range, so it exists."""
    columns = []
    while curvature.shape[1]:
        pivot = curvature[:, :1, 0].abs()
        pivot = pivot.clamp(*CURVATURE_RANGE).maximum(pivot * (curvature.shape[1] > 1)).sqrt()
        limit = curvature.diagonal(dim1=1, dim2=2).mT[:, 1:].abs().sqrt()
        below = (curvature[:, 1:, 0] / pivot).clamp(-limit, limit)
        columns.append(factors[:, :, 0] / pivot)
        factors = factors[:, :, 1:] - columns[-1][:, :, None] * below[:, None]
        curvature = curvature[:, 1:, 1:] - below[:, :, None] * below[:, None]
    return torch.stack(columns, 2)
