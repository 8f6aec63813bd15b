"""Annealed importance sampling."""

from pyro_is.infer.adaptive import AdaptiveSampler


class AnnealedSampler(AdaptiveSampler):
    """An `AdaptiveSampler` that always anneals from its fitted mixture, with batched Hamiltonian moves.

    Each draw is an independent chain with a proper weight, so estimates and diagnostics read as usual.
    """

    always_anneal = True
