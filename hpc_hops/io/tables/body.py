"""Which lines of a text are its table.

The table grows from a typical row, upwards and downwards, until it meets a line of prose. A damaged row is not prose,
so it is taken in and later refused at its cell. A line that could be either is left out with a warning.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Codes, Flags, Indices
from hpc_hops.errors import InputError
from hpc_hops.io.tables.cells import BLANK, NUMBER, TEXT, Cells
from hpc_hops.io.tables.dialect import complex_value
from hpc_hops.io.tables.table import numbered
from hpc_hops.wording import listed

MISSING = r"\*{3,}|#.*|n/?a|n\.[ad]\.?|null|none|missing|\?+"
LOOKS_NUMERIC = re.compile(rf"[~≈<>]?[-+(]?[.,]?\d[^\s]*|{MISSING}", re.IGNORECASE)
is_missing = re.compile(MISSING, re.IGNORECASE).fullmatch
DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}.*|\d\d?:\d\d.*"
DATE_OR_WORD = re.compile(rf"{DATE}|.*[^\W\d_]{{2}}.*")
BROKEN = re.compile(r"#.+|\*{3,}|[-+.,\dEe~≈<>]+")
SUMMARY = re.compile(r"(totals?|sum|summe|mean|average|Σ):?", re.IGNORECASE)
MOSTLY = 0.6  # The share of digits that a number with a slip or two still has.


@dataclass(frozen=True, eq=False)
class Body:
    """The rows of `cells` from `first` up to `end`, of which `model` is a typical one."""

    cells: Cells
    first: int
    end: int
    model: int
    notes: tuple[str, ...] = ()


def find_body(cells: Cells, block: int | None) -> Body:
    """The one table of the text, or of several the one numbered `block`, from 1."""
    _require_numbers(cells)
    numbers, texts = cells.count(NUMBER), cells.count(TEXT)
    # The model row has the commonest count of words, with each row weighted by its numbers. Later rows win a tie.
    weights = np.bincount(texts, weights=numbers)
    usual = texts[np.flatnonzero(weights[texts] == weights.max())[-1]]
    alike = np.flatnonzero((texts == usual) & (numbers > 0))
    model = int(alike[len(alike) // 2])
    like = (texts == usual) & (numbers == numbers[model])
    # A lone number above a heading is a count, not a row.
    clean = like | ((texts == 0) & (usual == 0) & (numbers > 1))
    tables = _tables(cells, model, clean, np.flatnonzero(~like & (texts > 0)))
    if block is not None and (block > 1 or len(tables) > 1):
        end = numbered(tables, block, "block", cells.source)[1]
        body = find_body(cells.part(tables[block - 2][1] if block > 1 else 0, end), None)
        return replace(body, notes=(f"all but block {block} of {len(tables)}",))
    first, end = next(table for table in tables if table[0] <= model < table[1])
    for start, stop in tables:
        if start != first and not (stop - start == 1 and _is_count(cells, start, numbers[first:end])):
            raise _second_table(cells, first - 1 if start < first else end, tables)
    return Body(cells, first + _is_count(cells, first, numbers[first + 1 : end]), end, model)


def is_numeral(word: str) -> bool:
    """Whether a word is a number, or what a slip may have left of one."""
    mostly_digits = sum(map(str.isdigit, word)) >= max(MOSTLY * len(word.strip("-.")), 2) or re.search(r"\w\.\d", word)
    return bool((LOOKS_NUMERIC.fullmatch(word) or mostly_digits) and not re.fullmatch(DATE, word))


def leading_words(kinds: Codes) -> int:
    """How many cells stand before a row's first number."""
    return int(np.argmax(kinds == NUMBER))


def _require_numbers(cells: Cells) -> None:
    if (cells.kinds == NUMBER).any():
        return
    suspects = (word for row in range(min(len(cells.lines), 5)) for word in cells.words(row))
    if any(complex_value(word) is not None for word in suspects):
        raise InputError(f"{cells.source}: the entries are complex. Only real values can be used: give real ones.")
    raise InputError(f"{cells.source}: no numbers were found. Save them as plain text or CSV, or name the `delimiter`.")


def _tables(cells: Cells, model: int, clean: Flags, odd: Indices) -> list[tuple[int, int]]:
    """The stretches between lines of prose that hold a clean row, each as its first row and the one after its last."""
    prose = [int(row) for row in odd if _is_prose(cells, int(row), model)]
    bounds = zip([0, *(row + 1 for row in prose)], [*prose, len(clean)], strict=True)
    return [(first, end) for first, end in bounds if clean[first:end].any()]


def _second_table(cells: Cells, row: int, tables: list[tuple[int, int]]) -> InputError:
    line, starts = int(cells.lines[row]), listed((cells.lines[first] for first, _ in tables), "and")
    return InputError(
        f"{cells.place(line)}: {cells.quoted(line)} stands among the numbers. Correct it, or start it with # if it is "
        f"a remark. If the file holds {len(tables)} tables, from {cells.counted_in}s {starts}, choose one with `block`."
    )


def _is_count(cells: Cells, row: int, rest: Indices) -> bool:
    """Whether a row only says how many rows, or rows and columns, follow. `rest` counts the numbers in these."""
    kinds, values = cells.row(row)
    given, rest = values[kinds == NUMBER].tolist(), rest[rest > 0]
    if len(rest) < 2 or (kinds == TEXT).any() or np.ptp(rest) or rest[0] <= len(given):
        return False
    return given in ([len(rest)], [len(rest), rest[0]])


def _is_prose(cells: Cells, row: int, model: int) -> bool:
    """Whether a row with words in it is a title, a heading or a footer. A row of data with a slip in it is not."""
    first_word = cells.words(row, leading=True)[0]
    if not _looks_like_prose(cells, row, model):
        # "Table 2" could be a row with a slip in it, but not if prose parts it from the table.
        inner = row + (1 if row < model else -1)
        named = cells.row(row)[0][0] == TEXT != cells.row(model)[0][0] and first_word[:1].isalpha()
        return bool(named and not (cells.row(inner)[0] == NUMBER).any() and _looks_like_prose(cells, inner, model))
    is_row = _has_longer_name if cells.dialect.delimiter == " " else _fills_columns
    return bool(SUMMARY.fullmatch(first_word)) or not is_row(cells, row, model)


def _looks_like_prose(cells: Cells, row: int, model: int) -> bool:
    kinds, pattern = (kinds[kinds != BLANK] for kinds in (cells.row(row)[0], cells.row(model)[0]))
    numbers, texts, labels = (kinds == NUMBER).sum(), (kinds == TEXT).sum(), (pattern == TEXT).sum()
    if numbers and np.array_equal(kinds[: len(pattern)], pattern):
        return False  # a whole row of data, perhaps with a remark after it
    words = [word for word, kind in zip(cells.words(row), cells.row(row)[0], strict=False) if kind == TEXT]
    spoilt = sum(bool(LOOKS_NUMERIC.fullmatch(word)) and not DATE_OR_WORD.fullmatch(word) for word in words)
    if not numbers:
        if len(kinds) == len(pattern) and words[labels:] and all(map(is_missing, words[labels:])):
            return False
        # Labels such as 1A and 2A look like spoilt numbers; complex numbers and missing values do not pass for labels.
        broken = any(complex_value(word) is not None or BROKEN.fullmatch(word) for word in words)
        return not (spoilt and len(kinds) <= len(pattern) and (row > model or broken or len(pattern) == 1))
    if texts <= labels:
        return bool(numbers <= 2 and numbers < (pattern == NUMBER).sum() and _is_even(cells, row, model))
    if spoilt and numbers + spoilt >= len(pattern) - labels:
        return False
    if len(kinds) == len(pattern):
        return bool(texts - labels >= 2 and texts > numbers)
    return bool(numbers < len(pattern) - labels or texts - labels >= 2 or len(pattern) == 1)


def _is_even(cells: Cells, row: int, model: int) -> bool:
    """Whether the two rows next to this one have one length, so that it cannot be the tip of a triangle."""
    rows = [row + (step if row < model else -step) for step in (1, 2)]
    if not 0 <= rows[1] < len(cells.lines):
        return False
    numbers = [int((cells.row(other)[0] == NUMBER).sum()) for other in rows]
    return numbers[0] == numbers[1] or numbers[0] == 0


def _fills_columns(cells: Cells, row: int, model: int) -> bool:
    """Whether a row has numbers under at least half of the table's."""
    kinds, pattern = cells.row(row)[0], cells.row(model)[0]
    width = min(len(kinds), len(pattern))
    under = kinds[:width][pattern[:width] == NUMBER]
    return bool(2 * (under == NUMBER).sum() >= (pattern == NUMBER).sum() and TEXT not in under)


def _has_longer_name(cells: Cells, row: int, model: int) -> bool:
    """Whether a row is like the others but for the words of its name. One number alone must be of their size too."""
    (kinds, values), (pattern, typical) = cells.row(row), cells.row(model)
    own, usual, count = leading_words(kinds), leading_words(pattern), int((pattern == NUMBER).sum())
    if not usual or (kinds == NUMBER).sum() != count or not (kinds[own : own + count] == NUMBER).all():
        return False
    return count > 1 or bool(abs(typical[usual]) / 3 <= abs(values[own]) <= 3 * abs(typical[usual]))
