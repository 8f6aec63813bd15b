"""A Gaussian with a banded precision matrix, for latent series and Markov fields (Rue and Held, 2005).

Locals that share no neighbour have one colour and are moved together, so a few gradients give the whole
Hessian (Curtis, Powell and Reid, 1974). Moving each by √3 of its standard deviation, and not by a tiny step,
averages a term's slope and curvature over that local's spread. That fits far better than the mode does.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_is.adaptation.geometry.nested_density import NestedDensity
from pyro_is.adaptation.geometry.quasi_newton import Ascent
from pyro_is.adaptation.proposals.conditionals import FEW_STEPS, MOST_STEPS, REACH, LocalFits, Rule
from pyro_is.weights.arrays import defined, normals

TINY = 1e-4  # the spread at which differences are derivatives, and the step in the globals
SPREAD_DRAWS = 128
WIDENING = 0.1  # the variance of the log weights that is spent on a wider Gaussian, to lighten their tail
COUNTS = (2, 4, 8, 16, 32)
CHAIN_GRADIENTS = 1.5e6  # what Markov chains would spend on a long series or a field
NARROW_BAND = 3  # up to which colours simply take turns


class BandedGaussian:
    """Fits are rows of the locals' means and log standard deviations; the precision follows from those.

    Without `averaged` the fit is Laplace's, which suits terms that are not quadratic in a difference of
    locals.
    """

    def __init__(self, nested: NestedDensity, averaged: bool) -> None:
        self.nested, self.averaged, self.size = nested, averaged, nested.size
        pattern, self._bandwidth = nested.partition.neighbours, nested.partition.bandwidth
        colours = torch.from_numpy(_colours(nested)).long()
        self.colours = (colours == torch.arange(int(colours.max()) + 1)[:, None]).double()
        lower = pattern.row >= pattern.col
        self._rows, self._columns = (torch.from_numpy(x[lower]).long() for x in (pattern.row, pattern.col))
        self._below = colours[self._columns] * self.size + self._rows
        self._above = colours[self._rows] * self.size + self._columns

    @property
    def rules(self) -> dict[Rule, float]:
        """Draws come in antithetic pairs, which cancel the skew."""
        return {Rule(count, True): count + 3 * (2 * len(self.colours) + 1) for count in COUNTS}

    @property
    def is_affordable(self) -> bool:
        """Whether fitting and drawing cost less than chains, as with few globals and a narrow band."""
        dim, factoring = self.nested.dim, self.size * self._bandwidth**2 / self.nested.work / 3
        fits = (300 + 10 * dim) * (dim + 1) + 4000  # for the search, the profiles and the draws
        is_narrow = 2 * len(self.colours) < self.size / self.nested.count
        return is_narrow and 3 * fits * (2 * len(self.colours) + 1 + factoring) < CHAIN_GRADIENTS

    def at(self, inner: Tensor) -> Tensor:
        return torch.cat([inner, torch.full_like(inner, math.log(TINY))], 1)

    def objective(self, outer: Tensor, fits: Tensor) -> Ascent:
        """Laplace's approximation, and its gradient by differences."""
        size, dim = outer.shape
        fits, values = self._laplace(outer, self.at(fits[:, : self.size]))
        shifted = (outer[:, None] + TINY * torch.eye(dim).to(outer)).flatten(0, 1)
        ahead = self._laplace(shifted, fits.repeat_interleave(dim, 0))[1].reshape(size, dim)
        return Ascent(outer, values, (ahead - values[:, None]) / TINY, fits)

    def fitted(self, outer: Tensor, fits: Tensor) -> Tensor:
        fits, _, factors = self._newton(outer, self.at(fits[:, : self.size]), MOST_STEPS, 0.01)
        noise = np.asfortranarray(outer.new_empty(self.size, SPREAD_DRAWS).normal_().numpy())
        for _ in range(2 * self.averaged):
            spreads = np.stack([np.square(_spread(factor, noise)).mean(1) for factor in factors])
            fits[:, self.size :] = torch.from_numpy(spreads).log() / 2
            fits, _, factors = self._newton(outer, fits, FEW_STEPS, 0.01)
        return fits

    def heights(self, outer: Tensor, fits: Tensor) -> Tensor:
        return self._laplace(outer, self.at(fits[:, : self.size]), FEW_STEPS, 1.0)[1]

    def scales(self, fits: Tensor) -> Tensor:
        return fits[:, self.size :].exp()

    def climbed(self, outer: Tensor, starts: Tensor) -> LocalFits:
        fits, _, factors = self._newton(outer.expand(len(starts), -1), self.at(starts), MOST_STEPS, 0.01)
        heights = defined(self.nested.by_group(outer, fits[None, :, : self.size])[1][0])
        scales = 1 / torch.from_numpy(factors[..., 0])
        return LocalFits(fits, scales, heights + self.nested.by_groups(scales.log()))

    def draw(self, outer: Tensor, fits: Tensor, rule: Rule, rough: Tensor) -> tuple[Tensor, Tensor]:
        fits, _, factors = self._newton(outer, fits, FEW_STEPS, 0.5)
        noise = normals(outer, len(outer), rule.draws // 2, self.size)
        solved = [_spread(factor, rows.T).T for factor, rows in zip(factors, noise.numpy(), strict=True)]
        width = 1 + math.sqrt(WIDENING / 2 / self.size)
        offsets = torch.from_numpy(np.stack(solved)).mul_(width)
        log_heights = torch.from_numpy(factors[:, None, :, 0]).log() - math.log(2 * math.pi * width**2) / 2
        by_group = self.nested.by_groups(log_heights.addcmul(noise, noise, value=-0.5))
        return torch.cat([offsets, -offsets], 1).add_(fits[:, None, : self.size]), by_group.repeat(1, 2, 1)

    def _laplace(
        self, outer: Tensor, fits: Tensor, steps: int = MOST_STEPS, settled: float = 1e-7
    ) -> tuple[Tensor, Tensor]:
        """By default so exactly that differences of its values are derivatives."""
        fits, values, factors = self._newton(outer, fits, steps, settled, least=2)
        return fits, defined(values - torch.from_numpy(factors[..., 0]).log().sum(1))

    def _newton(
        self, outer: Tensor, fits: Tensor, steps: int, settled: float, least: int = 1
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """The fits, the log density at their means, and their Cholesky factors in LAPACK's banded form.

        A step that loses more than it promised is halved.
        """
        from scipy.linalg import lapack

        locs, spreads = fits[:, : self.size].clone(), REACH * fits[:, self.size :].clamp(-30, 30).exp()
        values, factors = (
            outer.new_full((len(outer),), -math.inf),
            np.ones((len(outer), self.size, self._bandwidth + 1)),
        )
        active, moves, slack = torch.arange(len(outer)), torch.zeros_like(locs), torch.zeros_like(values)
        for step in range(steps):
            heights, slopes, bands = self._derivatives(outer[active], locs[active], spreads[active])
            is_worse = ~(heights > values[active] - slack[active])
            gains = torch.full_like(heights, math.inf if step else 0.0)
            for place, row in enumerate(active.tolist()):
                if is_worse[place]:
                    moves[row] /= 2
                    locs[row] -= moves[row]
                    continue
                factors[row] = _cholesky(bands[place])
                moves[row] = torch.from_numpy(
                    lapack.dpbtrs(factors[row].T, slopes[place].numpy(), lower=1)[0]
                )
                locs[row] += moves[row]
                values[row], gains[place] = heights[place], moves[row] @ slopes[place] / 2
                slack[row] = (
                    1e-6 + gains[place].clamp(max=1) + (spreads[row, 0] > 10 * TINY) * math.sqrt(self.size)
                )
            active = active[(gains > settled) | (step + 1 < least)]
            if not len(active):
                break
        return torch.cat([locs, fits[:, self.size :]], 1), values, factors

    def _derivatives(self, outer: Tensor, locs: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
        """The log density, the averaged gradient, and the curvature's band `(N, size, bandwidth + 1)`."""
        offsets = spreads[:, None] * self.colours
        points = torch.cat([torch.zeros_like(offsets[:, :1]), offsets, -offsets], 1).add_(locs[:, None])
        heights, _, gradients = self.nested.with_gradient(outer, points)
        centre, (ahead, behind) = gradients[:, 0], gradients[:, 1:].chunk(2, 1)
        slopes = centre + (gradients[:, 1:].sum(1) - 2 * len(self.colours) * centre) / (2 * REACH**2)
        falls = (behind - ahead).flatten(1)
        entries = (
            falls[:, self._below] / spreads[:, self._columns] + falls[:, self._above] / spreads[:, self._rows]
        )
        bands = locs.new_zeros(len(locs), self.size, self._bandwidth + 1)
        bands[:, self._columns, self._rows - self._columns] = entries / 4
        is_defined = (entries.sum(1) + slopes.sum(1)).isfinite()
        return torch.where(is_defined, defined(heights[:, 0]), -math.inf), slopes, bands.numpy()


def _colours(nested: NestedDensity) -> np.ndarray:
    if nested.partition.bandwidth <= NARROW_BAND:
        return np.arange(nested.size) % (2 * nested.partition.bandwidth + 1)
    import networkx

    pattern = nested.partition.neighbours.tocsr()
    found = networkx.greedy_color(networkx.from_scipy_sparse_array(pattern @ pattern))
    return np.array([found[local] for local in range(nested.size)])


def _cholesky(band: np.ndarray) -> np.ndarray:
    """Of the matrix, with as much added to its diagonal as it takes."""
    from scipy.linalg import lapack

    ridge = 1e-6 * (np.abs(band).sum(1) + 1e-100)
    for _ in range(30):
        factor, failed = lapack.dpbtrf(band.T, lower=1)
        if not failed:
            return factor.T
        band[:, 0], ridge = band[:, 0] + ridge, 4 * ridge
    return np.eye(1, band.shape[1]).repeat(len(band), 0)


def _spread(factor: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Columns of white noise, given the covariance of which `factor` is the inverse's Cholesky factor."""
    from scipy.linalg import lapack

    return lapack.dtbtrs(factor.T, noise, uplo="L", trans="T")[0]
