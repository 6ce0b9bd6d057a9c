"""Make a table of the cells of a text or a sheet: choose the columns of numbers, name the rows, and find faults."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.body import LOOKS_NUMERIC, MISSING_VALUE, TOTAL, Body, find_body
from hpc_hops.io.tables.cells import BLANK, NUMBER, TEXT, Cells
from hpc_hops.io.tables.dialect import complex_value
from hpc_hops.io.tables.margins import captions_and_notes, find_heading, is_numeral, skipped_line_warnings
from hpc_hops.io.tables.stated_units import is_unit
from hpc_hops.io.tables.table import PERCENTAGES, Columns, Table, choose_columns, counts_up, whole_and_rising
from hpc_hops.model.limits import MAX_SITES
from hpc_hops.wording import listed, shown

INDEX_LABEL = re.compile(r"sites?|index|no\.?|nr\.?|number|[ni#]|mode|id|pigment|unnamed: 0")
RESIDUE_LABEL = re.compile(r"res(idues?|id|i|seq)?([ _]?(id|no\.?|num(ber)?))?")


def find_table(cells: Cells, columns: Columns | None = None, block: int | None = None) -> Table:
    """Return the table in these cells, with NaN where a row lacks a cell."""
    body = find_body(cells, block)
    heading = find_heading(body)
    labels = list(heading.labels) or [""] * body.kinds.shape[1]
    numeric, naming = _classify_columns(body, labels, strict=columns is None)
    names = _row_names(body, naming)
    if columns is None:
        kept = _in_order_of_rows(numeric, labels, names)
    else:
        kept = choose_columns(columns, heading.labels, body.width, cells.source)
    nan_error = _check_cells(body, kept)
    for column, unit in (*_units_in_cells(body, kept), *_percent_columns(body, kept)):
        labels[column] = f"{labels[column]} ({unit})".strip()

    captions, notes = captions_and_notes(body, heading)
    dropped, first_row = sorted(set(range(body.width)) - set(kept)), body.words(0)
    if filled := [f"{at + 1} ({shown(labels[at] or first_row[at])})" for at in dropped if body.kinds[:, at].any()]:
        notes.append(f"column{'s' if len(filled) > 1 else ''} {listed(filled, 'and')}")
    warnings = [*skipped_line_warnings(body, heading), *_grouping_warning(body)]
    shifted = "" if columns is None else _shifted_row_error(body)
    if columns is None:
        warnings += _dropped_column_warnings(body, dropped, min(kept), labels)[:3]
    elif shifted:
        warnings.append(shifted)
    return Table(
        body.values if kept == list(range(body.kinds.shape[1])) else body.values[:, kept],
        body.lines,
        labels=tuple(labels[column] for column in kept) if any(labels) else (),
        source=cells.source,
        counted_in=cells.counted_in,
        hint=cells.dialect.hint,
        names=names,
        corner=" ".join(labels[column] for column in naming).strip(),
        captions=captions,
        notes=(*body.notes, *notes),
        warnings=tuple(warnings),
        gaps_are_ambiguous=cells.dialect.is_blank_separated and len(numeric) > 2 and not body.kinds[:, numeric].all(),
        nan_error=nan_error,
        thousands_error=cells.dialect.thousands_error,
        shifted_row_error=shifted,
    )


def _classify_columns(body: Body, labels: list[str], strict: bool) -> tuple[list[int], list[int]]:
    """Return the columns of numbers, and those that name the rows. The others are empty, or hold remarks.

    `strict` says that the user has not chosen columns, so that an unclear column is refused.
    """
    cells, rows = body.cells, len(body.kinds)
    numbers, texts = (body.kinds == NUMBER).sum(axis=0), (body.kinds == TEXT).sum(axis=0)
    numeric: list[int] = []
    wordy: list[int] = []
    for column, word in enumerate(body.words(0)[: len(numbers)]):
        if numbers[column] or (texts[column] and not _is_name_or_remark(word, before_numbers=not numeric)):
            numeric.append(column)
        elif texts[column]:
            wordy.append(column)
        elif strict and word == "-" and cells.dialect.is_blank_separated and rows in numbers[column + 1 : column + 2]:
            raise InputError(f"{body.place(0)}: a minus stands apart from the number after it. Remove it or the space.")
    naming = [column for column in wordy if column < numeric[0]]

    for column in (column for column in numeric if RESIDUE_LABEL.fullmatch(labels[column].lower())):
        values = body.values[body.kinds[:, column] == NUMBER, column]
        if np.array_equal(values, np.round(values)):
            if strict and len(numeric) == 1:
                raise InputError(f"{cells.source}: it lists residues, but no values for them. Add that column.")
            return [other for other in numeric if other != column], [*naming, column]
    if len(numeric) > 1 and not texts[numeric[0]] and _first_is_index(body, labels, numeric):
        return numeric[1:], [*naming, numeric[0]]
    return numeric, naming or [column for column in wordy if texts[column] == rows][:1]


def _is_name_or_remark(word: str, before_numbers: bool) -> bool:
    """Tell whether a column that starts with this word can be skipped. A column of damaged numbers cannot."""
    if complex_value(word) is not None or re.fullmatch(r"\*{3,}|#[A-Z].*|\W*(\d*[.,]\d.*|\d+ ?(cm|nm|m?eV).*)", word):
        return False
    if re.search(r"[^\W\d_]", word) or not re.search(r"\d", word):
        return True
    return bool(re.fullmatch(r"[#(\[]?\d+[:)\]']?|\d+([-_/]\d+)+" if before_numbers else r"#\d+", word))


def _first_is_index(body: Body, labels: list[str], numeric: list[int]) -> bool:
    """Tell whether the first column of numbers only numbers the rows."""
    index = body.values[:, numeric[0]]
    label, *others = (labels[column].lower() for column in numeric)
    as_numbers = set(map(body.cells.dialect.number, others))
    if len(others) == len(index) == len(as_numbers) and as_numbers == set(index.tolist()):
        return True  # The same numbers label the columns.
    return bool(INDEX_LABEL.fullmatch(label) and whole_and_rising(index)) if label else all(others) and counts_up(index)


def _row_names(body: Body, naming: list[int]) -> tuple[str, ...]:
    if not naming or len(body.kinds) > MAX_SITES:  # Only sites have use for names.
        return ()
    names = []
    for row, values in enumerate(body.values[:, naming].tolist()):
        words = body.words(row, leading=naming[-1] < 4)
        parts = [words[at] if np.isnan(value) else f"{value:.10g}" for at, value in zip(naming, values, strict=True)]
        names.append(" ".join(filter(None, parts)))
    return tuple(names)


def _in_order_of_rows(columns: list[int], labels: list[str], names: tuple[str, ...]) -> list[int]:
    """Put the columns of a matrix in the order of its rows, if both have the same names."""

    def simplified(name: str) -> str:
        return re.sub(r"[\s_.-]|\s*[(\[].*", "", name).lower() or name

    for spelling in (str, simplified):
        by_label = {spelling(labels[column]): column for column in columns}
        if len(columns) == len(by_label) == len(names) and set(map(spelling, names)) == set(by_label):
            return [by_label[spelling(name)] for name in names]
    return columns


def _check_cells(body: Body, kept: list[int]) -> str:
    """Refuse a cell that is not a number, unless it says so, as NaN does. Return the message about the first such."""
    last_name = body.words(len(body.lines) - 1, leading=True)[0]
    if len(body.lines) > 1 and TOTAL.fullmatch(last_name):
        raise InputError(f"{body.place(-1)}: the row {shown(last_name)} is not data. Remove it.")
    empty = np.flatnonzero(~body.kinds[:, kept].any(axis=1))
    if len(empty) == len(body.lines):
        raise InputError(f"{body.cells.source}: the chosen columns are empty. Check `columns`, which count from 1.")
    if len(kept) > 1 and empty.size and body.kinds[empty[0], 0] == TEXT:
        raise InputError(f"{body.place(empty[0], kept[0])}: the cell is empty. Fill in the row, or remove it.")
    not_finite = np.argwhere(((body.kinds != BLANK) & ~np.isfinite(body.values))[:, kept])
    for row, index in not_finite:
        if body.kinds[row, kept[index]] == TEXT and not MISSING_VALUE.fullmatch(body.words(row)[kept[index]]):
            raise InputError(_not_a_number(body, row, kept[index]))
    return _not_a_number(body, not_finite[0, 0], kept[not_finite[0, 1]]) if len(not_finite) else ""


def _not_a_number(body: Body, row: int, column: int) -> str:
    dialect, word = body.cells.dialect, body.words(row)[column]
    problem = "not a finite number" if complex_value(word) is None else "complex, and only real values can be used"
    message = f"{body.place(row, column)}: {shown(word)} is {problem}. Correct it."
    if row == 0 and dialect.number(word) is None and not LOOKS_NUMERIC.fullmatch(word):
        message += f" If this line is a title, pass over it with skip_rows = {body.lines[0]}."
    if re.fullmatch(r"[-+]?\d*[.,]\d+", word):
        message += f' The rest of the file has the decimal mark "{dialect.decimal}".'
    return message


def _units_in_cells(body: Body, kept: list[int]) -> Iterator[tuple[int, str]]:
    """Yield each column in which a unit follows the numbers, as in "22.3 meV", with that unit."""
    is_text = body.kinds == TEXT
    for column in np.intersect1d(kept, np.flatnonzero(is_text.any(axis=0)) - 1).tolist():
        words = {row: body.words(row)[column + 1] for row in np.flatnonzero(is_text[:, column + 1])[:MAX_SITES]}
        all_alike = len(set(words.values())) == 1  # Otherwise a single letter is a label, and not the unit A or D.
        units = {row: word for row, word in words.items() if is_unit(word) and (len(word) > 1 or all_alike)}
        if units and (0 not in units or len(set(units.values())) > 1):
            row, unit = units.popitem()
            raise InputError(f"{body.place(row)}: the unit {shown(unit)} is not that of every row. Use one for all.")
        if units:
            yield column, units[0].strip("()[]")


def _percent_columns(body: Body, kept: list[int]) -> Iterator[tuple[int, str]]:
    if "%" not in body.cells.text or not re.search(r"\d\s?%", body.cells.text):
        return
    rows = (body.words(row)[: body.width] for row in range(len(body.kinds)))
    has_sign = np.array([[word.endswith("%") for word in words] for words in rows])
    for column in np.intersect1d(kept, np.flatnonzero(has_sign.any(axis=0))).tolist():
        if (lacks_sign := np.isfinite(body.values[:, column]) & ~has_sign[:, column]).any():
            raise InputError(f"{body.place(lacks_sign.argmax(), column)}: it lacks the % of other rows. Add it.")
        yield column, PERCENTAGES


def _dropped_column_warnings(body: Body, dropped: list[int], first_kept: int, labels: list[str]) -> list[str]:
    """Warn of columns that have no numbers but perhaps should. In a table of one row, any cell can be such a column."""
    words, one_row, warnings = body.words(0), len(body.kinds) == 1, []
    for column in dropped:
        word, after_numbers = words[column], column > first_kept
        if not body.kinds[:, column].any():
            suspect = bool(labels[column]) and after_numbers if any(labels) else one_row
        elif body.kinds[0, column] == TEXT and is_numeral(word):
            suspect = one_row or after_numbers
        else:
            suspect = one_row and after_numbers and not is_unit(word)
        if suspect:
            content = f"holds {shown(word)}" if word else "is empty"
            warnings.append(
                f"{body.place(0, column)} {content}, and that column was passed over. If it should have numbers, "
                "correct it. If not, name the others in `columns`."
            )
    return warnings


def _shifted_row_error(body: Body) -> str:
    """Find a row with a cell too many or too few, from which `columns` would take the neighbouring numbers."""
    is_number = body.kinds == NUMBER
    starts, ends = is_number.argmax(axis=1), is_number.shape[1] - is_number[:, ::-1].argmax(axis=1)
    shifted = ends != np.bincount(ends).argmax()
    if body.cells.dialect.is_blank_separated or body.tabs_align:
        shifted |= starts != starts[body.typical - body.first]
    else:
        widths = np.diff(body.cells.starts[body.first : body.end + 1])
        shifted &= widths != np.bincount(widths).argmax()
    problem = "has more or fewer cells than the other rows, so `columns` may take the wrong ones from it"
    return f"{body.place(shifted.argmax())} {problem}. Give every row the same cells." if shifted.any() else ""


def _grouping_warning(body: Body) -> Iterator[str]:
    """Warn of a single number with a thousands separator, since 1,175 may be a slip for 1.175."""
    cells, dialect = body.cells, body.cells.dialect
    separator = "," if dialect.decimal == "." else "."
    if separator == dialect.delimiter or not 1 <= cells.text.count(separator) <= 100:
        return
    grouped = re.findall(rf"(?<![\w.,])[1-9]\d{{0,2}}[{separator}]\d{{3}}(?:[.,]\d*)?(?![\w.,])", cells.text)
    if len(grouped) == 1 and grouped[0][-4] == separator and dialect.number(grouped[0]) in np.abs(body.values):
        yield (
            f"{cells.source}: {grouped[0]} was read as {dialect.number(grouped[0]):g}, since the decimal mark is "
            f'"{dialect.decimal}". No other number has a thousands separator: check it.'
        )
