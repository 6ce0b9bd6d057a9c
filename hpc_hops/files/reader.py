"""The one reader behind every array, table, mode list and measured spectrum."""

from __future__ import annotations

import os
import re
from pathlib import Path

from hpc_hops.errors import InputError
from hpc_hops.files.arrays import hdf5_table, json_table, numpy_table
from hpc_hops.files.cells import split_cells
from hpc_hops.files.delimited import find_table
from hpc_hops.files.dialect import DELIMITERS
from hpc_hops.files.table import Columns, Table
from hpc_hops.files.text import HDF5_SIGNATURE, first_bytes, read_text
from hpc_hops.model.limits import MAX_DATA_BYTES

__all__ = ["Table", "read_table"]

OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "this is an Excel workbook. Save the sheet with the numbers as CSV.",
    b"MATLAB ": "this is a MATLAB file. Save the array as text, with writematrix.",
    b"\x1f\x8b": "the file is compressed. Unpack it first.",
    b"%PDF": "this is a PDF file. Copy its table into a text file.",
    b"{\\rtf": "this is rich text. Save it as plain text.",
    b"version https://git-lfs": "this is a Git LFS pointer. Fetch the data with `git lfs pull`.",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "this is a pickle, which is never loaded. Save it as .npy.",
    ),
}


def read_table(
    path: str | os.PathLike[str],
    columns: Columns | None = None,
    *,
    dataset: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    ragged: bool = False,
) -> Table:
    """Read a table of real numbers from text, .npy, .npz, HDF5 or JSON. The content tells which, not the name.

    `columns` are labels, numbers from 1 as they stand in the file, or ranges such as "8-10". Without it, all columns of
    numbers are taken but one that labels the rows. `dataset` picks one of several arrays. `delimiter` and `decimal` are
    detected unless given. With `ragged`, cells may be missing and are NaN. Whatever is unclear raises InputError.
    """
    path = Path(path)
    start = first_bytes(path, MAX_DATA_BYTES)
    for signature, problem in OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path}: {problem}")
    if start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
        table = numpy_table(path, dataset, columns)
    elif start.startswith(HDF5_SIGNATURE):
        table = hdf5_table(path, dataset, columns)
    else:
        text = read_text(path, MAX_DATA_BYTES)
        if _is_json(text, path):
            table = json_table(text, path, dataset, columns)
        elif dataset is not None:
            raise InputError(f"{path}: a text file has no datasets. Remove `dataset`, or choose with `columns`.")
        else:
            mark = DELIMITERS.get(delimiter or "", delimiter)
            table = find_table(split_cells(text, str(path), mark, decimal, skip_rows), str(path), columns)
    if not ragged:
        table.require_full()
    return table


def _is_json(text: str, path: Path) -> bool:
    """A printed array starts as JSON does, but has no commas, or numbers such as "1." that JSON forbids."""
    start = text[:2000].lstrip()
    if path.suffix.lower() == ".json" or re.match(r'(\[\s*)?\{\s*"', start):
        return True
    return bool(re.match(r"\[\s*(\[\s*)?-?\d[-+.\deE]*\s*,", start)) and not re.search(r"\.(?!\d)|#|;", text)
