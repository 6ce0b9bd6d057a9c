"""Find the table among the cells of a text file: set titles, labels and footers aside, and refuse anything else."""

from __future__ import annotations

import re

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.files.cells import BLANK, COMMENT, NUMBER, TEXT, Cells
from hpc_hops.files.dialect import complex_value
from hpc_hops.files.table import Columns, Table, chosen_columns, counts_up, whole_and_rising
from hpc_hops.model.limits import MAX_NUMBERS
from hpc_hops.model.wording import shown

LOOKS_NUMERIC = re.compile(r"[~≈<>]?[-+(]?[.,]?\d[^\s]*|\*{3,}|#.*|n/?a|null|none", re.IGNORECASE)
SUMMARY = re.compile(r"(totals?|sum|summe|mean|average|Σ):?", re.IGNORECASE)
DATE_OR_WORD = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}.*|\d\d?:\d\d.*|.*[^\W\d_]{2}.*")


def find_table(cells: Cells, source: str, columns: Columns | None) -> Table:
    """The table, with NaN where a row lacks a cell."""
    first, end = _body(cells, source)
    kinds, values = _grid(cells, first, end, source)
    rows = np.arange(first, end)
    if _is_header(kinds, values):
        kinds, values, rows = kinds[1:], values[1:], rows[1:]
    labels = _labels(cells, int(rows[0]), kinds)
    if columns is not None:
        width = int(np.flatnonzero(kinds.any(axis=0))[-1]) + 1
        keep = chosen_columns(columns, labels, width, source)
    else:
        keep = _numeric_columns(cells, source, int(rows[0]), kinds, values, labels)
        keep = _in_order_of_rows(cells, rows, keep, labels)
    if len(rows) > 1 and SUMMARY.fullmatch(name := cells.first_word(int(rows[-1]))):
        raise InputError(f"{source}, line {cells.lines[rows[-1]]}: the row {shown(name)} is not data. Remove it.")
    if keep != list(range(kinds.shape[1])):
        kinds, values = kinds[:, keep], values[:, keep]
    names = tuple(labels[column] for column in keep) if labels else ()
    table = Table(values, cells.lines[rows], names, source, "line", cells.dialect.hint)
    wrong = (kinds == TEXT) | ((kinds == NUMBER) & ~np.isfinite(values))
    if wrong.any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise _not_a_number(cells, table, int(row), int(rows[row]), keep[column])
    if not kinds.any():
        raise InputError(f"{source}: the chosen columns hold no numbers. Check `columns`, which count from 1.")
    return table


def _not_a_number(cells: Cells, table: Table, row: int, cell_row: int, column: int) -> InputError:
    words = cells.words(cell_row)
    if len(words) != len(cells.row(cell_row)[0]) or _padded_with_tabs(cells):
        words = [word for word in words if word]
    word = words[min(column, len(words) - 1)]
    place = f"{table.place(row)}, column {column + 1}"
    if complex_value(word) is not None or complex_value(",".join(words[column : column + 2])) is not None:
        return InputError(f"{place}: {shown(word)} is complex. Only real values can be used: give real ones.")
    wordy = row == 0 and cells.dialect.number(word) is None and not LOOKS_NUMERIC.fullmatch(word)
    remedy = f" If this line is a title, pass over it with skip_rows = {table.lines[0]}." if wordy else ""
    if re.fullmatch(r"[-+]?\d*[.,]\d+", word):
        remedy += f' The rest of the file has the decimal mark "{cells.dialect.decimal}".'
    return InputError(f"{place}: {shown(word)} is not a finite number. Correct it.{remedy}")


def _body(cells: Cells, source: str) -> tuple[int, int]:
    """The first row of the table and the one after its last."""
    if not (cells.kinds == NUMBER).any():
        suspects = (word for row in range(min(len(cells.lines), 5)) for word in cells.words(row))
        if any(complex_value(word) is not None for word in suspects):
            raise InputError(f"{source}: the entries are complex. Only real values can be used: give real ones.")
        raise InputError(f"{source}: no numbers were found. Save them as plain text or CSV, or name the `delimiter`.")
    numbers = np.add.reduceat(cells.kinds == NUMBER, cells.starts[:-1], dtype=np.int32)
    texts = np.add.reduceat(cells.kinds == TEXT, cells.starts[:-1], dtype=np.int32)
    # The model row has the commonest count of words, with each row weighted by its numbers. Later rows win a tie.
    weights = np.bincount(texts, weights=numbers)
    usual = texts[np.flatnonzero(weights[texts] == weights.max())[-1]]
    alike = np.flatnonzero((texts == usual) & (numbers > 0))
    model = int(alike[len(alike) // 2])
    first, end = 0, len(numbers)
    while first < model and _is_title(cells, first, model):
        first += 1
    while end - 1 > model and _is_prose(cells, end - 1, model, footer=True):
        end -= 1
    if _is_count(cells, first, numbers[first:end]):
        first += 1
        while first < model and _is_prose(cells, first, model):
            first += 1
    gaps = first + np.flatnonzero(numbers[first:end] == 0)
    if gaps.size and not LOOKS_NUMERIC.fullmatch(next(filter(None, cells.words(gaps[0])))):
        raise InputError(
            f"{source}, line {cells.lines[gaps[0]]}: {shown(cells.line(int(cells.lines[gaps[0]])).strip())} stands "
            "among the numbers. Keep one table in a file, start remarks with #, or pass over lines with `skip_rows`."
        )
    return first, end


def _is_title(cells: Cells, row: int, model: int) -> bool:
    """A line such as "Table 2" could be a row with a slip in it, but not if more prose follows."""
    if _is_prose(cells, row, model):
        return True
    named = cells.first_word(row)[:1].isalpha() and cells.row(row)[0][0] == TEXT and cells.row(model)[0][0] != TEXT
    return bool(named and _is_prose(cells, row + 1, model))


def _is_prose(cells: Cells, row: int, model: int, footer: bool = False) -> bool:
    """Whether a row is a title, a header or a footer. A row of data with a slip in it is not."""
    kinds, pattern = (kinds[kinds != BLANK] for kinds in (cells.row(row)[0], cells.row(model)[0]))
    numbers, texts, labels = (kinds == NUMBER).sum(), (kinds == TEXT).sum(), (pattern == TEXT).sum()
    if not texts:
        return False
    words = [word for word, kind in zip(cells.words(row), cells.row(row)[0], strict=False) if kind == TEXT]
    spoilt = sum(bool(LOOKS_NUMERIC.fullmatch(word)) and not DATE_OR_WORD.fullmatch(word) for word in words)
    if not numbers:
        # Labels such as 1A and 2A look like spoilt numbers; complex numbers and missing values do not pass for labels.
        broken = any(
            complex_value(word) is not None or re.fullmatch(r"#.*|\*{3,}|[-+.,\dEe~≈<>]+", word) for word in words
        )
        return not (spoilt and len(kinds) <= len(pattern) and (footer or broken or len(kinds) == 1 == len(pattern)))
    if texts <= labels:
        return bool(labels and numbers <= 2 and numbers < (pattern == NUMBER).sum() and _is_even(cells, row, footer))
    if np.array_equal(kinds[: len(pattern)], pattern):
        return False  # a whole row of data, with a remark after it
    if spoilt and numbers + spoilt >= len(pattern) - labels:
        return False
    if len(kinds) == len(pattern):
        return bool(texts - labels >= 2 and texts > numbers)
    return bool(numbers < len(pattern) - labels or texts - labels >= 2 or len(pattern) == 1)


def _is_even(cells: Cells, row: int, footer: bool) -> bool:
    """Whether the two rows after a title have one length, so that it cannot be the tip of a triangle."""
    if footer or row + 2 >= len(cells.lines):
        return False
    numbers = [int((cells.row(row + step)[0] == NUMBER).sum()) for step in (1, 2)]
    return numbers[0] == numbers[1] or numbers[0] == 0


def _is_count(cells: Cells, first: int, numbers: np.ndarray) -> bool:
    """Whether the first row only says how many rows, or rows and columns, follow."""
    kinds, values = cells.row(first)
    rest = numbers[1:][numbers[1:] > 0]
    if len(rest) < 2 or (kinds == TEXT).any() or np.ptp(rest) or rest[0] <= numbers[0]:
        return False
    return values[kinds == NUMBER].tolist() in ([len(rest)], [len(rest), rest[0]])


def _padded_with_tabs(cells: Cells) -> bool:
    """Whether runs of tabs only line the columns up, as in a typed file, and do not enclose empty cells."""
    if cells.dialect.delimiter != "\t" or not (cells.kinds == BLANK).any():
        return False
    data = np.add.reduceat(cells.kinds == NUMBER, cells.starts[:-1], dtype=np.int32) > 0
    filled = np.add.reduceat(cells.kinds != BLANK, cells.starts[:-1], dtype=np.int32)[data][-50:]
    return bool(np.ptp(filled) == 0 and np.ptp(np.diff(cells.starts)[data][-50:]) > 0)


def _grid(cells: Cells, first: int, end: int, source: str) -> tuple[np.ndarray, np.ndarray]:
    span = slice(cells.starts[first], cells.starts[end])
    kinds, values, widths = cells.kinds[span], cells.values[span], np.diff(cells.starts[first : end + 1])
    if _padded_with_tabs(cells):
        filled = kinds != BLANK
        widths = np.add.reduceat(filled, np.cumsum(widths) - widths, dtype=int)
        kinds, values = kinds[filled], values[filled]
    shape = len(widths), int(widths.max())
    if len(kinds) == shape[0] * shape[1]:
        return kinds.reshape(shape), values.reshape(shape)
    if shape[0] * shape[1] > min(MAX_NUMBERS, 4 * len(kinds) + 10**6):
        line = cells.lines[first + widths.argmax()]
        raise InputError(f"{source}, line {line}: this row is far longer than the others. Correct it.")
    present = np.arange(shape[1]) < widths[:, None]
    all_kinds, all_values = np.zeros(shape, np.uint8), np.full(shape, np.nan)
    all_kinds[present], all_values[present] = kinds, values
    return all_kinds, all_values


def _is_header(kinds: np.ndarray, values: np.ndarray) -> bool:
    """Whether the first row holds numbers that label the columns. Its corner, the cell over the row labels, tells."""
    if len(kinds) < 2:
        return False
    used = np.flatnonzero(kinds.any(axis=0))
    top, below = kinds[0, used], kinds[1:, used[0]]
    labels = values[0, used][top == NUMBER]
    if (top[1:] == TEXT).any() or not labels.size or not whole_and_rising(labels):
        return False
    square = len(labels) == len(below)
    repeated = np.array_equal(labels, values[1:, used[0]])
    if top[0] == BLANK:
        indexed = counts_up(labels) and (len(labels) > 1 or counts_up(values[1:, used[0]]))
        return bool((top[1:] == NUMBER).all() and (repeated or indexed or (below == TEXT).all()))
    if top[0] == TEXT:
        numbered = len(labels) > 1 and counts_up(labels)
        return bool(repeated or (numbered and ((below == NUMBER).all() or (square and (below == TEXT).all()))))
    # With blanks as separators, an empty corner leaves the first row one cell short.
    short = top[-1] == BLANK and len(labels) == len(used) - 1 and kinds[1:, used[-1]].any()
    if short and (below == TEXT).all():
        return True
    return bool(short and len(below) > 1 and (repeated or (counts_up(labels) and counts_up(values[1:, used[0]]))))


def _labels(cells: Cells, first: int, kinds: np.ndarray) -> list[str]:
    """One label for each column, from the rows or the comment just above the table. Empty if none fit."""
    width = kinds.shape[1]
    used = int(np.flatnonzero(kinds.any(axis=0))[-1]) + 1
    candidates = [cells.words(row) for row in range(first - 1, max(first - 4, -1), -1)]
    # A row of units may stand between the names and the numbers: join them.
    if len(candidates) > 1 and len(candidates[0]) == len(candidates[1]) and _are_units(candidates[0]):
        candidates[0] = [f"{name} {unit}".strip() for unit, name in zip(*candidates[:2], strict=True)]
    above = cells.line(int(cells.lines[first]) - 1) if cells.lines[first] > 1 else ""
    if COMMENT.match(above):
        comment = above.lstrip(" \t#%!/@")
        candidates += [[word.strip() for word in cells.dialect.cells(comment)], comment.split()]
    for number, words in enumerate(candidates):
        if cells.dialect.delimiter == " ":
            words = re.sub(r"\n(?=[(\[])|\n(/)\n", r" \1", "\n".join(words)).split("\n")
        while words and not words[-1] and len(words) > used:
            words = words[:-1]
        if len(words) == used - 1 > 0 and number == 0 and first > 0 and _heads_unnamed_index(cells, first, words):
            words = ["", *words]
        if len(words) == used:
            return words + [""] * (width - used)
    return []


def _are_units(words: list[str]) -> bool:
    return any(re.fullmatch(r"[(\[].*[)\]]|1/cm|cm\^?-1|cm⁻¹|m?eV|nm|Å", word) for word in words)


def _heads_unnamed_index(cells: Cells, first: int, words: list[str]) -> bool:
    """Whether a header that is one cell short leaves out the corner, as R and aligned text do."""
    kinds, values = cells.row(first)
    return bool(kinds[0] == TEXT or values[0] in (0, 1) or cells.dialect.number(words[0]) == values[0])


def _numeric_columns(
    cells: Cells, source: str, first: int, kinds: np.ndarray, values: np.ndarray, labels: list[str]
) -> list[int]:
    """All columns but the empty ones and those that label the rows."""
    numbers, texts = (kinds == NUMBER).sum(axis=0), (kinds == TEXT).sum(axis=0)
    words = cells.words(first)
    keep: list[int] = []
    for column, word in enumerate(words[: len(numbers)] + [""] * (len(numbers) - len(words))):
        if numbers[column] or (texts[column] and not _is_label(word, leading=not keep)):
            keep.append(column)
        elif word == "-" and cells.dialect.delimiter == " " and len(kinds) in numbers[column + 1 : column + 2]:
            problem = "a minus stands apart from the number after it. Remove the space, or the dash."
            raise InputError(f"{source}, line {cells.lines[first]}: {problem}")
    if len(keep) > 1 and labels and not texts[keep[0]]:
        index, name = values[:, keep[0]], labels[keep[0]].lower()
        named = name in ("site", "sites", "index", "no", "no.", "n", "i", "mode", "id", "pigment", "unnamed: 0")
        repeated = [cells.dialect.number(labels[column]) for column in keep[1:]] == index.tolist()
        unnamed = not name and all(labels[column] for column in keep[1:])
        if repeated or (whole_and_rising(index) and named) or (unnamed and counts_up(index)):
            return keep[1:]
    return keep


def _is_label(word: str, leading: bool) -> bool:
    """Whether a column that starts with this word can be passed over. One of spoilt numbers cannot."""
    if complex_value(word) is not None or re.fullmatch(r"\*{3,}|#[A-Z].*|\W*(\d*[.,]\d.*|\d+ ?(cm|nm|m?eV).*)", word):
        return False
    if re.search(r"[^\W\d_]", word) or not re.search(r"\d", word):
        return True
    return bool(re.fullmatch(r"[#(\[]?\d+[:)\]']?|\d+([-_/]\d+)+" if leading else r"#\d+", word))


def _in_order_of_rows(cells: Cells, rows: np.ndarray, keep: list[int], labels: list[str]) -> list[int]:
    """The columns of a matrix whose rows have the same labels, put in the order of its rows."""
    places = {labels[column]: column for column in keep} if labels else {}
    if len(places) != len(rows) or len(keep) != len(rows) or keep[0] == 0:
        return keep
    names = [cells.first_word(int(row)) for row in rows]
    return [places[name] for name in names] if set(names) == set(places) else keep
