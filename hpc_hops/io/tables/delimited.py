"""Make a table of the cells of a text or a sheet: choose the columns of numbers, name the rows, and find faults."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.body import LOOKS_NUMERIC, MISSING_VALUE, TOTAL, find_body
from hpc_hops.io.tables.cells import BLANK, NUMBER, TEXT, Cells
from hpc_hops.io.tables.dialect import complex_value
from hpc_hops.io.tables.grid import Grid, find_heading, make_grid
from hpc_hops.io.tables.skipped import captions, is_numeral, skipped_line_notes, skipped_line_warnings
from hpc_hops.io.tables.stated_units import is_unit
from hpc_hops.io.tables.table import (
    PERCENTAGES,
    Columns,
    Table,
    choose_columns,
    counts_up,
    named_list,
    whole_and_rising,
)
from hpc_hops.model.limits import MAX_SITES
from hpc_hops.wording import shown

OTHER_MARK = {".": ",", ",": "."}
INDEX_LABEL = re.compile(r"sites?|index|no\.?|nr\.?|number|[ni#]|mode|id|pigment|unnamed: 0")
RESIDUE_LABEL = re.compile(r"res(idues?|id|i|seq)?([ _]?(id|no\.?|num(ber)?))?")
OUTLIER = 100  # A row with a long name may be a title if it has a number this many times larger than all in its column.


def find_table(cells: Cells, columns: Columns | None = None, block: int | None = None) -> Table:
    """Return the table in these cells, with NaN where a row lacks a cell."""
    grid = make_grid(find_body(cells, block))
    heading = find_heading(grid)
    numeric, naming = _classify_columns(grid, heading.labels, strict=columns is None)
    names = _row_names(grid, naming)
    if columns is None:
        kept = _in_order_of_rows(numeric, heading.labels, names)
    else:
        kept = choose_columns(columns, heading.labels, grid.width, cells.source)
    dropped = sorted(set(range(grid.width)) - set(kept))
    _refuse_rows_without_data(grid, kept)
    nan_error = _check_cells(grid, kept)

    labels = list(heading.labels)
    for column, unit in (*_units_in_cells(grid, kept), *_percent_columns(grid, kept)):
        labels = labels or [""] * grid.kinds.shape[1]
        labels[column] = f"{labels[column]} ({unit})".strip()

    warnings = [*skipped_line_warnings(grid.body, heading), *_title_warnings(grid, kept), *_grouping_warning(grid)]
    shifted = "" if columns is None else _shifted_row_error(grid)
    if columns is None:
        warnings += _dropped_column_warnings(grid, dropped, kept, labels)
    elif shifted:
        warnings.append(shifted)
    return Table(
        grid.values if kept == list(range(grid.kinds.shape[1])) else grid.values[:, kept],
        grid.body.lines,
        labels=tuple(labels[column] for column in kept) if labels else (),
        source=cells.source,
        counted_in=cells.counted_in,
        hint=cells.dialect.hint,
        names=names,
        corner=" ".join(labels[column] for column in naming).strip() if labels else "",
        captions=captions(grid.body, heading),
        notes=(*grid.body.notes, *skipped_line_notes(grid.body, heading), *_dropped_column_note(grid, dropped, labels)),
        warnings=tuple(warnings),
        gaps_are_ambiguous=cells.dialect.is_blank_separated and len(numeric) > 2 and not grid.kinds[:, numeric].all(),
        nan_error=nan_error,
        thousands_error=_thousands_error(cells),
        shifted_row_error=shifted,
    )


def _classify_columns(grid: Grid, labels: list[str], strict: bool) -> tuple[list[int], list[int]]:
    """Return the columns of numbers, and those that name the rows. The others are empty, or hold remarks.

    `strict` says that the user has not chosen columns, so that the result must be beyond doubt.
    """
    cells, rows = grid.body.cells, len(grid.kinds)
    numbers, texts = (grid.kinds == NUMBER).sum(axis=0), (grid.kinds == TEXT).sum(axis=0)
    numeric: list[int] = []
    wordy: list[int] = []
    for column, word in enumerate(grid.words(0)[: len(numbers)]):
        if numbers[column] or (texts[column] and not _is_name_or_remark(word, before_numbers=not numeric)):
            numeric.append(column)
        elif texts[column]:
            wordy.append(column)
        elif strict and word == "-" and cells.dialect.is_blank_separated and rows in numbers[column + 1 : column + 2]:
            raise InputError(f"{grid.place(0)}: a minus stands apart from the number after it. Remove it or the space.")
    naming = [column for column in wordy if column < numeric[0]]

    for column in numeric:
        if labels and RESIDUE_LABEL.fullmatch(labels[column].lower()):
            residue_numbers = grid.values[grid.kinds[:, column] == NUMBER, column]
            if np.array_equal(residue_numbers, np.round(residue_numbers)):
                if strict and len(numeric) == 1:
                    raise InputError(f"{cells.source}: it lists residues, but no values for them. Add that column.")
                return [other for other in numeric if other != column], [*naming, column]
    if len(numeric) > 1 and labels and not texts[numeric[0]] and _first_is_index(grid, labels, numeric):
        return numeric[1:], [*naming, numeric[0]]
    return numeric, naming or [column for column in wordy if texts[column] == rows][:1]


def _is_name_or_remark(word: str, before_numbers: bool) -> bool:
    """Tell whether a column that starts with this word can be skipped. A column of damaged numbers cannot."""
    if complex_value(word) is not None or re.fullmatch(r"\*{3,}|#[A-Z].*|\W*(\d*[.,]\d.*|\d+ ?(cm|nm|m?eV).*)", word):
        return False
    if re.search(r"[^\W\d_]", word) or not re.search(r"\d", word):
        return True
    return bool(re.fullmatch(r"[#(\[]?\d+[:)\]']?|\d+([-_/]\d+)+" if before_numbers else r"#\d+", word))


def _first_is_index(grid: Grid, labels: list[str], numeric: list[int]) -> bool:
    """Tell whether the first column of numbers only numbers the rows."""
    index, label = grid.values[:, numeric[0]], labels[numeric[0]].lower()
    other_labels = [labels[column] for column in numeric[1:]]
    as_numbers = set(map(grid.body.cells.dialect.number, other_labels))
    if len(other_labels) == len(index) == len(as_numbers) and as_numbers == set(index.tolist()):
        return True  # The same numbers label the columns.
    if not label:
        return all(other_labels) and counts_up(index)
    return bool(INDEX_LABEL.fullmatch(label)) and whole_and_rising(index)


def _row_names(grid: Grid, naming: list[int]) -> tuple[str, ...]:
    if not naming or len(grid.kinds) > MAX_SITES:  # Only sites have use for names.
        return ()
    kinds, values = grid.kinds[:, naming].tolist(), grid.values[:, naming].tolist()
    names = []
    for row in range(len(kinds)):
        words = dict(enumerate(grid.words(row, leading=naming[-1] < 4)))
        cells = zip(naming, kinds[row], values[row], strict=True)
        parts = [f"{value:.10g}" if kind == NUMBER else words.get(column) for column, kind, value in cells]
        names.append(" ".join(filter(None, parts)))
    return tuple(names)


def _in_order_of_rows(columns: list[int], labels: list[str], names: tuple[str, ...]) -> list[int]:
    """Put the columns of a matrix in the order of its rows, if both have the same names."""
    if not labels or len(columns) != len(names):
        return columns

    def simplified(name: str) -> str:
        return re.sub(r"[\s_.-]|\s*[(\[].*", "", name).lower() or name

    for spelling in (str, simplified):
        by_label = {spelling(labels[column]): column for column in columns}
        if len(by_label) == len(names) and set(map(spelling, names)) == set(by_label):
            return [by_label[spelling(name)] for name in names]
    return columns


def _refuse_rows_without_data(grid: Grid, kept: list[int]) -> None:
    rows = len(grid.kinds)
    last_name = grid.words(rows - 1, leading=True)[0]
    if rows > 1 and TOTAL.fullmatch(last_name):
        raise InputError(f"{grid.place(-1)}: the row {shown(last_name)} is not data. Remove it.")
    empty = np.flatnonzero(~grid.kinds[:, kept].any(axis=1))
    if len(empty) == rows:
        source = grid.body.cells.source
        raise InputError(f"{source}: the chosen columns hold no numbers. Check `columns`, which count from 1.")
    if len(kept) > 1 and empty.size and grid.kinds[empty[0], 0] == TEXT:
        place = grid.place(empty[0], kept[0])
        raise InputError(f"{place}: the cell is empty, as are those after it. Fill in the row, or remove it.")


def _check_cells(grid: Grid, kept: list[int]) -> str:
    """Refuse a cell that is not a number, unless it says so, as NaN does. Return the message about the first such."""
    not_finite = np.argwhere(((grid.kinds != BLANK) & ~np.isfinite(grid.values))[:, kept])
    for row, index in not_finite:
        column = kept[index]
        if grid.kinds[row, column] == TEXT and not MISSING_VALUE.fullmatch(grid.words(row)[column]):
            raise InputError(_not_a_number(grid, row, column))
    return _not_a_number(grid, not_finite[0, 0], kept[not_finite[0, 1]]) if len(not_finite) else ""


def _not_a_number(grid: Grid, row: int, column: int) -> str:
    dialect, words = grid.body.cells.dialect, grid.words(row)
    word, place = words[column], grid.place(row, column)
    if complex_value(word) is not None or complex_value(",".join(words[column : column + 2])) is not None:
        return f"{place}: {shown(word)} is complex. Only real values can be used: give real ones."
    message = f"{place}: {shown(word)} is not a finite number. Correct it."
    if row == 0 and dialect.number(word) is None and not LOOKS_NUMERIC.fullmatch(word):
        message += f" If this line is a title, pass over it with skip_rows = {grid.body.lines[0]}."
    if re.fullmatch(r"[-+]?\d*[.,]\d+", word):
        message += f' The rest of the file has the decimal mark "{dialect.decimal}".'
    return message


def _units_in_cells(grid: Grid, kept: list[int]) -> Iterator[tuple[int, str]]:
    """Yield each column in which a unit follows the numbers, as in "22.3 meV", with that unit."""
    is_text = grid.kinds == TEXT
    for column in np.intersect1d(kept, np.flatnonzero(is_text.any(axis=0)) - 1).tolist():
        rows = np.flatnonzero(is_text[:, column + 1])[:MAX_SITES].tolist()
        words = [grid.words(row)[column + 1] for row in rows]
        all_alike = len(set(words)) == 1  # Otherwise a single letter is a label, and not a unit such as A or D.
        units = [word for word in words if is_unit(word) and (len(word) > 1 or all_alike)]
        if not units:
            continue
        in_every_row = len(units) == min(len(grid.kinds), MAX_SITES)
        in_first_row = rows[words.index(units[0])] == 0
        if len(set(units)) > 1 or not (in_every_row or in_first_row):
            place = grid.place(rows[words.index(units[-1])], column + 1)
            raise InputError(f"{place}: the unit {shown(units[-1])} is not that of every row. Use one for all.")
        yield column, units[0].strip("()[]")


def _percent_columns(grid: Grid, kept: list[int]) -> Iterator[tuple[int, str]]:
    text = grid.body.cells.text
    if "%" not in text or not re.search(r"\d\s?%", text):
        return
    rows = (grid.words(row)[: grid.width] for row in range(len(grid.kinds)))
    has_sign = np.array([[word.endswith("%") for word in words] for words in rows])
    for column in kept:
        if has_sign[:, column].any():
            lacks_sign = np.isfinite(grid.values[:, column]) & ~has_sign[:, column]
            if lacks_sign.any():
                raise InputError(f"{grid.place(lacks_sign.argmax(), column)}: it lacks the % of other rows. Add it.")
            yield column, PERCENTAGES


def _dropped_column_note(grid: Grid, dropped: list[int], labels: list[str]) -> tuple[str, ...]:
    words = grid.words(0)
    filled = [column for column in dropped if grid.kinds[:, column].any()]
    return named_list("column", [f"{at + 1} ({shown((labels and labels[at]) or words[at])})" for at in filled])


def _dropped_column_warnings(grid: Grid, dropped: list[int], kept: list[int], labels: list[str]) -> list[str]:
    """Warn of columns that have no numbers but perhaps should. In a table of one row, any cell can be such a column."""
    words, warnings = grid.words(0), []
    one_row = len(grid.kinds) == 1
    for column in dropped:
        word, after_numbers = words[column], column > min(kept)
        if not grid.kinds[:, column].any():
            suspect = bool(labels[column]) and after_numbers if labels else one_row
        elif grid.kinds[0, column] == TEXT and is_numeral(word):
            suspect = one_row or after_numbers
        else:
            suspect = one_row and after_numbers and not is_unit(word)
        if suspect:
            found = f"holds {shown(word)}" if word else "is empty"
            warnings.append(
                f"{grid.place(0, column)} {found}, and that column was passed over. If it should "
                "have numbers, correct it. If not, name the others in `columns`."
            )
    return warnings[:3]


def _shifted_row_error(grid: Grid) -> str:
    """Find a row with a cell too many or too few, from which `columns` would take the neighbouring numbers."""
    body, is_number = grid.body, grid.kinds == NUMBER
    ends = is_number.shape[1] - is_number[:, ::-1].argmax(axis=1)
    shifted = ends != np.bincount(ends).argmax()
    if body.cells.dialect.is_blank_separated or grid.tabs_align:
        starts = is_number.argmax(axis=1)
        shifted |= starts != starts[body.typical - body.first]
    else:
        shifted &= body.widths != np.bincount(body.widths).argmax()
    if not shifted.any():
        return ""
    return (
        f"{grid.place(shifted.argmax())} has more or fewer cells than the other rows, so `columns` may take the wrong "
        "ones from it. Give every row the same cells."
    )


def _title_warnings(grid: Grid, kept: list[int]) -> Iterator[str]:
    """Warn of a first or last row with a long name, which could be a title or a footer that ends in numbers."""
    for row in sorted({0, len(grid.kinds) - 1}):
        if grid.extra_words[row] > 0:
            sizes = np.nan_to_num(np.abs(grid.values[:, kept]))
            if len(kept) == 1 or np.any(sizes[row] > OUTLIER * np.delete(sizes, row, 0).max(axis=0)):
                yield (
                    f"{grid.place(row)}: {grid.body.cells.quoted(grid.body.lines[row])} was read as a row of the "
                    "table. If it is a title or a remark, start it with #."
                )


def _grouping_warning(grid: Grid) -> Iterator[str]:
    """Warn of a single number with a thousands separator, since 1,175 may be a slip for 1.175."""
    cells, dialect = grid.body.cells, grid.body.cells.dialect
    separator = OTHER_MARK[dialect.decimal]
    if separator == dialect.delimiter or not 1 <= cells.text.count(separator) <= 100:
        return
    grouped = re.findall(rf"(?<![\w.,])[1-9]\d{{0,2}}[{separator}]\d{{3}}(?:[.,]\d*)?(?![\w.,])", cells.text)
    if len(grouped) == 1 and grouped[0][-4] == separator and dialect.number(grouped[0]) in np.abs(grid.values):
        yield (
            f"{cells.source}: {grouped[0]} was read as {dialect.number(grouped[0]):g}, since the decimal mark is "
            f'"{dialect.decimal}". No other number has a thousands separator: check it.'
        )


def _thousands_error(cells: Cells) -> str:
    cell, mark = cells.dialect.maybe_grouped, cells.dialect.decimal
    if not cell:
        return ""
    return (
        f'{cells.source}: {cell} could be {cells.dialect.number(cell):g}, but all entries with a "{mark}" have '
        f"three digits after it, so that could be a thousands separator. For {cell.replace(mark, '')} set decimal = "
        f'"{OTHER_MARK[mark]}"; otherwise set decimal = "{mark}".'
    )
