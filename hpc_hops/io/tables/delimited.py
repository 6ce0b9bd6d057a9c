"""From the cells of a text or a sheet to a table: which columns are numbers, which name the rows, and what is wrong."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables import surroundings
from hpc_hops.io.tables.body import LOOKS_NUMERIC, SUMMARY, find_body, is_missing, is_numeral
from hpc_hops.io.tables.cells import BLANK, NUMBER, TEXT, Cells
from hpc_hops.io.tables.dialect import complex_value
from hpc_hops.io.tables.grid import Grid, heading_of, lay_out
from hpc_hops.io.tables.stated import is_unit
from hpc_hops.io.tables.table import PERCENTAGES, Columns, Table, chosen_columns, counts_up, whole_and_rising
from hpc_hops.model.limits import MAX_SITES
from hpc_hops.wording import listed, shown

INDEX = re.compile(r"sites?|index|no\.?|nr\.?|number|[ni#]|mode|id|pigment|unnamed: 0")
RESIDUE = re.compile(r"res(idues?|id|i|seq)?([ _]?(id|no\.?|num(ber)?))?")
# A row with a longer name is suspect if one of its numbers is this many times larger than all others in the column.
OUTLIER = 100


def find_table(cells: Cells, columns: Columns | None = None, block: int | None = None) -> Table:
    """The table, with NaN where a row lacks a cell."""
    grid = lay_out(find_body(cells, block))
    labels = (heading := heading_of(grid)).labels
    numeric, naming = _sorted_columns(grid, labels, strict=columns is None)
    names = _names(grid, naming)
    if columns is None:
        keep = _in_order_of_rows(numeric, labels, names)
    else:
        keep = chosen_columns(columns, labels, grid.width, cells.source)
    _refuse_faults(grid, keep)
    undefined = _undefined(grid, keep)
    for column, unit in (*_units(grid, keep), *_percentages(grid, keep)):
        labels = list(labels) or [""] * grid.kinds.shape[1]
        labels[column] = f"{labels[column]} ({unit})".strip()
    body, left = grid.body, sorted(set(range(grid.width)) - set(keep))
    doubts = [*surroundings.doubts(body, heading), *_row_doubts(grid, keep), *_lone_grouping(grid)]
    shifted = "" if columns is None else _shifted_row(grid)
    doubts += _column_doubts(grid, left, keep, labels) if columns is None else filter(None, [shifted])
    return Table(
        grid.values if keep == list(range(grid.kinds.shape[1])) else grid.values[:, keep],
        grid.lines,
        tuple(labels[column] for column in keep) if labels else (),
        cells.source,
        cells.counted_in,
        cells.dialect.hint,
        names=names,
        corner=" ".join(labels[column] for column in naming).strip() if labels else "",
        captions=surroundings.captions(body, heading),
        notes=(*body.notes, *surroundings.notes(body, heading), *_column_notes(grid, left, labels)),
        doubts=tuple(doubts),
        thousands=_thousands(cells),
        undefined=undefined,
        shifted=shifted,
        uneven=cells.dialect.delimiter == " " and len(numeric) > 2 and not grid.kinds[:, numeric].all(),
    )


def _sorted_columns(grid: Grid, labels: list[str], strict: bool) -> tuple[list[int], list[int]]:
    """The columns of numbers, and those that name the rows. The rest are empty, or remarks."""
    cells = grid.body.cells
    numbers, texts = (grid.kinds == NUMBER).sum(axis=0), (grid.kinds == TEXT).sum(axis=0)
    numeric: list[int] = []
    wordy: list[int] = []
    for column, word in enumerate(grid.words(0)[: len(numbers)]):
        if numbers[column] or (texts[column] and not _is_label(word, leading=not numeric)):
            numeric.append(column)
        elif texts[column]:
            wordy.append(column)
        elif strict and word == "-" and cells.dialect.delimiter == " " and len(grid.kinds) in numbers[column + 1 :][:1]:
            raise InputError(f"{grid.place(0)}: a minus stands apart from the number after it. Remove it or the space.")
    before = [column for column in wordy if column < numeric[0]]
    for column in (column for column in numeric if labels and RESIDUE.fullmatch(labels[column].lower())):
        serials = grid.values[grid.kinds[:, column] == NUMBER, column]
        if np.array_equal(serials, np.round(serials)):
            if numeric == [column] and strict:
                raise InputError(f"{cells.source}: it lists residues, but no values for them. Add that column.")
            return [other for other in numeric if other != column], [*before, column]
    if len(numeric) > 1 and labels and not texts[numeric[0]]:
        index, name = grid.values[:, numeric[0]], labels[numeric[0]].lower()
        headed = [cells.dialect.number(labels[column]) for column in numeric[1:]]
        repeated = len(headed) == len(index) == len(set(headed)) and set(headed) == set(map(float, index))
        unnamed = not name and all(labels[column] for column in numeric[1:])
        numbered = counts_up(index) and unnamed
        if repeated or numbered or (whole_and_rising(index) and INDEX.fullmatch(name)):
            return numeric[1:], [*before, numeric[0]]
    return numeric, before or [column for column in wordy if texts[column] == len(grid.kinds)][:1]


def _is_label(word: str, leading: bool) -> bool:
    """Whether a column that starts with this word can be passed over. One of spoilt numbers cannot."""
    if complex_value(word) is not None or re.fullmatch(r"\*{3,}|#[A-Z].*|\W*(\d*[.,]\d.*|\d+ ?(cm|nm|m?eV).*)", word):
        return False
    if re.search(r"[^\W\d_]", word) or not re.search(r"\d", word):
        return True
    return bool(re.fullmatch(r"[#(\[]?\d+[:)\]']?|\d+([-_/]\d+)+" if leading else r"#\d+", word))


def _names(grid: Grid, naming: list[int]) -> tuple[str, ...]:
    """Only sites have use for names, so a longer table is spared the work."""
    if not naming or len(grid.kinds) > MAX_SITES:
        return ()

    def name(row: int) -> str:
        words, values = grid.words(row, leading=naming[-1] < 4), grid.values[row]
        cells = ([f"{values[at]:.10g}"] if grid.kinds[row, at] == NUMBER else words[at : at + 1] for at in naming)
        return " ".join(filter(None, itertools.chain(*cells)))

    return tuple(map(name, range(len(grid.kinds))))


def _in_order_of_rows(keep: list[int], labels: list[str], names: tuple[str, ...]) -> list[int]:
    """The columns of a matrix whose rows have the same labels, put in the order of its rows."""

    def plain(name: str) -> str:
        return re.sub(r"[\s_.-]|\s*[(\[].*", "", name).lower() or name

    for spelling in (str, plain) if labels and len(keep) == len(names) else ():
        places = {spelling(labels[column]): column for column in keep}
        if len(places) == len(names) and set(map(spelling, names)) == set(places):
            return [places[spelling(name)] for name in names]
    return keep


def _refuse_faults(grid: Grid, keep: list[int]) -> None:
    cells, last = grid.body.cells, len(grid.kinds) - 1
    if last and SUMMARY.fullmatch(name := grid.words(last, leading=True)[0]):
        raise InputError(f"{grid.place(-1)}: the row {shown(name)} is not data. Remove it.")
    empty = np.flatnonzero(~grid.kinds[:, keep].any(axis=1))
    if len(empty) == len(grid.kinds):
        raise InputError(f"{cells.source}: the chosen columns hold no numbers. Check `columns`, which count from 1.")
    if len(keep) > 1 and empty.size and grid.kinds[empty[0], 0] == TEXT:
        place = grid.place(empty[0], keep[0])
        raise InputError(f"{place}: the cell is empty, as are those after it. Fill in the row, or remove it.")


def _undefined(grid: Grid, keep: list[int]) -> str:
    """The message about the first cell that says that it has no value. Any other that is no number is refused."""
    wrong = np.argwhere(((grid.kinds != BLANK) & ~np.isfinite(grid.values))[:, keep])
    for row, column in wrong:
        if grid.kinds[row, keep[column]] == TEXT and not is_missing(grid.words(row)[keep[column]]):
            raise _not_a_number(grid, int(row), keep[column])
    return str(_not_a_number(grid, int(wrong[0, 0]), keep[wrong[0, 1]])) if len(wrong) else ""


def _not_a_number(grid: Grid, row: int, column: int) -> InputError:
    cells, words = grid.body.cells, grid.words(row)
    word, place = words[column], grid.place(row, column)
    if complex_value(word) is not None or complex_value(",".join(words[column : column + 2])) is not None:
        return InputError(f"{place}: {shown(word)} is complex. Only real values can be used: give real ones.")
    wordy = row == 0 and cells.dialect.number(word) is None and not LOOKS_NUMERIC.fullmatch(word)
    remedy = f" If this line is a title, pass over it with skip_rows = {grid.lines[0]}." if wordy else ""
    if re.fullmatch(r"[-+]?\d*[.,]\d+", word):
        remedy += f' The rest of the file has the decimal mark "{cells.dialect.decimal}".'
    return InputError(f"{place}: {shown(word)} is not a finite number. Correct it.{remedy}")


def _units(grid: Grid, keep: list[int]) -> Iterator[tuple[int, str]]:
    """The columns in which a unit follows every number, as in "22.3 meV", each with that unit."""
    wordy = grid.kinds == TEXT
    for column in map(int, np.intersect1d(keep, np.flatnonzero(wordy.any(axis=0)) - 1)):
        rows = np.flatnonzero(wordy[:, column + 1])
        words = [grid.words(int(row))[column + 1] for row in rows[:MAX_SITES]]
        stated = [word for word in words if is_unit(word) and (len(word) > 1 or len(set(words)) == 1)]
        if not stated:
            continue
        if len(set(stated)) > 1 or (len(stated) < min(len(grid.kinds), MAX_SITES) and rows[words.index(stated[0])]):
            place = grid.place(rows[words.index(stated[-1])], column + 1)
            raise InputError(f"{place}: the unit {shown(stated[-1])} is not that of every row. Use one for all.")
        yield column, stated[0].strip("()[]")


def _percentages(grid: Grid, keep: list[int]) -> Iterator[tuple[int, str]]:
    if "%" not in grid.body.cells.text or not re.search(r"\d\s?%", grid.body.cells.text):
        return
    signs = np.array([[word.endswith("%") for word in grid.words(row)[: grid.width]] for row in range(len(grid.kinds))])
    for column in (column for column in keep if signs[:, column].any()):
        if (bare := np.isfinite(grid.values[:, column]) & ~signs[:, column]).any():
            raise InputError(f"{grid.place(bare.argmax(), column)}: it lacks the % of other rows. Add it.")
        yield column, PERCENTAGES


def _column_notes(grid: Grid, left: list[int], labels: list[str]) -> Iterator[str]:
    words = [label or word for label, word in itertools.zip_longest(labels, grid.words(0))]
    filled = [f"{column + 1} ({shown(words[column])})" for column in left if grid.kinds[:, column].any()]
    if filled:
        yield f"column{'s' * (len(filled) > 1)} {listed(filled, 'and')}"


def _column_doubts(grid: Grid, left: list[int], keep: list[int], labels: list[str]) -> list[str]:
    """Columns without a number that should perhaps have had some. In a table of one row, any cell can be such."""
    words, doubts = grid.words(0), []
    for column in left:
        kinds, later = grid.kinds[:, column], column > min(keep)
        if not kinds.any():
            suspect = (labels and labels[column] and later) or (len(kinds) == 1 and not labels)
        else:
            spoilt = kinds[0] == TEXT and is_numeral(words[column]) and (len(kinds) == 1 or later)
            suspect = spoilt or (len(kinds) == 1 and later and not is_unit(words[column]))
        if suspect:
            found = f"holds {shown(words[column])}" if words[column] else "is empty"
            doubts.append(
                f"{grid.place(0, column)} {found}, and that column was passed over. If it should "
                "have numbers, correct it. If not, name the others in `columns`."
            )
    return doubts[:3]


def _shifted_row(grid: Grid) -> str:
    """A row with a cell too many or too few would hand `columns` its neighbours' numbers."""
    body, numbers = grid.body, grid.kinds == NUMBER
    model = body.model - body.first
    ends = numbers.shape[1] - numbers[:, ::-1].argmax(axis=1)
    odd = ends != np.bincount(ends).argmax()
    if body.cells.dialect.delimiter == " " or grid.packed:
        odd |= numbers.argmax(axis=1) != numbers[model].argmax()
    else:
        widths = np.diff(body.cells.starts[body.first : body.end + 1])
        odd &= widths != np.bincount(widths).argmax()
    problem = "has more or fewer cells than the other rows, so `columns` may take the wrong ones from it"
    return f"{grid.place(odd.argmax())} {problem}. Give every row the same cells." if odd.any() else ""


def _row_doubts(grid: Grid, keep: list[int]) -> Iterator[str]:
    """A title that ends in numbers looks like a row with a long name."""
    for row in {0, len(grid.kinds) - 1}:
        if grid.surplus[row] > 0:
            sizes = np.nan_to_num(np.abs(grid.values[:, keep]))
            if len(keep) == 1 or np.any(sizes[row] > OUTLIER * np.delete(sizes, row, 0).max(axis=0)):
                line = f"{grid.place(row)}: {grid.body.cells.quoted(int(grid.lines[row]))}"
                yield f"{line} was read as a row of the table. If it is a title or a remark, start it with #."


def _lone_grouping(grid: Grid) -> Iterator[str]:
    """Where no other number has its digits grouped, 1,175 may be a slip for 1.175."""
    cells = grid.body.cells
    other = "," if cells.dialect.decimal == "." else "."
    if other == cells.dialect.delimiter or not 1 <= cells.text.count(other) <= 100:
        return
    found = re.findall(rf"(?<![\w.,])[1-9]\d{{0,2}}[{other}]\d{{3}}(?:[.,]\d*)?(?![\w.,])", cells.text)
    if len(found) == 1 and found[0][-4] == other and (value := cells.dialect.number(found[0])) in np.abs(grid.values):
        yield (
            f'{cells.source}: {found[0]} was read as {value:g}, since the decimal mark is "{cells.dialect.decimal}". '
            "No other number has a thousands separator: check it."
        )


def _thousands(cells: Cells) -> str:
    cell, mark = cells.dialect.grouped, cells.dialect.decimal
    return cell and (
        f'{cells.source}: {cell} could be {cells.dialect.number(cell):g}, but all entries with a "{mark}" have '
        f"three digits after it, so that could be a thousands separator. For {cell.replace(mark, '')} set decimal = "
        f'"{"," if mark == "." else "."}"; otherwise set decimal = "{mark}".'
    )
