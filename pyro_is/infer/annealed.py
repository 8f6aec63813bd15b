"""Annealed importance sampling."""

from pyro_is.infer.adaptive import AdaptiveSampler


class AnnealedSampler(AdaptiveSampler):
    """An `AdaptiveSampler` with `method="annealing"`.

    Each draw is an independent chain with a proper weight, so estimates and diagnostics read as usual. A
    model
    that is no density on one vector has no path to anneal along: it gets a warning, and another method.
    """

    always_anneal = True
