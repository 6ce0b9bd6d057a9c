"""The figure of a fit: each measured spectrum with its fit and residuals, and a table of the parameters."""

from __future__ import annotations

import itertools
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
from hpc_hops.io.results.summary import parameter_table
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.signals import SIGNALS
from hpc_hops.plotting import style
from hpc_hops.plotting.style import COLUMN_INCHES, SMALL_FONT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STACKED = 3  # So many spectra in one column still fit on a page.
SPECTRUM_INCHES = 2.1  # The height of a spectrum with its residuals.
MARGIN_INCHES = 0.6  # The height of the abscissa and the legend of a column.
LINE_INCHES = 0.135  # The distance between two lines of the table.
NAME_LETTERS = 60  # Tied parameters have long names, which are cut to this length.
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
    stacks = np.array_split(np.arange(len(fit.spectra)), math.ceil(len(fit.spectra) / STACKED))
    lines = _table(result, fit)
    # Each column of the table gets a gap, which also takes up the wider letters of a screen.
    cells = itertools.zip_longest(*lines, fillvalue="")
    edges = np.cumsum([1.15 * style.width_of("\n".join(column), SMALL_FONT) + LINE_INCHES for column in cells])
    widths = [*[COLUMN_INCHES] * len(stacks), edges[-1] + 2 * LINE_INCHES]
    height = MARGIN_INCHES + max(SPECTRUM_INCHES * len(stacks[0]), LINE_INCHES * len(lines))
    figure = style.new_figure(sum(widths), height)
    *columns, right = figure.subfigures(1, len(widths), width_ratios=widths)
    for column, numbers in zip(columns, stacks, strict=True):
        panels = column.subplots(2 * len(numbers), sharex=True, height_ratios=[3, 1] * len(numbers))
        panels[-1].set(xlim=(low, high), xlabel=style.abscissa_label(unit))
        for upper, lower, number in zip(panels[::2], panels[1::2], numbers, strict=True):
            _draw_spectrum(upper, lower, fit.spectra[number], places[number], inside[number])
        curves = max((upper.lines for upper in panels[::2]), key=len)  # Not every spectrum has a baseline.
        style.add_legend(panels[0], list(zip(curves, ("measured", "fit", "baseline"), strict=False)))
        column.align_ylabels(panels)
    table = right.add_axes((0, 0, 1, 1), xlim=(-LINE_INCHES, widths[-1] - LINE_INCHES), ylim=(height, -LINE_INCHES))
    table.set_axis_off()
    for row, line in enumerate(lines, 1):
        for cell, edge, side in zip(line, (0, *edges[1:]), ("left", "right", "right"), strict=False):
            table.text(edge, row * LINE_INCHES, cell, ha=side, size=SMALL_FONT, parse_math=False)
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
    name = style.shortened(Path(spectrum.source).name, NAME_LETTERS // 2)
    upper.set_title(name, loc="right", y=1, parse_math=False, size=SMALL_FONT, pad=3)
    band = spectrum.deviations[inside]
    lower.fill_between(places, -band, band, color="0.88", linewidth=0, rasterized=len(band) > MOST_VERTICES)
    lower.axhline(0, color="0.6", linewidth=0.5)
    lower.plot(places, spectrum.residuals[inside], **dots)
    lower.set_ylabel("Residual")
    style.number_axes(upper)
    style.number_axes(lower, y_intervals=2)


def _table(result: ResultData, fit: Fitted) -> list[list[str]]:
    """The cells of the lines beside the spectra: the parameters, and then whatever speaks against the fit."""
    rows = parameter_table(fit)[: 1 + MOST_PARAMETERS]
    lines = [f"and {len(fit.names) - MOST_PARAMETERS} more"] if len(fit.names) > MOST_PARAMETERS else []
    lines += ["", fit.verdict]
    if result.status in MARKED:
        lines.append(f"The result is {result.status}.")
    if not all(spectrum.is_noise for spectrum in fit.spectra):
        lines.append("The residuals are more than noise.")
    if fit.rivals:
        lines.append(f"Other minima that fit about as well: {fit.rivals}")
    lines += [f"Not fixed: {name}" for name in fit.unfixed[:5]]
    rows += [[line] for line in lines]
    return [[style.shortened(row[0], NAME_LETTERS), *row[1:3]] for row in rows]
