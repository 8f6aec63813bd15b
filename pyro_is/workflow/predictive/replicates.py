"""New data from a model's observed sites."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.errors import names
from pyro_is.programs.site_facts import is_factor, unmasked
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import unwrap
from pyro_is.workflow.draws.replaying import Replay


def replicates(sites: Mapping[str, Site]) -> dict[str, Tensor]:
    """New data from each observed site whose distribution can be drawn from."""
    found = {}
    for name, site in sites.items():
        if site.observed and not isinstance(unwrap(site.fn), dist.Unit | dist.Delta):
            with suppress(NotImplementedError):
                found[name] = replicate(site.fn, site.value)
    return found


def replicate(fn: Any, value: Tensor) -> Tensor:
    """A draw in the shape of the observed `value`. Counts of categories keep each row's total."""
    shape = dist.util.broadcast_shape(value.shape[: value.dim() - len(fn.event_shape)], fn.batch_shape)
    base = unwrap(fn)
    if not isinstance(base, torch.distributions.Multinomial | dist.DirichletMultinomial):
        return sample(fn if shape == fn.batch_shape else fn.expand(shape))
    whole = torch.Size(shape) + fn.event_shape
    if isinstance(base, dist.DirichletMultinomial):
        shares = sample(dist.Dirichlet(base.concentration.expand(whole)))
    else:
        shares = base.probs.expand(whole)
    totals = value.sum(-1).to(shares)
    is_placeholder = ~(totals >= 0) | ~(totals > 0).any()
    totals = torch.where(is_placeholder, torch.as_tensor(base.total_count).to(shares), totals)
    return _multinomial(totals.expand(whole[:-1]), shares)


def _multinomial(totals: Tensor, shares: Tensor) -> Tensor:
    """By binomial splits of the categories into halves, since torch's has one total for all rows."""
    size = shares.shape[-1]
    levels = [torch.nn.functional.pad(shares.double(), (0, 2 ** (size - 1).bit_length() - size))]
    while levels[-1].shape[-1] > 1:
        levels.append(levels[-1].unflatten(-1, (-1, 2)).sum(-1))
    counts = totals.double()[..., None]
    for coarse, fine in zip(levels[:0:-1], levels[-2::-1], strict=True):
        left = sample(torch.distributions.Binomial(counts, (fine[..., ::2] / coarse).nan_to_num(0.0)))
        counts = torch.stack([left, counts - left], -1).flatten(-2)
    return counts[..., :size].to(shares.dtype)


def ignored_factors(replay: Replay, outcomes: Collection[str]) -> tuple[list[str], list[str]]:
    """A problem for the factors in the rows of these outcomes, and a note for the model's other factors.

    A factor may be the rest of the data's density, as for truncation, and no draw can allow for that.
    """
    first = replay.first
    factors = [name for name, site in first.items() if is_factor(site)]
    if not factors or not outcomes:
        return [], []
    pairs = [(x, name) for x in factors for name in outcomes if _shares_rows(first[x], first[name])]
    varying = replay.dependents([name for name, site in first.items() if site.is_latent]) if pairs else ()
    in_rows, hit = (dict.fromkeys(pair[side] for pair in pairs if pair[0] in varying) for side in (0, 1))
    others = [name for name in factors if name not in in_rows]
    problem = (
        f"The replicates of {names(hit)} ignore the factor {names(in_rows)} in the same rows, so they miss "
        "any truncation or other part of the data's density that it holds. Put that into the site's "
        "distribution, or predict only other sites, by return_sites=."
    )
    note = f"The replicates of {names(outcomes)} ignore the factor {names(others)}."
    return [problem] * bool(hit), [note] * bool(others)


def _shares_rows(factor: Site, outcome: Site) -> bool:
    """Whether a factor has a term where the outcome has a value that counts."""
    own, other = ({(frame.name, frame.counter) for frame in site.plates} for site in (factor, outcome))
    if own != other:
        return False
    terms, live = factor.log_prob() != 0, unmasked(outcome)
    if not own and (terms.numel() == 1 or terms.shape != outcome.value.shape):
        return False
    return bool((terms & live).any() if live.shape == terms.shape else terms.any() and live.any())
