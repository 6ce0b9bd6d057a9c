"""A figure of spectra, one journal column wide."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.aggregate.signals import shown_signals
from hpc_hops.analysis import axes, curves, style
from hpc_hops.analysis.arguments import as_result, paths_among
from hpc_hops.analysis.curves import Measured, Source
from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.analysis.panels import BESIDE, Panels, gather, panels_of
from hpc_hops.analysis.plot_errors import draw_history, draw_parts
from hpc_hops.analysis.plot_fit import fit_figure
from hpc_hops.analysis.plot_sites import FILLS, draw_shares, fill_of
from hpc_hops.analysis.sites import Group, Groups, groups_of
from hpc_hops.analysis.style import MARKED, SYMBOLS
from hpc_hops.errors import InputError
from hpc_hops.files.emitted import LINESHAPE
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GREYS = ("0.25", "0.6", "#8c510a", "#5e3c99")
MARKED_POINTS = 150
PANEL_INCHES = 1.25
SHARED_INCHES = 1.55  # For a panel whose label names two signals.


def plot(
    results: Result | PathLike | Sequence[Result | PathLike],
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
    pair (axis, values) or a list of them, read as in `compare`. It is scaled to the first result unless `molar`.
    `labels` names the results and then the data. Doubts about a measured file are issued as Python warnings.

    Fluorescence shares the panel of the absorption, CPL that of CD, and "g_lum" that of "g_abs". Emission is drawn as
    `quantity`: "lineshape", "counts-per-energy" or "counts-per-nm". By default it is a line shape, but with `molar`
    or measured counts it is counted for each unit of the axis. Counts are scaled, all results' by one factor.

    The shares of the sites are stacked under a single result that has them. `sites` gives groups, such as
    ["B850=1-18", "B800=19-27"], or is False for none. A single fit is drawn with its data, residuals and parameters,
    unless anything but `unit` and `range` is asked for.
    """
    given = [results] if isinstance(results, Result | str | os.PathLike) else list(results)
    extra = [] if data is None else data if isinstance(data, list) else [data]
    if not given:
        raise InputError("There is nothing to plot. Give at least one result.")
    if output is not None:
        style.check_picture(output, paths_among(*given, *extra))
    computed = [as_result(source) for source in given]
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
        warnings.warn(doubt, stacklevel=2)
    panels = replace(panels_of(items, drawn, unit, range, molar, normalize, quantity), apart=bool(groups))
    names = _labels(panels, labels)
    with style.styled():
        from matplotlib.patches import Patch

        figure, stack, beside = _frame(panels, len(computed) if convergence else 0, math.ceil(len(groups) / 3))
        handles: dict[int, Any] = {}
        for panel, shown in zip(stack, panels.stack, strict=True):
            if groups:
                draw_shares(panel, panels, shown[0], groups)
            handles = _draw(panel, panels, shown) | handles
            panel.set_ylabel(_ordinate(panels, shown))
        stack[-1].set_xlabel(style.abscissa(unit))
        named = len(items) > 1 or labels or computed[0].status in MARKED
        entries = [(handles[number], names[number]) for number in sorted(handles) if named]
        entries += [(Patch(**fill_of(number)), group.name) for number, group in enumerate(groups)]
        longest = max(map(len, [text for _, text in entries] if groups else names))
        _legend(stack[0], panels, entries, 3 if groups and longest <= 11 else 2 if longest <= 18 else 1)
        for (history, parts), result, name in zip(beside, computed, names, strict=False):
            draw_history(history, result, name if len(computed) > 1 else "")
            draw_parts(parts, result)
        stack[0].figure.align_ylabels(stack)
        if output is not None:
            style.save(figure, output)
    return figure


def _groups(results: list[Result], sites: Groups | bool | None) -> list[Group]:
    if sites is False or (sites is None and (len(results) > 1 or not results[0].sites)):
        return []
    return groups_of(results[0], () if sites is None or sites is True else sites, len(FILLS))


def _labels(panels: Panels, given: Sequence[str] | None) -> list[str]:
    items = panels.items
    sources = list(map(curves.name_of, items))
    stems = [Path(source).stem for source in sources]
    names = [stem if stems.count(stem) == 1 else source[-40:] for stem, source in zip(stems, sources, strict=True)]
    names = [name if names.count(name) == 1 else f"{name} {number}" for number, name in enumerate(names, 1)]
    given = [given] if isinstance(given, str) else list(map(str, given or ()))
    if len(given) > len(items):
        raise InputError(f"labels: there are {len(given)} for {len(items)} results and data sets. Give one for each.")
    names[: len(given)] = given
    for number, item in enumerate(items):
        scaled = any(number in shown and panels.is_fitted(name, number) for name, shown in panels.curves.items())
        if isinstance(item, Result) and item.status in MARKED:
            names[number] += f" ({item.status})"
        elif scaled and not panels.normalize and number >= len(given):
            names[number] += " (scaled)"
    return names


def _legend(panel: Axes, panels: Panels, entries: list[tuple[Any, str]], columns: int) -> None:
    """Above the panels: the `entries`, and then what tells emission from absorption."""
    from matplotlib.lines import Line2D

    if panels.mixed:
        alone = _results(panels) == 1
        for name in ("absorption", "fluorescence"):
            look = _look(panels, name, 0) | ({} if alone else {"color": "0.35"})
            entries = [*entries, (Line2D([], [], **look), "emission" if name in BESIDE else name)]
    if entries:
        options = {"loc": "lower left", "bbox_to_anchor": (0, 1.08), "borderaxespad": 0, "borderpad": 0}
        style.legend(panel, [handle for handle, _ in entries], [text for _, text in entries], ncol=columns, **options)


def _frame(panels: Panels, histories: int, lines: int) -> tuple[Figure, list[Axes], list[tuple[Axes, Axes]]]:
    """A stack of panels on one axis, and a further column for each result whose convergence is shown.

    The legend has so many `lines` more.
    """
    from matplotlib.figure import Figure

    count, entries = len(panels.stack), len(panels.items) + panels.mixed + lines
    each = SHARED_INCHES if count < len(panels.curves) else PANEL_INCHES
    emission = any(isinstance(item, Result) and item.emission for item in panels.items)
    least = 0 if not histories else 5.5 if emission else 4.0
    height = max(1.1 + each * count + (0.13 * entries if entries > 1 else 0), least)
    figure = Figure((style.COLUMN_INCHES * (1 + histories), height), dpi=150, layout="constrained")
    columns = figure.subfigures(1, 1 + histories, squeeze=False)[0] if histories else [figure]
    stack = list(columns[0].subplots(count, sharex=True, squeeze=False)[:, 0])
    return (
        figure,
        stack,
        [tuple(column.subplots(2, height_ratios=(1, 1) if emission else (3, 2))) for column in columns[1:]],
    )


def _results(panels: Panels) -> int:
    return sum(isinstance(item, Result) for item in panels.items)


def _look(panels: Panels, name: str, number: int) -> dict[str, Any]:
    """Where emission is drawn beside absorption, the dashes tell the two apart, and only the colours the results."""
    results, emits = _results(panels), name in BESIDE
    if number >= results:
        return {"color": GREYS[(number - results) % len(GREYS)], "zorder": 1.5, "linewidth": 0.6}
    if panels.apart and not number:
        return {"color": "black", "linewidth": 0.9}
    if not panels.mixed:
        return style.stroke(number)
    return style.stroke(int(emits) if results == 1 else number) | {"linestyle": style.DASHES[emits]}


def _draw(panel: Axes, panels: Panels, names: list[str]) -> dict[int, Any]:
    """Gives the first line of each item."""
    handles: dict[int, Any] = {}
    ends = panels.ends
    for name in names:
        for number, curve in panels.curves[name].items():
            # One point beyond each end, so that the line reaches the frame and what is outside does not set the scale.
            first = max(np.searchsorted(curve.places, ends[0], "right") - 1, 0)
            last = np.searchsorted(curve.places, ends[1]) + 1
            places, values, look = curve.places[first:last], curve.values[first:last], _look(panels, name, number)
            if isinstance(panels.items[number], Result):
                look |= {"marker": "o" if np.isfinite(values).sum() < 10 else "", "markersize": 2.5}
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
    panel.locator_params(nbins=5)
    panel.minorticks_on()
    return handles


def _ordinate(panels: Panels, names: list[str]) -> str:
    titles, units = zip(*(_title_and_unit(panels, name) for name in names), strict=True)
    if len(names) == 2 and units[0] == units[1]:
        title = f"{titles[0]}, {titles[1].replace('Fluorescence', 'fluorescence')}"
        return f"{title}\n({units[0]})" if units[0] else title
    return "\n".join(f"{title} ({unit})" if unit else title for title, unit in zip(titles, units, strict=True))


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
