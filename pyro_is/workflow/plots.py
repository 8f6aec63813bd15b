"""Plots, on matplotlib (the extra "plot"). Each takes and returns axes; `plot_report` returns a figure."""

import math
import textwrap
from typing import Any

import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, import_extra
from pyro_is.infer.fitter import Fit
from pyro_is.results.summary import element_names
from pyro_is.results.weighted_samples import Quantity, WeightedSamples
from pyro_is.seeding import seeded
from pyro_is.weights import estimators
from pyro_is.weights.pareto import smooth, tail_length
from pyro_is.workflow.draws.mcmc import as_result
from pyro_is.workflow.validation.scores import LeaveOneOut

MOST_BARS = 12


def _axes(ax: Any) -> Any:
    return ax or import_extra("matplotlib.pyplot", "plot").subplots(figsize=(5, 3.2), layout="constrained")[1]


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _element(result: WeightedSamples, f: Quantity, index: int) -> tuple[Tensor, Tensor, str]:
    """One element of a quantity in each draw, the draws' log weights, and a label."""
    values, name = result.values(f), f if isinstance(f, str) else "f"
    labels = list(element_names(name, values.shape[1:]))
    if not -len(labels) <= index < len(labels):
        raise ArgumentError(f"index is {index}, but '{name}' has {len(labels)} elements.")
    kept = result.present.get(name, slice(None)) if isinstance(f, str) else slice(None)
    return (
        values.reshape(len(values), -1)[kept, index].double().cpu(),
        result.log_weights[kept].cpu(),
        labels[index],
    )


def plot_weight_tail(result: WeightedSamples, ax: Any = None) -> Any:
    """The largest weights against their Pareto fit. A tail that rises like the dashed line is too heavy."""
    result = as_result(result)
    ax, size, found = _axes(ax), result.num_samples, result.diagnostics
    log_weights = result.log_weights.log_softmax(0).cpu() + math.log(size)
    count = min(size, max(tail_length(size), 5))
    rarity = size / (torch.arange(count) + 0.5)
    top = log_weights.topk(count).values.exp()
    ax.loglog(rarity, top.clamp(min=1e-12), ".", label="largest weights")
    if math.isfinite(found.pareto_k):
        fitted = smooth(log_weights)[0].topk(count).values.exp().clamp(min=1e-12)
        ax.plot(rarity, fitted, label=f"Pareto fit, k = {found.pareto_k:.2f}")
    ax.plot(
        rarity, top[-1].clamp(min=1e-12) * (rarity / rarity[-1]) ** 0.7, "--", color="0.6", label="slope 0.7"
    )
    ax.set(xlabel="one draw in", ylabel="weight / mean weight")
    ax.legend(frameon=False)
    return ax


def plot_running_estimate(result: WeightedSamples, f: Quantity = None, index: int = 0, ax: Any = None) -> Any:
    """The mean of one element of `f`, or else the log evidence, as draws accrue, within two MCSE."""
    result, ax = as_result(result), _axes(ax)
    values, log_weights, label = (
        (None, result.log_weights.cpu(), "") if f is None else _element(result, f, index)
    )
    size = len(log_weights)
    order = torch.randperm(size, generator=torch.Generator().manual_seed(0))  # strata come in blocks
    counts, rows = torch.logspace(math.log10(min(20, size)), math.log10(size), 80).round().long().unique(), []
    for count in counts.tolist():
        part = log_weights[order[:count]]
        if values is None:
            rows.append(estimators.log_evidence(part)[:2])
        else:
            alive = torch.where(part > -math.inf, values[order[:count]], 0.0)
            rows.append(estimators.self_normalised(part.softmax(0), alive)[:2])
    centre, error = torch.tensor(rows).nan_to_num(math.nan, math.nan, math.nan).T
    if result.provenance.chains:  # the shuffled draws look independent
        whole = result.log_evidence.mcse if f is None else result.expectation(f).mcse.flatten()[index]
        error = float(whole) * (size / counts).sqrt()
    ax.fill_between(counts, centre - 2 * error, centre + 2 * error, alpha=0.25, linewidth=0)
    ax.semilogx(counts, centre)
    ax.set(xlabel="draws", ylabel=_plain(f"mean of {label}") if label else "log evidence")
    return ax


def plot_marginals(result: WeightedSamples, site: str, index: int = 0, ax: Any = None) -> Any:
    """One element of a site as the guide draws it, and as the weights correct it."""
    ax, (values, log_weights, label) = _axes(ax), _element(as_result(result), site, index)
    values, weights = values[values.isfinite()], log_weights[values.isfinite()].softmax(0)
    even = torch.full_like(weights, 1 / len(weights))
    ends = torch.cat(
        [
            estimators.quantiles(w, values, values.new_tensor([p, 1 - p]))
            for w, p in ((weights, 0.002), (even, 0.02))
        ]
    )
    lower, upper = map(float, ends.aminmax())
    whole = bool((values == values.round()).all()) and upper - lower < 60
    edges = (
        torch.arange(lower - 0.5, upper + 1)
        if whole
        else torch.linspace(lower, upper + 1e-9 * (1 + abs(upper)), 41, dtype=values.dtype)
    )
    for shares, style in (
        (even, {"label": "proposal", "fill": True, "color": "0.8"}),
        (weights, {"label": "corrected"}),
    ):
        masses = torch.histogram(values, edges.double(), weight=shares).hist
        ax.stairs((masses / edges.diff()).numpy(), edges.numpy(), linewidth=1.8, **style)
    ax.set(xlabel=_plain(label), ylabel="density", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.legend(frameon=False, loc="upper center", ncols=2)
    return ax


def plot_site_variance(result: WeightedSamples, ax: Any = None) -> Any:
    """Each site's share of the weight variance, with the guide's fault there."""
    ax, sites = _axes(ax), list(as_result(result).diagnostics.sites.items())[:MOST_BARS]
    bars = ax.barh(range(len(sites)), [site.share for _, site in sites], height=0.6)
    ax.bar_label(bars, [site.fault for _, site in sites], padding=3)
    ax.set_yticks(range(len(sites)), [_plain(name) for name, _ in sites])
    ax.set(
        xlabel="share of the weight variance",
        xlim=(0, 1.6),
        xticks=[0, 0.5, 1],
        ylim=(max(len(sites), 3) - 0.5, -0.5),
    )
    return ax


def plot_fit_history(fit: Fit, ax: Any = None) -> Any:
    """The ESS fraction of each step's draws, and on a second scale the loss."""
    ax, losses = _axes(ax), torch.tensor(fit.history.losses, dtype=torch.float64)
    ax.plot(fit.history.ess_fractions, linewidth=0.8)
    ax.set(xlabel="step", ylim=(0, 1.02))
    ax.set_ylabel("ESS fraction", color="C0")
    twin = ax.twinx()
    twin.plot(losses, color="C1", linewidth=0.8)
    twin.set_ylabel("loss", color="C1")
    if len(losses) and losses.max() - losses.min() > 100:
        twin.set_yscale("symlog")
    return ax


def plot_loo(result: LeaveOneOut, ax: Any = None) -> Any:
    """Each data point's Pareto k, and where moment matching took it from."""
    ax, shapes, matched = _axes(ax), result.pareto_k.cpu().clamp(min=-1), list(result.matched)
    ax.plot(shapes, ".", label="Pareto k")
    if matched:
        ax.plot(matched, result.initial_pareto_k.cpu()[matched], "x", label="before moment matching")
    for index in [*result.flagged, *matched][:8]:
        height = float(result.initial_pareto_k[index])
        ax.annotate(
            _plain(result.names[index]), (index, height), (4, -3), textcoords="offset points", fontsize=8
        )
    ax.axhline(result.pareto_k_threshold, color="0.6", linestyle="--", label="limit")
    lowest, highest = ax.get_ylim()
    ax.set(
        xlabel="group" if result.is_grouped else "data point",
        ylabel="Pareto k",
        ylim=(lowest, highest + 0.15 * (highest - lowest)),
    )
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False, loc="upper center", ncols=3)
    return ax


def plot_calibration(result: LeaveOneOut, ax: Any = None) -> Any:
    """The distribution function of the leave-one-out PIT values, less the uniform one.

    The band holds 95% of the whole curves of independent uniform values (Säilynoja, Bürkner and Vehtari,
    2022). Predictions that are too narrow rise above it on the left and fall under it on the right; a bias
    moves one way throughout. The points of a group are not independent, so the band is then too narrow.
    """
    pit = result.points.pit.cpu() if result.points else torch.zeros(0)
    if not len(pit := pit[pit.isfinite()].sort().values):
        raise ArgumentError("result has no PIT values: its points are all factors or vectors.")
    ax, size, levels = _axes(ax), len(pit), torch.linspace(0, 1, 101, dtype=torch.float64)
    with seeded(0):
        counts = torch.zeros(2000, len(levels), dtype=torch.float64, device="cpu")
        for step in range(1, len(levels)):
            rest = torch.distributions.Binomial(
                size - counts[:, step - 1], 1 / levels.new_tensor(len(levels) - step)
            )
            counts[:, step] = counts[:, step - 1] + rest.sample()
    ordered = counts.sort(0).values
    inside = [
        ((counts >= ordered[i]) & (counts <= ordered[-1 - i])).all(1).double().mean() for i in range(50)
    ]
    rank = max(0, sum(share >= 0.95 for share in map(float, inside)) - 1)
    lower, upper = (ordered[i] / size - levels for i in (rank, -1 - rank))
    ax.fill_between(levels, lower, upper, color="0.87", linewidth=0, label="95% if calibrated")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(levels, torch.searchsorted(pit, levels, right=True) / size - levels, label="leave-out PIT")
    lowest, highest = ax.get_ylim()
    ax.set(
        xlabel="predictive probability of a lower value", ylabel="share of points, less uniform", xlim=(0, 1)
    )
    ax.set_ylim(lowest, highest + 0.2 * (highest - lowest))
    ax.legend(frameon=False, loc="upper center", ncols=2)
    return ax


def plot_report(result: WeightedSamples | Fit) -> Any:
    """One page on a guide: the verdict, the tail, the evidence, the sites at fault, and marginals."""
    fit, posterior = (result, result.posterior) if isinstance(result, Fit) else (None, as_result(result))
    figure, grid = import_extra("matplotlib.pyplot", "plot").subplots(
        2, 3, figsize=(11, 7), layout="constrained"
    )
    lines = repr(posterior.diagnostics).splitlines()
    figure.suptitle(
        _plain("\n".join(textwrap.fill(line, 130) for line in lines)), x=0.01, ha="left", fontsize=10
    )
    plot_weight_tail(posterior, grid[0, 0])
    plot_running_estimate(posterior, ax=grid[0, 1])
    plot_site_variance(posterior, grid[0, 2])
    free = list(grid[1])
    if fit:
        plot_fit_history(fit, free.pop())
    ranked = []
    for site in posterior.diagnostics.sites or posterior.samples:
        values = posterior.samples[site].reshape(posterior.num_samples, -1).double()
        moved = (posterior.mean(site).flatten() - values.mean(0)) / values.std(0)
        changes = moved.abs() + (posterior.std(site).flatten() / values.std(0)).log().abs()
        ranked += [
            (rank, site, index)
            for rank, index in enumerate(changes.nan_to_num(0.0).argsort(descending=True)[:3].tolist())
        ]
    for _, site, index in sorted(ranked, key=lambda item: item[0])[: len(free)]:
        plot_marginals(posterior, site, index, free.pop(0))
    for ax in free:
        ax.remove()
    return figure
