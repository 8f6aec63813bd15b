"""The likelihood of each unit with its own latents summed or integrated out, at each draw of the others.

Few discrete values are summed exactly. The rest is an importance sample, from the prior and from a Student-t
at the unit's conditional mode, in which the posterior draw itself takes the place of one fresh draw. The
reciprocal of that mean weight is unbiased for 1 / p(y | θ) (Andrieu, Doucet and Holenstein, 2010), which is
the leave-out ratio. So what noise there is shows in the ratios' error and Pareto k, and not as a bias.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.density.enumeration import element_values, is_enumerable
from pyro_is.density.latent_space import bijection
from pyro_is.errors import SiteError
from pyro_is.programs.site_facts import element_shape, peeled
from pyro_is.programs.sites import Site
from pyro_is.weights.arrays import defined
from pyro_is.workflow.draws.replaying import Draw
from pyro_is.workflow.validation.ownership import MOST_COMBINATIONS, Ownership

MOST_NEWTON_DIM = 12
NEWTON_STEPS, FITTED_DRAWS, PRIOR_DRAWS, BLIND_DRAWS = 3, 9, 3, 48  # each at an effort of 1
DEGREES_OF_FREEDOM = 8
IMPOSSIBLE = -1e5  # stands for -inf in a sum from which a term is taken out again
SETTLED = 0.2  # sds; after a Newton step this small, no other is made
FREE = ("free",)  # the key of the units' unconstrained values, which no site can have


class Weighed(NamedTuple):
    """Unconstrained values `(draws, units, dim)`, and their log weights `(draws, units)`."""

    free: Tensor
    log_weight: Tensor


class Integral:
    """Of the `units` that own latents. Their unconstrained values are `(draws, units, dim)`.

    Discrete values are summed in cells: a point if they all belong to points, and otherwise the unit.
    Where they are too many, the integral is `blind`: all the unit's latents are drawn from their prior.
    """

    def __init__(self, ownership: Ownership) -> None:
        self.replay, self.points, self.units = ownership.replay, ownership.points, ownership.units
        self.sites = {name: peeled(ownership.sites[name]) for name in ownership.unit}
        self._local = {name: self._index(units) for name, units in ownership.unit.items()}
        self.discrete = [name for name, site in self.sites.items() if site.is_discrete]
        self.dim, self.blind = 0, not all(is_enumerable(self.sites[name]) for name in self.discrete)
        try:
            self._lay_out_vector()
        except SiteError:  # a support that no smooth map fills
            self.blind = True
        if not self.blind:
            self._lay_out_cells(ownership)
        self._given = self.replay.batched(self._at_given)
        self._kept = self.replay.batched(lambda draw: self._read(self.replay.run(draw)))
        self._fresh = self.replay.batched(lambda draw: self._read(self._from_prior(draw)))
        self._predicted = self.replay.batched(
            lambda draw: {"": self.points.predictive(self._from_prior(draw))}
        )
        # By how much one draw moves an estimate.
        self.noise = torch.zeros_like(self.units, dtype=torch.float64)
        if self.dim and not self.blind:
            found = self._kept(self.replay.at(self.replay.probes)).values[FREE].nan_to_num(0.0, 0.0, 0.0)
            self._centre = found.mean(0)
            self._spread = (
                (found - self._centre).square().mean(0).sqrt().clamp(min=1e-8).masked_fill(~self._used, 1.0)
            )

    @property
    def is_exact(self) -> bool:
        return not self.blind and not self.dim

    def integrals(self, rows: Tensor, effort: int) -> Tensor:
        """The log likelihood of each of the `units`, `(2, draws, units)`: for its ratio, and for its fit."""
        draws = self.replay.at(rows)
        if self.blind:
            fresh = [self._fresh(draws).values[""] for _ in range(BLIND_DRAWS * effort)]
            found = _log_mean([self._kept(draws).values[""], *fresh[1:]]), _log_mean(fresh)
        elif self.dim:
            with_own, without = ([x.log_weight for x in part] for part in self.sample(draws, effort))
            found = _log_mean(with_own), _log_mean(without)
        else:
            found = (exact := self._densities(draws)[0]), exact
        self.noise = self.noise.maximum((found[0] - found[1]).abs().nan_to_num(0.0).clamp(max=3).mean(0))
        return torch.stack(found)

    def predictive(self, rows: Tensor) -> Tensor:
        """That of `Points` at each draw, given none of a unit's own data."""
        return self._predicted(self.replay.at(rows)).values[""]

    def _from_prior(self, draw: Draw) -> dict[str, Site]:
        """The sites of one draw, with the units' own latents drawn anew."""
        return self._run(draw, lambda _, fn: sample(fn))

    def _index(self, units: Tensor) -> Tensor:
        """Among the units that own latents; -1 for others."""
        return torch.where(torch.isin(units, self.units), torch.searchsorted(self.units, units), -1)

    def _lay_out_vector(self) -> None:
        """`_source` has the place of each of a unit's coordinates among those of all the sites."""
        self._shapes = {
            name: torch.Size(bijection(name, site.fn).inverse_shape(site.value.shape))
            for name, site in self.sites.items()
            if not site.is_discrete
        }
        parts = [
            self._local[name].repeat_interleave(shape.numel() // len(self._local[name]))
            for name, shape in self._shapes.items()
        ]
        owners = torch.cat([self.units[:0], *parts])
        places = (owners >= 0).nonzero()[:, 0]
        ordered, order = owners[places].sort(stable=True)
        slots = torch.arange(len(ordered)).to(ordered) - torch.searchsorted(ordered, ordered)
        self.dim = int(slots.max()) + 1 if len(slots) else 0
        self._source = self.units.new_full((len(self.units), self.dim), -1)
        self._source[ordered, slots] = places[order]
        self._used = self._source >= 0
        flat = torch.zeros_like(owners).index_copy(0, places[order], ordered * self.dim + slots)
        self._slots = dict(
            zip(self._shapes, flat.split([len(part) for part in parts]) if parts else (), strict=True)
        )

    def _lay_out_cells(self, ownership: Ownership) -> None:
        """Cells are the points, then the units, then one for whatever belongs to neither."""
        count, of_points = len(self.points.names), self._index(self.points.unit_of)
        coarse = torch.zeros(len(self.units) + 1, dtype=torch.bool, device=of_points.device)
        for name in self.discrete:
            coarse[self._local[name][ownership.point[name] < 0]] = True

        def cells(units: Tensor, points: Tensor) -> Tensor:
            return torch.where(
                (units >= 0) & (points >= 0) & ~coarse[units], points, count + units % len(coarse)
            )

        self.own_points = (of_points >= 0).nonzero()[:, 0]
        self.unit_of_own_points = of_points[self.own_points]
        self._point_cells = cells(self.unit_of_own_points, self.own_points)
        self._cells = {name: cells(units, ownership.point[name]) for name, units in self._local.items()}
        used = torch.cat(
            [self._point_cells, *self._cells.values(), of_points.new_tensor([count + len(self.units)])]
        ).unique()
        self._point_cells = torch.searchsorted(used, self._point_cells)
        self._cells = {name: torch.searchsorted(used, own) for name, own in self._cells.items()}
        self._cell_units = torch.cat([of_points, torch.arange(len(coarse)).to(of_points)])[used]
        counts, self._strides = [1] * len(self._cell_units), {}
        self._options = {name: element_values(self.sites[name]) for name in self.discrete}
        for name, options in self._options.items():
            strides = []
            for cell in self._cells[name].tolist():
                strides.append(counts[cell])
                if cell < len(counts) - 1:
                    counts[cell] = min(counts[cell] * len(options), MOST_COMBINATIONS + 1)
            self._strides[name] = of_points.new_tensor(strides)
        self._counts, self.blind = of_points.new_tensor(counts), max(counts) > MOST_COMBINATIONS

    def _mask(self, name: str) -> Tensor:
        """Which of a site's values belong to a unit."""
        site = self.sites[name]
        shape = element_shape(site)
        return (self._local[name] >= 0).reshape(shape + (1,) * (site.value.dim() - len(shape)))

    def _run(self, draw: Draw, change: Callable[[str, Any], Tensor | None]) -> dict[str, Site]:
        """With the units' elements of each site replaced by those of `change(name, fn)`."""
        stored = self.replay.supply(draw)

        def supply(name: str, fn: Any) -> Tensor | None:
            value = stored(name, fn)
            if value is None or name not in self.sites or (other := change(name, fn)) is None:
                return value
            return torch.where(self._mask(name), other, value)

        return self.replay.run(draw, supply)

    def _read(self, sites: dict[str, Site]) -> dict[Any, Tensor]:
        """The units' log likelihoods if the integral is blind, and otherwise their unconstrained values."""
        if self.blind:
            return {"": self.points.by_unit(self.points.log_likelihoods(sites))[self.units]}
        free = [
            bijection(name, sites[name].fn).inv(sites[name].value).flatten().double() for name in self._shapes
        ]
        return {FREE: torch.cat([*free, self.units.new_zeros(1, dtype=torch.float64)])[self._source]}

    def sites_at(self, draw: Draw) -> tuple[dict[str, Site], dict[str, Tensor]]:
        """The sites at the unconstrained values in the draw, and the log Jacobians of their elements."""
        log_jacobians = {}

        def constrained(name: str, fn: Any) -> Tensor | None:
            if name not in self._shapes:
                return None
            transform = bijection(name, peeled(Site(**vars(self.sites[name]) | {"fn": fn})).fn)
            free = draw[FREE].flatten()[self._slots[name]].reshape(self._shapes[name])
            value = transform(free)
            log_jacobians[name] = transform.log_abs_det_jacobian(free, value).flatten()
            return value

        return self._run(draw, constrained), log_jacobians

    def _at_given(self, draw: Draw) -> dict[str, Tensor]:
        """The log prior and the log joint of each cell, at the unconstrained values in the draw."""
        sites, log_jacobians = self.sites_at(draw)
        terms = [
            peeled(sites[name]).log_prob().flatten() + log_jacobians.get(name, 0.0) for name in self.sites
        ]
        empty = torch.zeros_like(self._cell_units, dtype=torch.float64)
        prior = empty.index_add(0, torch.cat(list(self._cells.values())), torch.cat(terms).double())
        return {
            "prior": prior,
            "joint": prior
            + empty.index_add(0, self._point_cells, self.points.log_likelihoods(sites)[self.own_points]),
        }

    def _with_labels(self, draws: Draw, combination: int) -> dict[Any, Tensor]:
        """The draws, with one combination of discrete values in every cell."""
        inputs = dict(draws)
        for name, options in self._options.items():
            shape = self.sites[name].value.shape
            chosen = options[combination // self._strides[name] % len(options)].reshape(shape)
            inputs[name] = torch.where(
                self._mask(name), chosen.to(draws[name]), draws[name].reshape(-1, *shape)
            )
        return inputs

    def _densities(self, draws: Draw, free: Tensor | None = None) -> tuple[Tensor, ...]:
        """The log joint and the log prior of each unit, with its discrete latents summed out."""
        total, size = None, len(next(iter(draws.values())))
        for combination in range(int(self._counts.max())):
            inputs = self._with_labels(draws, combination)
            if free is not None:
                inputs[FREE] = free
            self._given.expect(inputs, size if free is None else 10**5)
            found = self._given(inputs).values
            both = defined(torch.stack([found["joint"], found["prior"]]))
            total = (
                both
                if total is None
                else total.logaddexp(both.masked_fill(combination >= self._counts, -math.inf))
            )
        assert total is not None
        return (
            total.new_zeros(2, size, len(self.units) + 1)
            .index_add(2, self._cell_units, total)[..., :-1]
            .unbind()
        )

    def sample(self, draws: Draw, effort: int) -> tuple[list[Weighed], list[Weighed]]:
        """An importance sample that ends with the draws' own values, and the same with fresh ones only."""
        own = self._kept(draws).values[FREE]
        fitted_draws, prior_draws = FITTED_DRAWS * effort, PRIOR_DRAWS * effort
        share, size = fitted_draws / (fitted_draws + prior_draws), self._used.sum(-1).double()
        centre, root = self._laplace(draws, len(own), effort)
        df = DEGREES_OF_FREEDOM
        constant = ((df + size) / 2).lgamma() - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        constant = constant + math.log(share) - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

        def weigh(free: Tensor) -> tuple[Weighed, Tensor]:
            """The log weight under the mixture, and the share of the Student-t in it."""
            joint, prior = self._densities(draws, free)
            white = _solve(root, (free - centre) * self._used)
            fitted = constant - (df + size) / 2 * (white.square().sum(-1) / df).log1p()
            mixture = fitted.logaddexp(prior + math.log(1 - share))
            return Weighed(free, defined(joint - mixture)), (fitted - mixture).exp()

        def student() -> Tensor:
            noise = torch.randn(*own.shape, device=own.device).double() * self._used
            squares = (
                torch.rand(df // 2, *own.shape[:2], device=own.device).double().neg_().add_(1).prod(0).log()
                * -2
            )
            return centre + _times(root, noise * (df / squares.clamp(min=1e-12)).sqrt()[..., None])

        fitted = [weigh(student())[0] for _ in range(fitted_draws)]
        blind = [weigh(self._fresh(draws).values[FREE])[0] for _ in range(prior_draws)]
        kept, chance = weigh(own)
        is_fitted = torch.rand_like(chance) < chance  # the draw displaces one of its own kind
        stays = Weighed(
            torch.where(is_fitted[..., None], blind[0].free, fitted[0].free),
            torch.where(is_fitted, blind[0].log_weight, fitted[0].log_weight),
        )
        return [stays, *fitted[1:], *blind[1:], kept], fitted + blind

    def _laplace(self, draws: Draw, size: int, effort: int) -> tuple[Tensor, Tensor]:
        """The conditional mode and a triangular root of the covariance there, by Newton's method.

        Derivatives are differences over one current sd, so that they need no gradient and span the peak.
        """
        centre, root = self._centre.expand(size, -1, -1), self._spread.diag_embed().expand(size, -1, -1, -1)
        identity = torch.eye(self.dim).to(centre)
        best, highest = centre, centre.new_full(centre.shape[:2], -math.inf)

        def joint(direction: Tensor) -> Tensor:
            padding = (direction.square() * ~self._used).sum(-1) / 2
            return self._densities(draws, centre + root @ direction)[0] - padding

        for _ in range(NEWTON_STEPS * min(effort, 2) if self.dim <= MOST_NEWTON_DIM else 0):
            middle = joint(0 * identity[0])
            up, down = (torch.stack([joint(sign * axis) for axis in identity], -1) for sign in (1, -1))
            curvature = (2 * middle[..., None] - up - down).diag_embed()
            for i, j in itertools.combinations(range(self.dim), 2):
                mixed = up[..., i] + up[..., j] - middle - joint(identity[i] + identity[j])
                curvature[..., i, j] = curvature[..., j, i] = mixed
            factor = _upper_root(curvature)
            is_worse = (middle < highest - 0.1)[..., None]
            best, highest = torch.where(is_worse, best, centre), highest.maximum(middle)
            narrowed = _solve(factor[..., None, :, :], root, upper=True)  # root @ factor⁻ᵀ, row by row
            step = _times(narrowed, _solve(factor, (up - down).nan_to_num(0.0, 0.0, 0.0) / 2, upper=True))
            step = step / (step / self._spread).abs().amax(-1, keepdim=True).div(5).clamp(min=1)
            centre = torch.where(is_worse, (best + centre) / 2, centre + step)
            root = torch.where(is_worse[..., None], root, narrowed)
            if max((factor - identity).abs().max(), (up - down).abs().max() / 2) < SETTLED:
                break
        return centre, root


class SharedLabels(Integral):
    """Each point's likelihood given the others that share its discrete latents, with those summed out.

    One point can rule a value out, as a sighting rules out an absence. No draw then has that value, and no
    weights could bring it back. `ownership` has the points that share latents as its units; afterwards the
    `units` are the points themselves.
    """

    def __init__(self, ownership: Ownership) -> None:
        super().__init__(ownership)
        if not self.blind:
            self.units = self.own_points
            self.noise = torch.zeros_like(self.units, dtype=torch.float64)
            self._terms = {x: self.replay.batched(partial(self._at_labels, x)) for x in (False, True)}

    def integrals(self, rows: Tensor, effort: int) -> Tensor:
        whole, rest, _ = self._sums(rows, False)
        return (whole - rest).expand(2, -1, -1)

    def predictive(self, rows: Tensor) -> Tensor:
        return super().predictive(rows).index_copy(2, self.units, self._sums(rows, True)[2])

    def _at_labels(self, predictive: bool, draw: Draw) -> dict[str, Tensor]:
        sites = self.replay.run(draw)
        priors = torch.cat([peeled(sites[name]).log_prob().flatten() for name in self.sites]).double()
        own = defined(self.points.log_likelihoods(sites)[self.units]).clamp(min=IMPOSSIBLE)
        cells = torch.cat([*self._cells.values(), self._point_cells])
        joint = own.new_zeros(len(self._counts)).index_add(0, cells, torch.cat([priors, own]))
        found = {"own": own, "joint": joint[self._point_cells]}
        return found | {"predictive": self.points.predictive(sites)[:, self.units]} if predictive else found

    def _sums(self, rows: Tensor, predictive: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Over the combinations: the log joint of a point's cell with it and without, and its prediction."""
        draws, counts = self.replay.at(rows), self._counts[self._point_cells]
        whole = rest = self.noise.new_full((len(rows), len(counts)), -math.inf)
        mean = self.noise.new_zeros(len(rows), 2, len(counts))
        for combination in range(int(counts.max())):
            found = self._terms[predictive](self._with_labels(draws, combination)).values
            joint = defined(found["joint"]).masked_fill(combination >= counts, -math.inf)
            whole, rest = whole.logaddexp(joint), rest.logaddexp(without := joint - found["own"])
            if predictive:
                share = (without - rest).exp()[:, None]
                mean = torch.where(share > 0, mean + share * (found["predictive"] - mean), mean)
        return whole, rest, mean


def _upper_root(curvature: Tensor) -> Tensor:
    """The upper triangular U with U Uᵀ = `curvature`, but for pivots under 1/2, which are raised."""
    rest, columns = curvature.nan_to_num(0.0, 0.0, 0.0), []
    for index in reversed(range(curvature.shape[-1])):
        pivot = rest[..., index, index, None]
        column = torch.where(pivot > 0.25, rest[..., index], 0.0) / pivot.clamp(min=0.25).sqrt()
        column[..., index], column[..., index + 1 :] = pivot[..., 0].clamp(min=0.25).sqrt(), 0.0
        rest = rest - column[..., None] * column[..., None, :] if index else rest
        columns.append(column)
    return torch.stack(columns[::-1], -1)


def _solve(matrix: Tensor, vector: Tensor, *, upper: bool = False) -> Tensor:
    """By substitution, which beats a library call for each of millions of tiny triangular systems."""
    order, parts = range(vector.shape[-1]), []
    for index in reversed(order) if upper else order:
        parts.append(vector[..., index] / matrix[..., index, index])
        vector = vector - matrix[..., index] * parts[-1][..., None] if len(parts) < len(order) else vector
    return torch.stack(parts[::-1] if upper else parts, -1)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _log_mean(log_weights: list[Tensor]) -> Tensor:
    return defined(torch.stack(log_weights)).logsumexp(0) - math.log(len(log_weights))
