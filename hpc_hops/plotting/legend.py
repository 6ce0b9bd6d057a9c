"""How the curves of a figure are told apart: their names, their looks and the entries of the legend."""

from __future__ import annotations

import itertools
from collections import Counter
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
from hpc_hops.plotting.lettering import Entry
from hpc_hops.plotting.panels import Panels

DATA_COLOURS = ("0.25", "0.6", "#8c510a", "#5e3c99")
PLAIN_SYMBOLS = {"cm-1": "cm⁻¹", "angstrom": "Å"}  # They stand beside users' text, and so cannot be formulas.
MOST_LISTED = 12  # The colours of a larger family are too alike to be looked up one by one.
SAMPLES = 6  # So many members of a larger family are listed, to show how its colours run.
MOST_RUNS = 4  # So many runs of members that are not converged or approximate can be named in about one line.
# The legend of a large family cannot mark its curves one by one, so the curves carry their status themselves.
MARKERS = {"not converged": "x", "approximate": "o"}
MARKER_LOOK = {"markersize": 3, "markeredgecolor": "black", "markeredgewidth": 0.5, "fillstyle": "none"}


class Legend:
    """The names and looks of the spectra in `panels`. The first of them have the user's `labels`."""

    def __init__(self, panels: Panels, labels: Sequence[str] | None) -> None:
        given = [labels] if isinstance(labels, str) else [str(label) for label in labels or ()]
        if len(given) > len(panels.spectra):
            raise InputError(
                f"labels: there are {len(given)} for {len(panels.spectra)} results and data sets. Give one for each."
            )
        self._panels = panels
        self._results = panels.results
        self._labelled = len(given)
        scanned = _scanned_key(self._results)
        self._scanned = scanned if len(given) < len(self._results) else ""
        self._names = given + _distinct_names(panels.spectra, bare_values=bool(scanned))[len(given) :]
        self._colours = _scale_colours(panels)
        self._is_large_family = len(self._results) > MOST_LISTED and family.is_family(self._results)

    @property
    def title(self) -> str:
        if self._is_large_family:
            return f"{self._scanned}; {SAMPLES} of {len(self._results)} curves are listed".removeprefix("; ")
        return self._scanned

    def look(self, number: int, emitted: bool) -> dict[str, Any]:
        """The options for drawing a curve. Beside absorption, emission is dashed, and colours tell results apart."""
        count, has_both = len(self._results), self._panels.has_both
        if number >= count:
            colour = DATA_COLOURS[(number - count) % len(DATA_COLOURS)]
            return {"color": colour, "linewidth": 0.6, "zorder": 2.5 if self._colours else 1.5}  # Above a family.
        dashes = style.DASHES[1 if emitted and has_both else 0]
        look: dict[str, Any]
        if self._panels.separate and number == 0:  # The outline of the sites' shares.
            look = {"color": "black", "linewidth": 0.9}
        elif self._colours:
            look = {"color": self._colours[number], "linestyle": dashes}
        elif has_both:
            look = {"color": style.colour(1 if emitted and count == 1 else number), "linestyle": dashes}
        else:
            look = style.stroke(number)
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

    def heading(self, number: int) -> str:
        """The label of a result where it stands alone, without the title of the legend."""
        label = self.label(number)
        return f"{self._scanned}: {label}" if self._scanned and number >= self._labelled else label

    def entries(self, handles: dict[int, Any]) -> list[Entry]:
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

    def _family_entries(self) -> list[Entry]:
        """Some members from the first to the last, and one entry for each status that must be marked."""
        from matplotlib.lines import Line2D

        listed = np.linspace(0, len(self._results) - 1, SAMPLES).round().astype(int)
        entries = [(Line2D([], [], color=self._colours[number]), self._names[number]) for number in listed]
        for status, marker in MARKERS.items():
            marked = [result.status == status for result in self._results]
            if all(marked):
                entries.append((Line2D([], [], linestyle=""), f"all {status}"))
            elif any(marked):
                handle = Line2D([], [], linestyle="", marker=marker, **MARKER_LOOK)
                entries.append((handle, f"{status}: {_runs(self._names, marked)}"))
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


def _distinct_names(spectra: list[Loaded], bare_values: bool) -> list[str]:
    """Name each spectrum after its file or its scanned value, with as much more as it takes to tell all apart."""
    scans = [each.scan if isinstance(each, ResultData) else None for each in spectra]
    origins = [_origin(each) for each in spectra]
    stems = [Path(origin).name if scan else Path(origin).stem for origin, scan in zip(origins, scans, strict=True)]
    files_with = Counter(stem for stem, _ in set(zip(stems, origins, strict=True)))
    scan_origins = {origin for origin, scan in zip(origins, scans, strict=True) if scan}
    several_scans = len(scan_origins) > 1 and not family.is_family([s for s in spectra if isinstance(s, ResultData)])
    names = []
    for scan, origin, stem in zip(scans, origins, stems, strict=True):
        name = stem if files_with[stem] == 1 else origin
        if scan:
            value = scan.value if bare_values else str(replace(scan, unit=PLAIN_SYMBOLS.get(scan.unit, scan.unit)))
            name = f"{name}: {value}" if several_scans else value
        names.append(name)
    uses = Counter(names)
    for number, name in enumerate(names):
        if uses[name] > 1:  # After a scanned value, a bare number would read as a part of it.
            names[number] = f"{name} #{number + 1}" if scans[number] else f"{name} {number + 1}"
    return names


def _scale_colours(panels: Panels) -> list[str]:
    """A colour from a scale for each result, if they are a family of numbers or too many for the usual colours.

    The colours are evenly spaced in the order of the values, so a scan over decades has as distinct ones as any other.
    """
    count = len(panels.results)
    if numbers := family.scanned_numbers(panels.results):
        scale = style.colour_scale(count)
        return [scale[rank] for rank in np.argsort(np.argsort(numbers))]
    # Dashes tell further results apart, unless they are taken by the emission.
    too_many = count > len(style.COLOURS) and (panels.has_both or family.is_family(panels.results))
    return style.colour_scale(count) if too_many else []


def _runs(names: list[str], marked: list[bool]) -> str:
    """The marked names as a text such as "10, 40 to 90", or else how many they are."""
    groups = itertools.groupby(range(len(marked)), marked.__getitem__)
    runs = [[names[number] for number in run] for is_marked, run in groups if is_marked]
    if len(runs) > MOST_RUNS:
        return f"{sum(marked)} curves"
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)
