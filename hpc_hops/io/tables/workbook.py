"""A sheet of an Excel workbook as cells, so that it is understood exactly as the same table in text would be."""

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
from functools import cache, partial, reduce
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import cell_name, split_cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.dialect import detect
from hpc_hops.io.tables.table import Columns, Table
from hpc_hops.model.limits import MAX_WORKBOOK_BYTES
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import listed, shown

OLD_SIGNATURE = b"\xd0\xcf\x11\xe0"
UNCOMPUTED = object()  # Stands for a formula whose saved value is missing or cannot be trusted.
# With these settings a workbook says that its formulas were not calculated before it was saved.
STALE = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcCompleted=["'](0|false)|calcOnSave=["'](0|false)""")
RANGE = re.compile(r"([A-Z]{0,3})([1-9]\d{0,6})?(?::([A-Z]{0,3})([1-9]\d{0,6})?)?")
SAMPLED_ROWS = 200  # So many rows with text tell its decimal mark.
BYTES_PER_BYTE = 6  # Of memory, for each byte of the unpacked workbook.

Rows = Callable[[], Iterator[Sequence[Any]]]


def is_workbook(path: Path, start: bytes) -> bool:
    if start.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                return "xl/workbook.xml" in archive.namelist()
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
            return False
    return start.startswith(OLD_SIGNATURE)


def workbook_table(
    path: Path,
    old: bool,
    sheet: int | str | None,
    cells: str | None,
    columns: Columns | None,
    block: int | None,
    decimal: str | None,
    skip_rows: int,
) -> Table:
    """`old` says that it is an .xls file. `columns` count within `cells`."""
    package = "xlrd" if old else "openpyxl"
    if find_spec(package) is None:
        raise InputError(f"{path}: reading this workbook needs the package {package}. Run `pip install {package}`.")
    left, top, right, bottom = _corners(cells, path)
    try:
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no numbers.
            sheets = _old_sheets(path) if old else _sheets(path, stack)
            filled = [name for name, rows in sheets.items() if any(map(_has_content, rows()))]
            numeric = [name for name in filled if any(map(_has_number, sheets[name]()))]
            name = _chosen(list(sheets), numeric or filled, sheet, path)
            rows = [row[left:right] for row in itertools.islice(sheets[name](), top, bottom)]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Neither library has an exception of its own for every kind of damage.
        reason = " ".join(str(error).split())[:150]
        raise InputError(f"{path}: the workbook is damaged or protected ({reason}). Save it again as .xlsx.") from None
    advice = "" if cells else ' If the sheet holds more than this table, choose it as in cells = "A1:H8".'
    source = f"{path}, sheet {shown(name)}"
    for number, row in enumerate(rows, top + 1):
        if UNCOMPUTED in row:
            raise InputError(
                f"{cell_name(source, number, left + row.index(UNCOMPUTED))}: this formula was saved without being "
                "calculated. Write the number itself, or recalculate the workbook (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 "
                "in LibreOffice) and save it. If it is not part of the table, leave it out with `cells`."
            )
    # Only numbers that were stored as text have a decimal mark, which is found as in a text file.
    typed = ("|".join(_text(value, None) for value in row if isinstance(value, str)) for row in rows)
    dialect = detect([f"{line}|" for line in itertools.islice(filter(None, typed), SAMPLED_ROWS)], source, "|", decimal)
    lines = ("|".join(_text(value, dialect.decimal) for value in row).rstrip("|") for row in rows)
    try:
        split = split_cells("\n" * top + "\n".join(lines), source, "|", dialect.decimal, skip_rows)
        table = find_table(replace(split, dialect=dialect, first_column=left), columns, block)
    except InputError as error:
        raise InputError(f"{error}{advice}") from None
    others = [shown(other) for other in filled if other != name]
    notes = [f"the sheet{'s' * (len(others) > 1)} {listed(others, 'and')}"] * bool(others)
    notes += [f"all cells outside {cells}"] * bool(cells)
    return replace(table, hint=advice, notes=(*notes, *table.notes))


def _corners(cells: str | None, path: Path) -> tuple[int, int, int, int]:
    """The first column and row, from 0, and those after the last. Either the rows or the columns may be left open."""
    if corners := RANGE.fullmatch(re.sub(r"[$\s]", "", cells or "").upper()):
        first, top, last, bottom = corners.groups() if corners[3] is not None else corners.groups()[:2] * 2
        left, right = (reduce(lambda value, letter: 26 * value + ord(letter) - 64, name, 0) for name in (first, last))
        ends = max(left - 1, 0), int(top or 1) - 1, right or 2**14, int(bottom or 2**20)
        if ends[0] < ends[2] and ends[1] < ends[3]:
            return ends
    raise InputError(
        f'{path}: `cells` must run from the top left to the bottom right, as "B2:I9" does, not {shown(cells)}.'
    )


def _chosen(names: list[str], filled: list[str], sheet: int | str | None, path: Path) -> str:
    if not filled:
        raise InputError(f"{path}: every sheet is empty. Save the numbers again.")
    if sheet is None and len(filled) == 1:
        return filled[0]
    for name in names if isinstance(sheet, str) else ():
        if name.strip().lower() == str(sheet).strip().lower():
            return name
    if re.fullmatch(r"\d{1,9}", str(sheet)) and 1 <= int(str(sheet)) <= len(names):
        return names[int(str(sheet)) - 1]
    problem = "the workbook has several sheets" if sheet is None else f"there is no sheet {shown(sheet)}"
    raise InputError(
        f"{path}: {problem}. Set `sheet` to {listed(map(shown, filled))}, and if need be `cells` to a range such as "
        '"A1:H8".'
    )


def _has_content(row: Sequence[Any]) -> bool:
    return any(value not in (None, "") for value in row)


def _has_number(row: Sequence[Any]) -> bool:
    """It may have been stored as text."""
    return UNCOMPUTED in row or any(re.fullmatch(r"[-+−]?[.,]?\d[-+\d.,eE ]*%?", _text(value, None)) for value in row)


def _as_shown(value: Any, number_format: str | None) -> Any:
    """A number that is shown with a percent sign, as the count of percent. Other values stay as they are."""
    if "%" not in (number_format or "") or type(value) not in (int, float):
        return value
    # A sign in quotes or after a backslash is only printed. Any other also multiplies the number by 100.
    scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format or "")
    signed = scaled or "%" in re.sub(r"[_*].", "", number_format or "")
    return Decimal(repr(value)).scaleb(2 * scaled) if signed else value


def _text(value: Any, decimal: str | None) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}%".replace(".", decimal or ".")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(value).removesuffix(".0").replace(".", decimal or ".")
    return "" if value is None else re.sub(r'[\s|"&\0]+', " ", str(value)).strip()


def _sheets(path: Path, stack: ExitStack) -> dict[str, Rows]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist() if member.filename.endswith(".xml"))
        if size > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{path}: unpacked, it is over the limit of {MAX_WORKBOOK_BYTES >> 20} MiB. Save the sheet as CSV."
            )
        # openpyxl cannot tell: it reports fullCalcOnLoad for every workbook that does not deny it.
        stale = bool(STALE.search(archive.read("xl/workbook.xml")))
        by_excel = "xl/calcChain.xml" in archive.namelist()
    require_memory(BYTES_PER_BYTE * size, f"{path}: reading it", "Save the sheet as CSV")
    # Given a name, openpyxl goes by its ending. It gives either the values or the formulas.
    streams = [stack.enter_context(path.open("rb")) for _ in range(2)]
    values, formulas = (
        stack.enter_context(closing(openpyxl.load_workbook(stream, read_only=True, data_only=only)))
        for stream, only in zip(streams, (True, False), strict=True)
    )

    def pairs(name: str) -> Iterator[list[tuple[Any, bool]]]:
        """The cells of each row, and whether each is a formula."""
        for book in (values, formulas):
            book[name].reset_dimensions()  # Some programs state too small a size, which would cut the table short.
        for row, written in zip(values[name].iter_rows(), formulas[name].iter_rows(), strict=True):
            yield [(cell, other.data_type == "f") for cell, other in zip(row, written, strict=True)]

    @cache
    def only_zeros() -> bool:
        """Libraries that cannot calculate save 0 for every formula, and not all of them say so."""
        cells = (pair for sheet in values.worksheets for row in pairs(sheet.title) for pair in row)
        return not by_excel and not any(cell.value for cell, is_formula in cells if is_formula)

    def value(cell: Any, is_formula: bool) -> Any:
        missing = cell.value is None and cell.data_type == "n"
        if is_formula and (stale or missing or (cell.value == 0 and only_zeros())):
            return UNCOMPUTED
        return _as_shown(cell.value, cell.number_format)

    def rows(name: str) -> Iterator[Sequence[Any]]:
        return ([value(*pair) for pair in row] for row in pairs(name))

    return {sheet.title: partial(rows, sheet.title) for sheet in values.worksheets}


def _old_sheets(path: Path) -> dict[str, Rows]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        # xlwt, which leaves the author's name empty, saves an empty text as the value of every formula.
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and not book.user_name:
            return UNCOMPUTED
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _as_shown(cell.value, style and style.format_str)
        return {xlrd.XL_CELL_DATE: "a date", xlrd.XL_CELL_BOOLEAN: bool(cell.value)}.get(cell.ctype, cell.value)

    def rows(sheet: Any) -> Iterator[Sequence[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)
    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
