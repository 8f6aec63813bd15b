"""A learned change of coordinates that straightens funnels and bananas.

A few hub coordinates, such as a hierarchy's scales, set the shift and the log scale of all later ones:
x = shift(hubs) + exp(log_scale(hubs)) · (z + offset). The shift is quadratic; the log scale levels off.
"""

import torch
from torch import Tensor

from pyro_is.infer.adaptation.mixture import Mixture
from pyro_is.infer.adaptation.modes import lower_factor

MOST_HUBS = 8
MOST_DRAWS = 8000
REACH = 4.0  # standard deviations of a hub beyond which it stops changing the others' scales


class Transport:
    """Fitted by maximum likelihood to weighted points. Calling it maps z to x, with the log Jacobian."""

    def __init__(self, points: Tensor, log_weights: Tensor, scalars: list[int]) -> None:
        """`scalars` lists the coordinates of one-element sites, which are the first choice as hubs."""
        keep = (log_weights > log_weights.max() - 15).nonzero()[:, 0]
        keep = keep[torch.randperm(len(keep))[:MOST_DRAWS]]
        points, weights = points[keep], log_weights[keep].softmax(0)
        self.centre = weights @ points
        self.spread = (weights @ (points - self.centre).square()).sqrt().clamp(min=1e-150)
        standard = (points - self.centre) / self.spread
        self.hubs = _choose_hubs(standard, weights, scalars)
        count, dim = len(self.hubs), points.shape[1]
        rank = torch.full((dim,), count).index_put((torch.tensor(self.hubs),), torch.arange(count))
        self._pairs = torch.triu_indices(count, count)
        latest = torch.cat([torch.arange(count), self._pairs[1]])
        self._mask = (latest[:, None] < rank).to(points)  # a hub depends on earlier hubs only
        self._coefficients = points.new_zeros(2, len(latest), dim)
        self._offset = points.new_zeros(dim)
        self._fit(standard, weights)
        straight = self._inverse(standard)[0]
        loc = weights @ straight
        root = torch.cat([(straight - loc).T * weights.sqrt(), 1e-6 * torch.eye(dim).to(loc)], 1)
        self.mixture = Mixture(loc.new_ones(1), loc[None], lower_factor(root)[None])

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        hubs = moved = points[..., self.hubs] + self._offset[self.hubs]
        for _ in self.hubs[1:]:  # each pass settles one more hub
            shift, log_scale = self._conditioner(hubs, self.hubs)
            hubs = shift + log_scale.exp() * moved
        shift, log_scale = self._conditioner(hubs, slice(None))
        standard = shift + log_scale.exp() * (points + self._offset)
        return self.centre + self.spread * standard, log_scale.sum(-1) + self.spread.log().sum()

    def _conditioner(self, hubs: Tensor, columns: list[int] | slice) -> tuple[Tensor, Tensor]:
        def features(values: Tensor) -> Tensor:
            return torch.cat([values, values[..., self._pairs[0]] * values[..., self._pairs[1]] / 4], -1)

        shifts, scales = (self._coefficients * self._mask)[..., columns]
        return features(hubs) @ shifts, features(REACH * (hubs / REACH).tanh()) @ scales

    def _inverse(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_scale = self._conditioner(standard[:, self.hubs], slice(None))
        return (standard - shift) * (-log_scale).exp() - self._offset, log_scale.sum(1)

    def _fit(self, standard: Tensor, weights: Tensor) -> None:
        """Maximise the likelihood under the best Gaussian for z, with a ridge that fades as the ESS grows."""
        parameters = [self._coefficients.requires_grad_(), self._offset.requires_grad_()]
        optimiser = torch.optim.LBFGS(parameters, max_iter=80, history_size=20, line_search_fn="strong_wolfe")
        ridge, jitter = 10 * weights.square().sum(), 1e-10 * torch.eye(standard.shape[1]).to(standard)

        def loss() -> Tensor:
            optimiser.zero_grad()
            straight, log_jacobian = self._inverse(standard)
            straight = straight - weights @ straight
            covariance = (straight.T * weights) @ straight + jitter
            penalty = self._coefficients.square().sum() + self._offset.square().sum() / 100
            value = covariance.slogdet().logabsdet / 2 + weights @ log_jacobian + ridge * penalty
            value.backward()
            return value.nan_to_num(1e10, 1e10, 1e10)

        optimiser.step(loss)
        self._coefficients, self._offset = (part.detach().nan_to_num(0.0, 0.0, 0.0) for part in parameters)


def _choose_hubs(standard: Tensor, weights: Tensor, scalars: list[int]) -> list[int]:
    """Coordinates in order of how much they bend or stretch the others."""
    bent = standard.square().clamp(max=16)
    bent = bent - weights @ bent
    bent = bent / (weights @ bent.square()).sqrt().clamp(min=1e-9)
    skew = ((bent.T * weights) @ standard).fill_diagonal_(0).square()  # [i, j]: of x_i² with x_j
    # Both a bend of j by i and a stretch of i by j show here; only a bend makes the dependent one skewed.
    lopsided = (weights @ standard.clamp(-4, 4) ** 3).abs()
    influence = (skew.sum(0) + skew.sum(1)) / (1 + lopsided)
    order = sorted(range(len(influence)), key=lambda index: (index not in scalars, -float(influence[index])))
    return order[: min(MOST_HUBS, max(len(scalars), 3))]
