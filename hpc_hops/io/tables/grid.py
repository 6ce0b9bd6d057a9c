"""Arrange the body of a table in columns, and find the heading of each column."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_hops.arrays import Codes, Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables.body import LOOKS_NUMERIC, Body, cells_before_numbers
from hpc_hops.io.tables.cells import BLANK, COMMENT, NUMBER, TEXT
from hpc_hops.io.tables.stated_units import is_unit, names_an_axis
from hpc_hops.io.tables.table import counts_up, whole_and_rising
from hpc_hops.model.limits import MAX_NUMBERS

MAX_HEADING_ROWS = 4  # Origin writes names, units, comments and sometimes a formula.
# In words that were joined by line feeds, this finds those that make one label: "E (eV)", "E / eV" and "Huang Rhys".
INSIDE_LABEL = r"(?i)\n(?=[(\[])|\n(/)\n|(?<=huang)\n(?=rhys)|(?<=rhys)\n(?=factor)|(?<=ation)\n(?=energy)"


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of a body as rectangular arrays. Rows count from the start of the body."""

    body: Body
    kinds: Codes
    values: Reals
    tabs_align: bool  # Runs of tabs only lined the columns up, so the empty cells between them were dropped.
    # Between blanks, each word of a row's name is a cell. The rows are shifted so that their numbers line up.
    extra_words: Indices  # How many more words each name has than that of the typical row.
    name_words: int = 0  # The words in the name of the typical row.

    @cached_property
    def width(self) -> int:
        """The number of columns, without the empty ones at the end."""
        return int(np.flatnonzero(self.kinds.any(axis=0))[-1]) + 1

    def place(self, row: int | np.integer, column: int | None = None) -> str:
        return self.body.cells.place(self.body.lines[row], column)

    def words(self, row: int, leading: bool = False) -> list[str]:
        """Return the text in each column of a row. With `leading`, only the first few columns can be relied on."""
        words = self.body.cells.words(self.body.first + row, leading)
        if self.tabs_align:
            words = [word for word in words if word]
        if self.extra_words[row]:
            name_end = self.name_words + self.extra_words[row]
            words = _padded([" ".join(words[:name_end])], self.name_words) + words[name_end:]
        return words if leading else _padded(words, self.kinds.shape[1])


class Heading(NamedTuple):
    labels: list[str]  # One for each column, or none.
    lines: tuple[int, ...] = ()
    may_be_data: bool = False  # A fuller heading stands above it, so it may be what is left of the first row.


def _padded(words: list[str], length: int) -> list[str]:
    return words + [""] * (length - len(words))


def make_grid(body: Body) -> Grid:
    """Arrange the body in columns. A first row of numbers that only label the columns is taken out of the body."""
    cells = body.cells
    span = slice(cells.starts[body.first], cells.starts[body.end])
    kinds, values, widths = cells.kinds[span], cells.values[span], body.widths
    tabs_align = False
    if cells.dialect.delimiter == "\t" and BLANK in kinds:
        is_filled = kinds != BLANK
        filled = np.add.reduceat(is_filled, np.cumsum(widths) - widths, dtype=np.int32)
        tabs_align = bool(np.ptp(filled[-50:]) == 0 and np.ptp(widths[-50:]) > 0)
        if tabs_align:
            kinds, values, widths = kinds[is_filled], values[is_filled], filled
    kinds, values = _rectangles(body, kinds, values, widths)
    if _first_row_is_labels(kinds, values):
        body = body._replace(first=body.first + 1, typical=max(body.typical, body.first + 1))
        kinds, values = kinds[1:], values[1:]
    grid = Grid(body, kinds, values, tabs_align, extra_words=np.zeros(len(kinds), int))
    return _align_after_names(grid) if cells.dialect.is_blank_separated else grid


def _rectangles(body: Body, kinds: Codes, values: Reals, widths: Indices) -> tuple[Codes, Reals]:
    """Fill up the short rows with blank cells."""
    shape = len(widths), int(widths.max())
    if len(kinds) == shape[0] * shape[1]:
        return kinds.reshape(shape), values.reshape(shape)
    # A triangle doubles in size. One very long row among many short ones would fill the memory.
    if shape[0] * shape[1] > min(MAX_NUMBERS, 4 * len(kinds) + 10**6):
        place = body.cells.place(body.lines[widths.argmax()])
        raise InputError(f"{place}: this row is far longer than the others. Correct it.")
    present = np.arange(shape[1]) < widths[:, None]
    all_kinds, all_values = np.full(shape, BLANK, np.uint8), np.full(shape, np.nan)
    all_kinds[present], all_values[present] = kinds, values
    return all_kinds, all_values


def _align_after_names(grid: Grid) -> Grid:
    """Shift each row so that its numbers stand under those of the typical row, however many words its name has."""
    typical = grid.body.typical - grid.body.first
    name_words = cells_before_numbers(grid.kinds[typical])
    if not name_words or grid.kinds[typical, 0] != TEXT:
        return grid
    is_number = grid.kinds == NUMBER
    own_words, counts = is_number.argmax(axis=1), is_number.sum(axis=1)
    extra_words = np.where((counts == counts[typical]) & (grid.kinds[:, 0] == TEXT), own_words - name_words, 0)
    for row in np.flatnonzero(extra_words).tolist():
        if LOOKS_NUMERIC.fullmatch(grid.words(row)[own_words[row] - 1]):
            extra_words[row] = 0  # The last word is a damaged number, and not a part of the name.
    if not extra_words.any():
        return grid
    columns = np.arange(grid.kinds.shape[1] - extra_words.min())
    in_shifted_name = (columns < name_words) & (extra_words[:, None] != 0)
    sources = np.where(in_shifted_name, 0, columns + extra_words[:, None])
    padding = ((0, 0), (0, int(np.ptp(extra_words)) + 1))
    kinds = np.take_along_axis(np.pad(grid.kinds, padding), sources, axis=1)
    values = np.take_along_axis(np.pad(grid.values, padding, constant_values=np.nan), sources, axis=1)
    return replace(grid, kinds=kinds, values=values, extra_words=extra_words, name_words=name_words)


def _first_row_is_labels(kinds: Codes, values: Reals) -> bool:
    """Tell whether the numbers of the first row label the columns, from the first column and the corner above it."""
    if NUMBER not in kinds[1:]:
        return False
    used = np.flatnonzero(kinds.any(axis=0))
    top = kinds[0, used]
    labels = values[0, used][top == NUMBER]
    if TEXT in top[1:] or not labels.size:
        return False
    index = values[1:, used[0]]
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


def find_heading(grid: Grid) -> Heading:
    """Take the labels from the rows or the comments above the body. A row of units is joined to the names above it."""
    cells, first = grid.body.cells, grid.body.first
    rows = reversed(range(max(first - MAX_HEADING_ROWS, 0), first))
    row_lines = [int(cells.lines[row]) for row in rows if row == first - 1 or NUMBER not in cells.row_kinds(row)]
    top = int(cells.lines[first])
    comment_lines = itertools.takewhile(lambda line: line in cells.comments, (top - 1, top - 2))
    numeric = np.flatnonzero((grid.kinds == NUMBER).any(axis=0))
    candidates = {line: _labels_in_line(grid, line) for line in (*row_lines, *comment_lines)}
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
            if not labels[0] and grid.kinds[0, 0] == NUMBER and not counts_up(grid.values[:, 0]):
                return Heading(names, (line_above,))  # Under the names is a row of comments, with none for the axis.
            return Heading(labels, (line,), may_be_data=len(numeric) == 1 or labels.count("") > names.count(""))
    return Heading(labels, (line,))


def _labels_in_line(grid: Grid, line: int) -> list[str]:
    """Split a line into one label for each column. Return no labels if there is no way to do that."""
    cells, width = grid.body.cells, grid.width
    blank_separated = cells.dialect.is_blank_separated
    text = cells.line(line)
    is_comment = bool(COMMENT.match(text))
    if is_comment:
        text = text.lstrip(" \t#%!/@")
        as_row = cells.dialect.split(text)
    elif line in cells.lines:
        as_row = cells.words(int(np.searchsorted(cells.lines, line)))
    else:
        return []
    attempts = [_join_label_words(as_row, text) if blank_separated else as_row]
    if is_comment:
        attempts.append(_join_label_words(text.split(), text))
    if is_comment or blank_separated or grid.tabs_align:
        attempts.append(re.split(r"\s{2,}|\t", text.strip()))

    name_words = cells_before_numbers(grid.kinds[-1]) if blank_separated else 0
    for attempt in filter(None, attempts):
        labels = [word.strip() for word in attempt]
        while len(labels) > width and not labels[-1]:
            labels.pop()
        # Names of several words have one label above them, or none.
        corner = len(labels) - (width - name_words)
        if name_words > 1 and corner in (0, 1):
            labels = _padded(labels[:corner], name_words) + labels[corner:]
        if len(labels) == width - 1 > 0 and line == cells.lines[grid.body.first - 1] and _lacks_corner(grid, labels):
            labels = ["", *labels]
        if len(labels) == width:
            return _padded(labels, grid.kinds.shape[1])
    return []


def _join_label_words(words: list[str], text: str) -> list[str]:
    """Make labels of the words between blanks. A title that happens to have a word for each column gives none."""
    if re.search(r"\s(in|of|units?:?)\s", f" {text}", re.IGNORECASE):
        return []
    if all(word[:1] in "([" for word in words):
        return words  # The whole line is units.
    return re.sub(INSIDE_LABEL, r" \1", "\n".join(words)).split("\n")


def _lacks_corner(grid: Grid, labels: list[str]) -> bool:
    """Tell whether a heading that is one cell short has no label above the row names, as R writes it."""
    value = grid.values[0, 0]
    return bool(grid.kinds[0, 0] == TEXT or value in (0, 1) or grid.body.cells.dialect.number(labels[0]) == value)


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
