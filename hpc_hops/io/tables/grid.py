"""The rows of a table laid out in columns, and the heading of each column."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_hops.arrays import Codes, Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.tables.body import LOOKS_NUMERIC, Body, leading_words
from hpc_hops.io.tables.cells import BLANK, COMMENT, NUMBER, TEXT
from hpc_hops.io.tables.headings import AXIS
from hpc_hops.io.tables.stated import is_unit
from hpc_hops.io.tables.table import counts_up, whole_and_rising
from hpc_hops.model.limits import MAX_NUMBERS

TWO_WORDS = r"(?<=huang)\n(?=rhys)|(?<=rhys)\n(?=factor)|(?<=ation)\n(?=energy)"
HEADING_ROWS = 4  # Origin writes names, units, comments and sometimes a formula.


@dataclass(frozen=True, eq=False)
class Grid:
    """`kinds` and `values` are rows × columns. `packed` says that empty cells only lined the columns up.

    Where blanks separate the cells, a name may have any number of words. `surplus` is how many more each row's name has
    than the typical row's, which has `name_cells`.
    """

    body: Body
    kinds: Codes
    values: Reals
    packed: bool
    surplus: Indices
    name_cells: int

    @property
    def lines(self) -> Indices:
        return self.body.cells.lines[self.body.first : self.body.end]

    @cached_property
    def width(self) -> int:
        """Without the columns that are empty to the end."""
        return int(np.flatnonzero(self.kinds.any(axis=0))[-1]) + 1

    def place(self, row: int | np.integer, column: int | None = None) -> str:
        return self.body.cells.place(int(self.lines[row]), column)

    def words(self, row: int, leading: bool = False) -> list[str]:
        """One for each column. With `leading`, only the first few can be relied on."""
        cells, surplus = self.body.cells, int(self.surplus[row])
        words = cells.words(self.body.first + row, leading)
        words = [word for word in words if word] if self.packed else words
        if surplus:
            own = self.name_cells + surplus
            words = [" ".join(words[:own]), *[""] * (self.name_cells - 1), *words[own:]]
        return words + [""] * (self.kinds.shape[1] - len(words)) * (not leading)


def lay_out(body: Body) -> Grid:
    """The grid, without a first row of numbers that only label the columns."""
    cells = body.cells
    span = slice(cells.starts[body.first], cells.starts[body.end])
    kinds, values, widths = cells.kinds[span], cells.values[span], np.diff(cells.starts[body.first : body.end + 1])
    packed = cells.dialect.delimiter == "\t" and _is_padded(kinds, widths)
    if packed:
        widths = np.add.reduceat(kinds != BLANK, np.cumsum(widths) - widths, dtype=int)
        kinds, values = kinds[kinds != BLANK], values[kinds != BLANK]
    grid = Grid(body, *_rectangle(body, kinds, values, widths), packed, np.zeros(len(widths), int), 0)
    if _is_header(grid.kinds, grid.values):
        rest = {name: getattr(grid, name)[1:] for name in ("kinds", "values", "surplus")}
        grid = replace(grid, body=replace(body, first=body.first + 1, model=max(body.model, body.first + 1)), **rest)
    return _aligned(grid) if cells.dialect.delimiter == " " else grid


def _is_padded(kinds: Codes, widths: Indices) -> bool:
    """Whether runs of tabs only line the columns up, as in a typed file, and do not enclose empty cells."""
    if not (kinds == BLANK).any():
        return False
    filled = np.add.reduceat(kinds != BLANK, np.cumsum(widths) - widths, dtype=np.int32)
    return bool(np.ptp(filled[-50:]) == 0 and np.ptp(widths[-50:]) > 0)


def _rectangle(body: Body, kinds: Codes, values: Reals, widths: Indices) -> tuple[Codes, Reals]:
    shape = len(widths), int(widths.max())
    if len(kinds) == shape[0] * shape[1]:
        return kinds.reshape(shape), values.reshape(shape)
    if shape[0] * shape[1] > min(MAX_NUMBERS, 4 * len(kinds) + 10**6):
        place = body.cells.place(int(body.cells.lines[body.first + widths.argmax()]))
        raise InputError(f"{place}: this row is far longer than the others. Correct it.")
    present = np.arange(shape[1]) < widths[:, None]
    all_kinds, all_values = np.zeros(shape, np.uint8), np.full(shape, np.nan)
    all_kinds[present], all_values[present] = kinds, values
    return all_kinds, all_values


def _aligned(grid: Grid) -> Grid:
    """Move each row so that its numbers stand under the typical row's, however many words its name has."""
    numbers, model = grid.kinds == NUMBER, grid.body.model - grid.body.first
    usual, leads = leading_words(grid.kinds[model]), numbers.argmax(axis=1)
    counts = numbers.sum(axis=1)
    moved = (leads != usual) & (leads > 0) & (counts == counts[model]) & (grid.kinds[:, 0] == TEXT)
    if not usual or grid.kinds[model, 0] != TEXT:
        return grid
    for row in np.flatnonzero(moved):
        moved[row] = not LOOKS_NUMERIC.fullmatch(grid.words(int(row))[leads[row] - 1])
    if not moved.any():
        return grid
    surplus = np.where(moved, leads - usual, 0)
    columns = np.arange(grid.kinds.shape[1] - surplus.min())
    sources = np.where(columns < usual, 0, columns + surplus[:, None])
    pad = ((0, 0), (0, int(np.ptp(surplus)) + 1))
    kinds = np.take_along_axis(np.pad(grid.kinds, pad), np.where(moved[:, None], sources, columns), 1)
    values = np.pad(grid.values, pad, constant_values=np.nan)
    values = np.take_along_axis(values, np.where(moved[:, None], sources, columns), 1)
    return replace(grid, kinds=kinds, values=values, surplus=surplus, name_cells=usual)


def _is_header(kinds: Codes, values: Reals) -> bool:
    """Whether the first row holds numbers that label the columns. Its corner, the cell over the row labels, tells."""
    if len(kinds) < 2:
        return False
    used = np.flatnonzero(kinds.any(axis=0))
    top, below, index = kinds[0, used], kinds[1:, used[0]], values[1:, used[0]]
    labels = values[0, used][top == NUMBER]
    if (top[1:] == TEXT).any() or not labels.size:
        return False
    square, named = len(labels) == len(below), bool((below == TEXT).all())
    repeated = len(labels) > 1 and np.array_equal(np.sort(labels), np.sort(index)) and whole_and_rising(np.sort(labels))
    if not (repeated or whole_and_rising(labels)):
        return False
    indexed = counts_up(labels) and (counts_up(index) or (len(labels) > 1 and whole_and_rising(index)))
    if top[0] == BLANK:
        return bool((top[1:] == NUMBER).all() and (repeated or indexed or named))
    if top[0] == TEXT:
        return bool(repeated or (len(labels) > 1 and (indexed or (counts_up(labels) and square and named))))
    # With blanks as separators, an empty corner leaves the first row one cell short.
    short = top[-1] == BLANK and len(labels) == len(used) - 1 and kinds[1:, used[-1]].any()
    return bool(short and (named or (len(below) > 1 and (repeated or (counts_up(labels) and counts_up(index))))))


@dataclass(frozen=True)
class Heading:
    """One label for each column, or none, and the lines that they stand on.

    It is `doubtful` if a fuller heading stands above it, so that it may be what is left of the first row.
    """

    labels: list[str]
    lines: tuple[int, ...] = ()
    doubtful: bool = False


def heading_of(grid: Grid) -> Heading:
    """From the rows or the comments above the table. A row of units is joined to the row of names above it."""
    cells, first = grid.body.cells, grid.body.first
    rows = range(first - 1, max(first - 1 - HEADING_ROWS, -1), -1)
    lines = [int(cells.lines[row]) for row in rows if row == first - 1 or not (cells.row(row)[0] == NUMBER).any()]
    top, numeric = int(cells.lines[first]), np.flatnonzero((grid.kinds == NUMBER).any(axis=0))
    comments = list(itertools.takewhile(lambda line: line in cells.skipped, (top - 1, top - 2)))
    found = [(labels, line) for line in (*lines, *comments) if any((labels := _fitted(grid, line))[numeric[0] :])]
    for (units, line), (names, above) in itertools.pairwise(found):
        # Cary writes the sample's name over the axis alone, and "Abs" under it is a name as well as a unit.
        named = all(names[column] or not units[column] for column in numeric[1:]) and not any(map(AXIS.match, units))
        if above < line and named and _are_units(units) and (any(map(AXIS.match, names)) or not _are_units(names)):
            return Heading([f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)], (line, above))
    found = [(labels, line) for labels, line in found if line != top - 2 or line in lines]
    if not found:
        return Heading([])
    labels, line = found[0]
    whole = [(names, at) for names, at in found[1:] if at in lines and all(names[column] for column in (0, *numeric))]
    if whole and not labels[0] and grid.kinds[0, 0] == NUMBER and not counts_up(grid.values[:, 0]):
        return Heading(whole[0][0], (whole[0][1],))  # Under the names is a row of comments, with no cell for the axis.
    return Heading(labels, (line,), bool(whole) and (len(numeric) == 1 or labels.count("") > whole[0][0].count("")))


def _fitted(grid: Grid, line: int) -> list[str]:
    """The words of a line, one for each column, if there is such a way to read it."""
    cells, width = grid.body.cells, grid.width
    text = cells.line(line)
    if comment := bool(COMMENT.match(text)):
        text = text.lstrip(" \t#%!/@")
    elif line not in cells.lines:
        return []
    own = cells.dialect.cells(text) if comment else cells.words(int(np.searchsorted(cells.lines, line)))
    spaced = cells.dialect.delimiter == " "
    readings = [(own, spaced)]
    if spaced or comment or grid.packed:
        readings += [(text.split(), True)] * comment + [(re.split(r"\s{2,}|\t", text.strip()), False)]
    for cut, loose in readings:
        words = [word.strip() for word in cut]
        if loose:  # A unit belongs to the name before it, unless the whole line is units.
            joined = re.sub(rf"\n(?=[(\[])|\n(/)\n|{TWO_WORDS}", r" \1", "\n".join(words), flags=re.I).split("\n")
            words = words if all(word[:1] in "([" for word in words) else joined
        if loose and re.search(r"\s(in|of|units?:?)\s", f" {text}", re.IGNORECASE):
            continue  # A title that happens to have a word for each column.
        while len(words) > width and not words[-1]:
            words.pop()
        name_cells = leading_words(grid.kinds[-1]) if spaced else 0
        if name_cells > 1 and (corner := len(words) - (width - name_cells)) in (0, 1):
            words = words[:corner] + [""] * (width - len(words)) + words[name_cells - width :]
        if len(words) == width - 1 > 0 and line == cells.lines[grid.body.first - 1] and _lacks_corner(grid, words):
            words = ["", *words]
        if len(words) == width:
            return words + [""] * (grid.kinds.shape[1] - width)
    return []


def _are_units(words: list[str]) -> bool:
    given = [word for word in words if word not in ("", "-", "1")]
    if any(re.fullmatch(r"[(\[].*[)\]]", word) or (len(word) > 1 and is_unit(word)) for word in given):
        return True
    return bool(given) and all(map(is_unit, given))


def _lacks_corner(grid: Grid, words: list[str]) -> bool:
    """Whether a heading that is one cell short leaves out the corner, as R and aligned text do."""
    kind, value = grid.kinds[0, 0], grid.values[0, 0]
    return bool(kind == TEXT or value in (0, 1) or grid.body.cells.dialect.number(words[0]) == value)
