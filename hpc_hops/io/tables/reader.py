"""The one reader behind every array, table, mode list and measured spectrum."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from hpc_hops.errors import InputError
from hpc_hops.io.tables import printed
from hpc_hops.io.tables.arrays import hdf5_table, json_table, numpy_table
from hpc_hops.io.tables.cells import split_cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.instruments import Split, as_exported, chirascan_table, without_preamble
from hpc_hops.io.tables.jcamp import is_jcamp, jcamp_table
from hpc_hops.io.tables.table import DELIMITERS, Columns, Table, last_digit
from hpc_hops.io.tables.text import HDF5_SIGNATURE, first_bytes, read_text
from hpc_hops.io.tables.workbook import OLD_SIGNATURE, is_workbook, workbook_table
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.runtime.memory import refusing_exhaustion

OTHER_FORMATS = {
    b"MATLAB ": "this is a MATLAB file. Save the array as text, with writematrix.",
    b"\x1f\x8b": "the file is compressed. Unpack it first.",
    b"%PDF": "this is a PDF file. Copy its table into a text file.",
    b"{\\rtf": "this is rich text. Save it as plain text.",
    b"version https://git-lfs": "this is a Git LFS pointer. Fetch the data with `git lfs pull`.",
    **{bytes([0x80, version]): "this is a pickle, which is never loaded. Save it as .npy." for version in range(2, 6)},
}


def read_table(
    path: str | os.PathLike[str],
    columns: Columns | None = None,
    *,
    dataset: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    sheet: int | str | None = None,
    cells: str | None = None,
    block: int | None = None,
    frame: int | None = None,
    ragged: bool = False,
    gaps: bool = False,
) -> Table:
    """Read real numbers from text, a workbook, JCAMP-DX, .npy, .npz, HDF5 or JSON. The content tells which.

    `columns` are labels, numbers from 1 as they stand in the file, or ranges such as "8-10". Without it, all columns of
    numbers are taken but one that labels the rows. `dataset`, `sheet` and `cells`, `block` and `frame` choose among
    what a file holds. `delimiter` and `decimal` are detected unless given. With `ragged`, cells may be missing and are
    NaN. With `gaps`, they may also say NaN or #N/A. Whatever is unclear raises InputError, and whatever is passed over
    is in the table's notes or doubts.
    """
    path = Path(path)
    start = first_bytes(path, MAX_DATA_BYTES)
    for signature, problem in OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path}: {problem}")
    with refusing_exhaustion(str(path)):
        if is_workbook(path, start):
            old, sheet = start.startswith(OLD_SIGNATURE), dataset if sheet is None else sheet
            table = workbook_table(path, old, sheet, cells, columns, block, decimal, skip_rows)
        elif sheet is not None or cells is not None:
            raise InputError(f"{path}: only a workbook has sheets and cells. Remove `sheet` and `cells`.")
        elif start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
            table = _unblocked(numpy_table(path, dataset, columns), block)
        elif start.startswith(HDF5_SIGNATURE):
            table = _unblocked(hdf5_table(path, dataset, columns), block)
        elif is_jcamp(text := read_text(path, MAX_DATA_BYTES)):
            table = jcamp_table(text, str(path), columns, block, decimal)
        elif _is_json(text, path):
            table = _unblocked(json_table(text, path, dataset, columns), block)
        elif not (delimiter or skip_rows or decimal == ",") and (
            found := printed.literal_table(text, str(path), dataset, columns)
        ):
            table = _unblocked(found, block)
        elif dataset is not None:
            raise InputError(f"{path}: a text file has no datasets. Remove `dataset`, or choose with `columns`.")
        elif not skip_rows and (xyz := printed.xyz_frame(text, str(path), frame)):
            table, frame = find_table(split_cells(xyz[0], str(path), " ", decimal, 0), columns), None
            # The format is in ångström, but its comment line may know better.
            notes = [f"the other {xyz[1] - 1:,} frames"] * (xyz[1] > 1)
            table = replace(table, notes=(*notes, *table.notes), usual="angstrom" * (path.suffix.lower() == ".xyz"))
        else:
            mark = DELIMITERS.get(delimiter or "", delimiter)
            split = partial(split_cells, source=str(path), delimiter=mark, decimal=decimal, skip_rows=skip_rows)
            table = _text_table(text, str(path), columns, block, split, skip_rows)
    if table.undefined and not gaps:
        raise InputError(table.undefined)
    if frame is not None:
        row = printed.chosen_frame(frame, len(table.values), table.source)
        note = f"all but frame {frame} of {len(table.values):,}"
        table = replace(table.rows(slice(row, row + 1)), notes=(*table.notes, note))
    if not (ragged or (gaps and not table.uneven)):
        table.require_full()
    return table


def _unblocked(table: Table, block: int | None) -> Table:
    if (block or 1) > 1:
        raise InputError(f"{table.source}: this file has no blocks. Remove `block`, or choose with `dataset`.")
    return table


def _text_table(
    text: str, source: str, columns: Columns | None, block: int | None, split: Split, skip_rows: int
) -> Table:
    if not skip_rows and (exported := chirascan_table(text, source, columns, block, split)):
        return exported
    plain, factors = printed.undisplayed(without_preamble(text), source)
    table = find_table(split(plain), columns, block)
    if skip_rows:
        table = replace(table, notes=(f"the first {skip_rows} lines, as `skip_rows` says", *table.notes))
    if inner := [line for line in factors if table.lines[0] < line <= table.lines[-1]]:
        raise InputError(f"{source}, line {inner[0]}: a factor stands among the numbers. Keep one table in the file.")
    if factor := factors.get(int(table.lines[0])):
        doubt = (
            f"{source} is MATLAB's display, whose factor {factor:g} was applied. It leaves few digits, none below "
            f"{factor * last_digit(table.values):g}. Save the array with writematrix to keep them all."
        )
        table = replace(table, factor=factor, doubts=(*table.doubts, doubt), thousands="")
    return as_exported(table, text, columns)


def _is_json(text: str, path: Path) -> bool:
    """A printed array starts as JSON does, but has no commas, or numbers such as "1." that JSON forbids."""
    start = text[:2000].lstrip()
    if path.suffix.lower() == ".json" or re.match(r'(\[\s*)?\{\s*"', start):
        return True
    return bool(re.match(r"\[\s*(\[\s*)?-?\d[-+.\deE]*\s*,", start)) and not re.search(r"\.(?!\d)|#|;", text)
