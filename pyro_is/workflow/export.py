"""Draws with their model's likelihoods, data and replicates, for ArviZ."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, ReliabilityWarning, warn
from pyro_is.programs.isolation import isolated
from pyro_is.programs.site_facts import element_shape, event_shape, is_factor
from pyro_is.programs.sites import Site
from pyro_is.results import verdict
from pyro_is.results.arviz_export import export, exported_rows
from pyro_is.seeding import derived, seeded
from pyro_is.workflow.draws.mcmc import as_result, own_replay
from pyro_is.workflow.draws.replaying import Replay
from pyro_is.workflow.predictive.replicates import ignored_factors, replicates
from pyro_is.workflow.validation.cross_validation import integral_for
from pyro_is.workflow.validation.likelihoods import Likelihoods
from pyro_is.workflow.validation.points import Points

Groups = dict[str, dict[str, Tensor]]


@isolated()
def to_arviz(
    draws: Any,
    model: Callable[..., Any] | None = None,
    /,
    *args: Any,
    num_draws: int | None = None,
    seed: int | None = 0,
    **kwargs: Any,
) -> Any:
    """`InferenceData`, or a `DataTree` under ArviZ 1.x, from a result or anything that `from_mcmc` takes.

    With the model and the arguments of the run it also has `log_likelihood`, `observed_data` and
    `posterior_predictive`. Their points are those of `loo`. Needs the extra "arviz".
    """
    if model is None:
        return as_result(draws).to_arviz(num_draws, seed=seed)
    replay = own_replay(draws, model, args, kwargs)
    if replay.problems:
        warn(verdict.in_words([*replay.problems, *replay.posterior.diagnostics.reasons]), ReliabilityWarning)
    else:
        replay.posterior.warn_if_unreliable()
    rows = exported_rows(replay.posterior, num_draws, seed)
    with torch.no_grad(), seeded(derived(seed, "export")):
        groups, plates = _data_groups(replay, rows)
    outcomes = [
        name
        for name, site in replay.first.items()
        if site.observed and not (site.is_delta or is_factor(site))
    ]
    doubts, notes = ignored_factors(replay, outcomes)
    return export(replay.posterior, rows, groups, plates, tuple(replay.problems), (*doubts, *notes))


def _data_groups(replay: Replay, rows: Tensor) -> tuple[Groups, dict[str, tuple[str | None, ...]]]:
    """The three groups, and the plates of their variables.

    A site with missing values is flattened to the others, since ArviZ would count each as a point. The scalar
    sites of a loop make one variable.
    """
    try:
        points = Points(replay)
    except ArgumentError:  # nothing is observed
        return {}, {}
    distinct, places = rows.flatten().unique(return_inverse=True)
    likelihoods = Likelihoods(replay, points, integral_for(replay, points)[1])
    log_likelihood = torch.cat([found["log_likelihood"] for _, found in likelihoods.at(distinct)])[places]
    drawn = replay.read(
        lambda sites: replicates({name: sites[name] for name in points.chosen}), rows.flatten()
    ).values
    groups: Groups = {"log_likelihood": {}, "observed_data": {}, "posterior_predictive": {}}
    plates = {}
    for label, members in _variables(replay, points).items():
        parts = [_by_point(replay.first[name], points, log_likelihood, drawn.get(name)) for name in members]
        site, shape, size = (
            replay.first[members[0]],
            points.shapes[members[0]],
            sum(x[0].shape[1] for x in parts),
        )
        is_whole = len(members) == 1 and size == shape.numel() and bool(shape)
        plates[label] = site.plate_names if is_whole else ()
        for (key, group), pieces in zip(groups.items(), zip(*parts, strict=True), strict=True):
            if size and all(piece is not None for piece in pieces):
                joined = torch.cat(pieces, 1).unflatten(1, shape if is_whole else (size,))
                group[label] = joined[0] if key == "observed_data" else joined.unflatten(0, rows.shape)
    return groups, plates


def _variables(replay: Replay, points: Points) -> dict[str, list[str]]:
    """The sites that make each variable. One name cannot have two shapes, so the posterior's are avoided."""
    found: dict[str, list[str]] = {}
    for family in replay.families(points.chosen):
        stem = re.sub(r"[_.-]?\d+|\[\d+\]", "", points.labels[family[0]])
        kinds = {(points.shapes[name].numel(), replay.first[name].value.shape) for name in family}
        if (
            family[1:]
            and stem
            and stem not in replay.first
            and stem not in found
            and [size for size, _ in kinds] == [1]
        ):
            found[stem] = family
        else:
            found |= {
                x if (x := points.labels[name]) not in replay.posterior.samples else name: [name]
                for name in family
            }
    return found


def _by_point(
    site: Site, points: Points, log_likelihood: Tensor, replicate: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The log likelihood, the data and the replicates of a site, each `(draws, points, ...)`."""
    shape, places = points.shapes[site.name], points.places[site.name]
    kept, event = torch.isin(places, points.heads), (element_shape(site) + event_shape(site))[len(shape) :]
    data = None if is_factor(site) else site.value.expand(shape + event)[None]
    data, replicate = (
        None if x is None else x.to(site.value.dtype).reshape(len(x), shape.numel(), *event)[:, kept]
        for x in (data, replicate)
    )
    return log_likelihood[:, points.point_of[places[kept]]], data, replicate
