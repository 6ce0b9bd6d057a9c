"""Find the body of a table: the rows of data among the titles, headings and footers of a text.

The body reaches from a typical row upwards and downwards, until it meets a line of prose. A damaged row does not count
as prose, so it stays in the body and is later refused at its cell.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Codes, Indices
from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import BLANK, NUMBER, TEXT, Cells
from hpc_hops.io.tables.dialect import complex_value
from hpc_hops.io.tables.table import choose_by_number
from hpc_hops.wording import listed

MISSING_VALUE = re.compile(r"\*{3,}|#.*|n/?a|n\.[ad]\.?|null|none|missing|\?+", re.IGNORECASE)
LOOKS_NUMERIC = re.compile(rf"[~≈<>]?[-+(]?[.,]?\d[^\s]*|{MISSING_VALUE.pattern}", re.IGNORECASE)
DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}.*|\d\d?:\d\d.*")
DATE_OR_WORD = re.compile(rf"{DATE.pattern}|.*[^\W\d_]{{2}}.*")
NEVER_A_LABEL = re.compile(r"#.+|\*{3,}|[-+.,\dEe~≈<>]+")
TOTAL = re.compile(r"(totals?|sum|summe|mean|average|Σ):?", re.IGNORECASE)


class Body(NamedTuple):
    """The rows of `cells` from `first` up to `end`, one of which is the `typical` row."""

    cells: Cells
    first: int
    end: int
    typical: int
    notes: tuple[str, ...] = ()

    @property
    def lines(self) -> Indices:
        return self.cells.lines[self.first : self.end]

    @property
    def widths(self) -> Indices:
        return np.diff(self.cells.starts[self.first : self.end + 1])


def find_body(cells: Cells, block: int | None) -> Body:
    """Find the only table of a text, or among several the one with the number `block`."""
    _require_numbers(cells)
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
        return find_body(cells.rows(start, end), None)._replace(notes=(f"all but block {block} of {len(tables)}",))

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
    return Body(cells, first, end, typical)


def cells_before_numbers(kinds: Codes) -> int:
    return int(np.argmax(kinds == NUMBER))


def _require_numbers(cells: Cells) -> None:
    if (cells.kinds == NUMBER).any():
        return
    if any(complex_value(word) is not None for row in range(len(cells.lines[:5])) for word in cells.words(row)):
        raise InputError(f"{cells.source}: the entries are complex. Only real values can be used: give real ones.")
    raise InputError(f"{cells.source}: no numbers were found. Save them as plain text or CSV, or name the `delimiter`.")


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
    first_word = cells.words(row, leading=True)[0]
    if _looks_like_prose(cells, row, typical):
        is_data = _differs_only_in_name if cells.dialect.is_blank_separated else _fills_the_columns
        return bool(TOTAL.fullmatch(first_word)) or not is_data(cells, row, typical)
    # "Table 2" could be a row with a slip in it, but not if prose stands between it and the table.
    starts_with_word = cells.row_kinds(row)[0] == TEXT and first_word[:1].isalpha()
    if not starts_with_word or cells.row_kinds(typical)[0] == TEXT:
        return False
    inner = row + 1 if row < typical else row - 1
    return NUMBER not in cells.row_kinds(inner) and _looks_like_prose(cells, inner, typical)


def _looks_like_prose(cells: Cells, row: int, typical: int) -> bool:
    """Compare the filled cells of a row with those of the typical row."""
    kinds = [kind for kind in cells.row_kinds(row).tolist() if kind != BLANK]
    pattern = [kind for kind in cells.row_kinds(typical).tolist() if kind != BLANK]
    numbers, usual_numbers = kinds.count(NUMBER), pattern.count(NUMBER)
    if numbers and kinds[: len(pattern)] == pattern:
        return False  # This is a whole row of data, perhaps with a remark after it.
    words = cells.text_words(row)
    extra_words = words[pattern.count(TEXT) :]
    damaged = sum(bool(LOOKS_NUMERIC.fullmatch(word)) and not DATE_OR_WORD.fullmatch(word) for word in words)
    if not numbers:
        if len(kinds) == len(pattern) and extra_words and all(map(MISSING_VALUE.fullmatch, extra_words)):
            return False
        if not damaged or len(kinds) > len(pattern):
            return True
        # Labels such as 1A and 2A look like damaged numbers, but they can only stand above several columns.
        never_labels = any(complex_value(word) is not None or NEVER_A_LABEL.fullmatch(word) for word in words)
        return row < typical and len(pattern) > 1 and not never_labels
    if not extra_words:  # This could be a title such as "Table 2" above rows that have names.
        return numbers <= 2 and numbers < usual_numbers and _cannot_be_tip_of_triangle(cells, row, typical)
    if damaged and numbers + damaged >= usual_numbers:
        return False
    if len(kinds) == len(pattern):
        return len(extra_words) >= 2 and len(words) > numbers
    return numbers < usual_numbers or len(extra_words) >= 2 or len(pattern) == 1


def _cannot_be_tip_of_triangle(cells: Cells, row: int, typical: int) -> bool:
    step = 1 if row < typical else -1
    if not 0 <= row + 2 * step < len(cells.lines):
        return False
    return len(cells.row_numbers(row + step)) in (0, len(cells.row_numbers(row + 2 * step)))


def _fills_the_columns(cells: Cells, row: int, typical: int) -> bool:
    """Tell whether a row has numbers in at least half of the columns of numbers, and words in none."""
    kinds = cells.row_kinds(row)
    columns = np.flatnonzero(cells.row_kinds(typical) == NUMBER)
    found = kinds[columns[columns < len(kinds)]]
    return TEXT not in found and bool(2 * np.sum(found == NUMBER) >= len(columns))


def _differs_only_in_name(cells: Cells, row: int, typical: int) -> bool:
    """Tell whether a row is like the typical one, except that its name has more or fewer words."""
    numbers, usual = cells.row_numbers(row), cells.row_numbers(typical)
    if not cells_before_numbers(cells.row_kinds(typical)) or len(numbers) != len(usual):
        return False
    in_one_run = np.ptp(np.flatnonzero(cells.row_kinds(row) == NUMBER)) == len(numbers) - 1
    # Many a title ends in one number, so a single number must also be of the usual size.
    return bool(in_one_run and (len(usual) > 1 or abs(usual[0]) / 3 <= abs(numbers[0]) <= 3 * abs(usual[0])))
