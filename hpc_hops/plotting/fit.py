"""The figure of a fit: each measured spectrum with its fit and residuals, and the parameters."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.analysis import axes
from hpc_hops.analysis.family import MARKED
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.fitted import Fitted, FittedSpectrum
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import SIGNALS
from hpc_hops.plotting import lettering, style
from hpc_hops.plotting.lettering import LINE_INCHES, POINTS_PER_INCH
from hpc_hops.plotting.style import SMALL_FONT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STACKED = 3  # Spectra in one column.
SPECTRUM_INCHES = 2.2
MARGIN_INCHES = 0.3  # Around the table, and for the label of the abscissa.
FILE_INCHES = 1.9  # For a file's name, which shares its line with the ordinate's power of ten.
NAME_INCHES = 3.2  # For a parameter's name, of some 60 letters.
CELL_GAP_INCHES = 0.15
HINTING = 1.12  # Letters that are fitted to a screen's pixels may be so much wider.
MOST_VERTICES = 5000  # A band of noise with more points is drawn in pixels, which keeps a PDF small.
MOST_LINES = 60  # Of parameters.


def fit_figure(result: ResultData, unit: str, ends: tuple[float, float] | None) -> Figure:
    """With the axis in this `unit`, between these `ends`."""
    fit = result.fit
    assert fit is not None
    columns = math.ceil(len(fit.spectra) / STACKED)
    rows, (lines, edges) = math.ceil(len(fit.spectra) / columns), _table(result, fit)
    widths = style.COLUMN_INCHES * columns, edges[-1] + MARGIN_INCHES
    height = max(2 * MARGIN_INCHES + SPECTRUM_INCHES * rows, MARGIN_INCHES + LINE_INCHES * len(lines))
    figure = style.new_figure(sum(widths), height)
    spectra, beside = figure.subfigures(1, 2, width_ratios=widths)
    grid = spectra.add_gridspec(rows, columns)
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
        lettering.space_ticks(lower)
        if not number or spectrum.baseline.any():
            entries = list(zip(upper.lines, ("measured", "fit", "baseline"), strict=False))
            lettering.legend_above(upper, entries, lettering.ABOVE_POWER)
    for column in range(columns):  # All at once, they would be put before the first column.
        spectra.align_ylabels(spectra.axes[2 * rows * column : 2 * rows * (column + 1)])
    _write(beside.add_subplot(), lines, edges)
    return figure


def _write(table: Axes, lines: list[tuple[str, ...]], edges: tuple[float, ...]) -> None:
    table.set_axis_off()
    options = {"xycoords": "axes fraction", "textcoords": "offset points", "in_layout": False, "parse_math": False}
    for number, cells in enumerate(lines, 1):
        for cell, edge, side in zip(cells, edges, ("left", "right", "right"), strict=False):
            offset = POINTS_PER_INCH * edge, -POINTS_PER_INCH * LINE_INCHES * number
            table.annotate(cell, (0, 1), offset, ha=side, va="baseline", size=SMALL_FONT, **options)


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
    name = lettering.shortened(Path(spectrum.source).name, FILE_INCHES, SMALL_FONT)
    upper.set_title(name, loc="right", y=1, parse_math=False, size=SMALL_FONT, pad=3)
    band = spectrum.deviations[shown]
    lower.fill_between(places[shown], -band, band, color="0.88", linewidth=0, rasterized=len(band) > MOST_VERTICES)
    lower.axhline(0, color="0.6", linewidth=0.5)
    lower.plot(places[shown], spectrum.residuals[shown], **dots)
    lower.set_ylabel("Residual")
    for panel, intervals in ((upper, 5), (lower, 2)):
        lettering.number_ordinate(panel, intervals)
        panel.minorticks_on()


def _table(result: ResultData, fit: Fitted) -> tuple[list[tuple[str, ...]], tuple[float, ...]]:
    """The cells of each line, and in inches where the names start and where the two columns of numbers end."""
    lines: list[tuple[str, ...]] = [("Parameter", "start", "fitted")]
    for (name, value), start in zip(fit.lines()[: MOST_LINES - 1], fit.start, strict=False):
        lines.append((lettering.shortened(name, NAME_INCHES, SMALL_FONT), f"{start:.6g}", value))
    columns = zip(*lines, strict=True)
    widths = [HINTING * max(lettering.width_of(cell, SMALL_FONT) for cell in cells) for cells in columns]
    width = max(sum(widths) + 2 * CELL_GAP_INCHES, style.COLUMN_INCHES - MARGIN_INCHES)
    if len(fit.names) >= MOST_LINES:
        lines.append((f"and {len(fit.names) - MOST_LINES + 1} more",))
    remarks = "\n".join(lettering.wrapped(remark, width / HINTING, SMALL_FONT) for remark in _remarks(result, fit))
    lines += [(), *((line,) for line in remarks.split("\n"))]
    return lines, (0.0, width - widths[-1] - CELL_GAP_INCHES, width)


def _remarks(result: ResultData, fit: Fitted) -> list[str]:
    """No picture of a fit leaves out what speaks against it."""
    remarks = [fit.verdict]
    remarks += [f"The result is {result.status}."] * (result.status in MARKED)
    remarks += ["The residuals are more than noise."] * (not all(each.is_noise for each in fit.spectra))
    remarks += [f"Other minima that fit about as well: {fit.rivals}"] * bool(fit.rivals)
    return remarks + [f"Not fixed: {lettering.shortened(name, NAME_INCHES, SMALL_FONT)}" for name in fit.unfixed[:5]]
