"""Advancing some of a population's chains with their tuning frozen, which any process can do."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_is.adaptation.moves.metropolis import metropolis
from pyro_is.adaptation.moves.trajectories import Chains, Leapfrog
from pyro_is.adaptation.proposals.student_mixture import Mixture


class Leg(NamedTuple):
    """Where chains start, their tuning, and for each iteration whether its draw is kept."""

    chains: Chains
    step_size: float
    steps: float
    kept: list[bool]


@dataclass
class Mover:
    """Hamiltonian transitions, each followed by a jump if there is a `mixture` to jump by."""

    leapfrog: Leapfrog
    mixture: Mixture | None

    def __call__(self, leg: Leg) -> tuple[Chains, list[Tensor], int]:
        """The last state, the kept draws, and the divergences. Random lengths break any resonance."""
        chains, draws, divergences = leg.chains, [], 0
        for is_kept, share in zip(leg.kept, torch.rand(len(leg.kept)).tolist(), strict=True):
            chains, _, diverged = self.leapfrog(
                chains, leg.step_size, max(1, round(leg.steps * (0.5 + share)))
            )
            chains, divergences = self.jumped(chains), divergences + int(diverged.sum())
            draws += [chains.points] * is_kept
        return chains, draws, divergences

    def jumped(self, chains: Chains) -> Chains:
        """After an independence Metropolis step, which passes between modes that no trajectory joins."""
        if self.mixture is None:
            return chains
        points = self.mixture.sample(len(chains.points))
        new = Chains(points, *self.leapfrog.evaluate(points))
        before, after = self.mixture.log_prob(torch.cat([chains.points, points])).chunk(2)
        return metropolis(new, chains, new.log_probs - after - chains.log_probs + before)[0]
