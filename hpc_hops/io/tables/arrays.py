"""Make a table of an array: one that a job gives inline, one from Python, or one that was loaded from a file."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hpc_hops.arrays import Flags, Numbers, as_numpy
from hpc_hops.errors import InputError
from hpc_hops.io.tables.table import Columns, Table, choose_columns
from hpc_hops.model.limits import MAX_NUMBERS, MAX_SITES
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import listed, shown

MEMORY_PER_NUMBER = 20  # Bytes for the number itself, its copy as a float, and the masks of the checks.


def array_table(
    data: Any, source: str, columns: Columns | None = None, labels: Sequence[str] = (), allow_nan: bool = False
) -> Table:
    """Copy a number, a list (one column) or a list of rows into a table. Short rows are filled up with NaN."""
    values, present = _from_lists(data, source) if isinstance(data, list | tuple) else _from_array(data, source)
    if not values.size:
        raise InputError(f"{source}: there are no numbers. Give at least one.")
    kept = choose_columns(columns, labels, values.shape[1], source)
    dropped = sorted(column + 1 for column in set(range(values.shape[1])) - set(kept))
    if columns is not None:
        values, present = values[:, kept], present[:, kept]

    def first_of(wrong: Flags) -> str:
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        return f"{source}, row {row + 1}, column {kept[column] + 1}: {values[row, column]}"

    if np.iscomplexobj(values):
        is_complex = np.abs(values.imag) > 1e-14 * np.abs(np.nan_to_num(values)).max()
        if is_complex.any():
            raise InputError(f"{first_of(is_complex)} is complex. Only real values can be used: give real ones.")
    not_finite = present & ~np.isfinite(values)
    nan_error = f"{first_of(not_finite)} is not a finite number. Correct it." if not_finite.any() else ""
    if nan_error and not allow_nan:
        raise InputError(nan_error)
    return Table(
        np.array(values.real, dtype=float),
        lines=np.arange(1, len(values) + 1),
        labels=tuple(labels[column] for column in kept) if labels else (),
        source=source,
        notes=(f"column{'s' if len(dropped) > 1 else ''} {listed(dropped, 'and')}",) if dropped else (),
        nan_error=nan_error,
    )


def _from_array(data: Any, source: str) -> tuple[Numbers, Flags]:
    if np.ma.is_masked(data):
        values = np.ma.filled(data.astype(complex), np.nan)
    elif hasattr(data, "toarray"):  # This is a sparse matrix of SciPy.
        check_size(data.shape, source)
        values = data.toarray()
    else:
        values = np.asarray(data)
    if values.dtype.kind not in "iufc":
        raise InputError(f"{source}: expected numbers, not {shown(data)}.")
    if values.ndim > 2:
        values = values.squeeze()
    if values.ndim > 2:
        raise InputError(f"{source}: this array has the shape {values.shape}. Give one with rows and columns only.")
    if values.ndim < 2:
        values = values.reshape(-1, 1)
    return values, np.broadcast_to(True, values.shape)


def _from_lists(data: Sequence[Any], source: str) -> tuple[Numbers, Flags]:
    """Return the rows as a rectangle, and a mask of the cells that were given."""
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in map(as_numpy, data)]
    rows = [row if isinstance(row, list | tuple) else [row] for row in rows]
    types = {type(cell) for row in rows for cell in row}
    wrong_types = {kind for kind in types if kind is bool or not issubclass(kind, int | float | complex | np.number)}
    if wrong_types:
        number, cell = next((n, cell) for n, row in enumerate(rows, 1) for cell in row if type(cell) in wrong_types)
        problem = "complex" if isinstance(cell, str) and cell.rstrip(") ").endswith(("i", "j")) else "not a number"
        raise InputError(f"{source}, row {number}: {shown(cell)} is {problem}. Give real numbers, without quotes.")
    widths = np.array([len(row) for row in rows], dtype=int)
    check_size((len(rows), int(widths.max(initial=0))), source)
    present = np.arange(widths.max(initial=0)) < widths[:, None]
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in types)
    values = np.full(present.shape, np.nan, dtype=complex if is_complex else float)
    try:
        values[present] = [cell for row in rows for cell in row]
    except OverflowError:
        raise InputError(f"{source}: a number is too large to be held. Correct it.") from None
    return values, present


def choose_dataset(names: Iterable[str], dataset: str | None, source: str) -> str:
    """Return the name of the only array of a file, or of the one that `dataset` asks for."""
    known = list(names)
    if not known:
        raise InputError(f"{source}: the file holds no array. Save the numbers again.")
    if dataset is None and len(known) == 1:
        return known[0]
    if dataset is not None and dataset.lstrip("/") in known:
        return dataset.lstrip("/")
    problem = "the file holds several arrays" if dataset is None else f"there is no array {shown(dataset)}"
    raise InputError(f"{source}: {problem}. Set `dataset` to {listed(map(shown, known))}.")


def check_size(shape: Sequence[int], source: str) -> None:
    """Refuse an array of this shape before it is made, if it is over a limit or does not fit into the memory."""
    count = math.prod(shape)
    if count > MAX_NUMBERS:
        raise InputError(f"{source}: {count:,} numbers are over the limit of {MAX_NUMBERS:,}. Use fewer.")
    sites = sorted(shape)[-2] if len(shape) > 1 else 1
    if sites > MAX_SITES + 1:  # One row and one column may be labels.
        raise InputError(f"{source}: {sites:,} sites are over the limit of {MAX_SITES:,}. Use a smaller aggregate.")
    require_memory(MEMORY_PER_NUMBER * count, f"{source}: reading {count:,} numbers", "Use fewer")
