"""The panels that show how a result converged, and where its error comes from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.signals import SIGNALS
from hpc_hops.plotting.lettering import ABOVE_FRAME, legend_above, title_above
from hpc_hops.plotting.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARKERS = "os^Dv<>"
# Parts this far below the tolerance are not worth the decades of axis that they would take.
FAINTEST = 1e-4
TWO_LABELS = 100  # A logarithmic axis that spans less may show only one power of ten, and so no scale.


def draw_history(axes: Axes, result: ResultData, title: str) -> float:
    """The estimate, and the change from the level before, against the size of the hierarchy. Emission has its own.

    Gives the inches that the legend and the title take above the panel.
    """
    handles, labels, changes, sizes = [], [], [], []
    for number, name in enumerate(result.signals):
        history = (result.emission if SIGNALS[name].emits and result.emission else result).history
        rows = history.get("rows", np.empty(0))
        sizes.append(rows)
        look = {"color": COLOURS[number], "marker": MARKERS[number], "markersize": 3, "markeredgewidth": 0.6}
        for column in ("estimate", "change"):
            values = history.get(f"{column}_{name}", np.full(len(rows), np.nan))
            known = np.isfinite(values) & (values > 0)
            if known.any() and column == "estimate":
                handles += axes.plot(rows[known], values[known], linewidth=1.0, **look)
                labels.append(SIGNALS[name].title)
            elif known.any():
                changes += axes.plot(rows[known], values[known], ":", linewidth=0.7, markerfacecolor="white", **look)
    if not handles and not changes:
        text = f"one hierarchy of {result.rows:,} rows" if result.rows else "no hierarchy"
        more = f",\nand {result.emission.rows:,} rows for emission" if result.emission and result.emission.rows else ""
        _say(axes, text + more)
        return title_above(axes, title, ABOVE_FRAME)
    rows = np.concatenate(sizes)
    handles += [*changes[:1], axes.axhline(result.job.spectrum.tolerance, color="0.3", linewidth=0.7, linestyle="--")]
    labels += [*(["last change"] if changes else []), "tolerance"]
    axes.set(xscale="log", yscale="log", xlabel="Rows of the hierarchy", ylabel="Estimated error")
    if rows.max() < TWO_LABELS * rows.min():
        axes.set_xlim(_decades(rows.min() / 1.1, rows.max() * 1.1))
    bottom, top = axes.get_ylim()
    if top < TWO_LABELS * bottom:
        axes.set_ylim(_decades(bottom, top))
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    return title_above(axes, title, legend_above(axes, list(zip(handles, labels, strict=True)), ABOVE_FRAME))


def _decades(low: float, high: float) -> tuple[float, float]:
    return 10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high))


def draw_parts(axes: Axes, result: ResultData) -> float:
    """One bar for each signal and source of error. Gives the inches that the legend takes above the panel."""
    parts = {name: dict(result.error_parts.get(name, {})) for name in result.signals}
    for name, estimate in result.error_estimates.items():
        parts[name]["total"] = estimate
    sources = sorted({key for part in parts.values() for key in part}, key=lambda k: (k == "total", k))
    if not sources:
        _say(axes, "no error estimate")
        return 0.0
    tolerance = result.job.spectrum.tolerance
    finite = [value for part in parts.values() for value in part.values() if np.isfinite(value)]
    low = max(FAINTEST * tolerance, min([tolerance, *(value for value in finite if value > 0)]) / 4)
    high = 3 * max([tolerance, *finite])
    height = 0.75 / len(parts)
    handles = []
    for number, part in enumerate(parts.values()):
        ends = np.clip([part.get(source, 0.0) for source in sources], low, high)
        places = np.arange(len(sources)) + (number - (len(parts) - 1) / 2) * height
        handles.append(axes.barh(places, ends - low, height, left=low, color=COLOURS[number]))
    axes.axvline(tolerance, color="0.3", linewidth=0.7, linestyle="--")
    axes.set(xscale="log", xlim=(low, high), xlabel="Part of the error")
    axes.set_yticks(range(len(sources)), sources, parse_math=False)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(which="minor", labelbottom=False)
    axes.invert_yaxis()
    names = [SIGNALS[name].title for name in parts]
    return legend_above(axes, list(zip(handles, names, strict=True)), ABOVE_FRAME)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
