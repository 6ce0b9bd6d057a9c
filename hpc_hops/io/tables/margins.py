"""Interpret the lines around the body of a table: find its heading, and warn of lines that could be damaged rows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from string import digits
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Indices
from hpc_hops.io.tables.body import DATE, LOOKS_NUMERIC, MISSING_VALUE, TOTAL, Body, padded
from hpc_hops.io.tables.cells import BLANK, COMMENT, NUMBER, TEXT, TRAILING_COMMENT
from hpc_hops.io.tables.stated_units import is_unit, names_an_axis
from hpc_hops.io.tables.table import MAX_QUANTITY_COLUMNS, counts_up

MAX_HEADING_ROWS = 4  # Origin writes names, units, comments and sometimes a formula.
MAX_CAPTIONS = 200  # Each caption is searched for units, which would be slow for a file full of comments.
MAX_WARNINGS = 5  # A user who has seen this many suspect lines needs no more.
OUTLIER = 100  # A row with a long name may be a title if it has a number this many times larger than all in its column.
# In words that were joined by line feeds, this finds those that make one label: "E (eV)", "E / eV" and "Huang Rhys".
INSIDE_LABEL = r"(?i)\n(?=[(\[])|\n(/)\n|(?<=huang)\n(?=rhys)|(?<=rhys)\n(?=factor)|(?<=ation)\n(?=energy)"
END_MARK = re.compile(r"\W*(end|eof|stop)\b.*|\W*", re.IGNORECASE)


class Heading(NamedTuple):
    labels: list[str]  # One for each column, or none.
    lines: tuple[int, ...] = ()
    may_be_data: bool = False  # A fuller heading stands above it, so it may be what is left of the first row.


def find_heading(body: Body) -> Heading:
    """Take the labels from the rows or the comments above the body. A row of units is joined to the names above it."""
    cells, first, top = body.cells, body.first, int(body.lines[0])
    rows = reversed(range(max(first - MAX_HEADING_ROWS, 0), first))
    row_lines = [int(cells.lines[row]) for row in rows if row == first - 1 or NUMBER not in cells.row_kinds(row)]
    comment_lines = itertools.takewhile(lambda line: line in cells.comments, (top - 1, top - 2))
    numeric = np.flatnonzero((body.kinds == NUMBER).any(axis=0))
    candidates = {line: _labels_in_line(body, line) for line in (*row_lines, *comment_lines)}
    candidates = {line: labels for line, labels in candidates.items() if any(labels[numeric[0] :])}

    for (line, units), (line_above, names) in itertools.pairwise(candidates.items()):
        if line_above < line and _are_units_under_names(units, names, numeric):
            labels = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
            return Heading(labels, (line, line_above))
    if top - 2 not in row_lines:
        candidates.pop(top - 2, None)  # The upper of two comments counts only as the names above a row of units.
    if not candidates:
        return Heading([])
    (line, labels), *higher = candidates.items()
    for line_above, names in higher:
        if line_above in row_lines and all(names[column] for column in (0, *numeric)):
            if not labels[0] and body.kinds[0, 0] == NUMBER and not counts_up(body.values[:, 0]):
                return Heading(names, (line_above,))  # Under the names is a row of comments, with none for the axis.
            return Heading(labels, (line,), may_be_data=len(numeric) == 1 or labels.count("") > names.count(""))
    return Heading(labels, (line,))


def _labels_in_line(body: Body, line: int) -> list[str]:
    """Split a line into one label for each column. Return no labels if there is no way to do that."""
    cells, width, text = body.cells, body.width, body.cells.line(line)
    blank_separated, is_comment = cells.dialect.is_blank_separated, COMMENT.match(text)
    if is_comment:
        text = text.lstrip(" \t#%!/@")
        as_row = cells.dialect.split(text)
    else:
        as_row = cells.words(int(np.searchsorted(cells.lines, line))) if line in cells.lines else []
    attempts = [_join_label_words(as_row, text) if blank_separated else as_row]
    if is_comment:
        attempts.append(_join_label_words(text.split(), text))
    if as_row and (is_comment or blank_separated or body.tabs_align):
        attempts.append(re.split(r"\s{2,}|\t", text.strip()))

    name_words = int(np.argmax(body.kinds[-1] == NUMBER)) if blank_separated else 0
    for attempt in filter(None, attempts):
        labels = [word.strip() for word in attempt]
        while len(labels) > width and not labels[-1]:
            labels.pop()
        # Names of several words have one label above them, or none.
        corner = len(labels) - (width - name_words)
        if name_words > 1 and corner in (0, 1):
            labels = padded(labels[:corner], name_words) + labels[corner:]
        # R writes no label above the names or the numbers of the rows.
        is_one_short = len(labels) == width - 1 > 0 and line == cells.lines[body.first - 1]
        if is_one_short and (body.kinds[0, 0] == TEXT or body.values[0, 0] in (0, 1, cells.dialect.number(labels[0]))):
            labels = ["", *labels]
        if len(labels) == width:
            return padded(labels, body.kinds.shape[1])
    return []


def _join_label_words(words: list[str], text: str) -> list[str]:
    """Make labels of the words between blanks. A title that happens to have a word for each column gives none."""
    if re.search(r"\s(in|of|units?:?)\s", f" {text}", re.IGNORECASE):
        return []
    if all(word[:1] in "([" for word in words):
        return words  # The whole line is units.
    return re.sub(INSIDE_LABEL, r" \1", "\n".join(words)).split("\n")


def _are_units_under_names(units: list[str], names: list[str], numeric: Indices) -> bool:
    # Cary writes the sample's name above the axis alone, and "Abs" in the next row is a name as well as a unit.
    if any(units[column] and not names[column] for column in numeric[1:]) or any(map(names_an_axis, units)):
        return False
    return _are_units(units) and (any(map(names_an_axis, names)) or not _are_units(names))


def _are_units(words: list[str]) -> bool:
    given = [word for word in words if word not in ("", "-", "1")]
    if any(re.fullmatch(r"[(\[].*[)\]]", word) or (len(word) > 1 and is_unit(word)) for word in given):
        return True
    return bool(given) and all(map(is_unit, given))


def captions_and_notes(body: Body, heading: Heading) -> tuple[tuple[str, ...], list[str]]:
    """Return the text around the table with any comment on its first row, and a note for each run of skipped lines."""
    cells = body.cells
    lines = np.concatenate([cells.lines[: body.first], cells.lines[body.end :], cells.comments])
    lines = np.setdiff1d(lines, heading.lines)
    captions = [cells.line(line)[:500] for line in lines[:MAX_CAPTIONS]]
    if comment := TRAILING_COMMENT.search(cells.line(body.lines[0])):
        captions.append(comment[0])
    notes = []
    for run in filter(len, np.split(lines, np.flatnonzero(np.diff(np.searchsorted(body.lines, lines))) + 1)):
        span = f"s {run[0]}-{run[-1]}, from" if len(run) > 1 else f" {run[0]},"
        notes.append(f"{cells.counted_in}{span} {cells.quoted(int(run[0]))}")
    return tuple(captions), notes


def skipped_line_warnings(body: Body, heading: Heading) -> Iterator[str]:
    cells, top, bottom = body.cells, body.lines[0], body.lines[-1]
    for line in sorted(_suspect_lines(body, heading))[:MAX_WARNINGS]:
        or_skip = f", or set skip_rows = {line}" if line < top and cells.first_column is None else ""
        yield (
            f"{cells.place(line)}: {cells.quoted(line)} was passed over, but could be a row of the table. If it is "
            f"one, correct it. If not, remove it{or_skip}."
        )
    for row in (row for row in sorted({0, len(body.lines) - 1}) if body.shifts.get(row, 0) > 0):
        sizes = np.nan_to_num(np.abs(body.values))
        if np.count_nonzero(sizes[row]) == 1 or np.any(sizes[row] > OUTLIER * np.delete(sizes, row, 0).max(axis=0)):
            yield f"{body.place(row)} was read as a row of the table. If it is a title or a remark, start it with #."
    if body.width == 1:  # In a single column, an empty cell is an empty line.
        empty = np.setdiff1d(np.arange(top, bottom), np.concatenate([body.lines, cells.comments]))
        if len(empty) == 1:
            yield f"{cells.place(empty[0])} is empty and was passed over. Fill in its value, or remove it."


def is_numeral(word: str) -> bool:
    """Tell whether a word is a number, or what a slip may have left of one."""
    return bool(LOOKS_NUMERIC.fullmatch(word) or re.search(r"\w\.\d|^\W*\w?\d\d+$", word)) and not DATE.fullmatch(word)


def _words(text: str) -> list[str]:
    """Split at every possible delimiter, since a damaged row may have the wrong one."""
    return re.findall(r'[^\s,;|&"]+', text)


def _suspect_lines(body: Body, heading: Heading) -> Iterator[int]:
    """Yield the skipped lines that could be rows. One that touches the body needs less likeness than the others."""
    cells, top, bottom = body.cells, body.lines[0], body.lines[-1]
    usual = cells.row_numbers(body.typical)
    count = len(usual)
    name = max((_words(" ".join(cells.text_words(row))) for row in (body.first, body.typical, body.end - 1)), key=len)

    for line in cells.comments[(cells.comments >= top - 1) & (cells.comments <= bottom + 1)]:
        words = _words(re.sub(r'^[\s"]*[#%!/@]{1,2}(?!#{2,10}(\s|$))', "", cells.line(line)))
        numbers_the_columns = line < top and all(map(str.isdecimal, words)) and counts_up(np.array(words, float))
        is_row = count <= len(words) <= count + (len(name) + 2 if name else 0) and all(map(is_numeral, words[-count:]))
        if (is_row and not numbers_the_columns) or (words and {*words} <= {"-", "--", "_"}):
            yield line

    for row in (*range(body.first), *range(body.end, len(cells.lines))):
        line, kinds, numbers = cells.lines[row], cells.row_kinds(row), cells.row_numbers(row)
        words = _words(cells.line(line))
        numerals = (is_numeral(word) or (DATE.match(word) and line in heading.lines) for word in words)
        pattern = "".join("n" if numeral else "w" for numeral in numerals)  # A letter for each number or word.
        resembles_row = "n" in pattern and pattern.count("w") <= len(name) + (pattern.count("n") >= count - 1)
        # Many a title has one number in it, so a single number must also be of the usual size.
        has_row_inside = "n" * count in pattern and (count > 1 or any(np.isclose(numbers, usual, rtol=0.5)))
        could_be_name = bool(name) and 0 < len(words) <= len(name) + 2
        is_named_alike = could_be_name and words[0].rstrip(digits) == name[0].rstrip(digits)
        if line in heading.lines:
            is_like_row = (resembles_row and "n" * count in pattern) or (is_named_alike and count == 1)
            is_suspect = heading.may_be_data or (_are_odd_labels(body, row) and (len(numbers) > 0 or is_like_row))
        elif TEXT not in kinds:  # A whole number by itself is the count of the rows, or a setting in a header.
            is_suspect = not (numbers[0] == len(body.lines) or (row and len(numbers) == 1 and numbers[0].is_integer()))
        elif row == body.first - 1 and (kinds[0] != BLANK or is_named_alike):
            is_under_heading = any(above < line for above in heading.lines)
            is_suspect = resembles_row or has_row_inside or is_named_alike or (could_be_name and is_under_heading)
        elif row == body.end and not (END_MARK.fullmatch(cells.line(line)) or TOTAL.fullmatch(cells.words(row)[0])):
            has_shape = could_be_name or np.count_nonzero(kinds) == np.count_nonzero(cells.row_kinds(body.typical))
            is_suspect = resembles_row or has_row_inside or (has_shape and line == bottom + 1)
        else:
            is_suspect = len(numbers) >= max(count, 2) and len(numbers) > int(np.count_nonzero(kinds == TEXT))
        if is_suspect:
            yield line


def _are_odd_labels(body: Body, row: int) -> bool:
    """Whole numbers may label the columns if they label all of them, and names such as 1A those of a matrix."""
    cells, numbers = body.cells, body.cells.row_numbers(row)
    if len(numbers):
        return len(numbers) < np.sum(cells.row_kinds(body.typical)[1:] == NUMBER) or bool(np.any(numbers % 1))
    words, is_wide = cells.words(row), len(cells.row_numbers(body.typical)) > MAX_QUANTITY_COLUMNS
    could_name_sites = is_wide or body.words(0)[0] in words[1:]
    return not could_name_sites or any(re.search(r"\d\.\d", word) or MISSING_VALUE.fullmatch(word) for word in words)
