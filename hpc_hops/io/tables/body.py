"""Find the body of a table, which is its rows of data among the titles and footers, and arrange it in columns.

The body reaches from a typical row upwards and downwards, until it meets a line of prose. A damaged row does not count
as prose, so it stays in the body and is later refused at its cell.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Codes, Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import BLANK, NUMBER, TEXT, Cells
from hpc_hops.io.tables.dialect import complex_value
from hpc_hops.io.tables.table import choose_by_number, counts_up, whole_and_rising
from hpc_hops.model.limits import MAX_NUMBERS
from hpc_hops.wording import listed

MISSING_VALUE = re.compile(r"\*{3,}|#.*|n/?a|n\.[ad]\.?|null|none|missing|\?+", re.IGNORECASE)
LOOKS_NUMERIC = re.compile(rf"[~≈<>]?[-+(]?[.,]?\d[^\s]*|{MISSING_VALUE.pattern}", re.IGNORECASE)
DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}.*|\d\d?:\d\d.*")
DATE_OR_WORD = re.compile(rf"{DATE.pattern}|.*[^\W\d_]{{2}}.*")
TOTAL = re.compile(r"(totals?|sum|summe|mean|average|Σ):?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Body:
    """The rows of `cells` from `first` on, as rectangular arrays. The methods count rows from the start of the body."""

    cells: Cells
    first: int
    typical: int  # The row of `cells` with which the others were compared.
    kinds: Codes
    values: Reals
    tabs_align: bool  # Runs of tabs only lined the columns up, so the empty cells between them were dropped.
    notes: tuple[str, ...] = ()
    shifts: dict[int, int] = field(default_factory=dict)  # How many more words a row's name has than the typical one.

    @property
    def end(self) -> int:
        return self.first + len(self.kinds)

    @property
    def lines(self) -> Indices:
        return self.cells.lines[self.first : self.end]

    @cached_property
    def width(self) -> int:
        """The number of columns, without the empty ones at the end."""
        return int(np.flatnonzero(self.kinds.any(axis=0))[-1]) + 1

    def place(self, row: int | np.integer, column: int | None = None) -> str:
        return self.cells.place(self.lines[row], column)

    def words(self, row: int, leading: bool = False) -> list[str]:
        """Return the text in each column of a row. With `leading`, only the first few columns can be relied on."""
        words = [word for word in self.cells.words(self.first + row, leading) if word or not self.tabs_align]
        if row in self.shifts:
            start = int(np.argmax(self.kinds[row] == NUMBER))
            words = padded([" ".join(words[: start + self.shifts[row]])], start) + words[start + self.shifts[row] :]
        return padded(words, self.kinds.shape[1])


def padded(words: list[str], length: int) -> list[str]:
    return words + [""] * (length - len(words))


def find_body(cells: Cells, block: int | None) -> Body:
    """Find the only table of a text, or among several the one with the number `block`."""
    if NUMBER not in cells.kinds:
        is_complex = any(complex_value(word) for row in range(len(cells.lines[:5])) for word in cells.words(row))
        problem = "the entries are complex" if is_complex else "no numbers were found"
        raise InputError(f"{cells.source}: {problem}. Save real numbers as plain text or CSV, or name the `delimiter`.")
    numbers, texts = cells.count(NUMBER), cells.count(TEXT)
    typical = _typical_row(numbers, texts)
    like_typical = (texts == texts[typical]) & (numbers == numbers[typical])
    # The rows of a triangle differ in length. But a lone number above a heading is a count, and not a row.
    surely_data = like_typical | ((texts == 0) & (texts[typical] == 0) & (numbers > 1))
    prose = [row for row in np.flatnonzero(~like_typical & (texts > 0)).tolist() if _is_prose(cells, row, typical)]
    between_prose = (range(above + 1, below) for above, below in zip([-1, *prose], [*prose, len(texts)], strict=True))
    tables = [rows for rows in between_prose if surely_data[rows.start : rows.stop].any()]

    if block is not None and (block > 1 or len(tables) > 1):
        end = choose_by_number(tables, block, "block", cells.source).stop
        start = tables[block - 2].stop if block > 1 else 0
        return replace(find_body(cells.rows(start, end), None), notes=(f"all but block {block} of {len(tables)}",))

    first, end = next((rows.start, rows.stop) for rows in tables if typical in rows)
    for other in tables:
        if other.start != first and not (len(other) == 1 and _is_row_count(cells, other.start, numbers[first:end])):
            line = cells.lines[first - 1 if other.start < first else end]
            starts = listed((cells.lines[rows.start] for rows in tables), "and")
            raise InputError(
                f"{cells.place(line)}: {cells.quoted(line)} stands among the numbers. Correct it, or start it with # "
                f"if it is a remark. If the file holds {len(tables)} tables, from {cells.counted_in}s {starts}, choose "
                "one with `block`."
            )
    if _is_row_count(cells, first, numbers[first + 1 : end]):
        first += 1
    body = _in_columns(cells, first, end, typical)
    has_names = cells.dialect.is_blank_separated and cells.row_kinds(body.typical)[0] == TEXT
    return _aligned_after_names(body) if has_names else body


def _typical_row(numbers: Indices, texts: Indices) -> int:
    """Choose a row with the commonest count of words. Rows are weighted by their numbers, and later ones win a tie."""
    weights = np.bincount(texts, weights=numbers)
    usual_texts = texts[np.flatnonzero(weights[texts] == weights.max())[-1]]
    alike = np.flatnonzero((texts == usual_texts) & (numbers > 0))
    return int(alike[len(alike) // 2])


def _is_row_count(cells: Cells, row: int, numbers_per_row: Indices) -> bool:
    """Tell whether a row only says how many rows, or rows and columns, a table has."""
    stated = cells.row_numbers(row).tolist()
    widths = numbers_per_row[numbers_per_row > 0]
    if len(widths) < 2 or TEXT in cells.row_kinds(row) or np.ptp(widths) or widths[0] <= len(stated):
        return False
    return stated in ([len(widths)], [len(widths), widths[0]])


def _is_prose(cells: Cells, row: int, typical: int) -> bool:
    """Tell whether a row with words in it is a title, a heading or a footer, and not data with a slip in it."""
    own, usual = cells.row_kinds(row), cells.row_kinds(typical)
    kinds, pattern = own[own != BLANK].tolist(), usual[usual != BLANK].tolist()
    numbers, usual_numbers = kinds.count(NUMBER), pattern.count(NUMBER)
    if numbers and kinds[: len(pattern)] == pattern:
        return False  # This is a whole row of data, perhaps with a remark after it.
    words = cells.text_words(row)
    extra_words = words[pattern.count(TEXT) :]
    damaged = [word for word in words if LOOKS_NUMERIC.fullmatch(word) and not DATE_OR_WORD.fullmatch(word)]
    if not numbers:
        if len(kinds) == len(pattern) and extra_words and all(map(MISSING_VALUE.fullmatch, extra_words)):
            return False
        could_be_heading = row < typical and len(pattern) > 1 and not any(map(_is_never_a_label, words))
        return not damaged or len(kinds) > len(pattern) or could_be_heading
    if damaged and extra_words and numbers + len(damaged) >= usual_numbers:
        return False
    if not extra_words:  # This is a title such as "Table 2" above rows with names, unless it is a triangle's tip.
        is_prose = numbers < min(usual_numbers, 3) and not _could_be_tip(cells, row, typical)
    elif len(kinds) == len(pattern):
        is_prose = len(extra_words) > 1 and len(words) > numbers
    else:
        is_prose = len(extra_words) > 1 or numbers < usual_numbers or len(pattern) == 1
    return is_prose and bool(TOTAL.fullmatch(words[0]) or not _has_numbers_in_place(cells, row, typical))


def _is_never_a_label(word: str) -> bool:
    return complex_value(word) is not None or bool(re.fullmatch(r"#.+|\*{3,}|[-+.,\dEe~≈<>]+", word))


def _could_be_tip(cells: Cells, row: int, typical: int) -> bool:
    """Tell whether the next two rows towards the table differ in length, as those of a triangle do."""
    step = 1 if row < typical else -1
    if not 0 <= row + 2 * step < len(cells.lines):
        return True
    return len(cells.row_numbers(row + step)) not in (0, len(cells.row_numbers(row + 2 * step)))


def _has_numbers_in_place(cells: Cells, row: int, typical: int) -> bool:
    """Tell whether a row differs from the typical one only in its name or its remarks, or in some empty cells."""
    own, usual = cells.row_kinds(row), cells.row_kinds(typical)
    if not cells.dialect.is_blank_separated:
        found = own[: len(usual)][usual[: len(own)] == NUMBER]
        return TEXT not in found and bool(2 * np.sum(found == NUMBER) >= np.sum(usual == NUMBER))
    numbers, expected = np.abs(cells.row_numbers(row)), np.abs(cells.row_numbers(typical))
    if usual[0] == NUMBER or len(numbers) != len(expected) or np.ptp(np.flatnonzero(own == NUMBER)) >= len(numbers):
        return False
    # Many a title ends in one number, so a single number must also be of the usual size.
    return bool(len(numbers) > 1 or expected[0] / 3 <= numbers[0] <= 3 * expected[0])


def _in_columns(cells: Cells, first: int, end: int, typical: int) -> Body:
    """Fill up short rows with blank cells. A first row of numbers that only label the columns is left out."""
    span = slice(cells.starts[first], cells.starts[end])
    kinds, values, widths = cells.kinds[span], cells.values[span], np.diff(cells.starts[first : end + 1])
    tabs_align = False
    if cells.dialect.delimiter == "\t" and BLANK in kinds:
        is_filled = kinds != BLANK
        filled = np.add.reduceat(is_filled, np.cumsum(widths) - widths, dtype=np.int32)
        tabs_align = bool(np.ptp(filled[-50:]) == 0 and np.ptp(widths[-50:]) > 0)
        if tabs_align:
            kinds, values, widths = kinds[is_filled], values[is_filled], filled
    shape = len(widths), int(widths.max())
    # A triangle doubles in size. One very long row among many short ones would fill the memory.
    if shape[0] * shape[1] > max(len(kinds), min(MAX_NUMBERS, 4 * len(kinds) + 10**6)):
        raise InputError(f"{cells.place(cells.lines[first + widths.argmax()])}: this row is far too long. Correct it.")
    if np.ptp(widths):
        present = np.arange(shape[1]) < widths[:, None]
        all_kinds, all_values = np.full(shape, BLANK, np.uint8), np.full(shape, np.nan)
        all_kinds[present], all_values[present] = kinds, values
        kinds, values = all_kinds, all_values
    kinds, values = kinds.reshape(shape), values.reshape(shape)
    if _first_row_is_labels(kinds, values):
        return Body(cells, first + 1, max(typical, first + 1), kinds[1:], values[1:], tabs_align)
    return Body(cells, first, typical, kinds, values, tabs_align)


def _aligned_after_names(body: Body) -> Body:
    """Between blanks, each word of a name is a cell. Shift the rows so that their numbers line up."""
    is_number, typical = body.kinds == NUMBER, body.typical - body.first
    starts, counts = is_number.argmax(axis=1), is_number.sum(axis=1)
    start = starts[typical]
    rows = np.flatnonzero((counts == counts[typical]) & (starts != start) & (body.kinds[:, 0] == TEXT)).tolist()
    # The last word may be a damaged number, and not a part of the name.
    shifts = {row: starts[row] - start for row in rows if not LOOKS_NUMERIC.fullmatch(body.words(row)[starts[row] - 1])}
    if not shifts:
        return body
    padding = (0, 0), (0, start)
    kinds, values = np.pad(body.kinds, padding), np.pad(body.values, padding, constant_values=np.nan)
    for row, shift in shifts.items():
        kinds[row, : starts[row]] = BLANK
        kinds[row], values[row] = np.roll(kinds[row], -shift), np.roll(values[row], -shift)
        kinds[row, :start] = TEXT
    return replace(body, kinds=kinds, values=values, shifts=shifts)


def _first_row_is_labels(kinds: Codes, values: Reals) -> bool:
    """Tell whether the numbers of the first row label the columns, from the first column and the corner above it."""
    used = np.flatnonzero(kinds.any(axis=0))
    top = kinds[0, used]
    labels, index = values[0, used][top == NUMBER], values[1:, used[0]]
    if NUMBER not in kinds[1:] or TEXT in top[1:] or not labels.size:
        return False
    rows_have_names = (kinds[1:, used[0]] == TEXT).all()
    several = len(labels) > 1
    same_as_index = several and np.array_equal(np.sort(labels), np.sort(index)) and whole_and_rising(np.sort(labels))
    if not (same_as_index or whole_and_rising(labels)):
        return False
    both_numbered = counts_up(labels) and (counts_up(index) or (several and whole_and_rising(index)))
    if top[0] == BLANK:
        return bool((top[1:] == NUMBER).all() and (same_as_index or both_numbered or rows_have_names))
    if top[0] == TEXT:
        is_named_matrix = counts_up(labels) and len(labels) == len(index) and rows_have_names
        return bool(same_as_index or (several and (both_numbered or is_named_matrix)))
    # Between blanks, an empty corner leaves the first row one cell short.
    is_short = top[-1] == BLANK and len(labels) == len(used) - 1
    has_index = len(index) > 1 and (same_as_index or (counts_up(labels) and counts_up(index)))
    return bool(is_short and (rows_have_names or has_index))
