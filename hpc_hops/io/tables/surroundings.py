"""An account of the lines that are not part of a table: which are plainly not data, and which might have been."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from hpc_hops.arrays import Indices
from hpc_hops.io.tables.body import DATE, SUMMARY, Body, is_missing, is_numeral
from hpc_hops.io.tables.cells import BLANK, COMMENT, NUMBER, TEXT, TRAILING_COMMENT
from hpc_hops.io.tables.grid import Heading
from hpc_hops.io.tables.scales import FEW_COLUMNS
from hpc_hops.io.tables.table import counts_up

MOST_CAPTIONS = 200
MOST_DOUBTS = 5
ENDING = re.compile(r"\W*(end|eof|stop)\b.*|\W*", re.IGNORECASE)


def captions(body: Body, heading: Heading) -> tuple[str, ...]:
    """The text around the table and a remark on its first row."""
    cells = body.cells
    lines = [int(line) for line in _outside(body)[:MOST_CAPTIONS] if line not in heading.lines]
    remark = TRAILING_COMMENT.search(cells.line(int(cells.lines[body.first])))
    return (*(cells.line(line)[:500] for line in lines), *([remark[0]] if remark else []))


def notes(body: Body, heading: Heading) -> Iterator[str]:
    """Everything that is passed over, with neighbouring lines taken together."""
    cells = body.cells
    lines = np.setdiff1d(_outside(body), heading.lines)
    # Lines are neighbours if no row of the table parts them.
    places = np.searchsorted(cells.lines[body.first : body.end], lines)
    for run in np.split(lines, np.flatnonzero(np.diff(places)) + 1) if len(lines) else ():
        span = f"s {run[0]}-{run[-1]}, from" if len(run) > 1 else f" {run[0]},"
        yield f"{cells.counted_in}{span} {cells.quoted(int(run[0]))}"


def doubts(body: Body, heading: Heading) -> list[str]:
    cells, found = body.cells, sorted(set(_suspects(body, heading)))
    remedy = "If it is one, correct it. If not, remove it"
    texts = [
        f"{cells.place(line)}: {cells.quoted(line)} was passed over, but could be a row of the table. {remedy}"
        + (f", or set skip_rows = {line}." if line < cells.lines[body.first] and cells.first_column is None else ".")
        for line in found[:MOST_DOUBTS]
    ]
    if len(found) > MOST_DOUBTS:
        texts.append(f"{cells.source}: {len(found) - MOST_DOUBTS} more such {cells.counted_in}s were passed over.")
    return [*texts, *_gap(body)]


def _outside(body: Body) -> Indices:
    lines = body.cells.lines
    return np.sort(np.concatenate([lines[: body.first], lines[body.end :], body.cells.skipped]))


def _words(text: str) -> list[str]:
    return [word for word in re.split(r'[\s,;|&"]+', text[:2000]) if word]


class _Likeness:
    """Compares a line with the table's rows, whatever separates its words. `name` is the longest among a few."""

    def __init__(self, body: Body) -> None:
        cells, (kinds, values) = body.cells, body.cells.row(body.model)
        self.cells, self.numbers = int((kinds != BLANK).sum()), int((kinds == NUMBER).sum())
        self._size, self._dialect = abs(float(values[kinds == NUMBER][0])), cells.dialect
        rows = (zip(cells.words(at), cells.row(at)[0], strict=False) for at in {body.first, body.model, body.end - 1})
        self.name = max((_words(" ".join(word for word, kind in row if kind == TEXT)) for row in rows), key=len)

    def is_alike(self, text: str, spare_words: int) -> bool:
        """It has nearly all the numbers and hardly more words, or a name and some numbers, or all numbers in a run."""
        words = _words(text)
        marks, wanted = "".join("n" if is_numeral(word) else "w" for word in words), min(self.numbers, 50)
        if "n" in marks and marks.count("w") <= len(self.name) + spare_words * (marks.count("n") >= wanted - 1):
            return True
        if wanted == 1:
            return any(self._size / 2 < abs(self._dialect.number(word) or 0) < 2 * self._size for word in words)
        return bool(spare_words and "n" * wanted in marks)

    def is_name(self, text: str) -> bool:
        """It could be a row that has lost all but its name."""
        return 0 < len(_words(text)) <= len(self.name) + 2 and bool(self.name)

    def is_among_names(self, text: str) -> bool:
        return self.is_name(text) and _words(text)[0].rstrip("0123456789") == self.name[0].rstrip("0123456789")


def _suspects(body: Body, heading: Heading) -> Iterator[int]:
    cells, likeness = body.cells, _Likeness(body)
    top, bottom = int(cells.lines[body.first]), int(cells.lines[body.end - 1])
    for row in (*range(body.first), *range(body.end, len(cells.lines))):
        line, (kinds, values) = int(cells.lines[row]), cells.row(row)
        text, numbers = cells.line(line), values[kinds == NUMBER]
        if line in heading.lines:
            suspect = row == body.first - 1 and (heading.doubtful or _is_spoilt_row(body, row, likeness))
        elif not (kinds == TEXT).any():
            # A whole number by itself is a count, or some setting of an instrument. At the very top it must be right.
            counted = numbers[0] == body.end - body.first or (row and len(numbers) == 1)
            suspect = not (counted and numbers[0] == round(numbers[0]))
        elif row == body.first - 1:
            under_heading = min(heading.lines, default=top) < line and kinds[0] != BLANK
            lost = likeness.is_among_names(text) or (under_heading and likeness.is_name(text))
            suspect = lost or (likeness.is_alike(text, 1) and kinds[0] != BLANK) or all(map(is_missing, _words(text)))
        elif row == body.end and not (SUMMARY.fullmatch(cells.words(row)[0]) or ENDING.fullmatch(text)):
            shaped = likeness.is_name(text) or (kinds != BLANK).sum() == likeness.cells
            suspect = (shaped and line == bottom + 1) or likeness.is_alike(text, 1)
        else:
            suspect = len(numbers) >= max(likeness.numbers, 2) and len(numbers) > (kinds == TEXT).sum()
        if suspect:
            yield line
    for line in map(int, cells.skipped[(cells.skipped >= top - 1) & (cells.skipped <= bottom + 1)]):
        if _hides_row(cells.line(line), likeness) and not (line < top and _numbers_columns(cells.line(line))):
            yield line


def _is_spoilt_row(body: Body, row: int, likeness: _Likeness) -> bool:
    """Whether a heading is rather a damaged row. Its numbers may label all the columns, and so may names such as 1A."""
    (kinds, values), text = body.cells.row(row), body.cells.line(int(body.cells.lines[row]))
    numbers = values[kinds == NUMBER]
    if len(numbers):
        index = body.cells.row(body.model)[0][0] == NUMBER
        return len(numbers) < likeness.numbers - index or bool(np.any(numbers != np.round(numbers)))
    if likeness.is_among_names(text) and likeness.numbers == 1:
        return True
    spoilt = [word for word in _words(text) if is_numeral(word) or re.fullmatch(DATE, word)]
    labels = likeness.numbers > FEW_COLUMNS or likeness.name[:1] in ([word] for word in spoilt)
    whole_row = len(spoilt) >= likeness.numbers and len(_words(text)) <= len(spoilt) + len(likeness.name)
    return all(map(is_missing, _words(text))) or (whole_row and (not labels or bool(re.search(r"\d\.\d", text))))


def _hides_row(text: str, likeness: _Likeness) -> bool:
    """A row that was made a comment, perhaps by a slip, or one whose cells are all dashes."""
    if re.fullmatch(r"\s*#{3,12}\s*", text):
        return likeness.numbers == 1  # Excel shows a number so if its column is too narrow.
    if COMMENT.match(text):
        words = _words(text if re.match(r"\s*#{3,12}\s", text) else re.sub(r'^[\s"#%!/@]+', "", text))
        # It ends in the numbers of a row, which a title seldom does.
        whole = all(map(is_numeral, words[-min(likeness.numbers, 50) :])) and len(words) >= min(likeness.numbers, 50)
        return whole and likeness.is_alike(" ".join(words), 2 * bool(likeness.name))
    return all(re.fullmatch(r"[-–—_]{1,2}", word) for word in _words(text))


def _numbers_columns(text: str) -> bool:
    words = _words(re.sub(r"^\s*[#%!/@]{1,2}", "", text))
    return all(map(str.isdecimal, words)) and counts_up(np.array(words, float))


def _gap(body: Body) -> Iterator[str]:
    """In a single column an empty cell is an empty line."""
    cells = body.cells
    lines = cells.lines[body.first : body.end]
    if np.diff(cells.starts[body.first : body.end + 1]).max() == 1 and len(lines) > 1:
        empty = np.setdiff1d(np.arange(lines[0], lines[-1]), np.concatenate([lines, cells.skipped]))
        if len(empty) == 1:
            yield f"{cells.place(int(empty[0]))} is empty and was passed over. Fill in its value, or remove it."
