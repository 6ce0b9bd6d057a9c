"""How the curves of a figure are told apart: their names, their looks and the entries of the legend."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.analysis import family
from hpc_hops.analysis.family import MARKED
from hpc_hops.analysis.inputs import Loaded
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.signals import shown_signals
from hpc_hops.plotting import style
from hpc_hops.plotting.panels import Panels

DATA_COLOURS = ("0.25", "0.6", "#8c510a", "#5e3c99")
PLAIN_SYMBOLS = {"cm-1": "cm⁻¹", "angstrom": "Å"}  # They stand beside users' text, and so cannot be formulas.
MOST_LISTED = 12  # The colours of a larger family are too alike to be looked up one by one.
SAMPLES = 6  # So many members of a larger family are listed, to show how its colours run.
MOST_NAMED = 6  # So many members that are not converged or approximate can be named in about one line.
# The legend of a large family cannot mark its curves one by one, so the curves carry their status themselves.
MARKERS = {"not converged": "x", "approximate": "o"}
MARKER_LOOK = {"markersize": 3, "markeredgecolor": "black", "markeredgewidth": 0.5, "fillstyle": "none"}


class Legend:
    """The names and looks of the spectra in `panels`. The first of them have the user's `labels`."""

    def __init__(self, panels: Panels, labels: list[str]) -> None:
        if len(labels) > len(panels.spectra):
            raise InputError(
                f"labels: there are {len(labels)} for {len(panels.spectra)} results and data sets. Give one for each."
            )
        self._panels = panels
        self._results = panels.results
        self._labelled = len(labels)
        self.title = _scanned_key(self._results) if len(labels) < len(self._results) else ""
        self._names = labels + _distinct_names(panels, bare_values=bool(self.title))[len(labels) :]
        self._colours = _colour_scale(self._results)
        self._is_family = family.is_family(self._results)
        self._is_large_family = self._is_family and len(self._results) > MOST_LISTED
        if self._is_large_family:
            self.title = f"{self.title}; {SAMPLES} of {len(self._results)} listed".removeprefix("; ")

    def look(self, number: int, emitted: bool) -> dict[str, Any]:
        """The options for drawing a curve. Beside absorption, emission is dashed, and colours tell results apart."""
        count, has_both = len(self._results), self._panels.has_both
        if number >= count:
            colour = DATA_COLOURS[(number - count) % len(DATA_COLOURS)]
            return {"color": colour, "linewidth": 0.6, "zorder": 2.5 if self._colours else 1.5}  # Above a family.
        if self._panels.separate and number == 0:  # The outline of the sites' shares.
            return {"color": "black", "linewidth": 0.9}
        look = style.stroke(1 if has_both and emitted and count == 1 else number)
        if self._colours:
            look["color"] = self._colours[number]
        if has_both or (self._colours and self._is_family):
            look["linestyle"] = style.DASHES[1 if has_both and emitted else 0]
        if self._is_large_family:
            look["linewidth"] = 0.6  # Thicker lines would merge.
            status = self._results[number].status
            if status in MARKED and any(result.status != status for result in self._results):
                # The markers are about an eighth of the panel's diagonal apart.
                look |= MARKER_LOOK | {"marker": MARKERS[status], "markevery": 0.12, "zorder": 2.2}
        return look

    def label(self, number: int) -> str:
        """The name of a spectrum, with the remark that it is not converged, approximate or scaled."""
        panels, name = self._panels, self._names[number]
        spectrum = panels.spectra[number]
        if isinstance(spectrum, ResultData):
            return family.with_status(name, spectrum)
        drawn = [signal for signal, curves in panels.curves.items() if number in curves]
        scaled = [signal for signal in drawn if (signal, number) in panels.matched]
        # A reader would take values off a molar axis, so there not even the user's label hides the remark.
        if not scaled or panels.normalize or (number < self._labelled and not panels.presentation.molar):
            return name
        titles = ", ".join(shown_signals()[signal].title for signal in scaled)
        remark = "(scaled)" if scaled == drawn else f"({titles} scaled)"
        return name if name.endswith(remark) else f"{name} {remark}"

    def entries(self, handles: dict[int, Any]) -> list[style.Entry]:
        """The entries of the spectra that have `handles`, and those that tell emission from absorption."""
        from matplotlib.lines import Line2D

        entries = [(handles[number], self.label(number)) for number in sorted(handles)]
        if self._is_large_family:
            entries = self._family_entries() + entries[sum(number < len(self._results) for number in handles) :]
        elif len(self._names) == 1 and not self._labelled and self._results[0].status not in MARKED:
            entries = []
        if self._panels.has_both:
            for text, emitted in (("absorption", False), ("emission", True)):
                look = self.look(0, emitted)
                if len(self._results) > 1:
                    look = {"color": "0.35", "linestyle": style.DASHES[1 if emitted else 0]}
                entries.append((Line2D([], [], **look), text))
        return entries

    def _family_entries(self) -> list[style.Entry]:
        """Some members from the first to the last, and one entry for each status that must be marked."""
        from matplotlib.lines import Line2D

        listed = np.linspace(0, len(self._results) - 1, SAMPLES).round().astype(int)
        entries = [(Line2D([], [], color=self._colours[number]), self._names[number]) for number in listed]
        for status, marker in MARKERS.items():
            marked = [name for name, result in zip(self._names, self._results, strict=False) if result.status == status]
            if len(marked) == len(self._results):
                entries.append((Line2D([], [], linestyle=""), f"all {status}"))
            elif marked:
                which = ", ".join(marked) if len(marked) <= MOST_NAMED else f"{len(marked)} curves"
                entries.append((Line2D([], [], linestyle="", marker=marker, **MARKER_LOOK), f"{status}: {which}"))
        return entries


def in_drawing_order(results: Sequence[ResultData]) -> list[ResultData]:
    """Sort a family by its values, and likewise each of several scans that follow each other."""
    if family.is_family(results):
        return family.in_order(results)
    scans = itertools.groupby(results, lambda result: (_origin(result), result.scan and result.scan.key))
    return [result for _, members in scans for result in family.in_order(list(members))]


def _origin(spectrum: Loaded) -> str:
    """The file of a spectrum, or what the files of its scan have in common."""
    if not isinstance(spectrum, ResultData):
        return spectrum.source
    source = spectrum.job.source
    return str(Path(source).parent / family.stem_without_value(spectrum)) if spectrum.scan else source


def _scanned_key(results: list[ResultData]) -> str:
    """The key and its unit, if there are several results and all come from scans of it. Otherwise nothing."""
    first = results[0].scan
    keys = {result.scan and (result.scan.key, result.scan.unit) for result in results}
    if first is None or len(results) == 1 or len(keys) > 1:
        return ""
    return f"{first.key} ({PLAIN_SYMBOLS.get(first.unit, first.unit)})" if first.unit else first.key


def _distinct_names(panels: Panels, bare_values: bool) -> list[str]:
    """Name each spectrum after its file or its scanned value, with as much more as it takes to tell all apart."""
    scans = {_origin(result) for result in panels.results if result.scan}
    several_scans = len(scans) > 1 and not family.is_family(panels.results)

    def short_and_long(spectrum: Loaded) -> tuple[str, str]:
        origin = _origin(spectrum)
        if not isinstance(spectrum, ResultData) or (scan := spectrum.scan) is None:
            return Path(origin).stem, origin
        value = scan.value if bare_values else str(replace(scan, unit=PLAIN_SYMBOLS.get(scan.unit, scan.unit)))
        return (f"{Path(origin).name}: {value}" if several_scans else value), f"{origin}: {value}"

    short, long = zip(*map(short_and_long, panels.spectra), strict=True)
    names = list(short)
    for number, (name, path) in enumerate(zip(short, long, strict=True)):
        if short.count(name) > 1:
            names[number] = path if long.count(path) == 1 else f"{name} #{number + 1}"
    return names


def _colour_scale(results: list[ResultData]) -> list[str]:
    """A colour from a scale for each result, if they are a family of numbers or too many for the usual colours.

    The colours grow lighter in the order of the values, which can then be seen without a sense of hue. They are evenly
    spaced, so a scan over decades has as distinct ones as any other.
    """
    from matplotlib import colormaps, colors

    numbers = family.scanned_numbers(results)
    if not numbers and len(results) <= len(style.COLOURS):
        return []
    ranks = np.argsort(np.argsort(numbers)) if numbers else np.arange(len(results))
    # The yellow end of the map would not show on white.
    return [colors.to_hex(colour) for colour in colormaps["plasma"](0.78 * ranks / ranks.max())]
