"""A proposal of its own for each item of a plate, all fitted in one batch."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.batched import Batched
from pyro_is.density.latent_space import LatentSpace, bijection
from pyro_is.guides.elliptical import student_t_log_density
from pyro_is.programs.sites import Recorder, kept_values
from pyro_is.programs.target import add_terms
from pyro_is.weighing.item_plate import ItemPlate
from pyro_is.weighing.weigher import ITEM_WEIGHTS, Draws, Weigher
from pyro_is.weights.arrays import defined, normals

MOST_MODES, SEARCHED_DRAWS = 5, 100  # for each item; the highest draws of the guide are searched for modes
VALLEY_DEPTH = 0.5  # nats
NARROWING = 4.0  # of the guide's spread at a start, so that a Gaussian does not straddle two modes
STEPS, FIRST_RATE, LAST_RATE = 24, 0.7, 0.2  # of the natural gradient
LONGEST_MOVE = 3.0  # of a step, in sds for each dimension
DEFENSIVE_SHARE = 0.1  # of the draws, that keep the spread of the guide
PILOT_DRAWS, REFITS = 500, 2
CHUNK_ELEMENTS = 2**21


class Mixtures(NamedTuple):
    """A mixture of Student-ts for each item: `(K, items)`, `(K, items, D)` and `(K, items, D, D)`."""

    shares: Tensor
    locs: Tensor
    factors: Tensor

    @property
    def df(self) -> Tensor:
        """Heavy enough for a skewed posterior; in more dimensions, so few would waste most draws."""
        return self.locs.new_tensor(5.0 + self.locs.shape[-1])

    def sample(self, size: int) -> Tensor:
        """`(size, items, D)`."""
        chosen = torch.multinomial(self.shares.T, size, replacement=True).T
        radii = torch.distributions.Gamma(self.df / 2, self.df / 2).sample(chosen.shape).rsqrt()
        noise = normals(self.locs, size, *self.locs.shape[1:]) * radii[..., None]
        points = torch.zeros_like(noise)
        for index, (loc, factor) in enumerate(zip(self.locs, self.factors, strict=True)):
            points = torch.where((chosen == index)[..., None], loc + _times(factor, noise), points)
        return points

    def log_parts(self, points: Tensor) -> Tensor:
        """Each component's share times its density, `(K, size, items)`."""
        dim, parts = points.shape[-1], []
        for share, loc, factor in zip(*self, strict=True):
            white = torch.linalg.solve_triangular(factor, (points - loc).permute(1, 2, 0), upper=False)
            log_factor = share.log() - factor.diagonal(dim1=1, dim2=2).log().sum(1)
            parts.append(student_t_log_density(white.square().sum(1).T, self.df, dim, log_factor))
        return torch.stack(parts)


class ItemDensities:
    """Each item's log density at its unconstrained latents. Points are `(N, items, D)`."""

    def __init__(self, plate: ItemPlate) -> None:
        self._plate, pairing = plate, plate.pairing
        self._space = LatentSpace(pairing.target, pairing.args, pairing.kwargs)
        self._run = Batched(self._at, None)

    @property
    def obstacle(self) -> str | None:
        """Why the items have no such densities, if they have none."""
        for name, site in self._space.prototype.items():
            if site.is_latent and (name not in self._space.blocks or site.is_padded):
                return f"site '{name}' is {'masked' if site.is_padded else 'not continuous'}"
        return None if self._space.dim else "they have no latents"

    def points(self, samples: Mapping[str, Tensor]) -> Tensor:
        """Of draws of the latents."""

        def one_point(draw: dict[str, Tensor]) -> dict[str, Tensor]:
            point, blocks = self._space.unconstrain(draw), self._space.blocks.values()
            parts = [point[b.span].reshape(b.shape).movedim(self._axis(b.site.fn), 0) for b in blocks]
            return {"": torch.cat([x.reshape(len(x), -1) for x in parts], 1).double()}

        return Batched(one_point, None)(samples).values[""]

    def __call__(self, points: Tensor) -> dict[str, Tensor]:
        """The sites' values, and under `ITEM_WEIGHTS` the log densities `(N, items)`."""
        return self._run({"": points}).values

    @torch.enable_grad()
    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """No item depends on another, so the gradient of their sum has that of each."""
        self._run.settle({"": points}, len(points))
        values, gradients = [], []
        for part in points.detach().split(self._run.chunk_size or 1):
            values.append(self(part.requires_grad_())[ITEM_WEIGHTS])
            gradients.append(torch.autograd.grad(values[-1].sum(), part)[0].nan_to_num(0.0, 0.0, 0.0))
        return defined(torch.cat(values).detach()), torch.cat(gradients)

    def _axis(self, fn: torch.distributions.Distribution) -> int:
        return len(fn.batch_shape) + self._plate.frame.dim

    def _at(self, row: dict[str, Tensor]) -> dict[str, Tensor]:
        blocks, terms, space = self._space.blocks, [], self._space
        widths = [block.shape.numel() // self._plate.frame.size for block in blocks.values()]
        pieces = dict(zip(blocks, row[""].split(widths, 1), strict=True))

        def supply(name: str, fn: torch.distributions.Distribution) -> Tensor | None:
            if name not in blocks:
                return None
            shape, axis, transform = list(blocks[name].shape), self._axis(fn), bijection(name, fn)
            free = pieces[name].reshape(shape.pop(axis), *shape).movedim(0, axis).to(blocks[name].site.value)
            terms.append(transform.log_abs_det_jacobian(free, value := transform(free)))
            return value

        sites = Recorder(supply).run(space.target, space.args, space.kwargs)
        terms += [site.log_prob() for site in sites.values() if not site.is_deterministic]
        return {**kept_values(sites), ITEM_WEIGHTS: add_terms([self._plate.by_item(term) for term in terms])}


class ItemProposals:
    """A mixture for each item, which starts from the guide's draws.

    Natural-gradient steps move a few Gaussians for each item to its modes (Khan et al., 2018), and weighted
    moments then refit them as Student-ts, beside one with the guide's own spread.
    """

    def __init__(self, densities: ItemDensities, plate: ItemPlate) -> None:
        self._densities = densities
        samples = Weigher(plate.pairing, label=None).draw(PILOT_DRAWS).samples
        points = densities.points(samples).nan_to_num(0.0, 0.0, 0.0)
        loc, factor = _moments(points, torch.full_like(points[..., 0], 1 / len(points)))
        heights, items = defined(densities(points)[ITEM_WEIGHTS]), torch.arange(points.shape[1])
        fits = [self._fitted(points[heights.argmax(0), items], factor / NARROWING)]
        fits.append(self._fitted(-fits[0][1], fits[0][2]))  # a symmetric prior often has a mirror image
        heights, rows = heights.topk(SEARCHED_DRAWS, 0)
        points, apart = points[rows, items], heights > -math.inf
        for index in range(MOST_MODES):
            apart &= self._has_valley(points, heights, fits[index][1])
            if index + 1 == len(fits):
                if len(fits) == MOST_MODES or not apart.any():
                    break
                fits.append(self._fitted(points[apart.int().argmax(0), items], fits[0][2]))
        elbos, locs, factors = (torch.stack(parts) for parts in zip(*fits, strict=True))
        shares = (elbos.softmax(0).nan_to_num(1 / len(fits)) + 0.01) / (1 + 0.01 * len(fits))
        self.mixtures = Mixtures(
            torch.cat([shares * (1 - DEFENSIVE_SHARE), torch.full_like(shares[:1], DEFENSIVE_SHARE)]),
            torch.cat([locs, loc[None]]),
            torch.cat([factors, factor[None]]),
        )
        for _ in range(REFITS):
            self.ess_fractions = self._refit()

    def draw(self, size: int, sites: Collection[str] | None) -> Draws:
        """Fresh draws of these sites, or of all. The items' log weights are under `ITEM_WEIGHTS`."""
        step, parts = max(1, CHUNK_ELEMENTS // self.mixtures.locs[0].numel()), []
        for start in range(0, size, step):
            points = self.mixtures.sample(min(step, size - start))
            found = self._densities(points)
            samples = {name: x for name, x in found.items() if sites is None or name in sites}
            samples[ITEM_WEIGHTS] = defined(
                found[ITEM_WEIGHTS] - self.mixtures.log_parts(points).logsumexp(0)
            )
            parts.append(Draws(samples, {}, total := samples[ITEM_WEIGHTS].sum(1), total))
        return Draws.join(parts)

    def _has_valley(self, points: Tensor, heights: Tensor, mode: Tensor) -> Tensor:
        """Whether the density dips between each point and its item's mode, as in Ursem (1999)."""
        lowest = heights.minimum(self._densities(mode[None])[ITEM_WEIGHTS]) - VALLEY_DEPTH
        between = (self._densities(points.lerp(mode, share))[ITEM_WEIGHTS] for share in (0.15, 0.4, 0.7))
        return torch.stack([defined(x) < lowest for x in between]).any(0)

    def _fitted(self, loc: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A Gaussian's ELBO up to a constant, its mean and its factor.

        The noise is whitened, so that the steps have none where the posterior is Gaussian.
        """
        items, dim = loc.shape
        identity = torch.eye(dim).to(loc)
        for rate in torch.linspace(FIRST_RATE, LAST_RATE, STEPS).tolist():
            half = torch.linalg.qr(normals(loc, dim + 4, dim)).Q * math.sqrt(dim + 4)
            noise = torch.cat([half, -half])
            values, gradients = self._densities.with_gradient(
                loc + _times(factor, noise[:, None].expand(-1, items, -1))
            )
            elbo = values.mean(0) + factor.diagonal(dim1=1, dim2=2).log().sum(1)
            slopes = _times(factor.mT, gradients)
            curvature = -torch.einsum("nid,ne->ide", slopes, noise) / len(noise)  # by Stein's identity
            spectrum, axes = torch.linalg.eigh((curvature + curvature.mT).clamp(-1e100, 1e100) / 2)
            precision = (1 - rate + rate * spectrum).clamp(min=1 - rate)
            root = axes * precision.rsqrt()[:, None]
            move = _times(root.mT, rate * slopes.mean(0)[None])
            longest = LONGEST_MOVE * math.sqrt(dim) * precision.amax(1, keepdim=True).clamp(min=1).sqrt()
            move = move * (longest / move.norm(dim=2, keepdim=True)).clamp(max=1)
            loc = loc + _times(factor @ root, move)[0]
            factor = factor @ _cholesky(root @ root.mT, identity)
        return elbo, loc, factor

    def _refit(self) -> Tensor:
        """One step of weighted EM, as far as each component's draws support it. Returns the ESS fractions."""
        shares, locs, factors = self.mixtures
        points = self.mixtures.sample(PILOT_DRAWS)
        parts = self.mixtures.log_parts(points)
        log_weights = defined(self._densities(points)[ITEM_WEIGHTS] - parts.logsumexp(0))
        weights, dim = log_weights.softmax(0).nan_to_num(1 / PILOT_DRAWS), points.shape[-1]
        masses, locs, factors = weights * parts.softmax(0), locs.clone(), factors.clone()
        for index, mass in enumerate(masses[:-1]):
            mass = (mass / mass.sum(0)).nan_to_num(1 / PILOT_DRAWS)
            ess = masses[index].sum(0).square() / masses[index].square().sum(0).clamp(min=1e-300)
            trust = ess / (ess + 10 + dim**2)
            loc, factor = _moments(points, mass)
            blend = (factors[index] @ factors[index].mT).lerp(factor @ factor.mT, trust[:, None, None])
            locs[index], factors[index] = (
                locs[index].lerp(loc, trust[:, None]),
                _cholesky(blend, factors[index]),
            )
        shares = (shares + masses.sum(1)) / 2
        shares[-1] = shares[-1].clamp(min=DEFENSIVE_SHARE)
        self.mixtures = Mixtures(shares / shares.sum(0), locs, factors)
        return 1 / weights.square().sum(0) / PILOT_DRAWS


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each item's matrix times its vectors `(N, items, D)`."""
    return torch.einsum("ide,nie->nid", matrices, vectors)


def _moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's mean, and the lower factor of its covariance."""
    mean = (weights[..., None] * points).sum(0)
    centred = points - mean
    covariance = torch.einsum("nid,nie->ide", weights[..., None] * centred, centred)
    return mean, _cholesky(
        covariance, covariance.diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-6).diag_embed()
    )


def _cholesky(matrices: Tensor, fallback: Tensor) -> Tensor:
    factors, info = torch.linalg.cholesky_ex(matrices)
    return torch.where(((info == 0) & factors.isfinite().all((1, 2)))[:, None, None], factors, fallback)
