"""The figure of a fit: each measured spectrum with its fit and residuals, and the parameters."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.aggregate.signals import SIGNALS
from hpc_hops.analysis import axes, style
from hpc_hops.errors import InputError
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.wording import printable
from hpc_hops.results.fitted import Fitted, FittedSpectrum
from hpc_hops.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STACKED = 3  # Spectra in one column.
SPECTRUM_INCHES, LINE_INCHES = 2.0, 0.135
MOST_LINES = 60  # Of parameters.


def fit_figure(result: Result, unit: str, ends: tuple[float, float] | None) -> Figure:
    """With the axis in this `unit`, between these `ends`."""
    from matplotlib.figure import Figure

    fit = result.fit
    assert fit is not None
    columns = math.ceil(len(fit.spectra) / STACKED)
    rows, lines = math.ceil(len(fit.spectra) / columns), _lines(result, fit)
    height = max(0.3 + SPECTRUM_INCHES * rows, 0.3 + LINE_INCHES * len(lines))
    figure = Figure((style.COLUMN_INCHES * (columns + 1), height), dpi=150, layout="constrained")
    grid = figure.add_gridspec(rows, columns + 1)
    places = [axes.convert(each.frequency, result.job.units.energy, unit, result.job.source) for each in fit.spectra]
    low, high = (min(map(np.nanmin, places)), max(map(np.nanmax, places))) if ends is None else checked_range(ends)
    if not any(((own >= low) & (own <= high)).any() for own in places):
        raise InputError(
            f"{result.job.source} has no measured point from {low:.6g} to {high:.6g} {unit}. Change the range."
        )
    for number, (spectrum, own) in enumerate(zip(fit.spectra, places, strict=True)):
        column, row = divmod(number, rows)
        upper, lower = grid[row, column].subgridspec(2, 1, height_ratios=(3, 1), hspace=0).subplots(sharex=True)
        upper.set_xlim(low, high)
        _draw(upper, lower, spectrum, own, (own >= low) & (own <= high))
        if row == rows - 1 or number == len(fit.spectra) - 1:
            lower.set_xlabel(style.abscissa(unit))
        if not number or spectrum.baseline.any():
            style.legend(upper, upper.lines[:3], ["measured", "fit", "baseline"][: len(upper.lines)], loc="best")
    figure.align_ylabels()
    table = figure.add_subplot(grid[:, -1])
    table.set_axis_off()
    for number, cells in enumerate(lines):
        for cell, (place, side) in zip(cells, ((0.0, "left"), (0.66, "right"), (1.0, "right")), strict=False):
            options = {"xytext": (0, -72 * LINE_INCHES * number), "textcoords": "offset points", "in_layout": False}
            table.annotate(
                printable(cell),
                (place, 1),
                xycoords="axes fraction",
                ha=side,
                va="top",
                size=7,
                parse_math=False,
                **options,
            )
    return figure


def _draw(upper: Axes, lower: Axes, spectrum: FittedSpectrum, places: np.ndarray, shown: np.ndarray) -> None:
    dots: dict[str, Any] = {
        "linestyle": "",
        "marker": "o",
        "markersize": 2.2 if shown.sum() < 400 else 1,
        "markeredgewidth": 0,
        "color": "0.35",
    }
    upper.plot(places[shown], spectrum.measured[shown], **dots)
    upper.plot(places[shown], spectrum.fitted[shown], color=style.COLOURS[1], linewidth=1.0)
    if spectrum.baseline.any():
        upper.plot(places[shown], spectrum.baseline[shown], color="0.6", linewidth=0.6, linestyle=style.DASHES[1])
    title = SIGNALS[spectrum.signal].title
    upper.set_ylabel(title[0].upper() + title[1:])
    upper.set_title(printable(Path(spectrum.source).name[-40:]), loc="right", parse_math=False, size=7, pad=3)
    lower.axhspan(-spectrum.noise, spectrum.noise, color="0.88", linewidth=0)
    lower.axhline(0, color="0.6", linewidth=0.5)
    lower.plot(places[shown], spectrum.residuals[shown], **dots)
    lower.set_ylabel("Residual")
    for panel in (upper, lower):
        panel.locator_params(nbins=5)
        panel.minorticks_on()
    lower.locator_params(axis="y", nbins=3)


def _lines(result: Result, fit: Fitted) -> list[tuple[str, ...]]:
    """No picture of a fit leaves out what speaks against it."""
    lines: list[tuple[str, ...]] = [("Parameter", "start", "fitted")]
    lines += [(name[-32:], f"{start:.6g}", value) for (name, value), start in zip(fit.lines(), fit.start, strict=True)]
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [(f"and {len(lines) - MOST_LINES} more",)]
    remarks = [fit.verdict]
    remarks += [f"The result is {result.status}."] * (result.status in style.MARKED)
    remarks += ["The residuals are more than noise."] * (not all(each.is_noise for each in fit.spectra))
    remarks += [f"Other minima that fit about as well: {fit.rivals}"] * bool(fit.rivals)
    remarks += [f"Not fixed: {name if len(name) < 50 else name[:47] + '...'}" for name in fit.unfixed[:5]]
    return [*lines, (), *((remark,) for remark in remarks)]
