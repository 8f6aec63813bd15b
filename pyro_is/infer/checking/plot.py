"""A picture of the margins of one or several guides."""

import textwrap
from collections.abc import Mapping
from typing import Any

import torch

from pyro_is.errors import import_extra
from pyro_is.infer.checking.margins import MATERIAL_RATIO, MATERIAL_SHIFT, Margins

PLOTTED_SITES, MOST_BARS = 14, 12  # error bars are drawn for sites of up to so many elements
RATIO_TICKS = (0.001, 0.01, 0.1, 0.2, 0.5, 0.7, 1, 1.5, 2, 5, 10, 100)


def plot_margins(guides: Mapping[str, Mapping[str, Margins]], axes: Any, title: str) -> Any:
    """A row for each site and a dot for each element, by labelled guide. The first guide orders the sites."""
    sites = list(next(iter(guides.values())))[:PLOTTED_SITES]
    if axes is None:
        size = 9, 1.4 + (0.3 + 0.1 * len(guides)) * max(len(sites), 3)
        axes = import_extra("matplotlib.pyplot", "plot").subplots(
            1, 2, figsize=size, sharey=True, layout="constrained"
        )[1]
    left, right = axes
    left.axvspan(-MATERIAL_SHIFT, MATERIAL_SHIFT, color="0.9", linewidth=0)
    right.axvspan(1 / MATERIAL_RATIO, MATERIAL_RATIO, color="0.9", linewidth=0)
    height = 0.7 / len(guides)
    for number, (label, margins) in enumerate(guides.items()):
        for row, site in enumerate(sites):
            centre = row + (number - (len(guides) - 1) / 2) * height
            _dots(left, right, margins[site], centre, height, f"C{number}", label if row == 0 else "")
    left.set_yticks(range(len(sites)), [site.replace("$", r"\$") for site in sites])
    left.set(xlabel="guide's mean less posterior's, in posterior sds", ylim=(len(sites) - 0.5, -0.5))
    left.locator_params("x", nbins=6)
    right.set(xlabel="guide's sd / posterior's sd", xscale="log")
    lowest, highest = right.get_xlim()
    lowest, highest = min(lowest, 0.68), max(highest, 1.52)
    ticks = [tick for tick in RATIO_TICKS if lowest <= tick <= highest]
    ticks = [tick for tick in ticks if highest / lowest < 30 or tick not in (0.7, 1.5)]
    right.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    right.set_xticks([], minor=True)
    right.set_xlim(lowest, highest)
    if len(guides) > 1:
        left.figure.legend(frameon=False, loc="outside upper center", ncols=len(guides))
    if title:
        left.figure.suptitle(textwrap.fill(title, 120), fontsize="medium")
    return left.figure


def _dots(
    left: Any, right: Any, margins: Margins, centre: float, height: float, colour: str, label: str
) -> None:
    shift, shift_mcse, log_ratio, log_ratio_mcse = (x.cpu() for x in margins.errors)
    ratio, size = log_ratio.exp().where(log_ratio.isfinite(), torch.nan), len(shift)
    places = centre + (torch.linspace(-0.4, 0.4, size) * height if size > 1 else torch.zeros(1))
    few = size <= MOST_BARS
    for ax, values, mcse in (
        (left, shift, shift_mcse),
        (right, ratio, ratio * log_ratio_mcse.clamp(max=0.4)),
    ):
        style = {
            "fmt": "o",
            "markersize": 4 if few else 2,
            "alpha": 1 if few else 0.5,
            "linewidth": 1,
            "color": colour,
        }
        ax.errorbar(
            values, places, xerr=2 * mcse if few else None, label=label if ax is left else None, **style
        )
