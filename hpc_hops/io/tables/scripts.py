"""Read an array that is written out in MATLAB, Python or Mathematica source. Nothing is ever run."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.array_files import choose_dataset
from hpc_hops.io.tables.arrays import array_table
from hpc_hops.io.tables.dialect import Dialect, complex_value
from hpc_hops.io.tables.table import ReadOptions, Table
from hpc_hops.io.tables.text import ascii_signs, line_number
from hpc_hops.wording import shown

HEAD = 4000  # A script must begin an array within this many characters.
FACTOR = r"(?P<factor>10\^[-+]?\d\d?|\d+\.?\d*(?:[eE][-+]?\d+)?)"
COMMENT = re.compile(r"\(\*[^\0]{0,2000}?\*\)|(?:#(?![A-Z]+[/!?]|\])|%(?! ?\w?\])|//).*")
# What stands up to the first bracket, as in "H = 1e3 * np.array([".
OPENING = re.compile(
    rf"(?:^|(?<=;))[ \t]*(?:(?P<name>[A-Za-z_][\w.]*)[ \t]*:?=\s*)?(?:{FACTOR}[ \t]*\.?\*?[ \t]*)?"
    r"(?P<call>(?:np\.|numpy\.)?(?:as)?(?:array|matrix)\(\s*)?(?P<bracket>[\[{])(?=[\s\[{]*[-+.\d])",
    re.MULTILINE,
)
# What may follow the last bracket, as in ", dtype=float).T / 2;".
CLOSING = re.compile(
    r"(?:, *dtype *= *[\w.'\"]+)?\s*?\)?[ \t]*(?P<transpose>\.?'|\.T\b)?"
    rf"[ \t]*(?:\.?(?P<operator>[*/])[ \t]*{FACTOR})?[ \t]*(?:;|$)",
    re.MULTILINE,
)
TOKEN = re.compile(r"\.\.\.[ \t]*\n|[\[\]{};,\n]|[^\s\[\]{};,]+")


class _Literal(NamedTuple):
    opening: re.Match[str]
    end: int  # The offset after its last bracket.
    closing: re.Match[str] | None  # This is None if more follows than a factor and a transposition.


def script_table(text: str, options: ReadOptions) -> Table | None:
    """Read a text such as "H = 1e3 * [1 2; 2 3];" or "{{1, 2}, {2, 3}}". Return None for any other kind of text."""
    source = options.source
    if not OPENING.search(COMMENT.sub("", ascii_signs(text[:HEAD]))):
        return None
    code = COMMENT.sub(lambda match: "\n" * match[0].count("\n"), ascii_signs(text)).replace("\\\n", "...\n")
    literals = _find_literals(code, source)
    statements = _other_statements(code, literals)
    named = {literal.opening["name"]: literal for literal in literals if literal.opening["name"]}
    if not named and (len(literals) != 1 or not literals[0].closing or re.search(r"\d", "".join(statements))):
        return None
    if len(literals) > max(len(named), 1):
        raise InputError(f"{source}: it holds several arrays that have no name, or the same. Keep one, or name each.")
    name = choose_dataset(named, options.dataset, source) if named else ""
    table = _literal_table(code, named[name] if named else literals[0], options)
    for statement in statements:
        if name and re.search(rf"(^|;)\s*{re.escape(name)}\b[^=]*=", statement):
            raise InputError(
                f"{source}: {shown(statement)} changes the array, and a script is not run. Save the numbers."
            )
    comments = [comment.strip("(*)") for comment in COMMENT.findall(text)]
    if len(named) > 1:  # Only the comments beside this array can state its unit.
        nearby = text.split("\n")[max(table.lines[0] - 3, 0) : table.lines[-1] + 1]
        captions = [comment for comment in comments if any(comment in line for line in nearby)]
    else:
        captions = comments + statements
    notes = [f"the array {other}" for other in named if other != name] + [shown(line) for line in statements[:3]]
    return replace(table, captions=tuple(captions), notes=tuple(notes))


def _find_literals(code: str, source: str) -> list[_Literal]:
    literals, start = [], 0
    while opening := OPENING.search(code, start):
        depth = 0
        for bracket in re.compile(r"[\[\]{}]").finditer(code, opening.start("bracket")):
            depth += 1 if bracket[0] in "[{" else -1
            if not depth:
                break
        else:
            line = line_number(code, opening.start("bracket"))
            raise InputError(f"{source}, line {line}: the bracket is never closed. Check that the file is complete.")
        start = bracket.end()
        literals.append(_Literal(opening, start, CLOSING.match(code, start)))
    return literals


def _other_statements(code: str, literals: list[_Literal]) -> list[str]:
    ends = [0, *(literal.closing.end() if literal.closing else literal.end for literal in literals)]
    starts = [*(literal.opening.start() for literal in literals), len(code)]
    between = "\n".join(code[end:start] for end, start in zip(ends, starts, strict=True))
    return [line.strip() for line in between.split("\n") if line.strip(" \t;")]


def _literal_table(code: str, literal: _Literal, options: ReadOptions) -> Table:
    source, closing = options.source, literal.closing
    if closing is None:
        after = code[literal.end :].partition("\n")[0]
        raise InputError(
            f"{source}, line {line_number(code, literal.end)}: {shown(after)} follows the array and cannot be worked "
            "out. Save the numbers."
        )
    rows, lines = _parse_rows(code, literal, source)
    table = array_table(rows, source, None if closing["transpose"] else options.columns)
    table = replace(table, lines=np.array(lines), counted_in="line")
    if closing["transpose"]:
        table.require_full()
        table = array_table(table.values.T, source, options.columns)
    power = -1 if closing["operator"] == "/" else 1
    return replace(table, factor=_factor(literal.opening) * _factor(closing) ** power)


def _factor(match: re.Match[str]) -> float:
    """A factor of zero or infinity becomes NaN, which is refused when it is applied."""
    value = float((match["factor"] or "1").replace("10^", "1e"))
    return value if 0 < value < math.inf else math.nan


def _parse_rows(code: str, literal: _Literal, source: str) -> tuple[list[list[float]], list[int]]:
    """Return the rows of an array, and the line on which each starts."""
    start = literal.opening.start("bracket")
    inside = code[start + 1 : literal.end - 1]
    if re.search(r"[\[{]", inside):
        row_ends = "]}"
    elif literal.opening["call"] or literal.opening["bracket"] == "{":
        row_ends = ";"
    else:
        row_ends = ";\n"  # Only in MATLAB does the end of a line end a row.
    dialect = Dialect(" ", ".")
    rows: list[list[float]] = []
    lines = []
    line, starts_row, previous = line_number(code, start), True, ","
    for token in TOKEN.findall(inside):
        starts_row |= token in row_ends
        if token.endswith("\n"):
            line += 1
            continue
        if token == "," and previous in ",[{;":
            raise InputError(f"{source}, line {line}: a cell is empty. Fill in its value.")
        previous = token
        if token in "[]{};,":
            continue
        if starts_row:
            rows.append([])
            lines.append(line)
            starts_row = False
        value = dialect.number(re.sub(r"`[\d.]*", "", token))  # Mathematica writes the precision after a backtick.
        if value is None or not math.isfinite(value):
            problem = "is complex. Give real values" if complex_value(token) else "is not a finite number. Correct it"
            raise InputError(f"{source}, line {line}, column {len(rows[-1]) + 1}: {shown(token)} {problem}.")
        rows[-1].append(value)
    return rows, lines
