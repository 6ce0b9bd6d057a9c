"""Read the files that store arrays as such: .npy, .npz, HDF5 and JSON."""

from __future__ import annotations

import json
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.arrays import array_table, check_size
from hpc_hops.io.tables.table import Columns, ReadOptions, Table
from hpc_hops.wording import listed, shown

UNIT_KEYS = ("unit", "units")


def choose_dataset(names: Iterable[str], dataset: str | None, source: str) -> str:
    """Return the name of the only array of a file, or of the one that `dataset` asks for."""
    known = list(names)
    if dataset is None and len(known) == 1:
        return known[0]
    if dataset is not None and dataset.lstrip("/") in known:
        return dataset.lstrip("/")
    if not known:
        raise InputError(f"{source}: the file holds no array. Save the numbers again.")
    problem = "the file holds several arrays" if dataset is None else f"there is no array {shown(dataset)}"
    raise InputError(f"{source}: {problem}. Set `dataset` to {listed(map(shown, known))}.")


def numpy_table(path: Path, options: ReadOptions) -> Table:
    try:
        with path.open("rb") as file:
            if not file.peek().startswith(b"PK"):
                return _npy_table(file, options.source, options.columns)
            with zipfile.ZipFile(file) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
                if not names:
                    raise InputError(
                        f"{path}: this is an archive, or a workbook that is not .xlsx. Save the sheet as .xlsx or CSV."
                    )
                name = choose_dataset(names, options.dataset, options.source)
                with archive.open(f"{name}.npy") as member:
                    return _npy_table(member, f"{path}: {name}", options.columns)
    except InputError:
        raise
    except (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError) as error:
        raise InputError(f"{path}: the file is cut off or damaged ({error}). Save it again.") from None


def _npy_table(file: Any, source: str, columns: Columns | None) -> Table:
    """The header is checked before any memory is taken, and nothing is unpickled."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{source}: it holds pickled Python objects, which are never loaded. Save an array of floats.")
    _check_stored_size(shape, dtype, source)
    file.seek(0)
    return _stored_table(npy.read_array(file, allow_pickle=False), source, columns)


def hdf5_table(path: Path, options: ReadOptions) -> Table:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            names: list[str] = []
            file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
            name = choose_dataset(names, options.dataset, options.source)
            dataset = file[name]
            _check_stored_size(dataset.shape or (), dataset.dtype, f"{path}: {name}")
            table = _stored_table(np.asarray(dataset[()]), f"{path}: {name}", options.columns)
            scale = np.ravel(dataset.attrs.get("scale_factor", 1.0))
            factor = float(scale[0]) if scale.size == 1 and scale.dtype.kind in "iuf" else 1.0
            return replace(table, captions=_unit_captions(dataset.attrs) or _unit_captions(file.attrs), factor=factor)
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: the file is cut off, damaged or in use ({error}). Save it again.") from None


def _check_stored_size(shape: tuple[int, ...], dtype: np.dtype[Any], source: str) -> None:
    """An entry that is larger than a complex number, such as a record, counts as several numbers."""
    check_size((*shape, max(dtype.itemsize // 16, 1)), source)


def _stored_table(values: np.ndarray, source: str, columns: Columns | None) -> Table:
    """The numeric fields of a structured array become columns."""
    dtype = values.dtype
    if dtype.names is None:
        return array_table(values, source, columns, allow_nan=True)
    numeric = [name for name in dtype.names if dtype[name].kind in "iufc"]
    table = array_table(
        np.array([values[name].ravel() for name in numeric]).T, source, columns, numeric, allow_nan=True
    )
    notes = [f"the field {shown(name)}" for name in dtype.names if name not in numeric]
    warnings = [
        f"{source}: the field {shown(name)} has several numbers in each row, and was passed over. Save it by itself."
        for name in dtype.names
        if dtype[name].shape
    ]
    return replace(table, notes=(*table.notes, *notes), warnings=tuple(warnings))


def _unit_captions(attributes: Any) -> tuple[str, ...]:
    """Turn what HDF5 attributes or the keys of a JSON object say of units into captions such as "energy unit: eV"."""
    captions = []
    for key in attributes:
        if "unit" in key.lower():
            value = attributes[key]
            for quantity, unit in value.items() if isinstance(value, dict) else [("", value)]:
                if isinstance(unit, np.ndarray) and unit.size == 1:
                    unit = unit.item()
                if isinstance(unit, bytes):
                    unit = unit.decode(errors="replace")
                subject = re.sub(r"(?i)_?units?", "", f"{key} {quantity}")
                captions.append(f"{subject} unit: {unit}".strip())
    return tuple(captions)


def is_json(text: str, source: str) -> bool:
    start = text[:2000].lstrip()
    if source.lower().endswith(".json") or re.match(r'(\[\s*)?\{\s*"', start):
        return True
    # A printed array starts as JSON does, but has no commas, or has numbers such as "1." that JSON forbids.
    return bool(re.match(r"\[\s*(\[\s*)?-?\d[-+.\deE]*\s*,", start)) and not re.search(r"\.(?!\d)|#|;", text)


def json_table(text: str, options: ReadOptions) -> Table:
    """Read a list of rows, a list of records or named columns. `dataset` is the path to them through nested objects."""
    source = options.source
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}: not valid JSON ({error.msg}). Correct it, and check that it is complete."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: this JSON is not a table of numbers. Save a list of rows.") from None
    captions = _unit_captions(data) if isinstance(data, dict) else ()
    if options.dataset:
        source = f"{source}: {options.dataset}"
        for key in options.dataset.strip("/").split("/"):
            data = data[choose_dataset(data if isinstance(data, dict) else [], key, options.source)]
            if isinstance(data, dict):
                captions = _unit_captions(data) or captions

    labels, rows, others = _json_rows(data, options.source)
    if isinstance(rows, list):  # JSON writes NaN as null.
        rows = [[math.nan if x is None else x for x in row] if isinstance(row, list | tuple) else row for row in rows]
    if labels and not (isinstance(rows, list) and all(np.shape(row) == (len(labels),) for row in rows[:1])):
        labels = []
    table = array_table(rows, source, options.columns, labels, allow_nan=True)

    texts = {key: item for key, item in others.items() if isinstance(item, list) and item and isinstance(item[0], str)}
    warnings = [
        f"{source}: {shown(key)} has its numbers in quotes, and was passed over. Remove the quotes."
        for key, cells in texts.items()
        if re.fullmatch(r"[-+]?\d*[.,]\d.*", cells[0])
    ]
    names = next((cells for cells in texts.values() if len(cells) == len(table.values)), [])
    notes = (*table.notes, *(f"the key {shown(key)}" for key in others if key.lower() not in UNIT_KEYS))
    return replace(table, names=tuple(map(str, names)), captions=captions, notes=notes[:20], warnings=tuple(warnings))


def _json_rows(data: Any, source: str) -> tuple[list[str], Any, dict[str, Any]]:
    """Return the labels, the rows, and the entries that hold no array of numbers, for each form that pandas writes."""
    if isinstance(data, dict) and "data" in data and set(data) <= {"columns", "index", "data", *UNIT_KEYS}:
        labels = data["columns"] if isinstance(data.get("columns"), list) else []
        return list(map(str, labels)), data["data"], {}
    if isinstance(data, list) and data and all(isinstance(record, dict) for record in data):
        keys = dict.fromkeys(key for record in data for key in record)
        data = {key: [record.get(key) for record in data] for key in keys}
    if not isinstance(data, dict):
        return [], data, {}
    # A column may be an object with a key for each row. All are put in the order of the first.
    keyed = {key: item for key, item in data.items() if isinstance(item, dict)}
    order = next((list(item) for key, item in keyed.items() if key.lower() not in UNIT_KEYS), [])
    for key, item in keyed.items():
        data[key] = [item[row] for row in (order if set(order) == set(item) else item)]
    lists = {key: item for key, item in data.items() if isinstance(item, list)}
    arrays = {key: item for key, item in lists.items() if not all(isinstance(cell, str | None) for cell in item)}
    others = {key: item for key, item in data.items() if key not in arrays}
    if len(set(map(len, arrays.values()))) == 1 and not any(isinstance(item[0], list) for item in arrays.values()):
        return list(arrays), list(zip(*arrays.values(), strict=True)), others
    return [], arrays[choose_dataset(arrays, None, source)], others
