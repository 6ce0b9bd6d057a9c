"""Report the lines around the body of a table, and warn of those that could be damaged rows of it."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from hpc_hops.arrays import Indices
from hpc_hops.io.tables.body import DATE, LOOKS_NUMERIC, MISSING_VALUE, TOTAL, Body
from hpc_hops.io.tables.cells import BLANK, COMMENT, NUMBER, TEXT, TRAILING_COMMENT
from hpc_hops.io.tables.grid import Heading
from hpc_hops.io.tables.table import MAX_QUANTITY_COLUMNS, counts_up

MAX_CAPTIONS = 200  # Each caption is searched for units, which would be slow for a file full of comments.
MAX_WARNINGS = 5  # Further suspect lines are only counted.
MAX_COMPARED = 50  # Only the start of a long line is looked at, so no more numbers than this are expected in it.
DIGIT_SHARE = 0.6  # A number with a slip or two still has this share of digits.
END_MARK = re.compile(r"\W*(end|eof|stop)\b.*|\W*", re.IGNORECASE)


def captions(body: Body, heading: Heading) -> tuple[str, ...]:
    """Return the text around the table, and a comment on its first row."""
    cells = body.cells
    found = [cells.line(line)[:500] for line in _lines_outside(body)[:MAX_CAPTIONS] if line not in heading.lines]
    if comment := TRAILING_COMMENT.search(cells.line(body.lines[0])):
        found.append(comment[0])
    return tuple(found)


def skipped_line_notes(body: Body, heading: Heading) -> Iterator[str]:
    """Yield a note for each run of skipped lines that no row of the table interrupts."""
    lines = np.setdiff1d(_lines_outside(body), heading.lines)
    rows_above = np.searchsorted(body.lines, lines)
    for run in filter(len, np.split(lines, np.flatnonzero(np.diff(rows_above)) + 1)):
        span = f"s {run[0]}-{run[-1]}, from" if len(run) > 1 else f" {run[0]},"
        yield f"{body.cells.counted_in}{span} {body.cells.quoted(int(run[0]))}"


def skipped_line_warnings(body: Body, heading: Heading) -> Iterator[str]:
    cells, shape = body.cells, _RowShape(body)
    rows = (*range(body.first), *range(body.end, len(cells.lines)))
    suspects = [cells.lines[row] for row in rows if _could_be_data(body, heading, shape, row)]
    suspects = sorted([*suspects, *_suspect_comments(body, shape)])
    for line in suspects[:MAX_WARNINGS]:
        or_skip = f", or set skip_rows = {line}" if line < body.lines[0] and cells.first_column is None else ""
        yield (
            f"{cells.place(line)}: {cells.quoted(line)} was passed over, but could be a row of the table. If it is "
            f"one, correct it. If not, remove it{or_skip}."
        )
    if len(suspects) > MAX_WARNINGS:
        yield f"{cells.source}: {len(suspects) - MAX_WARNINGS} more such {cells.counted_in}s were passed over."
    if body.widths.max() == 1:  # In a single column, an empty cell is an empty line.
        empty = np.setdiff1d(np.arange(body.lines[0], body.lines[-1]), np.concatenate([body.lines, cells.comments]))
        if len(empty) == 1:
            yield f"{cells.place(empty[0])} is empty and was passed over. Fill in its value, or remove it."


def is_numeral(word: str) -> bool:
    """Tell whether a word is a number, or what a slip may have left of one."""
    mostly_digits = sum(map(str.isdigit, word)) >= max(DIGIT_SHARE * len(word.strip("-.")), 2)
    return bool(LOOKS_NUMERIC.fullmatch(word) or mostly_digits or re.search(r"\w\.\d", word)) and not DATE.fullmatch(
        word
    )


def _lines_outside(body: Body) -> Indices:
    lines = body.cells.lines
    return np.sort(np.concatenate([lines[: body.first], lines[body.end :], body.cells.comments]))


def _words(text: str) -> list[str]:
    """Split at every possible delimiter, since a damaged row may have the wrong one."""
    return [word for word in re.split(r'[\s,;|&"]+', text[:2000]) if word]


class _RowShape:
    """What the rows of a table look like, for comparison with other lines."""

    def __init__(self, body: Body) -> None:
        cells = body.cells
        numbers = cells.row_numbers(body.typical)
        self.filled_cells = np.count_nonzero(cells.row_kinds(body.typical))
        self.numbers = len(numbers)
        names = (_words(" ".join(cells.text_words(row))) for row in sorted({body.first, body.typical, body.end - 1}))
        self.name = max(names, key=len)
        self._magnitude = abs(numbers[0])
        self._dialect = cells.dialect

    def resembles(self, text: str, spare_words: int) -> bool:
        """Tell whether a line could be a row. With nearly all numbers, it may have `spare_words` beside a name."""
        words = _words(text)
        pattern = "".join("n" if is_numeral(word) else "w" for word in words)
        expected = min(self.numbers, MAX_COMPARED)
        allowed_words = len(self.name) + (spare_words if pattern.count("n") >= expected - 1 else 0)
        if "n" in pattern and pattern.count("w") <= allowed_words:
            return True
        if expected == 1:
            return any(self._magnitude / 2 < abs(self._dialect.number(w) or 0) < 2 * self._magnitude for w in words)
        return spare_words > 0 and "n" * expected in pattern

    def could_be_name(self, text: str) -> bool:
        """Tell whether a line could be a row that has lost all but its name."""
        return bool(self.name) and 0 < len(_words(text)) <= len(self.name) + 2

    def is_named_alike(self, text: str) -> bool:
        """Tell whether a line is a name that differs from those of the rows only in its number, as Chl1 and Chl2 do."""
        return self.could_be_name(text) and _words(text)[0].rstrip("0123456789") == self.name[0].rstrip("0123456789")


def _could_be_data(body: Body, heading: Heading, shape: _RowShape, row: int) -> bool:
    """Judge a row outside the body. One that touches the body needs less likeness than one further away."""
    cells = body.cells
    line = cells.lines[row]
    text, kinds, numbers = cells.line(line), cells.row_kinds(row), cells.row_numbers(row)
    if line in heading.lines:
        return row == body.first - 1 and (heading.may_be_data or _heading_could_be_data(body, shape, row))
    if TEXT not in kinds:
        # A whole number by itself is a count, or some setting of an instrument. At the very top it must be the count.
        is_count = numbers[0] == body.end - body.first or (row > 0 and len(numbers) == 1)
        return not (is_count and numbers[0].is_integer())
    if row == body.first - 1:
        if shape.is_named_alike(text) or all(map(MISSING_VALUE.fullmatch, _words(text))):
            return True
        is_under_heading = any(above < line for above in heading.lines)
        return kinds[0] != BLANK and ((is_under_heading and shape.could_be_name(text)) or shape.resembles(text, 1))
    if row == body.end and not (TOTAL.fullmatch(cells.words(row)[0]) or END_MARK.fullmatch(text)):
        has_shape = shape.could_be_name(text) or np.count_nonzero(kinds) == shape.filled_cells
        return (has_shape and line == body.lines[-1] + 1) or shape.resembles(text, 1)
    return len(numbers) >= max(shape.numbers, 2) and len(numbers) > np.count_nonzero(kinds == TEXT)


def _heading_could_be_data(body: Body, shape: _RowShape, row: int) -> bool:
    """Whole numbers may label the columns, if they label all of them, and so may names such as 1A."""
    cells = body.cells
    text, numbers = cells.line(cells.lines[row]), cells.row_numbers(row)
    if len(numbers):
        columns_to_label = shape.numbers - 1 if cells.row_kinds(body.typical)[0] == NUMBER else shape.numbers
        return len(numbers) < columns_to_label or bool(np.any(numbers != np.round(numbers)))
    words = _words(text)
    if (shape.is_named_alike(text) and shape.numbers == 1) or all(map(MISSING_VALUE.fullmatch, words)):
        return True
    numerals = [word for word in words if is_numeral(word) or DATE.fullmatch(word)]
    is_whole_row = len(numerals) >= shape.numbers and len(words) <= len(numerals) + len(shape.name)
    could_name_sites = shape.numbers > MAX_QUANTITY_COLUMNS or not set(shape.name[:1]).isdisjoint(numerals)
    return is_whole_row and (not could_name_sites or bool(re.search(r"\d\.\d", text)))


def _suspect_comments(body: Body, shape: _RowShape) -> Iterator[int]:
    """Yield the comments in and beside the body that could be rows."""
    comments, top, bottom = body.cells.comments, body.lines[0], body.lines[-1]
    for line in comments[(comments >= top - 1) & (comments <= bottom + 1)]:
        text = body.cells.line(line)
        if _hides_row(text, shape) and not (line < top and _numbers_the_columns(text)):
            yield line


def _hides_row(text: str, shape: _RowShape) -> bool:
    """Tell whether a line is a row that was commented out, perhaps by a slip, or one whose cells are all dashes."""
    if re.fullmatch(r"\s*#{3,12}\s*", text):
        return shape.numbers == 1  # Excel shows a number so if its column is too narrow.
    if not COMMENT.match(text):
        return all(re.fullmatch(r"[-_]{1,2}", word) for word in _words(text))
    words = _words(text if re.match(r"\s*#{3,12}\s", text) else re.sub(r'^[\s"#%!/@]+', "", text))
    expected = min(shape.numbers, MAX_COMPARED)
    ends_like_row = len(words) >= expected and all(map(is_numeral, words[-expected:]))  # A title seldom does.
    return ends_like_row and shape.resembles(" ".join(words), 2 if shape.name else 0)


def _numbers_the_columns(comment: str) -> bool:
    words = _words(re.sub(r"^\s*[#%!/@]{1,2}", "", comment))
    return all(map(str.isdecimal, words)) and counts_up(np.array(words, float))
