"""Read arrays as programs write them: MATLAB's display, XYZ files, and source code, which is never run."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.io.tables.arrays import array_table, choose_dataset
from hpc_hops.io.tables.cells import split_cells
from hpc_hops.io.tables.delimited import find_table
from hpc_hops.io.tables.dialect import Dialect
from hpc_hops.io.tables.table import ReadOptions, Table, choose_frame, last_digit
from hpc_hops.io.tables.text import ascii_signs, line_number
from hpc_hops.wording import shown

HEAD = 100_000  # A file shows within this many characters which kind it is.
FACTOR_LINE = re.compile(r"^[ \t]*(\d\.\d+e[-+]\d+)[ \t]*\*[ \t]*$", re.MULTILINE)
# MATLAB prints a wide array in sections, each with a line such as "Columns 7 through 12" and then the rows.
SECTION = re.compile(
    r"^[ \t]*Columns? (\d+)(?: (?:through|and|to) (\d+))?:?[ \t]*$((?:\s*\n[ \t]*[-+]?\.?\d.*)*)", re.MULTILINE
)
XYZ_START = re.compile(r"[ \t]*\d{1,9}[ \t]*\n.*\n[ \t]*[A-Za-z]\w*([ \t]+[-+]?\.?\d\S*){3,}[ \t]*(\n|$)")

SCRIPT_HEAD = 4000  # A script must begin an array within this many characters.
FACTOR = r"10\^[-+]?\d\d?|\d+\.?\d*(?:[eE][-+]?\d+)?"
COMMENT = re.compile(r"\(\*[^\0]{0,2000}?\*\)|(?:#(?![A-Z]+[/!?]|\])|%(?! ?\w?\])|//).*")
# A statement such as "H = 1e3 * np.array([[1, 2], [2, 1]], dtype=float).T / 2;". Each row may have its own brackets.
ARRAY = re.compile(
    rf"(?:^|(?<=;))[ \t]*(?:(?P<name>[A-Za-z_][\w.]*)[ \t]*:?=\s*)?(?:(?P<before>{FACTOR})[ \t]*\.?\*?[ \t]*)?"
    r"(?P<call>(?:np\.|numpy\.)?(?:as)?(?:array|matrix)\(\s*)?(?P<bracket>[\[{])(?=[\s\[{]*[-+.\d])"
    r"(?P<inside>(?:[\s,;.]*[\[{][^\[\]{}]*[\]}])+[\s,;.]*|[^\[\]{}]*)(?P<closed>[\]}])?"
    r"(?P<ending>(?:, *dtype *= *[\w.'\"]+)?\s*?\)?[ \t]*(?P<transpose>\.?'|\.T\b)?"
    rf"[ \t]*(?:\.?(?P<operator>[*/])[ \t]*(?P<after>{FACTOR}))?[ \t]*(?:;|$))?",
    re.MULTILINE,
)


def displayed_table(text: str, options: ReadOptions) -> Table:
    """Read delimited text, in which MATLAB may have taken out a common factor or wrapped the columns."""
    if SECTION.search(text, 0, HEAD):
        text = _join_sections(text, options.source)
    factors = list(FACTOR_LINE.finditer(text)) if FACTOR_LINE.search(text, 0, HEAD) else []
    cells = split_cells(FACTOR_LINE.sub("", text) if factors else text, options)
    table = find_table(cells, options.columns, options.block)
    if options.skip_rows:
        table = table.with_note(f"the first {options.skip_rows} lines, as `skip_rows` says")
    if not factors:
        return table
    factor, line = float(factors[-1][1]), line_number(text, factors[-1].end())
    if len(factors) > 1 or line > table.lines[0] or "".join(text.split("\n")[line : table.lines[0] - 1]).strip():
        raise InputError(f"{options.source}, line {line}: this factor is not on top of the numbers. Keep one array.")
    warning = (
        f"{options.source} is MATLAB's display, whose factor {factor:g} was applied. It leaves few digits, none below "
        f"{factor * last_digit(table.values):g}. Save the array with writematrix to keep them all."
    )
    return replace(table, factor=factor, warnings=(*table.warnings, warning), thousands_error="")


def _join_sections(text: str, source: str) -> str:
    """Put the rows of all sections side by side, on the lines of the first."""
    sections = list(SECTION.finditer(text))
    lines = sections[0][3].split("\n")
    filled = [index for index, line in enumerate(lines) if line.strip()]
    width, end = 0, sections[0].start()
    for section in sections:
        rows = [line for line in section[3].split("\n") if line.strip()]
        first, last = int(section[1]), int(section[2] or section[1])
        is_next = first == width + 1 and not text[end : section.start()].strip()
        if not is_next or [len(row.split()) for row in rows] != [last - width] * len(filled):
            raise InputError(
                f"{source}, line {line_number(text, section.start())}: expected {len(filled)} full rows of the columns "
                f"from {width + 1}. Copy one whole array, or save it with writematrix."
            )
        for index, row in zip(filled, rows, strict=True):
            lines[index] = f"{lines[index]} {row}" if width else row
        width, end = last, section.end()
    return text[: sections[0].start()] + "\n".join(lines) + "\n" * text.count("\n", sections[0].end(), end) + text[end:]


def xyz_table(text: str, options: ReadOptions) -> Table | None:
    """Read one frame of an XYZ file: a count, a comment and the atoms. Return None for any other kind of text."""
    if options.skip_rows or not XYZ_START.match(text):
        return None
    is_named_xyz = options.source.lower().endswith(".xyz")
    lines = text.rstrip().split("\n")
    length = int(lines[0]) + 2
    if len(lines) % length or len({line.strip() for line in lines[::length]}) > 1:
        if not is_named_xyz:
            return None
        raise InputError(f"{options.source}, line 1: this count is not that of the atoms in each frame. Correct it.")
    frames = len(lines) // length
    start = length * choose_frame(options.frame, frames, options.source)
    # Empty lines in front keep the line numbers, and the comment may state another unit than ångström.
    frame_text = "\n" * (start + 1) + "# " + "\n".join(lines[start + 1 : start + length])
    table = find_table(split_cells(frame_text, options._replace(delimiter=" ")), options.columns)
    if frames > 1:
        table = table.with_note(f"the other {frames - 1:,} frames")
    return replace(table, is_one_frame=True, length_unit="angstrom" if is_named_xyz else "")


def script_table(text: str, options: ReadOptions) -> Table | None:
    """Read MATLAB, Python or Mathematica source, such as "H = 1e3 * [1 2; 2 3];". Return None for other text."""
    source = options.source
    if not ARRAY.search(COMMENT.sub("", ascii_signs(text[:SCRIPT_HEAD]))):
        return None
    code = COMMENT.sub(lambda match: "\n" * match[0].count("\n"), ascii_signs(text)).replace("\\\n", "...\n")
    arrays = list(ARRAY.finditer(code))
    if unclosed := [line_number(code, array.start("bracket")) for array in arrays if not array["closed"]]:
        raise InputError(f"{source}, line {unclosed[0]}: the bracket is never closed, or holds no matrix. Correct it.")
    statements = [line.strip() for line in ARRAY.sub("\n", code).split("\n") if line.strip(" \t;")]
    named = {array["name"]: array for array in arrays if array["name"]}
    if not named and (len(arrays) != 1 or arrays[0]["ending"] is None or re.search(r"\d", "".join(statements))):
        return None
    if len(arrays) > max(len(named), 1):
        raise InputError(f"{source}: it holds several arrays that have no name, or the same. Keep one, or name each.")
    name = choose_dataset(named, options.dataset, source) if named else ""
    array = named.get(name, arrays[0])
    changes = [line for line in statements if name and re.search(rf"(^|;)\s*{re.escape(name)}\b[^=]*=", line)]
    if changes or array["ending"] is None:
        change = changes[0] if changes else code[array.end() :].partition("\n")[0]
        raise InputError(f"{source}: {shown(change)} changes the array, and a script is not run. Save the numbers.")

    rows, lines = _parse_rows(array, source)
    table = array_table(rows, source, None if array["transpose"] else options.columns)
    table = replace(table, lines=np.array(lines), counted_in="line")
    if array["transpose"]:
        table.require_full()
        table = array_table(table.values.T, source, options.columns)
    before, after = (float((array[side] or "1").replace("10^", "1e")) for side in ("before", "after"))
    if not 0 < before * after < math.inf:
        raise InputError(f"{source}: the array's factor is zero or infinite. Correct it.")
    captions = [comment.strip("(*)") for comment in COMMENT.findall(text)]
    if len(named) > 1:  # Only the comments beside this array can state its unit.
        nearby = text.split("\n")[max(lines[0] - 3, 0) : lines[-1] + 1]
        captions = [comment for comment in captions if any(comment in line for line in nearby)]
    else:
        captions += statements
    notes = [f"the array {other}" for other in named if other != name] + [shown(line) for line in statements[:3]]
    factor = before * after ** (-1 if array["operator"] == "/" else 1)
    return replace(table, factor=factor, captions=tuple(captions), notes=tuple(notes))


def _parse_rows(array: re.Match[str], source: str) -> tuple[list[list[float]], list[int]]:
    """Return the rows of an array, and the line on which each starts."""
    inside = re.sub(r"\.\.\.[ \t]*\n", "\r", array["inside"])  # Three dots continue a line.
    if re.search(r"[\[{]", inside):
        row_pattern = r"(?<=[\[{])[^\[\]{}]+"
    elif array["call"] or array["bracket"] == "{":
        row_pattern = r"[^\s;][^;]*"
    else:  # Only in MATLAB does the end of a line end a row.
        row_pattern = r"[^\s;][^;\n]*"
    rows, lines = [], []
    line, offset = line_number(array.string, array.start("inside")), 0
    for row in re.finditer(row_pattern, inside):
        line, offset = line + len(re.findall("[\r\n]", inside[offset : row.start()])), row.start()
        # Mathematica writes the precision after a backtick.
        cells = re.split(r"\s*,\s*|\s+", re.sub(r"`[\d.]*", "", row[0]).strip().removesuffix(","))
        values = [math.nan if (value := Dialect(" ", ".").number(cell)) is None else value for cell in cells]
        if wrong := [column for column, value in enumerate(values) if not math.isfinite(value)]:
            place = f"{source}, line {line}, column {wrong[0] + 1}"
            raise InputError(f"{place}: {shown(cells[wrong[0]])} is not a finite, real number. Correct it.")
        rows.append(values)
        lines.append(line)
    return rows, lines
