"""A figure of spectra, one journal column wide."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_hops.aggregate.signals import shown_signals
from hpc_hops.analysis import axes, curves, style
from hpc_hops.analysis.arguments import as_result, checked_signal, paths_among
from hpc_hops.analysis.curves import Curve, Measured, Source
from hpc_hops.analysis.plot_errors import draw_history, draw_parts
from hpc_hops.errors import InputError
from hpc_hops.model.ranges import checked_range
from hpc_hops.model.units import Units
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

QUANTITIES = {"cm-1": "Wavenumber", "nm": "Wavelength", "THz": "Frequency", "natural": "Frequency"}
SYMBOLS = {"cm-1": "cm$^{-1}$", "debye": "D", "au": "au", "angstrom": "Å"}
GREYS = ("0.25", "0.6", "#8c510a", "#5e3c99")
MARKED_POINTS = 150
MARKED = ("not converged", "approximate")  # No picture of such a result leaves out its status.


def plot(
    results: Result | PathLike | Sequence[Result | PathLike],
    output: PathLike | None = None,
    *,
    signals: Sequence[str] | None = None,
    unit: str | None = None,
    range: tuple[float, float] | None = None,
    molar: bool = False,
    normalize: bool = False,
    convergence: bool = False,
    labels: Sequence[str] | None = None,
    data: Source | list[Source] | None = None,
    **reading: Any,
) -> Figure:
    """Draw results, one panel for each signal, and save the figure if `output` is given. Needs no display.

    `signals` may hold "dispersion". `unit` and `range` are those of the axis. `normalize` brings every curve to a
    maximum of 1. `convergence` adds each result's history and the parts of its error. `data` is measured: a file, a
    pair (axis, values) or a list of them, read as in `compare`. It is scaled to the first result unless `molar`.
    `labels` names the results and then the data. Doubts about a measured file are issued as Python warnings.
    """
    given = [results] if isinstance(results, Result | str | os.PathLike) else list(results)
    extra = [] if data is None else data if isinstance(data, list) else [data]
    if not given:
        raise InputError("There is nothing to plot. Give at least one result.")
    if output is not None:
        style.check_picture(output, paths_among(*given, *extra))
    computed = [as_result(source) for source in given]
    units = computed[0].job.units
    items = curves.with_likely_units([curves.load(source, reading) for source in (*computed, *extra)], units.energy)
    for doubt in (doubt for item in items if isinstance(item, Measured) for doubt in item.warnings):
        warnings.warn(doubt, stacklevel=2)
    unit = axes.axis_unit(unit, units.energy)
    panels = {name: _curves(items, name, unit, molar, units) for name in _panel_names(computed, signals)}
    _place_data(panels, items)
    ends = _ends(panels, items, range, unit)
    names = _labels(items, labels, scaled=not molar and not normalize)
    with style.styled():
        figure, stack, beside = _frame(len(panels), len(computed) if convergence else 0, len(items))
        handles: dict[int, Any] = {}
        for panel, (name, shown) in zip(stack, panels.items(), strict=True):
            handles |= _draw(panel, _scaled(shown, items, ends, normalize, molar), items, ends)
            panel.set_ylabel(_ordinate(name, units, molar, normalize))
        symbol = "" if unit == "natural" else f" ({SYMBOLS.get(unit, unit)})"
        stack[-1].set_xlabel(QUANTITIES.get(unit, "Energy") + symbol)
        if len(items) > 1 or labels or computed[0].status in MARKED:
            order = sorted(handles)
            options = {"loc": "lower left", "bbox_to_anchor": (0, 1.08), "borderaxespad": 0, "borderpad": 0}
            columns = 2 if max(map(len, names)) <= 18 else 1
            style.legend(stack[0], [handles[n] for n in order], [names[n] for n in order], ncol=columns, **options)
        for (history, parts), result, name in zip(beside, computed, names, strict=False):
            draw_history(history, result, name if len(computed) > 1 else "")
            draw_parts(parts, result)
        stack[0].figure.align_ylabels(stack)
        if output is not None:
            style.save(figure, output)
    return figure


def _panel_names(results: list[Result], signals: Sequence[str] | None) -> list[str]:
    if not signals:
        return [name for name in shown_signals() if any(name in result.signals for result in results)]
    names = list(dict.fromkeys(map(checked_signal, [signals] if isinstance(signals, str) else signals)))
    for name in names:
        if not any(name in result.signals for result in results):
            curves.values_of(results[0], name, molar=False)  # Refuses a signal that was not computed.
    return names


def _curves(items: list[Result | Measured], signal: str, unit: str, molar: bool, units: Units) -> dict[int, Curve]:
    """The curves of one panel, under the numbers of the items that have one."""
    found = {}
    for number, item in enumerate(items):
        if isinstance(item, Measured):
            if signal in item.columns or None in item.columns:
                found[number] = curves.measured_curve(item, signal, units.energy, unit)
        elif signal in (*item.signals, "dispersion"):
            found[number] = curves.curve_of(item, signal, unit, molar, units)
    return found


def _place_data(panels: dict[str, dict[int, Curve]], items: list[Result | Measured]) -> None:
    """Data that does not say which signal it is belongs to the first panel alone."""
    for number, item in enumerate(items):
        if isinstance(item, Measured) and None in item.columns:
            for shown in list(panels.values())[1:]:
                del shown[number]
        elif isinstance(item, Measured) and not any(number in shown for shown in panels.values()):
            raise InputError(f"{item.source} holds none of the signals that are drawn. Choose others, or leave it out.")


def _ends(
    panels: dict[str, dict[int, Curve]], items: list[Result | Measured], wanted: tuple[float, float] | None, unit: str
) -> tuple[float, float]:
    """The range of the axis, which by default is that of the results. Every curve must show in it."""
    drawn = [(items[number], curve) for shown in panels.values() for number, curve in shown.items()]
    spans = np.array([curve.places[[0, -1]] for item, curve in drawn if isinstance(item, Result)])
    low, high = (spans.min(), spans.max()) if wanted is None else checked_range(wanted)
    for item, curve in drawn:
        if curve.places[0] > high or curve.places[-1] < low:
            remedy = "Change the range." if wanted else "Name its axis with data_unit (--data-unit nm)."
            raise InputError(
                f"{item.source if isinstance(item, Measured) else item.job.source} covers {curve.places[0]:.6g} to "
                f"{curve.places[-1]:.6g} {unit}, outside the {low:.6g} to {high:.6g} that are drawn. {remedy}"
            )
    return low, high


def _labels(items: list[Result | Measured], given: Sequence[str] | None, scaled: bool) -> list[str]:
    sources = [item.source if isinstance(item, Measured) else item.job.source for item in items]
    stems = [Path(source).stem for source in sources]
    names = [stem if stems.count(stem) == 1 else source[-40:] for stem, source in zip(stems, sources, strict=True)]
    names = [name if names.count(name) == 1 else f"{name} {number}" for number, name in enumerate(names, 1)]
    given = [given] if isinstance(given, str) else list(map(str, given or ()))
    if len(given) > len(items):
        raise InputError(f"labels: there are {len(given)} for {len(items)} results and data sets. Give one for each.")
    names[: len(given)] = given
    for number, item in enumerate(items):
        if isinstance(item, Result) and item.status in MARKED:
            names[number] += f" ({item.status})"
        elif isinstance(item, Measured) and scaled and number >= len(given):
            names[number] += " (scaled)"
    return names


def _frame(panels: int, histories: int, entries: int) -> tuple[Figure, list[Axes], list[tuple[Axes, Axes]]]:
    """A stack of panels on one axis, and a further column for each result whose convergence is shown."""
    from matplotlib.figure import Figure

    height = max(1.1 + 1.25 * panels + (0.13 * entries if entries > 1 else 0), 4.0 if histories else 0)
    figure = Figure((style.COLUMN_INCHES * (1 + histories), height), dpi=150, layout="constrained")
    columns = figure.subfigures(1, 1 + histories, squeeze=False)[0] if histories else [figure]
    stack = list(columns[0].subplots(panels, sharex=True, squeeze=False)[:, 0])
    return figure, stack, [tuple(column.subplots(2, height_ratios=(3, 2))) for column in columns[1:]]


def _scaled(
    shown: dict[int, Curve], items: list[Result | Measured], ends: tuple[float, float], normalize: bool, molar: bool
) -> dict[int, Curve]:
    tops = {number: np.abs(curve.within(*ends).values).max(initial=0.0) for number, curve in shown.items()}
    scaled = dict(shown)
    for number, curve in shown.items():
        if tops[number] and (normalize or (isinstance(items[number], Measured) and not molar)):
            target = 1.0 if normalize else tops[min(tops)] or tops[number]
            scaled[number] = Curve(curve.places, curve.values * (target / tops[number]))
    return scaled


def _draw(
    panel: Axes, shown: dict[int, Curve], items: list[Result | Measured], ends: tuple[float, float]
) -> dict[int, Any]:
    handles = {}
    results = sum(isinstance(item, Result) for item in items)
    for number, curve in shown.items():
        # One point beyond each end, so that the line reaches the frame and what is outside does not set the scale.
        first, last = np.searchsorted(curve.places, ends[0], "right") - 1, np.searchsorted(curve.places, ends[1]) + 1
        places, values = curve.places[max(first, 0) : last], curve.values[max(first, 0) : last]
        if isinstance(items[number], Result):
            look = style.stroke(number) | {"marker": "o" if len(places) < 10 else "", "markersize": 2.5}
        else:
            look = {"color": GREYS[(number - results) % len(GREYS)], "zorder": 1.5, "linewidth": 0.6}
            if len(places) <= MARKED_POINTS:
                look |= {"linestyle": "", "marker": "o", "markersize": 2.5, "fillstyle": "none", "markeredgewidth": 0.5}
        (handles[number],) = panel.plot(places, values, **look)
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


def _ordinate(name: str, units: Units, molar: bool, normalize: bool) -> str:
    signal = shown_signals()[name]
    title = signal.molar_title if molar else signal.title[0].upper() + signal.title[1:]
    if normalize:
        return f"{title} (norm.)"
    if molar:
        return f"{title} (M$^{{-1}}$ cm$^{{-1}}$)"
    if units.natural:
        return title
    symbol = SYMBOLS.get(units.length, units.length)
    length = {0: "", 1: f"{symbol} "}.get(signal.length_power, f"{symbol}$^{{{signal.length_power}}}$ ")
    return f"{title} ({length}{SYMBOLS[units.dipole]}$^2$/{SYMBOLS.get(units.energy, units.energy)})"
