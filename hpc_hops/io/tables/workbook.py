"""Read a sheet of an Excel workbook. It is written out as text first, and then understood as any text is."""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import SAMPLED_LINES, sheet_cell_name, split_cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.dialect import detect_dialect
from hpc_hops.io.tables.table import ReadOptions, Table
from hpc_hops.model.limits import MAX_WORKBOOK_BYTES
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import listed, shown

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
MEMORY_PER_BYTE = 6  # Reading takes this many times the size of the unpacked workbook.
UNCALCULATED = object()  # This stands for a formula whose saved value is missing or cannot be trusted.
# With these settings, a workbook says that its formulas were not calculated before it was saved.
STALE_SETTINGS = rb"""fullCalcOnLoad=["'](1|true)|calcCompleted=["'](0|false)|calcOnSave=["'](0|false)"""

Rows = list[list[Any]]
Workbook = tuple[list[str], Callable[[str], Rows]]  # The names of the sheets, and a function that reads one.


def is_xlsx(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False


def workbook_table(path: Path, options: ReadOptions, is_xls: bool) -> Table:
    """Read the only sheet with numbers, or the one that is chosen. `columns` count within `cells`."""
    row_span, column_span = _parse_range(options.cells, path)
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions, which hold no numbers.
            names, read = _open_xls(path) if is_xls else _open_xlsx(path)
            name, rows = _choose_sheet(names, read, options.dataset if options.sheet is None else options.sheet, path)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # Neither library has an exception of its own for every kind of damage.
        reason = " ".join(str(error).split())[:150]
        raise InputError(f"{path}: the workbook is damaged or protected ({reason}). Save it again as .xlsx.") from None

    source, rows = f"{path}, sheet {shown(name)}", [row[column_span] for row in rows[row_span]]
    for number, row in enumerate(rows, row_span.start + 1):
        if UNCALCULATED in row:
            raise InputError(
                f"{sheet_cell_name(source, number, column_span.start + row.index(UNCALCULATED))}: this formula was "
                "saved without being calculated. Write the number itself, or recalculate the workbook (Ctrl+Alt+F9 in "
                "Excel, Ctrl+Shift+F9 in LibreOffice) and save it, or leave the cell out with `cells`."
            )
    # Only numbers that were stored as text have a decimal mark, which is detected as in a text file.
    texts = filter(None, ("|".join(_as_text(value) for value in row if isinstance(value, str)) for row in rows))
    dialect = detect_dialect(list(itertools.islice(texts, 4 * SAMPLED_LINES)), source, "|", options.decimal)
    lines = ("|".join(_as_text(value, dialect.decimal) for value in row).rstrip("|") for row in rows)
    text = "\n" * row_span.start + "\n".join(lines)
    hint = "" if options.cells else ' If the sheet holds more than this table, choose it as in cells = "A1:H8".'
    try:
        cells = split_cells(text, options._replace(source=source, delimiter="|", decimal=dialect.decimal))
        cells = replace(cells, dialect=dialect, first_column=column_span.start)
        table = find_table(cells, options.columns, options.block)
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    if options.cells:
        table = table.with_note(f"all cells outside {options.cells}")
    other_sheets = [f"the sheet {shown(other)}" for other in names if other != name]
    return replace(table, hint=hint, notes=(*other_sheets, *table.notes))


def _parse_range(cells: str | None, path: Path) -> tuple[slice, slice]:
    """Return the rows and the columns of a range such as "B2:I9" or "A:C". No range is the whole sheet."""
    if not cells:
        return slice(0, None), slice(0, None)
    from openpyxl.utils import range_boundaries

    with suppress(ValueError):
        left, top, right, bottom = range_boundaries("".join(cells.split()))
        if (left or 0) <= (right or 0) and (top or 0) <= (bottom or 0):
            return slice((top or 1) - 1, bottom), slice((left or 1) - 1, right)
    raise InputError(f'{path}: `cells` must run from top left to bottom right, as "B2:I9" does, not {shown(cells)}.')


def _choose_sheet(
    names: list[str], read: Callable[[str], Rows], wanted: int | str | None, path: Path
) -> tuple[str, Rows]:
    if wanted is not None:
        by_key = {str(number): name for number, name in enumerate(names, 1)}
        if isinstance(wanted, str):
            by_key |= {name.strip().lower(): name for name in names}
        if name := by_key.get(str(wanted).strip().lower()):
            return name, read(name)
        raise InputError(f"{path}: there is no sheet {shown(wanted)}. Set `sheet` to {listed(map(shown, names))}.")
    numeric = {name: rows for name, rows in zip(names, map(read, names), strict=True) if any(map(_has_number, rows))}
    if len(numeric) > 1:
        raise InputError(f"{path}: the workbook has several sheets. Set `sheet` to {listed(map(shown, numeric))}.")
    return numeric.popitem() if numeric else (names[0], read(names[0]))


def _has_number(row: list[Any]) -> bool:
    """A number that is stored as text counts too."""
    return UNCALCULATED in row or any(re.fullmatch(r"[-+−]?[.,]?\d[-+\d.,eE ]*%?", _as_text(value)) for value in row)


def _as_shown(value: Any, number_format: str | None) -> Any:
    """Return a number that is shown with a percent sign as a Decimal that counts per cent, and others unchanged."""
    if not number_format or type(value) not in (int, float) or "%" not in re.sub(r"[_*].", "", number_format):
        return value
    # A sign in quotes or after a backslash is only printed. Any other also multiplies the number by 100.
    multiplies = "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)
    return Decimal(repr(value)).scaleb(2 if multiplies else 0)


def _as_text(value: Any, decimal: str = ".") -> str:
    if isinstance(value, Decimal):
        return f"{value:f}%".replace(".", decimal)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(value).removesuffix(".0").replace(".", decimal)
    return "" if value is None else re.sub(r'[\s|"&\0]+', " ", str(value)).strip()


def _open_xlsx(path: Path) -> Workbook:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist() if member.filename.endswith(".xml"))
        if size > MAX_WORKBOOK_BYTES:
            raise InputError(f"{path}: unpacked, it is over the limit of {MAX_WORKBOOK_BYTES >> 20} MiB. Save a CSV.")
        # openpyxl cannot tell this: it reports fullCalcOnLoad for every workbook that does not deny it.
        is_stale = re.search(STALE_SETTINGS, archive.read("xl/workbook.xml"))
        saved_by_excel = "xl/calcChain.xml" in archive.namelist()
    require_memory(MEMORY_PER_BYTE * size, f"{path}: reading it", "Save the sheet as CSV")
    # openpyxl gives either the values or the formulas. Given a path, it would insist on the ending .xlsx.
    data = path.read_bytes()
    values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)

    def read(name: str) -> Rows:
        for book in (values, formulas):
            book[name].reset_dimensions()  # Some programs state too small a size, which would cut the table short.
        rows: Rows = []
        results = {}  # The cells that hold the results of formulas, by row and column.
        for row, written in zip(values[name].iter_rows(), formulas[name].iter_rows(), strict=True):
            results.update({(len(rows), at): row[at] for at, cell in enumerate(written) if cell.data_type == "f"})
            rows.append([_as_shown(cell.value, cell.number_format) for cell in row])
        # Libraries that cannot calculate save 0 for every formula, and not all of them say so.
        all_zero = not saved_by_excel and not any(cell.value for cell in results.values())
        for (number, column), cell in results.items():
            if is_stale or (cell.value is None and cell.data_type == "n") or (all_zero and cell.value == 0):
                rows[number][column] = UNCALCULATED
        return rows

    return [sheet.title for sheet in values.worksheets], read


def _open_xls(path: Path) -> Workbook:
    import xlrd

    book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        # xlwt, which leaves the author's name empty, saves an empty text as the value of every formula.
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and not book.user_name:
            return UNCALCULATED
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _as_shown(cell.value, style and style.format_str)
        return {xlrd.XL_CELL_DATE: "a date", xlrd.XL_CELL_BOOLEAN: bool(cell.value)}.get(cell.ctype, cell.value)

    return book.sheet_names(), lambda name: [list(map(value, row)) for row in book.sheet_by_name(name).get_rows()]
