"""The headers in which JASCO's and PerkinElmer's programs say what the columns of their text exports are."""

from __future__ import annotations

import re
from dataclasses import replace

from hpc_hops.errors import InputError
from hpc_hops.files.table import Columns, Table, chosen_columns

HEAD = 20_000  # Characters, within which a header ends.
RECORD = re.compile(r'^"?(XUNITS|Y\d?UNITS|NPOINTS)"?[\t,; ]+"?([^\t,;"\n]*)', re.MULTILINE)
# After #GR come the two units, a factor, an offset, the first place, the step and the number of points.
GRAPH = re.compile(r"^#GR *\n(.*)\n(.*)\n(?:.*\n){4}(.*)\n(?:.*\n){0,10}?#DATA *$", re.MULTILINE)


def without_preamble(text: str) -> str:
    """PerkinElmer's .asc header is bare numbers, which would pass for a table. Its lines become empty."""
    graph = GRAPH.search(text, 0, HEAD)
    return "\n" * text.count("\n", 0, graph.end()) + text[graph.end() :] if graph else text


def as_exported(table: Table, text: str, columns: Columns | None) -> Table:
    """The table with the labels that such a header gives, once it is seen to have as many rows as the header says."""
    if graph := GRAPH.search(text, 0, HEAD):
        labels, points = [graph[1].strip(), graph[2].strip()], graph[3]
        table = replace(table, notes=("the header, up to #DATA", *table.notes))
    else:
        records = dict(RECORD.findall(text, 0, HEAD))
        if not {"XUNITS", "YUNITS"} <= records.keys():
            return table
        points = records.pop("NPOINTS", "")
        labels = [records.pop("XUNITS"), records.pop("YUNITS"), *(records[name] for name in sorted(records))]
    if re.fullmatch(r"\s*\d{1,9}\s*", points) and int(points) != len(table.values):
        doubt = (
            f"{table.source} has {len(table.values):,} points, but its header says {int(points):,}. If rows were not "
            "removed on purpose, export it again."
        )
        table = replace(table, doubts=(*table.doubts, doubt))
    try:
        kept = range(len(labels)) if columns is None else chosen_columns(columns, labels, len(labels), table.source)
    except InputError:
        return table
    return (
        replace(table, labels=tuple(labels[column].strip() for column in kept))
        if len(kept) == table.values.shape[1]
        else table
    )
