"""The figure of a fit: each measured spectrum with its fit and residuals, and a table of the parameters."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.analysis.conversions import convert_axis
from hpc_hops.analysis.family import MARKED
from hpc_hops.arrays import Flags, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.fitted import Fitted, FittedSpectrum
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import SIGNALS
from hpc_hops.plotting import lettering, style
from hpc_hops.plotting.style import COLUMN_INCHES, SMALL_FONT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STACKED = 3  # So many spectra in one column still fit on a page.
SPECTRUM_INCHES = 2.2  # The height of a spectrum with its residuals.
MARGIN_INCHES = 0.3  # The room around the table, and for the label of the abscissa.
LINE_INCHES = 0.135  # The distance between two lines of the table.
MOST_PARAMETERS = 60  # A longer table would not fit on a page.
MANY_POINTS = 400  # More points than this get small dots, which do not merge.
MOST_VERTICES = 5000  # A band of noise with more points is drawn in pixels, which keeps a PDF small.


def fit_figure(result: ResultData, fit: Fitted, unit: str, ends: tuple[float, float] | None) -> Figure:
    """Draw the fit along an axis in this `unit`, between these `ends`. Call it inside `style.styled()`."""
    places = [convert_axis(each.frequency, result.job.units.energy, unit, result.job.source) for each in fit.spectra]
    low, high = (min(map(np.nanmin, places)), max(map(np.nanmax, places))) if ends is None else checked_range(ends)
    inside = [(own >= low) & (own <= high) for own in places]
    if not any(map(np.any, inside)):
        raise InputError(
            f"{result.job.source} has no measured point from {low:.6g} to {high:.6g} {unit}. Change the range."
        )
    columns = math.ceil(len(fit.spectra) / STACKED)
    rows = math.ceil(len(fit.spectra) / columns)
    lines, edges = _table(result, fit)
    widths = COLUMN_INCHES * columns, edges[-1] + MARGIN_INCHES
    height = max(2 * MARGIN_INCHES + SPECTRUM_INCHES * rows, MARGIN_INCHES + LINE_INCHES * len(lines))
    figure = style.new_figure(sum(widths), height)
    left, right = figure.subfigures(1, 2, width_ratios=widths)
    grid = left.add_gridspec(rows, columns)
    for number, spectrum in enumerate(fit.spectra):
        column, row = divmod(number, rows)
        upper, lower = grid[row, column].subgridspec(2, 1, height_ratios=(3, 1), hspace=0).subplots(sharex=True)
        upper.set_xlim(low, high)
        _draw_spectrum(upper, lower, spectrum, places[number], inside[number])
        if row == rows - 1 or number == len(fit.spectra) - 1:
            lower.set_xlabel(style.abscissa_label(unit))
        if number == 0 or spectrum.baseline.any():
            entries = list(zip(upper.lines, ("measured", "fit", "baseline"), strict=False))
            lettering.add_legend(upper, entries, gap=1.4 * LINE_INCHES)  # It stands above the file's name.
    for column in range(columns):  # All at once, the labels would be put before the first column.
        left.align_ylabels(left.axes[2 * rows * column : 2 * rows * (column + 1)])
    _write_table(right.add_subplot(), lines, edges)
    return figure


def _draw_spectrum(upper: Axes, lower: Axes, spectrum: FittedSpectrum, places: Reals, inside: Flags) -> None:
    places = places[inside]
    size = 2.2 if len(places) < MANY_POINTS else 1
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": size, "markeredgewidth": 0, "color": "0.35"}
    upper.plot(places, spectrum.measured[inside], **dots)
    upper.plot(places, spectrum.fitted[inside], color=style.COLOURS[1], linewidth=1.0)
    if spectrum.baseline.any():
        upper.plot(places, spectrum.baseline[inside], color="0.6", linewidth=0.6, linestyle=style.DASHES[1])
    upper.set_ylabel(style.capitalized(SIGNALS[spectrum.signal].title))
    # The name shares its line with the ordinate's power of ten.
    name = lettering.shortened(Path(spectrum.source).name, 0.75 * lettering.NARROWEST_PANEL, SMALL_FONT)
    upper.set_title(name, loc="right", y=1, parse_math=False, size=SMALL_FONT, pad=3)
    band = spectrum.deviations[inside]
    lower.fill_between(places, -band, band, color="0.88", linewidth=0, rasterized=len(band) > MOST_VERTICES)
    lower.axhline(0, color="0.6", linewidth=0.5)
    lower.plot(places, spectrum.residuals[inside], **dots)
    lower.set_ylabel("Residual")
    for panel, intervals in ((upper, 5), (lower, 2)):
        lettering.number_ordinate(panel, intervals)
        panel.minorticks_on()
    lettering.space_ticks(lower)


def _table(result: ResultData, fit: Fitted) -> tuple[list[list[str]], list[float]]:
    """The cells of each line; and in inches, where the names start and where each column of numbers ends."""
    lines = [["Parameter", "start", "fitted"]]
    for (name, value), start in zip(fit.lines()[:MOST_PARAMETERS], fit.start, strict=False):
        lines.append([lettering.shortened(name, COLUMN_INCHES, SMALL_FONT), f"{start:.6g}", value])
    # Each column gets a gap, which also takes up the wider letters of a screen.
    widths = [1.2 * lettering.width_of("\n".join(cells), SMALL_FONT) for cells in zip(*lines, strict=True)]
    width = max(sum(widths), COLUMN_INCHES - MARGIN_INCHES)
    if len(fit.names) > MOST_PARAMETERS:
        lines.append([f"and {len(fit.names) - MOST_PARAMETERS} more"])
    lines.append([])
    for remark in _remarks(result, fit):
        lines += [[line] for line in lettering.wrapped(remark, width - MARGIN_INCHES, SMALL_FONT).splitlines()]
    return lines, [0.0, width - widths[-1], width]


def _remarks(result: ResultData, fit: Fitted) -> list[str]:
    """No picture of a fit leaves out what speaks against it."""
    remarks = [fit.verdict]
    if result.status in MARKED:
        remarks.append(f"The result is {result.status}.")
    if not all(spectrum.is_noise for spectrum in fit.spectra):
        remarks.append("The residuals are more than noise.")
    if fit.rivals:
        remarks.append(f"Other minima that fit about as well: {fit.rivals}")
    return remarks + [f"Not fixed: {lettering.shortened(name, COLUMN_INCHES, SMALL_FONT)}" for name in fit.unfixed[:5]]


def _write_table(panel: Axes, lines: list[list[str]], edges: list[float]) -> None:
    panel.set_axis_off()
    options = {"xycoords": "axes fraction", "textcoords": "offset points", "in_layout": False, "parse_math": False}
    for number, cells in enumerate(lines, 1):
        for cell, edge, side in zip(cells, edges, ("left", "right", "right"), strict=False):
            offset = lettering.POINTS_PER_INCH * edge, -lettering.POINTS_PER_INCH * LINE_INCHES * number
            panel.annotate(cell, (0, 1), offset, ha=side, va="baseline", size=SMALL_FONT, **options)
