"""The exports of JASCO, PerkinElmer, Cary, Edinburgh and Chirascan, where they are more than a table with a title."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import Cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.headings import AXIS, is_axis
from hpc_hops.io.tables.table import Columns, Table, chosen_columns, numbered

Split = Callable[[str], Cells]  # `split_cells`, with the options that the user has given.
HEAD = 20_000  # Characters, within which a header ends.
RECORD = re.compile(r'^\W*(X|Y\d?|N)[ _-]?(?:UNITS?|AXIS|LABEL|POINTS)"?[\t,;|:= ]+"?([^\t,;|"\n]*)', re.M | re.I)
# After #GR come the two units, a factor, an offset, the first place, the step and the number of points.
GRAPH = re.compile(r"^#GR *\n(.*)\n(.*)\n(?:.*\n){4}(.*)\n(?:.*\n){0,10}?#DATA *$", re.MULTILINE)
# One of Chirascan's tables: up to three lines that name its property and its dimensions, and the rows.
PROPERTY = re.compile(r'^\W*(?!Wavelength)([A-Za-z][\w ]*)\W*?\n((?:.*\n){0,2}?)((?:[ "]*\d.*\n)+)', re.MULTILINE)


def without_preamble(text: str) -> str:
    """Lines that would pass for rows become empty: PerkinElmer's .asc header, and Cary's names such as 1e-5M."""
    top = text[:HEAD].split("\n", 2)
    if len(top) > 2 and AXIS.match(top[1]) and re.search(r"[,;]\s*$", top[0]):
        # Each name stands over its columns, and again in the footer.
        names = "|".join(re.escape(name) for name in re.split("[,;]", top[0]) if re.match(r"\W?\d", name))
        return re.sub(rf"(?m)^(?:{names})(?:[,;]{{2}}(?:{names}))*[,; ]*$", "", text) if names else text
    graph = GRAPH.search(text, 0, HEAD)
    return "\n" * text.count("\n", 0, graph.end()) + text[graph.end() :] if graph else text


def as_exported(table: Table, text: str, columns: Columns | None) -> Table:
    """The table with the labels that such a header gives, once it is seen to have as many rows as the header says."""
    if graph := GRAPH.search(text, 0, HEAD):
        labels, points = [graph[1].strip(), graph[2].strip()], graph[3]
        table = replace(table, notes=("the header, up to #DATA", *table.notes))
    else:
        records = {name.upper(): value for name, value in RECORD.findall(text, 0, HEAD)}
        if not {"X", "Y"} <= records.keys() or (table.labels and is_axis(table.labels[0])):
            return table
        points = records.pop("N", "")
        labels = [records[name] for name in sorted(records)]
    if re.fullmatch(r"\s*\d{1,9}\s*", points) and int(points) != len(table.values):
        counts = f"{len(table.values):,} points, but its header says {int(points):,}"
        doubt = f"{table.source} has {counts}. If rows were not removed on purpose, export it again."
        table = replace(table, doubts=(*table.doubts, doubt))
    try:
        kept = range(len(labels)) if columns is None else chosen_columns(columns, labels, len(labels), table.source)
    except InputError:  # Further scans stand beside the first.
        kept = range(2)
    fits = len(kept) == table.values.shape[1]
    return replace(table, labels=tuple(labels[column].strip() for column in kept)) if fits else table


def chirascan_table(text: str, source: str, columns: Columns | None, block: int | None, split: Split) -> Table | None:
    """Its tables, one for each property, side by side and with the mean of their repeats. None for another text."""
    data = re.search(r"^\W*Data:.*\n", text, re.MULTILINE) if "ProDataCSV" in text[:HEAD] else None
    found = list(PROPERTY.finditer(text.partition("History:")[0] + "\n", data.end())) if data else []
    if not found:
        return None
    tables, labels, values = [], ["Wavelength (nm)"], []
    for part in [numbered(found, block, "block", source)] if block else found:
        rows = "\n" * text.count("\n", 0, part.start(3)) + part[3]
        tables.append(table := find_table(split(rows)))
        if not np.array_equal(table.values[:, 0], tables[0].values[:, 0]):
            raise InputError(f"{table.place(0)}: this table has other wavelengths than the first. Choose a `block`.")
        scans = table.values[:, 1:].T
        values += [scans.mean(axis=0)] if "Repeat" in part[1] + part[2] else list(scans)
        labels += [part[1] + " (mdeg)" * part[1].startswith("CircularDichroism")] * (1 + len(values) - len(labels))
    whole = np.column_stack([tables[0].values[:, 0], *values])
    table = replace(tables[0], values=whole, labels=tuple(labels), notes=("the header, up to Data:",))
    return table if columns is None else table.columns(chosen_columns(columns, labels, len(labels), source))
