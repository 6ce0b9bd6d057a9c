"""How the curves of a figure are told apart: their names, their looks and the entries of the legend."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.analysis import family
from hpc_hops.analysis.family import MARKED
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.model.signals import shown_signals
from hpc_hops.plotting import style
from hpc_hops.plotting.lettering import Entry
from hpc_hops.plotting.panels import BESIDE, Panels

GREYS = ("0.25", "0.6", "#8c510a", "#5e3c99")  # For measured data.
NEUTRAL = "0.35"  # For an entry that stands for curves of any colour.
PLAIN_SYMBOLS = {"cm-1": "cm⁻¹", "angstrom": "Å"}  # They stand beside users' text, which is no formula.
MOST_LISTED = 12  # Members of a family. The colours of more are too alike to be looked up one by one.
SAMPLES = 6  # The members that are listed for a larger family, to show how its colours run.
CROWDED_WIDTH = 0.6  # Of the lines of such a family, which would otherwise merge.
MARKS = dict(zip(MARKED, "xo", strict=True))  # On its curves, which the legend cannot mark one by one.
MARK_SPACING = 0.12  # Along a curve, as a share of the panel's diagonal.
MOST_RUNS = 4  # Of marked members that are named: about one line.


@dataclass(frozen=True, eq=False)
class Key:
    """`names` has one for each item, with no remark. `colours` has one for each result, if they are on a scale."""

    panels: Panels
    title: str
    names: list[str]
    colours: list[str]
    labelled: int  # So many of the names are the user's.
    is_sampled: bool  # Whether the legend lists only some of the results.


def key_of(panels: Panels, labels: Sequence[str] | None) -> Key:
    items, results = panels.items, panels.results
    given = [labels] if isinstance(labels, str) else list(map(str, labels or ()))
    if len(given) > len(items):
        raise InputError(f"labels: there are {len(given)} for {len(items)} results and data sets. Give one for each.")
    title, names = _names(panels)
    names[: len(given)] = given
    sampled = len(results) > MOST_LISTED and family.is_family(results)
    return Key(panels, title if len(given) < len(results) else "", names, _colours(panels), len(given), sampled)


def in_drawing_order(results: Sequence[ResultData]) -> list[ResultData]:
    """A family by its values, and likewise each of several scans that follow each other."""
    if family.is_family(results):
        return family.in_order(results)
    scans = itertools.groupby(results, lambda result: (_origin(result), result.scan and result.scan.key))
    return [result for _, members in scans for result in family.in_order(list(members))]


def _origin(result: ResultData) -> str:
    """Its file, or what the files of its scan have in common."""
    path = Path(result.job.source)
    return str(path.parent / family.without_value(result)) if result.scan else result.job.source


def _names(panels: Panels) -> tuple[str, list[str]]:
    """The title of the legend, and a different name for each item."""
    results = panels.results
    scans = [item.scan if isinstance(item, ResultData) else None for item in panels.items]
    sources = [_origin(item) if isinstance(item, ResultData) else item.source for item in panels.items]
    stems = [Path(source).name if scan else Path(source).stem for source, scan in zip(sources, scans, strict=True)]
    uses = Counter(stem for stem, _ in set(zip(stems, sources, strict=True)))
    names = [stem if uses[stem] == 1 else source for stem, source in zip(stems, sources, strict=True)]
    kinds = {result.scan and (result.scan.key, result.scan.unit) for result in results}
    title = ""
    if len(kinds) == 1 < len(results) and (first := results[0].scan):
        title = f"{first.key} ({_symbol(first.unit)})" if first.unit else first.key
    origins = {source for source, scan in zip(sources, scans, strict=True) if scan}
    several = len(origins) > 1 and not family.is_family(results)
    for number, scan in enumerate(scans):
        if scan:
            names[number] = f"{names[number]}: " * several + (
                scan.value if title else str(replace(scan, unit=_symbol(scan.unit)))
            )
    uses = Counter(names)
    marks = ["#" if scan else "" for scan in scans]  # A bare number would read as part of the value.
    return title, [name if uses[name] == 1 else f"{name} {marks[n]}{n + 1}" for n, name in enumerate(names)]


def _symbol(unit: str) -> str:
    return PLAIN_SYMBOLS.get(unit, unit)


def _colours(panels: Panels) -> list[str]:
    """Evenly spaced in the order of the values, so that a scan over decades has as distinct ones as any other."""
    count, numbers = len(panels.results), family.numbers_of(panels.results)
    # Dashes tell further results apart, unless they are taken by the emission.
    if not numbers and (count <= len(style.COLOURS) or not (panels.mixed or family.is_family(panels.results))):
        return []
    scale = style.colour_scale(count)
    return [scale[rank] for rank in np.argsort(np.argsort(numbers))] if numbers else scale


def look_of(key: Key, name: str, number: int) -> dict[str, Any]:
    """Where emission is drawn beside absorption, the dashes tell the two apart, and only the colours the results."""
    panels = key.panels
    results, emits = len(panels.results), name in BESIDE
    if number >= results:
        # A family would hide what lies beneath it.
        order = 2.5 if key.colours else 1.5
        return {"color": GREYS[(number - results) % len(GREYS)], "zorder": order, "linewidth": 0.6}
    look: dict[str, Any]
    if panels.apart and not number:
        look = {"color": "black", "linewidth": 0.9}
    elif key.colours:
        look = {"color": key.colours[number], "linestyle": style.DASHES[emits and panels.mixed]}
    elif panels.mixed:
        look = style.stroke(int(emits) if results == 1 else number) | {"linestyle": style.DASHES[emits]}
    else:
        look = style.stroke(number)
    if key.is_sampled:
        status, statuses = panels.results[number].status, {result.status for result in panels.results}
        look |= {"linewidth": CROWDED_WIDTH} | (_mark(status) if status in MARKED and len(statuses) > 1 else {})
    return look


def _mark(status: str) -> dict[str, Any]:
    edge = {"markeredgecolor": "black", "markeredgewidth": 0.5, "fillstyle": "none"}
    return {"marker": MARKS[status], "markersize": 3, "markevery": MARK_SPACING, "zorder": 2.2, **edge}


def label_of(key: Key, number: int) -> str:
    """An item's name, and what the reader must know of it."""
    panels, name = key.panels, key.names[number]
    item = panels.items[number]
    if isinstance(item, ResultData):
        return f"{name} ({item.status})" if item.status in MARKED else name
    drawn = [signal for signal, shown in panels.curves.items() if number in shown]
    scaled = [signal for signal in drawn if (signal, number) in panels.fitted]
    # A reader would take values off a molar axis, so there no label hides the remark.
    if not scaled or panels.normalize or (number < key.labelled and not panels.molar):
        return name
    which = "" if scaled == drawn else ", ".join(shown_signals()[signal].title for signal in scaled) + " "
    remark = f"({which}scaled)"
    return name if name.endswith(remark) else f"{name} {remark}"


def heading_of(key: Key, number: int) -> str:
    """A result's label where it stands alone, without the title of the legend."""
    label = label_of(key, number)
    return f"{key.title}: {label}" if key.title and number >= key.labelled else label


def title_of(key: Key) -> str:
    count = f"{SAMPLES} of {len(key.panels.results)} curves are listed" if key.is_sampled else ""
    return "; ".join(filter(None, (key.title, count)))


def entries_of(key: Key, handles: dict[int, Any]) -> list[Entry]:
    """For the items that have `handles`. A single result needs none, unless it has a label or is marked."""
    panels = key.panels
    if len(panels.items) == 1 and not key.labelled and panels.results[0].status not in MARKED:
        return []
    count = len(panels.results) if key.is_sampled else 0
    entries = [(handles[number], label_of(key, number)) for number in sorted(handles) if number >= count]
    return [*_samples(key), *entries] if key.is_sampled else entries


def side_entries(key: Key) -> list[Entry]:
    """What tells emission from absorption."""
    from matplotlib.lines import Line2D

    if not key.panels.mixed:
        return []
    alone = len(key.panels.results) == 1
    looks = {"absorption": look_of(key, "absorption", 0), "emission": look_of(key, "fluorescence", 0)}
    return [
        (Line2D([], [], **(look if alone else {"color": NEUTRAL, "linestyle": style.DASHES[side]})), text)
        for side, (text, look) in enumerate(looks.items())
    ]


def _samples(key: Key) -> list[Entry]:
    """Members from the first to the last, and then one entry for each status that must be marked."""
    from matplotlib.lines import Line2D

    results = key.panels.results
    listed = np.linspace(0, len(results) - 1, SAMPLES).round().astype(int)
    entries = [(Line2D([], [], color=key.colours[number]), key.names[number]) for number in listed]
    for status in MARKED:
        marked = [result.status == status for result in results]
        if all(marked):
            entries.append((Line2D([], [], linestyle=""), f"all {status}"))
        elif any(marked):
            handle = Line2D([], [], linestyle="", **_mark(status) | {"markevery": None})
            entries.append((handle, f"{status}: {_runs(key.names[: len(results)], marked)}"))
    return entries


def _runs(names: list[str], marked: list[bool]) -> str:
    """Such as "10, 40 to 90", or else how many they are."""
    pairs = itertools.groupby(zip(marked, names, strict=True), lambda pair: pair[0])
    runs = [[name for _, name in run] for is_marked, run in pairs if is_marked]
    if len(runs) > MOST_RUNS:
        return f"{sum(marked)} curves"
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)
