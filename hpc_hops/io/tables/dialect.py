"""How one text file separates its cells and writes its numbers."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hpc_hops.errors import InputError
from hpc_hops.io.tables.table import DELIMITERS

GROUPING = "[ '’\u00a0\u2009\u202f]"
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:(?:{GROUPING}|[{other}])\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]|\*\^| ?[×x*·] ?10\^)([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
COULD_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
COULD_BE_ENERGY = re.compile(r"[-+]?[1-9]\d?[.,]\d{3}")  # In the thousands, it would be below 100,000.
# A fixed-width field that is full leaves no space before the next minus sign.
FUSED = re.compile(r"(?<=\d)-(?=\d*\.\d)(?![\d.]+(?:[eE][-+]?\d+)?[ij])")
WORD = re.compile(r'"([^"]*)"|(\([^()\d]*\d[^()]*\)(?!\S)|[^ \t\f\v\u00a0\u2000-\u2008\u3000]+)')


@dataclass(frozen=True)
class Dialect:
    """A `delimiter` of " " stands for any run of blanks. `hint` names another reading that fits equally well.

    `grouped` is a cell such as 12.410, if every cell with a point is like it and so could be in the thousands.
    """

    delimiter: str
    decimal: str
    hint: str = ""
    grouped: str = ""

    def cells(self, line: str) -> list[str]:
        if self.delimiter == " ":
            if line.isascii() and '"' not in line and "(" not in line:
                return line.split()
            return [quoted or bare for quoted, bare in WORD.findall(line)]
        if '"' in line:
            try:
                return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                pass
        return line.split(self.delimiter)

    def number(self, cell: str) -> float | None:
        """The cell's value, or None if it is not a real number."""
        cell = cell.strip()
        if cell.endswith("%"):
            return None if (percent := self.number(cell[:-1].replace("%", "?"))) is None else percent / 100
        if GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-+\d{self.decimal}]", "", cell)
        if "_" in cell or cell.endswith(",") or (self.decimal == "," and "." in cell):
            return None
        cell = cell.replace(self.decimal, ".")
        try:
            return float(cell)
        except ValueError:
            if match := FORTRAN.fullmatch(cell):
                return float(f"{match[1] or match[3]}e{match[2] or match[4]}")
        value = complex_value(cell)
        return value.real if value is not None and value.imag == 0 else None


def complex_value(cell: str) -> complex | None:
    """The value of a cell written as NumPy, MATLAB or Fortran write complex numbers."""
    cell = cell.strip().lower().replace("d", "e")
    try:
        if pair := re.fullmatch(r"\(([^,]+),([^,]+)\)", cell):
            return complex(float(pair[1]), float(pair[2]))
        if re.fullmatch(r"\(?[-+.\d][^ij]*[\d.]\*?[ij]\)?", cell) and re.search("[-+.]", cell):
            return complex(re.sub(r"\*?[ij]", "j", cell).replace(" ", ""))
    except ValueError:
        pass
    return None


def detect(sample: Sequence[str], source: str, delimiter: str | None, decimal: str | None) -> Dialect:
    """The dialect that turns most of the sample's digits into numbers. What the user has given is kept."""
    present = [mark for mark in DELIMITERS.values() if mark == " " or any(mark in line for line in sample)]
    candidates = [delimiter] if delimiter else present
    lines = {mark: [_score(line, mark, decimal) for line in sample] for mark in candidates}
    # A heading such as "sample 1" has fewer numbers than the rows, and must not vouch for blanks.
    counts = [max(count for count, _ in readings) for readings in zip(*lines.values(), strict=True)]
    least = min(sorted(counts)[len(counts) // 2], 2) if counts else 0
    scores = {
        mark: sum(digits for (_, digits), count in zip(readings, counts, strict=True) if count >= least)
        for mark, readings in lines.items()
    }
    best = max(scores, key=lambda mark: scores[mark])
    hint = ""
    if best == "," and decimal is None and scores.get(" ") == scores[","]:
        hint = ' If its commas are decimal commas, say so with decimal = ",".'
    cells = [cell.strip() for line in sample for cell in Dialect(best, ".").cells(line)]
    if decimal:
        return Dialect(best, decimal, hint)
    mark = _decimal_mark(cells, best, source)
    marked = (cell for cell in cells if mark in cell and Dialect(best, mark).number(cell) is not None)
    first = next(marked, "")
    grouped = all(map(COULD_BE_ENERGY.fullmatch, (first, *marked)))
    return Dialect(best, mark, hint, first if grouped else "")


def _score(line: str, delimiter: str, decimal: str | None) -> tuple[int, float]:
    """How many numbers the line has if it is split so, and the digits in them."""
    dialects = [Dialect(delimiter, mark) for mark in decimal or ".,"]

    def is_number(cell: str) -> bool:
        return any(dialect.number(cell) is not None for dialect in dialects) or complex_value(cell) is not None

    if delimiter == decimal == "," and '"' not in line:
        return 0, 0.0
    cells = dialects[0].cells(FUSED.sub(" -", line) if delimiter == " " else line)
    if delimiter != " " and delimiter not in line:
        # Taken whole, "1 200" would be a grouped number, and "0,5" or "1,200" would vouch for any delimiter.
        cells = cells if "," not in line and len(line.split()) == 1 else []
    cells = [cell for cell in cells if cell.strip()]
    numbers = [cell for cell in cells if is_number(cell)]
    # Digits in a line that is mostly words, such as a title, count for less.
    return len(numbers), sum(map(str.isdigit, "".join(numbers))) * (len(numbers) / max(len(cells), 1))


def _decimal_mark(cells: Sequence[str], delimiter: str, source: str) -> str:
    point, comma = Dialect(delimiter, "."), Dialect(delimiter, ",")
    readings = [(cell, point.number(cell) is not None, comma.number(cell) is not None) for cell in cells]
    points = sum(by_point and not by_comma for _, by_point, by_comma in readings)
    commas = sum(by_comma and not by_point for _, by_point, by_comma in readings)
    if points or commas:
        return "," if commas > points else "."
    unsure = [cell for cell in cells if COULD_BE_GROUPED.fullmatch(cell)]
    if not unsure:
        return "."
    # Only cells such as 12,410 are left. Semicolons go with decimal commas; programs write points.
    mark = "," if any("," in cell for cell in unsure) else "."
    all_alike = len(unsure) == sum(by_point for _, by_point, _ in readings)
    if (mark == "." and (delimiter != ";" or all_alike)) or (mark == "," and delimiter == ";" and all_alike):
        return mark
    raise InputError(
        f"{source}: {unsure[0]} could be {unsure[0].replace(',', '.')} or {re.sub('[.,]', '', unsure[0])}. "
        'Name the decimal mark with decimal = "," or decimal = "." beside `file`.'
    )
