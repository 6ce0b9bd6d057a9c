"""From a table to a list, N vectors or a symmetric matrix, in whichever layout it was saved."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Flags, Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.sources import Source
from hpc_hops.io.tables.table import Table, counts_up, last_digit
from hpc_hops.model.limits import MAX_SITES
from hpc_hops.runtime.memory import require_memory

MATRIX_COPIES = 2.2  # While the Hamiltonian is put together, the memory peaks at so many copies of it.
FRAME_NUMBER = "the first number, as that of a frame"
SILENT_ASYMMETRY = 1e-5  # Triangles that differ by this share of the largest coupling are averaged with no warning.
ROUNDING = 1e-14  # So are triangles that differ by this share of the largest entry, as they do in double precision.
LAST_DIGIT = 1.01  # Triangles that differ by one printed digit are averaged with a warning. The 1 % is for rounding.
MOST_ASYMMETRY = 0.005  # However few digits are printed, more than this share of the largest coupling is a mistake.


def list_cells(source: Source, fits: Callable[[int], bool] | None = None) -> Indices:
    """Return the cells of a list, which is one row or one column, perhaps beside its numbering.

    If the list without its first number `fits` the number of sites, that number may be the number of a frame.
    """
    source.layout()
    table, cells = source.table, source.cells
    table.require_full()
    if cells.shape[1] == 2 < len(cells) and counts_up(table.values[:, 0]) and "decimal" not in table.hint:
        _unnumbered(source, table, 0, 1)
        cells = cells[:, 1:]
    width = cells.shape[1]
    if min(cells.shape) > 1:
        frames = f" {_frames_remedy(source)}" if fits and (fits(width) or fits(width - 1)) else ""
        raise InputError(
            f"{table.source}: expected one row or column, but found {table.size} numbers. "
            f"Choose a column, as in {source.example(columns=2)}.{frames}{table.hint}"
        )
    if fits and width > 1 and not fits(width) and fits(width - 1) and _starts_with_frame(source, table.values[0]):
        source.notes.append(FRAME_NUMBER)
        return cells[0, 1:]
    return cells.ravel()


def _starts_with_frame(source: Source, row: Reals) -> bool:
    """A list with one site too many must not pass for this, so the first number has to be unlike the others."""
    first, rest = row[0], row[1:]
    apart = rest.max() < 2 * rest.min() and not rest.min() / 2 < first < 2 * rest.max()
    counted = "frame" in source.options and (first == source.options.get("frame") - 1 or last_digit(rest) < 1)
    return "file" in source.options and _is_frame_number(first) and bool(apart or counted)


def _unnumbered(source: Source, table: Table, rows: int, columns: int) -> Table:
    rest = table.without_index(rows, columns)
    source.notes.extend(rest.notes)
    return rest


def _flat_list(table: Table) -> Flags | None:
    """Mark the cells of a table that is one row, one column, or one list wrapped over lines with a short last line."""
    present = ~np.isnan(table.values)
    wrapped = present[:-1].all() and not present[-1].all() and (np.diff(present[-1].astype(int)) <= 0).all()
    return present if wrapped or (min(present.shape) == 1 and present.all()) else None


def _is_frame_number(value: float) -> bool:
    return value >= 0 and value == round(value)


def vector_cells(source: Source, sites: int) -> Indices:
    """Return the cells of N vectors as N × 3.

    A 3 × 3 table has a vector in each row, unless its `layout` or the names of its rows say otherwise.
    """
    table, cells = source.table, source.cells
    layout = source.layout("rows", "columns")
    if layout is None and axes_of(table.names) and not axes_of(table.labels):
        layout = "columns"

    def as_vectors(flat: Indices) -> Indices:
        return flat.reshape(3, sites).T if layout == "columns" else flat.reshape(sites, 3)

    present = _flat_list(table) if layout or min(cells.shape) == 1 else None
    if present is not None:
        flat = cells[present]
        if len(flat) == 3 * sites + 1 and _is_frame_number(table.values[0, 0]) and (layout or sites > 1):
            flat = flat[1:]
            source.notes.append(FRAME_NUMBER)
        if len(flat) == 3 * sites and layout is None and sites > 1:
            raise InputError(
                f"{table.source}: one list of {3 * sites} numbers can be read in two ways. For x, y, z of each site in "
                f'turn write {source.example(layout="rows")}; for all x, then all y, layout = "columns".'
            )
        if len(flat) == 3 * sites:
            return as_vectors(flat)
    table.require_full()
    shapes = {"rows": (sites, 3), "columns": (3, sites)}
    for rows, columns in ((0, 0), (0, 1), (1, 0), (1, 1)):  # A first row or column may only number the others.
        if (rows and not counts_up(table.values[0, columns:])) or (columns and not counts_up(table.values[rows:, 0])):
            continue
        inner = cells[rows:, columns:]
        for name, shape in shapes.items():
            if layout in (None, name) and inner.shape == shape:
                rest = _unnumbered(source, table, rows, columns)
                vectors, axes = (inner, rest.labels) if name == "rows" else (inner.T, rest.names)
                return vectors[:, axes_of(axes) or [0, 1, 2]]
    if layout and cells.size == 3 * sites and 3 not in cells.shape:
        return as_vectors(cells.ravel())
    remedy = "Check that the files belong together and are complete."
    if len(table.values) == sites + 1:
        remedy += " If the first cell of a matrix is no number, its first row and column are taken for labels."
    if len(table.values) == sites and table.values.shape[1] > 3:
        remedy = f"Choose three columns, as in {source.example(columns=[2, 3, 4])}."
    elif table.values.shape[1] - 3 * sites in (0, 1):
        remedy = _frames_remedy(source)
    wanted = "{} × {}".format(*shapes[layout or "rows"])
    raise InputError(
        f"{table.source}: found {table.size} numbers, but {source.options.name} must be {wanted} for {sites} sites. "
        f"{remedy}{table.hint}"
    )


def _frames_remedy(source: Source) -> str:
    frames = len(source.table.values)
    return f"If its {frames:,} rows are the frames of a trajectory, choose one, as in {source.example(frame=1)}."


def _holds_frames(table: Table, sites: int) -> bool:
    """Whether each of several rows is long enough for the vectors of all sites."""
    return len(table.values) > 1 and sites > 1 and table.values.shape[1] - 3 * sites in (0, 1)


def has_vectors(source: Source, sites: int) -> bool:
    """Whether the table can be read as the vectors of so many sites, or as frames of those."""
    if min(source.table.values.shape) == 1:
        return source.table.values.size // 3 == sites
    if _holds_frames(source.table, sites):
        return True
    try:
        vector_cells(source, sites)
    except InputError:
        return False
    return True


def count_vectors(source: Source) -> int:
    rows, columns = source.table.values.shape
    if _holds_frames(source.table, columns // 3) and columns % 3 and counts_up(source.table.values[:, 0]):
        return int(columns // 3)  # Three frames would otherwise pass for the x, y and z of many sites.
    counts = (rows, columns, rows - 1, columns - 1, rows * columns // 3)
    return next((count for count in counts if count and has_vectors(source, count)), rows)


def _refuse_frames(source: Source, table: Table, fits: Callable[[int], bool]) -> None:
    """Refuse rows that each hold a whole matrix, after a frame number or not, as NISE writes them."""
    values = source.table.values
    rows, width = values.shape
    square = len(table.values) == table.values.shape[1]
    if rows < 2 or width < 3 or "file" not in source.options or square or np.isnan(values).any():
        return
    numbered = all(map(_is_frame_number, values[:, 0]))
    for count in (width, width - 1) if numbered else (width,):
        edge, side = math.isqrt(2 * count), math.isqrt(count)
        if (edge * (edge + 1) == 2 * count and fits(edge)) or (side**2 == count and fits(side)):
            raise InputError(
                f"{source.table.source}: each row has the numbers of a whole matrix. {_frames_remedy(source)}"
            )


def axes_of(labels: Sequence[str]) -> list[int]:
    """Return where x, y and z stand among three labels, or nothing if those do not name the axes."""
    axes = ["".join(re.findall("[xyz]", re.sub(r"debye|[(\[].{2,}", "", label.lower()))) for label in labels]
    return [axes.index(axis) for axis in "xyz"] if sorted(axes) == ["x", "y", "z"] else []


def as_matrix(source: Source, fits: Callable[[int], bool], diagonal: bool = True) -> Reals:
    """Return the real symmetric matrix that is given in full, as a triangle or as one flat list.

    `fits` says whether the rest of the job agrees with a number of sites; it decides whether a first row and column
    that count up are labels. A matrix of couplings (no `diagonal`) may be a triangle that leaves its diagonal out.
    """
    layout = source.layout("full", "upper", "lower")
    table = _without_numbering(source, fits)
    rows, columns = table.values.shape
    flat = _flat_list(table)
    if flat is not None and (rows, columns, int(flat.sum())) != (2, 2, 3) and (min(rows, columns) == 1 or layout):
        matrix = _unflattened(table.values[flat], source, layout, fits, diagonal)
    else:
        _refuse_frames(source, table, fits)
        if layout and rows != columns and not np.isnan(table.values).any() and not fits(rows):
            matrix = _unflattened(table.values.ravel(), source, layout, fits, diagonal)
        else:
            check_sites(min(rows, columns), table.source)
            matrix = _two_dimensional(table, source, layout, fits, diagonal)
    if np.array_equal(matrix, matrix.T):
        return matrix
    return _symmetrised(matrix, table, source, layout)


def matrix_of_size(source: Source, sites: int, diagonal: bool = True) -> Reals:
    """As `as_matrix`, where the number of sites is known."""
    matrix = as_matrix(source, lambda count: count == sites, diagonal)
    if len(matrix) != sites:
        raise source.error(
            f"is {len(matrix)} × {len(matrix)}, but there are {sites} sites that it must cover. Correct it."
        )
    return matrix


def check_sites(sites: int, place: str) -> None:
    if sites > MAX_SITES:
        raise InputError(f"{place}: {sites:,} sites are over the limit of {MAX_SITES:,}. Use a smaller aggregate.")
    size = 8 * MATRIX_COPIES * sites**2
    require_memory(size, f"{place}: the Hamiltonian of {sites:,} sites", "Use a smaller aggregate")


def _without_numbering(source: Source, fits: Callable[[int], bool]) -> Table:
    table, values = source.table, source.table.values
    rows, columns = values.shape
    if rows == columns + 1 > 2 and counts_up(values[0]):
        return _unnumbered(source, table, 1, 0)
    if columns == rows + 1 > 2 and counts_up(values[:, 0]):
        return _unnumbered(source, table, 0, 1)
    labelled = rows == columns > 1 and counts_up(values[0, 1:]) and np.array_equal(values[0, 1:], values[1:, 0])
    return _unnumbered(source, table, 1, 1) if labelled and not fits(rows) and fits(rows - 1) else table


def _triangle(values: Reals, sites: int, layout: str, offset: int = 0) -> Reals:
    """Return the symmetric matrix whose triangle, read row by row, is `values`. An `offset` of 1 omits the diagonal."""
    mask = np.tri(sites, k=-offset, dtype=bool)
    mask = mask.T if layout == "upper" else mask
    matrix = np.zeros((sites, sites))
    matrix[mask] = values
    return np.where(mask, matrix, matrix.T)


def _two_dimensional(
    table: Table, source: Source, layout: str | None, fits: Callable[[int], bool], diagonal: bool
) -> Reals:
    values, rows = table.values, len(table.values)
    present = ~np.isnan(values)
    if values.shape == (rows, rows) and not diagonal and (present | np.eye(rows, dtype=bool)).all() and fits(rows):
        return np.nan_to_num(values)
    if values.shape == (rows, rows) and layout != "full":
        lower = np.tri(rows, dtype=bool)
        offset = int(not diagonal and fits(rows + 1))
        for name, mask in (("lower", lower), ("upper", lower.T), ("upper", lower[::-1])):
            if layout in (None, name) and np.array_equal(present, mask):
                return _triangle(values[present], rows + offset, name, offset)
    table.require_full()
    if values.shape != (rows, rows):
        example = source.example(columns=f"1-{rows}")
        remedy = f"If the file has further columns, write {example}. If not, it" if rows < values.shape[1] else "It"
        raise InputError(
            f"{table.source}: found {table.size} numbers, but {source.options.name} must be square. {remedy} may be "
            f'cut off, or be one list wrapped over lines, which needs layout = "full", "upper" or "lower".{table.hint}'
        )
    return values


class _Reading(NamedTuple):
    layout: str
    sites: int
    offset: int
    values: Reals


def _unflattened(flat: Reals, source: Source, layout: str | None, fits: Callable[[int], bool], diagonal: bool) -> Reals:
    """Try every way in which one list can be a matrix, and refuse it if several that differ remain."""
    readings = []
    for values in (flat, flat[1:]) if len(flat) > 1 and _is_frame_number(flat[0]) else (flat,):
        side, edge = math.isqrt(len(values)), math.isqrt(2 * len(values))
        if side**2 == len(values):
            readings.append(_Reading("full", side, 0, values))
        if edge * (edge + 1) == 2 * len(values):
            offsets = (0,) if diagonal else (0, 1)
            readings += [_Reading(name, edge + more, more, values) for name in ("upper", "lower") for more in offsets]
    readings = [each for each in readings if layout in (None, each.layout)]
    # When nothing fits, a reading of all the numbers goes on, so that the message can name both sizes.
    complete = [each for each in readings if len(each.values) == len(flat)]
    readings = [each for each in readings if fits(each.sites)] or complete[:1]
    if not readings:
        raise InputError(
            f"{source.table.source}: {len(flat)} numbers in one list are neither a square nor a triangular matrix"
            f"{f' with the layout {layout}' if layout else ''}. Check that the file is complete."
        )
    check_sites(readings[0].sites, source.table.source)
    if len(readings[0].values) < len(flat):
        source.notes.append(FRAME_NUMBER)
    matrices = [
        values.reshape(sites, sites) if name == "full" else _triangle(values, sites, name, offset)
        for name, sites, offset, values in readings
    ]
    if all(np.array_equal(matrix, matrices[0]) for matrix in matrices):
        return matrices[0]
    likely = [matrix for matrix in matrices if _has_energies_on_diagonal(matrix)]
    if diagonal and likely and all(np.array_equal(matrix, likely[0]) for matrix in likely):
        return likely[0]
    raise InputError(
        f"{source.table.source}: one list of {len(flat)} numbers can be read in more than one way. Say which triangle "
        f'it holds, row by row, as in {source.example(layout="upper")} or layout = "lower".'
    )


def _has_energies_on_diagonal(matrix: Reals) -> bool:
    energies = np.diag(matrix)
    return bool(energies.min() > 3 * np.abs(matrix - np.diag(energies)).max())


def _symmetrised(matrix: Reals, table: Table, source: Source, layout: str | None) -> Reals:
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1)
    for name, filled, empty in (("upper", upper, lower), ("lower", lower, upper)):
        if layout in (None, name) and not empty.any():
            if layout is None:
                source.options.warn(
                    f"{table.source}: only the {name} triangle has couplings, so it was mirrored. "
                    f'Set layout = "{name}" to confirm that.'
                )
            return np.asarray(matrix + filled.T)
    difference = np.abs(upper - lower.T)
    row, column = (int(index) for index in np.unravel_index(difference.argmax(), difference.shape))
    largest = max(np.abs(upper).max(), np.abs(lower).max())
    place = table.place(row) if len(table.values) == len(matrix) else table.source
    pair = (
        f"{place}: entry ({row + 1}, {column + 1}) is {matrix[row, column]:.10g} but ({column + 1}, {row + 1}) is "
        f"{matrix[column, row]:.10g}"
    )
    if difference.max() > SILENT_ASYMMETRY * largest + ROUNDING * np.abs(matrix).max():
        if difference.max() > min(LAST_DIGIT * last_digit(upper + lower), MOST_ASYMMETRY * largest):
            raise InputError(f"{pair}. The matrix must be symmetric: correct one of them.")
        source.options.warn(f"{pair}. That is taken for rounding, and the two triangles were averaged.")
    return np.asarray((matrix + matrix.T) / 2)
