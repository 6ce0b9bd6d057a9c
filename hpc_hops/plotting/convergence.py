"""The panels that show how a result converged, and where its error comes from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.budget import source_label
from hpc_hops.model.signals import SIGNALS
from hpc_hops.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARKERS = "os^Dv<>"
TOLERANCE_LINE: dict[str, Any] = {"color": "0.3", "linewidth": 0.7, "linestyle": "--"}
PANEL_INCHES = 2.0  # The height of each of the two panels, with its abscissa.
FAINTEST = 1e-4  # Parts this far below the tolerance are not worth the decades of axis that they would take.


def draw_convergence(upper: Axes, lower: Axes, result: ResultData, title: str) -> float:
    """Draw the history of the error above its final parts, and return the height that both need."""
    from matplotlib.lines import Line2D

    looks: dict[str, dict[str, Any]] = {
        name: {"color": style.colour(number), "marker": MARKERS[number % len(MARKERS)], "markersize": 3}
        for number, name in enumerate(result.signals)
    }
    entries = [(Line2D([], [], **look), SIGNALS[name].title) for name, look in looks.items()]
    entries += _draw_history(upper, result, looks)
    _draw_error_parts(lower, result)
    entries.append((Line2D([], [], **TOLERANCE_LINE), "tolerance"))
    return style.add_legend(upper, entries if upper.lines or lower.lines else [], title) + 2 * PANEL_INCHES


def _draw_history(panel: Axes, result: ResultData, looks: dict[str, dict[str, Any]]) -> list[style.Entry]:
    """Draw the estimate and the change at each refinement step against the rows, and give the latter's legend."""
    changes = []
    for name, look in looks.items():
        history = (result.emission if result.emission and SIGNALS[name].emits else result).history
        if len(estimates := _points(history, f"estimate_{name}")):
            panel.plot(*estimates.T, linewidth=1.0, markeredgewidth=0.6, **look)
        if len(steps := _points(history, f"change_{name}")):
            changes += panel.plot(*steps.T, ":", linewidth=0.7, markeredgewidth=0.6, markerfacecolor="w", **look)
    if not panel.lines:
        text = f"one hierarchy of {result.rows:,} rows" if result.rows else "no hierarchy"
        if result.emission and result.emission.rows:
            text += f",\nand {result.emission.rows:,} rows for emission"
        _write_instead(panel, text)
        return []
    panel.axhline(result.job.spectrum.tolerance, **TOLERANCE_LINE)
    panel.set(xscale="log", yscale="log", xlabel="Rows of the hierarchy", ylabel="Estimated error")
    panel.set(xlim=_whole_decades(*panel.get_xlim()), ylim=_whole_decades(*panel.get_ylim()))
    panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    panel.tick_params(axis="x", pad=8)  # Both axes have a number in the corner.
    return [(line, "last change") for line in changes[:1]]


def _points(history: dict[str, np.ndarray], column: str) -> np.ndarray:
    """The pairs (rows, value) that a logarithmic axis can show. There are none if the history lacks the column."""
    if column not in history:
        return np.empty((0, 2))
    values = history[column]
    return np.column_stack([history["rows"], values])[np.isfinite(values) & (values > 0)]


def _whole_decades(low: float, high: float) -> tuple[float, float]:
    """Wider limits for a logarithmic axis, which would show no scale if it held only one power of ten."""
    return 10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high))


def _draw_error_parts(panel: Axes, result: ResultData) -> None:
    """Draw one bar for each signal and source of error."""
    parts = {name: dict(result.error_parts.get(name, {})) for name in result.signals}
    for name, estimate in result.error_estimates.items():
        parts[name]["total"] = estimate
    sources = sorted({source for part in parts.values() for source in part}, key=lambda key: (key == "total", key))
    if not sources:
        _write_instead(panel, "no error estimate")
        return
    tolerance = result.job.spectrum.tolerance
    sizes = [tolerance, *(value for part in parts.values() for value in part.values() if 0 < value < math.inf)]
    low, high = max(FAINTEST * tolerance, min(sizes) / 4), 3 * max(sizes)
    height = 0.75 / len(parts)
    for number, part in enumerate(parts.values()):
        ends = np.clip([part.get(source, 0.0) for source in sources], low, high)
        places = np.arange(len(sources)) + (number - (len(parts) - 1) / 2) * height
        panel.barh(places, ends - low, height, left=low, color=style.colour(number))
    panel.axvline(tolerance, **TOLERANCE_LINE)
    panel.set(xscale="log", xlim=(low, high), xlabel="Part of the error")
    labels = [source_label(source).replace(" ", "\n") for source in sources]  # Wide labels would narrow both panels.
    panel.set_yticks(range(len(sources)), labels, parse_math=False)
    panel.tick_params(axis="y", length=0)
    panel.tick_params(which="minor", labelbottom=False)
    panel.invert_yaxis()


def _write_instead(panel: Axes, text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])
