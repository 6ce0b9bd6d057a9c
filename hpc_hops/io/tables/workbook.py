"""Read a sheet of an Excel workbook. It is written out as text first, and then understood as any text is."""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from decimal import Decimal
from functools import cache, partial
from pathlib import Path
from typing import Any

from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import SAMPLED_LINES, sheet_cell_name, split_cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.dialect import detect_dialect
from hpc_hops.io.tables.table import ReadOptions, Table, named_list
from hpc_hops.model.limits import MAX_WORKBOOK_BYTES
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import listed, shown

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
MEMORY_PER_BYTE = 6  # Reading takes this many times the size of the unpacked workbook.
UNCALCULATED = object()  # This stands for a formula whose saved value is missing or cannot be trusted.
# With these settings, a workbook says that its formulas were not calculated before it was saved.
STALE_SETTINGS = rb"""fullCalcOnLoad=["'](1|true)|calcCompleted=["'](0|false)|calcOnSave=["'](0|false)"""

Row = Sequence[Any]
Sheets = dict[str, Callable[[], Iterator[Row]]]  # A sheet is read only when its function is called.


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
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which hold no numbers.
            sheets = _xls_sheets(path) if is_xls else _xlsx_sheets(path, stack)
            filled = [name for name, rows in sheets.items() if any(map(_has_content, rows()))]
            numeric = [name for name in filled if any(map(_has_number, sheets[name]()))]
            wanted = options.dataset if options.sheet is None else options.sheet
            name = _choose_sheet(list(sheets), numeric or filled, wanted, path)
            rows = [row[column_span] for row in itertools.islice(sheets[name](), row_span.start, row_span.stop)]
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # Neither library has an exception of its own for every kind of damage.
        reason = " ".join(str(error).split())[:150]
        raise InputError(f"{path}: the workbook is damaged or protected ({reason}). Save it again as .xlsx.") from None

    source = f"{path}, sheet {shown(name)}"
    for number, row in enumerate(rows, row_span.start + 1):
        if UNCALCULATED in row:
            raise InputError(
                f"{sheet_cell_name(source, number, column_span.start + row.index(UNCALCULATED))}: this formula was "
                "saved without being calculated. Write the number itself, or recalculate the workbook (Ctrl+Alt+F9 in "
                "Excel, Ctrl+Shift+F9 in LibreOffice) and save it. If it is not part of the table, leave it out with "
                "`cells`."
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
    other_sheets = named_list("the sheet", [shown(other) for other in filled if other != name])
    return replace(table, hint=hint, notes=(*other_sheets, *table.notes))


def _parse_range(cells: str | None, path: Path) -> tuple[slice, slice]:
    """Return the rows and the columns of a range such as "B2:I9", "A:C" or "B2:I". No range is the whole sheet."""
    corner = r"([A-Z]{0,3})([1-9]\d{0,6})?"
    if match := re.fullmatch(rf"{corner}(?::{corner})?", re.sub(r"[$\s]", "", cells or "").upper()):
        left, top = match[1], match[2]
        right, bottom = (left, top) if match[3] is None else (match[3], match[4])
        rows = slice(int(top or 1) - 1, int(bottom or 2**20))
        columns = slice(_column_number(left or "A") - 1, _column_number(right or "XFD"))
        if rows.start < rows.stop and columns.start < columns.stop:
            return rows, columns
    raise InputError(
        f'{path}: `cells` must run from the top left to the bottom right, as "B2:I9" does, not {shown(cells)}.'
    )


def _column_number(letters: str) -> int:
    return sum(26**place * (ord(letter) - ord("A") + 1) for place, letter in enumerate(reversed(letters)))


def _choose_sheet(names: list[str], candidates: list[str], wanted: int | str | None, path: Path) -> str:
    if not candidates:
        raise InputError(f"{path}: every sheet is empty. Save the numbers again.")
    if wanted is None and len(candidates) == 1:
        return candidates[0]
    for name in names:
        if isinstance(wanted, str) and name.strip().lower() == wanted.strip().lower():
            return name
    if re.fullmatch(r"\d{1,9}", str(wanted)) and 1 <= int(str(wanted)) <= len(names):
        return names[int(str(wanted)) - 1]
    problem = "the workbook has several sheets" if wanted is None else f"there is no sheet {shown(wanted)}"
    raise InputError(
        f"{path}: {problem}. Set `sheet` to {listed(map(shown, candidates))}, and if need be `cells` to a range such "
        'as "A1:H8".'
    )


def _has_content(row: Row) -> bool:
    return any(value not in (None, "") for value in row)


def _has_number(row: Row) -> bool:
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


def _xlsx_sheets(path: Path, stack: ExitStack) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist() if member.filename.endswith(".xml"))
        if size > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{path}: unpacked, it is over the limit of {MAX_WORKBOOK_BYTES >> 20} MiB. Save the sheet as CSV."
            )
        # openpyxl cannot tell this: it reports fullCalcOnLoad for every workbook that does not deny it.
        is_stale = re.search(STALE_SETTINGS, archive.read("xl/workbook.xml"))
        saved_by_excel = "xl/calcChain.xml" in archive.namelist()
    require_memory(MEMORY_PER_BYTE * size, f"{path}: reading it", "Save the sheet as CSV")

    def load(data_only: bool) -> Any:
        file = stack.enter_context(path.open("rb"))  # Given a path, openpyxl would insist on the ending .xlsx.
        return stack.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)))

    values, formulas = load(data_only=True), load(data_only=False)  # openpyxl gives only one of the two at a time.

    def flagged_rows(name: str) -> Iterator[list[tuple[Any, bool]]]:
        """Yield the cells of each row, each with whether it is a formula."""
        for book in (values, formulas):
            book[name].reset_dimensions()  # Some programs state too small a size, which would cut the table short.
        for row, written in zip(values[name].iter_rows(), formulas[name].iter_rows(), strict=True):
            yield [(cell, other.data_type == "f") for cell, other in zip(row, written, strict=True)]

    @cache
    def all_formulas_are_zero() -> bool:
        """Libraries that cannot calculate save 0 for every formula, and not all of them say so."""
        cells = (pair for sheet in values.worksheets for row in flagged_rows(sheet.title) for pair in row)
        return not saved_by_excel and not any(cell.value for cell, is_formula in cells if is_formula)

    def value(cell: Any, is_formula: bool) -> Any:
        is_missing = cell.value is None and cell.data_type == "n"
        if is_formula and (is_stale or is_missing or (cell.value == 0 and all_formulas_are_zero())):
            return UNCALCULATED
        return _as_shown(cell.value, cell.number_format)

    def rows(name: str) -> Iterator[Row]:
        return ([value(cell, is_formula) for cell, is_formula in row] for row in flagged_rows(name))

    return {sheet.title: partial(rows, sheet.title) for sheet in values.worksheets}


def _xls_sheets(path: Path) -> Sheets:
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

    def rows(sheet: Any) -> Iterator[Row]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
