"""Tables from arrays: those given inline or from Python, and those in .npy, .npz, HDF5 and JSON files."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import Flags, Reals, as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.tables.table import Columns, Table, chosen_columns
from hpc_hops.model.limits import MAX_NUMBERS, MAX_SITES
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import listed, shown

UNIT_KEYS = ("unit", "units")
# For each number that is read: itself, its copy as a float, and the masks of the checks.
BYTES_PER_NUMBER = 20


def array_table(data: Any, source: str, columns: Columns | None = None, labels: Sequence[str] = ()) -> Table:
    """A number, a list (one column) or a list of rows as a table. Short rows end in NaN; the data is copied."""
    table = _with_gaps(data, source, columns, labels)
    if table.undefined:
        raise InputError(table.undefined)
    return table


def _with_gaps(data: Any, source: str, columns: Columns | None, labels: Sequence[str] = ()) -> Table:
    values, present = _rows(data, source) if isinstance(data, list | tuple) else _whole(data, source)
    if not values.size:
        raise InputError(f"{source}: there are no numbers. Give at least one.")
    width = values.shape[1]
    keep = list(range(width))
    if columns is not None:
        keep = chosen_columns(columns, labels, width, source)
        values, present = values[:, keep], present[:, keep]

    def first(wrong: Flags, problem: str) -> str:
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        return f"{source}, row {row + 1}, column {keep[column] + 1}: {values[row, column]} {problem}"

    if np.iscomplexobj(values) and (wrong := np.abs(values.imag) > 1e-14 * np.abs(np.nan_to_num(values)).max()).any():
        raise InputError(first(wrong, "is complex. Only real values can be used: give real ones."))
    wrong = present & ~np.isfinite(values)
    undefined = first(wrong, "is not a finite number. Correct it.") if wrong.any() else ""
    names = tuple(labels[column] for column in keep) if labels else ()
    left = [f"{column + 1}" for column in sorted(set(range(width)) - set(keep))]
    notes = (f"column{'s' * (len(left) > 1)} {listed(left, 'and')}",) if left else ()
    lines = np.arange(1, len(values) + 1)
    return Table(np.array(values.real, dtype=float), lines, names, source, notes=notes, undefined=undefined)


def _whole(data: Any, source: str) -> tuple[np.ndarray, Flags]:
    values = np.ma.filled(data.astype(complex), np.nan) if np.ma.is_masked(data) else _dense(data, source)
    if values.dtype.kind not in "iufc":
        raise InputError(f"{source}: expected numbers, not {shown(data)}.")
    if values.ndim > 2:
        values = values.squeeze()
    if values.ndim > 2:
        raise InputError(f"{source}: this array has the shape {values.shape}. Give one with rows and columns only.")
    if values.ndim < 2:
        values = values.reshape(-1, 1)
    return values, np.broadcast_to(True, values.shape)


def _dense(data: Any, source: str) -> np.ndarray:
    if hasattr(data, "toarray"):
        _check_size(data.shape, source)
        return np.asarray(data.toarray())
    return np.asarray(data)


def _rows(data: Sequence[Any], source: str) -> tuple[Reals, Flags]:
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in map(as_numpy, data)]
    rows = [row if isinstance(row, list | tuple) else [row] for row in rows]
    kinds = {type(cell) for row in rows for cell in row}
    bad = {kind for kind in kinds if kind is bool or not issubclass(kind, int | float | complex | np.number)}
    if bad:
        number, cell = next((n, cell) for n, row in enumerate(rows) for cell in row if type(cell) in bad)
        advice = "Only real numbers can be used" + (", without quotes." if isinstance(cell, str) else ".")
        what = "complex" if isinstance(cell, str) and cell.rstrip(") ")[-1:] in ("i", "j") else "not a number"
        raise InputError(f"{source}, row {number + 1}: {shown(cell)} is {what}. {advice}")
    widths = np.array([len(row) for row in rows], dtype=int)
    _check_size((len(rows), int(widths.max(initial=0))), source)
    present = np.arange(widths.max(initial=0)) < widths[:, None]
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    values = np.full(present.shape, np.nan, dtype=complex if is_complex else float)
    try:
        values[present] = [cell for row in rows for cell in row]
    except OverflowError:
        raise InputError(f"{source}: a number is too large to be held. Correct it.") from None
    return values, present


def _check_size(shape: Sequence[int], source: str) -> None:
    if math.prod(shape) > MAX_NUMBERS:
        raise InputError(f"{source}: {math.prod(shape):,} numbers are over the limit of {MAX_NUMBERS:,}. Use fewer.")
    # One row and one column may be labels.
    if len(shape) > 1 and (sites := sorted(shape)[-2]) > MAX_SITES + 1:
        raise InputError(f"{source}: {sites:,} sites are over the limit of {MAX_SITES:,}. Use a smaller aggregate.")
    require_memory(BYTES_PER_NUMBER * math.prod(shape), f"{source}: reading {math.prod(shape):,} numbers", "Use fewer")


def pick(names: Iterable[str], dataset: str | None, path: Path | str) -> str:
    """The one array of a file, or the one that `dataset` names."""
    known = list(names)
    if dataset is None and len(known) == 1:
        return known[0]
    if dataset is not None and dataset.lstrip("/") in known:
        return dataset.lstrip("/")
    if not known:
        raise InputError(f"{path}: the file holds no array. Save the numbers again.")
    problem = "the file holds several arrays" if dataset is None else f"there is no array {shown(dataset)}"
    raise InputError(f"{path}: {problem}. Set `dataset` to {listed(map(shown, known))}.")


def _stored_table(values: np.ndarray, source: str, columns: Columns | None) -> Table:
    if values.dtype.names is None:
        return _with_gaps(values, source, columns)
    names = [name for name in values.dtype.names if values.dtype[name].kind in "iufc" and not values.dtype[name].shape]
    table = _with_gaps(np.array([values[name].ravel() for name in names]).T, source, columns, names)
    others = [name for name in values.dtype.names if name not in names]
    doubts = [
        f"{source}: the field {shown(name)} has several numbers in each row, and was passed over. Save it by itself."
        for name in others
        if values.dtype[name].shape
    ]
    return replace(table, notes=(*table.notes, *(f"the field {shown(name)}" for name in others)), doubts=tuple(doubts))


def _unit_captions(holder: Any) -> tuple[str, ...]:
    """What the attributes of a dataset, or the keys of a JSON object, say of units."""
    captions = []
    for key in holder:
        if any(word in str(key).lower() for word in UNIT_KEYS):
            value = holder[key]
            for about, unit in value.items() if isinstance(value, dict) else [("", value)]:
                unit = unit.item() if isinstance(unit, np.ndarray) and unit.size == 1 else unit
                subject = re.sub(r"(?i)_?units?", "", f"{key} {about}")
                unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
                captions.append(f"{subject} unit: {unit}".strip())
    return tuple(captions)


def _npy(file: Any, source: str) -> Reals:
    """An array in NumPy's format. Its header is judged before any memory is taken, and nothing is unpickled."""
    form = np.lib.format
    read_header = form.read_array_header_1_0 if form.read_magic(file)[0] == 1 else form.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{source}: it holds pickled Python objects, which are never loaded. Save an array of floats.")
    _check_size((*shape, max(dtype.itemsize // 16, 1)), source)
    file.seek(0)
    return np.asarray(form.read_array(file, allow_pickle=False))


def numpy_table(path: Path, dataset: str | None, columns: Columns | None) -> Table:
    import tokenize
    import zipfile
    import zlib

    try:
        with path.open("rb") as file:
            if not file.peek().startswith(b"PK"):
                return _stored_table(_npy(file, str(path)), str(path), columns)
            with zipfile.ZipFile(file) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
                if not names:
                    raise InputError(
                        f"{path}: this is an archive, or a workbook that is not .xlsx. Save the sheet as .xlsx or CSV."
                    )
                name = pick(names, dataset, path)
                with archive.open(f"{name}.npy") as member:
                    return _stored_table(_npy(member, f"{path}: {name}"), f"{path}: {name}", columns)
    except InputError:
        raise
    except (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError) as error:
        raise InputError(f"{path}: the file is cut off or damaged ({error}). Save it again.") from None


def hdf5_table(path: Path, dataset: str | None, columns: Columns | None) -> Table:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            names: list[str] = []
            file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
            name = pick(names, dataset, path)
            _check_size((*(file[name].shape or ()), max(file[name].dtype.itemsize // 16, 1)), f"{path}: {name}")
            table = _stored_table(np.asarray(file[name][()]), f"{path}: {name}", columns)
            scale = np.ravel(file[name].attrs.get("scale_factor", 1.0))
            factor = float(scale[0]) if scale.size == 1 and scale.dtype.kind in "iuf" else 1.0
            captions = _unit_captions(file[name].attrs) or _unit_captions(file.attrs)
            return replace(table, captions=captions, factor=factor)
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: the file is cut off, damaged or in use ({error}). Save it again.") from None


def json_table(text: str, path: Path, dataset: str | None, columns: Columns | None) -> Table:
    """A list of rows, a list of records, named columns (as pandas writes any of these), or one of several of them."""
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct it, and check that it is complete."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: this JSON is not a table of numbers. Save a list of rows.") from None
    source, captions = str(path), _unit_captions(data) if isinstance(data, dict) else ()
    for part in dataset.strip("/").split("/") if dataset else ():
        data, source = data[pick(data if isinstance(data, dict) else [], part, path)], f"{path}: {dataset}"
        captions = (isinstance(data, dict) and _unit_captions(data)) or captions
    labels: list[str] = []
    left: dict[str, Any] = {}
    if isinstance(data, dict) and "data" in data and set(data) <= {"columns", "index", "data", *UNIT_KEYS}:
        names = data.get("columns")
        labels, data = [str(name) for name in names] if isinstance(names, list) else [], data["data"]
    elif isinstance(data, dict):
        labels, data, left = _named_columns(data, path)
    elif isinstance(data, list) and data and all(isinstance(record, dict) for record in data):
        keys = dict.fromkeys(key for record in data for key in record)
        labels, data, left = _named_columns({key: [record.get(key) for record in data] for key in keys}, path)
    if labels and not (isinstance(data, list) and all(np.ndim(r) == 1 and len(r) == len(labels) for r in data[:1])):
        labels = []
    if isinstance(data, list):  # JSON writes NaN as null.
        data = [[math.nan if x is None else x for x in row] if isinstance(row, list | tuple) else row for row in data]
    table = _with_gaps(data, source, columns, labels)
    wordy = {key: item for key, item in left.items() if isinstance(item, list) and item and isinstance(item[0], str)}
    quoted = [shown(key) for key, cells in wordy.items() if re.fullmatch(r"[-+]?\d*[.,]\d.*", cells[0])]
    doubts = [f"{source}: {key} has its numbers in quotes, and was passed over. Remove the quotes." for key in quoted]
    names = next((cells for cells in wordy.values() if len(cells) == len(table.values)), [])
    notes = (*table.notes, *(f"the key {shown(key)}" for key in left if key.lower() not in UNIT_KEYS))
    return replace(table, names=tuple(map(str, names)), captions=captions, notes=notes[:20], doubts=tuple(doubts))


def _named_columns(data: dict[str, Any], path: Path) -> tuple[list[str], Any, dict[str, Any]]:
    """The labels and the rows, or the only array, and the entries that hold no array of numbers."""
    keyed = {key: item for key, item in data.items() if isinstance(item, dict)}
    rows = next((list(item) for key, item in keyed.items() if key.lower() not in UNIT_KEYS), [])
    named = data | {key: [item[at] for at in (rows if set(rows) == set(item) else item)] for key, item in keyed.items()}
    lists = {key: item for key, item in named.items() if isinstance(item, list)}
    arrays = {key: item for key, item in lists.items() if not all(isinstance(cell, str | None) for cell in item)}
    left = {key: item for key, item in named.items() if key not in arrays}
    if len({len(item) for item in arrays.values()}) == 1 and not any(isinstance(i[0], list) for i in arrays.values()):
        return list(arrays), list(zip(*arrays.values(), strict=True)), left
    return [], arrays[pick(arrays, None, path)], left
