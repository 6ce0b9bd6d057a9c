"""Read the files that store arrays as such: .npy, .npz, HDF5 and JSON."""

from __future__ import annotations

import json
import math
import re
import tokenize
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.arrays import array_table, check_size, choose_dataset
from hpc_hops.io.tables.table import Columns, ReadOptions, Table
from hpc_hops.wording import shown

UNIT_KEYS = ("unit", "units")


def numpy_table(path: Path, options: ReadOptions) -> Table:
    try:
        with path.open("rb") as file:
            if not file.peek().startswith(b"PK"):
                return _npy_table(file, options.source, options.columns)
            with zipfile.ZipFile(file) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
                if not names:
                    raise InputError(f"{path}: this archive is neither .npz nor .xlsx. Save the table as .xlsx or CSV.")
                name = choose_dataset(names, options.dataset, options.source)
                with archive.open(f"{name}.npy") as member:
                    return _npy_table(member, f"{path}: {name}", options.columns)
    except InputError:
        raise
    except (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError) as error:
        raise InputError(f"{path}: the file is cut off or damaged ({error}). Save it again.") from None


def _npy_table(file: Any, source: str, columns: Columns | None) -> Table:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    _check_stored(shape, dtype, source)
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
            _check_stored(dataset.shape or (), dataset.dtype, f"{path}: {name}")
            table = _stored_table(np.asarray(dataset[()]), f"{path}: {name}", options.columns)
            scale = np.ravel(dataset.attrs.get("scale_factor", 1.0))
            factor = float(scale[0]) if scale.size == 1 and scale.dtype.kind in "iuf" else 1.0
            return replace(table, captions=_unit_captions(dataset.attrs) or _unit_captions(file.attrs), factor=factor)
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: the file is cut off, damaged or in use ({error}). Save it again.") from None


def _check_stored(shape: tuple[int, ...], dtype: np.dtype[Any], source: str) -> None:
    """Check an array by its header, before any memory is taken."""
    fields = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if dtype.hasobject or any(field.shape for field in fields) or not any(field.kind in "iufc" for field in fields):
        raise InputError(f"{source}: it holds text, nested arrays or pickled objects. Save a plain array of numbers.")
    check_size((*shape, max(dtype.itemsize // 16, len(fields))), source)


def _stored_table(values: np.ndarray, source: str, columns: Columns | None) -> Table:
    """The numeric fields of an array of records become columns."""
    if values.dtype.names is None:
        return array_table(values, source, columns, allow_nan=True)
    names = [name for name in values.dtype.names if values.dtype[name].kind in "iufc"]
    table = array_table(np.array([values[name].ravel() for name in names]).T, source, columns, names, allow_nan=True)
    skipped = (f"the field {shown(name)}" for name in values.dtype.names if name not in names)
    return replace(table, notes=(*table.notes, *skipped))


def _unit_captions(attributes: Any) -> tuple[str, ...]:
    """Turn what HDF5 attributes or the keys of a JSON object say of units into captions such as "energy unit: eV"."""
    captions = []
    for key in (key for key in attributes if "unit" in key.lower()):
        value = attributes[key]
        for quantity, unit in value.items() if isinstance(value, dict) else [("", value)]:
            text = unit.item() if isinstance(unit, np.ndarray) and unit.size == 1 else unit
            subject = re.sub(r"(?i)_?units?", "", f"{key} {quantity}")
            captions.append(f"{subject} unit: {text.decode(errors='replace') if isinstance(text, bytes) else text}")
    return tuple(captions)


def is_json(text: str, source: str) -> bool:
    start = text[:2000].lstrip()
    if source.lower().endswith(".json") or re.match(r'(\[\s*)?\{\s*"', start):
        return True
    # A printed array starts as JSON does, but has no commas, or has numbers such as "1." that JSON forbids.
    return bool(re.match(r"\[\s*(\[\s*)?-?\d[-+.\deE]*\s*,", start)) and not re.search(r"\.(?!\d)|#|;", text)


def json_table(text: str, options: ReadOptions) -> Table:
    """Read a list of rows, a list of records or named columns. `dataset` is the path to them through nested objects."""
    source = f"{options.source}: {options.dataset}" if options.dataset else options.source
    try:
        data = json.loads(text)
    except (RecursionError, ValueError) as error:
        raise InputError(f"{options.source}: not valid JSON ({error}). Check that it is complete.") from None
    captions = _unit_captions(data) if isinstance(data, dict) else ()
    for key in options.dataset.strip("/").split("/") if options.dataset else ():
        data = data[choose_dataset(data if isinstance(data, dict) else [], key, options.source)]
        if isinstance(data, dict):
            captions = _unit_captions(data) or captions

    labels, rows, others = _json_rows(data, options.source)
    width = 0
    if isinstance(rows, list):  # JSON writes NaN as null.
        rows = [[math.nan if x is None else x for x in row] if isinstance(row, list | tuple) else row for row in rows]
        width = max((len(row) for row in rows if isinstance(row, list)), default=0)
    table = array_table(rows, source, options.columns, labels if len(labels) == width else (), allow_nan=True)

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
