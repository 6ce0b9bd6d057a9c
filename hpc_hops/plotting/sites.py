"""The shares of groups of sites, stacked under a signal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.analysis import curves
from hpc_hops.analysis.sites import Group
from hpc_hops.plotting.panels import Panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Paul Tol's muted colours, which readers with a colour deficiency can tell apart.
FILLS = ("#CC6677", "#332288", "#DDCC77", "#117733", "#88CCEE", "#882255", "#44AA99", "#999933", "#AA4499", "#BBBBBB")
HATCHES = ("", "////", "....")  # For each time that the colours are used again.


def fill_of(number: int) -> dict[str, Any]:
    hatch = HATCHES[number // len(FILLS) % len(HATCHES)]
    return {
        "facecolor": FILLS[number % len(FILLS)],
        "hatch": hatch,
        "edgecolor": "white",
        "linewidth": 0,
        "alpha": 0.85,
    }


def draw_shares(panel: Axes, panels: Panels, name: str, groups: Sequence[Group]) -> None:
    """Those of the first result. What is positive piles up above zero, and what is negative below."""
    if name not in groups[0].result.signals:
        return
    options = panels.unit, panels.molar, panels.units, panels.quantity
    shares = [curves.curve_of(group.result, name, *options) for group in groups]
    factor = panels.curves[name][0].height / (curves.curve_of(panels.items[0], name, *options).height or 1.0)
    places = shares[0].within(*panels.ends).places
    values = factor * np.array([share.within(*panels.ends).values for share in shares])
    for parts in (np.maximum(values, 0), np.minimum(values, 0)):
        for number, (top, part) in enumerate(zip(parts.cumsum(axis=0), parts, strict=True)):
            if part.any():
                panel.fill_between(places, top - part, top, **fill_of(number))
