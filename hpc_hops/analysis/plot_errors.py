"""The panels that show how a result converged, and where its error comes from."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.aggregate.signals import SIGNALS
from hpc_hops.analysis.style import COLOURS, legend
from hpc_hops.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARKERS = "os^Dv<>"
# Parts this far below the tolerance are not worth the decades of axis that they would take.
FAINTEST = 1e-4
HEADROOM = 0.35  # Of the height, for the legend: the lines of two hierarchies leave it no free corner.


def draw_history(axes: Axes, result: Result, title: str) -> None:
    """The estimate, and the change from the level before, against the size of the hierarchy. Emission has its own."""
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
    axes.set_title(title, loc="left", parse_math=False)
    if not handles and not changes:
        text = f"one hierarchy of {result.rows:,} rows" if result.rows else "no hierarchy"
        more = f",\nand {result.emission.rows:,} rows for emission" if result.emission and result.emission.rows else ""
        _say(axes, text + more)
        return
    rows = np.concatenate(sizes)
    handles += [*changes[:1], axes.axhline(result.job.spectrum.tolerance, color="0.3", linewidth=0.7, linestyle="--")]
    labels += [*(["last change"] if changes else []), "tolerance"]
    axes.set(xscale="log", yscale="log", xlabel="Rows of the hierarchy", ylabel="Estimated error")
    if rows.max() < 10 * rows.min():
        axes.set_xlim(10 ** np.floor(np.log10(rows.min() / 1.1)), 10 ** np.ceil(np.log10(rows.max() * 1.1)))
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    if result.emission is None:
        legend(axes, handles, labels, loc="best")
        return
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom, top * (top / bottom) ** HEADROOM)
    legend(axes, handles, labels, loc="upper right", ncol=2)


def draw_parts(axes: Axes, result: Result) -> None:
    """One bar for each signal and source of error."""
    parts = {name: dict(result.error_parts.get(name, {})) for name in result.signals}
    for name, estimate in result.error_estimates.items():
        parts[name]["total"] = estimate
    sources = sorted({key for part in parts.values() for key in part}, key=lambda k: (k == "total", k))
    if not sources:
        _say(axes, "no error estimate")
        return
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
    legend(axes, handles, names, loc="lower left", bbox_to_anchor=(0, 1), ncol=3, handlelength=1, borderaxespad=0)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
