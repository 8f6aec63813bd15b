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
CHAIN_GRADIENTS = 4e5  # what Markov chains would spend on a long series or a field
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

    def objective(self, outer: Tensor, fits: Tensor, slack: float = 0.0) -> Ascent:
        """Laplace's approximation, and its gradient by differences, which leave no room for `slack`."""
        size, dim = outer.shape
        fits, values = self._laplace(outer, self.at(fits[:, : self.size]))
        shifted = (outer[:, None] + TINY * torch.eye(dim).to(outer)).flatten(0, 1)
        ahead = self._laplace(shifted, fits.repeat_interleave(dim, 0))[1].reshape(size, dim)
        return Ascent(outer, values, (ahead - values[:, None]) / TINY, fits)

    def fitted(self, outer: Tensor, fits: Tensor) -> Tensor:
        fits, _, factors = self._newton(outer, self.at(fits[:, : self.size]), MOST_STEPS, 0.01)
        noise = normals(outer, 1, SPREAD_DRAWS, self.size)
        for _ in range(2 * self.averaged):
            fits[:, self.size :] = (
                torch.cat([_spread(x[None], noise).square_().mean(1) for x in factors]).log() / 2
            )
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
        width = 1 + math.sqrt(WIDENING / 2 / self.size)
        offsets = _spread(factors, noise).mul_(width)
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
        locs, spreads = fits[:, : self.size].clone(), REACH * fits[:, self.size :].clamp(-30, 30).exp()
        values, factors = (
            outer.new_full((len(outer),), -math.inf),
            np.zeros((len(outer), self.size, self._bandwidth + 1)),
        )
        active, moves, slack = torch.arange(len(outer)), torch.zeros_like(locs), torch.zeros_like(values)
        factors[..., 0], noise = 1.0, (spreads[:, 0] > 10 * TINY) * math.sqrt(self.size)
        for step in range(steps):
            heights, slopes, bands = self._derivatives(outer[active], locs[active], spreads[active])
            is_better = heights > values[active] - slack[active]
            gains, better, worse = (
                torch.full_like(heights, math.inf if step else 0.0),
                active[is_better],
                active[~is_better],
            )
            if len(worse):
                moves[worse] /= 2
                locs[worse] -= moves[worse]
                slopes, bands = slopes[is_better], bands[is_better.numpy()]
            if len(better):
                factors[better.numpy()], move = _solved(bands, slopes)
                moves[better], values[better] = move, heights[is_better]
                locs.index_add_(0, better, move)
                gains[is_better] = (move * slopes).sum(1) / 2
                slack[better] = 1e-6 + gains[is_better].clamp(max=1) + noise[better]
            active = active[(gains > settled) | (step + 1 < least)]
            if not len(active):
                break
        if steps == MOST_STEPS:  # as at a kink, where there is no curvature to go by
            values[active] = -math.inf
        return torch.cat([locs, fits[:, self.size :]], 1), values, factors

    def _derivatives(self, outer: Tensor, locs: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
        """The log density, the averaged gradient, and the curvature's band `(N, size, bandwidth + 1)`."""
        offsets = spreads[:, None] * self.colours
        points = torch.cat([torch.zeros_like(offsets[:, :1]), offsets, -offsets], 1).add_(locs[:, None])
        heights, _, gradients, _ = self.nested.with_gradient(outer, points)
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


def _solved(bands: np.ndarray, slopes: Tensor) -> tuple[np.ndarray, Tensor]:
    """The matrices' Cholesky factors, and Newton's steps. They go to LAPACK as the blocks of one matrix.

    A matrix that is not positive definite gets as much added to its diagonal as it takes.
    """
    from scipy.linalg import lapack

    (count, size, width), factors, start, ridge = bands.shape, np.empty_like(bands), 0, 1e-6
    while start < count:
        rest, failed = _cholesky(bands[start : count if ridge == 1e-6 else start + 1].reshape(-1, width))
        done = (failed - 1 if failed else len(rest)) // size
        factors[start : start + done] = rest[: done * size].reshape(done, size, width)
        start, ridge = start + done, 1e-6 if done else ridge
        if failed:
            bands[start, :, 0] += ridge * (np.abs(bands[start]).sum(1) + 1e-100)
            bands[start], ridge = bands[start] if ridge < 1e6 else np.eye(1, width), 8 * ridge
    steps = lapack.dpbtrs(factors.reshape(-1, width).T, slopes.flatten().numpy(), lower=1)[0]
    return factors, torch.from_numpy(steps).reshape(count, size)


def _cholesky(band: np.ndarray) -> tuple[np.ndarray, int]:
    """Also the first pivot that is not positive, from one, or else zero. Tridiagonal ones are far quicker."""
    from scipy.linalg import lapack

    if band.shape[1] != 2:
        factor, failed = lapack.dpbtrf(band.T, lower=1)
        return factor.T, failed
    pivots, multipliers, failed = lapack.dpttrf(band[:, 0], band[:-1, 1])
    roots = np.sqrt(np.abs(pivots))
    return np.stack([roots, np.append(multipliers, 0.0) * roots], 1), failed


def _spread(factors: np.ndarray, noise: Tensor) -> Tensor:
    """White noise `(N, K, size)`, given the covariances of which `factors` are the inverses' factors."""
    from scipy.linalg import lapack

    columns = noise.transpose(0, 1).flatten(1).numpy().T
    solved = lapack.dtbtrs(factors.reshape(-1, factors.shape[2]).T, columns, uplo="L", trans="T")[0]
    return torch.from_numpy(solved.T).unflatten(1, (len(factors), -1)).transpose(0, 1)
