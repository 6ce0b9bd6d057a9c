"""A figure of spectra, one journal column wide."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.analysis import axes
from hpc_hops.analysis.arguments import as_result, paths_among
from hpc_hops.analysis.curves import Measured, Source
from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.analysis.family import doubts_about
from hpc_hops.analysis.sites import Group, Groups, groups_of
from hpc_hops.errors import InputError, JobWarning
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.quantities import LINESHAPE
from hpc_hops.model.signals import shown_signals
from hpc_hops.plotting import legend as plot_legend
from hpc_hops.plotting import lettering, style
from hpc_hops.plotting.errors import draw_history, draw_parts
from hpc_hops.plotting.fit import fit_figure
from hpc_hops.plotting.legend import Key
from hpc_hops.plotting.panels import Panels, gather, panels_of
from hpc_hops.plotting.sites import FILLS, draw_shares, fill_of
from hpc_hops.plotting.style import SYMBOLS
from hpc_hops.runtime.storage.atomic import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MARKED_POINTS = 150
PANEL_INCHES = 1.25  # For each panel, with the gap below it.
GAP_INCHES = 0.25  # Between two panels, at most: a power of ten may stand in it.
AXIS_INCHES = 0.45  # For the numbers and the label of the abscissa.
SPARE_INCHES = 0.6  # The panels share it, so that one alone is not a strip.
HISTORY_INCHES, EMISSION_HISTORY_INCHES = 3.8, 4.8  # For a column of convergence, less its legends.
MOST_HISTORIES = 60  # Matplotlib draws at most 2¹⁶ pixels in a row.


def plot(
    results: ResultData | PathLike | Sequence[ResultData | PathLike],
    output: PathLike | None = None,
    *,
    signals: Sequence[str] | None = None,
    unit: str | None = None,
    range: tuple[float, float] | None = None,
    molar: bool = False,
    quantity: str | None = None,
    normalize: bool = False,
    convergence: bool = False,
    labels: Sequence[str] | None = None,
    data: Source | list[Source] | None = None,
    sites: Groups | bool | None = None,
    **reading: Any,
) -> Figure:
    """Draw results, one panel for each signal, and save the figure if `output` is given. Needs no display.

    `signals` may hold "dispersion". `unit` and `range` are those of the axis. `normalize` brings every curve to a
    maximum of 1. `convergence` adds each result's history and the parts of its error. `data` is measured: a file, a
    pair (axis, values) or a list of them, read as in `compare`. It is scaled to the first result, unless it is
    molar and so is the figure. `labels` names the results and then the data. Doubts about a measured file are issued
    as Python warnings.

    The results of one scan are drawn as a family, under their values. Without `labels`, numbers are sorted.

    Fluorescence shares the panel of the absorption, CPL that of CD, and "g_lum" that of "g_abs". Emission is drawn as
    `quantity`: "lineshape", "counts-per-energy" or "counts-per-nm". By default it is a line shape, but with `molar`
    or measured counts it is counted for each unit of the axis. Counts are scaled, all results' by one factor.

    The shares of the sites are stacked under a single result that has them. `sites` gives groups, such as
    ["B850=1-18", "B800=19-27"], or is False for none. A single fit is drawn with its data, residuals and parameters,
    unless anything but `unit` and `range` is asked for.
    """
    given = [results] if isinstance(results, ResultData | str | os.PathLike) else list(results)
    extra = [] if data is None else data if isinstance(data, list) else [data]
    if not given:
        raise InputError("There is nothing to plot. Give at least one result.")
    if output is not None:
        style.check_picture(output, paths_among(*given, *extra))
    computed = [as_result(source) for source in given]
    if convergence and len(computed) > MOST_HISTORIES:
        raise InputError(
            f"convergence: a picture has room for {MOST_HISTORIES} results, not {len(computed)}. Give fewer."
        )
    if not labels:
        computed = plot_legend.in_drawing_order(computed)
        for doubt in doubts_about(computed):
            warnings.warn(doubt, JobWarning, stacklevel=2)
    unit = axes.axis_unit(unit, computed[0].job.units.energy)
    asked = len(computed) > 1 or extra or signals or molar or quantity or normalize or convergence or labels
    if computed[0].fit is not None and not asked and sites is None:
        with style.styled():
            figure = fit_figure(computed[0], unit, range)
            if output is not None:
                style.save(figure, output)
        return figure
    groups = _groups(computed, sites)
    items, drawn = gather(computed, extra, signals, reading)
    for doubt in (doubt for item in items if isinstance(item, Measured) for doubt in item.warnings):
        warnings.warn(doubt, JobWarning, stacklevel=2)
    panels = replace(panels_of(items, drawn, unit, range, molar, normalize, quantity), apart=bool(groups))
    with style.styled():
        figure = _figure(plot_legend.key_of(panels, labels), groups, computed if convergence else [])
        if output is not None:
            style.save(figure, output)
    return figure


def _groups(results: list[ResultData], sites: Groups | bool | None) -> list[Group]:
    if sites is False or (sites is None and (len(results) > 1 or not results[0].sites)):
        return []
    return groups_of(results[0], () if sites is None or sites is True else sites, len(FILLS))


def _figure(key: Key, groups: list[Group], histories: list[ResultData]) -> Figure:
    """A stack of panels on one axis, and a further column for each result whose convergence is shown.

    Its height follows from what the legends and labels need.
    """
    from matplotlib.patches import Patch

    panels = key.panels
    figure = style.new_figure(style.COLUMN_INCHES * (1 + len(histories)), style.COLUMN_INCHES)
    columns = figure.subfigures(1, 1 + len(histories), squeeze=False)[0] if histories else [figure]
    stack = list(columns[0].subplots(len(panels.stack), sharex=True, squeeze=False)[:, 0])
    handles: dict[int, Any] = {}
    for panel, shown in zip(stack, panels.stack, strict=True):
        if groups:
            draw_shares(panel, panels, shown[0], groups)
        handles = _draw(panel, key, shown) | handles
    stack[-1].set_xlabel(style.abscissa(panels.unit))
    lettering.space_ticks(stack[-1])
    entries = plot_legend.entries_of(key, handles)
    entries += [(Patch(**fill_of(number)), group.name) for number, group in enumerate(groups)]
    entries += plot_legend.side_entries(key)
    above = lettering.legend_above(stack[0], entries, lettering.headroom(stack[0]), plot_legend.title_of(key))
    heights = [above + _label_ordinates(stack, panels) + AXIS_INCHES]
    for number, result in enumerate(histories):
        title = plot_legend.heading_of(key, number) if len(histories) > 1 else ""
        history, parts = columns[1 + number].subplots(2, height_ratios=(1, 1) if result.emission else (3, 2))
        above = draw_history(history, result, title) + draw_parts(parts, result)
        heights.append(above + (EMISSION_HISTORY_INCHES if result.emission else HISTORY_INCHES))
    figure.set_figheight(max(heights))
    columns[0].align_ylabels(stack)
    return figure


def _label_ordinates(stack: list[Axes], panels: Panels) -> float:
    """Gives the height of the stack. Units go on a line of their own if any label is longer than its panel."""
    usual = PANEL_INCHES + SPARE_INCHES / len(stack)
    for before_unit in " \n":
        labels = [_ordinate(panels, shown, before_unit) for shown in panels.stack]
        needed = max(lettering.width_of(label, math=True) for label in labels) + GAP_INCHES
        if needed <= usual:
            break
    for panel, label in zip(stack, labels, strict=True):
        panel.set_ylabel(label)
    return len(stack) * max(usual, needed)


def _draw(panel: Axes, key: Key, names: list[str]) -> dict[int, Any]:
    """Gives the first line of each item."""
    handles: dict[int, Any] = {}
    panels, ends = key.panels, key.panels.ends
    for name in names:
        for number, curve in panels.curves[name].items():
            # One point beyond each end, so that the line reaches the frame and what is outside does not set the scale.
            first = max(np.searchsorted(curve.places, ends[0], "right") - 1, 0)
            last = np.searchsorted(curve.places, ends[1]) + 1
            places, values = curve.places[first:last], curve.values[first:last]
            look = plot_legend.look_of(key, name, number)
            if isinstance(panels.items[number], ResultData):
                look = {"marker": "o" if np.isfinite(values).sum() < 10 else "", "markersize": 2.5} | look
            elif len(places) <= MARKED_POINTS:
                look |= {"linestyle": "", "marker": "o", "markersize": 2.5, "fillstyle": "none", "markeredgewidth": 0.5}
            handles.setdefault(number, panel.plot(places, values, **look)[0])
    if all(np.isnan(np.asarray(line.get_ydata())).all() for line in panel.lines):
        panel.text(0.5, 0.6, "undefined in this range", ha="center", color="0.4", transform=panel.transAxes)
    bottom, top = panel.dataLim.intervaly
    if bottom < -0.005 * top or top <= 0:
        panel.axhline(0, color="0.7", linewidth=0.5, zorder=1)
    else:
        panel.set_ylim(0, 1.06 * top)
    if ends[0] < ends[1]:
        panel.set_xlim(*ends)
    lettering.number_ordinate(panel)
    panel.minorticks_on()
    return handles


def _ordinate(panels: Panels, names: list[str], before_unit: str) -> str:
    titles, units = zip(*(_title_and_unit(panels, name) for name in names), strict=True)
    if len(names) == 2 and units[0] == units[1]:
        title = f"{titles[0]}, {titles[1].replace('Fluorescence', 'fluorescence')}"
        return f"{title}\n({units[0]})" if units[0] else title
    gap = before_unit if len(names) == 1 else " "
    return "\n".join(f"{title}{gap}({unit})" if unit else title for title, unit in zip(titles, units, strict=True))


def _title_and_unit(panels: Panels, name: str) -> tuple[str, str]:
    if name in FACTORS:
        return f"$g_{{{name.removeprefix('g_')}}}$", "norm." if panels.normalize else ""
    signal, units = shown_signals()[name], panels.units
    molar = panels.molar and not signal.emits
    title = signal.molar_title if molar else signal.title[0].upper() + signal.title[1:]
    if signal.emits and panels.quantity != LINESHAPE:
        title = f"{signal.molar_title} per {panels.quantity.removeprefix('counts-per-')}"
    if panels.normalize:
        return title, "norm."
    if signal.emits and panels.emission_is_scaled:
        return title, "scaled"
    if molar:
        return title, "M$^{-1}$ cm$^{-1}$"
    if units.natural:
        return title, ""
    symbol = SYMBOLS.get(units.length, units.length)
    length = {0: "", 1: f"{symbol} "}.get(signal.length_power, f"{symbol}$^{{{signal.length_power}}}$ ")
    return title, f"{length}{SYMBOLS[units.dipole]}$^2$/{SYMBOLS.get(units.energy, units.energy)}"
