"""Arrays as programs print them and scripts define them: MATLAB and Octave, Python, Mathematica, and XYZ files."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.arrays import array_table, pick
from hpc_hops.io.tables.cells import plain_signs
from hpc_hops.io.tables.dialect import Dialect, complex_value
from hpc_hops.io.tables.table import Columns, Table, numbered
from hpc_hops.wording import shown

NUMBER = r"(?:10\^[-+]?\d\d?|\d+\.?\d*(?:[eE][-+]?\d+)?)"
REMARK = re.compile(r"\(\*[^\0]{0,2000}?\*\)|(?:#(?![A-Z]+[/!?]|\])|%(?! ?\w?\])|//).*")
OPENING = re.compile(
    rf"(?:^|(?<=;))[ \t]*(?:(?P<name>[A-Za-z_][\w.]*)[ \t]*:?=\s*)?(?:(?P<factor>{NUMBER})[ \t]*\.?\*?[ \t]*)?"
    r"(?P<call>(?:np\.|numpy\.)?(?:as)?(?:array|matrix)\(\s*)?(?P<bracket>[\[{])(?=[\s\[{]*[-+.\d])",
    re.MULTILINE,
)
CLOSING = re.compile(
    r"(?:, *dtype *= *[\w.'\"]+)?\s*?\)?[ \t]*(?P<turn>\.?'|\.T\b)?"
    rf"[ \t]*(?:\.?(?P<operator>[*/])[ \t]*(?P<factor>{NUMBER}))?"
    r"[ \t]*(?:;|$)",
    re.MULTILINE,
)
TOKEN = re.compile(r"\.\.\.[ \t]*\n|[\[\]{};,\n]|[^\s\[\]{};,]+")
SCALE_LINE = re.compile(r"^[ \t]*(\d\.\d+e[-+]\d+)[ \t]*\*[ \t]*$", re.MULTILINE)
COLUMNS_LINE = re.compile(r"^[ \t]*Columns? (\d+)(?: (?:through|and|to) (\d+))?:?[ \t]*$", re.MULTILINE)
ATOM = re.compile(r"\s*[A-Za-z]\w*(\s+[-+]?\.?\d\S*){3,}\s*")
HEAD = 4000  # Characters, within which a file shows which kind it is.


@dataclass(frozen=True)
class _Literal:
    name: str
    opening: re.Match[str]
    end: int
    closing: re.Match[str] | None


def literal_table(text: str, source: str, dataset: str | None, columns: Columns | None) -> Table | None:
    """The array of a text such as "H = 1e3 * [1 2; 2 3];" or "{{1, 2}, {2, 3}}". None if the text is not like that."""
    if not OPENING.search(REMARK.sub("", plain_signs(text[:HEAD]))):
        return None
    remarks = tuple(match[0].strip("(*)") for match in REMARK.finditer(text))
    code = REMARK.sub(lambda match: "\n" * match[0].count("\n"), plain_signs(text)).replace("\\\n", "...\n")
    literals = _literals(code, source)
    named = {literal.name: literal for literal in literals if literal.name}
    if not named and (len(literals) != 1 or not literals[0].closing or re.search(r"\d", _rest(code, literals))):
        return None
    if len(named) < len(literals) > 1:
        raise InputError(f"{source}: it holds several arrays that have no name, or the same. Keep one, or name each.")
    literal = named[pick(named, dataset, source)] if named else literals[0]
    if literal.closing is None:
        after, line = code[literal.end :].partition("\n")[0], code.count("\n", 0, literal.end) + 1
        raise _error(source, line, f"{shown(after)} follows the array and cannot be worked out. Save the numbers.")
    rows, lines = _rows(code, literal, source)
    turned = literal.closing["turn"]
    table = replace(array_table(rows, source, None if turned else columns), lines=np.array(lines), counted_in="line")
    if turned:
        table.require_full()
        table = array_table(table.values.T, source, columns)
    power = -1 if literal.closing["operator"] == "/" else 1
    factor = _value(literal.opening["factor"]) * _value(literal.closing["factor"]) ** power
    others = [line.strip() for line in _rest(code, literals).split("\n") if line.strip(" \t;")]
    assignment = re.compile(rf"(^|;)\s*{re.escape(literal.name)}\b[^=]*=")
    if literal.name and (changes := list(filter(assignment.search, others))):
        raise InputError(f"{source}: {shown(changes[0])} changes the array, and a script is not run. Save the numbers.")
    notes = [f"the array {name}" for name in named if name != literal.name] + [shown(line) for line in others[:3]]
    own = [remark for remark in remarks if len(named) < 2 or _is_beside(text, remark, lines)]
    return replace(table, factor=factor, captions=(*own, *(others if len(named) < 2 else ())), notes=tuple(notes))


def _error(source: str, line: int, problem: str) -> InputError:
    return InputError(f"{source}, line {line}: {problem}")


def _is_beside(text: str, remark: str, lines: list[int]) -> bool:
    return any(remark in line for line in text.split("\n")[max(lines[0] - 3, 0) : lines[-1] + 1])


def _value(number: str | None) -> float:
    """NaN for a factor that cannot be one, which is refused when it is applied."""
    value = float(number.replace("10^", "1e")) if number else 1.0
    return value if 0 < value < math.inf else math.nan


def _literals(code: str, source: str) -> list[_Literal]:
    literals, start = [], 0
    while opening := OPENING.search(code, start):
        depth = 0
        for bracket in re.compile(r"[\[\]{}]").finditer(code, opening.start("bracket")):
            depth += 1 if bracket[0] in "[{" else -1
            if not depth:
                break
        else:
            line = code.count("\n", 0, opening.start("bracket")) + 1
            raise _error(source, line, "the bracket is never closed. Check that the file is complete.")
        start = bracket.end()
        literals.append(_Literal(opening["name"] or "", opening, start, CLOSING.match(code, start)))
    return literals


def _rest(code: str, literals: list[_Literal]) -> str:
    ends = [0, *(literal.closing.end() if literal.closing else literal.end for literal in literals)]
    starts = [*(literal.opening.start() for literal in literals), len(code)]
    return "\n".join(code[end:start] for end, start in zip(ends, starts, strict=True))


def _rows(code: str, literal: _Literal, source: str) -> tuple[list[list[float]], list[int]]:
    """Inner brackets enclose the rows. Without them a semicolon ends one, and so does a line, but only in MATLAB."""
    start, dialect = literal.opening.start("bracket"), Dialect(" ", ".")
    inside, line = code[start + 1 : literal.end - 1], code.count("\n", 0, start) + 1
    nested, listed = bool(re.search(r"[\[{]", inside)), literal.opening["call"] or literal.opening["bracket"] == "{"
    ends = "]}" if nested else ";" if listed else ";\n"
    rows: list[list[float]] = []
    lines, fresh, previous = [], True, ","
    for token in (match[0] for match in TOKEN.finditer(inside)):
        if token.endswith("\n") or token in "[]{};,":
            if token == previous == "," or (token == "," and previous in "[{;"):
                raise _error(source, line, "a cell is empty. Fill in its value.")
            fresh, line = fresh or token in ends, line + token.endswith("\n")
            previous = previous if token.endswith("\n") else token
            continue
        if fresh:
            fresh = False
            rows.append([])
            lines.append(line)
        value, previous = dialect.number(re.sub(r"`[\d.]*", "", token)), token
        if value is None or not math.isfinite(value):
            problem = "is complex. Give real values" if complex_value(token) else "is not a finite number. Correct it"
            raise InputError(f"{source}, line {line}, column {len(rows[-1]) + 1}: {shown(token)} {problem}.")
        rows[-1].append(value)
    return rows, lines


def undisplayed(text: str, source: str) -> tuple[str, dict[int, float]]:
    """MATLAB's display as a plain table, on the same lines, and the factor for the table that starts at each line."""
    if not (SCALE_LINE.search(text, 0, 25 * HEAD) or COLUMNS_LINE.search(text, 0, 25 * HEAD)):
        return text, {}
    lines, factors, factor = text.split("\n"), {}, None
    first: list[int] = []  # The lines of the first columns, to which the later ones are joined.
    row, width, wanted = -1, 0, 0
    for number, line in enumerate([*lines, "end"]):
        scale, span = SCALE_LINE.fullmatch(line), COLUMNS_LINE.fullmatch(line)
        numeric = bool(re.match(r"\s*[-+]?\.?\d", line)) and not scale
        if line.strip() and not numeric and row not in (-1, len(first)):
            problem = f"these columns have {row} rows, but the first have {len(first)}. Copy them again."
            raise _error(source, number, problem)
        if scale:
            factor, lines[number] = float(scale[1]), ""
        elif span:
            if int(span[1]) not in (1, width + 1):
                raise _error(source, number + 1, f"the columns before {span[1]} are missing. Copy them all.")
            width = int(span[2] or span[1])
            first, row = ([], -1) if span[1] == "1" else (first, 0)
            wanted, lines[number] = width - int(span[1]) + 1, ""
        elif numeric:
            if wanted and len(line.split()) != wanted:
                raise _error(source, number + 1, f"expected {wanted} numbers, not {len(line.split())}. Correct it.")
            if factor:
                factors[number + 1], factor = factor, None
            if row < 0:
                first.append(number)
                continue
            if row < len(first):
                lines[first[row]], lines[number] = f"{lines[first[row]]} {line}", ""
            row += 1
        elif line.strip():
            row, width, wanted = -1, 0, 0
    if factor:
        raise InputError(f"{source}: no numbers follow the factor {factor:g}. Check that the file is complete.")
    return "\n".join(lines), factors


def xyz_frame(text: str, source: str, frame: int | None) -> tuple[str, int] | None:
    """Of an XYZ file: the text with all but one frame's comment and atoms blanked, and the number of frames."""
    head = text[:HEAD].split("\n", 3)
    if len(head) < 3 or not re.fullmatch(r"\s*\d{1,9}\s*", head[0]) or not ATOM.fullmatch(head[2]):
        return None
    lines, start = text.rstrip().split("\n"), 0
    starts: list[int] = []
    while start < len(lines):
        count = int(lines[start]) if re.fullmatch(r"\s*\d{1,9}\s*", lines[start]) else len(lines)
        if start + count + 2 > len(lines):
            if not source.lower().endswith(".xyz"):
                return None
            last = starts[-1] if count == len(lines) and starts else start
            raise _error(source, last + 1, "this count is not that of the atoms after it. Correct one of them.")
        starts.append(start)
        start += count + 2
    start = starts[chosen_frame(frame, len(starts), source)]
    return "\n" * (start + 1) + "# " + "\n".join(lines[start + 1 : start + 2 + int(lines[start])]), len(starts)


def chosen_frame(frame: int | None, frames: int, source: str) -> int:
    """Its position from 0."""
    if frame is None and frames > 1:
        raise InputError(f"{source} holds {frames:,} frames, and a job takes one. Choose with frame = 1 beside `file`.")
    return numbered(range(frames), frame, "frame", source)
