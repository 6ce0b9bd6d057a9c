"""The delimiter and the decimal mark of a text file, and how they are detected.

`csv.Sniffer` cannot do this: it knows nothing of decimal commas, runs of blanks, titles, or the rows of a triangle.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from hpc_hops.errors import InputError
from hpc_hops.io.tables.table import DELIMITERS

GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[, '’\u00a0\u2009\u202f]\d{3})+(?:\.\d*)?")  # With thousands separators.
# Exponents as in 1.5D3, 1.5*^3 and 1.5×10^3, or Fortran's 1.5-100, which has no room for the E.
EXPONENT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]|\*\^| ?[×x*·] ?10\^)([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
COULD_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
COULD_BE_GROUPED_ENERGY = re.compile(r"[-+]?[1-9]\d?[.,]\d{3}")  # Read as grouped, it is below 100,000.
# A fixed-width field that is full leaves no space before the next minus sign, as in 12410.0-87.7.
TOUCHING_MINUS = re.compile(r"-(?<=\d-)(?=\d*\.\d)(?![\d.]+(?:[eE][-+]?\d+)?[ij])")
# Between blanks, a cell is a quotation, a complex number in brackets, or a word. A thin space only groups digits.
BLANK_SEPARATED = re.compile(r'"([^"]*)"|(\([^()\d]*\d[^()]*\)(?!\S)|[^ \t\f\v\u00a0\u2000-\u2008\u3000]+)')


class Dialect(NamedTuple):
    delimiter: str  # " " stands for any run of blanks.
    decimal: str
    hint: str = ""  # A sentence about another reading that fits equally well.
    thousands_error: str = ""  # A message, if every cell with a decimal mark could be a grouped number, as 12.410 can.

    @property
    def is_blank_separated(self) -> bool:
        return self.delimiter == " "

    def split(self, line: str) -> list[str]:
        if not self.is_blank_separated:
            try:
                return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)) or [""]
            except csv.Error:  # A cell is longer than csv allows.
                return [line]
        line = TOUCHING_MINUS.sub(" -", line)
        if line.isascii() and '"' not in line and "(" not in line:
            return line.split()
        return [quoted or bare for quoted, bare in BLANK_SEPARATED.findall(line)]

    def number(self, cell: str) -> float | None:
        """Return the value of a cell, or None if it is not a real number."""
        if self.decimal == ",":
            if cell.rstrip().endswith(","):
                return None
            cell = cell.replace(".", "'").replace(",", ".")  # A point can only be a thousands separator.
        try:
            return None if "_" in cell else float(cell)  # Python would take 1_75 for 175.
        except ValueError:
            return _unusual_number(cell.strip())


def _unusual_number(cell: str) -> float | None:
    """Convert the notations that `float` does not know."""
    if cell.endswith("%") and cell.count("%") == 1:
        percent = Dialect(" ", ".").number(cell[:-1])
        return None if percent is None else percent / 100
    if GROUPED.fullmatch(cell):
        return float(re.sub(r"[^-+\d.]", "", cell))
    if match := EXPONENT.fullmatch(cell):
        return float(f"{match[1] or match[3]}e{match[2] or match[4]}")
    value = complex_value(cell)
    return value.real if value is not None and value.imag == 0 else None


def complex_value(cell: str) -> complex | None:
    """Return the value of a cell that is written as NumPy, MATLAB or Fortran write complex numbers, or else None."""
    cell = cell.strip().lower().replace("d", "e")
    with suppress(ValueError):
        if pair := re.fullmatch(r"\(([^,]+),([^,]+)\)", cell):
            return complex(float(pair[1]), float(pair[2]))
        if re.fullmatch(r"\(?[-+.\d][^ij]*[\d.]\*?[ij]\)?", cell) and re.search("[-+.]", cell):
            return complex(re.sub(r"\*?[ij]", "j", cell).replace(" ", ""))
    return None


def detect_dialect(sample: Sequence[str], source: str, delimiter: str | None, decimal: str | None) -> Dialect:
    """Find the dialect that turns most digits of the sampled lines into numbers. What the user has given is kept."""
    hint = ""
    if delimiter:
        delimiter = DELIMITERS.get(delimiter, delimiter)
    else:
        scores = _delimiter_scores(sample, decimal)
        delimiter = max(scores, key=lambda mark: scores[mark])
        if delimiter == "," and decimal is None and scores[" "] == scores[","]:
            hint = ' If its commas are decimal commas, say so with decimal = ",".'
    if decimal:
        return Dialect(delimiter, decimal, hint)
    cells = [cell.strip() for line in sample for cell in Dialect(delimiter, ".").split(line)]
    dialect = Dialect(delimiter, _decimal_mark(cells, delimiter, source), hint)
    fractions = [cell for cell in cells if dialect.decimal in cell and dialect.number(cell) is not None]
    if fractions and all(map(COULD_BE_GROUPED_ENERGY.fullmatch, fractions)):
        return dialect._replace(thousands_error=_ambiguous_mark(fractions[0], source))
    return dialect


def _delimiter_scores(sample: Sequence[str], decimal: str | None) -> dict[str, float]:
    candidates = [mark for mark in DELIMITERS.values() if mark == " " or any(mark in line for line in sample)]
    by_line = [{mark: _count_numbers(line, mark, decimal) for mark in candidates} for line in sample]
    # A heading such as "sample 1" has fewer numbers than the rows, and must not count in favour of blanks.
    counts = [max(numbers for numbers, _ in line.values()) for line in by_line]
    least = min(sorted(counts)[len(counts) // 2], 2) if counts else 0
    rows = [line for line, count in zip(by_line, counts, strict=True) if count >= least]
    return {mark: sum(row[mark][1] for row in rows) for mark in candidates}


def _count_numbers(line: str, delimiter: str, decimal: str | None) -> tuple[int, float]:
    """Return how many numbers the line has with this delimiter, and a score for the digits in them."""
    if delimiter == decimal == "," and '"' not in line:
        return 0, 0.0
    # Taken whole, "1 200" would be a grouped number, and "0,5" or "1,200" would count in favour of any delimiter.
    if delimiter != " " and delimiter not in line and ("," in line or len(line.split()) != 1):
        return 0, 0.0
    dialects = [Dialect(delimiter, mark) for mark in decimal or ".,"]
    cells = [cell for cell in dialects[0].split(line) if cell.strip()]
    parsers = [*(dialect.number for dialect in dialects), complex_value]
    numbers = [cell for cell in cells if any(parse(cell) is not None for parse in parsers)]
    digits = sum(map(str.isdigit, "".join(numbers)))
    # Digits in a line that is mostly words, such as a title, count for less.
    return len(numbers), digits * (len(numbers) / max(len(cells), 1))


def _decimal_mark(cells: Sequence[str], delimiter: str, source: str) -> str:
    with_point = [cell for cell in cells if Dialect(delimiter, ".").number(cell) is not None]
    with_comma = [cell for cell in cells if Dialect(delimiter, ",").number(cell) is not None]
    if with_point != with_comma:
        return "," if len(with_comma) > len(with_point) else "."
    ambiguous = [cell for cell in cells if COULD_BE_GROUPED.fullmatch(cell)]
    if not ambiguous:
        return "."
    # Only cells such as 12,410 are left. Semicolons go with decimal commas, and programs write decimal points.
    mark = "," if any("," in cell for cell in ambiguous) else "."
    if (mark == "." and delimiter != ";") or (delimiter == ";" and len(ambiguous) == len(with_point)):
        return mark
    raise InputError(_ambiguous_mark(ambiguous[0], source))


def _ambiguous_mark(cell: str, source: str) -> str:
    fraction, whole = cell.replace(",", "."), re.sub("[.,]", "", cell)
    return (
        f"{source}: {cell} could be {fraction} or {whole}, with a thousands separator. "
        'Name the decimal mark with decimal = "," or decimal = "." beside `file`.'
    )
