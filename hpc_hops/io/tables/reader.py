"""The one entry point for every array, list of modes and measured spectrum that is read from a file."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpc_hops.errors import InputError
from hpc_hops.io.tables.array_files import hdf5_table, is_json, json_table, numpy_table
from hpc_hops.io.tables.printouts import displayed_table, script_table, xyz_table
from hpc_hops.io.tables.table import Columns, ReadOptions, Table, choose_frame
from hpc_hops.io.tables.text import HDF5_SIGNATURE, first_bytes, read_text
from hpc_hops.io.tables.workbook import XLS_SIGNATURE, is_xlsx, workbook_table
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.runtime.memory import refusing_exhaustion

TextParser = Callable[[str, ReadOptions], Table]

NUMPY_SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")
UNREADABLE_FORMATS = {
    b"MATLAB ": "this is a MATLAB file. Save the array as text, with writematrix.",
    b"\x1f\x8b": "the file is compressed. Unpack it first.",
    b"%PDF": "this is a PDF file. Copy its table into a text file.",
    b"{\\rtf": "this is rich text. Save it as plain text.",
    b"version https://git-lfs": "this is a Git LFS pointer. Fetch the data with `git lfs pull`.",
    **{bytes([0x80, version]): "this is a pickle, which is never loaded. Save it as .npy." for version in range(2, 6)},
}


def text_table(text: str, options: ReadOptions) -> Table:
    """Parse JSON, a script that defines an array, an XYZ file, or delimited text."""
    if is_json(text, options.source):
        return _without_blocks(json_table(text, options), options)
    is_delimited = options.delimiter or options.skip_rows or options.decimal == ","
    if not is_delimited and (table := script_table(text, options)):
        return _without_blocks(table, options)
    if options.dataset is not None:
        raise InputError(f"{options.source}: a text file has no datasets. Remove `dataset`, or choose with `columns`.")
    return xyz_table(text, options) or displayed_table(text, options)


def read_table(
    path: str | os.PathLike[str],
    columns: Columns | None = None,
    *,
    ragged: bool = False,
    gaps: bool = False,
    parse_text: TextParser = text_table,
    **keys: Any,
) -> Table:
    """Read real numbers from text, a workbook, .npy, .npz, HDF5 or JSON. The format is recognised by the content.

    `columns` are labels, numbers from 1 as they stand in the file, or ranges such as "8-10". By default all columns of
    numbers are taken, except one that numbers the rows. The other `keys` are those of `ReadOptions`. With `ragged`,
    cells may be missing, and become NaN. With `gaps`, they may also say NaN or #N/A. A caller that knows further text
    formats passes its own `parse_text`.

    Whatever is unclear raises InputError, and whatever is skipped is named in the table's notes or warnings.
    """
    path = Path(path)
    options = ReadOptions(str(path), columns, **keys)
    with refusing_exhaustion(str(path)):
        table = _read_any_format(path, options, parse_text)
    if table.nan_error and not gaps:
        raise InputError(table.nan_error)
    if options.frame is not None and not table.is_one_frame:
        row = choose_frame(options.frame, len(table.values), table.source)
        note = f"all but frame {options.frame} of {len(table.values):,}"
        table = replace(table.rows(slice(row, row + 1)), notes=(*table.notes, note))
    if not ragged and (not gaps or table.gaps_are_ambiguous):
        table.require_full()
    return table


def _read_any_format(path: Path, options: ReadOptions, parse_text: TextParser) -> Table:
    start = first_bytes(path, MAX_DATA_BYTES)
    for signature, problem in UNREADABLE_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path}: {problem}")
    if start.startswith(XLS_SIGNATURE) or (start.startswith(b"PK\x03\x04") and is_xlsx(path)):
        return workbook_table(path, options, is_xls=start.startswith(XLS_SIGNATURE))
    if options.sheet is not None or options.cells is not None:
        raise InputError(f"{path}: only a workbook has sheets and cells. Remove `sheet` and `cells`.")
    if start.startswith(NUMPY_SIGNATURES):
        return _without_blocks(numpy_table(path, options), options)
    if start.startswith(HDF5_SIGNATURE):
        return _without_blocks(hdf5_table(path, options), options)
    return parse_text(read_text(path, MAX_DATA_BYTES), options)


def _without_blocks(table: Table, options: ReadOptions) -> Table:
    if (options.block or 1) > 1:
        raise InputError(f"{table.source}: this file has no blocks. Remove `block`, or choose with `dataset`.")
    return table
