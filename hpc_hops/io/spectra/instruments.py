"""Parse the exports of JASCO, PerkinElmer, Cary, Edinburgh and Chirascan where they are more than a titled table."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.spectra.headings import is_axis
from hpc_hops.io.spectra.jcamp import is_jcamp, jcamp_table
from hpc_hops.io.tables.cells import split_cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.reader import text_table
from hpc_hops.io.tables.stated_units import names_an_axis
from hpc_hops.io.tables.table import ReadOptions, Table, choose_by_number, choose_columns

HEAD = 20_000  # An instrument's header ends within this many characters.
# JASCO and Edinburgh name the columns in lines such as "XUNITS,NANOMETERS", and JASCO counts the rows in NPOINTS.
HEADER_RECORD = r'(?im)^\W*(X|Y\d?|N)[ _-]?(?:UNITS?|AXIS|LABEL|POINTS)"?[\t,;|:= ]+"?([^\t,;|"\n]*)'
# After #GR come the two units, a factor, an offset, the first wavelength, the step and the number of points.
PERKIN_ELMER_HEADER = r"(?m)^#GR *\n(?P<x>.*)\n(?P<y>.*)\n(?:.*\n){4}(?P<points>.*)\n(?:.*\n){0,10}?#DATA *$"
# Each of Chirascan's tables has the name of a property, up to two lines that name its dimensions, and the rows.
CHIRASCAN_TABLE = (
    r'(?m)^\W*(?!Wavelength)(?P<name>[A-Za-z][\w ]*)\W*?\n(?P<dimensions>(?:.*\n){0,2}?)(?P<rows>(?:[ "]*\d.*\n)+)'
)


def instrument_table(text: str, options: ReadOptions) -> Table:
    """Parse an instrument's export, or else any text that `text_table` does. Pass this to `read_table`."""
    if is_jcamp(text):
        return jcamp_table(text, options)
    head = text[:HEAD]
    if "ProDataCSV" in head and not options.skip_rows and (table := _chirascan_table(text, options)):
        return table
    if header := re.search(PERKIN_ELMER_HEADER, head):
        table = text_table(_blank_up_to(text, header.end()), options).with_note("the header, up to #DATA")
        return _with_header(table, [header["x"], header["y"]], header["points"], options)
    table = text_table(_without_cary_names(text), options)
    records = {name.upper(): value for name, value in re.findall(HEADER_RECORD, head)}
    has_own_labels = table.counted_in != "line" or (table.labels and is_axis(table.labels[0]))
    if "X" not in records or "Y" not in records or has_own_labels:
        return table
    points = records.pop("N", "")
    return _with_header(table, [records[name] for name in sorted(records)], points, options)


def _blank_up_to(text: str, offset: int) -> str:
    """Empty the lines before an offset, so that the others keep their numbers."""
    return "\n" * text.count("\n", 0, offset) + text[offset:]


def _without_cary_names(text: str) -> str:
    """Remove sample names such as 1e-5M, which look like damaged rows. Cary writes them on top and in the footer."""
    top = text[:HEAD].split("\n", 2)
    if len(top) < 3 or not names_an_axis(top[1]) or not re.search(r"[,;]\s*$", top[0]):
        return text
    names = "|".join(re.escape(name) for name in re.split("[,;]", top[0]) if re.match(r"\W?\d", name))
    return re.sub(rf"(?m)^(?:{names})(?:[,;]{{2}}(?:{names}))*[,; ]*$", "", text) if names else text


def _with_header(table: Table, labels: list[str], points: str, options: ReadOptions) -> Table:
    """Give the table the labels of its header, and warn if it has another number of points than the header says."""
    if re.fullmatch(r"\s*\d{1,9}\s*", points) and int(points) != len(table.values):
        warning = (
            f"{table.source} has {len(table.values):,} points, but its header says {int(points):,}. If rows were not "
            "removed on purpose, export it again."
        )
        table = replace(table, warnings=(*table.warnings, warning))
    try:
        kept = choose_columns(options.columns, labels, len(labels), table.source)
    except InputError:  # The user has chosen a further scan, which stands beside the one that the header describes.
        kept = [0, 1]
    if len(kept) != table.values.shape[1]:
        return table
    return replace(table, labels=tuple(labels[column].strip() for column in kept))


def _chirascan_table(text: str, options: ReadOptions) -> Table | None:
    """Put the tables of all properties side by side, and average the repeats of each."""
    data = re.search(r"(?m)^\W*Data:.*\n", text)
    parts = list(re.compile(CHIRASCAN_TABLE).finditer(text.partition("History:")[0] + "\n", data.end())) if data else []
    if not parts:
        return None
    if options.block:
        parts = [choose_by_number(parts, options.block, "block", options.source)]
    tables = [find_table(split_cells(_blank_up_to(p.string[: p.end()], p.start("rows")), options)) for p in parts]
    labels, columns = ["Wavelength (nm)"], [tables[0].values[:, 0]]
    for part, table in zip(parts, tables, strict=True):
        if not np.array_equal(table.values[:, 0], columns[0]):
            raise InputError(f"{table.place(0)}: this table has other wavelengths than the first. Choose a `block`.")
        name, scans = part["name"], table.values[:, 1:].T
        for scan in [scans.mean(axis=0)] if "Repeat" in name + part["dimensions"] else scans:
            columns.append(scan)
            labels.append(f"{name} (mdeg)" if name.startswith("CircularDichroism") else name)
    values = np.column_stack(columns)
    table = replace(tables[0], values=values, labels=tuple(labels), notes=("the header, up to Data:",))
    return table.columns(choose_columns(options.columns, labels, len(labels), options.source))
