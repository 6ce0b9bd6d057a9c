"""Split a text into cells and convert them, in time that grows linearly with its length."""

from __future__ import annotations

import bisect
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_hops.arrays import Codes, Indices, Reals
from hpc_hops.io.tables.dialect import FUSED, Dialect, detect
from hpc_hops.wording import shown

BLANK, NUMBER, TEXT = 0, 1, 2
BLOCK = 1 << 18
# A spreadsheet's #N/A or #DIV/0! is a value that went wrong, not a comment.
TOO_NARROW = r"#{2,}[,;\t|] ?[-\d]|(?<=[,;\t |]#)#{2,11}\s*(?:$|[,;|])"
HASH = rf"#(?!N/A|N/?V\b|DIV/0|(?:VALUE|REF|NUM|NULL|WERT|ZAHL)!|NAME\?|{TOO_NARROW})"
COMMENT = re.compile(rf'\s*"?(?:{HASH}|%(?![TR]\s*[,;\t])|!|//|@)')
# A mark that touches the number before it, as in 12!5, may be a slip of the shift key. It needs words after it.
TRAILING_COMMENT = re.compile(
    rf"(?<=[\d.,;\]])(?!(?<=[\d.])[#!]+(?:[\d.,;\t]|\s*(?:$|[-\d])))\s*(?:{HASH}|(?<!DIV/0)!|//|(?<=\s)%(?![TR]\b))"
    r"(?:(?!\d+\S*\s*[,;\t ]\s*[-\d]).*)?$"
)
LOOK_ALIKES = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-"),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", ""),
    **dict.fromkeys("\u201c\u201d", '"'),
    "\uff0c": ",",
    "\uff0e": ".",
}
NO_VALUE = re.compile(r"[-=_:\s]*")
NONE = np.empty(0, int)
PLAIN = b"0123456789+-.eEdD,; \t\n"
# A longer text is judged by so many lines, cut to this length: enough for a majority, at a cost that does not grow with
# the file.
SHORT_TEXT, SAMPLED_LINES, SAMPLED_LENGTH = 4000, 60, 400


@dataclass(frozen=True, eq=False)
class Cells:
    """All cells of the lines that are neither empty nor comments. Row r is `values[starts[r]:starts[r + 1]]`.

    `lines` has the number of each row's line, and `skipped` those of the comments and rules. In a sheet of a workbook,
    `first_column` is where the cells begin, from 0.
    """

    values: Reals
    kinds: Codes
    starts: Indices
    lines: Indices
    skipped: Indices
    dialect: Dialect
    text: str
    blocks: list[tuple[int, int]]  # the first line of each block, and where it starts in the text
    source: str
    first_column: int | None = None
    last_block: dict[int, list[str]] = field(default_factory=dict)

    @property
    def counted_in(self) -> str:
        return "line" if self.first_column is None else "row"

    def place(self, number: int, column: int | None = None) -> str:
        """Of the line with this number, or of a cell in it."""
        if column is None:
            return f"{self.source}, {self.counted_in} {number}"
        if self.first_column is None:
            return f"{self.source}, line {number}, column {column + 1}"
        return cell_name(self.source, number, self.first_column + column)

    def quoted(self, number: int) -> str:
        return shown(self.line(number).strip(" \t,;|"))

    def count(self, kind: int) -> Indices:
        """The cells of this kind in each row."""
        return np.add.reduceat(self.kinds == kind, self.starts[:-1], dtype=np.int32)

    def part(self, first: int, end: int) -> Cells:
        """Some of the rows, with the comments among and before them."""
        span, lines = slice(self.starts[first], self.starts[end]), self.lines
        near = (self.skipped > (lines[first - 1] if first else 0)) & (self.skipped < lines[end - 1])
        rows = {"starts": self.starts[first : end + 1] - self.starts[first], "lines": lines[first:end]}
        return replace(self, values=self.values[span], kinds=self.kinds[span], skipped=self.skipped[near], **rows)

    def line(self, number: int) -> str:
        """The line with this number, as it stands in the file."""
        index = bisect.bisect_right(self.blocks, (number, len(self.text)))
        first, start = self.blocks[index - 1]
        if first not in self.last_block:
            end = self.blocks[index][1] if index < len(self.blocks) else None
            self.last_block.clear()
            self.last_block[first] = self.text[start:end].split("\n")
        return self.last_block[first][number - first]

    def words(self, row: int, leading: bool = False) -> list[str]:
        """With `leading`, only those that a label can take up, which spares the cost of splitting a long line."""
        line = self.line(int(self.lines[row]))
        return [cell.strip() for cell in _split(_content(line[:300] if leading else line), self.dialect)]

    def row(self, row: int) -> tuple[Codes, Reals]:
        """The kinds and the values of one row."""
        span = slice(self.starts[row], self.starts[row + 1])
        return self.kinds[span], self.values[span]


def cell_name(source: str, number: int, column: int) -> str:
    """In a sheet, from the number of its row and its column from 0."""
    from openpyxl.utils import get_column_letter

    return f"{source}, cell {get_column_letter(column + 1)}{number}"


def plain_signs(text: str) -> str:
    if not text.isascii():
        for character, plain in LOOK_ALIKES.items():
            text = text.replace(character, plain)
    return text


def split_cells(text: str, source: str, delimiter: str | None, decimal: str | None, skip_rows: int) -> Cells:
    text, offset = plain_signs(text), 0
    for _ in range(skip_rows and min(skip_rows, text.count("\n") + 1)):
        offset = text.find("\n", offset) + 1 or len(text)
    dialect = detect(_sample(text, offset), source, delimiter, decimal)
    blocks, number = [(1, 0)], skip_rows + 1
    pieces = [(np.empty(0), np.empty(0, np.uint8), np.empty(0, int), NONE, NONE)]
    for start, block in _blocks(text, offset):
        blocks.append((number, start))
        values, kinds, widths, lines, skipped = _plain_block(block, dialect) or _any_block(block, dialect)
        pieces.append((values, kinds, widths, lines + number, skipped + number))
        number += block.count("\n") + 1
    values, kinds, widths, lines, skipped = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return Cells(values, kinds, np.concatenate([[0], np.cumsum(widths)]), lines, skipped, dialect, text, blocks, source)


def _blocks(text: str, start: int) -> Iterator[tuple[int, str]]:
    while start < len(text):
        end = text.find("\n", start + BLOCK)
        end = len(text) if end < 0 else end
        yield start, text[start:end]
        start = end + 1


def _sample(text: str, offset: int) -> list[str]:
    """Lines with digits from all over the text, each cut to a moderate length."""
    if len(text) - offset < SHORT_TEXT:
        lines = text[offset:].split("\n")
    else:
        places = np.linspace(offset, len(text) - 2, SAMPLED_LINES).astype(int)
        starts = sorted({max(text.rfind("\n", 0, place) + 1, offset) for place in places})
        lines = [text[start : start + SAMPLED_LENGTH].partition("\n")[0] for start in starts]
        lines = [re.sub(r"[^\s,;]*$", "", line) or line if len(line) == SAMPLED_LENGTH else line for line in lines]
    return [line for line in map(_content, lines) if re.search(r"\d", line)]


def _content(line: str) -> str:
    """The line without comments, and without the brackets of a printed array or the row end of a LaTeX table."""
    if COMMENT.match(line):
        return ""
    if "#" in line or "!" in line or "%" in line or "//" in line:
        line = TRAILING_COMMENT.sub("", re.sub(r'(?<=\d)[ \u00a0\u202f]%(?= *($|[,;|\t"]))', "%", line))
    stripped = line.strip()
    if stripped.endswith(";") and stripped.count(";") == 1:
        line = line.replace(";", "")
    bracketed = stripped.startswith(("[", "{")) or stripped.rstrip(",;").endswith(("]", "}"))
    if bracketed and not re.search(r"[\[{][^\[\]{}]*[^\W\deEdD][^\[\]{}]*[\]}][,;\s]*$", line[-100:]):  # as in [cm-1]
        line = re.sub(r"^[\s\[{]+(?=[-+.\d]|$)|(?:(?<=[\d.])|^)\s*[\]}][\]},;\s]*$", "", line)
    return line.partition("\\\\")[0].replace("$", "") if "&" in line else line


def _split(line: str, dialect: Dialect) -> list[str]:
    return dialect.cells(FUSED.sub(" -", line) if dialect.delimiter == " " else line)


Block = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _plain_block(block: str, dialect: Dialect) -> Block | None:
    """The fast way, for lines of equal width that hold nothing but numbers."""
    if not block.isascii() or not block.strip(" \t\n,;") or block.encode().translate(None, PLAIN):
        return None
    if dialect.decimal == ",":
        if "." in block or dialect.delimiter == ",":
            return None
        block = block.replace(",", ".")
    if dialect.delimiter in ",;":
        block = f"{block}\n".replace(f"{dialect.delimiter}\n", "\n")
    lines = block.replace("D", "e").replace("d", "e").rstrip("\n").split("\n")
    try:
        values = np.loadtxt(lines, delimiter=dialect.delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    if len(values) != len(lines):
        return None
    rows, width = values.shape
    return values.ravel(), np.full(values.size, NUMBER, np.uint8), np.full(rows, width), np.arange(rows), NONE


def _any_block(block: str, dialect: Dialect) -> Block:
    values: list[float] = []
    kinds = bytearray()
    widths, lines, skipped = [], [], []
    for number, whole in enumerate(block.split("\n")):
        line = _content(whole)
        before = len(values)
        if not _add_plain_line(line, dialect, values, kinds):
            _add_cells(_split(line, dialect), dialect, values, kinds)
        if any(kinds[before:]):
            widths.append(len(values) - before)
            lines.append(number)
        else:
            del values[before:], kinds[before:]
            skipped += [number] * bool(whole.strip(' \t,;|"'))
    rows = np.array(widths, int), np.array(lines, int), np.array(skipped, int)
    return np.array(values), np.frombuffer(kinds, np.uint8), *rows


def _add_plain_line(line: str, dialect: Dialect, values: list[float], kinds: bytearray) -> bool:
    """The fast way for a long line with only numbers between its first and last few cells."""
    cells = dialect.cells(line) if len(line) > 100 else []
    if len(cells) < 8:
        return False
    middle = "\n".join(cells[2:-2])
    if "_" in middle or (dialect.decimal == "," and "." in middle):
        return False
    if dialect.delimiter == " " and FUSED.search(" ".join(cells[:2] + cells[-2:])):
        return False
    try:
        numbers = list(map(float, middle.replace(dialect.decimal, ".").replace("D", "e").split("\n")))
    except ValueError:
        return False
    _add_cells(cells[:2], dialect, values, kinds)
    values += numbers
    kinds += bytes([NUMBER]) * len(numbers)
    _add_cells(cells[-2:], dialect, values, kinds)
    return True


def _add_cells(cells: list[str], dialect: Dialect, values: list[float], kinds: bytearray) -> None:
    known: dict[str, tuple[float, int]] = {}
    for cell in cells:
        if cell not in known:
            value = dialect.number(cell)
            known[cell] = (np.nan, BLANK if NO_VALUE.fullmatch(cell) else TEXT) if value is None else (value, NUMBER)
        values.append(known[cell][0])
        kinds.append(known[cell][1])
