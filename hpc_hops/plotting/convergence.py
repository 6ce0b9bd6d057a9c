"""The panels that show how a result converged, and where its error comes from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.signals import SIGNALS
from hpc_hops.plotting import style
from hpc_hops.plotting.lettering import Entry, add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARKERS = "os^Dv<>"
TOLERANCE_LINE = {"color": "0.3", "linewidth": 0.7, "linestyle": "--"}
FAINTEST = 1e-4  # Parts this far below the tolerance are not worth the decades of axis that they would take.


def draw_history(panel: Axes, result: ResultData, title: str) -> float:
    """Draw the error estimate at each refinement step, and the change from the step before, against the rows.

    Returns the height in inches of the legend above the panel.
    """
    histories = [result.history] if result.emission is None else [result.history, result.emission.history]
    entries: list[Entry] = []
    changes = []
    for number, name in enumerate(result.signals):
        look = {"color": style.colour(number), "marker": MARKERS[number % len(MARKERS)], "markersize": 3}
        for history in histories:
            if len(estimates := _points(history, f"estimate_{name}")):
                (line,) = panel.plot(*estimates.T, linewidth=1.0, markeredgewidth=0.6, **look)
                entries.append((line, SIGNALS[name].title))
            if len(steps := _points(history, f"change_{name}")):
                changes += panel.plot(*steps.T, ":", linewidth=0.7, markeredgewidth=0.6, markerfacecolor="w", **look)
    if not panel.lines:
        text = f"one hierarchy of {result.rows:,} rows" if result.rows else "no hierarchy"
        if result.emission and result.emission.rows:
            text += f",\nand {result.emission.rows:,} rows for emission"
        _write_instead(panel, text)
        return add_legend(panel, [], title)
    if changes:
        entries.append((changes[0], "last change"))
    entries.append((panel.axhline(result.job.spectrum.tolerance, **TOLERANCE_LINE), "tolerance"))
    panel.set(xscale="log", yscale="log", xlabel="Rows of the hierarchy", ylabel="Estimated error")
    panel.set(xlim=_with_two_labels(*panel.get_xlim()), ylim=_with_two_labels(*panel.get_ylim()))
    panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    return add_legend(panel, entries, title)


def _points(history: dict[str, np.ndarray], column: str) -> np.ndarray:
    """The pairs (rows, value) that a logarithmic axis can show. There are none if the history lacks the column."""
    if column not in history:
        return np.empty((0, 2))
    values = history[column]
    return np.column_stack([history["rows"], values])[np.isfinite(values) & (values > 0)]


def _with_two_labels(low: float, high: float) -> tuple[float, float]:
    """Widen the limits of a logarithmic axis that may hold only one power of ten, and so would show no scale."""
    if high >= 100 * low:
        return low, high
    return 10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high))


def draw_error_parts(panel: Axes, result: ResultData) -> float:
    """Draw one bar for each signal and source of error. Returns the height in inches of the legend above the panel."""
    parts = {name: dict(result.error_parts.get(name, {})) for name in result.signals}
    for name, estimate in result.error_estimates.items():
        parts[name]["total"] = estimate
    sources = sorted({source for part in parts.values() for source in part}, key=lambda key: (key == "total", key))
    if not sources:
        _write_instead(panel, "no error estimate")
        return 0.0
    tolerance = result.job.spectrum.tolerance
    sizes = [tolerance, *(value for part in parts.values() for value in part.values() if 0 < value < math.inf)]
    low, high = max(FAINTEST * tolerance, min(sizes) / 4), 3 * max(sizes)
    height = 0.75 / len(parts)
    entries = []
    for number, (name, part) in enumerate(parts.items()):
        ends = np.clip([part.get(source, 0.0) for source in sources], low, high)
        places = np.arange(len(sources)) + (number - (len(parts) - 1) / 2) * height
        bars = panel.barh(places, ends - low, height, left=low, color=style.colour(number))
        entries.append((bars, SIGNALS[name].title))
    panel.axvline(tolerance, **TOLERANCE_LINE)
    panel.set(xscale="log", xlim=(low, high), xlabel="Part of the error")
    panel.set_yticks(range(len(sources)), sources, parse_math=False)
    panel.tick_params(axis="y", length=0)
    panel.tick_params(which="minor", labelbottom=False)
    panel.invert_yaxis()
    return add_legend(panel, entries)


def _write_instead(panel: Axes, text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])
