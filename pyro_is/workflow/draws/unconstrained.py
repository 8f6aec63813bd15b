"""A result's draws as points of its model's density on one vector."""

import torch
from torch import Tensor

from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.sites import total
from pyro_is.programs.target import add_terms
from pyro_is.seeding import seeded
from pyro_is.weights.resampling import resample_indices
from pyro_is.workflow.draws.replaying import Draw, Replay

ROUNDED = 36.0  # the logit, and about the log, of a float64 that is one unit of rounding from its bound
BLOCK_TIMES = 5  # autocorrelation times in a block of draws that stay together


class Unconstrained:
    """The `points` `(N, D)` of the `density`, and the `log_jacobian` from them to the draws.

    Raises `StructureVaries` if the model is no such density. Discrete latents are summed out of it.
    """

    def __init__(self, replay: Replay) -> None:
        with seeded(0):
            space = LatentSpace(replay.target, replay.args, replay.kwargs)
        self.density, self._posterior = FlatDensity.of(space), replay.posterior

        def one_draw(draw: Draw) -> dict[str, Tensor]:
            point = space.unconstrain(draw).double()
            point = torch.where(point.isinf(), ROUNDED * point.sign(), point)
            return {
                "point": point,
                "log_jacobian": add_terms([*map(total, space.constrain(point)[1].values())]),
            }

        with torch.no_grad(), seeded(0):
            found = replay.batched(one_draw)(replay.latents, replay.posterior.num_samples).values
            self.points, self.log_jacobian = found["point"], found["log_jacobian"]
            self.density.prepare(self.points[replay.probes[:: max(1, len(replay.probes) // 8)]])
            self.density.check_structure(self.points, replay.posterior.log_weights)

    def by_chain(self) -> Tensor:
        """Equally weighted points `(chains, draws, D)`, whose halves each follow the posterior.

        Weighted draws are resampled, and the copies of one stay together. Their order may have a trend, as in
        nested sampling, so it is shuffled, in blocks that keep what autocorrelation they have.
        """
        posterior, chi2 = self._posterior, self._posterior.diagnostics.chi2
        if posterior.diagnostics.equally_weighted_chains:
            return self.points.unflatten(0, (posterior.provenance.chains or 1, -1))
        size = max(1, round(posterior.num_samples / (1 + chi2)))
        rows = resample_indices(posterior.log_weights, size).sort().values
        distinct, places = rows.unique(return_inverse=True)
        centred = self.points[distinct] - self.points[distinct].mean(0)
        correlations = (centred[1:] * centred[:-1]).sum(0) / centred.square().sum(0)
        largest = max([0.0, *correlations.nan_to_num(0.0).clamp(max=0.999).tolist()])
        blocks = places // max(1, round(BLOCK_TIMES * 2 * largest / (1 - largest)))
        order = torch.randperm(int(blocks.max()) + 1, device=rows.device)[blocks].argsort(stable=True)
        return self.points[rows[order]][None]
