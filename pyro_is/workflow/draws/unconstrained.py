"""A result's draws as points of its model's density on one vector."""

import torch
from torch import Tensor

from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.sites import total
from pyro_is.programs.target import add_terms
from pyro_is.seeding import seeded
from pyro_is.workflow.draws.replaying import Draw, Replay

ROUNDED = 36.0  # the logit, and about the log, of a float64 that is one unit of rounding from its bound


class Unconstrained:
    """The `points` `(N, D)` of the `density`, and the `log_jacobian` from them to the draws.

    Raises `StructureVaries` if the model is no such density. Discrete latents are summed out of it.
    """

    def __init__(self, replay: Replay) -> None:
        with seeded(0):
            space = LatentSpace(replay.target, replay.args, replay.kwargs)
        self.density = FlatDensity.of(space)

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
