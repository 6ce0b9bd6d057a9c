"""Split a text into cells and convert them to numbers, in time that grows linearly with its length.

NumPy's `loadtxt` converts whatever holds nothing but numbers. Other lines are split by `csv`, or at their blanks, and
converted cell by cell.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Codes, Indices, Reals
from hpc_hops.io.tables.dialect import Dialect, detect_dialect
from hpc_hops.io.tables.table import ReadOptions
from hpc_hops.io.tables.text import ascii_signs
from hpc_hops.wording import shown

BLANK, NUMBER, TEXT = range(3)  # The kinds of cell.
BATCH_SIZE = 1 << 18  # Characters that are converted at once. A title or a comment slows down only its own batch.
LONG_LINE = 200  # From this many characters on, a call of `loadtxt` for a single line saves time.
SAMPLED_LINES = 60  # The dialect of a long text is judged by so many lines, at a cost that does not grow with the file.
SAMPLED_LENGTH = 400  # Each of those lines is cut to this many characters.

# A "#" starts a comment, unless it is a spreadsheet's error such as #N/A, or the ##### of a column that is too narrow.
TOO_NARROW = r"#{2,}[,;\t|] ?[-\d]|(?<=[,;\t |]#)#{2,11}\s*(?:$|[,;|])"
HASH = rf"#(?!N/A|N/?V\b|DIV/0|(?:VALUE|REF|NUM|NULL|WERT|ZAHL)!|NAME\?|{TOO_NARROW})"
COMMENT = re.compile(rf'\s*"?(?:{HASH}|%(?![TR]\s*[,;\t])|!|//|@)')
TRAILING_COMMENT = re.compile(
    r"(?<=[\d.,;\]])"
    r"(?!(?<=[\d.])[#!]+(?:[\d.,;\t]|\s*(?:$|[-\d])))"  # The mark in 12!5 is a slip of the shift key.
    rf"\s*(?:{HASH}|(?<!DIV/0)!|//|(?<=\s)%(?![TR]\b))"
    r"(?:(?!\d+\S*\s*[,;\t ]\s*[-\d]).*)?$"  # So is a mark that the rest of a row follows.
)
SPACED_PERCENT = re.compile(r'(?<=\d)[ \u00a0\u202f]%(?= *($|[,;|\t"]))')
BRACKETED_UNIT = re.compile(r"[\[{][^\[\]{}]*[^\W\deEdD][^\[\]{}]*[\]}][,;\s]*$")
ARRAY_BRACKETS = re.compile(r"^[\s\[{]+(?=[-+.\d]|$)|(?:(?<=[\d.])|^)\s*[\]}][\]},;\s]*$")
NO_VALUE = re.compile(r"[-=_:\s]*")

# Of some lines: the values and the kinds of the cells, the width and the line of each row, and the lines of comments.
Batch = tuple[Reals, Codes, Indices, Indices, Indices]


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a text. A row is a line that is neither empty nor a comment, and lines are numbered from 1."""

    values: Reals  # The cells of all rows in turn, with NaN for those that are not numbers.
    kinds: Codes  # BLANK, NUMBER or TEXT for each cell.
    starts: Indices  # Row r has the cells from starts[r] up to starts[r + 1].
    lines: Indices  # The line of each row.
    comments: Indices  # The lines that hold comments or horizontal rules.
    dialect: Dialect
    text: str
    line_starts: Indices  # The offset in the text of each line, and one more that lies past its end.
    source: str
    first_column: int | None = None  # For a sheet of a workbook, the index of the column in which the cells begin.

    @property
    def counted_in(self) -> str:
        return "line" if self.first_column is None else "row"

    def place(self, line: int, column: int | None = None) -> str:
        """Name the file and a line, or a cell of that line, for a message."""
        if column is None or self.first_column is None:
            return f"{self.source}, {self.counted_in} {line}" + ("" if column is None else f", column {column + 1}")
        return sheet_cell_name(self.source, line, self.first_column + column)

    def line(self, line: int) -> str:
        return self.text[self.line_starts[line - 1] : self.line_starts[line] - 1]

    def quoted(self, line: int) -> str:
        return shown(self.line(line).strip(" \t,;|"))

    def row_kinds(self, row: int) -> Codes:
        return self.kinds[self.starts[row] : self.starts[row + 1]]

    def row_numbers(self, row: int) -> Reals:
        return self.values[self.starts[row] : self.starts[row + 1]][self.row_kinds(row) == NUMBER]

    def words(self, row: int, leading: bool = False) -> list[str]:
        """Return the cells of a row as text. With `leading`, a long line is split only as far as a name can reach."""
        line = self.line(int(self.lines[row]))
        return [cell.strip() for cell in self.dialect.split(_strip_markup(line[:300] if leading else line))]

    def text_words(self, row: int) -> list[str]:
        return [word for word, kind in zip(self.words(row), self.row_kinds(row), strict=False) if kind == TEXT]

    def count(self, kind: int) -> Indices:
        """Count the cells of this kind in each row."""
        return np.add.reduceat(self.kinds == kind, self.starts[:-1], dtype=np.int32)

    def rows(self, first: int, end: int) -> Cells:
        """Return the rows from `first` up to `end`, with the comments among and before them."""
        span = slice(self.starts[first], self.starts[end])
        line_before = self.lines[first - 1] if first else 0
        return replace(
            self,
            values=self.values[span],
            kinds=self.kinds[span],
            starts=self.starts[first : end + 1] - self.starts[first],
            lines=self.lines[first:end],
            comments=self.comments[(self.comments > line_before) & (self.comments < self.lines[end - 1])],
        )


def sheet_cell_name(source: str, row_number: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{source}, cell {get_column_letter(column + 1)}{row_number}"


def split_cells(text: str, options: ReadOptions) -> Cells:
    text = ascii_signs(text)
    line_ends = np.flatnonzero(np.frombuffer(text.encode("ascii", "replace"), np.uint8) == ord("\n"))
    line_starts = np.concatenate([[0], line_ends + 1, [len(text) + 1]])
    start = line_starts[min(options.skip_rows, len(line_starts) - 1)]
    dialect = detect_dialect(_sample(text, start), options.source, options.delimiter, options.decimal)
    batches = [_convert_lines([], 0, dialect)]  # An empty text needs arrays too.
    bounds = np.unique(np.searchsorted(line_starts, [*range(start, len(text), BATCH_SIZE), len(text) + 1]))
    for first, end in itertools.pairwise(bounds.tolist()):
        batch = text[line_starts[first] : line_starts[end] - 1]
        numbers = _load_numbers(batch, dialect)
        if numbers is None:
            batches.append(_convert_lines(batch.split("\n"), first + 1, dialect))
        else:
            rows, width = numbers.shape
            kinds, lines = np.full(numbers.size, NUMBER, np.uint8), first + 1 + np.arange(rows)
            batches.append((numbers.ravel(), kinds, np.full(rows, width), lines, np.empty(0, int)))
    values, kinds, widths, lines, comments = map(np.concatenate, zip(*batches, strict=True))
    starts = np.concatenate([[0], np.cumsum(widths)])
    return Cells(values, kinds, starts, lines, comments, dialect, text, line_starts, options.source)


def _sample(text: str, start: int) -> list[str]:
    """Return lines with digits from all over the text. A short text is taken whole."""
    if len(text) - start < 10 * SAMPLED_LENGTH:
        lines = text[start:].split("\n")
    else:
        offsets = np.linspace(start, len(text) - 2, SAMPLED_LINES).astype(int)
        line_starts = sorted({text.rfind("\n", 0, offset) + 1 for offset in offsets})
        lines = [text[offset : offset + SAMPLED_LENGTH].partition("\n")[0] for offset in line_starts]
        # A line that was cut may end in a part of a number.
        lines = [re.sub(r"[^\s,;]*$", "", line) or line if len(line) == SAMPLED_LENGTH else line for line in lines]
    return [line for line in map(_strip_markup, lines) if re.search(r"\d", line)]


def _strip_markup(line: str) -> str:
    """Remove comments, the brackets and the semicolon of a printed array, and the markup of a LaTeX table."""
    if COMMENT.match(line):
        return ""
    if "#" in line or "!" in line or "%" in line or "//" in line:
        line = TRAILING_COMMENT.sub("", SPACED_PERCENT.sub("%", line))
    stripped = line.strip()
    if stripped.endswith(";") and stripped.count(";") == 1:
        line = line.replace(";", "")
    is_bracketed = stripped.startswith(("[", "{")) or stripped.rstrip(",;").endswith(("]", "}"))
    if is_bracketed and not BRACKETED_UNIT.search(line[-100:]):
        line = ARRAY_BRACKETS.sub("", line)
    return line.partition("\\\\")[0].replace("$", "") if "&" in line else line


def _load_numbers(text: str, dialect: Dialect) -> Reals | None:
    """Convert lines of equal width that hold nothing but numbers. Return None for any other text."""
    if not text.strip(" \t\n,;|") or text.encode().translate(None, b"0123456789+-.eEdD,;| \t\n"):
        return None
    if dialect.decimal == ",":
        if "." in text or dialect.delimiter == ",":
            return None
        text = text.replace(",", ".")
    if dialect.delimiter in ",;":
        text = f"{text}\n".replace(f"{dialect.delimiter}\n", "\n")
    lines = text.replace("D", "e").replace("d", "e").rstrip("\n").split("\n")
    try:
        numbers = np.loadtxt(lines, delimiter=dialect.delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    return numbers if len(numbers) == len(lines) else None  # It skips empty lines, which would upset the line numbers.


def _convert_lines(text_lines: Sequence[str], first_line: int, dialect: Dialect) -> Batch:
    values: list[float] = []
    kinds = bytearray()
    not_numbers: dict[str, int] = {}  # The kinds of these are remembered, since half of a triangle may be dashes.

    def add_cells(text: str) -> None:
        for cell in dialect.split(text):
            if cell not in not_numbers:
                value = dialect.number(cell)
                if value is not None:
                    values.append(value)
                    kinds.append(NUMBER)
                    continue
                not_numbers[cell] = BLANK if NO_VALUE.fullmatch(cell) else TEXT
            values.append(math.nan)
            kinds.append(not_numbers[cell])

    widths, lines, comments = [], [], []
    for line, whole_line in enumerate(text_lines, first_line):
        start = len(values)
        text = _strip_markup(whole_line)
        if len(text) > LONG_LINE and (parts := _around_numbers(text, dialect)):
            head, numbers, text = parts
            add_cells(head)
            values += numbers.tolist()
            kinds += bytes([NUMBER]) * len(numbers)
        add_cells(text)
        if any(kinds[start:]):
            widths.append(len(values) - start)
            lines.append(line)
        else:
            del values[start:], kinds[start:]
            if whole_line.strip(' \t,;|"'):
                comments.append(line)
    return np.array(values), np.array(kinds), np.array(widths, int), np.array(lines, int), np.array(comments, int)


def _around_numbers(line: str, dialect: Dialect) -> tuple[str, Reals, str] | None:
    """Split off the two cells at each end of a line, which may be words, if all between them are numbers."""
    separator = dialect.delimiter.strip(" ") or None
    *head, rest = line.split(separator, 2) or [""]
    middle, *tail = rest.rsplit(separator, 2) or [""]
    numbers = _load_numbers(middle, dialect) if len(tail) == 2 and not middle.endswith(dialect.delimiter) else None
    return None if numbers is None else (dialect.delimiter.join(head), numbers[0], dialect.delimiter.join(tail))
